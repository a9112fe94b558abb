"""A Selector's state by key: its plan, each key's index there, and the open round's scores."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..scoring.leaderboard import Standings
from ..scoring.scores import read_back
from .rounds.plan import RoundPlan, RoundRules
from .rounds.schedule import RoundRequest
from .rounds.tables import NEW
from .rounds.worst_shard import WorstShardPlan

Costs = dict[str, dict[str, Any]]  # By shard, then by model.
SCORES, FAILURES = range(2)  # The two counts in a model's tally.


class FailedCall(NamedTuple):
    """A cost that is no finite number. Without a `model`, the shard is to blame."""

    model: str | None
    shard: str
    cost: float


class SelectorState:
    """Changes of models and shards reach the plan together, when it is next used.

    Attributes:
        tally: Each model's counts of scores and of failures, in the rounds that have ended.
        weights: Each shard's weight. This and `tally` are in the plan's order.
        calls: All the scores in those rounds.
        paid: The open round's costs. Until `settle`, some may be tensors on a device.
    """

    def __init__(self, rules: RoundRules, worst: bool) -> None:
        self.worst = worst
        self.calls = 0
        self.tally: dict[str, list[int]] = {}
        self.weights: dict[str, float] = {}
        self.paid: Costs = {}
        self._plan = WorstShardPlan(rules) if worst else RoundPlan(rules)
        self._rows: dict[str, int] = {}  # The shards' indices in the plan.
        self._columns: dict[str, int] = {}
        self._stale = True

    @property
    def plan(self) -> RoundPlan | WorstShardPlan:
        if self._stale:
            self.shards = list(self.weights)
            self.models = list(self.tally)
            rows = _places(self.shards, self._rows)
            columns = _places(self.models, self._columns)
            self._plan.arrange(rows, columns, np.array(list(self.weights.values()), float))
            self._rows = {key: row for row, key in enumerate(self.shards)}
            self._columns = {key: column for column, key in enumerate(self.models)}
            self._model_array = np.array(self.models, object)
            self._stale = False
            self._forget_views()
        return self._plan

    @property
    def round(self) -> int:
        return int(self._plan.round)

    def mark_stale(self) -> None:
        """The plan's arrays were replaced, so all that follows from them is stale."""
        self._stale = True

    def _forget_views(self) -> None:
        self._request: RoundRequest | None = None
        self._standings: Standings | None = None

    def add_model(self, key: str) -> None:
        self.tally[key] = [0, 0]
        self._stale = True

    def remove_model(self, key: str) -> None:
        del self.tally[key]
        self._columns.pop(key, None)
        self._stale = True
        for costs in self.paid.values():
            if key in costs:
                del costs[key]
                self.calls += 1

    def set_shard(self, key: str, weight: float) -> None:
        if self.weights.get(key) != weight:
            self._stale = True
        self.weights[key] = weight

    def remove_shard(self, key: str) -> None:
        del self.weights[key]
        self._rows.pop(key, None)
        self.calls += len(self.paid.pop(key, ()))
        self._stale = True

    def set_shards(self, weights: Mapping[str, float]) -> None:
        for key in self.weights.keys() - weights.keys():
            self.remove_shard(key)
        for key, weight in weights.items():
            self.set_shard(key, weight)

    def rename_shards(self, keys: Mapping[str, str]) -> None:
        """Give these shards new keys. They keep their rows."""
        self.weights = {keys.get(key, key): weight for key, weight in self.weights.items()}
        self.paid = {keys.get(key, key): costs for key, costs in self.paid.items()}
        self._rows = {keys.get(key, key): row for key, row in self._rows.items()}
        self._stale = True

    def place_of(self, shard: str, model: str) -> tuple[int, int]:
        return self._rows[shard], self._columns[model]

    def standings(self, tolerance: float, confidence: float) -> Standings:
        plan = self.plan
        if self._standings is None:
            self._standings = plan.standings(tolerance, confidence)
        return self._standings

    def request(self) -> RoundRequest:
        plan = self.plan
        if self._request is None:
            self._request = plan.ask()
        return self._request

    def unpaid(self) -> dict[str, list[str]]:
        """What the open round still needs: the models of each shard."""
        request = self.request()
        wanted = {}
        for row, asked in zip(request.shards.tolist(), request.asked, strict=True):
            shard = self.shards[row]
            rest = self._model_array[asked].tolist()
            paid = self.paid.get(shard)
            if paid:
                rest = [model for model in rest if model not in paid]
            if rest:
                wanted[shard] = rest
        return wanted

    def settle(self) -> None:
        """Read the paid costs back from their devices."""
        held = list(itertools.chain.from_iterable(map(dict.values, self.paid.values())))
        if set(map(type, held)) - {float}:
            values = iter(read_back(held))
            self.paid = {k: dict(zip(own, values, strict=False)) for k, own in self.paid.items()}

    def end_round(self) -> list[FailedCall]:
        """Learn from all that is paid."""
        request = self.request()
        shards = sorted(self.paid, key=self._rows.__getitem__)
        paid = [self.paid[shard] for shard in shards]
        # One entry for each score. `chain` and `map` keep these loops out of Python, for speed.
        models = list(itertools.chain.from_iterable(paid))
        values = np.fromiter(itertools.chain.from_iterable(map(dict.values, paid)), float)
        visits = np.arange(len(paid)).repeat(np.fromiter(map(len, paid), int, len(paid)))
        columns = np.fromiter(map(self._columns.__getitem__, models), int, len(models))

        costs = np.zeros((len(shards), len(self.models)))
        told = np.zeros(costs.shape, bool)
        cells = visits * len(self.models) + columns
        costs.put(cells, values)
        told.put(cells, True)
        broken = self.plan.tell(request, _places(shards, self._rows), costs, told)

        self.calls += len(models)
        for model in models:
            self.tally[model][SCORES] += 1
        failures = []
        for entry in (~np.isfinite(values)).nonzero()[0]:
            model = models[entry]
            visit = visits[entry]
            self.tally[model][FAILURES] += 1
            culprit = None if broken[visit] else model
            failures.append(FailedCall(culprit, shards[visit], float(values[entry])))
        self.paid = {}
        self._forget_views()
        return failures


def _places(keys: Iterable[str], places: Mapping[str, int]) -> np.ndarray:
    return np.array([places.get(key, NEW) for key in keys], int)
