"""Find the models: in a column of names, or in the headers."""

import re
from typing import NamedTuple

import numpy as np

from ...support.text import listed
from ..options import Reading, ReadOptions, Unclear
from . import words
from .columns import PRINTED_ROUNDING, Columns
from .metrics import meant

# Evidence goes from -1 if the models are the headers, to 1 if they are the rows.
_CLEAR = 0.3  # Less than this, either way, is refused as unclear.
_STRUCTURE = 0.5  # Enough to decide, unless most of the names are well known and say otherwise.
_DATE = re.compile(r"\d{4}([-/.]\d\d?){2}|(\d\d?[-/.]){2}\d{4}")


def find_models(
    columns: Columns, values: list[int], options: ReadOptions, reading: Reading
) -> None:
    """Set the "expert" keys. None are set if the models are the headers of `values`."""
    if columns.keys["expert"] or options.models_in == "columns":
        return
    headers = [columns.header[i] for i in values]
    is_forced = options.models_in == "rows"
    wanted = [name for name in options.experts or () if name != "*"]
    if not is_forced and any(meant(headers, name) for name in wanted):
        return
    clues = _clues(columns, values)
    place = _by_its_header(columns, clues)
    are_forecasts = columns.target is not None and len(values) > 1 and not is_forced
    if place is None and not are_forecasts:
        place = _by_its_labels(columns, values, clues, is_forced, reading)
    if place is not None:
        columns.keys["expert"] = [place]


class _Clues(NamedTuple):
    aliases: list[int]  # Columns with a header that models may have, such as "run" or "name".
    sure: list[int]  # Those of them with one that only models have, such as "model".
    varied: list[int]  # Those of them with more than one label.
    texts: list[int]  # All the free columns of text with more than one label.
    other_keys: list[int]  # The days, the tasks and the examples.
    are_metrics: bool  # Whether the headers of the results cannot well be models.
    is_key_needed: bool  # Whether the other keys fail to tell the rows apart.


def _clues(columns: Columns, values: list[int]) -> _Clues:
    header = columns.header
    aliases = words.aliases(header, "expert")
    aliases += [i for i in columns.free("text") if words.surely_models(header[i])]
    aliases = [i for i in aliases if i in columns.free("text", "numbers") and columns.is_whole(i)]
    texts = [i for i in columns.free("text") if len(columns.labels(i)[0]) > 1]
    other_keys = [*columns.taken, *(i for i in texts if words.has(words.EXAMPLE, header[i]))]
    results = [i for i in values if i not in aliases] or values
    if any(
        words.measure(header[i]).is_pure for i in results
    ):  # Whole numbers beside it may be keys.
        results = [i for i in results if words.measure(header[i]).metric or not columns.is_whole(i)]
    return _Clues(
        aliases=aliases,
        sure=[i for i in aliases if words.surely_models(header[i])],
        varied=[i for i in aliases if len(columns.labels(i)[0]) > 1],
        texts=texts,
        other_keys=other_keys,
        are_metrics=_are_metrics([header[i] for i in results]),
        is_key_needed=not (other_keys and columns.tell_apart(other_keys)),
    )


def _by_its_header(columns: Columns, clues: _Clues) -> int | None:
    """The column of the models, if its header leaves no doubt."""
    if not clues.sure:
        trials = [i for i in clues.aliases if columns.tell_apart([i])]
        is_a_search = any(map(words.is_parameter, columns.header))  # Each row is a candidate.
        return trials[0] if trials and is_a_search else None
    found = [i for i in clues.sure if i in clues.varied]
    has_folders = any(columns.header[i] in columns.table.levels for i in clues.texts)
    if not (found or has_folders) and (clues.are_metrics or not clues.other_keys):
        found = clues.sure
    if not found:
        return None
    if clues.are_metrics and clues.is_key_needed:
        # A column such as "run" is finer, if each of its labels belongs to one "algorithm".
        named = [i for i in clues.varied if columns.kinds[i] == "text"]
        if found[0] in named[1:] and columns.nests(named[0], found[:1]):
            return named[0]
    return found[0]


def _counts_runs(columns: Columns, place: int) -> bool:
    is_named = words.has(words.REPEAT, columns.header[place])
    return is_named and words.are_counted(columns.labels(place)[0])


def _candidates(columns: Columns, clues: _Clues) -> list[int]:
    """The columns that might name the models, the likeliest first."""
    header = columns.header
    levels = columns.table.levels
    unknown = [i for i in clues.texts if i not in clues.other_keys]
    unknown = [i for i in unknown if not words.is_setting(header[i])]
    folders = [i for i in unknown if header[i] in levels]
    counted = [i for i in clues.varied if _counts_runs(columns, i)]
    named = [i for i in clues.varied if i not in counted]
    others = list(dict.fromkeys(named + folders)) or [i for i in unknown if i not in counted]
    # Runs 1, 2 and 3 are repeats, if they stand in each folder or beside each label of a column.
    are_repeats = named or folders or any(columns.splits(i, counted) for i in others)
    candidates = others + counted if are_repeats else counted + others
    if not clues.are_metrics or (candidates and clues.is_key_needed):
        return candidates
    # Each model has one row with its date, or steps of its own. Or there is just one model.
    unique = [i for i in candidates if columns.tell_apart([i]) and not _counts_runs(columns, i)]
    has_runs = any(np.bincount(columns.labels(i)[1]).min() > 1 for i in candidates)
    levels_alone = [i for i in columns.free("text") if header[i] in levels]
    return unique or (candidates if has_runs or clues.varied else clues.aliases or levels_alone)


