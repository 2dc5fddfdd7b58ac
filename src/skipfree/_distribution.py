"""The interface that all distributions share, with the habits of `scipy.stats`.

A subclass sets `shape` and `status` through `_set` and supplies the hooks. Hooks see the batch
flattened: they take points of shape (models, count), all valid and possibly broadcast, and return
values of that shape. What they return for a failed model is replaced by NaN.
"""

import abc
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._errors import ConvergenceError, ModelError
from ._frozen import Frozen
from ._input import Array, Shape, as_count, as_real
from ._limits import require_memory

HIGHEST_LEVEL = 2**62
"""Levels are 64-bit integers. No probability is left at this one, and `logsf` is a line."""
HIGHEST_MOMENT = 170
"""The last order whose factorial is a double."""


class Distribution(Frozen, abc.ABC):
    """A batch of distributions on the nonnegative numbers.

    Every result has the shape of the batch followed by that of the argument.

    Attributes
    ----------
    shape : tuple of int
        Shape of the batch.
    status : Status or ndarray of int8
        Outcome for each model. A model that failed gives NaN everywhere.
    """

    shape: Shape
    status: Any
    _half_step = 0.0  # of doubles just below 1, where rounding a probability moves a quantile

    @abc.abstractmethod
    def _cdf(self, points: Array) -> Array: ...

    @abc.abstractmethod
    def _sf(self, points: Array) -> Array: ...

    def _logsf(self, points: Array) -> Array:
        """Override this where the tail is known beyond the range of doubles."""
        return np.log(self._sf(points))

    @abc.abstractmethod
    def _moment(self, order: int) -> Array:
        """Return E[X**order] for order >= 1, with shape (models,)."""

    def _variance(self) -> Array:
        second = self._moment(2)
        return np.where(np.isinf(second), np.inf, np.maximum(second - self._moment(1) ** 2, 0))

    def _deviation(self) -> Array:
        """Override this where the variance may lie beyond the range of doubles."""
        return np.sqrt(self._variance())

    @abc.abstractmethod
    def _decay_rate(self) -> Array:
        """Return `decay_rate`, with shape (models,)."""

    @abc.abstractmethod
    def _quantile(self, below: Array, above: Array) -> Array:
        """Return the least x with cdf(x) >= below, or sf(x) <= above; the smaller is exact."""

    @abc.abstractmethod
    def _points(self, values: Array) -> Array:
        """Return finite, nonnegative `values` as the hooks want them."""

    def _highest(self) -> Array | float:
        """Return the top of the support, as a number or with shape (models,)."""
        return np.inf

    @property
    def success(self) -> Any:
        """Whether each model has its distribution."""
        return self.status == 0

    @property
    def decay_rate(self) -> Any:
        """The limit of sf(k + 1) / sf(k) for levels; the r of exp(-r x) for a continuous law."""
        return self._per_model(self._decay_rate)

    def cdf(self, x: ArrayLike) -> Any:
        """P(X <= x)."""
        return self._evaluate(lambda at: np.clip(self._cdf(at), 0, 1), x, 0.0, 1.0)

    def sf(self, x: ArrayLike) -> Any:
        """P(X > x), computed in its own right so that a far tail keeps its digits."""
        return self._evaluate(lambda at: np.clip(self._sf(at), 0, 1), x, 1.0, 0.0)

    def logsf(self, x: ArrayLike) -> Any:
        """log P(X > x)."""
        return self._evaluate(lambda at: np.minimum(self._logsf(at), 0), x, 0.0, -np.inf)

    def ppf(self, q: ArrayLike) -> Any:
        """min {x >= 0 : P(X <= x) >= q}."""
        below = self._probabilities(q)
        return self._inverse(below, 1 - below + self._half_step * (below < 1))

    def isf(self, q: ArrayLike) -> Any:
        """min {x >= 0 : P(X > x) <= q}."""
        above = self._probabilities(q)
        return self._inverse(1 - above - self._half_step * (above > 0.5), above)

    def median(self) -> Any:
        """min {x >= 0 : P(X <= x) >= 1/2}."""
        return self.ppf(0.5)

    def mean(self) -> Any:
        """E[X]."""
        return self.moment(1)

    def var(self) -> Any:
        """E[(X - E[X])**2]."""
        return self._per_model(self._variance)

    def std(self) -> Any:
        """sqrt(E[(X - E[X])**2])."""
        return self._per_model(self._deviation)

    def moment(self, n: int) -> Any:
        """E[X**n], for a whole number n from 0 to 170."""
        order = as_count("n", n)
        if order > HIGHEST_MOMENT:
            raise ModelError(f"`n` is {order}, but moments go up to order {HIGHEST_MOMENT}")
        return self._per_model(lambda: self._moment(order) if order else np.ones(self._models))

    def __repr__(self) -> str:
        if self.shape:
            return f"<{type(self).__name__}: batch {self.shape}>"
        return f"<{type(self).__name__}: mean {self.mean():.6g}>"

    @property
    def _models(self) -> int:
        return math.prod(self.shape)

    def _shaped(self, values: Array, tail: Shape = ()) -> Any:
        """Turn (models, ...) values into a fresh result, with NaN for the models that failed."""
        result = np.array(values, dtype=float).reshape(self.shape + tail)
        result[self.status != 0] = np.nan
        return result[()]

    def _per_model(self, hook: Callable[[], Array]) -> Any:
        if not self._models:
            return np.empty(self.shape)
        with np.errstate(all="ignore"):
            return self._shaped(hook())

    def _argument(self, name: str, value: ArrayLike, width: int = 1) -> Array:
        values = as_real(name, value)[0]
        size = 32 * width * values.size * max(self._models, 1)
        require_memory(size, f"{values.size} values of `{name}`", "ask for fewer at a time")
        if np.isnan(values).any():
            raise ModelError(f"`{name}` holds NaN; pass numbers only")
        return values

    def _evaluate(
        self,
        hook: Callable[[Array], Array],
        x: ArrayLike,
        before: float,
        beyond: float,
        phases: Shape = (),
    ) -> Any:
        """Apply `hook` at `x`; give `before` at negative points and `beyond` at infinity.

        With `phases`, the hook returns shape (models, count, *phases).
        """
        values = self._argument("x", x, math.prod(phases))
        flat = values.ravel()
        inside = (flat >= 0) & (flat < np.inf)
        result = np.empty((self._models, flat.size, *phases))
        result[:, flat < 0] = before
        result[:, flat == np.inf] = beyond
        if self._models and inside.any():
            points = self._points(flat[inside])
            with np.errstate(all="ignore"):
                result[:, inside] = hook(np.broadcast_to(points, (self._models, points.size)))
        return self._shaped(result, values.shape + phases)

    def _probabilities(self, q: ArrayLike) -> Array:
        values = self._argument("q", q)
        if ((values < 0) | (values > 1)).any():
            found = values[(values < 0) | (values > 1)][0]
            raise ModelError(f"`q` holds {found:g}; pass probabilities from 0 to 1, not percents")
        return values

    def _inverse(self, below: Array, above: Array) -> Any:
        tail, below, above = below.shape, below.ravel(), above.ravel()
        inside = (below > 0) & (above > 0)
        result = np.zeros((self._models, below.size))
        if self._models:
            with np.errstate(all="ignore"):
                if (above == 0).any():
                    result[:, above == 0] = np.reshape(self._highest(), (-1, 1))
                if inside.any():
                    size = (self._models, int(inside.sum()))
                    result[:, inside] = self._quantile(
                        np.broadcast_to(below[inside], size), np.broadcast_to(above[inside], size)
                    )
        return self._shaped(result, tail)

    def _shortfall(self, points: Array, below: Array, above: Array) -> Array:
        """Return a log ratio that falls with `points` and reaches zero at the quantile."""
        upper = above < below
        gap = np.zeros(points.shape)
        if upper.any():
            gap = np.where(upper, np.log(np.maximum(self._sf(points), 0) / above), gap)
        if not upper.all():
            gap = np.where(upper, gap, np.log(below / np.maximum(self._cdf(points), 0)))
        return np.where(np.reshape(self.status, (-1, 1)) == 0, gap, 0)


