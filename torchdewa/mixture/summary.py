"""A mixture's loss, beside what else one could have used."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas
import torch
from torch import Tensor

from ..engine.inputs import as_tensor
from . import fence, inputs
from .inputs import Days
from .losses import Loss

_SEARCH_STEPS = 100


@torch.inference_mode(False)
def summarize(forecasts: Any, days: Days, loss: Loss, names: Sequence[Any]) -> pandas.DataFrame:
    predictions = inputs.precise(days.predictions.detach()).movedim(1, -1)
    targets = days.targets.clone()
    loss = loss.suited_to(days.predictions)
    mean = predictions.nanmean(-1)
    forecasts = inputs.precise(as_tensor(forecasts, "`forecasts`").to(mean.device))
    if forecasts.shape != mean.shape and (*forecasts.shape, 1) != mean.shape:
        raise ValueError(
            f"`forecasts` must have shape {list(mean.shape)}, but got {list(forecasts.shape)}. "
            "Pass what `run` returned for these predictions."
        )
    if not (len(targets) and loss.sum(mean, targets)[1]):
        raise ValueError("No forecast has a known target, so there is nothing to sum up.")
    has = ~predictions.isnan()
    is_covered = has.any(-1)
    filled = predictions.where(has, mean.nan_to_num(0)[..., None])

    def mean_loss(blend: Tensor) -> Tensor:
        total, count = loss.sum(blend.where(is_covered, torch.nan), targets)
        return total / count

    def of(blend: Tensor) -> float:
        return float(mean_loss(blend).detach())

    experts = [of(expert) for expert in filled.unbind(-1)]
    fixed = min(of(filled @ _best_weights(lambda k: mean_loss(filled @ k), filled)), *experts)
    coverage = (has.flatten(0, -2).sum(0) / is_covered.sum()).tolist()
    blends = {
        "Mixture": of(forecasts.view_as(mean)),
        "best fixed blend": fixed,
        "mean": of(mean),
        "median": of(torch.stack([fence.median(day) for day in predictions])),
    }
    rows = [(name, "blend", value, 1.0) for name, value in blends.items()]
    by_expert = zip(names, ["expert"] * len(names), experts, coverage, strict=True)
    rows += sorted(by_expert, key=lambda row: row[2])
    table = pandas.DataFrame(rows, columns=["name", "kind", "loss", "coverage"]).set_index("name")
    table.insert(2, "over the mean's", table["loss"] / blends["mean"])
    return table


def _best_weights(loss_of: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Weights of at least 0 that add up to 1. As squares they can reach 0, unlike a softmax's."""
    roots = like.new_ones(like.shape[-1], requires_grad=True)
    search = torch.optim.LBFGS([roots], max_iter=_SEARCH_STEPS, line_search_fn="strong_wolfe")

    def weights() -> Tensor:
        return roots**2 / (roots**2).sum()

    unit = loss_of(weights()).detach().abs().clamp(min=torch.finfo(like.dtype).tiny)

    def attempt() -> Tensor:
        value = loss_of(weights()) / unit
        (roots.grad,) = torch.autograd.grad(value, roots)
        return value.detach()

    search.step(attempt)
    return weights().detach()
