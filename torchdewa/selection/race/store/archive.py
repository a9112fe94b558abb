"""A store with the ids of today's models and examples: how it is loaded and saved."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ....support.arguments import FilePath, warn
from ....support.stored import read_header, refusal
from ....support.text import briefly_listed
from ...scoring.fingerprints.content import Identify, short_id
from ...scoring.fingerprints.models import CodeReader
from ...scoring.names import Roster
from ..examples import Examples
from . import changes, format1
from .example_ids import ExampleIds
from .file import File
from .migration import migrate
from .model_ids import ModelIds
from .record import FORMAT_VERSION, Record, from_state_dict, to_state_dict
from .store import Store

if TYPE_CHECKING:
    from torch import Tensor

Check = Callable[[str, np.ndarray], None]  # Refuses the scores of the model with this key, or not.


class Archive:
    """Keeps the store in step with the models that the user adds and removes.

    Attributes:
        ids: Of the models that are in the roster, by key.
    """

    def __init__(
        self,
        models: Roster,
        examples: Examples,
        score: Any,
        fingerprint: bool | Identify,
        version: str | None,
    ) -> None:
        self._models = models
        self._examples = examples
        self._score = score
        self._fingerprint = fingerprint
        self._version = version
        self._model_ids = ModelIds(fingerprint, version)
        self._told_unread: set[str] = set()
        self.store = Store(ExampleIds(examples, fingerprint))
        self.ids: dict[str, int] = {}

    def add(self, models: Mapping[str, Any]) -> None:
        """Give these models their ids, by key."""
        reader = self._model_ids.reader()
        for key, model in models.items():
            self._model_ids.add(key, model, reader)
        for key, model in models.items():
            self.ids[key] = self._model_ids.resolve(self.store, key, model)
        if self.store.file is not None:
            self._warn_of_unread()

    def remove(self, key: str, model: Any) -> None:
        self._model_ids.remove(key, model)
        del self.ids[key]

    def all_ids(self) -> dict[str, int]:
        """Today's ids, and then those of the models that were removed or in an earlier run."""
        latest = self._model_ids.latest(self.store)
        return self.ids | {key: one for key, one in latest.items() if key not in self.ids}

    def note_side_effects(self) -> None:
        self._model_ids.note_side_effects(self.store, self._models.items, self.ids)

    def open_file(self, path: FilePath, check: Check) -> None:
        file = File(path)
        with file.opened():
            self._load(file.read(), file, check, is_saved=True)

    def state_dict(self) -> dict[str, "Tensor"]:
        self._note_this_run(self.store)
        return to_state_dict(self.store.record())

    def load_state_dict(self, saved: Mapping[str, Any], check: Check) -> None:
        version, settings = read_header(saved, FORMAT_VERSION)
        if settings.get("protocol") != "Race":
            raise refusal(f"it is of a {settings.get('protocol')}, not of a Race or a Gate")
        read = format1.from_state_dict if version == 1 else from_state_dict
        record = read(saved, settings)
        with self.store.opened():
            file = self.store.file
            if file is not None and len(self.store.record().scores):
                raise refusal(f"it would replace the scores in {file.path}. Name another file")
            self._load(record, file, check, is_saved=False)

    def _load(
        self, record: Record | format1.Record1, file: File | None, check: Check, is_saved: bool
    ) -> None:
        """Nothing changes, here or in the file, unless the record is accepted."""
        if isinstance(record, format1.Record1):
            store = Store(self.store.example_ids, file)
            record = migrate(record, self._examples, self._fingerprint is not False, store)
            is_saved = False
        elif self._fingerprint is False:
            store = Store(ExampleIds(self._examples, False, record.layout), file)
        else:
            store = Store(self.store.example_ids, file)
        store.load(record, is_saved)
        last_run = store.recall("last run")
        last_ids = self._model_ids.latest(store)
        self._require_some_example(store, record, last_ids)

        models = self._models.items.items()
        ids = {key: self._model_ids.resolve(store, key, model) for key, model in models}
        kept = 0
        for key, model_id in ids.items():
            values = store.scores_of(model_id).values
            check(key, values)
            kept += int(np.isfinite(values).sum())
        changed = []
        if last_run and len(record.scores):
            changed += changes.of_version(last_run["version"], self._version)
            changed += changes.of_models(last_run["models"], last_ids, ids)
            changed += changes.of_examples(record.layout, store.example_ids.layout)
        self._warn_if_score_changed(store, kept)
        self._note_this_run(store)
        store.note_layout()
        store.save()
        self.store = store
        self.ids = ids
        self._warn_of_unread()
        changes.report(kept, changed)

    def _require_some_example(
        self, store: Store, record: Record, last_ids: Mapping[str, int]
    ) -> None:
        if self._fingerprint is False or not any(map(store.has_scores, last_ids.values())):
            return
        known = [record.scores["example"]]
        if record.layout is not None:
            known.append(record.layout[:, 1])
        if not np.isin(store.example_ids.layout[:, 1], np.concatenate(known)).any():
            raise refusal(
                "none of these examples is in it. If they differ each time that they are read, as "
                "with random transforms, pass `fingerprint=False`. If they are really new, name "
                "another `checkpoint` or `version`"
            )

    def _note_this_run(self, store: Store) -> None:
        this_run = {"version": self._version, "models": sorted(self._models.names)}
        store.note("last run", value=this_run)
        if self._score is not None:
            store.note("score", self._version, value=self._score_id())

    def _score_id(self) -> int:
        return short_id(CodeReader().fingerprint(self._score).digest)

    def _warn_if_score_changed(self, store: Store, kept: int) -> None:
        before = store.recall("score", self._version)
        if kept and self._score is not None and before not in (None, self._score_id()):
            warn(
                f"The code of `score` has changed, and the {kept:,} stored scores still count. If "
                "it would now give other scores, pass a new `version`, and they are paid for again."
            )

    def _warn_of_unread(self) -> None:
        unread = (self._model_ids.unread() | self.store.example_ids.unread) - self._told_unread
        if unread:
            self._told_unread |= unread
            warn(
                f"These parts of the models or examples cannot be fingerprinted: "
                f"{briefly_listed(sorted(unread))}. A change in them goes unnoticed. "
                "To identify them yourself, pass a function as `fingerprint`."
            )
