"""The contract between the chain families and their named methods."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._batch import run
from ._errors import ModelError
from ._input import Array, Shape, as_matrix
from ._kernels.chain import Uniformise
from ._options import Abilities, Options
from ._solution import Facts
from ._status import Status


class Chain(NamedTuple):
    """Valid models in discrete time, with the batch flattened to a first axis of length n.

    A continuous model is uniformised at a power of two, so its off-diagonal entries stay exact.
    Block 0 goes one level down, unless the family says otherwise, and block 1 stays.
    """

    blocks: Array
    """(n, K, m, m), contiguous; with `leak`, rows sum to 1."""
    leak: Array
    """(n, m): the probability of killing."""
    law: Array
    """(n, m): the stationary law of the phases, in the closed class that drifts up the most."""
    drift: Array
    """(n,): that class's drift per step."""
    recurrence: Array
    """(n,): codes of `_status`; killing counts as transient."""
    classes: Array
    """(n,): closed classes of phases. They are irreducible if that is 1 and `law` is positive."""
    rate: Array
    """(n,): the uniformisation rate, 1 for a discrete model."""

    def among(self, models: Array) -> "Chain":
        """Return the chain of those models."""
        return Chain(*(field[models] for field in self))


class Outcome(NamedTuple):
    """What a method returns for a `Chain`."""

    matrix: Array
    """(n, m, m): G or R. Anything where the status is a failure."""
    status: Array
    iterations: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method(Abilities):
    """A named method. It never raises for one model's sake: that is what the status is for.

    `options.start` reaches it as None or with shape (n, m, m). It reports success only for the
    minimal nonnegative solution.
    """

    solve: Callable[[Chain, Options], Outcome]
    gives: str = "G"


def uniformise(
    blocks: Array,
    eps: float,
    options: Options,
    facts: Facts,
    *,
    local: int = 1,
    upward: bool = False,
) -> tuple[Chain, Array]:
    """Check (..., K, m, m) blocks and fill `facts`. Return all models, and their flat status."""
    shape, core = facts.drift.shape, blocks.shape[-3:]
    count, m = math.prod(shape), core[-1]
    outputs = (
        np.empty(shape + core),
        np.empty((*shape, m)),
        np.empty((*shape, 1, m)),
        np.empty(shape),
        np.empty(shape, np.intc),
    )
    kernel = Uniformise(shape, options, eps, blocks, local, upward, facts, outputs)
    status = run(kernel, m, options.workers)[0]
    rate = outputs[3].reshape(count)
    chain = Chain(
        outputs[0].reshape(count, *core),
        outputs[1].reshape(count, m),
        outputs[2].reshape(count, m),
        facts.drift.reshape(count) / rate,
        facts.recurrence.reshape(count),
        outputs[4].reshape(count),
        rate,
    )
    return chain, status.reshape(count)


def flat_start(start: object, shape: Shape, core: Shape) -> Array | None:
    """Return the user's `start` with shape (n, *core), or None."""
    if start is None:
        return None
    array = as_matrix("start", start, square=False)[0].astype(float, copy=False)
    try:
        if array.shape[-2:] != core:
            raise ValueError
        flat = np.broadcast_to(array, shape + core).reshape(math.prod(shape), *core)
    except ValueError:
        raise ModelError(
            f"`start` has shape {array.shape}; pass {core}, or that after the batch's {shape}"
        ) from None
    if not (np.isfinite(array).all() and (array >= -1e-8).all()):
        raise ModelError("`start` must be finite and nonnegative; pass zeros, or a nearby solution")
    return flat


def apply(
    solve: Callable[[Chain, Options], Outcome],
    chain: Chain,
    options: Options,
    models: Array,
    into: Outcome,
) -> None:
    """Run `solve` on the models where the mask `models` is true, and write the results `into`."""
    chosen = np.flatnonzero(models)
    if not chosen.size:
        return
    if chosen.size < models.size:
        chain = chain.among(chosen)
        options = dataclasses.replace(
            options,
            start=None if options.start is None else options.start[chosen],
            observer=options.observer and options.observer.among(chosen),
        )
    for whole, part in zip(into, solve(chain, options), strict=True):
        whole[chosen] = part


def solve_valid(
    solve: Callable[[Chain, Options], Outcome], chain: Chain, status: Array, options: Options
) -> Outcome:
    """Run `solve` on what `uniformise` returned, unless an invalid model is about to be raised."""
    count, _, m, _ = chain.blocks.shape
    outcome = Outcome(np.zeros((count, m, m)), status, np.zeros(count, np.intc))
    valid = status == Status.SUCCESS
    if options.on_error == "nan" or valid.all():
        apply(solve, chain, options, valid, outcome)
    return outcome
