"""The progress bar."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator

from .._extras import require

DELAY = 2.0
"""Seconds that a sweep runs before its bar appears unasked."""


def _is_watched() -> bool:
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return True
    return bool(getattr(sys.stderr, "isatty", bool)())


@contextlib.contextmanager
def progress_bar(wanted: bool | None, total: int, done: int) -> Iterator[Callable[[int], object]]:
    """Yield the function that counts finished points."""
    tqdm = None
    if wanted or (wanted is None and _is_watched()):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a notebook without widgets gets a text bar
                tqdm = require("tqdm.auto", "sweep", "a progress bar").tqdm
        except ImportError:
            if wanted:
                raise
    if tqdm is None:
        yield lambda points: None
        return
    delay = 0 if wanted else DELAY
    unmonitored = type("Bar", (tqdm,), {"monitor_interval": 0})  # that thread would outlive us
    look = {"desc": "sweep", "unit": " points", "miniters": 1}
    with unmonitored(total=total, initial=done, delay=delay, **look) as bar:
        yield bar.update
