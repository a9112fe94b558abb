"""One rank's side of a day."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..aggregation import neutral
from ..estimators.base import Reports
from ..learners import inputs
from ..learners.engine import Engine, Hearing
from . import messages
from .handshake import holds, missing_part
from .messages import Message
from .star import RankError, Star


class Days:
    """Each rank sends its servers' reports. Rank 0 learns, and answers with the next picks.

    `reports` counts those that this rank has sent or received.
    """

    def __init__(self, engine: Engine, star: Star, shards: Sequence[range]) -> None:
        self._engine, self._star, self._shards = engine, star, shards
        self.servers = shards[star.rank]
        self.reports = 0
        self._hearing: Hearing | None = None

    def step(self, costs: Any, present: Any) -> Tensor:
        """Play one day. Returns the picks, `[replicas]`."""
        engine, star = self._engine, self._star
        played, talk = engine.state.expert(), engine.luck(self.servers).talk
        # DEWA-C reads its costs on silent days too, so all must know that they were sound.
        carries = engine.state.residuals is not None
        talking = carries or talk is None or bool(talk.any())
        self._hearing = None
        reply = star.exchange(
            (lambda: self._speak(costs, present)) if talking else None, self._learn
        )
        if star.rank:
            self._follow(reply)
        if carries:
            self._keep_residuals()
        if carries or star.rank:
            engine.hold(self.servers)
        return played

    def _stamp(self) -> np.ndarray:
        return np.array([self._engine.day, self._engine.seed], np.uint64)

    def _speak(self, costs: Any, present: Any) -> Message:
        engine, servers = self._engine, self.servers
        needs_part = self._star.rank == 0 or engine.state.residuals is not None
        if needs_part and not holds(engine, servers):
            raise missing_part(self._star.rank)
        mask = self.own_mask(present)
        self._hearing = engine.hear(costs, mask, servers)
        absent = np.flatnonzero([] if mask is None else ~mask.numpy(force=True)) + servers.start
        reports = [messages.from_reports(part) for part in self._hearing.reports]
        self.reports += sum(map(messages.count, reports)) if self._star.rank else 0
        return [self._stamp(), absent.astype(np.uint32), *(a for r in reports for a in r)]

    def own_mask(self, present: Any, days: int | None = None) -> Tensor | None:
        """The mask of this rank's servers, from that or from the mask of all the servers."""
        engine, servers = self._engine, self.servers
        if present is None:
            return None
        present = inputs.as_tensor(present, "`present`")
        if present.shape[-1:] == (engine.s,):
            present = present[..., servers.start : servers.stop]
        return inputs.as_present(present, len(servers), engine.device, days)

    def _learn(self, heard: list[Message]) -> Message:
        engine = self._engine
        stamp = self._stamp()
        for rank, message in enumerate(heard):
            _refuse_drift(rank, message[0], stamp)
        engine.conclude(self._join(heard) if heard else engine.silence())
        state = engine.state
        picks = [state.weights.pick] + ([] if state.meta is None else [state.meta.pick])
        return [stamp, *(part.numpy(force=True) for part in (state.tally, *picks))]

    def _join(self, heard: list[Message]) -> Hearing:
        """What the coordinator would have heard from all the servers in one process."""
        engine, protocol, own = self._engine, self._engine.protocol, self._hearing
        assert own is not None
        mask, absent = None, np.concatenate([message[1] for message in heard])
        if len(absent):
            mask = torch.from_numpy(~np.isin(np.arange(engine.s), absent))[None].to(engine.device)
        round, plans = engine.open(mask, range(engine.s))
        reports: list[Reports] = []
        for k, (stage, plan) in enumerate(zip(protocol.stages, plans, strict=True)):
            parts = [message[2 * k + 2 : 2 * k + 4] for message in heard]
            joined = messages.to_reports(parts, self._shards, own.reports[k], neutral(stage.p))
            reports.append(stage.relay(joined, plan))
            self.reports += sum(map(messages.count, parts[1:]))
        return Hearing(round, reports, engine.state.residuals)

    def _keep_residuals(self) -> None:
        residuals, hearing = self._engine.state.residuals, self._hearing
        assert residuals is not None and hearing is not None and hearing.residuals is not None
        with torch.inference_mode():  # It may write to tensors from inside that mode or outside.
            residuals[..., self.servers.start : self.servers.stop] = hearing.residuals

    def _follow(self, reply: Message) -> None:
        engine, state = self._engine, self._engine.state
        _refuse_drift(self._star.rank, self._stamp(), reply[0])
        weights = state.weights._replace(pick=messages.to_tensor(reply[2], state.weights.pick))
        meta = state.meta and state.meta._replace(
            pick=messages.to_tensor(reply[3], state.meta.pick)
        )
        tally = messages.to_tensor(reply[1], state.tally)
        engine.state = state._replace(weights=weights, meta=meta, tally=tally)
        engine.day += 1


def _refuse_drift(rank: int, stamp: np.ndarray, coordinator: np.ndarray) -> None:
    if stamp.tolist() != coordinator.tolist():
        raise RankError(
            f"Out of step: rank {rank} is on day {stamp[0]} and rank 0 on day {coordinator[0]}, or "
            "their seeds differ. Load a checkpoint on every rank, or call `sync()` after it."
        )
