"""Moments, transforms and mixed Poisson weights of service and interarrival laws."""

import math
from typing import Any

import numpy as np

from .._errors import ModelError
from .._input import Array, Shape
from .._processes import PH, Deterministic
from .._processes._base import as_process
from ._base import Curve, Law, from_ratios
from ._elementary import ConstantLaw, PhaseTypeLaw
from ._scipy import ScipyLaw, ScipyRenewal, from_scipy

__all__ = [
    "ConstantLaw",
    "Curve",
    "Law",
    "ScipyRenewal",
    "as_law",
    "flattened",
    "from_ratios",
    "from_scipy",
]


def flattened(values: Any, shape: Shape, axes: int = 0) -> Array:
    """Return `values`, whose last `axes` axes belong to one model, with one axis for `shape`."""
    inner = np.shape(values)[np.ndim(values) - axes :]
    return np.broadcast_to(values, shape + inner).reshape(math.prod(shape), *inner)


def as_law(value: Any, shape: Shape | None = None, name: str = "law") -> Law:
    """Return the law of a `PH`, a `Deterministic` or a frozen `scipy.stats` distribution.

    Its batch is broadcast to `shape`, if that is given, and flattened in C order.
    """
    process = as_process(name, value)
    shape = process.shape if shape is None else shape
    if isinstance(process, PH):
        start, exits = flattened(process._alpha, shape, 1), flattened(process._exits, shape, 1)
        return PhaseTypeLaw(start, flattened(process._T, shape, 2), exits)
    if isinstance(process, Deterministic):
        return ConstantLaw(flattened(process._time, shape))
    if isinstance(process, ScipyRenewal):
        numbers = np.arange(math.prod(process.shape)).reshape(process.shape)
        law: ScipyLaw = process._law
        return law.take(flattened(numbers, shape))
    raise ModelError(
        f"`{name}` is a {type(process).__name__}, but must be the law of one time: a PH, a "
        "Deterministic or a frozen scipy.stats distribution"
    )
