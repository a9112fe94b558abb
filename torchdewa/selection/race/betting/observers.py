"""What a paired bet observes of two models' difference on a cell. That lies between -1 and 1."""

import copy

import numpy as np

# The difference to bet on, the least that it could have been, and the share of the stake on it.
Observation = tuple[float, float, float]

# An example's mean difference is shrunk as if it had so many more of 0. Fewer would trust a lucky
# first rerun. Anything from 1.5 to 3 does as well on the agents of `benchmarks/few_models.py`.
_SHRINKAGE = 2.0


class Observer:
    """Each cell is a draw of its own, and shows its plain difference."""

    def copy(self) -> "Observer":
        return self

    def observe(self, cell: int, difference: float) -> Observation | None:
        """None if the draw has more cells to come."""
        return difference, -1.0, 1.0


class ControlVariate(Observer):
    """For reruns: takes an example's usual difference out of a new one, to leave only the noise.

    The guess for the drawn example is taken off, and the mean guess is put back. So the mean stays
    the same, if the example is drawn uniformly.
    """

    def __init__(self, examples: int) -> None:
        self._examples = examples
        self._earlier: dict[int, tuple[int, float]] = {}  # The count and the sum, by example.
        self._mean_guess = 0.0
        self._highest_guess = 0.0

    def copy(self) -> Observer:
        other = copy.copy(self)
        other._earlier = dict(self._earlier)
        return other

    def observe(self, cell: int, difference: float) -> Observation:
        example = cell % self._examples
        count, total = self._earlier.get(example, (0, 0.0))
        guess = total / (count + _SHRINKAGE)
        adjusted = difference - guess + self._mean_guess
        least = -1 - self._highest_guess + self._mean_guess

        self._earlier[example] = count + 1, total + difference
        new_guess = (total + difference) / (count + 1 + _SHRINKAGE)
        self._mean_guess += (new_guess - guess) / self._examples
        self._highest_guess = max(self._highest_guess, new_guess)
        return adjusted, least, 1.0


class GroupMeans(Observer):
    """A group is one draw. Its share of the stake follows its size, as its share of a mean does."""

    def __init__(self, group_of: np.ndarray, sizes: np.ndarray) -> None:
        self._group_of = group_of
        self._sizes = sizes
        self._largest = int(sizes.max())
        self._begun: dict[int, tuple[int, float]] = {}  # The count and the sum, by group.

    def copy(self) -> Observer:
        other = copy.copy(self)
        other._begun = dict(self._begun)
        return other

    def observe(self, cell: int, difference: float) -> Observation | None:
        group = self._group_of.item(cell)
        size = self._sizes.item(group)
        count, total = self._begun.pop(group, (0, 0.0))
        if count + 1 < size:
            self._begun[group] = count + 1, total + difference
            return None
        return (total + difference) / size, -1.0, size / self._largest
