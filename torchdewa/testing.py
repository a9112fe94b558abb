"""Check an estimator of your own, as the built-in ones are checked."""

import contextlib
import copy
import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .distributed.halves import Given, Halves
from .engine.day import Day
from .engine.estimator import Estimator, Reports
from .engine.protocol import Outcome, read
from .learners.base import Learner, require_estimator, require_rule
from .primitives.accountant import INDEX, POLL, UPDATE
from .primitives.aggregation import aggregate_present
from .primitives.exponents import exponent
from .rules import Hedge, Rule
from .rules.totals import running_sum
from .support.arguments import integer

__all__ = ["check_estimator"]

_DAYS = 12
_BIAS_DAYS = 4
_MOST_RUNS = 20_000
_FEWEST_RUNS = 200
_CELLS_AT_ONCE = 1 << 21  # This bounds the memory that many runs take,
_CELLS_IN_ALL = 1 << 25  # and this the time.
_COUNTED_RUNS = 64
_SIGMAS = 5.0


def check_estimator(estimator: Estimator, *, rule: Rule | None = None, seed: int = 0) -> None:
    """Raise an `AssertionError` that says what is wrong, unless the estimator keeps its contract.

    It plays copies of the estimator on random costs whose aggregates are under 1.

    - **Shapes.** Days can be played with `runs`, `every`, absent servers and float32. The estimates
      are finite, the probabilities add up to 1, and no input is written to.
    - **Seeds.** A seed gives the same days through `step`, `run` or a cost function, and whatever
      `runs` is, or the other runs' costs are.
    - **Resuming.** A checkpoint, loaded with a new estimator, goes on as the original does.
    - **Servers.** The result is the same when the servers and the coordinator share only messages.
    - **Counting.** `count` has every report, a day with no server has no words, and the stated
      `bits` can hold the values.
    - **Bias.** If it claims to be `unbiased`, its mean is within 5 standard errors of the truth.

    The test of bias takes about 20,000 runs, and fewer as `n * s` grows. So it is sharpest on a
    small estimator, such as one with n = 10 and s = 4. Estimates with infinite variance usually
    fall short of their mean, so for those it notices only a mean that is too high.

    Args:
        estimator: An instance of your `Estimator`. It is left as it is.
        rule: The rule to play it under, which is then checked with it. None is `Hedge`.
        seed: Fixes the costs and the draws.

    Examples:
        >>> class Halved(torchdewa.Estimator):
        ...     unbiased = True
        ...     def report(self, costs, day):
        ...         return costs * (day.rand("coins", self.n) < 0.5)
        >>> torchdewa.testing.check_estimator(Halved(n=10, s=4))  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        AssertionError: Halved fails the check of bias: ...
    """
    require_estimator(estimator)
    require_rule(rule)
    trial = _Trial(estimator, rule, integer("seed", seed, 0, 2**63))
    subject = type(estimator).__name__ + ("" if rule is None else f" under {type(rule).__name__}")
    checks = {
        "shapes": _check_shapes,
        "seeds": _check_seeds,
        "resuming": _check_resuming,
        "servers": _check_servers,
        "counting": _check_counting,
        "bias": _check_bias,
    }
    for name, check in checks.items():
        with torch.random.fork_rng([]), _blaming(f"{subject} fails the check of {name}"):
            check(trial)


