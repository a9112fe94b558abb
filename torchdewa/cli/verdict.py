"""The first lines of an answer: how the file was read, who wins, and what could change that."""

from typing import NamedTuple

import numpy as np

from ..evaluation.ranking import RankedModel, costs_by_task, leader, standard_errors, view
from ..readers.named_costs import NamedCosts
from ..support.text import counted, listed

_ROUNDING = 1e-9


class Verdict(NamedTuple):
    reading: str
    size: str
    winner: str
    cautions: list[str]
    margin: str  # What the margin covers.
    clear: bool


def plain_verdict(data: NamedCosts, models: list[RankedModel], p: float, by: str) -> Verdict:
    """The best model on just these numbers, and any doubt about how they were read."""
    reading = data._reading
    best = models[0]
    days, n, s = data.costs.shape
    day, server = reading.units
    way = "higher" if reading.higher else "lower"
    taken = "taken as " if reading.guessed else ""
    sizes = [counted(size, word) for size, word in ((s, server), (days, day)) if size > 1]

    what = {"mean": "mean", "last": "last value", "best": "best value", "rank": "mean rank"}[by]
    is_a_mean = p == 1 or by == "rank"
    value = f"a {what} of {best.per_cell:.4g}" if is_a_mean else f"a cost of {best.cost:.4g}"
    return Verdict(
        f"The models are {reading.models}, ranked by {reading.metric}, and {way} is {taken}better "
        f"({reading.why}).",
        ", ".join([counted(n, "model"), *sizes]),
        f"Best in hindsight: {best.name}, with {value}.",
        [*_on_gaps(data, models), *_on_the_direction(data, best.name, p, by), *reading.cautions],
        _on_the_margin(data, p, by),
        all(model.beaten for model in models[1:]),
    )


def verdict_on(data: NamedCosts, models: list[RankedModel], p: float, by: str) -> Verdict:
    """The plain verdict, and whether it would hold on other tasks or under another ranking."""
    plain = plain_verdict(data, models, p, by)
    winner = plain.winner
    names = [m.name for m in models[1:] if not m.beaten and (m.margin is not None or not m.behind)]
    if names:
        winner += f" There is no clear winner: its lead over {listed(names, 3)} may be chance."
    cautions = [*plain.cautions, *_on_rankings(data, models[0].name, p, by)]
    if p == 1 and by != "rank" and len(data.servers) > 1:
        cautions += _on_tasks(view(data, p, by), models)
    return plain._replace(winner=winner, cautions=cautions)


def share_missing(model: RankedModel) -> str:
    """The share of the model's cells that are missing. It is never rounded to none or to all."""
    share = 1 - model.coverage
    if share <= 0:
        return ""
    if share < 0.01:
        return "<1%"
    return ">99%" if share > 0.99 else f"{share:.0%}"


def _on_the_margin(data: NamedCosts, p: float, by: str) -> str:
    reading = data._reading
    days, _, s = data.costs.shape
    day, server = reading.units
    if by != "rank" and standard_errors(data, p) is not None:
        tasks = f"these {server}s" if s > 1 else f"this {server}"
        return f"The 95% margin is from the samples' standard errors. So it is about {tasks}."
    covers = []
    if s > 1 and (p == 1 or by == "rank"):
        covers.append(f"from {server} to {server}")
    if days > 1 and (by == "mean" or (by == "rank" and s == 1)):
        in_blocks = reading.timed and by == "mean"
        covers.append(f"between blocks of {day}s" if in_blocks else f"from {day} to {day}")
    if not covers:
        return "With one number for each model, nothing shows whether a lead is chance."
    margin = f"The 95% margin covers the spread {' and '.join(covers)}."
    if s == 1:
        return margin
    return margin + (
        f" So it is about {server}s like these." if p == 1 else f" The {server}s are fixed."
    )


def _on_tasks(data: NamedCosts, models: list[RankedModel]) -> list[str]:
    """Check the mean against leaving out each task, and against the mean rank."""
    best = models[0]
    tiers = data._reading.tiers
    unit = data._reading.units[1]
    peers = [m for m in models if tiers.get(m.name, 0) == tiers.get(best.name, 0)]
    places = {name: i for i, name in enumerate(data.experts)}
    costs, weights = costs_by_task(data)
    gaps = (costs[[places[m.name] for m in peers]] - costs[places[best.name]]) * weights
    without_each = gaps.sum(1, keepdims=True) - gaps  # [peers, tasks]: how far each is behind.
    deciding = np.flatnonzero(without_each.min(0) < -_ROUNDING * np.abs(gaps).max())

    found = []
    if len(deciding):
        rival, task = np.unravel_index(without_each.argmin(), without_each.shape)
        text = (
            f"{best.name} leads only through the {unit} {data.servers[task]!r}: without it, "
            f"{peers[rival].name} does."
        )
        if len(deciding) > 1:
            text += f" The lead also hangs on {counted(len(deciding) - 1, f'other {unit}')}."
        found.append(text)
    by_rank = min(peers, key=lambda model: model.mean_rank)
    if by_rank.mean_rank < best.mean_rank - _ROUNDING:
        found.append(
            f"By mean rank (--rank-by rank), {by_rank.name} leads. It is best on {by_rank.wins:,} "
            f"of the {counted(len(weights[weights > 0]), unit)}, and {best.name} on {best.wins:,}."
        )
    return found


def _on_gaps(data: NamedCosts, models: list[RankedModel]) -> list[str]:
    best = models[0]
    reading = data._reading
    found = []
    low = [model.name for model in models if model.name in reading.tiers]
    if low:
        found.append(f"Ranked below the rest, since {reading.demoted}: {listed(low, 3)}.")
    if data._filled is None:
        return found
    rivals = [m for m in models if m.name not in low and (m.shared_behind or 0) < -1e-12]
    if rivals:
        rival = max(rivals, key=lambda model: model.shared_cells)
        cells = reading.units[1] if len(data.costs) == 1 else "cell"
        found.append(
            f"{best.name} wins only through the filled cells: {rival.name} is ahead of "
            f"{best.name} on the {counted(rival.shared_cells, cells)} that both have."
        )
    least_first = sorted(models, key=lambda model: model.coverage)
    short = [f"{share_missing(m)} of {m.name}'s" for m in least_first if m.coverage < 1]
    return [
        *found,
        f"Some numbers are missing, and were filled in (--missing): {listed(short, 3)}.",
    ]


def _on_the_direction(data: NamedCosts, best: str, p: float, by: str) -> list[str]:
    reading = data._reading
    other = leader(data, p, by, worst=True) if reading.guessed else best
    if other == best:
        return []
    way, flag = ("lower", "--minimize") if reading.higher else ("higher", "--maximize")
    return [f"The direction is a guess. If {way} is better ({flag}), {other} leads."]


def _on_rankings(data: NamedCosts, best: str, p: float, by: str) -> list[str]:
    reading = data._reading
    if by != "mean" or not reading.timed or len(data.costs) == 1 or reading.is_aligned:
        return []
    others = [(way, leader(data, p, way)) for way in ("last", "best")]
    ways = [f"--rank-by {way} gives {name}" for way, name in others if name != best]
    if not ways:
        return []
    return [f"That is by the mean over all {reading.units[0]}s: {', and '.join(ways)}."]
