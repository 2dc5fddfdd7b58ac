"""Queues, from processes to results, with the building of the blocks included."""

import time

import numpy as np
from harness import Row, agrees, race, seconds

import skipfree
from skipfree import MAP, PH

SWITCHING, BURSTS = np.array([[-0.1, 0.1], [0.3, -0.3]]), np.array([0.5, 2.5])  # mean rate 1
LOADS, PEER_EVERY = np.linspace(0.1, 0.95, 10_000), 100


def mean_waits():
    arrival = MAP.mmpp(SWITCHING, LOADS[:, None] * BURSTS)
    return skipfree.solve_queue(arrival, PH.erlang(2, 2.0)).waiting.mean()


def peer_mean_wait(load, solve_for_r):
    """What a user of a QBD solver writes for one MMPP(2)/E2/1 queue."""
    same, arrivals = np.eye(2), np.diag(load * BURSTS)
    start, stages, exits = np.array([[1.0, 0]]), np.array([[-2.0, 2], [0, -2]]), np.c_[[0, 2.0]]
    down, up = np.kron(same, exits @ start), np.kron(arrivals, same)
    local = np.kron(SWITCHING - arrivals, same) + np.kron(same, stages)
    R = np.asarray(solve_for_r(down, local, up))
    total = np.linalg.inv(np.eye(4) - R)
    balance = np.block(
        [[SWITCHING - arrivals, np.kron(arrivals, start)], [np.kron(same, exits), local + R @ down]]
    )
    balance[:, 0] = np.r_[1, 1, total.sum(axis=1)]
    first = np.linalg.solve(balance.T, np.eye(6)[0])[2:]
    return (first @ R @ total @ total).sum() / load


def dense_law(order, mean, seed):
    rng = np.random.default_rng(seed)
    moves, exits, start = rng.random((order, order)) / order, rng.random(order), rng.random(order)
    rates = 10 ** rng.uniform(-1, 1, (order, 1)) * (moves - np.diag(moves.sum(axis=1) + exits))
    return PH(start / start.sum(), rates).with_mean(mean)


def low_rank_rows(order=50):
    arrival, service = dense_law(order, 1.0, 0), dense_law(order, 0.9, 1)

    def ours():
        queue = skipfree.solve_queue(PH(arrival.alpha, arrival.T), PH(service.alpha, service.T))
        moments = [queue.sojourn.moment(n) for n in range(1, 21)]
        return queue.length.mean(), queue.length.pmf(np.arange(100)), moments

    (mine,) = seconds(ours)
    mean, levels, moments = ours()
    # The dense solve takes minutes, so its first reduction step stands for it: a lower bound.
    same, renewals = np.eye(order), [np.outer(-x.T.sum(1), x.alpha) for x in (arrival, service)]
    local = np.kron(arrival.T, same) + np.kron(same, service.T)
    down, up = np.kron(same, renewals[1]), np.kron(renewals[0], same)
    began = time.perf_counter()
    skipfree.solve_qbd(down, local, up, max_iter=1, on_error="nan")
    theirs = time.perf_counter() - began
    if not (agrees(mean, moments[0], 1e-10) and agrees(levels[0], 0.1, 1e-10)):
        raise AssertionError("the low-rank solution breaks Little's law")
    yield Row(
        f"PH/PH/1, orders {order} and {order}: mean, 100 levels, 20 sojourn moments",
        theirs / mine,
        target=50,
        ours=mine,
        peer=theirs,
        against="the first step alone of solve_qbd at that size",
    )


def check_low_rank(order=15):
    """As a MAP the arrivals hide their low rank, and the queue is solved in full."""
    arrival, service = dense_law(order, 1.0, 0), dense_law(order, 0.9, 1)
    queues = [skipfree.solve_queue(a, service) for a in (arrival, skipfree.superpose(arrival))]
    if not agrees(*(queue.length.pmf(np.arange(100)) for queue in queues), 1e-10):
        raise AssertionError("the low-rank and the dense solution differ")


def run():
    from line_solver.lib.thirdparty import smc

    def line():
        return [
            peer_mean_wait(load, lambda *blocks: smc.qbd_cr(*blocks)["R"])
            for load in LOADS[::PEER_EVERY]
        ]

    yield race(
        "10,000 MMPP(2)/E2/1 mean waits, per model",
        mean_waits,
        {"LINE qbd_cr in a loop": line},
        100,
        check=lambda ours, theirs: agrees(ours[::PEER_EVERY], theirs, 1e-8),
        per=len(LOADS),
        peer_per=len(LOADS) // PEER_EVERY,
    )
    check_low_rank()
    yield from low_rank_rows()
