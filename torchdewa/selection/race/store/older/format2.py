"""The fingerprints of format 2, by which its models and examples are recognised once.

Every byte of them is stored in users' files, so nothing here may change, not even a fault.
"""

import collections
import datetime
import decimal
import enum
import fractions
import functools
import hashlib
import inspect
import itertools
import numbers
import os
import re
import sys
import types
import uuid
from collections.abc import Iterable, Mapping, Set
from pathlib import Path
from typing import Any

import numpy as np

from .....support.optional_torch import is_tensor, loaded_torch
from ....scoring.fingerprints import code, objects
from ....scoring.fingerprints.reader import Identify

_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_BY_THEIR_TEXT = (*_TIMES, decimal.Decimal, fractions.Fraction, uuid.UUID, complex, range, slice)
_MACHINERY = """_asyncio _io _queue _random _socket _ssl _thread aiohttp anyio asyncio concurrent
    contextvars httpcore httpcore2 httpx httpx2 logging multiprocessing queue random requests
    socket sqlite3 ssl threading tqdm urllib3 weakref""".split()
_VOLATILE = """dspy.stage openai._platform openai.api_key anthropic._platform anthropic.api_key
    anthropic.auth_token inspect_ai.id""".split()
_RECORDS = set("call calls counter counters usage stats statistics".split())
_LOGS = set("cache cached history log logs memo requests seen trace traces".split())
_TALLIES = """cost count counts elapsed errors failures hits latency misses paid request requests
    retries spent time timestamp tokens used""".split()
_FILLERS = """api at completion created input last llm made n num of output prompt response started
    token total""".split()


