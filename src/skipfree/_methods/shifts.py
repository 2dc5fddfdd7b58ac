"""The root tau of ``det(zI - A(z))``, and the shifts that move roots away from the unit circle."""

from typing import NamedTuple

import numpy as np

from .._batch import run
from .._input import Array
from .._kernels.equation import ApplyShift, FindRoot
from .._method import Chain
from .._options import SHIFTS
from .._status import Status


class Root(NamedTuple):
    """The positive root other than 1 of ``sp(A(z)) = z``, where ``A(z) = sum(blocks[k] z^k)``."""

    tau: Array
    """(n,): ``1 / sp(R)`` if positive recurrent, ``sp(G)`` if transient or defective, else 1.

    It is infinite or 0 if no cycle of phases moves the level up or down, and NaN on overflow.
    """
    left: Array
    """(n, m): ``left A(tau) = tau left``; nonnegative, with largest entry 1."""
    right: Array
    """(n, m): ``A(tau) right = tau right``, likewise."""
    found: Array
    """(n,): whether tau is finite and neither 0 nor 1. Elsewhere the vectors are all ones."""


class Shifted(NamedTuple):
    """``G = X + correction``, where X solves ``X = sum(blocks[k] X^k)`` with the least radius."""

    blocks: Array
    """(n, max(K, 3), m, m). Each phase is also sped up to move at least every other step."""
    correction: Array
    status: Array


def root(chain: Chain, workers: int = 1) -> Root:
    """Find tau for each model, to a few units in the last place even next to 1."""
    count, m = chain.law.shape
    tau, left, right = np.empty(count), np.ones((count, m)), np.ones((count, m))
    status = run(FindRoot(chain, tau, left, right), m, workers, lanes=False)[0]
    return Root(tau, left, right, status == Status.SUCCESS)


def shifted(chain: Chain, name: str | None, workers: int = 1) -> Shifted:
    """Apply the shift `name`. None is "one" where the model allows it, and no shift elsewhere."""
    count, length, m, _ = chain.blocks.shape
    blocks, correction = np.zeros((count, max(length, 3), m, m)), np.empty((count, m, m))
    kernel = ApplyShift(chain, SHIFTS.index(name or "one"), name is not None, blocks, correction)
    return Shifted(blocks, correction, run(kernel, m, workers, lanes=False)[0])
