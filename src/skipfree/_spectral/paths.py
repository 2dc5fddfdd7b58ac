"""All solutions of a queue's small equations, each followed from a start that is known.

The unknowns are an eigenvalue alpha_k of each source's F_k(z) and an eigenvalue lam of the
service's h(alpha_1 + ... + alpha_K). With z = lam these are Theorems 3 and 4 of Nishimura and
Harashima (2000). Here z = (1 - s) lam + s z0, and s falls from 1 to 0. At s = 1 every choice of
eigenvalues is a solution. While s > 0 all solutions stay strictly inside the unit disk, so none is
lost, and for a z0 in general position no two meet. So each zero ends exactly one path.
"""

from typing import NamedTuple

import numpy as np

from .._errors import ConvergenceError
from .._input import Array
from .._kernels.determinant import traces
from .clusters import linked, sorted_labels
from .factors import Service, Source, Values, shifted

_ORIGINS = (0.62 + 0.33j, 0.41 - 0.57j, -0.23 + 0.71j)
_LAST_STOP = 1e-7  # where paths to one multiple zero are still apart, and accurate
_HOPELESS = 1e-15
_MOST_STEPS = 3000


class Solutions(NamedTuple):
    """A row for each zero; a column for each source, and a last one for the service."""

    values: Array
    ranks: Array  # which copy of a multiple eigenvalue
    errors: Array  # of z; infinite where a lone path could not be finished
    steps: int


def _eigenvalues(matrices: Array, scale: float) -> tuple[Array, Array, Array]:
    """Return the eigenvalues of each matrix, their multiplicities, and a rank among equals."""
    values = np.linalg.eigvals(matrices)
    same = abs(values[:, :, None] - values[:, None]) <= 1e-13 * scale
    return values, same.sum(axis=2), np.tril(same, -1).sum(axis=2)


def _linearised(eigenvalue: Array, matrix: Values, repeats: Array) -> tuple[Array, Array, Array]:
    """Return how far `eigenvalue` is off, how fast the true one moves, and the noise."""
    value, size = shifted(eigenvalue, matrix)
    slopes = np.empty((len(value), 2, *value.shape[1:]), dtype=complex)
    slopes[:, 0], slopes[:, 1] = np.eye(value.shape[-1]), matrix.slope
    found, noise = traces(value, slopes, size)
    return repeats / found[:, 0], found[:, 1] / found[:, 0], noise


