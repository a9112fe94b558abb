"""One rank's share of an engine's day, with no network: report, then lead or follow."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..engine.day import Day
from ..engine.engine import Engine
from ..engine.estimator import Reports
from ..engine.question import Answers
from ..engine.roster import Rearrangement
from ..engine.state import StatePart
from ..rules.base import Tensors
from . import messages
from .messages import Message


class Halves:
    """Plays the servers in `shards[rank]`. Rank 0 plays the coordinator too."""

    def __init__(self, engine: Engine, shards: list[range], rank: int) -> None:
        self._engine = engine
        self._shards = shards
        self.servers = shards[rank]
        self.leads = rank == 0
        self._reports: list[Reports] = []
        self._day: Day | None = None  # As this rank's servers have left it, if they have reported.

    def holds_its_servers(self) -> bool:
        held = self._engine.part.servers
        return not self.servers or (self.servers[0] in held and self.servers[-1] in held)

    def own_memory(self) -> Tensors:
        """The memory, without the columns of the other ranks' servers."""
        engine = self._engine
        first = self.servers.start - engine.part.servers.start
        own = slice(first, first + len(self.servers))
        memory = engine.state.memory
        return memory | {name: memory[name][..., own] for name in engine.estimator.on_servers}

    def begin(self) -> bool:
        """Start a day. Returns whether the servers have to read their costs and report."""
        engine = self._engine
        self._day = None
        if engine.estimator.reads_daily or engine.protocol.every == 1:
            return True
        talks = engine.backend.draws(self.servers).talks
        return talks is None or bool(talks.any())

    def report(self, costs: Tensor | Answers, mask: Tensor | None) -> Message:
        """The absent servers, and then two arrays for each stage's reports. It changes no state."""
        backend = self._engine.backend
        self._reports, self._day = backend.report(costs, mask, self.servers, self.own_memory())
        absent = np.flatnonzero([] if mask is None else ~mask.numpy(force=True))
        arrays = [array for stage in self._reports for array in messages.from_reports(stage)]
        return [(absent + self.servers.start).astype(np.uint32), *arrays]

    def lead(self, heard: list[Message]) -> Message:
        """End the day on every rank's `report`, or on none if it is silent. Returns the news.

        That is the tally, the picks, and what has changed in the shared memory.
        """
        engine = self._engine
        if not heard:
            nothing = torch.zeros((), device=engine.device).expand(1, engine.n, len(self.servers))
            heard = [self.report(nothing, None)] * len(self._shards)
        self._let_go_of_the_rest()
        news = engine.backend.learn(*self._join(heard))
        changes = _changes(news, engine.state.memory, engine.estimator.shared)
        self._take_in(news)
        return [*(tensor.numpy(force=True) for tensor in self._common()), *changes]

    def follow(self, message: Message) -> None:
        """End the day on the news from `lead`."""
        engine = self._engine
        self._let_go_of_the_rest()
        if self._day is None and engine.state.memory:
            self._day = engine.backend.open(engine.state, None, self.servers)
        parts = (torch.from_numpy(array.copy()).to(engine.device) for array in message)
        for tensor in self._common():
            tensor.copy_(next(parts).view_as(tensor))
        self._take_in(_changed(parts, engine.state.memory, engine.estimator.shared))
        engine.backend.clock.advance(1)

    def lead_change(self, change: Rearrangement) -> Message:
        """Rank 0's `sleep`, `wake` or `restart`. Returns the new picks and shared memory."""
        engine = self._engine
        state = engine.rearranged(change)
        shared = engine.estimator.shared
        changes = _changes({k: state.memory[k] for k in shared}, engine.state.memory, shared)
        engine.rearrange(state)
        return [state.weights["pick"].numpy(force=True), *changes]

    def follow_change(self, change: Rearrangement, message: Message) -> None:
        """The same on another rank, which can work out only what its servers keep."""
        engine = self._engine
        state = engine.rearranged(change)
        parts = (torch.from_numpy(array.copy()).to(engine.device) for array in message)
        state.weights["pick"] = next(parts).view_as(state.weights["pick"])
        old = {name: engine.state.memory[name] for name in engine.estimator.shared}
        state.memory.update(old | _changed(parts, old, engine.estimator.shared))
        engine.rearrange(state)

    def _take_in(self, news: Tensors) -> None:
        """Write what this rank's servers have kept, and what they make of the news."""
        engine = self._engine
        names = (*engine.estimator.on_servers, *engine.estimator.shared)
        if names and self._day is not None:
            with torch.inference_mode():
                engine.protocol.follow(news, self._day)
                kept = {name: self._day.memory[name] for name in names}
                engine.state.write(engine.state._replace(memory=kept))

    def _let_go_of_the_rest(self) -> None:
        """From now on, only this rank's part of the state is up to date."""
        engine = self._engine
        part = StatePart(
            self.servers if engine.estimator.on_servers else engine.part.servers, self.leads
        )
        if part != engine.part:
            state = engine.state._replace(memory=self.own_memory())
            engine.restore(state, engine.seed, engine.day, part)

    def _common(self) -> list[Tensor]:
        """The tensors that rank 0 sends to every rank each day."""
        state = self._engine.state
        return [state.tally, *(level["pick"] for level in (state.weights, state.meta) if level)]

    def _join(self, heard: list[Message]) -> tuple[list[Reports], Tensor | None]:
        """The reports of all the servers to each stage, and the mask of those present."""
        engine = self._engine
        mask = None
        absent = np.concatenate([message[0] for message in heard])
        if len(absent):
            mask = torch.from_numpy(~np.isin(engine.servers, absent))[None].to(engine.device)
        reports = []
        for stage, own in enumerate(self._reports):
            parts = [message[2 * stage + 1 : 2 * stage + 3] for message in heard]
            reports.append(messages.to_reports(parts, self._shards, own, engine.protocol.neutral))
        return reports, mask


def _changes(news: Tensors, memory: Tensors, shared: tuple[str, ...]) -> Message:
    """Which of the `shared` entries have changed; and then for each, the places and the values."""
    changed = []
    arrays = []
    for name, new in news.items():
        new = new.to(memory[name].dtype).expand_as(memory[name]).flatten()
        places = (new != memory[name].flatten()).nonzero()[:, 0]
        if len(places):
            changed.append(shared.index(name))
            arrays += [places.numpy(force=True).astype(np.uint32), new[places].numpy(force=True)]
    return [np.array(changed, np.uint8), *arrays] if shared else []


def _changed(parts: Iterator[Tensor], memory: Tensors, shared: tuple[str, ...]) -> Tensors:
    """The new entries, from what `_changes` made."""
    news = {}
    for index in next(parts).tolist() if shared else []:
        name = shared[index]
        news[name] = memory[name].clone()
        places = next(parts).long()
        news[name].view(-1)[places] = next(parts)
    return news
