"""`solve_queue`: checks the call and chooses the kind of queue."""

import contextlib
import math
from typing import Any

from numpy.typing import ArrayLike

from .. import _options
from .._errors import ModelError
from .._input import as_capacity, as_count, batch_shape
from .._processes import BMAP, PH, Deterministic, Process, SemiMarkov
from .._processes._arrivals import as_exponential
from .._processes._base import as_process
from ._gathered import GatheredQueue
from ._low_rank import LowRankQueue
from ._markovian import FiniteQueue, InfiniteQueue
from ._result import QueueOptions, QueueSolution

_LOW_RANK_PHASES = 48  # from here on the product of the orders costs more than their sum


def solve_queue(
    arrival: Any,
    service: Any,
    servers: ArrayLike = 1,
    capacity: ArrayLike | None = None,
    *,
    on_error: str = _options.RAISE,
    workers: int = 1,
) -> QueueSolution:
    """Solve the queue arrival/service/servers/capacity, first come first served, in the long run.

    ================== ============================================== ======= ========
    Arrival            Service                                        Servers Capacity
    ================== ============================================== ======= ========
    MAP or PH          PH                                             any     any
    MAP or PH          MAP                                            1       any
    BMAP, MAP or PH    any law, MAP or SemiMarkov                     1       None
    any law            PH                                             1       None
    BMAP, MAP or PH    Deterministic                                  any     None
    ================== ============================================== ======= ========

    A law is a `PH`, a `Deterministic` or a frozen `scipy.stats` distribution.

    Parameters
    ----------
    arrival, service : process objects
        Their batches broadcast. A law stands for independent times. A `MAP` as service gives the
        times of successive services: its phase stands still while the server is idle.
    servers : int or array_like
        Like servers that share one line.
    capacity : int, array_like or None
        The most customers in the system, those in service included. One who finds it full is lost.
        Arrays of servers and capacities broadcast with the processes; inf is no limit.
    on_error : {"raise", "nan"}
        With "nan", a queue that fails gets NaN and a `status`, and the rest are solved.
    workers : int
        Threads for the batch; -1 for all.

    Returns
    -------
    QueueSolution

    Raises
    ------
    UnstableError
        The load is 1 or more, and there is no `capacity`.
    ModelError
        The combination is not in the table, or its states do not fit in memory.

    Examples
    --------
    >>> import skipfree
    >>> queue = skipfree.solve_queue(skipfree.MAP.poisson([0.5, 0.9]), skipfree.PH.erlang(2, 2.0))
    >>> queue.waiting.mean().round(12).tolist()
    [0.75, 6.75]
    """
    options = QueueOptions(_options.resolve_on_error(on_error), _options.resolve_workers(workers))
    # A SciPy law's parameters are first checked here, so `on_error` must cover them too.
    with _options.collecting() if on_error == "nan" else contextlib.nullcontext():
        arrival, service = as_process("arrival", arrival), as_process("service", service)
    if _is_batch(servers) or _is_batch(capacity):
        return QueueSolution(GatheredQueue(arrival, service, servers, capacity, options, _solve))
    batch_shape(arrival=arrival.shape, service=service.shape)
    servers = as_count("servers", servers, 1)
    capacity = as_capacity(capacity, 1)
    if capacity is not None and capacity < servers:
        raise ModelError(
            f"`capacity` is {capacity}, but it counts the customers in service too, so it must be "
            f"at least `servers`, {servers}; for that many waiting places pass {servers + capacity}"
        )
    return _solve(arrival, service, servers, capacity, options)


def _is_batch(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _solve(
    arrival: Process, service: Process, servers: int, capacity: int | None, options: QueueOptions
) -> QueueSolution:
    solution = _solve_markovian(arrival, service, servers, capacity, options)
    if solution is None:
        from .general import solve_general

        solution = solve_general(arrival, service, servers, capacity, options)
    if solution is None:
        raise ModelError(
            f"a queue with {_kind(arrival)} arrivals, {_kind(service)} service, "
            f"servers={servers} and capacity={capacity} is not supported. With or without a "
            "capacity: MAP/MAP/1 and MAP/PH/c. Without: BMAP/G/1, BMAP/SM/1, GI/PH/1 and BMAP/D/c. "
            "A PH serves as a MAP, and PH.from_moments(mean, scv) approximates any other law"
        )
    return solution


def _kind(process: Process) -> str:
    own = isinstance(process, PH | BMAP | Deterministic | SemiMarkov)
    return type(process).__name__ if own else "scipy.stats"


def _solve_markovian(
    arrival: Process, service: Process, servers: int, capacity: int | None, options: QueueOptions
) -> QueueSolution | None:
    """Solve the queue if it is a quasi-birth-death process."""
    if not (isinstance(arrival, PH) or (isinstance(arrival, BMAP) and arrival._degree == 1)):
        return None
    alone = servers == 1
    if not alone and isinstance(service, BMAP) and service._degree == service.order == 1:
        service = as_exponential(service)
    if not (
        isinstance(service, PH) or (isinstance(service, BMAP) and service._degree == 1 and alone)
    ):
        return None
    if capacity is not None:
        return QueueSolution(FiniteQueue(arrival, service, servers, capacity, options))
    if isinstance(arrival, PH) and isinstance(service, PH) and alone:
        orders = arrival.order, service.order
        if min(orders) > 1 and math.prod(orders) >= _LOW_RANK_PHASES:
            return QueueSolution(LowRankQueue(arrival, service, options))
    return QueueSolution(InfiniteQueue(arrival, service, servers, None, options))