class _Homotopy:
    def __init__(self, sources: list[Source], service: Service, origin: complex) -> None:
        self.sources, self.service, self.origin = sources, service, origin
        self.scales = np.array([*(min(f.speed, service.rate) for f in sources), 1.0])
        choices = np.indices([source.order for source in sources]).reshape(len(sources), -1)
        columns = [
            [part[0, choice] for part in _eigenvalues(f(np.array([origin])).value, f.speed)]
            for f, choice in zip(sources, choices, strict=True)
        ]
        last = _eigenvalues(service(np.sum([column[0] for column in columns], axis=0)).value, 1.0)
        self.starts, self.repeats, self.ranks = (
            np.column_stack(
                [np.tile(column[k], service.order) for column in columns] + [last[k].T.ravel()]
            )
            for k in range(3)
        )
        self.steps = np.zeros(len(self.starts), dtype=int)

    def _newton(self, x: Array, s: Array, paths: Array) -> tuple[Array, Array, Array]:
        """Return Newton's step, the tangent -dx/ds, and whether rounding hides the residuals.

        The matrix T of Theorem 2 is diagonal plus rank one, so it is solved in closed form.
        """
        self.steps[paths] += 1
        lam, t = x[:, -1], 1 - s
        z = t * lam + s * self.origin
        matrices = [f(z) for f in self.sources] + [self.service(x[:, :-1].sum(axis=1))]
        found = [_linearised(x[:, k], m, self.repeats[paths, k]) for k, m in enumerate(matrices)]
        off, speed, noise = (np.column_stack(part) for part in zip(*found, strict=True))
        gain = speed[:, -1] * speed[:, :-1].sum(axis=1)
        change = -(off[:, -1] + speed[:, -1] * off[:, :-1].sum(axis=1)) / (1 - t * gain)
        step = speed * (t * change)[:, None] - off
        velocity = (lam - self.origin) / (1 - t * gain)
        tangent = speed * velocity[:, None]
        step[:, -1], tangent[:, -1] = change, gain * velocity
        return step, tangent, noise.min(axis=1) >= 0.01

    def _length(self, move: Array) -> Array:
        return (abs(move) / self.scales).max(axis=1)

    def _correct(
        self, x: Array, s: Array, paths: Array, allowed: Array, strictness: float
    ) -> tuple[Array, Array, Array]:
        """Move `x` onto its paths. Return the tangents, where that worked, and the strain.

        The strain is the share of its allowance that a step used. Newton's second step over its
        first is about the first over the distance to the next path, which must stay small.
        """
        tangents, good = np.zeros_like(x), np.zeros(len(x), dtype=bool)
        going, allowed, strain = np.arange(len(x)), allowed.copy(), np.zeros(len(x))
        target = np.where(s > _LAST_STOP, 1e-4 * allowed, 0)
        for _ in range(8):
            step, tangents[going], settled = self._newton(x[going], s[going], paths[going])
            length = self._length(step)
            fine = length <= allowed[going] + 1e-15
            x[going[fine]] += step[fine]
            done = (settled | (length <= target[going] + 1e-15)) & np.isfinite(length)
            used = np.where(settled, 0, length / (allowed[going] + 1e-15))
            strain[going] = np.maximum(strain[going], used)
            good[going[done]], allowed[going] = True, strictness * length
            going = going[fine & ~done]
            if not len(going):
                break
        return tangents, good, strain

    def follow(
        self, paths: Array, x: Array, start: float, end: float, strictness: float
    ) -> tuple[Array, Array, Array]:
        """Return the points reached from `x`, the tangents there, and which got to the `end`."""
        x, s = x.copy(), np.full(len(x), start)
        tangents, stride = self._newton(x, s, paths)[1], np.full(len(x), min(start, strictness / 8))
        going = np.arange(len(x))
        for _ in range(_MOST_STEPS):
            goal = np.maximum(s[going] - stride[going], end)
            move = (s[going] - goal)[:, None] * tangents[going]
            trial = x[going] + move
            allowed = strictness * (self._length(move) + 0.1 * (s[going] - goal))
            found, good, strain = self._correct(trial, goal, paths[going], allowed, strictness)
            growth = np.clip(np.sqrt(0.4 / strain), 0.6, 2.5)
            stride[going] = (s[going] - goal) * np.where(good, growth, 0.3)
            moved = going[good]
            x[moved], tangents[moved], s[moved] = trial[good], found[good], goal[good]
            going = going[(s[going] > end) & (stride[going] > _HOPELESS)]
            if not len(going):
                break
        return x, tangents, s == end

    def doubled(self, x: Array) -> Array:
        """Return which paths are at the same place as another."""
        mixer = np.exp(1j * np.arange(x.shape[1]) ** 1.5) * (1 + np.arange(x.shape[1]) / 7) ** 0.5
        labels = sorted_labels((x / self.scales) @ mixer + (self.ranks @ mixer**2), 1e-11)
        return np.bincount(labels)[labels] > 1

    def solve(self) -> Solutions | None:
        paths = np.arange(len(self.starts))
        stop, tangents = np.empty((2, *self.starts.shape), dtype=complex)
        arrived, again = np.zeros(len(paths), dtype=bool), paths
        for strictness in (0.25, 0.08, 0.04, 0.02, 0.01, 0.005):
            for part in self._blocks(again):
                found = self.follow(part, self.starts[part], 1.0, _LAST_STOP, strictness)
                stop[part], tangents[part], arrived[part] = found
            again = paths[~arrived | self.doubled(stop)]
            if not len(again):
                return self._finish(stop, tangents)
        return None

    def _blocks(self, paths: Array) -> list[Array]:
        entries = sum(f.order**2 for f in self.sources) + self.service.order**2
        return np.array_split(paths, min(len(paths), 1 + len(paths) * entries // 2**18))

    def _finish(self, stop: Array, tangents: Array) -> Solutions | None:
        x, arrived = stop.copy(), np.zeros(len(stop), dtype=bool)
        errors = np.empty(len(stop))
        for part in self._blocks(np.arange(len(stop))):
            x[part], speed, arrived[part] = self.follow(part, stop[part], _LAST_STOP, 0.0, 0.1)
            # A change of s moves z as a rounding error does, so the tangent is its condition.
            errors[part] = 2e-16 * (1 + abs(speed[:, -1]) / abs(x[part, -1] - self.origin))
        ranks, (singular,) = self.ranks.copy(), np.nonzero(~arrived | self.doubled(x))
        if len(singular) > 5000:
            return None
        # Paths to a multiple zero circle it, and their mean is analytic in s.
        reach = 4 * _LAST_STOP * self._length(tangents[singular])
        apart = np.zeros((len(singular),) * 2)
        for column in np.c_[stop[singular] / self.scales, 1e6 * ranks[singular]].T:
            apart = np.maximum(apart, abs(column[:, None] - column))
        labels = linked(apart <= reach[:, None] + reach)
        for label in np.unique(labels):
            members = singular[labels == label]
            if len(members) == 1:
                errors[members] = np.inf
                continue
            mean = (stop[members] + _LAST_STOP * tangents[members]).mean(axis=0)
            if arrived[members].all() and self._length(x[members] - mean).max() > 1e-9:
                return None  # one of them jumped onto another
            x[members], errors[members] = mean, 1e-13
        return Solutions(x, ranks, errors, int(self.steps.max()))


def follow_paths(sources: list[Source], service: Service) -> Solutions:
    """Return the solutions that are eigenvalues of G."""
    for origin in _ORIGINS:
        with np.errstate(all="ignore"):
            found = _Homotopy(sources, service, origin).solve()
        if found is not None:
            return found
    raise ConvergenceError(
        "some zeros of this queue are missing: their paths could not be told apart in double "
        "precision; solve_queue needs no zeros"
    )
