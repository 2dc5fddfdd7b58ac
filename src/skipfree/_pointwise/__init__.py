"""Pointwise cyclic reduction."""

from .method import CR

__all__ = ["CR"]
