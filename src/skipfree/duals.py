"""Duals of skip-free chains (Ramaswami 1990, Bright 1996, Taylor and Van Houdt 2010).

A dual is another chain whose G or R gives that of the original by a change of scale. The functions
here take the blocks of either an M/G/1-type or a GI/M/1-type chain, in discrete or continuous time.
The solvers apply them by themselves.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ._chains.blocks import as_chain, settle_blocks
from ._errors import ModelError
from ._frozen import Frozen
from ._input import Array, as_blocks, as_matrix, batch_shape, located, position
from ._options import Options, as_tolerance
from ._similarity import Similarity, reverse, twist, usable
from ._status import NULL

__all__ = ["Dual", "bright", "combined", "ramaswami"]


class Dual(Frozen):
    """The chain with blocks ``tau^(k-1) W^-1 A_k W``, or that with each A_k transposed.

    It can be passed to a solver in the place of its blocks.

    Attributes
    ----------
    blocks : ndarray, (..., K, m, m)
    tau : ndarray
        1 for the Ramaswami dual, and otherwise the root other than 1 of ``sp(A(z)) = z``.
    weights : ndarray, (..., m)
        The diagonal of W. They sum to 1.
    transposed : bool
        If true, the dual is of the other type than the original.
    """

    blocks: Array
    tau: Any
    weights: Array
    transposed: bool

    def recover(self, matrix: ArrayLike) -> Array:
        """Return ``tau W X W^-1``, transposed if the dual is: the original's G or R.

        Parameters
        ----------
        matrix : array_like, (..., m, m)
            X, the dual's G or R.
        """
        solution = as_matrix("matrix", matrix)[0]
        if solution.shape[-1] != self.weights.shape[-1]:
            raise ModelError(
                f"`matrix` has shape {solution.shape}, but the dual has {self.weights.shape[-1]} "
                "phases; pass its G or R"
            )
        batch_shape(matrix=solution.shape[:-2], blocks=self.blocks.shape[:-3])
        return Similarity(np.asarray(self.tau), self.weights, self.transposed).from_dual(solution)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return self.blocks.astype(dtype or float, copy=bool(copy))

    def __repr__(self) -> str:
        kind = "the other" if self.transposed else "the same"
        return f"<Dual of {kind} type: blocks of shape {self.blocks.shape}>"


def ramaswami(blocks: ArrayLike, *, row_tol: float | None = None) -> Dual:
    """Return the chain with blocks ``W^-1 A_k' W``, where W holds the stationary law of the phases.

    This is the chain in reversed time. It is of the other type, and transient if the original is
    positive recurrent, and the other way round. ``R = W^-1 G' W``, where G is the dual's.

    Parameters
    ----------
    blocks : array_like, (..., K, m, m)
        Of an M/G/1-type or a GI/M/1-type chain.
    row_tol : float, optional
        As for `skipfree.solve_qbd`.

    Returns
    -------
    Dual

    Raises
    ------
    ModelError
        If the phases are reducible or the rows lose mass, for then there is no dual.

    Examples
    --------
    >>> from skipfree import solve_mg1
    >>> dual = ramaswami([3, -7, 0, 4])
    >>> dual.recover(solve_mg1(dual).G).round(12)
    array([[0.5]])
    """
    return _dual(blocks, row_tol, transposed=True, twisted=False)


def bright(blocks: ArrayLike, *, row_tol: float | None = None) -> Dual:
    """Return the chain with blocks ``tau^(k-1) W^-1 A_k' W``, where ``w A(tau) = tau w``.

    Here ``A(z) = sum_k A_k z^k``, the right-hand side is 0 in continuous time, and tau is the root
    other than 1; at null recurrence it is 1. The dual is of the other type, and positive recurrent
    if and only if the original is. ``R = tau W^-1 G' W``, where G is the dual's.

    Parameters
    ----------
    blocks, row_tol
        As for `ramaswami`.

    Returns
    -------
    Dual

    Raises
    ------
    ModelError
        If the phases are reducible, the rows lose mass, or there is no such root.

    Examples
    --------
    >>> bright([3, -7, 0, 4]).blocks.ravel().round(12)
    array([ 6., -7.,  0.,  1.])
    """
    return _dual(blocks, row_tol, transposed=True, twisted=True)


def combined(blocks: ArrayLike, *, row_tol: float | None = None) -> Dual:
    """Return the chain with blocks ``tau^(k-1) W^-1 A_k W``, where ``A(tau) w = tau w``.

    This is the Bright dual of the Ramaswami dual. It is of the same type as the original and drifts
    the other way. ``G = tau W X W^-1``, where X is the dual's G; likewise for R.

    Parameters
    ----------
    blocks, row_tol
        As for `ramaswami`.

    Returns
    -------
    Dual

    Raises
    ------
    ModelError
        If the phases are reducible, the rows lose mass, or there is no root tau.

    Examples
    --------
    >>> round(float(combined([3, -7, 0, 4]).tau), 12)
    0.5
    """
    return _dual(blocks, row_tol, transposed=False, twisted=True)


def _dual(given: ArrayLike, row_tol: float | None, *, transposed: bool, twisted: bool) -> Dual:
    blocks, eps = as_blocks("blocks", given)
    shape, m = blocks.shape[:-3], blocks.shape[-1]
    options = Options(row_tol=as_tolerance("row_tol", row_tol, zero=True))
    chain, status, _ = as_chain(blocks, eps, options)
    status = status.reshape(shape)
    settle_blocks(blocks, eps, options, status, status, (), defective_keyword=False)
    _require(
        (chain.classes == 1) & usable(chain.law),
        shape,
        "the phases of `blocks` are reducible, or their stationary law spans over 150 decades",
    )
    tau: Array = np.ones(len(chain.law))
    weights = np.ones_like(chain.law)
    if transposed:
        chain, weights = reverse(chain, chain.law)[0], chain.law
    if twisted:
        dual_chain, similarity = twist(chain, chain.recurrence != NULL, 1)
        _require(
            (dual_chain.recurrence != chain.recurrence) | (chain.recurrence == NULL),
            shape,
            "sp(A(z)) = z has no positive root but 1 for `blocks`, as if the level cannot keep "
            "moving both ways",
        )
        tau, weights = similarity.tau, weights * similarity.weights
    weights = (weights / weights.sum(axis=-1, keepdims=True)).reshape(*shape, m)
    tau = tau.reshape(shape)
    dual = Dual()
    dual._set(
        blocks=Similarity(tau, weights, transposed).blocks(blocks),
        tau=tau if shape else tau[()],
        weights=weights,
        transposed=transposed,
    )
    return dual


def _require(holds: Array, shape: tuple[int, ...], fault: str) -> None:
    if not holds.all():
        raise ModelError(
            f"{located(position(int(holds.argmin()), shape))}{fault}, so there is no such dual; "
            "solve_mg1 and solve_gim1 need none"
        )
