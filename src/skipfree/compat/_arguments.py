"""SMCSolver's layouts and options, turned into those of the solvers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import ModelError
from .._input import Array, as_count, as_real
from .._limits import require_memory
from .._options import one_of

_SHIFT_TYPES = {"one": "one", "tau": "tau", "dbl": "double"}
_FUNCTIONAL = {"U-Based": "u-based", "Traditional": "traditional", "Natural": "natural"}
_FUNCTIONAL |= {f"Shift{mode}": method for mode, method in _FUNCTIONAL.items()}
_SIGN, _SCHUR = {"MSignBalzer": "invariant-subspace"}, {"Schur": "invariant-subspace-schur"}
_ZERO_IS_ABSENT = ("Verbose", "RAPComp", "NonZeroBlocks")
_DEFAULT_ITERATIONS = 50  # SMCSolver's, which it also has for the mode that does not iterate

ROUTINES: dict[str, tuple[dict[str, str], tuple[str, ...]]] = {
    "QBD_CR": ({"Shift": "cr", "Basic": "cr"}, ("ShiftType",)),
    "QBD_LR": ({"Shift": "lr", "Basic": "lr"}, ("ShiftType",)),
    "QBD_FI": (_FUNCTIONAL, ("ShiftType", "StartValue")),
    "QBD_NI": ({"Sylvest": "newton"}, ("StartValue",)),
    "QBD_IS": (_SCHUR | _SIGN, ()),
    "MG1_CR": ({"ShiftPWCR": "cr", "PWCR": "cr"}, ("ShiftType", "MaxNumRoot", "EpsilonValue")),
    "MG1_FI": (_FUNCTIONAL, ("ShiftType", "StartValue", "NonZeroBlocks")),
    "MG1_NI": (
        {"RealSchurShift": "newton", "RealSchur": "newton"},
        ("ShiftType", "StartValue", "EpsilonValue"),
    ),
    # The two differ in how they store the iterates, and SMCSolver has had each as its default.
    "MG1_RR": (dict.fromkeys(("DispStruct", "Direct"), "ramaswami-reduction"), ()),
    "MG1_IS": (_SIGN | _SCHUR, ()),
}
"""The method of each `Mode`, the default first, and the options besides `Mode` and `MaxNumIt`."""


def is_empty(value: Any) -> bool:
    """Return whether `value` is None or MATLAB's []."""
    if isinstance(value, list | tuple):
        return not value or (len(value) == 1 and is_empty(value[0]))
    return value is None or 0 in getattr(value, "shape", ())


def scalar(value: Any) -> Any:
    """Return the only item of an array, since .mat files hold numbers and words as arrays."""
    return value.item() if isinstance(value, np.ndarray) and value.size == 1 else value


def flag(name: str, value: Any) -> bool:
    """Return an option that is 0 or 1."""
    if is_empty(value):
        return False
    if np.size(value) != 1 or scalar(value) not in (0, 1):
        raise ModelError(f"`{name}` is {value!r}; pass 0 or 1")
    return bool(scalar(value))


