"""What a function's code says, in a form that is the same on every version of Python."""

import ast
import dis
import linecache
import types
import warnings
from collections.abc import Iterator
from typing import Any

Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda

WHOLE = "whole"
"""Among the places that a function writes to in a variable: the variable itself."""
GROWN = "grown"
"""Among those places: the end of a list or the like, which serves as a log."""
ANY_KEY = "any key"
"""Among those places: an item whose key is computed."""

_INERT = {"ctx", "kind", "type_comment", "annotation", "returns", "type_params"}
_GROWS = {"append", "appendleft", "extend", "add", "clear"}


def nested(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yield `code` and that of every function, class and comprehension inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from nested(constant)


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _canonical(node: Any, *, top: bool = False) -> Any:
    """Return the tree as nested lists. Empty fields go, since new versions add such fields."""
    if isinstance(node, list):
        return [_canonical(item) for item in node if not _is_docstring(item)]
    if isinstance(node, ast.Constant):
        return ["Constant", node.value]
    if isinstance(node, ast.JoinedStr):  # some versions put empty strings among the pieces
        return ["f", _canonical([v for v in node.values if getattr(v, "value", None) != ""])]
    if not isinstance(node, ast.AST):
        return node
    # The outer function's decorators are seen in the objects that they made.
    skipped = _INERT | {"name", "decorator_list"} if top else _INERT
    fields = sorted(item for item in ast.iter_fields(node) if item[0] not in skipped)
    kept = [[name, _canonical(value)] for name, value in fields if value not in (None, [])]
    return [type(node).__name__, kept]


def _compiled(code: Any) -> Any:
    if not isinstance(code, types.CodeType):
        return code
    counts = [code.co_argcount, code.co_kwonlyargcount]
    names = [code.co_names, code.co_varnames, code.co_freevars]
    return [code.co_code, code.co_exceptiontable, counts, names, [*map(_compiled, code.co_consts)]]


def _holds(node: ast.expr, code: types.CodeType) -> bool:
    """Whether every instruction of `code` that has a place in the text lies within `node`."""
    start, end = (node.lineno, node.col_offset), (node.end_lineno or 0, node.end_col_offset or 0)
    places = [
        ((line, column), (last_line, last_column))
        for line, last_line, column, last_column in code.co_positions()
        if line and last_line and column is not None and last_column
    ]
    return bool(places) and all(start <= first and last <= end for first, last in places)


def _definition(tree: ast.Module, code: types.CodeType) -> Definition | None:
    lambdas = []
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef) and node.name == code.co_name:
            if min(part.lineno for part in (node, *node.decorator_list)) == code.co_firstlineno:
                return node
        elif isinstance(node, ast.Lambda) and node.lineno == code.co_firstlineno:
            lambdas.append(node)
    if code.co_name != "<lambda>":
        return None
    if len(lambdas) > 1:
        lambdas = [node for node in lambdas if _holds(node.body, code)]
    return lambdas[-1] if lambdas else None  # the walk reaches the innermost last


class Reader:
    """Finds the definitions of functions, parsing each file once."""

    def __init__(self) -> None:
        self._files: dict[str, tuple[ast.Module, list[types.CodeType]]] = {}

    def _file(self, function: types.FunctionType) -> tuple[ast.Module, list[types.CodeType]]:
        path = function.__code__.co_filename
        if path not in self._files:
            linecache.checkcache(path)
            text = "".join(linecache.getlines(path, function.__globals__))
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    module = compile(text, path, "exec", dont_inherit=True)
                    self._files[path] = ast.parse(text), list(nested(module))
            except (SyntaxError, ValueError):
                self._files[path] = ast.parse(""), []
        return self._files[path]

    def read(self, function: types.FunctionType) -> tuple[Any, dict[str, set[Any]]]:
        """Return the code of `function` as plain data, and what it writes to in each variable.

        The source is believed only if it compiles to the code that will run. A file that was
        edited after its import does not, and then the bytecode speaks instead.
        """
        code = function.__code__
        tree, compiled = self._file(function)
        node = _definition(tree, code)
        writes = _writes(node) if node else {}
        for instruction in (i for inner in nested(code) for i in dis.get_instructions(inner)):
            if instruction.opname in ("STORE_GLOBAL", "STORE_DEREF"):
                writes.setdefault(instruction.argval, set()).add(WHOLE)
        running = _compiled(code)
        twins = (c for c in compiled if c.co_firstlineno == code.co_firstlineno)
        if node and any(_compiled(twin) == running for twin in twins):
            return _canonical(node, top=True), writes
        return running, writes


def _key(node: ast.expr) -> Any:
    try:
        key = ast.literal_eval(node)
        hash(key)
    except (ValueError, TypeError):
        return ANY_KEY
    return (key,)


def _writes(definition: Definition) -> dict[str, set[Any]]:
    """Return the places written to in each variable: GROWN, ANY_KEY, or a key in a 1-tuple."""
    writes: dict[str, set[Any]] = {}
    for node in ast.walk(definition):
        target: ast.expr
        if isinstance(node, ast.Subscript | ast.Attribute) and isinstance(node.ctx, ast.Store):
            target = node
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", None) in _GROWS:
            target = node.func.value  # type: ignore[attr-defined]
        else:
            continue
        steps = []
        while isinstance(target, ast.Subscript | ast.Attribute):
            steps.append(_key(target.slice) if hasattr(target, "slice") else (target.attr,))
            target = target.value
        # A write two steps down is not followed: leaving out the first step would hide too much.
        if isinstance(target, ast.Name) and len(steps) <= 1:
            writes.setdefault(target.id, set()).add(steps[0] if steps else GROWN)
    return writes


def outside_names(code: types.CodeType) -> tuple[set[str], set[str], set[str]]:
    """Return the globals that `code` reads, the attributes it may read, and what it imports."""
    loaded, imports = set(), set()
    attributes: set[str] = set()
    for inner in nested(code):
        attributes.update(inner.co_names)
        steps = [step for step in dis.get_instructions(inner) if step.opname != "EXTENDED_ARG"]
        for at, step in enumerate(steps):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                loaded.add(step.argval)
            elif step.opname == "IMPORT_NAME":
                imports.add("." * steps[at - 2].argval + step.argval)
    return loaded, attributes, imports
