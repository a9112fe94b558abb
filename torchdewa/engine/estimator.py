"""The base class of a protocol, and the two records that its methods pass."""

import inspect
from typing import Any, NamedTuple

import torch
from torch import Tensor
from typing_extensions import Self

from ..primitives import random
from ..primitives.devices import widen
from ..primitives.exponents import Aggregation, exponent, name_of
from ..rules.base import Rule, Tensors
from ..support.arguments import integer
from ..support.settings import as_call, settings_of
from .day import Day, Drawn

Plan = tuple[Tensor | None, Tensor | None]
Said = Tensor | tuple[Tensor, Tensor | bool]


class Reports(NamedTuple):
    """What the coordinator has heard. Both tensors are `[..., slots, servers]`.

    Attributes:
        values: What was sent. Where nothing was, it is 0, or infinity for a minimum.
        sent: The mask of the reports.
    """

    values: Tensor
    sent: Tensor


class Traffic(NamedTuple):
    """A day's messages, by kind. Each is one word.

    A field is a mask or counts of the shape `[days, runs, ...]`, which the learner adds up; or 0.

    Attributes:
        polls: From the coordinator. None is one to each active server, or none at all if the
            estimator is `server_initiated`.
        indices: Reports that only name an expert.
        values: Reports that hold only a value, since the expert is known.
        pairs: Reports that hold both.
        updates: Pairs from the coordinator. None is one to each server, for each number that
            `respond` has changed.
    """

    polls: Tensor | int | None = None
    indices: Tensor | int = 0
    values: Tensor | int = 0
    pairs: Tensor | int = 0
    updates: Tensor | int | None = None


