"""det(z I - A(z)) = 0: the spectral method of Nishimura and Harashima (2000).

The zeros in the unit disk are the eigenvalues of an M/G/1-type chain's matrix G, and their null
vectors are its eigenvectors. Newton's method finds them at the cost of one inverse a step.
"""

from ._spectral.front import boundary_vector, zeros
from ._spectral.newton import NewtonSolution, newton, newton_system
from ._spectral.queue import QueueZeros, queue_zeros
from ._spectral.result import Zeros

__all__ = [
    "NewtonSolution",
    "QueueZeros",
    "Zeros",
    "boundary_vector",
    "newton",
    "newton_system",
    "queue_zeros",
    "zeros",
]
