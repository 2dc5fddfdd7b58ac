"""The zeros of det C(z), where C(z) = A(z) - z I belongs to an M/G/1-type chain.

The determinant is a product over the communicating classes of the phase. A class of m phases has
m zeros that are eigenvalues of G. Only a closed class has any on the unit circle: the roots of
unity of its period. They are among the m if its drift is negative, beside them if it is positive,
and both if it is zero (Gail, Hantler and Taylor, 1996).
"""

import abc
from typing import Any

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .._errors import ModelError
from .._input import Array
from .._kernels.determinant import Function, Polynomial, Symbol
from .._processes._algebra import off_diagonal, stationary_law
from .._status import Status
from .clusters import ranks_within
from .result import Nulls, Zeros, null_vectors
from .search import Disk, Found, find_zeros, without_nearest

_ROW_TOL = 1e-10
_ATTEMPTS = 30
_ORIGIN = 5e-15  # a singular block 0 is common, and its zeros should read as 0


def roots_of_unity(period: int) -> Array:
    """Return the roots of z**period = 1, from 1 on, with exact zeros among their parts."""
    roots = np.exp(2j * np.pi * np.arange(period) / period)
    return roots.real * (abs(roots.real) > 1e-15) + 1j * roots.imag * (abs(roots.imag) > 1e-15)


class Chain(abc.ABC):
    """What the search needs to know of C(z)."""

    whole: Symbol
    moves: Array  # C(1) off its diagonal
    loss: Array  # -C(1) e
    drift: Array  # C'(1) e
    motion: Array  # the sum of the magnitudes of the terms of the drift
    sizes: Array  # the sum of the magnitudes of each row's coefficients

    @abc.abstractmethod
    def period(self, phases: Array) -> int:
        """Return the gcd of the level changes along the cycles of a closed class."""

    @abc.abstractmethod
    def symbol(self, phases: Array, is_closed: bool) -> tuple[Symbol, int]:
        """Return C(z) on a class, and how many factors z - 1 were divided out of it."""


class BlockChain(Chain):
    """A chain given by its blocks. The diagonal of block 1 is never read."""

    def __init__(self, blocks: Array, loss: Array) -> None:
        self.blocks, self.loss = np.array(blocks, dtype=float), loss
        self.blocks[1] = off_diagonal(self.blocks[1])
        self.moves = off_diagonal(self.blocks.sum(axis=0))
        self._rates, steps = self.blocks.sum(axis=2), np.arange(len(blocks)) - 1.0
        self.drift, self.motion = steps @ self._rates, abs(steps) @ self._rates
        self.blocks[1] -= np.diag(self._rates.sum(axis=0) + loss)
        self.sizes = abs(self.blocks).sum(axis=(0, 2))
        self.whole = Polynomial(self.blocks)

    def period(self, phases: Array) -> int:
        present = self.blocks[:, phases[:, None], phases] > 0
        order, parents = breadth_first_order(present.any(axis=0), 0)
        levels = np.zeros(len(phases), dtype=int)
        for phase in order[1:]:
            levels[phase] = levels[parents[phase]] + present[:, parents[phase], phase].argmax() - 1
        block, source, target = np.nonzero(present)
        return int(np.gcd.reduce(levels[source] + block - 1 - levels[target]))

    def symbol(self, phases: Array, is_closed: bool) -> tuple[Symbol, int]:
        terms = self.blocks[:, phases[:, None], phases]
        if is_closed:
            # The sum of the columns vanishes at 1. Dividing it by z - 1, which takes no
            # subtraction, keeps a zero next to 1 well conditioned however small the drift.
            rates = self._rates[:, phases]
            terms[0, :, 0], terms[-1, :, 0] = -rates[0], 0
            terms[1:-1, :, 0] = np.cumsum(rates[:1:-1], axis=0)[::-1]
        return Polynomial(terms), int(is_closed)


def _check_derivative(function: Symbol) -> None:
    """The derivative gives the drift, so a slip in it would change the count of the zeros."""
    z, step = 0.8 + 0.1j, 1e-3
    slope = function.at(z)[1]
    estimate = sum(function.at(z + step * turn)[0] / turn for turn in (1, 1j, -1, -1j)) / (4 * step)
    gaps = abs(slope - estimate)
    if not gaps.max() <= 1e-4 * (1 + abs(slope).max()):
        row, column = np.unravel_index(gaps.argmax(), gaps.shape)
        raise ModelError(
            f"entry ({row}, {column}) of `derivative`({z}) is {slope[row, column]:.6g}, but "
            f"`blocks` changes there at the rate {np.asarray(estimate)[row, column]:.6g}; pass the "
            "derivative of A(z), and let both take complex z"
        )


