"""Non-skip-free chains, which may fall several levels at once."""

import dataclasses
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._batch import run
from .._input import Array, Shape, as_blocks, as_count, as_matrix
from .._method import Chain, Outcome, apply, flat_start, uniformise
from .._options import RAISE, Abilities, Callback, Options, one_of, parse
from .._snapshot import Snapshot
from .._solution import Facts, new_facts
from .._status import TRANSIENT, Status
from .blocks import EPS, as_chain, as_rates, padded, run_kernel, settle_blocks, trimmed
from .solutions import NSFSolution

NSF_METHODS = ("auto", "ght", "reblock")


def solve_nsf(
    blocks: ArrayLike,
    depth: int,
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
) -> NSFSolution:
    """Solve ``g = sum_k A_k [I 0 ... 0] C(g)^k`` for a chain that falls up to N levels at once.

    Here ``g = [G_N ... G_1]``, and ``C(g)`` is the block companion matrix whose last row is g. That
    is discrete time, where the rows of ``sum(blocks)`` sum to 1. If they sum to 0, time is
    continuous and the left-hand side is 0. The solution is the minimal nonnegative one.

    Parameters
    ----------
    blocks : array_like, (..., K, m, m)
        Block 0 goes `depth` levels down, block `depth` stays, and block k goes k - `depth` levels
        up. Leading axes are a batch. A flat sequence is a chain with one phase.
    depth : int
        N, the longest fall.
    method : {"auto", "reblock", "ght"}
        "reblock" takes N levels as one, and solves that M/G/1-type chain as `solve_mg1` does by
        default; so does "auto". "ght" iterates the equation above (Gail, Hantler and Taylor 1997).
    start : array_like, (..., m, N m) or (..., N m, N m), optional
        First iterate for "ght": a `first_row` or a `G`.
    callback : callable, optional
        Called with each iterate of `G`. If it returns true, the iteration ends.
    shift, tol, max_iter, defective, row_tol, on_error, workers, history
        As for `solve_qbd`. Neither method takes a shift.

    Returns
    -------
    NSFSolution

    Raises
    ------
    ModelError
        If the blocks are not a chain, or the method cannot honour a keyword.
    ConvergenceError
        If the method does not reach the solution.

    Examples
    --------
    A walk that falls two levels or climbs one. It first passes below its start by two or by one:

    >>> solve_nsf([0.5, 0, 0, 0.5], depth=2).first_row.round(10)
    array([[0.61803399, 0.38196601]])
    """
    options = parse(
        Abilities(start=one_of("method", method, NSF_METHODS) == "ght"),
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
    whole, eps = as_blocks("blocks", blocks)
    depth = as_count("depth", depth, 1)
    shape, (count, m) = whole.shape[:-3], whole.shape[-3:-1]
    size = depth * m
    facts = new_facts(shape, (count // depth + 4) * size * size * (4 if method == "ght" else 2))
    kept = Snapshot(whole)
    given = padded(trimmed(whole, depth + 1), depth + 1)
    chain, status = uniformise(given, eps, options, facts, local=depth)
    status, iterations = status.reshape(shape), np.zeros(shape, np.intc)
    output = np.zeros((*shape, size, size))
    if options.on_error == "nan" or not status.any():
        if method == "ght":
            _iterate_valid(chain, depth, options, Outcome(output, status, iterations))
        # Only the residual is kept: a level of the reblocked chain is `depth` of the user's.
        coarse = Facts(*(np.empty_like(fact) for fact in facts))._replace(residual=facts.residual)
        ran = run_kernel(
            reblocked(given, depth), eps, options, coarse, output, known=method == "ght"
        )
        if method != "ght":
            status, iterations = np.where(status, status, ran[0]), ran[1]
    settle_blocks(whole, eps, options, status, iterations, (output, facts.residual), local=depth)
    solution = NSFSolution()
    solution._record(options, facts, status, iterations, m)
    solution._set(G=output, first_row=output[..., :m, :].copy(), depth=depth)
    solution._set(_blocks=kept, _eps=eps, _row_tol=options.row_tol, _defective=options.defective)
    return solution


def reblocked(blocks: Array, depth: int) -> Array:
    """Return the blocks of the M/G/1-type chain whose levels are `depth` levels of this one."""
    shape, (count, m) = blocks.shape[:-3], blocks.shape[-3:-1]
    coarse = (count + depth - 2) // depth + 1
    result = np.zeros((*shape, coarse, depth, m, depth, m))
    line = np.zeros((*shape, (coarse + 1) * depth, m, m))
    line[..., depth : depth + count, :, :] = blocks
    for level in range(depth):
        row = line[..., depth - level : (coarse + 1) * depth - level, :, :]
        result[..., level, :, :, :] = np.swapaxes(row.reshape(*shape, coarse, depth, m, m), -3, -2)
    return result.reshape(*shape, coarse, depth * m, depth * m)


def _from_first_row(first_row: Array) -> Array:
    """Return the reblocked G, each of whose rows of blocks is the one before times C(g)."""
    m = first_row.shape[-2]
    rows = [first_row]
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(first_row.shape[-1] // m - 1):
            rows.append(rows[-1][..., -m:] @ first_row)
            rows[-1][..., m:] += rows[-2][..., :-m]
    return np.concatenate(rows, axis=-2)


def _first_row_to_start(start: object, shape: Shape, m: int, size: int) -> Array | None:
    if start is not None:
        start = as_matrix("start", start, square=False)[0]
        if start.shape[-2:] == (size, size):
            start = start[..., :m, :]
    return flat_start(start, shape, (m, size))


def _iterate_valid(chain: Chain, depth: int, options: Options, into: Outcome) -> None:
    count, m = chain.law.shape
    size = depth * m
    options.start = _first_row_to_start(options.start, into.status.shape, m, size)
    flat = Outcome(
        into.matrix.reshape(count, size, size),
        into.status.reshape(count),
        into.iterations.reshape(count),
    )
    apply(partial(_gail_hantler_taylor, depth), chain, options, flat.status == Status.SUCCESS, flat)


def _gail_hantler_taylor(depth: int, chain: Chain, options: Options) -> Outcome:
    from .._kernels.ght import Iterate
    from .._methods.verify import verify

    count, m = chain.law.shape
    rows, stochastic = np.zeros((count, m, depth * m)), np.zeros(count, bool)
    if options.start is None:
        # A stochastic start is much faster, where the solution is known to be stochastic.
        stochastic = (chain.recurrence != TRANSIENT) & (chain.classes == 1)
        stochastic &= chain.blocks[:, :depth].any(axis=(1, 2, 3))
        rows[stochastic, :, :m] = np.eye(m)
    else:
        rows[:] = options.start
    observer = options.observer and options.observer.through(lambda _, row: _from_first_row(row))
    kernel = Iterate(chain, dataclasses.replace(options, observer=observer), stochastic, rows)
    status, iterations, _ = run(kernel, m, options.workers)
    matrix = _from_first_row(rows)
    if (converged := np.flatnonzero(status == Status.SUCCESS)).size:
        rates = reblocked(as_rates(chain.among(converged), depth), depth)
        coarse = as_chain(rates, EPS, Options(defective=True, workers=options.workers))[0]
        status[converged] = verify(coarse, matrix[converged], options)
    return Outcome(matrix, status, iterations)
