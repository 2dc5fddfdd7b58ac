"""What SMCSolver's `_pi` functions need besides the solvers."""

import sys
import warnings
from typing import Any

import numpy as np

from .._errors import ModelError, UnstableError
from .._geometric import MatrixGeometric
from .._input import Array, as_count
from .._limits import require_memory
from .._matrix_exponential import perron_root
from .._processes._algebra import off_diagonal, recurrent_phases, stationary_law
from .._status import Status
from ._arguments import is_empty, scalar, split

MOST_LEVELS = 500
NEGLIGIBLE_MASS = 1e-10
SLACK = 1e-6
"""The error allowed in a G or R that the caller brings, perhaps from a linear iteration."""


def flat_vector(levels: Any, most: Any, multiple: int = 1) -> Array:
    """Return the levels end to end, up to a `multiple` that holds all but a negligible mass."""
    most, count = MOST_LEVELS if is_empty(most) else scalar(most), 64
    most = sys.maxsize if np.array_equal(most, np.inf) else as_count("MaxNumComp", most, 1)
    while count < most and levels.sf(count - 1) > NEGLIGIBLE_MASS:
        count *= 2
    size = 32.0 * min(count, most) * levels.level(1).size
    require_memory(size, "a vector with so many levels", "lower `MaxNumComp`")
    beyond = levels.sf(range(min(count, most)))
    needed = int(np.count_nonzero(beyond > NEGLIGIBLE_MASS)) + 1
    if needed > most:
        warnings.warn(
            f"MaxNumComp={most} cuts off a probability mass of {beyond[-1]:.3g}; raise it, or use "
            "stationary() of skipfree's own solvers, which does not truncate",
            stacklevel=3,
        )
    count = min(-(-needed // multiple) * multiple, most)
    rest = levels.level(range(1, count)).ravel() if count > 1 else []
    return np.concatenate([levels.level(0), rest])


def check_g(given: Array, own: Array) -> None:
    """Refuse a G that does not belong to the chain."""
    gap = np.abs(given - own).max()
    if not gap <= SLACK:
        raise ModelError(
            f"`G` is not the minimal solution for `A`: an entry is off by {gap:.3g}; check the "
            "order of the arguments and of the blocks, and that its iteration had converged"
        )


def geometric_levels(r: Array, falls: Array, rises: Array | None, names: str) -> MatrixGeometric:
    """Return the distribution of a GI/M/1-type chain from R and its first one or two columns.

    Those are `falls`, into level 0, and `rises`, into level 1, with their blocks stacked.
    """
    m, size = len(r), falls.shape[1]
    if rises is not None and len(rises) < size + m:
        raise ModelError(
            f"`Boundary` has {len(rises)} rows; stack the {size} from level 0 to level 1 above "
            f"the {m} within level 1"
        )
    if not (np.isfinite(r).all() and r.min() >= -SLACK * r.max()):
        raise ModelError("`R` must be finite and nonnegative; pass the R that a solver returned")
    r = np.maximum(r, 0).astype(float)
    if (radius := perron_root(r)) > 1 - 1e-13:
        raise UnstableError(
            f"there is no stationary distribution: the spectral radius of `R` is {radius:.6g}, "
            "and must be below 1; lower the load"
        )

    def column(name: str, array: Array) -> Array:
        total = np.zeros((m, array.shape[1]))
        for block in split(name, array, m, first=size, axis=0)[::-1]:
            total = block + r @ total
        return np.vstack([array[:size], total])

    with np.errstate(all="ignore"):
        rates = column("B", falls)
        if rises is None:
            rates = rates[:m] + r @ rates[m:]
        else:
            rates = np.hstack([rates, column("Boundary", rises)])
        own = np.append(falls.diagonal(), [] if rises is None else rises[size:].diagonal())
        law = _law(rates, own, np.pad(r.any(axis=1), (len(rates) - m, 0)), names)
    head, start = (law, law @ r) if rises is None else (law[:size], law[size:])
    status = np.zeros((), np.int8)
    return MatrixGeometric(status, head.sum(keepdims=True), start, r, vectors=head, sizes=(size, m))


def _law(rates: Array, own: Array, rising: Array, names: str) -> Array:
    """Check the chain watched on its first levels, in either time, and return its law.

    Returns to the same state cancel in the diagonal, so the input's `own` shows the scale of a row.
    """
    moves, sums = off_diagonal(rates), rates.sum(axis=1)
    discrete = np.median(sums) > 0.5 and own.min() > -SLACK
    allowed = SLACK * (1 if discrete else np.maximum(np.abs(own), np.abs(rates).max(axis=1)))
    wrong = ~(np.isfinite(sums) & (np.abs(sums - discrete) <= allowed))
    wrong |= moves.min(axis=1) < -allowed
    if wrong.any():
        row = int(wrong.argmax())
        raise ModelError(
            f"{names} do not form a chain: row {row} of what they give for the first levels sums "
            f"to {sums[row]:.6g}, or has a negative rate; it must sum to 1 or to 0, so check the "
            "order of the arguments and of the blocks"
        )
    moves, law = np.maximum(moves, 0), np.zeros(len(rates))
    used = moves.any(axis=0) | moves.any(axis=1) | rising  # the others are padding
    used |= not used.any()
    moves = moves[np.ix_(used, used)]
    if not (recurrent := recurrent_phases(moves)).any():
        raise ModelError(
            "the stationary distribution is not unique: the chain has several closed classes of "
            "states; solve each on its own",
            status=Status.NOT_UNIQUE,
        )
    law[used] = stationary_law(moves, recurrent)
    return law
