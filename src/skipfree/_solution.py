"""What the solutions of all families share, and what happens when a model fails."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ._errors import ConvergenceError, ModelError, SkipfreeError, UnstableError
from ._frozen import Frozen, read_only
from ._input import Array, Shape, located, position
from ._limits import require_memory
from ._options import Options, report
from ._status import POSITIVE, RECURRENCE, Status

Index = tuple[int, ...]
_STATUSES = tuple(Status)


class Facts(NamedTuple):
    """What a kernel finds out about each model, in contiguous arrays of the batch's shape."""

    drift: Array
    residual: Array
    recurrence: Array
    discrete: Array


def new_facts(shape: Shape, doubles: int) -> Facts:
    """Allocate the facts, after making sure that `doubles` more for each model will fit too."""
    count = math.prod(shape)
    size = count * (8 * doubles + 32) + 64 * doubles
    if size > 1 << 26:
        what = f"solving {count:,} models of this size" if shape else "a model of this size"
        require_memory(size, what, "solve fewer at a time, as skipfree.sweep does, or fewer phases")
    return Facts(np.empty(shape), np.empty(shape), np.empty(shape, np.int8), np.empty(shape, bool))


def failures(status: Array) -> Array:
    """Return where `status` means that there is no result. A stopped model has its iterate."""
    return (status != 0) & (status != Status.STOPPED.value)


def settle(
    status: Array,
    on_error: str,
    explain: Callable[[Index], SkipfreeError],
    outputs: Iterable[Array] = (),
) -> None:
    """Raise `explain(index)` for the first model that failed, or write NaN over its `outputs`."""
    if not (np.count_nonzero(status) and (failed := failures(status)).any()):
        return
    if on_error == "raise":
        index = position(int(failed.argmax()), status.shape)
        error = explain(index)
        error.args = (located(index) + str(error),)
        error.index, error.status = index, Status(int(status[index]))
        raise error
    for output in outputs:
        output[failed] = np.nan
    report(status)


def convergence_error(options: Options, status: int, iterations: int) -> SkipfreeError:
    """Return the error for a valid model that a method did not solve."""
    name = f"method {options.method!r}"
    if status == Status.NO_SHIFT:
        return ModelError(
            f"{name} cannot honour shift={options.shift!r} on this model, which lacks the root to "
            "move: 'one' needs rows that lose no mass, 'tau' needs a drift other than zero, and "
            "'tau' and 'double' need a level that can go on moving both ways; pass shift=None"
        )
    if options.shift not in (None, "none"):
        name += f" with shift={options.shift!r}"
    better = "use method='auto', which converges quadratically and never subtracts"
    if status == Status.NOT_CONVERGED:
        way_out = "raise `max_iter`" + ("" if options.method == "auto" else f", or {better}")
        return ConvergenceError(f"{name} did not converge in {iterations} iterations; {way_out}")
    if status == Status.TOO_LARGE:
        cause = "needs more roots of unity or terms than its limit"
        if options.method == "cr":
            cause = "needs more roots of unity than `max_roots`"
            better = "raise `max_roots`, try a shift or another dual, or use method='auto'"
    else:
        cause = (
            f"broke down after {iterations} iterations: it met a singular matrix, diverged, or "
            "could not confirm the minimal solution to full accuracy"
        )
    if options.method == "auto":
        better = "skipfree.compare shows whether a named method can solve this model"
    return ConvergenceError(f"{name} {cause}; {better}")


def per_model(status: Array) -> Any:
    """Return an array of status codes as users see it: a `Status` if it is for one model."""
    return status if status.ndim else _STATUSES[status.item()]


class Solution(Frozen):
    """The result of a matrix solver. For one model, the attributes below are scalars.

    Attributes
    ----------
    shape : tuple of int
        Shape of the batch.
    drift : ndarray
        Mean change of level per unit time; negative is stable. With several closed classes of
        phases it is the largest of theirs.
    recurrence : ndarray of str
        "positive recurrent", "null recurrent" or "transient"; "unknown" for an invalid model.
    method : ndarray of str
    iterations : ndarray of int
    residual : ndarray
        Largest entry of the residual, over the largest total rate out of a state.
    status : Status or ndarray of int8
    success : ndarray of bool
    history : History, ndarray of History, or None
    """

    shape: Shape
    history: Any
    _facts: Facts
    _status: Array
    _iterations: Array
    _method: str
    _on_error: str
    _workers: int
    _phases: int

    def _record(
        self, options: Options, facts: Facts, status: Array, iterations: Array, phases: int
    ) -> None:
        """Fill in the shared part. Subclasses add their matrices through `_set`."""
        self.__dict__.update(
            shape=status.shape,
            history=options.observer and read_only(options.observer.history(status.shape)),
            _facts=facts,
            _status=status,
            _iterations=iterations,
            _method=options.method,
            _on_error=options.on_error,
            _workers=options.workers,
            _phases=phases,
        )

    @property
    def drift(self) -> Any:
        return read_only(self._facts.drift)[()]

    @property
    def residual(self) -> Any:
        return read_only(self._facts.residual)[()]

    @property
    def iterations(self) -> Any:
        return read_only(self._iterations)[()]

    @property
    def status(self) -> Any:
        return per_model(read_only(self._status))

    @property
    def success(self) -> Any:
        return self._status == 0

    @functools.cached_property
    def recurrence(self) -> Any:
        codes = self._facts.recurrence
        return read_only(np.array(RECURRENCE)[codes]) if self.shape else RECURRENCE[codes.item()]

    @property
    def method(self) -> Any:
        return np.broadcast_to(self._method, self.shape) if self.shape else self._method

    def _stationary_status(self, *, needs_stability: bool = True) -> Array:
        """Return a fresh status for a distribution built on this solution, or raise.

        A model that the callback stopped counts as not converged.
        """
        # NumPy is slow to take in members of an enum, hence their values.
        status = np.array(self._status, np.int8)
        status[status == Status.STOPPED.value] = Status.NOT_CONVERGED.value
        if needs_stability:
            status[(status == 0) & (self._facts.recurrence != POSITIVE)] = Status.UNSTABLE.value
        settle(status, self._on_error, lambda index: self._no_distribution(status, index))
        return status

    def _no_distribution(self, status: Array, index: Index) -> SkipfreeError:
        if status[index] != Status.UNSTABLE:
            return ConvergenceError(
                "the callback stopped the iteration, so there is no solution to build on; "
                "solve again without it"
            )
        drift, kind = self._facts.drift[index], RECURRENCE[self._facts.recurrence[index]]
        if drift < 0 and kind == "transient":
            return UnstableError(
                f"there is no stationary distribution: the drift is {drift:.6g}, but the model "
                "loses mass; solve one whose rows are not defective"
            )
        return UnstableError(
            f"there is no stationary distribution: the model is {kind}, with drift {drift:.6g}, "
            "and the drift must be negative; lower the load, or give a finite capacity where the "
            "family has one"
        )

    def __repr__(self) -> str:
        head = f"{type(self).__name__}: {self._phases} phase{'s' * (self._phases != 1)}"
        if self.shape:
            solved = f"{np.count_nonzero(self.success):,} of {self._status.size:,} solved"
            return f"<{head}, batch {self.shape}, method {self._method!r}, {solved}>"
        outcome = f"residual {self.residual:.1e}" if self.success else self.status.name
        return (
            f"<{head}, {self.recurrence}, drift {self.drift:.6g}, method {self._method!r}, "
            f"{self.iterations} iterations, {outcome}>"
        )
