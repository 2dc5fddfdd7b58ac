"""Laws for which everything has a closed form: constant times and phase-type laws."""

import functools
from typing import Self

import numpy as np
from scipy import special

from .._input import Array
from .._matrix_exponential import MatrixExponential, occupation, perron_root
from .._processes._algebra import row_sums, times
from . import _poisson
from ._base import Curve, Kind, Law, from_ratios


class ConstantLaw(Law):
    """X = time."""

    def __init__(self, time: Array) -> None:
        self.time = time

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: Array) -> Self:
        return type(self)(self.time[rows])

    def binomial_moments(self, rate: Array, order: int) -> Array:
        return from_ratios((rate * self.time)[:, None] / np.arange(1, order + 1))

    def abscissa(self) -> Array:
        return np.full(len(self), np.inf)

    def curve(self, which: Curve, points: Array) -> Array:
        if which == "pdf":
            return np.zeros(points.shape)
        return 1.0 * ((points >= self.time[:, None]) == (which == "cdf"))

    def _transform(self, kind: Kind, s: Array) -> Array:
        time = self.time[:, None]
        if kind == "tail":
            return -special.expm1(-s * time) / s
        return np.exp(-s * time) * (time if kind == "weighted" else 1)

    def tails(self, rate: Array, terms: int, order: int) -> Array:
        return _poisson.tails(terms, order, rate * self.time, np.ones(len(self)))

    def _counts(self, rate: Array, terms: int, order: int) -> tuple[Array, Array]:
        return _poisson.probabilities(0, terms, rate * self.time), self.tails(rate, terms, order)


class PhaseTypeLaw(Law):
    """P(X > x) = start exp(generator x) e, where the rows of `generator` sum to -`exits`."""

    def __init__(self, start: Array, generator: Array, exits: Array) -> None:
        self.start, self.generator, self.exits = start, generator, exits

    def __len__(self) -> int:
        return len(self.start)

    def take(self, rows: Array) -> Self:
        part = type(self)(self.start[rows], self.generator[rows], self.exits[rows])
        if "_abscissa" in vars(self):
            part._abscissa = self._abscissa[rows]
        return part

    def binomial_moments(self, rate: Array, order: int) -> Array:
        return self._moments_from(self.start, rate, order)

    def _moments_from(self, row: Array, rate: Array, order: int) -> Array:
        spent = rate[:, None, None] * occupation(self.generator, self.exits)
        result = np.empty((len(self), order + 1))
        with np.errstate(over="ignore", invalid="ignore"):
            for j in range(order + 1):
                result[:, j], row = row_sums(row), times(row, spent)
        return np.where(np.isnan(result), np.inf, result)

    def abscissa(self) -> Array:
        return self._abscissa

    @functools.cached_property
    def _abscissa(self) -> Array:
        # The largest eigenvalue of the inverse keeps its digits however stiff the generator is.
        return 1 / perron_root(occupation(self.generator, self.exits))

    def curve(self, which: Curve, points: Array) -> Array:
        zeros = np.zeros(len(self))
        ones, status = np.ones(self.start.shape), zeros.astype(np.int8)
        law = MatrixExponential(self.start, self.generator, ones, zeros, status, exits=self.exits)
        return {"cdf": law._cdf, "sf": law._sf, "pdf": law._pdf}[which](points)

    def _transform(self, kind: Kind, s: Array) -> Array:
        rows = self._resolved(self.start[:, None, :], s)
        if kind == "tail":
            return row_sums(rows)
        if kind == "weighted":
            rows = self._resolved(rows, s)
        return row_sums(rows * self.exits[:, None, :])

    def _resolved(self, rows: Array, s: Array) -> Array:
        """Return rows (sI - generator)^-1 for each point."""
        order = self.start.shape[-1]
        result = np.array(np.broadcast_to(rows, (*s.shape, order)), dtype=complex)
        if not np.tril(self.generator, -1).any():
            for j in range(order):
                inflow = (result[..., :j] @ self.generator[:, :j, j, None])[..., 0]
                result[..., j] = (result[..., j] + inflow) / (s - self.generator[:, j, j, None])
            return result
        step = max(2**20 // (len(self) * order**2), 1)
        for first in range(0, s.shape[1], step):
            part = np.s_[:, first : first + step]
            shifted = s[part][..., None, None] * np.eye(order) - self.generator[:, None]
            result[part] = np.linalg.solve(shifted.swapaxes(-1, -2), result[part][..., None])[
                ..., 0
            ]
        return result

    def _counts(self, rate: Array, terms: int, order: int) -> tuple[Array, Array]:
        spent = occupation(self.generator, self.exits + rate[:, None])
        rows, step = self.start[:, None, :], rate[:, None, None] * spent
        while (known := rows.shape[1]) <= terms:
            rows = np.concatenate([rows, rows[:, : terms + 1 - known] @ step], axis=1)
            step = step @ step
        weights = (rows[:, :terms] @ (spent @ self.exits[..., None]))[..., 0]
        # Repeated squaring lets the total drift by a rounding error for each term.
        total = (row_sums(weights) + row_sums(rows[:, terms]))[:, None]
        return weights / total, self._moments_from(rows[:, terms] / total, rate, order)
