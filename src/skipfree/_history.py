"""Watching an iteration: the record that `history=True` returns, and the way to `callback`."""

import copy
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from ._frozen import Frozen
from ._input import Array, Shape

Step = tuple[float, float, int]


class History(Frozen):
    """One entry for each iteration of one model.

    Attributes
    ----------
    change : ndarray
        Largest change in an entry of the iterate.
    residual : ndarray
        Largest entry of the residual of the iterate.
    roots : ndarray of int
        Roots of unity used in the step; zero for a method that uses none.
    """

    change: Array
    residual: Array
    roots: Array

    def __init__(self, steps: list[Step]) -> None:
        change, residual, roots = np.array(steps, dtype=float).reshape(-1, 3).T
        self._set(change=change, residual=residual, roots=roots.astype(int))

    def __len__(self) -> int:
        return len(self.change)

    def __repr__(self) -> str:
        return f"<History: {len(self)} iterations>"


class Observer:
    """What a kernel calls with each iterate. A true return ends the iteration."""

    def __init__(self, record: bool, callback: Callable[[Array], object] | None) -> None:
        self._steps: defaultdict[int, list[Step]] | None = defaultdict(list) if record else None
        self._callback = callback
        self._model: Callable[[int], int] = int
        self._convert: Callable[[int, Array], Array] = lambda _, iterate: iterate

    def __call__(
        self, index: int, iterate: Array, change: float, residual: float, roots: int
    ) -> bool:
        if self._steps is not None:
            self._steps[self._model(index)].append((change, residual, roots))
        return self._callback is not None and bool(self._callback(self._convert(index, iterate)))

    def among(self, models: Array) -> "Observer":
        """Return this observer for a kernel whose model i is our model `models[i]`."""
        inner = copy.copy(self)
        inner._model = lambda index: self._model(models[index])
        inner._convert = lambda index, iterate: self._convert(models[index], iterate)
        return inner

    def through(self, convert: Callable[[int, Array], Array]) -> "Observer":
        """Return this observer for a kernel whose iterates need `convert(index, iterate)`."""
        inner = copy.copy(self)
        inner._convert = lambda index, iterate: self._convert(index, convert(index, iterate))
        return inner

    def history(self, shape: Shape) -> Any:
        """Return None, a `History`, or for a batch an array of them."""
        if self._steps is None:
            return None
        records = np.empty(math.prod(shape), dtype=object)
        for index in range(records.size):
            records[index] = History(self._steps[index])
        return records.reshape(shape)[()]
