"""Markovian arrival processes, single and in batches, and their superposition."""

import functools
import math
from collections.abc import Callable
from typing import Self, overload

import numpy as np
from numpy.typing import ArrayLike

from .._errors import ModelError
from .._frozen import read_only
from .._input import Array, as_blocks, as_matrix, as_real, batch_shape
from .._limits import require_memory
from .._matrix_exponential import occupation
from ._algebra import (
    closed,
    diagonal_matrix,
    kron_sum,
    off_diagonal,
    row_sums,
    stationary_law,
    times,
)
from ._base import Process, markov_covariance
from ._checks import Checks, as_vector, require_same_order
from ._phase_type import PH, phase_type_moment


class BMAP(Process):
    """D(z) = sum_k D_k z**k: a Markov chain whose moves by D_k bring k customers at once.

    The rate counts customers. Moments and correlations are those of the times between
    consecutive customers, which are zero within a batch.

    Parameters
    ----------
    blocks : array_like, shape (..., K, m, m)
        D_0, D_1, ... Their sum is a generator with one closed class of phases.

    Attributes
    ----------
    order : int
        The number of phases, m.

    Examples
    --------
    >>> import skipfree
    >>> float(skipfree.BMAP([-3.0, 2.0, 1.0]).rate)
    4.0
    """

    order: int
    _degree: int  # the largest batch
    _parts: tuple["BMAP", ...] = ()  # of a superposition

    def __init__(self, blocks: ArrayLike) -> None:
        given, eps = as_blocks("blocks", blocks)
        if given.shape[-3] < 2:
            raise ModelError("`blocks` holds only D_0; add D_1, the rates of single arrivals")
        checks = Checks(given.shape[:-3], math.prod(given.shape[-3:]))
        given = checks.spread(given, 3)
        right = given >= 0
        right[..., 0, :, :] |= np.eye(given.shape[-1], dtype=bool)
        rule = "finite, and at least 0 off the diagonal of block 0"
        given = checks.entries("blocks", given, right, rule)
        self._check(given, "the sum of `blocks`", eps, checks)

    def _check(self, blocks: Array, name: str, eps: float, checks: Checks) -> Self:
        """Take `blocks` whose entries have the right signs; `name` describes their sum."""
        leaving = np.einsum("...kij->...i", blocks[..., 1:, :, :])
        checks.conservative(name, blocks[..., 0, :, :], leaving, eps)
        recurrent = checks.one_class(name, blocks.max(axis=-3))
        checks.refuse(
            ~(recurrent & (leaving > 0)).any(axis=-1),
            lambda *_: (
                f"{name} settles in phases where nobody arrives; give one of them a positive "
                "arrival rate"
            ),
        )
        return self._fill(blocks, checks)

    def _fill(self, blocks: Array, checks: Checks) -> Self:
        """Take the `blocks` of checked models, apart from the diagonal of the first."""
        blocks = checks.mended(checks.spread(blocks, 3), 1.0)
        np.einsum("...ii->...i", blocks[..., 0, :, :])[...] = 0
        outflow = np.einsum("...ki->...i", row_sums(blocks))
        checks.speeds(outflow)
        blocks = checks.mended(blocks, 1.0)
        harmless = blocks.shape[-3] * blocks.shape[-1] - 1
        np.einsum("...ii->...i", blocks[..., 0, :, :])[...] = -checks.mended(outflow, harmless)
        self._adopt(checks)
        self._set(_blocks=blocks, order=blocks.shape[-1], _degree=blocks.shape[-3] - 1)
        return self

    @property
    def blocks(self) -> Array:
        """D_0, D_1, ..., with shape (..., K, m, m)."""
        return read_only(self._masked(self._blocks))

    @property
    def factors(self) -> tuple["BMAP", ...]:
        """The independent sources of a superposition; otherwise the process alone."""
        return self._parts or (self,)

    @functools.cached_property
    def _blocks(self) -> Array:
        """Set by every constructor but `superpose`, whose Kronecker sum is formed here."""
        require_memory(
            32 * (self._degree + 1) * min(self.order, 10**100) ** 2 * math.prod(self.shape),
            f"the blocks of a superposition with {self.order} phases",
            "superpose fewer sources",
        )
        total = np.zeros((self._degree + 1, 1, 1))
        for part in self._parts:
            padding = [(0, 0)] * len(part.shape) + [
                (0, self._degree - part._degree),
                (0, 0),
                (0, 0),
            ]
            total = kron_sum(total, np.pad(part._blocks, padding))
        checks = Checks(self.shape)
        return read_only(checks.spread(total, 3))

    @functools.cached_property
    def _law(self) -> Array:
        """The stationary law of the phase."""
        return stationary_law(self._blocks.sum(axis=-3))

    @property
    def _arriving(self) -> Array:
        """D_1 + D_2 + ..."""
        return self._blocks[..., 1:, :, :].sum(axis=-3)

    @functools.cached_property
    def _occupation(self) -> Array:
        """(-D_0)^-1."""
        return occupation(self._blocks[..., 0, :, :], row_sums(self._arriving))

    def _rate(self) -> Array:
        return self._customer_rate

    @functools.cached_property
    def _customer_rate(self) -> Array:
        if self._parts:
            return np.broadcast_to(sum(part._rate() for part in self._parts), self.shape)
        by_phase = np.arange(1.0, self._degree + 1) @ row_sums(self._blocks)[..., 1:, :]
        return read_only(row_sums(self._law * by_phase))

    def _moment(self, order: int) -> Array:
        if order == 1:
            return 1 / self._rate()
        after_batch = times(self._law, self._arriving) / self._rate()[..., None]
        return phase_type_moment(after_batch, lambda row: times(row, self._occupation), order)

    def _covariance(self, lags: list[int]) -> Array:
        # The state after a customer is the number still to come in its batch, and the phase.
        m, size = self.order, self.order * self._degree
        Checks(self.shape, size**2)
        batches = np.concatenate(np.moveaxis(self._blocks, -3, 0)[1:], axis=-1)
        steps, timed = np.zeros((2, *self.shape, size, size))
        steps[..., :m, :] = self._occupation @ batches
        steps[..., m:, :-m] = np.eye(size - m)
        timed[..., :m, :] = self._occupation @ steps[..., :m, :]
        flows = times(self._law, batches).reshape(*self.shape, self._degree, m)
        law = flows[..., ::-1, :].cumsum(axis=-2)[..., ::-1, :].reshape(*self.shape, size)
        return markov_covariance(law / self._rate()[..., None], steps, timed, lags)

    def _picked(self, pick: Callable[[Array], Array], checks: Checks) -> Self:
        return object.__new__(type(self))._fill(pick(self._blocks), checks)

    def _stretched(self, factor: Array, checks: Checks) -> Self:
        fresh = object.__new__(type(self))
        if self._parts:
            return fresh._join([part._stretched(factor, checks) for part in self._parts], checks)
        fresh._fill(self._blocks / factor[..., None, None, None], checks)
        if not checks.status.any():
            fresh._set(_law=checks.spread(self._law, 1))
        return fresh

    def _join(self, parts: list["BMAP"], checks: Checks) -> Self:
        self._adopt(checks)
        order, degree = math.prod(p.order for p in parts), max(p._degree for p in parts)
        self._set(_parts=tuple(parts), order=order, _degree=degree)
        return self

    @property
    def _entries(self) -> int:
        return sum((part._degree + 1) * part.order**2 for part in self.factors)

    def _summary(self) -> str:
        return f"order {self.order}, "


