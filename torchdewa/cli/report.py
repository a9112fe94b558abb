"""What `compare` prints: the models, then what finding the best would have taken."""

import textwrap

from ..evaluation.comparison import Comparison, LearnerSummary
from ..support.text import printable
from .common import table
from .verdict import Verdict, share_missing

_WIDTH = 100
_RELIABLE = 0.9
_FEWEST_FOR_A_RACE = 30  # tasks or examples. With fewer, a Race is of no interest.
_COLUMNS = (
    "Regret: what a learner's picks cost in a {day}, over all the {server}s, beyond the best "
    "model, ± one deviation over the runs. It is below 0 if switching paid. "
    "Scored: the share of the cells that it evaluated. A word is one number sent, and EWA "
    "sends them all. Ends on: its favourite after the last {day}, and the share of runs that agree."
)


def text(
    comparison: Comparison, verdict: Verdict, source: str, over: str, top: int, with_learners: bool
) -> str:
    """`over` names the aggregation, unless it is the sum."""
    data = comparison.data
    day, server = data._reading.units
    parts = [heading(verdict, source), _models(comparison, over, top), wrap(verdict.margin)]
    if with_learners:
        parts.append(wrap(_what_it_took(comparison)))
        legend = _COLUMNS.format(day=day, server=server)
        if day != "day":
            legend += f" In the table, a day is one {day}."
        parts += [_learners(comparison.rows), wrap(legend)]
    elif comparison.race and len(data.servers) >= _FEWEST_FOR_A_RACE:
        race = comparison.race
        parts.append(
            wrap(
                f"A Race would have paid for {race.share_scored:.0%} of these "
                f"{data.costs.numel():,} scores to prove the best on just these {server}s. It was "
                f"right in {race.agreement:.0%} of {race.runs} runs."
            )
        )
    parts.append(notes_of(comparison, verdict, with_costs=with_learners or bool(over)))
    return "\n\n".join(filter(None, parts))


def heading(verdict: Verdict, source: str) -> str:
    """How the file was read, the best model, and what could change that."""
    cautions = [wrap(f"! {caution}", "  ") for caution in verdict.cautions]
    reading = f"{printable(verdict.reading)}\n{printable(source)}: {verdict.size}\n"
    return "\n".join([reading, wrap(verdict.winner), *cautions])


def notes_of(comparison: Comparison, verdict: Verdict, with_costs: bool) -> str:
    """The notes that the heading has not said; `with_costs`, also those on how costs were made."""
    data = comparison.data
    said = {*verdict.cautions, *(f"Warning: {caution}" for caution in verdict.cautions)}
    notes = [note for note in data.notes if note not in said]
    if not with_costs:
        notes = [note for note in notes if note not in data._reading.cost_notes]
    shortened = [
        textwrap.shorten(printable(note), 3 * _WIDTH, placeholder=" ...") for note in notes
    ]
    return "\n".join(wrap(f"- {note}", "  ") for note in shortened)


def _what_it_took(comparison: Comparison) -> str:
    """How few evaluations and words would have found the best model."""
    best, _ = comparison.best
    finders = [r for r in comparison.rows if r.final_expert == best and r.agreement >= _RELIABLE]
    if not finders:
        return f"No learner ends on {best} in {_RELIABLE:.0%} of its runs."
    day = comparison.data._reading.units[0]
    cells = min(finders, key=lambda row: row.share_scored)
    words = min(finders, key=lambda row: row.share_of_ewa)
    return (
        f"To end on {best} in at least {_RELIABLE:.0%} of the runs, it was enough to score "
        f"{cells.share_scored:.0%} of the cells ({cells.learner}), or to send "
        f"{words.words_per_day:,.1f} words a {day}, {words.share_of_ewa:.0%} of them all "
        f"({words.learner})."
    )


def wrap(paragraph: str, indent: str = "") -> str:
    whole = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.fill(printable(paragraph), _WIDTH, subsequent_indent=indent, **whole)  # type: ignore[arg-type]


def _digits(value: float, count: int) -> str:
    return f"{value:#.{count}g}".removesuffix(".")


def _models(comparison: Comparison, over: str, top: int) -> str:
    """Gaps are by the cell and in the file's units, unless `over` names another aggregation."""
    data = comparison.data
    shown = comparison.models[:top]
    unit = 1.0 if over else comparison.cells_a_day
    by_rank = comparison.rank_by == "rank"

    def gaps(values: list[float | None], form: str = "{}", digits: int = 3) -> list[str]:
        texts = ["" if gap is None else form.format(_digits(gap / unit, digits)) for gap in values]
        return ["", *texts[1:]]

    columns = {"rank": [str(k + 1) for k in range(len(shown))], "model": [m.name for m in shown]}
    if over:
        columns[f"{over} of the costs"] = [_digits(m.cost, 4) for m in shown]
    columns["mean rank" if by_rank else comparison.rank_by] = [
        _digits(m.per_cell, 4) for m in shown
    ]
    columns["behind"] = gaps([m.behind for m in shown])
    if data._filled is not None and not by_rank:
        columns["on shared cells"] = gaps([m.shared_behind for m in shown])
    columns[""] = gaps([m.margin for m in shown], "± {}", 2)
    if len(data.servers) > 1:
        if not by_rank:
            columns["mean rank"] = [f"{m.mean_rank:.2f}" for m in shown]
        columns["wins"] = [f"{m.wins:,}" for m in shown]
    if data._filled is not None:
        columns["missing"] = [share_missing(m) for m in shown]

    align = "".join("<" if name in ("model", "") else ">" for name in columns)
    rows = table([list(columns), *zip(*columns.values(), strict=True)], align)
    more = len(comparison.models) - len(shown)
    return rows + (f"\nand {more:,} more: see --top, or models.csv" if more else "")


def ends_on(row: LearnerSummary) -> str:
    """A learner's favourite at the end, and the share of its runs that agree."""
    return f"{row.final_expert} ({row.agreement:.0%})" if row.agreement else row.final_expert


def _learners(rows: list[LearnerSummary]) -> str:
    def cells(row: LearnerSummary) -> list[str]:
        return [
            row.learner,
            _digits(row.regret, 3),
            f"± {_digits(row.regret_std, 2)}",
            f"{row.share_scored:.0%}",
            f"{row.words_per_day:,.1f}",
            f"{row.bytes_per_day:,.1f}",
            f"{row.share_of_ewa:.1%}",
            ends_on(row),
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
