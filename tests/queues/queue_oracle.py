"""A queue of finite capacity written out state by state, with each server named.

It shares nothing with the library: no Kronecker products, no counting, no levels.
"""

import itertools

import numpy as np
import scipy.linalg
from support import stationary_vector

from skipfree import PH

IDLE = -1


def matrices(process):
    if isinstance(process, PH):
        return process.T, np.outer(process._exits, process.alpha)
    return process.D0, process.D1


def replaced(phases, server, phase):
    return (*phases[:server], phase, *phases[server + 1 :])


class Oracle:
    """States are (number in the system, arrival phase, phase of each server)."""

    def __init__(self, arrival, service, servers, capacity):
        self.service, self.servers, self.capacity = service, servers, capacity
        self.D0, self.D1 = matrices(arrival)
        self.S0, self.S1 = matrices(service)
        self.renewal = isinstance(service, PH)
        empty = (0, 0, (IDLE if self.renewal else 0,) * servers)
        states, rates = explore([empty], self.moves)
        self.states, self.law = states, stationary_vector(rates)
        level = np.array([state[0] for state in states])
        self.arriving = self.law * self.D1.sum(axis=1)[[state[1] for state in states]]
        leaving = self.law * (rates * (level[:, None] > level)).sum(axis=1)
        self.length = np.bincount(level, self.law)
        self.at_arrivals = np.bincount(level, self.arriving) / self.arriving.sum()
        self.at_departures = np.append(np.bincount(level, leaving)[1:], 0) / leaving.sum()
        self.utilization = self.law @ np.minimum(level, servers) / servers

    def seated(self, phases):
        """(probability, server, phases) for a customer who finds a free server."""
        if not self.renewal:
            return [(1.0, 0, phases)]
        free = phases.index(IDLE)
        return [(p, free, replaced(phases, free, j)) for j, p in enumerate(self.service.alpha)]

    def work(self, phases, refill):
        """(rate, server, whether its service ends, phases) for each move of a busy server."""
        for server, i in enumerate(phases):
            for j in range(len(self.S0) if i != IDLE else 0):
                if j != i:
                    yield self.S0[i, j], server, False, replaced(phases, server, j)
                after = j if refill or not self.renewal else IDLE
                yield self.S1[i, j], server, True, replaced(phases, server, after)

    def moves(self, state):
        n, i, phases = state
        for j in range(len(self.D0)):
            yield self.D0[i, j] * (i != j), (n, j, phases)
            if n < self.servers:
                for p, _, after in self.seated(phases):
                    yield self.D1[i, j] * p, (n + 1, j, after)
            else:
                yield self.D1[i, j], (min(n + 1, self.capacity), j, phases)
        for rate, _, ends, after in self.work(phases, n > self.servers) if n else ():
            yield rate, (n - ends, i, after)

    def delay(self, with_service):
        """(start, generator) of an admitted customer's delay."""

        def moves(state):
            if state == "gone":
                return
            if state[0] == "served":
                yield self.S1[state[1]].sum(), "gone"
                for j, rate in enumerate(self.S0[state[1]]):
                    yield rate * (j != state[1]), ("served", j)
                return
            ahead, phases = state
            for rate, server, ends, after in self.work(phases, True):
                if ends and not ahead:
                    yield rate, ("served", after[server]) if with_service else "gone"
                else:
                    yield rate, (ahead - ends, after)

        start = {"gone": 0.0}
        for (n, _, phases), weight in zip(self.states, self.arriving, strict=True):
            if n < self.servers:
                for p, server, after in self.seated(phases):
                    key = ("served", after[server]) if with_service else "gone"
                    start[key] = start.get(key, 0) + weight * p
            elif n < self.capacity:
                key = (n - self.servers, phases)
                start[key] = start.get(key, 0) + weight
        states, rates = explore(list(start), moves)
        vector = np.array([start.get(state, 0) for state in states]) / sum(start.values())
        return vector[1:], (rates - np.diag(rates.sum(axis=1)))[1:, 1:]

    def delay_facts(self, with_service, points):
        """The first three moments, and sf and pdf at `points`."""
        start, generator = self.delay(with_service)
        if not len(start):
            return np.zeros(3), np.zeros(len(points)), np.zeros(len(points))
        spent = np.linalg.inv(-generator)
        rows = itertools.accumulate((1, 2, 3), lambda row, k: k * row @ spent, initial=start)
        later = np.array([start @ scipy.linalg.expm(generator * x) for x in points])
        return np.sum(list(rows)[1:], axis=1), later.sum(axis=1), -later @ generator.sum(axis=1)


def explore(states, moves):
    """All states that `moves` reaches, and the rates between them."""
    number, found = {state: i for i, state in enumerate(states)}, []
    for i, state in enumerate(states):
        for rate, target in moves(state):
            if rate > 0 and target != state:
                if target not in number:
                    number[target] = len(states)
                    states.append(target)
                found.append((i, number[target], rate))
    rates = np.zeros((len(states), len(states)))
    for i, j, rate in found:
        rates[i, j] += rate
    return states, rates
