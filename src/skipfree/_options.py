"""The keywords that all solvers share, checked once."""

import contextlib
import contextvars
import numbers
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from ._errors import ModelError
from ._history import Observer
from ._input import Array, as_count

Callback = Callable[[Array], object]
SHIFTS = ("none", "one", "tau", "double")


class _Default(str):
    """A string that can be told from an equal one which the caller wrote."""


RAISE = _Default("raise")
"""The default of every `on_error`: "raise", except inside `collecting`."""

_failures: contextvars.ContextVar[list[Array] | None] = contextvars.ContextVar(
    "failures", default=None
)


@contextlib.contextmanager
def collecting() -> Iterator[list[Array]]:
    """Make "nan" the default of `on_error`, and gather the status of each batch with a failure."""
    failures: list[Array] = []
    token = _failures.set(failures)
    try:
        yield failures
    finally:
        _failures.reset(token)


def report(status: Array) -> None:
    """Hand the status of a batch in which something failed to `collecting`, if that is active."""
    if (failures := _failures.get()) is not None:
        failures.append(status)


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    """Return `value` if it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"`{name}` is {value!r}; choose from {', '.join(map(repr, choices))}")
    return value


def resolve_on_error(on_error: str) -> str:
    """Return "raise" or "nan"."""
    if on_error is RAISE:
        return "raise" if _failures.get() is None else "nan"
    return one_of("on_error", on_error, ("raise", "nan"))


def resolve_workers(workers: int) -> int:
    """Return the number of threads: as in SciPy, -1 is all cores and -2 all but one."""
    if type(workers) is int and workers > 0:
        return workers
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    count = as_count("workers", workers, -cores)
    if not count:
        raise ModelError("`workers` is 0; pass a number of threads, or -1 for all cores")
    return count if count > 0 else cores + 1 + count


def as_tolerance(name: str, value: Any, *, zero: bool) -> float | None:
    """Return `value` as a small positive number, which may be 0 if `zero`; or None."""
    if value is None:
        return None
    if not isinstance(value, numbers.Real) or not (0 < float(value) < 1 or (zero and value == 0)):
        raise ModelError(f"`{name}` is {value!r}; pass a small positive number, or None")
    return float(value)


@dataclass(frozen=True)
class Abilities:
    """Which keywords a method can honour."""

    shifts: tuple[str, ...] = ("none",)
    """The first is the default."""
    start: bool = False
    iterative: bool = True
    """Whether it takes `tol`, `max_iter`, `history` and `callback`."""
    defective: bool = True
    roots: bool = False
    """Whether it takes `max_roots`."""


@dataclass(slots=True)
class Options:
    """Checked keywords. `shift` stays None if not given, so a method can suit it to the model."""

    method: str = "auto"
    shift: str | None = None
    tol: float | None = None
    max_iter: int | None = None
    start: Any = None
    defective: bool = False
    row_tol: float | None = None
    on_error: str = "raise"
    workers: int = 1
    observer: Observer | None = None
    max_roots: int | None = None

    def row_tolerance(self, eps: float) -> float:
        """Return the rounding allowed in a row sum of input with precision `eps`."""
        return min(max(1e-10, 100 * eps), 0.01) if self.row_tol is None else self.row_tol


def parse(
    abilities: Abilities,
    *,
    method: str,
    shift: str | None,
    tol: float | None,
    max_iter: int | None,
    start: Any,
    defective: bool,
    row_tol: float | None,
    on_error: str,
    workers: int,
    history: bool,
    callback: Callback | None,
    max_roots: int | None = None,
) -> Options:
    """Check a solver's keywords against what `method` can do."""
    refused = ""
    if shift is not None and one_of("shift", shift, SHIFTS) not in abilities.shifts:
        refused = f"shift={shift!r}"
    elif start is not None and not abilities.start:
        refused = "start"
    elif max_roots is not None and not abilities.roots:
        refused = "max_roots"
    elif defective and not abilities.defective:
        refused = "defective=True"
    elif not abilities.iterative:
        given = {"tol": tol, "max_iter": max_iter, "history": history or None, "callback": callback}
        refused = next((name for name, value in given.items() if value is not None), "")
    if refused:
        raise ModelError(
            f"method {method!r} cannot honour `{refused}`; leave that out, or name another method"
        )
    if callback is not None and not callable(callback):
        raise ModelError(f"`callback` is {callback!r}; pass a function of the current iterate")
    for name, flag in (("defective", defective), ("history", history)):
        if flag is not False and not (isinstance(flag, numbers.Integral) or hasattr(flag, "dtype")):
            raise ModelError(f"`{name}` is {flag!r}; pass True or False")
    return Options(
        method,
        shift,
        as_tolerance("tol", tol, zero=False),
        None if max_iter is None else min(as_count("max_iter", max_iter, 1), 2**31 - 2),
        start,
        bool(defective),
        as_tolerance("row_tol", row_tol, zero=True),
        resolve_on_error(on_error),
        resolve_workers(workers),
        Observer(history, callback) if history or callback is not None else None,
        None if max_roots is None else as_count("max_roots", max_roots, 1),
    )
