"""Distributions under ``on_error="nan"``: a question that fails for a queue costs only that."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._distribution import ContinuousDistribution, Distribution, LevelDistribution
from ..._input import Array
from .._gathered import _Gathered
from ._batch import GeneralModel


def lengths(model: GeneralModel, build: Callable[[Any], LevelDistribution]) -> LevelDistribution:
    """Return the distribution that `build` makes of `model`."""
    return ForgivingLengths(model, build) if model.batch.options.on_error == "nan" else build(model)


def delays(
    model: GeneralModel, build: Callable[[Any], ContinuousDistribution]
) -> ContinuousDistribution:
    """Return the distribution that `build` makes of `model`."""
    return ForgivingDelays(model, build) if model.batch.options.on_error == "nan" else build(model)


class _Forgiving(_Gathered):
    """Asks again without the queues that fail, which stay solved for the next question."""

    def __init__(self, model: GeneralModel, build: Callable[[Any], Distribution]) -> None:
        self._model, self._build, self._whole = model, build, build(model)
        self._set(shape=self._whole.shape, status=self._whole.status)

    def _each(self, hook: str, *arguments: Any) -> Array:
        def ask(model: GeneralModel) -> Array:
            law = self._whole if model is self._model else self._build(model)
            values = np.asarray(getattr(law, hook)(*arguments))
            return np.where(model.batch.status.ravel() == 0, values.T, np.nan).T

        return self._model.measured(ask)

    def _at(self, hook: str, *points: Array) -> Array:
        return self._each(hook, *points)


class ForgivingLengths(_Forgiving, LevelDistribution):
    """The number of customers in a queue with general service times."""

    def _pmf(self, points: Array) -> Array:
        return self._at("_pmf", points)


class ForgivingDelays(_Forgiving, ContinuousDistribution):
    """A delay in a queue with general service times."""

    def _pdf(self, points: Array) -> Array:
        return self._at("_pdf", points)
