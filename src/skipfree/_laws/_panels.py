"""Functions that are polynomials on panels, and their Laplace transforms at any frequency."""

import math

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from .._input import Array

POINTS = 24


def _gauss_rule() -> tuple[Array, Array]:
    """Return nodes and weights; those of `leggauss` are off by 1e-14 at the ends."""
    nodes = legendre.leggauss(POINTS)[0]
    values = legendre.legvander(nodes, POINTS - 1)
    return nodes, 1 / (values**2 @ (np.arange(POINTS) + 0.5))


NODES, WEIGHTS = _gauss_rule()
TO_LEGENDRE = np.linalg.inv(legendre.legvander(NODES, POINTS - 1)).T
"""Takes the values at the nodes, as a row, to the coefficients of Legendre's polynomials."""
TO_REMAINDER = -legendre.legval(NODES, legendre.legint(TO_LEGENDRE.T, lbnd=1))
"""Takes the values at the nodes to the integrals from each node to 1."""
_TO_TAYLOR = WEIGHTS[:, None] * np.vander(-NODES, 32, True) / special.factorial(range(32))

_TAYLOR_REACH, _GAUSS_REACH = 4.0, 14.0
_NEGLIGIBLE = 41.0  # the log of the share below which a panel is left out
_LONG_LINE = 512  # points from which one matrix product beats a sum for each


def nodes_of(low: Array, high: Array) -> Array:
    """Return the nodes of each panel."""
    return low[:, None] + (high - low)[:, None] / 2 * (1 + NODES)


def restricted(values: Array, start: float, stop: float) -> Array:
    """Return the `values` of one panel for its part between two places in [-1, 1]."""
    half = (stop - start) / 2
    return half * legendre.legval(start + half * (1 + NODES), values @ TO_LEGENDRE)


def _is_line(s: Array) -> bool:
    """Return whether the points have one real part, and are evenly spaced up to rounding."""
    even = np.linspace(s[0].imag, s[-1].imag, len(s))
    return bool((s.real == s[0].real).all() and (abs(s.imag - even) <= 2e-15 * abs(even)).all())


class Piecewise:
    """A function on panels from `low` to `high`; `values` at the nodes include the half-width."""

    def __init__(self, low: Array, high: Array, values: Array) -> None:
        height = abs(values).max(axis=1)
        used = height > 0
        self.low, self.high, self.log_height = low[used], high[used], np.log(height[used])
        values = values[used] / height[used, None]
        self.weighted = values * WEIGHTS
        self.legendre, self.taylor = (values @ TO_LEGENDRE).T.copy(), (values @ _TO_TAYLOR).T.copy()

    def transform(self, s: Array) -> Array:
        """Return the integral of exp(-s x) times the function, for rows of points."""
        if s.shape[1] >= _LONG_LINE and all(map(_is_line, s)):
            return np.array([self._along(line) for line in s]).reshape(s.shape)
        return self._pointwise(s.ravel(), np.ones(len(self.low), dtype=bool)).reshape(s.shape)

    def _live(self, damping: Array) -> Array:
        """Return which panels count, for each real part."""
        size = self.log_height - np.minimum(*(np.outer(damping, x) for x in (self.low, self.high)))
        return size > size.max(axis=1, keepdims=True) - _NEGLIGIBLE

    def _along(self, s: Array) -> Array:
        """Return the transform on a line, where each wave is a product from two short lists."""
        live = self._live(s.real[:1])[0]
        gentle = live & (abs(s).max() * (self.high - self.low) / 2 <= _GAUSS_REACH)
        nodes, width = nodes_of(self.low[gentle], self.high[gentle]), math.isqrt(len(s))
        coarse = np.exp(self.log_height[gentle, None] - s[::width, None, None] * nodes)
        coarse = (coarse * self.weighted[gentle]).reshape(len(coarse), -1)
        fine = np.exp(-np.outer(nodes, np.arange(width) * ((s[-1] - s[0]) / (len(s) - 1))))
        return (coarse @ fine).ravel()[: len(s)] + self._pointwise(s, live & ~gentle)

    def _pointwise(self, s: Array, panels: Array) -> Array:
        step = max(2**18 // len(self.low), 1)
        parts = [self._sum(s[first : first + step], panels) for first in range(0, len(s), step)]
        return np.concatenate(parts) if parts else s

    def _sum(self, s: Array, panels: Array) -> Array:
        damping, line = np.unique(s.real, return_inverse=True)
        point, panel = np.nonzero((self._live(damping) & panels)[line])
        z, low, high, level = s[point], self.low[panel], self.high[panel], self.log_height[panel]
        w = z * (high - low) / 2
        reach = abs(w)
        terms = np.empty(len(w), dtype=complex)
        slow, fast = reach <= _TAYLOR_REACH, reach > _GAUSS_REACH
        between = ~slow & ~fast
        terms[slow] = self._by_taylor(panel[slow], w[slow])
        waves = np.exp(-w[between, None] * NODES[: POINTS // 2])
        waves = np.concatenate([waves, 1 / waves[:, ::-1]], axis=1)  # the nodes are symmetric
        terms[between] = np.einsum("ij,ij->i", waves, self.weighted[panel[between]])
        terms[~fast] *= np.exp((level - z * (low + high) / 2)[~fast])
        ends = (np.exp(level[fast] - z[fast] * x[fast]) for x in (low, high))
        terms[fast] = self._by_filon(panel[fast], w[fast], *ends)
        return np.bincount(point, terms.real, len(s)) + 1j * np.bincount(point, terms.imag, len(s))

    def _by_taylor(self, panel: Array, w: Array) -> Array:
        total = np.zeros(len(w), dtype=complex)
        for coefficients in self.taylor[::-1]:
            total *= w
            total += coefficients[panel]
        return total

    def _by_filon(self, panel: Array, w: Array, left: Array, right: Array) -> Array:
        """Integrate each Legendre polynomial exactly, by the recurrence of Bessel's functions.

        The recurrence is unstable for degrees above |w|, but the coefficients fall faster.
        """
        inverse = 1 / w
        before = (left - right) * inverse
        now = (before - left - right) * inverse
        total = before * self.legendre[0][panel]
        for k in range(1, POINTS):
            total += now * self.legendre[k][panel]
            before, now = now, before + (2 * k + 1) * inverse * now
        return total
