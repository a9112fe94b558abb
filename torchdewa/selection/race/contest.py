"""What a Race and a Gate share: fixed models on a test set, scored until a proof is complete."""

import contextlib
import math
import sys
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np

from ...support import arguments
from ...support.arguments import FilePath, warn
from ...support.events import Events
from ...support.interrupts import Guard
from ...support.progress import bar
from ..scoring.leaderboard import Chooser, Standings
from ..scoring.names import Named, by_name, name_for
from ..scoring.scores import require_nested
from .betting.about import POPULATION, RERUNS, TEST_SET
from .betting.row import Row
from .calls import Calls
from .examples import Examples
from .plans.plan import Blocks, ContestPlan
from .plans.rules import Rules
from .recorder import CallResult, PlanHooks, Recorder
from .scale import Scale
from .store.archive import Archive
from .store.store import Question
from .verdict import Facts

if TYPE_CHECKING:
    import pandas
    from torch import Tensor

_BAR = {
    "bar_format": "{percentage:.1f}% of the pairs |{bar}| {elapsed}{postfix}",
    "mininterval": 0.5,
}
_ASK_GROWTH = 1 / 16  # `ask` gives this share of the scores so far, or enough for the workers.


_LOG_GROWTH = 0.03  # The curves get a point whenever the scores have grown by this share.


class _NotGiven(int):
    """The default of `maximize`. It acts and prints as False, but differs from a given False."""

    def __repr__(self) -> str:
        return "False"


NOT_GIVEN: Any = _NotGiven()