def _text(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def _join(parts: Iterable[bytes]) -> bytes:
    return hashlib.sha256(b"".join([b"%d:%b" % (len(part), part) for part in parts])).digest()


def _plain(thing: Any) -> bytes | None:
    kind = type(thing)
    if kind is str:
        return b"s" + _text(thing)
    if kind is int or (kind is float and thing.is_integer()):
        return b"n%x" % int(thing)
    if kind is float or kind is bool or thing is None:
        return b"v" + repr(thing).encode()
    return b"b" + bytes(thing) if kind is bytes or kind is bytearray else None


def _is_library_class(kind: type) -> bool:
    name = str(kind.__module__)
    file = getattr(sys.modules.get(name), "__file__", None)
    return name in sys.builtin_module_names or code.is_installed(file)


def _packages_of(kind: type) -> set[str]:
    return {str(base.__module__).partition(".")[0] for base in kind.__mro__}


def _is_machinery(kind: type) -> bool:
    is_random = any(str(base.__module__).startswith("numpy.random") for base in kind.__mro__)
    is_known = is_random or kind is itertools.count or not _packages_of(kind).isdisjoint(_MACHINERY)
    return is_known and kind.__name__ != "URL" and _is_library_class(kind)


def _is_volatile(kind: type, name: str) -> bool:
    if isinstance(inspect.getattr_static(kind, name, None), functools.cached_property):
        return True
    if name == "id" and not kind.__name__.startswith("ChatMessage"):
        return False
    is_pythons = name in ("__pydantic_fields_set__", "__fields_set__", "__orig_class__")
    return is_pythons or any(f"{package}.{name}" in _VOLATILE for package in _packages_of(kind))


def _is_bookkeeping(name: str, value: Any, owner: type | None) -> bool:
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+|\d+", name)}
    is_known = words <= {*_RECORDS, *_LOGS, *_TALLIES, *_FILLERS}
    if isinstance(value, str | bool) or callable(value) or not is_known:
        return False
    arguments = set(getattr(owner, "model_fields", ()))
    for base in getattr(owner, "__mro__", ()):
        if body := getattr(vars(base).get("__init__"), "__code__", None):
            arguments.update(body.co_varnames[: body.co_argcount + body.co_kwonlyargcount])
    is_tally = not words.isdisjoint(_TALLIES) and isinstance(value, numbers.Number)
    is_log = (is_tally or words & _LOGS) and name.lstrip("_") not in arguments
    return bool(words & _RECORDS or is_log)


def _attributes_of(thing: Any) -> dict[str, Any]:
    attributes = objects.attributes_of(thing)
    torch = loaded_torch()
    if torch is None or not isinstance(thing, torch.nn.Module):
        return attributes
    own = {k: v for k, v in attributes.items() if k not in vars(torch.nn.Module())}
    own["parameters"] = dict(thing.named_parameters(recurse=False, remove_duplicate=False))
    own["buffers"] = dict(thing.named_buffers(recurse=False, remove_duplicate=False))
    own["children"] = list(attributes["_modules"].items())
    return own | {k: list(attributes[k].values()) for k in ("_forward_pre_hooks", "_forward_hooks")}


class OldExampleReader:
    def __init__(self, identify: Identify | None = None) -> None:
        self._identify = identify

    def digest(self, thing: Any) -> bytes:
        return self.read(thing)[0]

    def read(self, thing: Any) -> tuple[bytes, bool]:
        """The digest, and whether a part could not be read."""
        text = None if self._identify is None else self._identify(thing)
        if text is not None:
            return b"u" + _text(text), False
        plain = _plain(thing)
        if plain is not None:
            return (plain if len(plain) <= 32 else _join([plain])), False
        self._finished: dict[int, bytes] = {}
        self._visited: dict[int, tuple[Any, int]] = {}
        self._loops = 0
        self._depth = 0
        self._has_unread = False
        digest = self._read(thing)
        return digest, self._has_unread

    def _read(self, thing: Any) -> bytes:
        known = _plain(thing) or self._finished.get(id(thing))
        if known is not None:
            return known
        if id(thing) in self._visited:
            self._loops += 1
            return b"again %d" % self._visited[id(thing)][1]
        if self._depth > 60 or len(self._visited) >= 3_000_000:
            self._loops += 1
            return self._give_up()
        self._visited[id(thing)] = thing, self._depth
        loops = self._loops
        self._depth += 1
        try:
            digest = self._content(thing)
        except Exception:
            digest = self._give_up()
        self._depth -= 1
        if self._loops == loops:
            self._finished[id(thing)] = digest
        return digest

    def _give_up(self) -> bytes:
        self._has_unread = True
        return b"unread"

    def _all(self, label: str, *things: Any) -> bytes:
        return _join([_text(label), *map(self._read, things)])

    def _items(self, items: Iterable[tuple[Any, Any]]) -> bytes:
        keyed = sorted(((self._read(key), value) for key, value in items), key=lambda pair: pair[0])
        return _join([b"items", *(one for key, value in keyed for one in (key, self._read(value)))])

    def _content(self, thing: Any) -> bytes:
        kind: type = type(thing)
        if kind is list or kind is tuple:
            return self._all("list", *thing)
        if kind is dict:
            return self._items(thing.items())
        try:
            text = self._identify(thing) if self._identify and self._depth > 1 else None
        except Exception:
            text = None
        if isinstance(text, str):
            return b"u" + _text(text)
        if _is_machinery(kind):
            return b"machinery" if self._depth > 1 else self._give_up()
        return self._value(thing) or self._array(thing) or self._code(thing) or self._object(thing)

    def _value(self, thing: Any) -> bytes | None:
        torch = loaded_torch()
        if isinstance(thing, enum.Enum):
            return self._all("enum", thing.name, thing.value)
        if isinstance(thing, os.PathLike):
            return self._read(os.fspath(thing))
        if isinstance(thing, (*_BY_THEIR_TEXT, np.dtype)) or type(thing).__name__ == "URL":
            return self._all("value", str(thing))
        if isinstance(thing, np.generic):
            return self._read(thing.item())
        if torch and isinstance(thing, torch.dtype | torch.device):
            return self._read(str(thing)) if isinstance(thing, torch.dtype) else b"any device"
        if isinstance(thing, re.Pattern):
            return self._all("pattern", thing.pattern, thing.flags)
        if type(thing).__module__ == "typing" or isinstance(thing, types.GenericAlias):
            return self._all("type", repr(thing).replace("typing.", ""))
        return None

    def _array(self, thing: Any) -> bytes | None:
        if hasattr(type(thing), "iloc"):
            return self._items(thing.items())
        if hasattr(type(thing), "getbands"):
            return self._all("image", thing.mode, thing.size, thing.tobytes())
        if not (is_tensor(thing) or isinstance(thing, np.ndarray)):
            return None
        data = objects.data_of(thing)
        if not isinstance(data, objects.Buffer):
            return self._all(*data) if is_tensor(thing) else self._read(data)
        return self._all("array", data.dtype, list(thing.shape), data.digest)

    def _code(self, thing: Any) -> bytes | None:
        if isinstance(thing, types.FunctionType):
            return self._function(thing)
        if isinstance(thing, functools.partial):
            given = {str(place): value for place, value in enumerate(thing.args)} | thing.keywords
            return self._all("partial", thing.func, self._arguments(given))
        if isinstance(thing, types.MethodType):
            return self._all("method", thing.__func__, thing.__self__)
        if isinstance(thing, types.BuiltinFunctionType):
            owner = None if isinstance(thing.__self__, types.ModuleType) else thing.__self__
            return self._all("builtin", thing.__name__, owner)
        if isinstance(thing, staticmethod | classmethod | property):
            return self._read(thing.fget if isinstance(thing, property) else thing.__func__)
        if isinstance(thing, type):
            return self._all("class", thing.__name__, *self._parts_of_class(thing))
        if isinstance(thing, types.ModuleType | types.MethodDescriptorType | np.ufunc):
            return self._all("name", thing.__name__)
        return self._read(thing.__wrapped__) if hasattr(type(thing), "cache_info") else None

    def _function(self, function: types.FunctionType) -> bytes:
        facts = code.facts_of(function.__code__)
        text = f"{function.__module__}.{function.__qualname__}"
        variables = code.closure_of(function)
        if not code.is_installed(function.__code__.co_filename):
            text = facts.text
            known = function.__globals__
            variables = {k: known[k] for k in facts.variables if k in known} | variables
        for name, value in list(variables.items()):
            if isinstance(value, types.ModuleType):
                if not code.is_installed(getattr(value, "__file__", "<frozen>")):
                    variables[name] = {k: v for k, v in vars(value).items() if k in facts.names}
        defaults = self._arguments(code.defaults_of(function))
        return self._all("function", text, defaults, self._kept(variables))

    def _arguments(self, arguments: dict[str, Any]) -> dict[str, Any]:
        return arguments

    def _kept(self, variables: Mapping[str, Any], owner: type | None = None) -> dict[str, Any]:
        return {k: v for k, v in variables.items() if owner is None or not _is_volatile(owner, k)}

    def _parts_of_class(self, kind: type) -> list[Any]:
        return []

    def _object(self, thing: Any) -> bytes:
        kind: type = type(thing)
        attributes = self._kept(_attributes_of(thing), kind)
        held: Any = None
        if isinstance(thing, Mapping):
            is_ordered = isinstance(thing, collections.OrderedDict)
            held = list(thing.items()) if is_ordered else dict(thing)
        elif isinstance(thing, Set):
            held = sorted(map(self._read, thing))
        elif isinstance(thing, list | tuple | collections.deque):
            held = list(thing)
        elif isinstance(thing, str):
            return self._all("text", _text(str.__str__(thing)[:]), kind, attributes)
        elif hasattr(kind, "__next__") and _is_library_class(kind):
            return self._give_up()
        elif objects.has_native_maker(kind):
            held = objects.reduced(thing)
            held = held if isinstance(held, str) else held[1:3]
        elif not (hasattr(thing, "__dict__") or hasattr(kind, "__slots__")):
            return self._give_up()
        if isinstance(thing, Mapping | Set) and _is_library_class(kind):
            return self._read(held)
        return self._all("object", kind, held, attributes)


class OldModelReader(OldExampleReader):
    def _value(self, thing: Any) -> bytes | None:
        if not (isinstance(thing, os.PathLike) and self._depth == 1):
            return super()._value(thing)
        path = Path(thing)
        files = filter(Path.is_file, path.rglob("*") if path.is_dir() else [path])
        hashes = {file.relative_to(path).as_posix(): _sample_of(file) for file in files}
        return self._all("path", os.fspath(thing), hashes)

    def _kept(self, variables: Mapping[str, Any], owner: type | None = None) -> dict[str, Any]:
        kept = super()._kept(variables, owner)
        return {k: v for k, v in kept.items() if not _is_bookkeeping(k, v, owner)}

    def _parts_of_class(self, kind: type) -> list[Any]:
        parts: list[Any] = []
        fields = getattr(kind, "model_fields", None)
        if isinstance(fields, dict):
            parts.append(kind.__doc__)
            parts += [
                [k, v.annotation, v.description, v.json_schema_extra] for k, v in fields.items()
            ]
        for base in itertools.filterfalse(_is_library_class, kind.__mro__):
            parts.append(self._kept({k: v for k, v in vars(base).items() if _member_counts(k, v)}))
        return parts


class OldCodeReader(OldModelReader):
    def _kept(self, variables: Mapping[str, Any], owner: type | None = None) -> dict[str, Any]:
        kept = super()._kept(variables, owner)
        return {k: v for k, v in kept.items() if callable(v) or isinstance(v, str | bool)}

    def _arguments(self, arguments: dict[str, Any]) -> dict[str, Any]:
        plain = str | int | float
        return {k: v for k, v in arguments.items() if callable(v) or isinstance(v, plain)}

    def _array(self, thing: Any) -> bytes | None:
        return None

    def _object(self, thing: Any) -> bytes:
        kind: type = type(thing)
        settings = {} if _is_library_class(kind) else self._kept(_attributes_of(thing), kind)
        return self._all("object", kind, settings)


def _sample_of(file: Path) -> bytes:
    size = file.stat().st_size
    hashed = hashlib.sha256(b"%d:" % size)
    with file.open("rb") as stream:
        for start in range(0, size, max(size // 1024, 2**16)):
            stream.seek(start)
            hashed.update(stream.read(2**16))
    return hashed.digest()


def _member_counts(name: str, member: Any) -> bool:
    if name == "__init__":
        return hasattr(member, "__code__") and code.syntax_of(member.__code__) is not None
    if name.startswith("__"):
        return name in ("__call__", "__getitem__", "__getattr__", "__str__", "__format__")
    if isinstance(member, types.FunctionType | staticmethod | classmethod | property):
        body = getattr(getattr(member, "__func__", member), "__code__", None)
        return not code.is_installed(getattr(body, "co_filename", None))
    is_generated = name.startswith(("_abc", "_is_", "_field", "model_"))
    return isinstance(member, str) or not (is_generated or hasattr(type(member), "__get__"))
