"""The points of a sweep, numbered in C order and produced a span at a time."""

import enum
import math
import sys
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np

from .._errors import ModelError
from .._input import Array, Shape
from .._limits import require_memory

Columns = dict[str, Array]


def _axis(name: str, values: Any) -> Array:
    if isinstance(values, str | bytes | Mapping | set | frozenset) or not np.iterable(values):
        raise ModelError(
            f"`grid[{name!r}]` is {values!r}, but an axis is an ordered sequence of values; "
            "put a single value in a list"
        )
    if isinstance(values, range):
        require_memory(8 * len(values), f"`grid[{name!r}]`", "sweep fewer values")
        return np.arange(values.start, values.stop, values.step)
    if np.ma.is_masked(values):
        raise ModelError(f"`grid[{name!r}]` has masked entries; drop or fill them first")
    if hasattr(values, "__array__"):
        axis = np.array(values)
    else:
        items = list(values)
        plain = any(all(isinstance(x, kind) for x in items) for kind in (Number, np.bool_, str))
        plain = plain and not any(isinstance(x, enum.Enum) for x in items)
        axis = np.array(items) if plain else np.fromiter(items, object, len(items))
    if axis.ndim != 1:
        raise ModelError(
            f"`grid[{name!r}]` has shape {axis.shape}, but an axis has one dimension; pass the "
            "axes themselves and not a mesh, or a DataFrame of points"
        )
    return axis


class Grid:
    """A product of named axes, or the rows of a table."""

    def __init__(self, grid: Any) -> None:
        pandas = sys.modules.get("pandas")
        self.is_table = pandas is not None and isinstance(grid, pandas.DataFrame)
        if not self.is_table and not isinstance(grid, Mapping):
            raise ModelError(
                f"`grid` is a {type(grid).__name__}; pass a dict from the names of the model's "
                "arguments to their values, or a pandas.DataFrame with a row for each point"
            )
        names = list(grid)
        if not names:
            raise ModelError("`grid` has no axis; name at least one of the model's arguments")
        for name in names:
            if not isinstance(name, str) or name == "status" or names.count(name) > 1:
                raise ModelError(
                    f"`grid` has an axis named {name!r}; names must be distinct strings, "
                    'and "status" is kept for the outcome of each point'
                )
        self.axes: Columns = {name: _axis(name, grid[name]) for name in names}
        self.dims: tuple[str, ...] = tuple(names)
        self.shape: Shape = tuple(map(len, self.axes.values()))
        self.coords: dict[str, Any] = dict(self.axes)
        if self.is_table:
            dim = grid.index.name if isinstance(grid.index.name, str) else "point"
            while dim in (*names, "status"):
                dim += "_"
            self.dims, self.shape = (dim,), (len(grid),)
            self.coords = {name: (dim, column) for name, column in self.axes.items()}
            self.coords[dim] = grid.index.to_numpy(copy=True)
        self.size = math.prod(self.shape)
        require_memory(9 * self.size, f"a sweep of {self.size} points", "use a coarser `grid`")

    def take(self, numbers: Array) -> Columns:
        """Return the parameters of the points with these numbers."""
        if len(self.shape) == 1:
            return {name: axis[numbers] for name, axis in self.axes.items()}
        places = np.unravel_index(numbers, self.shape)
        return {name: axis[at] for (name, axis), at in zip(self.axes.items(), places, strict=True)}


def point(columns: Columns, row: int) -> dict[str, Any]:
    """Return one point as Python scalars. Dates stay NumPy's, which `item` makes integers."""
    return {
        name: column[row] if column.dtype.kind in "mM" else column.item(row)
        for name, column in columns.items()
    }


def described(columns: Columns, row: int) -> str:
    """Return one point as it would be written in a call."""
    return ", ".join(f"{name}={value!r}" for name, value in point(columns, row).items())
