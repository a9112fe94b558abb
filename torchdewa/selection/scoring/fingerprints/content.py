"""Walk an object, and hash what it holds."""

import collections
import datetime
import decimal
import enum
import fractions
import functools
import hashlib
import os
import re
import types
import uuid
from collections.abc import Callable, Iterable, Mapping, Set
from typing import Any, NamedTuple

import numpy as np

from ....support.optional_torch import loaded_torch
from . import bookkeeping, code, objects

Identify = Callable[[Any], str | None]  # The user's own way. None leaves a thing to us.

_DEEPEST = 60  # levels of nesting, which keeps well within Python's limit on recursion
_MOST_PARTS = 3_000_000  # objects in one thing, which take some seconds
_SHORT = 32  # bytes. A string or number of this size is its own digest.
_BY_THEIR_TEXT = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    decimal.Decimal,
    fractions.Fraction,
    uuid.UUID,
    complex,
    range,
    slice,
    np.dtype,
    np.datetime64,
    np.timedelta64,
)


class Fingerprint(NamedTuple):
    digest: bytes
    unread: frozenset[str] = frozenset()  # The types of the parts that could not be read.
    has_arrays: bool = False  # If so, it may take long to make again.


def short_id(*parts: bytes | str) -> int:
    """A positive number of 63 bits, as SQLite stores them."""
    hashed = hashlib.blake2b(ascii(parts).encode(), digest_size=8)
    return int.from_bytes(hashed.digest(), "little") >> 1 or 1


