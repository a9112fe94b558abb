"""What `compare` prints: the models, then what finding the best would have taken."""

import textwrap

from ..evaluation.comparison import Comparison, Row
from ..evaluation.names import printable
from ..evaluation.ranking import Model
from ..readers.named_costs import listed
from .common import table

_WIDTH = 100
_RELIABLE = 0.9
_COLUMNS = (
    "Regret: what a learner's picks cost a day beyond the best model, ± one deviation over the "
    "runs. It is below 0 if switching paid. "
    "Scored: the share of the cells that it evaluated. A word is one number sent, and EWA "
    "sends them all. Ends on: its favourite after the last day, and the share of runs that agree."
)


def text(comparison: Comparison, title: str, over: str) -> str:
    best, cost = comparison.best
    notes = [
        textwrap.shorten(printable(n), 3 * _WIDTH, placeholder=" ...")
        for n in comparison.data.notes
    ]
    meaning = (
        f"Mean cost: the {over} over the servers, on the average day. Behind: its gap to the best"
    )
    meaning += ", ± a 95% margin. Coverage: the share of the model's cells that the file has."
    return "\n\n".join(
        [
            printable(title),
            _models(comparison),
            _wrap(f"Best in hindsight: {best}, at a mean cost of {cost:.4g}. {_doubt(comparison)}"),
            _wrap(verdict(comparison)),
            _learners(comparison.rows),
            "\n".join(map(_wrap, [meaning, _COLUMNS])),
            *["\n".join(_wrap(f"- {note}", "  ") for note in notes)] * bool(notes),
        ]
    )


def verdict(comparison: Comparison) -> str:
    """How few evaluations and words would have found the best model."""
    best, _ = comparison.best
    finders = [r for r in comparison.rows if r.final_expert == best and r.agreement >= _RELIABLE]
    if not finders:
        return f"No learner ends on {best} in {_RELIABLE:.0%} of its runs."
    cells = min(finders, key=lambda row: row.share_scored)
    words = min(finders, key=lambda row: row.share_of_ewa)
    return (
        f"To end on {best} in at least {_RELIABLE:.0%} of the runs, it was enough to score "
        f"{cells.share_scored:.0%} of the cells ({cells.learner}), or to send "
        f"{words.words_per_day:,.1f} words a day, {words.share_of_ewa:.0%} of them all "
        f"({words.learner})."
    )


def _doubt(comparison: Comparison) -> str:
    close = [m.name for m in comparison.models[1:] if m.margin is None or m.behind <= m.margin]
    return f"Its lead over {listed(close, most=3)} may be chance." * bool(close)


def _wrap(paragraph: str, indent: str = "") -> str:
    whole = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.fill(printable(paragraph), _WIDTH, subsequent_indent=indent, **whole)  # type: ignore[arg-type]


def _models(comparison: Comparison) -> str:
    scores = comparison.data.top_score is not None
    per_cell = ["mean score" if scores else "per server"] * (
        scores or len(comparison.data.servers) > 1
    )

    def cells(rank: int, model: Model) -> list[str]:
        margin = "" if rank == 1 or model.margin is None else f"± {model.margin:.2g}"
        gap = f"{model.behind:#.3g}" if rank > 1 else ""
        coverage = (
            "<1%"
            if model.coverage < 0.005
            else f"{min(model.coverage, 0.99) if model.coverage < 1 else 1:.0%}"
        )
        own = [f"{model.per_cell:#.4g}"] * len(per_cell)
        return [str(rank), model.name, f"{model.cost:#.4g}", gap, margin, *own, coverage]

    header = ["rank", "model", "mean cost", "behind", "", *per_cell, "coverage"]
    rows = [cells(rank, model) for rank, model in enumerate(comparison.models, 1)]
    return table([header, *rows], "><>><" + ">" * (len(header) - 5))


def _learners(rows: list[Row]) -> str:
    def cells(row: Row) -> list[str]:
        return [
            row.learner,
            f"{row.regret:#.3g}",
            f"± {row.regret_std:#.2g}",
            f"{row.share_scored:.0%}",
            f"{row.words_per_day:,.1f}",
            f"{row.bytes_per_day:,.1f}",
            f"{row.share_of_ewa:.1%}",
            f"{row.final_expert} ({row.agreement:.0%})" if row.agreement else row.final_expert,
            row.backend,
        ]

    header = [
        "learner",
        "regret",
        "",
        "scored",
        "words/day",
        "bytes/day",
        "of EWA",
        "ends on",
        "path",
    ]
    return table([header, *map(cells, rows)], "<><>>>><<")
