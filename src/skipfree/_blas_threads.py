"""Holding BLAS to one thread while the package runs threads of its own.

The limit is process-wide, so holders are counted: the first sets it and the last restores it.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_holders = 0
_limiter: Any = None


@functools.cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Run the block with one BLAS thread. Blocks may nest, and overlap across threads."""
    global _holders, _limiter
    with _lock:
        if not _holders:
            _limiter = _controller().limit(limits=1)
        _holders += 1
        process = os.getpid()
    try:
        yield
    finally:
        with _lock:
            if process == os.getpid():
                _holders -= 1
                if not _holders:
                    _limiter.restore_original_limits()


def _after_fork() -> None:
    """The threads that held the lock and the limit do not exist in the child."""
    global _lock, _holders
    if _holders:
        _limiter.restore_original_limits()
    _lock, _holders = threading.Lock(), 0


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
