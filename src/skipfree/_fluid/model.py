"""The input of a fluid queue: its shapes, its order of phases, and words for what is wrong."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._diagnose import bad_entry, bad_row, model_at
from .._errors import ModelError
from .._input import Array, Shape, as_matrix, as_real, batch_shape, compact
from .._options import Options
from .._solution import Index


class Queue(NamedTuple):
    """What the kernels of the stationary level read. The arrays broadcast to the batch."""

    options: Options
    generator: Array
    rates: Array
    eps: float
    empty: Array | None
    empty_eps: float
    status: Array
    """Has the batch's shape. A model with a failure here is not solved."""


def as_model(generator: Any, rates: Any) -> tuple[Array, Array, float, Shape]:
    """Return the generator, the rates as (..., n), the generator's epsilon, and the batch shape."""
    generator, eps = as_matrix("generator", generator)
    rates = as_real("rates", rates)[0]
    if rates.shape == generator.shape[:-1] and rates.ndim == 1:
        return generator, rates, eps, ()
    n = generator.shape[-1]
    if rates.ndim == 0 and n == 1:
        rates = rates.reshape(1)
    if rates.shape[-1:] != (n,):
        raise ModelError(
            f"`rates` has shape {rates.shape} and `generator` {generator.shape}; give one net rate "
            f"for each of the {n} phases, along the last axis"
        )
    if n > 1 and rates.shape[-2:] == (n, n) and _is_diagonal(rates):
        if generator.shape[-3:-2] == (n,) and rates.ndim < generator.ndim:
            raise ModelError(
                f"`rates` has shape {rates.shape} and could be a diagonal matrix, or one row for "
                f"each of the {n} generators; pass its diagonal for the first, or add an axis for "
                "the second, as in generator[..., None, :, :] and rates[..., None, :]"
            )
        rates = rates.diagonal(0, -2, -1)
    return (
        generator,
        rates,
        eps,
        batch_shape(generator=generator.shape[:-2], rates=rates.shape[:-1]),
    )


def _is_diagonal(matrices: Array) -> bool:
    own = compact(matrices)
    if own.shape[-2:] != matrices.shape[-2:]:
        return False
    return bool(np.count_nonzero(own) == np.count_nonzero(own.diagonal(0, -2, -1)) > 0)


def counts(rates: Array) -> tuple[Array, Array]:
    """Return the numbers of filling and of draining phases."""
    ones = np.ones(rates.shape[-1], np.float32)
    return ((rates > 0) @ ones).astype(int), ((rates < 0) @ ones).astype(int)


def splits(rates: Array, chosen: Array) -> Iterator[tuple[int, int, Array]]:
    """Yield each number of filling and draining phases among the `chosen`, and where it occurs."""
    filling, draining = counts(rates)
    base = rates.shape[-1] + 1
    codes = np.broadcast_to(filling * base + draining, chosen.shape)
    left = np.array(chosen)
    while left.any():
        code = int(codes.flat[left.argmax()])
        where = left & (codes == code)
        left &= ~where
        yield code // base, code % base, where


def rising_phases(queue: Queue, mass_at_zero: Array, chosen: Array) -> Array:
    """Return the filling phases that occur in each `chosen` model, however rarely."""
    n = queue.rates.shape[-1]

    def pick(array: Array, *core: int) -> Array:
        return np.broadcast_to(array, queue.status.shape + core)[chosen] > 0

    def spread(seen: Array, moves: Array) -> Array:
        links, new = moves.astype(np.float32), seen
        while new.any():
            new = ((new[:, None, :] @ links)[:, 0] > 0) & ~seen
            seen = seen | new
        return seen

    filling, moves = pick(queue.rates, n), pick(queue.generator, n, n)
    at_zero = moves if queue.empty is None else pick(queue.empty, n, n)
    entered = spread(pick(mass_at_zero, n), at_zero & ~filling[:, :, None]) & filling
    return spread(entered, moves) & filling


def bad_generator(
    name: str, generator: Array, tol: float, defective: bool | None
) -> ModelError | None:
    """Return the error for one model's generator, if its entries or rows are at fault."""
    with np.errstate(all="ignore"):
        error = bad_entry([generator], [name], 0)
        if error is None and (np.abs(generator.sum(axis=1) - 1) <= tol).all():
            return ModelError(
                f"row 0 of `{name}` sums to 1, not 0, as do the rest; a fluid queue runs in "
                "continuous time, so pass rates, such as rate * (P - I) for a transition matrix P"
            )
        return error or bad_row([generator], [name], 0, tol, defective=defective, target=0)


def invalid_fluid(
    generator: Array, rates: Array, eps: float, options: Options, shape: Shape, index: Index
) -> ModelError:
    """Return the error for a model that the kernel refused."""
    rates = model_at(rates, shape, index, 1)
    if not np.isfinite(rates).all():
        phase = int(np.isfinite(rates).argmin())
        found = "NaN" if np.isnan(rates[phase]) else f"infinite ({rates[phase]})"
        return ModelError(
            f"`rates` entry {phase} is {found}; every rate must be finite, so look for a division "
            "by zero or a missing value"
        )
    generator = model_at(generator, shape, index)
    return bad_generator(
        "generator", generator, options.row_tolerance(eps), options.defective
    ) or ModelError(
        "`generator` and `rates` do not fit double precision: the nonzero rates, the totals out of "
        "the phases and their ratios must each lie within 1e-300 to 1e300 and a factor of 1e250; "
        "rescale time or the level, or set the slowest to zero"
    )
