"""G of an M/G/1-type chain, and R of a GI/M/1-type chain."""

import dataclasses
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._errors import ModelError
from .._input import Array, Shape, as_blocks
from .._method import Chain, Method, Outcome, flat_start, solve_valid, uniformise
from .._options import RAISE, Abilities, Callback, Options, one_of, parse
from .._snapshot import Snapshot
from .._solution import Facts, new_facts
from .._status import TRANSIENT, Status
from .blocks import EPS, as_rates, facts_with_room, padded, run_kernel, settle_blocks, trimmed
from .methods import GIM1_METHODS, MG1_METHODS, named
from .routes import solve_for_g, solve_for_r
from .solutions import GIM1Solution, MG1Solution

DUALS = ("auto", "ramaswami", "bright")
_AUTO = Abilities()
_AUTO_ERROR, _NAMED_ERROR = 5e-14, 1e-9
_Solution = TypeVar("_Solution", MG1Solution, GIM1Solution)


def solve_mg1(
    blocks: ArrayLike,
    *,
    method: str = "auto",
    shift: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    max_roots: int | None = None,
    start: ArrayLike | None = None,
    defective: bool = False,
    row_tol: float | None = None,
    on_error: str = RAISE,
    workers: int = 1,
    history: bool = False,
    callback: Callback | None = None,
) -> MG1Solution:
    """Solve ``G = A_0 + A_1 G + A_2 G^2 + ...`` for an M/G/1-type chain.

    That is discrete time, where the rows of ``sum(blocks)`` sum to 1. If they sum to 0, time is
    continuous and the left-hand side is 0. The solution is the minimal nonnegative one.

    Parameters
    ----------
    blocks : array_like, (..., K, m, m)
        Block 0 goes one level down, block 1 stays, and block k goes k - 1 levels up. Leading axes
        are a batch. A flat sequence is a chain with one phase.
    method : str
        "auto" takes the fastest route to an error of 1e-13. The others are "cr" (pointwise cyclic
        reduction), "h", "newton", "natural", "traditional", "u-based", "ramaswami-reduction",
        "invariant-subspace", "invariant-subspace-schur" and "spectral". They solve a transient
        chain through its combined dual.
    shift : {"none", "one", "tau", "double"}, optional
        Which roots to move away from the unit circle. The default is the method's own.
    tol : float, optional
        Accuracy at which to stop. Below 1e-15, "auto" keeps even tiny entries to full relative
        accuracy, at a cost that is quadratic in K.
    max_iter : int, optional
    max_roots : int, optional
        The most roots of unity that "cr" may use.
    start : array_like, (..., m, m), optional
        First iterate, for the methods that take one.
    defective, row_tol, on_error, workers, history, callback
        As for `solve_qbd`.

    Returns
    -------
    MG1Solution

    Raises
    ------
    ModelError
        If the blocks are not a chain, or the method cannot honour a keyword.
    ConvergenceError
        If the method does not reach the solution.

    Examples
    --------
    A walk that falls one level or climbs two, and may never come back:

    >>> solution = solve_mg1([0.6, 0, 0, 0.4])
    >>> solution.recurrence, round(solution.G.item(), 10)
    ('transient', 0.8228756555)
    """
    chosen = named(one_of("method", method, MG1_METHODS))
    options = parse(
        chosen or _AUTO,
        method=method,
        shift=shift,
        tol=tol,
        max_iter=max_iter,
        max_roots=max_roots,
        start=start,
        defective=defective,
        row_tol=row_tol,
        on_error=on_error,
        workers=workers,
        history=history,
        callback=callback,
    )
    return _solve(MG1Solution(), blocks, chosen, options, None)


def solve_gim1(
    blocks: ArrayLike,
    dual: str = "auto",
    *,
    method: str = "auto",
    shift: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    max_roots: int | None = None,
    start: ArrayLike | None = None,
    defective: bool = False,
    row_tol: float | None = None,
    on_error: str = RAISE,
    workers: int = 1,
    history: bool = False,
    callback: Callback | None = None,
) -> GIM1Solution:
    """Solve ``R = A_0 + R A_1 + R^2 A_2 + ...`` for a GI/M/1-type chain.

    That is discrete time, where the rows of ``sum(blocks)`` sum to 1. If they sum to 0, time is
    continuous and the left-hand side is 0. The solution is the minimal nonnegative one.

    Parameters
    ----------
    blocks : array_like, (..., K, m, m)
        Block 0 goes one level up, block 1 stays, and block k goes k - 1 levels down. Leading axes
        are a batch. A flat sequence is a chain with one phase.
    dual : {"auto", "ramaswami", "bright"}
        The M/G/1-type chain that the method is run on; see `skipfree.duals`. "auto" is Bright's
        for a positive recurrent chain and Ramaswami's otherwise. A chain without the dual is
        solved all the same.
    method : str
        Any method of `solve_mg1`, or "h*", which needs no dual.
    shift, tol, max_iter, max_roots, start
        As for `solve_mg1`. The shift is applied to the dual; `start` is a first iterate for R.
    defective, row_tol, on_error, workers, history, callback
        As for `solve_qbd`.

    Returns
    -------
    GIM1Solution

    Raises
    ------
    ModelError
        If the blocks are not a chain, or the method cannot honour a keyword.
    ConvergenceError
        If the method does not reach the solution.

    Examples
    --------
    Customers arrive at rate 1, and leave in pairs at rate 2:

    >>> solution = solve_gim1([1, -3, 0, 2])
    >>> solution.recurrence, round(solution.R.item(), 10)
    ('positive recurrent', 0.3660254038)
    """
    chosen = named(one_of("method", method, GIM1_METHODS))
    options = parse(
        chosen or _AUTO,
        method=method,
        shift=shift,
        tol=tol,
        max_iter=max_iter,
        max_roots=max_roots,
        start=start,
        defective=defective,
        row_tol=row_tol,
        on_error=on_error,
        workers=workers,
        history=history,
        callback=callback,
    )
    if one_of("dual", dual, DUALS) != "auto":
        if chosen is not None and chosen.gives == "R":
            raise ModelError(
                f"method {method!r} cannot honour `dual={dual!r}`, for it finds R directly; leave "
                "that out, or name another method"
            )
        chosen = chosen or Method(solve=_auto_on_dual)
    return _solve(GIM1Solution(), blocks, chosen, options, dual)


