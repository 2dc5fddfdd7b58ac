"""BMAP/D/c, after Crommelin (1932) and Franx (2001).

Whoever is in service at some instant has left one service time D later, and nobody else has. So
the number waiting, Q, is seen at intervals of D as the chain Q' = max(Q + N - c, 0), where N counts
the arrivals in between, and the number in the system is Q + N. A customer who comes u after such an
instant waits longer than kD - u exactly if Q and those who came since number kc or more. That gives
the waiting time as a sum of positive terms, and no transform is inverted.
"""

import functools
from typing import Any

import numpy as np

from ..._chains import solve_mg1, solve_nsf
from ..._distribution import ContinuousDistribution, LevelDistribution
from ..._input import Array
from ..._laws import ConstantLaw, as_law
from ..._limits import require_memory
from ..._processes import BMAP, Process
from ..._processes._algebra import row_sums
from ..._status import Status
from ._batch import CHAIN_FAILED, Batch, GeneralModel, Partial, affordable, too_long
from ._decay import decay_rate
from ._delay import InvertedDelay
from ._forgiving import delays, lengths
from ._length import LevelCurve, QueueLength, by_phase, convolved
from ._series import (
    expanded,
    exponentials,
    identity,
    ladder_steps,
    moment_from,
    overshoots,
    power_sum,
    renewed,
    scaled,
    suffix_sums,
)
from ._single_server import SingleServer
from ._traffic import Arrivals, Service

_FARTHEST = 600.0  # mean lengths of the exponential tail, from which it is geometric


class Epochs:
    """The chain of the number waiting, at intervals of one service `time`."""

    def __init__(self, batch: Batch, arrivals: Arrivals, time: Array, servers: int) -> None:
        self.batch, self.arrivals, self.time, self.servers = batch, arrivals, time, servers
        self.speed = arrivals.speed()
        self.steps = arrivals.steps(self.speed)
        # In its tail the queue behaves like one server that is c times as fast.
        self.decay = decay_rate(arrivals, Service.renewal(ConstantLaw(time / servers)))
        # A long queue builds up in periods with this many steps on average.
        rushed = (self.speed + self.decay) * time
        needed = np.minimum(rushed + 10 * np.sqrt(rushed) + 20, 1e9)
        self.terms = int(needed.max())
        self.feasible = affordable(needed, self.steps)

    def counts(self, lengths: Array, order: int = 0) -> tuple[Array, Array]:
        """Return the law of the number of steps in periods of these `lengths`, (models, count)."""
        rates = np.repeat(self.speed, lengths.shape[1])
        return ConstantLaw(lengths.ravel()).counts(rates, self.terms, order)

    def after(self, weights: Array, column: Array) -> Array:
        """Return the polynomials sum_n weights[n] step(z)**n column(z), (models, sums, K, m)."""
        weights = weights.reshape(len(column), -1, weights.shape[-1])
        return power_sum(self.steps, weights, column[..., None])[..., 0]

    @functools.cached_property
    def blocks(self) -> Array:
        """The blocks of the chain; block k is for k arrivals in a period."""
        size = 32 * len(self.time) * (self.terms + self.servers) * self.arrivals.order**2
        require_memory(size, "the blocks of the queue", "solve fewer models at a time")
        weights = self.counts(self.time[:, None])[0][:, None]
        blocks = power_sum(self.steps, weights, identity(self.steps))[:, 0]
        return _padded(blocks, 0, max(self.servers + 2 - blocks.shape[1], 0))

    @functools.cached_property
    def solution(self) -> Any:
        """The solution of the chain."""
        return solve_epochs(self.batch, self.blocks, self.servers)

    @functools.cached_property
    def levels(self) -> Any:
        """The distribution of the number waiting."""
        levels = self.solution.stationary()
        self.batch.require(levels.success, CHAIN_FAILED, Status.NOT_CONVERGED)
        return levels

    @functools.cached_property
    def _ladder(self) -> Array:
        """The ladder heights of the chain whose levels hold c of the original ones."""
        c, (models, count, m, _) = self.servers, self.blocks.shape
        size = 32 * models * (count / c + 3) * (c * m) ** 2
        require_memory(size, "the moments", "use fewer servers, phases or models")
        place, groups = np.arange(c), (count + c - 2) // c + 1
        jump = c * np.arange(groups)[:, None, None] + place - place[:, None]
        large = _padded(self.blocks, c, 2 * c)[:, jump + c].transpose(0, 1, 2, 4, 3, 5)
        return ladder_steps(large.reshape(models, groups, c * m, c * m), self.solution.G)

    def grouped_series(self, order: int) -> tuple[Array, Array]:
        """Return the series of E[z**K; r, phase] and of sum_k z**k P(K > k; r, phase).

        Here Q = c K + r with r < c. The shapes are (orders, models, c, m).
        """
        ladder, (models, _, m, _) = expanded(self._ladder, order), self.blocks.shape
        # The generating function is start (I - ladder)^-1, where start is the probability of a
        # move that is stopped at 0: that is, of fewer than c customers in the system.
        start = np.zeros((order + 1, models, 1, ladder.shape[-1]))
        first = by_phase(
            self.levels, "pmf", np.broadcast_to(np.arange(self.servers), (models, self.servers))
        )
        reach = self.blocks[:, : self.servers].cumsum(axis=1)[:, ::-1]
        start[0, :, 0, :m] = np.einsum("mki,mkij->mj", first, reach)
        whole = renewed(start, ladder)
        above = renewed(whole[0] @ expanded(suffix_sums(self._ladder)[:, 1:], order), ladder)
        shape = (order + 1, models, self.servers, m)
        return whole.reshape(shape), above.reshape(shape)


