"""Centered DEWA-S beside the paper's, DEWA-T and a periodic sync, at equal words."""

import argparse
import math
from functools import partial
from pathlib import Path

import sources
from common import show
from matplotlib.ticker import LogLocator
from tradeoff import Build, Point, on_costs

import torchdewa as td
from torchdewa.evaluation import plots

RUNS = 100
TABLES = ("bakeoff", "atari", "pythia", "flusight-block")
SHARES = (0.04, 0.1, 0.2, 0.5)  # Of EWA's words.
PARTS = ("rivals", "samples")


def within(data: sources.Data, words: float, build_for: "partial[td.Learner]") -> Point:
    """A learner whose `reports` are fitted until all its words are just within `words`."""
    reports = words
    while True:
        point = on_costs(data.costs, partial(build_for, reports=reports), RUNS, data.present)
        if point.words <= words:
            return point
        reports *= 0.99 * words / point.words


def plain(data: sources.Data, words: float, b_e: int) -> Point:
    """The paper's DEWA-S, with the scale that gives these words. That takes hindsight."""
    costs = data.costs if data.present is None else data.costs.where(data.present[:, None], 0)
    scale = b_e * float(costs.sum(2).mean()) / words
    build = partial(td.DEWA_S, b_e=b_e, scale=scale, server_initiated=True, validate=False)
    return on_costs(data.costs, build, RUNS, data.present)


def on(data: sources.Data, build: Build) -> Point:
    return on_costs(data.costs, build, RUNS, data.present)


def at_equal_words(data: sources.Data, share: float, ewa: Point) -> dict[str, Point]:
    n = data.costs.shape[1]
    words = share * ewa.words
    centered = partial(td.DEWA_S, b_e=n, center=True, server_initiated=True)
    return {
        "DEWA-S": plain(data, words, n),
        "centered DEWA-S": within(data, words, centered),
        "periodic sync": on(data, partial(td.DEWA_C, b_e=n, every=math.floor(1 / share))),
    }


def rivals(tables: dict[str, sources.Data], picture: Path) -> None:
    """A table at a tenth of the words, and a picture over all the `SHARES`."""
    figure, axes = plots.panels(2, 3, "Regret against traffic: lower left is better", sharex=True)
    rows = []
    for panel, (name, data) in zip(axes, tables.items(), strict=True):
        ewa = on(data, td.EWA)
        found = {share: at_equal_words(data, share, ewa) for share in SHARES}
        curves = {label: [found[share][label] for share in SHARES] for label in found[0.1]}
        for label, points in curves.items():
            shares = [100 * point.words / ewa.words for point in points]
            panel.plot(shares, [point.regret for point in points], "o-", label=label)
        tracking = on(data, td.DEWA_T)  # It takes the words that it needs.
        its_share = tracking.words / ewa.words
        panel.plot(100 * its_share, tracking.regret, "*", markersize=15, label="DEWA-T")
        panel.axhline(ewa.regret, color="0.3", linestyle=":", label="sending everything")
        panel.set(title=name, xscale="log", yscale="log", ylabel="total regret")
        panel.set_xticks([5, 10, 20, 50], ["5%", "10%", "20%", "50%"])
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
        panel.yaxis.set_major_formatter("{x:g}")
        panel.minorticks_off()
        own = f"{tracking.regret:.3g} ({its_share:.0%})"
        rows.append([name, *(point.regret for point in found[0.1].values()), ewa.regret, own])
    for panel in axes[3:]:
        panel.set_xlabel("traffic, as a share of sending everything")
    plots.save(plots.with_legend(figure), picture)
    header = ["costs", *found[0.1], "EWA (100%)", "DEWA-T (its words)"]
    show("Total regret on a tenth of the words", header, rows)


def samples(tables: dict[str, sources.Data]) -> None:
    rows = []
    for name, data in tables.items():
        _, n, s = data.costs.shape
        row = [name]
        for b_e in (1, max(2, n // 4), n // 2):
            words = b_e * s / 4
            centered = partial(td.DEWA_S, b_e=b_e, center=True, server_initiated=True)
            ours = within(data, words, centered)
            row.append(f"{plain(data, words, b_e).regret:.3g} / {ours.regret:.3g}")
        rows.append(row)
    header = ["costs", "`b_e` = 1", "n / 4", "n / 2"]
    show("Total regret of DEWA-S, plain / centered, with a word for 4 cells read", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sources.add_arguments(parser)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--out", type=Path, default=Path("runs/centered"))
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    tables = sources.real(given.data, *TABLES)
    close = td.streams.gaussian(2000, 40, 20, means=[0.4 + i / 200 for i in range(40)])
    tables["made up: close and steady"] = sources.Data(close.tensor())
    if "rivals" in given.only:
        rivals(tables, given.out / "real-costs.png")
    if "samples" in given.only:
        samples(tables)


if __name__ == "__main__":
    main()
