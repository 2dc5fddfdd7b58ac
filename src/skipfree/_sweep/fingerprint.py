"""Digests that change when a model would compute something else, and seldom otherwise.

A function is its code, its defaults, and the values of the variables that it reads from outside,
followed through the user's own helpers, modules and classes. Installed libraries count by name.
What a function itself writes to (a counter, a log, a cache) is state and not a parameter, and so
is what only tells it when to stop.
These digests are part of the checkpoint format: changing one orphans existing checkpoints.
"""

import collections
import contextlib
import enum
import functools
import hashlib
import importlib
import importlib.util
import inspect
import os
import site
import sys
import sysconfig
import types
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .._frozen import Frozen
from .._processes import BMAP, Process
from .source import ANY_KEY, GROWN, WHOLE, Names, Reader, outside_names

_MACHINERY = {
    *("_io", "_thread", "asyncio", "concurrent", "distributed", "itertools", "logging"),
    *("multiprocessing", "os", "queue", "tempfile", "threading", "tqdm", "unittest"),
}
"""Packages whose objects are a program's plumbing; only their type counts."""
_DRESS = ("__wrapped__", "__signature__")
_CONTAINERS = (list, tuple, dict, set, frozenset)
_INCIDENTAL = {"_random_state", "_abc_impl"}
"""Attributes that libraries hang on objects, and that differ from run to run."""


def _package(thing: Any) -> str:
    name = thing.__name__ if inspect.ismodule(thing) else getattr(thing, "__module__", None)
    return name.partition(".")[0] if isinstance(name, str) else ""


@functools.cache
def _library_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    return tuple(os.path.join(os.path.realpath(folder), "") for folder in folders)


def _hashed(*pieces: str | bytes) -> str:
    hasher = hashlib.sha256()
    for piece in pieces:
        data = piece.encode(errors="surrogatepass") if isinstance(piece, str) else piece
        hasher.update(b"%d:" % len(data))
        hasher.update(data)
    return hasher.hexdigest()


def _keys(written: Collection[Any]) -> set[Any]:
    return {place[0] for place in written if isinstance(place, tuple)}


def _without(value: Any, written: Collection[Any], axes: Collection[str] = ()) -> Any:
    """Return `value` less the places in it that are `written` to."""
    keys = _keys(written)
    if WHOLE in written or (ANY_KEY in written and isinstance(value, set)):
        return "state"
    if ANY_KEY in written and isinstance(value, dict):
        # A cache is keyed by its arguments; names are the keys of a table of parameters.
        named = {k: v for k, v in value.items() if isinstance(k, str) and k.isidentifier()}
        return {key: item for key, item in named.items() if key not in {*keys, *axes}} or "state"
    if GROWN in written and isinstance(value, list | set | dict | collections.deque):
        return "state"
    if not keys or inspect.ismodule(value):
        return value
    if isinstance(value, dict):
        return {key: item for key, item in value.items() if key not in keys}
    if isinstance(value, list | np.ndarray):
        rest = value.copy()
        for key in keys:
            with contextlib.suppress(IndexError, TypeError, ValueError):
                rest[key] = 0
        return rest
    if inspect.isclass(value):
        return _members(value, keys)
    if hasattr(value, "__dict__") and not inspect.isroutine(value):
        return [type(value), _attributes(value, keys)]
    return value


def _attributes(value: Any, skipped: Collection[str] = ()) -> dict[str, Any]:
    return {
        name: item
        for name, item in sorted(vars(value).items())
        if name not in skipped
        and name not in _INCIDENTAL
        and not isinstance(getattr(type(value), name, None), functools.cached_property)
    }


