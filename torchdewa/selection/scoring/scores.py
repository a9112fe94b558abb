"""What users' functions return, as floats."""

import numbers
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ...support.optional_torch import is_tensor, loaded_torch

if TYPE_CHECKING:
    import torch


def hold(
    value: Any, model: Hashable, place: Hashable, kind: str = "shard"
) -> "float | torch.Tensor":
    """A score without its graph. One on a device stays there, so that nothing waits for it."""
    if type(value) in (float, bool, int):
        return float(value)
    if is_tensor(value) and value.numel() == 1 and not value.is_complex():
        return float(value.detach()) if value.is_cpu else value.detach().reshape(()).clone()
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    if isinstance(value, numbers.Real):
        return float(value)
    got = f"shape {list(value.shape)}" if hasattr(value, "shape") else repr(value)[:60]
    raise TypeError(
        f"The score of model {model!r} on {kind} {place!r} must be one number, but got {got}. "
        "Return a float or a 0-d tensor, such as the mean over a batch."
    )


def is_bool(value: Any) -> bool:
    """Whether a score that `hold` accepts is True or False, also within an array or a tensor."""
    if type(value) in (bool, float, int):
        return type(value) is bool
    if is_tensor(value):
        return value.dtype == loaded_torch().bool
    return isinstance(value, np.ndarray | np.generic) and value.dtype == bool


def read_back(held: list[Any]) -> list[float]:
    """What `hold` gave as floats, with one read from each device."""
    places: dict[torch.device, list[int]] = {}
    for place, value in enumerate(held):
        if type(value) is not float:
            places.setdefault(value.device, []).append(place)
    for group in places.values():
        values = loaded_torch().stack([held[place] for place in group]).tolist()
        for place, value in zip(group, values, strict=True):
            held[place] = float(value)
    return held


def unbatch(values: Any, size: int, model: Hashable) -> list[Any]:
    """The scores in what was returned for a batch of `size` examples."""
    listed = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(listed, str | bytes | Mapping | set) or not hasattr(listed, "__iter__"):
        got = repr(listed)[:60]
    else:
        listed = list(listed)
        if len(listed) == size:
            return listed
        got = str(len(listed))
    raise ValueError(
        f"Model {model!r} got a batch of {size} examples, so `score` must return {size} numbers, "
        f"but it returned {got}. Return a list with one for each example, in their order."
    )


def require_nested(answers: Any, form: str) -> None:
    if not (isinstance(answers, Mapping) and all(isinstance(a, Mapping) for a in answers.values())):
        raise TypeError(f"`answers` must be a dict of dicts: {form}.")