def _by_its_labels(
    columns: Columns, values: list[int], clues: _Clues, is_forced: bool, reading: Reading
) -> int | None:
    """The column whose labels are most like models, unless the headers are more so."""
    header = columns.header
    candidates = _candidates(columns, clues)
    if not candidates:
        if is_forced:
            raise ValueError("no column names the models. Name it with `expert` (--expert-column).")
        return None
    likenesses = [words.model_likeness(columns.labels(i)[0]) for i in candidates]
    unique = [i for i in candidates if columns.tell_apart([i]) and not _counts_runs(columns, i)]
    best = int(np.argmax(likenesses))
    stands_out = len(candidates) > 1 and likenesses[best] - sorted(likenesses)[-2] >= _CLEAR
    place = candidates[best] if stands_out and not clues.varied else (unique or candidates)[0]
    is_level = header[place] in columns.table.levels
    if clues.are_metrics or is_forced:
        if len(candidates) > 1 and not (clues.varied or stands_out or unique or is_level):
            cause = f"any of the columns {columns.named(candidates)} could name the models."
            raise Unclear(cause, [{"expert": header[i]} for i in candidates])
    elif not _are_in_rows(columns, place, values, candidates, clues, reading):
        return None

    is_open = is_level or clues.varied or not clues.are_metrics
    if is_open and not is_forced and likenesses[candidates.index(place)] < _CLEAR:
        others = [f"--expert-column {header[i]!r}" for i in candidates if i != place]
        if not clues.are_metrics:
            others.append("--models-in columns")
        if others:
            reading.cautions.append(
                f"The names {listed(columns.labels(place)[0], 3)} were taken for the models. "
                f"If they are not, use {' or '.join(others)}."
            )
    return place


def _are_in_rows(
    columns: Columns,
    place: int,
    values: list[int],
    candidates: list[int],
    clues: _Clues,
    reading: Reading,
) -> bool:
    """Weigh the labels of this column against the headers of `values`. Either may be the models."""
    labels = columns.labels(place)[0]
    headers = [columns.header[i] for i in values]
    by_structure = _by_structure(columns, place, values)
    evidence = by_structure + words.model_likeness(labels) - words.model_likeness(headers)
    if clues.is_key_needed and abs(evidence) >= _CLEAR and evidence * by_structure <= 0:
        reading.notes.append("Well-known names told the models from the tasks (--models-in).")
    if not clues.is_key_needed:
        return evidence >= _CLEAR and columns.tell_apart([place])
    if abs(evidence) >= _CLEAR:
        return evidence > 0
    if columns.header[place] in columns.table.levels:
        return True
    is_key = place in clues.varied or columns.tell_apart([*columns.taken, *candidates])
    if is_key and columns.kinds[place] == "text":
        cause = (
            f"the models could be its rows ({listed(labels, 3)}) or its "
            f"columns ({listed(headers, 3)})."
        )
        reading.unclear(Unclear(cause, [{"models_in": k} for k in ("rows", "columns")]))
    return False


def _are_metrics(names: list[str]) -> bool:
    """Whether these headers cannot well be models."""
    pure = sum(words.measure(name).is_pure or words.plain(name) == "value" for name in names)
    return len(names) == 1 or 2 * pure >= len(names) or all(map(is_numbered, names))


def is_numbered(name: str) -> bool:
    parts = words.plain(name).rstrip("0123456789")
    repeats = "", "seed", "rep", "repeat", "resample", "epoch", "step", "fold", "split", "cv"
    return parts != words.plain(name) and parts.strip("_") in repeats


def _by_structure(columns: Columns, place: int, values: list[int]) -> float:
    """The evidence that the models are the labels of this column, from the table's form.

    A table sums up over its tasks, and describes its models.
    """
    labels = columns.labels(place)[0]
    header = columns.header
    if all(map(_DATE.match, labels[:100])):
        return -1.0
    is_summed = any(_sums_up(columns, i, values) for i in values)
    described = [
        i for i in columns.free("numbers", "text") if words.has(words.ATTRIBUTE, header[i])
    ]
    is_described = any(not columns.splits(i, [place]) for i in described)
    is_described &= not _counts_runs(columns, place)
    has_summary_row = any(words.has(words.SUMMARY, label) for label in labels[-3:])
    return (_STRUCTURE if is_summed or is_described else 0) - (_STRUCTURE if has_summary_row else 0)


def _sums_up(columns: Columns, place: int, values: list[int]) -> bool:
    """A method may be called "Average". A real one lies among the others, or is their sum."""
    if not words.has(words.SUMMARY, columns.header[place]):
        return False
    own = columns.head(place)
    others = [columns.head(i) for i in values if i != place]
    rest = np.array([column for column in others if len(column) == len(own)])
    if not rest.size:
        return True
    is_among = (rest.min(0) <= own) & (own <= rest.max(0))
    return bool(is_among.any() or np.allclose(own, rest.sum(0), PRINTED_ROUNDING))