def _solve(
    solution: _Solution, given: ArrayLike, method: Method | None, options: Options, dual: str | None
) -> _Solution:
    """Fill in `solution`. `dual` is None for a chain of M/G/1 type."""
    whole, eps = as_blocks("blocks", given)
    shape: Shape = whole.shape[:-3]
    m = whole.shape[-1]
    facts = facts_with_room(whole, 0 if method is None else 6)
    blocks, output = trimmed(whole, 3), np.empty((*shape, m, m))
    kept = Snapshot(whole)
    if method is None:
        upward = dual is not None
        status, iterations, failed = run_kernel(blocks, eps, options, facts, output, upward=upward)
    else:
        status, iterations = _run_named(method, dual, blocks, eps, options, facts, output)
        failed = bool(status.any())
    if failed:
        settle_blocks(whole, eps, options, status, iterations, (output, facts.residual))
    solution._record(options, facts, status, iterations, m)
    solution._set(_blocks=kept, _eps=eps, _row_tol=options.row_tol, _defective=options.defective)
    solution._set(**{"G" if dual is None else "R": output})
    return solution


def _run_named(
    method: Method,
    dual: str | None,
    blocks: Array,
    eps: float,
    options: Options,
    facts: Facts,
    output: Array,
) -> tuple[Array, Array]:
    shape, direct = output.shape[:-2], method.gives == "R"
    options.start = flat_start(options.start, shape, output.shape[-2:])
    solve = method.solve
    if not direct:
        solve = partial(solve_for_g, method) if dual is None else partial(solve_for_r, method, dual)
    chain, status = uniformise(padded(blocks, 3), eps, options, facts, upward=direct)
    outcome = solve_valid(solve, chain, status, options)
    if not direct and (options.on_error == "nan" or Status.INVALID not in status):
        through_dual = (chain.recurrence == TRANSIENT) | (dual is not None)
        _check_way_back(blocks, eps, options, outcome, through_dual, upward=dual is not None)
    output[...] = outcome.matrix.reshape(output.shape)
    run_kernel(blocks, eps, options, facts, output, upward=dual is not None, known=True)
    return outcome.status.reshape(shape), outcome.iterations.reshape(shape)


def _check_way_back(
    blocks: Array, eps: float, options: Options, outcome: Outcome, models: Array, *, upward: bool
) -> None:
    """Refuse the answers of those `models` that the default method does not confirm.

    A method vouches for the dual's solution only, and undoing the dual multiplies an error by as
    much as the spread of its weights. A residual would not show that in a slow or rare phase.
    """
    chosen = np.flatnonzero(models & (outcome.status == Status.SUCCESS))
    if not chosen.size:
        return
    plain = Options(
        defective=options.defective,
        row_tol=options.row_tol,
        on_error="nan",
        workers=options.workers,
    )
    found = outcome.matrix[chosen]
    given, expected = blocks.reshape(-1, *blocks.shape[-3:])[chosen], np.empty_like(found)
    run_kernel(given, eps, plain, new_facts(chosen.shape, 0), expected, upward=upward)
    with np.errstate(invalid="ignore"):
        error = np.abs(found - expected).max(axis=(1, 2)) / np.maximum(expected.max(axis=(1, 2)), 1)
    if options.method == "auto":
        wrong = ~(error <= (options.tol or _AUTO_ERROR))
        outcome.matrix[chosen[wrong]] = expected[wrong]
    else:
        wrong = ~(error <= max(_NAMED_ERROR, 30 * (options.tol or 0)))
        outcome.status[chosen[wrong]] = Status.BREAKDOWN


def _auto_on_dual(chain: Chain, options: Options) -> Outcome:
    count, m = chain.law.shape
    output, facts = np.empty((count, m, m)), new_facts((count,), 0)
    inner = dataclasses.replace(options, defective=True, row_tol=None, on_error="nan")
    status, iterations, _ = run_kernel(as_rates(chain), EPS, inner, facts, output)
    return Outcome(output, status, iterations)
