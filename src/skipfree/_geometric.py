"""Distributions whose first levels are listed and whose tail, if any, is matrix-geometric."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ._batch import run
from ._distribution import LevelDistribution, from_binomial_moments
from ._errors import ConvergenceError, ModelError
from ._input import Array
from ._kernels.levels import Ask, Totals
from ._matrix_exponential import perron_root
from ._snapshot import Snapshot
from ._solution import per_model, settle


class Law(NamedTuple):
    """The arrays of a `MatrixGeometric`, as its kernels bind them. L levels are listed."""

    status: Array
    weights: Array
    exponents: Array
    start: Array | None
    rates: Array | None
    end: Array | None
    norm: Array
    """(..., 2): mantissa and exponent of the factor that makes the total 1."""
    below: Array
    """(..., L): the cdf."""
    above: Array
    """(..., L, 2): mantissa and exponent of the sf."""
    delicate: Array
    """(...): whether squaring R would lose digits, so that the QBD's blocks are needed."""
    blocks: Sequence[Array] = ()


def _widened(mantissa: Array, exponent: Array) -> Array:
    return np.ldexp(mantissa, np.clip(np.nan_to_num(exponent), -3000, 3000).astype(np.intc))


class MatrixGeometric(LevelDistribution):
    """P(X = k) is listed for k < L, and P(X = L + j) = start R^j end.

    Besides the methods of every `LevelDistribution`, `level` gives probabilities by phase.
    """

    def __init__(
        self,
        status: Array,
        weights: Array,
        start: Array | None = None,
        rates: Array | None = None,
        end: Array | None = None,
        *,
        exponents: Array | None = None,
        vectors: Array | None = None,
        sizes: Sequence[int] = (),
        blocks: Snapshot | None = None,
        on_error: str = "raise",
        workers: int = 1,
    ) -> None:
        """Normalise the law. This constructor is internal, and keeps the arrays that it gets.

        `status` (int8) has the batch's shape, and the rest broadcast to it. `weights` is (..., L),
        `start` and `end` (ones by default) are (..., m), `rates` is R. Without `rates` the law is
        finite. `exponents`, (..., L + 1), are powers of two on each level and on `start`.
        `vectors` holds the listed levels by phase, end to end; their `sizes` run on with the
        last. `blocks` is the QBD whose R this is.
        """
        shape, levels = status.shape, weights.shape[-1]
        law = Law(
            status,
            np.ascontiguousarray(weights, dtype=float),
            np.zeros(levels + 1) if exponents is None else np.ascontiguousarray(exponents),
            None if start is None else start[..., None, :],
            rates,
            end,
            np.empty((*shape, 2)),
            np.empty((*shape, levels)),
            np.empty((*shape, levels, 2)),
            np.empty(shape, bool),
        )
        means = np.empty((*shape, 2))
        self._size, self._workers = 1 if rates is None else rates.shape[-1], workers
        kernel = Totals(law._replace(blocks=blocks.unchecked() if blocks else ()), means)
        outcome, _, failed = run(kernel, self._size, workers)
        if failed:
            settle(
                np.where(status == 0, outcome, 0),
                on_error,
                lambda _: ConvergenceError(
                    "the stationary probabilities cannot be summed in double precision: the tail "
                    "decays too slowly to tell from no decay; lower the load"
                ),
            )
        self._set(
            shape=shape,
            status=per_model(outcome),
            _law=law._replace(status=outcome),
            _means=means,
            _levels=levels,
            _vectors=vectors,
            _sizes=tuple(sizes),
            _blocks=blocks if law.delicate.any() else None,
        )

    _law: Law
    _means: Array
    """(..., 2): E[X] and E[max(X - L, 0)]."""
    _levels: int
    _vectors: Array | None
    _sizes: tuple[int, ...]
    _blocks: Snapshot | None

    def level(self, k: ArrayLike) -> Any:
        """P(X = k, phase = i), with the phases along a last axis.

        Levels that are asked for together must have the same number of phases.
        """
        if self._vectors is None:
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
        listed = functools.partial(self._listed_level, size)
        return self._evaluate(
            lambda at: self._at(at, listed, "level", 0.0, (size,)), levels, 0.0, 0.0, (size,)
        )

    def _flat(self, array: Array, axes: int) -> Array:
        core = array.shape[array.ndim - axes :]
        return np.broadcast_to(array, self.shape + core).reshape(self._models, *core)

    def _ask(self, question: str, points: Array | None, *core: int) -> Array:
        answers = np.empty(self.shape + core)
        law = self._law._replace(blocks=self._blocks.arrays()) if self._blocks else self._law
        run(Ask(law, question, points, answers), self._size, self._workers)
        return answers.reshape(self._models, *core)

    def _geometric_sum(self, column: Array) -> Array:
        """Return (I - R)^-1 column, (models, m), in the phases that the tail visits."""
        return self._ask("sum", column, self._size)

    def _at(
        self,
        points: Array,
        listed: Callable[[Array], Array],
        question: str,
        beyond: float,
        phases: tuple[int, ...] = (),
    ) -> Array:
        levels = points[0]  # the same for every model
        result = np.full((self._models, levels.size, *phases), beyond)
        early = levels < self._levels
        if early.any():
            result[:, early] = listed(levels[early])
        if self._law.rates is not None and not early.all():
            offsets, order = np.unique(levels[~early] - self._levels, return_inverse=True)
            result[:, ~early] = self._ask(question, offsets, offsets.size, *phases)[:, order]
        return result

    def _normalised(self, values: Array, levels: Array | slice) -> Array:
        """Turn (models, count, ...) values on the scale of those levels into probabilities."""
        norm = self._flat(self._law.norm, 1)
        exponents = self._flat(self._law.exponents[..., levels], 1) + norm[:, 1:]
        extra = (..., *[None] * (values.ndim - 2))
        return _widened(values * norm[:, :1][extra], exponents[extra])

    def _listed_pmf(self, levels: Array | slice) -> Array:
        return self._normalised(self._flat(self._law.weights[..., levels], 1), levels)

    def _listed_level(self, size: int, levels: Array) -> Array:
        assert self._vectors is not None
        last = len(self._sizes) - 1
        starts = np.cumsum([0, *self._sizes])[np.minimum(levels, last)]
        starts += np.maximum(levels - last, 0) * size
        chosen = self._vectors[..., starts[:, None] + np.arange(size)]
        return self._normalised(self._flat(chosen, 2), levels)

    def _listed_sf(self, levels: Array) -> tuple[Array, Array]:
        above = self._flat(self._law.above[..., levels, :], 2)
        return above[..., 0], above[..., 1]

    def _pmf(self, points: Array) -> Array:
        return self._at(points, self._listed_pmf, "pmf", 0.0)

    def _cdf(self, points: Array) -> Array:
        values = self._at(points, lambda k: self._flat(self._law.below[..., k], 1), "cdf", 1.0)
        if self._law.rates is None:
            values[:, points[0] == self._levels - 1] = 1
        return values

    def _sf(self, points: Array) -> Array:
        return self._at(points, lambda k: _widened(*self._listed_sf(k)), "sf", 0.0)

    def _logsf(self, points: Array) -> Array:
        def listed(levels: Array) -> Array:
            mantissa, exponent = self._listed_sf(levels)
            return np.log(mantissa) + exponent * math.log(2)

        values = self._at(points, listed, "logsf", -np.inf)
        if (values > -0.1).any():  # where the cdf has more digits
            values = np.where(values > -0.1, np.log1p(-self._cdf(points)), values)
        return values

    def _quantile(self, below: Array, above: Array) -> Array:
        return self._ask("quantile", np.stack([below[0], above[0]], axis=1), below.shape[1])

    def _highest(self) -> Array:
        reached = self._flat(self._law.above, 2)[..., 0] > 0
        highest = reached.sum(axis=1).astype(float)
        if self._law.rates is not None:
            # Whatever survives m more levels goes on for ever.
            more = self._ask("logsf", np.arange(self._size + 1), self._size + 1) > -np.inf
            highest = np.where(more[:, -1], np.inf, highest + more.sum(axis=1))
        return highest

    def _moment_about(self, centre: Array | float, order: int) -> Array:
        head = self._listed_pmf(slice(self._levels))
        terms = head * (np.arange(self._levels) - centre) ** order
        total = np.where(head == 0, 0, terms).sum(axis=1)
        if self._law.rates is None:
            return total
        binomial = self._ask("moments", None, order + 1)
        shift = np.reshape(self._levels - centre, -1).astype(float)
        for k in range(order + 1):
            tail = from_binomial_moments(binomial, k)
            factor = float(math.comb(order, k)) * shift ** (order - k)
            total += np.where((tail == 0) | (factor == 0), 0, factor * tail)
        return total

    def _moment(self, order: int) -> Array:
        return self._flat(self._means, 1)[:, 0] if order == 1 else self._moment_about(0.0, order)

    def _variance(self) -> Array:
        return np.maximum(self._moment_about(self._moment(1)[:, None], 2), 0)

    def _decay_rate(self) -> Array:
        if self._law.rates is None or self._law.start is None:
            return np.zeros(self._models)
        healthy = self._law.status.reshape(-1, 1, 1) == 0
        rates = np.where(healthy, self._flat(self._law.rates, 2), 0)
        reached = self._flat(self._law.start, 2) > 0
        while (more := ~reached & (reached @ (rates > 0))).any():
            reached = reached | more
        return perron_root(rates * reached.swapaxes(1, 2), self._workers)
