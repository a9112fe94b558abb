"""Find the models: in a column of names, or in the headers."""

import re

import numpy as np

from ...support.text import listed
from ..formats import words
from ..options import Options, Reading, Unclear
from .columns import Columns
from .metrics import meant

_CLEAR = 0.3  # Of the evidence, from -1 for the headers to 1 for the rows.
_STRUCTURE = 0.5  # Enough to decide, unless most of the names are well known and say otherwise.
_DATE = re.compile(r"\d{4}([-/.]\d\d?){2}|(\d\d?[-/.]){2}\d{4}")


def find_models(columns: Columns, values: list[int], options: Options, reading: Reading) -> None:
    """Set the "expert" keys. None are set if the models are the headers of `values`."""
    if columns.keys["expert"] or options.models_in == "columns":
        return
    header = columns.header
    levels = columns.table.levels
    names = [header[i] for i in values]
    forced = options.models_in == "rows"
    if (
        not forced
        and options.experts
        and any(meant(names, name) for name in options.experts if name != "*")
    ):
        return
    aliases = [
        i for group in words.candidates(header, "expert", options.headers)[1:] for i in group
    ]
    aliases += [i for i in columns.free("text") if words.surely_models(header[i])]
    aliases = [i for i in aliases if i in columns.free("text", "numbers") and columns.is_whole(i)]
    texts = [i for i in columns.free("text") if len(columns.labels(i)[0]) > 1]
    sure = [i for i in aliases if words.surely_models(header[i])]
    trials = [i for i in aliases if not sure and columns.tell_apart([i])]
    if trials and any(map(words.is_setting, header)):  # A search: each row is a candidate.
        columns.keys["expert"] = trials[:1]
        return
    metrics = _are_metrics([header[i] for i in values if i not in aliases] or names)
    # Rows that the other keys tell apart need no models of their own.
    known = [*columns.taken, *(i for i in texts if words.has(words.EXAMPLE, header[i]))]
    needed = not (known and columns.tell_apart(known))
    varied = [i for i in aliases if len(columns.labels(i)[0]) > 1]

    found = [i for i in sure if i in varied] or (sure if metrics or not known else [])
    if found:
        first = [i for i in varied if columns.kinds[i] == "text" and metrics and needed]
        columns.keys["expert"] = (
            first if found[0] in first[1:] and _nests(columns, first[0], found[0]) else found
        )[:1]
        return
    unknown = [i for i in texts if i not in known and not words.has(words.SETTING, header[i])]
    candidates = varied or [i for i in unknown if header[i] in levels] or unknown
    if metrics and not (candidates and needed):
        # One row for each model, with its date; or just one model.
        candidates = [i for i in candidates if columns.tell_apart([i])]
        candidates = (
            candidates or aliases or [i for i in columns.free("text") if header[i] in levels]
        )
    if not candidates:
        if forced:
            raise ValueError("no column names the models. Name it with `expert` (--expert-column).")
        return

    leanings = [words.leaning(columns.labels(i)[0]) for i in candidates]
    unique = [i for i in candidates if columns.tell_apart([i])]
    best = int(np.argmax(leanings))
    stands_out = len(candidates) > 1 and leanings[best] - sorted(leanings)[-2] >= _CLEAR
    place = candidates[best] if stands_out and not varied else (unique or candidates)[0]
    is_level = header[place] in levels
    if metrics or forced:
        if len(candidates) > 1 and not (varied or stands_out or unique or is_level):
            cause = f"any of the columns {columns.named(candidates)} could name the models."
            raise Unclear(cause, [{"expert": header[i]} for i in candidates])
    else:
        by_structure = _by_structure(columns, place, values)
        evidence = by_structure + leanings[candidates.index(place)] - words.leaning(names)
        if needed and abs(evidence) >= _CLEAR and evidence * by_structure <= 0:
            reading.notes.append("Well-known names told the models from the tasks (--models-in).")
        if evidence <= -_CLEAR or (not needed and (evidence < _CLEAR or place not in unique)):
            return
        if evidence < _CLEAR and not is_level:
            is_key = place in varied or columns.tell_apart([*columns.taken, *candidates])
            if is_key and columns.kinds[place] == "text":
                cause = (
                    f"the models could be its rows ({listed(columns.labels(place)[0], 3)}) or its "
                    f"columns ({listed(names, 3)})."
                )
                reading.unclear(Unclear(cause, [{"models_in": k} for k in ("rows", "columns")]))
            return
    columns.keys["expert"] = [place]
    if is_level and not forced and leanings[candidates.index(place)] < _CLEAR:
        others = [f"--expert-column {header[i]!r}" for i in candidates if i != place]
        others = others + ["--models-in columns"] * (not metrics)
        if others:
            reading.cautions.append(
                f"The names {listed(columns.labels(place)[0], 3)} were taken for the models. "
                f"If they are not, use {' or '.join(others)}."
            )


def _nests(columns: Columns, one: int, other: int) -> bool:
    """Whether each label of `one` has one label of the `other`, as a run has its algorithm."""
    return columns.count([one, other]) == columns.count([one])


def _are_metrics(names: list[str]) -> bool:
    """Whether these headers cannot well be models."""
    pure = sum(words.measure(name).is_pure or words.plain(name) == "value" for name in names)
    return len(names) == 1 or 2 * pure >= len(names) or all(map(is_numbered, names))


def is_numbered(name: str) -> bool:
    parts = words.plain(name).rstrip("0123456789")
    repeats = "", "seed", "rep", "repeat", "resample", "epoch", "step", "fold", "split", "cv"
    return parts != words.plain(name) and parts.strip("_") in repeats


def _by_structure(columns: Columns, place: int, values: list[int]) -> float:
    """That the models are the labels of this column, and not the headers of `values`.

    A table sums up over its tasks, and describes its models.
    """
    labels = columns.labels(place)[0]
    header = columns.header
    if all(map(_DATE.match, labels[:100])):
        return -1.0
    is_summed = any(_sums_up(columns, i, values) for i in values)
    is_described = any(
        words.has(words.ATTRIBUTE, header[i]) for i in columns.free("numbers", "text")
    )
    has_summary_row = any(words.has(words.SUMMARY, label) for label in labels[-3:])
    return (_STRUCTURE if is_summed or is_described else 0) - (_STRUCTURE if has_summary_row else 0)


def _sums_up(columns: Columns, place: int, values: list[int]) -> bool:
    """A method may be called "Average". A real one lies among the others, or is their sum."""
    if not words.has(words.SUMMARY, columns.header[place]):
        return False
    own = columns.head(place)
    rest = np.array([k for i in values if i != place and len(k := columns.head(i)) == len(own)])
    if not rest.size:
        return True
    is_among = (rest.min(0) <= own) & (own <= rest.max(0))
    return bool(is_among.any() or np.allclose(own, rest.sum(0), 0.01))
