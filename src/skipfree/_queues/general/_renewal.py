"""GI/PH/1, from the chain of GI/M/1 type that arriving customers see.

Let the service law be (alpha, T) with exit rates t, and N = (-T)^-1. The age of the customer in
service has a density in proportion to alpha exp(S x), with S = T + R t alpha, and R = E[exp(S A)]
over an interarrival time A (Sengupta 1989). So both delays are phase-type, of the order of the
service, and the probability of waiting is alpha N R t.
"""

from typing import Any

import numpy as np

from ..._chains import solve_gim1
from ..._distribution import ContinuousDistribution, LevelDistribution
from ..._geometric import MatrixGeometric
from ..._input import Array
from ..._laws import as_law, flattened
from ..._limits import require_memory
from ..._matrix_exponential import MatrixExponential, occupation
from ..._processes import PH, Process
from ..._processes._algebra import row_sums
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
from ._series import identity, overshoots, power_sum

_NEGLIGIBLE = 1e-17


class RenewalArrivals(GeneralModel):
    """One server with phase-type service, and independent interarrival times of any law."""

    def prepare(self, arrival: Process, service: Process, load: Array) -> None:
        assert isinstance(service, PH)
        rows, order = self.batch.rows, service.order
        require_memory(
            2048 * len(rows) * order**2,
            f"{len(rows)} queues whose chains have {order} phases",
            "use fewer phases or models",
        )
        self.law, self.rho = as_law(arrival, self.shape, "arrival").take(rows), load
        self.alpha = flattened(service._alpha, self.shape, 1)[rows]
        self.exits = flattened(service._exits, self.shape, 1)[rows]
        self.T = flattened(service._T, self.shape, 2)[rows]
        self.speed = self.law.convenient(-np.diagonal(self.T, 0, 1, 2).min(axis=1))
        restarts = self.exits[:, :, None] * self.alpha[:, None, :]
        self.steps = np.stack([self.T, restarts], axis=1) / self.speed[:, None, None, None]
        self.steps[:, 0] = np.maximum(self.steps[:, 0] + np.eye(order), 0)
        self.R, self.terms = self._rate_matrix()
        self.ending = _applied(self.R, self.exits)
        self.waits = _applied(occupation(self.T, self.exits), self.ending)
        self.atom = 1 - row_sums(self.alpha * self.waits)
        self.batch.require(self.atom > 0, CHAIN_FAILED, Status.NOT_CONVERGED)

    def _blocks(self, weights: Array, tails: Array) -> Array:
        """Return the blocks with the number of steps between arrivals capped."""
        capped = np.column_stack([weights, tails[:, 0]])[:, None]
        blocks = power_sum(self.steps, capped, identity(self.steps))[:, 0]
        return np.pad(blocks, [(0, 0), (0, max(3 - blocks.shape[1], 0)), (0, 0), (0, 0)])

    def _step(self, R: Array) -> Array:
        """Return I + S / speed."""
        return self.steps[:, 0] + R @ self.steps[:, 1]

    def _rate_matrix(self) -> tuple[Array, int]:
        """Return R, and a cap beyond which either the weights or the powers of a step vanish."""
        terms = FEWEST_STEPS
        while True:
            weights, tails = self.law.counts(self.speed, terms)
            done = tails[:, 0] <= _NEGLIGIBLE
            if done.all() or terms >= WORTH_A_TRIAL:
                solution = self.solve_chain(self._blocks(weights, tails))
                self.batch.require(solution.success | ~done, CHAIN_FAILED, Status.NOT_CONVERGED)
                R = np.array(solution.R)
                left = np.linalg.matrix_power(self._step(R), terms).max(axis=(1, 2))
                done = tails[:, 0] * left <= _NEGLIGIBLE * R.max(axis=(1, 2)) + 1e-300
                if done.all():
                    return R, terms
            terms *= 2
            self.batch.require(
                done | affordable(terms, self.steps), too_long("R"), Status.TOO_LARGE
            )

    def solve_chain(self, blocks: Array) -> Any:
        return self.batch.solve(solve_gim1, "R", blocks)

    def whole_blocks(self) -> Array:
        terms = self.terms
        while True:
            excess = self.law.tails(self.speed, terms, 1)[:, 1]
            if (done := excess / self.law.mean() <= WHOLE * self.speed).all():
                return self._blocks(*self.law.counts(self.speed, terms))
            terms *= 2
            self.batch.require(
                done | affordable(terms, self.steps), too_long("`chain`"), Status.TOO_LARGE
            )

    def length(self) -> LevelDistribution:
        return self._levels(arriving=False)

    def length_at_arrivals(self) -> LevelDistribution:
        return self._levels(arriving=True)

    def _levels(self, arriving: bool) -> LevelDistribution:
        """Return the law with P(0) = empty and P(1 + k) = start R**k end."""
        if not len(self.batch.rows):
            return MatrixGeometric(self.status, np.ones((*self.shape, 1)))
        start = self.atom[:, None] * self.alpha
        if arriving:
            empty, end = self.atom, row_sums(self.R)
        else:
            # The integral of exp(S x) e over the time x from an arrival to the next.
            weights, tails = self.law.counts(self.speed, self.terms)
            since = overshoots(weights, np.pad(tails, [(0, 0), (0, 1)]))
            ones = np.ones(start.shape)[:, None, :, None]
            end = power_sum(self._step(self.R)[:, None], since, ones)[:, 0, 0, :, 0]
            empty, end = 1 - self.rho, end / (self.speed * self.law.mean())[:, None]
        options = self.batch.options
        parts = map(self.batch.shaped, (empty[:, None], start, self.R, end))
        return MatrixGeometric(
            self.status, *parts, on_error=options.on_error, workers=options.workers
        )

    def waiting(self) -> ContinuousDistribution:
        return self._delay(served=False)

    def sojourn(self) -> ContinuousDistribution:
        return self._delay(served=True)

    def _delay(self, served: bool) -> ContinuousDistribution:
        """Return the law with P(X > x) = alpha exp(S x) end, where -S end = atom flow."""
        if not len(self.batch.rows):
            return MatrixExponential(np.ones(1), -np.eye(1), np.ones(1), np.zeros(()), self.status)
        atom = self.atom[:, None]
        end, flow = (self.waits + atom, self.exits) if served else (self.waits, self.ending)
        S = self.T + self.ending[:, :, None] * self.alpha[:, None, :]
        start, S, end, at_zero, exits = map(
            self.batch.shaped, (self.alpha, S, end, self.atom * (not served), atom * flow)
        )
        workers = self.batch.options.workers
        return MatrixExponential(start, S, end, at_zero, self.status, exits=exits, workers=workers)


def _applied(matrix: Array, column: Array) -> Array:
    return (matrix @ column[..., None])[..., 0]
