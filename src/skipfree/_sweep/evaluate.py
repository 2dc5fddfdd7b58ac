"""Running the model on one chunk, so that a bad point costs only itself.

What a point gives is defined by the model at that point alone: its outputs, or the status of the
`SkipfreeError` that it raises. A chunk reaches the same in one call when the solvers, which do not
raise inside `collecting`, report statuses that line up with its points. Otherwise it is split.
"""

import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any, NoReturn

import numpy as np

from .._blas_threads import single_threaded_blas
from .._errors import SkipfreeError
from .._input import Array
from .._options import collecting
from .._solution import failures
from .._status import Status
from .grid import Columns, described, point
from .results import OutputError, Results


def locate(error: BaseException, place: str) -> None:
    """Add `place` to `error`: in its message if it has a plain one, or else as a note."""
    if len(error.args) == 1 and isinstance(error.args[0], str) and str(error) == error.args[0]:
        message = error.args[0]
        error.args = (f"{message} [{place}]",)
        if str(error) != message:
            return
        error.args = (message,)
    error.add_note(place)


def _is_bad_point(error: Exception) -> bool:
    return isinstance(error, SkipfreeError) and not isinstance(error, OutputError)


def is_refusal(error: Exception) -> bool:
    """Whether `error` objects to a call, such as its keywords or shapes, and not to a model."""
    return (
        isinstance(error, SkipfreeError) and error.index is None and error.status == Status.INVALID
    )


def _by_point(reports: list[Any], size: int) -> Array | None:
    """Return the failures as (reports, points), or None if they do not line up with the points."""
    rows = []
    for report in map(np.asarray, reports):
        codes = np.where(failures(report), report, 0)
        if codes.any():
            if size > 1 and (codes.shape[:1] != (size,) or size in codes.shape[1:]):
                return None
            rows.append(codes.reshape(size, -1).max(axis=1))
    return np.array(rows, dtype=np.int8).reshape(len(rows), size)


def _first(codes: Array) -> Array:
    """Return the first failure of each point."""
    return codes[(codes != 0).argmax(axis=0), np.arange(codes.shape[1])]


