"""The back end that runs anywhere: the protocol's own torch ops, eager or compiled."""

import contextlib
import functools
import types
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..primitives import devices
from ..primitives.accountant import words_in
from ..primitives.aggregation import largest_cost
from ..primitives.devices import FLOATS, move
from ..rules.base import Tensors
from .checks import Domain, Validate, note_bad_days
from .clock import Clock
from .day import Day, Draws
from .estimator import Reports, as_reports, both
from .protocol import Outcome, Protocol, Weigh, read
from .question import Answers, DayQuestion
from .state import State

# A block of days is long enough to hide Python's overhead, and small enough for the cache.
BLOCK_DAYS = 1024
_CPU_BLOCK_CELLS = 1 << 19
_DEVICE_BLOCK_CELLS = 1 << 24
_DAYS_DRAWN_AHEAD = 128

# Raises if the costs are bad. A back end may skip it if its own look at them finds nothing.
Check = Callable[[], Any]


class TorchOps:
    """Plays days on one `state`, in place. It is the definition, and the base of every back end.

    A faster back end says what it `supports`, and replaces `_play_block`, which `play` calls. It
    may add short cuts for the other methods. Costs are `[days, n, s]` or `[days, replicas, n, s]`.
    A mask `present` is `[days, servers]`, or None. The tensors that a back end returns are its own,
    and hold until it is called again.

    Attributes:
        name: What `Learner.backend` says.
        clock: Counts the days played.
        domain: The costs that it can take.
    """

    name = "torch"

    def __init__(
        self,
        protocol: Protocol,
        state: State,
        day: int,
        pick_shape: tuple[int, ...],
        validate: Validate,
    ) -> None:
        self.protocol = protocol
        self.estimator = protocol.estimator
        self._take(state)
        self.clock = Clock(day, state.tally.new_zeros(()))
        self.pick_shape = pick_shape
        self.validate = validate
        self.device = state.tally.device
        self._day_shape = self.estimator.n, self.estimator.s
        self._servers = range(self.estimator.s)
        self._drawn: dict[range, tuple[range, Draws]] = {}
        self._days_ahead = 1  # Until a day's draws have shown their size.

    def _take(self, state: State) -> None:
        self.state = state
        limit = largest_cost(state.dtype())
        awake = state.weights.get("awake")
        self.domain = Domain(self.estimator.signed, self.protocol.p, limit, awake)

    @property
    def day(self) -> int:
        return self.clock.read()

    def settled(self) -> State:
        """The state, once any work on its memory that was put off has been done."""
        return self.state

    @staticmethod
    def supports(protocol: Protocol, state: State) -> bool:
        """Whether this back end can play this protocol on a state of this device and precision."""
        return True

    def play(
        self, costs: Tensor, present: Tensor | None, check: Check | None, words: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        """Play all of `costs`, or raise and change nothing.

        Returns the picks and, if asked, the words: `[days, replicas]` each.
        """
        if check and not self._screens(costs):
            if not self.approves(costs):
                check()
            check = None
        days = len(costs)
        if days == 1 or 0 < days <= self._span(costs):
            picks, tally = self._take_block(costs, present, check)
            return picks, words_in(tally) if words else None
        picks = self.state.tally.new_empty(days, self.protocol.replicas)
        sent = torch.empty_like(picks) if words else None
        check = check and functools.cache(check)  # It looks at all the days, so once is enough.
        before = self.settled().map(torch.clone), self.clock.today()
        start = 0
        try:
            while start < days:
                block = slice(start, start + self._span(costs[start:]))
                here = None if present is None else present[block]
                picks[block], tally = self._take_block(costs[block], here, check)
                if sent is not None:
                    sent[block] = words_in(tally)
                start = block.stop
        except BaseException:
            self._rewind(*before)
            raise
        return picks, sent

    def _take_block(
        self, costs: Tensor, present: Tensor | None, check: Check | None
    ) -> tuple[Tensor, Tensor]:
        costs = move(costs, self.device)
        if self.validate == "later" and not self.approves(costs):
            present = self._without_bad_days(costs, present)
        return self._play_block(costs, present, check)

    def _without_bad_days(self, costs: Tensor, present: Tensor | None) -> Tensor | None:
        """The mask in which all servers are absent on a day with a bad cost. That day is noted."""
        is_fine = self.domain.fine_days(costs, present)
        note_bad_days(self.state.first_bad_day, is_fine, self.clock.today())
        return both(present, is_fine[:, None].expand(-1, self.estimator.s))

    def _play_block(
        self, costs: Tensor, present: Tensor | None, check: Check | None
    ) -> tuple[Tensor, Tensor]:
        """The picks and the tally of at most `_span` days. `check` is None unless it `_screens`."""
        with torch.inference_mode():
            first = self.clock.today()
            today = self.settled(), costs, present, self._draws_from(first, len(costs)), first
            return self._commit(self.protocol.play(*today, self._weigh()))

    def _span(self, costs: Tensor) -> int:
        """How many of these days the next block should have."""
        if self.estimator.sequential:
            return 1
        cells = self._cells_a_day
        if costs.device != self.device:  # They will be copied.
            cells = max(cells, costs[0].numel())
        return self._days_within(cells)

    def _screens(self, costs: Tensor) -> bool:
        """Whether `_play_block` looks for bad costs as it reads them."""
        return False

    def _rewind(self, state: State, day: int | Tensor) -> None:
        self.state.take_over(state)
        self.clock.set(day)

    @contextlib.contextmanager
    def rehearsal(self) -> Iterator[None]:
        """Undo the days that are played within."""
        before = self.settled().map(torch.clone), self.clock.today()
        try:
            yield
        finally:
            self._rewind(*before)

    def _weigh(self) -> Weigh | None:
        """What updates the weights, if not their own torch ops."""
        return None

    def step(self, costs: Any, present: Any) -> Tensor | None:
        """A short cut for a day as the user gave it: new picks, or None for the long way.

        The long way converts the input, and explains what is wrong with it.
        """
        if present is not None or not self._fits(costs, self._day_shape, FLOATS):
            return None
        costs = costs.detach()[None]
        if self.validate is True:
            if devices.is_capturing(self.device):
                return None
            if not self.domain.is_plainly_fine(torch.stack(costs.aminmax()).cpu()):
                return None
        return self._take_block(costs, None, None)[0].view(self.pick_shape).clone()

    def _fits(self, given: Any, shape: tuple[int, ...], types: tuple[torch.dtype, ...]) -> bool:
        """Whether this is a plain tensor of that shape and type, on the state's device."""
        if type(given) is not Tensor or given.layout != torch.strided:
            return False
        return given.shape == shape and given.device == self.device and given.dtype in types

    def approves(self, costs: Tensor) -> bool:
        """Whether a quick look shows that all these costs are fine."""
        return False

    def restart(self, state: State, day: int) -> bool:
        """Go on from this state, if that saves a graph. False means to build a new back end."""
        if not self.clock.is_captured or state.tally.device != self.device:
            return False
        awake = self.state.weights.get("awake")
        if awake is not None and "awake" not in state.weights:
            state = state.with_awake(torch.ones_like(awake))
        if state.layout() != self.state.layout():
            raise RuntimeError(
                "A CUDA graph has captured this learner, and its replays would not follow this "
                "change. Capture a learner that already has a sleeping expert if any is to sleep "
                "later, and that has already had costs for each run if it is to get those."
            )
        self._rewind(state, day)
        self._drawn.clear()
        return True

    def expert(self) -> Tensor:
        """A new tensor with the coming day's picks."""
        return self.state.expert().view(self.pick_shape)

    # The rest plays a day in two halves: the servers', and the coordinator's.

    @property
    def name_in_halves(self) -> str:
        return TorchOps.name

    def ask(self, present: Tensor | None, servers: range) -> DayQuestion:
        plans = self.protocol.plans(self.open(self.state, present, servers))
        return DayQuestion.of(plans, self.estimator.n, self.device)

    def tell(self, answers: Tensor | Answers, present: Tensor | None) -> Tensor:
        """End the day on the answers of all the servers. Returns the picks."""
        with torch.inference_mode():
            day = self.open(self.settled(), present, self._servers)
            outcome = self._learn(self._report(answers, day), day)
            self.protocol.follow(outcome.news, day)
            return self._commit(outcome)[0]

    def report(
        self, source: Tensor | Answers, present: Tensor | None, servers: range, memory: Tensors
    ) -> tuple[list[Reports], Day | None]:
        """What `servers` with this `memory` say to each stage; and their day, if they keep any."""
        with torch.inference_mode():
            day = self.open(self.state._replace(memory=memory), present, servers)
            return self._report(source, day), day

    def learn(self, reports: list[Reports], present: Tensor | None) -> Tensors:
        """The coordinator's half, on the reports of servers that did not hear each other.

        Returns the news, which `Protocol.follow` has yet to take in.
        """
        protocol = self.protocol
        with torch.inference_mode():
            day = self.open(self.state, present, self._servers)
            stages = zip(protocol.stages, reports, protocol.plans(day), strict=True)
            said = [stage.relay(heard, plan) for stage, heard, plan in stages]
            outcome = self._learn([as_reports(k, None, protocol.neutral) for k in said], day)
            self._commit(outcome)
            return outcome.news

    def open(self, state: State, present: Tensor | None, servers: range) -> Day:
        """Today, as `servers` see it before they read their costs."""
        return self.protocol.plan(state, self.draws(servers), present, self.day, servers)

    def draws(self, servers: range) -> Draws:
        """Today's draws for `servers`, out of a block of days that is drawn at once."""
        day = self.day
        days, block = self._drawn.get(servers) or (range(0), None)
        if block is None or day not in days:
            days = range(day, day + self._days_ahead)
            block = self.protocol.draw(self.state, day, len(days), servers)
            self._drawn[servers] = days, block
            largest = max(
                k[0].numel() for k in (block.keys, *block.drawn.values()) if k is not None
            )
            self._days_ahead = min(_DAYS_DRAWN_AHEAD, self._days_within(largest))
        return block.day(day - days.start)

    def _draws_from(self, today: int | Tensor, days: int) -> Draws:
        if days == 1 and isinstance(today, int):
            return self.draws(self._servers)
        return self.protocol.draw(self.state, today, days, self._servers)

    @functools.cached_property
    def _cells_a_day(self) -> int:
        """About how many elements a day's largest tensor has."""
        n = self.estimator.n
        today = self.clock.today()
        draws = self._draws_from(today, 1)
        experts = self.protocol.plan(self.state, draws, None, today, self._servers).experts
        slots = n if experts is None else experts.shape[-2]
        return self.protocol.replicas * self.protocol.lanes * max((slots + 1) * self.estimator.s, n)

    def _days_within(self, cells: int) -> int:
        budget = _CPU_BLOCK_CELLS if self.device.type == "cpu" else _DEVICE_BLOCK_CELLS
        return max(1, min(BLOCK_DAYS, budget // cells))

    def _report(self, source: Tensor | Answers, day: Day) -> list[Reports]:
        reports = []
        for stage, plan in zip(self.protocol.stages, self.protocol.plans(day), strict=True):
            if isinstance(source, Answers):
                cells = source.read(plan, self.estimator.n)
            else:
                cells = read(move(source, self.device), plan.experts)
            reports.append(self.protocol.report(stage, cells, plan))
        return reports

    def _learn(self, reports: list[Reports], day: Day) -> Outcome:
        return self.protocol.learn(
            self.state, day, reports[0], lambda *_: reports[1], self._weigh()
        )

    def _commit(self, outcome: Outcome) -> tuple[Tensor, Tensor]:
        self.state.write(outcome.state)
        self.state.tally.add_(outcome.tally.sum(0))
        self.clock.advance(len(outcome.picks))
        return outcome.picks[..., 0], outcome.tally


class CompiledOps(TorchOps):
    """A single day is one `torch.compile` graph.

    Its outputs are copied into the state. With CUDA graphs, they must not come back as inputs.
    """

    def __init__(
        self,
        protocol: Protocol,
        state: State,
        day: int,
        pick_shape: tuple[int, ...],
        validate: Validate,
        options: dict[str, Any],
    ) -> None:
        super().__init__(protocol, state, day, pick_shape, validate)
        # Dynamo caps the graphs of one code object, so each learner gets its own.
        play = types.FunctionType(Protocol.play.__code__.replace(), Protocol.play.__globals__)
        self._graph = torch.compile(play, **{"fullgraph": True, "dynamic": False, **options})

    def restart(self, state: State, day: int) -> bool:
        """The graph takes the state as an input, so it can stay."""
        if self.clock.is_captured or state.tally.device != self.device:
            return super().restart(state, day)
        self._take(state)
        self.clock.set(day)
        self._drawn.clear()
        return True

    def _play_block(
        self, costs: Tensor, present: Tensor | None, check: Check | None
    ) -> tuple[Tensor, Tensor]:
        if len(costs) > 1 or self.clock.is_capturing():
            return super()._play_block(costs, present, check)
        # The draws stay outside the graph: their hash overflows, which Inductor's C++ must not.
        with torch.inference_mode(False):
            draws = self.draws(self._servers)
        outcome = self._graph(self.protocol, self.state, costs, present, draws, None, None)
        if self.day == 0:  # The graph is built, but the first day may differ from all others.
            return super()._play_block(costs, present, check)
        return self._commit(outcome)
