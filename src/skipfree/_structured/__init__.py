"""Algorithms H and H*, and the Ramaswami reduction."""

from .methods import H_STAR, RAMASWAMI_REDUCTION, H

__all__ = ["H", "H_STAR", "RAMASWAMI_REDUCTION"]
