"""A function's code, apart from its comments and its layout, and the variables that it reads."""

import ast
import contextlib
import dis
import functools
import importlib.util
import inspect
import itertools
import linecache
import os
import sys
import sysconfig
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple, TypeGuard

_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_THIS_PACKAGE = f"{Path(__file__).parents[3]}{os.sep}"
_Place = tuple[str, int]  # A function's name, and its first line.


class Facts(NamedTuple):
    """What some code says, with the code nested in it."""

    text: str
    variables: list[str]  # The global ones that it reads.
    passed_on: frozenset[str]  # The names that it uses for more than to take an attribute.
    names: list[str]  # Of all its variables and attributes.
    imports: list[tuple[str, tuple[str, ...]]]  # Each module, and the names taken from it.


def is_installed(file: str | None) -> bool:
    if file is None:
        return False
    is_packaged = "site-packages" in file or "dist-packages" in file
    return is_packaged or file.startswith((_STANDARD_LIBRARY, "<frozen"))


def is_library_file(file: str | None) -> bool:
    """A library's code goes by its name, since users do not edit it."""
    return file is not None and (is_installed(file) or file.startswith(_THIS_PACKAGE))


def is_library_module(name: Any) -> bool:
    """The module need not be imported yet."""
    package = str(name).partition(".")[0]
    if package in sys.builtin_module_names:
        return True
    # A namespace package has no file, and its parts may come from anywhere.
    for module in (sys.modules.get(name), sys.modules.get(package)):
        if file := getattr(module, "__dict__", {}).get("__file__"):
            return is_library_file(file)
    if not package.isidentifier() or package == "__main__":
        return False
    try:
        spec = importlib.util.find_spec(package)
    except ValueError:  # It was made by hand.
        return False
    if spec is None:
        return False
    places = [spec.origin] if spec.origin else list(spec.submodule_search_locations or ())
    return spec.origin == "frozen" or (bool(places) and all(map(is_library_file, places)))


def goes_by_name(definition: Any) -> bool:
    """Whether a library has this function or class under its name. One made later can vary."""
    found: Any = sys.modules.get(definition.__module__)
    for name in definition.__qualname__.split("."):
        found = inspect.getattr_static(found, name, None)
    is_there = getattr(found, "__func__", found) is definition
    return is_there and is_library_module(definition.__module__)


def closure_of(function: FunctionType) -> dict[str, Any]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # It has no value yet.
            found[name] = cell.cell_contents
    found.pop("__class__", None)  # For `super()`.
    return found


def defaults_of(function: FunctionType) -> dict[str, Any]:
    code = function.__code__
    names = reversed(code.co_varnames[: code.co_argcount])
    defaults = dict(zip(names, reversed(function.__defaults__ or ()), strict=False))
    return defaults | (function.__kwdefaults__ or {})


Variable = tuple[dict[str, Any], str]  # A namespace, and a name in it.


def globals_of(function: FunctionType) -> Iterator[tuple[str, Variable]]:
    """What the function reads in its own module and in the user's others, by a dotted name."""
    facts = facts_of(function.__code__)
    namespace = function.__globals__
    names = facts.variables
    if not {"globals", "eval", "exec"}.isdisjoint(names):
        names = [name for name in namespace if not name.startswith("__")]
    for name in names:
        yield from _followed(name, (namespace, name), facts, ())
    for path, taken in facts.imports:
        try:
            path = importlib.util.resolve_name(path, namespace.get("__package__"))
            if is_library_module(path):
                continue
            module = __import__(path, fromlist=taken)  # The function would do the same.
        except ImportError:
            continue
        for name in taken:
            yield f"{path}.{name}", (vars(module), name)
        if not taken:  # It may be under another name, so all of it counts.
            yield path, (sys.modules, path)
            yield from attributes_read(module.__name__, module, facts, ())


def attributes_read(
    label: str, module: ModuleType, facts: Facts, above: tuple[ModuleType, ...]
) -> Iterator[tuple[str, Variable]]:
    for name in (*facts.names, "__getattr__"):
        yield from _followed(f"{label}.{name}", (vars(module), name), facts, (*above, module))


def _followed(
    label: str, variable: Variable, facts: Facts, above: tuple[ModuleType, ...]
) -> Iterator[tuple[str, Variable]]:
    """Of a module that is only used for its attributes, an edit to the others does not count."""
    namespace, name = variable
    value = namespace.get(name)
    if is_users_module(value) and name not in facts.passed_on:
        if value not in above:
            yield from attributes_read(label, value, facts, above)
    elif name in namespace:
        yield label, variable


def is_users_module(thing: Any) -> TypeGuard[ModuleType]:
    if not isinstance(thing, ModuleType):
        return False
    file = vars(thing).get("__file__")  # One that was loaded by hand may have a library's name.
    return not (is_library_file(file) if file else is_library_module(thing.__name__))


def facts_of(code: CodeType) -> Facts:
    return _facts_of(code, id(code))  # Code objects from two files can be equal.


@functools.lru_cache(maxsize=4096)
def _facts_of(code: CodeType, _: int) -> Facts:
    steps = [step for inner in _nested(code) for step in dis.get_instructions(inner)]
    steps = [step for step in steps if step.opname != "EXTENDED_ARG"]
    variables = set()
    passed_on = set()
    imports = []
    for place, (step, following) in enumerate(itertools.pairwise(steps)):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            variables.add(step.argval)
        is_load = step.opname in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_ATTR")
        takes_attribute = following.opname in ("LOAD_ATTR", "LOAD_METHOD")
        if is_load and not (takes_attribute and following.argval != "__dict__"):
            passed_on.add(step.argval)
        if step.opname == "IMPORT_NAME":
            level, taken = (earlier.argval for earlier in steps[place - 2 : place])
            imports.append(("." * level + step.argval, taken or ()))
    names = sorted({name for inner in _nested(code) for name in inner.co_names})
    return Facts(text_of(code), sorted(variables), frozenset(passed_on), names, imports)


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