class _Walk:
    """One pass over a value and all that it refers to."""

    def __init__(self, model: Any = None, axes: Collection[str] = ()) -> None:
        self._model, self._axes = model, axes
        # The model's package is the user's, even if it is installed.
        self._home = _package(model.pyfunc if isinstance(model, np.vectorize) else model)
        self._reader = Reader()
        self._open: set[int] = set()
        self._known: dict[int, tuple[Any, str]] = {}  # holding the value keeps its id unique

    def _is_users(self, package: str) -> bool:
        if package == "skipfree":
            return False
        if package in (self._home, "__main__", ""):
            return True
        try:
            spec = importlib.util.find_spec(package)
        except ValueError:
            spec = None
        if spec is None:
            return True
        if spec.origin in ("built-in", "frozen"):
            return False
        place = spec.origin or next(iter(spec.submodule_search_locations or ()), "")
        return not os.path.realpath(place).startswith(_library_folders())

    def digest(self, value: Any) -> str:
        if isinstance(value, np.generic) and value.dtype.kind in "biufcSU":
            value = value.item() if value.itemsize <= 16 else str(value)
        if type(value) in (int, float):
            return _hashed(value.hex() if type(value) is float else hex(value))
        if value is None or value is ... or type(value) in (bool, complex, str, bytes, range):
            return _hashed(ascii(value))
        if id(value) in self._open:
            return _hashed("cycle")
        if id(value) not in self._known:
            self._open.add(id(value))
            self._known[id(value)] = value, _hashed(*self._pieces(value), *self._extras(value))
            self._open.remove(id(value))
        return self._known[id(value)][1]

    def _extras(self, value: Any) -> list[str]:
        """Return what a subclass adds to a container: a named tuple's fields and methods, say."""
        kind = type(value)
        if isinstance(value, collections.defaultdict):
            return [self.digest(value.default_factory)]
        if isinstance(value, enum.Enum):
            return [self.digest(kind)]
        if kind not in _CONTAINERS and isinstance(value, _CONTAINERS):
            own = _attributes(value) if hasattr(value, "__dict__") else {}
            return [self.digest([kind, own])] if self._is_users(_package(kind)) else []
        return []

    def _pieces(self, value: Any) -> list[Any]:
        if isinstance(value, np.ndarray):
            if value.dtype.kind in "OU" or np.ma.is_masked(value):
                items = value.ravel().tolist()
                is_text = set(map(type, items)) == {str}  # a table may have millions
                return ["array", str(value.shape), ascii(items) if is_text else self.digest(items)]
            plain = np.asarray(value, dtype=value.dtype.newbyteorder("<"))
            return ["array", plain.dtype.str, str(plain.shape), plain.tobytes()]
        if isinstance(value, list | tuple):
            return ["list" if isinstance(value, list) else "tuple", *map(self.digest, value)]
        if isinstance(value, set | frozenset):
            return ["set", *sorted(map(self.digest, value))]
        if isinstance(value, dict | types.MappingProxyType):
            return ["dict", *(self.digest(part) for item in value.items() for part in item)]
        if isinstance(value, os.PathLike):
            return ["path", os.fspath(value)]
        if isinstance(value, enum.Enum):
            return ["enum", value.name, self.digest(value.value)]
        if inspect.ismodule(value):
            # Whoever is handed a module of the user's may read anything in it.
            every = vars(value) if self._is_users(_package(value)) else {}
            contents = {k: v for k, v in sorted(every.items()) if not k.startswith(("__", "@"))}
            return ["module", value.__name__, *([self.digest(contents)] if contents else [])]
        return [piece for part in sorted(self.parts(value).items()) for piece in part]

    def parts(self, value: Any) -> dict[str, str]:
        """Return the digest of each part of `value`, by the words that name it in a message."""
        self._open.add(id(value))
        return {label: self.digest(part) for label, part in self._parts(value).items()}

    def _parts(self, value: Any) -> dict[str, Any]:
        if isinstance(value, functools.partial):
            arguments = {f"argument `{name}`": item for name, item in value.keywords.items()}
            return {"function": value.func, "positional arguments": value.args, **arguments}
        if isinstance(value, types.MethodType):
            return self._bound(value.__func__, value.__self__)
        if isinstance(value, types.FunctionType) and self._is_own_code(value):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, property):
            return {"code": value.fget}
        if isinstance(value, functools.cached_property):
            return {"code": value.func}
        if _package(type(value)) in _MACHINERY:
            return {"type": type(value).__name__}
        if self._is_users(_package(type(value))):
            call = inspect.getattr_static(type(value), "__call__", None)
            if isinstance(call, types.FunctionType):
                return self._bound(call, value)
        elif isinstance(value, np.vectorize):  # which NumPy 1.26 does not mark as a wrapper
            return {"function": value.pyfunc, "closure": _closure(value)}
        elif hasattr(value, "__wrapped__"):
            return {"function": value.__wrapped__, "closure": _closure(value)}
        elif inspect.isroutine(value) or isinstance(value, np.ufunc):
            owner = getattr(value, "__self__", None)
            data = isinstance(owner, np.ndarray | Mapping | tuple)
            return {
                "name": getattr(value, "__name__", ""),
                "data": data and owner,
                "closure": _closure(value),
            }
        return {"type": type(value), "state": _state(value)}

    def _is_own_code(self, function: types.FunctionType) -> bool:
        # functools.wraps copies __module__, but not the globals.
        return self._is_users(function.__globals__.get("__name__", "").partition(".")[0])

    def _bound(self, function: Any, owner: Any) -> dict[str, Any]:
        written: Collection[Any] = ()
        if isinstance(function, types.FunctionType) and function.__code__.co_argcount:
            written = self._reader.read(function)[1].get(function.__code__.co_varnames[0], ())
        kept = _without(owner, set(written) - {WHOLE})
        if kept is owner and not isinstance(owner, type):
            kept = [type(owner), _state(owner)]
        return {"function": function, "object": kept}

    def _class(self, kind: type) -> dict[str, Any]:
        if not self._is_users(_package(kind)):
            return {"name": f"{_package(kind)}.{kind.__name__}"}
        return _members(kind)

    def _function(self, function: types.FunctionType) -> dict[str, Any]:
        code, writes = self._reader.read(function, is_model=function is self._model)
        names = outside_names(function.__code__)
        scope = function.__globals__
        outside = {name: scope[name] for name in names.loaded if name in scope} | _closure(function)
        for name in names.imports:
            with contextlib.suppress(ImportError):
                absolute = importlib.util.resolve_name(name, scope.get("__package__"))
                if self._is_users(absolute.partition(".")[0]):
                    outside[name] = importlib.import_module(absolute)
        parts = {"code": code, "defaults": [function.__defaults__, function.__kwdefaults__]}
        for name, value in sorted(outside.items()):
            written = writes.get(name, set())
            parts[f"`{name}`"] = self._opened(
                name, _without(value, written, self._axes), names, written
            )
        counters = _keys(writes.get(function.__code__.co_name, ()))
        if attributes := _attributes(function, {*counters, *_DRESS}):
            parts["attributes"] = attributes
        return parts

    def _opened(
        self, label: str, value: Any, names: Names, written: set[Any], outer: tuple[Any, ...] = ()
    ) -> Any:
        """Return, for one of the user's modules, those of its variables that have these `names`."""
        if not inspect.ismodule(value) or not self._is_users(_package(value)):
            return value
        if value in outer:
            return value.__name__
        if label in names.handed_on:
            return value
        return {
            name: self._opened(name, vars(value)[name], names, set(), (*outer, value))
            for name in sorted(names.attributes & vars(value).keys())
            if (name,) not in written
        }


