"""The front door for fixed models on a fixed test set."""

import contextlib
import math
import weakref
import zlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np

from ..support import arguments
from ..support.arguments import FilePath, warn
from ..support.events import Events
from ..support.interrupts import Guard
from ..support.progress import bar
from ..support.stored import differences, refusal
from . import records
from .examples import Examples, plain_digest
from .leaderboard import Chooser, Standings
from .names import by_name, name_for
from .racing.ledger import FAILED, Ledger
from .racing.plan import Plan, Rules
from .scorer import Call, Keep, Next
from .scores import hold, read_back, require_nested, unbatch

if TYPE_CHECKING:
    import pandas
    from torch import Tensor

_SLACK = 1e-6  # By which rounding may take a score past `perfect`.


class Race(Chooser):
    """Finds the model with the best mean on a test set, and proves it, from few of the scores.

    No pair is scored twice. Once it is `decided`, then with the given `confidence` no model's mean
    over these examples is better than `best`'s by more than `tolerance`.

    A NaN or an infinity is a failure, and worse than any number: models rank by their failures
    first. If a failure should count as a wrong answer, return that score instead.

    Args:
        models: A dict by name, or a list, whose names are the places.
        examples: The same, or any sequence such as a dataset. It is read only where it is scored.
        score: `score(model, example)` gives a number or a bool, and may be `async`. None, for
            `ask` and `tell`.
        maximize: The numbers are scores, not costs.
        perfect: The best possible score. None is 0 for costs, and 1 for scores. With an infinite
            one, only scoring everything decides.
        tolerance: A model this near the best mean will do.
        confidence: How sure `decided` is.
        batch_size: If given, `score(model, examples)` gets a list of up to that many, and returns
            as many numbers.
        checkpoint: A file that keeps each score as it arrives, and is resumed from if it is there.
        seed: Fixes every draw. None takes one from torch's global generator if torch is loaded,
            and otherwise from the operating system.
        log_dir: A folder for TensorBoard curves by model name.
        workers: The calls of `score` that may be under way at once, as for a `Selector`.
        executor: A `concurrent.futures.Executor` to make the calls on.

    Examples:
        >>> def is_right(threshold, x):
        ...     return (x > threshold) == (x > 600)
        >>> race = torchdewa.Race(range(0, 1000, 50), range(1000), is_right, maximize=True, seed=0)
        >>> race.models[race.run()], race.decided, race.scored < 20 * 1000 / 5
        (600, True, True)
    """

    def __init__(
        self,
        models: Mapping[Any, Any] | Iterable[Any],
        examples: Any,
        score: Callable[[Any, Any], Any] | None = None,
        *,
        maximize: bool = False,
        perfect: float | None = None,
        tolerance: float = 0.0,
        confidence: float = 0.95,
        batch_size: int | None = None,
        checkpoint: FilePath | None = None,
        seed: int | None = None,
        log_dir: FilePath | None = None,
        workers: int | None = None,
        executor: Executor | None = None,
    ) -> None:
        super().__init__(score, maximize, tolerance, workers, executor)
        perfect = float(self._sign < 0) if perfect is None else arguments.real("perfect", perfect)
        if not self._sign * perfect < math.inf:
            raise ValueError(f"`perfect` must be the best possible score, but got {perfect}.")
        if not 0 < (confidence := arguments.real("confidence", confidence)) < 1:
            raise ValueError(f"`confidence` must be above 0 and below 1, but got {confidence:g}.")
        self._batched, self._examples = batch_size is not None, Examples(examples)
        self._rules = Rules(
            self._examples.size,
            self._sign * perfect,
            self._tolerance,
            confidence,
            arguments.integer("batch_size", 1 if batch_size is None else batch_size),
            arguments.seed_from(seed),
        )
        # By key. A model that is removed keeps its ledger, in case it comes back.
        self._ledgers: dict[str, Ledger] = {}
        self._digests: dict[str, int] = {}
        self._removed: dict[str, tuple[Any, Callable[[], Any]]] = {}
        self._file: records.File | None = None
        self._warned = False

        for name, model in by_name("models", models).items():
            self.add(name, model)
        if not self._models:
            raise ValueError("`models` is empty. Give at least one.")
        if checkpoint is not None:
            with (file := records.File(checkpoint)).opened():
                if record := file.read():
                    self._load(record)
                file.write(self._record())
            self._file = file
        self._events = None if log_dir is None else Events(log_dir, thinning=0.03)

    def run(self, budget: float = 1.0, *, progress: bool | None = None) -> Any:
        """Score until `decided`, or until the `budget` is spent. Returns `best`.

        If `score` raises, or you interrupt it, nothing is lost: call `run` again.

        Args:
            budget: The share of all the pairs that may have been scored in the end, never more.
            progress: Whether to show a bar. None shows one on a terminal or in a notebook.
        """
        with Guard() as guard, self._running(budget, progress) as (next_call, keep):
            self._scorer.run(next_call, keep, guard)
        return self.best

    async def run_async(self, budget: float = 1.0, *, progress: bool | None = None) -> Any:
        """`run`, inside a running event loop."""
        with self._running(budget, progress) as (next_call, keep):
            await self._scorer.run_async(next_call, keep)
        return self.best

    def ask(self) -> dict[Any, list[Any]]:
        """What to score next, by name: `{model: [example, ...]}`. It is empty once `decided`.

        A pair is asked for again until it is told, or is no longer needed.
        """
        wanted: dict[Any, list[Any]] = {}
        plan, size = self._plan(), 0
        busy = self._scorer.workers * self._rules.batch_size
        enough = max(plan.scored // 16, busy, len(self._keys) - plan.scored)
        plan.release()
        with Guard(), self._opened():
            while not plan.decided and (job := self._next(self._rules.size, size < enough)):
                name, size = self._models.names[self._keys[job[0]]], size + len(job[1])
                wanted.setdefault(name, []).extend(map(self._examples.name, job[1]))
        return wanted

    def tell(self, answers: Mapping[Any, Mapping[Any, Any]]) -> Any:
        """Take `{model: {example: score}}`, and return `best`.

        Any part of what was asked will do, in any order. If `answers` is refused, nothing changes.
        """
        require_nested(answers, "{model: {example: score}}")
        self._plan()
        columns, checked = {key: i for i, key in enumerate(self._keys)}, {}
        for name, scores in answers.items():
            if (key := self._models.key(name)) not in columns:
                raise ValueError(f"`answers` has model {name!r}, which is not in this Race.")
            places: list[Any] = [self._examples.place(example) for example in scores]
            for example, place in zip(scores, places, strict=True):
                if place not in (ledger := self._ledgers[key]).open:
                    cause = "was told before" if place in ledger.asked else "was not asked"
                    raise ValueError(
                        f"`answers` has example {example!r} of model {name!r}, which {cause}. "
                        "Answer what `ask()` returns, once."
                    )
            checked[columns[key]] = self._costs(name, places, scores.values())
        with Guard(), self._opened():
            for column, costs in checked.items():
                self._take(column, costs)
        self._log(self.scored, last=self.decided)
        return self.best

    @property
    def best(self) -> Any:
        """The name of the model that is most likely the best."""
        best = self._plan().best()
        return self._models.names[self._keys[best]]

    @property
    def decided(self) -> bool:
        """Whether it is proved that no other model is better by more than `tolerance`."""
        return self._plan().decided

    @property
    def scored(self) -> int:
        """The scores so far."""
        return self._plan().scored + self._scored_elsewhere

    def scores(self) -> "pandas.DataFrame":
        """All that was paid for: a row of `model`, `example`, and `score` or `cost`."""
        import pandas

        examples: list[Any] = []
        models, values = [], []
        for key, ledger in self._ledgers.items():
            places, costs = np.array(ledger.examples), np.array(ledger.costs)
            told = ~np.isnan(costs)
            models += [self._name_of(key)] * int(told.sum())
            examples += map(self._examples.name, places[told].tolist())
            values.append(np.where(costs == FAILED, np.nan, self._sign * costs + 0.0)[told])
        column = "score" if self._sign < 0 else "cost"
        return pandas.DataFrame({"model": models, "example": examples, column: np.hstack(values)})

    def add(self, name: Hashable, model: Any) -> None:
        """Add a model. All that was paid for the others still counts."""
        key, digest = self._models.key(name), plain_digest(model)
        # It may be the one that was removed, or that a checkpoint had.
        before = self._removed[key][1]() if key in self._removed else model
        back = self._digests.get(key) == digest and (digest != 0 or before is model)
        if not (back or key in self._models.names):
            with self._opened() as file:
                if file:
                    file.start_model(key, digest)
            self._ledgers[key], self._digests[key] = self._ledger(key), digest
        self._models.add(name, model)
        self._current: Plan | None = None

    def remove(self, name: Hashable) -> None:
        """Take a model out. Its scores count again if the same model is added under that name."""
        model = self._models.items.get(self._models.key(name))
        self._removed[self._models.remove(name, keep_one=True)] = name, _weakly(model)
        self._current = None

    def state_dict(self) -> dict[str, "Tensor"]:
        """All that was paid for, by name. The models and the examples are not in it."""
        return records.to_state_dict(self._record())

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Take over the scores of these names. A model that it lacks counts as new."""
        if self._file and self.scored:
            raise refusal(f"it would replace the scores in {self._file.path}. Name another file")
        with self._opened() as file:
            self._load(records.from_state_dict(state_dict))
            if file:
                file.write(self._record())

    def _plan(self) -> Plan:
        if self._current is None:
            self._keys = list(self._models.names)
            self._current = Plan(self._rules, [self._ledgers[key] for key in self._keys])
            everything = sum(ledger.scored for ledger in self._ledgers.values())
            self._scored_elsewhere = everything - self._current.scored
        return self._current

    @contextlib.contextmanager
    def _opened(self) -> Iterator[records.File | None]:
        with self._file.opened() if self._file else contextlib.nullcontext():
            yield self._file

    @contextlib.contextmanager
    def _running(self, budget: float, progress: bool | None) -> Iterator[tuple[Next, Keep]]:
        plan, models, examples = self._plan(), self._models, self._examples
        pairs = len(self._keys) * examples.size
        allowance = math.floor(arguments.share("budget", budget) * pairs + 1e-9) - plan.scored

        def next_call() -> Call | None:
            nonlocal allowance
            most = min(allowance, self._rules.batch_size)
            if most < 1 or plan.decided or not (job := self._next(most)):
                return None
            key, data = self._keys[job[0]], [examples.read(place) for place in job[1]]
            allowance -= len(data)
            return models.names[key], models.items[key], data if self._batched else data[0], job

        def keep(call: Call, result: Any) -> None:
            name, _, _, (column, places) = call
            scores = unbatch(result, len(places), name) if self._batched else [result]
            self._take(column, costs := self._costs(name, places, scores))
            if FAILED in costs.values() and not self._warned:
                self._warned = True
                warn(
                    f"Model {name!r} gave a NaN or an infinity, and ranks below every model "
                    "with fewer such failures. If the call is worth another try, raise an error "
                    "instead; if it should count as a wrong answer, return that score."
                )
            if shown.update(len(places)):
                shown.set_postfix_str(self._summary())
            if self._events:
                self._log(self.scored)

        plan.release()
        form = "{percentage:.1f}% of the pairs scored |{bar}| {n_fmt} in {elapsed}{postfix}"
        options = {"total": pairs, "initial": plan.scored, "mininterval": 0.5, "bar_format": form}
        with self._opened(), bar(progress, **options) as shown:
            yield next_call, keep
            if not shown.disable:
                shown.set_postfix_str(self._summary(), refresh=False)
        self._log(self.scored, last=True)

    def _next(self, most: int, draw: bool = True) -> tuple[int, list[int]] | None:
        if (job := self._plan().next(most, draw)) and self._file:
            self._file.write_draws(key := self._keys[job[0]], self._ledgers[key])
            for place in job[1]:
                self._examples.digest(place)  # Now, since `score` may change the example.
        return job

    def _costs(self, model: Hashable, places: list[int], scores: Iterable[Any]) -> dict[int, float]:
        names, floor, costs = map(self._examples.name, places), self._rules.floor, {}
        held = [
            hold(score, model, name, "example") for score, name in zip(scores, names, strict=True)
        ]
        for place, score in zip(places, read_back(held), strict=True):
            costs[place] = self._sign * score if math.isfinite(score) else FAILED
            if costs[place] < _least_cost(floor):
                raise ValueError(
                    f"Model {model!r} scored {score:g} on example {self._examples.name(place)!r}, "
                    f"which is better than `perfect`, {self._sign * floor + 0:g}. Give the best "
                    "possible score as `perfect`, and check `maximize`."
                )
        return costs

    def _take(self, column: int, costs: dict[int, float]) -> None:
        try:
            if self._file:
                digests = {place: self._examples.digest(place) for place in costs}
                self._file.write_costs(self._keys[column], costs, digests)
        finally:  # If the disk is full, `state_dict` still has them.
            self._plan().tell(column, costs)

    def _ledger(self, key: str) -> Ledger:
        return Ledger(self._rules.floor, zlib.crc32(key.encode(errors="backslashreplace")))

    def _settings(self) -> dict[str, Any]:
        own = {"protocol": "Race", "maximize": self._sign < 0, "floor": self._rules.floor}
        return own | {"seed": self._rules.seed} | self._examples.outline()

    def _record(self) -> records.Record:
        scored = set().union(*(k.asked - k.open.keys() for k in self._ledgers.values()))
        digests = {place: self._examples.digest(place) for place in sorted(scored)}
        entries = {key: ledger.table() for key, ledger in self._ledgers.items()}
        return records.Record(self._settings(), self._digests, digests, entries)

    def _load(self, record: records.Record) -> None:
        ours, theirs, floor = self._settings(), record.settings, self._rules.floor
        if changed := differences({name: ours[name] for name in ("protocol", "maximize")}, theirs):
            raise refusal(f"it has {changed}. Build this Race the same way")
        self._examples.require_same(theirs, record.examples)
        ledgers = {key: self._ledger(key) for key in (*self._models.names, *record.models)}
        for key, (examples, rows) in record.entries.items():
            if (rows[:, 0] < _least_cost(floor)).any():
                raise refusal(f"model {key} has a score there that is better than `perfect`")
            # Bets that were made for another `perfect` are void.
            ledgers[key].restore(examples, rows if theirs["floor"] == floor else rows[:, :1])
        for key in self._models.names.keys() & record.models.keys():
            if 0 != self._digests[key] != record.models[key] != 0 and ledgers[key].scored:
                warn(
                    f"Model {key} differs from the one of that name in the checkpoint, whose "
                    "scores it now has. If it is another model, give it another name."
                )
        own = {key: self._digests[key] for key in self._models.names}
        self._ledgers, self._digests = ledgers, own | record.models
        self._rules, self._current = self._rules._replace(seed=theirs["seed"]), None

    def _name_of(self, key: str) -> Any:
        if key in self._models.names:
            return self._models.names[key]
        return self._removed[key][0] if key in self._removed else name_for(key)

    def _standings(self) -> tuple[Sequence[str], Standings]:
        standings = self._plan().standings()
        return self._keys, standings

    def _counts(self) -> dict[str, Sequence[int]]:
        ledgers = self._plan().ledgers
        return {"scored": [k.scored for k in ledgers], "failures": [k.failures for k in ledgers]}


def _least_cost(floor: float) -> float:
    return floor - _SLACK * max(abs(floor), 1)


def _weakly(model: Any) -> Callable[[], Any]:
    """So that a removed model can leave the memory."""
    try:
        return weakref.ref(model)
    except TypeError:
        return lambda: model
