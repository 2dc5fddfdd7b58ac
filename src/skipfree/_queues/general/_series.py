"""Sums of powers of matrices, and Taylor series whose coefficients are stacks of matrices.

A Taylor series has its orders on the first axis. All are in s, with z = exp(s), so coefficient j
of a generating function is the moment of order j over j!.
"""

import math

import numpy as np

from ..._input import Array
from ..._laws import from_ratios
from ..._limits import require_memory


def power_sum(steps: Array, weights: Array, start: Array) -> Array:
    """Return the polynomials sum_n weights[n] steps(z)**n start(z).

    Shapes: `steps` (models, B, m, m), `weights` (models, sums, N), `start` (models, K, m, r), and
    the result (models, sums, degree + 1, m, r). Final coefficients that underflow are dropped.
    """
    (models, sums, terms), (m, r) = weights.shape, start.shape[2:]
    growth = steps.shape[1] - 1
    # Horner's rule takes `stride` steps at a time, on groups of `span` coefficients. A step is then
    # one product with a Toeplitz matrix, which runs at the speed of BLAS.
    stride = max(min(math.isqrt(terms // 2), 96 // (max(growth, 1) * m)), 1)
    span = max(stride * growth, 1)
    first = -(-(start.shape[1] + (stride - 1) * growth) // span)
    _require_room(models * span * m * (span * m + stride * first * r))
    seeds, power = np.zeros((models, stride, r, first * span, m)), identity(steps)
    for i in range(stride):
        seeds[:, i, :, : start.shape[1]] = start.transpose(0, 3, 1, 2)
        start, power = _convolved(steps, start), _convolved(steps, power)
    toeplitz = np.zeros((models, span, m, 2 * span, m))
    for i in range(span):
        toeplitz[:, i, :, i : i + power.shape[1]] = power.transpose(0, 3, 1, 2)
    toeplitz, seeds = toeplitz.reshape(models, span * m, -1), seeds.reshape(models, stride, -1)
    total = np.zeros((models, sums * r, 0, span * m))
    for n in reversed(range(0, terms, stride)):
        groups = total.shape[2]
        _require_room(total.size + models * sums * seeds.shape[2])
        moved = total.reshape(models, sums * r * groups, span * m) @ toeplitz
        moved = moved.reshape(models, sums * r, groups, 2, span * m)
        total = np.zeros((models, sums * r, max(groups + 1, first), span * m))
        total[:, :, :groups] = moved[..., 0, :]
        total[:, :, 1 : groups + 1] += moved[..., 1, :]
        fresh = weights[:, :, n : n + stride] @ seeds[:, : terms - n]
        total[:, :, :first] += fresh.reshape(models, sums * r, first, span * m)
        while total.shape[2] > 1 and (abs(total[:, :, -1]) < 1e-305).all():
            total = total[:, :, :-1]
    return total.reshape(models, sums, r, -1, m).transpose(0, 1, 3, 4, 2)


def _require_room(entries: int) -> None:
    require_memory(40 * entries, "the blocks of the queue", "solve fewer models at a time")


def _convolved(left: Array, right: Array) -> Array:
    """Return the product of two polynomials of matrices."""
    length = right.shape[1]
    result = np.zeros((len(right), left.shape[1] + length - 1, *right.shape[2:]))
    for k in np.flatnonzero(left.any(axis=(0, 2, 3))):
        result[:, k : k + length] += left[:, k, None] @ right
    return result


def identity(like: Array) -> Array:
    """Return the polynomial I, for the models and phases of `like`."""
    m = like.shape[-1]
    return np.broadcast_to(np.eye(m), (len(like), 1, m, m))


def suffix_sums(values: Array) -> Array:
    """Return the sums from each entry to the last, along the second axis."""
    return values[:, ::-1].cumsum(axis=1)[:, ::-1]


def overshoots(weights: Array, tails: Array) -> Array:
    """Return E[C(M - n - 1, j); M > n] from a law's `counts`, with shape (models, j, n).

    These weigh the uniformised steps in the integral of x**j / j! exp(Q (X - x)) over x < X. The
    last entry for each j holds the sum over all the n that are left. There is one j less than in
    `tails`.
    """
    result = np.empty((len(tails), tails.shape[1] - 1, weights.shape[1] + 1))
    steps = weights
    for j in range(result.shape[1]):
        steps = suffix_sums(np.column_stack([steps, tails[:, j]]))[:, 1:]
        result[:, j, :-1], result[:, j, -1] = steps, tails[:, j + 1]
    return result


def exponentials(rates: Array, order: int) -> Array:
    """Return the series of exp(rate s) for each of the flat `rates`."""
    return from_ratios(rates[:, None] / np.arange(1, order + 1)).T


def expanded(polynomial: Array, order: int) -> Array:
    """Return the series of a `polynomial` in z, whose coefficients are on the second axis."""
    return np.tensordot(exponentials(np.arange(polynomial.shape[1]), order), polynomial, (1, 1))


def product(left: Array, right: Array) -> Array:
    """Return the product of two series of matrices."""
    return np.array([(left[: j + 1] @ right[j::-1]).sum(axis=0) for j in range(len(left))])


def scaled(scalars: Array, series: Array) -> Array:
    """Return the product of a series of `scalars`, (orders, models or 1), and any other."""
    scalars = scalars.reshape(scalars.shape + (1,) * (series.ndim - 2))
    return np.array([(scalars[: j + 1] * series[j::-1]).sum(axis=0) for j in range(len(series))])


def renewed(rows: Array, ladder: Array) -> Array:
    """Return the series rows (I - ladder)^-1. Only its first term needs an inverse."""
    inverse = np.linalg.inv(np.eye(ladder.shape[-1]) - ladder[0])
    result = np.empty(rows.shape)
    for j in range(len(rows)):
        result[j] = (rows[j] + (result[:j] @ ladder[j:0:-1]).sum(axis=0)) @ inverse
    return result


def ladder_steps(blocks: Array, G: Array) -> Array:
    """Return the polynomial L in zI - A(z) = (I - L(z))(zI - G), from the `blocks` of A."""
    result = blocks[:, 1:].copy()
    for k in range(result.shape[1] - 2, -1, -1):
        result[:, k] += result[:, k + 1] @ G
    return result


def moment_from(coefficient: Array, order: int, unit: Array | float = 1.0) -> Array:
    """Return order! unit**order coefficient, or NaN if the coefficient has left the range."""
    lost = ~np.isfinite(coefficient) | ((coefficient < 1e-300) & (order > 30))
    fraction, exponent = np.frexp(coefficient)
    for k in range(1, order + 1):
        fraction, more = np.frexp(fraction * k * unit)
        exponent = exponent + more
    return np.where(lost, np.nan, np.ldexp(fraction, exponent))
