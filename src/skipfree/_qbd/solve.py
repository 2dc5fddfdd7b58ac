"""The matrices G, R and U of a QBD."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._batch import run
from .._diagnose import invalid_model, model_at
from .._errors import ModelError, SkipfreeError
from .._geometric import MatrixGeometric
from .._input import Array, as_matrix, batch_shape
from .._kernels.qbd import Solve
from .._limits import require_memory
from .._method import Method, flat_start, solve_valid, uniformise
from .._options import RAISE, Abilities, Callback, Options, one_of, parse
from .._snapshot import Snapshot
from .._solution import Facts, Index, Solution, convergence_error, new_facts, settle
from .._status import Status
from .boundary import BoundaryLevel, stationary

METHODS = (
    "auto",
    "cr",
    "lr",
    "newton",
    "natural",
    "traditional",
    "u-based",
    "invariant-subspace",
    "invariant-subspace-schur",
    "h*",
    "hu",
    "lr*",
    "lru",
)
NAMES = ("down", "local", "up")
_AUTO = Abilities()


class QBDSolution(Solution):
    """The minimal nonnegative solutions of a QBD's matrix equations.

    Attributes
    ----------
    G : ndarray, (..., m, m)
        ``G[i, j]`` is the probability that, from phase i, the level below is first entered in j.
    R : ndarray, (..., m, m)
        The rate matrix: above the boundary, ``level(k + 1) = level(k) @ R``.
    U : ndarray, (..., m, m)
        ``local + up @ G``: the chain watched on one level, until it goes below.
    shape, drift, recurrence, method, iterations, residual, status, success, history
        As for every solution; see docs/api.md.
    """

    G: Array
    R: Array
    U: Array
    _blocks: Snapshot
    _eps: float
    _row_tol: float | None

    def stationary(
        self, *levels: BoundaryLevel, capacity: int | None = None, top: ArrayLike | None = None
    ) -> MatrixGeometric:
        """Solve ``pi Q = 0``, where ``pi[k + 1] = pi[k] R`` above the boundary.

        Parameters
        ----------
        *levels : BoundaryLevel
            Levels 0, 1, ... of the boundary, of any sizes. With none, a move below level 0 ends
            at level 0.
        capacity : int, optional
            The highest level. A finite chain may have any drift.
        top : array_like, optional
            The local block of the highest level; by default its ``local + up``.

        Returns
        -------
        LevelDistribution
            With `pmf`, `cdf`, `sf`, `logsf`, `ppf`, `isf`, `mean`, `var`, `moment`, `decay_rate`,
            and `level` for the probabilities by phase.

        Raises
        ------
        UnstableError
            If the drift is not negative and there is no `capacity`.
        ModelError
            If the boundary does not fit, or the distribution is not unique.
        """
        return stationary(self, levels, capacity, top)


def solve_qbd(
    down: ArrayLike,
    local: ArrayLike,
    up: ArrayLike,
    *,
    method: str = "auto",
    shift: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    start: ArrayLike | None = None,
    defective: bool = False,
    row_tol: float | None = None,
    on_error: str = RAISE,
    workers: int = 1,
    history: bool = False,
    callback: Callback | None = None,
) -> QBDSolution:
    """Solve ``down + local G + up G^2 = 0`` and ``up + R local + R^2 down = 0``.

    That is continuous time, where the rows of ``down + local + up`` sum to 0. If they sum to 1,
    time is discrete and the right-hand sides are G and R. The solutions are the minimal
    nonnegative ones.

    Parameters
    ----------
    down, local, up : array_like, (..., m, m)
        Rates or probabilities of going one level down, staying, and going one level up.
        Leading axes are a batch, and broadcast.
    method : str
        "auto" is cyclic reduction without subtraction, which gets every entry to full relative
        accuracy. The others are "cr", "lr", "newton", "natural", "traditional", "u-based",
        "invariant-subspace", "invariant-subspace-schur", "h*", "hu", "lr*" and "lru".
    shift : {"none", "one", "tau", "double"}, optional
        Which roots to move away from the unit circle. The default is the method's own.
    tol : float, optional
        Accuracy at which to stop. The default is full double precision.
    max_iter : int, optional
    start : array_like, (..., m, m), optional
        First iterate for G, for the methods that take one.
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
    QBDSolution

    Raises
    ------
    ModelError
        If the blocks are not a QBD, or the method cannot honour a keyword.
    ConvergenceError
        If the method does not reach the solution.

    Examples
    --------
    The M/M/1 queue with arrival rate 1 and service rate 2:

    >>> solution = solve_qbd(2, -3, 1)
    >>> round(solution.R.item(), 12), round(float(solution.stationary().mean()), 12)
    (0.5, 1.0)
    """
    named = None
    if one_of("method", method, METHODS) != "auto":
        from .._methods import QBD_METHODS

        named = QBD_METHODS[method]
    options = parse(
        named or _AUTO,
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
    blocks, eps, shape = _as_blocks(down, local, up)
    m = blocks[0].shape[-1]
    facts = new_facts(shape, 3 * m * m)
    outputs = (np.empty((*shape, m, m)), np.empty((*shape, m, m)), np.empty((*shape, m, m)))
    kept = Snapshot(*blocks)
    if named is None:
        kernel = Solve(shape, options, eps, blocks, facts, outputs, "")
        stop_early = options.on_error == "raise"
        status, iterations, failed = run(kernel, m, options.workers, stop_early=stop_early)
    else:
        status, iterations = _run_named(named, blocks, eps, options, facts, outputs)
        failed = bool(status.any())

    def explain(index: Index) -> SkipfreeError:
        if status[index] != Status.INVALID:
            return convergence_error(options, status[index], iterations[index])
        model = [model_at(block, shape, index) for block in blocks]
        return invalid_model(
            model, NAMES, 1, options.row_tolerance(eps), defective=options.defective
        )

    if failed:
        settle(status, options.on_error, explain, (*outputs, facts.residual))
    solution = QBDSolution()
    solution._record(options, facts, status, iterations, m)
    solution._set(
        G=outputs[0], R=outputs[1], U=outputs[2], _blocks=kept, _eps=eps, _row_tol=options.row_tol
    )
    return solution


def _as_blocks(down: Any, local: Any, up: Any) -> tuple[tuple[Array, ...], float, tuple[int, ...]]:
    down, down_eps = as_matrix("down", down)
    local, local_eps = as_matrix("local", local)
    up, up_eps = as_matrix("up", up)
    if down.shape == local.shape == up.shape:
        shape = local.shape[:-2]
    else:
        m = local.shape[-1]
        # A plain 0 is the natural way to write "no such moves".
        down, up = (
            np.zeros((m, m)) if block.shape == (1, 1) and not block.item() else block
            for block in (down, up)
        )
        if not down.shape[-1] == m == up.shape[-1]:
            raise ModelError(
                f"`down`, `local` and `up` have shapes {down.shape}, {local.shape} and {up.shape}; "
                "give all three the same number of phases, and put levels of other sizes in "
                "stationary()"
            )
        shape = batch_shape(down=down.shape[:-2], local=local.shape[:-2], up=up.shape[:-2])
    return (down, local, up), max(down_eps, local_eps, up_eps), shape


def _run_named(
    method: Method,
    blocks: tuple[Array, ...],
    eps: float,
    options: Options,
    facts: Facts,
    outputs: tuple[Array, ...],
) -> tuple[Array, Array]:
    """Get G or R from `method`, and the rest of `outputs` from that."""
    shape, core = outputs[0].shape[:-2], outputs[0].shape[-2:]
    what = f"method {options.method!r} on this batch"
    require_memory(11 * outputs[0].nbytes, what, "use method='auto', or solve fewer at a time")
    options.start = flat_start(options.start, shape, core)
    stacked = np.stack(np.broadcast_arrays(*blocks), axis=-3)
    outcome = solve_valid(method.solve, *uniformise(stacked, eps, options, facts), options)
    outputs["GR".index(method.gives)][...] = outcome.matrix.reshape(shape + core)
    run(Solve(shape, options, eps, blocks, facts, outputs, method.gives), core[0], options.workers)
    return outcome.status.reshape(shape), outcome.iterations.reshape(shape)
