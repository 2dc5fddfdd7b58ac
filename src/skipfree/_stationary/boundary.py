"""Boundaries as users write them, turned into arrays whose shapes fit the chain."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._chains.blocks import padded, trimmed
from .._errors import ModelError
from .._input import Array, Shape, as_blocks, as_matrix, batch_shape, compact
from .._limits import require_memory


def is_ragged(value: Any) -> bool:
    """Return whether `value` is a sequence whose items differ in shape."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and value.ndim == 1 and is_ragged(list(value))
    if not isinstance(value, list | tuple):
        return False
    try:
        return len({np.shape(item) for item in value}) > 1
    except ValueError:
        return True


def first_and_rest(name: str, value: Any, m: int, *, across: bool) -> tuple[Array, Array, float]:
    """Return B_0, the stack B_1, B_2, ... and their epsilon.

    The later blocks lead from the boundary to levels of `m` phases if `across`, and otherwise back.
    """
    if is_ragged(value):
        items, epsilons = zip(
            *(as_matrix(f"{name}[{k}]", item, square=not k) for k, item in enumerate(value)),
            strict=True,
        )
        first, rest, eps = items[0], list(items[1:]), max(epsilons)
    else:
        stack, eps = as_blocks(name, value)
        first, rest = stack[..., 0, :, :], [stack[..., 1:, :, :]] * (stack.shape[-3] > 1)
        if rest and stack.shape[-1] == m:
            return first, rest[0], eps
        rest = [first] * len(rest)  # of the wrong size, which is reported below
    core = (first.shape[-1], m) if across else (m, first.shape[-1])
    rest = [sized(f"{name}[{k}]", item, core) for k, item in enumerate(rest, 1)]
    if not rest:
        return first, np.zeros((0, *core)), eps
    batch = batch_shape(**{f"{name}[{k}]": item.shape[:-2] for k, item in enumerate(rest, 1)})
    require_room(batch, len(rest) * math.prod(core))
    return first, np.stack([np.broadcast_to(item, batch + core) for item in rest], axis=-3), eps


def sized(name: str, block: Array, core: Shape) -> Array:
    """Return `block` if it is `core` in its last two axes. A plain 0 stands for a block of them."""
    if block.shape == (1, 1) and not block.item():
        return np.zeros(core)
    if block.shape[-2:] != core:
        raise ModelError(
            f"`{name}` has shape {block.shape[-2:]}, but must be {core}: it leads from a level of "
            f"{core[0]} phases to one of {core[1]}; give it a row for each phase that it leaves"
        )
    return block


def crossing(name: str, value: Any, core: Shape) -> tuple[Array | None, float]:
    """Return the block between levels 0 and 1 and its epsilon, or None for the chain's own."""
    if value is not None:
        block, eps = as_matrix(name, value, square=False)
        return sized(name, block, core), eps
    if core[0] != core[1]:
        raise ModelError(
            f"level 0 and level 1 differ in size, so the chain's own block cannot join them; pass "
            f"`{name}`, with shape {core}"
        )
    return None, 0.0


def own_blocks(solution: Any, least: int) -> Array:
    """Return at least `least` blocks of the chain, with broadcast batch axes left short."""
    blocks = solution._blocks.arrays()[0]
    blocks = np.broadcast_to(short := compact(blocks), short.shape[:-3] + blocks.shape[-3:])
    return lengthened(trimmed(blocks, least), least)


def lengthened(stack: Array, least: int) -> Array:
    """Return `stack` padded with zero blocks to `least`, if the batch leaves room for that."""
    if stack.shape[-3] < least:
        require_room(stack.shape[:-3], least * math.prod(stack.shape[-2:]))
    return padded(stack, least)


def side_by_side(stack: Array) -> Array:
    """Return the blocks (..., K, rows, columns) as one block row."""
    *batch, count, rows, columns = stack.shape
    require_room(tuple(batch), count * rows * columns)
    return stack.swapaxes(-3, -2).reshape(*batch, rows, count * columns)


def joined(matrices: Sequence[Array], axis: int = -1) -> Array:
    """Concatenate matrices whose batch axes broadcast."""
    batch = batch_shape(**{f"boundary[{k}]": a.shape[:-2] for k, a in enumerate(matrices)})
    require_room(batch, sum(math.prod(a.shape[-2:]) for a in matrices))
    return np.concatenate([np.broadcast_to(a, batch + a.shape[-2:]) for a in matrices], axis)


def require_room(shape: Shape, doubles: int) -> None:
    """Refuse a batch that cannot have so many `doubles` for each model."""
    require_memory(
        8 * doubles * (math.prod(shape) + 8),
        f"the stationary distributions of {math.prod(shape):,} models of this size",
        "solve fewer at a time, as skipfree.sweep does",
    )
