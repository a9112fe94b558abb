"""The format of a mixture's `state_dict`: tensors only, so that it loads with `weights_only=True`.

It has the method's state and the history of the weights. The entries in `_OPTIONAL` are there only
if days are waiting for a `run`, or labels are known. A `learner` adds its own, as a submodule.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..engine.checkpoint import require_like
from ..engine.labels import Labels
from ..primitives.devices import move
from ..rules.base import Tensors
from ..support.stored import differences, header, read_header, refusal
from .inputs import Days

FORMAT_VERSION = 1
_PENDING = ("pending_predictions", "pending_targets")
_OPTIONAL = (*_PENDING, "labels")


def entries(
    settings: Mapping[str, Any], state: Tensors, pending: Days | None, labels: Labels
) -> Tensors:
    found = (
        header(FORMAT_VERSION, settings) | state | dict(zip(_PENDING, pending or (), strict=False))
    )
    if labels.axes:
        found["labels"] = labels.to_tensor()
    return {
        name: entry.clone(memory_format=torch.contiguous_format) for name, entry in found.items()
    }


def load(
    settings: Mapping[str, Any], like: Tensors, saved: Mapping[str, Any], servers: int
) -> tuple[Tensors, Days | None, Labels]:
    """The state, on the device of `like`; the days that are waiting; and the labels."""
    _, theirs = read_header(saved, FORMAT_VERSION)
    changed = differences(settings, theirs)
    if changed:
        raise refusal(f"it is of a mixture with {changed}. Build this mixture the same way")
    required = {name: entry for name, entry in saved.items() if name not in _OPTIONAL}
    require_like(header(FORMAT_VERSION, settings) | like, required)
    state = {k: move(saved[k].detach(), v.device, v.dtype).clone() for k, v in like.items()}
    labels = Labels.from_tensor(saved["labels"]) if "labels" in saved else Labels()
    if saved.keys().isdisjoint(_PENDING):
        return state, None, labels
    predictions, targets = map(saved.get, _PENDING)
    fits = isinstance(predictions, Tensor) and isinstance(targets, Tensor)
    if not (fits and predictions.shape[:3] == (len(targets), settings["n"], servers)):  # type: ignore[union-attr,arg-type]
        raise refusal("the days that are waiting for their targets are damaged")
    return state, Days(*(saved[name].clone() for name in _PENDING)), labels
