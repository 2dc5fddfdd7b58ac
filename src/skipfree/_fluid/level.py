"""The stationary distribution of the level, with or without a limit to the buffer."""

import abc
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._batch import run
from .._diagnose import model_at
from .._errors import ConvergenceError, ModelError, SkipfreeError, UnstableError
from .._input import Array, as_matrix, as_real, batch_shape, compact
from .._kernels import fluid as kernels
from .._limits import require_memory
from .._matrix_exponential import DeepTailed, MatrixExponential
from .._solution import Index, per_model, settle
from .._status import POSITIVE, Status
from .model import Queue, bad_generator, counts, rising_phases

if TYPE_CHECKING:
    from .solve import FluidSolution

_THINNESS = 30  # a slice sees at most 2**-30 changes of phase, and its error is the square of that
_FAINT = 1e-280  # below this, underflow takes digits from a probability
_AGREEMENT = 1e-9  # in a logarithm that is at least 600 in size


class FluidLevel(DeepTailed):
    """The stationary level of a fluid queue: a density, and atoms at the ends of the buffer.

    It has the methods of `ContinuousDistribution`. Phases are in the user's order.

    Attributes
    ----------
    mass_at_zero : ndarray, (..., n)
        P(level = 0, phase = i).
    mass_at_capacity : ndarray, (..., n)
        P(level = capacity, phase = i); zeros if there is no capacity.
    loss_rate : ndarray
        Fluid lost per unit time because the buffer is full.
    """

    mass_at_zero: Array
    mass_at_capacity: Array
    loss_rate: Any
    _on_error: str

    def _set_atoms(self, status: Array, atoms: Array, rates: Array) -> None:
        """Take the masses at the bottom and at the top, as (..., 2, n)."""
        atoms[status != 0] = np.nan
        bottom, top = atoms[..., 0, :].copy(), atoms[..., 1, :].copy()
        self._set(shape=status.shape, status=per_model(status))
        self._set(mass_at_zero=bottom, mass_at_capacity=top, loss_rate=(top * rates).sum(axis=-1))

    def _without(self, logs: Array, unknown: Array) -> Array:
        """Raise, or give NaN, where the `logs` of the tail are `unknown`."""
        unknown = np.broadcast_to(unknown & (np.reshape(self.status, (-1, 1)) == 0), logs.shape)
        settle(
            np.where(unknown.any(axis=1), Status.BREAKDOWN, 0).reshape(self.shape),
            self._on_error,
            lambda _: ConvergenceError(
                f"`sf` is below {_FAINT:g} there, and its logarithm cannot be had in double "
                "precision: the buffer is almost never entered, or the tail has not settled to one "
                "exponential where it meets the capacity; use `sf`, or ask further from the top"
            ),
        )
        return np.where(unknown, np.nan, logs)

    @abc.abstractmethod
    def _density(self, points: Array) -> Array: ...

    def density(self, x: ArrayLike) -> Any:
        """d/dx P(level <= x, phase = i), with the phases along a last axis."""
        return self._evaluate(self._density, x, 0.0, 0.0, self.mass_at_zero.shape[-1:])


class UnboundedLevel(FluidLevel, MatrixExponential):
    """The level of a buffer without a limit, whose density is start exp(K x) weights."""

    _weights: Array
    _faint: Array  # the filling phases that occur, in models whose chance to rise underflows

    def __init__(self, queue: Queue, check: Callable[[Array], None]) -> None:
        shape, n, workers = queue.status.shape, queue.rates.shape[-1], queue.options.workers
        p = int(counts(queue.rates)[0].max(initial=1))
        start, k, end, weights, atoms = (
            np.zeros(shape + core) for core in ((1, p), (p, p), (p,), (p, n), (2, n))
        )
        status = run(kernels.Unbounded(queue, start, k, end, weights, atoms), n, workers)[0]
        check(status)
        weights[status != 0] = 0
        atom, exits = atoms[..., 0, :].sum(axis=-1), weights.sum(axis=-1)
        MatrixExponential.__init__(
            self, start[..., 0, :], k, end, atom, status, exits=exits, workers=workers
        )
        self._set_atoms(status, atoms, np.zeros(n))
        faint = np.zeros((*shape, p), bool)
        if (rare := (status == 0) & ((start[..., 0, :] * end).sum(axis=-1) < _FAINT)).any():
            rising = rising_phases(queue, self.mass_at_zero, rare)
            faint[rare] = ((weights[rare] > 0) & rising[:, None, :]).any(axis=2)
        self._set(_weights=weights.reshape(-1, p, n), _faint=faint.reshape(-1, p))
        self._on_error = queue.options.on_error

    @property
    def _reached(self) -> Array:
        return super()._reached | self._faint

    def _highest(self) -> Array:
        return np.where(self._faint.any(axis=1), np.inf, MatrixExponential._highest(self))

    def _logsf(self, points: Array) -> Array:
        return self._without(super()._logsf(points), np.reshape(self._faint.any(axis=1), (-1, 1)))

    def _density(self, points: Array) -> Array:
        return self._vector(points, self._weights)


