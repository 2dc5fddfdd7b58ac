"""All the zeros of one determinant in a disk, when theory says how many there are."""

from typing import NamedTuple

import numpy as np

from .._errors import ConvergenceError
from .._input import Array
from .._kernels.determinant import Newton, Symbol
from .clusters import linked

_CIRCLE = np.exp(2j * np.pi * (np.arange(32) + 0.3) / 32)
_GOLDEN = (5**0.5 - 1) / 2


class Disk(NamedTuple):
    """Where the zeros lie. Below `floor` they are found to absolute accuracy."""

    centre: float = 0.0
    radius: float = 1.0
    floor: float = 1.0

    def lattice(self, count: int, turn: int) -> Array:
        """Return points spread evenly over the disk, others for each `turn`."""
        k = np.arange(count) + (0.5 + turn * _GOLDEN) % 1
        angles = 2 * np.pi * (_GOLDEN * k + turn * 2**0.5)
        return self.centre + self.radius * np.sqrt(k / count) * np.exp(1j * angles)


class Found(NamedTuple):
    """The outcome of a search."""

    zeros: Array
    errors: Array
    steps: int  # the most that one zero took


def without_nearest(starts: Array, known: Array) -> Array:
    """Return `starts` less the one that stands for each of the `known` zeros."""
    for zero in known:
        starts = np.delete(starts, abs(starts - zero).argmin())
    return starts


def _moments(symbol: Symbol, centre: complex, radius: float) -> tuple[complex, complex]:
    """Return the number of zeros in a circle, and the sum of their offsets from its centre."""
    offsets = radius * _CIRCLE
    weights = symbol.log_derivative(centre + offsets) * offsets
    return weights.mean(), (weights * offsets).mean()


def _clusters(points: Array, reach: Array) -> tuple[Array, Array, Array]:
    """Return labels, centres and radii of circles that part the points, each with room around."""
    labels = linked(abs(points[:, None] - points) <= 2 * (reach[:, None] + reach))
    while True:
        sizes = np.bincount(labels)
        centres = (np.bincount(labels, points.real) + 1j * np.bincount(labels, points.imag)) / sizes
        radii = np.zeros(len(sizes))
        np.maximum.at(radii, labels, 2 * (abs(points - centres[labels]) + reach))
        merged = linked(abs(centres[:, None] - centres) <= 1.5 * np.maximum.outer(radii, radii))
        if merged.max() == labels.max():
            return labels, centres, radii
        labels = merged[labels]


def _mean_of_cluster(
    symbol: Symbol, centre: complex, radius: float, room: float, count: int
) -> tuple[complex, float]:
    """Return the mean of `count` zeros, and its error.

    Rounding scatters a multiple zero widely, but a wide circle still gives the mean precisely.
    """
    best = centre, radius
    while room >= radius:
        number, offset = _moments(symbol, centre, room)
        error = max(abs(number - count) * room, 2e-16 * (room + abs(centre)))
        if error < best[1] and abs(number - count) < 0.1:
            best = centre + offset / count, error
        room /= 4
    return best


def _nullity(symbol: Symbol, z: complex) -> int:
    """Return how many null vectors the matrix has, as far as rounding shows."""
    value, _, size = symbol.at(z)
    scaled = value / np.maximum(size.sum(axis=1, keepdims=True), 1e-300)
    return int((np.linalg.svd(scaled, compute_uv=False) <= 4e-15).sum())


