"""What a function's code is, apart from its comments, its layout and its place in the file."""

import ast
import dis
import functools
import inspect
import linecache
import sys
import sysconfig
import warnings
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any

_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_Place = tuple[str, int]  # A function's name, and its first line.


def is_installed(file: str | None) -> bool:
    """Whether the file is a library's. Its code goes by name, since users do not edit it."""
    if file is None:
        return False
    is_packaged = "site-packages" in file or "dist-packages" in file
    return is_packaged or file.startswith((_STANDARD_LIBRARY, "<frozen"))


@functools.lru_cache(maxsize=1024)
def is_library_class(kind: type) -> bool:
    name = str(kind.__module__)
    if name in sys.builtin_module_names or name == "builtins":
        return True
    return is_installed(getattr(sys.modules.get(name), "__file__", None))


def text_of(code: CodeType) -> str:
    """The syntax tree, or else the bytecode, which depends on Python's version."""
    return syntax_of(code) or _bytecode(code)


def syntax_of(code: CodeType) -> str | None:
    """The syntax tree as text, or None if no source file has the code that is running."""
    nodes, codes = _parsed("".join(linecache.getlines(code.co_filename)))
    place = code.co_name, code.co_firstlineno
    if _bytecode(code) not in map(_bytecode, codes.get(place, ())):
        linecache.checkcache(code.co_filename)  # The module may have been reloaded.
        nodes, codes = _parsed("".join(linecache.getlines(code.co_filename)))
    twins = [_bytecode(twin) for twin in codes.get(place, ())]
    if place not in nodes or _bytecode(code) not in twins:
        return None
    # Lambdas on one line cannot be told apart by their places. So each stands for the whole line.
    return f"{twins.index(_bytecode(code))} of {_dump(nodes[place])}"


def variables_of(function: FunctionType) -> dict[str, Any]:
    """The global and enclosing variables that the function reads."""
    code = function.__code__
    known = function.__globals__
    found = {name: known[name] for name in _globals_read(code) if name in known}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:  # It has no value yet.
            continue
    found.pop("__class__", None)  # For `super()`.
    return found


def attributes_read(code: CodeType) -> set[str]:
    return {name for inner in _nested(code) for name in inner.co_names}


@functools.lru_cache(maxsize=1024)
def _globals_read(code: CodeType) -> frozenset[str]:
    steps = (step for inner in _nested(code) for step in dis.get_instructions(inner))
    return frozenset(step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"))


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if inspect.iscode(constant):
            yield from _nested(constant)


def _bytecode(code: CodeType) -> str:
    steps = [step for inner in _nested(code) for step in dis.get_instructions(inner)]
    return repr([(step.opname, _operand(step.argval)) for step in steps])


def _operand(value: Any) -> Any:
    if inspect.iscode(value):
        return None  # Its own steps follow.
    return sorted(map(repr, value)) if isinstance(value, frozenset) else value


@functools.lru_cache(maxsize=16)
def _parsed(source: str) -> tuple[dict[_Place, list[ast.AST]], dict[_Place, list[CodeType]]]:
    """The functions of a file, as syntax and as compiled code. Nothing is run."""
    nodes: dict[_Place, list[ast.AST]] = {}
    codes: dict[_Place, list[CodeType]] = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The user saw them when the file was imported.
            tree = ast.parse(source)
            module = compile(tree, "", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)
    except (SyntaxError, ValueError):
        return nodes, codes
    for node in ast.walk(tree):
        if isinstance(node, ast.Lambda):
            nodes.setdefault(("<lambda>", node.lineno), []).append(node)
        elif isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            line = min(part.lineno for part in (node, *node.decorator_list))
            nodes.setdefault((node.name, line), []).append(node)
    for code in _nested(module):
        codes.setdefault((code.co_name, code.co_firstlineno), []).append(code)
    return nodes, codes


def _dump(node: Any) -> str:
    """Like `ast.dump`, without the empty fields and strings that differ between versions."""
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if isinstance(node, ast.JoinedStr):
        parts = [part for part in node.values if getattr(part, "value", None) != ""]
        return f"f{_dump(parts)}"
    if isinstance(node, ast.AST):
        fields = [(name, value) for name, value in ast.iter_fields(node) if value]
        return type(node).__name__ + _dump([f"{name}={_dump(value)}" for name, value in fields])
    if isinstance(node, list):
        return f"({','.join(map(_dump, node))})"
    return str(node)
