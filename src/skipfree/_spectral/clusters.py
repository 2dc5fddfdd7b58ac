"""Grouping of complex numbers that coincide."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._input import Array


def linked(near: Array) -> Array:
    """Return a label for each point, shared by those that a chain of `near` pairs joins."""
    if np.count_nonzero(near) <= len(near):
        return np.arange(len(near))
    return connected_components(near, directed=False)[1]


def sorted_labels(points: Array, tolerance: float) -> Array:
    """Return labels that rise as real parts fall, then imaginary parts; equal within `tolerance`.

    It takes two sorts, so it serves for millions of points.
    """
    labels = np.zeros(len(points), dtype=np.intp)
    for part in (-points.real, -points.imag):
        order = np.lexsort((part, labels))
        apart = (np.diff(part[order]) > tolerance) | (np.diff(labels[order]) > 0)
        labels[order] = np.cumsum(np.r_[0, apart])[: len(points)]
    return labels


def ranks_within(labels: Array) -> Array:
    """Return for each point how many earlier ones have its label."""
    order = np.argsort(labels, kind="stable")
    ranks = np.empty(len(labels), dtype=np.intp)
    ranks[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return ranks
