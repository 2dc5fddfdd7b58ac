"""Keeps these tests apart from each other, and from the quarrels of the optional packages."""

import importlib
import threading
import warnings
from pathlib import Path

import pytest

EXTRAS = "cloudpickle|dask|dateutil|distributed|matplotlib|pandas|PIL|pyparsing|tqdm|xarray"

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # what they deprecate in one another on import
    importlib.import_module("matplotlib").use("Agg")
    for module in ("pandas", "xarray", "tqdm.auto", "matplotlib.pyplot"):
        importlib.import_module(module)


def pytest_collection_modifyitems(items):
    """A deprecation that one of those packages is blamed for is not ours to mend."""
    for item in items:
        if item.path.parent == Path(__file__).parent:
            for category in ("DeprecationWarning", "PendingDeprecationWarning", "FutureWarning"):
                item.add_marker(pytest.mark.filterwarnings(rf"ignore::{category}:({EXTRAS})\b"))


@pytest.fixture(autouse=True)
def no_thread_left():
    """A sweep that raises does not wait for its running chunks, which hold BLAS to one thread."""
    yield
    for thread in threading.enumerate():
        if thread.name.startswith("skipfree-sweep"):
            thread.join()
