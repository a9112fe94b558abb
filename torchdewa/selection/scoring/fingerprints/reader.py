"""Walk all that can be reached from a thing, and hash it."""

import collections
import functools
import hashlib
import os
import types
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ....support.optional_torch import is_tensor
from . import adaptors, code, files, objects
from .parts import UNREAD, Branch, Part, digest_of, given_as, is_plain, leaf_of, short_id, unread_in

Identify = Callable[[Any], str | None]  # The user's own way. None leaves a thing to us.

_MOST_OBJECTS = 3_000_000  # in one thing, which take some seconds
_ITEMS_IN_DETAIL = 64
_LONGEST_LABEL = 40
_CONTAINERS = (dict, list, tuple, set, frozenset, collections.deque)
_MODULES_OWN = ("__doc__", "__getattr__")  # Its other special names are Python's.

_Uses = dict[tuple[int, str], code.Variable]  # By the `id` of the namespace, and the name.


class _Visit(NamedTuple):
    thing: Any  # It is kept alive, so that its `id` stays its own.
    part: Part
    uses: _Uses  # The global variables that its functions read.
    has_loop: bool  # If so, its part depends on where the walk began.


class Reader:
    """Reads things that hold still, and hashes what they share only once.

    Global variables stand side by side at the top of the tree, however many functions read them.
    That keeps the tree shallow.
    """

    def __init__(self, identify: Identify | None = None) -> None:
        self._identify = identify
        self._shared: dict[int, _Visit] = {}  # By `id`, as are `_seen` and `_open`.
        self._variables: dict[tuple[int, str], _Visit] = {}

    def read(self, thing: Any) -> Part:
        text = None if self._identify is None else self._identify(thing)
        if not (text is None or isinstance(text, str)):
            got = type(text).__name__
            raise TypeError(f"`fingerprint` must return a string or None, but returned {got}.")
        return self._read_root(thing) if text is None else given_as(text)

    def _read_root(self, thing: Any) -> Part:
        leaf = leaf_of(thing)
        if leaf is not None:
            return leaf
        self._root = thing
        self._objects = 0
        self._shared.pop(id(thing), None)  # A path or a handle reads otherwise within a thing.
        visit = self._walk(thing)
        self._shared.pop(id(thing), None)
        members = {"": visit.part}
        uses = dict(visit.uses)
        waiting = collections.deque(uses)
        while waiting:
            key = waiting.popleft()
            namespace, label = uses[key]
            if key not in self._variables:
                self._variables[key] = self._walk(namespace[label])
            visit = self._variables[key]
            while label in members:
                label += "'"
            members[label] = visit.part
            waiting.extend(other for other in visit.uses if other not in uses)
            uses |= visit.uses
        return Branch("root", members)

    def _walk(self, thing: Any) -> _Visit:
        self._seen: dict[int, _Visit] = {}
        self._open: dict[int, int] = {}  # The depths of the objects that are being read.
        self._uses: _Uses = {}
        self._has_loop = False
        part = self._read(thing)
        return _Visit(thing, part, self._uses, self._has_loop)

    def _read(self, thing: Any) -> Part:
        leaf = leaf_of(thing)
        if leaf is not None:
            return leaf
        if id(thing) in self._open:
            self._has_loop = True
            return b"the one %d above" % (len(self._open) - self._open[id(thing)])
        visit = self._seen.get(id(thing)) or self._shared.get(id(thing)) or self._read_anew(thing)
        self._uses |= visit.uses
        self._has_loop |= visit.has_loop
        return visit.part

    def _read_anew(self, thing: Any) -> _Visit:
        outer = self._uses, self._has_loop
        self._uses = {}
        self._has_loop = False
        self._open[id(thing)] = len(self._open)
        self._objects += 1
        try:
            part = self._content(thing) if self._objects <= _MOST_OBJECTS else _unread(thing)
        except Exception:  # Reading an object can run any of its code, or go too deep.
            part = _unread(thing)
        finally:
            del self._open[id(thing)]
        visit = _Visit(thing, part, self._uses, self._has_loop)
        self._uses, self._has_loop = outer
        is_shared = self._is_worth_keeping(thing) and not visit.has_loop
        (self._shared if is_shared else self._seen)[id(thing)] = visit
        return visit

    def _is_worth_keeping(self, thing: Any) -> bool:
        return True

    def _content(self, thing: Any) -> Part:
        kind: type = type(thing)
        if kind in _CONTAINERS:
            return self._items(thing)
        if self._identify is not None and thing is not self._root:
            try:
                text = self._identify(thing)
            except Exception:  # It may have been written for whole models and examples only.
                text = None
            if isinstance(text, str):
                return given_as(text)
        if kind is types.FunctionType:
            return self._function(thing)
        if issubclass(kind, type):
            return self._class(thing)
        if issubclass(kind, types.ModuleType):
            return self._module(thing)
        if kind.__module__ == "typing" or issubclass(kind, types.GenericAlias | types.UnionType):
            return given_as(repr(thing).replace("typing.", ""))
        if issubclass(kind, np.ndarray | np.generic) or is_tensor(thing):
            return self._array(thing)
        return self._object(thing)

    def _items(self, container: Any) -> Part:
        if isinstance(container, set | frozenset):
            parts = sorted(map(self._read, container), key=digest_of)
            return Branch("set", {f"[{place}]": part for place, part in enumerate(parts)})
        labels: Iterable[str] = map("[{}]".format, range(len(container)))
        kind = "tuple" if isinstance(container, tuple) else "list"
        values = container
        if isinstance(container, dict):
            labels = map(self._label, container)
            kind = "dict"
            values = container.values()
        members = {}
        for place, (label, value) in enumerate(zip(labels, values, strict=True)):
            # Far into a long table, a row is hashed in one piece, which is much quicker.
            is_row = place >= _ITEMS_IN_DETAIL and leaf_of(value) is None and is_plain(value)
            members[label] = _in_one_piece(value) if is_row else self._read(value)
        return Branch(kind, members) if len(members) == len(container) else _unread(container)

    def _label(self, key: Any) -> str:
        if is_plain(key):
            text = ascii(key)
            return f"[{text}]" if len(text) <= _LONGEST_LABEL else f"[#{short_id(text):x}]"
        part = self._read(key)
        if unread_in(part):
            raise ValueError("A key cannot be read.")
        return f"[#{short_id(digest_of(part)):x}]"

    def _attributes(self, kind: str, attributes: Mapping[str, Any], **parts: Part) -> Branch:
        members = {f".({name})": part for name, part in parts.items()}
        for name in sorted(attributes):
            value = attributes[name]
            # In a definition, a bare object is a marker, and its name says which.
            is_marker = type(value) is object and kind != "object"
            members[f".{name}"] = b"marker" if is_marker else self._read(value)
        return Branch(kind, members)

    def _object(self, thing: Any) -> Part:
        kind: type = type(thing)
        parts = {"class": self._read(kind)}
        own = objects.attributes_of(thing)
        attributes = own
        chain = adaptors.adaptors_for(kind)
        for adaptor in chain:
            attributes = adaptor(thing, attributes)
        if chain and attributes.keys().isdisjoint(own):
            if not code.is_library_module(kind.__module__):
                attributes = own | attributes  # The adaptor knows nothing of what a subclass adds.
            elif adaptors.handle in chain and thing is self._root:
                return _unread(thing)  # Nothing would tell it from another of its kind.
        if isinstance(thing, _CONTAINERS):
            parts["items"] = self._items(thing)
        elif kind is object:
            return _unread(thing)
        elif not chain and objects.has_native_state(kind):
            made = objects.reduced(thing)
            if not isinstance(made, str):
                made = [*made[1:3], *(list(items or ()) for items in made[3:5])]
            parts["state"] = self._read(made)
        if isinstance(thing, os.PathLike):
            parts |= self._behind(Path(thing), is_root=thing is self._root)
        return self._attributes("object", attributes, **parts)

    def _behind(self, path: Path, is_root: bool) -> dict[str, Part]:
        return {}

    def _array(self, array: Any) -> Part:
        if isinstance(array, np.number | np.bool_) and (leaf := leaf_of(array.item())):
            return leaf + array.dtype.name.encode()
        data = objects.data_of(array)
        if not isinstance(data, objects.Buffer):
            return self._read(data)
        return f"a{array.dtype} {list(array.shape)}".encode() + data.digest

    def _function(self, function: types.FunctionType) -> Part:
        body = function.__code__
        own = code.closure_of(function) | code.defaults_of(function) | vars(function)
        if code.is_library_file(body.co_filename):
            home = function.__globals__.get("__name__")
            if code.goes_by_name(function):
                return given_as(f"{function.__module__}.{function.__qualname__}")
            if home == "torch._dynamo.eval_frame":
                return self._read(function.__wrapped__)  # type: ignore[attr-defined]
            # A library's decorator keeps the user's function and settings in its closure.
            return self._attributes("function", own, code=given_as(f"{home}.{body.co_name}"))
        for label, (namespace, name) in code.globals_of(function):
            if name in namespace:
                own[label] = self._note_use(namespace, name)
        return self._attributes("function", own, code=given_as(code.facts_of(body).text))

    def _note_use(self, namespace: dict[str, Any], name: str) -> Any:
        """Returns what stands for the variable in its function: a plain value, or else its type."""
        value = namespace[name]
        if leaf_of(value) is not None or type(value) is object:
            return value
        self._uses[id(namespace), name] = namespace, name
        return type(value).__name__

    def _module(self, module: types.ModuleType) -> Part:
        if not code.is_users_module(module):
            return given_as(f"module {module.__name__}")
        names = [k for k in vars(module) if not k.startswith("__") or k in _MODULES_OWN]
        return self._attributes("module", {k: self._note_use(vars(module), k) for k in names})

    def _class(self, kind: type) -> Part:
        if objects.is_fixed(kind):
            return given_as(f"class {str(kind.__module__).partition('.')[0]}.{kind.__qualname__}")
        return self._attributes("class", objects.members_of(kind))


