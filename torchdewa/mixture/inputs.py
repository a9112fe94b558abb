"""Users' predictions and targets: turned into tensors, or refused with the reason."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..engine import inputs
from ..engine.labels import Labels, is_labelled
from ..primitives.devices import is_mps, move


class Days(NamedTuple):
    """Checked input for some days, in the types that it came in."""

    predictions: Tensor  # [days, n, s, ...]
    targets: Tensor  # [days, s, ...]

    def part(self, start: int, stop: int | None = None) -> "Days":
        return Days(self.predictions[start:stop], self.targets[start:stop])


def precision_on(device: torch.device) -> torch.dtype:
    return torch.float32 if is_mps(device) else torch.float64


def precise(values: Tensor) -> Tensor:
    return values.to(precision_on(values.device))


def as_forecasts(predictions: Tensor) -> Tensor:
    """From one day's `[n, s, ...]` to `[s, cells, n]`."""
    return precise(predictions).reshape(*predictions.shape[:2], -1).movedim(0, -1).contiguous()


def read_predictions(value: Any, n: int, s: int, days: bool) -> tuple[Tensor, bool]:
    """`[days, n, s, ...]` with its graph, and whether the axis of a lone server was left out."""
    if isinstance(value, list | tuple) and value and all(isinstance(k, Tensor) for k in value):
        if len({part.shape for part in value}) == 1:
            value = torch.stack(list(value))
    checked = inputs.as_tensor(value, "`predictions`")
    predictions = value if isinstance(value, Tensor) and value.requires_grad else checked
    predictions = predictions if days else predictions[None]
    is_bare = s == 1 and predictions.shape[1:] == (n,)
    predictions = predictions[..., None] if is_bare else predictions
    if predictions.shape[1:3] != (n, s) or 0 in predictions.shape[1:]:
        over = "T, " if days else ""
        hint = " Experts come before servers." if predictions.shape[1:3] == (s, n) else ""
        raise ValueError(
            f"`predictions` must have shape [{over}n, s, ...] = [{over}{n}, {s}, ...], but got "
            f"{list(checked.shape)}.{hint}"
        )
    _refuse_infinity(checked, "predictions", "the expert has no forecast")
    return predictions, is_bare


def read_targets(value: Any, predictions: Tensor, is_bare: bool, days: bool, alike: bool) -> Tensor:
    """`[days, s, ...]`. With `alike`, each number of a prediction must have its target."""
    given = inputs.as_tensor(value, "`targets`")
    targets = move(given if days else given[None], predictions.device)
    targets = targets[..., None] if is_bare and targets.ndim == 1 else targets
    wanted = predictions.shape[:1] + predictions.shape[2:]
    if (targets.shape != wanted) if alike else (targets.shape[:2] != wanted[:2]):
        sizes = ", ".join(map(str, (wanted if alike else (*wanted[:2], "..."))[not days :]))
        raise ValueError(
            f"`targets` must have shape [{sizes}], that of the predictions without their experts, "
            f"but got {list(given.shape)}."
        )
    _refuse_infinity(given, "targets", "it is not known")
    return targets


def _refuse_infinity(values: Tensor, name: str, meaning: str) -> None:
    # An infinite value makes the sum infinite or NaN. That takes less time than to look for one.
    if values.is_floating_point() and not values.nansum().isfinite() and values.isinf().any():
        place = values.isinf().nonzero()[0].tolist()
        raise ValueError(
            f"`{name}{place or ''}` is infinite. Mend it, or make it NaN to say that {meaning}."
        )


def aligned_targets(targets: Any, labels: Labels) -> Any:
    """A series of targets in the order of the servers that the predictions have named."""
    if not (is_labelled(targets) and len(labels.axes) == 2):
        return targets
    return Labels(labels.axes[1:]).align(targets)[0]
