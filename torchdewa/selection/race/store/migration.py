"""Turn a record of format 1 into one of today's format."""

import math

import numpy as np

from ...scoring.fingerprints.content import short_id
from ..betting.ledger import ALONE
from ..examples import Examples
from ..failures import TRIES
from . import format1, questions
from .record import SCORE, Record, StoredBlock
from .store import Store


def migrate(old: format1.Record1, examples: Examples, check: bool, store: Store) -> Record:
    """Carry over the old scores, and the old bets too if the test set is the same.

    Args:
        check: Whether to compare the examples' contents with the old digests.
        store: An empty one, for today's examples.
    """
    if not old.models:
        return Record()
    places, is_same = format1.find_examples(old, examples, check)
    # An example that is gone keeps its scores, under an id that no example has.
    ids = np.array([short_id("format 1", str(k)) for k in range(old.settings["examples"])])
    for old_place, place in places.items():
        if old_place < len(ids):
            ids[old_place] = store.example_ids.of_cell(place)[0]
    sign = -1.0 if old.settings["maximize"] else 1.0
    question = questions.race_on_test_set(sign, old.settings["floor"], top=1)
    tables = []
    blocks = []
    for key, (old_places, rows) in old.entries.items():
        model_id = format1.model_id(key, old.models[key])
        store.note("format 1", key, value=old.models[key])
        store.note("latest", None, key, value=model_id)
        table = np.zeros(len(rows), SCORE)
        table["model"] = model_id
        table["example"] = ids[old_places]
        table["failed_tries"] = np.where(rows[:, 0] == math.inf, TRIES, 0)
        table["score"] = format1.scores_of(old, rows)
        tables.append(table)
        if is_same and len(rows):
            cells = np.column_stack([table["example"], table["rerun"]])
            ledger = store.ledger_id((question, (model_id,)))
            blocks.append(StoredBlock(ledger, ALONE, cells, rows[:, 1:].ravel()))
    store.note("last run", value={"version": None, "models": sorted(old.models)})
    layout = store.example_ids.layout if is_same else None
    return Record(store.notes, layout, np.concatenate(tables), blocks)
