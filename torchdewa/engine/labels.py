"""Keep the rows and columns of users' DataFrames in one order from day to day."""

import json
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..support.stored import refusal


def is_labelled(value: Any) -> bool:
    """Whether this is a DataFrame or a Series. Asking does not load pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


class Labels(NamedTuple):
    """The first frame's labels, which tie rows to experts and columns to servers.

    Each axis is a pandas index; or, from a checkpoint, a list of the labels as text.
    """

    axes: tuple[Any, ...] = ()

    def align(self, costs: Any) -> tuple[Any, "Labels"]:
        """A frame or a series in the known order, and the labels to keep if the day goes well."""
        if not is_labelled(costs):
            return costs, self
        pandas = sys.modules["pandas"]
        for axis, (known, labels) in enumerate(zip(self.axes, costs.axes, strict=False)):
            given = labels
            if isinstance(known, list):
                known = pandas.Index(known)
                given = pandas.Index(map(_as_text, labels))
            if len(known) != len(given) or known.equals(given):
                continue
            if known.is_unique and known.isin(given).all():
                costs = costs.take(given.get_indexer(known), axis=axis)
                continue
            moved = [
                new for old, new in zip(known, given, strict=True) if old != new and new in known
            ]
            if moved:
                kind = "row" if axis == 0 else "column"
                raise ValueError(
                    f"`costs` has the {kind} {moved[0]!r} in another place than "
                    "before, among other labels. Keep the labels of the first day, or pass "
                    "`costs.to_numpy()` to go by position."
                )
        return costs, Labels(tuple(costs.axes))

    def align_days(self, days: Any) -> tuple[Any, "Labels"]:
        """`align` for each day of a list."""
        if not isinstance(days, list | tuple):
            return days, self
        labels = self
        aligned = []
        for costs in days:
            costs, labels = labels.align(costs)
            aligned.append(costs)
        return aligned, labels

    def align_mask(self, mask: Any) -> Any:
        """`align` for a series or a frame whose last axis is the expert."""
        if not is_labelled(mask):
            return mask
        return Labels(self.axes[:1]).align(mask.T)[0].T

    def rows_as_text(self) -> list[str]:
        return list(map(_as_text, self.axes[0])) if self.axes else []

    def to_tensor(self) -> Tensor:
        """The bytes of a JSON list, which has a list of texts for each axis."""
        text = json.dumps([list(map(_as_text, axis)) for axis in self.axes])
        return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8).clone()

    @classmethod
    def from_tensor(cls, saved: Any) -> "Labels":
        try:
            axes: Sequence[Any] = json.loads(bytes(saved.tolist()))
            return cls(tuple(list(map(str, axis)) for axis in axes))
        except (AttributeError, RuntimeError, TypeError, ValueError):
            raise refusal("its `labels` are damaged") from None


def _as_text(label: Any) -> str:
    """Labels that pandas takes for equal, such as 1 and 1.0, have the same text."""
    if isinstance(label, tuple):
        return json.dumps(list(map(_as_text, label)))
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)