def _members(kind: type, skipped: Collection[str] = ()) -> dict[str, Any]:
    """Return the parts of one of the user's classes."""
    every, private = dict(vars(kind)), "__"
    if issubclass(kind, enum.Enum):  # whose private tables grow as flags are combined
        every, private = every | {k: v.value for k, v in kind.__members__.items()}, "_"
    members = {
        name: member
        for name, member in sorted(every.items())
        if name not in _INCIDENTAL
        and name not in skipped
        and not isinstance(member, types.MemberDescriptorType | types.GetSetDescriptorType)
        # Of the special names, keep the methods that the user wrote.
        and (not name.startswith(private) or _has_file(member))
    }
    return {"code": members, "bases": kind.__bases__}


def _has_file(member: Any) -> bool:
    return isinstance(member, types.FunctionType) and (
        member.__code__.co_qualname.endswith(f".{member.__name__}")
        and member.__code__.co_filename != "<string>"
    )


def _closure(function: Any) -> dict[str, Any]:
    found = {}
    if isinstance(function, types.FunctionType):
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            with contextlib.suppress(ValueError):  # not assigned yet
                found[name] = cell.cell_contents
    return found


def _state(value: Any) -> Any:
    """Return the data that an object holds, without what it merely caches."""
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series | pandas.Index):
        return [value.to_numpy(), [axis.to_numpy() for axis in getattr(value, "axes", ())]]
    if isinstance(value, BMAP):
        return [factor.blocks for factor in value.factors]
    if _package(type(value)) == "skipfree" and hasattr(value, "__dict__"):
        every = _attributes(value)
        public = {name: item for name, item in every.items() if not name.startswith("_")}
        # A law is its public parameters, whatever a later version keeps beside them.
        is_law = isinstance(value, Process) or not isinstance(value, Frozen)
        return public if is_law and public.keys() - {"shape", "status"} else every
    try:
        recipe = value.__reduce_ex__(4)  # what pickle would store; nothing is pickled
    except Exception:
        return _attributes(value) if hasattr(value, "__dict__") else None
    if isinstance(recipe, str):
        return recipe
    _, arguments, state, members, entries = (*recipe, None, None, None)[:5]
    if isinstance(state, dict):
        caches = (
            vars(value).keys() - _attributes(value).keys() if hasattr(value, "__dict__") else ()
        )
        state = {key: state[key] for key in sorted(state, key=str) if key not in caches}
    return [arguments, state, [list(rest) for rest in (members, entries) if rest is not None]]


def digest(value: Any) -> str:
    """Return the digest of any value."""
    return _Walk().digest(value)


def fingerprint(model: Any, axes: Collection[str] = ()) -> dict[str, str]:
    """Return the digests of a model's parts, by the words that name each part in a message."""
    inner = model
    while isinstance(inner, functools.partial):
        inner = inner.func
    return _Walk(inner, axes).parts(model)