class BoundedLevel(FluidLevel):
    """The level of a finite buffer. Each question solves it anew, which keeps it small."""

    _capacity: Array
    _depth: Array
    _stable: Array

    def __init__(
        self, queue: Queue, capacity: Array, stable: Array, check: Callable[[Array], None]
    ) -> None:
        shape, n = queue.status.shape, queue.rates.shape[-1]
        capacity = np.array(np.broadcast_to(capacity, shape))
        depth = _halvings(queue, capacity)
        status = np.where(depth <= kernels.DEEPEST, Status.SUCCESS, Status.TOO_LARGE)
        status = np.where((capacity >= 0) & (capacity < np.inf), status, Status.INVALID)
        status = np.where(queue.status != 0, queue.status, status).astype(np.int8)
        capacity[status != 0] = 1
        depth = np.where(status == 0, depth, _THINNESS)
        require_memory(8 * n * n * (depth.max(initial=0) + 20), "this buffer", "use fewer phases")
        self._set(shape=shape, _capacity=capacity, _depth=depth, _stable=stable)
        self._on_error = queue.options.on_error
        self._queue = queue._replace(status=status)
        atoms, status = self._ask(kernels.Bounded, (2, 1, n))
        check(status)
        self._queue = queue._replace(status=status)
        self._set_atoms(status, atoms.reshape(*shape, 2, n), queue.rates)

    def _ask(self, kernel: Any, core: tuple[int, ...], *question: Any) -> tuple[Array, Array]:
        """Run a kernel, and return its answers for the flattened batch, and the status."""
        result = np.zeros(self.shape + core)
        shaped = (
            np.reshape(part, self.shape + part.shape[1:]) if isinstance(part, np.ndarray) else part
            for part in question
        )
        bound = kernel(self._queue, self._capacity, self._depth, result, *shaped)
        status = run(bound, self._queue.rates.shape[-1], self._queue.options.workers)[0]
        return result.reshape(self._models, *core), status

    @property
    def _size(self) -> Array:
        return self._capacity.reshape(-1, 1)

    def _curves(self, points: Array, phases: int = 1) -> Array:
        # Measured from the nearer end, a point keeps its digits however large the buffer.
        room = np.maximum(self._size - points, 0)
        shares = np.where(points < room, np.abs(points), -room) / np.where(room > 0, self._size, 1)
        curves = self._ask(kernels.BoundedCurves, (points.shape[1], 1, 2 + phases), shares)[0]
        return curves[:, :, 0]

    def _cdf(self, points: Array) -> Array:
        return np.where(points < self._size, self._curves(points)[..., 0], 1.0)

    def _sf(self, points: Array) -> Array:
        return np.where(points < self._size, self._curves(points)[..., 1], 0.0)

    def _logsf(self, points: Array) -> Array:
        below, above = np.moveaxis(self._curves(points)[..., :2], -1, 0)
        inside = np.where(below < above, np.log1p(-below), np.log(above))
        if (far := (above < _FAINT) & (points < self._size)).any():
            far &= self._highest()[:, None] > 0
            logs = self._far_logsf(points, far)
            inside = np.where(far, self._without(logs, far & np.isnan(logs)), inside)
        return np.where(points < self._size, inside, -np.inf)

    def _far_logsf(self, points: Array, far: Array) -> Array:
        """Return the logarithm of a tail that underflows, or NaN.

        Once the phases of the upward flux have settled, the tail is that of a buffer without a
        limit, times a factor that depends only on the room above the point. The factor is read from
        two smaller buffers, in which nothing underflows, and they must agree.
        """
        wanted = far.any(axis=1).reshape(self.shape) & self._stable
        queue = self._queue._replace(
            status=np.where(wanted, self._queue.status, Status.UNSTABLE).astype(np.int8)
        )
        free = UnboundedLevel(queue, lambda _: None)
        at_zero = free._sf(np.zeros((self._models, 1)))
        tails = np.maximum(at_zero ** [1 / 3, 0] * [1e-180, 1e-270], _FAINT)
        sizes = free._direct_quantile(1 - tails, tails)
        room = np.clip(self._size - points, 0, sizes[:, :1] / 2)
        factors = []
        for size in sizes.T:
            smaller = BoundedLevel(queue, size.reshape(self.shape), wanted, lambda _: None)
            at = np.minimum(smaller._size - room, np.nextafter(smaller._size, 0))
            factor = np.log(smaller._sf(at) / free._sf(at))
            factors.append(np.where(np.reshape(smaller.status, (-1, 1)) == 0, factor, np.nan))
        # Where the room was cut short, the top must be too distant to matter.
        gap = np.abs(factors[1] - factors[0]) + (room == sizes[:, :1] / 2) * np.abs(factors[1])
        known = (gap <= _AGREEMENT) & (at_zero > 1e-200) & np.reshape(free.success, (-1, 1))
        logs = MatrixExponential._logsf(free, np.where(far & known, points, 0))
        return np.where(known, logs + factors[1], np.nan)

    def _densities(self, points: Array, phases: int) -> Array:
        inside = (points <= self._size) & (self._size > 0)
        return np.where(inside[..., None], self._curves(points, phases)[..., 2:], 0.0)

    def _pdf(self, points: Array) -> Array:
        return self._densities(points, 1)[..., 0]

    def _density(self, points: Array) -> Array:
        return self._densities(points, self._queue.rates.shape[-1])

    def _direct_quantile(self, below: Array, above: Array) -> Array:
        shares = self._ask(kernels.BoundedQuantile, (below.shape[1], 1, 1), below, above)[0]
        return np.minimum(shares[:, :, 0, 0], 1) * self._size

    def _moments(self, order: int, *, from_top: bool = False, unit: Array | float = 1.0) -> Array:
        """Return the moments 1 to `order` of the level, or of the room above it, over `unit`."""
        units = np.full((self._models, 1), unit)
        inside = self._ask(kernels.BoundedMoments, (1, order + 1, 1), from_top, units)[0]
        far = (self.mass_at_zero if from_top else self.mass_at_capacity).sum(axis=-1)
        terms = np.repeat(self._size / units, order, axis=1)
        terms[:, 0] *= far.ravel()
        # Only overflow, followed by a rate of zero, can make a NaN.
        return np.where(np.isnan(inside), np.inf, inside)[:, 0, 1:, 0] + terms.cumprod(axis=1)

    def _moment(self, order: int) -> Array:
        return self._moments(order)[:, -1]

    def _from_nearer_end(self, unit: Array | float = 1.0) -> tuple[Array, Array]:
        """Return the mean distance, whose square does not swamp the variance, and the variance."""
        moments = self._moments(2, unit=unit)
        if (high := moments[:, :1] > self._size / unit / 2).any():
            moments = np.where(high, self._moments(2, from_top=True, unit=unit), moments)
        first, second = moments.T
        return first, np.where(np.isinf(second), np.inf, np.maximum(second - first**2, 0))

    def _variance(self) -> Array:
        return self._from_nearer_end()[1]

    def _deviation(self) -> Array:
        distance, variance = self._from_nearer_end()
        lost = (distance > 0) & ((variance < _FAINT) | np.isinf(variance))
        # In this unit the variance is in range, and so is the capacity.
        unit = np.where(lost, np.maximum(distance, self._size[:, 0] * 1e-250), 1)
        if lost.any():
            variance = self._from_nearer_end(unit[:, None])[1]
        return unit * np.sqrt(variance)

    def _decay_rate(self) -> Array:
        return np.full(self._models, np.inf)

    def _highest(self) -> Array:
        rises = (self._sf(np.zeros((self._models, 1))) > 0).reshape(self.shape)
        if (rare := ~rises & (self._queue.status == 0)).any():
            rises[rare] = rising_phases(self._queue, self.mass_at_zero, rare).any(axis=1)
        return np.where(rises, self._capacity, 0.0).ravel()


