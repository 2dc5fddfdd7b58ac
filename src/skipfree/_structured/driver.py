"""Running a reduction of _kernels/structured.pyx, with or without a shift."""

from collections.abc import Callable

import numpy as np

from .._batch import run
from .._input import Array
from .._kernels.structured import Reduction
from .._limits import memory_limit
from .._method import Chain, Outcome, apply
from .._methods.shifts import Shifted, shifted
from .._methods.verify import verify
from .._options import Options
from .._status import Status

Build = Callable[[Options, Chain, Shifted | None, Array], Reduction]

_COPIES = 12  # series, and tables of their values, that a step holds at once
_SMALL = 1 << 28


def affordable(length: int, m: int) -> int:
    """Return `length`, or less if series so long would take over half of the memory."""
    per_term = 8 * _COPIES * m * m
    return length if length * per_term < _SMALL else min(length, memory_limit() // (2 * per_term))


def unsolved(chain: Chain, status: Array) -> Outcome:
    """Return the outcome of no work, for `apply` to write into."""
    count, m = chain.law.shape
    return Outcome(np.zeros((count, m, m)), status, np.zeros(count, np.intc))


def _run(build: Build, chain: Chain, options: Options, moved: Shifted | None) -> Outcome:
    count, m = chain.law.shape
    result = np.zeros((count, m, m))
    kernel = build(options, chain, moved, result)
    return Outcome(result, *run(kernel, m, options.workers, lanes=False)[:2])


def _run_shifted(build: Build, chain: Chain, options: Options) -> Outcome:
    moved = shifted(chain, options.shift, options.workers)
    possible = moved.status == Status.SUCCESS
    outcome = unsolved(chain, moved.status)
    if not possible.all():
        moved = Shifted(*(field[possible] for field in moved))
    apply(lambda some, how: _run(build, some, how, moved), chain, options, possible, outcome)
    np.maximum(outcome.matrix, 0, out=outcome.matrix)
    return outcome


def reduce(build: Build, chain: Chain, options: Options, *, subtracts: bool = True) -> Outcome:
    """Solve with the kernel that `build` makes. The default is no shift.

    A kernel that `subtracts`, as all do after a shift, can lose a rare route that decides G and
    leave no trace of that in the residual, so its answer has to be verified.
    """
    plain = options.shift in (None, "none")
    outcome = _run(build, chain, options, None) if plain else _run_shifted(build, chain, options)
    finished = outcome.status == Status.SUCCESS
    if (subtracts or not plain) and finished.any():
        outcome.status[finished] = verify(chain, outcome.matrix, options)[finished]
    return outcome
