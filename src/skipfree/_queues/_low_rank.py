"""PH/PH/1 at the cost of the sum of the two orders, where its QBD has their product.

Let a level rise through each interarrival time and fall through each service. The depth of the
first dip below the start is phase-type, from eta = alpha Psi, with Psi the return matrix of that
fluid. A wait is a geometric number of such dips: with Q = S + s eta, it is PH(eta, Q), and the
sojourn is PH(beta, Q) (Asmussen, 1992). The customers in the system are those who arrived during
a sojourn, which gives the lengths.
"""

import functools
from typing import Any

import numpy as np

from .._distribution import ContinuousDistribution, LevelDistribution
from .._fluid import solve_fluid
from .._geometric import MatrixGeometric
from .._input import Array
from .._limits import require_memory
from .._matrix_exponential import occupation
from .._processes import PH
from .._processes._algebra import closed, row_sums, times
from .._snapshot import Snapshot
from ._delay import Absorption, Delay, rescaled, time_unit
from ._markovian import Blocks, offered_load
from ._mixing import evolved
from ._result import QueueModel, QueueOptions, first_failure, screened
from ._servers import without_idle_phases

_FEW = 1 / 64  # a share below this is not taken as 1 minus the rest


class LowRankQueue(QueueModel):
    """PH/PH/1 with room for all. Private arrays have one batch axis."""

    name = "PH/PH/1"

    def __init__(self, arrival: PH, service: PH, options: QueueOptions) -> None:
        self.load = offered_load(arrival, service, 1)
        self.shape, self._processes, self._options = self.load.shape, (arrival, service), options
        self.status = screened(self.load, options, arrival.status, service.status)
        phases = arrival.order + service.order
        require_memory(
            80 * self.load.size * phases**2,
            f"{self.load.size} queues of orders {arrival.order} and {service.order}",
            "solve fewer at a time",
        )
        self._gap, self._work = self._flattened(arrival), self._flattened(service)
        self._mean_gap = np.broadcast_to(arrival._moment(1), self.shape).ravel()
        self._dip = self._first_passage(self._gap, self._work)
        self._no_wait = 1 - row_sums(self._dip)
        self._gap_spent = occupation(self._gap.moves, self._gap.exits)
        if (rare := (self._no_wait < _FEW) & self._solved).any():
            # Those who do not wait end the idle periods, which fill the share 1 - load of time.
            idle = row_sums(times(self._first_passage(self._work, self._gap), self._gap_spent))
            spare = (1 - self.load.ravel()) * self._mean_gap
            self._no_wait = np.divide(spare, idle, out=self._no_wait, where=rare & self._solved)
        self._dip = self._dip * self._solved[:, None]
        self._no_wait = np.where(self._solved, self._no_wait, 1.0)

    @property
    def _solved(self) -> Array:
        return self.status.ravel() == 0

    def _flattened(self, law: PH) -> Absorption:
        start, rates, exits = without_idle_phases(law)
        models, order = self.load.size, start.shape[-1]

        def flat(values: Array, *own: int) -> Array:
            return np.broadcast_to(values, self.shape + own).reshape(models, *own)

        parts = flat(start, order), flat(rates, order, order), flat(exits, order)
        return Absorption(*parts, np.zeros(models))

    def _first_passage(self, rising: Absorption, falling: Absorption) -> Array:
        """Return the phase of `falling` in which it first outlasts `rising`, as they take turns."""
        order = rising.start.shape[-1]
        turns = rising.then(rising.exits[:, :, None] * falling.start[:, None, :], falling).moves
        turns[:, order:, :order] = falling.exits[:, :, None] * rising.start[:, None, :]
        fluid = solve_fluid(
            closed(turns).reshape(self.shape + turns.shape[1:]),
            np.where(np.arange(turns.shape[-1]) < order, 1.0, -1.0),
            on_error=self._options.on_error,
            workers=self._options.workers,
        )
        self.status = first_failure(self.status, fluid.status)
        returns = fluid.Psi.reshape(len(turns), order, turns.shape[-1] - order)
        return np.where(self._solved[:, None], times(rising.start, returns), 0.0)

    def chain(self) -> Any:
        arrival, service = self._processes
        invalid = first_failure(np.zeros(self.shape), arrival.status, service.status)
        on_error = "nan" if invalid.any() else self._options.on_error
        blocks = Blocks(arrival, service, 1, self.load.size)
        return blocks.solve(invalid, on_error, self._options.workers)

    @functools.cached_property
    def _sojourn(self) -> Absorption:
        work = self._work
        moves = work.moves + work.exits[:, :, None] * self._dip[:, None, :]
        return Absorption(work.start, moves, work.exits * self._no_wait[:, None], work.atom)

    @functools.cached_property
    def _mean_wait(self) -> Array:
        depth = row_sums(times(self._dip, occupation(self._work.moves, self._work.exits)))
        return (depth / self._no_wait).reshape(self.shape)

    def _delay_law(self, delay: Absorption) -> ContinuousDistribution:
        unit = time_unit(np.broadcast_to(self._processes[1]._moment(1), self.shape).ravel())
        return rescaled(delay.in_unit(unit).law(self.status), unit, 0 * unit)

    def waiting(self) -> ContinuousDistribution:
        wait = Absorption(self._dip, self._sojourn.moves, self._sojourn.exits, self._no_wait)
        return Delay(self._mean_wait, functools.partial(self._delay_law, wait), self.status)

    def sojourn(self) -> ContinuousDistribution:
        mean = self._mean_wait + self._processes[1]._moment(1)
        return Delay(mean, functools.partial(self._delay_law, self._sojourn), self.status)

    @functools.cached_property
    def _counts(self) -> tuple[Array, Array, Array]:
        """R = E[exp(Q A)]; the same for the time to the next arrival; and (I - R) e."""
        anytime = times(self._gap.start, self._gap_spent) / self._mean_gap[:, None]
        both = evolved(self._sojourn, self._gap, np.stack([self._gap.start, anytime], axis=1))
        ending = row_sums(both[:, 1] * self._sojourn.exits[:, None, :]) * self._mean_gap[:, None]
        return both[:, 0], both[:, 1], ending

    def _length_law(self, empty: Array, first: Array) -> LevelDistribution:
        """Return the law with P(N = 0) = empty and P(N > k) = beta first R^k e."""
        R, _, ending = self._counts
        # A QBD with one more phase, which takes the mass that R loses, has R in its own R. From
        # its blocks, high powers keep the digits that squaring would lose.
        down, local, up = np.zeros((3, len(R), R.shape[1] + 1, R.shape[1] + 1))
        down[:, -1, -1], local[:, :-1, -1], up[:, :-1, :-1] = 1, ending, R
        rates = up.copy()
        rates[:, :, -1] = row_sums(up)
        start, end = (np.pad(v, [(0, 0), (0, 1)]) for v in (times(self._work.start, first), ending))
        arrays = (empty[:, None], start, rates, end, down, local, up)
        batched = [array.reshape(self.shape + array.shape[1:]) for array in arrays]
        return MatrixGeometric(
            self.status,
            *batched[:4],
            blocks=Snapshot(*batched[4:]),
            on_error=self._options.on_error,
            workers=self._options.workers,
        )

    def length(self) -> LevelDistribution:
        return self._length_law(1 - self.load.ravel(), self._counts[1])

    def length_at_arrivals(self) -> LevelDistribution:
        return self._length_law(self._no_wait, self._counts[0])

    def length_at_departures(self) -> LevelDistribution:
        return self.length_at_arrivals()  # each level is crossed as often upwards as downwards
