"""Laws whose tail is start exp(generator x) end: phase-type times, waits, and fluid levels."""

import abc
import functools
from typing import Any

import numpy as np

from ._batch import run
from ._distribution import ContinuousDistribution
from ._input import Array
from ._kernels.exponential import Evolve, Occupation, PerronRoot, Quantile
from ._limits import require_memory
from ._solution import per_model

_NEAR_UNDERFLOW = 1e-200
_LEAST_DIRECT = 1e-290  # the kernels flush terms below 1e-308 to zero
_STORED_POWERS = 64  # a typical number; each is as large as the generator


def occupation(moves: Array, exits: Array, workers: int = 1) -> Array:
    """Return (-T)^-1 without subtraction, for T with off-diagonal `moves` and -T e = `exits`."""
    result = np.empty(moves.shape)
    run(Occupation(moves.shape[:-2], moves, exits, result), moves.shape[-1], workers)
    return result


def perron_root(matrices: Array, workers: int = 1) -> Array:
    """Return the spectral radius of nonnegative matrices, whose Perron vectors may span 1e100."""
    result = np.empty(matrices.shape[:-2])
    run(PerronRoot(result.shape, matrices, result), matrices.shape[-1], workers)
    return result


def evolve(
    start: Array, moves: Array, exits: Array, points: Array, weights: Array, workers: int = 1
) -> Array:
    """Return start P(x) weights at `points`, (models, count), with shape (models, count, r, c).

    P(x) is the transition matrix of the chain with rates `moves` among n states and `exits` into
    a last, absorbing one. `start` is (models, r, n + 1) and `weights` is (models, n + 1, c); the
    first axis of either may be left out.
    """
    n = moves.shape[-1]
    size = points.size * start.shape[-2] * weights.shape[-1] + _STORED_POWERS * n * n
    require_memory(8 * size, "this matrix exponential", "use fewer points or phases")
    result = np.empty((*points.shape, start.shape[-2], weights.shape[-1]))
    run(Evolve(points.shape[:1], moves, exits, start, points, weights, result), n + 1, workers)
    return result


class DeepTailed(ContinuousDistribution):
    """A law with a kernel for its quantiles, and a `_logsf` for those too deep for the kernel."""

    @abc.abstractmethod
    def _direct_quantile(self, below: Array, above: Array) -> Array: ...

    def _quantile(self, below: Array, above: Array) -> Array:
        result, deep = self._direct_quantile(below, above), above < _LEAST_DIRECT
        if deep.any():
            found = super()._quantile(below, np.where(deep, above, 1))
            result = np.where(deep, np.minimum(found, np.reshape(self._highest(), (-1, 1))), result)
        return result

    def _shortfall(self, points: Array, below: Array, above: Array) -> Array:
        gap = self._logsf(points) - np.log(above)
        return np.where((np.reshape(self.status, (-1, 1)) == 0) & (above < 1), gap, 0)


