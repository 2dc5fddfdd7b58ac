"""MAP/MAP/1 and MAP/PH/c as quasi-birth-death processes.

The level is the number in the system. The phase is that of the arrivals, which varies slowest,
and that of the servers. Levels below the number of servers are the boundary.
"""

import abc
import functools
import itertools
import math
from typing import Any

import numpy as np

from .._distribution import ContinuousDistribution, LevelDistribution, widened
from .._errors import ModelError
from .._geometric import MatrixGeometric
from .._input import Array, batch_shape, located, spread
from .._limits import require_memory
from .._matrix_exponential import occupation
from .._processes import BMAP, PH
from .._processes._algebra import identity, kron, kron_sum, row_sums, times
from .._qbd import BoundaryLevel, solve_qbd
from .._solution import per_model
from .._status import Status
from ._delay import Absorption, Delay, rarity, rescaled, time_unit
from ._result import QueueModel, QueueOptions, first_failure, screened
from ._servers import markovian_server, phase_count, phase_type_servers, without_idle_phases
from ._stages import StagedDelay

_COPIES = 20  # matrices of the size of a block that are alive at once
_LEVEL_OVERHEAD = 20_000  # bytes of Python objects for a boundary level
_IN_STEP = (
    "the long run depends on the start: the phases of `arrival` and `service` both go round a "
    "cycle from customer to customer, and so stay in step, or their rates are too far apart for "
    "double precision to tell; let one of them break its cycle now and then"
)


def offered_load(arrival: BMAP | PH, service: BMAP | PH, servers: int) -> Array:
    """Return the load of each queue, unless even one number for each is too much."""
    models = math.prod(batch_shape(arrival=arrival.shape, service=service.shape))
    require_memory(200 * models, f"a batch of {models} queues", "solve fewer at a time")
    with np.errstate(over="ignore"):
        return np.asarray(arrival._rate() * service._moment(1) / float(min(servers, 10**300)))


class Blocks:
    """The QBD of a queue. Each block has the batch shape of the processes that it depends on."""

    def __init__(self, arrival: BMAP | PH, service: BMAP | PH, servers: int, models: int) -> None:
        if isinstance(service, PH):
            law = without_idle_phases(service)
            _require_room(arrival.order, law[0].shape[-1], servers, models)
            self.servers = phase_type_servers(*law, servers)
        else:
            _require_room(arrival.order, service.order, servers, models)
            self.servers = markovian_server(service)
        if isinstance(arrival, PH):
            start, self.hidden, exits = without_idle_phases(arrival)
            self.arriving = exits[..., :, None] * start[..., None, :]
        else:
            self.hidden, self.arriving = (
                arrival._blocks[..., 0, :, :],
                arrival._blocks[..., 1, :, :],
            )

    def lifted(self, block: Array) -> Array:
        """Return a move of the servers as a move of the whole phase."""
        return kron(identity(self.hidden.shape[-1]), block)

    def up(self) -> Array:
        return kron(self.arriving, identity(self.servers.local[-1].shape[-1]))

    def solve(self, status: Array, on_error: str, workers: int) -> Any:
        """Return G and R, with NaN for the queues whose processes are invalid."""
        local = kron_sum(self.hidden, self.servers.local[-1])
        if status.any():
            local = np.where(status[..., None, None] != 0, np.nan, local)
        down = self.lifted(self.servers.handover)
        return solve_qbd(down, local, self.up(), on_error=on_error, workers=workers)

    def boundary(self) -> list[BoundaryLevel]:
        servers = self.servers
        return [
            BoundaryLevel(
                kron_sum(self.hidden, local), kron(self.arriving, begin), self.lifted(end)
            )
            for local, begin, end in zip(servers.local, servers.begin, servers.finish, strict=False)
        ]


