"""Sweeps on other engines."""

import concurrent.futures as futures
import multiprocessing
import sys
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl
from sweep_children import run_python
from sweep_models import assert_same_as_serial, blas_threads, mm1

from skipfree import ModelError, sweep

GRID = {"load": [0.5]}


def test_thread_executor_is_left_open():
    with futures.ThreadPoolExecutor(2) as pool:
        assert_same_as_serial(pool)
        assert pool.submit(abs, -1).result() == 1
        with pytest.raises(ModelError, match="`workers` cannot"):
            sweep(mm1, GRID, executor=pool, workers=2)


def test_process_executor(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    with futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same_as_serial(pool)
        assert sweep(blas_threads, {"x": [0]}, executor=pool)["threads"] == 1
        with pytest.raises(TypeError, match="load=0.5, speed=1"):
            sweep(mm1, {"load": [0.5], "speed": [1]}, executor=pool)
        assert sweep(lambda load: 2 * load, GRID, executor=pool)["value"] == 1
        monkeypatch.setitem(sys.modules, "cloudpickle", None)
        assert sweep(blas_threads, {"x": [0]}, executor=pool)["threads"] == 1
        with pytest.raises(ModelError, match="top level"):
            sweep(lambda load: load, GRID, executor=pool)


NOTEBOOK = """
import concurrent.futures, skipfree
RATE = 2
def model(x): return RATE * x
with concurrent.futures.ProcessPoolExecutor(1) as pool:
    def run(): return skipfree.sweep(model, {"x": [1]}, executor=pool)["value"].item()
    assert run() == 2
    RATE = 3
    assert run() == 3
    def model(x): return -x
    assert run() == -1
"""


def test_processes_run_the_model_as_it_is_now():
    code, output = run_python("-c", NOTEBOOK)
    assert code == 0, output


def test_blas_is_held_to_one_thread_and_restored():
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = blas_threads(0)
        assert (sweep(blas_threads, {"x": range(16)}, workers=2)["threads"] == 1).all()
        assert blas_threads(0) == before


def test_threads_inherit_numpy_error_state():
    if np.lib.NumpyVersion(np.__version__) < "2.0.0":
        pytest.skip("the state is not a context variable yet")
    with np.errstate(divide="ignore"):
        assert sweep(lambda x: 1 / x, {"x": [0.0]}, workers=2)["value"] == np.inf


def test_dask_cluster_loses_a_worker_and_no_result(tmp_path):
    code, output = run_python(Path(__file__).with_name("sweep_on_dask.py"), tmp_path)
    assert code == 0, output
