"""The check that a computed G is the minimal nonnegative solution."""

from .._batch import run
from .._input import Array
from .._kernels.equation import Verify
from .._method import Chain
from .._options import Options


def verify(chain: Chain, G: Array, options: Options) -> Array:
    """Return SUCCESS where every entry of `G` is within 1e-9, or 30 `tol`, of the true one.

    Elsewhere, and where that cannot be established, the status is BREAKDOWN.
    """
    kernel = Verify(chain, G, options.tol or 0)
    return run(kernel, G.shape[-1], options.workers, lanes=False)[0]
