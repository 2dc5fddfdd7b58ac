"""The named methods for QBDs and M/G/1-type chains, their shifts, and the check of an answer."""

from .tables import MG1_METHODS, QBD_METHODS

__all__ = ["MG1_METHODS", "QBD_METHODS"]
