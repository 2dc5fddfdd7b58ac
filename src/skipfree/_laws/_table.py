"""A `scipy.stats` density, tabulated once on panels that follow it into its far tail."""

import functools
import math
from typing import Any

import numpy as np

from .._errors import ConvergenceError
from .._input import Array
from ._base import Kind
from ._panels import TO_LEGENDRE, TO_REMAINDER, WEIGHTS, Piecewise, nodes_of, restricted

_DEAD = -660.0  # the log of a density that is taken as zero
_UNSEEN = 1e-286  # a bound on what is taken as zero
_DOUBLINGS = 336
_MOST_PANELS = 20_000


class Table:
    """The law of Y, the distance of a standard member of `family` from its lower end.

    Attributes
    ----------
    abscissa : float
        The supremum of the r with finite E[exp(r Y)].
    index : float
        The a of a tail like y**-a; inf for a lighter tail.
    """

    values: Array
    masses: Array
    rough: Array

    def __init__(self, family: Any, parameters: tuple[float, ...]) -> None:
        self.family, self.parameters = family, parameters
        self.abscissa = self.index = math.inf
        self._functions: dict[Kind, Piecewise] = {}
        with np.errstate(all="ignore"):
            self.origin, end = map(float, family.support(*parameters))
            self.length = end - self.origin
            edges = self._first_edges()
            # The cdf finds what falls between the nodes, but is often the less accurate of the two.
            for watchful, allowed in ((False, 2e-14), (True, 1e-10)):
                self._refine(edges, watchful)
                total = self.masses.sum() + self.beyond(1.0, 0)[0]
                if abs(total - 1) <= allowed:
                    break
            else:
                raise self._failure(f"its density integrates to {total:.12g}")
        self.total, self.values, self.masses = total, self.values / total, self.masses / total

    def _failure(self, reason: str) -> ConvergenceError:
        return ConvergenceError(
            f"the law {self.family.name}{self.parameters} cannot be integrated to full precision: "
            f"{reason}; check its pdf and cdf, or fit a PH to it"
        )

    def _log_density(self, y: Array) -> Array:
        logs = self.family.logpdf(self.origin + y, *self.parameters)
        return np.where(logs < np.inf, logs, -np.inf)  # a node can round onto a pole

    def _mass_between(self, low: Array, high: Array) -> Array:
        ends = self.origin + np.array([low, high])
        below, above = (
            curve(ends, *self.parameters) for curve in (self.family.cdf, self.family.sf)
        )
        return np.where(below[1] < 0.5, below[1] - below[0], above[0] - above[1])

    def _with_true_mass(self, low: Array, high: Array, values: Array) -> Array:
        if not len(low):
            return values
        mass = (values @ WEIGHTS)[:, None]
        return self._mass_between(low, high)[:, None] * np.where(mass > 0, values / mass, 0.5)

    def _first_edges(self) -> Array:
        """Return edges that spread geometrically from the median, and close in on 0."""
        quantiles = self.family.ppf([0.25, 0.5, 0.75, 0.99], *self.parameters) - self.origin
        self.spread = max(min(quantiles[2] - quantiles[0], quantiles[1]), 1e-12 * quantiles[3])
        if not 0 < self.spread < np.inf:
            raise self._failure(f"its quartiles are {quantiles[:3] + self.origin}")
        centre, steps = max(quantiles[1], self.spread), self.spread * 2.0 ** np.arange(_DOUBLINGS)
        right = centre + steps
        if self.length < np.inf:
            right = np.append(right[right < self.length], self.length)
        else:
            right = right[: self._explore(right)]
        left = np.append(centre - steps[steps < centre / 2], centre * 0.5 ** np.arange(8))
        return np.unique(np.concatenate([[0.0], left, right]))

    def _explore(self, points: Array) -> int:
        """Classify the tail from `points` that double, and return how many of them it needs."""
        logs = np.empty(0)
        while len(logs) < len(points) and (not len(logs) or logs[-1] > -np.inf):
            logs = np.append(logs, self._log_density(points[len(logs) : len(logs) + 8]))
        needed = int(np.flatnonzero(logs > _DEAD).max(initial=0)) + 2
        # The log of a subnormal density has few digits.
        sound = np.flatnonzero((logs > -700) | ((logs < -750) & (logs > -np.inf)))
        if len(sound) >= 3:
            y, logs = points[sound], logs[sound]
            powers, hazards = -np.diff(logs) / np.diff(np.log(y)), -np.diff(logs) / np.diff(y)
            slack = 1e-9 if y[-1] > 1e20 * self.spread else 0.03
            if abs(powers[-1] - powers[-2]) < 1e-4 * powers[-1]:
                back = min(8, len(y) // 4 + 1)
                self.index = (logs[-1 - back] - logs[-1]) / math.log(y[-1] / y[-1 - back]) - 1
                needed -= 1
            if hazards[-1] < (1 + slack) * hazards[-2]:
                self.abscissa = hazards[-1] if hazards[-1] > (1 - slack) * hazards[-2] else 0.0
        return needed

    def _refine(self, edges: Array, watchful: bool) -> None:
        """Halve the panels until each is resolved, or too small to matter."""
        low, high, depth = edges[:-1], edges[1:], 0
        kept: list[tuple[Array, ...]] = []
        while len(low):
            if len(low) + sum(len(part[0]) for part in kept) > _MOST_PANELS:
                raise self._failure(f"its density is too rough for {_MOST_PANELS} panels")
            width, logs = high - low, self._log_density(nodes_of(low, high))
            peak = logs.max(axis=1)
            values = np.exp(logs + np.log(width / 2)[:, None]) * (peak > _DEAD - 20)[:, None]
            sizes, top, mass = abs(values @ TO_LEGENDRE), values.max(axis=1), values @ WEIGHTS
            error = sizes[:, -3:].max(axis=1)
            noisy = (error <= 1e-10 * top) & (error > 0.03 * sizes[:, 12:15].max(axis=1))
            resolved = noisy | (error <= 1e-15 * (8 + np.minimum(abs(peak), 700)) * top)
            if watchful:
                missed = abs(self._mass_between(low, high) - mass)
                resolved &= missed < 1e-14 + 1e-12 * mass
                error = np.maximum(error, missed)
            # A far tail keeps its relative accuracy only if it falls gently across each panel.
            steep = (peak - logs.min(axis=1) > 5) & (top > 0) & (low > 0) & (high < self.length)
            slight = (error * np.minimum(width / self.spread, 1) < 1e-18) & (depth >= 4)
            narrow = width < 1e-12 * abs(self.origin) + 1e-12 * high
            done = ((resolved | slight) & ~(steep & (depth < 9))) | narrow
            # On a tiny panel with a pole or a jump only the mass counts, and the cdf knows that.
            rough = done & ~resolved & (error > 1e-16)
            values[rough] = self._with_true_mass(low[rough], high[rough], values[rough])
            kept.append((low[done], high[done], values[done], rough[done]))
            low, high, depth = low[~done], high[~done], depth + 1
            middle = (low + high) / 2
            low, high = np.append(low, middle), np.append(middle, high)
        low, high, values, rough = map(np.concatenate, zip(*kept, strict=True))
        order = np.argsort(low)
        order = order[: np.flatnonzero(values[order].any(axis=1)).max(initial=0) + 1]
        self.low, self.high, self.values = low[order], high[order], values[order]
        self.rough = rough[order]
        self.nodes, self.masses = nodes_of(self.low, self.high), self.values * WEIGHTS

    def beyond(self, rate: float, order: int) -> Array:
        """Return E[(rate Y)**j / j!; Y beyond the last panel], for a tail that is a power."""
        if self.index == np.inf:
            return np.zeros(order + 1)
        end, j = self.high[-1], np.arange(order + 1)
        logs = np.cumsum(np.log(np.append(end, rate * end / j[1:]))) + self._log_density(end)
        return np.where(j < self.index - 1e-9, np.exp(logs) / (self.index - j), np.inf)

    def ratios(self, order: int) -> Array:
        """Return E[Y**j] / E[Y**(j - 1)] for j = 1 ... order."""
        result, terms, unit = np.full(order, np.inf), self.masses, 1.0
        with np.errstate(all="ignore"):
            for j in range(1, order + 1):
                if j >= self.index - 1e-9:
                    break
                terms = terms * self.nodes
                rest = self.beyond(unit ** (-1 / j), j)[j] * math.factorial(j)
                ratio = result[j - 1] = terms.sum() + rest
                if self.index == self.length == np.inf and self._cut_short(terms):
                    raise self._failure(f"its moment of order {j} lies too far out in the tail")
                terms, unit = terms / ratio, unit * ratio
        return result

    def _cut_short(self, terms: Array) -> bool:
        """Return whether the density underflowed before the `terms` of a moment died out."""
        return bool(self.masses[-1].sum() < 1e-20 and terms[-1].sum() > 1e-14 * terms.sum())

    def transform(self, kind: Kind, s: Array) -> Array:
        """Return a Laplace transform at rows of points."""
        if kind not in self._functions:
            self._functions[kind] = self._function(kind)
        return self._functions[kind].transform(s)

    def _function(self, kind: Kind) -> Piecewise:
        if kind != "tail":
            factor = self.nodes if kind == "weighted" else 1
            return Piecewise(self.low, self.high, self.values * factor)
        return Piecewise(*self._tail)

    @functools.cached_property
    def _tail(self) -> tuple[Array, Array, Array]:
        """The panels of P(Y > y)."""
        masses = self.masses.sum(axis=1)
        later = np.append(masses[1:], self.beyond(1.0, 0))
        above = later[::-1].cumsum()[::-1, None] + self.values @ TO_REMAINDER
        # One panel will do for the stretch on which the tail is 1.
        flat = max(int(np.searchsorted(masses.cumsum(), 1e-18)) - 1, 0)
        low, high = np.append(0.0, self.low[flat + 1 :]), self.high[flat:]
        return low, high, above[flat:] * (high - low)[:, None] / 2

    def capped(self, limit: float) -> tuple[Piecewise, float, float]:
        """Return P(Y > y) up to `limit`, its integral from there on, and the error of that."""
        low, high, values = self._tail
        mass, moment = self.beyond(1.0, 1)
        outside, unseen = moment - high[-1] * mass, _UNSEEN * high[-1] ** 2
        if limit >= high[-1]:
            return Piecewise(low, high, values), 0.0, outside + unseen
        limit = max(limit, high[0])
        k = int(np.searchsorted(high, limit))
        place = 2 * (limit - low[k]) / (high[k] - low[k]) - 1
        kept = np.vstack([values[:k], restricted(values[k], -1, place)])
        rest = (restricted(values[k], place, 1) + values[k + 1 :].sum(axis=0)) @ WEIGHTS
        function = Piecewise(low[: k + 1], np.append(high[:k], limit), kept)
        return function, rest + outside, unseen if self.index == np.inf else 0.0

    def rule(self, shift: float, rate: float, terms: int) -> tuple[Array, Array]:
        """Return values of shift + rate Y and their masses, for Poisson counts up to `terms`."""
        # Poisson probabilities vary on the scale of square roots, so the panels are cut there.
        cuts = (np.arange(0, math.sqrt(terms) + 30, 2.0) ** 2 - shift) / rate
        if rate * self.high[0] > 1e-3:  # and P(M = 0) may come from a tiny part of the first
            cuts = np.append(cuts, 0.25 ** np.arange(-1, 13) / rate)
        cuts = cuts[(cuts > 0) & (cuts < self.high[-1])]
        edges = np.unique(np.concatenate([[0.0], self.high, cuts]))
        low, high = edges[:-1], edges[1:]
        parent = np.searchsorted(self.high, high)
        nodes, values = nodes_of(low, high), self.values[parent]
        cut = high - low < (self.high - self.low)[parent]
        half = (high - low)[cut, None] / 2
        values[cut] = np.exp(self._log_density(nodes[cut])) * half / self.total
        rough = cut & self.rough[parent]
        values[rough] = self._with_true_mass(low[rough], high[rough], values[rough])
        return (shift + rate * nodes).ravel(), (values * WEIGHTS).ravel()
