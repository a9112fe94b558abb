"""Read the first stored format, which was for one test set, and knew its models by name alone."""

import dataclasses
import hashlib
import json
import math
import numbers
import os
import sqlite3
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .....support.optional_torch import loaded_torch
from .....support.stored import refusal
from ....scoring.fingerprints.parts import short_id
from ...examples import Examples

TABLES = ("settings", "models", "examples", "entries")
_WIDTH = 6  # An entry's cost, and the five terms of its bet.


class Record1(NamedTuple):
    settings: dict[str, Any]
    models: dict[str, int]  # The digest of each, by key. It is 0 unless the model is plain data.
    examples: dict[int, int]  # The digests of those that were scored, by place.
    entries: dict[str, tuple[np.ndarray, np.ndarray]]  # By key: the places, and `[draws, 6]`.


def from_file(database: sqlite3.Connection) -> Record1:
    query = database.execute
    settings = query("SELECT json FROM settings").fetchone()
    models = dict(query("SELECT * FROM models"))
    entries = {}
    for key in models:
        rows = query("SELECT * FROM entries WHERE model = ? ORDER BY place", [key]).fetchall()
        table = np.array([row[3:] for row in rows], float).reshape(-1, _WIDTH)
        entries[key] = np.array([row[1] for row in rows], np.int64), table
    examples = dict(query("SELECT * FROM examples"))
    return Record1(json.loads(settings[0]) if settings else {}, models, examples, entries)


def from_state_dict(saved: Mapping[str, Any], settings: dict[str, Any]) -> Record1:
    try:
        models = settings.pop("models")
        ends = saved["depths"].cumsum(0).tolist()
        places = saved["examples"].numpy(force=True)
        rows = saved["entries"].numpy(force=True)
        total = ends[-1]
        if rows.shape != (total, _WIDTH) or rows.dtype != np.float64 or len(places) != total:
            raise ValueError("`entries` is not as `state_dict` gave it")
        tables = zip(np.split(places, ends[:-1]), np.split(rows, ends[:-1]), strict=True)
        entries = dict(zip(models, tables, strict=True))
        return Record1(settings, models, dict(saved["digests"].tolist()), entries)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise refusal(f"an entry is missing or damaged ({error})") from None


def model_id(key: str, old_digest: int) -> int:
    """An id for an old model. A model with that name and digest takes it over when it is added."""
    return short_id("format 1", key, str(old_digest))


def find_examples(record: Record1, examples: Examples, check: bool) -> tuple[dict[int, int], bool]:
    """Today's place of each old place that is still there, and whether the test set is the same.

    Args:
        check: Whether to compare the contents. If not, names and places are trusted.
    """
    places = list(range(examples.size))
    if examples.keys is not None:
        places.sort(key=examples.keys.__getitem__)  # The old places went by the sorted names.
    names = digest(sorted(examples.keys or []))
    is_alike = record.settings["examples"] == examples.size and record.settings["names"] == names

    def matches(old_place: int) -> bool:
        return not check or digest(examples.read(places[old_place])) == record.examples[old_place]

    if is_alike and all(map(matches, record.examples)):
        return dict(enumerate(places)), True
    if not check and examples.keys is None:
        return dict(enumerate(places)), False
    # The old digests skipped all but plain data, so only such examples can be recognised.
    by_digest: dict[int, list[int]] = {}
    for place in reversed(places):
        by_digest.setdefault(plain_digest(examples.read(place)), []).append(place)
    old = sorted(record.examples.items())
    return {place: by_digest[one].pop() for place, one in old if by_digest.get(one)}, False


def scores_of(record: Record1, rows: np.ndarray) -> np.ndarray:
    """The entries' scores. NaN is one that is pending or failed."""
    costs = np.where(rows[:, 0] == math.inf, math.nan, rows[:, 0])
    return 0.0 - costs if record.settings["maximize"] else costs


def digest(thing: Any) -> int:
    return _digest(thing, [])


def plain_digest(thing: Any) -> int:
    """The digest of a thing that is all plain data, such as a prompt, and else 0."""
    skipped: list[Any] = []
    found = _digest(thing, skipped)
    return 0 if skipped else found


def _digest(thing: Any, skipped: list[Any]) -> int:
    hashed = hashlib.blake2b(digest_size=8)
    for part in _parts(thing, skipped, 0):
        hashed.update(len(part).to_bytes(8, "little") + part)
    return int.from_bytes(hashed.digest(), "little") >> 1


def _parts(thing: Any, skipped: list[Any], depth: int) -> Iterator[bytes]:
    if isinstance(thing, np.generic):
        thing = thing.item()
    if dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        thing = {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}
    torch = loaded_torch()
    if torch and isinstance(thing, torch.Tensor):
        if thing.layout == torch.strided and not thing.is_meta:
            thing = (thing.float() if thing.dtype == torch.bfloat16 else thing).numpy(force=True)
    if isinstance(thing, np.ndarray) and thing.dtype.hasobject:
        thing = thing.tolist()

    if isinstance(thing, str):
        yield thing.encode(errors="backslashreplace")
    elif isinstance(thing, bytes):
        yield thing
    elif thing is None or isinstance(thing, numbers.Number | os.PathLike):
        yield str(thing).encode()
    elif depth < 8 and isinstance(thing, list | tuple):
        yield b"[%d" % len(thing)
        for item in thing:
            yield from _parts(item, skipped, depth + 1)
    elif depth < 8 and (isinstance(thing, Mapping) or hasattr(thing, "iloc")):
        yield from _parts(sorted(thing.items(), key=lambda item: str(item[0])), skipped, depth + 1)
    elif hasattr(thing, "tobytes"):  # An array, or a picture.
        yield thing.tobytes()
    else:
        skipped.append(thing)
