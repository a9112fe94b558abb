"""Users' models and shards, by name."""

import ast
import contextlib
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from ..support.arguments import plain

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


def prefix(rank: int) -> str:
    """What the keys of a rank's shards start with, since two ranks may use the same name."""
    return f"{rank}/"


def split(key: str) -> tuple[int | None, str]:
    """A shard's rank, if it has one, and the key of its name."""
    rank, slash, name = key.partition("/")
    return (int(rank), name) if slash and rank.isdigit() else (None, key)


def match_shards(saved: Iterable[str], ours: Iterable[str]) -> tuple[dict[str, str], list[str]]:
    """Our key for each saved key with the same name; and the names that leave room for doubt.

    A name that several ranks use, then or now, goes by its rank too.
    """
    then = _by_name_and_rank(saved)
    now = _by_name_and_rank(ours)
    keys: dict[str, str] = {}
    doubtful = []
    for name in then.keys() & now.keys():
        old = then[name]
        new = now[name]
        if len(old) == 1 and len(new) == 1:
            keys |= dict(zip(old.values(), new.values(), strict=True))
        else:
            keys |= {old[rank]: new[rank] for rank in old.keys() & new.keys()}
            doubtful += [name] if old.keys() != new.keys() else []
    return keys, sorted(doubtful)


def _by_name_and_rank(keys: Iterable[str]) -> dict[str, dict[int, str]]:
    found: dict[str, dict[int, str]] = {}
    for key in keys:
        rank, name = split(key)
        found.setdefault(name, {})[rank or 0] = key
    return found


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
