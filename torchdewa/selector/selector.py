"""The front door."""

import datetime
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from typing_extensions import Self

from .._arguments import choice, flag, optional_positive, positive, seed_from, warn
from ..core.checkpoint import differences, refusal
from ..distributed.star import RankError, Star
from ..evaluation.events import Events
from ..evaluation.names import slugs
from ..readers.files import FilePath
from . import checkpoint, ranks
from .contest import Contest, Costs, Trouble
from .field import Rules
from .leaderboard import best_of, standings_of
from .scores import by_name, hold, key_of, read_back

if TYPE_CHECKING:
    import pandas

_MOST_LOGGED = 100  # models


class Selector:
    """Finds the best of your models on your shards of data, and scores only a few of the pairs.

    It scores the contenders often and the rest seldom. Scores may have any sign and unit. A model
    that scores NaN or infinity ranks last, and is tried again now and then.

    Args:
        models, shards: Dicts by name, or lists, whose names are the places.
        score: `score(model, shard)` gives a float or a 0-d tensor. None, for `ask` and `tell`.
        budget: The share of all the pairs to score in a round, on average.
        maximize: Higher scores are better.
        aggregation: A model's score is its "mean" over the shards, or its "worst".
        weights: Of the shards in the mean, such as their sizes: a dict or a list.
        half_life: The rounds after which old scores count half. Give one if the models change.
        warm_start: Score all the pairs in the first round, on top of the budget.
        seed: Fixes every draw. None takes one from torch's global generator.
        log_dir: A folder for TensorBoard curves by model name.

    Examples:
        >>> models, shards = {"low": 1.0, "right": 2.1, "high": 4.0}, [1.9, 2.0, 2.2]
        >>> selector = torchdewa.Selector(models, shards, lambda m, x: abs(m - x), budget=0.25)
        >>> for _ in range(40):
        ...     best = selector.step()
        >>> selector.best, selector.decided, selector.scored < 40 * 9 / 3
        ('right', True, True)
    """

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
    ) -> None:
        if not (score is None or callable(score)):
            raise TypeError(f"`score` must be a function or None, but got {type(score).__name__}.")
        if (budget := positive("budget", budget)) > 1:
            raise ValueError(f"`budget` is a share, so at most 1, but got {budget:g}.")
        worst = choice("aggregation", aggregation, "mean", "worst") == "worst"
        half_life = optional_positive("half_life", half_life)
        rules = Rules(budget, worst, half_life, flag("warm_start", warm_start))
        self._score, self._sign = score, -1.0 if flag("maximize", maximize) else 1.0
        self._settings = {"protocol": "Selector", "maximize": self._sign < 0, **rules._asdict()}
        self._contest = Contest(rules, seed_from(seed))
        self._events = None if log_dir is None else Events(log_dir, thinning=0.001)
        self._star: Star | None = None
        self._warned: set[tuple[str, str]] = set()
        self._tags: dict[str, str] = {}
        # By key: the name and the model; and the name, the shard and its weight.
        self._models: dict[str, tuple[Any, Any]] = {}
        self._shards: dict[str, tuple[Any, Any, float]] = {}

        for name, model in by_name("models", models).items():
            self.add(name, model)
        if not self._models:
            raise ValueError("`models` is empty. Give at least one.")
        shards = by_name("shards", shards)
        sizes = dict.fromkeys(shards) if weights is None else by_name("weights", weights)
        if sizes.keys() == set(range(len(shards))) != shards.keys():
            sizes = dict(zip(shards, sizes.values(), strict=True))
        if odd := sizes.keys() ^ shards.keys():
            raise ValueError(
                f"`weights` must have one for each shard, but differs in {odd.pop()!r}."
            )
        for name, shard in shards.items():
            self.add_shard(name, shard, sizes[name])

    def step(self) -> Any:
        """Play one round, and return `best`. If `score` raises, nothing changes."""
        score = self._score
        if score is None:
            raise TypeError("This Selector has no `score` function. Use `ask` and `tell`.")
        question = self._question()

        def value(model: str, shard: str) -> Any:
            return score(self._models[model][1], self._shards[shard][1])

        return self._play(question, lambda: self._costs(self._own(question), value))

    def ask(self) -> dict[Any, list[Any]]:
        """What this round needs, by name: `{shard: [model, ...]}`. It changes nothing."""
        return {
            self._shards[shard][0]: [self._models[model][0] for model in models]
            for shard, models in self._own(self._question()).items()
        }

    def tell(self, answers: Mapping[Any, Mapping[Any, Any]]) -> Any:
        """End the round with `{shard: {model: score}}`, and return `best`.

        An asked shard that is left out is absent. If anything is raised, nothing changes.
        """
        question = self._question()

        def value(model: str, shard: str) -> Any:
            return answers[self._shards[shard][0]][self._models[model][0]]

        return self._play(question, lambda: self._costs(self._answered(question, answers), value))

    @property
    def best(self) -> Any:
        """The name of the model to use now."""
        return self._models[best_of(self._contest)][0]

    @property
    def pick(self) -> Any:
        """The name that the learner drew. Unlike `best`, it has a guarantee on its regret."""
        contest = self._contest
        if contest.field is None:
            return self.best
        return self._models[contest.models[int(contest.field.learner.expert)]][0]

    @property
    def decided(self) -> bool:
        """Whether `best` is clear of all the others at the 95% level, however often you look."""
        return standings_of(self._contest).decided

    @property
    def scored(self) -> int:
        """The scores so far, on all the ranks."""
        return self._contest.calls

    @property
    def models(self) -> dict[Any, Any]:
        """A new dict of the models, by name."""
        return dict(self._models.values())

    @property
    def shards(self) -> dict[Any, Any]:
        """A new dict of this rank's shards, by name."""
        return {name: shard for name, shard, _ in self._shards.values()}

    @property
    def rounds(self) -> int:
        """The rounds so far."""
        return self._contest.round

    def leaderboard(self) -> "pandas.DataFrame":
        """The models by name, best first.

        | column | meaning |
        | --- | --- |
        | `estimate` | Its score, in your units. |
        | `behind` | How much worse that is than the best. |
        | `low`, `high` | The 95% interval of `behind`. |
        | `scored` | The times that it was scored. |
        | `status` | "best", "contender", "beaten" (`low` is above 0), "new" or "failed". |

        The intervals assume that the noise is independent from round to round and has no heavy
        tail, and that the gaps between the models hold still, at least for a half-life.
        """
        import pandas

        models, estimate, behind, low, high, status = standings_of(self._contest)
        names = pandas.Index(
            [self._models[m][0] for m in models], name="model", tupleize_cols=False
        )
        numbers = {"estimate": self._sign * estimate, "behind": behind, "low": low, "high": high}
        scored = [self._contest.scored[model] for model in models]
        return pandas.DataFrame({**numbers, "scored": scored, "status": status}, names)

    def metrics(self) -> dict[str, float]:
        """What `log_dir` gets, by tag, for any other logger. It has the best 100 models."""
        standings = standings_of(self._contest)
        if new := [key for key in self._models if key not in self._tags]:  # The old tags stay.
            names = [*self._tags.values(), *(str(self._models[key][0]) for key in new)]
            self._tags = dict(zip([*self._tags, *new], slugs(names), strict=True))
        curves = {"selector/scored": self.scored, "selector/decided": standings.decided}
        for place, model in enumerate(standings.models[:_MOST_LOGGED]):
            if standings.status[place] not in ("new", "failed"):
                curves[f"estimate/{self._tags[model]}"] = self._sign * standings.estimate[place]
                curves[f"behind/{self._tags[model]}"] = standings.behind[place]
        return {tag: float(value) for tag, value in curves.items()}

    def add(self, name: Hashable, model: Any) -> None:
        """Add a model. The next round scores it, and the leader, on every shard."""
        if (key := key_of(name)) in self._models:
            raise ValueError(f"There is a model named {name!r}. Remove it, or use another name.")
        self._models[key], self._contest.scored[key] = (name, model), 0

    def remove(self, name: Hashable) -> None:
        """Forget a model."""
        if (key := key_of(name)) not in self._models:
            raise KeyError(f"There is no model named {name!r}. `leaderboard()` lists them.")
        if len(self._models) == 1:
            raise ValueError(f"{name!r} is the only model. Add another before you remove it.")
        self._contest.remove([key])
        self._warned.discard(("model", key))
        del self._models[key]

    def add_shard(self, name: Hashable, shard: Any, weight: float | None = None) -> None:
        """Add a shard. The next round scores every model on it. None is the others' mean weight."""
        if (key := self._shard_key(name)) in self._shards:
            raise ValueError(f"There is a shard named {name!r}. Remove it, or use another name.")
        if weight is None:
            others = [own for *_, own in self._shards.values()]
            weight = sum(others) / len(others) if others else 1.0
        self._shards[key] = name, shard, positive("weight", weight)
        self._announce_shards()

    def remove_shard(self, name: Hashable) -> None:
        """From now on, judge the models without this shard."""
        if self._shards.pop(self._shard_key(name), None) is None:
            raise KeyError(f"There is no shard named {name!r}.")
        self._announce_shards()

    def distribute(
        self,
        group: "torch.distributed.ProcessGroup | None" = None,
        *,
        timeout: float | datetime.timedelta | None = None,
    ) -> Self:
        """Join the Selectors of all the ranks, each with its own shards. Call it on every rank.

        Every rank needs the same names of models, and gets the same `best`. Only rank 0 logs.
        Call it before the first round, and before `load_state_dict`. A second call is harmless.

        Args:
            group, timeout: As for `Distributed`.
        """
        if self._star is not None:
            return self
        star, contest = Star(group, timeout), self._contest
        shards = {ranks.shard_key(star.rank, key): entry for key, entry in self._shards.items()}
        weights = {key: weight for key, (*_, weight) in shards.items()}
        settings = self._settings | {"models": sorted(self._models), "rounds": 0}
        own = settings | {"rounds": self.rounds}, weights, list(self._models), contest.seed
        everyone = ranks.gather(star, own)
        for rank, (theirs, *_) in enumerate(everyone):
            if changed := differences(everyone[0][0] | {"rounds": 0}, theirs):
                raise RankError(
                    f"The Selector on rank {rank} has {changed}. Build it the same way on every "
                    "rank, and distribute it before you step it or load a checkpoint."
                )
        contest.scored, contest.seed = dict.fromkeys(everyone[0][2], 0), everyone[0][3]
        contest.set_shards({key: w for _, weights, *_ in everyone for key, w in weights.items()})
        self._star, self._shards = star, shards
        self._events = None if star.rank else self._events
        return self

    def state_dict(self) -> dict[str, Tensor]:
        """All that it has learnt, by name. The models and the shards are not in it."""
        return checkpoint.save(self._contest, self._settings)

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Take over what is known of these names. A model or shard that it lacks counts as new."""
        contest = checkpoint.load(state_dict, self._settings, self._contest.rules)
        if contest.scored.keys().isdisjoint(self._models):
            raise refusal(f"it has none of these models, but ones such as {min(contest.scored)}")
        contest.remove(contest.scored.keys() - self._models.keys())
        contest.scored |= {key: 0 for key in self._models if key not in contest.scored}
        weights = self._contest.weights
        contest.set_shards(
            {key: weights[key] for key in contest.weights if key in weights} | weights
        )
        self._contest = contest

    def _shard_key(self, name: Hashable) -> str:
        return ranks.shard_key(self._star.rank, key_of(name)) if self._star else key_of(name)

    def _weights(self) -> dict[str, float]:
        return {key: weight for key, (*_, weight) in self._shards.items()}

    def _announce_shards(self) -> None:
        if self._star is None:  # Otherwise the next round tells all the ranks.
            self._contest.set_shards(self._weights())

    def _question(self) -> dict[str, list[str]]:
        if not (self._shards or self._star):
            raise ValueError("There are no shards to score on. Add one with `add_shard`.")
        return self._contest.ask()

    def _own(self, question: dict[str, list[str]]) -> dict[str, list[str]]:
        return {shard: models for shard, models in question.items() if shard in self._shards}

    def _answered(self, question: dict[str, list[str]], answers: Any) -> dict[str, list[str]]:
        """The part of the question that `answers` is for, if it fits."""
        if not (
            isinstance(answers, Mapping) and all(isinstance(a, Mapping) for a in answers.values())
        ):
            raise TypeError("`answers` must be a dict of dicts: {shard: {model: score}}.")
        question, cure = self._own(question), "Answer just what `ask()` returns."
        for name, scores in answers.items():
            if (shard := self._shard_key(name)) not in question:
                raise ValueError(f"`answers` has shard {name!r}, which was not asked. {cure}")
            asked = [self._models[model][0] for model in question[shard]]
            if odd := scores.keys() ^ asked:
                what = "has" if (model := odd.pop()) in scores else "lacks"
                raise ValueError(f"`answers` {what} model {model!r} on shard {name!r}. {cure}")
        return {key: models for key, models in question.items() if self._shards[key][0] in answers}

    def _costs(self, question: dict[str, list[str]], value: Callable[[str, str], Any]) -> Costs:
        held = [
            hold(value(model, shard), self._models[model][0], self._shards[shard][0])
            for shard, models in question.items()
            for model in models
        ]
        costs = (self._sign * score for score in read_back(held))
        return {shard: dict(zip(models, costs, strict=False)) for shard, models in question.items()}

    def _play(self, question: dict[str, list[str]], answer: Callable[[], Costs]) -> Any:
        contest = self._contest
        if self._star is None:
            troubles = contest.tell(answer())
        else:
            costs, shards = ranks.share_round(
                self._star, contest, question, answer, self._weights()
            )
            troubles = contest.tell(costs)
            contest.set_shards(shards)
        if self._events is not None and self._events.is_due(self.rounds):
            self._events.write(self.rounds, self.metrics())
        for trouble in troubles:
            self._warn(trouble)
        return self.best

    def _warn(self, trouble: Trouble) -> None:
        model, shard, cost = trouble
        if (culprit := ("shard", shard) if model is None else ("model", model)) in self._warned:
            return
        self._warned.add(culprit)
        score = self._sign * cost
        if model is None:
            warn(f"Shard {shard} gave {score} for every model. It is left out while it does.")
        else:
            warn(f"Model {model} scored {score} on shard {shard}. It ranks last until it recovers.")