class MatrixExponential(DeepTailed):
    """The law with P(X > x) = start exp(generator x) end, and P(X = 0) = atom."""

    # The batch is flattened, and the states are scaled so that `end` is 1.
    _initial: Array
    _moves: Array
    _exits: Array
    _end: Array
    _workers: int

    def __init__(
        self,
        start: Array,
        generator: Array,
        end: Array,
        atom: Array,
        status: Any,
        *,
        exits: Array | None = None,
        workers: int = 1,
    ) -> None:
        """Take (..., n), (..., n, n), (..., n) and (...), which broadcast to the shape of `status`.

        All but the diagonal of `generator` is nonnegative, and so is exits = -generator end. Pass
        `exits` if they are known without that subtraction: the diagonal is then not read.
        """
        status = np.array(status, dtype=np.int8)
        self._set(shape=status.shape, status=per_model(status), _workers=workers)
        n, failed = generator.shape[-1], status.ravel() != 0

        def flat(values: Array, stand_in: float, *core: int) -> Array:
            whole = np.array(np.broadcast_to(values, status.shape + core), float, order="C")
            whole = whole.reshape(status.size, *core)
            whole[failed] = stand_in
            return whole

        moves, end = flat(generator, 0, n, n), flat(end, 1, n)
        if exits is None:
            exits = np.maximum(-np.einsum("mij,mj->mi", moves, end), 0).reshape(*status.shape, n)
        exits, start = flat(exits, 1, n), flat(start, 0, n) * end
        if (end != 1).any():
            # In units of `end` the law is phase-type. A state where that is zero adds nothing.
            unit = np.where(end > 0, end, np.inf)
            moves *= end[:, None, :]
            moves /= unit[:, :, None]
            exits = np.where(end > 0, exits / unit, 1.0)
        initial = np.concatenate([start, flat(atom, 1)[:, None]], axis=1)[:, None, :]
        self._set(_initial=initial, _moves=moves, _exits=exits, _end=end)

    def _evolved(self, points: Array, weights: Array, start: Array | None = None) -> Array:
        start = self._initial if start is None else start
        return evolve(start, self._moves, self._exits, points, weights, self._workers)

    def _vector(self, points: Array, weights: Array | None = None) -> Array:
        """Return start exp(generator x) weights, with shape (models, count, c).

        `weights` is (models, n, c), or the identity. States where `end` is zero are left out.
        """
        n = self._end.shape[-1]
        scaled = (np.eye(n) if weights is None else weights) / np.where(
            self._end > 0, self._end, np.inf
        )[:, :, None]
        return self._evolved(points, np.pad(scaled, ((0, 0), (0, 1), (0, 0))))[:, :, 0]

    def _mass(self, points: Array, *, absorbed: bool) -> Array:
        weights = np.full((self._initial.shape[-1], 1), float(not absorbed))
        weights[-1] = absorbed
        return self._evolved(points, weights)[:, :, 0, 0]

    def _cdf(self, points: Array) -> Array:
        return self._mass(points, absorbed=True)

    def _sf(self, points: Array) -> Array:
        return self._mass(points, absorbed=False)

    def _pdf(self, points: Array) -> Array:
        return self._evolved(points, np.pad(self._exits, ((0, 0), (0, 1)))[:, :, None])[:, :, 0, 0]

    def _logsf(self, points: Array) -> Array:
        tail = self._sf(points)
        result = np.log(tail)
        if (tail > 0.9).any():
            result = np.where(tail > 0.9, np.log1p(-self._cdf(points)), result)
        far = (tail < _NEAR_UNDERFLOW) & (self._highest() > 0)[:, None]
        if far.any():
            result = np.where(far, self._far_logsf(np.where(far, points, 0)), result)
        return result

    def _far_logsf(self, points: Array) -> Array:
        """Square in logarithms, from a step over which the slowest state decays only a little."""
        n, rate = self._end.shape[-1], self._decay_rate()[:, None]
        step = np.exp2(np.floor(np.log2(16 / np.where(rate < np.inf, rate, 1))))
        inner = np.eye(n + 1, n)
        power = np.log(self._evolved(step, inner, inner.T)[:, 0] * self._reached[:, :, None])
        rest = np.fmod(points, step)
        rows = np.log(self._evolved(rest, inner)[:, :, 0])
        # From 2**80 steps on, the leading term is the whole answer in double precision.
        distant = points > step * 2.0**80
        steps = np.where(distant, 0, np.round((points - rest) / step))
        result, survival = np.logaddexp.reduce(rows, axis=2), np.logaddexp.reduce(power, axis=2)
        while steps.any():
            # Weighted by its chance to survive, a state that matters is within range of the rest.
            across, known = survival[:, None, :], np.where(survival > -np.inf, survival, 0)
            balanced = power + across - known[:, :, None]
            size = _finite_max(balanced, (1, 2))
            balanced, undo = np.exp(balanced - size), size - known[:, None, :]
            top = _finite_max(rows + across, 2)
            weighted = np.exp(rows + across - top)
            result = np.where(steps == 1, top[:, :, 0] + np.log(weighted.sum(axis=2)), result)
            moved = top + np.log(weighted @ balanced) + undo
            rows, steps = np.where((steps % 2 == 1)[:, :, None], moved, rows), steps // 2
            power = np.log(balanced @ balanced) + known[:, :, None] + size + undo
            survival = survival + size[:, 0] + np.log(balanced.sum(axis=2))
        return np.where(distant, -rate * points, result)

    @functools.cached_property
    def _spent(self) -> Array:
        return occupation(self._moves, self._exits, self._workers)

    @property
    def _reached(self) -> Array:
        return np.einsum("mi,mij->mj", self._initial[:, 0, :-1], self._spent) > 0

    def _moment(self, order: int) -> Array:
        row, exponent = self._initial[:, 0, :-1], np.zeros(self._models, np.intc)
        for k in range(1, order + 1):
            row = k * np.einsum("mi,mij->mj", row, self._spent)
            if k < order:
                shift = np.frexp(row.sum(axis=1))[1]
                row, exponent = np.ldexp(row, -shift[:, None]), exponent + shift
        return np.ldexp(row.sum(axis=1), exponent)

    def _deviation(self) -> Array:
        """Nothing is squared, so this is in range wherever the mean is."""
        row = np.einsum("mi,mij->mj", self._initial[:, 0, :-1], self._spent)
        mean = row.sum(axis=1)
        ratio = 2 * np.einsum("mi,mij->m", row / np.where(mean > 0, mean, 1)[:, None], self._spent)
        return np.where(mean < np.inf, np.sqrt(mean) * np.sqrt(np.maximum(ratio - mean, 0)), mean)

    def _decay_rate(self) -> Array:
        # Without the links between classes the Perron root is simple in each, and soon found.
        linked = (self._spent > 0) & self._reached[:, :, None]
        within = np.where(linked & linked.swapaxes(1, 2), self._spent, 0)
        return 1 / perron_root(within, self._workers)

    def _highest(self) -> Array:
        return np.where(self._initial[:, 0, :-1].any(axis=1), np.inf, 0.0)

    def _direct_quantile(self, below: Array, above: Array) -> Array:
        result = np.empty((*below.shape, 1, 1))
        kernel = Quantile(
            below.shape[:1], self._moves, self._exits, self._initial, below, above, result
        )
        run(kernel, self._initial.shape[-1], self._workers)
        return result[:, :, 0, 0]


def _finite_max(logs: Array, axis: int | tuple[int, ...]) -> Array:
    top = logs.max(axis=axis, keepdims=True)
    return np.where(top > -np.inf, top, 0.0)
