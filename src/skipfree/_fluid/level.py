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
from .._distribution import ContinuousDistribution
from .._errors import ConvergenceError, ModelError, SkipfreeError, UnstableError
from .._input import Array, as_matrix, as_real, batch_shape, compact
from .._kernels import fluid as kernels
from .._limits import require_memory
from .._matrix_exponential import MatrixExponential
from .._solution import Index, per_model, settle
from .._status import Status
from .model import Queue, bad_generator, counts

if TYPE_CHECKING:
    from .solve import FluidSolution

_THINNESS = 30  # a slice sees at most 2**-30 changes of phase, and its error is the square of that


class FluidLevel(ContinuousDistribution):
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

    def _set_atoms(self, status: Array, atoms: Array, rates: Array) -> None:
        """Take the masses at the bottom and at the top, as (..., 2, n)."""
        atoms[status != 0] = np.nan
        bottom, top = atoms[..., 0, :].copy(), atoms[..., 1, :].copy()
        self._set(shape=status.shape, status=per_model(status))
        self._set(mass_at_zero=bottom, mass_at_capacity=top, loss_rate=(top * rates).sum(axis=-1))

    @abc.abstractmethod
    def _density(self, points: Array) -> Array: ...

    def density(self, x: ArrayLike) -> Any:
        """d/dx P(level <= x, phase = i), with the phases along a last axis."""
        return self._evaluate(self._density, x, 0.0, 0.0, self.mass_at_zero.shape[-1:])


class UnboundedLevel(FluidLevel, MatrixExponential):
    """The level of a buffer without a limit, whose density is start exp(K x) weights."""

    _weights: Array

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
        self._set(_weights=weights.reshape(-1, p, n))
        self._set_atoms(status, atoms, np.zeros(n))

    def _density(self, points: Array) -> Array:
        return self._vector(points, self._weights)


class BoundedLevel(FluidLevel):
    """The level of a finite buffer. Each question solves it anew, which keeps it small."""

    _capacity: Array
    _depth: Array

    def __init__(self, queue: Queue, capacity: Array, check: Callable[[Array], None]) -> None:
        shape, n = queue.status.shape, queue.rates.shape[-1]
        capacity = np.array(np.broadcast_to(capacity, shape))
        depth = _halvings(queue, capacity)
        status = np.where(depth <= kernels.DEEPEST, Status.SUCCESS, Status.TOO_LARGE)
        status = np.where((capacity >= 0) & (capacity < np.inf), status, Status.INVALID)
        status = np.where(queue.status != 0, queue.status, status).astype(np.int8)
        capacity[status != 0] = 1
        depth = np.where(status == 0, depth, _THINNESS)
        require_memory(8 * n * n * (depth.max(initial=0) + 20), "this buffer", "use fewer phases")
        self._set(shape=shape, _capacity=capacity, _depth=depth)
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
        shares = np.where(points < self._size, points / self._size, 1.0)
        return self._ask(kernels.BoundedCurves, (points.shape[1], 1, 2 + phases), shares)[0][
            :, :, 0
        ]

    def _cdf(self, points: Array) -> Array:
        return np.where(points < self._size, self._curves(points)[..., 0], 1.0)

    def _sf(self, points: Array) -> Array:
        return np.where(points < self._size, self._curves(points)[..., 1], 0.0)

    def _logsf(self, points: Array) -> Array:
        below, above = np.moveaxis(self._curves(points)[..., :2], -1, 0)
        inside = np.where(below < above, np.log1p(-below), np.log(above))
        return np.where(points < self._size, inside, -np.inf)

    def _densities(self, points: Array, phases: int) -> Array:
        inside = (points <= self._size) & (self._size > 0)
        return np.where(inside[..., None], self._curves(points, phases)[..., 2:], 0.0)

    def _pdf(self, points: Array) -> Array:
        return self._densities(points, 1)[..., 0]

    def _density(self, points: Array) -> Array:
        return self._densities(points, self._queue.rates.shape[-1])

    def _quantile(self, below: Array, above: Array) -> Array:
        shares = self._ask(kernels.BoundedQuantile, (below.shape[1], 1, 1), below, above)[0]
        return np.minimum(shares[:, :, 0, 0], 1) * self._size

    def _moments(self, order: int, *, from_top: bool = False) -> Array:
        """Return the moments 1 to `order` of the level, or of the room above it."""
        inside = self._ask(kernels.BoundedMoments, (1, order + 1, 1), from_top)[0][:, 0, 1:, 0]
        far = self.mass_at_zero if from_top else self.mass_at_capacity
        terms = np.repeat(self._size, order, axis=1)
        terms[:, 0] *= far.sum(axis=-1).ravel()
        # Only overflow, followed by a rate of zero, can make a NaN.
        return np.where(np.isnan(inside), np.inf, inside) + terms.cumprod(axis=1)

    def _moment(self, order: int) -> Array:
        return self._moments(order)[:, -1]

    def _variance(self) -> Array:
        moments = self._moments(2)
        # Measured from the nearer end, the square of the mean does not swamp the variance.
        if (high := moments[:, :1] > self._size / 2).any():
            moments = np.where(high, self._moments(2, from_top=True), moments)
        first, second = moments.T
        return np.where(np.isinf(second), np.inf, np.maximum(second - first**2, 0))

    def _decay_rate(self) -> Array:
        return np.full(self._models, np.inf)

    def _highest(self) -> Array:
        return np.where(self._sf(np.zeros((self._models, 1))) > 0, self._size, 0.0)[:, 0]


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
    queue = Queue(
        solution._options, generator, solution._rates, solution._eps, empty, empty_eps, status
    )
    explain = functools.partial(_explain, queue, capacity)

    def check(outcome: Array) -> None:
        if (outcome != status).any():
            settle(outcome, solution._on_error, lambda index: explain(outcome[index], index))

    return (
        UnboundedLevel(queue, check) if capacity is None else BoundedLevel(queue, capacity, check)
    )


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
