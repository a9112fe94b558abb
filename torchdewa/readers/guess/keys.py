"""Find the key: the columns that tell rows apart. They hold models, tasks, steps or repeats."""

import itertools

from ..options import Reading, Unclear, flags_of
from . import evidence, steps, words
from .columns import Columns

_MOST_DISTINCT = 0.8  # A column with more labels for each row than this cannot pair the models.


def by_their_names(columns: Columns, asked_for: list[int]) -> list[int]:
    """A first guess of the day and the server, to find the models by. Returns those columns."""
    free = [i for i in columns.free("text", "numbers") if i not in asked_for]
    found = {"day": steps.by_their_names(columns, free), "server": _tasks(columns, free)}
    guessed = {role: own[:1] for role, own in found.items() if not columns.keys[role]}
    columns.keys |= guessed
    return [place for own in guessed.values() for place in own]


def _tasks(columns: Columns, places: list[int]) -> list[int]:
    named = [i for i in words.aliases(columns.header, "server") if i in places]
    return [i for i in named if columns.is_discrete(i) and len(columns.labels(i)[0]) > 1]


def complete(columns: Columns, guessed: list[int], results: list[int], reading: Reading) -> None:
    """Settle the keys, once the models are known. The `results` are surely no keys."""
    keys = columns.keys
    header = columns.header
    first_task = [i for i in keys["server"] if i in guessed]
    keys |= {role: [i for i in keys[role] if i not in guessed] for role in ("day", "server")}
    spare = [i for i in columns.free("text", "numbers", "flags") if i not in results]
    spare = [i for i in spare if not columns.is_index(i) or columns.kinds[i] == "text"]
    times = steps.by_their_names(columns, spare)
    _add_named(columns, first_task, [i for i in spare if i not in times], times, reading)

    unknown = [i for i in spare if i not in (*times, *columns.taken)]
    unknown = [i for i in unknown if not words.measure(header[i]).metric]
    if not keys["day"]:
        day = steps.choose(columns, times)
        is_weak = all(steps.is_a_time(columns, i) for i in day)
        keys["day"] = (steps.by_their_order(columns, unknown) if is_weak else []) or day
    unknown = [i for i in unknown if words.may_be_a_key(header[i])] + times
    if not keys["expert"]:  # Other numbers may be a model's results.
        unknown = [i for i in unknown if columns.kinds[i] == "text" or words.is_setting(header[i])]
    _add_unnamed(columns, [i for i in unknown if i not in columns.taken], times, results, reading)


def _add_named(
    columns: Columns, first_task: list[int], spare: list[int], times: list[int], reading: Reading
) -> None:
    """A folder's level, or a column of a usual name, is a key if it tells more rows apart."""
    keys = columns.keys
    header = columns.header
    # A run's own steps tell all its rows apart, so only shared ones make another key idle.
    counters = (i for i in times if not steps.is_clock(columns, i))
    shared = (i for i in counters if columns.paired([i]) >= evidence.MOST)
    day = keys["day"] or list(itertools.islice(shared, 1))
    for task in first_task:
        if keys["expert"] and columns.tell_apart(keys["expert"]):
            reading.cautions.append(f"Each model has one row, and they differ in {header[task]!r}.")
        elif keys["expert"] or columns.has_few_labels(task) or not columns.tell_apart(day):
            is_of_one_model = columns.nests(task, keys["expert"]) and columns.kinds[task] != "text"
            keys["repeat" if is_of_one_model else "server"] = [task]
    named = [i for i in spare if header[i] in columns.table.levels]
    named += [i for i in spare if words.has(words.REPEAT, header[i])]
    named += [i for i in spare if words.has(words.EXAMPLE, header[i])]
    for place in dict.fromkeys(named + _tasks(columns, spare)):
        if _has_labels(columns, place) and columns.splits(place, columns.taken + day):
            keys[_role(columns, place, [], is_named=True)].append(place)


def _has_labels(columns: Columns, place: int) -> bool:
    """Whether its labels stand in several rows, as they must to pair the models."""
    labels = columns.labels(place)[0] if columns.is_discrete(place) else []
    limit = columns.table.length * (_MOST_DISTINCT if columns.keys["expert"] else 1)
    return "" not in labels and 1 < len(labels) <= limit


def _add_unnamed(
    columns: Columns, spare: list[int], times: list[int], results: list[int], reading: Reading
) -> None:
    """Add the columns that the rows themselves show to be keys."""
    keys = columns.keys
    header = columns.header
    if spare and columns.tell_apart(columns.taken):  # Then only tasks with own steps may be left.
        spare = [i for i in spare if keys["day"] and columns.kinds[i] != "numbers"]
    if not spare:
        return
    namesakes = evidence.of_namesakes(columns, spare)
    if namesakes:
        keys["expert"] += namesakes
        return
    spare = [i for i in spare if _has_labels(columns, i) and not steps.is_duration(columns, i)]
    for place in evidence.of_keys(columns, spare, results):
        role = _role(columns, place, results, is_named=place in times)
        if role:
            keys[role].append(place)
            continue
        cause = f"a model has rows that are alike. Column {header[place]!r} tells them apart."
        refusal = Unclear(cause, columns.ways_to_part(place))
        if keys["day"]:
            raise refusal
        reading.unclear(refusal)
    for place in evidence.in_doubt(columns, spare, results):
        flags = flags_of(columns.way_with("server", place))
        reading.cautions.append(
            f"Column {header[place]!r} was left out, but the results differ by it. If it names "
            f"tasks, add {flags}."
        )


def _role(columns: Columns, place: int, results: list[int], is_named: bool) -> str:
    """The role of a key. It is empty if its labels may as well be other models, or other data."""
    keys = columns.keys
    name = columns.header[place]
    labels = columns.labels(place)[0]
    is_id = words.has(words.EXAMPLE, name)
    if words.has(words.REPEAT, name):
        return "repeat"
    if columns.kinds[place] == "flags":
        return "expert" if keys["expert"] else "server"
    is_setting = words.is_setting(name) or not columns.is_whole(place)
    if is_setting and not is_named and (keys["expert"] or keys["day"]):
        return ""
    if columns.nests(place, keys["expert"]):
        return "repeat" if is_id or words.are_counted(labels) else "expert"
    if columns.kinds[place] == "text":
        return "repeat" if words.are_counted(labels) else "server"
    if is_id or name in columns.table.levels:
        return "server"
    if keys["day"] and not (is_named or "0" in labels):
        return ""
    if not (keys["day"] or is_named) and steps.has_trend(columns, place, results, columns.taken):
        return "day"
    return "repeat" if keys["server"] else "server"
