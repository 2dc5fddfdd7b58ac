"""Delays in a queue of finite capacity: the time until a random number of services have ended.

The law is phase-type, with one stage for each place in the queue. Its generator is block
bidiagonal and repeats, so long queues are handled without ever forming it.
"""

import dataclasses
import functools
import math

import numpy as np

from .._distribution import ContinuousDistribution, widened
from .._errors import ConvergenceError
from .._input import Array
from .._limits import require_memory
from .._matrix_exponential import occupation
from .._processes._algebra import closed, row_sums, times
from .._processes._phase_type import phase_type_moment
from .._status import Status
from ._delay import Absorption

_STEP_OVERHEAD = 5e5  # of one stride of uniformized steps, in the time of that many operations
_MIXING_COST = 1e6  # of the Poisson mixtures that a typical request needs for one model
_MOST_WORK = 1e12  # operations in the steps for one request
_MOST_ENTRIES = 3e7  # of generators that are written out
_NEGLIGIBLE = 1e-305
_LEAST_TRUSTED = 1e-285  # a probability that what is negligible cannot have changed
_BAND = 300  # powers of two that the starting probabilities of one written-out law may span


class StagedDelay(ContinuousDistribution):
    """The time until j + 1 events of a Markovian process, from `start[:, j]`, and then `own`.

    The process has rates `hidden` without an event and `handover` with one. The last event leads
    into the phases of `own` at the rates `entry`; without them it ends the time. All arrays have
    one batch axis. `start` holds mantissas, and `exponents` a power of two for each stage.
    """

    def __init__(
        self,
        start: Array,
        exponents: Array,
        hidden: Array,
        handover: Array,
        own: Absorption,
        entry: Array,
        status: Array,
    ) -> None:
        self._wide_start, start = (start, exponents), widened(start, exponents[..., None])
        occupied = np.flatnonzero(start.any(axis=(0, 2)))
        start = start[:, : occupied.max(initial=0) + 1]
        self._set(shape=status.shape, status=status)
        self._start, self._own, self._entry = start, own, entry
        self._hidden, self._handover = hidden, handover
        self._ending = row_sums(handover) * (entry.shape[-1] == 0)
        self._own_generator = closed(own.moves, own.exits)
        speeds = [-np.diagonal(rates, 0, -2, -1) for rates in (hidden, self._own_generator)]
        self._speed = np.concatenate(speeds, axis=-1).max(axis=-1)
        # Steps are taken a stride at a time, which turns the work into products of fair size.
        self._stride = 1 << (
            max(min(64 // start.shape[2], start.shape[1] // 8), 1).bit_length() - 1
        )
        # Replaced as a whole, so that threads may share it.
        self._walked = self._grouped(start), own.start, np.empty((len(start), 2, 0))

    @functools.cached_property
    def _spent(self) -> Array:
        return occupation(self._hidden, row_sums(self._handover))

    @functools.cached_property
    def _own_spent(self) -> Array:
        own = self._own
        return occupation(own.moves, own.exits) if own.exits.size else own.moves

    @property
    def _first_row(self) -> Array:
        return np.concatenate([self._start.reshape(len(self._start), -1), self._own.start], axis=-1)

    def _advance(self, row: Array) -> Array:
        """Return the mean times spent in all states, from `row`; the own phases come last."""
        size = self._start[0].size
        # y[j] = (x[j] + y[j + 1] handover) spent, for all j in log(stages) doublings.
        stages = row[:, :size].reshape(self._start.shape) @ self._spent
        power, gap = self._handover @ self._spent, 1
        while gap < stages.shape[1]:
            stages[:, :-gap] += stages[:, gap:] @ power
            power, gap = power @ power, 2 * gap
        own = times(row[:, size:] + times(stages[:, 0], self._entry), self._own_spent)
        return np.concatenate([stages.reshape(-1, size), own], axis=-1)

    def _moment(self, order: int) -> Array:
        return phase_type_moment(self._first_row, self._advance, order)

    def _highest(self) -> Array:
        return np.where(self._first_row.any(axis=1), np.inf, 0.0)

    def _decay_rate(self) -> Array:
        # All stages are alike, so one that starts wherever any is visited decays as they do.
        visited, size = self._advance(self._first_row), self._start[0].size
        phases = visited[:, :size].reshape(self._start.shape).sum(axis=1)
        own = dataclasses.replace(self._own, start=visited[:, size:])
        stage = Absorption(phases, self._hidden, row_sums(self._handover), own.atom)
        return np.min([x.law(self.status)._decay_rate() for x in (stage, own) if x.start.size], 0)

    def _cdf(self, points: Array) -> Array:
        if self._dense is not None:
            return self._dense._cdf(points)
        flows = self._series(points)[:, 1]
        ended = np.cumsum(np.pad(flows, [(0, 0), (1, 0)]), axis=-1)
        return self._own.atom[:, None] + self._mixed(ended, points)

    def _sf(self, points: Array) -> Array:
        if self._dense is not None:
            return self._dense._sf(points)
        return self._mixed(self._series(points)[:, 0], points)

    def _logsf(self, points: Array) -> Array:
        tail = self._sf(points)
        result = np.log(tail)
        if (tail > 0.9).any():
            result = np.where(tail > 0.9, np.log1p(-self._cdf(points)), result)
        possible = (self._highest() > 0) & (self.status == 0)
        if (far := (tail < _LEAST_TRUSTED) & possible[:, None]).any():
            result = np.where(
                far, self._far_logsf(np.where(far, points, points[far].min())), result
            )
        return result

    def _far_logsf(self, points: Array) -> Array:
        """Sum over bands of stages: those too rare for doubles last longest, and may decide."""
        start, exponents = self._wide_start
        stage, size = np.arange(start.shape[1]), np.frexp(row_sums(start))[1]
        start, exponents = widened(start, -size[..., None]), exponents + size
        left = start.any(axis=2)
        # Up to the likeliest stage, one that is too rare is also outlasted.
        likeliest = np.where(left, exponents, -np.inf).argmax(axis=1)[:, None]
        left &= (stage >= likeliest) | (exponents > -2 * _BAND)
        bands = 1 - np.where(left, exponents, 0).min() // _BAND
        if self._squaring_cost(100 * bands, start.shape[1]) > _MOST_WORK:
            raise ConvergenceError(
                f"the tail of the delay at {points.min():g} is below {_LEAST_TRUSTED:g}, where a "
                "queue this long gives no logarithm; use `decay_rate`, or a smaller `capacity`",
                status=Status.TOO_LARGE,
            )
        result, boost, own = np.full(points.shape, -np.inf), np.zeros((len(start), 1)), self._own
        while True:
            band = left & (exponents + boost >= -2 * _BAND)
            part = widened(start * band[..., None], (exponents + boost)[..., None])
            stages = np.flatnonzero(band.any(axis=0)).max(initial=0) + 1
            law = self._written_out(stages, part, own).law(self.status)
            result = np.logaddexp(result, law._logsf(points) - boost * math.log(2))
            if not (left := left & ~band).any():
                return result
            boost = -_BAND - np.where(left, exponents, exponents.min()).max(axis=1, keepdims=True)
            own = dataclasses.replace(own, start=0 * own.start)

    def _pdf(self, points: Array) -> Array:
        if self._dense is not None:
            return self._dense._pdf(points)
        return self._speed[:, None] * self._mixed(self._series(points)[:, 1], points)

    def _quantile(self, below: Array, above: Array) -> Array:
        if self._dense is not None:
            return self._dense._quantile(below, above)
        return super()._quantile(below, above)

    @property
    def _step_cost(self) -> float:
        phases = self._start.shape[2]
        return (
            _STEP_OVERHEAD + 50 * self._start.size
        ) / self._stride + 4 * self._start.size * phases

    def _written_out(self, stages: int, start: Array, own: Absorption) -> Absorption:
        """Return the law cut down to the lowest `stages`, which come before its own phases."""
        models, _, phases = self._start.shape
        size, stage = stages * phases, np.arange(stages)
        moves, exits = np.zeros((models, stages, phases, stages, phases)), np.zeros((models, size))
        moves[:, stage, :, stage, :] = self._hidden
        moves[:, stage[1:], :, stage[:-1], :] = self._handover
        exits[:, :phases] = self._ending
        start = np.pad(start, [(0, 0), (0, 1), (0, 0)])[:, :stages].reshape(models, size)
        wait = Absorption(start, moves.reshape(models, size, size), exits, own.atom)
        entry = np.pad(self._entry, [(0, 0), (0, size - phases), (0, 0)])
        return wait.then(entry, own) if entry.shape[-1] else wait

    def _squaring_cost(self, squarings: float, stages: int) -> float:
        models, size = len(self._start), stages * self._start.shape[2] + self._own.start.shape[1]
        return 4.0 * models * size**3 * squarings if models * size**2 <= _MOST_ENTRIES else math.inf

    @functools.cached_property
    def _dense(self) -> ContinuousDistribution | None:
        """The law with its whole generator, where squaring that costs less than stepping."""
        models, stages, _ = self._start.shape
        steps = (stages + 100) * (self._speed * self._longest).max()
        stepping = steps * self._step_cost + models * _MIXING_COST
        if self._squaring_cost(20 + math.log2(steps), stages) > min(stepping, _MOST_WORK):
            return None
        return self._written_out(stages, self._start, self._own).law(self.status)

    @property
    def _longest(self) -> Array:
        """The longest mean time of one stage, over the phases in which it may begin."""
        return np.concatenate([row_sums(self._spent), row_sums(self._own_spent)], -1).max(axis=-1)

    def _grouped(self, stages: Array) -> Array:
        """Return a row for each stride of stages."""
        models, count, phases = stages.shape
        whole = np.pad(stages, [(0, 0), (0, -count % self._stride), (0, 0)])
        return whole.reshape(models, -1, self._stride * phases)

    @functools.cached_property
    def _strides(self) -> tuple[Array, Array, Array, Array]:
        """What a stride of uniformized steps does, in which nothing falls by more than one group.

        These are the moves within a group; those to the group below; those into the own phases,
        from the lowest group and themselves; and the two series from the same states.
        """
        width = self._stride * self._start.shape[2]
        lowest = self._written_out(2 * self._stride, self._start, self._own)
        exits = lowest.exits / self._speed[:, None]
        step = np.eye(exits.shape[1]) + closed(lowest.moves / self._speed[:, None, None], exits)
        columns = np.stack([np.ones(exits.shape), exits], axis=-1)[..., None]
        while columns.shape[-1] < self._stride:
            later = (step @ columns.reshape(*exits.shape, -1)).reshape(columns.shape)
            columns, step = np.concatenate([columns, later], axis=-1), step @ step
        last = np.r_[:width, 2 * width : exits.shape[1]]
        return (
            step[:, :width, :width].copy(),
            step[:, width : 2 * width, :width].copy(),
            step[:, last, 2 * width :],
            columns[:, last].reshape(len(step), len(last), -1),
        )

    @functools.cached_property
    def _lifetime(self) -> float:
        """About how many steps pass until nothing is left."""
        time = self._moment(1) - math.log(_NEGLIGIBLE) / self._decay_rate()
        return float((self._speed * time).max())

    def _series(self, points: Array) -> Array:
        """Return the chance of being alive after n uniformized steps, and of ending in the next.

        They run as far as `points` need, or until nothing is left. The shape is (models, 2, n).
        """
        mean = min(float((self._speed[:, None] * points).max()), 1e18)
        needed = int(mean) + _reach(mean) + 1
        groups, own, series = self._walked
        if needed <= series.shape[-1] or (series.size and not series[:, 0, -1].any()):
            return series
        steps = min(needed, self._lifetime)
        if steps * self._step_cost > _MOST_WORK:
            raise ConvergenceError(
                f"the law of the delay at {points.max():g} needs about {steps:.3g} uniformized "
                f"steps over {self._start.size} states; use its moments, a smaller `capacity`, "
                "or none",
                status=Status.TOO_LARGE,
            )
        size = 64 * len(own) * (steps + (2 * groups.shape[-1] + own.shape[-1]) ** 2)
        require_memory(size, "the law of the delay", "solve fewer queues at a time")
        within, onward, into_own, columns = self._strides
        pieces = [series]
        for _ in range(series.shape[-1], needed, self._stride):
            lowest = np.concatenate([groups[:, 0], own], axis=-1)
            pieces.append(times(lowest, columns).reshape(len(own), 2, self._stride))
            pieces[-1][:, 0] += groups[:, 1:].sum(axis=(1, 2))[:, None]
            moved, groups, own = groups[:, 1:] @ onward, groups @ within, times(lowest, into_own)
            groups[:, :-1] += moved
            groups[groups < _NEGLIGIBLE], own[own < _NEGLIGIBLE] = 0, 0
            if groups.shape[1] > 1 and not groups[:, -1].any():
                groups = groups[:, :-1]
            if not pieces[-1][:, 0].any():
                break
        series = np.concatenate(pieces, axis=-1)
        self._walked = groups, own, series
        return series

    def _mixed(self, terms: Array, points: Array) -> Array:
        """Return the Poisson mixture of `terms`, whose last one stands for all that follow."""
        last = terms.shape[-1] - 1
        means = np.minimum(self._speed[:, None] * points, 4.0 * last + 1e4).ravel()
        model = np.repeat(np.arange(len(points)), points.shape[1])
        result = np.empty(means.shape)
        away = np.arange(1, _reach(means.max()) + 1)
        chunk = max(1, 2**17 // len(away))
        for first in range(0, len(means), chunk):
            mean, rows = means[first : first + chunk, None], model[first : first + chunk, None]
            mode = mean.astype(np.int64)
            # Products of ratios from the mode: logarithms of factorials would cancel.
            above = np.cumprod(mean / (mode + away), axis=-1)
            below = np.cumprod(np.maximum(mode + 1 - away, 0) / np.maximum(mean, 1), axis=-1)
            weights = np.concatenate([below, np.ones(mean.shape), above], axis=-1)
            steps = np.clip(mode + np.concatenate([-away, [0], away]), 0, last)
            result[first : first + chunk] = (weights * terms[rows, steps]).sum(-1) / weights.sum(-1)
        return result.reshape(points.shape)


def _reach(mean: float) -> int:
    """Return the distance from its `mean` beyond which a Poisson probability underflows."""
    return int(38 * math.sqrt(mean)) + 250