class Contest(Chooser):
    """The base of both. The subclasses document the arguments, and say which plan to follow."""

    def __init__(
        self,
        models: Named,
        examples: Any,
        score: Callable[[Any, Any], Any] | None,
        *,
        maximize: bool,
        perfect: float | None,
        worst: float | None,
        about: str,
        tolerance: float,
        confidence: float,
        error_score: float | str,
        batch_size: int | None,
        min_batch: int,
        version: Any,
        fingerprint: bool | Callable[[Any], str | None],
        seed: int | None,
        workers: int | None,
        executor: Executor | None,
    ) -> None:
        is_direction_given = not isinstance(maximize, _NotGiven)
        if not is_direction_given:
            maximize = False
        super().__init__(score, maximize, tolerance, confidence, workers, executor)
        self._scale = Scale(self._sign, is_direction_given, perfect, worst, error_score)
        self._examples = Examples(examples)
        min_batch = arguments.integer("min_batch", min_batch)
        self._is_batched = batch_size is not None or min_batch > 1
        self._rules = Rules(
            size=self._examples.size,
            about=arguments.choice("about", about, TEST_SET, RERUNS, POPULATION),
            tolerance=self._tolerance,
            confidence=self._confidence,
            batch_size=_batch_size(batch_size, min_batch, self._examples.size),
            min_batch=min_batch,
            seed=arguments.seed_from(seed),
            has_floor=self._scale.floor > -math.inf,
        )
        if about != TEST_SET and not self._rules.has_floor:
            raise ValueError(f"With about={about!r}, `perfect` must be a finite number.")
        if not callable(fingerprint):
            fingerprint = arguments.flag("fingerprint", fingerprint)
        self._archive = Archive(self._models, self._examples, score, fingerprint, _text_of(version))
        hooks = PlanHooks(self._question, self._make_plan, self._on_decided)
        self._recorder = Recorder(
            self._models, self._examples, self._rules, self._scale, self._archive, hooks
        )
        self._removed_names: dict[str, Hashable] = {}

        for name, model in by_name("models", models).items():
            self._models.add(name, model)
        if not self._models:
            raise ValueError("`models` is empty. Give at least one.")

    def _open(self, checkpoint: FilePath | None, log_dir: FilePath | None) -> None:
        """The end of the constructor. It comes after all the checks, since it touches files."""
        self._archive.add(self._models.items)
        if checkpoint is not None:
            self._archive.open_file(checkpoint, self._recorder.check_stored)
        self._events = None if log_dir is None else Events(log_dir, thinning=_LOG_GROWTH)

    def ask(self) -> dict[Any, list[Any]]:
        """What to score next, by name: `{model: [example, ...]}`. It is empty at the end.

        A pair is asked for again until it is told, or is no longer needed.
        """
        wanted: dict[int, dict[int, None]] = {}
        with Guard(), self._recorder.opened():
            plan = self._recorder.board.plan
            plan.release()
            spent = plan.spent()
            busy = self._scorer.workers * self._usual_call_size()
            lacking = max(int(spent * _ASK_GROWTH), busy, len(self._recorder.keys) - spent)
            while job := self._recorder.next(sys.maxsize, draw=lacking > 0):
                self._archive.store.require_writable()
                i, cells = job
                self._recorder.board.store_asked(i, cells)
                wanted.setdefault(i, {}).update(dict.fromkeys(c % self._rules.size for c in cells))
                lacking -= len(cells)
        return {
            self._recorder.name_at(i): [self._examples.name(place) for place in sorted(wanted[i])]
            for i in sorted(wanted)
        }

    @property
    def decided(self) -> bool:
        """Whether the answer is proved."""
        board = self._recorder.board
        has_only_failures = board.scored > 0 and board.good == 0
        return board.plan.decided and not has_only_failures

    @property
    def scored(self) -> int:
        """The scores so far that count for these examples, also those of models that have left."""
        return self._recorder.board.scored + self._recorder.scored_elsewhere

    def scores(self) -> "pandas.DataFrame":
        """All that `scored` counts: a row of `model`, `example`, and `score` or `cost`.

        A lasting failure is NaN. Under `about="reruns"`, a pair has a row for each rerun.
        """
        import pandas

        models: list[Any] = []
        examples: list[Any] = []
        values = []
        for key, model_id in self._archive.all_ids().items():
            cells, scores = self._recorder.answers_of(model_id)
            models += [self._name_of(key)] * len(cells)
            examples += map(self._examples.name, cells.tolist())
            values.append(scores)
        column = "score" if self._sign < 0 else "cost"
        return pandas.DataFrame({"model": models, "example": examples, column: np.hstack(values)})

    def add(self, name: Hashable, model: Any) -> None:
        """Add a model. All that was paid for the others still counts."""
        key = self._models.add(name, model)
        try:
            self._archive.add({key: model})
        except BaseException:
            self._models.remove(name)
            raise
        self._scorer.forget()
        self._recorder.reset()

    def remove(self, name: Hashable) -> None:
        """Take a model out. Its scores count again if the same model is added under that name."""
        model = self._models.items.get(self._models.key(name))
        key = self._models.remove(name, keep_one=True)
        self._archive.remove(key, model)
        self._removed_names[key] = name
        self._recorder.reset()

    def state_dict(self) -> dict[str, "Tensor"]:
        """All that was paid for, and the proof so far. The models and examples are not in it."""
        return self._archive.state_dict()

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Take over its scores, as from a `checkpoint`. What has changed is scored again."""
        self._archive.load_state_dict(state_dict, self._recorder.check_stored)
        self._recorder.reset()

    def _usual_call_size(self) -> int:
        """A batch that could take the whole test set says nothing about how much to ask for."""
        rules = self._rules
        return rules.batch_size if rules.batch_size < rules.size else rules.least_step

    def _question(self, ids: Sequence[int]) -> Question:
        raise NotImplementedError

    def _make_plan(self, rules: Rules, rows: list[Row], blocks: Blocks) -> ContestPlan:
        raise NotImplementedError

    def _on_decided(self) -> None:
        """Called once the answer is proved, before the last scores are saved."""

    def _run(self, budget: float, progress: bool | None) -> None:
        with Guard() as guard, self._running(budget, progress) as calls:
            self._scorer.run(calls.next, calls.keep, calls.fail, guard)

    async def _run_async(self, budget: float, progress: bool | None) -> None:
        with self._running(budget, progress) as calls:
            await self._scorer.run_async(calls.next, calls.keep, calls.fail)

    def _tell(self, answers: Mapping[Any, Mapping[Any, Any]]) -> None:
        require_nested(answers, "{model: {example: score}}")
        with Guard(), self._recorder.opened():
            checked = [self._check_answers(name, scores) for name, scores in answers.items()]
            self._archive.store.require_writable()
            outcomes = [self._recorder.take(i, own) for i, own in checked]
            self._recorder.review()
        for (i, own), (_, given_up) in zip(checked, outcomes, strict=True):
            self._recorder.remark_on(i, own, given_up)
        self._log(self.scored, last=self.decided)

    def _check_answers(self, name: Hashable, answers: Mapping[Any, Any]) -> tuple[int, CallResult]:
        rows = self._recorder.board.plan.rows
        key = self._models.key(name)
        if key not in self._recorder.keys:
            kind = type(self).__name__
            raise ValueError(f"`answers` has model {name!r}, which is not in this {kind}.")
        i = self._recorder.keys.index(key)
        # Of an example's pending reruns, the first is answered first.
        pending = {cell % self._rules.size: cell for cell in sorted(rows[i].pending, reverse=True)}
        cells = []
        for example in answers:
            place = self._examples.place(example)
            if place not in pending:
                cause = "was told before" if place in rows[i].costs else "was not asked"
                raise ValueError(
                    f"`answers` has example {example!r} of model {name!r}, which {cause}. "
                    "Answer what `ask()` returns, once."
                )
            cells.append(pending[place])
        checked = self._recorder.read(name, cells, answers.values())
        if checked.problem is not None:
            raise checked.problem
        return i, checked

    @contextlib.contextmanager
    def _running(self, budget: float, progress: bool | None) -> Iterator[Calls]:
        is_rerun = self._rules.about == RERUNS
        budget = (arguments.positive if is_rerun else arguments.share)("budget", budget)
        pairs = len(self._models) * self._rules.size
        allowed = arguments.allowed_by(budget, pairs)
        with self._recorder.opened():
            plan = self._recorder.board.plan
            plan.release()
            self._recorder.allow_passes(budget)
            spent = plan.spent()
            with bar(progress, total=max(allowed, pairs), initial=spent, **_BAR) as shown:

                def on_scores(count: int) -> None:
                    if shown.update(count):
                        shown.set_postfix_str(self._summary())
                    if self._events:
                        self._log(self.scored)

                calls = Calls(self._recorder, self._is_batched, max(allowed - spent, 0), on_scores)
                try:
                    yield calls
                finally:
                    if calls.made:
                        self._archive.note_side_effects()
                    with contextlib.suppress(Exception):  # The first error matters most.
                        self._archive.store.save()
                if not shown.disable:
                    shown.set_postfix_str(self._summary(), refresh=False)
        calls.require_some_score()
        self._log(self.scored, last=True)
        if not (calls.made or self.decided):
            warn(self._why_nothing_was_scored(budget, allowed))

    def _why_nothing_was_scored(self, budget: float, allowed: int) -> str:
        spent = self._recorder.board.plan.spent()
        if spent == len(self._models) * self._rules.size and self._rules.about != RERUNS:
            return f"`run` scored nothing, since no example is left. {self}"
        cure = "a larger `budget`"
        if self._rules.min_batch > 1:
            cure += " or a smaller `min_batch`"
        return (
            f"`run` scored nothing: a budget of {budget:g} allows {allowed:,} scores in all, and "
            f"{spent:,} are paid for. Give {cure}."
        )

    def _name_of(self, key: str) -> Any:
        if key in self._models.names:
            return self._models.names[key]
        return self._removed_names[key] if key in self._removed_names else name_for(key)

    def _standings(self) -> tuple[Sequence[str], Standings]:
        standings = self._recorder.board.plan.standings()
        estimate = self._scale.signed_scores(standings.estimate)
        return self._recorder.keys, standings._replace(estimate=estimate, decided=self.decided)

    def _facts(self) -> Facts:
        failures = sum(self._counts()["failures"])
        return Facts(self._recorder.keys, failures, self._recorder.board.good > 0)

    def _counts(self) -> dict[str, Sequence[int]]:
        board = self._recorder.board
        return {
            "scored": [len(row.costs) for row in board.plan.rows],
            "failures": [len(board.lasting_failures(i)) for i in range(len(self._recorder.keys))],
        }


def _batch_size(batch_size: int | None, min_batch: int, size: int) -> int:
    if batch_size is None:
        return 1 if min_batch == 1 else max(size, min_batch)
    batch_size = arguments.integer("batch_size", batch_size)
    if batch_size < min_batch:
        raise ValueError(
            f"`min_batch` is {min_batch}, which is more than `batch_size`, {batch_size}. "
            "Raise `batch_size`, or leave it out."
        )
    return batch_size


def _text_of(version: Any) -> str | None:
    """`version` as text. It must be the same in every process, so other objects are refused."""
    if version is None:
        return None
    parts = [arguments.plain(part) for part in (version if type(version) is tuple else [version])]
    if not all(isinstance(part, str | int | float) for part in parts):
        got = type(version).__name__
        raise TypeError(f"`version` must be a string or a number, but got {got}.")
    return ", ".join(map(repr, parts))
