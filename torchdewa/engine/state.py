"""All the tensors of a learner."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..rules.base import Tensors


def _copy_each(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


# Torch's private function does the same in one call, which on a GPU is one launch.
_copy_all = getattr(torch, "_foreach_copy_", _copy_each)

NEVER = 1 << 62  # The `first_bad_day` while all costs have been fine.


class StatePart(NamedTuple):
    """Whose share of a state is up to date. A learner that is spread out holds less than all."""

    servers: range
    coordinator: bool


class State(NamedTuple):
    """A back end changes these in place, so that kernels and CUDA graphs can keep pointers."""

    streams: Tensor  # [purposes, replicas, copies * lanes]
    tally: Tensor  # [replicas, kinds]
    weights: Tensors  # [replicas, copies] vectors over the experts
    meta: Tensors  # [replicas, 1] vectors over the copies. Empty without copies.
    memory: Tensors  # The estimator's own.
    first_bad_day: Tensor  # 0-d. What `validate="later"` has found, and has yet to raise for.

    def dtype(self) -> torch.dtype:
        """The precision. The weights' first entry is the totals, or Hedge's form of them."""
        return next(iter(self.weights.values())).dtype

    def treats_all_alike(self) -> bool:
        """Whether there is no prior, and no expert sleeps."""
        return "prior" not in self.weights and "awake" not in self.weights

    def layout(self) -> dict[str, tuple[torch.Size, torch.device]]:
        """States with the same layout can take each other's values."""
        return {name: (part.shape, part.device) for name, part in self.named().items()}

    def with_awake(self, awake: Tensor | None) -> "State":
        """The state with this mask of the experts that are awake, or without one."""
        weights = {name: part for name, part in self.weights.items() if name != "awake"}
        return self._replace(weights=weights if awake is None else weights | {"awake": awake})

    def named(self) -> Tensors:
        """The tensors that change, by their names in a checkpoint."""
        weights = {f"weights_{name}": part for name, part in self.weights.items()}
        meta = {f"meta_{name}": part for name, part in self.meta.items()}
        return {"tally": self.tally, **weights, **meta, **self.memory}

    def with_entries(self, named: Tensors) -> "State":
        """The inverse of `named`."""
        return State(
            self.streams,
            named["tally"],
            {name: named[f"weights_{name}"] for name in self.weights},
            {name: named[f"meta_{name}"] for name in self.meta},
            {name: named[name] for name in self.memory},
            self.first_bad_day,
        )

    def map(self, change: Callable[[Tensor], Tensor]) -> "State":
        """The state with `change` applied to each tensor."""
        changed = {name: change(part) for name, part in self.named().items()}
        state = self.with_entries(changed)
        return state._replace(
            streams=change(self.streams), first_bad_day=change(self.first_bad_day)
        )

    def of_run(self, run: int, alone: "State") -> "State":
        """One run's part, which shares this state's memory. `alone` has the shapes of one run."""
        parts = self.named()
        for name, like in alone.named().items():
            for axis, size in enumerate(like.shape):
                if parts[name].shape[axis] != size:
                    parts[name] = parts[name].narrow(axis, run, 1)
        return self.with_entries(parts)._replace(streams=self.streams[:, [run]])

    def take_over(self, other: "State") -> None:
        """Become a copy of a state with the same layout, in place."""
        self.write(other)
        self.streams.copy_(other.streams)
        self.first_bad_day.copy_(other.first_bad_day)

    def write(self, new: "State") -> None:
        """Take the values of `new`. If they do not fit, nothing is written."""
        targets = [] if new.tally is self.tally else [self.tally]
        sources = [] if new.tally is self.tally else [new.tally]
        for ours, theirs in zip(self[2:5], new[2:5], strict=True):
            for name, source in theirs.items():
                if source is not ours.get(name):
                    sources.append(_fitted(name, source, ours))
                    targets.append(ours[name])
        if targets:
            _copy_all(targets, sources)

    def picks(self) -> list[Tensor]:
        """The picks of the copies; and with copies, the copy to follow."""
        return [level["pick"] for level in (self.weights, self.meta) if level]

    def expert(self) -> Tensor:
        """The pick for the coming day: `[replicas]`."""
        picks = self.weights["pick"]
        return (picks.gather(1, self.meta["pick"]) if self.meta else picks.clone())[:, 0]


def _fitted(name: str, source: Tensor, entries: Tensors) -> Tensor:
    """A new value for one entry, which an estimator or a rule of the user's may have made."""
    target = entries.get(name)
    if target is None:
        raise ValueError(f"A day has set the entry {name!r}, so `start` must make it too.")
    if source.shape != target.shape:
        try:
            source = source.expand_as(target)
        except RuntimeError:
            raise ValueError(
                f"A day has changed the shape of {name!r} from {list(target.shape)} to "
                f"{list(source.shape)}. Make it in `start` with all its axes, from the given zeros."
            ) from None
    # Such as yesterday's value of another entry, which may be overwritten first.
    return source.clone() if id(source) in map(id, entries.values()) else source
