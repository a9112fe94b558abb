"""A Selector's rounds, on costs and on keys that stand for the names.

The *field* holds the models and shards that DEWA-F plays. The others *wait*: a model that is new
or has failed, and a new shard. They join after a *trial*, on top of the budget. A model's trial
scores it and the leader on every shard, and a shard's scores every model of the field on it.
"""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from .evidence import COUNT, Evidence, Gaps, Scores
from .field import Field, Rules, shares_of

Costs = dict[str, dict[str, float]]  # By shard, then by model.


class Trouble(NamedTuple):
    """A score that is no finite number. Without a `model`, the shard is to blame."""

    model: str | None
    shard: str
    cost: float


class Contest:
    """All that a Selector knows.

    Attributes:
        scored: How often each model was scored.
        weights: Each shard's.
        models, shards: Those in the field, in the learner's order.
        failed: The models that wait after a bad score. They are tried again now and then.
        broken: The same for shards.
        level: The sum and the number of the rounds' levels.
    """

    def __init__(self, rules: Rules, seed: int) -> None:
        self.rules, self.seed, self.round, self.calls = rules, seed, 0, 0
        self.scored: dict[str, int] = {}
        self.weights: dict[str, float] = {}
        self.failed: set[str] = set()
        self.broken: set[str] = set()
        self._clear()

    def _clear(self) -> None:
        self.models: list[str] = []
        self.shards: list[str] = []
        self.field: Field | None = None
        self.evidence = Evidence.start(np.zeros(0), np.zeros(0))
        self.level = [0.0, 0.0]

    def remove(self, models: Iterable[str]) -> None:
        gone = set(models)
        self._drop(gone)
        self.failed -= gone
        for model in gone:
            del self.scored[model]

    def set_shards(self, weights: Mapping[str, float]) -> None:
        changed = any(weights.get(shard) != self.weights[shard] for shard in self.shards)
        self.weights, self.broken = dict(weights), self.broken & weights.keys()
        if changed:
            self._change_shards({})

    def leader(self) -> int:
        """Its place in the field. While models still change, the latest guess is the best one."""
        assert self.field is not None
        if self.rules.half_life is None:
            return self.evidence.leader()
        unread = self.evidence.sums[0, COUNT] == 0
        return int(np.where(unread, np.inf, self.field.standings()).argmin())

    def gaps(self) -> Gaps:
        return self.evidence.gaps(self.round)

    def ask(self) -> dict[str, list[str]]:
        models, shards = self._due()
        if self._starts_cold():
            return _question(Field(self.rules, self.seed, len(models), len(shards)), models, shards)
        if self.field is None:
            return {shard: models for shard in shards if models}
        question = _question(self.field, self.models, self.shards)
        trial = [self.models[self.leader()], *models] if models else []
        for shard in self.shards if trial else ():
            question[shard] = list(dict.fromkeys(question.get(shard, []) + trial))
        return question | {shard: self.models + models for shard in shards}

    def tell(self, costs: Costs) -> list[Trouble]:
        """End the round on whole answers from some of the shards that were asked."""
        models, shards = self._due()
        for answers in costs.values():
            self.calls += len(answers)
            for model in answers:
                self.scored[model] += 1
        troubles = _troubles(costs)
        failed = {trouble.model for trouble in troubles if trouble.model is not None}
        broken = {trouble.shard for trouble in troubles if trouble.model is None}
        costs = {shard: answers for shard, answers in costs.items() if shard not in broken}
        if self._starts_cold():
            self._open(models, shards, None)
            models, shards = [], []
        newcomers = [model for model in models if model not in failed]
        new_shards = [shard for shard in shards if shard in costs]

        if self.field is not None:
            rival = self.models[self.leader()] if newcomers else None
            self._learn(costs)
            if rival is not None and rival not in failed:
                self._admit(newcomers, rival, costs)
            self._drop(failed)
            if new_shards:
                self._change_shards(costs)
        elif newcomers and new_shards:
            self._open(newcomers, new_shards, _table(costs, newcomers, new_shards))
        if self.failed or failed:
            self.failed = (self.failed - set(self.models)) | failed
        self.broken = (self.broken - costs.keys()) | broken
        if self.field is not None:
            self.level = [self.level[0] + self.field.level(), self.level[1] + 1]
        self.round += 1
        return troubles

    def _starts_cold(self) -> bool:
        """Whether this is the first round, and is played without a full look."""
        return not (self.rules.warm_start or self.round) and bool(self.scored and self.weights)

    def _due(self) -> tuple[list[str], list[str]]:
        """The waiting models and shards that have their trial in this round."""
        retry = self.field is None or self.round % math.ceil(1 / self.rules.budget) == 0

        def due(everyone: Mapping[str, object], playing: list[str], bad: set[str]) -> list[str]:
            if len(everyone) == len(playing) + (0 if retry else len(bad - set(playing))):
                return []
            resting = set(playing) if retry else bad.union(playing)
            return [key for key in everyone if key not in resting]

        models = due(self.scored, self.models, self.failed)
        return models, due(self.weights, self.shards, self.broken)

    def _open(self, models: list[str], shards: list[str], costs: np.ndarray | None) -> None:
        """Start the field, from a full look if there is one."""
        field = Field(self.rules, self.seed, len(models), len(shards))
        counts = np.zeros(len(models))
        self.models, self.shards, self.field = models, shards, field
        days = np.array(int(costs is None))  # Without a look, the learner starts after its first.
        field.replace({"shares": shares_of(self._weights(), self.rules), "day_count": days})
        readings = counts
        if costs is not None:
            field.learner.step(costs)
            counts = counts + len(field.shares)
            readings = self._columns(costs) @ field.shares - field.level()
        self.evidence = Evidence.start(counts, readings)

    def _learn(self, costs: Costs) -> None:
        """Play the learner's day, and take its readings."""
        field = self.field
        assert field is not None
        shards, models = field.ask()
        absent = [j for j in dict.fromkeys(shards.tolist()) if self.shards[j] not in costs]
        if absent:
            here = ~np.isin(shards, absent)
            shards, models = shards[here], models[here]
        pairs = zip(shards.tolist(), models.tolist(), strict=True)
        values = np.array([costs[self.shards[j]][self.models[i]] for j, i in pairs], float)
        columns = shards * (not self.rules.worst)
        own, standings = field.skills[models] + field.details[models, columns], field.standings()
        if not math.isfinite(values.sum()):  # A failed model's guess stands in for its score.
            values = np.where(np.isfinite(values), values, field.levels[columns] + own)
        field.tell(shards, models, values, absent)

        if self.rules.worst and len(values):
            values = values.reshape(len(self.shards) - len(absent), -1).max(0)
            models, columns, own = (part[: len(values)] for part in (models, columns, own))
        weights = field.shares * len(field.shares)
        scores = Scores(models, columns, values - field.levels[columns] - own, weights)
        reach = field.reaches.min() or math.inf
        self.level[0] += self.evidence.add(scores, standings, reach, field.decay)

    def _admit(self, newcomers: list[str], rival: str, costs: Costs) -> None:
        assert self.field is not None
        table, place = _table(costs, [rival, *newcomers], self.shards), self.models.index(rival)
        if np.isnan(table).all():
            return
        table, (means, _) = self._columns(table), self.evidence.recent(self.field.standings())
        standing = means[place]
        places = np.append(np.arange(len(self.models)), [place] * len(newcomers))
        shards, extra = np.arange(len(self.shards)), table[1:] - table[0]
        self.field = self.field.changed(places, shards, self._weights(), new_rows=extra)
        counts, known = (~np.isnan(extra)).sum(1), ~np.isnan(table[0])
        means = np.average(extra[:, known], 1, self.field.shares[known])
        self.evidence = self.evidence.join(place, standing, counts, means)
        self.models = self.models + newcomers

    def _drop(self, gone: set[str]) -> None:
        if self.field is None or not gone or gone.isdisjoint(self.models):
            return
        kept = np.flatnonzero([model not in gone for model in self.models])
        if not len(kept):
            return self._clear()
        self.field = self.field.changed(kept, np.arange(len(self.shards)), self._weights())
        self.evidence, self.models = self.evidence.keep(kept), [self.models[i] for i in kept]

    def _change_shards(self, costs: Costs) -> None:
        """Drop the shards that are gone, and admit those in `costs`. The intervals start again."""
        kept = [j for j, shard in enumerate(self.shards) if shard in self.weights]
        if self.field is None or self.rules.worst or not kept:
            # Until the next full look, the first model is the best.
            first = [self.models[self.leader()]] if self.field else []
            self.scored = dict.fromkeys(first, 0) | self.scored
            return self._clear()
        new = [shard for shard in costs if shard not in self.shards]
        table = _table(costs, self.models, new)
        self.shards, before = [self.shards[j] for j in kept] + new, self.field.level()
        shards, models = np.array(kept + kept[:1] * len(new)), np.arange(len(self.models))
        self.field = field = self.field.changed(models, shards, self._weights(), new_columns=table)
        self.evidence = Evidence.start(field.readings(), field.standings())
        self.level[0] += (field.level() - before) * self.level[1]

    def _weights(self) -> np.ndarray:
        return np.array([self.weights[shard] for shard in self.shards])

    def _columns(self, table: np.ndarray) -> np.ndarray:
        """Costs by shard, as the guess has them."""
        return np.nanmax(table, 1, keepdims=True) if self.rules.worst else table


