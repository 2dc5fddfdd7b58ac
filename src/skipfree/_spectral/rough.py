"""A rough G, whose eigenvalues start the search."""

import functools

from .._errors import SkipfreeError
from .._input import Array

_ROUGH = 1e-4


def rough_G(blocks: Array, defective: bool = False) -> Array:
    """Return G to a few digits. A step of Newton's method costs less than a sweep of the search."""
    from .._chains import solve_mg1  # whose table of methods imports this package

    solve = functools.partial(solve_mg1, blocks, tol=_ROUGH, defective=defective, on_error="raise")
    try:
        return solve(method="newton").G
    except SkipfreeError:
        return solve().G
