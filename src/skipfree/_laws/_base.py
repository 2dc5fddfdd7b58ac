"""What queues need to know of the law of a time X."""

import abc
from typing import Literal, Self

import numpy as np

from .._input import Array

Kind = Literal["density", "weighted", "tail"]
"""Which function of x is transformed: the law itself, x times the law, or P(X > x)."""
Curve = Literal["cdf", "sf", "pdf"]


class Law(abc.ABC):
    """A flat batch of laws. Every argument and result has the models on its first axis."""

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def take(self, rows: Array) -> Self:
        """Return the laws with these numbers."""

    @abc.abstractmethod
    def binomial_moments(self, rate: Array, order: int) -> Array:
        """Return E[(rate X)**j] / j! for j = 0 ... order, and inf for those that diverge.

        This is E[C(M, j)], where M counts the events of a Poisson process of `rate` during X.
        """

    @abc.abstractmethod
    def abscissa(self) -> Array:
        """Return the supremum of the r with finite E[exp(r X)]: 0 for a heavy tail."""

    @abc.abstractmethod
    def curve(self, which: Curve, points: Array) -> Array:
        """Return the cdf, sf or pdf at `points` of shape (models, count)."""

    @abc.abstractmethod
    def _transform(self, kind: Kind, s: Array) -> Array:
        """Return a Laplace transform at points that are not 0, and where it converges."""

    @abc.abstractmethod
    def _counts(self, rate: Array, terms: int, order: int) -> tuple[Array, Array]:
        """Return `counts` for at least one term."""

    def mean(self) -> Array:
        """Return E[X]."""
        return self.binomial_moments(np.ones(len(self)), 1)[:, 1]

    def transform(self, s: Array) -> Array:
        """Return E[exp(-s X)] at complex `s` of shape (models, count); NaN where it diverges."""
        return self._guarded("density", s)

    def derivative(self, s: Array) -> Array:
        """Return the derivative of `transform`, -E[X exp(-s X)]."""
        return -self._guarded("weighted", s)

    def tail_transform(self, s: Array) -> Array:
        """Return (1 - transform(s)) / s, without its cancellation near 0."""
        return self._guarded("tail", s)

    def counts(self, rate: Array, terms: int, order: int = 0) -> tuple[Array, Array]:
        """Return the law of the number M of Poisson events of `rate` during X.

        The weights are P(M = n) for n < terms. The tails are E[C(M - terms, j); M >= terms] for
        j = 0 ... order, so the first is the mass left out. Neither is found by subtraction.
        """
        with np.errstate(all="ignore"):
            if terms and len(self):
                return self._counts(rate, terms, order)
            return np.zeros((len(self), terms)), self.binomial_moments(rate, order)

    def tails(self, rate: Array, terms: int, order: int) -> Array:
        """Return the tails of `counts`, for at least one term; that may cost far less."""
        return self.counts(rate, terms, order)[1]

    def convenient(self, rate: Array) -> Array:
        """Return rates, at least as high as `rate`, for which `counts` is cheap."""
        return rate

    def capped(self, limit: Array) -> tuple["Law", Array, Array]:
        """Return min(X, limit) where X has a heavy tail, and X elsewhere; for transforms only.

        With it come the mean that the cap takes away, and a bound on the error of that.
        """
        return self, np.zeros(len(self)), np.zeros(len(self))

    def _guarded(self, kind: Kind, s: Array) -> Array:
        s = np.asarray(s, dtype=complex)
        zero, outside = s == 0, s.real < 0
        if outside.any():
            outside &= s.real <= -self.abscissa()[:, None]
        with np.errstate(all="ignore"):
            values = self._transform(kind, np.where(zero | outside, 1, s))
        if zero.any():
            values = np.where(zero, 1.0 if kind == "density" else self.mean()[:, None], values)
        return np.where(outside, np.nan, values)


def from_ratios(ratios: Array) -> Array:
    """Return 1 and the running products of `ratios` along the last axis."""
    with np.errstate(over="ignore", invalid="ignore"):
        products = np.cumprod(ratios, axis=-1)
    products[np.logical_or.accumulate(np.isinf(ratios), axis=-1)] = np.inf
    return np.concatenate([np.ones((*ratios.shape[:-1], 1)), products], axis=-1)
