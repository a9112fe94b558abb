"""A Race or a Gate as Markdown, for a pull request."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ...support.text import counted, printable, shortened, with_interval
from ..scoring.leaderboard import Standings
from .state import RaceState

_MOST_MODELS = 30
_MOST_EXAMPLES = 10
_EXAMPLE_WIDTH = 80


def as_code(text: Any) -> str:
    """A code span, in which no markup, link or mention takes effect."""
    text = printable(str(text)) or " "
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    room = " " if "`" in text else ""
    return f"{fence}{room}{text}{room}{fence}"


def report(state: RaceState, title: str, verdict: str, standings: Standings) -> str:
    """The estimates in `standings` are the scores times their sign."""
    order = standings.order().tolist()
    parts = [f"### {title}", verdict, _models(state, standings, order[:_MOST_MODELS])]
    if len(order) > _MOST_MODELS:
        parts.append(f"The table leaves out {counted(len(order) - _MOST_MODELS, 'more model')}.")
    differences = _largest_differences(state, order[0], order[1:_MOST_MODELS])
    if differences:
        header = ["example", "model", "its score", as_code(state.name_at(order[0]))]
        parts += ["Of the examples scored, these differ most:", _table(header, differences)]
    return "\n\n".join(parts) + "\n"


def _models(state: RaceState, standings: Standings, order: Sequence[int]) -> str:
    assert standings.estimate_interval is not None
    estimates = state.scale.sign * standings.estimate
    intervals = np.sort(state.scale.sign * standings.estimate_interval, axis=1)
    rows = [
        [
            as_code(state.name_at(i)),
            standings.status[i],
            with_interval(estimates[i], *intervals[i]),
            with_interval(standings.behind[i], standings.low[i], standings.high[i]),
            f"{len(state.plan.rows[i].costs):,}",
            f"{len(state.plan.rows[i].failed):,}",
        ]
        for i in order
    ]
    return _table(["model", "status", "estimate", "behind", "scored", "failed calls"], rows)


def _largest_differences(state: RaceState, first: int, others: Sequence[int]) -> list[list[str]]:
    """Each model gets its turn. Of equal differences, those in which it is worse come first."""
    rows = state.plan.rows
    theirs = state.answers_of(rows[first].id)
    found = []
    for i in others:
        own = state.answers_of(rows[i].id)
        cells, at_own, at_theirs = np.intersect1d(own.cells, theirs.cells, return_indices=True)
        scores = np.column_stack([own.values[at_own], theirs.values[at_theirs]])
        losses = np.nan_to_num(state.scale.sign * (scores[:, 0] - scores[:, 1]))
        largest = np.lexsort((-losses, -abs(losses)))[:_MOST_EXAMPLES]
        found += [
            (turn, i, int(cells[k]), scores[k]) for turn, k in enumerate(largest) if losses[k]
        ]
    found.sort(key=lambda one: one[0])
    return [
        [_example(state, cell), as_code(state.name_at(i)), *(f"{one:.4g}" for one in scores)]
        for _, i, cell, scores in found[:_MOST_EXAMPLES]
    ]


def _example(state: RaceState, cell: int) -> str:
    """Its name or its place, and the start and the end of its content."""
    name = state.examples.name(cell)
    content = " ".join(str(state.examples.read(cell)).split())
    label = name if state.examples.keys is None else as_code(name)
    return f"{label}: {as_code(shortened(content, _EXAMPLE_WIDTH))}"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A bar ends a cell even within a code span, unless it is escaped."""
    lines = [header, ["---"] * len(header), *rows]
    escaped = ([cell.replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in escaped)
