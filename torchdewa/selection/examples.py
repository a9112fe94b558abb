"""A Race's test set. It is read only where it is scored, and can tell if it has changed."""

import dataclasses
import hashlib
import numbers
import os
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np

from ..support.optional_torch import loaded_torch
from ..support.stored import refusal
from .names import by_name, has_names, key_of


class Examples:
    """Each has a place, which does not depend on the order of a dict."""

    def __init__(self, given: Any) -> None:
        self._names: list[Any] | None = None
        if hasattr(given, "iloc") and hasattr(given, "columns"):  # A DataFrame's rows.
            self.size, given = len(given), given.iloc
        elif has_names(given):
            self._names = sorted(given.keys(), key=key_of)
            self._places = {key_of(name): place for place, name in enumerate(self._names)}
            self.size = len(self._names)
        else:
            indexed = hasattr(given, "__getitem__") and hasattr(given, "__len__")
            if not indexed or isinstance(given, str | bytes):
                given = by_name("examples", given)
            self.size = len(given)
        if not self.size:
            raise ValueError("`examples` is empty. Give at least one.")
        self._given = given
        self._digests: dict[int, int] = {}

    def name(self, place: int) -> Any:
        return place if self._names is None else self._names[place]

    def place(self, name: Hashable) -> int | None:
        if self._names is not None:
            return self._places.get(key_of(name))
        return int(name) if isinstance(name, numbers.Integral) else None

    def read(self, place: int) -> Any:
        return self._given[self.name(place)]

    def digest(self, place: int) -> int:
        if place not in self._digests:
            self._digests[place] = digest(self.read(place))
        return self._digests[place]

    def outline(self) -> dict[str, int]:
        return {"examples": self.size, "names": digest(list(map(key_of, self._names or [])))}

    def require_same(self, outline: Mapping[str, Any], digests: Mapping[int, int]) -> None:
        cure = "Its scores are for that test set: restore it, or start another checkpoint"
        if outline["examples"] != self.size:
            raise refusal(f"it has {outline['examples']} examples, not {self.size}. {cure}")
        if outline["names"] != self.outline()["names"]:
            raise refusal(f"its examples have other names. {cure}")
        for place, theirs in digests.items():
            if self.digest(place) != theirs:
                raise refusal(f"example {self.name(place)!r} has changed or moved. {cure}")


def digest(thing: Any, opaque: Callable[[Any], None] = lambda thing: None) -> int:
    """63 bits of its content. A part that is not plain data is shown to `opaque`, and skipped."""
    hashed = hashlib.blake2b(digest_size=8)
    for part in _parts(thing, opaque, 0):
        hashed.update(len(part).to_bytes(8, "little") + part)
    return int.from_bytes(hashed.digest(), "little") >> 1


def plain_digest(thing: Any) -> int:
    """The digest of a thing that is all plain data, such as a prompt, and else 0."""
    skipped: list[Any] = []
    return digest(thing, skipped.append) * (not skipped)


def _parts(thing: Any, opaque: Callable[[Any], None], depth: int) -> Iterator[bytes]:
    if isinstance(thing, np.generic):
        thing = thing.item()
    if dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        thing = {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}
    if (torch := loaded_torch()) and isinstance(thing, torch.Tensor):
        if thing.layout == torch.strided and not thing.is_meta:
            thing = (thing.float() if thing.dtype == torch.bfloat16 else thing).numpy(force=True)
    if isinstance(thing, np.ndarray) and thing.dtype.hasobject:
        thing = thing.tolist()

    if isinstance(thing, str):
        yield thing.encode(errors="backslashreplace")
    elif isinstance(thing, bytes):
        yield thing
    elif thing is None or isinstance(thing, numbers.Number | os.PathLike):
        yield str(thing).encode()
    elif depth < 8 and isinstance(thing, list | tuple):
        yield b"[%d" % len(thing)
        for item in thing:
            yield from _parts(item, opaque, depth + 1)
    elif depth < 8 and (isinstance(thing, Mapping) or hasattr(thing, "iloc")):
        yield from _parts(sorted(thing.items(), key=lambda item: str(item[0])), opaque, depth + 1)
    elif hasattr(thing, "tobytes"):  # An array, or a picture.
        yield thing.tobytes()
    else:
        opaque(thing)
