"""Find the column of steps. It repeats across the models, or rises within each of them."""

import re

import numpy as np
import pandas as pd

from . import values, words
from .columns import Columns

_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T].*)?")
_CHECKPOINT = re.compile(r"(?i)(checkpoint|ckpt|(global_)?step|epoch|iter|round)[ _=-]?\d+")
_FEWEST_PAIRED = 0.3  # A time that the models share in fewer of their rows is no step.
_AS_SHARED = 0.9  # Of two columns of steps, the usual one counts unless it pairs far fewer rows.
_LARGER = 10
_TREND = 0.7  # The results' correlation with a column of an unknown name, if it holds steps.


def by_their_names(columns: Columns, places: list[int]) -> list[int]:
    """Those of these columns whose names or labels are those of steps, the likeliest first."""
    found = [i for i in words.aliases(columns.header, "day") if i in places]
    found += [i for i in places if _holds(columns, i, _DATE) or _holds(columns, i, _CHECKPOINT)]
    return [i for i in dict.fromkeys(found) if "" not in columns.labels(i)[0]]


def _holds(columns: Columns, place: int, label: re.Pattern[str]) -> bool:
    if columns.kinds.get(place, "text") != "text":
        return False
    return all(map(label.fullmatch, columns.table.text(place, slice(100)).to_pylist()))


def is_clock(columns: Columns, place: int) -> bool:
    """Whether it may say when a row was written or how long it took, and not which step it is."""
    return words.has(words.CLOCK, columns.header[place]) or _holds(columns, place, _DATE)


def is_a_time(columns: Columns, place: int) -> bool:
    """Seconds may be a duration, so they count only where nothing else does."""
    return is_clock(columns, place) and columns.kinds[place] == "numbers"


def is_duration(columns: Columns, place: int) -> bool:
    return is_clock(columns, place) and columns.paired([place]) < _FEWEST_PAIRED


def is_calendar(columns: Columns, place: int) -> bool:
    """Whether the models meet on these days. Each may be easy or hard, so they make no curve."""
    is_dated = is_clock(columns, place) or words.plain(columns.header[place]) in ("day", "week")
    return is_dated and columns.paired(columns.taken) >= _FEWEST_PAIRED


def choose(columns: Columns, named: list[int]) -> list[int]:
    """The one of these columns that tells the most rows apart and pairs the most, if any does."""
    keys = columns.taken
    fixed = [i for i in keys if i not in columns.keys["expert"]]
    if any(columns.splits(i, keys) for i in named if not is_a_time(columns, i)):
        named = [i for i in named if not is_a_time(columns, i)]
    paired = {i: columns.paired([*keys, i]) for i in named}
    places = [i for i in named if paired[i] >= _FEWEST_PAIRED or not is_clock(columns, i)]
    counts = {i: columns.count([*keys, i]) for i in places if columns.splits(i, keys)}
    if not counts:  # Unless it is the same for all models, it is each one's date or best epoch.
        places = [i for i in places if not (fixed and is_a_time(columns, i))]
        return [i for i in places if not columns.splits(i, fixed)][:1]
    most = max(counts.values())
    if most < _AS_SHARED * columns.count([*keys, *counts]):  # As with the batches of each epoch.
        return [min(counts, key=lambda i: np.count_nonzero(np.diff(columns.labels(i)[1])))]
    places = [i for i in counts if counts[i] == most]
    return [i for i in places if paired[i] >= _AS_SHARED * max(paired[k] for k in places)][:1]


def by_their_order(columns: Columns, unknown: list[int]) -> list[int]:
    """A column of whole numbers that rises within each run, whatever its name."""
    keys = columns.taken
    if not unknown or columns.tell_apart(keys):
        return []
    tasks = [i for i in unknown if columns.kinds[i] == "text" and columns.has_few_labels(i)]
    series = keys + tasks
    numbers = [i for i in unknown if columns.kinds[i] == "numbers" and not is_clock(columns, i)]
    if columns.table.length < 3 * columns.count(series if columns.keys["expert"] else []):
        return []
    if columns.keys["expert"]:  # An id would be the same for all models, or rise through the file.
        own = [i for i in numbers if columns.is_whole(i) and not rises(columns, i, [])]
        own = [i for i in own if columns.paired([*keys, i]) < _AS_SHARED]
        return [i for i in own if rises(columns, i, series)][:1]
    return _beside_models(columns, numbers[:1], series)


def _beside_models(columns: Columns, first: list[int], series: list[int]) -> list[int]:
    """The first column, if it is unlike a model's: evenly spaced, or far larger than fractions."""
    results = [i for i in values.candidates(columns) if i not in first]
    if not (first and results and columns.is_whole(first[0])):
        return []
    own = columns.head(first[0])
    is_even = len(set(np.diff(np.unique(own)))) == 1 and len(set(own)) > 2
    if is_even and (np.diff(own) > 0).all():
        return first
    is_large = all(
        np.median(own) > _LARGER * np.abs(columns.head(i)).max(initial=0) for i in results
    )
    if any(map(columns.is_whole, results)) or not (is_even or is_large):
        return []
    has_order = rises(columns, first[0], series) or has_trend(columns, first[0], results, series)
    return first if has_order else []


def rises(columns: Columns, place: int, keys: list[int]) -> bool:
    """Whether it rises from row to row in each group of these keys. The newest may come first."""
    groups = columns.groups(keys)
    order = groups.argsort(kind="stable")
    own = columns.numbers(place)[order]
    goes_on = np.diff(groups[order]) == 0
    return bool((own[1:] > own[:-1])[goes_on].all() or (own[1:] < own[:-1])[goes_on].all())


def has_trend(columns: Columns, place: int, results: list[int], keys: list[int]) -> bool:
    """Whether the results move with this column, as they do with steps and not with ids."""
    if not results or len(columns.labels(place)[0]) < 4:
        return False
    pairs = pd.DataFrame({"step": columns.numbers(place), "result": columns.numbers(results[0])})
    pairs = pairs[np.isfinite(pairs).all(axis=1)].assign(step=pairs["step"].rank())
    means = pairs.groupby(columns.groups(keys)[pairs.index]).transform("mean")
    step, result = (pairs - means).to_numpy().T
    return bool(abs(step @ result) > _TREND * np.linalg.norm(step) * np.linalg.norm(result))
