"""A leaderboard as a picture."""

import textwrap

import numpy as np
import pandas
from matplotlib.figure import Figure

from ...support.arguments import FilePath, integer
from ...support.text import shortened
from .table import estimates_of

_GREEN = "#1b7837"
_ORANGE = "#e08214"
_RED = "#b2182b"
_COLOURS = {
    "best": _GREEN,
    "passed": _GREEN,
    "contender": _ORANGE,
    "unknown": _ORANGE,
    "baseline": "#2166ac",
    "tied": "#2166ac",
    "beaten": "#7f7f7f",
    "new": "#7f7f7f",
}
_NAME_WIDTH = 40
_TITLE_WIDTH = 105


def draw(
    board: pandas.DataFrame, verdict: str, tolerance: float, path: FilePath | None, top: int
) -> Figure:
    shown = board.head(integer("top", top))
    if len(shown) < len(board):
        verdict += f" These are the first {len(shown)} of {len(board)} models."
    title = textwrap.wrap(verdict, _TITLE_WIDTH, max_lines=8, placeholder=" …")
    rows = np.arange(len(shown))
    colours = [_COLOURS.get(status, _RED) for status in shown.status]
    figure = Figure((9, 1.3 + 0.2 * len(title) + 0.24 * len(shown)), layout="constrained")
    figure.suptitle("\n".join(title), fontsize=10, parse_math=False)
    gaps, counts = figure.subplots(1, 2, sharey=True, width_ratios=(2, 1))

    has_baseline = shown.status.iloc[0] == "baseline"
    numbers = shown[["behind", "low", "high"]].to_numpy()
    finite = np.append(numbers[np.isfinite(numbers)], [0, tolerance if has_baseline else 0])
    room = 0.05 * (np.ptp(finite) or 1)
    edges = finite.min() - room, finite.max() + room
    gaps.axvline(0, color="black", linewidth=0.6)
    label = f"behind the {'baseline' if has_baseline else 'best'}, with its interval"
    if has_baseline and tolerance:
        gaps.axvline(tolerance, color=_RED, linewidth=0.8, linestyle="--")
        label += " (dashed: the tolerance)"
    gaps.hlines(rows, shown.low.clip(*edges), shown.high.clip(*edges), colours)
    gaps.scatter(shown.behind, rows, 18, colours, zorder=3)
    gaps.set(xlim=edges, ylim=(len(shown) - 0.4, -0.6), xlabel=label)
    names = [shortened(str(name), _NAME_WIDTH) for name in shown.index]
    gaps.set_yticks(rows, names, parse_math=False)

    # The estimates stand between the two panels.
    beside = {"transform": gaps.get_yaxis_transform(), "va": "center"}
    gaps.text(1.02, 1, "estimate", transform=gaps.transAxes, va="bottom")
    for row, estimate in zip(rows, estimates_of(shown, digits=3), strict=True):
        value, _, interval = estimate.removeprefix("nan").partition(" ")
        shown_value = gaps.text(1.02, row, value, **beside)
        gaps.annotate(f" {interval}", (1, 0.5), xycoords=shown_value, va="center", color="grey")

    counts.bar_label(counts.barh(rows, shown.scored, color=colours), shown.status, padding=3)
    counts.set(xlim=(0, 1.55 * max(shown.scored.max(), 1)), xlabel="times scored")
    counts.tick_params(left=False)
    if path is not None:
        figure.savefig(path, dpi=130)
    return figure
