"""The function `sweep`."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from .._blas_threads import single_threaded_blas
from .._errors import ModelError
from .._extras import require
from .._input import as_count
from .._options import resolve_workers
from .._status import Status
from . import engines
from .checkpoint import Checkpoint
from .evaluate import Task, is_refusal, locate
from .grid import Grid, described
from .progress import progress_bar
from .results import OutputError, Results, Span

if TYPE_CHECKING:
    import os

    import xarray

_PROBES = 64


class SweepWarning(RuntimeWarning):
    """Some points of a sweep failed; its ``status`` variable says which, and why."""


def _default_chunk_size(points: int, vectorized: bool) -> int:
    """Trade the cost of a call against the work that one chunk holds up.

    The size depends on the grid alone, so that the model sees the same chunks on any engine.
    """
    if not vectorized:
        return max(1, min(points // 64, 256))
    return 8 * max(1, min(math.isqrt(points), math.ceil(points / 64), 4096))


def _missing(done: list[Span], points: int, chunk_size: int) -> Iterator[Span]:
    start = 0
    for gap_end, resume in (*done, (points, points)):
        while start < gap_end:
            stop = min(gap_end, start + chunk_size)
            yield start, stop
            start = stop
        start = resume


def _raise_if_always_refused(model: Callable[..., Any], grid: Grid, vectorized: bool) -> None:
    """Raise the error of a call that is wrong everywhere, as with a misspelt method."""
    everywhere = grid.size <= _PROBES
    # At random, since a regular stride could fall in step with an axis.
    drawn = np.random.default_rng(0).integers(grid.size, size=_PROBES)
    numbers = np.arange(grid.size) if everywhere else np.r_[0, grid.size - 1, drawn]
    task, errors = Task(model, grid.take(numbers), vectorized), []
    for row in range(task.size):
        try:
            task.call([row])
        except Exception as error:
            errors.append(error)
        if len(errors) <= row or not is_refusal(errors[row]) or str(errors[row]) != str(errors[0]):
            return
    task.blame(errors[0], 0)


def _check_names(results: Results, grid: Grid) -> None:
    sizes: dict[str, int] = {}
    for name, dims in results.dims.items():
        for clash in {name, *dims} & grid.coords.keys() | {*dims} & {"status", *results.dims}:
            raise OutputError(
                f"output {name!r} uses the name {clash!r}, which the sweep has already; rename it"
            )
        for dim, size in zip(dims, results.values[name].shape[1:], strict=True):
            if sizes.setdefault(dim, size) != size:
                raise OutputError(
                    f"dimension {dim!r} has length {size} in output {name!r} and {sizes[dim]} in "
                    "another; give dimensions of different lengths different names"
                )


def _dataset(xarray: Any, grid: Grid, results: Results) -> Any:
    variables: dict[str, Any] = {
        name: (grid.dims + results.dims[name], array.reshape(grid.shape + array.shape[1:]))
        for name, array in results.values.items()
    }
    flags = {  # the CF convention for coded variables
        "flag_values": np.array(list(Status), dtype=np.int8),
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    }
    variables["status"] = (grid.dims, results.status.reshape(grid.shape), flags)
    return xarray.Dataset(variables, coords=grid.coords)


def _summary(grid: Grid, results: Results) -> str:
    kinds = []
    for code in np.unique(results.status[results.failed()]):
        numbers = np.flatnonzero(results.status == code)
        reason = Status(code).name.lower().replace("_", " ")
        kinds.append(f"{len(numbers)} {reason} (first at {described(grid.take(numbers[:1]), 0)})")
    return (
        f"{results.failed().sum()} of {grid.size} points failed and hold NaN: {', '.join(kinds)}; "
        "the `status` variable has the reason for each"
    ) + (results.refusal and f". One call was refused with: {results.refusal}")


def sweep(
    model: Callable[..., Any],
    grid: Any,
    *,
    workers: int = -1,
    executor: Any = None,
    checkpoint: "str | os.PathLike[str] | None" = None,
    progress: bool | None = None,
    vectorized: bool = True,
    chunk_size: int | None = None,
) -> "xarray.Dataset":
    """result[i, j, ...] = model(a=grid["a"][i], b=grid["b"][j], ...) at every point of a grid.

    Parameters
    ----------
    model : callable
        Gets one chunk of points as keyword arguments, each a 1-D array, and returns a dict of
        arrays whose first axis runs over those points. A point's outputs must not depend on the
        other points. Further axes become dimensions, which ``(names, array)`` names.
    grid : dict or pandas.DataFrame
        Named axes, of which every combination is a point; or a table with a row for each point.
    workers : int
        Threads that call `model`, or -1 for one on each core. BLAS is held to one thread.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Runs the chunks instead of the threads. It is left open.
    checkpoint : path, optional
        Folder in which each finished chunk is kept. The same call then computes only what is
        missing or damaged.
    progress : bool, optional
        Whether to show a bar. By default a long run shows one in a terminal or a notebook.
    vectorized : bool
        False calls `model` with the scalars of one point, for models whose size varies.
    chunk_size : int, optional
        Points in a chunk; by default about 8 sqrt(points).

    Returns
    -------
    xarray.Dataset
        A variable for each output, and ``status``, the `Status` code of each point. A point at
        which `model` would raise a `SkipfreeError` holds NaN.

    Raises
    ------
    CheckpointError
        If `checkpoint` was written for another grid or model.
    Exception
        Any other error of `model`, at once, with the point at which it arose.

    Warns
    -----
    SweepWarning
        Once, if any point failed.

    Examples
    --------
    >>> import skipfree
    >>> def model(load):
    ...     up = load[:, None, None]
    ...     return {"length": skipfree.solve_qbd(1.0, -1.0 - up, up).stationary().mean()}
    >>> skipfree.sweep(model, {"load": [0.5, 0.8]})["length"].values.round(12)
    array([1., 4.])
    """
    xarray = require("xarray", "sweep", "skipfree.sweep")
    if not callable(model):
        raise ModelError(f"`model` must be a function, not {model!r}; the grid comes second")
    for name, flag in (("vectorized", vectorized), ("progress", progress or False)):
        if not isinstance(flag, bool | np.bool_):
            raise ModelError(f"`{name}` must be True or False, not {flag!r}")
    vectorized, points, threads = bool(vectorized), Grid(grid), resolve_workers(workers)
    if executor is not None:
        engines.check_executor(executor, model)
        if workers != -1:
            raise ModelError("`workers` cannot be given with `executor`; size the executor instead")
    if chunk_size is None:
        chunk_size = _default_chunk_size(points.size, vectorized)
    chunk_size = as_count("chunk_size", chunk_size, 1)

    results, done, probed = Results(points.size), [], False
    store = None if checkpoint is None else Checkpoint(checkpoint, model, points, vectorized)
    for span, chunk in store.load() if store else ():
        results.put(slice(*span), chunk)
        done.append(span)
    tasks = (
        (span, Task(model, points.take(np.arange(*span)), vectorized))
        for span in _missing(done, points.size, chunk_size)
    )

    def deliver(span: Span, chunk: Results) -> None:
        nonlocal probed
        if chunk.refusals == len(chunk.status) and not probed:
            _raise_if_always_refused(model, points, vectorized)
            probed = True
        try:
            _check_names(chunk, points)
            results.put(slice(*span), chunk)
        except OutputError as error:
            locate(error, f"in the sweep from {described(points.take(np.array(span[:1])), 0)}")
            raise
        if store:
            store.save(span, chunk)
        advance(span[1] - span[0])

    resumed = sum(stop - start for start, stop in done)
    with progress_bar(progress, points.size, resumed) as advance, single_threaded_blas():
        engines.run(tasks, deliver, threads, executor)
    if store:
        store.tidy()
    if points.size and not results.values:  # every point raised, yet its outputs are expected
        outline = Task(model, points.take(np.arange(1)), vectorized).outline()
        _check_names(outline, points)
        outline.status = results.status[:1]
        results.put(slice(1), outline)
    if results.failed().any():
        results.blank_failures()
        warnings.warn(_summary(points, results), SweepWarning, stacklevel=2)
    return _dataset(xarray, points, results)
