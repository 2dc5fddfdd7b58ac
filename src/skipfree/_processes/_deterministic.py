"""Times that do not vary."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._input import Array, as_real
from ._base import Renewal
from ._checks import Checks


class Deterministic(Renewal):
    """P(X = time) = 1: a constant service or interarrival time.

    Parameters
    ----------
    time : array_like
        Positive. An array is a batch.

    Attributes
    ----------
    time : float or ndarray

    Examples
    --------
    >>> import skipfree
    >>> float(skipfree.Deterministic(0.25).rate)
    4.0
    """

    time: Any
    _time: Array

    def __init__(self, time: ArrayLike) -> None:
        given = as_real("time", time)[0]
        checks = Checks(given.shape)
        self._fill(checks.positive("time", given), checks)

    def _fill(self, time: Array, checks: Checks) -> Self:
        self._adopt(checks)
        time = np.asarray(time)
        self._set(_time=time, time=self._masked(time) if self.shape else self._masked(time)[()])
        return self

    def _moment(self, order: int) -> Array:
        return self._time**order

    def _variance(self) -> Array:
        return np.zeros(self.shape)

    def _picked(self, pick: Callable[[Array], Array], checks: Checks) -> Self:
        return object.__new__(type(self))._fill(pick(self._time), checks)

    def _stretched(self, factor: Array, checks: Checks) -> Self:
        return object.__new__(type(self))._fill(self._time * factor, checks)
