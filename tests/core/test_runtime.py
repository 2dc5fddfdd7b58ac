"""Instruction sets, threads, signals, forks, and the state that calls must leave alone."""

import os
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
import workloads
from support import ROOT

import skipfree
from skipfree import ModelError, solve_qbd
from skipfree._kernels import runtime


def python(*arguments, **variables):
    return subprocess.run(
        [sys.executable, *arguments],
        env={**os.environ, **variables},
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=1200,
    )


def keeps_subnormals():
    return np.float64(sys.float_info.min).item() / 4 > 0


@pytest.mark.parametrize("name", [name for name in runtime.AVAILABLE if name != runtime.ACTIVE])
def test_the_other_instruction_sets(name):
    shown = python("-c", "import skipfree; skipfree.show_config()", SKIPFREE_SIMD=name)
    assert ["simd", name] in [line.split() for line in shown.stdout.splitlines()]
    files = ["tests/qbd/test_qbd_solve.py", "tests/qbd/test_qbd_stationary.py"]
    done = python("-m", "pytest", "-q", "-p", "no:cacheprovider", *files, SKIPFREE_SIMD=name)
    assert done.returncode == 0, done.stdout[-3000:]


def test_an_unknown_instruction_set_is_refused():
    done = python("-c", "import skipfree; skipfree.solve_qbd", SKIPFREE_SIMD="mmx")
    assert "SKIPFREE_SIMD is 'mmx'" in done.stderr


def test_import_is_light():
    code = "import sys, skipfree; print(*sys.modules); skipfree.solve_qbd; print(*sys.modules)"
    at_import, at_use = (set(line.split()) for line in python("-c", code).stdout.splitlines())
    assert "numpy" not in at_import
    assert not at_use & {"pyfftw", "scipy.stats", "xarray", "pandas", "matplotlib", "dask"}


def test_show_config_as_a_dictionary():
    assert skipfree.show_config("dicts")["simd"] == runtime.ACTIVE


# Made once: the workloads call LAPACK, whose last bits may follow its number of threads.
SMALL, LARGE = workloads.qbd_sweep(5, 60), workloads.qbd_sweep(80, 3)
BLOCKS = np.stack([workloads.skip_free(3, 8, mean) for mean in (0.3, 0.6, 0.9)] * 4)
FLUIDS = workloads.fluid_sweep(6, 30)


def every_family(workers=1):
    qbd = solve_qbd(*SMALL, workers=workers)
    return [
        qbd.R,
        qbd.stationary().ppf(0.99),
        solve_qbd(*LARGE, workers=workers).G,
        skipfree.solve_mg1(BLOCKS, workers=workers).G,
        skipfree.solve_mg1(BLOCKS, method="cr", workers=workers).G,
        skipfree.solve_fluid(*FLUIDS, workers=workers).Psi,
    ]


def identical(found, expected):
    return all(np.array_equal(a, b) for a, b in zip(found, expected, strict=True))


def test_threads_agree_to_the_bit_and_restore_the_blas_limit():
    expected = every_family()
    with threadpoolctl.threadpool_limits(2, user_api="blas"):
        before = threadpoolctl.threadpool_info()
        with ThreadPoolExecutor(4) as pool:
            results = list(pool.map(every_family, [1, 2, 3, -1, 1, 2]))
        assert threadpoolctl.threadpool_info() == before
    assert all(identical(result, expected) for result in results)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_agrees_to_the_bit():
    code = """if True:
        import os, sys
        sys.path[:0] = ["tests", "tests/core", "bench"]
        from test_runtime import every_family, identical
        expected = every_family(2)
        if not os.fork():
            os._exit(7 if identical(every_family(2), expected) else 1)
        sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))
    """
    done = python("-c", code)
    assert done.returncode == 7, done.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="needs an interval timer")
@pytest.mark.parametrize(
    ("m", "count", "workers"), [(16, 60_000, 1), (16, 60_000, 2), (400, 99, 1)]
)
def test_signals_are_handled_while_a_batch_runs(m, count, workers):
    # The timer counts processor time, of which the batch needs many seconds. Signals that wait
    # merge into one, so a kernel that never looked would return before the last of these.
    modes = []

    def interrupt(*_):
        modes.append(keeps_subnormals())
        if len(modes) == 12:
            raise TimeoutError

    block = np.broadcast_to(np.ones((m, m)), (count, m, m))
    local = block[0] - 3 * m * np.eye(m)
    solve_qbd(*LARGE)  # so that no signal meets the set-up of a first call
    handler = signal.signal(signal.SIGVTALRM, interrupt)
    try:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.02, 0.02)
        with pytest.raises(TimeoutError):
            solve_qbd(block, local, block, workers=workers)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        for thread in threading.enumerate():
            if thread.name == "skipfree" and thread.ident is not None:
                thread.join()
        signal.signal(signal.SIGVTALRM, handler or signal.SIG_IGN)
    assert all(modes)
    assert keeps_subnormals()


@pytest.mark.parametrize("workers", [1, 3])
def test_an_error_in_a_callback_reaches_the_caller(workers):
    def callback(_):
        raise ZeroDivisionError(keeps_subnormals())

    with pytest.raises(ZeroDivisionError, match="True"):
        solve_qbd(*workloads.qbd_sweep(3, 40), callback=callback, workers=workers)
    assert keeps_subnormals()


def test_calls_are_silent_and_leave_numpy_alone(capfd):
    every_family()
    with np.errstate(all="raise"), warnings.catch_warnings():
        filters = list(warnings.filters)
        solve_qbd(*workloads.qbd(4)).stationary().sf([1, 10**9])
        assert set(np.geterr().values()) == {"raise"}
        assert warnings.filters == filters
    assert capfd.readouterr() == ("", "")


@pytest.mark.skipif(
    sys.platform != "linux" or "asan" in os.environ.get("LD_PRELOAD", ""),
    reason="needs a cap on address space",
)
def test_absurd_requests_under_a_memory_cap():
    code = """if True:
        import resource
        resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))
        import numpy as np
        from skipfree import *
        many = lambda value, *core: np.broadcast_to(value, (10**6, 10**6, *core))
        blocks = [0.6, 0.1, 0.1, 0.2]
        for request in [
            lambda: solve_qbd(many(2, 1, 1), -3, 1),
            lambda: solve_mg1(many(0.25, 4, 1, 1)),
            lambda: solve_fluid([[-1, 1], [1, -1]], many([1, -2], 2)),
            lambda: solve_queue(MAP.poisson(many(0.5)), PH.exponential(1)),
            lambda: solve_qbd(2, -3, 1).stationary(capacity=10**12),
            lambda: solve_qbd(2, -3, 1).stationary().sf(range(10**12)),
            lambda: solve_qbd(2, -3, 1).stationary().level(10**15),
            lambda: solve_mg1(blocks).stationary().level(10**15),
            lambda: solve_queue(MAP.poisson(1), PH.exponential(2), capacity=10**12).length.mean(),
            lambda: solve_queue(MAP.poisson(1), PH.erlang(30, 1), servers=500).length.mean(),
        ]:
            try:
                request()
                print("answered")
            except SkipfreeError:
                print("refused")
    """
    done = python("-c", code, OPENBLAS_NUM_THREADS="1")
    assert done.returncode == 0, done.stderr
    outcomes = done.stdout.split()
    assert outcomes[:7] == ["refused"] * 6 + ["answered"]
    assert len(outcomes) == 10


def test_a_refusal_gives_the_size():
    with pytest.raises(ModelError, match="1,000,000,000,000 models.*GB"):
        solve_qbd(np.broadcast_to(2, (10**12, 1, 1)), -3, 1)
