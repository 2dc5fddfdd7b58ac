"""BMAP/SM/1, of which BMAP/G/1 is the case with one mode.

The phase is the pair (service mode, arrival phase). With A(z) the generating function of the
arrivals during one service, the number in the system at an arbitrary time is the level of the
M/G/1-type chain whose boundary row is A too (Takine 2000).

The blocks come from uniformisation, with the number of steps in a service capped at some N. The cap
does no harm in either of two cases. One is that the mass beyond it is negligible. The other serves
heavy tails: after N steps so many customers have come that the phase is forgotten before the queue
is short again. Then G is unchanged, the lower levels are unchanged up to a known factor, and what
lies beyond the cap enters the moments through the law's own moments.
"""

import dataclasses
import functools
from typing import Any

import numpy as np
from scipy import special

from ..._chains import solve_mg1
from ..._distribution import ContinuousDistribution, LevelDistribution
from ..._input import Array
from ..._limits import require_memory
from ..._processes import BMAP, Process
from ..._processes._algebra import closed, kron, recurrent_phases, row_sums, stationary_law
from ..._status import Status
from ._batch import (
    CHAIN_FAILED,
    FEWEST_STEPS,
    WHOLE,
    WORTH_A_TRIAL,
    GeneralModel,
    affordable,
    too_long,
)
from ._decay import decay_rate, length_decay
from ._delay import InvertedDelay
from ._forgiving import delays, lengths
from ._length import LevelCurve, QueueLength, convolved
from ._moments import length_series
from ._series import identity, power_sum
from ._traffic import Arrivals, Service

_NEGLIGIBLE = 1e-17


@dataclasses.dataclass
class Capped:
    """What is known of the queue with at most `steps` uniformised steps in a service."""

    steps: int
    counts: list[tuple[Array, Array]]
    blocks: Array | None = None
    levels: Any = None


