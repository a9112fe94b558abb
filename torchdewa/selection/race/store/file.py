"""A record in an SQLite file. Each write is one transaction, so a kill leaves a sound file."""

import contextlib
import json
import os
import shutil
import sqlite3
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ....support.arguments import FilePath, warn
from ....support.stored import CheckpointError, refusal, require_version
from .lock import Lock
from .older import format1
from .record import FORMAT_VERSION, SCORE, Record, StoredBlock

_APPLICATION = 0x64657761  # "dewa", in the file's header.
_TABLES = {
    "notes": "(key TEXT PRIMARY KEY, json TEXT NOT NULL)",
    "layout": "(ids BLOB NOT NULL)",
    "scores": "(model INTEGER, example INTEGER, rerun INTEGER, failed_tries INTEGER, score REAL)",
    "blocks": "(ledger INTEGER, opponent INTEGER, cells BLOB NOT NULL, terms BLOB NOT NULL)",
    "in_use": "(since REAL)",  # It has a row from the first write until the file is closed.
}
_PAGE_SIZE = 1024  # bytes. Each score writes a whole page.
_REVISION = "SELECT (SELECT max(rowid) FROM scores), (SELECT max(rowid) FROM blocks)"

# SQLite writes to a log beside the file, and moving that into the file waits for the disk. So the
# next move comes only after this many times as long as the last one took, and this many seconds.
_PAUSE_FACTOR = 20
_LEAST_PAUSE = 0.02


