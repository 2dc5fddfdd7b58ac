"""Queues in which one of the two processes has a general law."""

import numpy as np

from ..._laws import ScipyRenewal
from ..._processes import BMAP, PH, Deterministic, Process, Renewal, SemiMarkov
from ..._processes._algebra import row_sums
from ..._processes._arrivals import as_map
from ..._processes._checks import Checks
from .._front import _solve_markovian
from .._result import QueueOptions, QueueSolution
from ._constant import ConstantServer, ConstantServers
from ._renewal import RenewalArrivals
from ._single_server import SingleServer


def solve_general(
    arrival: Process, service: Process, servers: int, capacity: int | None, options: QueueOptions
) -> QueueSolution | None:
    """Solve BMAP/G/1, BMAP/SM/1, BMAP/D/c or GI/PH/1; return None for any other queue."""
    if capacity is not None or servers > 1:
        both = _phase_type(arrival), _phase_type(service)
        if solution := _solve_markovian(*both, servers, capacity, options):
            return solution
    if capacity is not None:
        return None
    markovian = _phase_type(arrival)
    if isinstance(markovian, PH):
        markovian = as_map(markovian)
    if not isinstance(markovian, BMAP):
        service = _phase_type(service)
        if servers > 1 or not (isinstance(arrival, Renewal) and isinstance(service, PH)):
            return None
        return QueueSolution(RenewalArrivals("GI/PH/1", arrival, service, 1, options))
    source = "MAP" if markovian._degree == 1 else "BMAP"
    if isinstance(service, Deterministic):
        kind = ConstantServers if servers > 1 else ConstantServer
        return QueueSolution(kind(f"{source}/D/{servers}", markovian, service, servers, options))
    if servers > 1 or (isinstance(service, BMAP) and service._degree > 1):
        return None
    if isinstance(service, BMAP):
        service = _semi_markov(service)
    name = f"{source}/{'SM' if isinstance(service, SemiMarkov) else 'G'}/1"
    return QueueSolution(SingleServer(name, markovian, service, 1, options))


def _phase_type(process: Process) -> Process:
    """Return an exponential or Erlang law of `scipy.stats` as a `PH`, and others as they are."""
    return (process._as_phase_type() if isinstance(process, ScipyRenewal) else None) or process


def _semi_markov(service: BMAP) -> SemiMarkov:
    """Return the times of a MAP, whose mode is the phase in which a service starts."""
    checks, order = Checks(service.shape, service.order**4), service.order
    checks.inherit(service.status)
    hidden, ending = service._blocks[..., 0, :, :], service._blocks[..., 1, :, :]
    transitions = service._occupation @ ending

    def law(i: int, j: int) -> PH:
        # Given that the next service starts in j, each rate is tilted by the chance of that.
        chance = transitions[..., j]
        own = np.where(chance > 0, chance, 1.0)
        exits = np.where(chance > 0, ending[..., j] / own, -np.diagonal(hidden, 0, -2, -1))
        rates = hidden * chance[..., None, :] / own[..., None]
        return object.__new__(PH)._fill(np.eye(order)[i], rates, exits, checks)

    laws = tuple(
        tuple(law(i, j) if transitions[..., i, j].any() else None for j in range(order))
        for i in range(order)
    )
    return object.__new__(SemiMarkov)._fill(
        transitions / row_sums(transitions)[..., None], laws, checks
    )
