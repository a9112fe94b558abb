"""A loss as the mixture needs it: its slope at a blend, and its sum over the known targets."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..primitives.devices import widen

LossFunction = Callable[[Tensor, Tensor], Tensor]

NAMED: dict[str, LossFunction] = {
    "squared": lambda prediction, target: (prediction - target) ** 2,
    "absolute": lambda prediction, target: (prediction - target).abs(),
}
_STAND_IN = 0.5  # For a missing prediction. A logarithm can take it too.


def rounding(dtype: torch.dtype) -> float:
    """Numbers that differ by at most this share count as equal.

    The rules have no unit, so they would take what rounding leaves of a tie for news.
    """
    return 1e-12 if dtype == torch.float64 else 1e-6


def difference(one: Tensor, other: Tensor) -> Tensor:
    """`one - other`, but 0 for a tie, and where either is NaN."""
    apart = one - other
    return apart.where(apart.abs() > rounding(apart.dtype) * other.abs(), 0)


class Targets(NamedTuple):
    """A day's targets."""

    given: Tensor  # [s, ...], as the loss takes them.
    shape: torch.Size  # Of a blend, as the loss takes it.

    def by_cell(self) -> Tensor | None:
        """Each cell's target, `[s, cells]`. None if the targets do not broadcast to the cells."""
        padded = self.given.reshape(self.given.shape + (1,) * (len(self.shape) - self.given.ndim))
        sizes = zip(padded.shape, self.shape, strict=False)
        if padded.ndim > len(self.shape) or any(own not in (1, size) for own, size in sizes):
            return None
        return padded.expand(self.shape).reshape(self.shape[0], -1)

    def known(self) -> Tensor:
        """The mask of the cells whose targets are known: `[s, cells or 1]`."""
        cells = self.by_cell()
        if cells is None:
            return ~self.given.reshape(self.shape[0], -1).isnan().any(1, keepdim=True)
        return ~cells.isnan()


class Loss:
    """One of the `NAMED` losses, or a user's function of a day's predictions and targets."""

    def __init__(self, loss: Any) -> None:
        if not (callable(loss) or (isinstance(loss, str) and loss in NAMED)):
            raise ValueError(
                "`loss` must be 'squared', 'absolute' or a function loss(prediction, target), but "
                f"got {loss!r}."
            )
        self.name: str | None = None if callable(loss) else loss
        self._own = loss if callable(loss) else None
        self._dtype = torch.float64

    def suited_to(self, predictions: Tensor) -> "Loss":
        """A function may hold tensors in the predictions' precision, so it is called in that."""
        suited = copy.copy(self)
        suited._dtype = widen(predictions.new_empty(0)).dtype
        return suited

    def slopes(self, blends: Tensor, targets: Targets) -> Tensor:
        """The derivative at each of `blends`, `[k, s, cells]`. It is 0 where nothing is known."""
        if self.name is not None:
            errors = -difference(targets.given.reshape(blends.shape[1:]), blends)
            return 2 * errors if self.name == "squared" else errors.sign()
        counts = targets.known() & ~blends.isnan()
        cells = targets.by_cell()
        if cells is not None:  # At a kink, rounding must not choose the side.
            blends = blends.where((difference(cells, blends) != 0) | ~counts, cells)
        with torch.inference_mode(False), torch.enable_grad():
            points = blends.nan_to_num(_STAND_IN).clone().requires_grad_()
            given = targets.given.nan_to_num(0).clone()
            total = sum(self._call(point.view(targets.shape), given).sum() for point in points)
            if not (isinstance(total, Tensor) and total.requires_grad):
                raise TypeError("`loss` must be made of torch ops that autograd can follow.")
            slopes = torch.autograd.grad(total, points)[0].where(counts, 0)
        if not slopes.isfinite().all():
            raise ValueError(
                "The derivative of `loss` is infinite or NaN at the blend, as a logarithm's is at "
                "0. Keep the loss finite, for example by adding 0.001 to a probability."
            )
        return slopes

    def sum(self, predictions: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The sum of the losses on `[days, s, ...]` where both are known, and how many they are."""
        if self.name is not None:
            counts = ~(predictions.isnan() | targets.isnan())
            return NAMED[self.name](predictions, targets.nan_to_num(0)).where(
                counts, 0
            ).sum(), counts.sum()
        days = [self._sum_of_day(*day) for day in zip(predictions, targets, strict=True)]
        total, count = (torch.stack(parts).sum() for parts in zip(*days, strict=True))
        return total, count

    def _sum_of_day(self, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        s = len(prediction)
        counts = Targets(target, prediction.shape).known() & ~prediction.reshape(s, -1).isnan()
        given = prediction.nan_to_num(_STAND_IN), target.nan_to_num(0)
        losses = self._call(*given)
        if losses.ndim == 0:  # A mean over the servers, which has to be taken again without gaps.
            kept = counts.all(1)
            mean = losses if kept.all() else self._call(*(part[kept] for part in given))
            return (mean * kept.sum()).nan_to_num(0), kept.sum()
        losses = losses.reshape(s, -1)
        counts = counts.view(s, losses.shape[1], -1).all(-1)
        return losses.where(counts, 0).sum(), counts.sum()

    def _call(self, prediction: Tensor, target: Tensor) -> Tensor:
        assert self._own is not None
        target = target.to(self._dtype) if target.is_floating_point() else target
        losses = self._own(prediction.to(self._dtype), target)
        if not isinstance(losses, Tensor):
            raise TypeError(f"`loss` must return a tensor, but gave {type(losses).__name__}.")
        if losses.shape != prediction.shape[: losses.ndim] and losses.numel() != len(prediction):
            raise ValueError(
                f"`loss` gave the shape {list(losses.shape)} for a prediction of shape "
                f"{list(prediction.shape)} and a target of shape {list(target.shape)}. It must "
                "give one loss in all, one for each server, or one for each number predicted."
            )
        return losses.to(prediction.dtype)
