"""The id of each model, which follows from its name, its content and the `version`."""

import weakref
from collections.abc import Callable, Mapping
from typing import Any

from ...scoring.fingerprints.content import Fingerprint, Identify, short_id
from ...scoring.fingerprints.models import ModelReader
from . import format1
from .store import Store


class ModelIds:
    """A model's fingerprint is taken when it is added.

    The store's notes have the `latest` id of each name, and an `alias` for an id that stands for
    another.
    """

    def __init__(self, fingerprint: bool | Identify, version: str | None) -> None:
        self._fingerprint = fingerprint
        self._version = version
        self._fingerprints: dict[str, Fingerprint] = {}
        self._removed: dict[str, Callable[[], Any]] = {}  # Those that could not be read in full.
        self._replaced: set[str] = set()

    def reader(self) -> ModelReader:
        return ModelReader(self._fingerprint if callable(self._fingerprint) else None)

    def unread(self) -> set[str]:
        """The types in the models that could not be fingerprinted."""
        return {name for found in self._fingerprints.values() for name in found.unread}

    def add(self, key: str, model: Any, reader: ModelReader) -> None:
        if self._fingerprint is not False:
            self._fingerprints[key] = reader.fingerprint(model)
        # Where the content cannot tell two objects apart, their identity still can.
        if key in self._removed and self._removed.pop(key)() is not model:
            self._replaced.add(key)

    def remove(self, key: str, model: Any) -> None:
        if key in self._fingerprints and self._fingerprints.pop(key).unread:
            self._removed[key] = _weakly(model)

    def latest(self, store: Store) -> dict[str, int]:
        """The id that each name stood for last, also those of earlier runs."""
        return store.notes_under("latest", self._version)

    def resolve(self, store: Store, key: str, model: Any) -> int:
        """The model's id, which becomes the latest of its name."""
        if self._fingerprint is False:
            found = store.recall("latest", self._version, key) or self._own_id(key, b"")
        else:
            own = self._own_id(key, self._fingerprints[key].digest)
            if key in self._replaced:
                self._replaced.remove(key)
                store.note("alias", own, value=short_id(str(store.recall("alias", own) or own)))
            elif not store.recall("alias", own) and not store.has_scores(own):
                store.note("alias", own, value=self._take_over_format_1(store, key, model))
            found = store.recall("alias", own) or own
        store.note("latest", self._version, key, value=found)
        return found

    def note_side_effects(
        self, store: Store, models: Mapping[str, Any], ids: Mapping[str, int]
    ) -> None:
        """Call this after a run. Whatever scoring has changed in a model is bookkeeping."""
        reader = self.reader()
        for key, before in self._fingerprints.items():
            if not before.has_arrays:  # Those would take long to read again.
                after = reader.fingerprint(models[key])
                changed_id = self._own_id(key, after.digest)
                if after.digest != before.digest and not store.has_scores(changed_id):
                    store.note("alias", changed_id, value=ids[key])

    def _own_id(self, key: str, digest: bytes) -> int:
        return short_id(key, digest, repr(self._version))

    def _take_over_format_1(self, store: Store, key: str, model: Any) -> int | None:
        old_digest = store.recall("format 1", key)
        if old_digest is None or self._version is not None:
            return None
        if old_digest not in (0, format1.plain_digest(model)):
            return None
        store.note("format 1", key, value=None)
        return format1.model_id(key, old_digest)


def _weakly(model: Any) -> Callable[[], Any]:
    """A function that gives the model, and where possible does not keep it in memory."""
    try:
        return weakref.ref(model)
    except TypeError:
        return lambda: model
