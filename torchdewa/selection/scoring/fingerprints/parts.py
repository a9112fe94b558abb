"""A fingerprint is a tree of hashes, so that a difference can be traced to an attribute."""

import hashlib
import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

# The first byte of a leaf says what it is.
NUMBER = b"n"
GIVEN = b"u"
UNREAD = b"?"  # The name of its type follows.
NOTHING = (b"0", b"s")  # None, and an empty string.

_PLAIN = frozenset([str, int, float, bool, bytes, type(None)])
_SHORT = 32  # bytes. A longer string is hashed.
_OUTLINE_SIZE = 200  # parts


class Branch:
    """A part with parts of its own. Their labels, end to end, spell a path such as `.a[0]`."""

    __slots__ = ("digest", "has_unread", "kind", "members")

    def __init__(self, kind: str, members: dict[str, "Part"]) -> None:
        self.kind = kind
        self.members = members
        digests = list(map(digest_of, members.values()))
        framing = repr((kind, list(members), list(map(len, digests)))).encode(errors="replace")
        self.digest: bytes = b"h" + hashlib.sha256(framing + b"".join(digests)).digest()
        self.has_unread: bool = any(map(_has_unread, members.values()))


Part = bytes | Branch


def digest_of(part: Part) -> bytes:
    return part if isinstance(part, bytes) else part.digest


def _has_unread(part: Part) -> bool:
    return part[:1] == UNREAD if isinstance(part, bytes) else part.has_unread


def short_id(*parts: bytes | str) -> int:
    """A positive number of 63 bits, as SQLite stores them."""
    hashed = hashlib.blake2b(ascii(parts).encode(), digest_size=8)
    return int.from_bytes(hashed.digest(), "little") >> 1 or 1


def leaf_of(thing: Any) -> bytes | None:
    """The leaf of a string, a number or None. 1, 1.0 and True all differ."""
    kind = type(thing)
    if kind is int:
        return NUMBER + b"i%x" % thing
    if kind is float or kind is bool or kind is complex:
        return NUMBER + repr(thing).encode()
    if kind is str:
        leaf = b"s" + thing.encode(errors="surrogatepass")
    elif kind is bytes or kind is bytearray:
        leaf = b"b" + thing
    else:
        return b"0" if thing is None else None
    return leaf if len(leaf) <= _SHORT else b"l" + hashlib.sha256(leaf).digest()


def is_plain(thing: Any, depth: int = 8) -> bool:
    """Whether it is only strings and numbers in lists, tuples and dicts. Its text then says all."""
    kind = type(thing)
    if kind is dict:
        items: Iterable[Any] = itertools.chain(thing, thing.values())
    elif kind is list or kind is tuple:
        items = thing
    else:
        return kind in _PLAIN
    for item in items:
        if type(item) not in _PLAIN and not (depth and is_plain(item, depth - 1)):
            return False
    return True


def given_as(text: str) -> bytes:
    """The leaf for a part that this text identifies."""
    return GIVEN + hashlib.sha256(text.encode(errors="surrogatepass")).digest()


def unread_in(part: Part) -> dict[str, str]:
    """The types that could not be read, each with the path to one of that type."""
    found: dict[str, str] = {}
    visited = set()
    waiting = [("", part)]
    while waiting:
        path, part = waiting.pop()
        if _has_unread(part) and id(part) not in visited:
            visited.add(id(part))
            if isinstance(part, Branch):
                waiting += [(path + label, member) for label, member in part.members.items()]
            else:
                found.setdefault(part[1:].decode(), path)
    return found


def outline_of(part: Part) -> dict[str, str]:
    """A short hash of each part near the top, by its path. It serves only to name an edit."""
    return {path: f"{short_id(digest_of(one)):x}"[:6] for path, one in _from_the_top(part)}


def where_differs(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """The deepest paths at which two outlines differ. It is empty for a plain value."""
    paths = [path for path in now if path and before.get(path, now[path]) != now[path]]
    return [path for path in paths if not any(_is_within(other, path) for other in paths)]


def _is_within(path: str, outer: str) -> bool:
    return path.startswith((f"{outer}.", f"{outer}["))


def _from_the_top(part: Part) -> Iterator[tuple[str, Part]]:
    waiting = deque([("", part)])
    room = _OUTLINE_SIZE
    while waiting:
        path, part = waiting.popleft()
        yield path, part
        if isinstance(part, Branch):
            # A long list should leave room for its neighbours.
            members = list(itertools.islice(part.members.items(), room // 4))
            waiting.extend((path + label, member) for label, member in members)
            room -= len(members)