class SingleServer(GeneralModel):
    """One server, batch Markovian arrivals and semi-Markov service times."""

    def prepare(self, arrival: Process, service: Process, load: Array) -> None:
        assert isinstance(arrival, BMAP)
        self.arrivals = Arrivals.of(arrival, self.shape, self.batch.rows)
        self.service = Service.of(service, self.shape, self.batch.rows)
        self.rho, self.phases = load, self.arrivals.order * self.service.order
        require_memory(
            2048 * len(load) * self.phases**2,
            f"{len(load)} queues whose chains have {self.phases} phases",
            "use fewer phases or models",
        )
        self.service_rate = self.arrivals.rate / load
        self.speed = self.service.laws[0].convenient(self.arrivals.speed())
        self.steps = self.arrivals.steps(self.speed)
        self._capped: dict[int, Capped] = {}
        self._excesses: dict[int, list[Array]] = {}
        # With one phase there is nothing to forget, and the cap can be zero.
        self.G, self.fewest = np.ones((len(load), 1, 1)), 0
        if self.phases > 1:
            self.batch.require(
                recurrent_phases(self.generator).any(axis=1),
                "the modes of `service` and the phases of `arrival` move in step, so the long run "
                "depends on the start; let one of them change at random",
                Status.NOT_UNIQUE,
            )
            self.G = self._first_passage()
        self.idle = (1 - load)[:, None] * stationary_law(self.G)

    @functools.cached_property
    def decay(self) -> Array:
        """The rate at which the tail of the workload falls."""
        return decay_rate(self.arrivals, self.service)

    @property
    def generator(self) -> Array:
        """The rates of the pair (mode of the next customer to come, arrival phase)."""
        moves = self.service.transitions
        powers = (np.linalg.matrix_power(moves, k) for k in range(self.arrivals.degree + 1))
        return closed(np.sum([*map(kron, powers, self.arrivals.blocks.swapaxes(0, 1))], axis=0))

    def busy_step(self, G: Array) -> Array:
        """Return one uniformised step of the phase, skipping the busy periods that it starts."""
        total = np.zeros(G.shape)
        for step in self.steps.swapaxes(0, 1)[::-1]:
            total = total @ G + kron(np.eye(self.service.order), step)
        return total

    def capped(self, steps: int, order: int = 2) -> Capped:
        """Return the laws of the number of steps in a service, with tails up to `order`."""
        known = self._capped.get(steps)
        if known is None or known.counts[0][1].shape[1] <= order:
            require_memory(
                32 * steps * (order + 1) * len(self.rho),
                "the weights",
                "solve fewer models at a time",
            )
            counts = [law.counts(self.speed, steps, order) for law in self.service.laws]
            known = dataclasses.replace(known, counts=counts) if known else Capped(steps, counts)
            self._capped[steps] = known
        return known

    def blocks(self, capped: Capped) -> Array:
        """Return the blocks of the capped chain."""
        if capped.blocks is None:
            weights = np.stack([np.column_stack([w, t[:, 0]]) for w, t in capped.counts], axis=1)
            counted = power_sum(self.steps, weights, identity(self.steps))
            size = (len(counted), max(counted.shape[2], 3), self.phases, self.phases)
            require_memory(
                32 * np.prod(size, dtype=float), "the blocks", "use fewer phases or models"
            )
            blocks = np.zeros(size)
            for share, arrivals in zip(self.service.shares, counted.swapaxes(0, 1), strict=True):
                blocks[:, : counted.shape[2]] += kron(share[:, None], arrivals)
            blocks[:, 0] += kron(self.service.instant, np.eye(self.arrivals.order))
            capped.blocks = blocks
        return capped.blocks

    def _affordable(self, steps: int) -> Array:
        return affordable(steps, self.steps, len(self.service.laws))

    def _beyond(self, steps: int) -> tuple[Array, Array]:
        """Return the probability that a service takes `steps` or more, and the mean excess."""
        if steps not in self._excesses:
            self._excesses[steps] = [law.tails(self.speed, steps, 1) for law in self.service.laws]
        tails = self._excesses[steps]
        mass, excess = (self.service.average([t[:, j] for t in tails]) for j in (0, 1))
        return mass, excess

    def _tilted_excess(self, steps: int) -> Array:
        """Return about E[M u**M; M >= steps], where a step counts u times as a long queue builds.

        If that is negligible, so is the effect of the cap on an exponential tail, at every level.
        """
        self._beyond(steps)
        tilt, sums = 1 + self.decay / self.speed, []
        for law, (mass, excess) in zip(
            self.service.laws, (t.T for t in self._excesses[steps]), strict=True
        ):
            ratio = np.fmax(excess / (mass + excess), 1 / (1 + law.abscissa() / self.speed))
            first = np.exp(np.log(np.maximum(mass, 1e-300)) + steps * np.log(tilt))
            sums.append(steps * first / np.maximum(1 - tilt * ratio, 0) ** 2)
        return self.service.worst(sums)

    def negligible(self, capped: Capped, order: int) -> Array:
        """Return whether the steps beyond the cap add nothing to the moments up to `order`."""
        j, shares = np.arange(order + 1), []
        choices = np.triu(special.binom(capped.steps, abs(j - j[:, None])))
        for law, (_, tails) in zip(self.service.laws, capped.counts, strict=True):
            whole = law.binomial_moments(self.speed, order)
            beyond = np.where(np.isinf(whole), 0, tails[:, : order + 1]) @ choices
            shares.append(np.where(np.isinf(whole) | (beyond == 0), 0, beyond / whole).max(axis=1))
        return self.service.worst(shares) <= _NEGLIGIBLE

    def exact_levels(self, steps: int, G: Array) -> Array:
        """Return the highest level that the cap cannot disturb, or a negative number."""
        forgetting = _mixing_time(G, steps * self.arrivals.degree)
        return np.where(self._mixed(steps, G), _fewest_arrivals(self.steps, steps) - forgetting, -1)

    def _mixed(self, steps: int, G: Array) -> Array:
        slowest = [
            _mixing_time(step, steps) for step in (self.busy_step(G), self.steps.sum(axis=1))
        ]
        return np.maximum(*slowest) <= steps

    def _forgets(self, steps: int, G: Array) -> Array:
        """Return whether the phase is forgotten when the work of so many steps is done."""
        # With one mode, that phase follows the powers of the busy step exactly.
        return (
            self._mixed(steps, G) if self.service.order == 1 else self.exact_levels(steps, G) >= 0
        )

    def _first_passage(self) -> Array:
        steps = FEWEST_STEPS
        while True:
            capped = self.capped(steps)
            done = self.negligible(capped, 1)
            if done.all() or steps >= WORTH_A_TRIAL:
                # No solve is wasted on a cap that the arrival phase alone shows to be too low.
                hopeful = done | (_mixing_time(self.steps.sum(axis=1), steps) <= steps)
                if hopeful.all():
                    solution = self.solve_chain(self.blocks(capped))
                    self.batch.require(solution.success, CHAIN_FAILED, Status.NOT_CONVERGED)
                    done |= self._forgets(steps, solution.G)
                    if done.all():
                        self.fewest = steps
                        return np.array(solution.G)
                else:
                    done = hopeful
            del self._capped[steps]
            steps *= 2
            self.batch.require(done | self._affordable(steps), too_long("G"), Status.TOO_LARGE)

    def capped_for(self, order: int) -> Capped:
        """Return a cap that is harmless for the moments of `order`."""
        steps = self.fewest
        while self.phases > 1:
            done = self.negligible(self.capped(steps, order + 1), order + 1)
            if done.all() or (done := done | self._forgets(steps, self.G)).all():
                break
            steps *= 2
            message = too_long(f"the moment of order {order}")
            self.batch.require(done | self._affordable(steps), message, Status.TOO_LARGE)
        return self.capped(steps, order + 1)

    def infinite(self, order: int) -> Array:
        """Return whether lengths and delays have an infinite moment of `order`."""
        moments = [law.binomial_moments(self.service_rate, order + 1) for law in self.service.laws]
        return np.isinf(self.service.worst([moment[:, -1] for moment in moments]))

    def solve_chain(self, blocks: Array) -> Any:
        return self.batch.solve(solve_mg1, "G", blocks)

    def whole_blocks(self) -> Array:
        steps = max(self.fewest, FEWEST_STEPS)
        allowed = WHOLE * self.speed / self.service_rate
        while not (done := self._beyond(steps)[1] <= allowed).all():
            steps *= 2
            self.batch.require(
                done | self._affordable(steps), too_long("`chain`"), Status.TOO_LARGE
            )
        return self.blocks(self.capped(steps))

    def kernel(self, arriving: bool) -> Array:
        if arriving:
            return np.tile(self.arrivals.places, self.service.order)
        return np.ones((len(self.rho), 1, self.phases))

    def level_curve(self, which: LevelCurve, kernel: Array, points: Array) -> Array:
        steps, values = max(self.fewest, FEWEST_STEPS), np.ones(points.shape)
        while True:
            mass, excess = self._beyond(steps)
            # A bound on the share of time in the busy periods that the cap has changed.
            doubt = ((excess + mass * steps) * self.arrivals.degree / (1 - self.rho) ** 2)[:, None]
            safe = (points <= self.exact_levels(steps, self.G)[:, None]) | (doubt < 1e-300)
            light = (self._tilted_excess(steps) / (1 - self.rho))[:, None] * (points + 1.0) <= 1e-15
            if (safe | light | (doubt <= 1e-14 * values)).all():
                values = convolved(self._levels(self.capped(steps)), which, kernel, points)
                # The load that the cap took away belongs to levels beyond the safe ones.
                cut = np.where(light, 0, (excess * self.arrivals.rate / self.speed)[:, None])
                spare = 1 - self.rho[:, None]
                values = (spare * values + cut * (which == "sf")) / (spare + cut)
            done = (safe | light | (doubt <= 1e-14 * values)).all(axis=1)
            if done.all():
                return values
            steps *= 2
            message = too_long(f"level {points.max()}")
            self.batch.require(done | self._affordable(steps), message, Status.TOO_LARGE)

    def _levels(self, capped: Capped) -> Any:
        if capped.levels is None:
            blocks = self.blocks(capped)
            levels = self.solve_chain(blocks).stationary(boundary=blocks)
            self.batch.require(levels.success, CHAIN_FAILED, Status.NOT_CONVERGED)
            capped.levels = levels
        return capped.levels

    def level_series(self, order: int) -> tuple[Array, Array]:
        return length_series(self, order), self.infinite(order)

    def level_decay(self) -> Array:
        return length_decay(self.arrivals, self.decay)

    def length(self) -> LevelDistribution:
        return lengths(self, functools.partial(QueueLength, arriving=False))

    def length_at_arrivals(self) -> LevelDistribution:
        return lengths(self, functools.partial(QueueLength, arriving=True))

    def waiting(self) -> ContinuousDistribution:
        return delays(self, functools.partial(InvertedDelay, served=False))

    def sojourn(self) -> ContinuousDistribution:
        return delays(self, functools.partial(InvertedDelay, served=True))


