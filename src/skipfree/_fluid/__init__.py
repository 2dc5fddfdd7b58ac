"""Markov-modulated fluid queues."""

from .level import FluidLevel
from .solve import METHODS, FluidSolution, solve_fluid

__all__ = ["METHODS", "FluidLevel", "FluidSolution", "solve_fluid"]