def accepted(routine: str, options: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    """Return the options that were given a value, after refusing those that are not in `names`."""
    given = {}
    for name, value in options.items():
        if name in _ZERO_IS_ABSENT and np.array_equal(scalar(value), 0):
            continue
        if is_empty(value) and name in (*names, *_ZERO_IS_ABSENT, "Boundary", "InputPiZero"):
            continue
        if name not in names:
            way_out = f"its options are {', '.join(names)}" if names else "it has no options"
            if name == "Verbose":
                way_out = "nothing here prints, so call the solver itself with history=True"
            raise ModelError(f"{routine} cannot honour `{name}`; {way_out}")
        given[name] = value
    return given


def _given(routine: str, options: Mapping[str, Any]) -> dict[str, Any]:
    return accepted(routine, options, ("Mode", "MaxNumIt", *ROUTINES[routine][1]))


def keywords(routine: str, options: Mapping[str, Any], m: int) -> dict[str, Any]:
    """Return the solver's keywords for the `options` of one of `ROUTINES`, with `m` phases."""
    modes, given = ROUTINES[routine][0], _given(routine, options)
    asked = scalar(given.get("Mode", next(iter(modes))))
    # SMCSolver's help spells the default both 'U-Based' and 'U-based'.
    mode = next((name for name in modes if name.lower() == str(asked).lower()), None)
    if mode is None:
        raise ModelError(
            f"{routine} cannot honour Mode={asked!r}; choose from {', '.join(map(repr, modes))}"
        )
    kind = one_of("ShiftType", scalar(given.get("ShiftType", "one")), _SHIFT_TYPES)
    result: dict[str, Any] = {"method": modes[mode]}
    if "Shift" in mode:
        result["shift"] = _SHIFT_TYPES[kind]
    elif kind != "one":
        shifted = next(name for name in modes if "Shift" in name)
        raise ModelError(
            f"Mode={mode!r} does not shift, so it cannot honour `ShiftType`; leave that out, or "
            f"pass a mode such as {shifted!r}"
        )
    elif not routine.endswith("IS"):  # there, moving the unit root is part of the algorithm
        result["shift"] = "none"
    for name, keyword in (("MaxNumIt", "max_iter"), ("MaxNumRoot", "max_roots")):
        if name in given:
            result[keyword] = as_count(name, scalar(given[name]), 1)
    if mode == "Schur" and result.pop("max_iter", None) not in (None, _DEFAULT_ITERATIONS):
        raise ModelError(
            "Mode='Schur' does not iterate, so it cannot honour `MaxNumIt`; leave that out, or "
            "pass Mode='MSignBalzer'"
        )
    if "StartValue" in given:
        start = given["StartValue"]
        zero = np.array_equal(scalar(start), 0)
        result["start"] = np.zeros((m, m)) if zero else matrix("StartValue", start, m, m)
    return result | {"tol": scalar(given.get("EpsilonValue"))}


def problem(routine: str, row: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the solver's `blocks` and keywords for a block `row` and an ``MG1_`` routine."""
    blocks, given = block_row(row), _given(routine, options)
    if "NonZeroBlocks" in given:
        blocks = _with_zeros(blocks, given["NonZeroBlocks"])
    return {"blocks": blocks, **keywords(routine, options, blocks.shape[-1])}


def _with_zeros(blocks: Array, numbers: Any) -> Array:
    """Return all the blocks, given A0 and those that have these `numbers`."""
    places = np.append(0, as_real("NonZeroBlocks", numbers)[0])
    whole = np.isfinite(places).all() and (places == np.floor(places)).all()
    if len(places) != len(blocks) or not whole or (np.diff(places) <= 0).any():
        raise ModelError(
            f"`NonZeroBlocks` is {places[1:]}; give each block after A0 its number, "
            f"{len(blocks) - 1} in all, as whole numbers that rise from 1 or more"
        )
    size = 8 * (float(places[-1]) + 1) * blocks[0].size
    require_memory(size, "the blocks up to the last of `NonZeroBlocks`", "use shorter jumps")
    result = np.zeros((int(places[-1]) + 1, *blocks.shape[1:]), blocks.dtype)
    result[places.astype(int)] = blocks
    return result


def matrix(name: str, value: Any, rows: int | None = None, columns: int | None = None) -> Array:
    """Return one matrix, in its own precision. A flat sequence is a row, unless it cannot be."""
    array = as_real(name, value, keep_float32=True)[0]
    if array.ndim < 2:
        array = array.reshape((-1, 1) if columns == 1 else (1, -1))
    if array.ndim > 2 or not array.size:
        raise ModelError(
            f"`{name}` has shape {array.shape}, but must be one matrix; put blocks side by side "
            "with np.hstack, or use skipfree's own solvers, which take stacks and batches"
        )
    wanted = (rows or len(array), columns or array.shape[1])
    if array.shape != wanted:
        raise ModelError(f"`{name}` has shape {array.shape}, but the other arguments need {wanted}")
    return array


def square(name: str, value: Any) -> Array:
    """Return one square matrix."""
    array = matrix(name, value)
    if len(array) != array.shape[1]:
        raise ModelError(f"`{name}` has shape {array.shape}, but must be square")
    return array


def split(name: str, array: Array, m: int, *, first: int = 0, axis: int = 1) -> Array:
    """Return the stack of the blocks, `m` long on `axis`, that follow the `first` entries."""
    length = array.shape[axis] - first
    if length < 0 or length % m:
        layout = "side by side" if axis else "one above the other"
        raise ModelError(
            f"`{name}` has shape {array.shape}, but needs {f'{first} and then ' * bool(first)}"
            f"a multiple of {m} {('rows', 'columns')[axis]}; its blocks go {layout}"
        )
    if axis:
        return array[:, first:].reshape(len(array), length // m, m).swapaxes(0, 1)
    return array[first:].reshape(length // m, m, array.shape[1])


def block_row(value: Any) -> Array:
    """Return the blocks of A = [A0 A1 ...]."""
    array = matrix("A", value)
    return split("A", array, len(array))
