"""Frozen `scipy.stats` distributions as laws of service or interarrival times."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
from scipy import special

from .._errors import ModelError
from .._input import Array, as_real, batch_shape
from .._processes import PH, Renewal
from .._processes._checks import Checks
from . import _poisson
from ._base import Curve, Kind, Law, from_ratios
from ._table import Table

# E[Y**j] / E[Y**(j - 1)] from j and the shape parameter, where Y starts at 0. SciPy's own moments
# are not used: it gives NaN or a failed quadrature for many that are infinite.
_RATIOS: dict[str, Callable[..., Array]] = {
    "gamma": lambda j, a: a + (j - 1),
    "lognorm": lambda j, s: np.exp(s * s * (j - 0.5)),
    "weibull_min": lambda j, c: special.poch(1 + (j - 1) / c, 1 / c),
    "lomax": lambda j, c: np.where(j < c, j / (c - j), np.inf),
    "uniform": lambda j: j / (j + 1),
}
_RATIOS["pareto"] = _RATIOS["lomax"]
_MOST_STAGES = 200


class ScipyLaw(Law):
    """X = shift + scale Y, where Y is a standard member of `family`, moved to start at 0.

    `parameters` has a row of shape parameters for each model.
    """

    def __init__(self, family: Any, parameters: Array, shift: Array, scale: Array) -> None:
        from scipy import stats

        self.family, self.parameters, self.shift, self.scale = family, parameters, shift, scale
        self.known = next((n for n in _RATIOS if type(family) is type(getattr(stats, n))), None)
        self._tables: dict[tuple[float, ...], Table] = {}

    def __len__(self) -> int:
        return len(self.scale)

    def take(self, rows: Array) -> Self:
        part = copy.copy(self)  # shares the tables
        part.parameters, part.shift = self.parameters[rows], self.shift[rows]
        part.scale = self.scale[rows]
        return part

    def _groups(self, *columns: Array) -> Iterator[tuple[Table, Array]]:
        """Yield each set of models with the same shape parameters and `columns`, and its table."""
        keys = np.column_stack([self.parameters, *columns])
        if (keys == keys[:1]).all():
            groups = [np.arange(len(self))] if len(self) else []
        else:
            order = np.lexsort(keys.T)
            groups = np.split(order, np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1)
        for rows in groups:
            key = tuple(self.parameters[rows[0]].tolist())
            if key not in self._tables:
                self._tables[key] = Table(self.family, key)
            yield self._tables[key], rows

    def binomial_moments(self, rate: Array, order: int) -> Array:
        j, ratios = np.arange(1.0, order + 1), np.empty((len(self), order))
        with np.errstate(all="ignore"):
            if self.known:
                ratios[:] = _RATIOS[self.known](j, *self.parameters.T[..., None])
            else:
                for table, rows in self._groups():
                    ratios[rows] = table.ratios(order)
            own = from_ratios(ratios * (rate * self.scale)[:, None] / j)
            if not self.shift.any():
                return own
            moved, result = from_ratios((rate * self.shift)[:, None] / j), own.copy()
            for k in range(1, order + 1):
                result[:, k:] += moved[:, k, None] * own[:, :-k]
        return np.where(np.isinf(own), np.inf, result)

    def abscissa(self) -> Array:
        result = np.zeros(len(self))
        if self.known == "gamma":
            result[:] = 1
        elif self.known == "weibull_min":
            power = self.parameters[:, 0]
            result = np.where(power > 1, np.inf, power == 1)
        elif self.known in (None, "uniform"):
            for table, rows in self._groups():
                result[rows] = table.abscissa
        return result / self.scale

    def curve(self, which: Curve, points: Array) -> Array:
        parameters, scale = self.parameters.T[..., None], self.scale[:, None]
        standard = (points - self.shift[:, None]) / scale + self.family.support(*parameters)[0]
        values = getattr(self.family, which)(standard, *parameters)
        return values / scale if which == "pdf" else values

    def convenient(self, rate: Array) -> Array:
        # A sweep over loads then shares a few quadratures.
        return 2 ** (np.ceil(4 * np.log2(rate * self.scale)) / 4) / self.scale

    def _transform(self, kind: Kind, s: Array) -> Array:
        shift, scale = self.shift[:, None], self.scale[:, None]
        values = self._standard(kind, s * scale) * (1 if kind == "density" else scale)
        if not shift.any():
            return values
        if kind == "weighted":
            values += shift * self._standard("density", s * scale)
        values *= np.exp(-s * shift)
        return values - special.expm1(-s * shift) / s if kind == "tail" else values

    def _standard(self, kind: Kind, s: Array) -> Array:
        if self.known == "gamma":
            exponent = -self.parameters * special.log1p(s)
            if kind == "tail":
                return -special.expm1(exponent) / s
            return np.exp(exponent) * (1 if kind == "density" else self.parameters / (1 + s))
        result = np.empty(s.shape, dtype=complex)
        for table, rows in self._groups():
            result[rows] = table.transform(kind, s[rows])
        return result

    def capped(self, limit: Array) -> tuple[Law, Array, Array]:
        functions, lost = np.full(len(self), None), np.zeros((2, len(self)))
        heavy, standard = self.abscissa() == 0, (limit - self.shift) / self.scale
        if not heavy.any():
            return super().capped(limit)
        for table, rows in self._groups(standard):
            if heavy[rows[0]]:
                functions[rows], lost[0, rows], lost[1, rows] = table.capped(standard[rows[0]])
        return _CappedLaw(self, functions), lost[0] * self.scale, lost[1] * self.scale

    def tails(self, rate: Array, terms: int, order: int) -> Array:
        with np.errstate(all="ignore"):
            return self._quadrature(rate, 0, terms, order)[1]

    def _quadrature(self, rate: Array, wanted: int, terms: int, order: int) -> tuple[Array, Array]:
        weights, tails = np.empty((len(self), wanted)), np.empty((len(self), order + 1))
        shift, speed = rate * self.shift, rate * self.scale
        for table, rows in self._groups(shift, speed):
            mean, mass = table.rule(shift[rows[0]], speed[rows[0]], terms + order)
            weights[rows] = _poisson.mixture(wanted, mean, mass)
            tails[rows] = _poisson.tails(terms, order, mean, mass).sum(axis=0)
            tails[rows] += table.beyond(speed[rows[0]], order)
        return weights, tails

    def _counts(self, rate: Array, terms: int, order: int) -> tuple[Array, Array]:
        weights, tails = self._quadrature(rate, terms, terms, order)
        # A high moment can lie where the density has underflowed. Its closed form supplies that.
        exact, j = self.binomial_moments(rate, order), np.arange(order + 1)
        found = weights @ special.binom(np.arange(terms)[:, None], j)
        found += np.where(np.isinf(exact), 0, tails) @ np.triu(
            special.binom(terms, abs(j - j[:, None]))
        )
        tails += np.where(found < (1 - 1e-10) * exact, exact - found, 0)
        return weights, np.where(np.isinf(exact), np.inf, tails)


class _CappedLaw(ScipyLaw):
    """A `law` whose P(Y > y) is replaced by one of `functions`, except where that is None."""

    def __init__(self, law: ScipyLaw, functions: Array) -> None:
        vars(self).update(vars(law))
        self.functions = functions

    def take(self, rows: Array) -> Self:
        part = super().take(rows)
        part.functions = self.functions[rows]
        return part

    def abscissa(self) -> Array:
        return np.where(self.functions.astype(bool), np.inf, super().abscissa())

    def _standard(self, kind: Kind, s: Array) -> Array:
        assert kind != "weighted"
        result, cut = np.empty(s.shape, dtype=complex), self.functions.astype(bool)
        result[~cut] = ScipyLaw._standard(self.take(np.flatnonzero(~cut)), kind, s[~cut])
        for function in set(self.functions[cut]):
            rows = self.functions == function
            tail = function.transform(s[rows])
            result[rows] = tail if kind == "tail" else 1 - s[rows] * tail
        return result


class ScipyRenewal(Renewal):
    """Independent times whose law is a frozen `scipy.stats` distribution."""

    _law: ScipyLaw

    def __init__(self, law: ScipyLaw, checks: Checks) -> None:
        self._adopt(checks)
        self._set(_law=law)

    def _moment(self, order: int) -> Array:
        # With this unit the product below has no factorial left in it.
        unit = np.exp(special.gammaln(order + 1) / order)
        moments = self._law.binomial_moments(np.full(len(self._law), unit), order)[:, order]
        return (moments * np.prod(np.arange(1, order + 1) / unit)).reshape(self.shape)

    def _stretched(self, factor: Array, checks: Checks) -> Self:
        numbers = np.arange(len(self._law)).reshape(self.shape)
        law = self._law.take(np.broadcast_to(numbers, checks.shape).ravel())
        law.shift, law.scale = law.shift * factor.ravel(), law.scale * factor.ravel()
        return type(self)(law, checks)

    def _picked(self, pick: Callable[[Array], Array], checks: Checks) -> Self:
        numbers = np.arange(len(self._law)).reshape(self.shape)
        return type(self)(self._law.take(np.ravel(pick(numbers))), checks)

    def _as_phase_type(self) -> PH | None:
        """Return the same law as a `PH`, if it is exponential or Erlang."""
        law = self._law
        if law.known != "gamma" or law.shift.any():
            return None
        if (law.parameters % 1).any() or (law.parameters > _MOST_STAGES).any():
            return None
        return PH.erlang(law.parameters.reshape(self.shape), 1 / law.scale.reshape(self.shape))

    def _summary(self) -> str:
        return f"{self._law.family.name}, "


def from_scipy(name: str, value: Any) -> ScipyRenewal:
    """Return the process whose times follow the frozen distribution `value`."""
    from scipy import stats

    if isinstance(value, stats.rv_continuous) and not value.numargs:
        value = value()
    family: Any = getattr(value, "dist", None)
    if not isinstance(family, stats.rv_continuous):
        raise ModelError(
            f"`{name}` is a {type(value).__name__}, but must be a frozen continuous distribution "
            "of scipy.stats, such as gamma(2.5, scale=0.1); for a time with a few possible values "
            "use a SemiMarkov of Deterministic laws"
        )
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, value.args, strict=False)) | value.kwds
    arrays = {key: as_real(f"{name}.{key}", given[key])[0] for key in names}
    checks = Checks(batch_shape(**{f"{name}.{key}": a.shape for key, a in arrays.items()}))
    *parameters, loc, scale = (checks.spread(array, 0) for array in arrays.values())
    scale = checks.positive(f"{name}.scale", scale)
    with np.errstate(all="ignore"):
        origin = checks.spread(family.support(*parameters)[0], 0)
        shift = np.asarray(loc + scale * origin)
        shift = np.where(abs(shift) < 1e-15 * abs(loc), 0.0, shift)  # as for a truncated normal
    checks.refuse(
        np.asarray(np.isnan(origin)),
        lambda at, _: (
            f"`{name}` has shape parameters {[float(p[at]) for p in parameters]}, which "
            f"{family.name} does not allow; see its documentation"
        ),
    )
    checks.refuse(
        ~np.asarray((shift >= 0) & (shift < np.inf)),
        lambda at, _: (
            f"the support of `{name}` starts at {shift[at]:g}, but a time is finite and at least "
            "0; change its `loc`, or truncate it"
        ),
    )
    if type(family) is type(stats.expon):
        family, parameters = stats.gamma(1).dist, [np.ones(checks.shape)]
    elif type(family) is type(stats.erlang):
        family = stats.gamma(1).dist
    rows = np.array(parameters).reshape(len(parameters), scale.size).T
    law = ScipyLaw(family, rows, shift.ravel(), np.ravel(scale))
    if (failed := checks.status.ravel() != 0).any():
        if failed.all():
            law = from_scipy(name, stats.expon(scale=np.ones(failed.size)))._law
        law = law.take(np.where(failed, failed.argmin(), np.arange(failed.size)))
    return ScipyRenewal(law, checks)
