"""The matrices Psi, K and U of a fluid queue."""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._batch import run
from .._errors import ModelError, SkipfreeError
from .._frozen import read_only
from .._input import Array, Shape, as_matrix, located, position
from .._kernels.fluid import Solve
from .._method import flat_start
from .._options import RAISE, Abilities, Callback, Options, one_of, parse
from .._snapshot import Snapshot
from .._solution import Index, Solution, convergence_error, failures, new_facts, settle
from .._status import Status
from .factors import convergence_factors
from .level import FluidLevel, stationary_level
from .model import as_model, counts, invalid_fluid, splits

_FROM_ZERO, _FROM_START = Abilities(), Abilities(start=True)
METHODS = {
    "auto": _FROM_ZERO,
    "doubling": _FROM_ZERO,
    "newton": _FROM_START,
    "fp3": _FROM_START,
    "first-exit": _FROM_START,
    "last-entrance": _FROM_START,
    "asmussen": _FROM_START,
    "lr": _FROM_ZERO,
    "cr": _FROM_ZERO,
    "schur": Abilities(iterative=False),
}


class FluidSolution(Solution):
    """The minimal nonnegative solution of ``T12 + T11 Psi + Psi T22 + Psi T21 Psi = 0``.

    ``T = |C|^-1 Q`` is the generator per unit of level, with the phases of rate zero censored.
    Block 1 has the p filling phases and block 2 the d draining ones, each in the user's order.
    Where p or d varies over a batch, only `returns` exists among the matrices.

    Attributes
    ----------
    Psi : ndarray, (..., p, d)
        ``Psi[i, j]`` is the probability that, from filling phase i, the level first returns to
        where it started in draining phase j.
    K : ndarray, (..., p, p)
        ``T11 + Psi T21``: ``exp(K x)`` counts the upward crossings of level x before the return.
    U : ndarray, (..., d, d)
        ``T22 + T21 Psi``: ``exp(U x)`` gives the phase in which the level has first fallen by x.
    Psi_reversed : ndarray, (..., d, p)
        Psi of the queue with every rate negated. It is found by doubling, when first used.
    returns : ndarray, (..., n, n)
        Psi in the rows and columns of its phases, and zero elsewhere.
    shape, drift, recurrence, method, iterations, residual, status, success, history
        As for every solution; see docs/api.md.
    """

    _packed: Array  # [K Psi; . U] in the top left corner
    _model: Snapshot
    _rates: Array
    _eps: float
    _checks: tuple[bool, float | None]

    @property
    def _options(self) -> Options:
        """What later kernels need to read the model as the solver did."""
        return Options(defective=self._checks[0], row_tol=self._checks[1], workers=self._workers)

    @functools.cached_property
    def _split(self) -> tuple[int, int]:
        valid = self._status != Status.INVALID
        found = splits(self._rates, valid if valid.any() else np.ones(self.shape, bool))
        p, d, where = next(found, None) or (
            *(int(c.max(initial=0)) for c in counts(self._rates)),
            0,
        )
        for other_p, other_d, elsewhere in found:
            one, other = (position(int(np.argmax(at)), self.shape) for at in (where, elsewhere))
            raise ModelError(
                "`Psi`, `K` and `U` have no single shape, since the signs of `rates` differ over "
                f"the batch ({located(one)}{p} filling and {d} draining phases; {located(other)}"
                f"{other_p} and {other_d}); use `returns`, which holds Psi in an n x n matrix"
            )
        return p, d

    @functools.cached_property
    def Psi(self) -> Array:
        p, d = self._split
        return read_only(self._packed[..., :p, p : p + d])

    @functools.cached_property
    def K(self) -> Array:
        p = self._split[0]
        return read_only(self._packed[..., :p, :p])

    @functools.cached_property
    def U(self) -> Array:
        p, d = self._split
        return read_only(self._packed[..., p : p + d, p : p + d])

    @functools.cached_property
    def Psi_reversed(self) -> Array:
        p, d = self._split
        generator, options = self._model.arrays()[0], self._options
        result = np.empty(self._packed.shape)
        facts = new_facts(self.shape, 0)
        kernel = Solve(self.shape, options, self._eps, generator, -self._rates, facts, result)
        status = run(kernel, self._phases, self._workers)[0]
        result[failures(self._status) | failures(status)] = np.nan
        return read_only(result[..., :d, d : p + d].copy())

    @functools.cached_property
    def returns(self) -> Array:
        result, failed = np.zeros(self._packed.shape), failures(self._status)
        for p, d, where in splits(self._rates, ~failed):
            places = (self._rates > 0)[..., :, None] & (self._rates < 0)[..., None, :]
            result[places & where[..., None, None]] = self._packed[..., :p, p : p + d][
                where
            ].ravel()
        result[failed] = np.nan
        return read_only(result)

    def stationary(
        self, capacity: ArrayLike | None = None, empty: ArrayLike | None = None
    ) -> FluidLevel:
        """Solve ``f'(x) C = f(x) Q`` for the stationary density f of the level, and its atoms.

        It is computed by doubling and to full precision, whichever method found `Psi`.

        Parameters
        ----------
        capacity : array_like, optional
            Size of the buffer; fluid beyond it is lost. With one, the drift may have any sign.
            An array broadcasts with the batch.
        empty : array_like, (..., n, n), optional
            The generator while the level is zero. Its rows for filling phases play no part.

        Returns
        -------
        FluidLevel

        Raises
        ------
        UnstableError
            If the model loses mass, or has no capacity and a drift that is not negative.
        ModelError
            If an argument is invalid, or there are several stationary distributions.

        Examples
        --------
        >>> level = solve_fluid([[-2, 2], [1, -1]], [1, -1]).stationary(capacity=3)
        >>> round(float(level.loss_rate), 6)
        0.00851
        """
        return stationary_level(self, capacity, empty)

    def convergence_factors(self) -> dict[str, Any]:
        """Return ``limsup |Psi_n - Psi|^(1/n)`` for each linearly convergent method.

        This is Theorem 4 of Bean, O'Reilly and Taylor (2005), with the exact factor for
        Asmussen's iteration in place of their bounds. All are 1 at null recurrence.

        Returns
        -------
        dict
            For "fp3", "first-exit", "last-entrance" and "asmussen", values of the batch's shape.

        Examples
        --------
        >>> factors = solve_fluid([[-2, 2], [1, -1]], [1, -1]).convergence_factors()
        >>> round(float(factors["fp3"]), 12), round(float(factors["first-exit"]), 12)
        (0.666666666667, 0.5)
        """
        return convergence_factors(self)


