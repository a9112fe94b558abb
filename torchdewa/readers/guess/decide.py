"""From a plain table to a long one: the outline of what is decided, in order."""

from collections.abc import Callable, Iterator

import numpy as np

from ...support.text import counted, listed
from ..formats import numbers
from ..formats.table import Table
from ..long_table import LongTable
from ..named_costs import chosen
from ..names import find
from ..options import Reading, ReadOptions, Unclear
from . import direction, folds, keys, metrics, remarks, values, words
from .cells import lay_out
from .columns import Columns, no_column
from .models import find_models
from .target import find_target
from .values import Values

_MOST_RANKED_ROWS = 10_000  # A longer table is no leaderboard.
_CLEAR_CORRELATION = 0.7  # Of a column of ranks with the results, for it to show the direction.

_NO_TASKS: dict[str, Callable[[str], bool]] = {
    "a summary": words.is_summary,
    "a difference": words.is_difference,
    "no result": lambda label: words.has(words.SPECIFICATION, label),
}
_NO_TASKS_IN_PATHS = {
    "the training data": lambda label: words.plain(label) in ("train", "training")
}


def to_long_table(table: Table, options: ReadOptions) -> LongTable:
    if not table.length:
        raise ValueError("it has a header but no rows. Add a row for each cost.")
    table = table.where(options.where)
    reading = Reading(options.decisive, "", notes=list(table.notes), cautions=list(table.cautions))
    failed: set[str] = set()
    whole = table

    # One metric. It may be named in the headers of folds, or in a column.
    found = folds.simplify(table, options, reading)
    if found:
        table = found.table
        names = [found.metric] if found.metric else []
        failed = found.failed
        options = options._replace(headers=dict.fromkeys(options.headers))
    columns = _columns(table, options, {})
    given = options.headers["cost"]
    if not found:
        table, names, place = metrics.in_rows(columns, options, reading)
        if place is not None:
            columns = _columns(table, options, {place: "names the metric"})
            given = None if given and metrics.meant(names, given) else given
            options = options._replace(headers={**options.headers, "cost": given})

    # The models, the other keys, and the columns of results.
    asked_for = [
        i for i, name in enumerate(table.header) if name in (given, *(options.experts or ()))
    ]
    columns.target = find_target(columns, options, reading)
    guessed = keys.by_their_names(columns, asked_for)
    likely = [i for i in asked_for if table.header[i] == given] or values.candidates(columns)
    find_models(columns, likely, options, reading)
    likely = [i for i in likely if i not in columns.taken]
    if columns.keys["expert"]:
        likely = metrics.likeliest(columns, likely, options)
    sure = [*likely, *asked_for] if len(likely) == 1 else asked_for
    keys.complete(_with_results(columns, likely), guessed, sure, reading)
    if columns.keys["expert"]:
        results = values.of_models_in_rows(columns, options, reading, given)
    else:
        results = values.of_models_in_headers(columns, options, reading)
    values.require_some(columns, results)
    if results.across is None:
        _note_standard_errors(columns, table.header[results.places[0]])
    if not found and table.length < whole.length:
        _note_lost_models(whole, columns, names, reading)
    columns = _without_nameless_rows(columns, options, reading)
    columns = _without_summary_rows(columns, options, reading)

    headers = [table.header[i] for i in results.places]
    # A bare "score" says less than the name of its metric does.
    named = any(k.higher is not None and k.metric != "score" for k in map(words.measure, headers))
    known = any(words.measure(name).higher is not None or name in table.stated for name in names)
    metric_names = names if known and not named else headers
    stated = {**table.stated, **_stated(columns, metric_names, options, reading)}
    stated_by = table.stated_by
    if columns.target is not None:
        stated = dict.fromkeys(metric_names, False)
        stated_by = "as they are errors"
    direction.settle(metric_names, stated, _hints(columns, results), options, reading, stated_by)
    remarks.on_layout(columns, results, names, options, reading)
    return lay_out(columns, results, failed, options, reading)


def _columns(table: Table, options: ReadOptions, unused: dict[int, str]) -> Columns:
    filters = {i: "picks the rows" for name in options.where for i in find(table.header, name)}
    # A column that picks several models or tasks still names them.
    unused = {i: why for i, why in filters.items() if len(table.labels(i)[0]) == 1} | unused
    if options.weight is not None:
        places = find(table.header, options.weight)
        if not places:
            raise no_column("weight", options.weight, table.header)
        unused[places[0]] = "the weights"
    return Columns(table, options.headers, unused)


def _with_results(columns: Columns, places: list[int]) -> Columns:
    """The rows that have the one metric. A log has others, for its other metrics."""
    if len(places) != 1 or columns.kinds[places[0]] != "numbers":
        return columns
    is_gap = np.isnan(columns.numbers(places[0]))
    return columns if is_gap.all() else columns.keep(~is_gap)


def _note_standard_errors(columns: Columns, metric: str) -> None:
    names = "stderr", "standard_error", "sem", f"{words.plain(metric)}_stderr"
    for place in columns.free("numbers"):
        if words.plain(columns.header[place]) in names:
            columns.unused[place] = "the standard errors"


