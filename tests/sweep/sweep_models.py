"""Models that other processes import, and the one behind the committed checkpoint."""

import functools
import os
import signal
import warnings
from pathlib import Path

import numpy as np

import skipfree

SERVICE = {"rate": 2.0, "levels": np.array([0.0, 1.0, 2.0])}
FIXTURE_CALLS = []


def mm1(load, rate=1.0):
    up = (load * rate)[:, None, None]
    down = np.broadcast_to(rate, load.shape)[:, None, None]
    return {"length": skipfree.solve_qbd(down, -down - up, up).stationary().mean()}


def ratio(arrivals, servers=1):
    return arrivals / (servers * SERVICE["rate"])


def fixture_family(scale):
    def model(arrivals, policy, *, shift):
        """Frozen with tests/data/checkpoint-1: only its comments and layout may change."""
        FIXTURE_CALLS.append(arrivals.tolist())
        if (arrivals > 2).any():
            raise skipfree.UnstableError(f"{arrivals!r:>9} is too much")
        load = ratio(arrivals)
        names = [f"{name}!" for name in policy]
        tail = (lambda k: load[:, None] ** k)(SERVICE["levels"])
        return {"scaled": scale * load + shift, "tail": ("level", tail), "name": names}

    return functools.partial(model, shift=1)


FIXTURE_GRID = {"arrivals": [0.5, 1.0, 3.0], "policy": ["a", "b"]}


def dies_once(load, marker):
    """The first process to see a load above 0.5 is killed, as by kill -9."""
    if load.max() > 0.5:
        try:
            with open(marker, "x") as file:
                file.write(str(os.getpid()))
        except FileExistsError:
            pass
        else:
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
    return {"odds": load / (1 - load)}


def dying_sweep(folder):
    model = functools.partial(dies_once, marker=str(Path(folder) / "died"))
    grid, checkpoint = {"load": np.arange(40) / 50}, Path(folder) / "run"
    return skipfree.sweep(model, grid, checkpoint=checkpoint, chunk_size=8, workers=1)


def assert_same_as_serial(executor):
    grid = {"load": np.linspace(-0.2, 1.2, 50), "rate": [1.0, 3.0]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skipfree.SweepWarning)
        result = skipfree.sweep(mm1, grid, executor=executor)
        assert result.identical(skipfree.sweep(mm1, grid, workers=1)) and result["status"].any()


def blas_threads(x):
    import threadpoolctl

    pools = [pool for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]
    return {"threads": max((pool["num_threads"] for pool in pools), default=1)}
