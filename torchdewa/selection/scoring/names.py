"""Users' models and shards, by name."""

import ast
import contextlib
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from ...support.arguments import plain

Named = Mapping[Any, Any] | Iterable[Any]


def key_of(name: Hashable) -> str:
    """What stands for a name in a checkpoint, and between ranks."""
    hash(name)
    return repr(name if type(name) in (str, int) else plain(name))


def name_for(key: str) -> Hashable:
    """A name with this key: the same name, if it was text, a number or a tuple of those."""
    with contextlib.suppress(SyntaxError, ValueError):
        name = ast.literal_eval(key)
        if key_of(name) == key:
            return name
    return _Shown(key)


class _Shown(str):
    __repr__ = str.__str__


def has_names(given: Any) -> bool:
    return hasattr(given, "keys") and hasattr(given, "items")  # torch's ModuleDict is no Mapping.


def by_name(argument: str, given: Named) -> dict[Any, Any]:
    """A dict as it is, and the items of a list by their places."""
    if has_names(given):
        return dict(given.items())  # type: ignore[union-attr]
    if isinstance(given, str | bytes | set) or not hasattr(given, "__iter__"):
        got = type(given).__name__
        raise TypeError(f"`{argument}` must be a dict by name, or a list, but got {got}.")
    return dict(enumerate(given))


class Roster:
    """Things of one `kind`. `names` and `items` go by key, and each key starts with `prefix`."""

    def __init__(self, kind: str, prefix: str = "") -> None:
        self.kind = kind
        self.prefix = prefix
        self.names: dict[str, Any] = {}
        self.items: dict[str, Any] = {}

    def __len__(self) -> int:
        return len(self.names)

    def key(self, name: Hashable) -> str:
        return self.prefix + key_of(name)

    def add(self, name: Hashable, item: Any) -> str:
        key = self.key(name)
        if key in self.names:
            raise ValueError(
                f"There is a {self.kind} named {name!r}. Remove it, or use another name."
            )
        self.names[key] = name
        self.items[key] = item
        return key

    def remove(self, name: Hashable, keep_one: bool = False) -> str:
        key = self.key(name)
        if key not in self.names:
            raise KeyError(f"There is no {self.kind} named {name!r}. `{self.kind}s` lists them.")
        if keep_one and len(self) == 1:
            raise ValueError(f"{name!r} is the only {self.kind}. Add another before you remove it.")
        del self.names[key], self.items[key]
        return key

    def by_name(self) -> dict[Any, Any]:
        return dict(zip(self.names.values(), self.items.values(), strict=True))