def _note_lost_models(whole: Table, columns: Columns, metrics: list[str], reading: Reading) -> None:
    """Add a caution for the models that had rows only for other metrics."""
    for place in columns.keys["expert"][:1]:
        lost = sorted(set(whole.labels(place)[0]) - set(columns.labels(place)[0]))
        if lost:
            reading.cautions.append(f"Left out {listed(lost, 5)}, with no {listed(metrics, 3)}.")


def _without_nameless_rows(columns: Columns, options: ReadOptions, reading: Reading) -> Columns:
    """A row that lacks a key is refused, unless the command is told what to do with gaps."""
    for place in columns.taken:
        labels, index = columns.labels(place)
        if "" not in labels:
            continue
        is_nameless = index == labels.index("")
        row = columns.table.row(int(is_nameless.argmax()))
        cause = f"row {row} has nothing in column {columns.header[place]!r}."
        if not options.decisive or options.missing == "error" or is_nameless.all():
            raise ValueError(f"{cause} Fill it in, or remove the row.")
        if options.missing == "cautious":
            raise Unclear(f"{cause} Such rows can be left out.", [{"missing": "mean"}])
        reading.cautions.append(f"Left out {counted(is_nameless.sum(), 'row')}: {cause}")
        columns = columns.keep(~is_nameless)
    return columns


def _without_summary_rows(columns: Columns, options: ReadOptions, reading: Reading) -> Columns:
    """Keep the rows of the tasks, and of the models that were asked for."""
    keep = np.ones(columns.table.length, bool)
    for place in columns.keys["server"] + columns.keys["repeat"]:
        labels, index = columns.labels(place)
        is_in_a_path = columns.header[place] in columns.table.levels
        for reason, fits in (_NO_TASKS | (_NO_TASKS_IN_PATHS if is_in_a_path else {})).items():
            dropped = [k for k, label in enumerate(labels) if fits(label)]
            if 0 < len(dropped) < len(labels):
                keep &= ~np.isin(index, dropped)
                reading.notes.append(
                    f"Left out {listed(repr(labels[k]) for k in dropped)} ({reason})."
                )
    if options.experts is not None and columns.keys["expert"]:
        labels, index = columns.labels(columns.keys["expert"][0])
        keep &= np.isin(index, chosen(labels, options.experts))
    return columns.keep(keep)


def _stated(
    columns: Columns, names: list[str], options: ReadOptions, reading: Reading
) -> dict[str, bool]:
    """The direction of these metrics, if a column such as `higher_is_better` gives it."""
    if options.higher is not None:
        return {}
    for place in columns.free("flags"):
        found = words.BETTER.fullmatch(words.plain(columns.header[place]))
        if found:
            ways = set(numbers.truth(columns.table.text(place)).compressed().tolist())
            if len(ways) == 1:
                is_true = bool(ways.pop())
                return dict.fromkeys(names, not is_true if found[1] == "lower" else is_true)
            name = columns.header[place]
            ways_on = [{"where": {name: label}} for label in columns.labels(place)[0]]
            reading.unclear(Unclear(f"its column {name!r} has both values.", ways_on))
    return {}


def _by_ranks(columns: Columns, place: int, results: Values) -> bool | None:
    """Whether this column of ranks puts the higher numbers first. None if it shows nothing."""
    ranks = columns.numbers(place)
    means = np.mean(list(map(columns.numbers, results.places)), 0)
    sound = np.isfinite(ranks + means)
    if not (sound.sum() > 1 and np.ptp(ranks[sound]) and np.ptp(means[sound])):
        return None
    correlation = np.corrcoef(ranks[sound], means[sound].argsort().argsort())[0, 1]
    return bool(correlation < 0) if abs(correlation) > _CLEAR_CORRELATION else None


def _hints(columns: Columns, results: Values) -> Iterator[tuple[str, bool | None]]:
    """What else speaks of the direction, the strongest first."""
    table = columns.table
    header = columns.header
    if results.across is None:
        name = header[results.places[0]]
        yield f"the name {name!r}", words.measure(name).higher
    for place, reason in columns.unused.items():
        if reason == "a summary":
            yield f"the name {header[place]!r}", words.measure(header[place]).higher
        elif words.has(words.RANK, header[place]) and table.length <= _MOST_RANKED_ROWS:
            yield f"the column {header[place]!r}", _by_ranks(columns, place, results)
    for place in columns.free("text"):
        labels = columns.labels(place)[0] if header[place] in table.levels else []
        if len(labels) == 1:
            yield f"the key {labels[0]!r}", words.hinted(labels[0])
    if 0 in columns.taken:  # The corner of a table often says what it holds.
        yield f"the header {header[0]!r}", words.hinted(header[0])
    for source, text in table.hints:
        yield source, words.hinted(text)
    if all(columns.kinds[i] == "flags" for i in results.places):
        yield "its cells, which are true or false", True
