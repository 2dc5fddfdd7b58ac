"""Distributions whose first levels are listed and whose tail, if any, is matrix-geometric."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ._batch import run
from ._distribution import PhasedLevels, from_binomial_moments, widened
from ._errors import ConvergenceError
from ._input import Array, spread
from ._kernels.levels import Ask, Totals
from ._matrix_exponential import perron_root
from ._snapshot import Snapshot
from ._solution import per_model, settle

_LIFT = 64  # kernels flush subnormal numbers to zero, so probabilities reach them times 2**_LIFT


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


class MatrixGeometric(PhasedLevels):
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
            _sizes=() if vectors is None else tuple(sizes),
            _blocks=blocks if law.delicate.any() else None,
        )

    _law: Law
    _means: Array
    """(..., 2): E[X] and E[max(X - L, 0)]."""
    _levels: int
    _vectors: Array | None
    _blocks: Snapshot | None

    def _flat(self, array: Array, axes: int) -> Array:
        core = array.shape[array.ndim - axes :]
        return spread(array, self.shape + core).reshape(self._models, *core)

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

    def _normalised(self, values: Array, levels: Array | slice) -> tuple[Array, Array]:
        """Turn (models, count, ...) values on the scale of those levels into probabilities.

        They come as mantissas, and exponents that broadcast with them.
        """
        norm = self._flat(self._law.norm, 1)
        exponents = self._flat(self._law.exponents[..., levels], 1) + norm[:, 1:]
        extra = (..., *[None] * (values.ndim - 2))
        return values * norm[:, :1][extra], exponents[extra]

    def _listed_pmf(self, levels: Array | slice) -> tuple[Array, Array]:
        return self._normalised(self._flat(self._law.weights[..., levels], 1), levels)

    def _listed_level(self, size: int, levels: Array) -> tuple[Array, Array]:
        """Return listed levels by phase, as `_normalised` does. The tail's first is one too."""
        assert self._vectors is not None
        last = len(self._sizes) - 1
        starts = np.cumsum([0, *self._sizes])[np.minimum(levels, last)]
        starts += np.maximum(levels - last, 0) * size
        chosen = self._vectors[..., starts[:, None] + np.arange(size)]
        return self._normalised(self._flat(chosen, 2), levels)

    def _listed_sf(self, levels: Array) -> tuple[Array, Array]:
        above = self._flat(self._law.above[..., levels, :], 2)
        return above[..., 0], above[..., 1]

    def _listed_cdf(self, levels: Array) -> Array:
        return self._flat(self._law.below[..., levels], 1)

    def _listed_logsf(self, levels: Array) -> Array:
        (mantissa, exponent), below = self._listed_sf(levels), self._listed_cdf(levels)
        return np.where(below < 0.5, np.log1p(-below), np.log(mantissa) + exponent * math.log(2))

    def _level(self, size: int, points: Array) -> Array:
        return self._at(
            points, lambda k: widened(*self._listed_level(size, k)), "level", 0.0, (size,)
        )

    def _pmf(self, points: Array) -> Array:
        return self._at(points, lambda k: widened(*self._listed_pmf(k)), "pmf", 0.0)

    def _cdf(self, points: Array) -> Array:
        return self._at(points, self._listed_cdf, "cdf", 1.0)

    def _sf(self, points: Array) -> Array:
        return self._at(points, lambda k: widened(*self._listed_sf(k)), "sf", 0.0)

    def _logsf(self, points: Array) -> Array:
        return self._at(points, self._listed_logsf, "logsf", -np.inf)

    def _quantile(self, below: Array, above: Array) -> Array:
        wanted = np.ldexp(np.stack([below[0], above[0]], axis=1), _LIFT)
        return self._ask("quantile", wanted, below.shape[1])

    def _highest(self) -> Array:
        reached = self._flat(self._law.above, 2)[..., 0] > 0
        highest = reached.sum(axis=1).astype(float)
        if self._law.rates is not None:
            # Whatever survives m more levels goes on for ever.
            more = self._ask("logsf", np.arange(self._size + 1), self._size + 1) > -np.inf
            highest = np.where(more[:, -1], np.inf, highest + more.sum(axis=1))
        return highest

    def _listed_moment(self, centre: Array | float, order: int) -> Array:
        # A power beyond the range of doubles may meet a probability below it.
        mantissas, exponents = self._listed_pmf(slice(self._levels))
        distance, bits = np.frexp(np.arange(self._levels) - centre)
        return widened(mantissas * distance**order, exponents + order * bits).sum(axis=1)

    def _moment(self, order: int) -> Array:
        if order == 1:
            return self._flat(self._means, 1)[:, 0]
        total = self._listed_moment(0.0, order)
        if self._law.rates is None:
            return total
        binomial = self._ask("moments", None, order + 1)
        return total + from_binomial_moments(binomial, order, self._levels)

    def _variance(self) -> Array:
        mean = self._moment(1)
        total = self._listed_moment(mean[:, None], 2)
        if self._law.rates is None:
            return total
        (mass, excess, pairs), gap = self._ask("moments", None, 3).T, self._levels - mean
        return np.maximum(total + mass * gap**2 + excess * (2 * gap + 1) + 2 * pairs, 0)

    def _decay_rate(self) -> Array:
        if self._law.rates is None or self._law.start is None:
            return np.zeros(self._models)
        healthy = self._law.status.reshape(-1, 1, 1) == 0
        rates = np.where(healthy, self._flat(self._law.rates, 2), 0)
        reached = self._flat(self._law.start, 2) > 0
        while (more := ~reached & (reached @ (rates > 0))).any():
            reached = reached | more
        return perron_root(rates * reached.swapaxes(1, 2), self._workers)
