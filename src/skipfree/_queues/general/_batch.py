"""The models of a batch that are being solved, and the way back to the whole batch."""

import abc
import copy
import functools
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from ..._distribution import Distribution
from ..._errors import ConvergenceError, ModelError
from ..._input import Array, Shape, batch_shape, located, position
from ..._laws import ScipyRenewal
from ..._limits import require_memory
from ..._options import collecting, report
from ..._processes import Process
from ..._processes._algebra import row_sums
from ..._status import Status
from .._result import QueueModel, QueueOptions, screened

FEWEST_STEPS, MOST_STEPS = 16, 2**17
"""Uniformised steps in one service or interarrival time."""
WORTH_A_TRIAL = 128
"""Steps from which a chain is solved to see if the rest of them matter."""
MOST_WORK = 2**35
"""Multiplications for the blocks of one model: some seconds' worth."""
WHOLE = 1e-13
"""The share of the mean time that the blocks of `chain` may leave out."""
CHAIN_FAILED = "the chain of this queue could not be solved; try a load further from 1"


class Batch:
    """The `rows` of a flattened batch whose `status` is still success.

    Everything else in this package sees only those rows, so it never meets a failed model.
    """

    def __init__(self, status: Array, options: QueueOptions) -> None:
        self.shape: Shape = status.shape
        self.status, self.options, self.rows = status, options, np.flatnonzero(status == 0)

    def spread(self, values: Array) -> Array:
        """Return `values` for the flattened batch, with NaN for the models that failed."""
        result = np.full((self.status.size, *values.shape[1:]), np.nan)
        result[self.rows] = values
        return result

    def shaped(self, values: Array) -> Array:
        """Return `values` with the shape of the batch."""
        return self.spread(values).reshape(self.shape + values.shape[1:])

    def without(self, wrong: Array, status: Status) -> "Batch":
        """Return the batch in which the `wrong` ones among the rows have failed."""
        statuses = self.status.flatten()
        statuses[self.rows[wrong]] = status
        return Batch(statuses.reshape(self.shape), self.options)

    def require(self, right: Any, message: str, status: Status) -> None:
        """Fail the models that are not `right`. Under ``on_error="nan"`` the rest start again."""
        if right.all():
            return
        if self.options.on_error == "nan":
            raise _Narrowed(self.without(~right, status))
        index = position(int(self.rows[right.argmin()]), self.shape)
        kind = ModelError if status == Status.NOT_UNIQUE else ConvergenceError
        raise kind(located(index) + message, index=index, status=status)

    def solve(self, solver: Callable[..., Any], result: str, blocks: Array, *arguments: Any) -> Any:
        """Return the solution, whose matrix is named `result`; failures are in its status."""
        solve = functools.partial(
            solver, blocks, *arguments, on_error="nan", workers=self.options.workers
        )
        with collecting():  # a sweep is told the status of the queue, not of the chains behind it
            solution = solve()
            # Slowly changing phases show as small entries, which a tolerance in norm may blur.
            found = getattr(solution, result)
            small = (found > 0) & (found < 1e-4 * found.max(axis=(-2, -1), keepdims=True))
            count, m = blocks.shape[-3:-1]
            return (
                solve(tol=1e-16) if small.any() and count**2 * m**3 <= MOST_WORK / 4 else solution
            )


class _Narrowed(Exception):
    def __init__(self, batch: Batch) -> None:
        self.batch = batch


def affordable(count: Array | int, steps: Array, laws: int = 1) -> Any:
    """Return whether `count` powers of the polynomials `steps` may be summed for so many `laws`."""
    degree, phases = steps.shape[1] - 1, steps.shape[-1]
    blocks = count * (np.arange(degree + 1) @ row_sums(steps)).max(axis=1) + 200 * degree
    work = count * blocks * degree * phases**3 * laws
    return (count <= MOST_STEPS) & ((work <= MOST_WORK) | (count <= 8 * WORTH_A_TRIAL))


def too_long(what: str) -> str:
    """Return the message for a series that cannot be summed."""
    return (
        f"{what} would need a longer series than the limit of {MOST_STEPS} uniformised steps, or "
        "fewer where the blocks are many, and a series cut short is not used; bring the rates "
        "closer to one over the mean time, or fit a PH to the law"
    )


def _leniently(
    process: Process, figure: Callable[[Process], Array], options: QueueOptions
) -> tuple[Array, Array]:
    """Return a `figure` of each law, and its status; NaN for one that cannot be integrated."""
    try:
        return figure(process), process.status
    except ConvergenceError:
        if options.on_error == "raise" or not isinstance(process, ScipyRenewal):
            raise
    values, status = np.full(process.shape, np.nan), np.array(process.status, dtype=np.int8)
    for row in range(values.size):
        try:
            values.flat[row] = figure(process._taken(process.shape, np.array([row])))[0]
        except ConvergenceError as error:
            status.flat[row] = error.status
    return values, status


