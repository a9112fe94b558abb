"""Find the columns that hold results, and what their headers are."""

import collections
import re
from typing import NamedTuple

import numpy as np

from ...support.text import listed
from ..named_costs import chosen
from ..options import Reading, ReadOptions, Unclear
from . import metrics, words
from .columns import PRINTED_ROUNDING, UNLIKE_SCALE, Columns, no_column
from .models import is_numbered

_WITH_A_UNIT = re.compile(r"\d+\.\d+ ?[a-z/]|\d+ ?m?s$")


_SAMPLED_COLUMNS = 200
# A column whose largest number lies between these may hold percentages.
_LEAST_PERCENTAGE = 10
_MOST_PERCENTAGE = 300
_RATE_SMALLER_BY = 5  # A column "lr" this many times smaller than the rest is a learning rate.
_UNNAMED_MEAN_ROUNDING = PRINTED_ROUNDING / 2  # Stricter, since only its numbers show such a mean.


class Values(NamedTuple):
    places: list[int]
    across: str | None  # The role of their headers. None for a single metric.


def candidates(columns: Columns) -> list[int]:
    """Numbers that are no bookkeeping. Flags count if they are named as a metric, or prevail."""
    header = columns.header

    def is_result(place: int) -> bool:
        is_key = any(words.has(kind, header[place]) for kind in (words.EXAMPLE, words.REPEAT))
        is_key |= words.plain(header[place]) == "fold"
        counts = columns.is_index(place) or (is_key and columns.is_whole(place))
        return not (counts or words.is_bookkeeping(header[place]))

    places = [i for i in columns.free("numbers") if is_result(i)]
    places = [i for i in places if not _is_rate(columns, i, places)]
    places = [i for i in places if not words.has(words.SPREAD, header[i])] or places
    flags = [i for i in columns.free("flags") if is_result(i)]
    plain = [i for i in places if not _describes(columns, i)]
    prevail = not plain or (
        len(flags) > len(plain)
        and all(columns.is_whole(i) and not words.measure(header[i]).metric for i in plain)
    )
    return sorted(places + [i for i in flags if prevail or words.measure(header[i]).metric])


def of_models_in_headers(columns: Columns, options: ReadOptions, reading: Reading) -> Values:
    header = columns.header
    places = candidates(columns)
    given = options.headers["cost"]
    if given is not None:
        places = metrics.require_given(columns, places, given)
    if any(words.plain(header[i]) == words.plain(given or "cost") for i in places):
        ways = [{"expert": header[i]} for i in columns.free("text", "numbers") if i not in places]
        raise Unclear(f"no column names the models: it has {listed(map(repr, header))}.", ways)
    if options.experts is not None:  # A pattern takes bookkeeping only if it matches nothing else.
        others = places if given else [i for i in columns.kinds if i not in columns.taken]
        found = chosen([header[i] for i in others], options.experts, [header[i] for i in places])
        places = [others[k] for k in found]
    else:
        counts = [i for i in places if _is_count(columns, i)]
        if len(places) - len(counts) > 1:
            columns.unused |= dict.fromkeys(counts, "a count or a label")
            places = [i for i in places if i not in counts]
    if options.experts is None and options.models_in is None:
        parts = [words.measure(header[i]) for i in places]
        pure = [part for part in parts if part.is_pure]
        if 2 * len(pure) >= len(parts) and len({part.family for part in parts}) > 1:
            cause = (
                f"its columns {columns.named(places)} look like one run's metrics, and no column "
                "names any models. To compare runs, name their folder."
            )
            reading.unclear(Unclear(cause, [{"models_in": "columns"}]))
        elif len(pure) > 1:
            reading.cautions.append("These may be one run's metrics, and not models.")
        elif _crossed(parts):
            reading.unclear(metrics.several(_crossed(parts)))
    first_named = next((i for i in range(len(header)) if not columns.is_index(i)), len(header))
    for place in columns.free("numbers", "text"):
        if not header[place] and place > first_named:
            raise ValueError(f"column {place + 1} has values but no header. Give it one.")
    return Values(places, "expert")


