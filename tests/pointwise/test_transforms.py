"""The transforms behind pointwise cyclic reduction: back ends, threads, forks, instruction sets."""

import os
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import workloads
from series_oracle import reblocked
from support import ROOT

import skipfree
from skipfree._batch import run
from skipfree._kernels.pointwise import Pointwise
from skipfree._kernels.runtime import AVAILABLE
from skipfree._method import uniformise
from skipfree._methods.shifts import Shifted
from skipfree._options import Options
from skipfree._pointwise import fft
from skipfree._solution import new_facts

PRELUDE = """
import os, sys
import numpy as np, skipfree, workloads
from series_oracle import reblocked
"""


def python(code, **variables):
    path = os.pathsep.join([str(ROOT / "bench"), str(ROOT / "tests/pointwise"), *sys.path])
    environment = os.environ | variables | {"PYTHONPATH": path}
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(code)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr


@pytest.fixture(params=["pyfftw", "scipy.fft"])
def backend(request, monkeypatch):
    if request.param == "pyfftw":
        pytest.importorskip("pyfftw")
    else:
        monkeypatch.setitem(sys.modules, "pyfftw", None)
    assert fft.backend() == request.param


@pytest.mark.parametrize("shift", ["none", "one"])
def test_both_back_ends(backend, shift):
    blocks = workloads.skip_free(9, 20)
    found = skipfree.solve_mg1(blocks, method="cr", shift=shift).G
    np.testing.assert_allclose(found, reblocked(blocks), atol=5e-14, rtol=0)


def test_threads_change_no_bit(backend):
    batch = np.array([workloads.skip_free(5, 12, mean) for mean in np.linspace(0.3, 1.4, 24)])

    def solve(blocks, workers=1):
        return skipfree.solve_mg1(blocks, method="cr", workers=workers).G

    alone = solve(batch)
    assert np.array_equal(solve(batch, 4), alone)
    with ThreadPoolExecutor(6) as pool:
        for found in pool.map(solve, [batch] * 6):
            assert np.array_equal(found, alone)


def test_a_plan_is_lent_to_one_at_a_time_and_kept(backend):
    plans = fft.plans()
    first, second = plans.borrow(64, 9), plans.borrow(64, 9)
    assert not np.shares_memory(first.real, second.real)
    plans.give_back(first)
    assert plans.borrow(64, 9) is first


def test_a_zero_pivot_falls_back_to_pivoting():
    # At z = 1, I - z blocks[3] is regular but has a zero in its corner.
    blocks = np.zeros((1, 4, 2, 2))
    blocks[0, 0], blocks[0, 3] = [[0.1, 0.05], [0.02, 0.1]], [[1, 1], [-1, -0.9]]
    expected = np.zeros((2, 2))
    for _ in range(200):
        expected = blocks[0, 0] + blocks[0, 3] @ np.linalg.matrix_power(expected, 3)
    options, found = Options(), np.empty((1, 2, 2))
    chain, _ = uniformise(np.full((4, 2, 2), 1 / 8), 1e-16, options, new_facts((), 0))
    moved = Shifted(blocks, np.zeros((1, 2, 2)), np.zeros(1, np.int8))
    assert not run(Pointwise(options, chain, moved, found, fft.plans(), 1024), 2, lanes=False)[2]
    np.testing.assert_allclose(found[0], expected, atol=1e-14, rtol=0)


@pytest.mark.parametrize("name", AVAILABLE[:-1])
def test_the_other_instruction_sets(name):
    python(
        """
        sys.modules["pyfftw"] = None
        for m in (1, 2, 3, 5, 8, 11, 59):
            blocks = workloads.skip_free(m, 12 if m < 12 else 3, 0.6)
            for shift in ("none", "double"):
                found = skipfree.solve_mg1(blocks, method="cr", shift=shift).G
                np.testing.assert_allclose(found, reblocked(blocks), atol=1e-13, rtol=0)
        """,
        SKIPFREE_SIMD=name,
    )


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_pyfftw_is_imported_late_left_as_it_was_and_survives_a_fork():
    pytest.importorskip("pyfftw")
    python(
        """
        blocks = workloads.skip_free(4, 20)
        for method in ("auto", "h"):
            skipfree.solve_mg1(blocks, method=method)
        assert "pyfftw" not in sys.modules
        import pyfftw
        pyfftw.config.NUM_THREADS, pyfftw.config.PLANNER_EFFORT = 3, "FFTW_PATIENT"
        parent = skipfree.solve_mg1(blocks, method="cr").G
        assert (pyfftw.config.NUM_THREADS, pyfftw.config.PLANNER_EFFORT) == (3, "FFTW_PATIENT")
        assert not pyfftw.interfaces.cache.is_enabled()
        if not (child := os.fork()):
            other = workloads.skip_free(7, 60)
            error = np.abs(skipfree.solve_mg1(other, method="cr").G - reblocked(other)).max()
            same = np.array_equal(skipfree.solve_mg1(blocks, method="cr").G, parent)
            os._exit(0 if same and error < 1e-12 else 1)
        assert os.waitpid(child, 0)[1] == 0
        """
    )
