"""The pictures of `torchdewa reproduce`."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from . import bounds, plots
from .curves import Curve
from .paper import SWEEP, N, Setting

Sweep = Mapping[tuple[str, int], Curve]


def plot_regret(tables: Mapping[Setting, Mapping[str, Curve]], stream: str, path: Path) -> None:
    title = f"{stream.capitalize()} costs: n = 100, s = 50, η = 0.1"
    figure, axes = plots.panels(2, 4, title)
    settings = [setting for setting in tables if setting.stream == stream]
    for panel, setting in zip(axes, settings, strict=True):
        # DEWA-S and DEWA-M, and so on, share a colour and a line of the legend.
        renamed = {k.replace("-S", "").replace("-M", ""): v for k, v in tables[setting].items()}
        plots.draw_regret(panel, renamed, spread=False)
        layout = "sparse" if setting.sparse else "dense"
        panel.set(title=f"{setting.aggregation}, {layout}, b_e = {setting.b_e}", ylim=(0, 0.35))
    plots.save(figure, path)


def _series(sweep: Sweep) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each learner's name, and its words a day and regret along `SWEEP`."""
    for name in dict.fromkeys(name for name, _ in sweep):
        curves = [sweep[name, b_e] for b_e in SWEEP]
        words, regret = np.transpose([(c.words_per_day, c.final_regret) for c in curves])
        yield name, words, regret


def plot_sweep(sweep: Sweep, path: Path) -> None:
    figure, (left, right) = plots.panels(1, 2, "The budget b_e on dense Gaussian costs, η = 0.1")
    for name, words, regret in _series(sweep):
        left.plot(SWEEP, regret, marker="o", label=name)
        right.plot(SWEEP, words, marker="o")
    left.set(xlabel="b_e", ylabel="final average regret")
    right.set(xlabel="b_e", ylabel="words a day")
    plots.save(figure, path)


def plot_tradeoff(sweep: Sweep, path: Path) -> None:
    days = int(next(iter(sweep.values())).days[-1])
    title = "Regret against words at the tuned rate, without polls (b_e from 1 to n)"
    figure, (panel,) = plots.panels(1, 1, title)
    for name, words, regret in _series(sweep):
        panel.loglog(words * days, regret, marker="o", label=name)
    bound = [bounds.regret_bound(N, days, b_e) for b_e in SWEEP]
    panel.loglog(np.multiply(SWEEP, days), bound, "k--", label="DEWA-S's upper bound")
    words = np.array(panel.get_xlim())
    panel.loglog(words, np.sqrt(N / words), "k:", label="words = n / R², the lower bound's slope")
    panel.set(xlabel="words in all", ylabel="final average regret R")
    plots.save(figure, path)
