"""What became of each model of a batch. The kernels' copy of the codes is in runtime.pxd."""

import enum


class Status(enum.IntEnum):
    """Outcome for one model; batches hold these as ``int8``."""

    SUCCESS = 0
    INVALID = 1
    """The input is not a model."""
    NOT_CONVERGED = 2
    """The iterations ran out."""
    BREAKDOWN = 3
    """The method met a singular matrix, diverged, or reached a solution that is not minimal."""
    UNSTABLE = 4
    """There is no stationary distribution."""
    STOPPED = 5
    """The callback ended the iteration; the result is the last iterate."""
    NOT_UNIQUE = 6
    """There are several stationary distributions."""
    TOO_LARGE = 7
    """The answer needs more roots, terms or memory than the limit."""
    NO_SHIFT = 8
    """The root that the requested shift would move does not exist."""


RECURRENCE = ("unknown", "positive recurrent", "null recurrent", "transient")
"""Names of the kernels' recurrence codes."""
UNKNOWN, POSITIVE, NULL, TRANSIENT = range(4)
