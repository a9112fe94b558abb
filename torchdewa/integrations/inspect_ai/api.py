"""`race` and `gate`, and what they return."""

import warnings
from collections.abc import Mapping
from typing import Any, TypeVar

from inspect_ai import Task
from inspect_ai.log import EvalLog

from ...selection.race import Gate, Race
from ...selection.race.store.record import UNNAMED
from ...selection.scoring.names import Named
from ...support.arguments import flag, positive, share, warn
from ...support.text import briefly_listed
from .fingerprints import identify
from .run import InspectRun

# Of the options, these are the Race's or the Gate's. All others are those of `inspect_ai.eval`.
_OWN_OPTIONS = frozenset(
    """
    about checkpoint confidence error_score fingerprint groups maximize perfect seed version workers
    worst
    """.split()
)


class InspectRace(Race):
    """What `race` returns: a `Race` that has run, whose models are the entries.

    Its examples go by the samples' ids, or by their places from 0 if they have none.

    Attributes:
        logs: Each entry's `EvalLog`, by name. It is empty if the checkpoint had the whole answer.
    """

    logs: dict[Any, EvalLog]


class InspectGate(Gate):
    """What `gate` returns: a `Gate` that has run. It is true only if every candidate has passed.

    Attributes:
        logs: As for an `InspectRace`.
    """

    logs: dict[Any, EvalLog]


def race(
    task: Task,
    *,
    models: Named | None = None,
    solvers: Named | None = None,
    prompts: Named | None = None,
    top: int = 1,
    tolerance: float = 0.0,
    budget: float = 1.0,
    **options: Any,
) -> InspectRace:
    """Find the entry with the best headline metric on the task, from a part of the samples.

    It is one Inspect run, with an ordinary log for each entry. The task itself is not changed.
    If several of `models`, `solvers` and `prompts` are given, each combination is an entry.

    Inspect's connection limits, retries, sandboxes and viewer work as usual. A task with
    `early_stopping`, or whose dataset is a `SampleSource`, cannot be raced. A seed for generation,
    or Inspect's own checkpoints, belong in the task.

    **Scores.** A sample's score is the headline metric on it alone, after its epochs are reduced.
    To race another metric, use `task_with(task, headline_metric=...)`. With `about="reruns"`, leave
    Inspect's `cache` off. A sample's second run then has an id such as `7 (run 2)` in the log.

    **Failures.** One that the task does not tolerate ends the run with a `RuntimeError`. One that
    `fail_on_error` tolerates, or that the scorer leaves unscored, is a failed call of the Race.
    Inspect's own mean leaves such a sample out, but the entries would then be judged on different
    samples. A fractional `fail_on_error` is of all the dataset's samples.

    **Checkpoints.** A stored score counts while the sample, the model, the solver, the scorer, the
    epochs and the settings for generation are the same. If a model has changed behind its name, or
    a file that a sample names, pass a new `version`.

    **Logs** have the tag `samples-chosen-by-race`. Their metadata has the verdict and the entry's
    row of the leaderboard, under `torchdewa`.

    Args:
        task: Its headline metric must be a mean over samples, as `accuracy()` and `mean()` are.
        models: A list of names or of `Model`s, or a dict of them by your names.
        solvers: A dict by name. Each takes the place of the task's solver.
        prompts: A dict of texts by name, which come before the solver. One with `{prompt}` in it is
            a `prompt_template`, and any other is a `system_message`.
        top, tolerance: As for a `Race`.
        budget: As for `Race.run`.
        **options: `checkpoint`, `version`, `fingerprint`, `confidence`, `about`, `groups`,
            `seed`, `workers`, `maximize`, `perfect`, `worst` and `error_score` are the Race's.
            Scores go from 0 to 1 unless you say otherwise, and higher is better. The other options
            go to `inspect_ai.eval`, such as `model`, `epochs`, `limit` and `retry_on_error`.

    Examples:
        >>> from inspect_ai import Task
        >>> from inspect_ai.dataset import Sample
        >>> from inspect_ai.scorer import match
        >>> from inspect_ai.solver import solver
        >>> from torchdewa.integrations.inspect_ai import race
        >>> @solver
        ... def always(answer):
        ...     async def solve(state, generate):
        ...         state.output.completion = answer
        ...         return state
        ...     return solve
        >>> task = Task([Sample(f"Is {k} small?", target="yes") for k in range(99)], scorer=match())
        >>> solvers = {"no": always("no"), "yes": always("yes")}
        >>> found = race(task, solvers=solvers, model="mockllm/model", seed=0, display="none")
        >>> found.best, found.decided, found.scored < 99
        ('yes', True, True)
    """
    own = {"top": top, "tolerance": tolerance}
    return _run(InspectRace, task, (models, solvers, prompts), budget, own, options)


def gate(
    task: Task,
    *,
    models: Named | None = None,
    solvers: Named | None = None,
    prompts: Named | None = None,
    baseline: Any = None,
    tolerance: float = 0.0,
    budget: float = 1.0,
    **options: Any,
) -> InspectGate:
    """Prove whether each other entry is no worse than the baseline, as in `assert gate(...)`.

    Args:
        baseline, tolerance: As for a `Gate`.
        task, models, solvers, prompts, budget, options: As for `race`.
    """
    own = {"baseline": baseline, "tolerance": tolerance}
    return _run(InspectGate, task, (models, solvers, prompts), budget, own, options)


_Contest = TypeVar("_Contest", InspectRace, InspectGate)


def _run(
    kind: type[_Contest],
    task: Task,
    choices: tuple[Named | None, Named | None, Named | None],
    budget: float,
    own: dict[str, Any],
    options: Mapping[str, Any],
) -> _Contest:
    own = own | {name: value for name, value in options.items() if name in _OWN_OPTIONS}
    has_reruns = own.get("about") == "reruns"
    budget = (positive if has_reruns else share)("budget", budget)
    maximize = flag("maximize", own.setdefault("maximize", True))
    own.setdefault("worst", 0.0 if maximize else 1.0)

    inspects = {name: value for name, value in options.items() if name not in _OWN_OPTIONS}
    run = InspectRun(task, *choices, inspects, passes=budget if has_reruns else 1)
    own.setdefault("workers", run.workers)
    if own.get("version") is None:  # The task's scorer is a part of each entry.
        own["version"] = UNNAMED.strip("'")
    if own.get("fingerprint", True) is True:
        own["fingerprint"] = identify
    contest = kind(run.entries, run.examples, run.score, **own)
    with warnings.catch_warnings():  # There is one warning for them all, below.
        warnings.filterwarnings("ignore", "Model .* gave a NaN")
        contest.logs = run.evaluate(contest, budget, maximize)
    if "error_score" not in own:
        _warn_of_unscored_samples(contest, run.last_failure())
    return contest


def _warn_of_unscored_samples(contest: Race | Gate, cause: str) -> None:
    leaderboard = contest.leaderboard().to_dict("index")
    counts = [
        f"{row['failures']} of the {row['scored']} of {name!r}"
        for name, row in leaderboard.items()
        if row["failures"]
    ]
    if counts:
        warn(
            f"Some samples ended without a score: {briefly_listed(counts, most=8)}. The verdict "
            "counts each as a failed call, whereas Inspect's own mean leaves it out. Pass "
            f"`retry_on_error` to try them again. {cause}".strip()
        )
