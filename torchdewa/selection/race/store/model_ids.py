"""The id of each model under one version."""

from collections.abc import Iterable, Mapping
from typing import Any

from ...scoring.fingerprints.parts import short_id
from ...scoring.fingerprints.reader import Identify
from .identity import Identity, left_out_on
from .older import upgrade
from .store import Store


class ModelIds:
    """Hands out ids, each only once. So twins in one race have scores of their own.

    The store's notes have the `latest` id of each name.
    """

    def __init__(self, store: Store, version: str, taken: Iterable[int]) -> None:
        self._store = store
        self._version = version
        self._taken = set(taken)
        self._found: dict[str, Identity] = {}

    def by_name(self, models: Mapping[str, Identity]) -> dict[str, Identity]:
        for key, identity in models.items():
            if latest := self._store.recall("latest", self._version, key):
                self._claim(key, identity._replace(id=latest))
        return self._with_new_ids(models)

    def by_content(
        self, models: Mapping[str, Identity], objects: Mapping[str, Any], identify: Identify | None
    ) -> dict[str, Identity]:
        """Stored scores go first to a model of the same name, and else to one that was renamed."""
        store = self._store
        known = left_out_on(store, self._version)
        renamed = []
        for key, identity in models.items():
            for name, match in identity.matches(store, self._version, known):
                if store.has_scores(match.id) and name == key:
                    self._claim(key, match)
                elif store.has_scores(match.id) and not identity.is_given_as_text():
                    renamed.append((key, match))
            if key not in self._found:
                if old := upgrade.model_id(store, self._version, key, objects[key], identify):
                    self._claim(key, identity._replace(left_out={}, id=old))
        for key, match in renamed:
            self._claim(key, match)
        found = self._with_new_ids(models)
        for key, identity in found.items():
            identity.record(store, self._version, key)
        return found

    def _claim(self, key: str, identity: Identity) -> None:
        if key not in self._found and identity.id not in self._taken:
            self._found[key] = identity
            self._taken.add(identity.id)

    def _with_new_ids(self, models: Mapping[str, Identity]) -> dict[str, Identity]:
        """A new id follows from the content, so that processes that start together agree on it."""
        for key, identity in models.items():
            identity = identity._replace(left_out={})
            new_id = identity.content_id()
            while key not in self._found:
                new_id = short_id(self._version, key, str(new_id))
                self._claim(key, identity._replace(id=new_id))
            self._store.note("latest", self._version, key, value=self._found[key].id)
        return {key: self._found[key] for key in models}
