"""Joins the store and the plan: scores go into both, and the plan is built anew from the store."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .betting.row import Row
from .failures import TRIES, is_answered
from .plans.plan import Blocks, ContestPlan
from .scale import Scale
from .store.store import Question, Scores, Store


class Scoreboard:
    """The scores and the plan for one list of models, which go by their indices here.

    Args:
        ids: Of the models.
        question: What the bets are about.
        make_plan: It is called once the `scale` has seen the stored scores.
        cell_limit: Only the cells below this count.
        under_way: Each model's cells whose calls have started. They are not asked for again.

    Attributes:
        failed_tries: Of each model, by cell, where it has no score yet. From `TRIES` on, the
            failure is a lasting one, and the plan has a cost for it.
        scored: The cells that have a cost.
        good: Those of them that are no failures.
        is_stale: The costs have changed, so the caller must build another.
    """

    def __init__(
        self,
        store: Store,
        scale: Scale,
        ids: Sequence[int],
        question: Question,
        make_plan: Callable[[list[Row], Blocks], ContestPlan],
        cell_limit: float,
        under_way: Sequence[set[int]],
    ) -> None:
        self._store = store
        self._scale = scale
        self._ids = ids
        self._question = question
        self._has_bools = [bool(store.recall("bools", model)) for model in ids]
        self.is_stale = False
        self.good = 0
        self.failed_tries: list[dict[int, int]] = []

        stored = [store.scores_of(model) for model in ids]
        scale.start_over()
        for has_bools, scores in zip(self._has_bools, stored, strict=True):
            good = scores.values[~np.isnan(scores.values)]
            self.good += len(good)
            if len(good):
                worst = good.min() if scale.sign < 0 else good.max()
                scale.observe(float(worst), has_bools)

        rows = []
        for model, scores, started in zip(ids, stored, under_way, strict=True):
            scores = scores.below(cell_limit)
            rows.append(self._row(model, scores, started))
            lacking = np.isnan(scores.values)
            tries = scores.failed_tries[lacking].tolist()
            self.failed_tries.append(dict(zip(scores.cells[lacking].tolist(), tries, strict=True)))
        self.scored = sum(len(row.costs) for row in rows)
        self.plan = make_plan(rows, functools.partial(store.blocks_of, question))

    def _row(self, model: int, scores: Scores, under_way: set[int]) -> Row:
        answered = is_answered(scores.values, scores.failed_tries)
        cells = scores.cells[answered].tolist()
        costs = self._scale.costs(scores.values[answered]).tolist()
        row = Row(model, dict(zip(cells, costs, strict=True)))
        row.pending = dict.fromkeys(sorted(under_way - row.costs.keys()))
        for cell in scores.cells[~answered].tolist():
            row.ask(cell)
        return row

    def under_way(self) -> list[set[int]]:
        return [set(row.pending).difference(row.waiting) for row in self.plan.rows]

    def lasting_failures(self, i: int) -> list[int]:
        return [cell for cell, tries in self.failed_tries[i].items() if tries >= TRIES]

    def store_draws(self) -> None:
        for models, block in self.plan.new_blocks:
            self._store.add_block(self._question, models, block)
        self.plan.new_blocks.clear()

    def store_asked(self, i: int, cells: Sequence[int]) -> None:
        """Store that these cells were asked for, so that `tell` accepts them after a restart."""
        for cell in cells:
            if cell not in self.failed_tries[i]:
                self.failed_tries[i][cell] = 0
                self._store.add_score(self._ids[i], cell, math.nan)

    def take(
        self, i: int, scores: Mapping[int, float], has_bools: bool, is_last_try: bool = False
    ) -> tuple[list[int], list[int]]:
        """Take a model's scores by cell. Returns the cells to try again, and those given up."""
        model = self._ids[i]
        failed_tries = self.failed_tries[i]
        known = self.plan.rows[i].costs
        costs = {}
        again = []
        given_up = []
        for cell, score in scores.items():
            if math.isfinite(score):
                self._store.add_score(model, cell, score)
                self.good += 1
                failed_tries.pop(cell, None)
                if self._scale.observe(score, has_bools) or cell in known:
                    self.is_stale = True
                costs[cell] = self._scale.cost(score)
                continue
            tries = TRIES if is_last_try else min(failed_tries.get(cell, 0) + 1, TRIES)
            if tries != failed_tries.get(cell):
                failed_tries[cell] = tries
                self._store.add_score(model, cell, math.nan, tries)
            if tries < TRIES:
                again.append(cell)
            elif cell not in known:
                given_up.append(cell)
                costs[cell] = self._scale.cost(math.nan)
        if has_bools and not self._has_bools[i]:
            self._has_bools[i] = True
            self._store.note("bools", model, value=True)
        if given_up and self.plan.rules.awaits_span:
            self.is_stale = True
        if costs and not self.is_stale:
            self.scored += len(costs)
            self.plan.tell(i, costs)
        return again, given_up
