"""From whatever users pass to real arrays of the right shape. Values are checked in kernels."""

import math
import operator
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._errors import ModelError
from ._limits import require_memory

Array = NDArray[Any]
Shape = tuple[int, ...]

_FLOAT64 = np.dtype(np.float64)
_EPS64 = float(np.finfo(np.float64).eps)


def compact(array: Array) -> Array:
    """Return the view of `array` in which every broadcast axis has length one."""
    if 0 not in array.strides:
        return array
    return array[tuple(slice(None) if step else slice(1) for step in array.strides)]


def spread(array: Array, shape: Shape) -> Array:
    """Return `array` broadcast to `shape`, to be read only. NumPy's own is slow to do nothing."""
    return array if array.shape == shape else np.broadcast_to(array, shape)


def _densified(name: str, value: Any) -> Any:
    sparse = sys.modules.get("scipy.sparse")
    if sparse is not None and sparse.issparse(value):
        require_memory(8 * math.prod(value.shape), f"`{name}` made dense", "use fewer phases")
        return value.toarray()
    if isinstance(value, range):
        require_memory(8 * len(value), f"`{name}`", "pass fewer values at a time")
        return np.arange(value.start, value.stop, value.step)
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ModelError(f"`{name}` has masked entries; fill them first, as with .filled(0)")
    if isinstance(value, list | tuple) and sparse is not None and any(map(sparse.issparse, value)):
        return [_densified(name, item) for item in value]
    return value


def _complex_part_dropped(name: str, array: Array) -> Array:
    imaginary = compact(array).imag != 0
    if imaginary.any():
        at = tuple(int(i) for i in np.unravel_index(imaginary.argmax(), imaginary.shape))
        raise ModelError(
            f"`{name}` is complex: entry {at} is {array[at]}; rates and probabilities are real, "
            "so pass the real part if the rest is rounding"
        )
    return array.real


def as_real(name: str, value: Any, *, keep_float32: bool = False) -> tuple[Array, float]:
    """Return `value` as an aligned native float64 array, and the epsilon of its own type.

    Nothing is copied that need not be, and broadcast axes stay broadcast. Kernels read float32
    as it is, which `keep_float32` allows.
    """
    if type(value) is np.ndarray and value.dtype is _FLOAT64 and value.flags.aligned:
        return value, _EPS64
    dense = _densified(name, value)
    try:
        array = np.asarray(dense)
    except (ValueError, TypeError) as error:
        raise ModelError(
            f"`{name}` is not a rectangular array of numbers; give its rows, and its blocks, "
            "one shape"
        ) from error
    if array.dtype.kind == "O":
        try:
            if any(item is None or isinstance(item, str | bytes) for item in array.flat):
                raise TypeError("it holds None or text")
            array = array.astype(complex)
        except (ValueError, TypeError, OverflowError) as error:
            raise ModelError(f"`{name}` must hold real numbers only: {error}") from error
    if array.dtype.kind == "c":
        array = _complex_part_dropped(name, array)
    if array.dtype.kind not in "biuf":
        raise ModelError(f"`{name}` must hold real numbers, not values of type {array.dtype}")
    eps = max(_EPS64, float(np.finfo(array.dtype).eps)) if array.dtype.kind == "f" else _EPS64
    readable = array.dtype == _FLOAT64 or (keep_float32 and array.dtype == np.float32)
    if readable and array.flags.aligned:
        return array, eps
    with np.errstate(over="ignore"):
        converted = compact(array).astype(np.float64)
    if converted.shape != array.shape:
        converted = np.broadcast_to(converted, array.shape)
    return converted, eps


def as_matrix(name: str, value: Any, *, square: bool = True) -> tuple[Array, float]:
    """Return `value` with shape (..., rows, columns), and its epsilon. A scalar is 1 x 1."""
    array, eps = as_real(name, value, keep_float32=True)
    shape = array.shape
    if len(shape) < 2:
        if array.size == 1:
            return array.reshape(1, 1), eps
        raise ModelError(
            f"`{name}` has shape {shape}, but must be a matrix or a stack of matrices; for a "
            f"batch of one-phase models pass {name}[:, None, None]"
        )
    if square and shape[-1] != shape[-2]:
        raise ModelError(
            f"`{name}` has shape {shape}, but must be square in its last two axes; "
            "batch axes come first"
        )
    if not (shape[-1] and shape[-2]):
        raise ModelError(f"`{name}` has shape {shape}, but a model needs at least one phase")
    return array, eps


def as_blocks(name: str, value: Any, *, square: bool = True) -> tuple[Array, float]:
    """Return `value` with shape (..., K, rows, columns), and its epsilon.

    A flat sequence is the K blocks of a model with one phase.
    """
    array, eps = as_real(name, value, keep_float32=True)
    if array.ndim == 1:
        array = array[:, None, None]
    if array.ndim < 3:
        raise ModelError(
            f"`{name}` has shape {array.shape}, but must be a sequence of blocks, (..., K, m, m); "
            "split a row [A0 A1 ...] with np.hsplit(row, K)"
        )
    if not array.shape[-3]:
        raise ModelError(f"`{name}` has shape {array.shape}, so it holds no block")
    return as_matrix(name, array, square=square)[0], eps


def as_count(name: str, value: Any, least: int = 0) -> int:
    """Return `value` as an integer of at least `least`. A whole float such as 1e6 will do."""
    try:
        if isinstance(value, bool):
            raise TypeError
        whole = isinstance(value, float | np.floating) and float(value).is_integer()
        count = int(value) if whole else operator.index(value)
    except TypeError:
        raise ModelError(f"`{name}` must be one whole number, not {value!r}") from None
    if count < least:
        raise ModelError(f"`{name}` must be at least {least}, not {count}")
    return count


def as_capacity(value: Any, least: int = 0) -> int | None:
    """Return `value` as a whole number of at least `least`, or None if it sets no limit."""
    if value is None:
        return None
    if isinstance(value, float | np.floating | np.ndarray) and np.ndim(value) == 0:
        value = np.asarray(value).item()
        if value == math.inf:
            return None
    return as_count("capacity", value, least)


def batch_shape(**shapes: Shape) -> Shape:
    """Return the shape to which the named batch shapes broadcast."""
    distinct = set(shapes.values())
    if len(distinct) == 1:
        return distinct.pop()
    try:
        return np.broadcast_shapes(*distinct)
    except ValueError:
        found = ", ".join(f"`{name}` {shape}" for name, shape in shapes.items())
        raise ModelError(
            f"the batch shapes do not broadcast: {found}; give each axis one length, or length 1"
        ) from None


def position(flat: int, shape: Shape) -> tuple[int, ...]:
    """Return the batch index of the model that is number `flat` in C order."""
    return tuple(int(i) for i in np.unravel_index(flat, shape)) if shape else ()


def located(index: tuple[int, ...]) -> str:
    """Return the words that place a model in its batch, for the start of a message."""
    if not index:
        return ""
    return f"batch index {index[0] if len(index) == 1 else index}: "
