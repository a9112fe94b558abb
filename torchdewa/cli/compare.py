"""Play the learners on FILE, and compare their regret and traffic.

It prints a table, and writes TensorBoard logs, a picture, and the table as JSON and CSV.
"""

import argparse
import shlex
import textwrap

from .._arguments import optional_positive
from ..aggregation import exponent, name_of
from ..evaluation.comparison import Comparison, Row, compare
from ..evaluation.lineups import budget_lineup, usual_lineup
from ..evaluation.names import printable
from ..readers.named_costs import NamedCosts
from . import common, sources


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
    device, scale = (
        common.usable_device(options.device),
        optional_positive("--scale", options.scale),
    )
    data = sources.load(options)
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
        comparison = compare(learners, data, folder, bar.update)
    report = comparison.to_json(
        source=source, aggregation=name_of(p), budget=budget, seeds=options.seeds, seed=options.seed
    )
    (folder / "results.json").write_text(report + "\n")
    comparison.write_csv(folder / "results.csv")
    over = name_of(p) if isinstance(name_of(p), str) else f"l{p:g} norm"
    title = f"{source}: {n} experts, {over} over {s} servers, {days:,} days, {options.seeds} seeds"
    picture = folder / "comparison.png"
    plot_comparison(comparison.simulations, f"{title}. Best: {comparison.best[0]}", picture)

    if options.json:
        print(report)
        return
    print(_text(comparison, title))
    print(f"\nPicture: {picture}\nCurves:  tensorboard --logdir {shlex.quote(str(folder))}")


def _mean_sum(data: NamedCosts) -> float:
    """An expert's mean summed cost, to three digits. Absent servers' costs are 0."""
    return float(f"{float(data.costs.numpy().mean(dtype='float64')) * len(data.servers):.3g}")


def _text(comparison: Comparison, title: str) -> str:
    def cells(row: Row) -> list[str]:
        return [
            row.learner,
            f"{row.regret:#.3g}",
            f"± {row.regret_std:#.2g}",
            f"{row.words_per_day:,.1f}",
            f"{row.bytes_per_day:,.1f}",
            f"{row.share_of_ewa:.1%}",
            f"{row.final_expert} ({row.agreement:.0%})",
            row.backend,
        ]

    header = ["learner", "regret", "spread", "words/day", "bytes/day", "of EWA", "ends on", "path"]
    notes = [
        textwrap.shorten(printable(note), 200, placeholder=" ...") for note in comparison.data.notes
    ]
    best, cost = comparison.best
    return "\n".join(
        [
            printable(title),
            *notes,
            "",
            common.table([header, *map(cells, comparison.rows)], "<><>>><<"),
            "",
            f"Best in hindsight: {printable(best)}, at a mean cost of {cost:.4g}.",
            "Regret is the cost a day beyond that. Spread is one standard deviation over seeds.",
        ]
    )