def solve_epochs(batch: Batch, blocks: Array, servers: int) -> Any:
    """Return the solution of the chain that falls by up to `servers` levels at a step."""
    if servers == 1:
        return batch.solve(solve_mg1, "G", blocks)
    return batch.solve(solve_nsf, "first_row", blocks, servers)


def _padded(values: Array, before: int, after: int) -> Array:
    return np.pad(values, [(0, 0), (before, after)] + [(0, 0)] * (values.ndim - 2))


class ConstantServers(GeneralModel):
    """Several servers with a constant service time, and batch Markovian arrivals."""

    def prepare(self, arrival: Process, service: Process, load: Array) -> None:
        assert isinstance(arrival, BMAP)
        arrivals = Arrivals.of(arrival, self.shape, self.batch.rows)
        time = as_law(service, self.shape).take(self.batch.rows).mean()
        self.epochs = Epochs(self.batch, arrivals, time, self.servers)
        self.batch.require(self.epochs.feasible, too_long("G"), Status.TOO_LARGE)
        self.batch.require(self.epochs.solution.success, CHAIN_FAILED, Status.NOT_CONVERGED)

    def whole_blocks(self) -> Array:
        return self.epochs.blocks

    def solve_chain(self, blocks: Array) -> Any:
        return solve_epochs(self.batch, blocks, self.servers)

    def kernel(self, arriving: bool) -> Array:
        return self._arriving if arriving else row_sums(self.epochs.blocks)

    @functools.cached_property
    def _arriving(self) -> Array:
        epochs = self.epochs
        return epochs.after(epochs.counts(epochs.time[:, None])[0], epochs.arrivals.places)[:, 0]

    def level_curve(self, which: LevelCurve, kernel: Array, points: Array) -> Array:
        return convolved(self.epochs.levels, which, kernel, points)

    def level_series(self, order: int) -> tuple[Array, Array]:
        c, whole = self.servers, self.epochs.grouped_series(order)[0]
        whole = whole * (float(c) ** np.arange(order + 1))[:, None, None, None]
        places = exponentials(np.arange(c), order)
        series = [np.einsum("ar,amri->mi", places[: j + 1], whole[j::-1]) for j in range(order + 1)]
        return np.array(series)[:, :, None], np.zeros(whole.shape[1], dtype=bool)

    def level_decay(self) -> Array:
        return np.exp(-self.epochs.decay * self.epochs.time / self.servers)

    def length(self) -> LevelDistribution:
        return lengths(self, functools.partial(QueueLength, arriving=False))

    def length_at_arrivals(self) -> LevelDistribution:
        return lengths(self, functools.partial(QueueLength, arriving=True))

    def waiting(self) -> ContinuousDistribution:
        return delays(self, functools.partial(ConstantDelay, served=False))

    def sojourn(self) -> ContinuousDistribution:
        return delays(self, functools.partial(ConstantDelay, served=True))


class ConstantServer(SingleServer):
    """One server with a constant service time: the moments of any law, and exact delay curves."""

    @functools.cached_property
    def epochs(self) -> Epochs:
        """The chain that gives the curves."""
        epochs = Epochs(self.batch, self.arrivals, self.service.laws[0].mean(), 1)
        self.batch.require(epochs.feasible, too_long("the delay"), Status.TOO_LARGE)
        return epochs

    def waiting(self) -> ContinuousDistribution:
        return delays(self, functools.partial(ConstantDelay, served=False))

    def sojourn(self) -> ContinuousDistribution:
        return delays(self, functools.partial(ConstantDelay, served=True))


