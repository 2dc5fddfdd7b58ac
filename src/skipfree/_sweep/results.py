"""The outputs of a run of points, and how small runs are gathered into a larger one."""

import math
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import ModelError
from .._input import Array
from .._limits import require_memory
from .._solution import failures
from .._status import Status

Span = tuple[int, int]
"""The points numbered from the first up to, but not including, the second."""


class OutputError(ModelError):
    """The model returned something that cannot be stored: a bug, never a bad point."""


def _named(returned: Any, is_point: bool) -> Mapping[Any, Any]:
    pandas = sys.modules.get("pandas")
    if isinstance(returned, Mapping):
        return returned
    if isinstance(returned, tuple) and hasattr(returned, "_asdict"):
        return returned._asdict()
    if pandas is not None and isinstance(returned, pandas.DataFrame):
        return dict(returned.items())
    is_row = is_point and pandas is not None and isinstance(returned, pandas.Series)
    if is_row and all(isinstance(name, str) for name in returned.index):
        return dict(returned.items())
    if isinstance(returned, tuple):
        raise OutputError("`model` returned a tuple; name the outputs by returning a dict")
    return {"value": returned}


def _split_dims(value: Any, is_point: bool) -> tuple[tuple[str, ...] | None, Any]:
    """Take apart ``(names of the extra dimensions, values)``, or a DataArray."""
    xarray = sys.modules.get("xarray")
    if xarray is not None and isinstance(value, xarray.DataArray):
        return tuple(map(str, value.dims[0 if is_point else 1 :])), value.values
    if type(value) is tuple and len(value) == 2 and not isinstance(value[1], str):
        names = (value[0],) if isinstance(value[0], str) else value[0]
        if isinstance(names, tuple | list) and all(isinstance(name, str) for name in names):
            return tuple(names), value[1]
    return None, value


def _stored(name: str, value: Any) -> Array:
    """Return a copy of `value` in a type that needs no pickle."""
    try:
        array = np.ma.filled(value * 1.0, np.nan) if np.ma.is_masked(value) else np.array(value)
        if array.dtype.kind == "O":
            array = np.array(array.tolist())
    except ValueError:
        raise OutputError(f"output {name!r} is ragged; give its rows one length") from None
    if array.dtype.kind not in "biufcU":
        found = type(array.flat[0]).__name__ if array.size else array.dtype
        raise OutputError(
            f"output {name!r} holds a {found}, but only numbers and text are stored; "
            "have `model` return a dict of the figures you want"
        )
    return array


class Results:
    """Outputs and status of `size` points; the first axis of every array runs over the points."""

    def __init__(self, size: int) -> None:
        self.status: Array = np.zeros(size, dtype=np.int8)
        self.values: dict[str, Array] = {}
        self.dims: dict[str, tuple[str, ...]] = {}
        self.constants: list[str] = []
        """The outputs that the model gave as one value for a whole chunk."""
        self.refusals = 0
        """How many points failed with an error about the call rather than about one model."""
        self.refusal = ""
        """One such message, since the status alone would not lead to the cause."""

    @classmethod
    def of(cls, returned: Any, size: int | None) -> "Results":
        """Read what the model returned for `size` points, or for one point of scalars."""
        results = cls(size or 1)
        for name, value in _named(returned, size is None).items():
            if not isinstance(name, str):
                raise OutputError(f"`model` returned an output named {name!r}; names are strings")
            dims, value = _split_dims(value, size is None)
            array = _stored(name, value)
            if size is None:
                array = array[None]
            elif array.ndim == 0:
                array = np.full(size, array)
                results.constants.append(name)
            elif len(array) != size:
                raise OutputError(
                    f"output {name!r} has shape {array.shape} for a chunk of {size} points; its "
                    "first axis must run over the points"
                )
            if dims is None:
                dims = tuple(f"{name}_dim_{k}" for k in range(array.ndim - 1))
            if not len(dims) == len(set(dims)) == array.ndim - 1:
                raise OutputError(
                    f"output {name!r} has shape {array.shape[1:]} at each point, but names the "
                    f"dimensions {dims}; give each extra dimension one name of its own"
                )
            if name != "status":
                results.values[name], results.dims[name] = array, dims
            elif array.ndim == 1 and array.dtype.kind in "iu" and _are_codes(array):
                results.status = array.astype(np.int8)
            else:
                raise OutputError(
                    'output "status" must hold one `Status` code for each point; '
                    "give anything else another name"
                )
        if not results.values:
            raise OutputError("`model` returned no output; return a dict of the figures you want")
        return results

    def has_nan(self) -> Array:
        """Return whether any output of each point is NaN."""
        found = np.zeros(len(self.status), dtype=bool)
        for array in self.values.values():
            if array.dtype.kind in "fc":
                found |= np.isnan(array).any(axis=tuple(range(1, array.ndim)))
        return found

    def put(self, rows: slice | Array, part: "Results") -> None:
        """Store `part`, which has no outputs if all its points raised, at `rows`."""
        self.status[rows] = part.status
        self.refusals += part.refusals
        self.refusal = self.refusal or part.refusal
        if part.values and not self.values:
            self._allocate(part)
        if part.values and part.values.keys() != self.values.keys():
            raise OutputError(
                f"`model` returned the outputs {list(part.values)} here and {list(self.values)} "
                "elsewhere; return the same names at every point"
            )
        for name, new in part.values.items():
            old = self.values[name]
            if _layout(new, part.dims[name]) != _layout(old, self.dims[name]):
                raise OutputError(
                    f"output {name!r} is {_layout(new, part.dims[name])} here and "
                    f"{_layout(old, self.dims[name])} elsewhere; give it one shape at every "
                    "point, by padding if need be"
                )
            if new.dtype != old.dtype:
                old = self.values[name] = old.astype(np.result_type(old, new), copy=False)
            old[rows] = new

    def _allocate(self, part: "Results") -> None:
        size = len(self.status)
        each = sum(math.prod(a.shape[1:]) * a.itemsize for a in part.values.values())
        require_memory(size * each, f"the outputs of {size} points", "use a coarser `grid`")
        self.dims = dict(part.dims)
        for name, array in part.values.items():
            self.values[name] = np.zeros((size, *array.shape[1:]), dtype=array.dtype)

    def failed(self) -> Array:
        """Return whether each point is without an answer."""
        return failures(self.status)

    def blank_failures(self) -> None:
        """Make every output of a failed point NaN, or empty if it is text."""
        failed = self.failed()
        for name, array in self.values.items():
            if array.dtype.kind in "biu":
                array = self.values[name] = array.astype(float)
            array[failed] = "" if array.dtype.kind == "U" else np.nan


def _are_codes(array: Array) -> bool:
    return bool(array.min() >= 0 and array.max() <= max(Status))


def _layout(array: Array, dims: tuple[str, ...]) -> str:
    kind = "text" if array.dtype.kind == "U" else "numeric"
    return f"{kind} with shape {dict(zip(dims, array.shape[1:], strict=True)) or ()}"
