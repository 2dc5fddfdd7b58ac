"""How fast the linearly convergent iterations converge.

The error of each obeys A H' + H' B = -(P H + H R), where A + P = K and B + R = U. Its factor is the
largest r at which the Kronecker sum of A + P / r and B + R / r is singular. Both have nonnegative
off-diagonal entries, so that is where their rightmost eigenvalues add up to zero, and no Kronecker
matrix is needed.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._batch import run
from .._input import Array
from .._kernels.fluid import LevelGenerator
from .._matrix_exponential import occupation, perron_root
from .._status import NULL, POSITIVE
from .model import splits

if TYPE_CHECKING:
    from .solve import FluidSolution

LINEAR = ("fp3", "first-exit", "last-entrance", "asmussen")
_ROUNDING = 1e-14  # of a row: a smaller loss is not killing


def convergence_factors(solution: "FluidSolution") -> dict[str, Any]:
    """Return the factors of each model that was solved, and NaN for the rest."""
    shape, rates, packed = solution.shape, solution._rates, solution._packed
    solved = solution._stationary_status(needs_stability=False) == 0
    t = np.empty(packed.shape)
    generator = solution._model.arrays()[0]
    kernel = LevelGenerator(shape, solution._options, solution._eps, generator, rates, t)
    run(kernel, solution._phases, solution._workers)
    factors = np.full((*shape, len(LINEAR)), np.nan)
    for p, d, where in splits(rates, np.asarray(solved)):
        if p and d:
            kind = solution._facts.recurrence[where]
            factors[where] = _factors(t[where][:, : p + d, : p + d], packed[where], p, kind)
        else:
            factors[where] = 0
    return {name: factors[..., k][()] for k, name in enumerate(LINEAR)}


def _rightmost(matrices: Array) -> Array:
    """Return the rightmost eigenvalue, where only the diagonal can truly be negative."""
    shift = -1.5 * matrices.diagonal(0, 1, 2).min(axis=1, initial=0)
    shifted = matrices + shift[:, None, None] * np.eye(matrices.shape[-1])
    return perron_root(np.maximum(shifted, 0)) - shift


def _one_sided(fixed: Array, exits: Array, lagging: Array, other: Array) -> Array:
    """Return the factor where one coefficient is exact, with the rightmost eigenvalue `other`.

    The rows of the `fixed` one sum to -`exits`.
    """
    spent = occupation(fixed, exits - other[:, None])
    return np.minimum(perron_root(spent @ lagging), 1)


def _factors(t: Array, packed: Array, p: int, recurrence: Array) -> Array:
    m = t.shape[-1]
    result = np.ones((len(t), len(LINEAR)))
    k, u = (np.minimum(_rightmost(packed[:, at, at]), 0) for at in (slice(p), slice(p, m)))
    u[recurrence == POSITIVE] = 0
    regular = recurrence != NULL
    t, psi, k, u = t[regular], packed[regular, :p, p:m], k[regular], u[regular]
    t11, t22, left, right = t[:, :p, :p], t[:, p:, p:], psi @ t[:, p:, :p], t[:, p:, :p] @ psi
    outflow, leak = -t.diagonal(0, 1, 2), -t.sum(axis=2)
    leak[leak <= _ROUNDING * outflow] = 0
    own = t11 * np.eye(p)
    first_exit = _one_sided(t11, t[:, :p, p:].sum(axis=2) + leak[:, :p], left, u)
    last_entrance = _one_sided(t22, t[:, p:, :p].sum(axis=2) + leak[:, p:], right, k)
    fp3 = _two_sided(t11, left, t22, right, np.maximum(first_exit, last_entrance))
    asmussen = _one_sided(own, outflow[:, :p], t11 - own + left, u)
    result[regular] = np.stack([fp3, first_exit, last_entrance, asmussen], axis=1)
    return result


def _two_sided(a: Array, p: Array, b: Array, r: Array, least: Array) -> Array:
    """Find the factor, which is at least `least`, by false position on its inverse."""

    def gap(x: Array) -> Array:
        return _rightmost(a + p * x[:, None, None]) + _rightmost(b + r * x[:, None, None])

    low, high = np.ones(len(a)), 1 / np.where(least > 1e-100, least, 1)
    at_low, at_high, was_low = np.minimum(gap(low), 0), np.maximum(gap(high), 0), low < 0
    root = high
    for _ in range(100):
        span = at_high - at_low
        previous, root = root, low - (high - low) * at_low / np.where(span > 0, span, 1)
        if (np.abs(root - previous) <= 1e-14 * root).all():
            break
        value = gap(root)
        is_low = value < 0
        at_low = np.where(is_low, value, np.where(was_low, at_low, at_low / 2))
        at_high = np.where(is_low, np.where(was_low, at_high / 2, at_high), value)
        low, high, was_low = np.where(is_low, root, low), np.where(is_low, high, root), is_low
    return np.where(least > 1e-100, np.clip(1 / root, least, 1), least)
