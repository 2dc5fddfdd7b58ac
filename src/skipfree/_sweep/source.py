"""What a function's code says, in a form that is the same on every version of Python."""

import ast
import builtins
import dis
import linecache
import types
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda

WHOLE = "whole"
"""Among the places that a function writes to in a variable: the variable itself."""
GROWN = "grown"
"""Among those places: the end of a list or the like, which serves as a log."""
ANY_KEY = "any key"
"""Among those places: an item whose key is computed."""

_INERT = {"ctx", "kind", "type_comment", "annotation", "returns", "type_params"}
_LOADS = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF")
_MERGES = {"update", "setdefault"}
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

    def read(
        self, function: types.FunctionType, *, is_model: bool = False
    ) -> tuple[Any, dict[str, set[Any]]]:
        """Return the code of `function` as plain data, and the places that are mere state.

        The source is believed only if it compiles to the code that will run. A file that was
        edited after its import does not, and then the bytecode speaks instead.
        """
        code = function.__code__
        tree, compiled = self._file(function)
        node = _definition(tree, code)
        writes = _writes(node) if node else {}
        for name, places in _brakes(node, is_model).items() if node else ():
            writes.setdefault(name, set()).update(places)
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
        whole = GROWN
        if isinstance(node, ast.Subscript | ast.Attribute) and isinstance(node.ctx, ast.Store):
            target = node
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", None) in _GROWS:
            target = node.func.value  # type: ignore[attr-defined]
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", None) in _MERGES:
            target, whole = node.func.value, ANY_KEY  # type: ignore[attr-defined]
        else:
            continue
        steps = []
        while isinstance(target, ast.Subscript | ast.Attribute):
            steps.append(_key(target.slice) if hasattr(target, "slice") else (target.attr,))
            target = target.value
        # A write two steps down is not followed: leaving out the first step would hide too much.
        if isinstance(target, ast.Name) and len(steps) <= (whole == GROWN):
            writes.setdefault(target.id, set()).add(steps[0] if steps else whole)
    return writes


def _head(node: ast.AST, parents: dict[ast.AST, ast.AST]) -> Any:
    """Return the place in a variable that this use of it touches."""
    parent = parents[node]
    if isinstance(parent, ast.Subscript) and parent.value is node:
        return _key(parent.slice)
    return ANY_KEY


def _stops(node: ast.AST, is_model: bool) -> bool:
    """Whether `node` is an `if` that does nothing but end the sweep."""
    if not isinstance(node, ast.If) or node.orelse or not isinstance(node.body[0], ast.Raise):
        return False
    raised = node.body[0].exc
    name = getattr(getattr(raised, "func", raised), "id", "")
    # Only the model's own errors are known to be caught by nobody.
    return name in ("KeyboardInterrupt", "SystemExit") or (is_model and hasattr(builtins, name))


def _brakes(definition: Definition, is_model: bool) -> dict[str, set[Any]]:
    """Return the places that only decide when to stop, such as a deadline: WHOLE, or keys."""
    nodes = list(ast.walk(definition))
    if any(isinstance(node, ast.Try | ast.TryStar | ast.NamedExpr) for node in nodes):
        return {}
    parents = {child: node for node in nodes for child in ast.iter_child_nodes(node)}
    body = definition.body if isinstance(definition.body, list) else []
    guarded = {part for node in body if _stops(node, is_model) for part in ast.walk(node)}
    inside: dict[str, set[Any]] = {}
    outside: dict[str, set[Any]] = {}
    for node in nodes:
        if isinstance(node, ast.Name):
            uses = inside if node in guarded else outside
            uses.setdefault(node.id, set()).add(_head(node, parents))
    return {
        name: places - outside[name] - {ANY_KEY} if name in outside else {WHOLE}
        for name, places in inside.items()
        if ANY_KEY not in outside.get(name, ())
    }


class Names(NamedTuple):
    """What a function refers to outside itself."""

    loaded: set[str]  # globals
    attributes: set[str]
    imports: set[str]
    handed_on: set[str]  # variables and attributes used whole, not just for an attribute


def outside_names(code: types.CodeType) -> Names:
    """Return the names in `code`, by their use."""
    loaded, imports, handed_on = set(), set(), set()
    attributes: set[str] = set()
    for inner in nested(code):
        attributes.update(inner.co_names)
        steps = [step for step in dis.get_instructions(inner) if step.opname != "EXTENDED_ARG"]
        for at, step in enumerate(steps):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                loaded.add(step.argval)
            elif step.opname == "IMPORT_NAME":
                imports.add("." * steps[at - 2].argval + step.argval)
            if step.opname in _LOADS and steps[at + 1].opname not in _LOADS[:2]:
                handed_on.add(step.argval)
    return Names(loaded, attributes, imports, handed_on)