def _question(field: Field, models: list[str], shards: list[str]) -> dict[str, list[str]]:
    question: dict[str, list[str]] = {}
    for j, i in zip(*(places.tolist() for places in field.ask()), strict=True):
        question.setdefault(shards[j], []).append(models[i])
    return question


def _table(costs: Costs, models: list[str], shards: list[str]) -> np.ndarray:
    """`[models, shards]`, with NaN for an absent shard."""
    absent = [math.nan] * len(models)
    rows = [[costs[shard][m] for m in models] if shard in costs else absent for shard in shards]
    return np.array(rows).reshape(len(shards), len(models)).T.copy()


def _troubles(costs: Costs) -> list[Trouble]:
    """A shard is to blame if it fails several models, some of which do well on another."""
    troubles = []
    for shard, answers in costs.items():
        if math.isfinite(sum(answers.values())):
            continue
        bad = {model: cost for model, cost in answers.items() if not math.isfinite(cost)}
        elsewhere = (other.get(model, math.nan) for other in costs.values() for model in bad)
        if 1 < len(bad) == len(answers) and any(map(math.isfinite, elsewhere)):
            troubles.append(Trouble(None, shard, next(iter(bad.values()))))
        else:
            troubles += [Trouble(model, shard, cost) for model, cost in bad.items()]
    return troubles
