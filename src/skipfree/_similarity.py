"""The duals of Taylor and Van Houdt (2010), as changes of scale of a `Chain` of M/G/1 type."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._batch import run
from ._input import Array
from ._kernels.passage import FindTwist
from ._method import Chain, Outcome
from ._options import Options
from ._status import POSITIVE, TRANSIENT, Status

Solver = Callable[[Chain, Options], Outcome]
_SMALLEST_WEIGHT = 1e-150


class Similarity(NamedTuple):
    """The dual with blocks ``tau^(k-1) W^-1 A_k W``, where ``W = diag(weights)``.

    If `transposed`, the transpose of A_k stands for it. Batch axes come first.
    """

    tau: Array
    weights: Array
    transposed: bool

    def _ratios(self) -> Array:
        return self.weights[..., None, :] / self.weights[..., :, None]

    def _turned(self, matrix: Array) -> Array:
        return np.swapaxes(matrix, -1, -2) if self.transposed else matrix

    def blocks(self, blocks: Array) -> Array:
        """Return the dual's blocks."""
        # In two halves, since a block may be tiny just where the power of tau overflows.
        powers = np.arange(-1, blocks.shape[-3] - 1)[:, None, None]
        tau = self.tau[..., None, None, None]
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            dual = self._turned(blocks) * tau ** (powers // 2) * tau ** (powers - powers // 2)
            dual *= self._ratios()[..., None, :, :]
        return np.ascontiguousarray(np.where(self._turned(blocks) == 0, 0.0, dual))

    def to_dual(self, matrix: Array) -> Array:
        """Return what the solution `matrix` of the original equation is for the dual."""
        return self._turned(matrix) * self._ratios() / self.tau[..., None, None]

    def from_dual(self, matrix: Array) -> Array:
        """Return the solution of the original equation, given that of the dual's."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self._turned(matrix / self._ratios() * self.tau[..., None, None])

    def of_model(self, index: int) -> "Similarity":
        """Return the dual of one model of a flat batch."""
        return Similarity(np.asarray(self.tau[index]), self.weights[index], self.transposed)


def usable(weights: Array, least: float = _SMALLEST_WEIGHT) -> Array:
    """Return the models whose `weights` are all at least `least` times their largest."""
    return np.asarray((weights > least * weights.max(axis=-1, keepdims=True)).all(axis=-1))


def reverse(chain: Chain, laws: Array) -> tuple[Chain, Similarity]:
    """Return the Ramaswami dual, given positive stationary `laws` of the phases.

    A phase keeps its total rate and its killing, and a class keeps its drift.
    """
    similarity = Similarity(np.ones(len(laws)), laws, True)
    return chain._replace(blocks=similarity.blocks(chain.blocks)), similarity


def twist(
    chain: Chain, wanted: Array, workers: int, least: float = _SMALLEST_WEIGHT
) -> tuple[Chain, Similarity]:
    """Return the combined dual of the `wanted` models that have one, and the others as they are.

    Weights below `least` times the largest rule a dual out.
    """
    count, length, m, _ = chain.blocks.shape
    similarity = Similarity(np.ones(count), np.ones((count, m)), False)
    chosen = np.flatnonzero(wanted & (chain.classes == 1))
    if not chosen.size:
        return chain, similarity
    tau, weights, law, found = _root_and_vector(chain.among(chosen), workers)
    found &= usable(weights, least)
    chosen, tau, weights, law = chosen[found], tau[found], weights[found], law[found]
    blocks = Similarity(tau, weights, False).blocks(chain.blocks[chosen])
    drift = np.einsum("ni,k,nki->n", law, np.arange(-1.0, length - 1), blocks.sum(axis=-1))
    similarity.tau[chosen], similarity.weights[chosen] = tau, weights
    rises = chain.recurrence[chosen] == POSITIVE
    dual = Chain(*(field.copy() for field in chain))
    dual.blocks[chosen], dual.leak[chosen], dual.law[chosen] = blocks, 0, law
    dual.drift[chosen] = np.where(rises, 1, -1) * np.abs(drift)
    dual.recurrence[chosen] = np.where(rises, TRANSIENT, POSITIVE)
    return dual, similarity


def _root_and_vector(chain: Chain, workers: int) -> tuple[Array, Array, Array, Array]:
    """Return tau, its right vector, the dual's law, and where they were found.

    Every entry of the vector must be right to rounding: when phases mix slowly, less than that
    gives a dual whose rows sum to 1 all the same, but whose G is another.
    """
    from ._methods.shifts import root

    guess = root(chain, workers)
    # Next to 1, the search does better from 1 itself.
    distant = guess.found & usable(guess.right) & (np.abs(guess.tau - 1) > 1e-3)
    log_root = np.log(np.where(distant, guess.tau, 1))
    weights = np.where(distant[:, None], guess.right, 1)
    law = np.where(distant[:, None], guess.left * weights, chain.law)
    kernel = FindTwist(chain, log_root, weights, law)
    status = run(kernel, law.shape[-1], workers, lanes=False)[0]
    return np.exp(log_root), weights, law, status == Status.SUCCESS


def solve_through(
    solve: Solver,
    dual: Chain,
    similarity: Similarity,
    options: Options,
) -> Outcome:
    """Run `solve` on `dual`, with start, iterates and result in the original's terms."""
    inner = dataclasses.replace(options)
    if options.start is not None:
        inner.start = similarity.to_dual(options.start)
    if options.observer is not None:
        inner.observer = options.observer.through(
            lambda index, iterate: similarity.of_model(index).from_dual(iterate)
        )
    outcome = solve(dual, inner)
    return outcome._replace(matrix=similarity.from_dual(outcome.matrix))
