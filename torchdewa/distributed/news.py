"""What rank 0 tells the others about the end of a day, and about the silent days that follow."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..rules.base import Tensors
from .messages import Message, as_places, shortened


class Change(NamedTuple):
    """The places at which a flattened tensor has new values, and those values."""

    places: np.ndarray
    values: np.ndarray

    @classmethod
    def between(cls, old: Tensor, new: Tensor) -> "Change":
        new = new.to(old.dtype).expand_as(old)
        places = (new != old).flatten().nonzero()[:, 0]
        return cls(places.numpy(force=True), new.take(places).numpy(force=True))

    def made_to(self, old: Tensor) -> Tensor:
        """A new tensor."""
        new = old.clone(memory_format=torch.contiguous_format)
        places = torch.from_numpy(self.places).to(old.device)
        new.view(-1)[places] = torch.from_numpy(self.values).to(old)
        return new


class News(NamedTuple):
    """Of one day: the picks for the next one, and the changes to tensors that all ranks hold."""

    picks: np.ndarray
    changes: dict[str, Change]

    def changed(self, old: Mapping[str, Tensor]) -> Tensors:
        """The new values of those of these tensors that have changed."""
        return {k: change.made_to(old[k]) for k, change in self.changes.items() if k in old}


def changes_between(old: Mapping[str, Tensor], new: Mapping[str, Tensor]) -> dict[str, Change]:
    changes = {name: Change.between(old[name], value) for name, value in new.items()}
    return {name: change for name, change in changes.items() if len(change.places)}


def to_message(days: Sequence[News], like: Mapping[str, Tensor]) -> Message:
    """All the days' picks. Then for each tensor of `like` that changes, its places and values.

    The places count on from one day to the next, so a day without changes adds only its picks.
    """
    changed = []
    arrays = []
    for index, (name, tensor) in enumerate(like.items()):
        own = {t: news.changes[name] for t, news in enumerate(days) if name in news.changes}
        if own:
            changed.append(index)
            places = np.concatenate([k.places + t * tensor.numel() for t, k in own.items()])
            values = np.concatenate([change.values for change in own.values()])
            arrays += [as_places(places), shortened(values)]
    picks = np.concatenate([np.empty(0, np.int64), *(news.picks for news in days)])
    return [as_places(picks), as_places(np.array(changed, np.int64)), *arrays]


def from_message(message: Message, like: Mapping[str, Tensor], picks_a_day: int) -> list[News]:
    picks, changed, *arrays = message
    days = [News(row, {}) for row in picks.astype(np.int64).reshape(-1, picks_a_day)]
    names = list(like)
    for index, places, values in zip(changed, arrays[::2], arrays[1::2], strict=True):
        name = names[index]
        when, where = np.divmod(places.astype(np.int64), like[name].numel())
        edges = np.searchsorted(when, np.arange(len(days) + 1))
        for news, start, stop in zip(days, edges, edges[1:], strict=False):
            if start < stop:
                news.changes[name] = Change(where[start:stop], values[start:stop].copy())
    return days
