"""Waiting and sojourn times at a single server with batch arrivals and semi-Markov service.

The workload, by the mode of the next customer to come and the arrival phase, has the transform
v(s) in v(s) (sI + sum_k H(s)**k (x) D_k) = s idle, where H is the transform of one service. A
customer waits for the workload and for those before it in its batch.
"""

import collections
import functools
from typing import TYPE_CHECKING

import numpy as np

from ..._distribution import ContinuousDistribution
from ..._errors import ModelError
from ..._input import Array
from ..._laws import ConstantLaw, Curve, Law
from ..._processes._algebra import kron, row_sums, times
from ..._status import Status
from ._batch import Partial
from ._inversion import invert
from ._moments import service_series, workload_series
from ._series import moment_from, product

if TYPE_CHECKING:
    from ._single_server import SingleServer

_GOAL = 1e-11
_NEAR_A_KINK = 1e-5  # the error that is allowed when the terms run out
_FARTHEST = 1e5  # mean lengths of an exponential tail, from which it is a straight line in logs
_MOST_ATOMS = 2000
_TILTS = np.linspace(0, 1, 9)


class InvertedDelay(Partial, ContinuousDistribution):
    """The time from a customer's arrival to the start, or the end, of its service."""

    _quantile_tolerance = 1e-11

    def __init__(self, queue: "SingleServer", served: bool) -> None:
        super().__init__(queue.batch)
        self._queue, self._served = queue, served

    def _raw_moment(self, order: int) -> Array:
        queue = self._queue
        workload, service = workload_series(queue, order), service_series(queue, order)
        workload[0] += queue.idle[:, None]
        ahead = np.zeros((*service.shape[:-1], 1))
        ahead[0] = 1
        column = np.zeros(())
        for place in range(queue.arrivals.degree):
            if place or self._served:
                ahead = product(service, ahead)
            column = column + kron(ahead, queue.arrivals.places[:, place, :, None])
        coefficient = product(workload, column)[order, :, 0, 0]
        moment = moment_from(coefficient, order, 1 / queue.service_rate)
        return np.where(queue.infinite(order), np.inf, moment)

    def _decay_rate(self) -> Array:
        return self._solved(lambda: self._queue.decay)

    def _scale(self) -> Array:
        return self._solved(lambda: 1 / self._queue.service_rate)

    def _sf(self, points: Array) -> Array:
        return self._solved(lambda at: np.exp(self._logs("sf", at)[0]), points)

    def _pdf(self, points: Array) -> Array:
        return self._solved(lambda at: np.exp(self._logs("pdf", at)[0]), points)

    def _cdf(self, points: Array) -> Array:
        return self._solved(lambda at: self._below(at, self._logs("sf", at)[0]), points)

    def _below(self, points: Array, log_tails: Array) -> Array:
        """Return the cdf, which needs an inversion of its own only where it is small."""
        values = 0 - np.expm1(log_tails)
        if (small := values < 1e-3).any():
            direct = np.exp(self._logs("cdf", np.where(small, points, 0))[0])
            values = np.where(small, direct, values)
        return values

    def _shortfall(self, points: Array, below: Array, above: Array) -> Array:
        def gap(at: Array, low: Array, high: Array) -> Array:
            logs = self._logs("sf", at)[0]  # one inversion serves both sides
            lower = np.log(low / self._below(at, np.where(high < low, -np.inf, logs)))
            return np.where(high < low, logs - np.log(high), lower)

        return self._solved(gap, points, below, above)

    def _logsf(self, points: Array) -> Array:
        def checked(at: Array) -> Array:
            logs, errors = self._logs("sf", at)
            self._require_digits(errors, logs)
            return logs

        return self._solved(checked, points)

    def _quantile(self, below: Array, above: Array) -> Array:
        rows = self._batch.rows
        if len(rows):
            # A search for less than the noise would wander off.
            noise = np.where(self._queue.decay > 0, 0, self._noise)[:, None]
            self._require_digits(np.log(noise), np.log(above[rows]))
        # It would also creep up to an atom, through the points where the inversion is slowest.
        atom = self._solved(self._atom_at, below)
        smooth = np.isnan(atom)
        found = super()._quantile(np.where(smooth, below, 0), np.where(smooth, above, 1))
        return np.where(smooth, found, atom)

    def _atom_at(self, below: Array) -> Array:
        """Return the quantiles that are positive atoms, and NaN for the others."""
        parts = [
            (m, law.time)
            for m, law in sum(self._parts, [])
            if isinstance(law, ConstantLaw) and law.time.any()
        ]
        if not parts:
            return np.full(below.shape, np.nan)
        masses, places = (np.column_stack(part) for part in zip(*parts, strict=True))
        after = -np.expm1(self._logs("sf", places)[0])
        before = after - (masses[:, None] * (places[:, None] == places[..., None])).sum(axis=-1)
        within = (before[:, None] < below[..., None]) & (below[..., None] <= after[:, None])
        return np.fmin.reduce(np.where(within, places[:, None], np.nan), axis=-1)

    def _require_digits(self, log_errors: Array, logs: Array) -> None:
        self._batch.require(
            (log_errors <= logs + np.log(1e-2)).all(axis=1),
            "this far out the tail is below the error of its numerical inversion, about 1e-12 "
            "for a heavy tail; ask for a nearer point",
            Status.NOT_CONVERGED,
        )

    @functools.cached_property
    def _noise(self) -> Array:
        """The rounding error of an inverted probability, apart from what is in proportion to it."""
        return 1e-12 * self._queue.rho / (1 - self._queue.rho)

    @functools.cached_property
    def _busy(self) -> Array:
        """P(the server is busy, phase)."""
        busy = workload_series(self._queue, 0)[0, :, 0]
        return busy * (self._queue.rho / row_sums(busy))[:, None]

    @functools.cached_property
    def _parts(self) -> tuple[list[tuple[Array, Law]], list[tuple[Array, Law]]]:
        """The probabilities and laws of the delays that inversion would blur, at an idle server.

        First come those of the head of a batch, then the atoms of the customers behind it.
        """
        queue, service = self._queue, self._queue.service
        idle = queue.idle.reshape(len(queue.idle), service.order, -1)
        found = (idle @ queue.arrivals.places.swapaxes(1, 2)).transpose(2, 0, 1)
        pairs = list(zip(service.shares, service.laws, strict=True))
        head: list[tuple[Array, Law]] = [(row_sums(found[0]), ConstantLaw(np.zeros(len(idle))))]
        if self._served:
            head = [(row_sums(times(found[0], share)), law) for share, law in pairs]
        constant = [(share, law.time) for share, law in pairs if isinstance(law, ConstantLaw)]
        # For each multiset of constant services, its probability from each mode.
        paths: dict[tuple[int, ...], Array] = {(): np.ones((*found.shape[1:], 1))}
        atoms: list[tuple[Array, Law]] = []
        for services in range(1, len(found) + self._served):
            longer: dict[tuple[int, ...], Array] = collections.defaultdict(lambda: np.zeros(()))
            if len(atoms) > _MOST_ATOMS:
                raise ModelError(
                    f"the delay has more than {_MOST_ATOMS} atoms, one for each sum of constant "
                    "service times in a batch; use smaller batches, or ask for moments only",
                    status=Status.TOO_LARGE,
                )
            for path, chance in paths.items():
                for k, (share, _) in enumerate(constant):
                    key = tuple(sorted((*path, k)))
                    longer[key] = longer[key] + share @ chance
            paths = longer
            if place := services - self._served:
                for path, chance in paths.items():
                    time = np.sum([constant[k][1] for k in path], axis=0)
                    atoms.append((row_sums(found[place] * chance[..., 0]), ConstantLaw(time)))
        return head, atoms

    def _logs(self, which: Curve, points: Array) -> tuple[Array, Array]:
        """Return the logs of a curve and of its error."""
        queue, (head, atoms) = self._queue, self._parts
        direct = np.zeros(points.shape)
        for mass, law in head + atoms:
            direct += np.where(mass[:, None] > 0, mass[:, None] * law.curve(which, points), 0)
        logs, errors = np.full((2, *points.shape), -np.inf)
        if which == "sf":
            logs[:] = np.log(self._delayed())[:, None]
        inside = (points > 0) | (which == "pdf")
        if inside.any():
            rows = np.nonzero(inside)[0]
            at = np.clip(points[inside] * queue.arrivals.rate[rows], 1e-100, 1e250)
            at /= queue.arrivals.rate[rows]
            rate = queue.decay[rows] * (which != "cdf")
            near = np.minimum(at, _FARTHEST / rate)
            for result, part in zip(
                (logs, errors), self._inverted(which, rows, near, rate), strict=True
            ):
                result[inside] = part - rate * (at - near)
        return np.logaddexp(logs, np.log(direct)), errors

    def _delayed(self) -> Array:
        """Return the probability of what is left when the `_parts` are taken out."""
        queue = self._queue
        places = np.tile(queue.arrivals.places, queue.service.order)
        behind = row_sums(queue.idle * places[:, 1:].sum(axis=1))
        atoms = sum(mass for mass, _ in self._parts[1])
        return row_sums(self._busy * places.sum(axis=1)) + np.maximum(behind - atoms, 0)

    def _inverted(self, which: Curve, rows: Array, at: Array, rate: Array) -> tuple[Array, Array]:
        """Return the logs of what the `_parts` leave of a curve, and of its error."""
        # Tilting by exp(r x) gives a far tail its relative accuracy. The best r is the one with
        # the least Chernoff bound; the small imaginary part steps around removable poles.
        tilts = rate[:, None] * (_TILTS if rate.any() else 0)
        sizes = abs(self._transform(which, rows, (0.5 + 0.05j) / at[:, None] - tilts))
        bounds = np.log(sizes) - tilts * at[:, None]
        best = np.arange(len(at)), np.where(np.isnan(bounds), np.inf, bounds).argmin(axis=1)
        tilt, size = tilts[best], sizes[best] / at
        noise = self._noise[rows] + 1e-15 * (which == "cdf")
        if which == "pdf":
            noise /= at + 1 / self._queue.service_rate[rows]
        goal = noise + size * (_GOAL + 1e-13 * tilt * at / (1 - self._queue.rho[rows]))
        values, errors = invert(lambda i, s: self._transform(which, rows[i], s), at, tilt, goal)
        if not (sound := errors <= goal + _NEAR_A_KINK * size).all():
            worst = int(sound.argmin())
            raise self._batch.error(
                rows[worst],
                f"the inversion of the {which} at {at[worst]:.12g} did not converge, as happens "
                "right beside a jump; ask for a point a little further from it",
                Status.NOT_CONVERGED,
            )
        return np.log(np.maximum(values, 0)) - tilt * at, np.log(errors + goal) - tilt * at

    def _transform(self, which: Curve, rows: Array, s: Array) -> Array:
        """Return the transform of what the `_parts` leave of a curve, a few points at a time."""
        room = max(2**19 // self._queue.phases**2, 1)
        across = min(s.shape[1], room)
        down, result = max(room // across, 1), np.empty(s.shape, dtype=complex)
        for i in range(0, len(s), down):
            for j in range(0, s.shape[1], across):
                part = np.s_[i : i + down, j : j + across]
                result[part] = self._remainder(which == "sf", rows[part[0]], s[part])
        return result / s if which == "cdf" else result

    def _remainder(self, tail: bool, rows: Array, s: Array) -> Array:
        """Return the transform of the sf if `tail`, and of the density otherwise."""
        queue, service = self._queue, self._queue.service
        laws, z = [law.take(rows) for law in service.laws], s[..., None, None]
        moves, blocks = service.transitions[rows, None], queue.arrivals.blocks[rows, None]
        places = queue.arrivals.places[rows, None, :, :, None]
        idle, busy = queue.idle[rows, None], self._busy[rows, None]
        # A gap is (value at 0 - value at s) / s. In these terms nothing cancels near s = 0.
        one_gap = service.mixed([law.tail_transform(s) for law in laws], rows)
        if tail:
            one = moves - z * one_gap
        else:
            one = (
                service.mixed([law.transform(s) for law in laws], rows)
                + service.instant[rows, None]
            )
        power, gap = np.broadcast_to(np.eye(service.order), one.shape), np.zeros(one.shape)
        work = column = direct = np.zeros(())
        for place in range(queue.arrivals.degree):
            before = power, gap
            power, gap = _product(power, one), _product(gap, moves) + _product(power, one_gap)
            work = work + kron(gap, blocks[:, :, place + 1])
            ahead, ahead_gap = (
                kron(row_sums(part)[..., None], places[:, :, place])[..., 0]
                for part in ((power, gap) if self._served else before)
            )
            column = column + ahead
            if tail:
                direct = direct + row_sums((busy + idle * bool(place)) * ahead_gap)
            elif place:
                direct = direct + row_sums(idle * ahead)
        matrix = self._generator[rows, None] - z * work
        if tail:
            drive = busy - times(idle + busy, work)
            total = row_sums(drive) / s
        else:
            drive, total = -times(idle, matrix), row_sums(times(idle, work))
        # The sum of the columns vanishes with s, so that sum over s takes the place of one.
        matrix = matrix + z * np.eye(queue.phases)
        matrix[..., 0], drive[..., 0] = 1 - row_sums(work), total
        result = direct + row_sums(_solved_rows(drive, matrix) * column)
        for mass, law in self._parts[1]:
            atom = law.take(rows)
            result -= mass[rows, None] * (atom.tail_transform(s) if tail else atom.transform(s))
        return result

    @functools.cached_property
    def _generator(self) -> Array:
        return self._queue.generator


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
