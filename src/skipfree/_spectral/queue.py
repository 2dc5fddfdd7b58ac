"""The zeros of a single-server queue, observed at departures."""

import functools
from typing import Any

import numpy as np

from .._errors import ConvergenceError, ModelError, UnstableError
from .._frozen import read_only
from .._input import Array
from .._kernels.determinant import Function
from .._limits import require_memory
from .._processes import BMAP, MAP, PH
from .._processes._arrivals import as_map
from .._processes._base import as_process
from .chain import roots_of_unity
from .clusters import ranks_within, sorted_labels
from .factors import Service, Source, shifted
from .paths import Solutions, follow_paths
from .result import SAME, Nulls, Zeros, null_vectors
from .rough import rough_G
from .search import Disk, find_zeros, without_nearest

_CRITICAL = 4e-15


def _one_equation(source: Source, service: Service, load: float) -> Solutions:
    """Solve det(alpha I - F(h(alpha))) = 0, starting from exponential service of the same mean."""
    identity, rate = np.eye(source.order), service.rate

    def evaluate(alpha: complex) -> tuple[Array, Array, Array]:
        at = np.array([alpha])
        z, speed, _ = (part[0, 0, 0] for part in service(at))
        matrix = source(np.array([z]))
        (value,), (size,) = shifted(at, matrix)
        slope = speed * matrix.slope[0]
        return value, identity - slope, size + abs(alpha) * abs(slope)

    blocks = np.concatenate([[rate * identity], source.blocks])
    blocks[1] -= rate * identity
    starts = rate * (1 - 1 / np.linalg.eigvals(rough_G(blocks)).astype(complex))
    own, extra = np.zeros(int(load <= 1 + _CRITICAL)), np.zeros(int(load >= 1 - _CRITICAL))
    disk = Disk(-source.speed, source.speed, min(rate, source.speed))
    symbol, starts = Function(evaluate, source.order), without_nearest(starts, own)
    alpha, errors, steps = find_zeros(symbol, starts, np.r_[own, extra], disk, 6)
    alpha, errors = np.r_[own, alpha], np.r_[own, errors]
    z, speed, _ = (part[:, 0, 0] for part in service(alpha))
    ranks = ranks_within(sorted_labels(alpha, SAME * source.speed))
    return Solutions(np.c_[alpha, z], np.c_[ranks, 0 * ranks], errors * abs(speed) + 1e-16, steps)


def _rim(sources: list[Source], service: Service) -> Array:
    """Return the zeros on the unit circle. They have alpha = 0, which limits them to h(0)'s."""
    modes = np.linalg.eigvals(service(np.zeros(1, dtype=complex)).value[0])
    roots = roots_of_unity(max(1, int((abs(modes) > 1 - 1e-14).sum())))
    kept = abs(roots[:, None] - modes).min(axis=1) < 1e-13
    for source in sources:
        value, _, size = source(roots)
        kept &= null_vectors(value, size.sum(axis=2)).residuals < 1e-14
    return roots[kept | (roots == 1)]


def _solutions(sources: list[Source], service: Service, load: float) -> Solutions:
    if len(sources) == service.order == 1:
        try:
            return _one_equation(sources[0], service, load)
        except ConvergenceError:
            pass  # paths are slower for one large source, but need no start
    return follow_paths(sources, service)