class MAP(BMAP):
    """D = D0 + D1: a Markov chain whose moves by D1 each bring one customer, or end a service.

    Parameters
    ----------
    D0, D1 : array_like, shape (..., m, m)
        Rates of the moves without and with an event. Their sum is a generator with one closed
        class of phases.

    Attributes
    ----------
    order : int
        The number of phases, m.

    Examples
    --------
    >>> import skipfree
    >>> bursty = skipfree.MAP([[-5, 1], [1, -1]], [[4, 0], [0, 0]])
    >>> float(bursty.rate), round(float(bursty.scv()), 12)
    (2.0, 3.0)
    """

    def __init__(self, D0: ArrayLike, D1: ArrayLike) -> None:
        (hidden, eps), (seen, seen_eps) = as_matrix("D0", D0), as_matrix("D1", D1)
        require_same_order(D0=hidden.shape[-1], D1=seen.shape[-1])
        checks = Checks(
            batch_shape(D0=hidden.shape[:-2], D1=seen.shape[:-2]), 2 * seen.shape[-1] ** 2
        )
        pair = checks.rate_matrix("D0", hidden), checks.nonnegative("D1", seen, 2)
        self._check(np.stack(pair, axis=-3), "`D0` + `D1`", max(eps, seen_eps), checks)

    @property
    def D0(self) -> Array:
        """Rates of the moves without an event, with shape (..., m, m)."""
        return self.blocks[..., 0, :, :]

    @property
    def D1(self) -> Array:
        """Rates of the moves with an event, with shape (..., m, m)."""
        return self.blocks[..., 1, :, :]

    @classmethod
    def poisson(cls, rate: ArrayLike) -> Self:
        """D0 = -rate, D1 = rate: the Poisson process. An array of rates is a batch."""
        given = as_real("rate", rate)[0]
        checks = Checks(given.shape, 2)
        blocks = checks.positive("rate", given)[..., None, None, None] * np.ones((2, 1, 1))
        return object.__new__(cls)._fill(blocks, checks)

    @classmethod
    def mmpp(cls, generator: ArrayLike, rates: ArrayLike) -> Self:
        """D0 = generator - D1, D1 = diag(rates): Poisson arrivals whose rate follows a phase.

        `generator` has shape (..., m, m) and `rates` has shape (..., m).
        """
        (moves, eps), speeds = as_matrix("generator", generator), as_vector("rates", rates)[0]
        order = moves.shape[-1]
        require_same_order(generator=order, rates=speeds.shape[-1])
        checks = Checks(
            batch_shape(generator=moves.shape[:-2], rates=speeds.shape[:-1]), 2 * order**2
        )
        moves, speeds = (
            checks.rate_matrix("generator", moves),
            checks.nonnegative("rates", speeds, 1),
        )
        checks.conservative("`generator`", moves, 0.0, eps)
        with np.errstate(over="ignore"):
            blocks = np.stack([closed(moves, speeds), diagonal_matrix(speeds)], axis=-3)
        return object.__new__(cls)._check(blocks, "`generator`", eps, checks)


