"""The CPU's fast lane: `Protocol.play` through the fused kernels, in place on the state."""

import numpy as np
import torch
from torch import Tensor

from ..accountant import KINDS, POLL, VALUE
from ..estimators.base import Frame
from ..estimators.exact import Bandit, Exact
from ..kernels import random
from ..kernels.cpu.check import bind_check
from ..kernels.cpu.hedge import hedge, hedge_bandit
from ..kernels.cpu.jit import Function
from ..kernels.cpu.random import fill_talk
from ..kernels.cpu.threads import bind
from ..weights import Hedge, Weights
from .protocol import Protocol, State

# A weight update takes about as long as reading this many cells.
_CELLS_PER_WEIGHT = 16


def _bind_weights(
    kernel: Function,
    rule: Hedge,
    weights: Weights,
    streams: Tensor,
    played: np.ndarray,
    *own: object,
) -> Function:
    """Bind a kernel of `kernels.cpu.hedge` to NumPy views of the weights."""
    views = [*(part.numpy() for part in weights[:5]), np.ascontiguousarray(streams.numpy())]
    cells = played.size * weights.lag.shape[-1] * _CELLS_PER_WEIGHT
    return bind(kernel, played[0].size, cells, *views, rule.eta or 0.0, rule.decay, played, *own)


def weigh(
    streams: Tensor, day: int, rule: Hedge, weights: Weights, losses: Tensor, purpose: int
) -> tuple[Weights, Tensor]:
    """`Hedge.update` in a kernel, for losses that torch ops have estimated."""
    played = np.empty(losses.shape[:3], np.int64)
    _bind_weights(hedge, rule, weights, streams[purpose], played)(losses.contiguous().numpy(), day)
    return weights, torch.from_numpy(played)


class FusedLane:
    """Plays blocks of `days` days on one `state`.

    A small step is nearly all Python, so the arrays are made and the kernels are bound up front.

    Attributes:
        played: The picks of the last block: `[days, replicas]`.
        sent: The tally of each of its days: `[days, replicas, kinds]`.
    """

    def __init__(self, protocol: Protocol, state: State, days: int, validate: bool) -> None:
        self.state, self.days = state, days
        self._protocol, self._tally = protocol, state.tally.numpy()[None]
        estimator, lanes = protocol.estimator, (days, protocol.replicas, protocol.copies)
        self._talk = np.ones(lanes[:2], np.bool_)
        self._certain = np.zeros((*lanes[:2], len(KINDS)), np.int64)  # on each talking day
        self._certain[..., POLL] = 0 if estimator.server_initiated else estimator.s
        self._certain[..., VALUE] = estimator.b_e * estimator.s * isinstance(estimator, Exact)
        self.sent, self._picks = np.empty_like(self._certain), np.empty(lanes, np.int64)
        self.played = self._picks[..., 0]
        frame = Frame(state.streams.numpy(), self._talk, self.sent)

        self._trust = not (validate and estimator.fused_checks)
        separate = validate and not estimator.fused_checks
        self._check = bind_check(days * estimator.n * estimator.s) if separate else None
        weighing = protocol.rule, state.weights, state.streams[random.PICK], self._picks
        if isinstance(estimator, Bandit):
            own = self._talk, estimator.p, float(protocol.every)
            self._estimate, self._weigh = None, _bind_weights(hedge_bandit, *weighing, *own)
        else:
            self._lanes = np.empty((*lanes[:2], protocol.lanes, estimator.n))
            self._estimate = estimator.fuse(frame, self._lanes)
            self._weigh = _bind_weights(hedge, *weighing)
        if protocol.query and protocol.meta_rule and state.meta:
            self._exact, self._copy = np.empty(lanes), np.empty((*lanes[:2], 1), np.int64)
            self._ask = protocol.query.fuse_answer(frame, self._picks, self._exact)
            weighing = protocol.meta_rule, state.meta, state.streams[random.META], self._copy
            self._weigh_copies = _bind_weights(hedge, *weighing)
            self._firsts = np.arange(0, self._picks.size, protocol.copies).reshape(lanes[:2])
            self.played = np.empty(lanes[:2], np.int64)

    def play(self, costs: np.ndarray, day: int) -> bool:
        """Play `costs`, `[days, n, s]`. If they are bad, returns false and changes no state."""
        protocol, sent = self._protocol, self.sent
        if self._check and not self._check(costs):
            return False
        if protocol.every == 1:
            sent[...] = self._certain
        else:
            fill_talk(
                self.state.streams.numpy()[random.TALK, :, 0], protocol.every, self._talk, day
            )
            np.multiply(self._certain, self._talk[..., None], out=sent)

        if self._estimate is None:
            self._weigh(costs, day)
        else:
            losses = self._lanes
            losses.fill(0)
            if not (self._estimate(costs, day) or self._trust):
                return False
            if protocol.estimator.lanes > 1:
                losses = protocol.estimator.merge(losses)
            self._weigh(losses if protocol.every == 1 else losses * protocol.every, day)

        if protocol.query:
            self._exact.fill(0)
            self._ask(costs, day)
            exact = self._exact**protocol.query.power * protocol.every
            self._weigh_copies(exact[:, :, None], day)
            self._picks.take(self._firsts + self._copy[..., 0], out=self.played)
        self._tally += sent if self.days == 1 else sent.sum(0)
        return True
