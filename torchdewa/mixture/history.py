"""What people watch while a mixture learns: its weights over time, and TensorBoard's curves."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..rules.base import Tensors
from ..support.arguments import FilePath
from ..support.events import Events
from ..support.text import printable, shortened, slugs
from . import fence, inputs
from .inputs import Days
from .losses import Loss
from .player import Played

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 256  # Of the history. Once they are used up, every other one is dropped.
_MOST_PLOTTED = 9
_MOST_LOGGED = 20
_GAP = 0.02  # Between two points of a curve, as a share of the days so far.
_LOGGED_BLENDS = ("mixture", "mean", "median")


def start(n: int) -> Tensors:
    zeros = torch.zeros(_POINTS, n, dtype=torch.float64, device="cpu")
    days = zeros.new_zeros((), dtype=torch.int64)
    return {"day_count": days, "history": zeros, "logged": zeros.new_zeros(len(_LOGGED_BLENDS), 2)}


def _stride(days: int) -> int:
    """The days between two points of the history: a power of 2."""
    return 1 << (max(days - 1, 0) // _POINTS).bit_length()


def extended(state: Tensors, trace: Tensor, first: int) -> Tensors:
    """The history with the weights `trace`, `[days, n]`, from the day `first`."""
    stride = _stride(first + len(trace))
    new = trace[-first % stride :: stride]
    if not len(new) and stride == _stride(first):
        return {}
    old = state["history"][:: stride // _stride(first)][: -(-first // stride)]
    blank = old.new_zeros(_POINTS - len(old) - len(new), old.shape[1])
    return {"history": torch.cat([old, new, blank])}


def plot(state: Tensors, names: Sequence[Any]) -> "Figure":
    from ..evaluation.plots import panels, with_legend

    count = int(state["day_count"])
    if count < 2:
        raise RuntimeError("There is nothing to plot yet. Call `run`, or `update` for some days.")
    days = range(0, count, _stride(count))
    weights = state["history"][: len(days)].cpu()
    order = weights.mean(0).argsort(descending=True, stable=True).tolist()
    shown = order[:_MOST_PLOTTED]
    bands = [weights[:, i].numpy() for i in shown]
    # Matplotlib would hide a label that starts with an underscore.
    labels = [" " + printable(shortened(str(names[i]), 32)) for i in shown]
    colors = [f"C{k + (k >= 7)}" for k in range(len(shown))]  # The eighth colour is grey.
    if len(order) > len(shown):
        bands.append(weights[:, order[len(shown) :]].sum(1).numpy())
        labels.append(f"{len(order) - len(shown)} others")
        colors.append("0.8")
    figure, (panel,) = panels(1, 1, "The mixture's weights, averaged over the servers")
    panel.stackplot(days, bands, labels=labels, colors=colors)
    panel.set(xlabel="day", ylabel="weight", xlim=(0, days[-1]), ylim=(0, 1))
    return with_legend(figure)


class MixtureLog(Events):
    def __init__(self, log_dir: FilePath) -> None:
        super().__init__(log_dir, _GAP)

    def log(
        self, state: Tensors, played: Played, days: Days, loss: Loss, names: Sequence[Any]
    ) -> Tensors:
        """Write the points that are due among these days. Returns the sums of the losses so far."""
        sums = state["logged"].clone()
        loss = loss.suited_to(days.predictions)
        count = len(played.forecasts)
        waiting = 0 if played.pending is None else len(played.pending.targets)
        first = int(state["day_count"]) + waiting - count
        tags = slugs(list(map(str, names)))
        start = 0
        while start < count:
            is_rewound = first + start < self.written
            stop = start + 1 if is_rewound else min(count, max(self.due - first, start + 1))
            predictions, targets = days.part(start, stop)
            forecasts = inputs.precise(predictions.detach()).movedim(1, -1)
            blends = (
                played.forecasts[start:stop].detach(),
                forecasts.nanmean(-1),
                fence.median(forecasts),
            )
            sums += torch.stack(
                [torch.stack(loss.sum(blend, targets)) for blend in blends]
            ).detach()
            if is_rewound or self.is_due(first + stop):
                means = (sums[:, 0] / sums[:, 1].clamp(min=1)).tolist()
                scalars = {f"loss/{name}": k for name, k in zip(_LOGGED_BLENDS, means, strict=True)}
                scalars["loss/mixture_over_mean"] = means[0] / means[1] if means[1] else 1.0
                learnt = len(played.trace) - 1 - (count - stop)
                if learnt >= 0:
                    top = played.trace[learnt].topk(min(_MOST_LOGGED, len(names)))
                    pairs = zip(top.indices.tolist(), top.values.tolist(), strict=True)
                    scalars |= {f"weights/{tags[i]}": weight for i, weight in pairs}
                self.write(first + stop, scalars)
            start = stop
        return {"logged": sums}
