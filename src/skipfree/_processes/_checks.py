"""Validation of the parameters of a batch of processes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _options
from .._errors import ModelError
from .._input import Array, Shape, as_real, located, position, spread
from .._limits import require_memory
from .._status import Status
from ._algebra import off_diagonal, recurrent_phases, row_sums

Place = tuple[int, ...]

_FASTEST = 1e300
_WIDEST_SPAN = 1e250  # as in the kernels, which cannot tell a slower phase from one that is stuck


def row_tolerance(eps: float) -> float:
    """Return the rounding allowed in a row sum of an input whose type has this epsilon."""
    return max(1e-10, 64 * eps)


def as_vector(name: str, value: Any) -> tuple[Array, float]:
    """Return `value` with shape (..., phases), and its epsilon. A scalar has one phase."""
    array, eps = as_real(name, value)
    if array.ndim and not array.shape[-1]:
        raise ModelError(f"`{name}` has shape {array.shape}, but a model needs at least one phase")
    return np.atleast_1d(array), eps


def require_same_order(**orders: int) -> None:
    """Raise unless the named arguments have the same number of phases."""
    if len(set(orders.values())) > 1:
        found = " and ".join(f"`{name}` has {order}" for name, order in orders.items())
        raise ModelError(f"the numbers of phases differ: {found}; phases are on the last axis")


def _entry(place: Place) -> str:
    words = {0: (), 1: ("entry",), 2: ("row", "column"), 3: ("block", "row", "column")}[len(place)]
    named = ", ".join(f"{word} {i}" for word, i in zip(words, place, strict=True))
    return f" at {named}" if named else ""


class Checks:
    """The faults of a batch. The first is raised, except in a sweep, which gets them as statuses.

    Each check returns its array with the batch's full shape, and harmless values in place of the
    models at fault, so that later arithmetic needs no care.
    """

    def __init__(self, shape: Shape, entries: float = 1) -> None:
        models = math.prod(shape)
        require_memory(
            48 * entries * max(models, 1),
            f"{models} processes of {entries:.0f} entries each",
            "use fewer phases, or fewer models at a time",
        )
        self.shape = shape
        self.status = np.zeros(shape, dtype=np.int8)

    def spread(self, values: Array, axes: int) -> Array:
        """Return `values`, whose last `axes` axes belong to one model, as doubles for each."""
        values = np.asarray(values, dtype=float)
        return spread(values, self.shape + values.shape[values.ndim - axes :])

    def refuse(
        self, wrong: Array, message: Callable[[Place, Place], str], status: Status = Status.INVALID
    ) -> None:
        """Fail the models with a `wrong` entry; `message` gets its full index and inner index."""
        if not np.count_nonzero(wrong):
            return
        failed = wrong.reshape(*self.shape, -1).any(axis=-1)
        if _options.resolve_on_error(_options.RAISE) == "raise":
            at = position(int(wrong.argmax()), wrong.shape)
            index, inner = at[: len(self.shape)], at[len(self.shape) :]
            raise ModelError(located(index) + message(at, inner), index=index, status=status)
        self.status[failed & (self.status == 0)] = status
        _options.report(self.status.copy())

    def inherit(self, status: Any) -> None:
        """Fail the models that are built from a failed one."""
        self.status = np.where(self.status == 0, status, self.status).astype(np.int8)

    def mended(self, values: Array, harmless: Array | float) -> Array:
        """Return a copy of `values`, with `harmless` for the models at fault."""
        if not np.count_nonzero(self.status):
            return np.array(values, order="C")
        failed = self.status.reshape(self.shape + (1,) * (values.ndim - len(self.shape))) != 0
        return np.where(failed, harmless, values)

    def entries(self, name: str, values: Array, right: Array, rule: str) -> Array:
        """Check that every entry of `values` is finite and `right`."""
        self.refuse(
            ~(right & np.isfinite(values)),
            lambda at, inner: f"`{name}` is {values[at]:g}{_entry(inner)}, but must be {rule}",
        )
        return self.mended(values, 1.0)

    def positive(self, name: str, values: Array, axes: int = 0) -> Array:
        """Check rates or times, whose reciprocals must be finite too."""
        values = self.spread(values, axes)
        return self.entries(name, values, values >= np.finfo(float).tiny, "positive and finite")

    def nonnegative(self, name: str, values: Array, axes: int = 0) -> Array:
        """Check rates or times that may be zero."""
        values = self.spread(values, axes)
        return self.entries(name, values, values >= 0, "finite and at least 0")

    def rate_matrix(self, name: str, values: Array) -> Array:
        """Check a matrix whose diagonal alone may be negative."""
        values = self.spread(values, 2)
        rule = "finite, and at least 0 off the diagonal"
        return self.entries(name, values, off_diagonal(values) >= 0, rule)

    def speeds(self, outflow: Array) -> None:
        """Check that the total rates out of the phases are ones that solvers can work with."""
        slowest = np.maximum(outflow.max(axis=-1, keepdims=True) / _WIDEST_SPAN, 1 / _FASTEST)
        self.refuse(
            ~((outflow >= slowest) & (outflow <= _FASTEST)),
            lambda at, phase: (
                f"the total rate out of phase {phase[0]} is {outflow[at]:g}, but those of a "
                f"process must lie within {1 / _FASTEST:g} to {_FASTEST:g}, and within a factor "
                f"of {_WIDEST_SPAN:g}; change the unit of time, or drop the most extreme phase"
            ),
        )

    def probabilities(self, name: str, values: Array, axes: int, eps: float) -> Array:
        """Check probabilities along the last axis, and take the rounding out of their sum."""
        values = self.nonnegative(name, values, axes)
        total = row_sums(values)
        self.refuse(
            abs(total - 1) > row_tolerance(eps),
            lambda at, row: (
                f"{f'row {row[0]} of ' if row else ''}`{name}` sums to {total[at]:.15g}, but "
                "probabilities must sum to 1; divide them by their sum if that is rounding"
            ),
        )
        values = self.mended(values, 1.0)
        return values / row_sums(values)[..., None]

    def conservative(self, name: str, hidden: Array, leaving: Array | float, eps: float) -> None:
        """Check that the rows of `hidden` sum to -`leaving`."""
        with np.errstate(all="ignore"):
            total = row_sums(hidden) + leaving
        self.refuse(
            ~(abs(total) <= row_tolerance(eps) * abs(np.diagonal(hidden, 0, -2, -1))),
            lambda at, row: (
                f"row {row[0]} of {name} sums to {total[at]:.6g}, but must sum to 0; time is "
                "continuous, so a diagonal entry is minus the sum of the other rates in its row"
            ),
        )

    def one_class(self, name: str, rates: Array) -> Array:
        """Check that the phases have one closed class, and return which are in it."""
        recurrent = recurrent_phases(rates)
        self.refuse(
            np.asarray(~recurrent.any(axis=-1)),
            lambda *_: (
                f"the phases of {name} form several closed classes, so the long run depends on "
                "the start; link the classes, or model each by itself"
            ),
            Status.NOT_UNIQUE,
        )
        return self.mended(recurrent, True)
