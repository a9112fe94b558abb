"""All the tensors of a learner."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..estimators.base import Memory
from ..primitives.weights import Weights


class State(NamedTuple):
    """A back end changes these in place, so that kernels and CUDA graphs can keep pointers."""

    streams: Tensor  # [purposes, replicas, copies * lanes]
    weights: Weights  # [replicas, copies] vectors over the experts
    meta: Weights | None  # [replicas, 1] vectors over the copies
    tally: Tensor  # [replicas, kinds]
    memory: Memory  # The estimator's own.

    def named(self) -> dict[str, Tensor]:
        """The tensors that change, by their names in a checkpoint."""
        levels = {"weights": self.weights, "meta": self.meta}
        parts = {f"{k}_{f}": t for k, w in levels.items() if w for f, t in w._asdict().items()}
        return {"tally": self.tally, **parts, **self.memory}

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
            torch._foreach_copy_(*zip(*pairs, strict=True))

    def expert(self) -> Tensor:
        """The pick for the coming day: `[replicas]`."""
        picks = self.weights.pick
        return (picks.clone() if self.meta is None else picks.gather(1, self.meta.pick))[:, 0]
