"""Every method of a solver, side by side on one model."""

import functools
import importlib
import math
import time
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from ._errors import ModelError, SkipfreeError
from ._extras import require
from ._options import one_of
from ._status import Status

if TYPE_CHECKING:
    import pandas

# For each solver: its package, its table of methods, and the attribute that holds its answer.
_SOLVERS = {
    "solve_qbd": ("_qbd", "METHODS", "G"),
    "solve_mg1": ("_chains", "MG1_METHODS", "G"),
    "solve_gim1": ("_chains", "GIM1_METHODS", "R"),
    "solve_nsf": ("_chains", "NSF_METHODS", "first_row"),
    "solve_fluid": ("_fluid", "METHODS", "returns"),
}
_COLUMNS = ("method", "time", "iterations", "residual", "distance", "status", "error")
_ENOUGH = 0.1  # seconds of repeats for each method
_REPEATS = 5


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """Return the result and the best time; the first run also pays for imports and plans."""
    times: list[float] = []
    while len(times) < _REPEATS and sum(times) < (10 if len(times) == 1 else 1) * _ENOUGH:
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return result, min(times)


def compare(
    solver: Callable[..., Any], *model: Any, methods: Iterable[str] | None = None, **options: Any
) -> "pandas.DataFrame":
    """distance = max |X(method) - X("auto")|, with the cost of each method on your own model.

    Parameters
    ----------
    solver : callable
        `solve_qbd`, `solve_mg1`, `solve_gim1`, `solve_nsf` or `solve_fluid`.
    *model
        The solver's arguments: one model or a batch.
    methods : iterable of str, optional
        The methods to run beside "auto". By default, all.
    **options
        Keywords for every call, such as `defective` or `max_iter`.

    Returns
    -------
    pandas.DataFrame
        A row for each method, with "auto" first, and the columns `method`, `time` (seconds, the
        best of a few runs), `iterations`, `residual`, `distance`, `status` and `error`. A batch
        shows its worst figures. A method that fails, or cannot honour a keyword, has NaN and its
        message. The distance is from "auto" at full precision, whatever `tol` or `shift` is.

    Raises
    ------
    ModelError
        If the model or a keyword is invalid.

    Examples
    --------
    >>> import skipfree
    >>> table = skipfree.compare(skipfree.solve_qbd, 2.0, -3.0, 1.0, methods=["lr", "newton"])
    >>> table["method"].tolist(), bool(table["distance"].max() < 1e-12)
    (['auto', 'lr', 'newton'], True)
    """
    pandas = require("pandas", "sweep", "skipfree.compare")
    name = getattr(solver, "__name__", "")
    if name not in _SOLVERS:
        raise ModelError(f"`solver` is {name or solver!r}; pass one of {', '.join(_SOLVERS)}")
    for taken in {"method", "on_error"} & options.keys():
        raise ModelError(f"compare sets `{taken}` itself; choose the rows with `methods`")
    package, table, answer = _SOLVERS[name]
    known = list(getattr(importlib.import_module(f"{__package__}.{package}"), table))
    wanted = known if methods is None else [methods] if isinstance(methods, str) else methods
    chosen = dict.fromkeys(["auto", *(one_of("methods", method, known) for method in wanted)])

    # These keywords say what the model is; the others only say how to solve it.
    steering = ("shift", "tol", "max_iter", "start", "history", "callback", "dual", "max_roots")
    defining = {key: value for key, value in options.items() if key not in steering}
    try:
        default = getattr(solver(*model, on_error="raise", **defining), answer)
    except ModelError:
        raise
    except SkipfreeError:
        default = math.nan

    rows = []
    for method in chosen:
        keywords = {"method": method, "on_error": "raise", **options}
        try:
            solution, seconds = _timed(functools.partial(solver, *model, **keywords))
        except SkipfreeError as error:
            rows.append((method, *[math.nan] * 4, error.status.name.lower(), str(error)))
            continue
        distance = abs(getattr(solution, answer) - default)
        worst = [np.max(x, initial=0) for x in (solution.iterations, solution.residual, distance)]
        status = Status(int(np.max(solution.status, initial=0)))
        rows.append((method, seconds, *worst, status.name.lower(), ""))
    messages = [str(row[-1]) for row in rows if row[-2] == "invalid"]
    common = max(messages, key=messages.count, default="")
    if len(messages) == len(rows) and messages.count(common) > 1:
        raise ModelError(common)  # a bad keyword: a method's own limits are told in its own name
    return pandas.DataFrame(rows, index=list(chosen), columns=_COLUMNS)