class ConstantDelay(Partial, ContinuousDistribution):
    """The time from a customer's arrival to the start, or the end, of its constant service."""

    def __init__(self, queue: ConstantServers | ConstantServer, served: bool) -> None:
        super().__init__(queue.batch)
        self._queue, self._served = queue, served

    def _decay_rate(self) -> Array:
        return self._solved(lambda: self._queue.epochs.decay)

    def _sf(self, points: Array) -> Array:
        return np.exp(self._logsf(points))

    def _cdf(self, points: Array) -> Array:
        return 0 - np.expm1(self._logsf(points))

    def _logsf(self, points: Array) -> Array:
        return self._solved(lambda at: self._logs(at, density=False), points)

    def _pdf(self, points: Array) -> Array:
        return self._solved(lambda at: np.exp(self._logs(at, density=True)), points)

    def _logs(self, points: Array, density: bool) -> Array:
        epochs = self._queue.epochs
        time, decay = epochs.time[:, None], (epochs.decay * epochs.time)[:, None]
        periods = np.floor(np.minimum(points / time, 1e300))
        since = np.clip((periods + 1) * time - points, 0, time)
        periods += not self._served
        # Far out, where the levels would underflow, each period multiplies by the same factor.
        nearer = np.clip(periods, 1, np.maximum(_FARTHEST // decay, 1))
        room = max(2**21 // (epochs.blocks[..., 0].size + len(time) * epochs.terms), 1)
        values = np.column_stack(
            [
                self._curve(nearer[:, i : i + room], since[:, i : i + room], density)
                for i in range(0, points.shape[1], room)
            ]
        )
        logs = np.log(np.maximum(values, 0)) - decay * (periods - nearer)
        return np.where(periods > 0, logs, -np.inf if density else 0)

    def _curve(self, periods: Array, since: Array, density: bool) -> Array:
        """Return P(W > periods D - since), or its derivative in `since`."""
        epochs = self._queue.epochs
        weights = epochs.counts(since)[0]
        if density:
            weights = (
                -np.diff(weights, prepend=0) * np.repeat(epochs.speed, since.shape[1])[:, None]
            )
        came = _padded(epochs.after(weights, epochs.arrivals.places).swapaxes(1, 2), 0, 1)
        at_least = suffix_sums(came).swapaxes(1, 2)
        enough = np.minimum(periods * epochs.servers, 2.0**62).astype(np.int64)
        wanted = enough[..., None] - np.arange(1, at_least.shape[2])
        short = by_phase(epochs.levels, "pmf", np.maximum(wanted, 0)) * (wanted >= 0)[..., None]
        long = by_phase(epochs.levels, "sf", enough - 1)
        return (short * at_least[:, :, 1:]).sum(axis=(2, 3)) + row_sums(long * at_least[:, :, 0])

    def _raw_moment(self, order: int) -> Array:
        if isinstance(self._queue, ConstantServer):
            return InvertedDelay(self._queue, self._served)._raw_moment(order)
        time = self._queue.epochs.time
        series = np.vstack([np.ones(len(time)), self._tail_series(order - 1)])
        if self._served:
            series = scaled(exponentials(np.ones(1), order), series)
        return moment_from(series[order], order, time)

    def _tail_series(self, order: int) -> Array:
        """Return the series of the integral of exp(s x) P(W > x D), period by period.

        With Q = c K + r, and b = (r + those who came since) // c, the periods in which the customer
        still waits are the first K and then b more.
        """
        epochs = self._queue.epochs
        c, (whole, above) = epochs.servers, epochs.grouped_series(order)
        units = (epochs.speed * epochs.time)[:, None] ** -np.arange(1.0, order + 2)
        weights = overshoots(*epochs.counts(epochs.time[:, None], order + 1)) * units[..., None]
        came = epochs.after(weights, epochs.arrivals.places).transpose(0, 2, 1, 3)
        came = suffix_sums(_padded(came, 0, c + -came.shape[1] % c))
        # Entry (i, r) is the weight of b > i, which takes c (i + 1) - r customers.
        more = came[:, c * np.arange(1, came.shape[1] // c)[:, None] - np.arange(c)]
        more = expanded(more, order)
        series = np.zeros((order + 1, len(came)))
        for a in range(order + 1):
            rest = order + 1 - a
            series[a:] += np.einsum("jmri,mi->jm", above[:rest], came[:, 0, a])
            for j in range(rest):
                series[a + j] += np.einsum("jmri,jmri->m", whole[: j + 1], more[j::-1, :, :, a])
        return series
