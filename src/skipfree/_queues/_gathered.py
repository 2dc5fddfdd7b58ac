"""A batch whose queues differ in servers or capacity: solved in groups, and put together."""

import math
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from .._distribution import ContinuousDistribution, Distribution, LevelDistribution
from .._errors import ModelError, SkipfreeError
from .._input import Array, Shape, as_real, batch_shape, located, position
from .._limits import require_memory
from .._options import collecting
from .._processes import Process
from .._solution import per_model, settle
from .._status import Status
from ._result import QueueModel, QueueOptions, QueueSolution, first_failure, screened

Solver = Callable[[Process, Process, int, int | None, QueueOptions], QueueSolution]


class GatheredQueue(QueueModel):
    """One group for each pair of servers and capacity; `solve` takes each as a flat batch."""

    name = "several sizes"

    def __init__(
        self,
        arrival: Process,
        service: Process,
        servers: Any,
        capacity: Any,
        options: QueueOptions,
        solve: Solver,
    ) -> None:
        counts = as_real("servers", servers)[0]
        if isinstance(capacity, list | tuple):
            capacity = [math.inf if room is None else room for room in capacity]
        rooms = as_real("capacity", math.inf if capacity is None else capacity)[0]
        self.shape = shape = batch_shape(
            arrival=arrival.shape, service=service.shape, servers=counts.shape, capacity=rooms.shape
        )
        models = math.prod(shape)
        require_memory(200 * models, f"a batch of {models} queues", "solve fewer at a time")
        counts, rooms = np.broadcast_to(counts, shape), np.broadcast_to(rooms, shape)
        whole = (counts == np.floor(counts)) & (rooms == np.floor(rooms)) & (counts < np.inf)
        status = np.where(whole & (counts >= 1) & (rooms >= counts), 0, Status.INVALID)
        settle(
            status,
            options.on_error,
            lambda index: ModelError(
                f"`servers` is {counts[index]:g} and `capacity` is {rooms[index]:g}, but they must "
                "be whole numbers with 1 <= servers <= capacity; a capacity of inf is no limit"
            ),
        )
        with np.errstate(all="ignore"):
            self.load = arrival._rate() * service._moment(1) / counts
        unlimited = np.where(rooms < np.inf, 0.0, self.load)
        screened(unlimited, options, status, arrival.status, service.status)
        valid = np.flatnonzero(status == 0)
        pairs = np.stack([counts.ravel()[valid], rooms.ravel()[valid]], axis=1)
        self._groups: dict[tuple[int, int | None], tuple[Array, QueueSolution]] = {}
        for count, room in np.unique(pairs, axis=0).tolist():
            rows = valid[(pairs == (count, room)).all(axis=1)]
            size = int(count), int(room) if room < math.inf else None
            try:
                # A sweep must hear of failures by their place in the whole batch, not in a group.
                with collecting():
                    group = solve(
                        arrival._taken(shape, rows), service._taken(shape, rows), *size, options
                    )
            except SkipfreeError as error:
                if error.index:
                    message = str(error).removeprefix(located(error.index))
                    error.index = position(int(rows[error.index]), shape)
                    error.args = (located(error.index) + message,)
                raise
            self._groups[size] = rows, group
        self.status = first_failure(status, _gather(self._parts("status"), shape, 0))

    def _parts(self, name: str) -> list[tuple[Array, Any]]:
        return [(rows, getattr(group, name)) for rows, group in self._groups.values()]

    def chain(self) -> Any:
        return {size: group.chain for size, (_, group) in self._groups.items()}

    def length(self) -> LevelDistribution:
        return GatheredLengths(self._parts("length"), self.status)

    def length_at_arrivals(self) -> LevelDistribution:
        return GatheredLengths(self._parts("length_at_arrivals"), self.status)

    def length_at_departures(self) -> LevelDistribution:
        return GatheredLengths(self._parts("length_at_departures"), self.status)

    def waiting(self) -> ContinuousDistribution:
        return GatheredDelays(self._parts("waiting"), self.status)

    def sojourn(self) -> ContinuousDistribution:
        return GatheredDelays(self._parts("sojourn"), self.status)

    def utilization(self) -> Array:
        return _gather(self._parts("utilization"), self.shape, np.nan)

    def loss_probability(self) -> Array:
        return _gather(self._parts("loss_probability"), self.shape, np.nan)


def _gather(parts: list[tuple[Array, Any]], shape: Shape, missing: float, *core: int) -> Array:
    whole = np.full((math.prod(shape), *core), missing)
    for rows, values in parts:
        whole[rows] = values
    return whole.reshape(shape + core)


class _Gathered(Distribution):
    """Hands each question to the distributions of the groups."""

    def __init__(self, parts: list[tuple[Array, Distribution]], status: Array) -> None:
        own = _gather([(rows, law.status) for rows, law in parts], status.shape, 0)
        self._set(shape=status.shape, status=per_model(first_failure(status, own)))
        self._parts = parts

    def _each(self, hook: str, *arguments: int) -> Array:
        parts = [(rows, getattr(law, hook)(*arguments)) for rows, law in self._parts]
        return _gather(parts, (self._models,), np.nan)

    def _at(self, hook: str, *points: Array) -> Array:
        parts = [
            (rows, getattr(law, hook)(*(p[rows] for p in points))) for rows, law in self._parts
        ]
        return _gather(parts, (self._models,), np.nan, points[0].shape[1])

    def _cdf(self, points: Array) -> Array:
        return self._at("_cdf", points)

    def _sf(self, points: Array) -> Array:
        return self._at("_sf", points)

    def _logsf(self, points: Array) -> Array:
        return self._at("_logsf", points)

    def _quantile(self, below: Array, above: Array) -> Array:
        return self._at("_quantile", below, above)

    def _moment(self, order: int) -> Array:
        return self._each("_moment", order)

    def _variance(self) -> Array:
        return self._each("_variance")

    def _deviation(self) -> Array:
        return self._each("_deviation")

    def _decay_rate(self) -> Array:
        return self._each("_decay_rate")

    def _highest(self) -> Array:
        return self._each("_highest")


class GatheredLengths(_Gathered, LevelDistribution):
    """The number of customers in queues of several sizes."""

    def _pmf(self, points: Array) -> Array:
        return self._at("_pmf", points)

    def level(self, k: Any) -> NoReturn:
        """Refuse: the phases differ from queue to queue."""
        raise ModelError(
            "queues of several sizes share no phases; use pmf(), or solve one `servers` and "
            "`capacity` at a time"
        )


class GatheredDelays(_Gathered, ContinuousDistribution):
    """A delay in queues of several sizes."""

    def _pdf(self, points: Array) -> Array:
        return self._at("_pdf", points)
