"""The transform of a delay at a single server with batch arrivals and semi-Markov service.

The workload, by the mode of the next customer to come and the arrival phase, has the transform
v(s) in v(s) (sI + sum_k H(s)**k (x) D_k) = s idle, where H is the transform of one service. A
customer waits for the workload and for those before it in its batch.
"""

import functools
from typing import TYPE_CHECKING

import numpy as np

from ..._input import Array
from ..._laws import Curve, Law
from ..._processes._algebra import kron, row_sums, times
from ._traffic import Service

if TYPE_CHECKING:
    from ._single_server import SingleServer

_MOST_KEPT = 2**22


class DelayTransform:
    """What is left of a delay without its `atoms` and the head of a batch at an idle server.

    It remembers its values, so that neighbouring points and the steps of a search share them.
    """

    def __init__(
        self, queue: "SingleServer", served: bool, busy: Array, atoms: list[tuple[Array, Law]]
    ) -> None:
        self.queue, self.served, self.busy, self.atoms = queue, served, busy, atoms
        self.generator = queue.generator
        self._known: dict[tuple[object, ...], Array] = {}
        self._kept = 0

    def __call__(self, which: Curve, rows: Array, service: Service, caps: Array, s: Array) -> Array:
        """Return the transform of a curve for the models `rows`, whose `service` has these `caps`.

        A row of `s` is known by its ends.
        """
        if self._kept > _MOST_KEPT:
            self._known, self._kept = {}, 0
        columns = (column.tolist() for column in (rows, caps, s[:, 0], s[:, -1]))
        keys = [(which, *key) for key in zip(*columns, strict=True)]
        if fresh := {key: i for i, key in enumerate(keys) if key not in self._known}:
            new = np.array([*fresh.values()])
            values = self._computed(which, rows[new], service.take(new), s[new])
            self._known.update(zip(fresh, values, strict=True))
            self._kept += values.size
        return np.array([self._known[key] for key in keys])

    def _computed(self, which: Curve, rows: Array, service: Service, s: Array) -> Array:
        room = max(2**19 // self.queue.phases**2, 1)
        across = min(s.shape[1], room)
        down, result = max(room // across, 1), np.empty(s.shape, dtype=complex)
        for i in range(0, len(s), down):
            some = np.arange(i, min(i + down, len(s)))
            for j in range(0, s.shape[1], across):
                part = np.s_[i : i + down, j : j + across]
                result[part] = self._remainder(
                    which == "sf", rows[some], service.take(some), s[part]
                )
        return result / s if which == "cdf" else result

    def _remainder(self, tail: bool, rows: Array, service: Service, s: Array) -> Array:
        """Return the transform of the sf if `tail`, and of the density otherwise."""
        queue, laws, z = self.queue, service.laws, s[..., None, None]
        moves, blocks = service.transitions[:, None], queue.arrivals.blocks[rows, None]
        places = queue.arrivals.places[rows, None, :, :, None]
        idle, busy = queue.idle[rows, None], self.busy[rows, None]
        # A gap is (value at 0 - value at s) / s. In these terms nothing cancels near s = 0.
        one_gap = service.mixed([law.tail_transform(s) for law in laws])
        if tail:
            one = moves - z * one_gap
        else:
            one = service.mixed([law.transform(s) for law in laws]) + service.instant[:, None]
        power, gap = np.broadcast_to(np.eye(service.order), one.shape), np.zeros(one.shape)
        work = column = direct = np.zeros(())
        for place in range(queue.arrivals.degree):
            before = power, gap
            power, gap = _product(power, one), _product(gap, moves) + _product(power, one_gap)
            work = work + kron(gap, blocks[:, :, place + 1])
            ahead, ahead_gap = (
                kron(row_sums(part)[..., None], places[:, :, place])[..., 0]
                for part in ((power, gap) if self.served else before)
            )
            column = column + ahead
            if tail:
                direct = direct + row_sums((busy + idle * bool(place)) * ahead_gap)
            elif place:
                direct = direct + row_sums(idle * ahead)
        matrix = self.generator[rows, None] - z * work
        if tail:
            drive = busy - times(idle + busy, work)
            total = row_sums(drive) / s
        else:
            drive, total = -times(idle, matrix), row_sums(times(idle, work))
        # The sum of the columns vanishes with s, so that sum over s takes the place of one.
        matrix = matrix + z * np.eye(queue.phases)
        matrix[..., 0], drive[..., 0] = 1 - row_sums(work), total
        result = direct + row_sums(_solved_rows(drive, matrix) * column)
        for mass, law in self.atoms:
            atom = law.take(rows)
            result -= mass[rows, None] * (atom.tail_transform(s) if tail else atom.transform(s))
        return result


def _product(left: Array, right: Array) -> Array:
    """Return left @ right, which NumPy is slow to form for many tiny matrices."""
    if left.shape[-1] > 3:
        return left @ right
    return functools.reduce(
        np.add, (left[..., k, None] * right[..., None, k, :] for k in range(left.shape[-1]))
    )


def _solved_rows(rows: Array, matrix: Array) -> Array:
    """Return rows matrix^-1, with NaN for a matrix that has overflowed."""
    if matrix.shape[-1] == 1:
        return rows / matrix[..., 0]
    # Columns of one size let the pivots be chosen well, whatever the unit of time.
    size = abs(matrix).max(axis=-2)
    usable = (np.isfinite(size) & (size > 0)).all(axis=-1)[..., None]
    balanced = np.where(usable[..., None], matrix / size[..., None, :], np.eye(matrix.shape[-1]))
    solution = np.linalg.solve(balanced.swapaxes(-1, -2), (rows / size)[..., None])[..., 0]
    return np.where(usable, solution, np.nan)
