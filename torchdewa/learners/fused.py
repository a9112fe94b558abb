"""The CPU's fast lane: `Protocol.play` through the fused kernels, in place on the state."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..accountant import KINDS, POLL, VALUE
from ..estimators.base import Block
from ..estimators.exact import Bandit
from ..kernels import random
from ..kernels.cpu.check import all_valid
from ..kernels.cpu.hedge import hedge, hedge_bandit
from ..kernels.cpu.random import fill_talk
from ..kernels.cpu.threads import spread
from ..weights import Hedge, Weights
from .protocol import Protocol, State

# A weight update takes about as long as reading this many cells.
_CELLS_PER_WEIGHT = 16


def _arguments(weights: Weights, streams: Tensor) -> list[np.ndarray]:
    """The first arguments of the hedge kernels: NumPy views of the weights, and their streams."""
    return [*(part.numpy() for part in weights[:5]), np.ascontiguousarray(streams.numpy())]


def _hedge(arguments: Sequence[Any], rule: Hedge, losses: np.ndarray, day: int) -> np.ndarray:
    played = np.empty(losses.shape[:3], np.int64)
    arguments = *arguments, day, rule.eta or 0.0, rule.decay, losses, played
    spread(hedge, arguments, played.size // len(played), losses.size * _CELLS_PER_WEIGHT)
    return played


def weigh(
    streams: Tensor, day: int, rule: Hedge, weights: Weights, losses: Tensor, purpose: int
) -> tuple[Weights, Tensor]:
    """`Hedge.update` in a kernel, for losses that torch ops have estimated."""
    arguments = _arguments(weights, streams[purpose])
    return weights, torch.from_numpy(_hedge(arguments, rule, losses.contiguous().numpy(), day))


class FusedLane:
    """Plays on NumPy views of one `state`, which are too slow to make anew in each step."""

    def __init__(self, protocol: Protocol, state: State) -> None:
        self.protocol, self.state = protocol, state
        self._streams, self._tally = state.streams.numpy(), state.tally.numpy()[None]
        self._weights = _arguments(state.weights, state.streams[random.PICK])
        self._meta = _arguments(state.meta, state.streams[random.META]) if state.meta else []
        self._always = np.ones((1, protocol.replicas), np.bool_)
        self._polls = np.zeros((1, protocol.replicas, len(KINDS)), np.int64)
        self._polls[..., POLL] = 0 if protocol.estimator.server_initiated else protocol.estimator.s

    def play(
        self, costs: np.ndarray, day: int, validate: bool
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The picks, `[days, replicas, 1]`, and each day's tally. Bad costs give None, unplayed."""
        protocol, estimator = self.protocol, self.protocol.estimator
        if validate and not estimator.fused_checks and not all_valid(costs):
            return None
        if protocol.every == len(costs) == 1:
            talk, sent = self._always, self._polls.copy()
        else:
            talk = np.empty((len(costs), protocol.replicas), np.bool_)
            fill_talk(self._streams[random.TALK, :, 0], day, protocol.every, talk)
            sent = talk[..., None] * self._polls
        block = Block(costs, self._streams, day, talk)

        if isinstance(estimator, Bandit):
            played = self._bandit(block, sent)
        else:
            losses, valid = estimator.estimate_fused(block, protocol.copies, sent)
            if validate and estimator.fused_checks and not valid:
                return None
            if protocol.every > 1:
                losses *= protocol.every
            played = _hedge(self._weights, protocol.rule, losses, day)

        if protocol.query and protocol.meta_rule:
            exact = protocol.query.answer_fused(block, played, sent) * protocol.every
            copy = _hedge(self._meta, protocol.meta_rule, exact[:, :, None], day)
            played = played.take(
                copy + np.arange(0, played.size, protocol.copies).reshape(copy.shape)
            )
        self._tally += sent if len(sent) == 1 else sent.sum(0)
        return played, sent

    def _bandit(self, block: Block, sent: np.ndarray) -> np.ndarray:
        estimator, rule = self.protocol.estimator, self.protocol.rule
        played = np.empty((*block.talk.shape, 1), np.int64)
        cells = played.size * estimator.n * _CELLS_PER_WEIGHT
        learning = (*self._weights, block.day, rule.eta or 0.0, rule.decay)
        hearing = (block.costs, block.talk, estimator.p, float(self.protocol.every))
        spread(hedge_bandit, (*learning, *hearing, played), played.shape[1], cells)
        sent[..., VALUE] = sent[..., POLL]
        return played