def solve_fluid(
    generator: ArrayLike,
    rates: ArrayLike,
    *,
    method: str = "auto",
    shift: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    start: ArrayLike | str | None = None,
    defective: bool = False,
    row_tol: float | None = None,
    on_error: str = RAISE,
    workers: int = 1,
    history: bool = False,
    callback: Callback | None = None,
) -> FluidSolution:
    """Solve ``T12 + T11 Psi + Psi T22 + Psi T21 Psi = 0``, with ``T = generator / |rates|``.

    Each row is divided by its own rate, after the phases of rate zero are censored. Block 1 has the
    phases that fill the buffer and block 2 those that drain it.
    The solution is the minimal nonnegative one.

    Parameters
    ----------
    generator : array_like, (..., n, n)
        Generator of the phases; its rows sum to 0. Leading axes are a batch, and broadcast.
    rates : array_like, (..., n)
        Net rate at which the level changes in each phase, of any sign and in any order. An array
        (..., n, n) that is zero off its diagonal is read as diagonal matrices.
    method : str
        "auto" is "doubling": alternating-directional doubling without subtraction, which gets
        every entry to full relative accuracy. The others are "newton", "fp3", "first-exit",
        "last-entrance", "asmussen", "lr", "cr" and "schur".
    shift : {"none"}, optional
        No method for fluid queues takes a shift.
    tol : float, optional
        Accuracy at which to stop. The default is full double precision.
    max_iter : int, optional
    start : array_like or "schur", optional
        First iterate, laid out as `Psi` or as `returns`, for Newton's method and the four linear
        ones. "schur" starts from the result of that method.
    defective : bool
        Admit rows that lose mass, as with killing or discounting.
    row_tol : float, optional
        Rounding allowed in a row sum, relative to the row; the diagonal absorbs it. The default
        is 1e-10, or about 1e-5 for float32 input.
    on_error : {"raise", "nan"}
        With "nan", a model that fails gets NaN and a `status`, and the rest are solved.
    workers : int
        Threads over the batch; -1 is all cores. Results are the same to the bit for any number.
    history : bool
        Record the change and the residual of each iteration.
    callback : callable, optional
        Called with each iterate. If it returns true, the iteration ends with `Status.STOPPED`.

    Returns
    -------
    FluidSolution

    Raises
    ------
    ModelError
        If the input is not a fluid queue, or the method cannot honour a keyword.
    ConvergenceError
        If the method does not reach the solution.

    Examples
    --------
    A source that is on a third of the time, and then sends at twice the rate of the drain:

    >>> solution = solve_fluid([[-2, 2], [1, -1]], [1, -1])
    >>> round(solution.K.item(), 12), round(float(solution.stationary().mean()), 12)
    (-1.0, 0.666666666667)
    """
    abilities = METHODS[one_of("method", method, METHODS)]
    options = parse(
        abilities,
        method=method,
        shift=shift,
        tol=tol,
        max_iter=max_iter,
        start=start,
        defective=defective,
        row_tol=row_tol,
        on_error=on_error,
        workers=workers,
        history=history,
        callback=callback,
    )
    generator, rates, eps, shape = as_model(generator, rates)
    n = rates.shape[-1]
    facts = new_facts(shape, 3 * n * n)
    if start is not None:
        options.start = _as_start(start, rates, shape)
    packed = np.empty((*shape, n, n))
    kept = Snapshot(generator)
    kernel = Solve(shape, options, eps, generator, rates, facts, packed)
    lanes, stop_early = method in ("auto", "doubling"), options.on_error == "raise"
    status, iterations, failed = run(kernel, n, options.workers, lanes=lanes, stop_early=stop_early)

    def explain(index: Index) -> SkipfreeError:
        if status[index] == Status.INVALID:
            return invalid_fluid(generator, rates, eps, options, shape, index)
        return convergence_error(options, status[index], iterations[index])

    if failed:
        settle(status, options.on_error, explain, (packed, facts.residual))
    solution = FluidSolution()
    solution._record(options, facts, status, iterations, n)
    packed.setflags(write=False)
    fields = solution.__dict__
    fields.update(_packed=packed, _model=kept, _rates=rates.copy(), _eps=eps)
    fields["_checks"] = options.defective, options.row_tol
    if not shape:
        # For one small model, the lazy properties would cost more than the solution did.
        p, m = kernel.filling, kernel.moving
        fields.update(Psi=packed[:p, p:m], K=packed[:p, :p], U=packed[p:m, p:m])
    return solution


def _as_start(start: Any, rates: Array, shape: Shape) -> Array | str | None:
    if isinstance(start, str):
        return one_of("start", start, ("schur",))
    array, n = as_matrix("start", start, square=False)[0], rates.shape[-1]
    core = array.shape[-2:]
    if core != (n, n):
        for p, d, _ in splits(rates, np.asarray(np.isfinite(rates).all(axis=-1))):
            if core != (p, d):
                raise ModelError(
                    f"`start` has shape {array.shape}, but Psi is {(p, d)}; pass that, or the "
                    f"{(n, n)} layout of `returns`"
                )
    flat = flat_start(array, shape, core)
    return None if flat is None else flat.reshape(shape + core)