class QueueZeros(Zeros):
    """det(alpha I - D(z)) = 0 = det(z I - h(alpha)): the zeros of a queue, as pairs.

    Phases are ordered by the mode of the service, which varies slowest, and then by the phase of
    the arrivals. The null vectors are formed when they are first asked for.

    Attributes
    ----------
    alpha : ndarray of complex
        The partner of each entry of `z`. Everything else is as in `Zeros`.
    """

    alpha: Array

    def __init__(self, arrival: BMAP, service: Any) -> None:
        sources, server = [Source(factor.blocks) for factor in arrival.factors], Service(service)
        self._load = float(arrival.rate) / server.rate
        values, ranks, errors, steps = _solutions(sources, server, self._load)
        if server.order == 1:  # z = h(alpha) keeps the digits of a tiny zero
            values[:, -1] = server(values[:, :-1].sum(axis=1)).value[:, 0, 0]
        minimal, rim = np.ones(len(errors), dtype=bool), _rim(sources, server)
        exact = np.c_[np.zeros((len(rim), len(sources))), rim]
        for zero in exact if self._load <= 1 + _CRITICAL else ():
            # In heavy traffic the path to such a zero is the one that cannot be finished.
            distance = abs(values[:, -1] - zero[-1]) + abs(values[:, :-1].sum(axis=1)) / server.rate
            nearest = np.where(np.isinf(errors) & (distance < 1e-4), -1, distance).argmin()
            if distance[nearest] > 1e-4:
                raise ConvergenceError(f"the zero at {zero[-1]} is missing; use solve_queue")
            values[nearest], errors[nearest] = zero, 0
        if self._load >= 1 - _CRITICAL:
            values, ranks = np.r_[values, exact], np.r_[ranks, np.zeros(exact.shape, dtype=int)]
            errors, minimal = np.r_[errors, np.zeros(len(rim))], np.r_[minimal, [False] * len(rim)]
        order = self._arrange(values[:, -1], errors, minimal, steps)
        alpha = values[order, :-1].sum(axis=1)
        is_real = (self.z.imag == 0) & (abs(alpha.imag) <= 1e-14 * abs(alpha))
        self._set(alpha=np.where(is_real, alpha.real, alpha))
        self._arrival, self._sources, self._server = arrival, sources, server
        self._values, self._ranks = values[order], ranks[order]

    @functools.cached_property
    def _factor_nulls(self) -> list[Nulls]:
        """The null vectors of each small equation, the service's first."""
        equations: list[tuple[Source | Service, Array, int]] = [(self._server, self.alpha, -1)]
        equations += [(source, self.z, k) for k, source in enumerate(self._sources)]
        factors = []
        for function, points, k in equations:
            own, ranks, same = self._values[:, k], self._ranks[:, k], np.arange(len(self))
            if ranks.any():  # copies of an eigenvalue must see one matrix, to share one basis
                pairs = np.c_[sorted_labels(points, 1e-13), sorted_labels(own, 1e-13)]
                _, first, which = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
                same = first[which.ravel()]
            found, pieces = [], min(len(self), 1 + len(self) * function.order**2 // 2**18)
            for part in np.array_split(np.arange(len(self)), pieces):
                matrix = function(points[same[part]])
                value, size = shifted(own[same[part]], matrix)
                slack = self.errors[part, None] * (abs(matrix.slope).sum(axis=2) if k >= 0 else 1)
                found.append(null_vectors(value, size.sum(axis=2), ranks[part], slack))
            factors.append(Nulls(*map(np.concatenate, zip(*found, strict=True))))
        return factors

    def _kronecker(self, field: str) -> Array:
        size = 32 * len(self) ** 2
        require_memory(size, f"the null vectors of {len(self)} zeros", "superpose fewer sources")
        product = np.ones((1, len(self)), dtype=complex)
        for factor in self._factor_nulls:
            product = (product[:, None] * getattr(factor, field).T).reshape(-1, len(self))
        return product

    @functools.cached_property
    def residuals(self) -> Array:  # type: ignore[override]
        """The largest residual of the small equations, each row scaled to the size of its terms."""
        return read_only(np.max([factor.residuals for factor in self._factor_nulls], axis=0))

    @functools.cached_property
    def vectors(self) -> Array:  # type: ignore[override]
        """Column i is a right null vector for ``z[i]``: the Kronecker product of the small ones."""
        return read_only(self._kronecker("vectors"))

    @property
    def _shaken(self) -> Array:  # type: ignore[override]
        return self._kronecker("shaken")

    @functools.cached_property
    def boundary(self) -> Array:
        """P(a departure leaves the queue empty, in each phase), by Proposition 1."""
        if self._load >= 1 - _CRITICAL:
            raise UnstableError(
                f"the load is {self._load:.12g}, but must be below 1 for a boundary vector",
                index=(),
            )
        # The proposition's equations say that the time spent idle in each phase, for each
        # customer, is orthogonal to every null vector but that of z = 1.
        at_one = 1.0 * ((self.z == 1) & (self.errors == 0))

        def build(_: Array, basis: Array) -> Array:
            idle = np.linalg.solve(basis.T, at_one)
            idle *= (1 - self._load) / self._arrival.rate / idle.sum()
            return (idle.reshape(self._server.order, -1) @ -self._arrival.blocks[0]).ravel()

        return read_only(np.maximum(self._built("the boundary vector", build).real, 0))


def queue_zeros(arrival: BMAP | PH, service: Any) -> QueueZeros:
    """det(alpha I - D(z)) = 0 and det(z I - h(alpha)) = 0, for every z in the closed unit disk.

    These z are the zeros of det(z I - A(z)) for the queue observed at departures, where D(z)
    generates the arrivals and h(alpha) = E[exp(alpha X)] belongs to the service time X. A(z) is
    never formed, and nor is the Kronecker sum of a superposition: Theorems 3 and 4 of Nishimura
    and Harashima (2000) split the determinant into small ones.

    Parameters
    ----------
    arrival : MAP, BMAP or PH
        One process, not a batch; perhaps made by `superpose`.
    service : PH, Deterministic, SemiMarkov, MAP or frozen scipy.stats distribution

    Returns
    -------
    QueueZeros
        One zero for each phase; at a load of 1 or more, z = 1 comes besides.

    Raises
    ------
    ConvergenceError
        If a zero is missing, or cannot be resolved in double precision.

    Examples
    --------
    >>> import skipfree
    >>> bursty = skipfree.MAP.mmpp([[-1, 1], [1, -1]], [0.2, 1.0])
    >>> skipfree.spectral.queue_zeros(bursty, skipfree.Deterministic(1.0)).z.real.round(4)
    array([1.    , 0.0726])
    """
    source = as_map(arrival) if isinstance(arrival, PH) else arrival
    if not isinstance(source, BMAP):
        raise ModelError(f"`arrival` is a {type(arrival).__name__}, but must be a MAP, BMAP or PH")
    server = as_process("service", service)
    if isinstance(server, BMAP) and not isinstance(server, MAP):
        raise ModelError("`service` is a BMAP, but customers are served one at a time; pass a MAP")
    for name, process in (("arrival", source), ("service", server)):
        if process.shape:
            raise ModelError(
                f"`{name}` is a batch of shape {process.shape}, but the number of zeros varies "
                "between queues; pass one queue at a time"
            )
        if process.status:
            raise ModelError(f"`{name}` has invalid parameters", index=())
    if not server.rate > 0:
        raise ModelError("`service` has an infinite mean; the zeros need a finite one", index=())
    count = min(source.order, 10**100) * getattr(server, "order", 1)
    size = 160 * count * (len(source.factors) + 1)
    require_memory(size, f"the {count:.3g} zeros of this queue", "superpose fewer sources")
    return QueueZeros(source, server)
