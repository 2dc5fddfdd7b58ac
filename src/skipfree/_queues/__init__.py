"""Queues: from arrival and service processes to chains, and back to lengths and delays."""

from ._result import QueueSolution

__all__ = ["QueueSolution"]
