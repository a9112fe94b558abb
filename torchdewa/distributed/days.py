"""One rank's side of a day."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core import inputs
from ..core.engine import Engine
from ..core.question import Answers
from ..estimators.base import Reports
from ..primitives.aggregation import neutral
from . import messages
from .handshake import missing_part
from .messages import Message
from .star import RankError, Star

# Gives this rank's checked costs for the day, and the mask of its servers that are present.
Source = Callable[[], tuple[Tensor | Answers, Tensor | None]]


class RankDays:
    """Each rank sends its servers' reports. Rank 0 learns, and answers with the news.

    `reports` counts those that this rank has sent or received.
    """

    def __init__(self, engine: Engine, star: Star, shards: Sequence[range]) -> None:
        self._engine = engine
        self._star = star
        self._shards = shards
        self.servers = shards[star.rank]
        self.reports = 0
        self._own: list[Reports] | None = None

    def play(self, source: Source) -> Tensor:
        """Play one day. Returns the picks."""
        engine = self._engine
        star = self._star
        played = engine.backend.expert()
        self._own = None
        own_message = (
            (lambda: self._own_message(source)) if engine.backend.talks(self.servers) else None
        )
        stamp, *news = star.exchange(own_message, self._learn)
        if star.rank:
            _refuse_drift(star.rank, self._stamp(), stamp)
            engine.keep(self.servers, leads=False)
            engine.follow(news, self._own, self.servers)
        return played

    def _stamp(self) -> np.ndarray:
        """What must be equal on all the ranks."""
        return np.array([self._engine.day, self._engine.seed], np.uint64)

    def _own_message(self, source: Source) -> Message:
        """The stamp, the absent servers, and then two arrays for each stage's reports."""
        rank = self._star.rank
        if not self._engine.can_play(self.servers, leads=rank == 0):
            raise missing_part(rank)
        costs, mask = source()
        self._own = self._engine.report(costs, mask, self.servers)
        absent = np.flatnonzero([] if mask is None else ~mask.numpy(force=True))
        absent += self.servers.start
        reports = [messages.from_reports(part) for part in self._own]
        if rank != 0:
            self.reports += sum(map(messages.count, reports))
        arrays = [array for report in reports for array in report]
        return [self._stamp(), absent.astype(np.uint32), *arrays]

    def own_mask(self, present: Any, days: int | None = None) -> Tensor | None:
        """The mask of this rank's servers, from that or from the mask of all the servers."""
        engine = self._engine
        servers = self.servers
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
        if not engine.leads:
            raise missing_part(0)
        engine.keep(self.servers, leads=True)
        reports, mask = self._join(heard) if heard else (None, None)
        return [stamp, *engine.lead(reports, mask)]

    def _join(self, heard: list[Message]) -> tuple[list[Reports], Tensor | None]:
        """The reports of all the servers to each stage, and the mask of those present."""
        engine = self._engine
        mask = None
        reports = []
        absent = np.concatenate([message[1] for message in heard])
        if len(absent):
            mask = torch.from_numpy(~np.isin(engine.servers, absent))[None].to(engine.device)
        for k, (stage, own) in enumerate(zip(engine.protocol.stages, self._own or (), strict=True)):
            parts = [message[2 * k + 2 : 2 * k + 4] for message in heard]
            reports.append(messages.to_reports(parts, self._shards, own, neutral(stage.p)))
            self.reports += sum(map(messages.count, parts[1:]))
        return reports, mask


def _refuse_drift(rank: int, stamp: np.ndarray, coordinator: np.ndarray) -> None:
    if stamp.tolist() != coordinator.tolist():
        raise RankError(
            f"Out of step: rank {rank} is on day {stamp[0]} and rank 0 on day {coordinator[0]}, or "
            "their seeds differ. Load a checkpoint on every rank, or call `sync()` after it."
        )
