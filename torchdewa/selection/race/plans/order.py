"""The examples in a random order."""

import random
from collections.abc import Container


class Order:
    """Gives each example once, or any number of times with `replacement`, in a random order."""

    def __init__(self, size: int, replacement: bool, generator: random.Random) -> None:
        self._size = size
        self._replacement = replacement
        self._random = generator
        self.restart()

    def restart(self) -> None:
        """Begin a new order, which is independent of the old one."""
        self._given = 0
        self._moved: dict[int, int] = {}  # The examples that are not at their own places.

    def next(self) -> int | None:
        if self._replacement:
            return self._random.randrange(self._size)
        if self._given == self._size:
            return None
        # One step of the Fisher-Yates shuffle.
        place = self._random.randrange(self._given, self._size)
        example = self._moved.get(place, place)
        self._moved[place] = self._moved.pop(self._given, self._given)
        self._given += 1
        return example

    def first_free(self, example: int, *taken: Container[int]) -> int | None:
        """The example's first cell that is not taken. Without replacement, it has only one."""
        cell = example
        while True:
            for cells in taken:
                if cell in cells:
                    break
            else:
                return cell
            if not self._replacement:
                return None
            cell += self._size