class Task:
    """The model and one chunk of points: the callable that an executor is given."""

    def __init__(self, model: Callable[..., Any], columns: Columns, vectorized: bool) -> None:
        self.model, self.columns, self.vectorized = model, columns, vectorized
        self.size = len(next(iter(columns.values())))
        self.abandoned: threading.Event | None = None

    def __call__(self) -> Results:
        with single_threaded_blas():
            if self.vectorized:
                return self._together(np.arange(self.size))
            results = Results(self.size)
            for row in range(self.size):
                self._put(results, slice(row, row + 1), self._alone(row), row)
            return results

    def call(self, rows: Array | list[int]) -> Results:
        """Call the model once. It gets copies, which it is free to change."""
        if self.abandoned is not None and self.abandoned.is_set():
            raise CancelledError
        if not self.vectorized:
            return Results.of(self.model(**point(self.columns, rows[0])), None)
        arguments = {name: column[rows] for name, column in self.columns.items()}
        results = Results.of(self.model(**arguments), len(rows))
        if results.constants and len(rows) > 1:
            self._check_constants(results, rows)
        if len(rows) > 1 and any(len(rows) in a.shape[1:] for a in results.values.values()):
            self._check_extra_axes(results, rows)
        return results

    def _check_extra_axes(self, results: Results, rows: Array | list[int]) -> None:
        """Tell an axis that is as long as the chunk by chance from one that runs over it."""
        fewer = self._collected(rows[: 2 if len(rows) > 2 else 1])[0]
        if isinstance(fewer, OutputError):
            raise fewer
        for name, array in fewer.values.items() if isinstance(fewer, Results) else ():
            whole = results.values.get(name, array)
            if whole.shape[1:] != array.shape[1:]:
                raise OutputError(
                    f"output {name!r} has shape {whole.shape} for {len(rows)} points, but only its "
                    "first axis may run over them; give it one shape at every point. A call such "
                    "as law.sf(x) pairs every model with every x, so take x out of `grid`"
                )

    def _check_constants(self, results: Results, rows: Array | list[int]) -> None:
        """Tell a constant from a sum or a maximum over the chunk, which would be wrong."""
        with collecting():
            ends = [self.call([row]).values for row in (rows[0], rows[-1])]
        for name in results.constants:
            if len({str(values[name][0]) for values in (results.values, *ends)}) > 1:
                raise OutputError(
                    f"output {name!r} is one value for a whole chunk, yet differs between its "
                    "points; return an array with a value for each"
                )

    def blame(self, error: Exception, row: int) -> NoReturn:
        """Raise `error` as a bug that showed at one point."""
        locate(error, f"in the sweep at {described(self.columns, row)}")
        raise error

    def outline(self) -> Results:
        """Return the outputs at the first point, which fails, if the model gets past its NaN."""
        with np.errstate(all="ignore"):
            outcome = self._collected([0])[0]
        return outcome if isinstance(outcome, Results) else Results(1)

    def _put(self, results: Results, at: slice | Array, part: Results, row: int) -> None:
        try:
            results.put(at, part)
        except OutputError as error:
            self.blame(error, row)

    def _collected(self, rows: Array | list[int]) -> tuple[Results | Exception, Array | None]:
        with collecting() as reports:
            try:
                outcome: Results | Exception = self.call(rows)
            except CancelledError:
                raise
            except Exception as error:
                outcome = error
        return outcome, _by_point(reports, len(rows))

    def _alone(self, row: int) -> Results:
        try:
            results = self.call([row])
        except Exception as error:
            if not _is_bad_point(error):
                self.blame(error, row)
            results = Results(1)
            results.status[0] = getattr(error, "status", 0) or Status.INVALID
            results.refusals = int(is_refusal(error))
            results.refusal = str(error) if results.refusals else ""
            return results
        if not results.status[0] and results.has_nan()[0]:
            # The model may have asked a solver for NaN; only a second call tells the reason.
            codes = self._collected([row])[1]
            results.status[:] = codes[0] if codes is not None and len(codes) else 0
        return results

    def _together(self, rows: Array, *, cleared: bool = False) -> Results:
        """Evaluate `rows`. If they were `cleared` of failures and have one, raise _Misaligned."""
        if len(rows) == 1:
            results = self._alone(rows[0])
            if cleared and results.status[0]:
                raise _Misaligned
            return results
        outcome, codes = self._collected(rows)
        if codes is None or len(codes):
            if cleared:
                raise _Misaligned
            if codes is not None:
                with contextlib.suppress(_Misaligned):
                    return self._with_failures(rows, outcome, codes)
            return self._in_halves(rows)
        if isinstance(outcome, Results):
            return outcome
        if not isinstance(outcome, OutputError):
            halves = self._in_halves(rows)  # raises the bug at its point, if it has one
            if _is_bad_point(outcome):
                return halves
        first, last = (described(self.columns, row) for row in rows[[0, -1]])
        locate(
            outcome,
            f"in the sweep, on the {len(rows)} points from {first} to {last}; `model` gets "
            "arrays, so pass vectorized=False if it takes scalars",
        )
        raise outcome

    def _with_failures(self, rows: Array, outcome: Results | Exception, codes: Array) -> Results:
        status = _first(codes)
        good, results = status == 0, Results(len(rows))
        if isinstance(outcome, Results):
            results, has_nan = outcome, outcome.has_nan()
            results.status = np.where(good | ~has_nan, results.status, status)
            if np.array_equal(has_nan, ~good):
                return results
        # The model tripped over a NaN, hid it, handled it, or reordered the points for a solver.
        if good.any():
            self._put(results, good, self._together(rows[good], cleared=True), rows[good][0])
        # Points that failed in the same calls raise alike, so one of them speaks for all.
        (flagged,) = np.nonzero(~good)
        kinds = np.unique(codes[:, flagged], axis=1, return_inverse=True)[1].ravel()
        for kind in range(kinds.max() + 1):
            alike = flagged[kinds == kind]
            sample = self._alone(rows[alike[0]])
            if not sample.values:
                results.status[alike] = sample.status[0]
            elif not isinstance(outcome, Results):
                part = sample if len(alike) == 1 else self._in_halves(rows[alike])
                self._put(results, alike, part, rows[alike[0]])
        return results

    def _in_halves(self, rows: Array) -> Results:
        results, middle = Results(len(rows)), len(rows) // 2
        for half in (slice(middle), slice(middle, None)):
            self._put(results, half, self._together(rows[half]), rows[half][0])
        return results


class _Misaligned(Exception):
    """Points that the solvers' reports had cleared turn out to fail."""
