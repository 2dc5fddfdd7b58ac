"""The stationary distributions of chains that G describes: M/G/1-type and non-skip-free."""

import math
from typing import Any

import numpy as np

from .._batch import run
from .._chains import solve_mg1, solve_nsf
from .._diagnose import model_at
from .._errors import ModelError
from .._input import Array, as_blocks, as_matrix, as_real, batch_shape
from .._kernels import stationary
from .._solution import Index
from .boundary import (
    crossing,
    first_and_rest,
    is_ragged,
    joined,
    lengthened,
    own_blocks,
    require_room,
    side_by_side,
)
from .problem import Problem
from .ramaswami import RecursiveLevels, Terms

_LANES_UP_TO = 1 << 14  # entries of the boundary, beyond which a group outgrows the cache


def mg1(solution: Any, boundary: Any = None, down: Any = None) -> RecursiveLevels:
    """Return the distribution with `boundary` from level 0 to 0, 1, ..., and `down` from 1 to 0."""
    blocks = own_blocks(solution, 3)
    m = blocks.shape[-1]
    if boundary is None:
        top, eps = _reflected(blocks, 1), None
    else:
        local, rises, eps = first_and_rest("boundary", boundary, m, across=True)
        top = joined([local, side_by_side(lengthened(rises, 1))])
    fall, fall_eps = crossing("down", down, (m, top.shape[-2]))
    if fall is not None:
        eps = max(eps or 0, fall_eps)
    return _levels(solution, blocks, solution.G, top, eps, fall)


def nsf(solution: Any, boundary: Any = None) -> RecursiveLevels:
    """Return the distribution whose first `depth` block rows are `boundary`."""
    depth = solution.depth
    blocks = own_blocks(solution, depth + 2)
    m = blocks.shape[-1]
    if boundary is None:
        top, eps = _reflected(blocks, depth), None
    else:
        top, eps = _first_rows(boundary, depth, m)
    return _levels(solution, blocks, solution.first_row, top, eps, None)


def _reflected(blocks: Array, depth: int) -> Array:
    """Return the first `depth` block rows of the chain in which a move below 0 ends at 0."""
    *batch, count, m, _ = blocks.shape
    require_room(tuple(batch), depth * count * m * m)
    top = np.zeros((*batch, depth, m, max(count - 1, depth + 1), m))
    with np.errstate(all="ignore"):  # an invalid model may be in the batch
        for level in range(depth):
            later = blocks[..., depth - level + 1 :, :, :]
            top[..., level, :, 0, :] = blocks[..., : depth - level + 1, :, :].sum(-3, float)
            top[..., level, :, 1 : 1 + later.shape[-3], :] = later.swapaxes(-3, -2)
    return top.reshape(*batch, depth * m, top.shape[-2] * m)


def _first_rows(boundary: Any, depth: int, m: int) -> tuple[Array, float]:
    """Return `boundary` as one matrix that reaches beyond its own levels, and its epsilon."""
    if is_ragged(boundary):
        rows, epsilons = zip(
            *(as_blocks(f"boundary[{level}]", row) for level, row in enumerate(boundary)),
            strict=True,
        )
        if len(rows) != depth or any(row.shape[-1] != m for row in rows):
            raise ModelError(
                f"`boundary` has {len(rows)} rows, of blocks with {rows[0].shape[-1]} to "
                f"{rows[-1].shape[-1]} phases; give {depth} rows, of blocks with {m}"
            )
        length = max(row.shape[-3] for row in rows)
        top, eps = (
            joined([side_by_side(lengthened(row, length)) for row in rows], -2),
            max(epsilons),
        )
    else:
        top, eps = as_real("boundary", boundary)
        found = top.shape
        if depth == 1 and top.ndim in (1, 3) and (top.ndim == 1 or found[1:] == (m, m)):
            top = as_blocks("boundary", top)[0][None]
        if top.ndim >= 4 and top.shape[-4] == depth and top.shape[-2:] == (m, m):
            top = side_by_side(top).reshape(*top.shape[:-4], depth * m, top.shape[-3] * m)
        if top.ndim < 2 or top.shape[-2] != depth * m or top.shape[-1] % m:
            raise ModelError(
                f"`boundary` has shape {found}; pass the first {depth} block rows, as "
                f"(..., {depth}, L, {m}, {m}) or as one matrix (..., {depth * m}, {m} L)"
            )
        top = as_matrix("boundary", top, square=False)[0]
    missing = (depth + 1) * m - top.shape[-1]
    return joined([top, np.zeros((depth * m, missing))]) if missing > 0 else top, eps


def _levels(
    solution: Any,
    blocks: Array,
    first_row: Array,
    top: Array,
    eps: float | None,
    down: Array | None,
) -> RecursiveLevels:
    """Build the distribution. `eps` is as for a `Problem`."""
    count, m = blocks.shape[-3:-1]
    depth, size = first_row.shape[-1] // m, top.shape[-2]
    degree = count - 1 - depth
    length = max(degree, (top.shape[-1] - size) // m)
    shape = batch_shape(
        blocks=solution.shape, boundary=top.shape[:-2], down=() if down is None else down.shape[:-2]
    )
    cores = [(1, size), (length, 2, m), (degree * m, m), (m, m)]
    require_room(shape, sum(map(math.prod, cores)))
    problem = Problem(solution, shape, blocks, first_row, top, eps)
    outputs = [np.empty(shape + core) for core in cores]

    def attempt() -> Array:
        kernel, small = stationary.Terms(problem, down, *outputs), length * m * size < _LANES_UP_TO
        return run(kernel, max(m, size // 2), solution._workers, lanes=small)[0]

    def again(blocks: Array, **options: Any) -> Array:
        if depth == 1:
            return solve_mg1(blocks, **options).G
        return solve_nsf(blocks, depth, **options).first_row

    def fault(index: Index) -> ModelError | None:
        error = None
        for level, row in enumerate(np.split(model_at(top, shape, index), depth)):
            parts = np.split(row, range(size // depth, row.shape[1], m), axis=1)
            name = f"boundary[{level}]" if depth > 1 else "boundary"
            names = [f"{name}[{k}]" for k in range(len(parts))]
            error = error or problem.bad_rows(index, level, parts, names, level)
        if error or down is None:
            return error
        parts = [model_at(down, shape, index), *model_at(blocks, shape, index, 3)[1:]]
        names = ["down", *(f"blocks[{k}]" for k in range(1, count))]
        return problem.bad_rows(index, 1, parts, names, 1)

    status = problem.solve(attempt, again, fault)
    if status.any():
        for output in outputs:
            output[status != 0] = 0
    head, *rest = (a.reshape(status.size, *core) for a, core in zip(outputs, cores, strict=True))
    terms = Terms(head.reshape(status.size, depth, size // depth), *rest)
    return RecursiveLevels(status, terms, solution._workers)
