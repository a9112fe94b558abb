"""Keep the rows and columns of users' DataFrames in one order from day to day."""

import sys
from typing import Any, NamedTuple


class Labels(NamedTuple):
    """The first frame's labels, which tie rows to experts and columns to servers."""

    axes: tuple[Any, ...] = ()

    def align(self, costs: Any) -> tuple[Any, "Labels"]:
        """A frame or a series in the known order, and the labels to keep if the day goes well."""
        pandas = sys.modules.get("pandas")
        if pandas is None or not isinstance(costs, pandas.DataFrame | pandas.Series):
            return costs, self
        for axis, (known, given) in enumerate(zip(self.axes, costs.axes, strict=False)):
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
