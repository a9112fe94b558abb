"""The Race, which finds the best of some fixed models."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, cast

from ...support import arguments
from ...support.arguments import FilePath
from . import verdict
from .betting.row import Row
from .contest import NOT_GIVEN, Contest
from .plans.leaders import RacePlan
from .plans.on_new_draws import RaceOnNewDraws
from .plans.on_test_set import RaceOnTestSet
from .plans.rules import Rules
from .store.store import Store


class Race(Contest):
    """Finds the model with the best mean on a test set, and proves it, from few of the scores.

    Once it is `decided`, then with the given `confidence` no model's mean is better than `best`'s
    by more than `tolerance`. `str(race)` says where it stands.

    A score beyond `perfect` or `worst` is an error. Batches start at no more than a 25th of the
    test set, so that a poor model costs little. For ten models that have to be loaded, a
    `min_batch` of about a 20th suits. If the proof lacks only the answer of a slow call, the race
    waits for it, and starts no others.

    Threads and `async` calls run in your grad and autocast modes, and with your devices. A forked
    worker keeps torch to one thread, since more would hang. With Dask's `client.get_executor()`,
    each model is sent to the cluster once, and again after `add` or a restart.

    Args:
        models: A dict by name, or a list, whose names are the places.
        examples: The same, or any sequence such as a dataset. It is read only where it is scored,
            but for one pass to take its fingerprints for a `checkpoint` or a `state_dict`.
        score: `score(model, example)` gives a number or a bool, and may be `async`. None, for
            `ask` and `tell`.
        maximize: The numbers are scores, not costs.
        perfect: The best possible score. None is 0 for costs, and 1 for scores. With an infinite
            one, only scoring everything decides.
        worst: The worst possible score. With it, none of a few models need be scored in full.
            Bools imply it.
        about: Which mean the proof is about. "test set" is that of these examples, with each score
            taken as fixed. "reruns" is that of many reruns on them, for scores that vary.
            "population" is that of new examples like them. The last two need `worst`, and may end
            undecided.
        groups: A label for each example, as a list or by name. Examples with one label are not
            independent, and count together in all that is said of new examples.
        top: How many `winners` to find. `decided` is then about that set.
        tolerance: A model this near the best mean will do.
        confidence: How sure `decided` is.
        error_score: "raise", or the score that a call counts as if it raises or keeps giving NaN.
            Without one, a lasting NaN counts as `worst`, or else as worse than any number.
        batch_size: If given, `score(model, examples)` gets a list of up to that many, in the test
            set's order, and returns as many numbers.
        min_batch: The fewest examples in such a list, unless fewer are left. It is for a `score`
            that has to load a model. Above 1, `score` gets lists even without `batch_size`.
        checkpoint: A file that keeps each score as it arrives. Those that it has are not paid for
            again, unless their model, their example or `score` has changed.
        version: Names the way of scoring. Stored scores count only under the same version. None
            takes the fingerprint of `score`.
        fingerprint: True compares the contents of models and examples with the stored ones. False
            trusts names and places. A function gives the text that identifies a model or an
            example, or None to leave it to the Race.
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

    _TAG = "race"

    def __init__(
        self,
        models: Mapping[Any, Any] | Iterable[Any],
        examples: Any,
        score: Callable[[Any, Any], Any] | None = None,
        *,
        maximize: bool = NOT_GIVEN,
        perfect: float | None = None,
        worst: float | None = None,
        about: str = "test set",
        groups: Any = None,
        top: int = 1,
        tolerance: float = 0.0,
        confidence: float = 0.95,
        error_score: float | str = "raise",
        batch_size: int | None = None,
        min_batch: int = 1,
        checkpoint: FilePath | None = None,
        version: Any = None,
        fingerprint: bool | Callable[[Any], str | None] = True,
        seed: int | None = None,
        log_dir: FilePath | None = None,
        workers: int | None = None,
        executor: Executor | None = None,
    ) -> None:
        super().__init__(
            models,
            examples,
            score,
            maximize=maximize,
            perfect=perfect,
            worst=worst,
            about=about,
            groups=groups,
            tolerance=tolerance,
            confidence=confidence,
            error_score=error_score,
            batch_size=batch_size,
            min_batch=min_batch,
            version=version,
            fingerprint=fingerprint,
            seed=seed,
            workers=workers,
            executor=executor,
        )
        self._top = arguments.integer("top", top, 1, len(self._models))
        self._open(checkpoint, log_dir)

    def run(self, budget: float = 1.0, *, progress: bool | None = None) -> Any:
        """Score until `decided`, or until the `budget` is spent. Returns `best`.

        If `score` raises, the calls under way finish, and the error passes to you with a note of
        the model and the example. They finish after Ctrl-C too, unless you press it again. Nothing
        is lost: call `run` again.

        - A NaN or an infinity is tried twice more. If it lasts, it counts as `error_score`, or else
          as `worst`. With neither, the models rank by their failures first.
        - With a number as `error_score`, a call that raises counts as that. A batch is halved until
          the example to blame is alone. With NaN there, it counts as a lasting NaN does.
        - The first lasting failure gets a warning, and the verdict names the models whose failures
          it rests on. Each new `run` gives a lasting failure one more try.
        - If every call fails, a `RuntimeError` names the cause, after about 20 pairs in a row that
          include every model still in.
        - If one value in a batch is no valid score, the others are kept before the error.

        Args:
            budget: The share of all the pairs that may have been scored in the end, never more.
                For reruns it may be above 1. Further tries of a failed call are on top of it.
            progress: Whether to show a bar. None shows one on a terminal or in a notebook.
        """
        self._run(budget, progress)
        return self.best

    async def run_async(self, budget: float = 1.0, *, progress: bool | None = None) -> Any:
        """`run`, inside a running event loop."""
        await self._run_async(budget, progress)
        return self.best

    def tell(self, answers: Mapping[Any, Mapping[Any, Any]]) -> Any:
        """Take `{model: {example: score}}`, and return `best`.

        Any part of what was asked will do, in any order. If `answers` is refused, nothing changes.
        """
        self._tell(answers)
        return self.best

    @property
    def best(self) -> Any:
        """The name of the model that is most likely the best."""
        return self.winners[0]

    @property
    def winners(self) -> list[Any]:
        """The names of the `top` models that are most likely the best, best first."""
        return [self._state.name_at(i) for i in self._plan().ranking()]

    def _plan(self) -> RacePlan:
        return cast(RacePlan, self._state.plan)

    def _make_plan(self, rules: Rules, rows: list[Row], store: Store) -> RacePlan:
        kind = RaceOnTestSet if rules.about.is_finite else RaceOnNewDraws
        return kind(rules, rows, store, min(self._top, len(rows)))

    def _sentences(self, names: Sequence[str]) -> str:
        return verdict.of_race(self._plan(), self._state.scale, names)

    def _title(self) -> str:
        return "Race: decided" if self.decided else "Race: undecided"
