"""The Selector, for models that change or scores that are noisy."""

import datetime
import functools
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

from typing_extensions import Self

from ...support import arguments
from ...support.arguments import FilePath, warn
from ...support.events import Events
from ...support.interrupts import Guard
from ...support.progress import bar
from ...support.stored import refusal
from ...support.text import counted
from ..scoring.leaderboard import Chooser, Standings
from ..scoring.names import Named, Roster, by_name, name_for
from ..scoring.scorer import Call, Next, add_note
from ..scoring.scores import hold, require_nested
from . import checkpoint
from .rounds.plan import RoundRules
from .shard_keys import match_shards, prefix, split
from .state import FAILURES, SCORES, Costs, FailedCall, SelectorState

if TYPE_CHECKING:
    import torch

    from ...distributed.star import Star


_LOG_GROWTH = 0.001  # The curves get a point whenever the rounds have grown by this share.
_ROUNDING = 1e-9  # Weights that differ by less than this share are the same.


class Selector(Chooser):
    """Keeps track of the best of your models on your shards of data, and scores few of the pairs.

    It scores models side by side: the contenders often, and the rest seldom. Scores may have any
    sign and unit. A NaN or an infinity is a failed call, which is tried again.

    A round visits a few shards, and only the gaps within a visit count. So it does no harm if all
    the models improve, or if a batch is hard. With a `half_life`, several filters follow the gaps
    at different speeds, and those that predict well count most.

    - A model that keeps failing ranks last, and is tried again every `1 / budget` rounds.
    - A shard that fails for every model is left out while it does, with one warning.
    - The scores for retries and newcomers come on top of the budget.
    - With "worst", a new shard starts it all again, and a pair that is not told keeps its score.
    - For a seed, the result does not depend on the order in which calls finish.
    - A module that `score` runs in training mode gets one warning.

    Args:
        models, shards: Dicts by name, or lists, whose names are the places.
        score: `score(model, shard)` gives a float or a 0-d tensor, and may be `async`. None, for
            `ask` and `tell`.
        budget: The share of all the pairs to score in a round, on average.
        maximize: Higher scores are better.
        aggregation: A model's score is its "mean" over the shards, or its "worst".
        weights: Of the shards in the mean, such as their sizes: a dict or a list.
        half_life: The rounds after which old scores count about half. Give one if models change.
        warm_start: Score all the pairs in the first round, on top of the budget.
        seed: Fixes every draw. None takes one from torch's global generator if torch is loaded,
            and otherwise from the operating system.
        log_dir: A folder for TensorBoard curves by model name.
        tolerance: A model this near the best will do, for `decided`.
        workers: The calls of `score` that may be under way at once: in threads, or as tasks if it
            is `async`. None is 1, or the size of the `executor`.
        executor: A `concurrent.futures.Executor` to make the calls on.
        confidence: How sure `decided` and the leaderboard's intervals are.

    Examples:
        >>> models, shards = {"low": 1.0, "right": 2.1, "high": 4.0}, [1.9, 2.0, 2.2]
        >>> selector = torchdewa.Selector(models, shards, lambda m, x: abs(m - x), budget=0.25)
        >>> for _ in range(40):
        ...     best = selector.step()
        >>> selector.best, selector.decided, selector.scored < 40 * 9 / 3
        ('right', True, True)
    """

    _TAG = "selector"

    def __init__(
        self,
        models: Mapping[Any, Any] | Iterable[Any],
        shards: Mapping[Any, Any] | Iterable[Any],
        score: Callable[[Any, Any], Any] | None = None,
        budget: float = 0.1,
        *,
        maximize: bool = False,
        aggregation: str = "mean",
        weights: Mapping[Any, float] | Iterable[float] | None = None,
        half_life: float | None = None,
        warm_start: bool = True,
        seed: int | None = None,
        log_dir: FilePath | None = None,
        tolerance: float = 0.0,
        workers: int | None = None,
        executor: Executor | None = None,
        confidence: float = 0.95,
    ) -> None:
        super().__init__(score, maximize, tolerance, confidence, workers, executor)
        worst = arguments.choice("aggregation", aggregation, "mean", "worst") == "worst"
        rules = RoundRules(
            arguments.share("budget", budget),
            arguments.optional_positive("half_life", half_life),
            arguments.flag("warm_start", warm_start),
            arguments.seed_from(seed),
        )
        self._settings = {"protocol": "Selector", "maximize": self._sign < 0, "worst": worst}
        self._settings |= {k: v for k, v in rules._asdict().items() if k != "seed"}
        self._state = SelectorState(rules, worst)
        self._shards = Roster("shard")
        self._weights: dict[str, float] = {}  # Of this rank's shards.
        self._total_weight = 0.0
        self._star: Star | None = None
        self._warned: set[tuple[str, str]] = set()

        for name, model in by_name("models", models).items():
            self.add(name, model)
        if not self._models:
            raise ValueError("`models` is empty. Give at least one.")
        shards = by_name("shards", shards)
        for name, weight in _weights_of(shards, weights).items():
            self.add_shard(name, shards[name], weight)
        self._events = None if log_dir is None else Events(log_dir, thinning=_LOG_GROWTH)

    def step(self) -> Any:
        """Play one round, and return `best`.

        If `score` raises, or you interrupt it, the scores so far are kept, and the next `step`
        asks only for the rest.
        """
        with Guard() as guard:
            calls = self._calls()
            error = None
            try:
                self._scorer.run(calls, self._keep, self._fail, guard)
            except Exception as raised:
                error = raised
            return self._end_round(error)

    def run(self, max_rounds: int, *, progress: bool | None = None) -> Any:
        """Step until `decided`, or for `max_rounds` more rounds. Returns `best`.

        Args:
            progress: Whether to show a bar. None shows one on a terminal or in a notebook.
        """
        for _ in self._rounds(max_rounds, progress):
            self.step()
        return self.best

    async def run_async(self, max_rounds: int, *, progress: bool | None = None) -> Any:
        """`run`, inside a running event loop."""
        for _ in self._rounds(max_rounds, progress):
            calls = self._calls()
            error = None
            try:
                await self._scorer.run_async(calls, self._keep, self._fail)
            except Exception as raised:
                error = raised
            self._end_round(error)
        return self.best

    def ask(self) -> dict[Any, list[Any]]:
        """What this round still needs, by name: `{shard: [model, ...]}`. It changes nothing."""
        shards = self._shards.names
        models = self._models.names
        return {shards[key]: [models[m] for m in own] for key, own in self._unpaid().items()}

    def tell(self, answers: Mapping[Any, Mapping[Any, Any]]) -> Any:
        """End the round with `{shard: {model: score}}`, and return `best`.

        Any part of what was asked will do. If `answers` is refused, nothing changes.
        """
        with Guard():
            error = None
            try:
                for shard, costs in self._checked(answers).items():
                    self._state.paid.setdefault(shard, {}).update(costs)
            except Exception as raised:
                error = raised
            return self._end_round(error)

    @property
    def best(self) -> Any:
        """The name of the model to use now."""
        return self._name_at(self._state.plan.leader)

    @property
    def pick(self) -> Any:
        """`best`, unless a random choice would have done better. Its regret has a guarantee."""
        return self._name_at(self._state.plan.pick())

    @property
    def scored(self) -> int:
        """The scores so far, on all the ranks."""
        return self._state.calls + sum(map(len, self._open_round()))

    @property
    def shards(self) -> dict[Any, Any]:
        """A new dict of this rank's shards, by name."""
        return self._shards.by_name()

    @property
    def rounds(self) -> int:
        """The rounds so far."""
        return self._state.round

    def add(self, name: Hashable, model: Any) -> None:
        """Add a model. The next round scores it, and the leader, on every shard."""
        self._state.add_model(self._models.add(name, model))

    def remove(self, name: Hashable) -> None:
        """Forget a model."""
        key = self._models.remove(name, keep_one=True)
        self._state.remove_model(key)
        self._warned.discard(("model", key))

    def add_shard(self, name: Hashable, shard: Any, weight: float | None = None) -> None:
        """Add a shard. The next round scores every model on it. None is the others' mean weight."""
        if weight is None:
            weight = self._total_weight / len(self._weights) if self._weights else 1.0
        weight = arguments.positive("weight", weight)
        key = self._shards.add(name, shard)
        self._weights[key] = weight
        self._total_weight += weight
        if self._star is None:  # Otherwise the next round tells all the ranks.
            self._state.set_shard(key, weight)

    def remove_shard(self, name: Hashable) -> None:
        """From now on, judge the models without this shard."""
        key = self._shards.remove(name)
        del self._weights[key]
        self._total_weight = sum(self._weights.values())
        if self._star is None:
            self._state.remove_shard(key)

    def distribute(
        self,
        group: "torch.distributed.ProcessGroup | None" = None,
        *,
        timeout: float | datetime.timedelta | None = None,
    ) -> Self:
        """Join the Selectors of all the ranks, each with its own shards. Call it on every rank.

        Every rank needs the same names of models, and gets the same `best`. Only rank 0 logs.
        Call it before the first round, and before `load_state_dict`. A second call is harmless.

        Every rank hears every score, and the names and weights of the shards. Any rank's checkpoint
        loads on any number of ranks, since shards go by name. A name that several ranks use goes by
        its rank too, and a warning says when that loses a past. `torch.distributed.checkpoint`
        needs the same names as before. For others, use `dcp_to_torch_save` and `load_state_dict`.

        Args:
            group, timeout: As for `Distributed`.
        """
        from ...distributed.star import Star
        from . import ranks

        if self._star is None:
            star = Star(group, timeout)
            settings = self._settings | {"tolerance": self._tolerance}
            settings["confidence"] = self._confidence
            self._state = ranks.join(star, self._state, settings)
            self._star = star
            own = self.shards
            self._shards = Roster("shard", prefix(star.rank))
            keys = [self._shards.add(name, shard) for name, shard in own.items()]
            self._weights = dict(zip(keys, self._weights.values(), strict=True))
            if star.rank != 0:
                self._events = None
        return self

    def state_dict(self) -> dict[str, "torch.Tensor"]:
        """All that it has learnt and paid for, by name. The models and shards are not in it."""
        self._state.settle()
        return checkpoint.save(self._state, self._settings)

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Take over what is known of these names. A model or shard that it lacks counts as new.

        A shard may have moved to another rank. This Selector's own `budget` and `weights` hold
        from now on.

        New weights count for the past rounds too, with a warning. `maximize`, `aggregation` and
        `half_life` must be as they were. A name's `repr` must be the same in each process.
        """
        state = checkpoint.load(state_dict, self._settings, self._state.plan.rules)
        if state.tally.keys().isdisjoint(self._models.names):
            raise refusal(f"it has none of these models, but ones such as {min(state.tally)}")
        weights = self._state.weights if self._star else self._weights
        state.rename_shards(self._keys_for(state.weights, weights))
        shared = [key for key in weights if key in state.weights]
        ratios = [weights[key] / state.weights[key] for key in shared]
        have_changed = bool(ratios) and max(ratios) > min(ratios) * (1 + _ROUNDING)
        if have_changed and not state.worst:
            warn(
                "The checkpoint has other `weights` than this Selector, whose own now count, for "
                "the past rounds too. To keep the old ranking, build it with the old weights."
            )
        for key in state.tally.keys() - self._models.names.keys():
            state.remove_model(key)
        for key in self._state.tally:
            if key not in state.tally:
                state.add_model(key)
        state.set_shards(weights)
        if self._star:  # Another rank may have written it, and each tells only its own scores.
            state.paid = {key: costs for key, costs in state.paid.items() if key in self._weights}
        self._state = state

    def _keys_for(self, saved: Collection[str], ours: Collection[str]) -> dict[str, str]:
        """Our keys for a checkpoint's shards. It warns if a past is lost for want of a name."""
        keys, doubtful = match_shards(saved, ours)
        late, _ = match_shards(set(saved) - keys.keys(), self._weights.keys() - set(ours))
        if doubtful:
            warn(
                f"Several ranks have had a shard named {doubtful[0]}, and the ranks have changed. "
                "Only those that kept their rank keep their past. Give each shard a name of its "
                "own, and it may move to any rank."
            )
        elif late:
            warn(
                f"The shard {split(min(late))[1]} counts as new, since the other ranks have yet to "
                "hear of it. Add it before `distribute`, and it keeps its past."
            )
        elif saved and ours and not keys:
            warn(
                "The checkpoint has none of these shards, but ones such as "
                f"{split(min(saved))[1]}. So its scores do not count. Use the same names as before."
            )
        return keys

    def _tell_late(self, scores: Costs) -> None:
        """`tell` by key, for scores that an earlier round may have asked for."""
        for shard in scores.keys() & self._weights.keys():
            known = {k: self._sign * v for k, v in scores[shard].items() if k in self._models.names}
            self._state.paid.setdefault(shard, {}).update(known)
        self._end_round(None)

    def _mirror(self, state_dict: Mapping[str, Any]) -> None:
        """Show all that a copy on rank 0 has found. The other ranks' shards are never asked."""
        self._state = checkpoint.load(state_dict, self._settings, self._state.plan.rules)
        self._state.rename_shards({key: key.removeprefix(prefix(0)) for key in self._state.weights})
        old = self._models
        self._models = Roster("model")
        for key in self._state.tally:
            self._models.add(old.names.get(key, name_for(key)), old.items.get(key))

    def _unpaid(self) -> dict[str, list[str]]:
        if not (self._shards or self._star):
            raise ValueError("There are no shards to score on. Add one with `add_shard`.")
        return {key: own for key, own in self._state.unpaid().items() if key in self._weights}

    def _calls(self) -> Next:
        self._scorer.forget()
        unpaid = self._unpaid()
        names = self._models.names
        models = self._models.items
        shards = self._shards.items
        calls = (
            (names[model], models[model], shards[shard], (shard, model))
            for shard, own in unpaid.items()
            for model in own
        )
        return functools.partial(next, calls, None)

    def _keep(self, call: Call, score: Any) -> None:
        name, _, _, (shard, model) = call
        if type(score) is not float:
            score = hold(score, name, self._shards.names[shard])
        self._state.paid.setdefault(shard, {})[model] = self._sign * score

    def _fail(self, call: Call, error: Exception) -> None:
        name, _, _, (shard, _) = call
        add_note(error, f"It came from model {name!r} on shard {self._shards.names[shard]!r}.")
        raise error

    def _checked(self, answers: Any) -> Costs:
        require_nested(answers, "{shard: {model: score}}")
        asked = self._unpaid()
        costs = {}
        cure = "Answer only what `ask()` returns."
        for shard, scores in answers.items():
            key = self._shards.key(shard)
            if key not in asked:
                raise ValueError(f"`answers` has shard {shard!r}, which was not asked. {cure}")
            costs[key] = {
                self._models.key(model): self._sign * hold(score, model, shard)
                for model, score in scores.items()
            }
            unexpected = costs[key].keys() - asked[key]
            if unexpected:
                raise ValueError(
                    f"`answers` has model {unexpected.pop()} on shard {shard!r}. {cure}"
                )
        return costs

    def _end_round(self, error: Exception | None) -> Any:
        """Learn from all that is paid, unless there was an `error` on some rank."""
        state = self._state
        shards = None
        state.settle()
        if self._star is not None:
            from . import ranks

            state.paid, shards = ranks.share_round(self._star, state, self._weights, error)
        elif error is not None:
            raise error
        failures = state.end_round()
        if shards is not None:
            state.set_shards(shards)
        self._log(self.rounds)
        for failure in failures:
            self._warn(failure)
        return self.best

    def _rounds(self, max_rounds: int, progress: bool | None) -> Iterator[None]:
        max_rounds = arguments.integer("max_rounds", max_rounds, 0)
        if self._star and self._star.rank != 0:
            progress = False
        with bar(progress, total=max_rounds, unit="round") as shown:
            for _ in range(max_rounds):
                if self.decided:
                    return
                yield
                shown.set_postfix_str(self._summary(), refresh=False)
                shown.update()

    def _open_round(self) -> list[dict[str, Any]]:
        """The open round's scores. Across ranks they count only at its end, so that all agree."""
        return [] if self._star else list(self._state.paid.values())

    def _name_at(self, column: int) -> Any:
        return self._models.names[self._state.models[column]]

    def _standings(self) -> tuple[Sequence[str], Standings]:
        standings = self._state.standings(self._tolerance, self._confidence)
        return self._state.models, standings

    def _verdict(self) -> str:
        state = "Decided" if self.decided else "Undecided"
        return f"{state} after {counted(self.rounds, 'round')}: {self.best!r} leads."

    def _counts(self) -> dict[str, Sequence[int]]:
        tally = self._state.tally
        paid = self._open_round()
        scored = []
        for key, counts in tally.items():
            in_open_round = [costs for costs in paid if key in costs]
            scored.append(counts[SCORES] + len(in_open_round))
        return {"scored": scored, "failures": [counts[FAILURES] for counts in tally.values()]}

    def _warn(self, failure: FailedCall) -> None:
        model, shard, cost = failure
        culprit = ("shard", shard) if model is None else ("model", model)
        if culprit in self._warned:
            return
        self._warned.add(culprit)
        score = self._sign * cost
        if model is None:
            warn(f"Shard {shard} gave {score} for every model. It is left out while it does.")
        else:
            warn(
                f"Model {model} scored {score} on shard {shard}. That is tried again, and the "
                "model ranks last while it keeps failing."
            )


def _weights_of(shards: Mapping[Any, Any], weights: Named | None) -> dict[Any, Any]:
    """Each shard's weight, in the order of the shards."""
    sizes = dict.fromkeys(shards, 1.0) if weights is None else by_name("weights", weights)
    is_list = sizes.keys() == set(range(len(shards)))
    if is_list and sizes.keys() != shards.keys():
        sizes = dict(zip(shards, sizes.values(), strict=True))
    unexpected = sizes.keys() ^ shards.keys()
    if unexpected:
        raise ValueError(
            f"`weights` must have one for each shard, but differs in {unexpected.pop()!r}."
        )
    return {name: sizes[name] for name in shards}