class Estimator:
    """The base class of a protocol: what the servers say, and what the coordinator makes of it.

    `Learner(estimator)` makes a learner of it. A subclass needs only `report`, and most add
    `combine`. The methods are listed in the order of a day, and `Day` explains their shapes.

    An estimator holds settings, and never changes. What it remembers is in `day.memory`, and its
    random numbers come from `day`. The servers' methods and the coordinator's may run on different
    machines. `torchdewa.testing.check_estimator` checks all of that.

    Args:
        n: The number of experts.
        s: The number of servers.
        aggregation: What makes an expert's true cost: "sum", "max", "min" or the p of a norm.

    Attributes:
        unbiased: The claim that each day's estimates have the true costs as their mean.
        signed: Whether costs may be negative.
        server_initiated: Whether the servers report without a poll.
        sequential: Whether a day may depend on the memory or the weights that the day before has
            left. If it cannot, set this to False, and `run` plays many days at once.
        reads_daily: Whether the servers read their costs on silent days too, and report them
            later. Talking days then come at fixed intervals. Otherwise they come at random, their
            estimates count `every` times, and a server that is not heard keeps its old memory.
        lanes: The independent estimates that make up one. `combine` has to merge them.
        on_servers: The entries of the memory of which each server holds its own part. Their last
            axis is the server.
        shared: The entries of the memory that the servers and the coordinator all hold. Any other
            entry is the coordinator's alone.

    Examples:
        >>> class Rounded(torchdewa.Estimator):  # Algorithm 1 at b_e = n.
        ...     unbiased = True
        ...     def report(self, costs, day):
        ...         return day.rand("coins", self.n) < costs
        >>> learner = torchdewa.Learner(Rounded(n=10, s=4), seed=0)
        >>> picks = learner.run(torchdewa.streams.gaussian(500, 10, 4).tensor())
        >>> int(learner.probs.argmax())
        0
    """

    unbiased: bool = False
    signed: bool = False
    server_initiated: bool = False
    sequential: bool = True
    reads_daily: bool = False
    lanes: int = 1
    on_servers: tuple[str, ...] = ()
    shared: tuple[str, ...] = ()
    # Entries of the memory whose first axis, the run, has size 1 until runs get costs of their own.
    _alike_in_runs: tuple[str, ...] = ()

    _arguments: tuple[tuple[Any, ...], dict[str, Any]]  # Those that it was built with.

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        estimator = super().__new__(cls)
        estimator._arguments = arguments, keywords
        return estimator

    def __init__(self, n: int, s: int, aggregation: Aggregation = "sum") -> None:
        self.n = integer("n", n)
        self.s = integer("s", s)
        self.aggregation = name_of(exponent(aggregation))

    def start(self, day: Day) -> Tensors:
        """The memory before the first day. Make its entries with `day.zeros`."""
        return {}

    def draw(self, day: Day) -> Drawn:
        """Random numbers for `day.drawn`. Any method may draw, but this one does many days at once.

        So it is faster, and it can see neither the memory nor the weights.
        """
        return {}

    def plan(self, day: Day) -> Plan:
        """Which cells the servers read: the expert in each cell, and a mask. None means all.

        The servers and the coordinator each work this out. A cost function is called only for
        these cells.
        """
        return None, None

    def report(self, costs: Tensor, day: Day) -> Said:
        """On the servers: what each says about its `costs`, `[..., slots, servers]`.

        Return the values to send, with 0 (for a minimum, infinity) where a server says nothing. Or
        return a pair of the values and the mask of those that are sent, which may be True for all.
        A server may use only its own column. A cell that is not read holds that 0 or infinity too,
        and what is said about it is dropped. To save that pass, return the finished `Reports`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `report(costs, day)`.")

    def relay(self, reports: Reports, day: Day) -> Said:
        """On a broadcast channel: what is left of the reports once all servers hear each other.

        There a server may use what others have said. But each rank hears only its own servers, so
        the coordinator passes the reports of all the ranks through this.
        """
        return reports

    def combine(self, reports: Reports, day: Day) -> Tensor:
        """On the coordinator: the estimate of each expert's cost, `[..., n]`."""
        return day.aggregate(reports.values)

    def respond(self, estimates: Tensor, day: Day) -> Tensors:
        """On the coordinator, once the weights have moved: new values for `shared` entries.

        It is called on every day. In a run with no `day.active` server, keep the old values.
        """
        return {}

    def follow(self, news: Tensors, day: Day) -> None:
        """Everywhere: take in the new `shared` entries. `day.memory` still has the old ones."""
        day.memory.update(news)

    def rearrange(self, restarted: int | None, like: int | None, day: Day) -> None:
        """Everywhere, between two days: mend the memory after `sleep`, `wake` or `restart`.

        `day` is the day before, with the new `awake` and `weights`. By default, each `on_servers`
        entry of the shape `[..., n, servers]` gives the `restarted` expert the row of `like`, or
        else zeros. Extend this if any other entry remembers an expert's past.
        """
        for name in self.on_servers:
            entry = day.memory[name]
            if restarted is not None and entry.shape[-2:-1] == (self.n,):
                entry = entry.clone()
                entry[..., restarted, :] = 0 if like is None else entry[..., like, :]
                day.memory[name] = entry

    def resized(self, s: int) -> "Estimator":
        """For `Learner.resized`: the same estimator on s servers.

        By default it is built again, with the same arguments but for the one named `s`.
        """
        arguments, keywords = self._arguments
        call = inspect.signature(type(self).__init__).bind(self, *arguments, **keywords)
        if "s" in call.signature.parameters:
            call.arguments["s"] = s
            return type(self)(*call.args[1:], **call.kwargs)
        raise TypeError(
            f"{type(self).__name__}.__init__ has no argument named `s`. Give it one, or define "
            "`resized(s)`, which returns the estimator for that many servers."
        )

    def take_over(self, old: Tensors, day: Day) -> None:
        """For `Learner.resized`: fill the new `day.memory` from that of another number of servers.

        `day` is the day before. By default an entry is kept if its shape is the same. If only its
        last axis differs, the servers that remain keep their part, and new ones start afresh.
        """
        for name, fresh in day.memory.items():
            entry = old[name]
            if name in self._alike_in_runs:
                fresh = fresh.expand(*entry.shape[:-1], -1)
            if entry.shape == fresh.shape:
                day.memory[name] = entry
            elif entry.shape[:-1] == fresh.shape[:-1]:
                kept = min(entry.shape[-1], fresh.shape[-1])
                day.memory[name] = torch.cat([entry[..., :kept], fresh[..., kept:]], -1)

    def count(self, reports: Reports, day: Day) -> Traffic:
        """The day's messages. By default, each report holds an index and a value."""
        return Traffic(pairs=reports.sent)

    def bits(self, reports: Reports, day: Day) -> Tensor | float | None:
        """The size of each report in bits, its index included: one number, or one for each cell.

        It goes into `accountant.bits` and `.bytes`. Without this method, the kinds in `count`
        decide.
        """
        return None

    def objective(self, true_costs: Tensor) -> Tensor:
        """What is estimated, and what regret is measured in, given the aggregated costs."""
        return true_costs

    def check_rule(self, rule: Rule) -> Rule:
        """The rule to learn with. Raise a `ValueError` for one that this protocol cannot use."""
        return rule

    def settings(self) -> dict[str, Any]:
        """What a checkpoint must agree on: the arguments that are kept under their own names."""
        return {"n": self.n, "s": self.s} | settings_of(self)

    def __repr__(self) -> str:
        return as_call(type(self).__name__, self.settings())

    def _schedule(self, day: Day) -> Tensor | None:
        """The days that each day's estimates stand for, `[..., 1, 1]`. 0 makes a silent day."""
        if day.every == 1:
            return None
        if self.reads_daily:  # Nothing is lost by waiting, so fixed days will do.
            return ((day._draws.numbers + 1) % day.every == 0).view(-1, 1, 1, 1, 1).to(day.dtype)
        # A fresh coin each day. Given one talking day in each period, an adversary that saw the
        # probabilities move would know that the rest of the period goes unheard.
        talks = random.below(day._key(random.TALK)[:, :, :1], day.every) == 0
        return talks.to(day.dtype) * day.every

    def _pick_mass(self, memory: Tensors) -> Tensor | None:
        """What the picks are drawn from in place of the rule's probabilities, if anything."""
        return None

    def _indices(self) -> dict[str, tuple[int, int]]:
        """The entries of the memory that kernels use as indices, each with its range."""
        return {}


def folded(residuals: Tensor, s: int) -> Tensor:
    """The residuals of s servers, `[..., s]`, with the same sum. Server j's go to `j % s`."""
    padded = torch.nn.functional.pad(residuals, (0, -residuals.shape[-1] % s))
    return padded.unflatten(-1, (-1, s)).sum(-2)


def both(one: Tensor | None, other: Tensor | None) -> Tensor | None:
    """Where two masks hold. None holds everywhere."""
    if one is None:
        return other
    if other is None:
        return one
    return one & other


def as_reports(said: Said, heard: Tensor | None, neutral: float) -> Reports:
    """What gets through of what `report` has returned, when only the cells in `heard` may speak."""
    if isinstance(said, Reports):
        return said
    values = widen(said if isinstance(said, Tensor) else said[0])
    sent = values != neutral if isinstance(said, Tensor) else said[1]
    if isinstance(sent, bool):
        sent = values.new_full((), sent, dtype=torch.bool)
    if heard is not None:
        sent = sent & heard
    if heard is not None or not (isinstance(said, Tensor) or said[1] is True):
        values = torch.where(sent, values, neutral)
    return Reports(values, sent.expand_as(values))
