"""Which stored id a model or a scorer has."""

import json
import os
from collections.abc import Iterator
from typing import NamedTuple

from ...scoring.fingerprints.parts import (
    GIVEN,
    Part,
    digest_of,
    outline_of,
    short_id,
    unread_in,
    where_differs,
)
from ...scoring.fingerprints.side_effects import LeftOut, with_changes, without
from .store import Store


class Identity(NamedTuple):
    """A thing's fingerprint, and what a store knows of it.

    A *shelf* is the things whose ids may be exchanged: the scorers, or the models of one version.
    The store's notes have each shelf's `left out` parts, and the ids of each `content` by name.
    """

    whole: Part
    salt: bytes  # It keeps a thing that cannot be read in full from matching any other.
    left_out: LeftOut
    id: int = 0

    @classmethod
    def of(cls, whole: Part) -> "Identity":
        return cls(whole, os.urandom(8), {})

    def part(self) -> Part:
        return without(self.whole, self.left_out)

    def unread(self) -> dict[str, str]:
        return unread_in(self.part())

    def is_given_as_text(self) -> bool:
        """If so, the user's text may tell it only from others of the same name."""
        return digest_of(self.whole).startswith(GIVEN)

    def content_id(self) -> int:
        part = self.part()
        salt = self.salt if unread_in(part) else b""
        return short_id(digest_of(part), json.dumps(self.left_out, sort_keys=True), salt)

    def is_still(self, whole: Part) -> bool:
        return digest_of(self.part()) == digest_of(without(whole, self.left_out))

    def after_a_run(self, whole: Part, store: Store, shelf: str, name: str) -> "Identity":
        """Record it as it was and as it is, both without what the run has changed."""
        if self.is_still(whole):
            return self._replace(whole=whole)
        before = self._replace(left_out=with_changes(self.left_out, self.whole, whole))
        after = before._replace(whole=whole)
        after.record(store, shelf, name)
        before.record(store, shelf, name)  # The last outline is kept, and new processes start so.
        return after

    def matches(
        self, store: Store, shelf: str, known: list[LeftOut]
    ) -> Iterator[tuple[str, "Identity"]]:
        """Each name under which it was stored, with its id there. `known` is `left_out_on`'s."""
        for left_out in known:
            found = self._replace(left_out=left_out)
            for name, stored_id in (
                store.recall("content", shelf, found.content_id()) or {}
            ).items():
                yield name, found._replace(id=stored_id)

    def record(self, store: Store, shelf: str, name: str) -> None:
        content_id = self.content_id()
        known = store.recall("content", shelf, content_id) or {}
        store.note("content", shelf, content_id, value=known | {name: self.id})
        if self.left_out:
            key = short_id(json.dumps(self.left_out, sort_keys=True))
            store.note("left out", shelf, key, value=self.left_out)
        if not isinstance(self.whole, bytes):
            store.note("outline", self.id, value=[self.left_out, outline_of(self.part())])

    def edits_since(self, store: Store, earlier_id: int) -> list[str]:
        """The paths at which it differs from that one."""
        left_out, outline = store.recall("outline", earlier_id) or ({}, {})
        return where_differs(outline, outline_of(without(self.whole, left_out)))


def left_out_on(store: Store, shelf: str) -> list[LeftOut]:
    """All the ways in which runs were seen to change a thing there, the latest first."""
    return [{}, *store.notes_under("left out", shelf).values()][::-1]
