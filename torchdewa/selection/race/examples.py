"""A test set, in whatever form it was given."""

import numbers
from collections.abc import Hashable
from typing import Any

import numpy as np

from ...support.arguments import plain
from ..scoring.names import by_name, has_names, key_of


class Examples:
    """The examples by their places, in the given order. Each is read only when it is asked for.

    Attributes:
        keys: Of the names, or None if the examples have none.
    """

    def __init__(self, given: Any) -> None:
        self._names: list[Any] | None = None
        self.keys: list[str] | None = None
        if hasattr(given, "iloc") and hasattr(given, "columns"):  # A DataFrame's rows.
            self.size = len(given)
            given = given.iloc
        elif has_names(given):
            self._names = list(given.keys())
            self.keys = [key_of(name) for name in self._names]
            self._places = {key: place for place, key in enumerate(self.keys)}
            self.size = len(self._names)
        else:
            indexed = hasattr(given, "__getitem__") and hasattr(given, "__len__")
            if not indexed or isinstance(given, str | bytes):
                given = by_name("examples", given)
            self.size = len(given)
        if not self.size:
            raise ValueError("`examples` is empty. Give at least one.")
        self._given = given

    def name(self, cell: int) -> Any:
        """A cell is `place + rerun * size`."""
        place = cell % self.size
        return place if self._names is None else self._names[place]

    def place(self, name: Hashable) -> int | None:
        if self._names is not None:
            return self._places.get(key_of(name))
        is_place = isinstance(name, numbers.Integral) and 0 <= int(name) < self.size
        return int(name) if is_place else None  # type: ignore[call-overload]

    def read(self, cell: int) -> Any:
        return self._given[self.name(cell)]

    def groups_of(self, labels: Any) -> np.ndarray:
        """`[examples]`: each one's group, numbered from 0, for the user's `groups`."""
        by_example = by_name("groups", labels.tolist() if hasattr(labels, "shape") else labels)
        if len(by_example) != self.size:
            raise ValueError(
                f"`groups` has {len(by_example):,} labels for {self.size:,} examples. "
                "Give one for each example."
            )
        # A Series goes by its index only if the examples have names for that to match.
        goes_by_name = has_names(labels) and (self.keys is not None or not hasattr(labels, "shape"))
        if goes_by_name:
            by_example = {self.place(name): label for name, label in labels.items()}
        numbering: dict[Hashable, int] = {}
        group_of = np.empty(self.size, np.int64)
        for place in range(self.size):
            label = plain(by_example.get(place))
            if label is None or repr(label) in ("nan", "<NA>", "NaT"):
                raise ValueError(f"`groups` has no label for example {self.name(place)!r}.")
            if not isinstance(label, Hashable):
                raise TypeError(
                    f"In `groups`, the label of example {self.name(place)!r} is a "
                    f"{type(label).__name__}. Give a string, a number or a tuple."
                )
            group_of[place] = numbering.setdefault(label, len(numbering))
        return group_of
