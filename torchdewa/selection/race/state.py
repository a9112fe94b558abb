"""All that a Race or a Gate knows. Each score is checked here, stored, and told to the plan."""

import contextlib
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...support.arguments import warn
from ..scoring.names import Roster
from ..scoring.scores import hold, is_bool, read_back
from .betting.row import Row
from .examples import Examples
from .plans.plan import ContestPlan
from .plans.rules import Rules
from .scale import Scale
from .store.archive import Archive
from .store.record import TRIES
from .store.store import Scores, Store


class CallResult(NamedTuple):
    """What one model gave on some cells."""

    scores: dict[int, float]  # By cell. NaN and the infinities are failures.
    has_bools: bool = False
    problem: Exception | None = None  # With the first value that is no valid score.
    error: Exception | None = None  # What the call raised, in place of scores.


class RaceState:
    """The store holds the facts, and the plan is built from them whenever it has gone stale.

    A model goes by its index in `keys`. The attributes below are up to date once `plan` is read.

    Attributes:
        scored: The cells of today's models that have a score, or a failure that lasts.
    """

    def __init__(
        self,
        models: Roster,
        examples: Examples,
        rules: Rules,
        scale: Scale,
        archive: Archive,
        make_plan: Callable[[Rules, list[Row], Store], ContestPlan],
    ) -> None:
        self.models = models
        self.examples = examples
        self.rules = rules
        self.scale = scale
        self.archive = archive
        self._make_plan = make_plan
        self._plan: ContestPlan | None = None
        self._is_stale = False  # The costs have changed under the plan.
        self._warnings: dict[str, str] = {}  # The first on each topic,
        self._warned: set[str] = set()  # and the topics whose warning was given.

    @property
    def plan(self) -> ContestPlan:
        if self._plan is None or self._is_stale:
            self._plan = self._new_plan()
            self._is_stale = False
        return self._plan

    def reset(self) -> None:
        """The models or the store have changed."""
        self._plan = None

    def count_scores(self) -> int:
        """`scored`, with those of the models that have left."""
        _ = self.plan  # That brings the counts up to date.
        return self.scored + self._scored_elsewhere

    def name_at(self, i: int) -> Any:
        return self.models.names[self.keys[i]]

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Anything that draws or takes scores needs this."""
        with self.archive.store.opened() as has_changed:
            if has_changed:
                self.reset()
            self._require_bounds()
            yield

    def allow_passes(self, passes: float) -> None:
        """Say how often the examples may be rerun. This plan and later ones stake for that."""
        self.rules = self.rules._replace(passes=passes)
        self.plan.rules = self.plan.rules._replace(passes=passes)

    def next(self, most: int, draw: bool = True) -> tuple[int, list[int]] | None:
        """What the plan wants next. A draw that a crash could undo would bias the bet."""
        blocks = self.archive.store.block_count
        job = self.plan.next(most, draw)
        if self.archive.store.block_count > blocks:
            self._save()
        return job

    def note_asked(self, i: int, cells: Sequence[int]) -> None:
        """Store that these cells were asked for, so that `tell` accepts them after a restart."""
        for cell in cells:
            if cell not in self._failed_tries[i]:
                self._failed_tries[i][cell] = 0
                self.archive.store.add_score(self._rows[i].id, cell, math.nan)

    def read(self, name: Hashable, cells: Sequence[int], values: Iterable[Any]) -> CallResult:
        """Check what a call returned. A bad value is left out, and does not spoil the others."""
        held: dict[int, Any] = {}
        has_bools = False
        problem: Exception | None = None
        for cell, value in zip(cells, values, strict=True):
            if type(value) is bool or type(value) is float:  # The usual case is kept quick.
                held[cell] = float(value)
                has_bools = has_bools or type(value) is bool
                continue
            try:
                held[cell] = hold(value, name, self.examples.name(cell), "example")
            except TypeError as error:
                problem = problem or error
            else:
                has_bools = has_bools or is_bool(value)
        scores = {}
        for cell, score in zip(held, read_back(list(held.values())), strict=True):
            fault = self.scale.fault_of(score)
            if fault:
                example = self.examples.name(cell)
                text = f"Model {name!r} scored {score:g} on example {example!r}, which is {fault}"
                problem = problem or ValueError(text)
            else:
                scores[cell] = score
        return CallResult(scores, has_bools, problem)

    def take(self, i: int, result: CallResult) -> tuple[list[int], list[int]]:
        """Returns the cells to try again, and those whose failure now lasts. Call `review` next."""
        assert self._plan is not None
        store = self.archive.store
        row = self._rows[i]
        failed_tries = self._failed_tries[i]
        costs = {}
        again = []
        given_up = []
        for cell, score in result.scores.items():
            if math.isfinite(score):
                store.add_score(row.id, cell, score)
                failed_tries.pop(cell, None)
                if self.scale.observe(score, result.has_bools) or cell in row.costs:
                    self._is_stale = True
                costs[cell] = self.scale.cost(score)
                continue
            tries = TRIES if result.error is not None else min(failed_tries.get(cell, 0) + 1, TRIES)
            if tries != failed_tries.get(cell):
                failed_tries[cell] = tries
                store.add_score(row.id, cell, math.nan, tries)
            if tries < TRIES:
                again.append(cell)
            elif cell not in row.costs:
                given_up.append(cell)
                costs[cell] = self.scale.cost(math.nan)
        if result.has_bools and i not in self._gives_bools:
            self._gives_bools.add(i)
            store.note("bools", row.id, value=True)
            self._warnings |= self.scale.doubts()
        if given_up:
            self._note_failure(i, given_up[0], result.error)
            self._is_stale |= self._plan.rules.awaits_span and not self.scored
        if costs and not self._is_stale:
            self.scored += len(costs)
            row.failed.update(given_up)
            self._plan.tell(i, costs)
        return again, given_up

    def review(self) -> None:
        """Bring the plan and the file up to date. A warning can raise, so those come last."""
        was_stale = self._is_stale
        self._save()
        if was_stale:
            self._require_bounds()
            self._warnings |= self.scale.doubts()
        for topic, message in self._warnings.items():
            if topic not in self._warned:
                self._warned.add(topic)
                warn(message)

    def answers_of(self, model_id: int) -> Scores:
        """The scores that count for a model. A lasting failure is NaN."""
        scores = self._today(self.archive.store.scores_of(model_id))
        return scores.where(scores.is_answered())

    def _today(self, scores: Scores) -> Scores:
        """Stored reruns count only for a question about reruns."""
        about = self.rules.about
        return scores if about.has_reruns else scores.where(scores.cells < about.size)

    def _save(self) -> None:
        if self.plan.decided:
            self.plan.note_answer()
        self.archive.store.save()

    def _note_failure(self, i: int, cell: int, error: Exception | None) -> None:
        what = f"gave a NaN or an infinity {TRIES} times" if error is None else f"raised {error!r}"
        self._warnings.setdefault(
            "failure",
            f"Model {self.name_at(i)!r} {what} on example {self.examples.name(cell)!r}. The "
            "verdict and the leaderboard count such failures, and the next `run` tries them again.",
        )

    def _require_bounds(self) -> None:
        """Refuse to go on once the scores show that a needed `worst` is not implied."""
        about = self.rules.about
        if self.plan.rules.span == math.inf and self.scale.has_scores and not about.is_finite:
            raise ValueError(
                f"A proof with about={about.name!r} needs the worst possible score. "
                "Give it as `worst`, or let `score` return bools."
            )

    def _new_plan(self) -> ContestPlan:
        store = self.archive.store
        self.keys = list(self.models.names)
        ids = [self.archive.ids[key] for key in self.keys]
        stored = [store.scores_of(model) for model in ids]
        self._gives_bools = {i for i, model in enumerate(ids) if store.recall("bools", model)}
        self.scale.start_over()
        for i, scores in enumerate(stored):
            for extreme in scores.extremes():
                self.scale.observe(extreme, i in self._gives_bools)

        under_way = {} if self._plan is None else {row.id: row.under_way() for row in self._rows}
        self._rows: list[Row] = []
        self._failed_tries: list[dict[int, int]] = []  # By cell, where a model has no score yet.
        for model, scores in zip(ids, stored, strict=True):
            self._add_row(model, self._today(scores), under_way)
        self.scored = sum(len(row.costs) for row in self._rows)
        others = set(self.archive.all_ids().values()).difference(ids)
        self._scored_elsewhere = sum(len(self.answers_of(other).cells) for other in others)

        # An edited prompt needs other draws than those it was edited on, even with no checkpoint.
        prompts = [model for model in self.models.items.values() if isinstance(model, str)]
        rules = self.rules._replace(
            span=self.scale.span,
            awaits_span=self.scale.may_get_span,
            history=ascii([store.block_count, prompts]),
        )
        return self._make_plan(rules, self._rows, store)

    def _add_row(self, model: int, scores: Scores, under_way: Mapping[int, set[int]]) -> None:
        answers = scores.where(scores.is_answered())
        costs = self.scale.costs(answers.values).tolist()
        row = Row(model, dict(zip(answers.cells.tolist(), costs, strict=True)))
        row.pending = dict.fromkeys(sorted(under_way.get(model, set()) - row.costs.keys()))
        lacking = scores.where(np.isnan(scores.values))
        failed_tries = dict(zip(lacking.cells.tolist(), lacking.failed_tries.tolist(), strict=True))
        for cell, tries in failed_tries.items():
            if tries >= TRIES:
                row.failed.add(cell)
            else:
                row.ask(cell)
        self._rows.append(row)
        self._failed_tries.append(failed_tries)
