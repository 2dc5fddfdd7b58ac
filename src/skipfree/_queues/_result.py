"""The solution of a queue, and what each kind of queue must supply for it."""

import abc
import dataclasses
import functools
from typing import Any

import numpy as np

from .. import _options
from .._distribution import ContinuousDistribution, LevelDistribution
from .._errors import UnstableError
from .._frozen import Frozen, read_only
from .._input import Array, Shape, located, position, spread
from .._solution import per_model
from .._status import Status

CRITICAL = 1 - 8 * np.finfo(float).eps
"""A load from here on cannot be told from 1."""


@dataclasses.dataclass(frozen=True)
class QueueOptions:
    """The checked keywords of `solve_queue`; `on_error` is "raise" or "nan"."""

    on_error: str = "raise"
    workers: int = 1


def screened(load: Array, options: QueueOptions, *statuses: Any, finite: bool = False) -> Array:
    """Return the status of each queue, from its `load` and the `statuses` of its processes.

    Overload is an error unless the capacity is `finite` or `options` ask for NaN.
    """
    load = np.asarray(load)
    status = first_failure(np.zeros(load.shape), *statuses)
    overloaded = (status == 0) & ~(load < CRITICAL)
    if finite or not np.count_nonzero(overloaded):
        return status
    if options.on_error == "raise":
        index = position(int(overloaded.argmax()), load.shape)
        raise UnstableError(
            f"{located(index)}the load is {load[index]:.12g}, but must be below 1 for the queue to "
            'settle; slow the arrivals, add servers, set a `capacity`, or pass on_error="nan"',
            index=index,
        )
    return first_failure(status, overloaded * Status.UNSTABLE)


def first_failure(*statuses: Any) -> Array:
    """Return, for each model, the first of `statuses` that is not success."""
    result = np.zeros((), np.int8)
    for status in statuses:
        result = np.where(result, result, np.asarray(status, np.int8))
    return result


class QueueModel(abc.ABC):
    """One kind of queue, solved for a batch. It must pickle.

    A subclass sets the four attributes, raising under ``on_error="raise"``, and supplies the
    methods. Each is called at most once, and only if the user asks. Distributions have the batch's
    shape and carry the status. Arrays have the batch's shape, and any value for a failed model.
    """

    name: str  # in Kendall's notation
    shape: Shape
    status: Array
    load: Array  # arrival rate * mean service time / servers

    @abc.abstractmethod
    def chain(self) -> Any:
        """Return the solution of the underlying structured chain."""

    @abc.abstractmethod
    def length(self) -> LevelDistribution: ...

    @abc.abstractmethod
    def length_at_arrivals(self) -> LevelDistribution: ...

    @abc.abstractmethod
    def length_at_departures(self) -> LevelDistribution: ...

    @abc.abstractmethod
    def waiting(self) -> ContinuousDistribution: ...

    @abc.abstractmethod
    def sojourn(self) -> ContinuousDistribution: ...

    def utilization(self) -> Array:
        return self.load

    def loss_probability(self) -> Array:
        return np.zeros(self.shape)


class QueueSolution(Frozen):
    """The long-run behaviour of a queue, or of a batch of queues.

    Each measure is computed when it is first asked for. A queue that failed has NaN in all of
    them.

    Attributes
    ----------
    shape : tuple of int
        Shape of the batch.
    load : float or ndarray
        Arrival rate times mean service time, over the number of servers. It counts lost customers
        too, and is kept for an overloaded queue.
    status : Status or ndarray of int8
        Outcome for each queue.
    """

    shape: Shape
    load: Any
    status: Any
    _model: QueueModel

    def __init__(self, model: QueueModel) -> None:
        status = np.array(spread(np.asarray(model.status), model.shape), dtype=np.int8)
        load = np.array(spread(np.asarray(model.load), model.shape), dtype=float)
        if np.count_nonzero(status):
            load[(status == Status.INVALID) | (status == Status.NOT_UNIQUE)] = np.nan
            _options.report(status)
        self._set(_model=model, shape=model.shape, status=per_model(status))
        self._set(load=load if model.shape else load[()])

    @property
    def success(self) -> Any:
        """Whether each queue was solved."""
        return self.status == 0

    @functools.cached_property
    def length(self) -> LevelDistribution:
        """The number of customers in the system, waiting or in service, at an arbitrary time."""
        return self._model.length()

    @functools.cached_property
    def length_at_arrivals(self) -> LevelDistribution:
        """The number that an arriving customer finds, whether it is then admitted or lost."""
        return self._model.length_at_arrivals()

    @functools.cached_property
    def length_at_departures(self) -> LevelDistribution:
        """The number that a customer leaves behind at the end of its service."""
        return self._model.length_at_departures()

    @functools.cached_property
    def waiting(self) -> ContinuousDistribution:
        """The time from an admitted customer's arrival to its service; cdf(0) is the atom at 0."""
        return self._model.waiting()

    @functools.cached_property
    def sojourn(self) -> ContinuousDistribution:
        """The time from an admitted customer's arrival to its departure."""
        return self._model.sojourn()

    @functools.cached_property
    def utilization(self) -> Any:
        """The share of time for which a server is busy."""
        return self._masked(self._model.utilization())

    @functools.cached_property
    def loss_probability(self) -> Any:
        """The share of customers who find the system full."""
        return self._masked(self._model.loss_probability())

    @functools.cached_property
    def chain(self) -> Any:
        """The solution of the underlying structured chain, with its G or R."""
        return self._model.chain()

    def _masked(self, values: Array) -> Any:
        result = np.where(self.success, values, np.nan)
        return read_only(result) if self.shape else result[()]

    def __repr__(self) -> str:
        if self.shape:
            facts = f"batch {self.shape}, {np.count_nonzero(self.success)} solved"
        else:
            facts = f"load {self.load:.6g}" + ("" if self.success else f", {self.status.name}")
        return f"<QueueSolution: {self._model.name}, {facts}>"
