"""Try the other ways to read FILE, so that only flags that work, or that matter, are printed."""

import argparse
import contextlib
import copy
import time
import warnings
from collections.abc import Iterable, Iterator

from ..evaluation.ranking import leader
from ..readers.named_costs import NamedCosts
from ..readers.options import Reading, Unclear, Way, flags_of
from . import sources

# Each try reads the file again. After this long, a refusal is content with one way that works, and
# an answer says that the remaining ways were not tried.
_SECONDS = 3.0
_MOST_FLAGS = 3  # A way may meet another refusal, which has ways of its own.
_MOST_TRIES = 60
_SHOWN = 4


def load_or_explain(options: argparse.Namespace) -> NamedCosts:
    try:
        return sources.load(options)
    except Unclear as refusal:
        raise ValueError(f"{refusal.cause} {_cure(options, refusal.ways)}") from None


def other_winners(options: argparse.Namespace, data: NamedCosts) -> list[str]:
    """A caution, if a reading that is as plausible has another winner."""
    ways = data._reading.other_ways
    if not ways:
        return []
    deadline = time.monotonic() + _SECONDS
    best = leader(data, options.aggregation, options.rank_by)
    others = []
    for way in ways:
        if time.monotonic() > deadline:
            others.append(f"{flags_of(way)} was not tried")
            break
        with contextlib.suppress(ValueError):
            other = _load(options, way)
            winner = leader(other, options.aggregation, options.rank_by)
            is_less_sure = other._reading.guessed and not data._reading.guessed
            if winner != best and not is_less_sure:
                others.append(f"{flags_of(way)} gives {winner}")
    return [f"That depends on what counts: {'; '.join(others[:_SHOWN])}."] if others else []


def _cure(options: argparse.Namespace, ways: Iterable[Way]) -> str:
    """Ways that would have to guess the direction are shown only if there are no others."""
    deadline = time.monotonic() + _SECONDS
    sure: list[str] = []
    guessing: list[str] = []
    has_hints = True
    for tries, (way, data) in enumerate(_answers(options, ways, {}), 1):
        if data is not None:
            found = guessing if data._reading.guessed else sure
            found.append(flags_of(way))
            has_hints &= data._reading.why != Reading.why
        is_late = bool(sure or guessing) and time.monotonic() > deadline
        if is_late or len(sure) == _SHOWN or tries == _MOST_TRIES:
            break
    if not (sure or guessing):
        return "No flag settles it. Save the columns model, task and score, on shared tasks."
    cure = f"Add {', or '.join(sure or guessing[:_SHOWN])}"
    return cure if sure or has_hints else f"{cure} (and --maximize if higher is better)"


def _answers(
    options: argparse.Namespace, ways: Iterable[Way], earlier: Way
) -> Iterator[tuple[Way, NamedCosts | None]]:
    """Each way with what it reads, or None. Those that need more flags come last."""
    unfinished = []
    for way in ways:
        whole = {**earlier, **way}
        if "where" in whole:
            whole["where"] = {**earlier.get("where", {}), **way.get("where", {})}
        try:
            data = _load(options, whole)
        except ValueError as error:
            data = None
            if isinstance(error, Unclear) and len(earlier) < len(whole) < _MOST_FLAGS:
                unfinished.append((error.ways, whole))
        yield whole, data
    for more, whole in unfinished:
        yield from _answers(options, more, whole)


def _load(options: argparse.Namespace, way: Way) -> NamedCosts:
    """Read the file as if the way's flags came after the user's."""
    changed = copy.copy(options)
    for name, value in way.items():
        if name == "where":
            value = [*(options.where or []), *value.items()]
        elif name == "include":
            value = [*(options.include or []), value]
        elif name == "experts":
            value = [value]
        setattr(changed, name, value)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return sources.load(changed)
