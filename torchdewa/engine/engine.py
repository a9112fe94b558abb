"""Takes a learner through its days: it owns the state, reads the costs, and calls a back end."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..primitives import devices
from ..primitives.devices import is_mps, move
from ..rules.base import Tensors
from ..support.arguments import warn
from . import inputs
from .checks import Validate, take_bad_day
from .labels import Labels
from .protocol import Protocol
from .question import Answers, DayQuestion
from .roster import Rearrangement
from .state import State, StatePart
from .torch_ops import Check, TorchOps
from .watch import Watch, sample

# Builds a back end from the protocol, the state, the day, the shape of the picks and `validate`.
BuildBackend = Callable[[Protocol, State, int, tuple[int, ...], Validate], TorchOps]


class Engine:
    """The mutable part of a learner. It is no module, whose attributes are slow to set.

    Attributes:
        part: The share of the state that is up to date here.
        whole: Whether that is all of it.
        restores: How often the state has been replaced.
        former_servers: What the servers of the past days add up to, beyond s on each.
    """

    backend: TorchOps
    _recent: tuple[int, Tensors]

    def __init__(
        self,
        protocol: Protocol,
        seed: int,
        device: torch.device,
        dtype: torch.dtype | None,
        validate: Validate,
        build_backend: BuildBackend,
        pick_shape: tuple[int, ...],
        first_labels: Labels,
    ) -> None:
        self.protocol = protocol
        self.estimator = protocol.estimator
        self.n = self.estimator.n
        self.s = self.estimator.s
        self.servers = range(self.s)
        self.everything = StatePart(self.servers, coordinator=True)
        self.device = device
        self.validate = validate
        self.pick_shape = pick_shape
        self.build_backend = build_backend
        self._dtype = dtype
        self._first_labels = first_labels
        self._watch = Watch()
        self._warned = False
        self.restores = 0
        self.reset(seed)

    def __getstate__(self) -> dict[str, Any]:
        # The back end is stored as its day alone. The tensors are copied, or multiprocessing would
        # share the memory that the kernels write to.
        return self.__dict__ | {"state": self.state.map(torch.clone), "backend": self.day}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self.__dict__ = dict(saved)
        state = self.__dict__.pop("state")
        day = self.__dict__.pop("backend")
        device = state.tally.device  # Where `map_location` has put the tensors.
        self.restore(state, self.seed, day, self.part, device)

    @property
    def state(self) -> State:
        """All of the state. `backend.state` saves some work, but its memory may be out of date."""
        return self.backend.settled()

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype_on(self.device)

    def _dtype_on(self, device: torch.device) -> torch.dtype:
        return self._dtype or (torch.float32 if is_mps(device) else torch.float64)

    @property
    def day(self) -> int:
        return self.backend.day

    @property
    def is_new(self) -> bool:
        """Whether the state follows from the seed alone."""
        return self._is_reset and self.day == 0

    @property
    def recent(self) -> Tensors:
        """Picks and probabilities of the last days, for a checkpoint. They hold until a step."""
        day, entries = self._recent
        return entries if entries and day == self.day else {}

    @recent.setter
    def recent(self, entries: Tensors) -> None:
        self._recent = (self.day if entries else 0), entries

    def watch_with(self, watch: Watch) -> None:
        """Show it some costs, if the host looks at them anyway."""
        if self.validate is True:
            self._watch = watch

    def reset(self, seed: int, device: torch.device | None = None) -> None:
        self.restore(self.protocol.start(seed, self.dtype), seed, 0, self.everything, device)
        self._watch.reset()
        self._is_reset = True
        self.labels = self._first_labels
        self.former_servers = 0
        self.recent = {}

    def restore(
        self, state: State, seed: int, day: int, part: StatePart, device: torch.device | None = None
    ) -> None:
        """Take over a copy of `state`, from any device. If that fails, nothing has changed."""
        device = device or self.device
        dtype = self._dtype_on(device)
        # An estimator may keep some entries in another precision than the learner's.
        like = (state if state.dtype() == dtype else self.protocol.start(0, dtype)).named()
        with torch.inference_mode(False):
            named = state.named().items()
            moved = {k: move(v.detach(), device, like.get(k, v).dtype) for k, v in named}
            state = state.with_entries(moved).map(lambda tensor: tensor.to(device))
            state = state.map(lambda tensor: tensor.clone(memory_format=torch.contiguous_format))
            if not ("backend" in self.__dict__ and self.backend.restart(state, day)):
                given = self.protocol, state, day, self.pick_shape, self.validate
                self.backend = self.build_backend(*given)
        self.restores += 1
        self.seed = seed
        self.device = device
        self.part = part
        self.whole = part == self.everything
        self._asked: tuple[int, range, DayQuestion] | None = None
        self._is_reset = False
        self._last_played: tuple[int, Tensor | None] | None = None

    def resized(self, protocol: Protocol) -> "Engine":
        """An engine for a protocol on another number of servers, with what this one has learnt."""
        given = self.seed, self.device, self._dtype, self.validate, self.build_backend
        new = Engine(protocol, *given, self.pick_shape, self._first_labels)
        new._watch = self._watch.resized(new.s)
        if not self.is_new:
            old = self.state.map(torch.Tensor.cpu)
            state = protocol.resized(self.protocol, old, self.part.servers, self.seed, self.day)
            new.restore(state, self.seed, self.day, StatePart(new.servers, self.part.coordinator))
        new.labels = Labels(self.labels.axes[:1])  # The columns were the servers.
        new.former_servers = self.former_servers + self.day * (self.s - new.s)
        new.recent = self.recent
        return new

    def change_from(self, make: Callable[..., Rearrangement], *given: Any) -> Rearrangement | None:
        """The change that a user's arguments ask for. None if there is nothing to do."""
        awake = self.awake()
        change = make(awake, *given, self.labels)
        return None if change.restarted is None and change.awake.equal(awake) else change

    def rearrange(self, state: State) -> None:
        """Take over what `rearranged` gave."""
        day = self.day
        last_played = day, self.awake_on(day - 1)
        self.restore(state, self.seed, day, self.part)
        self._last_played = last_played
        self.recent = {}  # They may be of an expert that now sleeps.

    def rearranged(self, change: Rearrangement) -> State:
        """The state after `sleep`, `wake` or `restart`. It changes nothing."""
        servers = self.part.servers
        return self.protocol.rearranged(self.state, change, self.day, servers)

    def awake_on(self, day: int) -> Tensor | None:
        """A copy of the mask on the coming day, or on the last one. None is all the experts."""
        awake = self.backend.state.weights.get("awake")
        if self._last_played is not None:  # Only then is the day read, which may wait for a device.
            changed_on, before = self._last_played
            if day < changed_on and changed_on == self.day:
                awake = before
        return None if awake is None else awake.clone()

    def awake(self) -> Tensor:
        """The mask of the experts that are awake, on the CPU."""
        awake = self.awake_on(self.day)
        return torch.ones(self.n, dtype=torch.bool, device="cpu") if awake is None else awake.cpu()

    def move(self, device: torch.device) -> None:
        if self.device.type == "meta":
            self.reset(self.seed, device)
        else:
            is_new = self.is_new
            self.restore(self.state, self.seed, self.day, self.part, device)
            self._is_reset = is_new

    def use_backend(self, build_backend: BuildBackend) -> None:
        with torch.inference_mode(False):
            state = self.state.map(torch.clone)
            given = self.protocol, state, self.day, self.pick_shape, self.validate
            self.backend = build_backend(*given)
        self.build_backend = build_backend

    def raise_for_bad_days(self) -> None:
        """Raise, once, for what `validate="later"` has found."""
        day = take_bad_day(self.backend.state.first_bad_day) if self.validate == "later" else None
        if day is not None:
            kinds = (
                "NaN or infinity" if self.estimator.signed else "NaN, infinity or a negative cost"
            )
            raise ValueError(
                f"The costs of day {day}, counted from 0, held {kinds}. The learner has learnt "
                "nothing from that day or from any later one like it, and can go on. To find the "
                "cost, build the learner with `validate=True`."
            )

    def step(self, costs: Any, present: Any) -> Tensor:
        """Play one day. Returns the picks, in `pick_shape`."""
        wake = self._watch.wake  # This is `Watch.sleeps`, without the time of a call.
        if self.whole and (wake == math.inf or self.backend.day < wake):
            picks = self.backend.step(costs, present)
            if picks is not None:
                return picks
        self.require_whole()
        mask = inputs.as_present(present, self.s, self.device)
        if callable(costs):
            self._refuse_a_capture("A function as `costs` is called", "Pass a tensor.")
            picks = self.backend.tell(self.read(costs, mask, self.servers), mask)
        else:
            costs, labels = self.labels.align(costs)
            block = self.as_costs(costs, days=False)[None]
            picks, _ = self._play(block, mask, None, words=False)
            self.labels = labels
        return picks.view(self.pick_shape).clone()

    def run(self, costs: Any, present: Any, words: bool = False) -> tuple[Tensor, Tensor | None]:
        """Play many days. Returns the picks and, if asked, each day's words: `[days, replicas]`."""
        self.require_whole()
        costs, labels = self.labels.align_days(costs)
        costs = self.as_costs(costs, days=True)
        mask = inputs.as_present(present, self.s, self.device, len(costs))
        picks, sent = self._play(costs, mask, 0, words)
        self.labels = labels
        return picks.clone(), sent

    def as_costs(self, costs: Any, *, days: bool) -> Tensor:
        runs = self.protocol.replicas if self.pick_shape else None
        return inputs.as_costs(costs, self.n, self.s, days=days, runs=runs)

    def _play(
        self, costs: Tensor, mask: Tensor | None, first_day: int | None, words: bool
    ) -> tuple[Tensor, Tensor | None]:
        check = self._check_for(costs, mask, first_day) if len(costs) else None
        if costs.ndim == 4 and self.estimator._alike_in_runs:
            apart = self.protocol.with_runs_apart(self.state)
            if apart.layout() != self.state.layout():
                if check:
                    check()
                self.restore(apart, self.seed, self.day, self.part)
        return self.backend.play(costs, mask, check, words)

    def ask(self, servers: range) -> DayQuestion:
        """Today's question for `servers`, if all are present."""
        if self._asked is None or self._asked[:2] != (self.day, servers):
            self._asked = self.day, servers, self.backend.ask(None, servers)
        return self._asked[2]

    def tell(self, answers: Mapping[int, Any]) -> Tensor:
        self.require_whole()
        return self.backend.tell(*self.take(answers, self.servers)).view(self.pick_shape).clone()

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
        self.check(block, mask, None, servers.start)
        if servers and servers.start == 0 and not self._watch.sleeps(self.backend):
            self._watch.observe(sample(block, mask, self.backend.domain.awake), self.day, 1)
        self.labels = labels
        return block

    def check(
        self, costs: Tensor, mask: Tensor | None, first_day: int | None, first_server: int = 0
    ) -> None:
        """Raise for bad costs, `[days, n, servers]`, if the learner validates."""
        if self.validate and costs.numel() and not self.backend.approves(costs):
            self.backend.domain.check(costs, mask, first_day, first_server)

    def require_whole(self) -> None:
        if not self.whole:
            raise RuntimeError(
                "This learner holds one rank's part of a distributed state. Step it through "
                "`Distributed`, or call that wrapper's `sync()` on every rank first."
            )

    def _collect(
        self, question: DayQuestion, answer: Callable[[int], Any], source: str, servers: range
    ) -> Answers:
        answers = question.collect(answer, source)
        if self.validate and not self.backend.approves(answers.costs):
            self.backend.domain.check_answers(*answers, self.n, source)
        if servers.start == 0 and not self._watch.sleeps(self.backend):
            self._watch.observe(answers.costs, self.day, 1)
        return answers

    def _check_for(self, costs: Tensor, mask: Tensor | None, first_day: int | None) -> Check | None:
        """Show some costs to the watch. Returns the check that the back end still has to make."""
        if costs.device != self.device:
            self._refuse_a_capture("Costs on another device are copied", "Move them beforehand.")
            self._warn_of_copies(costs.device)
        if self.validate is not True:
            return None
        self._refuse_a_capture("With `validate=True`, costs are checked", 'Use `validate="later"`.')
        if not self._watch.sleeps(self.backend, len(costs)):
            cells = sample(costs, mask, self.backend.domain.awake)
            if not costs.is_cpu:  # One read from the device brings both the verdict and the cells.
                fetched = self.backend.domain.check(costs, mask, first_day, extra=cells)
                assert fetched is not None
                self._watch.observe(fetched, self.day, len(costs))
                return None
            self._watch.observe(cells, self.day, len(costs))
        return lambda: self.backend.domain.check(costs, mask, first_day)

    def _refuse_a_capture(self, cause: str, cure: str) -> None:
        if devices.is_capturing(self.device):
            raise RuntimeError(f"{cause} by the host, which a CUDA graph cannot replay. {cure}")

    def _warn_of_copies(self, source: torch.device) -> None:
        if not self._warned:
            self._warned = True
            warn(
                f"The costs are on {source} and the learner is on {self.device}, so each day is "
                "copied whole, however few of its costs are sampled. Build the learner with "
                f"device='{source}', or keep the costs on {self.device}."
            )
