"""What a Race stores, and its two formats: a `state_dict`, and an SQLite file."""

import contextlib
import json
import sqlite3
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..support.arguments import FilePath
from ..support.stored import header, read_header, refusal, require_version
from .racing.ledger import Ledger, Terms

if TYPE_CHECKING:
    from torch import Tensor

FORMAT_VERSION = 1
_APPLICATION = 0x64657761  # "dewa", in the file's header.
_SCHEMA = f"""
    CREATE TABLE settings (json TEXT NOT NULL);
    CREATE TABLE models (model TEXT PRIMARY KEY, digest INTEGER NOT NULL);
    CREATE TABLE examples (example INTEGER PRIMARY KEY, digest INTEGER NOT NULL);
    CREATE TABLE entries (
        model TEXT, example INTEGER, place INTEGER NOT NULL, cost REAL,
        {", ".join(f"{name} REAL NOT NULL" for name in Terms._fields)},
        PRIMARY KEY (model, example)
    ) WITHOUT ROWID;
    PRAGMA application_id = {_APPLICATION};
    PRAGMA user_version = {FORMAT_VERSION};
"""
_REVISION = "SELECT count(*) + count(cost) FROM entries"
_WIDTH = 1 + len(Terms._fields)


class Record(NamedTuple):
    settings: dict[str, Any]
    models: dict[str, int]  # The digest of each, by key.
    examples: dict[int, int]  # The digests of those that were scored, by place.
    entries: dict[str, tuple[np.ndarray, np.ndarray]]  # What `Ledger.table` gives, by key.


def to_state_dict(record: Record) -> dict[str, "Tensor"]:
    import torch

    tables = [record.entries[key] for key in record.models]
    arrays = {
        "depths": np.array([len(examples) for examples, _ in tables], np.int64),
        "examples": np.concatenate([examples for examples, _ in tables]),
        "entries": np.concatenate([rows for _, rows in tables]),
        "digests": np.array(list(record.examples.items()), np.int64).reshape(-1, 2),
    }
    saved = header(FORMAT_VERSION, record.settings | {"models": record.models})
    return saved | {name: torch.from_numpy(array) for name, array in arrays.items()}


def from_state_dict(saved: Mapping[str, Any]) -> Record:
    _, settings = read_header(saved, FORMAT_VERSION)
    if settings.get("protocol") != "Race":
        raise refusal(f"it is of a {settings.get('protocol')}, not of a Race")
    try:
        models, ends = settings.pop("models"), saved["depths"].cumsum(0).tolist()
        examples, rows = (saved[name].numpy(force=True) for name in ("examples", "entries"))
        if (rows.shape, rows.dtype, len(examples)) != ((ends[-1], _WIDTH), np.float64, ends[-1]):
            raise ValueError("`entries` is not as `state_dict` gave it")
        tables = zip(np.split(examples, ends[:-1]), np.split(rows, ends[:-1]), strict=True)
        entries = dict(zip(models, tables, strict=True))
        return Record(settings, models, dict(saved["digests"].tolist()), entries)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise refusal(f"an entry is missing or damaged ({error})") from None


class File:
    """Each write is one transaction, so a killed process leaves a sound file.

    It is open, and locked, only within `opened`. Every write needs that.
    """

    def __init__(self, path: FilePath) -> None:
        self.path = Path(path).expanduser().absolute()
        self._revision: int | None = None  # As it was left, to notice another writer.
        self._written: dict[str, int] = {}  # The length of each ledger.

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_db": None}

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as stack:
            try:
                self._connect(stack)
            except sqlite3.Error as error:
                if "locked" in str(error):
                    raise refusal(f"another Race is using {self.path}. Give each its own") from None
                raise refusal(f"{self.path} cannot be opened ({error}). Name another") from None
            found = self._db.execute(_REVISION).fetchone()[0]
            if self._revision not in (None, found):
                raise refusal(f"{self.path} was changed by another Race. Build this one again")
            try:
                yield
            finally:
                self._revision = self._db.execute(_REVISION).fetchone()[0]

    def read(self) -> Record | None:
        """None if the file is new."""
        query = self._db.execute
        if not (found := query("SELECT json FROM settings").fetchone()):
            return None
        models, entries = dict(query("SELECT * FROM models")), {}
        for key in models:
            rows = query("SELECT * FROM entries WHERE model = ? ORDER BY place", [key]).fetchall()
            table = np.array([row[3:] for row in rows], float).reshape(-1, _WIDTH)
            entries[key] = np.array([row[1] for row in rows], np.int64), table
            self._written[key] = len(rows)
        return Record(json.loads(found[0]), models, dict(query("SELECT * FROM examples")), entries)

    def write(self, record: Record) -> None:
        """Replace all."""
        with self._db:
            for table in ("settings", "models", "examples", "entries"):
                self._db.execute(f"DELETE FROM {table}")
            self._db.execute("INSERT INTO settings VALUES (?)", [json.dumps(record.settings)])
            self._db.executemany("INSERT INTO models VALUES (?, ?)", record.models.items())
            self._db.executemany("INSERT INTO examples VALUES (?, ?)", record.examples.items())
            self._written = dict.fromkeys(record.models, 0)
            for key, entries in record.entries.items():
                self._append(key, *entries)

    def start_model(self, key: str, digest: int) -> None:
        with self._db:
            self._db.execute("DELETE FROM entries WHERE model = ?", [key])
            self._db.execute("REPLACE INTO models VALUES (?, ?)", [key, digest])
        self._written[key] = 0

    def write_draws(self, key: str, ledger: Ledger) -> None:
        """Before their calls start. A draw that a crash could undo would bias the bet."""
        if len(ledger.examples) > self._written[key]:
            with self._db:
                self._append(key, *ledger.table(self._written[key]))

    def write_costs(self, key: str, costs: Mapping[int, float], digests: Mapping[int, int]) -> None:
        with self._db:
            self._db.executemany(
                "UPDATE entries SET cost = ? WHERE model = ? AND example = ?",
                [(cost, key, example) for example, cost in costs.items()],
            )
            self._db.executemany("INSERT OR IGNORE INTO examples VALUES (?, ?)", digests.items())

    def _append(self, key: str, examples: np.ndarray, rows: np.ndarray) -> None:
        entries = enumerate(zip(examples.tolist(), rows.tolist(), strict=True), self._written[key])
        self._db.executemany(  # SQLite stores a NaN, which is a pending cost, as NULL.
            f"INSERT INTO entries VALUES (?, ?, ?{', ?' * _WIDTH})",
            [(key, example, place, *row) for place, (example, row) in entries],
        )
        self._written[key] += len(examples)

    def _connect(self, stack: contextlib.ExitStack) -> None:
        self._db = stack.enter_context(contextlib.closing(sqlite3.connect(self.path, timeout=1)))

        def value(query: str) -> Any:
            return self._db.execute(query).fetchone()[0]

        value("PRAGMA locking_mode = EXCLUSIVE")  # So the log needs no shared memory either.
        if value("PRAGMA application_id") != _APPLICATION:
            if value("SELECT count(*) FROM sqlite_master"):
                raise refusal(f"{self.path} is a database of another program. Name another file")
            self._db.executescript(f"BEGIN; {_SCHEMA} COMMIT;")
        require_version(value("PRAGMA user_version"), FORMAT_VERSION)
        value("PRAGMA journal_mode = WAL")
        self._db.executescript("PRAGMA synchronous = NORMAL; BEGIN EXCLUSIVE; COMMIT;")
