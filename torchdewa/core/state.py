"""All the tensors of a learner."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..estimators.base import Memory
from ..primitives.weights import Weights


def _copy_each(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


# Torch's private function does the same in one call, which on a GPU is one launch.
_copy_all = getattr(torch, "_foreach_copy_", _copy_each)


class State(NamedTuple):
    """A back end changes these in place, so that kernels and CUDA graphs can keep pointers."""

    streams: Tensor  # [purposes, replicas, copies * lanes]
    weights: Weights  # [replicas, copies] vectors over the experts
    meta: Weights | None  # [replicas, 1] vectors over the copies
    tally: Tensor  # [replicas, kinds]
    memory: Memory  # The estimator's own.

    def named(self) -> dict[str, Tensor]:
        """The tensors that change, by their names in a checkpoint."""
        found = {"tally": self.tally}
        for level, weights in (("weights", self.weights), ("meta", self.meta)):
            if weights is not None:
                found |= {f"{level}_{name}": part for name, part in weights._asdict().items()}
        return found | self.memory

    def map(self, change: Callable[[Tensor], Tensor]) -> "State":
        """The state with `change` applied to each tensor."""
        return State(
            change(self.streams),
            Weights(*map(change, self.weights)),
            self.meta and Weights(*map(change, self.meta)),
            change(self.tally),
            {name: change(part) for name, part in self.memory.items()},
        )

    def write(self, new: "State") -> None:
        """Take the values of `new`."""
        old = [self.tally, *self.weights, *(self.meta or ()), *self.memory.values()]
        given = [new.tally, *new.weights, *(new.meta or ()), *map(new.memory.get, self.memory)]
        pairs = [pair for pair in zip(old, given, strict=True) if pair[0] is not pair[1]]
        if pairs:
            _copy_all(*zip(*pairs, strict=True))

    def expert(self) -> Tensor:
        """The pick for the coming day: `[replicas]`."""
        picks = self.weights.pick
        return (picks.clone() if self.meta is None else picks.gather(1, self.meta.pick))[:, 0]
