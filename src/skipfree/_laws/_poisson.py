"""Poisson probabilities and tails, to full relative accuracy at any mean."""

import math

import numpy as np
from scipy import special

from .._input import Array

STRIDE = 32
"""Terms that are found by recurrence from one that is computed afresh."""


def probability(count: int, mean: Array) -> Array:
    """Return P(M = count), by the saddle-point form of Loader (2000) for large counts."""
    if count < 16:
        root = np.exp(-mean / 2)  # in two factors, since the whole may underflow alone
        return np.minimum(mean, 1e4) ** count / math.factorial(count) * root * root
    x = 1 / count**2
    stirling = (1 / 12 - x * (1 / 360 - x * (1 / 1260 - x * (1 / 1680 - x / 1188)))) / count
    excess = (mean - count) / count
    with np.errstate(divide="ignore"):
        log_ratio = np.where(excess < -0.5, np.log(mean / count), np.log1p(excess))
    return np.exp(count * (log_ratio - excess) - stirling) / math.sqrt(2 * math.pi * count)


def probabilities(first: int, last: int, mean: Array) -> Array:
    """Return P(M = n) for first <= n < last, along a new last axis."""
    result = np.empty((*mean.shape, last - first))
    for start in range(first, last, STRIDE):
        stop = min(start + STRIDE, last)
        part = result[..., start - first : stop - first]
        part[..., 0] = probability(start, mean)
        part[..., 1:] = mean[..., None] / np.arange(start + 1, stop)
        np.cumprod(part, axis=-1, out=part)
    return result


def overhang(terms: int, order: int) -> int:
    """Return how far beyond `terms` the `tails` of a mean below terms + order have weight."""
    return int(4 * order + 40 + (10 + 2 * math.sqrt(order)) * math.sqrt(terms + order))


def tails(terms: int, order: int, mean: Array, mass: Array) -> Array:
    """Return mass * E[C(M - terms, j); M >= terms] for j = 0 ... order, along a new last axis."""
    result = np.zeros((len(mean), order + 1))
    far = mean >= terms + order
    # Beyond the cut the three-term recurrence of Charlier's polynomials only adds.
    y = mean[far]
    before, now = mass[far] * probability(terms - 1, y), mass[far] * special.gammainc(terms, y)
    for j in range(order + 1):
        result[far, j] = now
        before, now = now, ((y - terms - j) * now + y * before) / (j + 1)
    near = ~far & (mean > max(math.sqrt(terms) - 28, 0) ** 2)
    if near.any():
        beyond = np.arange(overhang(terms, order))
        choices = special.binom(beyond[:, None], np.arange(order + 1))
        weights = probabilities(terms, terms + len(beyond), mean[near])
        result[near] = mass[near, None] * (weights @ choices)
    return result


def mixture(terms: int, mean: Array, mass: Array) -> Array:
    """Return the sum of mass * P(M = n) over ascending means, for n < terms."""
    result = np.empty(terms)
    roots = np.sqrt(mean)
    for first in range(0, terms, STRIDE):
        last = min(first + STRIDE, terms)
        # On the scale of square roots every Poisson law has about the same width.
        near = slice(*np.searchsorted(roots, [math.sqrt(first) - 28, math.sqrt(last) + 28]))
        result[first:last] = mass[near] @ probabilities(first, last, mean[near])
    return result