def _text(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def _join(parts: Iterable[bytes]) -> bytes:
    joined = b"".join([b"%d:%b" % (len(part), part) for part in parts])
    return hashlib.sha256(joined).digest()


def _plain(thing: Any) -> bytes | None:
    """The bytes of a string or a number. 1 and 1.0 are the same, since tables mix them up."""
    kind = type(thing)
    if kind is str:
        return b"s" + _text(thing)
    if kind is int or (kind is float and thing.is_integer()):
        return b"n%x" % int(thing)
    if kind is float or kind is bool or thing is None:
        return b"v" + repr(thing).encode()
    return b"b" + bytes(thing) if kind is bytes or kind is bytearray else None


class ExampleReader:
    """Fingerprints data. The code of an example's class does not count."""

    def __init__(self, identify: Identify | None = None) -> None:
        self._identify = identify
        # By `id`. Each keeps its object alive, so that the id stays its own.
        self._finished: dict[int, tuple[Any, Fingerprint]] = {}

    def fingerprint(self, thing: Any) -> Fingerprint:
        text = None if self._identify is None else self._identify(thing)
        if text is not None:
            if not isinstance(text, str):
                got = type(text).__name__
                raise TypeError(f"`fingerprint` must return a string or None, but returned {got}.")
            return Fingerprint(b"u" + _text(text))
        plain = _plain(thing)
        if plain is not None:
            return Fingerprint(plain if len(plain) <= _SHORT else _join([plain]))
        self._visited: dict[int, tuple[Any, int]] = {}
        self._loops = 0
        self._depth = 0
        self._parts = 0
        self._unread: set[str] = set()
        self._arrays = 0
        digest = self._read(thing)
        self._after_each()
        return Fingerprint(digest, frozenset(self._unread), self._arrays > 0)

    def _after_each(self) -> None:
        self._finished.clear()  # A dataset's examples should not all stay in memory.

    def _read(self, thing: Any) -> bytes:
        plain = _plain(thing)
        if plain is not None:
            return plain
        if id(thing) in self._finished:
            known = self._finished[id(thing)][1]
            if known.has_arrays:
                self._arrays += 1
            self._unread |= known.unread
            return known.digest
        if id(thing) in self._visited:  # The object refers back to itself.
            self._loops += 1
            return b"again %d" % self._visited[id(thing)][1]
        self._parts += 1
        if self._depth > _DEEPEST or self._parts > _MOST_PARTS:
            self._loops += 1
            return self._give_up(thing)

        self._visited[id(thing)] = thing, self._depth
        loops = self._loops
        arrays = self._arrays
        outer_unread = self._unread
        self._unread = set()
        self._depth += 1
        try:
            digest = self._content(thing)
        except Exception:  # Reading an object can run any of its code.
            digest = self._give_up(thing)
        self._depth -= 1
        if self._loops == loops:  # Otherwise its digest depends on where the walk began.
            known = Fingerprint(digest, frozenset(self._unread), self._arrays > arrays)
            self._finished[id(thing)] = thing, known
        self._unread |= outer_unread
        return digest

    def _give_up(self, thing: Any) -> bytes:
        self._unread.add(type(thing).__name__)
        return b"unread"

    def _all(self, label: str, things: Iterable[Any]) -> bytes:
        return _join([_text(label), *map(self._read, things)])

    def _items(self, items: Iterable[tuple[Any, Any]]) -> bytes:
        """Hash the items in the order of their keys, whatever the order of insertion."""
        keyed = sorted(((self._read(key), value) for key, value in items), key=lambda pair: pair[0])
        return _join(
            [b"items", *(part for key, value in keyed for part in (key, self._read(value)))]
        )

    def _content(self, thing: Any) -> bytes:
        kind: type = type(thing)
        if kind is list or kind is tuple:
            return self._all("list", thing)
        if kind is dict:
            return self._items(thing.items())
        text = self._identified(thing)
        if text is not None:
            return b"u" + _text(text)
        if code.is_library_class(kind) and bookkeeping.is_machinery(kind):
            return b"machinery" if self._depth > 1 else self._give_up(thing)
        for read in (self._value, self._array, self._code):
            digest = read(thing)
            if digest is not None:
                return digest
        return self._object(thing)

    def _identified(self, part: Any) -> str | None:
        """The user's function may have been written for whole models and examples only."""
        if self._identify is None or self._depth == 1:
            return None
        try:
            text = self._identify(part)
        except Exception:
            return None
        return text if isinstance(text, str) else None

    def _value(self, thing: Any) -> bytes | None:
        if isinstance(thing, enum.Enum):
            return self._all("enum", [thing.name, thing.value])
        if isinstance(thing, os.PathLike):
            return self._read(os.fspath(thing))
        if isinstance(thing, _BY_THEIR_TEXT) or type(thing).__name__ == "URL":
            return self._all("value", [str(thing)])
        if isinstance(thing, np.generic):
            return self._read(thing.item())
        torch = loaded_torch()
        if torch and isinstance(thing, torch.dtype | torch.device):
            return self._read(str(thing)) if isinstance(thing, torch.dtype) else b"any device"
        if isinstance(thing, re.Pattern):
            return self._all("pattern", [thing.pattern, thing.flags])
        if type(thing).__module__ == "typing" or isinstance(thing, types.GenericAlias):
            return self._all("type", [repr(thing).replace("typing.", "")])
        return None

    def _array(self, thing: Any) -> bytes | None:
        torch = loaded_torch()
        if torch is not None and isinstance(thing, torch.Tensor):
            dense = thing.detach().dequantize() if thing.is_quantized else thing.detach()
            if dense.layout != torch.strided:
                dense = dense.to_sparse().coalesce()
                return self._all("sparse", [list(dense.shape), dense.indices(), dense.values()])
            flat = dense.cpu().resolve_conj().contiguous().reshape(-1)
            dtype = str(dense.dtype).removeprefix("torch.")
            return self._bytes(dtype, list(dense.shape), flat.view(torch.uint8).numpy())
        if isinstance(thing, np.ndarray):
            if thing.dtype.hasobject or thing.dtype.kind in "UT" or np.ma.isMaskedArray(thing):
                return self._read(thing.tolist())
            if thing.dtype.names:  # The padding between its fields holds whatever was there.
                return self._items((name, thing[name]) for name in thing.dtype.names)
            flat = np.ascontiguousarray(thing).reshape(-1).view(np.uint8)
            return self._bytes(thing.dtype.name, list(thing.shape), flat)
        if hasattr(type(thing), "iloc"):  # A table or one of its rows.
            return self._items(thing.items())
        if hasattr(type(thing), "getbands"):  # A picture.
            return self._all("image", [thing.mode, thing.size, thing.tobytes()])
        return None

    def _bytes(self, dtype: str, shape: list[int], data: Any) -> bytes:
        self._arrays += 1
        return self._all("array", [dtype, shape, hashlib.sha256(data).digest()])

    def _code(self, thing: Any) -> bytes | None:
        if isinstance(thing, types.FunctionType):
            return self._function(thing)
        if isinstance(thing, functools.partial):
            given = {str(place): value for place, value in enumerate(thing.args)} | thing.keywords
            return self._all("partial", [thing.func, self._arguments(given)])
        if isinstance(thing, types.MethodType):
            return self._all("method", [thing.__func__, thing.__self__])
        if isinstance(thing, types.BuiltinFunctionType):
            owner = None if isinstance(thing.__self__, types.ModuleType) else thing.__self__
            return self._all("builtin", [thing.__name__, owner])
        if isinstance(thing, staticmethod | classmethod):
            return self._read(thing.__func__)
        if isinstance(thing, property):
            return self._read(thing.fget)
        if isinstance(thing, type):
            return self._class(thing)
        if isinstance(thing, types.ModuleType | types.MethodDescriptorType | np.ufunc):
            return self._all("name", [thing.__name__])
        if hasattr(type(thing), "cache_info"):  # A function under `functools.cache`.
            return self._read(thing.__wrapped__)
        return None

    def _function(self, function: types.FunctionType) -> bytes:
        body = function.__code__
        variables = code.variables_of(function)
        if code.is_installed(body.co_filename):
            # A library's decorator keeps the user's function and settings in its closure.
            text = f"{function.__module__}.{function.__qualname__}"
            variables = {name: variables[name] for name in body.co_freevars if name in variables}
        else:
            text = code.text_of(body)
        for name, value in list(variables.items()):
            if isinstance(value, types.ModuleType):
                if not code.is_installed(getattr(value, "__file__", "<frozen>")):
                    used = code.attributes_read(body) & vars(value).keys()
                    variables[name] = {attribute: vars(value)[attribute] for attribute in used}
        names = reversed(body.co_varnames[: body.co_argcount])
        defaults = dict(zip(names, reversed(function.__defaults__ or ()), strict=False))
        defaults |= function.__kwdefaults__ or {}
        return self._all("function", [text, self._arguments(defaults), self._kept(variables)])

    def _arguments(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """Those of a function's default or bound arguments that count."""
        return arguments

    def _kept(self, variables: Mapping[str, Any], owner: type | None = None) -> dict[str, Any]:
        """Those of the variables or attributes that count."""
        if owner is None:
            return dict(variables)
        return {k: v for k, v in variables.items() if not bookkeeping.is_volatile(owner, k)}

    def _class(self, kind: type) -> bytes:
        return self._all("class", [kind.__name__])

    def _object(self, thing: Any) -> bytes:
        kind: type = type(thing)
        attributes = self._kept(objects.attributes_of(thing), kind)
        if isinstance(thing, collections.OrderedDict):
            held: Any = list(thing.items())
        elif isinstance(thing, Mapping):
            held = dict(thing)
        elif isinstance(thing, Set):
            held = sorted(map(self._read, thing))
        elif isinstance(thing, list | tuple | collections.deque):
            held = list(thing)
        elif isinstance(thing, str):
            held = str.__str__(thing)[:]
            return self._all("text", [_text(held), kind, attributes])
        elif hasattr(kind, "__next__") and code.is_library_class(kind):
            return self._give_up(thing)  # To read an iterator would use it up.
        elif objects.has_native_state(kind):
            held = objects.reduced_state(thing)
        elif hasattr(thing, "__dict__") or hasattr(kind, "__slots__"):
            held = None
        else:
            return self._give_up(thing)
        if isinstance(thing, Mapping | Set) and code.is_library_class(kind):
            return self._read(held)
        return self._all("object", [kind, held, attributes])
