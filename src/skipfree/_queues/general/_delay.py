"""Waiting and sojourn times at a single server with batch arrivals and semi-Markov service.

A far tail gets its relative accuracy from an exponential tilt, which a heavy tail does not allow.
So there the service time is capped a little beyond the point. Work above the cap only adds time in
which every customer's delay exceeds the point, and the share of that time is known. This is exact
if the phase is forgotten while the work falls from the cap to the point.
"""

import collections
import copy
import functools
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from ..._distribution import ContinuousDistribution
from ..._errors import ModelError
from ..._input import Array
from ..._laws import ConstantLaw, Curve, Law
from ..._processes._algebra import kron, row_sums, times
from ..._status import Status
from ._batch import Partial
from ._decay import decay_rate
from ._inversion import DAMPING, PERIOD, invert, rounded_up
from ._moments import service_series, workload_series
from ._series import moment_from, product
from ._traffic import Arrivals, Service
from ._transform import DelayTransform

if TYPE_CHECKING:
    from ._single_server import SingleServer

_GOAL = 1e-11
_NEAR_A_KINK = 1e-5  # the error that is allowed when the terms run out
_FARTHEST = 1e5  # mean lengths of an exponential tail, from which it is a straight line in logs
_COARSE, _USELESS = np.log([1e-6, 1e-3])  # relative errors that call for a cap, and for an error
_UNDERFLOW = np.log(1e-250)  # below this, a value that is not a log needs no digits
_LOST_TO_CAP = 10.0  # the log of the factor by which a cap beyond the point may magnify rounding
_MOST_ATOMS = 2000
_TILTS = np.linspace(0, 1, 9)