def _halvings(queue: Queue, capacity: Array) -> Array:
    """Return how often to halve each buffer: a multiple of 4, so that models can share a group."""
    with np.errstate(all="ignore"):
        outflow = np.abs(queue.generator.diagonal(0, -2, -1), dtype=float)
        changes = np.where(
            queue.rates != 0, np.log2(outflow) - np.log2(np.abs(queue.rates)), -np.inf
        )
        return 4 * np.ceil((np.fmax(changes.max(axis=-1) + np.log2(capacity), 0) + _THINNESS) / 4)


def stationary_level(solution: "FluidSolution", capacity: Any, empty: Any) -> FluidLevel:
    """Check the arguments of `FluidSolution.stationary`, and return its result."""
    n, shapes, empty_eps = solution._phases, {"solution": solution.shape}, solution._eps
    if capacity is not None:
        capacity = as_real("capacity", capacity)[0]
        if capacity.ndim == 0 and not capacity >= 0:
            raise _bad_capacity(capacity)
        capacity = None if capacity.ndim == 0 and capacity == np.inf else capacity
    if capacity is not None:
        shapes["capacity"] = capacity.shape
    if empty is not None:
        empty, empty_eps = as_matrix("empty", empty)
        if empty.shape[-1] != n:
            raise ModelError(f"`empty` has shape {empty.shape}; pass a generator of order {n}")
        shapes["empty"] = empty.shape[:-2]
    shape = batch_shape(**shapes)
    size = 8 * math.prod(shape) * (6 * n * n if capacity is None else 8 * n)
    require_memory(size, "this stationary distribution", "solve fewer models at a time")
    status = np.broadcast_to(solution._stationary_status(needs_stability=capacity is None), shape)
    generator = solution._model.arrays()[0]
    if capacity is not None:
        generator, empty = _copied(generator), None if empty is None else _copied(empty)
    options = solution._options
    options.on_error = solution._on_error
    queue = Queue(options, generator, solution._rates, solution._eps, empty, empty_eps, status)
    explain = functools.partial(_explain, queue, capacity)

    def check(outcome: Array) -> None:
        if (outcome != status).any():
            settle(outcome, solution._on_error, lambda index: explain(outcome[index], index))

    if capacity is None:
        return UnboundedLevel(queue, check)
    return BoundedLevel(queue, capacity, np.asarray(solution._facts.recurrence == POSITIVE), check)