class File:
    """A checkpoint's file. It is open, and locked, only within `opened`.

    Attributes:
        is_writable: If not, a copy is read in its place, since SQLite needs to write even to read.
    """

    def __init__(self, path: FilePath) -> None:
        self.path = Path(path).expanduser().absolute()
        self.lock = Lock(self.path)
        self.is_writable = True
        self._revision: tuple[int, int] | None = None  # As it was left, to notice another writer.
        self._is_marked = False
        self._next_move = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_db": None}

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        with self.lock.held(), contextlib.ExitStack() as stack:
            try:
                self._connect(stack)
            except (sqlite3.Error, OSError) as error:
                if "locked" in str(error):
                    raise refusal(f"{self.path} is in use. Close what has it open") from None
                raise refusal(f"{self.path} cannot be opened ({error}). Name another") from None
            try:
                yield
            finally:
                if self._is_marked:
                    self._is_marked = False
                    with contextlib.suppress(sqlite3.Error):  # The disk may be full.
                        self._revision = self._current_revision()
                        self._db.execute("DELETE FROM in_use")

    def has_changed(self) -> bool:
        """Whether another Race or Gate has written to it since this one last did."""
        return self._version() > 1 and self._revision != self._current_revision()

    def read(self) -> Record | format1.Record1:
        try:
            if self._version() == 1:
                return format1.from_file(self._db)
            query = self._db.execute
            record = Record({key: json.loads(text) for key, text in query("SELECT * FROM notes")})
            record.version = self._version()
            for (ids,) in query("SELECT ids FROM layout"):
                record.layout = np.frombuffer(ids, "<i8").reshape(-1, 2)
            record.scores = np.fromiter(query("SELECT * FROM scores ORDER BY rowid"), SCORE)
            for ledger, opponent, cells, terms in query("SELECT * FROM blocks ORDER BY rowid"):
                arrays = np.frombuffer(cells, "<i8").reshape(-1, 2), np.frombuffer(terms, "<f8")
                record.blocks.append(StoredBlock(ledger, opponent, *arrays))
            self._revision = self._current_revision()
            return record
        except (sqlite3.Error, KeyError, TypeError, ValueError) as error:
            raise refusal(
                f"{self.path} is damaged ({error}). Restore it, or name another"
            ) from None

    def add(
        self,
        notes: Mapping[str, Any],
        layout: np.ndarray | None,
        scores: Sequence[tuple[Any, ...]],
        blocks: Sequence[StoredBlock],
    ) -> None:
        """Write all of this or none of it. An older file gets today's format."""
        if not self.is_writable:
            return
        is_one_score = len(scores) == 1 and not notes and not blocks and layout is None
        try:
            if is_one_score and self._is_marked:
                self._insert_scores(scores)  # One statement is a transaction by itself.
            else:
                with self._db:
                    self._db.execute("BEGIN")
                    if not self._is_marked:
                        if self._version() == 1:
                            self._create_tables()
                        self._db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
                        self._db.execute("INSERT INTO in_use VALUES (?)", [time.time()])
                    self._insert_scores(scores)
                    self._insert_the_rest(notes, layout, blocks)
        except sqlite3.Error as error:
            raise CheckpointError(
                f"{self.path} could not be written ({error}). The scores are still in memory: "
                "mend the cause, and they are written by the next `run`, `ask` or `tell`."
            ) from error
        if not self._is_marked or time.monotonic() >= self._next_move:
            self._move_log_into_file()
        self._is_marked = True

    def _insert_scores(self, scores: Sequence[tuple[Any, ...]]) -> None:
        self._db.executemany("INSERT INTO scores VALUES (?, ?, ?, ?, ?)", scores)  # NaN is NULL.

    def _insert_the_rest(
        self, notes: Mapping[str, Any], layout: np.ndarray | None, blocks: Sequence[StoredBlock]
    ) -> None:
        execute = self._db.execute
        for key, value in notes.items():
            execute("REPLACE INTO notes VALUES (?, ?)", [key, json.dumps(value)])
        if layout is not None:
            execute("DELETE FROM layout")
            execute("INSERT INTO layout VALUES (?)", [layout.astype("<i8").tobytes()])
        for ledger, opponent, cells, terms in blocks:
            blobs = cells.astype("<i8").tobytes(), terms.astype("<f8").tobytes()
            execute("INSERT INTO blocks VALUES (?, ?, ?, ?)", [ledger, opponent, *blobs])

    def _move_log_into_file(self) -> None:
        start = time.monotonic()
        with contextlib.suppress(sqlite3.Error):  # What cannot be moved is safe in the log.
            self._db.execute("PRAGMA wal_checkpoint").fetchall()
        end = time.monotonic()
        self._next_move = end + max(_PAUSE_FACTOR * (end - start), _LEAST_PAUSE)

    def _create_tables(self) -> None:
        for table in format1.TABLES:
            self._db.execute(f"DROP TABLE IF EXISTS {table}")
        for table, columns in _TABLES.items():
            self._db.execute(f"CREATE TABLE {table} {columns}")
        self._db.execute(f"PRAGMA application_id = {_APPLICATION}")
        self._db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")

    def _value(self, query: str) -> Any:
        return self._db.execute(query).fetchone()[0]

    def _version(self) -> int:
        return self._value("PRAGMA user_version")

    def _current_revision(self) -> tuple[int, int]:
        return self._db.execute(_REVISION).fetchone()

    def _connect(self, stack: contextlib.ExitStack) -> None:
        path = self.path
        log = path.with_name(f"{path.name}-wal")
        has_log = log.exists()
        places = (path, path.parent) if path.exists() else ()
        self.is_writable = all(os.access(place, os.W_OK) for place in places)
        if self.is_writable:
            path.parent.mkdir(parents=True, exist_ok=True)
        else:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            for file in (path, log) if has_log else (path,):
                shutil.copyfile(file, folder / file.name)
            path = folder / path.name

        self._db = sqlite3.connect(path, timeout=1, isolation_level=None)
        stack.callback(self._db.close)
        self._value("PRAGMA locking_mode = EXCLUSIVE")  # So the log needs no shared memory either.
        if self._value("PRAGMA application_id") != _APPLICATION:
            if self._value("SELECT count(*) FROM sqlite_master"):
                raise refusal(f"{self.path} is a database of another program. Name another file")
            self._db.execute(f"PRAGMA page_size = {_PAGE_SIZE}")
            with self._db:
                self._db.execute("BEGIN")
                self._create_tables()
        require_version(self._version(), FORMAT_VERSION)
        self._value("PRAGMA journal_mode = WAL")
        self._db.executescript("PRAGMA synchronous = NORMAL; BEGIN EXCLUSIVE; COMMIT;")

        if self._version() > 1 and self._value("SELECT count(*) FROM in_use"):
            self._db.execute("DELETE FROM in_use")
            if not has_log:
                warn(
                    f"{self.path} was in use when it was copied or its program was killed, and "
                    f"{log.name} is not beside it. The very last scores may be missing, and will "
                    "be paid for again. Copy both files to keep them all."
                )
