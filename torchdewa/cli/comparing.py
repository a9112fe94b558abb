"""The work of `compare`: rank the models, play the learners, and write it all down."""

import argparse
import dataclasses
import math
import shlex

import torch

from ..evaluation.comparison import LearnerSummary, compare, write_csv
from ..evaluation.lineups import budget_lineup, usual_lineup
from ..evaluation.plots import plot_comparison
from ..evaluation.ranking import RankedModel, rank_models, weighted
from ..evaluation.replay import replay
from ..primitives.exponents import name_of
from ..readers.named_costs import NamedCosts
from ..support.arguments import optional_positive
from . import common, other_ways, report, sources
from .verdict import verdict_on

_FEWEST_DAYS_TO_LEARN = 20
# Learners whose table is not shown still play for results.json, unless a day is larger than this.
_MOST_MODELS_UNSEEN = 1000
_MOST_CELLS_UNSEEN = 200_000


def run(options: argparse.Namespace) -> None:
    p = options.aggregation
    budget = optional_positive("--budget", options.budget)
    device = common.usable_device(options.device)
    scale = optional_positive("--scale", options.scale)
    given = other_ways.load_or_explain(options)
    is_norm = 1 < p < math.inf
    positive = shifted(given, is_norm)
    ranked = positive if is_norm else given
    data = weighted(positive)
    models = rank_models(ranked, p, options.rank_by)
    verdict = verdict_on(ranked, models, p, options.rank_by)
    days, n, s = data.costs.shape
    scale = scale or _mean_sum(data) or 1.0
    lineup = usual_lineup(n, p, scale) if budget is None else budget_lineup(n, s, p, scale, budget)
    with_learners = _shows_learners(given, options)
    is_large = n > _MOST_MODELS_UNSEEN or n * s > _MOST_CELLS_UNSEEN
    if is_large and not (with_learners or _speaks_of_learners(options)):
        lineup = {}
    shared = {"eta": options.eta, "half_life": options.half_life, "seed": options.seed}
    learners = {
        label: build(n, s, runs=options.seeds, device=device, **shared)
        for label, build in lineup.items()
    }

    source = sources.label_of(options)
    folder = common.make_folder(options.out, source, options.file)
    with common.progress(days * len(learners)) as bar:
        comparison = compare(learners, data, models, folder, bar.update)
    race = replay(given, options.seed, options.seeds) if p == 1 else None
    comparison = dataclasses.replace(comparison, rank_by=options.rank_by, race=race)
    results = comparison.to_json(
        source=source,
        aggregation=name_of(p),
        budget=budget,
        seeds=options.seeds,
        seed=options.seed,
        reading=verdict.reading,
        clear_winner=verdict.clear,
        cautions=verdict.cautions,
    )
    (folder / "results.json").write_text(results + "\n")
    write_csv(folder / "results.csv", LearnerSummary, comparison.rows)
    write_csv(folder / "models.csv", RankedModel, comparison.models)
    picture = folder / "comparison.png"
    lead = "Best" if verdict.clear else "First, with no clear lead"
    over = f"l{p:g} norm" if is_norm else str(name_of(p))
    over = "" if p == 1 or options.rank_by == "rank" else over
    title = f"{source}: {verdict.size}. {lead}: {comparison.best[0]}"
    unit = 1.0 if over else comparison.cells_a_day
    plot_comparison(comparison, title, unit, options.top, with_learners, picture)

    if options.json:
        print(results)
        return
    print(report.text(comparison, verdict, source, over, options.top, with_learners))
    print(f"\nPicture: {picture}")
    if with_learners:
        print(f"Curves:  tensorboard --logdir {shlex.quote(str(folder))}")


def _shows_learners(data: NamedCosts, options: argparse.Namespace) -> bool:
    """Whether there is a run of days to learn from, or the user has named days or learners."""
    days = len(data.costs)
    reading = data._reading
    is_asked = reading.units[0] == "day" or options.day is not None or _speaks_of_learners(options)
    return days > 1 and (is_asked or (reading.timed and days >= _FEWEST_DAYS_TO_LEARN))


def _speaks_of_learners(options: argparse.Namespace) -> bool:
    settings = options.budget, options.eta, options.half_life, options.scale
    return any(value is not None for value in settings)


def shifted(data: NamedCosts, is_norm: bool) -> NamedCosts:
    """Costs of at least 0, which most learners need. Only a norm's regret changes with that."""
    least = float(data.costs.min())
    if least >= 0:
        return data
    costs = data.costs.double() - least
    costs = costs if data.present is None else torch.where(data.present[:, None], costs, 0)
    units = "So are the models' norms." if is_norm else "The tables are in the file's units."
    note = f"Some costs are negative, so the learners' costs are shifted by {-least:g}. {units}"
    data._reading.cost_notes.append(note)
    return dataclasses.replace(data, costs=costs, notes=[*data.notes, note])


def _mean_sum(data: NamedCosts) -> float:
    """An expert's mean summed cost, to three digits. Absent servers' costs are 0."""
    return float(f"{float(data.costs.numpy().mean(dtype='float64')) * len(data.servers):.3g}")
