"""The phase of a group of servers, and how it moves, for each number that are busy."""

import dataclasses
import functools
import itertools
import math

import numpy as np

from .._input import Array, spread
from .._processes import BMAP, PH
from .._processes._algebra import closed, row_sums

_KEPT_ENTRIES = 256  # smaller tables of moves cost more to make than to use, so they are kept


@dataclasses.dataclass(frozen=True)
class Servers:
    """Matrices with the batch shape of the service process, or none.

    Each list has an item for n = 0, 1, ... busy servers. The last three fields follow one
    customer through its own service.
    """

    local: list[Array]  # moves that keep n busy, with the diagonal
    begin: list[Array]  # probabilities, from n busy to n + 1
    finish: list[Array]  # rates, from n + 1 busy to n
    first_phase: list[Array]  # of the customer who makes n busy into n + 1
    own_moves: Array
    own_exits: Array

    @property
    def count(self) -> int:
        return len(self.begin)

    @property
    def handover(self) -> Array:
        """Rates at which a service ends and the next customer's begins, with all servers busy."""
        return self.finish[-1] @ self.begin[-1]


def markovian_server(service: BMAP) -> Servers:
    """Return one server whose phase stands still while it is idle."""
    hidden, ending = service._blocks[..., 0, :, :], service._blocks[..., 1, :, :]
    same = np.eye(service.order)
    return Servers([0 * same, hidden], [same], [ending], [same], hidden, row_sums(ending))


def without_idle_phases(law: PH) -> tuple[Array, Array, Array]:
    """Return the start, rates and exits of `law`, less the phases that no model reaches."""
    used = law._reached.reshape(-1, law.order).any(axis=0)
    if used.all() or not used.any():
        return law._alpha, law._T, law._exits
    return law._alpha[..., used], law._T[..., used, :][..., used], law._exits[..., used]


def phase_count(order: int, busy: int) -> int:
    """Return the number of ways to spread `busy` servers over `order` phases."""
    return math.comb(busy + order - 1, order - 1)


def phase_type_servers(start: Array, rates: Array, exits: Array, count: int) -> Servers:
    """Return `count` like servers, whose phase is the number of them in each service phase.

    Phases are in falling lexicographic order of those numbers.
    """
    batch, order = start.shape[:-1], start.shape[-1]
    local, begin, finish, first_phase = [np.zeros((1, 1))], [], [], []
    for busy in range(count):
        small = phase_count(order, busy + 1) * order <= _KEPT_ENTRIES
        sharing, grown = (_kept_growth if small else _growth)(order, busy)
        others = np.arange(len(grown))[:, None]
        sizes = len(grown), phase_count(order, busy + 1)
        first_phase.append(spread(start[..., None, :], (*batch, len(others), order)))
        begin.append(np.zeros(batch + sizes))
        begin[-1][..., others, grown] = start[..., None, :]
        finish.append(np.zeros(batch + sizes[::-1]))
        finish[-1][..., grown, others] = sharing * exits[..., None, :]
        moves = np.zeros((*batch, sizes[1], sizes[1]))
        moves[..., grown[:, :, None], grown[:, None, :]] = (
            sharing[..., None] * rates[..., None, :, :]
        )
        local.append(closed(moves, row_sums(finish[-1])))
    return Servers(local, begin, finish, first_phase, rates, exits)


def _growth(order: int, busy: int) -> tuple[Array, Array]:
    """Return, for each state of `busy` servers and each phase i, what one more in i makes.

    Every move involves one server beside a state of the others. The results are the number of
    servers that then share phase i, and the place of the new state.
    """
    states = _states(order, busy)
    grown = (states[:, None, :] + np.eye(order, dtype=np.int64)).reshape(-1, order)
    by_rank = np.lexsort(-grown.T[::-1])
    ranked = grown[by_rank]
    new = np.concatenate([[True], (ranked[1:] != ranked[:-1]).any(axis=1)])
    places = np.empty_like(by_rank)
    places[by_rank] = new.cumsum() - 1
    return states + 1, places.reshape(-1, order)


_kept_growth = functools.lru_cache(maxsize=2048)(_growth)


def _states(order: int, busy: int) -> Array:
    """Return the numbers of servers in each phase, for all states, in falling order."""
    # Each choice of places for the bars between phases, in a row of servers and bars, is one state.
    bars = (
        list(itertools.combinations(range(busy + order - 1), order - 1))[::-1]
        if order > 1
        else [()]
    )
    edges = np.full((len(bars), order + 1), -1)
    edges[:, 1:-1], edges[:, -1] = bars, busy + order - 1
    return np.diff(edges) - 1
