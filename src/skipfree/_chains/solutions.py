"""What the solvers of the three families return."""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._distribution import LevelDistribution
from .._frozen import read_only
from .._input import Array
from .._options import Options
from .._snapshot import Snapshot
from .._solution import Solution
from .._status import Status
from .blocks import as_chain


class _ChainSolution(Solution):
    _blocks: Snapshot
    _eps: float
    _row_tol: float | None
    _defective: bool

    def _root(self, status: Array) -> Array:
        """Return the root tau of the blocks read as of M/G/1 type, or NaN where `status` is set."""
        from .._methods.shifts import root

        options = Options(defective=self._defective, row_tol=self._row_tol, workers=self._workers)
        chain = as_chain(self._blocks.arrays()[0], self._eps, options)[0]
        valid = np.flatnonzero(status == Status.SUCCESS)
        tau = np.full(status.size, np.nan)
        tau[valid] = root(chain.among(valid), self._workers).tau
        return tau.reshape(self.shape)


class MG1Solution(_ChainSolution):
    """The minimal nonnegative solution of ``G = A_0 + A_1 G + A_2 G^2 + ...``.

    Attributes
    ----------
    G : ndarray, (..., m, m)
        ``G[i, j]`` is the probability that, from phase i, the level below is first entered in j.
    shape, drift, recurrence, method, iterations, residual, status, success, history
        As for every solution; see docs/api.md.
    """

    G: Array

    @functools.cached_property
    def decay_rate(self) -> Any:
        """``1 / z`` for the least ``z > 1`` with ``sp(A_0 + A_1 z + A_2 z^2 + ...) = z``.

        Stationary probabilities fall by this factor from level to level, in the limit. A model
        that is not positive recurrent raises `UnstableError`, or has NaN under ``on_error="nan"``.
        """
        return read_only(np.asarray(1 / self._root(self._stationary_status())))[()]

    def stationary(
        self, boundary: ArrayLike | None = None, down: ArrayLike | None = None
    ) -> LevelDistribution:
        """Solve ``pi P = pi``, or ``pi Q = 0``, by the recursion of Ramaswami (1988).

        Parameters
        ----------
        boundary : sequence of array_like, optional
            B_0, B_1, ...: the blocks from level 0 to levels 0, 1, ... Level 0 may have another
            number of phases. By default a move below level 0 ends at level 0.
        down : array_like, optional
            The block from level 1 to level 0; by default block 0.

        Returns
        -------
        LevelDistribution

        Raises
        ------
        UnstableError
            If the chain is not positive recurrent.
        ModelError
            If the boundary does not fit the chain.

        Examples
        --------
        Pairs of customers arrive at rate 1, and are served one by one at rate 4:

        >>> from skipfree import solve_mg1
        >>> round(float(solve_mg1([4, -5, 0, 1]).stationary().mean()), 12)
        1.5
        """
        from .. import _stationary

        return _stationary.mg1(self, boundary, down)


class GIM1Solution(_ChainSolution):
    """The minimal nonnegative solution of ``R = A_0 + R A_1 + R^2 A_2 + ...``.

    Attributes
    ----------
    R : ndarray, (..., m, m)
        The rate matrix: above the boundary, ``level(k + 1) = level(k) @ R``.
    shape, drift, recurrence, method, iterations, residual, status, success, history
        As for every solution; see docs/api.md.
    """

    R: Array

    @functools.cached_property
    def caudal(self) -> Any:
        """``sp(R)``: the least ``z > 0`` with ``sp(A_0 + A_1 z + A_2 z^2 + ...) = z``.

        This caudal characteristic is the factor by which stationary probabilities fall from level
        to level, in the limit. It is 1 for a chain that neither drifts down nor loses mass.
        """
        tau = self._root(self._stationary_status(needs_stability=False))
        return read_only(np.asarray(np.minimum(tau, 1)))[()]

    def stationary(
        self, boundary: ArrayLike | None = None, up: ArrayLike | None = None
    ) -> LevelDistribution:
        """Solve ``pi P = pi``, or ``pi Q = 0``, where ``pi[k + 1] = pi[k] R`` from level 1 on.

        Parameters
        ----------
        boundary : sequence of array_like, optional
            B_0, B_1, ...: the blocks from levels 0, 1, ... to level 0. Level 0 may have another
            number of phases. By default a move below level 0 ends at level 0.
        up : array_like, optional
            The block from level 0 to level 1; by default block 0.

        Returns
        -------
        LevelDistribution

        Raises
        ------
        UnstableError
            If the chain is not positive recurrent.
        ModelError
            If the boundary does not fit the chain.

        Examples
        --------
        Customers arrive at rate 3, and leave in pairs at rate 4:

        >>> from skipfree import solve_gim1
        >>> round(float(solve_gim1([3, -7, 0, 4]).stationary().mean()), 12)
        1.0
        """
        from .. import _stationary

        return _stationary.gim1(self, boundary, up)


class NSFSolution(_ChainSolution):
    """Where a chain that falls up to N levels at once first lands below its level.

    Attributes
    ----------
    first_row : ndarray, (..., m, N m)
        ``[G_N ... G_1]``, side by side. ``G_r[i, j]`` is the probability that, from phase i, the
        first state on a lower level is r levels down and in phase j.
    G : ndarray, (..., N m, N m)
        G of the M/G/1-type chain that takes N levels as one. It begins with `first_row`.
    depth : int
        N.
    shape, drift, recurrence, method, iterations, residual, status, success, history
        As for every solution; see docs/api.md.
    """

    first_row: Array
    G: Array
    depth: int

    def stationary(self, boundary: ArrayLike | None = None) -> LevelDistribution:
        """Solve ``pi P = pi``, or ``pi Q = 0``.

        Parameters
        ----------
        boundary : array_like, (..., N, J, m, m), optional
            The first N block rows: ``boundary[i][j]`` goes from level i to level j. By default a
            move below level 0 ends at level 0.

        Returns
        -------
        LevelDistribution
            Of the chain's own levels, not the reblocked ones.

        Raises
        ------
        UnstableError
            If the chain is not positive recurrent.
        ModelError
            If the boundary does not fit the chain.

        Examples
        --------
        Customers arrive at rate 3, and leave in pairs at rate 4:

        >>> from skipfree import solve_nsf
        >>> round(float(solve_nsf([4, 0, -7, 3], depth=2).stationary().mean()), 12)
        1.0
        """
        from .. import _stationary

        return _stationary.nsf(self, boundary)