def _confirm(symbol: Symbol, search: Newton, sought: int, disk: Disk) -> tuple[Array, Array, Array]:
    """Return the zeros, their errors, and which points failed or doubled another."""
    points = search.points
    reach, errors = np.zeros((2, len(points)))
    failed = search.active.copy()
    for i in np.flatnonzero(~failed[:sought]).tolist():
        reach[i], errors[i] = search.uncertainty(i)
    failed |= np.isinf(reach)
    zeros, (good,) = points.copy(), np.nonzero(~failed)
    if not len(good):
        return zeros[:sought], errors[:sought], failed
    labels, centres, radii = _clusters(points[good], reach[good])
    for label in np.flatnonzero(np.bincount(labels) > 1):
        members, centre, radius = good[labels == label], centres[label], radii[label]
        own = members[members < sought]
        if not len(own):
            continue
        number = _moments(symbol, centre, radius)[0]
        count = round(number.real) if np.isfinite(number) else 0
        surplus = len(members) - count if abs(number - count) < 0.25 else len(own)
        if surplus > 0:
            failed[own[-surplus:]] = True
        elif len(own) < len(members):  # rounding cannot tell these from a known zero
            errors[own] = np.maximum(errors[own], radius / 2)
        else:
            gap = abs(np.delete(centres, label) - centre).min(initial=2 * disk.radius)
            room = max(radius, min(gap, disk.radius - abs(centre - disk.centre)) / 2)
            mean, error = _mean_of_cluster(symbol, centre, radius, room, count)
            if radius > 1e-12 * max(disk.floor, abs(centre)):
                zeros[own], errors[own], failed[own] = mean, error, count != len(own)
            elif count == len(own) and _nullity(symbol, mean) >= count:
                zeros[own], errors[own] = mean, error
            else:  # these may be distinct, and each is known better than by the mean
                errors[own] = np.maximum(errors[own], 2e-16 * abs(centre))
    return zeros[:sought], errors[:sought], failed


def _restarts(
    symbol: Symbol, found: Array, starts: Array, count: int, disk: Disk, turn: int
) -> Array:
    """Return the `count` trial points that seem nearest to a zero not yet `found`.

    Zeros crowd together, so half of the trials lie between points of the search, and half on a
    lattice.
    """
    lattice, crowd = disk.lattice(len(starts) + 8, turn), np.r_[found, starts]
    pairs = np.random.default_rng(turn).choice(crowd, (2, len(lattice)))
    share = 10.0 ** -(3 + turn % 4)  # leaves the real axis, which a real start never would
    trials = np.r_[lattice, (1 - share) * pairs.mean(axis=0) + share * lattice]
    lengths, going = np.full(len(trials), np.inf), np.arange(len(trials))
    # Zeros outside the disk also make steps short, but only one inside makes them collapse.
    for _ in range(4):
        with np.errstate(all="ignore"):
            poles = (1 / (trials[going, None] - found)).sum(axis=1)
            steps = 1 / (symbol.log_derivative(trials[going]) - poles)
            inside = abs(trials[going] - steps - disk.centre) <= disk.radius
        lengths[going] = np.where(inside, abs(steps), np.inf)
        trials[going[inside]] -= steps[inside]
        going = going[inside & (abs(steps) > 1e-6 * disk.floor)]
    return trials[np.argsort(lengths, kind="stable")[:count]]


def find_zeros(symbol: Symbol, starts: Array, known: Array, disk: Disk, attempts: int) -> Found:
    """Return as many zeros in the disk as there are `starts`, beside the `known` ones.

    A multiple zero comes as often as a contour integral counts it.
    """
    sought = len(starts)
    search = Newton(symbol, np.r_[starts, known], deflate=True, **disk._asdict())
    search.active[sought:] = False
    for attempt in range(attempts):
        search.run(60)
        search.run(20 * search.active.sum())  # k points close on a k-fold zero at a rate 1 - 2 / k
        zeros, errors, failed = _confirm(symbol, search, sought, disk)
        if not failed.any():
            return Found(zeros, errors, int(search.steps.max(initial=0)))
        fresh = _restarts(symbol, search.points[~failed], starts, failed.sum(), disk, attempt)
        search.points[failed], search.last_step[failed], search.active[:] = fresh, np.inf, failed
    raise ConvergenceError(
        f"the search confirmed only {sought - failed.sum()} of the {sought} zeros that lie inside "
        'the disk; solve_mg1 with method="auto" needs no zeros'
    )
