"""Scores and bets for today's test set, on top of all that was stored. Nothing is deleted."""

import contextlib
import json
from array import array
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ....support.stored import CheckpointError
from ...scoring.fingerprints.parts import short_id
from ..betting.ledger import Block
from .example_ids import ExampleIds
from .file import File
from .record import SCORE, TRIES, Record, StoredBlock


class Question(NamedTuple):
    """What a series of bets is about. Bets count only for the same question."""

    text: str
    is_about_these_examples: bool = True


LedgerKey = tuple[Question, tuple[int, ...]]  # With the ids of the ledger's models.


class Scores(NamedTuple):
    """One model's scores, `[cells]` each. A NaN was asked for, and has had its `failed_tries`."""

    cells: np.ndarray
    values: np.ndarray
    failed_tries: np.ndarray

    def where(self, kept: np.ndarray) -> "Scores":
        return Scores(self.cells[kept], self.values[kept], self.failed_tries[kept])

    def is_answered(self) -> np.ndarray:
        """Which of the cells have a score, or a failure that lasts."""
        return ~np.isnan(self.values) | (self.failed_tries >= TRIES)

    def extremes(self) -> list[float]:
        """The lowest and the highest score, if there is any."""
        scores = self.values[~np.isnan(self.values)]
        return [float(scores.min()), float(scores.max())] if len(scores) else []