class ModelReader(Reader):
    """A path in a model counts with its file. A folder counts if it is the model itself.

    A folder within a model may be a cache of any size, or may hold the checkpoint.
    """

    def _behind(self, path: Path, is_root: bool) -> dict[str, Part]:
        return {"file": files.contents_of(path)} if is_root or path.is_file() else {}


class ExampleReader(Reader):
    def _read_root(self, thing: Any) -> Part:
        """Nothing is ever left out of an example, so a plain one needs no parts."""
        return _in_one_piece(thing) if is_plain(thing) else super()._read_root(thing)

    def _is_worth_keeping(self, thing: Any) -> bool:
        return isinstance(thing, type)  # A dataset's examples should not all stay in memory.


class CodeReader(Reader):
    """Reads only functions, their classes and their strings. Use of a scorer does not change it."""

    def _content(self, thing: Any) -> Part:
        kinds = (types.FunctionType, types.MethodType, functools.partial, type)
        return super()._content(thing) if isinstance(thing, kinds) else self._read(type(thing))

    def _attributes(self, kind: str, attributes: Mapping[str, Any], **parts: Part) -> Branch:
        kept = {k: v for k, v in attributes.items() if isinstance(v, str) or leaf_of(v) is None}
        return super()._attributes(kind, kept, **parts)


def _in_one_piece(plain: Any) -> bytes:
    return b"p" + hashlib.sha256(ascii(plain).encode()).digest()


def _unread(thing: Any) -> bytes:
    return UNREAD + type(thing).__name__.encode()
