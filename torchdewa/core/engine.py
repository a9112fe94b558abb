"""Takes a learner through its days: it owns the state, checks the costs, and drives a back end."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..estimators.base import Reports
from ..estimators.scale_watch import ScaleWatch
from ..primitives.devices import is_mps, move
from ..support.arguments import warn
from . import inputs
from .labels import Labels
from .protocol import Protocol
from .question import Answers, DayQuestion
from .state import State


class Engine:
    """The mutable part of a learner. It is no module, whose attributes are slow to set.

    Its `choice` builds the back end, whose interface is `backends.torch_ops.TorchOps`.

    Attributes:
        holds: The servers whose memory is here. Across ranks, each has only its own.
        leads: Whether the coordinator's state is here. Across ranks, it is on rank 0.
    """

    def __init__(
        self,
        protocol: Protocol,
        seed: int,
        device: torch.device,
        dtype: torch.dtype | None,
        validate: bool,
        choice: Any,
        pick_shape: tuple[int, ...],
    ) -> None:
        self.protocol = protocol
        self.estimator = protocol.estimator
        self.n = self.estimator.n
        self.s = self.estimator.s
        self.servers = range(self.estimator.s)
        self.device = device
        self.validate = validate
        self.pick_shape = pick_shape
        self._dtype = dtype
        self._choice = choice
        self._warned = False
        self.backend: Any = None
        self.reset(seed)

    def __getstate__(self) -> dict[str, Any]:
        # The back end is stored as its day alone. The tensors are copied, or multiprocessing would
        # share the memory that the kernels write to.
        fresh = {"state": self.state.map(torch.clone), "backend": self.day}
        return self.__dict__ | fresh

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self.__dict__ = saved | {"backend": None}
        device = self.state.tally.device  # Where `map_location` has put the tensors.
        self.restore(self.state, self.seed, saved["backend"], self.holds, self.leads, device)

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype_on(self.device)

    def _dtype_on(self, device: torch.device) -> torch.dtype:
        return self._dtype or (torch.float32 if is_mps(device) else torch.float64)

    @property
    def day(self) -> int:
        return self.backend.day

    @property
    def wanted_backend(self) -> str:
        """The `backend` argument, as it was given."""
        return self._choice.name

    def reset(self, seed: int, device: torch.device | None = None) -> None:
        self.restore(self.protocol.start(seed, self.dtype), seed, 0, self.servers, True, device)
        self.watch = ScaleWatch(self.estimator.watched_scale if self.validate else None, self.s)
        self.labels = Labels()

    def restore(
        self,
        state: State,
        seed: int,
        day: int,
        holds: range,
        leads: bool,
        device: torch.device | None = None,
    ) -> None:
        """Take over a copy of `state`, from any device. If that fails, nothing has changed."""
        device = device or self.device
        precise = self._dtype_on(device)

        def adopt(tensor: Tensor, dtype: torch.dtype = precise) -> Tensor:
            moved = move(tensor.detach(), device, dtype if tensor.is_floating_point() else None)
            return moved.clone(memory_format=torch.contiguous_format)

        with torch.inference_mode(False):
            single = {k: adopt(state.memory[k], torch.float32) for k in self.estimator.in_float32}
            state = state._replace(
                memory={k: v for k, v in state.memory.items() if k not in single}
            )
            state = state.map(adopt)
            state.memory.update(single)
            if not (self.backend and self.backend.restart(state, day)):
                self.backend = self._choice.build(self.protocol, state, day, self.pick_shape)
        self.state: State = self.backend.state
        self.seed = seed
        self.device = device
        self.holds = holds
        self.leads = leads
        self.whole = leads and holds == self.servers
        self._asked: tuple[int, range, DayQuestion] | None = None

    def move(self, device: torch.device) -> None:
        if self.device.type == "meta":
            self.reset(self.seed, device)
        else:
            self.restore(self.state, self.seed, self.day, self.holds, self.leads, device)

    def compile(self, options: dict[str, Any]) -> None:
        self._choice = self._choice._replace(compile_options=options)
        self.backend = self._choice.build(self.protocol, self.state, self.day, self.pick_shape)

    def step(self, costs: Any, present: Any) -> Tensor:
        """Play one day. Returns the picks, in `pick_shape`."""
        wake = self.watch.wake  # This is `watch.sleeps`, without the time of a call.
        if self.whole and (wake == math.inf or self.backend.day < wake):
            picks = self.backend.step(costs, present, self.validate)
            if picks is not None:
                return picks
        self.require_whole()
        mask = inputs.as_present(present, self.s, self.device)
        if callable(costs):
            return self._picks(self.backend.tell(self.read(costs, mask, self.servers), mask))
        costs, labels = self.labels.align(costs)
        block = inputs.as_costs(costs, self.n, self.s, days=False)[None]
        picks = self._play(block, mask, self._inspect(block, mask, None), None)[0]
        self.labels = labels
        return self._picks(picks)

    def run(self, costs: Any, present: Any, words: bool = False) -> tuple[Tensor, Tensor | None]:
        """Play many days. Returns the picks and, if asked, each day's words: `[days, replicas]`."""
        self.require_whole()
        costs = inputs.as_costs(costs, self.n, self.s, days=True)
        mask = inputs.as_present(present, self.s, self.device, len(costs))
        picks = self.state.tally.new_empty(len(costs), self.protocol.replicas)
        traffic = torch.empty_like(picks) if words else None
        unchecked = len(costs) > 0 and self._inspect(costs, mask, 0)
        start = 0
        day = self.day
        before = None
        try:
            while start < len(costs):
                days = slice(start, start + self.backend.span(costs[start:]))
                if before is None and days.stop < len(costs):
                    before = self.state.map(torch.clone)
                here = None if mask is None else mask[days]
                picks[days], sent = self._play(costs[days], here, unchecked, start)
                if traffic is not None:
                    traffic[days] = sent.sum(-1)
                start = days.stop
        except BaseException:
            if before is not None:
                self.restore(before, self.seed, day, self.holds, self.leads)
            raise
        return picks, traffic

    def ask(self, servers: range) -> DayQuestion:
        """Today's question for `servers`, if all are present."""
        if self._asked is None or self._asked[:2] != (self.day, servers):
            self._asked = self.day, servers, self.backend.ask(None, servers)
        return self._asked[2]

    def tell(self, answers: Mapping[int, Any]) -> Tensor:
        self.require_whole()
        return self._picks(self.backend.tell(*self.take(answers, self.servers)))

    def take(self, answers: Mapping[int, Any], servers: range) -> tuple[Answers, Tensor | None]:
        """The checked answers of `servers`, and the mask of those present."""
        question = self.ask(servers)
        mask = None
        given = {j: np.zeros(question.counts[j], np.float32) for j in question.absent(answers)}
        if given:
            mask = torch.tensor([[j not in given for j in servers]], device=self.device)
        given |= {int(server): costs for server, costs in answers.items()}
        return self._collect(question, given.__getitem__, "`answers`", servers), mask

    def read(self, costs: Any, mask: Tensor | None, servers: range) -> Tensor | Answers:
        """The checked costs of `servers`: a function's answers, or a tensor `[1, n, servers]`."""
        if callable(costs):
            question = self.backend.ask(mask, servers)
            experts = question.experts(self.n)
            source = "What the `costs` function returns"
            return self._collect(question, lambda j: costs(experts[j], j), source, servers)
        costs, labels = self.labels.align(costs)
        block = inputs.as_costs(costs, self.n, len(servers), days=False)[None]
        if servers:
            self._inspect(block, mask, None, servers)
        self.labels = labels
        return block

    def can_play(self, servers: range, leads: bool) -> bool:
        """Whether this state can play the part of `servers`, and if `leads`, the coordinator's."""
        held = not servers or (servers[0] in self.holds and servers[-1] in self.holds)
        return held and (self.leads or not leads)

    def report(
        self, source: Tensor | Answers, mask: Tensor | None, servers: range
    ) -> list[Reports]:
        """A rank's first half: what `servers` say to each stage. It changes nothing."""
        return self.backend.report(source, mask, servers, self.holds)

    def keep(self, servers: range, leads: bool) -> None:
        """Let go of the state of the other ranks."""
        holds = servers if self.estimator.on_servers else self.holds
        if holds != self.holds or leads != self.leads:
            memory = self.estimator.part_of(self.state.memory, servers, self.holds)
            self.restore(self.state._replace(memory=memory), self.seed, self.day, holds, leads)

    def lead(self, reports: list[Reports] | None, mask: Tensor | None) -> list[np.ndarray]:
        """Rank 0's second half. Returns the news: the tally, the picks and what is announced."""
        before = [self.state.memory[name].clone() for name in self.estimator.announced]
        self.backend.learn(reports, mask)
        news = [part.numpy(force=True) for part in self._common()]
        for name, old in zip(self.estimator.announced, before, strict=True):
            places = (self.state.memory[name] != old).flatten().nonzero()[:, 0]
            values = self.state.memory[name].flatten()[places]
            news += [places.numpy(force=True).astype(np.uint32), values.numpy(force=True)]
        return news

    def follow(self, news: list[np.ndarray], reports: list[Reports] | None, servers: range) -> None:
        """The second half on any other rank, whose `servers` made `reports`."""
        parts = (torch.from_numpy(array.copy()).to(self.device) for array in news)
        for tensor in self._common():
            tensor.copy_(next(parts).view_as(tensor))
        changed = {name: self.state.memory[name].clone() for name in self.estimator.announced}
        for tensor in changed.values():
            places = next(parts).long()
            tensor.view(-1)[places] = next(parts)
        self.backend.follow(reports[0].memory if reports else {}, changed, servers)

    def _common(self) -> list[Tensor]:
        """The tensors that rank 0 sends to every rank each day."""
        state = self.state
        common = [state.tally, state.weights.pick]
        if state.meta:
            common.append(state.meta.pick)
        return common

    def require_whole(self) -> None:
        if not self.whole:
            raise RuntimeError(
                "This learner holds one rank's part of a distributed state. Step it through "
                "`Distributed`, or call that wrapper's `sync()` on every rank first."
            )

    def _picks(self, picks: Tensor) -> Tensor:
        return picks.view(self.pick_shape).clone()

    def _collect(
        self, question: DayQuestion, answer: Callable[[int], Any], source: str, servers: range
    ) -> Answers:
        answers = question.collect(answer, source)
        if self.validate and not self.backend.approves(answers.costs, None):
            inputs.check_answers(*answers, self.n, self.estimator.signed, source)
        if servers.start == 0 and not self.watch.sleeps(self.backend):
            self.watch.observe(answers.costs, self.day, 1)
        return answers

    def _inspect(
        self, costs: Tensor, mask: Tensor | None, first_day: int | None, part: range | None = None
    ) -> bool:
        """Check the costs, and show some to the watch. Returns whether the back end is to check."""
        if not self.validate:
            return False
        first_server = part.start if part else 0
        later = not part and self.backend.fuses(costs)
        due = first_server == 0 and not self.watch.sleeps(self.backend, len(costs))
        cells = self.watch.sample(costs, mask) if due else None
        if not (later or self.backend.approves(costs, mask)):
            cells = inputs.check(costs, mask, self.estimator.signed, first_day, first_server, cells)
        if cells is not None:
            self.watch.observe(cells, self.day, len(costs))
        return later

    def _play(
        self, costs: Tensor, mask: Tensor | None, check: bool, first_day: int | None
    ) -> tuple[Tensor, Tensor]:
        if costs.device != self.device and self.device.type == "cpu" and not self._warned:
            self._warned = True
            warn(
                f"The costs are on {costs.device} and the learner is on the CPU, so each day is "
                f"copied whole. Build the learner with device='{costs.device}', or move it there."
            )
        played = self.backend.play(move(costs, self.device), mask, check)
        if played is None:
            inputs.refuse(costs, mask, self.estimator.signed, first_day)
        return played
