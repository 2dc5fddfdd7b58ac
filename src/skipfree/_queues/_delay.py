"""Delays whose mean is known at once, and whose law is built only if more is asked."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from .._distribution import ContinuousDistribution
from .._input import Array
from .._matrix_exponential import MatrixExponential
from .._solution import per_model


class Delay(ContinuousDistribution):
    """A waiting or sojourn time."""

    def __init__(
        self, mean: Array, build: Callable[[], ContinuousDistribution], status: Array
    ) -> None:
        self._set(shape=status.shape, status=per_model(status))
        self._mean, self._build = np.broadcast_to(mean, status.shape).ravel(), build

    @functools.cached_property
    def _law(self) -> ContinuousDistribution:
        return self._build()

    def _moment(self, order: int) -> Array:
        return self._mean if order == 1 else self._law._moment(order)

    def _highest(self) -> Array:
        return np.where(self._mean > 0, np.inf, 0.0)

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

    def law(self, status: Array) -> ContinuousDistribution:
        ones, codes = np.ones(self.start.shape), status.ravel()
        return MatrixExponential(self.start, self.moves, ones, self.atom, codes, exits=self.exits)
