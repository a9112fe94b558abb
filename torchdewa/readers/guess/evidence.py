"""Tell a key from an outcome by the rows alone, where a column's name says nothing.

An outcome, such as an answer or a status, tells rows apart only by chance, and pairs few of them.
"""

import itertools

import numpy as np
import pandas as pd

from . import steps, values, words
from .columns import Columns

_MOST_TRIED = 8  # So many columns are tried as keys, up to three at a time.
_NEARLY_ALL = 0.9  # A key may leave a few rows alike.
MOST = 0.6  # A model may lack some of the others' rows.
_CLEAR_F = 10  # Chance gives an F this large to about one column in 500.


def of_keys(columns: Columns, spare: list[int], results: list[int]) -> list[int]:
    """Those of the spare columns that are keys."""
    spare = sorted(spare, key=columns.plainness)[:_MOST_TRIED]
    found = _fewest_that_complete(columns, spare)
    for place in spare:
        keys = columns.taken + found
        if words.is_setting(columns.header[place]):
            is_key = columns.splits(place, keys)
        elif place in found or not _crosses(columns, place):
            is_key = False
        elif columns.keys["day"] and columns.kinds[place] != "numbers":
            is_key = _parts_curves(columns, place, keys, results)
        else:
            is_key = columns.splits(place, keys) and _follows_a_plan(columns, place, keys)
        found += [place] if is_key else []
    return found


def in_doubt(columns: Columns, spare: list[int], results: list[int]) -> list[int]:
    """The columns of text that are no keys, but tell rows apart whose results differ."""
    texts = [i for i in spare if columns.kinds[i] == "text" and columns.splits(i, columns.taken)]
    return [i for i in texts if _crosses(columns, i) and _matters(columns, i, results)]


def of_namesakes(columns: Columns, spare: list[int]) -> list[int]:
    """The column that parts a few models of one name, such as one network at two sizes."""
    models = columns.keys["expert"]
    if not models or columns.taken != models:
        return []
    sizes = np.bincount(columns.groups(models))
    if len(sizes) <= 2 or 2 * np.count_nonzero(sizes == 1) < len(sizes):
        return []
    names = [i for i in spare if columns.kinds[i] == "text" or words.is_setting(columns.header[i])]
    return sorted((i for i in names if columns.tell_apart([*models, i])), key=columns.plainness)[:1]


def _fewest_that_complete(columns: Columns, spare: list[int]) -> list[int]:
    """The fewest columns with which nearly all rows differ, and most are still paired."""
    taken = columns.taken
    for size in range(4):
        for more in itertools.combinations(spare, size):
            if columns.count([*taken, *more]) >= _NEARLY_ALL * columns.table.length:
                crossing = [i for i in more if not columns.nests(i, columns.keys["expert"])]
                if not crossing or columns.paired([*taken, *crossing]) >= MOST:
                    return list(more)
    return []


def _crosses(columns: Columns, place: int) -> bool:
    """Whether it has few labels, and most of the models have most of them."""
    models = columns.keys["expert"]
    pairs = columns.count(models) * columns.count([place])
    return columns.has_few_labels(place) and columns.count([*models, place]) > MOST * pairs


def _parts_curves(columns: Columns, place: int, keys: list[int], results: list[int]) -> bool:
    """Whether its labels have curves of their own. A curve through several tasks means nothing."""
    day = columns.keys["day"]
    series = [i for i in keys if i not in day]
    if columns.count(keys) < _NEARLY_ALL * columns.table.length:
        return columns.splits(place, keys)
    if steps.is_clock(columns, day[0]) or steps.rises(columns, day[0], series):
        return False
    has_own_steps = columns.count(day) > _NEARLY_ALL * columns.count([*day, place])
    has_own_steps |= columns.paired(keys) < _NEARLY_ALL
    starts_again = steps.rises(columns, day[0], [*series, place])
    is_apart = starts_again or (has_own_steps and _matters(columns, place, results))
    return is_apart and columns.splits(place, series)


def _follows_a_plan(columns: Columns, place: int, keys: list[int]) -> bool:
    """Chance would mix the labels, leave cells empty, and give sizes that vary as their mean."""
    blocks = columns.groups([*columns.keys["expert"], place])
    is_in_blocks = np.count_nonzero(np.diff(blocks)) < min(1.5 * blocks.max() + 1, len(blocks) / 3)
    sizes = np.bincount(columns.groups([*keys, place]))
    is_full = len(sizes) > _NEARLY_ALL * columns.count(keys) * columns.count([place])
    return bool(is_in_blocks or (is_full and sizes.var() < sizes.mean() / 4))


def _matters(columns: Columns, place: int, results: list[int]) -> bool:
    """Whether the results differ between its labels by more than chance, in an F test."""
    numbers = pd.Series(columns.numbers((results or values.candidates(columns) or [place])[0]))
    numbers = numbers[np.isfinite(numbers)]
    means = numbers.groupby(columns.labels(place)[1][numbers.index]).transform("mean")
    between = means.var() * len(numbers) / (columns.count([place]) - 1)
    return bool(between > _CLEAR_F * (numbers - means).var())
