"""What a Race and a Gate share: fixed models on a test set, scored until a proof is complete."""

import contextlib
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
from ...support.text import shortened
from ..scoring.leaderboard import Chooser, Standings
from ..scoring.names import Named, by_name, name_for
from ..scoring.scores import require_nested
from .about import about_for
from .betting.row import Row
from .calls import Calls
from .examples import Examples
from .plans.plan import ContestPlan
from .plans.rules import Rules
from .report import as_code, report
from .scale import Scale
from .state import CallResult, RaceState
from .store.archive import Archive
from .store.store import Store

if TYPE_CHECKING:
    import pandas
    from torch import Tensor

_BAR = {
    "bar_format": "{percentage:.1f}% of the pairs |{bar}| {elapsed}{postfix}",
    "mininterval": 0.5,
}
_ASK_GROWTH = 1 / 16  # `ask` gives this share of the scores so far, or enough for the workers.
_LOG_GROWTH = 0.03  # The curves get a point whenever the scores have grown by this share.
_NAME_WIDTH = 40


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
        groups: Any,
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
        scale = Scale(self._sign, is_direction_given, perfect, worst, error_score)
        examples = Examples(examples)
        group_of = None if groups is None else examples.groups_of(groups)
        min_batch = arguments.integer("min_batch", min_batch)
        self._is_batched = batch_size is not None or min_batch > 1
        rules = Rules(
            size=examples.size,
            about=about_for(about, examples.size, group_of),
            tolerance=self._tolerance,
            confidence=self._confidence,
            batch_size=_batch_size(batch_size, min_batch, examples.size),
            min_batch=min_batch,
            seed=arguments.seed_from(seed),
            sign=scale.sign,
            floor=scale.floor,
        )
        if not (rules.about.is_finite or rules.has_floor):
            raise ValueError(f"With about={about!r}, `perfect` must be a finite number.")
        if not callable(fingerprint):
            fingerprint = arguments.flag("fingerprint", fingerprint)
        archive = Archive(self._models, examples, scale, score, fingerprint, _text_of(version))
        self._state = RaceState(self._models, examples, rules, scale, archive, self._make_plan)
        self._removed_names: dict[str, Hashable] = {}

        for name, model in by_name("models", models).items():
            self._models.add(name, model)
        if not self._models:
            raise ValueError("`models` is empty. Give at least one.")

    def _open(self, checkpoint: FilePath | None, log_dir: FilePath | None) -> None:
        """The end of the constructor. It comes after all the checks, since it touches files."""
        self._state.archive.add(self._models.items)
        if checkpoint is not None:
            self._state.archive.open_file(checkpoint)
        self._events = None if log_dir is None else Events(log_dir, thinning=_LOG_GROWTH)

    def __str__(self) -> str:
        return self._sentences(self._shown_names(_NAME_WIDTH))

    def report(self) -> str:
        """Markdown for a pull request: the verdict, a table, and the examples that differ most.

        Names and examples are in code spans, so that they stay text.
        """
        verdict = self._sentences([as_code(name) for name in self._models.names.values()])
        return report(self._state, self._title(), verdict, self._standings()[1])

    def ask(self) -> dict[Any, list[Any]]:
        """What to score next, by name: `{model: [example, ...]}`. It is empty at the end.

        A pair is asked for again until it is told, or is no longer needed.
        """
        state = self._state
        wanted: dict[int, set[int]] = {}
        with state.archive.store.turn(), Guard(), state.opened():
            state.plan.release()
            spent = state.plan.spent()
            busy = self._scorer.workers * state.rules.usual_call_size
            lacking = max(int(spent * _ASK_GROWTH), busy, len(self._models) - spent)
            while job := state.next(sys.maxsize, draw=lacking > 0):
                state.archive.prepare_to_pay()
                i, cells = job
                state.note_asked(i, cells)
                wanted.setdefault(i, set()).update(cell % state.rules.size for cell in cells)
                lacking -= len(cells)
        return {
            state.name_at(i): [state.examples.name(place) for place in sorted(wanted[i])]
            for i in sorted(wanted)
        }

    @property
    def decided(self) -> bool:
        """Whether the answer is proved."""
        state = self._state
        return state.plan.decided and (state.scale.has_scores or not state.scored)

    @property
    def scored(self) -> int:
        """The scores so far that count for these examples, also those of models that have left."""
        return self._state.count_scores()

    def scores(self) -> "pandas.DataFrame":
        """All that `scored` counts: a row of `model`, `example`, and `score` or `cost`.

        A lasting failure is NaN. Under `about="reruns"`, a pair has a row for each rerun.
        """
        import pandas

        models: list[Any] = []
        examples: list[Any] = []
        values = []
        for key, model_id in self._state.archive.all_ids().items():
            cells, scores, _ = self._state.answers_of(model_id)
            models += [self._name_of(key)] * len(cells)
            examples += map(self._state.examples.name, cells.tolist())
            values.append(scores)
        column = "score" if self._sign < 0 else "cost"
        return pandas.DataFrame({"model": models, "example": examples, column: np.hstack(values)})

    def add(self, name: Hashable, model: Any) -> None:
        """Add a model. All that was paid for the others still counts."""
        key = self._models.add(name, model)
        try:
            self._state.archive.add({key: model})
        except BaseException:
            self._models.remove(name)
            raise
        self._scorer.forget()
        self._state.reset()

    def remove(self, name: Hashable) -> None:
        """Take a model out. Its scores count again if the same model is added."""
        model = self._models.items.get(self._models.key(name))
        key = self._models.remove(name, keep_one=True)
        self._state.archive.remove(key, model)
        self._removed_names[key] = name
        self._state.reset()

    def state_dict(self) -> dict[str, "Tensor"]:
        """All that was paid for, and the proof so far. The models and examples are not in it."""
        return self._state.archive.state_dict()

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Take over its scores, as from a `checkpoint`. What has changed is scored again."""
        try:
            self._state.archive.load_state_dict(state_dict)
        finally:  # A warning may have raised after the store was replaced.
            self._state.reset()

    def _make_plan(self, rules: Rules, rows: list[Row], store: Store) -> ContestPlan:
        raise NotImplementedError

    def _sentences(self, names: Sequence[str]) -> str:
        """The verdict, with the models' names shown like this."""
        raise NotImplementedError

    def _title(self) -> str:
        raise NotImplementedError

    def _shown_names(self, width: int) -> list[str]:
        return [shortened(key, width) for key in self._models.names]

    def _run(self, budget: float, progress: bool | None) -> None:
        turn = self._state.archive.store.turn()  # Ctrl-C may end the wait for it.
        with turn, Guard() as guard, self._running(budget, progress) as calls:
            self._scorer.run(calls.next, calls.keep, calls.fail, guard)

    async def _run_async(self, budget: float, progress: bool | None) -> None:
        await self._state.archive.store.await_turn()
        with self._state.archive.store.turn(), self._running(budget, progress) as calls:
            await self._scorer.run_async(calls.next, calls.keep, calls.fail)

    def _tell(self, answers: Mapping[Any, Mapping[Any, Any]]) -> None:
        require_nested(answers, "{model: {example: score}}")
        state = self._state
        with state.archive.store.turn(), Guard(), state.opened():
            checked = [self._check_answers(name, scores) for name, scores in answers.items()]
            state.archive.prepare_to_pay()
            for i, result in checked:
                state.take(i, result)
            state.review()
        self._log(self.scored, last=self.decided)

    def _check_answers(self, name: Hashable, answers: Mapping[Any, Any]) -> tuple[int, CallResult]:
        state = self._state
        key = self._models.key(name)
        if key not in state.keys:
            kind = type(self).__name__
            raise ValueError(f"`answers` has model {name!r}, which is not in this {kind}.")
        i = state.keys.index(key)
        row = state.plan.rows[i]
        # Of an example's pending reruns, the first is answered first.
        pending = {cell % state.rules.size: cell for cell in sorted(row.pending, reverse=True)}
        cells = []
        for example in answers:
            place = state.examples.place(example)
            if place not in pending:
                cause = "was told before" if place in row.costs else "was not asked"
                raise ValueError(
                    f"`answers` has example {example!r} of model {name!r}, which {cause}. "
                    "Answer what `ask()` returns, once."
                )
            cells.append(pending[place])
        checked = state.read(name, cells, answers.values())
        if checked.problem is not None:
            raise checked.problem
        return i, checked

    @contextlib.contextmanager
    def _running(self, budget: float, progress: bool | None) -> Iterator[Calls]:
        state = self._state
        has_reruns = state.rules.about.has_reruns
        budget = (arguments.positive if has_reruns else arguments.share)("budget", budget)
        pairs = len(self._models) * state.rules.size
        allowed = arguments.allowed_by(budget, pairs)
        with state.opened():
            if state.archive.notice_edits():
                state.reset()
                self._scorer.forget()
            state.plan.release()
            state.allow_passes(budget)
            spent = state.plan.spent()
            with bar(progress, total=max(allowed, pairs), initial=spent, **_BAR) as shown:

                def on_scores(count: int) -> None:
                    if shown.update(count):
                        shown.set_postfix_str(self._summary())
                    if self._events:
                        self._log(self.scored)

                calls = Calls(state, self._is_batched, max(allowed - spent, 0), on_scores)
                try:
                    yield calls
                finally:
                    with contextlib.suppress(Exception):  # The first error matters most.
                        if calls.made:
                            state.archive.note_side_effects()
                        state.archive.store.save()
                if not shown.disable:
                    shown.set_postfix_str(self._summary(), refresh=False)
        calls.require_some_score()
        self._log(self.scored, last=True)
        if not (calls.made or self.decided):
            warn(self._why_nothing_was_scored(budget, allowed))

    def _why_nothing_was_scored(self, budget: float, allowed: int) -> str:
        rules = self._state.rules
        spent = self._state.plan.spent()
        if spent == len(self._models) * rules.size and not rules.about.has_reruns:
            return f"`run` scored nothing, since no example is left. {self}"
        cure = "a larger `budget`"
        if rules.min_batch > 1:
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
        standings = self._state.plan.standings()
        assert standings.estimate_interval is not None
        return self._state.keys, standings._replace(
            decided=self.decided,
            estimate=self._state.scale.signed_scores(standings.estimate),
            estimate_interval=self._state.scale.signed_scores(standings.estimate_interval),
        )

    def _counts(self) -> dict[str, Sequence[int]]:
        rows = self._state.plan.rows
        scored = [len(row.costs) for row in rows]
        return {"scored": scored, "failures": [len(row.failed) for row in rows]}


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
