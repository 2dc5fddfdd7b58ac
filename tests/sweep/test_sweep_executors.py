"""Sweeps on other engines."""

import concurrent.futures as futures
import functools
import multiprocessing

import numpy as np
import pytest
import threadpoolctl
import xarray as xr
from sweep_models import blas_threads, dies_once, mm1

from skipfree import ModelError, SweepWarning, sweep

GRID = {"load": np.linspace(-0.2, 1.2, 50), "rate": [1.0, 3.0]}


def assert_same_as_serial(executor):
    with pytest.warns(SweepWarning):
        xr.testing.assert_identical(
            sweep(mm1, GRID, executor=executor), sweep(mm1, GRID, workers=1)
        )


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
        with pytest.raises(ModelError, match="top level"):
            sweep(lambda load: load, GRID, executor=pool)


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


@pytest.mark.filterwarnings("ignore")  # a cluster that loses a worker warns from its own threads
def test_dask_cluster_loses_a_worker_and_no_result(tmp_path):
    import dask
    import distributed

    marker, loads = tmp_path / "died", np.arange(160) / 200
    patience = {f"distributed.comm.timeouts.{name}": "300s" for name in ("connect", "tcp")}
    with (
        dask.config.set(patience),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            local_directory=str(tmp_path),
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        model = functools.partial(dies_once, marker=str(marker))
        result = sweep(model, {"load": loads}, executor=client, checkpoint=tmp_path / "run")
        assert marker.exists()
        np.testing.assert_array_equal(result["odds"], loads / (1 - loads))
        assert_same_as_serial(client)
        with pytest.raises(ZeroDivisionError, match="x=0"):
            sweep(lambda x: 1 / x, {"x": [1, 0]}, executor=client, vectorized=False)
