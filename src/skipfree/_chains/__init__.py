"""M/G/1-type, GI/M/1-type and non-skip-free chains."""

from .methods import GIM1_METHODS, MG1_METHODS
from .nsf import NSF_METHODS, solve_nsf
from .skip_free import solve_gim1, solve_mg1
from .solutions import GIM1Solution, MG1Solution, NSFSolution

__all__ = [
    "GIM1_METHODS",
    "MG1_METHODS",
    "NSF_METHODS",
    "GIM1Solution",
    "MG1Solution",
    "NSFSolution",
    "solve_gim1",
    "solve_mg1",
    "solve_nsf",
]
