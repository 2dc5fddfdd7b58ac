"""A sequence of blocks on its way to a kernel, and the words for what comes back."""

import numpy as np

from .._batch import run
from .._diagnose import invalid_model, model_at
from .._errors import SkipfreeError
from .._input import Array, compact
from .._kernels.passage import Solve
from .._method import Chain, uniformise
from .._options import Options
from .._solution import Facts, Index, convergence_error, new_facts, settle
from .._status import Status

EPS = float(np.finfo(float).eps)
_LANES_UP_TO = 1 << 17
"""Entries of one model beyond which a whole group of them is too much workspace."""


def trimmed(blocks: Array, least: int) -> Array:
    """Return `blocks` without those at the end that are zero in every model, down to `least`."""
    if blocks.shape[-3] <= least or not blocks.size:
        return blocks
    if np.count_nonzero(blocks[(0,) * (blocks.ndim - 3)][-1]):
        return blocks
    distinct = compact(blocks)
    used = np.flatnonzero(distinct.any(axis=(*range(blocks.ndim - 3), -2, -1)))
    if used.size and distinct.shape[-3] == 1:
        return blocks
    return blocks[..., : max(least, used[-1] + 1 if used.size else 0), :, :]


def padded(blocks: Array, least: int) -> Array:
    """Return `blocks`, followed by enough zero blocks to make `least`."""
    missing = least - blocks.shape[-3]
    if missing <= 0:
        return blocks
    return np.pad(blocks, [(0, 0)] * (blocks.ndim - 3) + [(0, missing), (0, 0), (0, 0)])


def facts_with_room(blocks: Array, copies: int, matrices: int = 1) -> Facts:
    """Allocate the facts, if so many `copies` of the blocks and further `matrices` will fit."""
    count, m = blocks.shape[-3:-1]
    shape = blocks.shape[:-3]
    # A single model is mostly workspace, which a batch shares.
    if not shape:
        copies += 1
    return new_facts(shape, (copies * count + matrices) * m * m)


def as_chain(blocks: Array, eps: float, options: Options) -> tuple[Chain, Array, Facts]:
    """Return `blocks` read as of M/G/1 type, with the flat status and the facts of each model."""
    facts = facts_with_room(blocks, 4)
    return *uniformise(padded(blocks, 3), eps, options, facts), facts


def as_rates(chain: Chain, local: int = 1) -> Array:
    """Return the blocks in continuous time, with a diagonal that is free of cancellation."""
    blocks, phases = chain.blocks.copy(), np.arange(chain.law.shape[-1])
    blocks[:, local, phases, phases] = 0
    blocks[:, local, phases, phases] = -blocks.sum(axis=(1, 3)) - chain.leak
    return blocks


def run_kernel(
    blocks: Array,
    eps: float,
    options: Options,
    facts: Facts,
    output: Array,
    *,
    upward: bool = False,
    known: bool = False,
) -> tuple[Array, Array, bool]:
    """Solve by the default method into `output`, or if that is `known`, only fill `facts`."""
    count, m = blocks.shape[-3:-1]
    kernel = Solve(output.shape[:-2], options, eps, blocks, upward, facts, output, known)
    stop_early = options.on_error == "raise" and not known
    return run(
        kernel, m, options.workers, lanes=count * m * m <= _LANES_UP_TO, stop_early=stop_early
    )


def settle_blocks(
    blocks: Array,
    eps: float,
    options: Options,
    status: Array,
    iterations: Array,
    outputs: tuple[Array, ...],
    *,
    local: int = 1,
    defective_keyword: bool = True,
) -> None:
    """Raise for the first model that failed, or write NaN over its `outputs`."""

    def explain(index: Index) -> SkipfreeError:
        if status[index] != Status.INVALID:
            return convergence_error(options, status[index], iterations[index])
        model = list(padded(model_at(blocks, status.shape, index, 3), local + 1))
        return invalid_model(
            model,
            [f"blocks[{k}]" for k in range(len(model))],
            local,
            options.row_tolerance(eps),
            defective=options.defective if defective_keyword else None,
        )

    settle(status, options.on_error, explain, outputs)