def of_models_in_rows(
    columns: Columns, options: ReadOptions, reading: Reading, given: str | None
) -> Values:
    header = columns.header
    places = candidates(columns)
    if given is not None:
        places = metrics.require_given(columns, places, given)
    else:
        places = _without_descriptions(columns, places, reading)
    if not places:
        texts = [i for i in columns.free("text") if _WITH_A_UNIT.match(columns.labels(i)[0][0])]
        if texts or "cost" in header:
            raise no_column("cost", header[texts[-1]] if texts else "cost", header)
        return Values([], None)
    if len(places) == 1:
        return Values(places, None)
    names = [header[i] for i in places]
    if given is None and columns.target is not None:
        raise metrics.several(names)
    if all(map(is_numbered, names)):
        folds = words.plain(names[0]).startswith(("fold", "split", "cv")) or names[0].isdecimal()
        reading.timed = words.plain(names[0]).startswith(("epoch", "step"))
        free = not (columns.keys["day"] or columns.keys["repeat"])
        return Values(places, "day" if free and (columns.keys["server"] or not folds) else "server")
    if given is None:
        parts = list(map(words.measure, names))
        found = _crossed(parts)
        if found:
            raise metrics.several(found)
        pure = sum(part.is_pure or part.subject == "value" for part in parts)
        long = not columns.tell_apart(columns.keys["expert"])
        if 2 * pure >= len(parts) or (pure and long) or columns.keys["server"]:
            if not (options.models_in == "rows" and not pure):
                return Values(metrics.in_headers(columns, places, options, reading), None)
        tasks = [i for i, part in zip(places, parts, strict=True) if not part.is_pure]
        odd = [i for i in places if i not in tasks] or _unlike(columns, places)
        if odd:
            rest = ",".join(header[i] for i in places if i not in odd)
            ways = [{"cost": rest}, *({"cost": header[i]} for i in odd)]
            raise Unclear(f"the column {columns.named(odd)} is unlike the others.", ways)
    return Values(places, "server")


def _is_count(columns: Columns, place: int) -> bool:
    return words.is_count(columns.header[place]) and columns.is_whole(place)


def _describes(columns: Columns, place: int) -> bool:
    """Whether it says something of a model, or of a call, that is no result."""
    if _is_count(columns, place):
        return True
    name = columns.header[place]
    cost_in_money = words.plain(name).startswith("cost") and ("$" in name or "usd" in name.lower())
    described = words.has(words.ATTRIBUTE, name) or name.strip() == "No."
    ranked = "rank" in words.plain(name).split("_")
    return cost_in_money or ranked or (described and not words.measure(name).metric)


def _without_descriptions(columns: Columns, places: list[int], reading: Reading) -> list[int]:
    """Ranks, sizes and averages are no tasks. They count only if there is nothing else."""
    header = columns.header
    by_name = {words.plain(header[i]): i for i in places}
    for name, place in by_name.items():  # A mean with its extremes sums up repeats of one number.
        stem = name.removesuffix("mean")
        if stem != name and {f"{stem}min", f"{stem}max"} <= by_name.keys():
            if not _is_mean_of(columns, place, [i for i in places if not _is_statistic(header[i])]):
                return [place]

    def is_summary(place: int) -> bool:
        if words.is_difference(header[place]):
            return True
        if words.has(words.SUMMARY, header[place]):
            part = words.measure(header[place])
            rest = [words.measure(header[i]) for i in places if i != place]
            return not part.metric or not any(other.is_pure for other in rest)
        return words.measure(header[place]).is_pure and _is_mean_of(columns, place, places)

    def is_no_result(place: int) -> bool:
        """Among fractions under a metric's name, whole numbers without one are a date or an id."""
        are_most_named = len(places) > 2 and 2 * len(named) > len(places)
        is_odd = are_most_named and not words.measure(header[place]).metric
        return _describes(columns, place) or (is_odd and columns.is_whole(place))

    named = [
        i for i in places if words.measure(header[i]).subject and words.measure(header[i]).metric
    ]
    named = [i for i in named if not columns.is_whole(i)]
    for reason, fits in (("no result", is_no_result), ("a summary", is_summary)):
        odd = list(filter(fits, places))
        if len(odd) < len(places):
            columns.unused |= dict.fromkeys(odd, reason)
            places = [i for i in places if i not in odd]

    # A task may have a name such as "date understanding", but then has numbers like the rest.
    usual = np.concatenate([np.zeros(0), *(columns.head(i) for i in places[:_SAMPLED_COLUMNS])])
    for place in [i for i, why in columns.unused.items() if why == "no result" and places[1:]]:
        if not columns.is_whole(place) and len(usual):
            if usual.min() <= np.median(columns.head(place)) <= usual.max():
                reading.other_ways.append({"cost": ",".join(header[i] for i in (*places, place))})
    return places