class GeneralModel(QueueModel):
    """A queue with unlimited room that is solved for the stable models of its batch."""

    def __init__(
        self, name: str, arrival: Process, service: Process, servers: int, options: QueueOptions
    ) -> None:
        self.name, self.servers = name, servers
        self.shape = batch_shape(arrival=arrival.shape, service=service.shape)
        models = math.prod(self.shape)
        size = getattr(arrival, "order", 1) * servers
        require_memory(
            256 * models * min(size, 10**100) ** 2,
            f"{models} queues whose chains have {size} phases",
            "use fewer servers, phases or models",
        )
        with np.errstate(all="ignore"):
            rate, arriving = _leniently(arrival, lambda process: process._rate(), options)
            mean, serving = _leniently(service, lambda process: process._moment(1), options)
            load = rate * mean / servers
            self.load = np.array(np.broadcast_to(load, self.shape))
        self._processes = arrival, service
        self._bare = dict(vars(self))
        self.batch = Batch(screened(self.load, options, arriving, serving), options)
        vars(self).update(vars(self._surviving(lambda model: model, self.batch)[0]))
        self.status = self.batch.status

    def _on(self, batch: Batch) -> Self:
        """Return the same queues, prepared afresh for the rows of `batch`."""
        model = copy.copy(self)
        model.__dict__ = self._bare | {"_bare": self._bare, "batch": batch, "status": batch.status}
        if len(batch.rows):
            model.prepare(*self._processes, self.load.ravel()[batch.rows])
        return model

    def _surviving(self, measure: Callable[[Self], Any], batch: Batch | None) -> tuple[Any, Batch]:
        """Return `measure` for the rows of `batch`, or the present ones, that do not fail in it."""
        while True:
            try:
                with np.errstate(all="ignore"):
                    model = self if batch is None else self._on(batch)
                    return measure(model), model.batch
            except _Narrowed as narrowed:
                batch = narrowed.batch
            except ConvergenceError as error:
                batch = batch or self.batch
                if batch.options.on_error == "raise":
                    raise
                batch = self._without_culprits(measure, batch, error.status)

    def _without_culprits(
        self, measure: Callable[[Self], Any], batch: Batch, status: Status
    ) -> Batch:
        """Find by halving the models behind an error that names none."""
        first = np.arange(len(batch.rows)) < len(batch.rows) / 2
        if first.all():
            return batch.without(first, status)
        statuses = batch.status.flatten()
        for half in (first, ~first):
            left = self._surviving(measure, batch.without(~half, status))[1]
            statuses[batch.rows[half]] = left.status.flat[batch.rows[half]]
        if np.array_equal(statuses, batch.status.flat):  # they fail only together
            statuses[batch.rows] = status
        return Batch(statuses.reshape(self.shape), batch.options)

    def measured(self, measure: Callable[[Self], Any]) -> Any:
        """Return `measure` of this model; under ``on_error="nan"`` a failure costs one queue."""
        result, batch = self._surviving(measure, None)
        if batch is not self.batch:
            report(batch.status)
        return result

    @abc.abstractmethod
    def prepare(self, arrival: Process, service: Process, load: Array) -> None:
        """Do the work that every measure needs, for the rows of `batch`."""

    @abc.abstractmethod
    def whole_blocks(self) -> Array:
        """Return the blocks of the chain, with nothing that counts left out."""

    @abc.abstractmethod
    def solve_chain(self, blocks: Array) -> Any:
        """Return the solution of the chain with these `blocks`."""

    def chain(self) -> Any:
        return self.measured(GeneralModel._chain)

    def _chain(self) -> Any:
        some = len(self.batch.rows)
        blocks = self.whole_blocks() if some else np.empty((0, self.servers + 2, 1, 1))
        solution = self.solve_chain(self.batch.shaped(blocks))
        solved = np.ravel(solution.success)[self.batch.rows]
        self.batch.require(solved, CHAIN_FAILED, Status.NOT_CONVERGED)
        return solution

    def length_at_departures(self) -> Any:
        # Each step down from k + 1 matches a step up from k, if a batch comes in one by one.
        return self.length_at_arrivals()


class Partial(Distribution):
    """A distribution that is computed for the rows of a `Batch`."""

    def __init__(self, batch: Batch) -> None:
        status = batch.status if batch.shape else Status(int(batch.status))
        self._set(shape=batch.shape, status=status, _batch=batch)

    _batch: Batch

    def _solved(self, compute: Callable[..., Array], *points: Array) -> Array:
        """Return what `compute` gives for the rows, at their `points`, for the whole batch."""
        rows = self._batch.rows
        if not len(rows):
            return np.full(points[0].shape if points else self._models, np.nan)
        return self._batch.spread(compute(*(part[rows] for part in points)))

    @abc.abstractmethod
    def _raw_moment(self, order: int) -> Array:
        """Return a moment of the rows, with NaN where an intermediate result left the range."""

    def _moment(self, order: int) -> Array:
        def checked() -> Array:
            values = self._raw_moment(order)
            message = f"moment {order} leaves the range of doubles on the way; ask for a lower one"
            self._batch.require(~np.isnan(values), message, Status.TOO_LARGE)
            return values

        return self._solved(checked)