class LevelDistribution(Distribution):
    """A batch of distributions on the levels 0, 1, 2, ..."""

    _half_step = 2.0**-54  # so that ppf(cdf(k)) and isf(sf(k)) are k

    @abc.abstractmethod
    def _pmf(self, points: Array) -> Array: ...

    def pmf(self, k: ArrayLike) -> Any:
        """P(X = k)."""
        levels = self._argument("k", k)
        return self._evaluate(self._pmf, np.where(levels == np.floor(levels), levels, -1), 0.0, 0.0)

    def logsf(self, x: ArrayLike) -> Any:
        """log P(X > x)."""
        values, further = super().logsf(x), self._argument("x", x) / HIGHEST_LEVEL - 1
        if not (further > 0).any():
            return values
        half = super().logsf(np.full(further.shape, HIGHEST_LEVEL / 2))
        with np.errstate(all="ignore"):
            line = values + 2 * (values - half) * further
        return np.where((further > 0) & (values > -np.inf), line, values)[()]

    def _points(self, values: Array) -> Array:
        return np.minimum(values, HIGHEST_LEVEL).astype(np.int64)

    def _quantile(self, below: Array, above: Array) -> Array:
        low, high = np.full(below.shape, -1), np.zeros(below.shape, dtype=np.int64)
        while (short := self._shortfall(high, below, above) > TIE).any():
            if high.max() >= HIGHEST_LEVEL // 2:
                raise ConvergenceError("the quantile lies beyond level 2**61; ask for a lower one")
            low, high = np.where(short, high, low), np.where(short, 2 * high + 1, high)
        while (high - low > 1).any():
            middle = (low + high + 1) // 2
            short = self._shortfall(middle, below, above) > TIE
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return high


