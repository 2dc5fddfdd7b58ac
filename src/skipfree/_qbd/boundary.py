"""The stationary distribution of a QBD, from its solution and its boundary."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._batch import LANES_UP_TO, run
from .._diagnose import invalid_model, model_at
from .._errors import ModelError, SkipfreeError
from .._geometric import MatrixGeometric
from .._input import Array, Shape, as_capacity, as_matrix, batch_shape, spread
from .._kernels.levels import Boundary
from .._limits import require_memory
from .._options import Options
from .._solution import Index, settle
from .._status import POSITIVE, Status
from .unreached import without_unreached

if TYPE_CHECKING:
    from .solve import QBDSolution

_LANES_BYTES = 1 << 25  # of one model's workspace, beyond which a group would need too much


@dataclasses.dataclass(frozen=True, eq=False)
class BoundaryLevel:
    """Level k of a QBD's boundary: Q[k, k] = local, Q[k, k + 1] = up, Q[k + 1, k] = down.

    Parameters
    ----------
    local : array_like, (..., n_k, n_k)
    up : array_like, (..., n_k, n_(k+1)), optional
    down : array_like, (..., n_(k+1), n_k), optional
        None stands for the repeating block of the same name.
    """

    local: ArrayLike | None
    up: ArrayLike | None = None
    down: ArrayLike | None = None


class _Layout:
    """The blocks of every level, with shapes that fit, and the names that the user knows."""

    def __init__(
        self, solution: "QBDSolution", given: Sequence[Any], capacity: Any, top: Any
    ) -> None:
        down, local, up = solution._blocks.arrays()
        self.repeating = {"local": local, "up": up, "down": down}
        self.shapes: dict[str, Shape] = {"the solution": solution.shape}
        self.eps = solution._eps
        self.given = given
        self.reflect = not given
        self.levels = [self._level(k, level) for k, level in enumerate(given)]
        self.levels += [(local, up, down)] * (1 + self.reflect)
        self.sizes = [level[0].shape[-1] for level in self.levels]
        for k in range(len(given)):
            self._fit(self.name(k, "up"), self.levels[k][1], k, k + 1)
            self._fit(self.name(k, "down"), self.levels[k][2], k + 1, k)
        capacity = as_capacity(capacity)
        self.finite = capacity is not None
        self.last = len(self.levels) - 1 if capacity is None else capacity
        self.top = None if top is None else self._matrix("top", top, square=True)
        if self.top is not None and not self.finite:
            raise ModelError("`top` is the local block of the highest level; give `capacity` too")
        if self.top is not None:
            self._fit("top", self.top, self.last, self.last)
        elif self.finite and self.size(self.last) != self.size(self.last + 1):
            raise ModelError(
                f"`capacity` is {self.last}, and that level's moves up change the number of "
                "phases, so they cannot stay on it; give `top`"
            )
        self.shape = batch_shape(**self.shapes)

    def size(self, k: int) -> int:
        return self.sizes[min(k, len(self.sizes) - 1)]

    def name(self, k: int, block: str) -> str:
        own = k < len(self.given) and getattr(self.given[k], block) is not None
        return f"levels[{k}].{block}" if own else block

    def _matrix(self, name: str, value: Any, *, square: bool) -> Array:
        array, eps = as_matrix(name, value, square=square)
        self.eps = max(self.eps, eps)
        if array.shape[:-2] not in self.shapes.values():
            self.shapes[name] = array.shape[:-2]
        return array

    def _level(self, k: int, level: Any) -> tuple[Array, Array, Array]:
        if not isinstance(level, BoundaryLevel):
            raise ModelError(
                f"level {k} of the boundary is a {type(level).__name__}; pass one "
                "BoundaryLevel(local, up, down) for each level, and a list of them as *levels"
            )
        local, up, down = (
            default
            if getattr(level, block) is None
            else self._matrix(self.name(k, block), getattr(level, block), square=block == "local")
            for block, default in self.repeating.items()
        )
        return local, up, down

    def _fit(self, name: str, block: Array, source: int, target: int) -> None:
        needed = (self.size(source), self.size(target))
        if block.shape[-2:] != needed:
            raise ModelError(
                f"the boundary does not fit: `{name}` has shape {block.shape[-2:]}, but moves from "
                f"level {source} to level {target} need {needed}; give that level a block of "
                "this shape"
            )

    def row(self, k: int) -> tuple[list[Array], list[str]]:
        """Return the blocks of the moves out of level k, the local one first, and their names."""
        local, up, _ = self.levels[min(k, len(self.levels) - 1)]
        row = {self.name(k, "local"): local, self.name(k, "up"): up}
        if k == self.last and self.top is not None:
            row = {"top": self.top}
        if k or (self.reflect and "top" not in row):
            row[self.name(max(k - 1, 0), "down")] = self.levels[min(k - 1, len(self.levels) - 1)][2]
        return list(row.values()), list(row)


def _within_reach(solution: "QBDSolution", layout: _Layout) -> "QBDSolution":
    """Make padding, in `layout` too, of unstable phases that the boundary never leads to."""
    unstable = np.asarray((solution._status == 0) & (solution._facts.recurrence != POSITIVE))
    if not np.count_nonzero(unstable):
        return solution
    discrete = solution._facts.discrete
    levels = without_unreached(layout.levels, spread(unstable, layout.shape), discrete)
    if not levels:
        return solution
    from .solve import solve_qbd

    local, up, down = levels[-1]
    # The rows were checked against the precision that they came in, which is lost by now.
    row_tol = Options(row_tol=solution._row_tol).row_tolerance(solution._eps)
    inner = solve_qbd(
        down, local, up, defective=True, row_tol=row_tol, on_error="nan", workers=solution._workers
    )
    status = np.where(solution._status == 0, inner._status, solution._status)
    inner._set(_status=status, _on_error=solution._on_error, _row_tol=solution._row_tol)
    layout.levels = levels
    return inner


def stationary(
    solution: "QBDSolution", levels: Sequence[Any], capacity: Any, top: Any
) -> MatrixGeometric:
    """Return the distribution that `QBDSolution.stationary` describes."""
    layout = _Layout(solution, levels, capacity, top)
    if levels and not layout.finite:
        solution = _within_reach(solution, layout)
    shape, last, sizes = layout.shape, layout.last, layout.sizes
    states = sum(sizes[: last + 1]) + max(last + 1 - len(sizes), 0) * sizes[-1]
    widest = max(sizes)
    workspace = 8 * states * widest
    lanes = workspace < _LANES_BYTES and widest <= LANES_UP_TO
    require_memory(
        math.prod(shape) * 8 * (states + 6 * last + 12) + workspace * solution._workers,
        f"a distribution on {last + 1:,} levels" + (" for this batch" if shape else ""),
        "lower `capacity`, or leave it out if the queue is stable",
    )
    inherited = solution._stationary_status(needs_stability=not layout.finite)
    inherited = spread(inherited, shape)
    discrete = spread(solution._facts.discrete, shape)
    listed = last + layout.finite
    outputs = (
        np.empty((*shape, 1, states)),
        np.empty((*shape, listed)),
        np.zeros((*shape, listed + 1)),
    )
    row_tol = Options(row_tol=solution._row_tol).row_tolerance(layout.eps)
    u = None if layout.finite else solution.U
    kernel = Boundary(
        inherited,
        discrete,
        layout.levels,
        last,
        layout.top,
        u,
        layout.reflect,
        row_tol,
        layout.eps,
        outputs,
    )
    status, culprits, failed = run(kernel, widest, solution._workers, lanes=lanes)

    def explain(index: Index) -> SkipfreeError:
        if status[index] == Status.NOT_UNIQUE:
            return ModelError(
                "the stationary distribution is not unique: the chain has several closed classes "
                "of states; connect them at the boundary, or solve each by itself"
            )
        blocks, names = layout.row(int(culprits[index]))
        model = [model_at(block, shape, index) for block in blocks]
        error = invalid_model(model, names, 0, row_tol, target=int(discrete[index]))
        return ModelError(f"level {culprits[index]} of the chain does not fit: {error}")

    if failed:
        settle(np.where(inherited == 0, status, 0), solution._on_error, explain)
    vectors = outputs[0][..., 0, :]
    return MatrixGeometric(
        status,
        outputs[1],
        None if layout.finite else vectors[..., states - sizes[-1] :],
        None if layout.finite else solution.R,
        exponents=outputs[2],
        vectors=vectors,
        sizes=sizes,
        blocks=None if layout.finite else solution._blocks,
        on_error=solution._on_error,
        workers=solution._workers,
    )
