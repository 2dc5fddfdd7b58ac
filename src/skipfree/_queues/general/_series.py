"""Sums of powers of matrices, and Taylor series whose coefficients are stacks of matrices.

A Taylor series has its orders on the first axis. All are in s, with z = exp(s), so coefficient j
of a generating function is the moment of order j over j!.
"""

from collections.abc import Callable

import numpy as np

from ..._input import Array
from ..._laws import from_ratios
from ..._limits import require_memory


def power_sum(steps: Array, weights: Array, start: Array) -> Array:
    """Return the polynomials sum_n weights[n] steps(z)**n start(z).

    Shapes: `steps` (models, B, m, m), `weights` (models, sums, N), `start` (models, K, m, r), and
    the result (models, sums, degree + 1, m, r). Final coefficients that underflow are dropped.
    """
    (models, sums, terms), (_, first, m, r) = weights.shape, start.shape
    growth, width = steps.shape[1] - 1, sums * r
    multiply: Callable[[Array, Array], Array] = np.multiply if m == 1 else np.matmul
    sizes = [k for k in range(growth + 1) if steps[:, k].any()]
    # With the rows first, one product applies a step to every coefficient of every sum.
    seed = start.transpose(0, 2, 1, 3)[:, :, :, None, :]
    total = np.zeros((models, m, first * width))
    for n in range(terms - 1, -1, -1):
        if n < terms - 1:
            before, size = total, total.shape[2]
            total = np.zeros((models, m, size + growth * width))
            for k in sizes:
                total[:, :, k * width : k * width + size] += multiply(steps[:, k], before)
        fresh = seed * weights[:, None, None, :, n, None]
        total[:, :, : first * width] += fresh.reshape(models, m, first * width)
        if n % 32 == 0:
            used = np.flatnonzero(~(abs(total) < 1e-305).all(axis=(0, 1))).max(initial=0)
            total = total[:, :, : max(used // width + 1, first) * width]
            needed = 32 * models * m * width * (total.shape[2] // width + min(n, 32) * growth)
            require_memory(needed, "the blocks of the queue", "solve fewer models at a time")
    return total.reshape(models, m, -1, sums, r).transpose(0, 3, 2, 1, 4)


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
    """Return order! unit**order coefficient, with no overflow that the result does not have."""
    fraction, exponent = np.frexp(coefficient)
    for k in range(1, order + 1):
        fraction, more = np.frexp(fraction * k * unit)
        exponent = exponent + more
    return np.ldexp(fraction, exponent)
