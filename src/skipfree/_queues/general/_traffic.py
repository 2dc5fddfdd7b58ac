"""Flat batches of arrival and service processes, in the form that the queues use."""

import copy
from typing import Self

import numpy as np

from ..._input import Array, Shape
from ..._laws import Law, as_law, flattened
from ..._processes import BMAP, Process, SemiMarkov
from ..._processes._algebra import recurrent_phases, row_sums, stationary_law
from ._series import suffix_sums


class Arrivals:
    """A BMAP with `blocks` of shape (models, largest batch + 1, m, m).

    Attributes
    ----------
    law, rate : ndarray
        The stationary phase, and the customers per unit of time.
    places : ndarray, shape (models, largest batch, m)
        For each phase, the rate of customers with this many before them in their batch, over
        `rate`.
    """

    def __init__(self, blocks: Array) -> None:
        self.blocks, self.order, self.degree = blocks, blocks.shape[-1], blocks.shape[1] - 1
        self.law = stationary_law(blocks.sum(axis=1))
        places = suffix_sums(row_sums(blocks[:, 1:]))
        self.rate = row_sums(self.law * places.sum(axis=1))
        self.places = places / self.rate[:, None, None]

    @classmethod
    def of(cls, process: BMAP, shape: Shape, rows: Array) -> Self:
        """Return the models `rows` of `process`, broadcast to `shape`."""
        return cls(flattened(process._blocks, shape, 3)[rows])

    def speed(self) -> Array:
        """Return a rate for uniformisation, with room for a step that changes nothing."""
        fastest = -np.diagonal(self.blocks[:, 0], 0, 1, 2).min(axis=1)
        return fastest * (1 if self.order == 1 else 1.125)

    def steps(self, speed: Array) -> Array:
        """Return the polynomial I + D(z) / speed."""
        steps = self.blocks / speed[:, None, None, None]
        steps[:, 0] += np.eye(self.order)
        return steps


class Service:
    """Semi-Markov service: from mode i to j with `laws[k]` with probability `shares[k][:, i, j]`.

    Modes that do not recur are served in no time, which changes nothing in the long run.
    """

    def __init__(self, transitions: Array, laws: list[Law], shares: list[Array]) -> None:
        self.transitions, self.laws, self.shares = transitions, laws, shares
        self.order, self.law = transitions.shape[-1], stationary_law(transitions)
        self.instant = np.where(np.any(shares, axis=0), 0.0, transitions)

    @classmethod
    def of(cls, process: Process, shape: Shape, rows: Array) -> Self:
        """Return the models `rows` of `process`, broadcast to `shape`."""
        if not isinstance(process, SemiMarkov):
            return cls.renewal(as_law(process, shape, "service").take(rows))
        transitions = flattened(process._transitions, shape, 2)[rows]
        used = transitions * recurrent_phases(transitions)[..., None]
        members = [law for law in dict.fromkeys(sum(process._table, ())) if law is not None]
        shares = [
            used * [[cell is law for cell in row] for row in process._table] for law in members
        ]
        return cls(transitions, [as_law(law, shape).take(rows) for law in members], shares)

    @classmethod
    def renewal(cls, law: Law) -> Self:
        """Return independent service times."""
        one = np.ones((len(law), 1, 1))
        return cls(one, [law], [one])

    def take(self, rows: Array) -> Self:
        """Return the models with these numbers."""
        part = copy.copy(self)
        part.transitions, part.law = self.transitions[rows], self.law[rows]
        part.laws = [law.take(rows) for law in self.laws]
        part.shares, part.instant = [share[rows] for share in self.shares], self.instant[rows]
        return part

    def capped(self, limit: Array) -> tuple[Self, Array, Array]:
        """Return the service with heavy tails cut at `limit`, the mean lost, and its error."""
        part = copy.copy(self)
        laws, lost, errors = zip(*(law.capped(limit) for law in self.laws), strict=True)
        part.laws = list(laws)
        return part, self.average(list(lost)), self.average(list(errors))

    def mixed(self, values: list[Array]) -> Array:
        """Return the matrices, on two new last axes, that weigh `values` of each law."""
        total = np.zeros(())
        for share, value in zip(self.shares, values, strict=True):
            share = np.expand_dims(share, tuple(range(1, value.ndim)))
            total = total + share * np.where(share > 0, value[..., None, None], 0)
        return total

    def worst(self, values: list[Array]) -> Array:
        """Return the largest of the nonnegative `values` over the laws that each model uses."""
        used = [share.any(axis=(1, 2)) for share in self.shares]
        return np.where(used, values, 0).max(axis=0)

    def average(self, values: list[Array]) -> Array:
        """Return the long-run mean of `values` over the customers."""
        return row_sums(self.law * row_sums(self.mixed(values)))
