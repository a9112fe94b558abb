"""The pictures. They use no pyplot, so they need no display and leave its state alone."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .curves import Curve
from .names import printable
from .simulation import Simulation


def panels(rows: int, columns: int, title: str, **options: Any) -> tuple[Figure, list[Axes]]:
    """A figure with a grid of axes. The title is shown as it is, never as math."""
    size = (max(4.2 * columns, 11), 3.4 * rows + 1.4)
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(printable(title), parse_math=False, usetex=False)
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save(figure: Figure, path: Path) -> None:
    """Add one legend for all the panels, and write the picture."""
    entries: dict[str, Any] = {}
    for panel in figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        entries |= zip(labels, handles, strict=True)
    columns = -(-len(entries) // -(-len(entries) // (6 if len(figure.axes) > 3 else 4)))
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path, dpi=100)


def draw_regret(panel: Axes, curves: Mapping[str, Curve], spread: bool = True) -> None:
    """Mean average regret against days, and a band of one deviation."""
    for label, (days, regret, _) in curves.items():
        mean, deviation = regret.mean(1), regret.std(1)
        (line,) = panel.plot(days, mean, label=label, marker="o" if len(days) == 1 else None)
        if spread:
            band = mean - deviation, mean + deviation
            panel.fill_between(days, *band, color=line.get_color(), alpha=0.12, linewidth=0)
    panel.set(xlabel="day", ylabel="average regret")


def plot_comparison(results: Mapping[str, Simulation], title: str, path: Path) -> None:
    """Regret against days, traffic against days, and one against the other."""
    figure, (regret, traffic, both) = panels(1, 3, title)
    curves = {label: Curve.of(result) for label, result in results.items()}
    draw_regret(regret, curves)
    for curve in curves.values():
        traffic.plot(curve.days, np.where(curve.words > 0, curve.words, np.nan))
        spread = curve.regret[-1].std()
        both.errorbar(curve.words_per_day, curve.final_regret, spread, marker="o", capsize=3)
    traffic.set(xlabel="day", ylabel="words so far")
    both.set(xlabel="words a day", ylabel="final average regret")
    if any(result.words.any() for result in results.values()):
        traffic.set_yscale("log")
        both.set_xscale("log")
    save(figure, path)
