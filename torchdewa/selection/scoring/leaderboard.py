"""What a Selector, a Race and a Gate all show: the standings as a table, curves and a picture."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...support.arguments import FilePath, flag, not_negative, real
from ...support.events import Events
from ...support.text import shortened, slugs
from .names import Roster
from .scorer import Scorer

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_MOST_LOGGED = 100  # models
_NAME_WIDTH = 16  # In a progress bar, which has to fit 80 columns.
_PLACES = {"best": 0, "new": 2, "failed": 3}  # In the table. Any other status has place 1.


def status_when_out(behind: float, low: float, tolerance: float) -> str:
    """The status of a model that is proved no better than the best, within the tolerance."""
    return "beaten" if behind > tolerance or low > 0 else "tied"


class Standings(NamedTuple):
    """A plan's view of its models: `[n]` each. The numbers are costs, or NaN if there are none."""

    best: int
    decided: bool
    estimate: np.ndarray
    behind: np.ndarray
    low: np.ndarray
    high: np.ndarray
    status: list[str]
    estimate_interval: np.ndarray | None = None  # `[n, 2]`

    def order(self) -> np.ndarray:
        groups = np.array([_PLACES.get(status, 1) for status in self.status])
        return np.lexsort((self.behind, groups, np.arange(len(groups)) != self.best))


class Chooser:
    """The base of all three. A subclass gives the standings, and their models' keys."""

    _TAG: str  # What its curves' tags start with.

    def __init__(
        self,
        score: Callable[[Any, Any], Any] | None,
        maximize: bool,
        tolerance: float,
        confidence: float,
        workers: int | None,
        executor: Executor | None,
    ) -> None:
        self._scorer = Scorer(score, workers, executor)
        self._sign = -1.0 if flag("maximize", maximize) else 1.0
        self._tolerance = not_negative("tolerance", tolerance)
        self._confidence = real("confidence", confidence)
        if not 0 < self._confidence < 1:
            raise ValueError(f"`confidence` must be above 0 and below 1, but got {confidence}.")
        self._models = Roster("model")
        self._events: Events | None = None
        self._tags: dict[str, str] = {}

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._summary()}, {self.scored:,} scored>"

    def _standings(self) -> tuple[Sequence[str], Standings]:
        raise NotImplementedError

    def _counts(self) -> dict[str, Sequence[int]]:
        """The leaderboard's columns of counts, in the order of the standings."""
        raise NotImplementedError

    @property
    def scored(self) -> int:
        """The scores so far."""
        raise NotImplementedError

    @property
    def decided(self) -> bool:
        """Whether no other model can be better than `best` by more than `tolerance`.

        You may look as often as you like.
        """
        return self._standings()[1].decided

    @property
    def models(self) -> dict[Any, Any]:
        """A new dict of the models, by name."""
        return self._models.by_name()

    def leaderboard(self) -> "pandas.DataFrame":
        """The models by name, best first.

        | column | meaning |
        | --- | --- |
        | `estimate` | Its score, in your units. |
        | `behind` | How much worse that is than the best. |
        | `low`, `high` | The interval of `behind`, and not of `estimate`. |
        | `scored` | The times that it was scored. |
        | `status` | "best", "contender", "beaten", "tied", "new" or "failed". |
        | `failures` | The calls that gave no score. |
        | `estimate_low`, `estimate_high` | For a Race or a Gate, the interval of `estimate`. |

        A model that is "beaten" or "tied" is proved no better than the best, within the tolerance.
        It is "tied" unless it also looks worse by more than that.

        In a Race or a Gate, an estimate is exact only if the model was scored in full. The
        intervals are normal approximations, cut to agree with the proof, and are no part of it. A
        model has "failed" if it has more failures than the best.
        """
        import pandas

        from .table import Leaderboard

        keys, standings = self._standings()
        names = [self._models.names[key] for key in keys]
        # Adding 0 turns -0.0 into 0.0.
        columns: dict[str, Any] = {"estimate": self._sign * standings.estimate + 0.0}
        columns |= {name: getattr(standings, name) + 0.0 for name in ("behind", "low", "high")}
        counts = self._counts()
        columns |= {"scored": counts.pop("scored"), "status": standings.status, **counts}
        if standings.estimate_interval is not None:
            low, high = np.sort(self._sign * standings.estimate_interval + 0.0).T
            columns |= {"estimate_low": low, "estimate_high": high}
        index = pandas.Index(names, name="model", tupleize_cols=False)
        return Leaderboard(columns, index).iloc[standings.order()]

    def plot(self, path: FilePath | None = None, *, top: int = 30) -> "Figure":
        """Draw the verdict, and each of the `top` models' estimate, gap and count of scores."""
        from .picture import draw

        return draw(self.leaderboard(), self._verdict(), self._tolerance, path, top)

    def metrics(self) -> dict[str, float]:
        """What `log_dir` gets, by tag, for any other logger. It has the best 100 models.

        `estimate/<model>` and `behind/<model>` are the leaderboard's columns. `selector/scored`
        counts the scores, and `selector/decided` is 1 once the best is clear. A Race has `race/`
        there and a Gate `gate/`, and their steps are their scores. In `log_dir`, a Race's points
        are 3% of its steps apart, and a Selector's 0.1%.
        """
        keys, standings = self._standings()
        new = [key for key in self._models.names if key not in self._tags]
        if new:  # Old tags stay.
            names = [*self._tags.values(), *(str(self._models.names[key]) for key in new)]
            self._tags = dict(zip([*self._tags, *new], slugs(names), strict=True))
        kind = self._TAG
        curves = {f"{kind}/scored": self.scored, f"{kind}/decided": standings.decided}
        for i in standings.order()[:_MOST_LOGGED]:
            if np.isfinite(standings.estimate[i]):
                curves[f"estimate/{self._tags[keys[i]]}"] = self._sign * standings.estimate[i]
                curves[f"behind/{self._tags[keys[i]]}"] = standings.behind[i]
        return {tag: float(value) for tag, value in curves.items()}

    def _verdict(self) -> str:
        """The title of the picture."""
        return str(self)

    def _summary(self) -> str:
        """A few words for a progress bar."""
        keys, standings = self._standings()
        left = sum(map(standings.status.count, ("best", "contender", "new")))
        leader = shortened(str(self._models.names[keys[standings.best]]), _NAME_WIDTH)
        return f"leader {leader}, {left} of {len(keys)} still in"

    def _log(self, step: int, last: bool = False) -> None:
        events = self._events
        if events and (events.is_due(step) or (last and step > events.written)):
            events.write(step, self.metrics())
