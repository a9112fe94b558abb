"""Rank the models in FILE, and show how few evaluations and words would have found the best.

It prints two tables, and writes them as JSON and CSV, with a picture and TensorBoard logs.
"""

import argparse
import dataclasses
import math
import shlex

import torch

from .._arguments import optional_positive
from ..aggregation import exponent, name_of
from ..evaluation.comparison import compare, write_csv
from ..evaluation.lineups import budget_lineup, usual_lineup
from ..evaluation.ranking import rank_models
from ..readers.named_costs import NamedCosts
from . import common, report, sources


def _aggregation(text: str) -> float:
    try:
        return exponent(text if text in ("sum", "max", "min") else float(text))
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be sum, max, min or P >= 1, not {text}") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    sources.add_arguments(parser)
    add = parser.add_argument_group("the learners").add_argument
    add(
        "--aggregation",
        type=_aggregation,
        default=1.0,
        metavar="sum|max|min|P",
        help="what makes an expert's true cost from its costs on the servers (sum)",
    )
    add("--budget", type=float, metavar="WORDS", help="fit every learner to WORDS a day")
    add("--eta", type=float, help="a fixed learning rate (adaptive)")
    add("--half-life", type=float, metavar="DAYS", help="discount old costs (never)")
    add("--scale", type=float, help="DEWA-S's scale (the experts' mean summed cost)")
    common.add_run_arguments(parser, seeds=20)


def run(options: argparse.Namespace) -> None:
    from ..evaluation.plots import plot_comparison

    p, budget = options.aggregation, optional_positive("--budget", options.budget)
    device = common.usable_device(options.device)
    scale = optional_positive("--scale", options.scale)
    given = sources.load(options)
    data = _shifted(given, is_norm := 1 < p < math.inf)
    models = rank_models(data if is_norm else given, p)
    days, n, s = data.costs.shape
    scale = scale or _mean_sum(data) or 1.0
    lineup = usual_lineup(n, p, scale) if budget is None else budget_lineup(n, s, p, scale, budget)
    shared = {"eta": options.eta, "half_life": options.half_life, "seed": options.seed}
    learners = {
        label: build(n, s, runs=options.seeds, device=device, **shared)
        for label, build in lineup.items()
    }

    source = "sample" if options.file is None else options.file.resolve().name
    folder = common.make_folder(options.out, source)
    with common.progress(days * len(learners)) as bar:
        comparison = compare(learners, data, models, folder, bar.update)
    results = comparison.to_json(
        source=source, aggregation=name_of(p), budget=budget, seeds=options.seeds, seed=options.seed
    )
    (folder / "results.json").write_text(results + "\n")
    write_csv(folder / "results.csv", comparison.rows)
    write_csv(folder / "models.csv", comparison.models)
    sizes = zip((n, s, days), ("model", "server", "day"), strict=True)
    title = f"{source}: " + ", ".join(f"{size:,} {word}{'s' * (size > 1)}" for size, word in sizes)
    picture = folder / "comparison.png"
    plot_comparison(comparison, f"{title}. Best: {comparison.best[0]}", picture)

    if options.json:
        print(results)
        return
    print(report.text(comparison, title, f"l{p:g} norm" if is_norm else str(name_of(p))))
    print(f"\nPicture: {picture}\nCurves:  tensorboard --logdir {shlex.quote(str(folder))}")


def _shifted(data: NamedCosts, is_norm: bool) -> NamedCosts:
    """Costs of at least 0, which most learners need. Only a norm's regret changes with that."""
    if (least := float(data.costs.min())) >= 0:
        return data
    costs = data.costs.double() - least
    costs = costs if data.present is None else torch.where(data.present[:, None], costs, 0)
    units = "So are the models' norms." if is_norm else "The tables are in the file's units."
    note = f"Some costs are negative, so the learners' costs are shifted by {-least:g}. {units}"
    return dataclasses.replace(data, costs=costs, notes=[*data.notes, note])


def _mean_sum(data: NamedCosts) -> float:
    """An expert's mean summed cost, to three digits. Absent servers' costs are 0."""
    return float(f"{float(data.costs.numpy().mean(dtype='float64')) * len(data.servers):.3g}")
