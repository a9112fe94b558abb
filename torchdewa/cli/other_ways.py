"""Try the other ways to read FILE, so that only flags that work, or that matter, are printed."""

import argparse
import contextlib
import copy
import itertools
import warnings
from collections.abc import Iterable, Iterator, Sequence

from ..evaluation.ranking import leader
from ..readers.formats.table import Table
from ..readers.named_costs import NamedCosts
from ..readers.options import Reading, Unclear, Way, flags_of
from . import sources

_MOST_FLAGS = 3  # A way may meet another refusal, which has ways of its own.
_MOST_TRIES = 60
# Each try goes through the table again. Past so many rows in all, a refusal is content with one way
# that works, and an answer says that the remaining ways were not tried.
_MOST_ROWS = 10_000_000
_SHOWN = 4


def load_or_explain(
    options: argparse.Namespace, rankings: Sequence[str] = ("last", "best")
) -> NamedCosts:
    """The data, with a caution if a reading that is as plausible has another winner.

    `rankings` are the values of `--rank-by` to try too, if runs were cut to their shared steps.
    """
    source = _Source(options)
    try:
        data = sources.load(options, source.tables)
    except Unclear as refusal:
        raise ValueError(f"{refusal.cause} {_cure(source, refusal.ways)}") from None
    others = list(itertools.islice(_other_winners(source, data, rankings), _SHOWN))
    if others:
        data._reading.cautions.append(f"That depends on what counts: {'; '.join(others)}.")
    return data


class _Source:
    """FILE, with its table once that is parsed, and the rows that the tries have gone through."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self.tables: dict[str, Table] = {}
        self.rows = 0

    def load(self, way: Way) -> NamedCosts:
        """Read the file as if the way's flags came after the user's."""
        changed = copy.copy(self.options)
        for name, value in way.items():
            if name == "where":
                value = [*(changed.where or []), *value.items()]
            elif name == "include":
                value = [*(changed.include or []), value]
            elif name == "experts":
                value = [value]
            setattr(changed, name, value)
        self.rows += sum(table.length for table in self.tables.values())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return sources.load(changed, self.tables)


def _other_winners(source: _Source, data: NamedCosts, rankings: Sequence[str]) -> Iterator[str]:
    p = source.options.aggregation
    by = source.options.rank_by
    ways = data._reading.other_ways
    if data._reading.is_aligned:
        ways = [*({"rank_by": ranking} for ranking in rankings), *ways]
    best = leader(data, p, by) if ways else None
    for tries, way in enumerate(ways):
        if source.rows >= _MOST_ROWS or tries == _MOST_TRIES:
            yield f"{flags_of(way)} was not tried"
            return
        with contextlib.suppress(ValueError):
            other = source.load(way)
            winner = leader(other, p, way.get("rank_by", by))
            is_less_sure = other._reading.guessed and not data._reading.guessed
            if winner != best and not is_less_sure:
                yield f"{flags_of(way)} gives {winner}"


def _cure(source: _Source, ways: Iterable[Way]) -> str:
    """Ways that would have to guess the direction are shown only if there are no others."""
    sure: list[str] = []
    guessing: list[str] = []
    has_hints = True
    for tries, (way, data) in enumerate(_answers(source, ways, {}), 1):
        if data is not None:
            found = guessing if data._reading.guessed else sure
            found.append(flags_of(way))
            has_hints &= data._reading.why != Reading.why
        is_enough = bool(sure or guessing) and source.rows >= _MOST_ROWS
        if is_enough or len(sure) == _SHOWN or tries == _MOST_TRIES:
            break
    if not (sure or guessing):
        return "No flag settles it. Save the columns model, task and score, on shared tasks."
    cure = f"Add {', or '.join(sure or guessing[:_SHOWN])}"
    return cure if sure or has_hints else f"{cure} (and --maximize if higher is better)"


def _answers(
    source: _Source, ways: Iterable[Way], earlier: Way
) -> Iterator[tuple[Way, NamedCosts | None]]:
    """Each way with what it reads, or None. Those that need more flags come last."""
    unfinished = []
    for way in ways:
        whole = {**earlier, **way}
        if "where" in whole:
            whole["where"] = {**earlier.get("where", {}), **way.get("where", {})}
        try:
            data = source.load(whole)
        except ValueError as error:
            data = None
            if isinstance(error, Unclear) and len(earlier) < len(whole) < _MOST_FLAGS:
                unfinished.append((error.ways, whole))
        yield whole, data
    for more, whole in unfinished:
        yield from _answers(source, more, whole)
