"""Words for a model that a kernel refused. The rules themselves are in _kernels/screen.pxi."""

from collections.abc import Sequence

import numpy as np

from ._errors import ModelError
from ._input import Array


def model_at(array: Array, shape: tuple[int, ...], index: tuple[int, ...], axes: int = 2) -> Array:
    """Return one model's part of an input whose last `axes` axes are not the batch's."""
    core = array.shape[array.ndim - axes :]
    return np.array(np.broadcast_to(array, shape + core)[index], dtype=float)


def _first(where: Array) -> tuple[int, ...]:
    return tuple(int(i) for i in np.argwhere(where)[0])


def bad_entry(blocks: Sequence[Array], names: Sequence[str], local: int) -> ModelError | None:
    """Return the error for an entry that is not a rate. Block `local` may have any diagonal."""
    # Only blocks with a suspect entry are looked at, since there may be millions.
    owners = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
    row = np.concatenate(blocks, axis=1)
    suspects = np.unique(owners[~((row >= 0) & (row < np.inf)).all(axis=0)])
    for k in suspects:
        block, name = blocks[k], names[k]
        if not np.isfinite(block).all():
            i, j = _first(~np.isfinite(block))
            found = "NaN" if np.isnan(block[i, j]) else f"infinite ({block[i, j]})"
            return ModelError(
                f"`{name}` row {i}, column {j} is {found}; every entry must be finite, so look "
                "for a division by zero or a missing value"
            )
    for k in suspects:
        block, name = blocks[k], names[k]
        negative = block < 0
        if k == local:
            np.fill_diagonal(negative, False)
        if not negative.any():
            continue
        i, j = _first(negative)
        found = f"`{name}` row {i}, column {j} is negative ({block[i, j]:.6g})"
        on_diagonal = np.count_nonzero(negative) == np.count_nonzero(negative.diagonal())
        if on_diagonal and (blocks[local].diagonal() >= 0).all():
            return ModelError(
                f"{found}, and only `{names[local]}` may have a negative diagonal; the blocks "
                f"seem to be in the wrong order, which is {', '.join(names[:4])}"
                + ", ..."
                * (len(names) > 4)
            )
        return ModelError(
            f"{found}; rates and probabilities must be nonnegative, so correct it, or clip it to "
            "zero if it is rounding"
        )
    return None


def bad_row(
    blocks: Sequence[Array],
    names: Sequence[str],
    local: int,
    tol: float,
    *,
    defective: bool | None = None,
    target: int | None = None,
) -> ModelError | None:
    """Return the error for a row that does not sum to `target`: 0, 1, or whichever is nearer.

    `defective` is None where the caller has no such keyword.
    """
    own = blocks[local].diagonal()
    out = np.hstack([b - np.diag(own) if k == local else b for k, b in enumerate(blocks)]).sum(
        axis=1
    )
    sums = out + own
    if target is None:
        target = int(not (own < -tol).any() and np.median(sums) > 0.5 - 0.5 * bool(defective))
        target |= int((own > 0).all() or (np.abs(sums - 1) <= tol).all())
    allowed = np.ones_like(sums) * tol if target else tol * out
    excess = sums - target
    wrong = ~((excess if defective else np.abs(excess)) <= allowed)
    if target and not wrong.any() and (own < -tol).any():
        i = int(own.argmin())
        return ModelError(
            f"`{names[local]}` row {i}, column {i} is negative ({own[i]:.6g}) although the rows "
            "sum to 1; probabilities must be nonnegative, and rates must sum to 0"
        )
    if not wrong.any():
        return None
    i = int(wrong.argmax())
    listed = " + ".join(names) if len(names) <= 3 else f"{names[0]} + ... + {names[-1]}"
    time = "discrete" if target else "continuous"
    found = f"row {i} of `{listed}` sums to {sums[i]:.12g}, not {target} (for {time} time)"
    if len(own) > 1 and len({block.shape for block in blocks}) == 1:
        columns = np.sum(blocks, axis=(0, 1))
        for total in (0, 1):
            if (np.abs(columns - total) <= tol * (total or np.abs(own))).all():
                return ModelError(
                    f"{found}, but the columns sum to {total}; rows are the states that moves "
                    "leave, so transpose each block"
                )
    way_out = "correct the row, or let skipfree.fill_diagonal set the diagonal"
    size = abs(excess[i]) / (1 if target else max(out[i], abs(own[i])))
    if size < 0.02:
        enough = min(10 ** np.ceil(np.log10(size * 1.01)), 0.02)
        way_out += f"; if that is rounding, pass row_tol={enough:g}"
    if defective is False and excess[i] < 0:
        way_out += "; if mass is meant to be lost, pass defective=True"
    return ModelError(f"{found}; {way_out}")


def invalid_model(
    blocks: Sequence[Array],
    names: Sequence[str],
    local: int,
    tol: float,
    *,
    defective: bool | None = None,
    target: int | None = None,
) -> ModelError:
    """Return the error for one model's blocks, which lie side by side in a row of its chain."""
    with np.errstate(all="ignore"):
        return (
            bad_entry(blocks, names, local)
            or bad_row(blocks, names, local, tol, defective=defective, target=target)
            or ModelError(
                f"the rates of `{names[local]}` and its neighbours do not fit double precision: "
                "the total out of each state must be zero or within 1e-300 to 1e308, all within "
                "a factor of 1e250, and add up within `row_tol`; rescale time, or drop the slowest"
            )
        )
