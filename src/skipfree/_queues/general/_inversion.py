"""Numerical inversion of Laplace transforms, with an estimate of the error.

The Bromwich integral is taken by the midpoint rule, as in the Fourier-series method of Abate and
Whitt (1992), and the sum is tapered by an error function. That smooths the function with a kernel
of Gaussian decay, so the sum converges exponentially where the function is smooth, whatever kinks
it has elsewhere. At a kink the error is a series in one over the number of terms, and is
extrapolated away.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from ..._input import Array

Transform = Callable[[Array, Array], Array]
"""Takes the numbers of some problems and a row of points for each, and returns the values."""

PERIOD = 6  # of the Fourier series, in units of the span; a longer one amplifies less rounding
DAMPING = 5.5  # the aliasing error is exp(-PERIOD * DAMPING), and rounding grows by exp(DAMPING)
FIRST_TERMS, MOST_TERMS = 128, 2**17
_GROUP = 128  # problems whose terms are held at once


def rounded_up(times: Array, steps: Array | int = 8) -> Array:
    """Return spans just above `times`, from a grid with so many `steps` to an octave."""
    return np.exp2(np.ceil(steps * np.log2(times)) / steps)


def invert(
    transform: Transform, times: Array, spans: Array, tilt: Array, goal: Array
) -> tuple[Array, Array]:
    """Return exp(tilt t) f(t) at `times`, and its error, which is below `goal` if it can be.

    Times with the same span and tilt need the transform at the same points.
    """
    values, errors = np.empty((2, len(times)))
    for first in range(0, len(times), _GROUP):
        active = np.arange(first, min(first + _GROUP, len(times)))
        terms, table, count = np.empty((len(active), 0)), np.empty((len(active), 0)), FIRST_TERMS
        while len(active):
            angles = 2 * np.pi / PERIOD * (np.arange(terms.shape[1], count) + 0.5)
            s = (DAMPING + 1j * angles) / spans[active, None] - tilt[active, None]
            turns = np.exp((DAMPING + 1j * angles) * (times / spans)[active, None])
            terms = np.column_stack([terms, (transform(active, s) * turns).real])
            taper = special.erfc(11 * ((np.arange(count) + 0.5) / count - 0.5))
            total = (terms * taper).sum(axis=1) / (PERIOD * spans[active])
            table, values[active], errors[active] = _extrapolated(table, total, goal[active])
            going = (errors[active] > goal[active]) & (count < MOST_TERMS)
            active, terms, table, count = active[going], terms[going], table[going], 2 * count
    return values, errors


def _extrapolated(before: Array, total: Array, goal: Array) -> tuple[Array, Array, Array]:
    """Return the next row of Richardson's table, its best entry, and the error of that."""
    row = [total]
    for k in range(min(before.shape[1], 3)):
        row.append(row[k] + (row[k] - before[:, k]) / (2 ** (k + 1) - 1))
    table = np.column_stack(row)
    if not before.size:
        return table, total, np.full(len(total), np.inf)
    changes = abs(table[:, : before.shape[1]] - before)
    best = np.where(changes[:, 0] <= goal, 0, changes.argmin(axis=1))
    return table, table[np.arange(len(best)), best], changes[np.arange(len(best)), best]
