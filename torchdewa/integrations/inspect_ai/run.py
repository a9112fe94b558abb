"""One Inspect run, with a task for each entry, whose samples a Race or a Gate chooses."""

import asyncio
import contextvars
import copy
import math
import os
from collections import Counter
from collections.abc import Hashable, Mapping
from concurrent.futures import BrokenExecutor
from typing import Any

import inspect_ai
from inspect_ai import Task, TaskSource, task_with
from inspect_ai.dataset import MemoryDataset, Sample
from inspect_ai.log import EvalLog

from ...selection.race import Gate, Race
from . import entries, logs, samples
from .feed import SampleFeed, TaskEnded
from .fingerprints import Entry
from .scores import Headline

_USUAL_CONNECTIONS = 20  # Where Inspect's adaptive limit for a model starts.
_REFUSED_OPTIONS = {
    "sample_id": "Filter the task's dataset instead.",
    "sample_shuffle": "The race shuffles the samples. For a random part, shuffle the dataset.",
    "task_retry_attempts": "Use `retry_on_error`, or run again with the same `checkpoint`.",
    "task_args": "Call your task's function with them.",
}


class _Stop(BrokenExecutor):
    """Ends the race. Unlike other exceptions, it does not count as a failure of the entry."""


class InspectRun(TaskSource):
    """The race runs on Inspect's event loop, from when the first task is ready for samples.

    Args:
        passes: How often an entry may go through the samples.

    Attributes:
        entries, examples: The models and the examples to build the Race or Gate with.
    """

    def __init__(
        self,
        task: Task,
        models: Any,
        solvers: Any,
        prompts: Any,
        options: Mapping[str, Any],
        passes: float,
    ) -> None:
        _check(task, options)
        by_id = samples.by_id(task, options.get("limit"))
        self.examples = samples.as_examples(by_id)
        self._tasks = entries.build(task, models, solvers, prompts, options)
        applied = (*entries.APPLIED_OPTIONS, "limit")
        self._passes = passes
        self._options = {key: value for key, value in options.items() if key not in applied}
        self._options["max_tasks"] = len(self._tasks)  # They wait for each other.
        self.entries = {name: Entry(own, self._options) for name, own in self._tasks.items()}

        # The Race hands `score` the objects, and not their names.
        self._name_of = {id(entry): name for name, entry in self.entries.items()}
        self._id_of = {id(sample): sample_id for sample_id, sample in by_id.items()}
        self._feeds = {
            name: SampleFeed(own.epochs or 1, self._start_race) for name, own in self._tasks.items()
        }
        self._headlines = {name: Headline(own) for name, own in self._tasks.items()}
        self._unscored: dict[tuple[Hashable, samples.SampleId], str] = {}  # With the cause.
        self._runs: Counter[tuple[Hashable, samples.SampleId]] = Counter()
        self._racing: asyncio.Task[None] | None = None
        self._error: BaseException | None = None
        self._is_finished = False

    @property
    def workers(self) -> int:
        """Enough samples under way to keep each entry's connections busy."""
        total = 0
        for task in self._tasks.values():
            limits = [self._options.get("max_samples"), task.max_samples]
            limits += [self._options.get("max_connections"), task.config.max_connections]
            limits += [task.model.config.max_connections] if task.model else []
            connections = next((limit for limit in limits if limit), _USUAL_CONNECTIONS)
            total += max(connections // (task.epochs or 1), 1)
        return total

    async def score(self, entry: Entry, sample: Sample) -> float:
        """The Race's `score`. It gives NaN for a sample that Inspect leaves unscored."""
        name = self._name_of[id(entry)]
        sample_id = self._id_of[id(sample)]
        if (name, sample_id) in self._unscored:  # The Race tries again, but Inspect has done so.
            return math.nan
        self._runs[name, sample_id] += 1
        count = self._runs[name, sample_id]
        try:
            # The ids in a log must differ, so a rerun gets one of its own.
            own_id = sample_id if count == 1 else f"{sample_id} (run {count})"
            ready = await samples.ready_to_run(own_id, sample)
            epochs = await self._feeds[name].run(ready)
            value = self._headlines[name].score(epochs)
        except Exception as error:
            raise _Stop from error
        if not math.isfinite(value):
            causes = [epoch.error.message for epoch in epochs if epoch.error]
            self._unscored[name, sample_id] = causes[0] if causes else "its scorer gave no score"
        return value

    def last_failure(self) -> str:
        """A sentence with its cause, or nothing."""
        if not self._unscored:
            return ""
        (name, sample_id), cause = next(reversed(self._unscored.items()))
        return f"The last to fail was sample {sample_id!r} of {name!r}: {cause}"

    def evaluate(self, contest: Race | Gate, budget: float, maximize: bool) -> dict[Any, EvalLog]:
        """Run the race inside `inspect_ai.eval`. Returns the logs by entry."""
        if contest.decided and not contest.leaderboard().failures.any():
            return {}
        self._contest = contest
        self._budget = budget
        self._user_context = contextvars.copy_context()
        # Each task has its model. Several in INSPECT_EVAL_MODEL would each run every task.
        written = inspect_ai.eval(self, model=None, **self._options)

        by_entry = {name: log for log in written for name in self._entries_of(log)}
        by_entry = {name: by_entry[name] for name in self._tasks if name in by_entry}
        if self._error is not None and not isinstance(self._error, TaskEnded):
            raise self._error
        logs.require_success(by_entry, self.last_failure())
        if not self._is_finished:
            raise KeyboardInterrupt  # Inspect has caught it, and has ended the run.
        metric = next((own.name for own in self._headlines.values() if own.name), None)
        return logs.with_outcome(by_entry, contest, metric, maximize)

    def initial_tasks(self) -> list[Task]:
        tasks = []
        for place, (name, entry) in enumerate(self._tasks.items()):
            task = task_with(copy.copy(entry), dataset=self._feeds[name])
            task.dataset = MemoryDataset([], entry.dataset.name, entry.dataset.location)
            runs = len(self.examples) * (entry.epochs or 1) * max(self._passes, 1)
            task.fail_on_error = _as_count(entry.fail_on_error, runs)
            logs.describe(task, name, place, len(self.examples))
            tasks.append(task)
        return tasks

    async def task_complete(self, log: EvalLog) -> None:
        """If a task ends before the race does, no one may be left waiting for it."""
        for name in self._entries_of(log) or self._feeds:
            self._feeds[name].close()

    def _entries_of(self, log: EvalLog) -> list[Hashable]:
        """The log's entry, or none if the log is too incomplete to say."""
        place = logs.place_in(log)
        return [] if place is None else [list(self._tasks)[place]]

    def _start_race(self) -> None:
        if self._racing is None:
            # In the user's context, since it belongs to none of the tasks.
            self._racing = self._user_context.run(asyncio.ensure_future, self._race())

    async def _race(self) -> None:
        try:
            await self._contest.run_async(self._budget, progress=False)
            self._is_finished = True
        except _Stop as stop:
            self._error = stop.__cause__
        except Exception as error:
            if self._unscored and type(error) is RuntimeError:  # Only Inspect knows the cause.
                error.args = (f"{error} {self.last_failure()}",)
            self._error = error
        finally:
            for feed in self._feeds.values():
                feed.close()


def _as_count(fail_on_error: bool | float | None, runs: float) -> bool | float | None:
    """Inspect would take a fraction of the few samples raced. It is meant of all the `runs`."""
    if isinstance(fail_on_error, float) and 0 < fail_on_error < 1:
        return max(fail_on_error * runs, 1.0)
    return fail_on_error


def _check(task: Any, options: Mapping[str, Any]) -> None:
    if not isinstance(task, Task):
        cure = " Call your task's function to get one." if callable(task) else ""
        raise TypeError(f"`task` must be an Inspect Task, but got {type(task).__name__}.{cure}")
    if not task.scorer or options.get("score") is False or options.get("run_samples") is False:
        raise ValueError("A race needs scores. Give the task a scorer, and let Inspect run it.")
    for name, cure in _REFUSED_OPTIONS.items():
        if options.get(name) not in (None, False, {}):
            raise TypeError(f"A race cannot take `{name}`. {cure}")
    display = options.get("display") or os.environ.get("INSPECT_DISPLAY")
    if display == "conversation" or options.get("trace"):
        raise ValueError(
            "The display 'conversation' runs one task at a time, and the entries must run "
            "together. Choose another `display`."
        )