class FunctionChain(Chain):
    """A chain in discrete time given by the function A(z)."""

    def __init__(self, function: Symbol) -> None:
        self._function = function
        value, slope, _ = function.at(1)
        total = value.real.sum(axis=1)
        wrong = ~(abs(value - abs(value)).max(axis=1) <= _ROW_TOL) | ~(total <= 1 + _ROW_TOL)
        wrong |= ~np.isfinite(slope).all(axis=1)
        if wrong.any():
            row = wrong.argmax()
            raise ModelError(
                f"row {row} of `blocks`(1) is {value[row]}, but must hold probabilities that sum "
                "to at most 1, and have a finite `derivative`"
            )
        _check_derivative(function)
        self.moves = off_diagonal(np.maximum(value.real, 0))
        self.loss = np.where(total < 1 - _ROW_TOL, 1 - total, 0)
        self.drift, self.motion = slope.real.sum(axis=1) - 1, slope.real.sum(axis=1) + 1
        self.sizes = 1 + total
        self.whole = self.symbol(np.arange(function.order), False)[0]

    def period(self, phases: Array) -> int:
        symbol = self.symbol(phases, True)[0]

        def is_zero(z: complex) -> bool:
            return bool(np.linalg.svd(symbol.at(z)[0], compute_uv=False)[-1] < 1e-13)

        if is_zero(np.exp(1j)):
            return 0
        # Each cycle of a class that can descend shows the period, and none is longer than this.
        periods = range(len(phases), 1, -1)
        return next((k for k in periods if is_zero(np.exp(2j * np.pi / k))), 1)

    def symbol(self, phases: Array, is_closed: bool) -> tuple[Symbol, int]:
        within, identity = np.ix_(phases, phases), np.eye(len(phases))

        def evaluate(z: complex) -> tuple[Array, Array, Array]:
            value, slope, size = (part[within] for part in self._function.at(z))
            return value - z * identity, slope - identity, size + abs(z) * identity

        return Function(evaluate, len(phases)), 0


def _rim(chain: Chain, phases: Array) -> tuple[Array, Array]:
    """Return a closed class's zeros on the unit circle: those of G, and the others."""
    period = chain.period(phases)
    if not period:
        raise ModelError(
            f"det(zI - A(z)) is zero for every z, since the level stays bounded from phase "
            f'{phases[0]}; solve_mg1 with method="auto" solves such a chain',
            status=Status.BREAKDOWN,
        )
    law, roots = stationary_law(chain.moves[np.ix_(phases, phases)]), roots_of_unity(period)
    drift, rounding = law @ chain.drift[phases], 2e-15 * (law @ chain.motion[phases])
    return roots[: period * int(drift <= rounding)], roots[: period * int(drift >= -rounding)]


def _class_zeros(
    chain: Chain, phases: Array, is_closed: bool, rough: Array | None
) -> tuple[Array, Array, Found]:
    """Return a class's zeros on the circle, those of G and the others, and its zeros inside."""
    own, extra = _rim(chain, phases) if is_closed else (np.empty(0, dtype=complex),) * 2
    symbol, divided = chain.symbol(phases, is_closed)
    if rough is None:
        starts = Disk().lattice(len(phases) - len(own), 0)
    else:
        starts = without_nearest(np.linalg.eigvals(rough[np.ix_(phases, phases)]), own)
    return own, extra, find_zeros(symbol, starts, np.r_[own, extra][divided:], Disk(), _ATTEMPTS)


def _nulls(chain: Chain, z: Array, errors: Array, pinned: Array, ranks: Array) -> Nulls:
    """Return null vectors that vanish on the `pinned` phases."""
    found = []
    for i, zero in enumerate(z):
        value, slope, _ = chain.whole.at(zero)
        value = np.where(pinned[i, :, None], np.diag(chain.sizes), value)
        slack = errors[i] * abs(slope).sum(axis=1)
        found.append(null_vectors(value[None], chain.sizes[None], ranks[i : i + 1], slack))
    return Nulls(*map(np.concatenate, zip(*found, strict=True)))


def chain_zeros(chain: Chain, rough: Array | None) -> Zeros:
    """Return the zeros, found from the eigenvalues of a `rough` G, or else from a lattice."""
    count, classes = connected_components(chain.moves > 0, connection="strong")
    leaks = (chain.loss > 0) | ((chain.moves > 0) & (classes[:, None] != classes)).any(axis=1)
    is_closed = np.bincount(classes, leaks) == 0
    parts: list[Any] = []  # each is zeros, errors, whether minimal, and the class if on the circle
    steps = 0
    for label in range(count):
        phases = np.flatnonzero(classes == label)
        own, extra, inner = _class_zeros(chain, phases, is_closed[label], rough)
        parts += [(own, 0.0, True, label), (extra, 0.0, False, label), (*inner[:2], True, -1)]
        steps = max(steps, inner.steps)
    columns = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
    z, errors, minimal, owners = map(np.concatenate, columns)
    found, z = Zeros(), np.where(abs(z) <= _ORIGIN, 0, z)
    owners = owners[found._arrange(z, errors, minimal, steps)]
    # A zero on the circle gets the null vector that vanishes on the other closed classes.
    inside, labels = owners < 0, found._labels
    pinned = ~inside[:, None] & is_closed[classes] & (owners[:, None] != classes)
    # Equal zeros must see the very same matrix, to share one basis.
    shared = found.z[np.searchsorted(labels, labels)]
    nulls = _nulls(chain, shared, found.errors, pinned, ranks_within(labels) * inside)
    found._set(vectors=nulls.vectors.T, residuals=nulls.residuals, _shaken=nulls.shaken.T)
    return found
