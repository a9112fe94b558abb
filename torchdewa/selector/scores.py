"""Users' names and scores, as keys and floats."""

import numbers
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arguments import plain


def key_of(name: Hashable) -> str:
    """What stands for a name in a checkpoint, and between ranks."""
    hash(name)
    return repr(plain(name))


def by_name(argument: str, given: Mapping[Any, Any] | Iterable[Any]) -> dict[Any, Any]:
    """A dict as it is, and the items of a list by their places."""
    if hasattr(given, "keys") and hasattr(given, "items"):  # torch's ModuleDict is no Mapping.
        return dict(given.items())
    if isinstance(given, str | bytes | set) or not hasattr(given, "__iter__"):
        got = type(given).__name__
        raise TypeError(f"`{argument}` must be a dict by name, or a list, but got {got}.")
    return dict(enumerate(given))


def hold(value: Any, model: Hashable, shard: Hashable) -> float | Tensor:
    """A score without its graph. One on a device stays there, so that nothing waits for it."""
    if type(value) is float:
        return value
    if isinstance(value, Tensor) and value.numel() == 1 and not value.is_complex():
        return float(value.detach()) if value.is_cpu else value.detach().reshape(()).clone()
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    if isinstance(value, numbers.Real):
        return float(value)
    got = f"shape {list(value.shape)}" if hasattr(value, "shape") else repr(value)[:60]
    raise TypeError(
        f"The score of model {model!r} on shard {shard!r} must be one number, but got {got}. "
        "Return a float or a 0-d tensor, such as the mean over a batch."
    )


def read_back(held: list[Any]) -> list[float]:
    """What `hold` gave as floats, with one read from each device."""
    places: dict[torch.device, list[int]] = {}
    for place, value in enumerate(held):
        if type(value) is not float:
            places.setdefault(value.device, []).append(place)
    for group in places.values():
        values = torch.stack([held[place] for place in group]).tolist()
        for place, value in zip(group, values, strict=True):
            held[place] = float(value)
    return held