def as_map(law: PH) -> MAP:
    """Return the renewal process of `law`."""
    checks = Checks(law.shape)
    checks.inherit(law.status)
    renewals = law._exits[..., :, None] * law._alpha[..., None, :]
    return object.__new__(MAP)._fill(np.stack([off_diagonal(law._T), renewals], axis=-3), checks)


def as_exponential(poisson: BMAP) -> PH:
    """Return the law of the times between the events of a Poisson process."""
    checks = Checks(poisson.shape)
    checks.inherit(poisson.status)
    return object.__new__(PH)._fill(
        np.ones(1), np.zeros((1, 1)), poisson._blocks[..., 1, 0, :], checks
    )


@overload
def superpose(*arrivals: MAP | PH) -> MAP: ...
@overload
def superpose(*arrivals: BMAP | PH) -> BMAP: ...
def superpose(*arrivals: BMAP | PH) -> BMAP:
    """D_k = D_k(1) (+) D_k(2) (+) ...: the arrivals of independent sources taken together.

    The Kronecker sum (+) is formed only when something needs it; `factors` keeps the sources. The
    phase of the first source varies slowest.

    Parameters
    ----------
    *arrivals : MAP, BMAP or PH
        The sources, whose batches broadcast. A `PH` stands for its renewal process.

    Returns
    -------
    MAP or BMAP
        A `BMAP` if any source is one.

    Examples
    --------
    >>> import skipfree
    >>> skipfree.superpose(skipfree.MAP.poisson(1.0), skipfree.PH.erlang(2, 4.0))
    <MAP: order 2, rate 3>
    """
    if not arrivals:
        raise ModelError("`arrivals` is empty; pass at least one MAP, BMAP or PH")
    parts: list[BMAP] = []
    for number, source in enumerate(arrivals):
        if not isinstance(source, BMAP | PH):
            raise ModelError(
                f"`arrivals[{number}]` is a {type(source).__name__}, but must be a MAP, BMAP or "
                "PH; unpack a list as superpose(*sources)"
            )
        parts += [as_map(source)] if isinstance(source, PH) else source.factors
    checks = Checks(batch_shape(**{f"arrivals[{i}]": s.shape for i, s in enumerate(arrivals)}))
    for source in arrivals:
        checks.inherit(source.status)
    kind = MAP if all(isinstance(part, MAP) for part in parts) else BMAP
    return object.__new__(kind)._join(parts, checks)
