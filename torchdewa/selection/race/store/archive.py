"""A store, with the ids of today's scorer, models and examples: how it is loaded and saved."""

import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ....support.arguments import FilePath, warn
from ....support.stored import read_header, refusal
from ....support.text import listed
from ...scoring.fingerprints.reader import Identify, ModelReader
from ...scoring.names import Roster
from ..examples import Examples
from ..scale import Scale
from . import changes
from .example_ids import ExampleIds
from .file import File
from .identity import Identity
from .model_ids import ModelIds
from .older import format1, upgrade
from .record import FORMAT_VERSION, Record, from_state_dict, to_state_dict
from .store import Store
from .version import Version

if TYPE_CHECKING:
    from torch import Tensor


class Archive:
    """Keeps the store in step with what the user adds, removes and edits.

    Attributes:
        ids: Of the models that are in the roster, by key. A model has another under each version.
    """

    def __init__(
        self,
        models: Roster,
        examples: Examples,
        scale: Scale,
        score: Any,
        fingerprint: bool | Identify,
        version: str | None,
    ) -> None:
        self._models = models
        self._examples = examples
        self._scale = scale
        self._fingerprint = fingerprint
        self._identify = fingerprint if callable(fingerprint) else None
        self._example_ids = ExampleIds(examples, fingerprint)
        self.store = Store(self._example_ids)
        self._version = Version.of(score, version).found_in(self.store)
        self._identities: dict[str, Identity] = {}
        self._removed: dict[str, tuple[Callable[[], Any], bytes]] = {}  # Each with its salt.
        self._told_unread: set[str] = set()
        self._is_use_noted = False
        self.ids: dict[str, int] = {}

    def add(self, models: Mapping[str, Any]) -> None:
        """Give these models their ids, by key."""
        new = self._read(models)
        for key, model in models.items():
            # Where the content cannot tell two objects apart, their identity still can.
            removed, salt = self._removed.pop(key, (None, b""))
            if removed is not None and removed() is model:
                new[key] = new[key]._replace(salt=salt)
        new = self._found_in(self.store, self._version, new, self.ids.values())
        self._adopt(self._identities | new)
        if self.store.file is not None:
            self._warn_of_unread()

    def remove(self, key: str, model: Any) -> None:
        identity = self._identities.pop(key)
        if identity.unread():
            self._removed[key] = _weakly(model), identity.salt
        self._adopt(self._identities)

    def all_ids(self) -> dict[str, int]:
        """Today's ids, and then those of the models that were removed or in an earlier run."""
        found = dict(self.ids)
        taken = set(found.values())
        for key, model_id in self.store.notes_under("latest", self._version.text).items():
            if key not in found and model_id not in taken:  # It may have been renamed.
                found[key] = model_id
                taken.add(model_id)
        return found

    def prepare_to_pay(self) -> None:
        """Call this before a score is asked for."""
        self.store.require_writable()
        if not self._is_use_noted:
            self._is_use_noted = True
            self._version.note_use(self.store)

    def notice_edits(self) -> bool:
        """Call this before a run. Returns whether the scorer or a model was edited in place."""
        version = self._version.read_again()
        identities = self._read(self._models.items)
        is_edited = version.has_changed_since(self._version)
        for key, now in identities.items():
            before = self._identities[key]
            is_edited |= not before.is_still(now.whole)
            identities[key] = before._replace(whole=now.whole)
        if is_edited:
            self._switch_to(self.store, version, identities, [])
        else:
            self._version = version
            self._identities = identities
        return is_edited

    def note_side_effects(self) -> None:
        """Call this after a run. What has changed since `notice_edits` is the run's doing."""
        self._version = self._version.after_a_run(self.store)
        version = self._version.text
        for key, now in self._read(self._models.items).items():
            before = self._identities[key]
            self._identities[key] = before.after_a_run(now.whole, self.store, version, key)

    def open_file(self, path: FilePath) -> None:
        file = File(path)
        with file.opened():
            self._load(file.read(), file, is_saved=True)

    def state_dict(self) -> dict[str, "Tensor"]:
        return to_state_dict(self.store.record())

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        version, settings = read_header(saved, FORMAT_VERSION)
        if settings.get("protocol") != "Race":
            raise refusal(f"it is of a {settings.get('protocol')}, not of a Race or a Gate")
        record: Record | format1.Record1
        if version == 1:
            record = format1.from_state_dict(saved, settings)
        else:
            record = from_state_dict(saved, settings, version)
        with self.store.opened():
            file = self.store.file
            if file is not None and len(self.store.record().scores):
                raise refusal(f"it would replace the scores in {file.path}. Name another file")
            self._load(record, file, is_saved=False)

    def _load(self, record: Record | format1.Record1, file: File | None, is_saved: bool) -> None:
        """Nothing changes, here or in the file, unless the record is accepted."""
        store = upgrade.store_of(record, file, is_saved, self._example_ids)
        changed = []
        if store.count_stored():
            if store.shares_no_example() and self._example_ids.differ_at_each_reading():
                raise refusal(
                    "none of these examples is in it, and they differ each time that they are "
                    "read, as with random transforms. Pass `fingerprint=False`"
                )
            changed = changes.of_examples(store.last_layout, store.example_ids.layout)
        store.note_layout()
        self._switch_to(store, self._version, self._identities, changed)

    def _switch_to(
        self, store: Store, version: Version, models: dict[str, Identity], changed: list[str]
    ) -> None:
        """Find everything in the store, and say what differs from its last run."""
        last_run = store.recall("last run")
        version = version.found_in(store)
        last_ids = store.notes_under("latest", version.text)
        models = self._found_in(store, version, models)
        kept = 0
        for key, identity in models.items():
            scores = store.scores_of(identity.id)
            kept += int(np.isfinite(scores.values).sum())
            for score in scores.extremes():
                if fault := self._scale.fault_of(score):
                    where = f"model {key} has a score of {score:g} there"
                    raise refusal(f"{where}, which is {fault[:-1]}")
        advice = ""
        if last_run and store.count_stored():
            changed = [*changes.of_models(store, last_run["models"], last_ids, models), *changed]
            changed = [*changes.of_version(last_run["version"], version.given), *changed]
            advice = version.advice(store)
        version.warn_of_other_code(store, kept)
        self.store = store
        self._version = version
        self._is_use_noted = False
        self._adopt(models)
        store.save()
        changes.report(kept, changed, advice)
        self._warn_of_unread()

    def _adopt(self, identities: dict[str, Identity]) -> None:
        self._identities = identities
        self.ids = {key: identity.id for key, identity in identities.items()}
        this_run = {"version": self._version.given, "models": sorted(self.ids)}
        self.store.note("last run", value=this_run)

    def _read(self, models: Mapping[str, Any]) -> dict[str, Identity]:
        if self._fingerprint is False:
            return dict.fromkeys(models, Identity.of(b""))
        reader = ModelReader(self._identify)
        return {key: Identity.of(reader.read(model)) for key, model in models.items()}

    def _found_in(
        self, store: Store, version: Version, models: dict[str, Identity], taken: Iterable[int] = ()
    ) -> dict[str, Identity]:
        ids = ModelIds(store, version.text, taken)
        if self._fingerprint is False:
            return ids.by_name(models)
        return ids.by_content(models, self._models.items, self._identify)

    def _warn_of_unread(self) -> None:
        things = {"`score`": self._version.unread(), "an example": self._example_ids.unread}
        things |= {f"model {key}": one.unread() for key, one in self._identities.items()}
        places: dict[str, str] = {}
        for owner, unread in things.items():
            for kind, path in unread.items():
                places.setdefault(kind, f"{kind} (in {owner}{changes.at([path])})")
        new = [place for kind, place in places.items() if kind not in self._told_unread]
        self._told_unread.update(places)
        if new:
            warn(
                f"These parts cannot be fingerprinted: {listed(new, most=5)}. So stored scores "
                "cannot be trusted, and are paid for again. To identify a model or an example "
                "yourself, pass a function as `fingerprint`. For `score`, pass a `version`."
            )


def _weakly(model: Any) -> Callable[[], Any]:
    """A function that gives the model, and where possible does not keep it in memory."""
    try:
        return weakref.ref(model)
    except TypeError:
        return lambda: model
