"""Which mean a proof is about. That decides how the examples are drawn, and what one draw shows."""

import math
from collections.abc import Sequence

import numpy as np

from ...support.arguments import choice
from ...support.text import counted
from ..scoring.fingerprints.parts import short_id
from .betting.observers import ControlVariate, GroupMeans, Observer

# Stakes allow for this share of the draws so far beyond those in sight, since a user who gets
# "unknown" may come back with more examples or more budget.
_RESERVE = 0.25


class About:
    """What the kinds below share.

    Attributes:
        size: Of the test set.
        units: The independent things that a draw chooses from: examples, or groups of them.
        population: New examples like these, as a kind of its own.
        key: Stands for it in the stored questions.
    """

    name: str
    is_finite = False  # Whether scoring every example gives the exact mean.
    has_reruns = False
    outlives_examples = False  # Whether a bet goes on when examples are added or dropped.

    def __init__(self, size: int, population: "About | None" = None) -> None:
        self.size = size
        self.units = size
        self.population = population or self
        self.key = self.name

    def examples_of(self, unit: int) -> Sequence[int]:
        return (unit,)

    def observer(self) -> Observer:
        return Observer()

    def mean_of_next(self, mean: float, count: int, total: float) -> float:
        """The mean of the next draw, if that of all is `mean`, and `count` draws made `total`."""
        return mean

    def horizon(self, depth: int, passes: float) -> float:
        """The cells that a bet can expect after `depth` of them."""
        return max(passes * self.size - depth, 0) + _RESERVE * depth

    def spread(self, cells: np.ndarray, values: np.ndarray) -> tuple[float, int]:
        """The standard deviation of one unit's value, and the units that these cells are from."""
        return float(values.std()), len(values)

    def scope(self) -> str:
        """The words for it in a verdict."""
        raise NotImplementedError

    def more(self, draws: float) -> str:
        """So many further draws, in words."""
        return counted(draws, "more example")

    def _these(self) -> str:
        return "this example" if self.size == 1 else f"these {self.size:,} examples"


class TestSet(About):
    """Draws are without replacement, so they use the examples up."""

    name = "test set"
    is_finite = True

    def mean_of_next(self, mean: float, count: int, total: float) -> float:
        return (mean * self.size - total) / (self.size - count)

    def horizon(self, depth: int, passes: float) -> float:
        return self.size - depth

    def scope(self) -> str:
        return f"on {self._these()}"


class Reruns(About):
    """Draws are with replacement, and each is scored anew."""

    name = "reruns"
    has_reruns = True

    def observer(self) -> Observer:
        return ControlVariate(self.size)

    def scope(self) -> str:
        return f"over reruns of {self._these()}"

    def more(self, draws: float) -> str:
        return counted(math.ceil(draws / self.size), "more rerun")


class Population(About):
    """Each example is used once, as an independent draw from all that are like it."""

    name = "population"
    outlives_examples = True

    def horizon(self, depth: int, passes: float) -> float:
        return super().horizon(depth, 1)

    def scope(self) -> str:
        return "on new examples like these, taken as independent"


class PopulationOfGroups(Population):
    """Whole groups are drawn. The mean is still over examples, so a large group counts for more.

    Args:
        group_of: `[examples]`, with the groups numbered from 0.
    """

    outlives_examples = False  # A new example may belong to a group that was drawn already.

    def __init__(self, group_of: np.ndarray) -> None:
        super().__init__(len(group_of))
        self._group_of = group_of
        self._sizes = np.bincount(group_of)
        self._members = np.split(np.argsort(group_of, kind="stable"), self._sizes.cumsum()[:-1])
        self.units = len(self._sizes)
        self.key = f"groups {short_id(group_of.astype('<i8').tobytes())}"

    def examples_of(self, unit: int) -> Sequence[int]:
        return self._members[unit].tolist()

    def observer(self) -> Observer:
        return GroupMeans(self._group_of, self._sizes)

    def spread(self, cells: np.ndarray, values: np.ndarray) -> tuple[float, int]:
        groups = self._group_of[cells]
        count = len(np.unique(groups))
        residuals = np.bincount(groups, values - values.mean()) * count / len(values)
        return math.sqrt(residuals @ residuals / max(count - 1, 1)), count

    def scope(self) -> str:
        return f"on new groups like these {self.units:,}, taken as independent"

    def more(self, draws: float) -> str:
        return counted(draws, "more group")


def about_for(name: str, size: int, group_of: np.ndarray | None) -> About:
    """The other two kinds take the examples as fixed, so their proofs need no groups."""
    population = Population(size) if group_of is None else PopulationOfGroups(group_of)
    kinds = TestSet(size, population), Reruns(size, population), population
    by_name = {kind.name: kind for kind in kinds}
    return by_name[choice("about", name, *by_name)]
