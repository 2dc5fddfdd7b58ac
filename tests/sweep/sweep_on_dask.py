"""Run as a script by the tests: a cluster's threads, sockets and warnings stay in its process."""

import functools
import os
import sys
from pathlib import Path

import dask
import distributed
import numpy as np
import pytest
from sweep_models import assert_same_as_serial, dies_once

from skipfree import sweep


def main(folder):
    marker, loads = folder / "died", np.arange(160) / 200
    patience = {
        "distributed.comm.timeouts.connect": "120s",
        "distributed.comm.timeouts.tcp": "300s",
        "distributed.scheduler.allowed-failures": 100,
        "distributed.scheduler.worker-ttl": None,
    }
    with (
        dask.config.set(patience),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            local_directory=str(folder),
            memory_limit=None,
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        model = functools.partial(dies_once, marker=str(marker))
        result = sweep(model, {"load": loads}, executor=client, checkpoint=folder / "run")
        assert marker.exists()
        np.testing.assert_array_equal(result["odds"], loads / (1 - loads))
        assert_same_as_serial(client)
        with pytest.raises(ZeroDivisionError, match="x=0"):
            sweep(lambda x: 1 / x, {"x": [1, 0]}, executor=client, vectorized=False)
        os._exit(0)  # closing would race with the restart of the killed worker


if __name__ == "__main__":
    main(Path(sys.argv[1]))