def _require_room(arrival_order: int, service_order: int, servers: int, models: int) -> None:
    """Refuse a state space that cannot fit, before any of it is listed."""
    way_out = "use fewer servers, fewer phases, or fewer models at a time"
    require_memory(_LEVEL_OVERHEAD * min(servers, 10**100), f"{servers} servers", way_out)
    phases = arrival_order * phase_count(service_order, servers)
    # The sum of the squared sizes of the boundary levels is at most this many times the last.
    levels = 1 + servers / service_order
    shown = phases if phases < 10**15 else f"about 1e{math.log10(phases):.0f}"
    require_memory(
        8 * max(models, 1) * min(phases, 10**100) ** 2 * (_COPIES + 5 * levels),
        f"{models} queue{'s' * (models != 1)} with {shown} phases in a level",
        way_out,
    )


class MarkovianQueue(QueueModel):
    """What the queues with and without a capacity share. Private arrays have one batch axis."""

    def __init__(
        self,
        arrival: BMAP | PH,
        service: BMAP | PH,
        servers: int,
        capacity: int | None,
        options: QueueOptions,
    ) -> None:
        kinds = ["PH" if isinstance(process, PH) else "MAP" for process in (arrival, service)]
        self.load = offered_load(arrival, service, servers)
        self.shape = self.load.shape
        status = screened(self.load, options, arrival.status, service.status, finite=bool(capacity))
        self._blocks = Blocks(arrival, service, servers, self.load.size)
        self.name = "/".join([*kinds, str(servers)]) + (f"/{capacity}" if capacity else "")
        self._rate, self._service_mean = arrival._rate(), service._moment(1)
        self._servers, self._capacity = servers, capacity
        invalid = first_failure(np.zeros(self.shape), arrival.status, service.status)
        on_error = "nan" if invalid.any() else options.on_error
        self._chain = self._blocks.solve(invalid, on_error, options.workers)
        try:
            self._length = self._chain.stationary(*self._blocks.boundary(), capacity=capacity)
        except ModelError as error:
            if error.status == Status.NOT_UNIQUE:
                error.args = (located(error.index or ()) + _IN_STEP,)
            raise
        self.status = first_failure(status, self._length.status)
        self._length._set(status=per_model(self.status))

    @abc.abstractmethod
    def _mean_wait(self) -> Array:
        """Return it with the shape of the batch."""

    @abc.abstractmethod
    def _delay_law(self, with_service: bool) -> ContinuousDistribution: ...

    def chain(self) -> Any:
        return self._chain

    def length(self) -> LevelDistribution:
        return self._length

    def waiting(self) -> ContinuousDistribution:
        mean, build = self._mean_wait(), functools.partial(self._delay_law, False)
        # By Little's law, a line too short for doubles takes the mean of a slow queue with it.
        if np.count_nonzero(lost := (self._rate < 1e-10) & (mean * self._rate < 1e-290)):
            mean = np.where(lost, self._batched(build().mean()), mean)
        return Delay(mean, build, self.status)

    def sojourn(self) -> ContinuousDistribution:
        mean = self._mean_wait() + self._service_mean
        return Delay(mean, functools.partial(self._delay_law, True), self.status)

    def _flat(self, values: Array, axes: int) -> Array:
        """Return `values`, whose last `axes` axes belong to one model, with one batch axis."""
        values = np.asarray(values)
        own = values.shape[values.ndim - axes :]
        return spread(values, self.shape + own).reshape(self.load.size, *own)

    def _batched(self, values: Array) -> Array:
        return values.reshape(self.shape + values.shape[1:])

    def _solved(self, values: Array, axes: int) -> Array:
        """Flatten a result of the chain, with zeros for the queues that failed."""
        values = self._flat(values, axes)
        if self.status.any():
            values = np.where(self.status.reshape((-1,) + (1,) * axes) == 0, values, 0.0)
        return values

    @functools.cached_property
    def _intensity(self) -> Array:
        """The arrival rate in each arrival phase, over its mean."""
        return self._flat(row_sums(self._blocks.arriving) / np.asarray(self._rate)[..., None], 1)

    def _seen(self, levels: Array) -> Array:
        """Turn (models, count, phases) of the chain into what arrivals see, by server phase."""
        order = self._intensity.shape[-1]
        split = levels.reshape(*levels.shape[:2], order, levels.shape[-1] // order)
        return np.einsum("mkas,ma->mks", split, self._intensity)

    def _levels(self, numbers: Array) -> tuple[Array, Array]:
        """Return levels of one size by phase, as mantissas and an exponent for each level."""
        with np.errstate(all="ignore"):
            size = self._length._sizes[numbers[0]]
            levels, exponents = self._length._listed_level(size, numbers)
        return self._solved(self._batched(levels), 2), self._solved(
            self._batched(exponents[..., 0]), 1
        )

    @functools.cached_property
    def _free(self) -> tuple[list[Array], Array]:
        """What arrivals see of each level that has a free server, and the exponents of those."""
        local = self._blocks.servers.local
        seen: list[Array] = []
        exponents = []
        for _, alike in itertools.groupby(range(self._servers), lambda k: local[k].shape[-1]):
            levels, powers = self._levels(np.array(list(alike)))
            seen += list(self._seen(levels).swapaxes(0, 1))
            exponents.append(powers)
        return seen, np.concatenate(exponents, axis=1)

    @property
    def _found_free(self) -> Array:
        """The mantissas of the chances that an arrival finds each number below the servers."""
        return np.stack([row_sums(seen) for seen in self._free[0]], axis=-1)

    @property
    def _unit(self) -> Array:
        return time_unit(self._flat(self._service_mean, 0))

    def _own_service(self, with_service: bool, admitted: Array | float) -> Absorption:
        """Return what is left of the delay of those who find a free server: nothing, or service."""
        servers, models = self._blocks.servers, self.load.size
        pairs = zip(self._free[0], servers.first_phase, strict=True)
        starts = np.stack([times(seen, self._flat(first, 2)) for seen, first in pairs], axis=1)
        start = widened(starts, self._free[1][..., None]).sum(axis=1) / admitted
        if with_service:
            moves, exits = self._flat(servers.own_moves, 2), self._flat(servers.own_exits, 1)
            return Absorption(start, moves, exits, np.zeros(models))
        empty = np.zeros((models, 0))
        return Absorption(empty, np.zeros((models, 0, 0)), empty, row_sums(start))

    def _entry(self) -> Array:
        """Return the rates at which the first in line enters each phase of its own service."""
        servers = self._blocks.servers
        return self._flat(servers.finish[-1] @ servers.first_phase[-1], 2)


class InfiniteQueue(MarkovianQueue):
    """A queue with room for all."""

    @functools.cached_property
    def _all_busy(self) -> tuple[Array, Array]:
        """The first level without a free server, by phase, and its exponent."""
        levels, exponents = self._levels(np.array([self._servers]))
        return levels[:, 0], exponents

    def length_at_arrivals(self) -> LevelDistribution:
        return self._at_arrivals

    def length_at_departures(self) -> LevelDistribution:
        return self._at_arrivals  # each level is crossed as often upwards as downwards

    @functools.cached_property
    def _at_arrivals(self) -> LevelDistribution:
        start, exponent = self._all_busy
        end = np.repeat(self._intensity, self._blocks.servers.local[-1].shape[-1], axis=-1)
        return MatrixGeometric(
            self.status,
            self._batched(self._found_free),
            self._batched(start),
            self._chain.R,
            self._batched(end),
            exponents=self._batched(np.concatenate([self._free[1], exponent], axis=1)),
            blocks=self._chain._blocks,
            on_error="nan",
            workers=self._chain._workers,
        )

    def _mean_wait(self) -> Array:
        return self._length._means[..., 1] / self._rate

    def _delay_law(self, with_service: bool) -> ContinuousDistribution:
        # The age of the first in line is a fluid whose return matrix is G. So the wait has the
        # density pi_c up exp(K x) down e / rate, with K = I (x) S + G up (Sengupta, 1990).
        blocks, servers = self._blocks, self._blocks.servers
        up, G = self._flat(blocks.up(), 2), self._solved(self._chain.G, 2)
        order = self._intensity.shape[-1]
        ending = np.tile(self._flat(row_sums(servers.finish[-1]), 1), order)
        # Scaled by weight = (-K)^-1 down e, the matrix K has row sums that need no subtraction.
        spent = occupation(self._solved(self._chain.U, 2), ending)
        later = self._length._geometric_sum(self._batched(row_sums(up)))
        weight = 1 + row_sums(spent * self._solved(self._batched(later), 1)[:, None, :])
        moves = (blocks.lifted(self._flat(servers.local[-1], 2)) + G @ up) * weight[:, None, :]
        busy, exponent = self._all_busy
        boost = rarity(exponent) * (not with_service)
        start = times(busy, up / self._flat(self._rate, 0)[:, None, None]) * weight
        start = widened(start, exponent + boost)
        own = self._own_service(with_service, 1.0)
        wait = Absorption(start, moves / weight[..., None], ending / weight, own.atom)
        if with_service:
            wait = wait.then(np.tile(self._entry(), (order, 1)) / weight[..., None], own)
        return rescaled(wait.in_unit(self._unit).law(self.status), self._unit, boost[:, 0])


class FiniteQueue(MarkovianQueue):
    """A queue that loses the customers who find it full."""

    _capacity: int

    @functools.cached_property
    def _busy(self) -> tuple[Array, Array]:
        """The levels without a free server, as (models, count, phases), and their exponents."""
        return self._levels(np.arange(self._servers, self._capacity + 1))

    @functools.cached_property
    def _found(self) -> tuple[Array, Array]:
        """Mantissa and exponent of the probability that an arrival finds each number."""
        levels, exponents = self._busy
        found = np.concatenate([self._found_free, row_sums(self._seen(levels))], axis=-1)
        return found, np.concatenate([self._free[1], exponents], axis=-1)

    @functools.cached_property
    def _admitted(self) -> Array:
        """The share of customers who are not lost, with shape (models, 1)."""
        share = widened(*self._found)[:, :-1].sum(axis=-1)
        return np.where(self.status.ravel() == 0, share, 1)[:, None]

    def _found_below(self, limit: int) -> LevelDistribution:
        found, exponents = self._found
        exponents = self._batched(np.pad(exponents[:, :limit], [(0, 0), (0, 1)]))
        return MatrixGeometric(self.status, self._batched(found[:, :limit]), exponents=exponents)

    def length_at_arrivals(self) -> LevelDistribution:
        return self._found_below(self._capacity + 1)

    def length_at_departures(self) -> LevelDistribution:
        return self._found_below(self._capacity)

    def loss_probability(self) -> Array:
        found, exponents = self._found
        return np.minimum(widened(found[:, -1], exponents[:, -1]), 1).reshape(self.shape)

    def utilization(self) -> Array:
        return np.minimum(self.load * self._admitted.reshape(self.shape), 1)

    def _mean_wait(self) -> Array:
        levels, exponents = self._busy
        in_line = widened(row_sums(levels), exponents) @ np.arange(levels.shape[1])
        return (in_line / self._admitted[:, 0]).reshape(self.shape) / self._rate

    def _delay_law(self, with_service: bool) -> ContinuousDistribution:
        servers, unit, (levels, exponents) = self._blocks.servers, self._unit, self._busy
        start = self._seen(levels) / self._admitted[..., None]
        start[:, -1] = 0  # the lost
        boost = rarity(exponents.max(axis=1)) * (not with_service)
        own = self._own_service(with_service, self._admitted).in_unit(unit)
        entry = self._entry()[..., : own.start.shape[-1]]
        hidden, handover, entry = (
            widened(rates, unit[:, None, None])
            for rates in (self._flat(servers.local[-1], 2), self._flat(servers.handover, 2), entry)
        )
        law = StagedDelay(
            start, exponents + boost[:, None], hidden, handover, own, entry, self.status.ravel()
        )
        return rescaled(law, unit, boost)
