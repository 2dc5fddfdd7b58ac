"""What every process offers: the statistics of the times between its events."""

import abc
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._distribution import HIGHEST_MOMENT
from .._errors import ModelError
from .._frozen import Frozen
from .._input import Array, Shape, as_count, as_real, batch_shape
from .._limits import require_memory
from .._status import Status
from ._algebra import row_sums, times
from ._checks import Checks


class Process(Frozen, abc.ABC):
    """A batch of stationary sequences of times X_1, X_2, ...: between arrivals, or of services.

    Attributes
    ----------
    shape : tuple of int
        Shape of the batch.
    status : Status or ndarray of int8
        Nonzero only inside a sweep, where invalid parameters give NaN instead of an error.
    """

    # Hooks and private arrays have the batch's shape, and hold a harmless model where the status
    # is nonzero. Only what is public holds NaN there.
    shape: Shape
    status: Any

    @abc.abstractmethod
    def _moment(self, order: int) -> Array:
        """Return E[X**order] for order >= 1."""

    @abc.abstractmethod
    def _covariance(self, lags: list[int]) -> Array:
        """Return Cov(X_0, X_k) for lags k >= 1, along a last axis."""

    @abc.abstractmethod
    def _stretched(self, factor: Array, checks: Checks) -> Self:
        """Return the process with times multiplied by `factor`, of the shape of `checks`."""

    def _taken(self, shape: Shape, rows: Array) -> Self:
        """Return the flat batch of the models at those `rows` of the batch broadcast to `shape`."""
        checks = Checks(rows.shape, self._entries)
        own = np.arange(np.size(self.status)).reshape(self.shape)
        chosen = np.broadcast_to(own, shape).flat[rows]
        checks.inherit(np.ravel(self.status)[chosen])
        return self._picked(
            lambda values: np.reshape(values, (-1, *np.shape(values)[len(self.shape) :]))[chosen],
            checks,
        )

    def _picked(self, pick: Callable[[Array], Array], checks: Checks) -> Self:
        """Return the process whose parameters are those that `pick` selects from this one's."""
        raise ModelError(
            "arrays of `servers` or `capacity` need a MAP or PH as arrivals, and a PH, MAP or "
            "Deterministic as service; other queues have one server and no capacity, so leave "
            "both out"
        )

    def _rate(self) -> Array:
        return 1 / self._moment(1)

    def _variance(self) -> Array:
        second = self._moment(2)
        return np.where(np.isinf(second), np.inf, np.maximum(second - self._moment(1) ** 2, 0))

    def _adopt(self, checks: Checks) -> None:
        status = checks.status if checks.shape else Status(int(checks.status))
        self._set(shape=checks.shape, status=status)

    def _masked(self, values: Array) -> Array:
        """Return `values`, with NaN for the invalid models."""
        if not np.count_nonzero(self.status):
            return values
        axes = (1,) * (values.ndim - len(self.shape))
        return np.where(np.reshape(self.status, self.shape + axes) != 0, np.nan, values)

    def _public(self, hook: Callable[[], Array]) -> Any:
        with np.errstate(all="ignore"):
            return self._masked(np.array(hook(), dtype=float))[()]

    @property
    def rate(self) -> Any:
        """1 / E[X]: customers per unit of time, in the long run."""
        return self._public(self._rate)

    def moment(self, n: int) -> Any:
        """E[X**n], for a whole number n from 0 to 170."""
        order = as_count("n", n)
        if order > HIGHEST_MOMENT:
            raise ModelError(f"`n` is {order}, but moments go up to order {HIGHEST_MOMENT}")
        return self._public(lambda: self._moment(order) if order else np.ones(self.shape))

    def mean(self) -> Any:
        """E[X]."""
        return self.moment(1)

    def var(self) -> Any:
        """E[(X - E[X])**2]."""
        return self._public(self._variance)

    def std(self) -> Any:
        """sqrt(E[(X - E[X])**2])."""
        tame = self._tamed()
        if tame is self:
            return np.sqrt(self.var())
        return tame.std() * (self.mean() / tame.mean())

    def scv(self) -> Any:
        """Var[X] / E[X]**2, the squared coefficient of variation."""
        tame = self._tamed()
        return self._public(lambda: tame._variance() * tame._rate() ** 2)

    def lag_correlation(self, lag: ArrayLike = 1) -> Any:
        """Cov(X_0, X_lag) / Var[X], with the shape of the batch followed by that of `lag`.

        It is 1 at lag 0. Times that are constant, or of infinite variance, count as uncorrelated.
        """
        given = as_real("lag", lag)[0]
        require_memory(64 * given.size * np.size(self.status), "`lag`", "ask for fewer at a time")
        lags = [as_count("lag", k) for k in given.ravel().tolist()]

        tame = self._tamed()

        def correlation() -> Array:
            variance = np.asarray(tame._variance())[..., None]
            ratio = tame._covariance([max(k, 1) for k in lags]) / variance
            ratio = np.where((variance > 0) & (variance < np.inf), ratio, 0.0)
            return np.where(given.ravel() == 0, 1.0, ratio).reshape(self.shape + given.shape)

        return self._public(correlation)

    def _tamed(self) -> Self:
        """Return the process on a time scale at which its second moments are doubles."""
        rate = self.rate
        extreme = (rate > 1e100) | ((rate < 1e-100) & (rate > 0))
        if not extreme.any():
            return self
        return self._stretched(np.where(extreme, rate, 1.0), Checks(self.shape))

    def with_mean(self, mean: ArrayLike) -> Self:
        """X * mean / E[X]: the same process on another time scale. `mean` broadcasts."""
        return self._rescaled("mean", mean, 1)

    def with_rate(self, rate: ArrayLike) -> Self:
        """X / (rate * E[X]): the same process on another time scale. `rate` broadcasts."""
        return self._rescaled("rate", rate, -1)

    def _rescaled(self, name: str, value: ArrayLike, power: int) -> Self:
        wanted = as_real(name, value)[0]
        checks = Checks(batch_shape(**{"process": self.shape, name: wanted.shape}), self._entries)
        checks.inherit(self.status)
        with np.errstate(all="ignore"):
            factor = checks.positive(name, wanted) ** power * self._rate()
            factor = checks.positive(f"{name}` over the present `{name}", factor)
            return self._stretched(factor, checks)

    @property
    def _entries(self) -> int:
        """The numbers stored for one model."""
        return 1

    def _summary(self) -> str:
        return ""

    def __repr__(self) -> str:
        facts = f"batch {self.shape}" if self.shape else f"rate {self.rate:.6g}"
        return f"<{type(self).__name__}: {self._summary()}{facts}>"


