"""E[exp(Q A)] for a phase-type time A, without the Kronecker sum of the two generators."""

import numpy as np

from .._errors import ConvergenceError
from .._input import Array
from .._limits import require_memory
from .._matrix_exponential import occupation
from .._processes._algebra import off_diagonal, row_sums, times
from ._delay import Absorption

_CHUNK = 2**17  # entries worked on at once, to stay in the cache
_MOST_DOUBLINGS = 1100  # they span the range of doubles


def evolved(chain: Absorption, clock: Absorption, starts: Array) -> Array:
    """Return where `chain` is when `clock` ends, for each row of `starts` as the clock's start.

    The matrices Z_i = E[exp(Q A) | A starts in i] solve the Sylvester equation T Z + Z Q = -t I.
    Cayley transforms turn it into a series of nonnegative terms, which doubling sums.
    """
    (models, a), s = clock.exits.shape, chain.exits.shape[-1]
    require_memory(48 * a * s * s, f"the lengths of a queue of orders {a} and {s}", "lower them")
    own_step, own_lost, own_wait = _cayley(chain, clock)
    clock_step, clock_lost, _ = _cayley(clock, chain)
    result = np.empty((models, starts.shape[1], s, s))
    chunk = max(1, _CHUNK // (a * s * s))
    for first in range(0, models, chunk):
        part = slice(first, first + chunk)
        left, right = (clock_step[part], clock_lost[part]), (own_step[part], own_lost[part])
        # While the terms are fewer than the clock's phases, it is cheaper to keep them apart.
        weights, powers = clock_lost[part, :, None], own_wait[part]
        while weights.shape[-1] < a:
            weights = np.concatenate([weights, left[0] @ weights], axis=-1)
            powers = np.concatenate([powers, powers @ right[0]], axis=-2)
            left, right = _squared(*left), _squared(*right)
        total = (weights @ powers.reshape(len(powers), -1, s * s)).reshape(-1, a, s, s)
        wide, tall = (-1, a, s * s), (-1, a * s, s)
        for _ in range(_MOST_DOUBLINGS):
            rest = ((left[0] @ total.reshape(wide)).reshape(tall) @ right[0]).reshape(total.shape)
            total += rest
            if not (rest > 1e-16 * total).any():
                break
            left, right = _squared(*left), _squared(*right)
        else:
            raise ConvergenceError("the rates of arrival and service span too many decades")
        result[part] = (starts[part] @ total.reshape(wide)).reshape(result[part].shape)
    return result


def _outflow(law: Absorption) -> Array:
    return row_sums(off_diagonal(law.moves)) + law.exits


def _cayley(law: Absorption, other: Absorption) -> tuple[Array, Array, Array]:
    """Return (g / h) (g - T)^-1 (h + T), what its rows lack of 1, and g (g - T)^-1.

    Here h is the highest rate of `law`, and g that of `other`.
    """
    outflow = _outflow(law)
    h, g = outflow.max(axis=-1, keepdims=True), _outflow(other).max(axis=-1, keepdims=True)
    wait = g[..., None] * occupation(law.moves, law.exits + g)
    step = off_diagonal(law.moves) + np.eye(outflow.shape[-1]) * (h - outflow)[..., None]
    lost = times(law.exits, wait.swapaxes(-1, -2)) * (1 / g + 1 / h)
    return wait @ step / h[..., None], lost, wait


def _squared(step: Array, lost: Array) -> tuple[Array, Array]:
    """Square a substochastic matrix. Its known row sums keep rounding from doubling too."""
    lost = lost + times(lost, step.swapaxes(-1, -2))
    step = step @ step
    nearly_full = lost < 0.5
    scale = np.where(nearly_full, 1 - lost, 1) / np.where(nearly_full, row_sums(step), 1)
    return step * scale[..., None], lost
