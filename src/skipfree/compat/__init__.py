"""The interfaces of other solvers, for code that is being ported."""

from . import smcsolver

__all__ = ["smcsolver"]
