"""Refusal of requests that cannot fit in memory, before any of it is touched."""

import contextlib
import os
import sys

from ._errors import ModelError
from ._status import Status

_ALWAYS_FITS = 1 << 26
_ASSUMED = 1 << 36  # where the system does not say


def memory_limit() -> int:
    """Return the bytes that this process may use: the machine's, or its own cap if lower."""
    if sys.platform == "win32":
        return _ASSUMED
    import resource

    limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    if cap != resource.RLIM_INFINITY:
        limit = min(limit, cap)
    with contextlib.suppress(OSError, ValueError), open("/sys/fs/cgroup/memory.max") as group:
        limit = min(limit, int(group.read()))
    return limit


def require_memory(size: float, what: str, way_out: str) -> None:
    """Raise `ModelError` if `what`, which takes `size` bytes, cannot fit."""
    if size > _ALWAYS_FITS and size > (limit := memory_limit()):
        raise ModelError(
            f"{what} would need {min(size, 1e300) / 1e9:.3g} GB of memory, and the limit here "
            f"is {limit / 1e9:.3g} GB; {way_out}",
            status=Status.TOO_LARGE,
        )
