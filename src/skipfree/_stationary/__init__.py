"""Stationary distributions of M/G/1-type, GI/M/1-type and non-skip-free chains."""

from .downward import mg1, nsf
from .upward import gim1

__all__ = ["gim1", "mg1", "nsf"]
