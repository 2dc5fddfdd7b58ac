"""Phase-type laws."""

import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._distribution import ContinuousDistribution
from .._frozen import read_only
from .._input import Array, as_matrix, as_real, batch_shape
from .._matrix_exponential import MatrixExponential, occupation
from ._algebra import closed, off_diagonal, reachable, row_sums, times
from ._base import Renewal
from ._checks import Checks, as_vector, require_same_order, row_tolerance


class PH(Renewal):
    """P(X > x) = alpha exp(T x) e: the time until a Markov chain leaves its phases.

    It serves as a law of service times, or of the times between renewal arrivals.

    Parameters
    ----------
    alpha : array_like, shape (..., n)
        Probabilities of the first phase, which sum to 1.
    T : array_like, shape (..., n, n)
        Rates between phases. Each row sums to minus the rate of ending from its phase. Phases
        that `alpha` never leads to are allowed, and have no effect.

    Attributes
    ----------
    alpha, T : ndarray
        The parameters, broadcast to the shape of the batch.
    order : int
        The number of phases, n.

    Examples
    --------
    >>> import skipfree
    >>> law = skipfree.PH([1, 0], [[-4, 4], [0, -4]])
    >>> float(law.mean()), float(law.scv())
    (0.5, 0.5)
    """

    alpha: Array
    T: Array
    order: int
    # The form that solvers use. A phase that is never reached ends at the rate of the fastest one
    # that is, so it can neither trap the chain nor decide a decay rate.
    _alpha: Array
    _T: Array
    _exits: Array
    _reached: Array

    def __init__(self, alpha: ArrayLike, T: ArrayLike) -> None:
        (start, start_eps), (rates, eps) = as_vector("alpha", alpha), as_matrix("T", T)
        order = rates.shape[-1]
        require_same_order(alpha=start.shape[-1], T=order)
        checks = Checks(batch_shape(alpha=start.shape[:-1], T=rates.shape[:-2]), order**2)
        start, rates = (
            checks.probabilities("alpha", start, 1, start_eps),
            checks.rate_matrix("T", rates),
        )
        exits, speed = -row_sums(rates), abs(np.diagonal(rates, 0, -2, -1))
        checks.refuse(
            exits < -row_tolerance(eps) * speed,
            lambda at, row: (
                f"row {row[0]} of `T` sums to {-exits[at]:.6g}, but must sum to 0 or less; a "
                "diagonal entry is minus the total rate of leaving its phase"
            ),
        )
        exits = np.where(exits > 2 * eps * speed, exits, 0.0)  # the rest is rounding
        paths = reachable(rates)
        trapped = (times(start, paths) > 0) & ~(paths & (exits > 0)[..., None, :]).any(axis=-1)
        checks.refuse(
            trapped,
            lambda _, row: (
                f"from phase {row[0]} of `T` the time never ends; it must lead to a row whose sum "
                "is negative"
            ),
        )
        self._fill(start, rates, exits, checks)

    def _fill(self, start: Array, rates: Array, exits: Array, checks: Checks) -> Self:
        """Take the off-diagonal `rates`, and the rates of `exits`, of checked models."""
        order = start.shape[-1]
        start = checks.mended(checks.spread(start, 1), 1 / order)
        moves = checks.mended(checks.spread(off_diagonal(rates), 2), 0.0)
        exits = checks.mended(checks.spread(exits, 1), 1.0)
        reached = times(start, reachable(moves)) > 0
        outflow = np.where(reached, row_sums(moves) + exits, 0.0)
        fastest = outflow.max(axis=-1, keepdims=True)
        checks.speeds(np.where(reached, outflow, fastest))
        moves, exits = checks.mended(moves, 0.0), checks.mended(exits, 1.0)
        given = usable = closed(moves, exits)
        if not reached.all():
            exits = np.where(reached, exits, checks.mended(fastest, 1.0))
            usable = closed(moves * reached[..., None], exits)
        self._adopt(checks)
        self._set(_alpha=start, _T=usable, _exits=exits, _reached=reached)
        self._set(alpha=self._masked(start), T=self._masked(given), order=order)
        return self

    @classmethod
    def exponential(cls, rate: ArrayLike) -> Self:
        """P(X > x) = exp(-rate x). An array of rates is a batch."""
        given = as_real("rate", rate)[0]
        checks = Checks(given.shape)
        exits = checks.positive("rate", given)[..., None]
        return object.__new__(cls)._fill(np.ones(1), np.zeros((1, 1)), exits, checks)

    @classmethod
    def erlang(cls, order: ArrayLike, rate: ArrayLike) -> Self:
        """X = the sum of `order` exponential times, each of this `rate`; the mean is order / rate.

        Both broadcast. Lower orders are padded with phases that are never reached.
        """
        stages, speed = as_real("order", order)[0], as_real("rate", rate)[0]
        checks = Checks(batch_shape(order=stages.shape, rate=speed.shape))
        stages, speed = checks.spread(stages, 0), checks.positive("rate", speed)
        whole = (stages >= 1) & (stages == np.floor(stages))
        stages = checks.entries("order", stages, whole, "a whole number, at least 1")
        phase = _phases(stages, checks)
        return cls._series(1.0 * (phase == 0), stages, speed[..., None], checks)

    @classmethod
    def hyperexponential(cls, probabilities: ArrayLike, rates: ArrayLike) -> Self:
        """P(X > x) = sum_i probabilities[i] exp(-rates[i] x). Both have shape (..., n)."""
        (start, eps), exits = (
            as_vector("probabilities", probabilities),
            as_vector("rates", rates)[0],
        )
        order = exits.shape[-1]
        require_same_order(probabilities=start.shape[-1], rates=order)
        checks = Checks(
            batch_shape(probabilities=start.shape[:-1], rates=exits.shape[:-1]), order**2
        )
        start = checks.probabilities("probabilities", start, 1, eps)
        exits = checks.positive("rates", exits, 1)
        return object.__new__(cls)._fill(start, np.zeros((order, order)), exits, checks)

    @classmethod
    def from_moments(cls, mean: ArrayLike, scv: ArrayLike) -> Self:
        """E[X] = mean and Var[X] = scv mean**2, with the fewest phases that allow it.

        Above an SCV of 1 the law is hyperexponential, with two branches that give half of the mean
        each. Otherwise it mixes Erlang laws of one rate and of orders k - 1 and k = ceil(1 / scv).
        Both parameters broadcast. Lower orders are padded with phases that are never reached.

        Examples
        --------
        >>> import skipfree
        >>> skipfree.PH.from_moments(2.0, [0.3, 1.0, 4.0]).scv().round(12).tolist()
        [0.3, 1.0, 4.0]
        """
        average, c = as_real("mean", mean)[0], as_real("scv", scv)[0]
        checks = Checks(batch_shape(mean=average.shape, scv=c.shape))
        average, c = checks.positive("mean", average), checks.spread(c, 0)
        rule = "positive and finite; for a time that does not vary use Deterministic"
        c = checks.entries("scv", c, c >= 1e-100, rule)
        wide = c > 1
        k = np.where(wide, 1, np.ceil((1 - 1e-15) / c))  # 1 / (1 / 49) exceeds 49
        phase = _phases(np.where(wide, 2, k), checks)
        with np.errstate(all="ignore"):
            # Both probabilities of starting in phase 1 are written so that they do not cancel.
            skip = k * np.maximum(k * c - 1, 0) / (k * c + np.sqrt(k * (1 - (k - 1) * c)))
            second = np.where(wide, 1 / ((c + 1) * (1 + np.sqrt((c - 1) / (c + 1)))), skip)
            start = np.where(phase == 0, 1 - second[..., None], (phase == 1) * second[..., None])
            speeds = np.where(wide[..., None] & (phase < 2), 2 * start, (k - second)[..., None])
            speeds = speeds / average[..., None]
        return cls._series(start, k, checks.positive("1 / mean", speeds, 1), checks)

    @classmethod
    def _series(cls, start: Array, stages: Array, speeds: Array, checks: Checks) -> Self:
        """Return the law whose first `stages` phases follow each other; all later ones end."""
        order = start.shape[-1]
        onward = np.arange(order) < stages[..., None] - 1
        rates = (onward * speeds)[..., None] * np.eye(order, k=1)
        return object.__new__(cls)._fill(start, rates, ~onward * speeds, checks)

    def cdf(self, x: ArrayLike) -> Any:
        """P(X <= x), with the shape of the batch followed by that of `x`."""
        return self._distribution.cdf(x)

    def sf(self, x: ArrayLike) -> Any:
        """P(X > x)."""
        return self._distribution.sf(x)

    def pdf(self, x: ArrayLike) -> Any:
        """d/dx P(X <= x)."""
        return self._distribution.pdf(x)

    def ppf(self, q: ArrayLike) -> Any:
        """min {x >= 0 : P(X <= x) >= q}."""
        return self._distribution.ppf(q)

    def logsf(self, x: ArrayLike) -> Any:
        """log P(X > x)."""
        return self._distribution.logsf(x)

    def isf(self, q: ArrayLike) -> Any:
        """min {x >= 0 : P(X > x) <= q}."""
        return self._distribution.isf(q)

    @functools.cached_property
    def _distribution(self) -> ContinuousDistribution:
        ones, atom = np.ones(self.order), np.zeros(())
        return MatrixExponential(self._alpha, self._T, ones, atom, self.status, exits=self._exits)

    @functools.cached_property
    def _occupation(self) -> Array:
        """(-T)^-1."""
        return occupation(self._T, self._exits)

    @functools.cached_property
    def _mean(self) -> Array:
        return read_only(row_sums(times(self._alpha, self._occupation)))

    def _moment(self, order: int) -> Array:
        if order == 1:
            return self._mean
        return phase_type_moment(self._alpha, lambda row: times(row, self._occupation), order)

    def _picked(self, pick: Callable[[Array], Array], checks: Checks) -> Self:
        parameters = pick(self._alpha), pick(self._T), pick(self._exits)
        return object.__new__(type(self))._fill(*parameters, checks)

    def _stretched(self, factor: Array, checks: Checks) -> Self:
        rates, exits = self._T / factor[..., None, None], self._exits / factor[..., None]
        return object.__new__(type(self))._fill(self._alpha, rates, exits, checks)

    @property
    def _entries(self) -> int:
        return self.order**2

    def _summary(self) -> str:
        return f"order {self.order}, "


def phase_type_moment(start: Array, advance: Callable[[Array], Array], order: int) -> Array:
    """Return order! start (-T)^-order e, or inf on overflow; `advance` multiplies by (-T)^-1."""
    row, exponent = start, np.zeros(1, dtype=int)
    for k in range(1, order):
        # Kept near 1, since an infinite entry would turn the zeros of the matrix into NaN.
        row = k * advance(row)
        shift = np.frexp(row_sums(row))[1][..., None]
        row, exponent = np.ldexp(row, -shift), exponent + shift
    return np.ldexp(order * row_sums(advance(row)), exponent[..., 0])


def _phases(orders: Array, checks: Checks) -> Array:
    """Return the phase numbers up to the highest of `orders`, if so many fit in memory."""
    highest = min(float(orders.max(initial=1)), 1e100)
    Checks(checks.shape, highest**2)
    return np.arange(int(highest))
