"""One learner's two blocks of memory: its state, and the work of a block of days."""

import math
from typing import Any

import torch
from torch import Tensor

from ...engine.checks import Validate
from ...engine.protocol import Protocol
from ...engine.state import State
from ...primitives.accountant import KINDS
from ...primitives.aggregation import largest_cost
from ...protocols import Centering, RecordWalk, Tracking
from ...protocols.high_probability import Copies
from .form import Layout
from .passes.tracking import PLACES
from .weights.meetings import MEETINGS

# One program holds up to this many weights. More are cut into tiles, as narrow as the second number
# while there are no more of them than that.
MOST_WIDTH = 2048
TILE_WIDTH = 1024


def width_for(n: int) -> int:
    """The weights that one program holds."""
    if n <= MOST_WIDTH:
        return max(32, 1 << (n - 1).bit_length())
    return TILE_WIDTH if n <= TILE_WIDTH * TILE_WIDTH else MOST_WIDTH


class Memory:
    """Takes a copy of a state, and never moves it.

    Attributes:
        kept: The block that kernels know as `state`, in bytes.
        work: Their other block, `[days, bytes]`.
        state: The tensors of the state, within `kept`.
    """

    def __init__(self, protocol: Protocol, state: State, validate: Validate) -> None:
        numbers = _numbers(protocol, state.dtype(), validate)
        self.kept_layout = _kept_layout(protocol, state, list(numbers))
        self.work_layout = _work_layout(protocol)
        self.kept = state.tally.new_zeros(self.kept_layout.size, dtype=torch.uint8)
        self.work = self.kept.new_zeros(1, self.work_layout.size)
        self._outgrown: list[Tensor] = []
        for name, value in numbers.items():
            self[name].fill_(value)
        alike = state.with_awake(None)
        own = alike.with_entries({name: self[name] for name in alike.named()})
        self.state = own._replace(streams=self["streams"], first_bad_day=self["first_bad_day"])
        self.take_over(state)

    def __getitem__(self, name: str) -> Tensor:
        return self.kept_layout.view(self.kept, name)

    def take_over(self, state: State) -> None:
        """Go on from a state with the same shapes, in which other experts may be asleep."""
        awake = state.weights.get("awake")
        self["awake"][:] = True if awake is None else awake
        self["weights_sleeps"].fill_(awake is not None)
        self.state.with_awake(None).take_over(state.with_awake(None))
        self.state = self.state.with_awake(None if awake is None else self["awake"])
        if "residuals" in state.memory:
            self["ratios"].fill_(1)
        self.clear_work()

    def clear_work(self) -> None:
        """Forget what a day has left unfinished, and the stamps of days that may come again."""
        for work in (self.work, *self._outgrown):
            work.zero_()

    def make_room(self, days: int, is_captured: bool) -> None:
        if is_captured:  # A graph goes on writing to the old block.
            self._outgrown.append(self.work)
        with torch.inference_mode(False):
            self.work = self.kept.new_zeros(days, self.work_layout.size)

    def of_days(self, name: str, days: int) -> Tensor:
        """A tensor of the work, with the day as its first axis."""
        return self.work_layout.view(self.work[:days], name)


def _numbers(protocol: Protocol, dtype: torch.dtype, validate: Validate) -> dict[str, float]:
    """The settings that kernels read from memory."""
    estimator: Any = protocol.estimator
    settings = estimator.settings()
    numbers = {
        "largest": torch.finfo(dtype).max,
        "limit": largest_cost(dtype) if validate is True else math.inf,
        "p": protocol.p,
        "rate": 1 / (settings.get("scale") or 1),
        "threshold": settings.get("threshold") or 0,
        "wanted": (settings.get("reports") or 0) * protocol.every,
        "fineness": settings.get("tolerance", 0) / math.sqrt(estimator.s),
    }
    levels = {"weights": (protocol.rule, estimator.n, getattr(estimator, "_gain", 1))}
    if isinstance(protocol, Copies):
        levels["meta"] = protocol.meta.rule, protocol.copies, 1
    rule: Any
    for level, (rule, n, gain) in levels.items():
        own = {"eta": rule.eta or 0, "decay": rule.decay, "spike": rule._spike, "gain": gain}
        own |= {"log_n": math.log(max(n, 2)), "sleeps": 0}
        numbers |= {f"{level}_{name}": value for name, value in own.items()}
    return numbers


def _kept_layout(protocol: Protocol, state: State, numbers: list[str]) -> Layout:
    runs = protocol.replicas
    n = protocol.estimator.n
    layout = Layout()
    for name in numbers:
        layout.add(name, torch.float64, ())
    layout.add("first_bad_day", torch.int64, ())
    layout.add("clock", torch.int64, (runs,), runs)  # Each run's program moves its own.
    layout.add("awake", torch.bool, (n,))
    layout.add("streams", torch.int64, state.streams.shape, len(state.streams) * runs)
    for name, part in state.with_awake(None).named().items():
        rows = runs * protocol.copies if name.startswith("weights_") else runs
        layout.add(name, part.dtype, part.shape, rows)
    levels = [("weights", runs * protocol.copies, n), ("meta", runs, protocol.copies)]
    for level, vectors, size in levels:
        tiles = -(-size // width_for(size))
        shares = (MEETINGS * (tiles + 1)) if tiles > 1 else 0
        layout.add(f"{level}_shares", torch.float64, (vectors, shares), vectors)
    if isinstance(protocol.estimator, Tracking):
        layout.add("ratios", torch.float32, (runs, n), runs)
        layout.add("finalists", torch.int64, (runs, -(-n // width_for(n)), int(PLACES)), runs)
    return layout


def _work_layout(protocol: Protocol) -> Layout:
    estimator = protocol.estimator
    runs = protocol.replicas
    lanes = runs, protocol.lanes, estimator.n
    layout = Layout()
    layout.add("bad", torch.int64, ())  # One more than the day's number, if its costs are bad.
    layout.add("sent", torch.int64, (runs, len(KINDS) + 1), runs)
    layout.add("tallies", torch.int64, (runs, len(KINDS)), runs)
    layout.add("weights_sums", torch.float64, lanes, runs * protocol.lanes)
    layout.add("weights_played", torch.int64, (runs, protocol.copies), runs * protocol.copies)
    if isinstance(protocol, Copies):
        layout.add("meta_sums", torch.float64, (runs, protocol.copies), runs)
        layout.add("meta_played", torch.int64, (runs,), runs)
    if isinstance(estimator, RecordWalk) and (estimator.replacement or protocol.copies > 1):
        layout.add("stamps", torch.int64, lanes, runs * protocol.lanes)
    if isinstance(estimator, Tracking):
        layout.add("reports", torch.int32, (runs, estimator.n), runs)
    if isinstance(estimator, Centering):
        layout.add("distances", torch.float64, (runs, estimator.s), runs)
        layout.add("size_today", torch.float64, (runs,), runs)
    return layout