class Store:
    """Holds scores and bets by cell. Cells become the ids of examples only to load or to save.

    So without a file, no example is read for its fingerprint before `record` is called.
    """

    def __init__(self, example_ids: ExampleIds, file: File | None = None) -> None:
        self.example_ids = example_ids
        self.file = file
        self.load(Record())

    def load(self, record: Record, is_saved: bool = True) -> None:
        """Start from this record, in place of all that the store holds."""
        self.notes = record.notes
        self.block_count = len(record.blocks)
        self._loaded = record
        self._loaded_scores = _by_model(record.scores)
        self._loaded_blocks: defaultdict[int, list[StoredBlock]] = defaultdict(list)
        for block in record.blocks:
            self._loaded_blocks[block.ledger].append(block)
        self.last_layout = record.layout
        # What came later. Each model has its cells, values and failed tries.
        self._scores: dict[int, tuple[array[int], array[float], array[int]]] = {}
        self._blocks: defaultdict[LedgerKey, list[Block]] = defaultdict(list)
        # What the file lacks. It stays here until a write succeeds.
        self._unsaved_notes = {} if is_saved else dict(record.notes)
        self._unsaved_layout = None if is_saved else record.layout
        self._unsaved_scores: list[tuple[Any, ...]] = [] if is_saved else record.scores.tolist()
        self._unsaved_blocks = [] if is_saved else list(record.blocks)

    def turn(self) -> contextlib.AbstractContextManager[None]:
        """Wait until no other Race uses the file. `opened` does that too."""
        return contextlib.nullcontext() if self.file is None else self.file.lock.held()

    async def await_turn(self) -> None:
        if self.file is not None:
            await self.file.lock.await_turn()

    @contextlib.contextmanager
    def opened(self) -> Iterator[bool]:
        """Lock the file, if there is one. Yields whether it had new writes from elsewhere."""
        if self.file is None:
            yield False
            return
        with self.file.opened():
            has_changed = self.file.has_changed()
            self.save()
            record = self.file.read() if has_changed else None
            if isinstance(record, Record):
                record.notes = self.notes | record.notes
                self.load(record)
            yield has_changed
            self.save()

    @property
    def is_writable(self) -> bool:
        return self.file is None or self.file.is_writable

    def require_writable(self) -> None:
        if self.file is not None and not self.file.is_writable:
            raise CheckpointError(
                f"More scores are needed, but {self.file.path} or its folder is read-only. "
                "Copy it to a place where it can be written."
            )

    def save(self) -> None:
        has_layout = self._unsaved_layout is not None
        if self._unsaved_scores or self._unsaved_blocks or self._unsaved_notes or has_layout:
            if self.file is not None:
                self.file.add(
                    self._unsaved_notes,
                    self._unsaved_layout,
                    self._unsaved_scores,
                    self._unsaved_blocks,
                )
            self._unsaved_notes = {}
            self._unsaved_layout = None
            self._unsaved_scores = []
            self._unsaved_blocks = []

    def record(self) -> Record:
        """All that it holds."""
        tables = [self._loaded.scores]
        for model, (cells, values, failed_tries) in self._scores.items():
            table = np.zeros(len(cells), SCORE)
            table["model"] = model
            table["example"], table["rerun"] = self.example_ids.of_cells(cells).T
            table["failed_tries"] = failed_tries
            table["score"] = values
            tables.append(table)
        blocks = list(self._loaded.blocks)
        for key, own in self._blocks.items():
            blocks += [self._to_store(key, block) for block in own]
        return Record(dict(self.notes), self.example_ids.layout, np.concatenate(tables), blocks)

    def recall(self, *key: Any) -> Any:
        """The note under this key, or None."""
        return self.notes.get(json.dumps(key))

    def note(self, *key: Any, value: Any) -> None:
        text = json.dumps(key)
        if self.notes.get(text) != value:
            self.notes[text] = value
            self._unsaved_notes[text] = value

    def notes_under(self, *start: Any) -> dict[Any, Any]:
        """The notes whose keys have one more part than these, by that part."""
        return {rest[0]: value for rest, value in self.notes_below(*start)}

    def notes_below(self, *start: Any) -> list[tuple[list[Any], Any]]:
        """The notes whose keys start with these parts, each with the rest of its key."""
        prefix = json.dumps(start)[:-1] + ","
        keys = [key for key in self.notes if key.startswith(prefix)]
        return [(json.loads(key)[len(start) :], self.notes[key]) for key in keys]

    def note_layout(self) -> None:
        layout = self.example_ids.layout
        if self.last_layout is None or not np.array_equal(self.last_layout, layout):
            self._unsaved_layout = layout

    def count_stored(self) -> int:
        """The rows of scores that it holds, of any model and example."""
        return len(self._loaded.scores) + sum(len(cells) for cells, _, _ in self._scores.values())

    def shares_no_example(self) -> bool:
        return not np.isin(self.example_ids.layout[:, 1], self._loaded.scores["example"]).any()

    def has_scores(self, model: int) -> bool:
        """Whether the model has a score on any example, of today's test set or another."""
        return model in self._loaded_scores or model in self._scores

    def scores_of(self, model: int) -> Scores:
        """The model's scores on today's examples, in the order in which they came."""
        cells, values, failed_tries = map(np.array, self._scores.get(model) or _no_scores())
        table = self._loaded_scores.get(model)
        if table is not None:
            loaded = self.example_ids.cells_of(table["example"], table["rerun"])
            table = table[loaded >= 0]
            cells = np.concatenate([loaded[loaded >= 0], cells])
            values = np.concatenate([table["score"], values])
            failed_tries = np.concatenate([table["failed_tries"], failed_tries])
        from_the_end = np.unique(cells[::-1], return_index=True)[1]
        latest = np.sort(len(cells) - 1 - from_the_end)
        return Scores(cells[latest], values[latest], failed_tries[latest])

    def add_score(self, model: int, cell: int, value: float, failed_tries: int = 0) -> None:
        if model not in self._scores:
            self._scores[model] = _no_scores()
        cells, values, tries = self._scores[model]
        cells.append(cell)
        values.append(value)
        tries.append(failed_tries)
        if self.file is not None:
            example, rerun = self.example_ids.of_cell(cell)
            self._unsaved_scores.append((model, example, rerun, failed_tries, value))

    def blocks_of(self, question: Question, models: tuple[int, ...]) -> Sequence[Block]:
        blocks = []
        if self._loaded_blocks:
            for stored in self._loaded_blocks.get(self.ledger_id((question, models)), ()):
                cells = self.example_ids.cells_of(*stored.cells.T)
                # Only a question about the population outlives some of its examples.
                cells = cells[cells >= 0]
                blocks.append(Block(stored.opponent, cells.tolist(), stored.terms.tolist()))
        return blocks + self._blocks.get((question, models), [])

    def add_block(self, question: Question, models: tuple[int, ...], block: Block) -> None:
        self._blocks[question, models].append(block)
        self.block_count += 1
        if self.file is not None:
            self._unsaved_blocks.append(self._to_store((question, models), block))

    def ledger_id(self, key: LedgerKey) -> int:
        question, models = key
        test_set = self.example_ids.digest if question.is_about_these_examples else b""
        return short_id(question.text, test_set, repr(models))

    def _to_store(self, key: LedgerKey, block: Block) -> StoredBlock:
        cells = self.example_ids.of_cells(block.cells)
        return StoredBlock(self.ledger_id(key), block.opponent, cells, np.array(block.terms, float))


def _no_scores() -> tuple["array[int]", "array[float]", "array[int]"]:
    return array("q"), array("d"), array("q")


def _by_model(scores: np.ndarray) -> dict[int, np.ndarray]:
    scores = scores[np.argsort(scores["model"], kind="stable")]
    models, starts = np.unique(scores["model"], return_index=True)
    return dict(zip(models.tolist(), np.split(scores, starts)[1:], strict=True))
