"""Find the columns that tell rows apart: the days, the servers and the repeats."""

import re

import numpy as np

from ..options import Headers, Reading, Unclear
from . import words
from .columns import Columns

_MOST_DISTINCT = 0.8  # A column with more labels for each row than this cannot pair the models.
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T].*)?")


def by_their_names(columns: Columns, headers: Headers, asked_for: list[int]) -> None:
    """Take the usual headers for the day and the server. The `asked_for` columns were asked for."""

    def aliases(role: str) -> list[int]:
        places = (i for group in words.candidates(columns.header, role, headers)[1:] for i in group)
        free = set(columns.free("text", "numbers")) - set(asked_for)
        return [] if columns.keys[role] else [i for i in places if i in free]

    dates = [i for i in columns.free("text") if columns.is_index(i) and _holds_dates(columns, i)]
    days = [] if columns.keys["day"] else aliases("day") + dates
    day = next((i for i in days if "" not in columns.labels(i)[0]), None)
    if day is not None:
        columns.keys["day"] = [day]
    for place in aliases("server"):
        labels = columns.labels(place)[0]
        is_name = columns.is_whole(place) or 2 * len(labels) <= columns.table.length
        if len(labels) > 1 and is_name:
            columns.keys["server"] = [place]
            return


def _holds_dates(columns: Columns, place: int) -> bool:
    return all(map(_DATE.fullmatch, columns.table.text(place, slice(100)).to_pylist()))


def complete(columns: Columns, values: list[int], headers: Headers, reading: Reading) -> None:
    """Add keys until each row is told apart, and drop those that only describe a row."""
    keys = columns.keys
    header = columns.header
    guessed = {
        role: keys[role]
        for role in ("day", "server")
        if keys[role] and keys[role] != words.candidates(header, role, headers)[0]
        if headers[role] is None
    }
    spare = [i for i in columns.free("text", "numbers") if len(values) > 1 or i not in values]
    spare = [i for i in spare if not columns.is_index(i) or columns.kinds[i] == "text"]
    day = keys["day"]
    if "day" in guessed:
        keys["day"] = []  # It is put back below, if it proves to be a key.
    for place in sorted(spare, key=lambda i: header[i] not in columns.table.levels):
        role = "repeat" if words.has(words.REPEAT, header[place]) else "server"
        known = role == "repeat" or words.has(words.EXAMPLE, header[place])
        if (known or header[place] in columns.table.levels) and _is_shared(columns, place):
            # It is a key if it tells more rows apart than the day does; or stands in for the day.
            others = columns.taken + (day if _pairs_rows(columns, day) else [])
            if columns.count([*others, place]) > columns.count(others):
                keys[role] = [*keys[role], place]
    # A date on a leaderboard, or the time of each answer, is no day.
    if "day" in guessed and (_pairs_rows(columns, day) or not columns.tell_apart(columns.taken)):
        keys["day"] = day
    if "server" in guessed and columns.tell_apart(keys["day"] + keys["expert"]):
        if keys["expert"] and not keys["day"]:
            name = header[keys["server"][0]]
            reading.cautions.append(f"Each model has one row, and they differ in {name!r}.")
        if keys["day"] or keys["expert"]:
            keys["server"] = []
    if not keys["day"] and not columns.tell_apart(columns.taken):
        _by_their_labels(columns, [i for i in spare if i not in columns.taken], values, reading)


def _pairs_rows(columns: Columns, day: list[int]) -> bool:
    """Whether the models share the days, on each server."""
    if not (day and columns.keys["expert"]):
        return bool(day)
    others = [*columns.keys["server"], *columns.keys["repeat"]]
    days = len(columns.labels(day[0])[0])
    if days * np.prod([float(len(columns.labels(i)[0])) for i in others]) < columns.table.length:
        return True
    return columns.count([*others, *day]) == columns.count(others)


def _is_shared(columns: Columns, place: int) -> bool:
    """Whether a label stands in the rows of several models, as it must to pair them."""
    labels = columns.labels(place)[0]
    limit = columns.table.length * (_MOST_DISTINCT if columns.keys["expert"] else 1)
    return "" not in labels and 1 < len(labels) <= limit and columns.is_whole(place)


def _by_their_labels(
    columns: Columns, spare: list[int], values: list[int], reading: Reading
) -> None:
    """The rows would be paired by position, so look for a key of any name."""
    keys = columns.keys
    header = columns.header
    taken = columns.taken
    models = keys["expert"]
    spare = [i for i in spare if not words.measure(header[i]).metric]
    if not models:  # Each row has all the models, so a key only has to name it.
        spare = [i for i in spare if columns.kinds[i] == "text"]
    distinguishing = [i for i in spare if columns.tell_apart([*taken, i])]
    distinguishing.sort(key=lambda i: (columns.kinds[i] != "text", len(columns.labels(i)[0])))
    sizes = np.bincount(columns.groups(taken))

    are_mostly_single = len(sizes) > 2 and 2 * np.count_nonzero(sizes == 1) >= len(sizes)
    if models and taken == models and are_mostly_single:
        # A few namesakes, such as one network at two sizes.
        names = [i for i in distinguishing if columns.kinds[i] == "text" or _is_setting(columns, i)]
        if names:
            keys["expert"] = [*models, names[0]]
            return
    settings = [i for i in distinguishing if _is_setting(columns, i) and models]
    if settings:
        cause = f"a model has rows with several values of {header[settings[0]]!r}."
        reading.unclear(Unclear(cause, columns.ways_to_part(settings[0])))
        return
    shared = [i for i in distinguishing if _is_shared(columns, i)]
    shared = shared or [i for i in spare if i not in values and _is_balanced(columns, i)]
    if shared:
        if columns.kinds[shared[0]] == "text":
            role = "day" if _holds_dates(columns, shared[0]) else "server"
        else:
            role = "repeat" if keys["server"] else "server"
        keys[role] = [*keys[role], shared[0]]
    elif models and sizes.min() < sizes.max():
        reading.cautions.append(
            "No column pairs the models' rows, and they have unequal numbers of them. They were "
            "paired by position."
        )


def _is_setting(columns: Columns, place: int) -> bool:
    return words.has(words.SETTING, columns.header[place])


def _is_balanced(columns: Columns, place: int) -> bool:
    """Whether all the models have each label equally often, as a design has and an outcome not."""
    models = columns.keys["expert"]
    if not (models and columns.kinds[place] == "text" and _is_shared(columns, place)):
        return False
    counts = np.zeros((columns.count(models), len(columns.labels(place)[0])), int)
    np.add.at(counts, (columns.groups(models), columns.labels(place)[1]), 1)
    return bool((counts == counts[0]).all())
