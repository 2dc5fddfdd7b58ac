"""Delays in a queue of finite capacity: the time until a random number of services have ended.

The law is phase-type, with one stage for each place in the queue. Its generator is block
bidiagonal and repeats, so long queues are handled without ever forming it.
"""

import functools
import math

import numpy as np

from .._distribution import ContinuousDistribution
from .._errors import ConvergenceError
from .._input import Array
from .._limits import require_memory
from .._processes._algebra import closed, occupation, row_sums, times
from .._processes._phase_type import phase_type_moment
from .._status import Status
from ._delay import Absorption

_STEP_OVERHEAD = 1e5  # of one uniformized step, in the time of that many operations
_MOST_WORK = 1e12  # operations in the steps for one request
_NEGLIGIBLE = 1e-305


class StagedDelay(ContinuousDistribution):
    """The time until j + 1 events of a Markovian process, from `start[:, j]`, and then `own`.

    The process has rates `hidden` without an event and `handover` with one. The last event leads
    into the phases of `own` at the rates `entry`; without them it ends the time. All arrays have
    one batch axis.
    """

    def __init__(
        self,
        start: Array,
        hidden: Array,
        handover: Array,
        own: Absorption,
        entry: Array,
        status: Array,
    ) -> None:
        occupied = np.flatnonzero(start.any(axis=(0, 2)))
        start = start[:, : occupied.max(initial=0) + 1]
        self._set(shape=status.shape, status=status, _start=start, _own=own, _entry=entry)
        self._set(_hidden=hidden, _handover=handover)
        self._ending = row_sums(handover) * (entry.shape[-1] == 0)
        self._own_generator = closed(own.moves, own.exits)
        speeds = [-np.diagonal(rates, 0, -2, -1) for rates in (hidden, self._own_generator)]
        self._speed = np.concatenate(speeds, axis=-1).max(axis=-1)
        # Replaced as a whole, so that threads may share it.
        self._walked = start, own.start, np.empty((2, len(start), 0))

    @functools.cached_property
    def _spent(self) -> Array:
        return occupation(self._hidden, row_sums(self._handover))

    def _moment(self, order: int) -> Array:
        own_spent = self._own.moves
        if self._entry.shape[-1]:
            own_spent = occupation(self._own.moves, self._own.exits)
        size = self._start[0].size

        def advance(row: Array) -> Array:
            # y[j] = (x[j] + y[j + 1] handover) spent, for all j in log(stages) doublings.
            stages = row[:, :size].reshape(self._start.shape) @ self._spent
            power, gap = self._handover @ self._spent, 1
            while gap < stages.shape[1]:
                stages[:, :-gap] += stages[:, gap:] @ power
                power, gap = power @ power, 2 * gap
            own = times(row[:, size:] + times(stages[:, 0], self._entry), own_spent)
            return np.concatenate([stages.reshape(-1, size), own], axis=-1)

        row = np.concatenate([self._start.reshape(-1, size), self._own.start], axis=-1)
        return phase_type_moment(row, advance, order)

    def _decay_rate(self) -> Array:
        waits, own = self._start.any(axis=(1, 2)), np.linalg.eigvals(self._own_generator).real
        stage = np.where(waits, -np.linalg.eigvals(self._hidden).real.max(axis=-1), np.inf)
        return np.minimum(stage, -own.max(axis=-1, initial=-np.inf))

    def _cdf(self, points: Array) -> Array:
        if self._dense is not None:
            return self._dense._cdf(points)
        flows = self._series(points)[1]
        ended = np.cumsum(np.pad(flows, [(0, 0), (1, 0)]), axis=-1)
        return self._own.atom[:, None] + self._mixed(ended, points)

    def _sf(self, points: Array) -> Array:
        if self._dense is not None:
            return self._dense._sf(points)
        return self._mixed(self._series(points)[0], points)

    def _logsf(self, points: Array) -> Array:
        return super()._logsf(points) if self._dense is None else self._dense._logsf(points)

    def _pdf(self, points: Array) -> Array:
        if self._dense is not None:
            return self._dense._pdf(points)
        return self._speed[:, None] * self._mixed(self._series(points)[1], points)

    def _step_cost(self, stages: int) -> float:
        models, _, phases = self._start.shape
        return _STEP_OVERHEAD + models * stages * phases * (4 * phases + 50)

    @functools.cached_property
    def _dense(self) -> ContinuousDistribution | None:
        """The law with its whole generator, where squaring that costs less than stepping."""
        models, stages, phases = self._start.shape
        size = stages * phases
        steps = (stages + 100) * (self._speed * row_sums(self._spent).max(axis=-1)).max()
        squaring = 4.0 * models * size**3 * (20 + math.log2(steps))
        if squaring > min(steps * self._step_cost(stages), _MOST_WORK) or models * size**2 > 1e8:
            return None
        moves, exits = np.zeros((models, stages, phases, stages, phases)), np.zeros((models, size))
        stage = np.arange(stages)
        moves[:, stage, :, stage, :] = self._hidden
        moves[:, stage[1:], :, stage[:-1], :] = self._handover
        exits[:, :phases] = self._ending
        start, moves = self._start.reshape(models, size), moves.reshape(models, size, size)
        entry = np.pad(self._entry, [(0, 0), (0, size - phases), (0, 0)])
        wait = Absorption(start, moves, exits, self._own.atom)
        return (wait.then(entry, self._own) if entry.shape[-1] else wait).law(self.status)

    def _series(self, points: Array) -> Array:
        """Return the chance of being alive after n uniformized steps, and of ending in the next.

        They run as far as `points` need, or until nothing is left.
        """
        mean = min(float((self._speed[:, None] * points).max()), 1e18)
        needed = int(mean) + _reach(mean) + 1
        stages, own, series = self._walked
        speed = self._speed[:, None, None]
        stay, onward = np.eye(stages.shape[-1]) + self._hidden / speed, self._handover / speed
        own_stay, entry = np.eye(own.shape[-1]) + self._own_generator / speed, self._entry / speed
        pieces, done, work = [series], series.shape[-1], 0.0
        while done < needed and (not done or pieces[-1][0, :, -1].any()):
            work += 64 * self._step_cost(stages.shape[1])
            if work > _MOST_WORK:
                raise ConvergenceError(
                    f"the law of the delay at {points.max():g} needs more than {done} uniformized "
                    "steps; use its moments, a smaller `capacity`, or none",
                    status=Status.TOO_LARGE,
                )
            require_memory(64 * len(own) * done, "the law of the delay", "solve fewer at a time")
            pieces.append(np.empty((2, len(own), 64)))
            for step in range(64):
                pieces[-1][0, :, step] = stages.sum(axis=(1, 2)) + own.sum(axis=1)
                flow = row_sums(stages[:, 0] * self._ending) + row_sums(own * self._own.exits)
                pieces[-1][1, :, step] = flow / self._speed
                own = times(own, own_stay) + times(stages[:, 0], entry)
                moved, stages = stages[:, 1:] @ onward, stages @ stay
                stages[:, :-1] += moved
            stages[stages < _NEGLIGIBLE], own[own < _NEGLIGIBLE] = 0, 0
            stages = stages[:, : np.flatnonzero(stages.any(axis=(0, 2))).max(initial=0) + 1]
            done += 64
        if len(pieces) > 1:
            series = np.concatenate(pieces, axis=-1)
            self._walked = stages, own, series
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
