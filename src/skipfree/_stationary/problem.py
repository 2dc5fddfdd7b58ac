"""Running a family's kernel on a chain and its boundary, and the words for what goes wrong."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._diagnose import bad_entry, bad_row
from .._errors import ConvergenceError, ModelError, SkipfreeError
from .._input import Array, Shape
from .._options import Options
from .._solution import Index, settle
from .._status import Status

_EVERY_ENTRY = 1e-16
"""The `tol` at which the solvers keep each entry of G or R to relative accuracy."""


class Problem:
    """What the kernels read. `found` is G, its first block row, or R.

    `top` holds the block rows of the boundary, and `eps` is the precision of what the user gave for
    it, or None if it was all made from the chain's blocks.
    """

    def __init__(
        self,
        solution: Any,
        shape: Shape,
        blocks: Array,
        found: Array,
        top: Array,
        eps: float | None,
    ) -> None:
        self.solution, self.shape = solution, shape
        self.blocks, self.found, self.top = blocks, found, top
        self.inherited = solution._stationary_status()
        self.options = Options(row_tol=solution._row_tol, defective=solution._defective)
        self.eps, self.given = solution._eps, eps is not None
        self.row_tol = self.options.row_tolerance(max(eps or 0, self.eps))

    def bad_rows(
        self, index: Index, level: int, blocks: Sequence[Array], names: Sequence[str], local: int
    ) -> ModelError | None:
        """Return the error, if any, for one model's block row of `level`."""
        discrete = int(np.broadcast_to(self.solution._facts.discrete, self.shape)[index])
        with np.errstate(all="ignore"):
            error = bad_entry(blocks, names, local) or bad_row(
                blocks, names, local, self.row_tol, target=discrete
            )
        return error and ModelError(f"at level {level}, {error}")

    def solve(
        self,
        attempt: Callable[[], Array],
        again: Callable[..., Array],
        fault: Callable[[Index], ModelError | None],
    ) -> Array:
        """Return the status of each distribution, or raise.

        `attempt` runs the kernel, `again` is the family's solver, and `fault` explains a boundary.
        """
        solution, status = self.solution, attempt()
        if not status.any():
            return status
        if (rough := (status == Status.NOT_CONVERGED) & (self.inherited == 0)).any():
            self._solve_again(rough, again)
            status = attempt()

        def explain(index: Index) -> SkipfreeError:
            if status[index] == Status.INVALID:
                return fault(index) or ModelError(
                    "the rows at the boundary miss their sum by just over `row_tol`; correct them"
                )
            if status[index] == Status.NOT_UNIQUE:
                return ModelError(
                    "the stationary distribution is not unique: the chain has several closed "
                    "classes of states; join them through `boundary`, or solve each on its own"
                )
            return ConvergenceError(
                "the stationary probabilities cannot be had in double precision: the tail decays "
                "too slowly, or the rates span too much; lower the load, or drop the rarest phases"
            )

        settle(np.where(self.inherited == 0, status, 0), solution._on_error, explain)
        return status

    def _solve_again(self, rough: Array, again: Callable[..., Array]) -> None:
        """Replace the matrices whose small entries a few linear steps could not put right."""
        blocks = np.broadcast_to(self.blocks, self.shape + self.blocks.shape[-3:])[rough]
        self.found = np.broadcast_to(self.found, self.shape + self.found.shape[-2:]).copy()
        self.found[rough] = again(
            blocks,
            tol=_EVERY_ENTRY,
            row_tol=self.options.row_tolerance(self.eps),
            on_error="nan",
            workers=self.solution._workers,
        )
