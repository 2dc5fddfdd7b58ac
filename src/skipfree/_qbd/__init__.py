"""Quasi-birth-death chains."""

from .boundary import BoundaryLevel
from .solve import METHODS, QBDSolution, solve_qbd

__all__ = ["METHODS", "BoundaryLevel", "QBDSolution", "solve_qbd"]
