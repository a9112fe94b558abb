"""One rank's share of an engine's day, with no network: report, then lead or follow.

The weights are on rank 0, and they draw a new pick on a silent day too. But nothing is heard on
such a day, so rank 0 plays it ahead of time, and sends its news with those of the day before.
"""

import collections
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..engine.day import Day
from ..engine.engine import Engine
from ..engine.estimator import Estimator, Reports
from ..engine.question import Answers
from ..engine.roster import Rearrangement
from ..engine.state import StatePart
from ..rules.base import Tensors
from ..support.settings import overrides
from . import messages, news
from .drift import moved
from .messages import Message
from .news import News

_PROBS = "_probs"  # No entry of an estimator's memory can have this name.


class Given(NamedTuple):
    """A rank's checked costs for one day, and the mask of its servers that are present."""

    costs: Tensor | Answers
    mask: Tensor | None


class Reported(NamedTuple):
    """What a rank's servers have made of their costs."""

    reports: list[Reports]  # To each stage.
    day: Day | None  # As they have left it, if they keep anything.
    mask: Tensor | None


class Halves:
    """Plays the servers in `shards[rank]`. Rank 0 plays the coordinator too.

    Attributes:
        coming: The news of the silent days that are next.
        drift: How far the probabilities move before they are sent. None never sends them.
        probs: Those that were sent, `[replicas, n]`. None until there are any.
    """

    def __init__(
        self, engine: Engine, shards: list[range], rank: int, drift: float | None = None
    ) -> None:
        self.engine = engine
        self._shards = shards
        self.servers = shards[rank]
        self.rank = rank
        self.leads = rank == 0
        self.coming: collections.deque[News] = collections.deque()
        self.drift = drift
        self.probs: Tensor | None = None

    def on(self, engine: Engine) -> "Halves":
        """The same servers, on another engine."""
        return Halves(engine, self._shards, self.rank)

    def holds_its_part(self) -> bool:
        held, has_weights = self.engine.part
        has_servers = not self.servers or (self.servers[0] in held and self.servers[-1] in held)
        return has_servers and (has_weights or not self.leads)

    def own_memory(self) -> Tensors:
        """The memory, without the columns of the other ranks' servers."""
        engine = self.engine
        first = self.servers.start - engine.part.servers.start
        own = slice(first, first + len(self.servers))
        memory = engine.state.memory
        return memory | {name: memory[name][..., own] for name in engine.estimator.on_servers}

    def nothing(self) -> Given:
        """A day on which this rank's servers are absent."""
        costs = self._zeros(len(self.servers))
        return Given(costs, costs[:, 0].bool())

    def _zeros(self, servers: int) -> Tensor:
        """A day's costs, `[1, n, servers]`, which take no memory."""
        zero = self.engine.state.tally.new_zeros((), dtype=torch.float32)
        return zero.expand(1, self.engine.n, servers)

    def report(self, given: Given) -> Reported:
        """The servers' half of today. It changes no state."""
        reports, day = self.engine.backend.report(*given, self.servers, self.own_memory())
        return Reported(reports, day, given.mask)

    def message_of(self, own: Reported) -> Message:
        """The absent servers, and then two arrays for each stage's reports."""
        absent = np.flatnonzero([] if own.mask is None else ~own.mask.numpy(force=True))
        arrays = [array for stage in own.reports for array in messages.from_reports(stage)]
        return [messages.as_places(absent + self.servers.start), *arrays]

    def lead(self, own: Reported, heard: list[Message]) -> Message:
        """End the day on every rank's `message_of`. Returns what the others `follow`."""
        self._let_go_of_the_rest()
        return self._with_the_silent_days([self._play(own, heard)])

    def follow(self, own: Reported, message: Message) -> None:
        """End the day on what `lead` has returned."""
        self.coming = collections.deque(self._read(message))
        self.pass_day(own)

    def pass_day(self, own: Reported | None) -> bool:
        """End the day on the next of the `coming` news. Returns whether those still hold.

        On a silent day, only servers that read daily have to report.
        """
        engine = self.engine
        self._let_go_of_the_rest()
        today = self.coming.popleft()
        if self.leads:
            self._learn(own, [])
            self.probs = today.changed(self._held()).get(_PROBS, self.probs)
            return np.array_equal(self._picks(), today.picks)
        day = own and own.day
        if day is None and engine.state.memory:
            day = engine.backend.open(engine.state, None, self.servers)
        changed = today.changed(self._held())
        self.probs = changed.pop(_PROBS, self.probs)
        if "tally" in changed:
            engine.state.tally.copy_(changed.pop("tally"))
        self._set_picks(today.picks)
        self._take_in(changed, day)
        engine.backend.clock.advance(1)
        return True

    def move_on(self, own: Reported | None) -> None:
        """End the day for servers that need no news."""
        self._let_go_of_the_rest()
        self._take_in({}, own and own.day)
        self.engine.backend.clock.advance(1)

    def lead_change(self, change: Rearrangement | None) -> Message:
        """Rank 0's `sleep`, `wake` or `restart`, or None to go on as it is."""
        engine = self.engine
        if change is not None:
            self.probs = None
        before = self._held()
        state = engine.state if change is None else engine.rearranged(change)
        after = {name: state.memory[name] for name in engine.estimator.shared}
        changes = news.changes_between(before, after)
        if change is not None:
            engine.rearrange(state)
        if self.probs is None:
            changes |= news.changes_between(before, self._send_probs())
        return self._with_the_silent_days([News(self._picks(), changes)])

    def follow_change(self, change: Rearrangement | None, message: Message) -> None:
        """The same on another rank, which can work out only what its servers keep."""
        engine = self.engine
        if change is not None:
            self.probs = None
        now, *coming = self._read(message)
        self.coming = collections.deque(coming)
        held = self._held()
        held |= now.changed(held)
        self.probs = held.get(_PROBS)
        if change is not None:
            state = engine.rearranged(change)
            state.memory.update({name: held[name] for name in engine.estimator.shared})
            engine.rearrange(state)
            self._set_picks(now.picks)

    def _with_the_silent_days(self, days: list[News]) -> Message:
        engine = self.engine
        count = engine.protocol.silent_days(engine.state, engine.day)
        self.coming.clear()
        if count:
            probs = self.probs
            with engine.backend.rehearsal():
                self.coming.extend(self._play(None, []) for _ in range(count))
            self.probs = probs
        return news.to_message([*days, *self.coming], self._held())

    def _play(self, own: Reported | None, heard: list[Message]) -> News:
        before = {name: tensor.clone() for name, tensor in self._held().items()}
        told = self._learn(own, heard)
        after = {"tally": self.engine.state.tally, **told, **self._send_probs()}
        return News(self._picks(), news.changes_between(before, after))

    def _learn(self, own: Reported | None, heard: list[Message]) -> Tensors:
        """The coordinator's half. Returns what it tells the servers."""
        engine = self.engine
        estimator = engine.estimator
        needs_halves = estimator.on_servers or overrides(estimator, Estimator, "follow")
        if not (heard or needs_halves):  # This silent day is like any in one process.
            engine.backend.play(self._zeros(engine.s), None, None)
            return {name: engine.state.memory[name] for name in estimator.shared}
        own = own or self.report(self.nothing())
        mask = None
        absent = np.concatenate([message[0] for message in heard] or [np.empty(0)])
        if len(absent):
            mask = torch.from_numpy(~np.isin(engine.servers, absent))[None].to(engine.device)
        reports = []
        for stage, like in enumerate(own.reports):
            parts = [message[2 * stage + 1 : 2 * stage + 3] for message in heard]
            reports.append(messages.to_reports(parts, self._shards, like, engine.protocol.neutral))
        told = engine.backend.learn(reports, mask)
        self._take_in(told, own.day)
        return told

    def _send_probs(self) -> Tensors:
        if self.drift is None:
            return {}
        probs = self.engine.protocol.probs(self.engine.state)
        self.probs = probs if self.probs is None else moved(self.probs, probs, self.drift)
        return {_PROBS: self.probs}

    def _held(self) -> Tensors:
        """What all the ranks hold alike, apart from the picks."""
        engine = self.engine
        state = engine.state
        held = {"tally": state.tally} | {k: state.memory[k] for k in engine.estimator.shared}
        if self.drift is not None:
            zeros = state.tally.new_zeros((), dtype=engine.dtype).expand(len(state.tally), engine.n)
            held[_PROBS] = zeros if self.probs is None else self.probs.to(zeros)
        return held

    def _read(self, message: Message) -> list[News]:
        picks_a_day = sum(picks.numel() for picks in self.engine.state.picks())
        return news.from_message(message, self._held(), picks_a_day)

    def _picks(self) -> np.ndarray:
        return torch.cat([picks.flatten() for picks in self.engine.state.picks()]).numpy(force=True)

    def _set_picks(self, picks: np.ndarray) -> None:
        for level in self.engine.state.picks():
            level.copy_(torch.from_numpy(picks[: level.numel()]).view_as(level))
            picks = picks[level.numel() :]

    def _take_in(self, told: Tensors, day: Day | None) -> None:
        """Write what this rank's servers have kept, and what they make of the news."""
        engine = self.engine
        names = engine.estimator.shared
        if engine.part.servers == self.servers:  # Otherwise this is a rehearsal, on a whole state.
            names = (*names, *engine.estimator.on_servers)
        if names and day is not None:
            with torch.inference_mode():
                engine.protocol.follow(told, day)
                kept = {name: day.memory[name] for name in names}
                engine.state.write(engine.state._replace(memory=kept))

    def _let_go_of_the_rest(self) -> None:
        """From now on, only this rank's part of the state is up to date."""
        engine = self.engine
        part = StatePart(
            self.servers if engine.estimator.on_servers else engine.part.servers, self.leads
        )
        if part != engine.part:
            state = engine.state._replace(memory=self.own_memory())
            engine.restore(state, engine.seed, engine.day, part)