class InvertedDelay(Partial, ContinuousDistribution):
    """The time from a customer's arrival to the start, or the end, of its service."""

    _quantile_tolerance = 1e-11

    def __init__(self, queue: "SingleServer", served: bool) -> None:
        super().__init__(queue.batch)
        self._queue, self._served = queue, served
        self._search: DelayTransform | None = None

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
        return self._solved(lambda at: np.exp(self._checked("sf", at, _UNDERFLOW)), points)

    def _pdf(self, points: Array) -> Array:
        return self._solved(lambda at: np.exp(self._checked("pdf", at, _UNDERFLOW)), points)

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
            logs = self._refined("sf", at, np.log(high))[0]  # one inversion serves both sides
            lower = np.log(low / self._below(at, np.where(high < low, -np.inf, logs)))
            return np.where(high < low, logs - np.log(high), lower)

        return self._solved(gap, points, below, above)

    def _logsf(self, points: Array) -> Array:
        return self._solved(lambda at: self._checked("sf", at, -np.inf), points)

    def _quantile(self, below: Array, above: Array) -> Array:
        if not len(self._batch.rows):
            return np.full(below.shape, np.nan)
        search = copy.copy(self)
        search._search = self._transform()
        # A search would creep up to an atom, through the points where the inversion is slowest.
        atom = self._solved(search._atom_at, below)
        smooth = np.isnan(atom)
        below, above = np.where(smooth, below, 0), np.where(smooth, above, 1)
        found = ContinuousDistribution._quantile(search, below, above)
        self._solved(lambda at, high: search._checked("sf", at, np.log(high)), found, above)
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

    def _checked(self, which: Curve, points: Array, floor: Array | float) -> Array:
        """Return the log of a curve, which must have digits wherever it is above `floor`."""
        logs, errors = self._refined(which, points, floor)
        self._batch.require(
            (errors <= np.maximum(logs, floor) + _USELESS).all(axis=1),
            f"this far out the {which} of the delay is below the error of its numerical "
            "inversion; ask for a nearer point, or use cdf(), whose error is absolute",
            Status.NOT_CONVERGED,
        )
        return logs

    def _refined(self, which: Curve, points: Array, floor: Array | float) -> tuple[Array, Array]:
        """Return `_logs`, with a cap on the service where a heavy tail is lost in rounding."""
        queue, (logs, errors) = self._queue, self._logs(which, points)
        coarse = errors > np.maximum(logs, floor) + _COARSE
        heavy = (queue.decay == 0)[:, None]
        if which == "pdf":  # which may well be 0 before the tail begins
            far = heavy & (points * queue.service_rate[:, None] > 2)
            errors, coarse = np.where(far, errors, -np.inf), coarse & far
        if (coarse := coarse & heavy).any():
            found, doubt = self._capped(which, np.nonzero(coarse)[0], points[coarse])
            found = np.logaddexp(found, self._direct(which, points)[coarse])
            better = doubt < errors[coarse]
            logs[coarse] = np.where(better, found, logs[coarse])
            errors[coarse] = np.where(better, doubt, errors[coarse])
        return logs, errors

    def _capped(self, which: Curve, rows: Array, at: Array) -> tuple[Array, Array]:
        """Return what `_inverted` does, for far points of heavy tails."""
        queue, service = self._queue, self._queue.service.take(rows)
        rate, spare = queue.arrivals.rate[rows], 1 - queue.rho[rows]
        at = np.minimum(at, 1e250 / rate)

        def depth(limit: Array) -> Array:
            lost = sum(service.capped(limit)[1:]) * queue.service_rate[rows]
            return np.clip(-np.log(lost), 2 * _LOST_TO_CAP, 700)

        def at_cap(some: Array, caps: Array) -> tuple[Array, Array, Array]:
            capped, lost, unseen = service.take(some).capped(caps)
            arrivals = Arrivals(queue.arrivals.blocks[rows[some]])
            tilt = decay_rate(arrivals, capped, 800 / spans[some], 1e-3)
            logs, errors = self._inverted(
                which, rows[some], at[some], spans[some], tilt, capped, caps
            )
            share = np.log(lost / (lost + spare[some] / rate[some]))
            unseen = np.log(unseen * rate[some] / spare[some] / (1 if which == "sf" else at[some]))
            if which == "sf":
                # The share is a pole at 0, which the series counts if it passes to the right.
                missed = special.log_expit(PERIOD * (tilt * spans[some] - DAMPING))
                logs = np.logaddexp(logs, share + missed)
            return logs, np.logaddexp(errors, unseen), share

        steps = 2 ** np.ceil(np.log2(depth(rounded_up(at * rate) / rate) / 6))
        spans = rounded_up(at * rate, steps) / rate
        margin = spans / (depth(spans) / _LOST_TO_CAP - 1)
        logs, errors, share = at_cap(np.arange(len(at)), spans + margin)
        # If the phase is remembered, the result moves with the cap, in proportion to the share.
        if queue.phases > 1 and (some := np.flatnonzero(share > logs - 25)).size:
            other, _, more = at_cap(some, (spans + margin / 2)[some])
            moved = np.maximum(logs[some], other) + np.log(-np.expm1(-abs(logs[some] - other)))
            errors[some] = np.logaddexp(errors[some], moved - np.log(np.expm1(more - share[some])))
        return logs, errors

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

    def _direct(self, which: Curve, points: Array) -> Array:
        """Return the log of what the `_parts` add to a curve."""
        total = np.zeros(points.shape)
        for mass, law in sum(self._parts, []):
            total += np.where(mass[:, None] > 0, mass[:, None] * law.curve(which, points), 0)
        return np.log(total)

    def _logs(self, which: Curve, points: Array) -> tuple[Array, Array]:
        """Return the logs of a curve and of its error."""
        queue = self._queue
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
            spans = rounded_up(near * queue.arrivals.rate[rows]) / queue.arrivals.rate[rows]
            service, caps = queue.service.take(rows), np.full(len(rows), np.inf)
            found = self._inverted(which, rows, near, spans, rate, service, caps)
            for result, part in zip((logs, errors), found, strict=True):
                result[inside] = part - rate * (at - near)
        return np.logaddexp(logs, self._direct(which, points)), errors

    def _delayed(self) -> Array:
        """Return the probability of what is left when the `_parts` are taken out."""
        queue = self._queue
        places = np.tile(queue.arrivals.places, queue.service.order)
        behind = row_sums(queue.idle * places[:, 1:].sum(axis=1))
        atoms = sum(mass for mass, _ in self._parts[1])
        return row_sums(self._busy * places.sum(axis=1)) + np.maximum(behind - atoms, 0)

    def _transform(self) -> DelayTransform:
        return self._search or DelayTransform(self._queue, self._served, self._busy, self._parts[1])

    def _inverted(
        self,
        which: Curve,
        rows: Array,
        at: Array,
        spans: Array,
        rate: Array,
        service: Service,
        caps: Array,
    ) -> tuple[Array, Array]:
        """Return the logs of what the `_parts` leave of a curve, and of its error."""
        whole = self._transform()

        def transform(some: Array, s: Array) -> Array:
            return whole(which, rows[some], service.take(some), caps[some], s)

        # Tilting by exp(r x) gives a far tail its relative accuracy. The best r is the one with
        # the least Chernoff bound; the small imaginary part steps around removable poles.
        search = rate.any() and np.isinf(caps).all()
        tilts, every = rate[:, None] * (_TILTS if search else 1), np.arange(len(at))
        sizes = abs(transform(every, (0.5 + 0.05j) / spans[:, None] - tilts))
        bounds = np.log(sizes) - tilts * spans[:, None]
        best = every, np.where(np.isnan(bounds), np.inf, bounds).argmin(axis=1)
        tilt, size = tilts[best], sizes[best] / at
        noise = self._noise[rows] + 1e-15 * (which == "cdf")
        if which == "pdf":
            noise /= at + 1 / self._queue.service_rate[rows]
        goal = noise + size * (_GOAL + 1e-13 * tilt * at / (1 - self._queue.rho[rows]))
        values, errors = invert(transform, at, spans, tilt, goal)
        if (unsound := ~(errors <= goal + _NEAR_A_KINK * size)).any():
            self._batch.require(
                ~np.isin(np.arange(len(self._batch.rows)), rows[unsound]),
                f"the inversion of the {which} at {at[unsound.argmax()]:.12g} did not converge, as "
                "happens right beside a jump; ask for a point a little further from it",
                Status.NOT_CONVERGED,
            )
        return np.log(np.maximum(values, 0)) - tilt * at, np.log(errors + goal) - tilt * at