def _mixing_time(step: Array, limit: int) -> Array:
    """Return a power of the stochastic `step` whose rows agree to rounding, or inf past `limit`."""
    result, power = np.full(len(step), np.inf if step.shape[-1] > 1 else 0.0), 1
    while power <= limit and np.isinf(result).any():
        # Rounding hides a spread of 1e-16, but squaring the matrix squares its spread.
        spread = row_sums(np.ptp(step, axis=1))
        result = np.minimum(result, np.where(spread <= 1e-8, 2 * power, np.inf))
        step, power = step @ step, 2 * power
    return result


def _fewest_arrivals(steps: Array, count: int) -> Array:
    """Return how many customers `count` steps almost surely bring, by Chernoff's bound."""
    slopes = 2.0 ** np.arange(-12, 4)
    powers = np.einsum("tk,mkij->mtij", np.exp(-np.outer(slopes, range(steps.shape[1]))), steps)
    logs = np.zeros(powers.shape[:2])
    for _ in range(count.bit_length() - 1):  # the count is a power of two
        powers = powers @ powers
        size = np.maximum(row_sums(powers).max(axis=-1), 1e-300)
        powers, logs = powers / size[..., None, None], 2 * logs + np.log(size)
    return ((np.log(_NEGLIGIBLE) - logs) / slopes).max(axis=1) - steps.shape[1]
