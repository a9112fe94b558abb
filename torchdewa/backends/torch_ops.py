"""The back end that runs anywhere: the protocol's own torch ops, eager or compiled."""

import types
from typing import Any

import torch
from torch import Tensor

from ..core.protocol import Draws, Outcome, Protocol, Weigh
from ..core.question import Answers, DayQuestion
from ..core.state import State
from ..estimators.base import Memory, Plan, Reports, read
from ..primitives import devices
from ..primitives.devices import move

# A block of days is long enough to hide Python's overhead, and small enough for the cache.
BLOCK_DAYS = 1024
_CPU_BLOCK_CELLS = 1 << 19
_DEVICE_BLOCK_CELLS = 1 << 24
_DAYS_DRAWN_AHEAD = 128


class TorchOps:
    """Plays days on one `state`, in place. A mask `present` is `[days, servers]`, or None.

    The tensors that it returns are its own, and hold until it is called again.

    Attributes:
        name: What `Learner.backend` says.
        day: The days played.
    """

    name = "torch"

    def __init__(
        self, protocol: Protocol, state: State, day: int, pick_shape: tuple[int, ...]
    ) -> None:
        self.protocol = protocol
        self.estimator = protocol.estimator
        self.state = state
        self.day = day
        self.pick_shape = pick_shape
        self.device = state.tally.device
        self._servers = range(self.estimator.s)
        self._drawn: dict[range, tuple[range, Draws]] = {}

    def expert(self) -> Tensor:
        """A new tensor with the coming day's picks."""
        return self.state.expert().view(self.pick_shape)

    def restart(self, state: State, day: int) -> bool:
        """Take these values in place, for a CUDA graph. False means to build a new back end."""
        return False

    def step(self, costs: Any, present: Any, check: bool) -> Tensor | None:
        """A short cut for a day as the user gave it: new picks, or None for the long way."""
        return None

    def fuses(self, costs: Tensor) -> bool:
        """Whether `play` takes these costs to kernels, and so can check them on the way."""
        return False

    def approves(self, costs: Tensor, present: Tensor | None) -> bool:
        """Whether a quick look shows that the costs are valid."""
        return False

    def span(self, costs: Tensor) -> int:
        """How many of these days the next `play` should take."""
        estimator = self.estimator
        if estimator.sequential:
            return 1
        cells = self.protocol.replicas * self.protocol.lanes * estimator.cells
        if costs.device != self.device:  # They will be copied.
            cells = max(cells, costs[0].numel())
        return self._days_within(cells)

    def play(
        self, costs: Tensor, present: Tensor | None, check: bool
    ) -> tuple[Tensor, Tensor] | None:
        """The picks and the tally of each day. None, and no change, if `check` finds a bad cost."""
        with torch.inference_mode():
            days = len(costs)
            today = (self.state, costs, present)
            if days == 1:
                draws = self.draws(self._servers)
            else:
                draws = self.protocol.draw(self.state, self._day_to_draw(), days, self._servers)
            return self._commit(self.protocol.play(*today, draws, self.day, self._weigh()))

    def ask(self, present: Tensor | None, servers: range) -> DayQuestion:
        plans = self._plans(self.state, present, servers)
        return DayQuestion.of(plans, self.estimator.n, servers, self.device)

    def tell(self, answers: Any, present: Tensor | None) -> Tensor:
        """End the day on the answers of all the servers. Returns the picks."""
        reports = self.report(answers, present, self._servers, self._servers)
        with torch.inference_mode():
            return self._learn(reports, self._plans(self.state, present, self._servers)[0])

    def report(
        self, source: Tensor | Answers, present: Tensor | None, servers: range, holds: range
    ) -> list[Reports]:
        """What `servers` say to each stage, if the state has the memory of those in `holds`."""
        with torch.inference_mode():
            memory = self.estimator.part_of(self.state.memory, servers, holds)
            plans = self._plans(self.state._replace(memory=memory), present, servers)
            if isinstance(source, Answers):
                cells = [source.read(plan, self.estimator.n, servers) for plan in plans]
            else:
                source = move(source, self.device)
                cells = [read(source, plan.experts) for plan in plans]
            stages = zip(self.protocol.stages, cells, plans, strict=True)
            return [stage.report(costs, plan) for stage, costs, plan in stages]

    def learn(self, reports: list[Reports] | None, present: Tensor | None) -> None:
        """End the day on the joined reports of all the ranks. A silent day has none."""
        if reports is None:
            zeros = self.state.weights.gap.new_zeros(())
            self.tell(zeros.expand(1, self.estimator.n, self.estimator.s), None)
            return
        with torch.inference_mode():
            plans = self._plans(self.state, present, self._servers)
            stages = zip(self.protocol.stages, reports, plans, strict=True)
            self._learn([stage.relay(heard, plan) for stage, heard, plan in stages], plans[0])

    def follow(self, kept: Memory, news: Memory, servers: range) -> None:
        """End the day on a rank whose `servers` have `kept` this, and hear that `news`."""
        if kept or news:
            plan = self.draws(servers).plan._replace(memory={**self.state.memory, **kept})
            self.state.write(self.state._replace(memory=self.protocol.follow(plan, news)))
        self.day += 1

    def talks(self, servers: range) -> bool:
        """Whether the servers have to read their costs today."""
        if self.estimator.reads_daily or self.estimator.every == 1:
            return True
        talk = self.draws(servers).plan.talk
        return talk is None or bool(talk.any())

    def draws(self, servers: range) -> Draws:
        """Today's draws for `servers`, out of a block of days that is drawn at once."""
        drawn = self._drawn.get(servers)
        day = self._day_to_draw()
        protocol = self.protocol
        if drawn is None or day not in drawn[0]:
            numbers = protocol.replicas * protocol.lanes * self.estimator.draws
            days = min(_DAYS_DRAWN_AHEAD, self._days_within(numbers))
            drawn = range(day, day + days), protocol.draw(self.state, day, days, servers)
            self._drawn[servers] = drawn
        return drawn[1].day(day - drawn[0].start)

    def _day_to_draw(self) -> int:
        if devices.is_capturing(self.device):
            raise RuntimeError(
                "This learner steps on torch ops, so a CUDA graph would replay one day's random "
                "numbers. Step it outside the capture, or call `compile(mode='reduce-overhead')`."
            )
        return self.day

    def _days_within(self, cells: int) -> int:
        budget = _CPU_BLOCK_CELLS if self.device.type == "cpu" else _DEVICE_BLOCK_CELLS
        return max(1, min(BLOCK_DAYS, budget // cells))

    def _weigh(self) -> Weigh | None:
        """What updates the weights, if not `Hedge.update`."""
        return None

    def _plans(self, state: State, present: Tensor | None, servers: range) -> list[Plan]:
        protocol = self.protocol
        plan = protocol.plan(state, self.draws(servers), present, self.day, servers)
        if protocol.query is None:
            return [plan]
        return [plan, protocol.query_plan(plan, state.weights.pick[None])]

    def _learn(self, reports: list[Reports], plan: Plan) -> Tensor:
        today = self.state, self.draws(self._servers), plan, reports[0]
        return self._commit(self.protocol.learn(*today, lambda _: reports[1], self._weigh()))[0]

    def _commit(self, outcome: Outcome) -> tuple[Tensor, Tensor]:
        self.state.write(outcome.state)
        self.day += len(outcome.picks)
        return outcome.picks, outcome.tally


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
        options: dict[str, Any],
    ) -> None:
        super().__init__(protocol, state, day, pick_shape)
        # Dynamo caps the graphs of one code object, so each learner gets its own.
        play = types.FunctionType(Protocol.play.__code__.replace(), Protocol.play.__globals__)
        self._graph = torch.compile(play, **{"fullgraph": True, "dynamic": False, **options})

    def play(
        self, costs: Tensor, present: Tensor | None, check: bool
    ) -> tuple[Tensor, Tensor] | None:
        if len(costs) > 1:
            return super().play(costs, present, check)
        # The draws stay outside the graph: their hash overflows, which Inductor's C++ must not.
        with torch.inference_mode(False):
            draws = self.draws(self._servers)
        outcome = self._graph(self.protocol, self.state, costs, present, draws, None, None)
        if self.day < self.estimator.opening_days:  # The graph is built, but is not for today.
            return super().play(costs, present, check)
        return self._commit(outcome)
