"""Queues: from arrival and service processes to chains, and back to lengths and delays."""

from ._front import solve_queue
from ._result import QueueSolution

__all__ = ["QueueSolution", "solve_queue"]
