"""Stream the accuracies out of HPO-B's JSON: `{space: {dataset: {"X": ..., "y": ...}}}`."""

import codecs
import contextlib
import itertools
import math
import zipfile
from array import array
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

import ijson

from .files import marked_encoding, reading
from .limits import check_cells, check_unpacked

SPLITS = {
    "test": "meta-test-dataset.json",
    "validation": "meta-validation-dataset.json",
    "train": "meta-train-dataset.json",
    "train-augmented": "meta-train-dataset-augmented.json",
}

Accuracies = dict[str, dict[str, "array[float]"]]

_DEPTH_CHANGE = {"start_map": 1, "start_array": 1, "end_map": -1, "end_array": -1}
_LAYOUT = 'HPO-B has the layout {space: {dataset: {"y": [accuracies]}}}'


@contextlib.contextmanager
def open_split(path: Path, split: str, max_cells: int) -> Iterator[tuple[IO[bytes], int]]:
    """The JSON file itself, or the split's file in a folder or a zip; and its size."""
    name = SPLITS[split]
    if path.is_dir():
        found = [file for file in (path / name, path / "hpob-data" / name) if file.is_file()]
        if not found:
            raise ValueError(f"this folder has no {name}. Choose another `split`, or name a file.")
        path = found[0]
    if path.suffix.lower() != ".zip" and not zipfile.is_zipfile(path):
        with path.open("rb") as file:
            yield file, path.stat().st_size
        return
    with zipfile.ZipFile(path) as archive:
        members = [m for m in archive.infolist() if PurePosixPath(m.filename).name == name]
        if len(members) != 1:
            raise ValueError(f"this zip must hold one {name}, but has {len(members)}.")
        check_unpacked(members[0].file_size, max_cells)
        try:
            member = archive.open(members[0])
        except RuntimeError as error:  # It is encrypted, or packed in an unknown way.
            raise ValueError(f"{name} cannot be unpacked ({error}). Unzip it first.") from None
        with member:
            yield member, members[0].file_size


class _Utf8:
    """A file in any marked encoding, as the UTF-8 that the parser reads."""

    def __init__(self, file: IO[bytes], advance: Callable[[int], Any]) -> None:
        encoding = marked_encoding(file.read(256)) or "utf-8"
        file.seek(0)
        self._file = file
        self._advance = advance
        self._decoder = codecs.getincrementaldecoder(encoding)()

    def read(self, size: int) -> bytes:
        data = self._file.read(size)
        self._advance(len(data))
        return self._decoder.decode(data, final=size > 0 and not data).encode()


def read_accuracies(file: IO[bytes], max_cells: int, advance: Callable[[int], Any]) -> Accuracies:
    """Each task's `y`, in the file's order. `advance` is told of the bytes read."""
    events = ijson.basic_parse(_Utf8(file, advance), use_float=True)
    spaces: Accuracies = {}
    total = 0
    try:
        for space in _keys(events, "the file"):
            tasks: dict[str, array[float]] = {}
            spaces[space] = tasks
            for dataset in _keys(events, f"space {space}"):
                task = f"dataset {dataset} of space {space}"
                for key in _keys(events, task):
                    if key == "y":
                        tasks[dataset] = _numbers(events, task)
                    else:
                        _skip(events)
                if dataset not in tasks:
                    raise ValueError(f'{task} has no "y". {_LAYOUT}.')
                total += len(tasks[dataset])
                check_cells((total,), max_cells, "the number of accuracies")
        next(events, None)  # The parser objects to anything after the end.
    except (ijson.JSONError, UnicodeError) as error:
        cause = str(error).strip().splitlines()[0].rstrip(".")
        where = f" in space {next(reversed(spaces))}" if spaces else ""
        raise ValueError(f"it is not valid JSON{where} ({cause}). {_LAYOUT}.") from None
    return spaces


def _keys(events: Iterator[tuple[str, Any]], what: str) -> Iterator[str]:
    """The keys of the next object. The caller reads each one's value."""
    if next(events)[0] != "start_map":
        raise ValueError(f"{what} is not a JSON object. {_LAYOUT}.")
    seen = set()
    for event, key in events:
        if event == "end_map":
            return
        if key in seen:
            raise ValueError(f"{what} has {key!r} twice. Remove one.")
        seen.add(key)
        yield key


def _skip(events: Iterator[tuple[str, Any]]) -> None:
    depth = 0
    for event, _ in events:
        depth += _DEPTH_CHANGE.get(event, 0)
        if depth == 0:
            return


def _numbers(events: Iterator[tuple[str, Any]], task: str) -> "array[float]":
    """The next list, flat (`[0.9]`) or nested (`[[0.9]]`)."""
    numbers = array("d")
    if next(events)[0] != "start_array":
        raise ValueError(f'"y" of {task} is not a list. {_LAYOUT}.')
    for event, value in events:
        if event == "end_array":
            break
        nested = event == "start_array"
        if nested:
            event, value = next(events)
        single = event == "number" and (not nested or next(events)[0] == "end_array")
        if not single or not math.isfinite(value):
            raise ValueError(f'"y"[{len(numbers)}] of {task} is not one number. Mend or remove it.')
        numbers.append(value)
    return numbers


def is_hpob(path: Path) -> bool:
    """Whether it is HPO-B, by the name of a split or by the layout that its JSON starts with."""
    if path.is_dir():
        return any(
            (path / own / name).is_file() for own in (".", "hpob-data") for name in SPLITS.values()
        )
    if path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
        with reading(path), zipfile.ZipFile(path) as archive:
            return any(PurePosixPath(name).name in SPLITS.values() for name in archive.namelist())
    if path.suffix.lower() != ".json" or not path.is_file():
        return False
    with path.open("rb") as file, contextlib.suppress(ijson.JSONError, UnicodeError):
        depth = 0
        key = None
        for event, value in itertools.islice(ijson.basic_parse(_Utf8(file, int)), 10_000):
            if event == "start_array" and depth == 3 and key in ("X", "y"):
                return True
            depth += _DEPTH_CHANGE.get(event, 0)
            key = value
    return path.name in SPLITS.values()