def _is_statistic(name: str) -> bool:
    return words.has(words.SUMMARY, name) or words.has(words.EXTREME, name)


def _is_mean_of(columns: Columns, place: int, places: list[int]) -> bool:
    own = columns.head(place)
    rest = [columns.head(i) for i in places if i != place]
    if len(rest) < 2 or any(len(column) != len(own) for column in rest):
        return False
    named = any(words.measure(columns.header[i]).is_pure for i in places if i != place)
    return not named and np.allclose(own, np.mean(rest, 0), _UNNAMED_MEAN_ROUNDING)


def _crossed(parts: list[words.Measure]) -> list[str]:
    """The metrics, if one model or task has several."""
    subjects = collections.Counter(part.subject for part in parts if part.subject and part.metric)
    found = list(dict.fromkeys(part.metric for part in parts if subjects[part.subject] > 1))
    return found if len(found) > 1 else []


def _unlike(columns: Columns, places: list[int]) -> list[int]:
    """The columns that are no shares among shares, no percentages among those, or a ranking."""
    heads = [columns.head(i) for i in places[:_SAMPLED_COLUMNS]]
    sizes = np.array([np.abs(head).max(initial=0) for head in heads])
    usual = np.sort(sizes)[(len(sizes) - 1) // 2]
    found = []
    for place, head, size in zip(places, heads, sizes, strict=False):
        counts_from_one = len(head) > 2 and np.array_equal(head, np.arange(1, len(head) + 1))
        is_ranking = counts_from_one and place == places[0]
        is_no_share = usual <= 1 and size > max(_LEAST_PERCENTAGE, UNLIKE_SCALE * usual)
        are_percentages = _LEAST_PERCENTAGE < usual <= 100
        is_no_percentage = are_percentages and (size > _MOST_PERCENTAGE or 0 < size <= 1)
        if is_ranking or is_no_share or is_no_percentage:
            found.append(place)
    return found


def _is_rate(columns: Columns, place: int, numeric: list[int]) -> bool:
    """A learning rate stands beside losses, or is far smaller than its neighbours."""
    if not words.may_be_a_rate(columns.header[place]):
        return False
    others = [i for i in numeric if not words.may_be_a_rate(columns.header[i])]
    if not others or any(words.measure(columns.header[i]).metric for i in others):
        return bool(others)
    own = columns.head(place)
    rest = np.concatenate([columns.head(i) for i in others])
    return bool(
        len(own) and len(rest) and _RATE_SMALLER_BY * np.median(own) < np.median(np.abs(rest))
    )


def require_some(columns: Columns, values: Values) -> None:
    names = collections.Counter(columns.header[i] for i in values.places)
    twice = [name for name, count in names.items() if count > 1]
    if twice:
        raise ValueError(f"it has the column {twice[0]!r} twice. Rename one.")
    if not names:
        why = listed(
            f"{columns.header[i]!r} ({reason})" for i, reason in left_out(columns, values).items()
        )
        numeric = [columns.header[i] for i in columns.free("numbers") if not columns.is_index(i)]
        ways = [{"cost" if columns.keys["expert"] else "experts": name} for name in numeric]
        raise Unclear(f"it has no costs{f', only {why}' if why else ''}.", ways)


def left_out(columns: Columns, values: Values) -> dict[int, str]:
    """Why each of the other columns is not read."""

    def reason(place: int, kind: str) -> str:
        name = columns.header[place]
        if kind != "empty" and columns.is_index(place):
            return "an index"
        if words.is_parameter(name):
            return "a setting"
        if kind != "numbers":
            return "true or false" if kind == "flags" else kind
        if words.is_bookkeeping(name) or words.may_be_a_rate(name):
            return "bookkeeping"
        return "a spread" if words.has(words.SPREAD, name) else "not asked for"

    used = {*columns.taken, *values.places, columns.target}
    return {
        i: columns.unused.get(i) or reason(i, k) for i, k in columns.kinds.items() if i not in used
    }