class Renewal(Process):
    """A process whose times are independent, so that one law describes it."""

    def _covariance(self, lags: list[int]) -> Array:
        return np.zeros((*self.shape, len(lags)))


def markov_covariance(law: Array, steps: Array, timed: Array, lags: list[int]) -> Array:
    """Return Cov(X_0, X_k) of a Markov renewal process, along a last axis.

    `steps` is its transition matrix, with stationary `law`; `timed` is E[X; next state | state].
    """
    means = row_sums(timed)
    centred = means - row_sums(law * means)[..., None]
    # Without its limit the matrix has powers that vanish, and small covariances keep their digits.
    fading = steps - law[..., None, :]
    result = np.empty((*means.shape[:-1], len(lags)))
    row, reached = times(law, timed), 1
    for column in sorted(range(len(lags)), key=lags.__getitem__):
        row = times(row, np.linalg.matrix_power(fading, lags[column] - reached))
        result[..., column], reached = row_sums(row * centred), lags[column]
    return result


def as_process(name: str, value: Any) -> Process:
    """Return `value` as a process; a `scipy.stats` distribution is wrapped."""
    if isinstance(value, Process):
        return value
    if hasattr(value, "cdf") and not isinstance(value, type):
        from .._laws import from_scipy

        return from_scipy(name, value)
    raise ModelError(
        f"`{name}` is of type {type(value).__name__}, but must be a PH, MAP, BMAP, Deterministic, "
        "SemiMarkov or frozen scipy.stats distribution; for a plain rate pass MAP.poisson(rate) or "
        "PH.exponential(rate)"
    )
