"""A rough G, whose eigenvalues start the search."""

from .._input import Array

_ROUGH = 1e-6


def rough_G(blocks: Array, defective: bool = False) -> Array:
    """Return G to a few digits. If the solver fails, that is the search's failure too."""
    from .._chains import solve_mg1  # whose table of methods imports this package

    return solve_mg1(blocks, tol=_ROUGH, defective=defective, on_error="raise").G
