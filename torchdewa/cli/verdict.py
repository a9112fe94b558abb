"""The first lines of `compare`: how the file was read, who wins, and what could change that."""

from typing import NamedTuple

from ..evaluation.ranking import Model, leader
from ..readers.named_costs import NamedCosts
from ..support.text import listed


class Verdict(NamedTuple):
    reading: str
    size: str
    winner: str
    cautions: list[str]
    margin: str  # What the margin covers.
    clear: bool


def verdict_on(data: NamedCosts, models: list[Model], p: float, by: str) -> Verdict:
    reading, best, (days, n, s) = data._reading, models[0], data.costs.shape
    day, server = reading.units
    way = "higher" if reading.higher else "lower"
    taken = "taken as " * reading.guessed
    sizes = [(n, "model"), *[(s, server)] * (s > 1), *[(days, day)] * (days > 1)]

    close = [model.name for model in models[1:] if not model.beaten]
    what = {"mean": "a mean", "last": "a last value", "best": "a best value"}[by]
    value = f"{what} of {best.per_cell:.4g}" if p == 1 else f"a cost of {best.cost:.4g}"
    winner = f"Best in hindsight: {best.name}, with {value}."
    if close:
        winner += f" There is no clear winner: its lead over {listed(close, 3)} may be chance."

    covers = [f"from {server} to {server}"] * (s > 1 and p == 1)
    if days > 1 and by == "mean":
        covers.append(f"between blocks of {day}s" if reading.timed else f"from {day} to {day}")
    margin = f"The 95% margin covers the spread {' and '.join(covers)}."
    if not covers:
        margin = "With one number for each model, there is no margin."
    elif s > 1:
        margin += (
            f" So it is about {server}s like these." if p == 1 else f" The {server}s are fixed."
        )
    return Verdict(
        f"The models are {reading.models}, ranked by {reading.metric}, and {way} is {taken}better "
        f"({reading.why}).",
        ", ".join(f"{size:,} {word}{'s' * (size > 1)}" for size, word in sizes),
        winner,
        [*_on_gaps(data, models), *_on_choices(data, best.name, p, by), *reading.cautions],
        margin,
        not close,
    )


def _on_gaps(data: NamedCosts, models: list[Model]) -> list[str]:
    best, reading, found = models[0], data._reading, []
    if low := [model.name for model in models if model.name in reading.tiers]:
        found.append(f"Ranked below the rest, since {reading.demoted}: {listed(low, 3)}.")
    if data._filled is None:
        return found
    rivals = [m for m in models if m.name not in low and (m.shared_behind or 0) < -1e-12]
    if rivals:
        rival = max(rivals, key=lambda model: model.shared_cells)
        cells = reading.units[1] if len(data.costs) == 1 else "cell"
        cells += "s" * (rival.shared_cells > 1)
        found.append(
            f"{best.name} wins only through the filled cells: {rival.name} is ahead of "
            f"{best.name} on the {rival.shared_cells:,} {cells} that both have."
        )
    short = listed((f"{m.name} has {m.coverage:.0%}" for m in models if m.coverage < 1), 3)
    return [*found, f"Missing cells were filled (--missing): {short} of them."]


def _on_choices(data: NamedCosts, best: str, p: float, by: str) -> list[str]:
    reading, found = data._reading, []
    if reading.guessed and (other := leader(data, p, by, worst=True)) != best:
        way, flag = ("lower", "--minimize") if reading.higher else ("higher", "--maximize")
        found.append(f"The direction is a guess. If {way} is better ({flag}), {other} leads.")
    if by == "mean" and reading.timed and len(data.costs) > 1:
        others = [(way, leader(data, p, way)) for way in ("last", "best")]
        if ways := [f"--rank-by {way} gives {name}" for way, name in others if name != best]:
            found.append(
                f"That is by the mean over all {reading.units[0]}s: {', and '.join(ways)}."
            )
    return found
