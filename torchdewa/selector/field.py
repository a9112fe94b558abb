"""DEWA-F over models and shards that come and go. A change of size builds a new learner."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..estimators.focus import Focus
from ..learners.base import Learner

# The entries of DEWA-F's checkpoint that have an axis of models, or of shards, and which it is.
_BY_MODEL = {"details": 1, "counts": 1, "weights_lag": 2}
_BY_MODEL |= dict.fromkeys(("skills", "skill_doubts", "reaches"), 1)
_BY_SHARD = {"details": 2, "counts": 2, "levels": 1, "level_doubts": 1}
_UNSIZED = "day_count", "age", "overspent", "weights_gap", "weights_peaks"
_ABREAST = 5  # Fixed models are told apart best on the same batches. Changing ones need fresh news.


class Rules(NamedTuple):
    budget: float
    worst: bool  # Whether a model's cost is its worst shard's, and not the mean.
    half_life: float | None
    warm_start: bool


class Player(Learner):
    """`DEWA_F`, as the rules want it."""

    def __init__(self, rules: Rules, seed: int, n: int, s: int) -> None:
        aggregation, abreast = "max" if rules.worst else "sum", 0 if rules.half_life else _ABREAST
        focus = Focus(n, s, rules.budget * n, aggregation, True, abreast)
        super().__init__(focus, half_life=rules.half_life, seed=seed, validate=False, device="cpu")


class Field:
    """A learner, and NumPy views of its guess. Each cost is `levels + skills + details`.

    With `rules.worst` the guess has one column, for the worst shard.
    """

    def __init__(self, rules: Rules, seed: int, n: int, s: int) -> None:
        self.rules, self.learner = rules, Player(rules, seed, n, s)
        self._view()

    def __getstate__(self) -> tuple[Rules, Player]:
        return self.rules, self.learner

    def __setstate__(self, state: tuple[Rules, Player]) -> None:
        self.rules, self.learner = state
        self._view()

    def load(self, state_dict: Mapping[str, Tensor]) -> None:
        self.learner.load_state_dict(state_dict)
        self._view()

    def replace(self, entries: Mapping[str, np.ndarray]) -> None:
        """Replace some entries of the learner's checkpoint."""
        self.load(self.learner.state_dict() | {k: torch.from_numpy(v) for k, v in entries.items()})

    def _view(self) -> None:
        """Loading gives the learner new tensors, so the views are taken again."""
        self.decay = self.learner._engine.estimator.rule.decay
        memory = self.learner._engine.state.memory
        self.shares, self._requests = memory["shares"].numpy(), memory["requests"].numpy()[0]
        self._costs = np.zeros((self.learner.n, self.learner.s))
        names = "levels", "skills", "details", "detail_sums", "counts", "reaches"
        self.levels, self.skills, self.details, self._sums, self._counts, self.reaches = (
            memory[name].numpy()[0] for name in names
        )

    def ask(self) -> tuple[np.ndarray, np.ndarray]:
        """The shard and the model of each pair that the learner wants, by shard."""
        requests = self._requests.T
        if self.rules.worst:
            requests = requests.repeat(self._costs.shape[1], 0)
        shards, slots = (requests >= 0).nonzero()
        return shards, requests[shards, slots]

    def tell(
        self, shards: np.ndarray, models: np.ndarray, costs: np.ndarray, absent: list[int]
    ) -> None:
        """The learner reads only the pairs that it asked for, so old costs can stay."""
        self._costs[models, shards], present = costs, None
        if absent:
            present = np.ones(self._costs.shape[1], bool)
            present[absent] = False
        self.learner.step(self._costs, present=present)

    def standings(self) -> np.ndarray:
        """Each model's guessed cost, less `level()`."""
        return self.skills + self._sums

    def level(self) -> float:
        return float(self.levels @ self.shares)

    def readings(self) -> np.ndarray:
        """How many readings each standing is worth."""
        with np.errstate(divide="ignore"):
            return 1 / (self.shares**2 / self._counts).sum(1)

    def changed(
        self,
        models: np.ndarray,
        shards: np.ndarray,
        weights: np.ndarray,
        *,
        new_rows: np.ndarray | None = None,
        new_columns: np.ndarray | None = None,
    ) -> "Field":
        """The field of these `models` and `shards`, by their places here.

        The last of them may be newcomers, which start as copies. `new_rows`, `[models, columns]`,
        is how much more each new model cost than its original, and NaN where that is unknown.
        `new_columns`, `[models, shards]`, has the costs on each new shard.
        """
        saved = {name: entry.numpy() for name, entry in self.learner.state_dict().items()}
        columns = np.zeros(1, int) if self.rules.worst else shards
        new = {name: saved[name] for name in (*_UNSIZED, *_BY_MODEL, *_BY_SHARD)}
        for axes, places in ((_BY_MODEL, models), (_BY_SHARD, columns)):
            new |= {name: new[name].take(places, axis) for name, axis in axes.items()}
        shares = new["shares"] = shares_of(weights, self.rules)
        skills, details, counts = new["skills"][0], new["details"][0], new["counts"][0]
        if new_columns is not None and (added := new_columns.shape[1]):
            apart = new_columns - skills[:, None]
            levels = new["levels"][0, -added:] = np.median(apart, 0)
            details[:, -added:], counts[:, -added:] = apart - levels, 1
        if new_rows is not None and (added := len(new_rows)):
            known = ~np.isnan(new_rows)
            means = np.nansum(new_rows * shares, 1) / (known @ shares)
            skills[-added:] += means
            details[-added:] += np.nan_to_num(new_rows - means[:, None])
            counts[-added:] = np.maximum(known, 0.5)
            new["skill_doubts"][0, -added:] = 1 / known.sum(1)
        new["detail_sums"] = (details @ shares)[None]
        if len(shares) != len(self.shares) or (shares != self.shares).any():
            # The past is counted as if it had had these shards.
            days = min(float(saved["age"][0]), 1.44 * (self.rules.half_life or np.inf))
            new["weights_lag"] += days * (skills + details @ shares - self.standings()[models])
        new["weights_lag"] -= new["weights_lag"].min()

        field = Field(self.rules, self.learner.seed, len(models), len(shards))
        field.replace(new)
        nothing = np.zeros(0, int)  # A day with nobody draws the pick and the requests.
        field.tell(nothing, nothing, nothing, list(range(len(shards))))
        return field


def shares_of(weights: np.ndarray, rules: Rules) -> np.ndarray:
    return np.ones(1) if rules.worst else weights / weights.sum()
