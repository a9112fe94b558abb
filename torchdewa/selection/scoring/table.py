"""A leaderboard as a DataFrame that prints within 80 columns."""

from typing import Any

import pandas

from ...support.text import shortened, with_interval

_WIDTH = 80
_COLUMNS = ["estimate", "behind", "low", "high", "scored", "status", "failures"]
_INTERVAL = ["estimate_low", "estimate_high"]
_LEAST_NAME_WIDTH = 12


def estimates_of(board: pandas.DataFrame, digits: int) -> list[str]:
    """Each with its interval, unless it has none or is exact."""
    rows = board.reindex(columns=["estimate", *_INTERVAL]).to_numpy()
    return [
        with_interval(value, low, high) if low < high else f"{value:.{digits}g}"
        for value, low, high in rows
    ]


class Leaderboard(pandas.DataFrame):
    """A DataFrame that shows each interval beside its figure, and cuts long names."""

    @property
    def _constructor(self) -> Any:
        return Leaderboard

    def __repr__(self) -> str:
        if not self._is_whole():
            return super().__repr__()
        shown = self._for_display()
        rows = pandas.get_option("display.max_rows")
        room = _WIDTH - len(shown.to_string(index=False).splitlines()[0]) - len(shown.columns) - 1
        names = [shortened(str(name), max(room, _LEAST_NAME_WIDTH)) for name in self.index]
        shown.index = pandas.Index(names, name=self.index.name)
        return shown.to_string(max_rows=rows, min_rows=rows)

    def _repr_html_(self) -> str | None:
        return self._for_display()._repr_html_() if self._is_whole() else super()._repr_html_()

    def _is_whole(self) -> bool:
        """A table that the user has made from it prints as any other."""
        if list(self.columns) not in (_COLUMNS, _COLUMNS + _INTERVAL) or self.empty:
            return False
        return all(pandas.api.types.is_float_dtype(self[name]) for name in _COLUMNS[:4])

    def _for_display(self) -> pandas.DataFrame:
        gaps = zip(self["behind"], self["low"], self["high"], strict=True)
        columns = {
            "estimate": estimates_of(self, digits=4),
            "behind (low to high)": [
                f"{gap:.3g} ({low:.2g} to {high:.2g})" for gap, low, high in gaps
            ],
            "scored": self["scored"].tolist(),
            "status": self["status"].tolist(),
        }
        if self["failures"].any():
            columns["failures"] = self["failures"].tolist()
        return pandas.DataFrame(columns, self.index)