def _copied(array: Array) -> Array:
    return np.broadcast_to(compact(array).copy(), array.shape)


def _bad_capacity(value: Any) -> ModelError:
    return ModelError(
        f"`capacity` is {value}; pass a finite, nonnegative buffer size, or None for no limit"
    )


def _explain(queue: Queue, capacity: Array | None, status: int, index: Index) -> SkipfreeError:
    shape = queue.status.shape
    size = 0.0 if capacity is None else float(model_at(capacity, shape, index, 0))
    if not 0 <= size < np.inf:
        return _bad_capacity(size)
    if status == Status.TOO_LARGE:
        return ModelError(
            f"`capacity` is {size:g}, which takes more than 1e200 changes of phase to fill; pass "
            "None for no limit"
        )
    if status == Status.INVALID and queue.empty is not None:
        tol = queue.options.row_tolerance(queue.empty_eps)
        return bad_generator("empty", model_at(queue.empty, shape, index), tol, None) or ModelError(
            "the rates of `empty` do not fit double precision; keep them within a factor of 1e250"
        )
    if status == Status.UNSTABLE:
        return UnstableError(
            "there is no stationary distribution: the model loses mass; solve one whose rows are "
            "not defective"
        )
    if status == Status.NOT_UNIQUE:
        return ModelError(
            "there are several stationary distributions: the phases have more than one closed "
            "class, or one in which the level never moves; solve each class alone, or join them"
        )
    return ConvergenceError(
        "the stationary distribution is beyond double precision: the mean time between visits to "
        "the ends of the buffer overflows; move the drift away from zero, or rescale the level"
    )
