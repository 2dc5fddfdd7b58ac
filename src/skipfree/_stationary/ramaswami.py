"""The distribution that Ramaswami's recursion describes.

Watch the chain only while it is at or below a level. Its rates from k levels lower to that level,
times the time it then spends there before going below, are R_k. With y_n for the n-th level above
the boundary, counted from 0, and f_n for the same thing from the boundary,

    y_n = f_n + y_(n-1) R_1 + ... + y_(n-d) R_d.

Every term is nonnegative. The sums y_n + y_(n+1) + ... obey the same recursion with another f,
which gives the tail without subtraction. The recursion is Ramaswami's (1988); a chain that skips
levels on the way down needs no reblocking for it.
"""

import math
import sys
from typing import NamedTuple

import numpy as np

from .._batch import run
from .._distribution import PhasedLevels, from_binomial_moments
from .._input import Array
from .._kernels.stationary import Decay
from .._solution import per_model
from .table import Part, Table, widened

LEVEL, TAIL = range(2)


class Terms(NamedTuple):
    """A normalised recursion for each model of a flat batch; zeros for one that failed."""

    head: Array
    """(models, depth, phases): the levels of the boundary."""
    forcing: Array
    """(models, L, 2, m), with L >= d: f_n for LEVEL and for TAIL."""
    weights: Array
    """(models, d m, m): R_d ... R_1, without the rows of phases that are never reached."""
    visits: Array
    """(models, m, m): (I - R_1 - ... - R_d)^-1."""


class RecursiveLevels(PhasedLevels):
    """The stationary level of an M/G/1-type or non-skip-free chain.

    Besides the methods of every `LevelDistribution`, `level` gives probabilities by phase.
    """

    _terms: Terms
    _table: Table
    _workers: int

    def __init__(self, status: Array, terms: Terms, workers: int) -> None:
        """This constructor is internal; call ``stationary()`` on a solution."""
        self._set(
            shape=status.shape,
            status=per_model(status),
            _sizes=(terms.head.shape[-1], terms.visits.shape[-1]),
            _terms=terms,
            _table=Table(terms.weights, terms.forcing, workers),
            _workers=workers,
        )

    def _level(self, size: int, points: Array) -> Array:
        return widened(*self._read(points, self._terms.head, "values", LEVEL))

    def _read(self, levels: Array, head: Array, part: Part, row: int) -> tuple[Array, Array]:
        """Return mantissas and exponents: `head` at the boundary, and the table's `part` above."""
        depth = head.shape[1]
        early = levels < depth
        if early.all():
            return head[np.arange(len(head))[:, None], levels], np.zeros(levels.shape)
        values, exponents = self._table.read(levels - depth, part, row)
        if early.any():
            values[early] = head[early.nonzero()[0], levels[early]]
        return values, exponents

    def _tail(self, points: Array) -> tuple[Array, Array]:
        head = self._terms.head.sum(axis=2)[:, ::-1].cumsum(axis=1)[:, ::-1]
        head = head + self._terms.forcing[:, :1, TAIL].sum(axis=2)
        return self._read(points + 1, head, "sums", TAIL)

    def _above(self, points: Array) -> Array:
        """Return the sum of `level` beyond each point, with shape (models, count, m)."""
        head = self._terms.head[:, ::-1].cumsum(axis=1)[:, ::-1]
        if head.shape[1] > 1:
            head = head + self._terms.forcing[:, :1, TAIL]
        return widened(*self._read(points + 1, head, "values", TAIL))

    def _pmf(self, points: Array) -> Array:
        return widened(*self._read(points, self._terms.head.sum(axis=2), "sums", LEVEL))

    def _sf(self, points: Array) -> Array:
        return widened(*self._tail(points))

    def _cdf(self, points: Array) -> Array:
        above, head = self._sf(points), self._terms.head.sum(axis=2).cumsum(axis=1)
        small = above > 0.5
        if not small.any():
            return 1 - above
        below = self._read(np.where(small, points, 0), head, "below", LEVEL)[0]
        below += np.where(points < head.shape[1], 0, head[:, -1:])
        return np.where(small & ~np.isnan(below), below, 1 - above)

    def _logsf(self, points: Array) -> Array:
        mantissas, exponents = self._tail(points)
        values = np.log(mantissas) + exponents * math.log(2)
        near = values > -0.1  # where the cdf has more digits
        if near.any():
            values = np.where(near, np.log1p(-self._cdf(np.where(near, points, 0))), values)
        return values

    def _highest(self) -> Array:
        # Without decay the R_k have no cycle, so the recursion ends within m jumps of its forcing.
        finite, (_, length, _, m) = self._decay_rate() == 0, self._terms.forcing.shape
        low = np.full((self._models, 1), -1)
        high = np.where(finite[:, None], self._terms.head.shape[1] + length * (m + 1), 0)
        while (high - low > 1).any():
            middle = (low + high + 1) // 2
            more = self._tail(middle)[0] > 0
            low, high = np.where(more & (middle < high), middle, low), np.where(more, high, middle)
        return np.where(finite, high[:, 0], np.inf)

    def _moment(self, order: int) -> Array:
        """Differentiate Y(z) = F(z) + Y(z) R(z) at z = 1, which gives the binomial moments."""
        head, forcing, weights, visits = self._terms
        (models, length, _, m), depth = forcing.shape, head.shape[1]
        degree, choose = weights.shape[1] // m, _binomials(order, depth + length)
        driven = choose[:, depth : depth + length] @ forcing[:, :, LEVEL]
        # Row j of `slopes` is the j-th derivative of R(z) over j!, flattened.
        slopes = choose[1:, degree:0:-1] @ weights.reshape(models, degree, m * m)
        slopes = slopes.reshape(models, order * m, m)
        moments = np.empty((models, order + 1, m))
        for j in range(order + 1):
            lower = moments[:, :j][:, ::-1].reshape(models, 1, j * m)
            moments[:, j : j + 1] = (driven[:, j : j + 1] + lower @ slopes[:, : j * m]) @ visits
        binomial = moments.sum(axis=2) + head.sum(axis=2) @ choose[:, :depth].T
        # NaN comes only from infinity times zero, after a moment has overflowed.
        return from_binomial_moments(np.where(np.isnan(binomial), np.inf, binomial), order)

    def _decay_rate(self) -> Array:
        rate, weights = np.empty(self._models), self._terms.weights
        run(Decay(weights, rate), weights.shape[-1], self._workers, lanes=False)
        return rate


def _binomials(order: int, top: int) -> Array:
    """Return C(n, j) at [j, n], for j up to `order` and n up to `top`, capped to stay finite."""
    table = np.zeros((order + 1, top + 1))
    table[0] = 1
    for j in range(order):
        table[j + 1, 1:] = np.minimum(table[j, :-1].cumsum(), sys.float_info.max)
    return table
