"""Takes each score of a Race or a Gate: checks it, stores it, and tells the plan."""

import contextlib
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...support.arguments import warn
from ...support.stored import refusal
from ..scoring.names import Roster
from ..scoring.scores import hold, is_bool, read_back
from .betting.about import RERUNS, TEST_SET
from .betting.row import Row
from .examples import Examples
from .failures import TRIES, is_answered
from .plans.plan import Blocks, ContestPlan
from .plans.rules import Rules
from .scale import Scale
from .scoreboard import Scoreboard
from .store.archive import Archive
from .store.store import Question


class PlanHooks(NamedTuple):
    """What differs between a Race and a Gate."""

    question: Callable[[Sequence[int]], Question]  # For the models with these ids.
    make_plan: Callable[[Rules, list[Row], Blocks], ContestPlan]
    on_decided: Callable[[], None]  # A chance to store something with the last scores.


class CallResult(NamedTuple):
    """What one model gave on some cells."""

    scores: dict[int, float]  # By cell. NaN and the infinities are failures.
    has_bools: bool = False
    problem: Exception | None = None  # With the first value that is no valid score.
    error: Exception | None = None  # What the call raised, in place of scores.


class Recorder:
    """Stands between the user's scores and the plan. It knows a model by its index in `keys`."""

    def __init__(
        self,
        models: Roster,
        examples: Examples,
        rules: Rules,
        scale: Scale,
        archive: Archive,
        hooks: PlanHooks,
    ) -> None:
        self.models = models
        self.examples = examples
        self.rules = rules
        self.scale = scale
        self.archive = archive
        self._passes = 1.0
        self._hooks = hooks
        self._board: Scoreboard | None = None
        self._warned: set[str] = set()

    @property
    def board(self) -> Scoreboard:
        """The scoreboard. It is built again after any change to the models or to the costs."""
        if self._board is None or self._board.is_stale:
            self._board = self._new_board()
        return self._board

    def allow_passes(self, passes: float) -> None:
        """Say how often the examples may be rerun. This plan and later ones stake for that."""
        self._passes = passes
        self.board.plan.passes = passes

    def reset(self) -> None:
        """The models or the store have changed."""
        self._board = None

    def name_at(self, i: int) -> Any:
        return self.models.names[self.keys[i]]

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Anything that draws or takes scores needs this."""
        with self.archive.store.opened() as has_changed:
            if has_changed:
                self.reset()
            self.require_bounds()
            yield

    def next(self, most: int, draw: bool = True) -> tuple[int, list[int]] | None:
        """What the plan wants next. Its draws are stored before that is scored."""
        board = self.board
        job = board.plan.next(most, draw)
        if board.plan.new_blocks:
            board.store_draws()
            if board.plan.decided:
                self._hooks.on_decided()
            self.archive.store.save()
        return job

    def read(self, name: Hashable, cells: Sequence[int], values: Iterable[Any]) -> CallResult:
        """Check what a call returned. A bad value is left out, and does not spoil the others."""
        scores: dict[int, Any] = {}
        has_bools = False
        is_plain = True
        problem: Exception | None = None
        for cell, value in zip(cells, values, strict=True):
            if type(value) is bool:
                scores[cell] = float(value)
                has_bools = True
            elif type(value) is float:
                scores[cell] = value
            else:
                is_plain = False
                try:
                    scores[cell] = hold(value, name, self.examples.name(cell), "example")
                except TypeError as error:
                    problem = problem or error
                else:
                    has_bools = has_bools or is_bool(value)
        if not is_plain:
            scores = dict(zip(scores, read_back(list(scores.values())), strict=True))
        for cell, score in list(scores.items()):
            fault = self.scale.fault_of(score)
            if fault and math.isfinite(score):
                example = self.examples.name(cell)
                text = f"Model {name!r} scored {score:g} on example {example!r}, which is {fault}"
                problem = problem or ValueError(text)
                del scores[cell]
        return CallResult(scores, has_bools, problem)

    def take(self, i: int, answers: CallResult) -> tuple[list[int], list[int]]:
        """Returns the cells to try again, and those whose failure now lasts. Call `review` next."""
        assert self._board is not None
        is_last_try = answers.error is not None
        return self._board.take(i, answers.scores, answers.has_bools, is_last_try)

    def review(self) -> None:
        """Bring the plan and the file up to date with the answers that were taken."""
        was_stale = self._board is not None and self._board.is_stale
        if self.board.plan.decided:
            self._hooks.on_decided()
        self.archive.store.save()
        if was_stale:
            self.require_bounds()
            if self.scale.is_beyond_bools:
                self._warn_once(
                    "worst",
                    "`score` gives bools, but also a number that is worse than any bool. So the "
                    "worst possible score is unknown, which costs more scores. Give it as `worst`.",
                )

    def remark_on(self, i: int, answers: CallResult, given_up: Sequence[int]) -> None:
        """Warn of what the user may not expect. A warning can raise, so this comes last."""
        if answers.has_bools and not self.scale.is_direction_given:
            self._warn_once(
                "direction",
                "`score` gives bools, and True counts as a cost, so the fewest Trues win. "
                "Pass `maximize=True` if True means right, or `maximize=False` if it means wrong.",
            )
        if not given_up:
            return
        what = f"gave a NaN or an infinity {TRIES} times"
        if answers.error is not None:
            what = f"raised {answers.error!r}"
        result = f"That counts as {self.scale.score_of_failure:g}"
        if math.isnan(self.scale.score_of_failure):
            result = "Without `worst` or `error_score`, it ranks below models with fewer failures"
        self._warn_once(
            "failure",
            f"Model {self.name_at(i)!r} {what} on example {self.examples.name(given_up[0])!r}. "
            f"{result}. The leaderboard counts such failures, and the next `run` tries them again.",
        )

    def require_bounds(self) -> None:
        """Refuse to go on once the scores show that a needed `worst` is not implied."""
        is_unbounded = self.board.good and self.scale.span == math.inf
        if is_unbounded and self.rules.about != TEST_SET:
            raise ValueError(
                f"A proof with about={self.rules.about!r} needs the worst possible score. "
                "Give it as `worst`, or let `score` return bools."
            )

    def check_stored(self, key: str, scores: np.ndarray) -> None:
        """Refuse stored scores that lie outside today's `perfect` and `worst`."""
        scores = scores[~np.isnan(scores)]
        if not len(scores):
            return
        for score in (scores.min(), scores.max()):
            fault = self.scale.fault_of(score)
            if fault:
                raise refusal(f"model {key} has a score of {score:g} there, which is {fault[:-1]}")

    def answers_of(self, model_id: int) -> tuple[np.ndarray, np.ndarray]:
        """The cells and the scores that count for a model. A lasting failure is NaN."""
        scores = self.archive.store.scores_of(model_id).below(self._cell_limit())
        answered = is_answered(scores.values, scores.failed_tries)
        return scores.cells[answered], scores.values[answered]

    def _cell_limit(self) -> float:
        """Stored reruns count only for a question about reruns."""
        return math.inf if self.rules.about == RERUNS else self.rules.size

    def _new_board(self) -> Scoreboard:
        self.keys = list(self.models.names)
        ids = [self.archive.ids[key] for key in self.keys]
        store = self.archive.store
        others = set(self.archive.all_ids().values()).difference(ids)
        self.scored_elsewhere = sum(len(self.answers_of(other)[0]) for other in others)
        # An edited prompt needs other draws than those it was edited on, even with no checkpoint.
        prompts = [model for model in self.models.items.values() if isinstance(model, str)]

        def make_plan(rows: list[Row], blocks: Blocks) -> ContestPlan:
            rules = self.rules._replace(
                span=self.scale.span,
                awaits_span=self.scale.may_get_span and not any(row.costs for row in rows),
                history=ascii([store.block_count, prompts]),
            )
            plan = self._hooks.make_plan(rules, rows, blocks)
            plan.passes = self._passes
            return plan

        under_way = [set() for _ in ids] if self._board is None else self._board.under_way()
        question = self._hooks.question(ids)
        limit = self._cell_limit()
        return Scoreboard(store, self.scale, ids, question, make_plan, limit, under_way)

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(message)
