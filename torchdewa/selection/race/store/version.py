"""The way of scoring, under which scores are stored: the user's `version`, or else the scorer's."""

from typing import Any, NamedTuple

from ....support.arguments import warn
from ...scoring.fingerprints.parts import digest_of, short_id
from ...scoring.fingerprints.reader import CodeReader, Reader
from . import changes
from .identity import Identity, left_out_on
from .older import upgrade
from .record import UNNAMED
from .store import Store

_SHELF = "score"
_PREFIX = "'score-"


def _text_of(scorer_id: int) -> str:
    """The text is what the user would pass as `version`."""
    return f"{_PREFIX}{scorer_id:x}'"


class Version(NamedTuple):
    """The store's notes have the versions that were `used`, and each `scorer`'s latest by name.

    Scores that were stored with neither a version nor a scorer are `UNNAMED`. The first scorer that
    finds them is their `heir`.
    """

    score: Any
    given: str | None
    scorer: Identity | None  # None if a version is given, or no scorer.
    text: str = UNNAMED
    is_new_heir: bool = False

    @classmethod
    def of(cls, score: Any, given: str | None) -> "Version":
        has_scorer = score is not None and given is None
        return cls(score, given, Identity.of(Reader().read(score)) if has_scorer else None)

    def found_in(self, store: Store) -> "Version":
        if self.given is not None:
            return self._replace(text=self.given)
        used = _used_in(store)
        if self.scorer is None:  # With several scorers, there is no telling whose scores are meant.
            return self._replace(text="None" if len(used) > 1 else next(iter(used), UNNAMED))
        matches = self.scorer.matches(store, _SHELF, left_out_on(store, _SHELF))
        scorer = next((match for _, match in matches if _text_of(match.id) in used), None)
        is_new_heir = scorer is None and UNNAMED in used and not store.recall("heir")
        if scorer is None:
            scorer = self.scorer._replace(left_out={})
            scorer = scorer._replace(id=0 if is_new_heir else scorer.content_id())
        if is_new_heir:
            store.note("heir", value=True)
            store.note("scorer", self._name(), value=scorer.id)
        scorer.record(store, _SHELF, "")
        return self._replace(scorer=scorer, text=_text_of(scorer.id), is_new_heir=is_new_heir)

    def read_again(self) -> "Version":
        if self.scorer is None:
            return self
        return self._replace(scorer=self.scorer._replace(whole=Reader().read(self.score)))

    def has_changed_since(self, earlier: "Version") -> bool:
        if self.scorer is None or earlier.scorer is None:
            return False
        return not earlier.scorer.is_still(self.scorer.whole)

    def after_a_run(self, store: Store) -> "Version":
        if self.scorer is None:
            return self
        whole = Reader().read(self.score)
        return self._replace(scorer=self.scorer.after_a_run(whole, store, _SHELF, ""))

    def unread(self) -> dict[str, str]:
        return self.scorer.unread() if self.scorer else {}

    def note_use(self, store: Store) -> None:
        if self.given is None:
            store.note("used", self.text, value=True)
        if self.scorer is not None:
            store.note("scorer", self._name(), value=self.scorer.id)

    def advice(self, store: Store) -> str:
        """Whose scores count, or how to keep an earlier scorer's if this one has none."""
        if self.is_new_heir:
            return f"The scores that had no `version` now count as those of `{self._name()}`."
        scorers = store.notes_under("scorer")
        if self.given is not None or store.recall("used", self.text) or not scorers:
            return ""
        if self.scorer is not None and self._name() in scorers:
            earlier = scorers[self._name()]
            where = changes.at(self.scorer.edits_since(store, earlier))
            return (
                f"`score` has changed{where}, so its scores are paid for again. If it gives the "
                f"same scores as before, pass version={_text_of(earlier)} to keep them."
            )
        ways = [f"version={_text_of(one)} for those of `{name}`" for name, one in scorers.items()]
        return (
            "The stored scores are of another `score`, and do not count. If they should, pass "
            f"{', or '.join(ways[::-1][:5])}."
        )

    def warn_of_other_code(self, store: Store, kept: int) -> None:
        """Where the version does not follow from the scorer, that may have changed unseen."""
        if self.score is None:
            return
        if self.given is None:
            has_changed = self.is_new_heir and upgrade.has_scorer_changed(store, self.score)
        else:
            now = short_id(digest_of(CodeReader().read(self.score)))
            has_changed = store.recall("code", self.given) not in (None, now)
            store.note("code", self.given, value=now)
        if kept and has_changed:
            warn(
                f"The code of `score` has changed, and the {kept:,} stored scores still count. If "
                "it would now give other scores, pass a new `version`, and they are paid for again."
            )

    def _name(self) -> str:
        function = getattr(self.score, "func", self.score)
        return str(getattr(function, "__name__", type(function).__name__))


def _used_in(store: Store) -> list[str]:
    """The versions with scores that the user has not named."""
    return [text for text in store.notes_under("used") if text.startswith(_PREFIX)]
