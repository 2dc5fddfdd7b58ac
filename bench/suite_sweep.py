"""What a million-point sweep adds to the batch calls that it makes."""

import tempfile

import numpy as np
import workloads
from harness import Row, seconds

import skipfree

DOWN, LOCAL, UP = workloads.qbd(2, 1.0)  # cheap models show the overhead most
GRID = {"load": np.linspace(0.1, 0.95, 1000), "speed": np.linspace(0.5, 2.0, 1000)}
CHUNK = 8000  # the default for this grid
LOADS, SPEEDS = (mesh.ravel() for mesh in np.meshgrid(*GRID.values(), indexing="ij"))


def model(load, speed):
    up, down = (load * speed)[:, None, None] * UP, speed[:, None, None] * DOWN
    local = LOCAL + np.eye(2) * (UP + DOWN - up - down).sum(axis=-1, keepdims=True)
    levels = skipfree.solve_qbd(down, local, up).stationary()
    return {"mean": levels.mean(), "tail": levels.sf(20)}


def direct():
    """The same calls by hand, on points that are ready."""
    parts = [model(LOADS[k : k + CHUNK], SPEEDS[k : k + CHUNK]) for k in range(0, 10**6, CHUNK)]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def plain():
    return skipfree.sweep(model, GRID, workers=1, progress=False)


def checkpointed():
    with tempfile.TemporaryDirectory() as folder:
        return skipfree.sweep(model, GRID, workers=1, progress=False, checkpoint=folder)


def on_dask(workers, expected):
    import distributed

    with (
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):

        def call():
            assert skipfree.sweep(model, GRID, executor=client, progress=False).identical(expected)

        return seconds(call, rounds=1)[0]


def run():
    expected = plain()
    assert np.array_equal(expected["mean"].values.ravel(), direct()["mean"])
    assert checkpointed().identical(expected)
    base, *times = seconds(direct, plain, checkpointed, rounds=9)
    for name, time, target in zip(("", ", with checkpoints"), times, (15, 25), strict=True):
        extra = 100 * (time / base - 1)
        label = f"sweep: cost of a million points over direct calls{name}"
        yield Row(label, extra, "%", target, True, time, base, "direct batch calls")
    one, two = on_dask(1, expected), on_dask(2, expected)
    yield Row("sweep: two Dask workers", one / two, ours=two, peer=one, against="one worker")
