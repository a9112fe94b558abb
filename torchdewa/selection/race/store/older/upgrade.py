"""Let today's models and examples take over the ids that they had in an older format.

Those ids came from fingerprints that missed some edits. So each is handed out once, to the first
thing that has that old fingerprint, and from then on goes by the thing's new one.
"""

import math
from typing import Any

import numpy as np

from ....scoring.fingerprints.parts import short_id
from ....scoring.fingerprints.reader import Identify
from ...betting.ledger import ALONE
from ...plans.on_test_set import question_for
from ..example_ids import ExampleIds
from ..file import File
from ..record import SCORE, TRIES, UNNAMED, Record, StoredBlock
from ..store import Store
from . import format1, format2


def store_of(
    record: Record | format1.Record1, file: File | None, is_saved: bool, own: ExampleIds
) -> Store:
    """A store of today's format for any record. `own` has the ids that a new file would use."""
    store = Store(own, file)
    if isinstance(record, format1.Record1):
        store.load(_from_format_1(record, store), is_saved=False)
        return store
    store.load(record, is_saved)
    if record.version == 2 and len(record.scores):
        store.note("format 2", "examples", value=[])
        for (version, key), model in store.notes_below("latest"):
            store.note("latest", version or UNNAMED, key, value=model)
            store.note("used", version or UNNAMED, value=True)
    if own.goes_by_names:
        store.example_ids = own.as_in(record.layout)
    elif (pairs := store.recall("format 2", "examples")) is not None:
        store.example_ids = _with_old_ids(own, dict(pairs), store)
    return store


def model_id(
    store: Store, version: str, key: str, model: Any, identify: Identify | None
) -> int | None:
    """The id that this model had, if no other has taken it over."""
    found = None
    if store.recall("format 2", "examples") is not None:
        digest = format2.OldModelReader(identify).digest(model)
        own = short_id(key, digest, repr(None if version == UNNAMED else version))
        found = store.recall("alias", own) or own
    old_digest = store.recall("format 1", key) if version == UNNAMED else None
    if old_digest is not None and not store.has_scores(found or 0):
        if old_digest in (0, format1.plain_digest(model)):
            found = format1.model_id(key, old_digest)
    if not (found and store.has_scores(found)) or store.recall("taken over", found):
        return None
    store.note("taken over", found, value=True)
    return found


def has_scorer_changed(store: Store, score: Any) -> bool:
    """Whether format 2 had noted another scorer for its unnamed scores."""
    before = store.recall("score", None)
    return before is not None and before != short_id(format2.OldCodeReader().digest(score))


def _with_old_ids(own: ExampleIds, known: dict[int, int], store: Store) -> ExampleIds:
    """Every example gets its old id, since the bets are stored under a hash of them all."""
    ids = own.layout[:, 1].tolist()
    if not all(one in known for one in ids):
        reader = format2.OldExampleReader(own.identify)
        old_ids = own.by_content(reader.read).tolist()
        taken = set(known.values())
        for one, old in zip(ids, old_ids, strict=True):
            known.setdefault(one, one if old in taken else old)
        store.note("format 2", "examples", value=[list(pair) for pair in known.items()])
    return own.with_ids(np.array([known[one] for one in ids], np.int64))


def _from_format_1(old: format1.Record1, store: Store) -> Record:
    """Carry over the old scores, and the old bets too if the test set is the same."""
    if not old.models:
        return Record()
    own = store.example_ids
    places, is_same = format1.find_examples(old, own.examples, check=not own.goes_by_names)
    # An example that is gone keeps its scores, under an id that no example has.
    ids = np.array([short_id("format 1", str(k)) for k in range(old.settings["examples"])])
    for old_place, place in places.items():
        if old_place < len(ids):
            ids[old_place] = own.of_cell(place)[0]
    sign = -1.0 if old.settings["maximize"] else 1.0
    question = question_for(sign, old.settings["floor"], top=1)
    tables = []
    blocks = []
    for key, (old_places, rows) in old.entries.items():
        model = format1.model_id(key, old.models[key])
        store.note("format 1", key, value=old.models[key])
        store.note("latest", UNNAMED, key, value=model)
        table = np.zeros(len(rows), SCORE)
        table["model"] = model
        table["example"] = ids[old_places]
        table["failed_tries"] = np.where(rows[:, 0] == math.inf, TRIES, 0)
        table["score"] = format1.scores_of(old, rows)
        tables.append(table)
        if is_same and len(rows):
            cells = np.column_stack([table["example"], table["rerun"]])
            ledger = store.ledger_id((question, (model,)))
            blocks.append(StoredBlock(ledger, ALONE, cells, rows[:, 1:].ravel()))
    store.note("used", UNNAMED, value=True)
    store.note("last run", value={"version": None, "models": sorted(old.models)})
    return Record(store.notes, own.layout if is_same else None, np.concatenate(tables), blocks)
