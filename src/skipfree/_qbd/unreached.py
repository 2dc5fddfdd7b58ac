"""States that the boundary never leads to, whose drift therefore does not matter.

A server that is switched on at some level is never off above it, yet the repeating blocks may keep
that phase, with arrivals and no service.
"""

from collections.abc import Sequence

import numpy as np

from .._input import Array
from .._processes._algebra import identity, reachable

Blocks = tuple[Array, Array, Array]
"""A level's local block, and the blocks up from it and back down to it."""


def without_unreached(levels: Sequence[Blocks], wanted: Array, discrete: Array) -> list[Blocks]:
    """Return `levels` with padding in place of the states that no state of level 0 leads to.

    The last level is the repeating one. Only the `wanted` models with several closed classes of
    phases change, and if there are none the list is empty.
    """
    links = sum(_of(block, wanted) > 0 for block in levels[-1])
    several = ~reachable(np.asarray(links)).all(axis=-2).any(axis=-1)
    if not several.any():
        return []
    chosen = np.array(wanted)
    chosen[wanted] = several
    reached = []
    for found in _reached([[_of(block, chosen) > 0 for block in level] for level in levels]):
        reached.append(np.ones((*chosen.shape, found.shape[-1], 1), bool))
        reached[-1][chosen] = found.swapaxes(1, 2)
    return [
        (
            np.where(here, local, identity(local.shape[-1]) & discrete[..., None, None]),
            np.where(here, up, 0.0),
            np.where(above, down, 0.0),
        )
        for (local, up, down), here, above in zip(
            levels, reached, reached[1:] + reached[-1:], strict=True
        )
    ]


def _of(block: Array, models: Array) -> Array:
    return np.broadcast_to(block, models.shape + block.shape[-2:])[models]


def _reached(links: list[list[Array]]) -> list[Array]:
    """Return a row for each level. The repeating ones count as one, which can only add states."""
    within = [reachable(local) for local, _, _ in links[:-1]]
    within.append(reachable(np.logical_or.reduce(links[-1])))
    found = [np.zeros_like(local[:, :1]) for local, _, _ in links]
    found[0][...] = True
    growing = {0}
    while growing:
        k = growing.pop()
        moves = [(k + 1, links[k][1])] * (k + 1 < len(links)) + [(k - 1, links[k - 1][2])] * (k > 0)
        for target, move in moves:
            more = found[k] @ move @ within[target]
            if (more & ~found[target]).any():
                found[target] |= more
                growing.add(target)
    return found
