"""Algebra on stacks of small Markov chains, none of which subtracts."""

import functools

import numpy as np

from .._frozen import read_only
from .._input import Array, spread
from .._matrix_exponential import occupation

_SMALL = 64  # identities up to this order are kept, since making one costs more than using it


@functools.cache
def _kept_identity(size: int) -> Array:
    return read_only(np.eye(size, dtype=bool))


def identity(size: int) -> Array:
    """Return the identity matrix as booleans, to be read only."""
    return _kept_identity(size) if size <= _SMALL else np.eye(size, dtype=bool)


def off_diagonal(matrix: Array) -> Array:
    """Return a copy of `matrix` with zeros on its diagonal."""
    return np.where(identity(matrix.shape[-1]), 0.0, matrix)


def diagonal_matrix(entries: Array) -> Array:
    """Return the matrices that have `entries` on their diagonals."""
    return np.where(identity(entries.shape[-1]), entries[..., None], 0.0)


def row_sums(matrix: Array) -> Array:
    """Return the sums along the last axis; on short rows `einsum` is much faster than `sum`."""
    return np.einsum("...i->...", matrix)


def closed(rates: Array, leaving: Array | float = 0.0) -> Array:
    """Return the off-diagonal `rates` with the diagonal that makes rows sum to -`leaving`."""
    moves = off_diagonal(rates)
    return moves - diagonal_matrix(row_sums(moves) + leaving)


def times(row: Array, matrix: Array) -> Array:
    """Return the stack of products of a row vector and a matrix."""
    return (row[..., None, :] @ matrix)[..., 0, :]


def kron(left: Array, right: Array) -> Array:
    """Return the stack of Kronecker products."""
    product = left[..., :, None, :, None] * right[..., None, :, None, :]
    *batch, a, b, c, d = product.shape
    return product.reshape(*batch, a * b, c * d)


def kron_sum(left: Array, right: Array) -> Array:
    """Return the stack of Kronecker sums."""
    return kron(left, identity(right.shape[-1])) + kron(identity(left.shape[-1]), right)


def reachable(rates: Array) -> Array:
    """Return whether each phase leads to each other, in a shape that broadcasts to `rates`."""
    size = rates.shape[-1]
    links = (rates > 0) | identity(size)
    stack = links.reshape(-1, size, size)
    if len(stack) > 1 and (stack == stack[0]).all():
        links = stack[0]
    while not links.all():
        paths = links.astype(np.float32)
        longer = paths @ paths > 0
        if np.array_equal(longer, links):
            break
        links = longer
    return links


def recurrent_phases(rates: Array) -> Array:
    """Return the phases that all others lead to: none if there are several closed classes."""
    return spread(np.asarray(reachable(rates).all(axis=-2)), rates.shape[:-1])


def stationary_law(rates: Array, recurrent: Array | None = None) -> Array:
    """Return the stationary vectors of chains with one closed class, from off-diagonal `rates`."""
    if rates.shape[-1] == 1:
        return np.ones(rates.shape[:-1])
    if recurrent is None:
        recurrent = recurrent_phases(rates)
    moves = off_diagonal(rates)
    outflow = row_sums(moves)
    # The law is proportional to the times spent during one excursion from a recurrent phase.
    # The slowest phase is likely to be a heavy one, which keeps those times in range.
    home = np.where(recurrent, outflow, np.inf).argmin(axis=-1)[..., None]
    at_home = np.arange(rates.shape[-1]) == home
    leaving = np.where(
        at_home, np.where(outflow > 0, outflow, 1.0), row_sums(moves * at_home[..., None, :])
    )
    spent = times(at_home.astype(float), occupation(moves * ~at_home[..., None, :], leaving))
    return spent / row_sums(spent)[..., None]
