"""Completing a block from the other rates of its rows."""

import numpy as np
from numpy.typing import ArrayLike

from ._errors import ModelError
from ._input import Array, as_matrix, batch_shape, located
from ._limits import require_memory


def fill_diagonal(local: ArrayLike, *others: ArrayLike, discrete: bool = False) -> Array:
    """Return ``local`` with the diagonal that makes ``(local + sum(others)) e = 0``.

    Parameters
    ----------
    local : array_like, (..., m, m)
        Its diagonal is ignored, and it is not changed.
    *others : array_like, (..., m, n)
        The other blocks of the same rows, of any widths.
    discrete : bool
        Make the rows sum to 1.

    Examples
    --------
    >>> fill_diagonal([[0, 1], [2, 0]], [[3, 0], [0, 3]])
    array([[-4.,  1.],
           [ 2., -5.]])
    """
    own = as_matrix("local", local)[0]
    blocks = {
        f"others[{k}]": as_matrix(f"others[{k}]", b, square=False)[0] for k, b in enumerate(others)
    }
    m = own.shape[-1]
    for name, block in blocks.items():
        if block.shape[-2] != m:
            raise ModelError(f"`{name}` has shape {block.shape}; give it the {m} rows of `local`")
    shape = batch_shape(local=own.shape[:-2], **{n: b.shape[:-2] for n, b in blocks.items()})
    require_memory(8.0 * m * m * np.prod(shape, dtype=float), "the result", "fill fewer at a time")
    result = np.array(np.broadcast_to(own, (*shape, m, m)), dtype=float, order="C")
    diagonal = np.einsum("...ii->...i", result)
    diagonal[...] = 0
    outflow = sum(np.einsum("...ij->...i", b, dtype=float) for b in (result, *blocks.values()))
    diagonal[...] = int(discrete) - outflow
    if discrete:
        if (excess := diagonal < -1e-12).any():
            *index, row = (int(i) for i in np.argwhere(excess)[0])
            raise ModelError(
                f"{located(tuple(index))}the other entries of row {row} sum to "
                f"{1 - diagonal[(*index, row)]:.12g}, which is over 1; for rates, leave out "
                "`discrete`"
            )
        np.maximum(diagonal, 0, out=diagonal)
    return result
