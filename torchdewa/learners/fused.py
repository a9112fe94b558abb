"""The CPU's fast lane: `Protocol.play` through the fused kernels, in place on the state."""

from collections.abc import Sequence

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


def _hedge(
    arguments: Sequence[np.ndarray], rule: Hedge, losses: np.ndarray, day: int
) -> np.ndarray:
    played = np.empty(losses.shape[:3], np.int64)
    rates, lanes = (rule.eta or 0.0, rule.decay), losses.shape[1] * losses.shape[2]
    spread(hedge, lanes, losses.size * _CELLS_PER_WEIGHT, *arguments, day, *rates, losses, played)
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
        self._streams, self._tally = state.streams.numpy(), state.tally.numpy()
        self._weights = _arguments(state.weights, state.streams[random.PICK])
        self._meta = _arguments(state.meta, state.streams[random.META]) if state.meta else []
        self._always = np.ones((1, protocol.replicas), np.bool_)

    def play(
        self, costs: np.ndarray, day: int, validate: bool
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The picks, `[days, replicas]`, and each day's tally; or None, unchanged, on bad costs."""
        protocol, estimator = self.protocol, self.protocol.estimator
        if validate and not estimator.fused_checks and not all_valid(costs):
            return None
        block = Block(costs, self._streams, day, self._talk(day, len(costs)))
        sent = np.zeros((len(costs), protocol.replicas, len(KINDS)), np.int64)
        if not estimator.server_initiated:
            sent[..., POLL] = estimator.s if protocol.every == 1 else block.talk * estimator.s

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
        self._tally += sent[0] if len(sent) == 1 else sent.sum(0)
        return played[..., 0], sent

    def _talk(self, day: int, days: int) -> np.ndarray:
        every = self.protocol.every
        if every == days == 1:
            return self._always
        talk = np.empty((days, self.protocol.replicas), np.bool_)
        fill_talk(self._streams[random.TALK, :, 0], day, every, talk)
        return talk

    def _bandit(self, block: Block, sent: np.ndarray) -> np.ndarray:
        estimator, rule = self.protocol.estimator, self.protocol.rule
        played = np.empty((*block.talk.shape, 1), np.int64)
        cells = played.size * estimator.n * _CELLS_PER_WEIGHT
        learning = (*self._weights, block.day, rule.eta or 0.0, rule.decay)
        hearing = (block.costs, block.talk, estimator.p, float(self.protocol.every))
        spread(hedge_bandit, played.shape[1], cells, *learning, *hearing, played)
        sent[..., VALUE] = sent[..., POLL]
        return played