@contextlib.contextmanager
def _blaming(subject: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        kind = "" if isinstance(error, AssertionError) else f"it raised {type(error).__name__}: "
        raise AssertionError(f"{subject}: {kind}{error}") from error


def _require(holds: Any, complaint: str) -> None:
    if not holds:
        raise AssertionError(complaint)


class _Trial:
    """An estimator, with costs and masks to play it on."""

    def __init__(self, estimator: Estimator, rule: Rule | None, seed: int) -> None:
        self.estimator = estimator
        self.rule = Hedge(eta=0.5) if rule is None else rule
        self.seed = seed
        self.p = exponent(estimator.aggregation)
        n = estimator.n
        s = estimator.s
        generator = torch.Generator("cpu").manual_seed(seed)
        noise = torch.rand(_DAYS, n + 1, s, generator=generator, dtype=torch.float64, device="cpu")
        # The experts differ for good, and so do the servers. A few costs are 0.
        by_expert = torch.linspace(0.3, 1, n, device="cpu")[:, None]
        by_server = torch.linspace(1, 0.5, s, device="cpu")
        costs = noise[:, :n] * by_expert * by_server / s ** (1 / self.p)
        if estimator.signed and self.p == 1:
            costs = costs - 0.1 / s
        self.costs = costs * (noise[:, :n] > 0.05)
        self.present = noise[:, n] > 0.25
        self.present[0] = True
        self.present[_DAYS // 2] = False

    def learner(self, **options: Any) -> Learner:
        """A learner with parts of its own, in which nothing can be left from another."""
        estimator, rule = copy.deepcopy((self.estimator, self.rule))
        usual: dict[str, Any] = {"seed": self.seed, "runs": 3, "backend": "torch", "device": "cpu"}
        return Learner(estimator, rule=rule, **(usual | options))

    def play(self, learner: Learner, days: range = range(_DAYS)) -> Learner:
        for t in days:
            learner.step(self.costs[t], present=self.present[t])
        return learner


def _agree(one: Learner, other: Learner) -> bool:
    """Whether they have the same picks, words and weights, in the runs that both have."""
    runs = min(one.runs, other.runs)
    counts = [torch.stack([k.expert, k.accountant.words])[:, :runs] for k in (one, other)]  # type: ignore[list-item]
    weights = [torch.stack([k.estimates, k.probs])[:, :runs] for k in (one, other)]
    return torch.equal(*counts) and torch.allclose(weights[0], weights[1])


def _check_shapes(trial: _Trial) -> None:
    for options in ({"runs": None}, {}, {"every": 2}, {"dtype": torch.float32}):
        for dtype in (torch.float32, torch.float64):
            learner = trial.learner(**options)
            for costs, present in zip(trial.costs.to(dtype), trial.present, strict=True):
                given = costs.clone()
                learner.step(given, present=None if present.all() else present)
                _require(torch.equal(given, costs), "it writes to `costs`. Make a new tensor.")
            _require(learner.estimates.isfinite().all(), "its estimates are NaN or infinite.")
            probs = learner.probs
            _require(
                probs.min() >= 0 and (probs.sum(-1) - 1).abs().max() < 1e-3,
                "the rule's `probs` must be numbers >= 0 that add up to 1 over the last axis.",
            )
    learner = trial.learner()
    for t in range(2):
        before = learner.state_dict()
        day, reports, _ = _rehearse(learner, trial.costs[t], trial.present[t])
        _require(
            reports.values.ndim == 5 and reports.values.shape[-1] == len(day.servers),
            f"`report` must give [..., slots, servers], but gave {list(reports.values.shape)}.",
        )
        for name, entry in learner.state_dict().items():
            _require(
                torch.equal(entry, before[name]),
                f"it writes to {name!r} in place. Give the entry a new tensor.",
            )
        trial.play(learner, range(t, t + 1))


def _check_resuming(trial: _Trial) -> None:
    original = trial.play(trial.learner(), range(_DAYS // 2 - 1))
    resumed = trial.learner(seed=trial.seed + 1)
    resumed.load_state_dict(original.state_dict())
    rest = range(original.day, _DAYS)
    _require(
        _agree(trial.play(original, rest), trial.play(resumed, rest)),
        "a learner that is resumed from a checkpoint goes another way. Keep all that changes in "
        "`day.memory` or the rule's state, and nothing on the estimator or the rule itself.",
    )


def _check_seeds(trial: _Trial) -> None:
    stepped = trial.play(trial.learner())
    _require(
        _agree(stepped, trial.play(trial.learner())),
        "two learners with one seed differ. Draw from `day`, and not from a global generator.",
    )
    for every in (1, 2):
        at_once = trial.learner(every=every)
        at_once.run(trial.costs, present=trial.present)
        _require(
            _agree(trial.play(trial.learner(every=every)), at_once),
            "`run` differs from `step`. If a day depends on the one before, leave `sequential` "
            "true.",
        )
    _require(
        _agree(stepped, trial.play(trial.learner(runs=1))),
        "the first run depends on the others. Reduce only over the last two axes.",
    )
    apart = trial.learner()
    others = trial.costs.flip(0)
    apart.run(torch.stack([others, trial.costs, others], 1), present=trial.present)
    _require(
        torch.allclose(apart.estimates[1], stepped.estimates[1]),
        "a run with costs of its own goes another way. The second axis of `costs` is the run.",
    )
    asked = trial.learner()
    for costs, present in zip(trial.costs, trial.present, strict=True):
        asked.step(lambda experts, server, costs=costs: costs[experts, server], present=present)  # type: ignore[misc]
    _require(_agree(stepped, asked), "a cost function gives another result than the tensor.")


def _check_servers(trial: _Trial) -> None:
    """Play it as `Distributed` would, with a coordinator that has no server of its own."""
    s = trial.estimator.s
    edges = [0, 0, *sorted({min(1, s), (s + 1) // 2, s})]
    shards = list(itertools.starmap(range, itertools.pairwise(edges)))
    complaint = (
        "it goes another way when the servers are apart. In `plan` and `report`, a server may use "
        "only its own column, the entries in `on_servers` and `shared`, and the pick. `combine` "
        "may use only the reports and the other entries. For a broadcast channel, add `relay`."
    )
    for every in (1, 2):
        learners = [trial.learner(every=every) for _ in shards]
        ranks = [Halves(learner._engine, shards, k) for k, learner in enumerate(learners)]
        with _blaming(complaint.removesuffix(".")):
            for costs, present in zip(trial.costs[:, None], trial.present[:, None], strict=True):
                said = []
                for rank in ranks:
                    own = slice(rank.servers.start, rank.servers.stop)
                    said.append(rank.report(Given(costs[..., own], present[:, own])))
                if ranks[0].coming:  # A silent day, whose picks the ranks were told beforehand.
                    _require(all(list(map(Halves.pass_day, ranks, said))), complaint)
                    continue
                news = ranks[0].lead(said[0], list(map(Halves.message_of, ranks, said)))
                for rank, reported in zip(ranks[1:], said[1:], strict=True):
                    rank.follow(reported, news)
        _require(_agree(learners[0], trial.play(trial.learner(every=every))), complaint)


def _rehearse(learner: Learner, costs: Tensor, present: Tensor) -> tuple[Day, Reports, Outcome]:
    """Work out the next day, without ending it."""
    engine = learner._engine
    protocol = engine.protocol
    day = engine.backend.open(engine.state, present[None], engine.servers)
    reports = protocol.report(engine.estimator, read(costs[None].clone(), day.experts), day)
    outcome = protocol.learn(engine.state, day, reports, lambda *_: reports, None)
    protocol.follow(outcome.news, day)
    return day, reports, outcome


def _check_counting(trial: _Trial) -> None:
    estimator = trial.estimator
    cells = estimator.n * estimator.s * estimator.lanes * _DAYS
    learner = trial.learner(runs=max(2, min(_COUNTED_RUNS, _CELLS_AT_ONCE // cells)))
    announces = False
    from_coordinator = 0
    sized = []
    for costs, present in zip(trial.costs, trial.present, strict=True):
        day, reports, outcome = _rehearse(learner, costs, present)
        counted = outcome.tally[0, :, INDEX:UPDATE].sum(-1)
        sent = reports.sent.sum((2, 3, 4))[0].expand_as(counted)
        wrong = (counted < _distinct(reports, day, estimator.n)) | (counted > sent)
        run = int(wrong.byte().argmax())
        _require(
            not wrong.any(),
            f"on day {learner.day} the servers sent {int(sent[run])} reports, but `count` has "
            f"{int(counted[run])}.",
        )
        _require(
            present.any() or not outcome.tally.any(),
            "it sends words on a day when no server is heard. In `respond`, keep the old values "
            "where `day.active` has no server.",
        )
        memory = learner._engine.state.memory
        announces |= any((new != memory[name]).any() for name, new in outcome.news.items())
        from_coordinator += int(outcome.tally[..., [POLL, UPDATE]].sum())
        bits = learner.estimator.bits(reports, day)
        if bits is not None:
            sized.append(torch.broadcast_tensors(*reports, torch.as_tensor(bits).double()))
        learner.step(costs, present=present)
    _require(
        from_coordinator or (estimator.server_initiated and not announces),
        "`count` has no word from the coordinator, though it polls the servers or sends them news.",
    )
    if sized:
        _check_bits(sized)


def _distinct(reports: Reports, day: Day, n: int) -> Tensor:
    """Each run's reports, where two of one server on one expert in one lane may count once."""
    sent = reports.sent
    if day.experts is not None and day.experts.shape[-2] == sent.shape[-2]:
        sent, experts = torch.broadcast_tensors(sent, day.experts)
        by_expert = experts.new_zeros(*sent.shape[:3], n, sent.shape[-1])
        sent = by_expert.scatter_add_(-2, experts, sent.long()) > 0
    return sent.sum((2, 3, 4))[0]


def _check_bits(days: list[Any]) -> None:
    """Kraft's inequality: no code gives the first server's distinct values fewer bits."""
    fewest: dict[float, float] = {}
    for values, sent, bits in days:
        own = sent[..., 0]
        for value, size in zip(
            values[..., 0][own].tolist(), bits[..., 0][own].tolist(), strict=True
        ):
            fewest[value] = min(size, fewest.get(value, math.inf))
    _require(
        sum(2.0**-size for size in fewest.values()) <= 1 + 1e-9,
        f"one server sent {len(fewest):,} different values, which do not fit the sizes in `bits`. "
        "Report the code, such as an integer, and turn it into a cost in `combine`.",
    )


def _check_bias(trial: _Trial) -> None:
    estimator = trial.estimator
    if not estimator.unbiased:
        return
    cells = estimator.n * estimator.s * estimator.lanes * _BIAS_DAYS
    wanted = max(_FEWEST_RUNS, min(_MOST_RUNS, _CELLS_IN_ALL // cells))
    runs = max(1, min(wanted, _CELLS_AT_ONCE // cells))
    costs = trial.costs[:_BIAS_DAYS]
    present = trial.present[:_BIAS_DAYS]
    truth = estimator.objective(aggregate_present(costs, present[:, None], trial.p, torch.float64))
    batches = []
    for batch in range(math.ceil(wanted / runs)):
        learner = trial.learner(runs=runs, seed=trial.seed + batch)
        learner.run(costs, present=present)
        batches.append(learner.estimates)
    estimates = torch.cat(batches)
    truth = running_sum(truth, trial.rule.decay)[-1]
    only_too_high = _has_a_heavy_tail(estimates.sum(1))
    experts = [f"expert {i}" for i in range(estimator.n)]
    together = estimates.sum(1, keepdim=True), truth.sum(0, keepdim=True), ["all the experts"]
    for samples, true, names in (together, (estimates, truth, experts)):
        errors = samples - true
        miss = errors.mean(0) if only_too_high else errors.mean(0).abs()
        # As in Bernstein's inequality, the second term allows for values too rare to be seen.
        allowed = _SIGMAS * errors.std(0) / math.sqrt(len(errors))
        allowed += (
            _SIGMAS**2 * (samples - samples.mean(0)).abs().max() / len(errors)
            + 1e-6 * true.abs()
            + 1e-9
        )
        worst = int((miss - allowed).argmax())
        _require(
            miss[worst] <= allowed[worst],
            f"it claims to be `unbiased`, but the mean estimate for {names[worst]} over "
            f"{len(errors):,} runs is {samples[:, worst].mean():.4g}, and the true cost is "
            f"{true[worst]:.4g}. Chance explains a gap of {allowed[worst]:.2g} at most.",
        )


def _has_a_heavy_tail(samples: Tensor) -> bool:
    """Whether the variance looks infinite: Hill's estimate of the tail's index is under 2.5."""
    largest = samples.topk(max(10, len(samples) // 100) + 1).values
    return bool(largest[-1] > 0 and (largest[:-1] / largest[-1]).log().mean() > 1 / 2.5)
