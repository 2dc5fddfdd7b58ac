"""Arrival and service processes: validated, immutable batches of models."""

from ._arrivals import BMAP, MAP, superpose
from ._base import Process, Renewal
from ._deterministic import Deterministic
from ._phase_type import PH
from ._semi_markov import SemiMarkov

__all__ = ["BMAP", "MAP", "PH", "Deterministic", "Process", "Renewal", "SemiMarkov", "superpose"]
