"""Delays whose mean is known at once, and whose law is built only if more is asked."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from .._distribution import ContinuousDistribution, widened
from .._input import Array, spread
from .._matrix_exponential import MatrixExponential
from .._solution import per_model

_ORDINARY = 300  # numbers within this power of two of 1 are left as they are


class Delay(ContinuousDistribution):
    """A waiting or sojourn time."""

    def __init__(
        self, mean: Array, build: Callable[[], ContinuousDistribution], status: Array
    ) -> None:
        self._set(shape=status.shape, status=per_model(status))
        self._mean, self._build = spread(np.asarray(mean), status.shape).ravel(), build

    @functools.cached_property
    def _law(self) -> ContinuousDistribution:
        return self._build()

    def _moment(self, order: int) -> Array:
        return self._mean if order == 1 else self._law._moment(order)

    def _highest(self) -> Array:
        return np.asarray(self._law._highest())

    def _deviation(self) -> Array:
        return self._law._deviation()

    def _cdf(self, points: Array) -> Array:
        return self._law._cdf(points)

    def _sf(self, points: Array) -> Array:
        return self._law._sf(points)

    def _logsf(self, points: Array) -> Array:
        return self._law._logsf(points)

    def _pdf(self, points: Array) -> Array:
        return self._law._pdf(points)

    def _decay_rate(self) -> Array:
        return self._law._decay_rate()

    def _quantile(self, below: Array, above: Array) -> Array:
        return self._law._quantile(below, above)


def time_unit(mean: Array) -> Array:
    """Return the power of two, as an exponent, in which times of this `mean` have their moments."""
    exponent = np.frexp(mean)[1]
    return np.where(abs(exponent) > _ORDINARY, exponent, 0)


def rarity(exponent: Array) -> Array:
    """Return the even power of two that brings a chance of about 2**exponent back into range."""
    return np.where(exponent < -2 * _ORDINARY, -2 * ((exponent + _ORDINARY) // 2), 0)


class Rescaled(ContinuousDistribution):
    """P(X > x) = 2**-boost P(Y > x / 2**unit), for a `law` of Y whose batch is flat.

    A boosted law is still zero to double precision, but its tail is within range.
    """

    def __init__(self, law: ContinuousDistribution, unit: Array, boost: Array) -> None:
        self._set(shape=law.shape, status=law.status)
        self._law, self._unit, self._boost = law, unit[:, None], boost[:, None]

    def _inner(self, points: Array) -> Array:
        return np.minimum(widened(points, -self._unit), np.finfo(float).max)

    def _outer(self, values: Array, power: int, share: float = 1) -> Array:
        """Undo the scales of a number that has this `power` of time, and this `share` of mass."""
        return widened(values, (power * self._unit - share * self._boost)[:, 0])

    def _moment(self, order: int) -> Array:
        return self._outer(self._law._moment(order), order)

    def _deviation(self) -> Array:
        return self._outer(self._law._deviation(), 1, 0.5)

    def _decay_rate(self) -> Array:
        return self._outer(self._law._decay_rate(), -1, 0)

    def _highest(self) -> Array | float:
        return self._law._highest()

    def _cdf(self, points: Array) -> Array:
        return self._law._cdf(self._inner(points))

    def _sf(self, points: Array) -> Array:
        return widened(self._law._sf(self._inner(points)), -self._boost)

    def _logsf(self, points: Array) -> Array:
        return self._law._logsf(self._inner(points)) - self._boost * math.log(2)

    def _pdf(self, points: Array) -> Array:
        return widened(self._law._pdf(self._inner(points)), -self._unit - self._boost)

    def _quantile(self, below: Array, above: Array) -> Array:
        above = np.where(self._boost > 0, np.minimum(widened(above, self._boost), 0.25), above)
        below = np.where(self._boost > 0, 1 - above, below)
        return widened(self._law._quantile(below, above), self._unit)


def rescaled(law: ContinuousDistribution, unit: Array, boost: Array) -> ContinuousDistribution:
    """Return `Rescaled`, or `law` itself if that is the same."""
    return Rescaled(law, unit, boost) if unit.any() or boost.any() else law


@dataclasses.dataclass(frozen=True)
class Absorption:
    """A batch of phase-type times, flattened, that may be zero."""

    start: Array
    moves: Array  # the diagonal is not read
    exits: Array
    atom: Array

    def then(self, entry: Array, own: "Absorption") -> "Absorption":
        """Return this time, left by the rates `entry` into `own`, whose start replaces the atom."""
        size = self.start.shape[-1]
        start = np.concatenate([self.start, own.start], axis=-1)
        moves = np.zeros(start.shape + start.shape[-1:])
        moves[:, :size, :size], moves[:, :size, size:] = self.moves, entry
        moves[:, size:, size:] = own.moves
        exits = np.concatenate([np.zeros(self.exits.shape), own.exits], axis=-1)
        return Absorption(start, moves, exits, own.atom)

    def in_unit(self, unit: Array) -> "Absorption":
        """Return this time over 2**unit."""
        moves, exits = widened(self.moves, unit[:, None, None]), widened(self.exits, unit[:, None])
        return Absorption(self.start, moves, exits, self.atom)

    def law(self, status: Array) -> ContinuousDistribution:
        ones, codes = np.ones(self.start.shape), status.ravel()
        return MatrixExponential(self.start, self.moves, ones, self.atom, codes, exits=self.exits)
