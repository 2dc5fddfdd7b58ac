"""The stationary distribution of a GI/M/1-type chain, which is matrix-geometric from level 1."""

from typing import Any

import numpy as np

from .._batch import run
from .._chains import solve_gim1
from .._diagnose import model_at
from .._errors import ModelError
from .._geometric import MatrixGeometric
from .._input import batch_shape
from .._kernels.stationary import FirstLevels
from .._snapshot import Snapshot
from .._solution import Index
from .boundary import crossing, first_and_rest, joined, lengthened, own_blocks, require_room
from .problem import Problem


def gim1(solution: Any, boundary: Any = None, up: Any = None) -> MatrixGeometric:
    """Return the distribution with `boundary` from levels 0, 1, ... to 0, and `up` from 0 to 1."""
    blocks = own_blocks(solution, 3)
    count, m = blocks.shape[-3:-1]
    if boundary is None:
        beyond = np.cumsum(blocks[..., :0:-1, :, :], axis=-3, dtype=float)[..., ::-1, :, :]
        local, falls, eps = beyond[..., 0, :, :], beyond[..., 1:, :, :], 0.0
    else:
        local, falls, eps = first_and_rest("boundary", boundary, m, across=False)
    size, falls = local.shape[-1], lengthened(falls, count - 1)
    rise, rise_eps = crossing("up", up, (size, m))
    rise = blocks[..., 0, :, :] if rise is None else rise
    shape = batch_shape(
        blocks=solution.shape,
        boundary=batch_shape(boundary=falls.shape[:-3], **{"boundary[0]": local.shape[:-2]}),
        up=rise.shape[:-2],
    )
    require_room(shape, m * m + 2 * (size + m))
    given = None if boundary is None and up is None else max(eps, rise_eps)
    problem = Problem(solution, shape, blocks, solution.R, joined([local, rise]), given)
    law, rates = np.empty((*shape, 1, size + m)), np.empty((*shape, m, m))

    def fault(index: Index) -> ModelError | None:
        first = [model_at(block, shape, index) for block in (local, rise)]
        names = ["boundary[0]", "blocks[0]" if up is None else "up"]
        error = problem.bad_rows(index, 0, first, names, 0)
        own, names = model_at(blocks, shape, index, 3), ["blocks[1]", "blocks[0]"]
        moves = [own[1], own[0]]
        for level, fall in enumerate(model_at(falls, shape, index, 3), 1):
            if 1 < level < count:
                moves[1] = moves[1] + own[level]
                names[1] = "blocks[0] + blocks[2]" + f" + ... + blocks[{level}]" * (level > 2)
            row = [*moves, fall], [*names, f"boundary[{level}]"]
            error = error or problem.bad_rows(index, level, *row, 0)
        return error

    status = problem.solve(
        lambda: run(FirstLevels(problem, falls, law, rates), max(size, m), solution._workers)[0],
        lambda blocks, **options: solve_gim1(blocks, **options).R,
        fault,
    )
    head = law[..., 0, :size]
    return MatrixGeometric(
        status,
        head.sum(axis=-1, keepdims=True),
        law[..., 0, size:],
        rates,
        vectors=head,
        sizes=(size, m),
        blocks=Snapshot(*np.moveaxis(blocks, -3, 0)[::-1]) if count == 3 else None,
        on_error=solution._on_error,
        workers=solution._workers,
    )