class PhasedLevels(LevelDistribution):
    """The levels of a chain, each with its phases."""

    _sizes: tuple[int, ...]
    """The number of phases on levels 0, 1, ...; the last runs on. Empty if they are not known."""

    @abc.abstractmethod
    def _level(self, size: int, points: Array) -> Array:
        """Return the probabilities by phase, with shape (models, count, size)."""

    def level(self, k: ArrayLike) -> Any:
        """P(X = k, phase = i), with the phases along a last axis.

        Levels that are asked for together must have the same number of phases.
        """
        if not self._sizes:
            raise ModelError("this distribution has no phases; use pmf(), or those of the chain")
        levels = self._argument("k", k)
        if ((levels < 0) | (levels != np.floor(levels))).any():
            raise ModelError("`k` must hold levels, which are whole numbers from 0")
        sizes = np.array(self._sizes)[np.minimum(levels, len(self._sizes) - 1).astype(int)]
        size = int(sizes.flat[0]) if sizes.size else self._sizes[-1]
        if (sizes != size).any():
            raise ModelError(
                f"these levels have {sizes.min()} to {sizes.max()} phases; ask for levels of one "
                "size at a time"
            )
        return self._evaluate(functools.partial(self._level, size), levels, 0.0, 0.0, (size,))


TIE = 1e-12
"""A level whose cdf or sf misses the wanted one by this share or less is taken to meet it."""


def widened(mantissa: Array, exponent: Array | float) -> Array:
    """Return mantissa * 2**exponent, for whole exponents of any type and size."""
    return np.ldexp(mantissa, np.fmin(np.fmax(exponent, -3000), 3000).astype(np.intc))


@functools.lru_cache(maxsize=64)
def _differences(order: int, offset: int) -> tuple[Array, Array]:
    """Return mantissas and exponents of the forward differences of k**order at `offset`."""
    row, mantissas, exponents = [(offset + j) ** order for j in range(order + 1)], [], []
    while row:
        exponents.append(row[0].bit_length())
        mantissas.append(row[0] / (1 << exponents[-1]))
        row = [b - a for a, b in itertools.pairwise(row)]
    return np.array(mantissas), np.array(exponents)


def from_binomial_moments(binomial: Array, order: int, offset: int = 0) -> Array:
    """Return E[(offset + X)**order] from E[C(X, j)], j = 0 ... order, along the last axis."""
    mantissas, exponents = _differences(order, offset)
    return widened(binomial[..., : order + 1] * mantissas, exponents).sum(axis=-1)


class ContinuousDistribution(Distribution):
    """A batch of distributions with a density, and perhaps atoms."""

    _quantile_tolerance = 1e-14

    @abc.abstractmethod
    def _pdf(self, points: Array) -> Array: ...

    def pdf(self, x: ArrayLike) -> Any:
        """d/dx P(X <= x), which leaves out the atoms."""
        return self._evaluate(self._pdf, x, 0.0, 0.0)

    def _points(self, values: Array) -> Array:
        return values

    def _scale(self) -> Array:
        """Return a typical positive value for each model, from which quantiles are sought."""
        return self._moment(1)

    def _quantile(self, below: Array, above: Array) -> Array:
        low = np.zeros(below.shape)
        at_low = self._shortfall(low, below, above)
        scale = self._scale()[:, None]
        high = np.where(at_low > 0, np.where((scale > 0) & (scale < np.inf), scale, 1.0), 0.0)
        growth = 2.0
        while (short := (at_high := self._shortfall(high, below, above)) > 0).any():
            if high.max() > 1e300:
                raise ConvergenceError("the quantile lies beyond 1e300; ask for a lower one")
            low, at_low = np.where(short, high, low), np.where(short, at_high, at_low)
            high, growth = np.where(short, growth * high, high), min(growth * 1.2, 1e6)
        # False position with the Illinois rule; every fourth step bisects, for atoms and kinks.
        was_short, step = np.zeros(below.shape, dtype=bool), 0
        while (open_ := (high - low > self._quantile_tolerance * high) & (high > 1e-300)).any():
            step += 1
            share = at_low / (at_low - at_high)
            usable = np.isfinite(at_low) & np.isfinite(at_high) & bool(step % 4)
            margin = self._quantile_tolerance * high / 2
            guess = np.clip(low + share * (high - low), low + margin, high - margin)
            middle = np.where(open_, np.where(usable, guess, (low + high) / 2), high)
            gap = self._shortfall(middle, below, above)
            short, met = open_ & (gap > 0), open_ & ~(gap > 0)
            at_high = np.where(met, gap, np.where(short & was_short, at_high / 2, at_high))
            at_low = np.where(short, gap, np.where(met & ~was_short, at_low / 2, at_low))
            low, high = np.where(short, middle, low), np.where(met, middle, high)
            was_short = short
        return high
