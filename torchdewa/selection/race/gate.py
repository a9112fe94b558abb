"""The Gate, which says whether a change is no worse than a baseline."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, cast

from ...support.arguments import FilePath
from ...support.text import briefly_listed
from . import verdict
from .betting.row import Row
from .contest import NOT_GIVEN, Contest
from .plans.against_baseline import FAILED, PASSED, UNKNOWN, GatePlan
from .plans.rules import Rules
from .store.store import Store

_BRIEF_NAME_WIDTH = 30  # pytest shows only so much of a message.


class Gate(Contest):
    """Proves whether each candidate is no worse than a baseline, from few of the scores.

    A candidate has "passed" if its mean is at most `tolerance` worse than the baseline's, and has
    "failed" if it is more. Until one of the two is proved, it is "unknown". The `confidence` holds
    for each verdict, and for `run` giving True. A failed call never helps a candidate to pass.
    `str(gate)` has the verdicts, gaps and costs, and `bool(gate)` is whether all have passed.

    In its `leaderboard`, `behind` is the gap to the baseline, and `status` is the verdict.

    A candidate passes only if it would also pass with its own failed calls at the worst score, and
    the baseline's at the perfect one. It fails by a Race's counting, and anything between is
    "unknown". Without a worst score, its failure counts as `error_score` or as the worst score
    seen, whichever is worse, and with neither it cannot pass. If the baseline fails 30 times in a
    row, `run` ends and gives False.

    Args:
        models: The baseline and the candidates: a dict by name, or a list.
        baseline: The name of the baseline. None is the first model.
        tolerance: How much worse than the baseline a candidate may be.
        worst: The worst possible score, which bools imply. Without it, the baseline is scored in
            full, and so is a candidate that passes.
        examples, score, maximize, perfect, about, groups, confidence, error_score, batch_size,
            min_batch, checkpoint, version, fingerprint, seed, log_dir, workers, executor: As for a
            `Race`.

    Examples:
        >>> def is_right(threshold, x):
        ...     return (x > threshold) == (x > 600)
        >>> models = {"production": 550, "new": 560, "cheap": 100}
        >>> gate = torchdewa.Gate(
        ...     models, range(1000), is_right, tolerance=0.02, maximize=True, seed=0
        ... )
        >>> gate.run(), gate.verdicts, gate.scored < 1000
        (False, {'new': 'passed', 'cheap': 'failed'}, True)
    """

    _TAG = "gate"

    def __init__(
        self,
        models: Mapping[Any, Any] | Iterable[Any],
        examples: Any,
        score: Callable[[Any, Any], Any] | None = None,
        *,
        baseline: Hashable = None,
        tolerance: float = 0.0,
        maximize: bool = NOT_GIVEN,
        perfect: float | None = None,
        worst: float | None = None,
        about: str = "test set",
        groups: Any = None,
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
        keys = list(self._models.names)
        self._baseline_key = keys[0] if baseline is None else self._models.key(baseline)
        if self._baseline_key not in keys:
            raise ValueError(
                f"`baseline` must be the name of a model, but got {baseline!r}. "
                f"The names are {briefly_listed(keys, most=8)}."
            )
        if len(keys) == 1:
            raise ValueError("`models` has only the baseline. Give at least one candidate too.")
        self._open(checkpoint, log_dir)

    def __bool__(self) -> bool:
        """Whether every candidate has passed so far. It scores nothing."""
        return all(word == PASSED for word in self.verdicts.values())

    def __repr__(self) -> str:
        """The verdicts, since pytest shows this for `assert gate`."""
        names = self._shown_names(_BRIEF_NAME_WIDTH)
        return verdict.of_gate(self._plan(), self._state.scale, names, in_brief=True)

    def run(self, budget: float = 1.0, *, progress: bool | None = None) -> bool:
        """Score until each candidate has its verdict, or until the `budget` is spent.

        Args:
            budget, progress: As for a `Race`.

        Returns:
            True only if every candidate has passed.
        """
        self._run(budget, progress)
        return bool(self)

    async def run_async(self, budget: float = 1.0, *, progress: bool | None = None) -> bool:
        """`run`, inside a running event loop."""
        await self._run_async(budget, progress)
        return bool(self)

    def tell(self, answers: Mapping[Any, Mapping[Any, Any]]) -> bool:
        """Take `{model: {example: score}}`, as a `Race` does. Returns what `run` does."""
        self._tell(answers)
        return bool(self)

    @property
    def baseline(self) -> Any:
        """The name of the baseline."""
        return self._models.names[self._baseline_key]

    @property
    def verdicts(self) -> dict[Any, str]:
        """Each candidate's "passed", "failed" or "unknown", by name."""
        verdicts = self._plan().verdicts
        if not self._state.scale.has_scores:  # Failures alone prove nothing.
            verdicts = dict.fromkeys(verdicts, UNKNOWN)
        return {self._state.name_at(i): word for i, word in verdicts.items()}

    def remove(self, name: Hashable) -> None:
        """Take a candidate out. Its scores count again if the same model comes back."""
        key = self._models.key(name)
        if key == self._baseline_key:
            raise ValueError(f"{name!r} is the baseline. Build another Gate for another baseline.")
        if key in self._models.names and len(self._models) == 2:
            raise ValueError(f"{name!r} is the only candidate. Add another before you remove it.")
        super().remove(name)

    def _plan(self) -> GatePlan:
        return cast(GatePlan, self._state.plan)

    def _make_plan(self, rules: Rules, rows: list[Row], store: Store) -> GatePlan:
        return GatePlan(rules, rows, store, self._state.keys.index(self._baseline_key))

    def _sentences(self, names: Sequence[str]) -> str:
        return verdict.of_gate(self._plan(), self._state.scale, names)

    def _title(self) -> str:
        if FAILED in self.verdicts.values():
            return f"Gate: {FAILED}"
        return f"Gate: {PASSED if self else UNKNOWN}"

    def _summary(self) -> str:
        verdicts = list(self.verdicts.values())
        return ", ".join(f"{verdicts.count(word)} {word}" for word in dict.fromkeys(verdicts))
