"""`Distributed`: a learner whose servers are spread over the ranks of a process group."""

import datetime
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.algorithms.join import Join, Joinable, JoinHook

from ..engine import inputs, roster
from ..engine.engine import Engine
from ..engine.inputs import ArrayLike, CostFunction
from ..engine.labels import Labels
from ..learners.base import Learner, require_learner
from ..learners.module import Buffers, ModuleWithEntries, exclusive
from ..support.arguments import FilePath, flag, integer, warn
from ..support.settings import overrides
from .days import RankDays, Source
from .drift import as_probs
from .halves import Given, Halves
from .handshake import synchronize
from .lag import LaggedDays, WaitingLock
from .messages import Message
from .star import RankError, Star, Topic
from .traffic import NetworkAccountant, TrafficMeter

_DRIFT = 0.05  # How far the probabilities move, in total variation, before they are sent again.
_MOST_UNDER_WAY = 64  # Each of these messages has a buffer on the side that receives it.


class Distributed(ModuleWithEntries, Joinable):
    """Wraps a learner, as `DistributedDataParallel` wraps a model. Build it on every rank.

    The s servers are split over the ranks as `torch.tensor_split` splits them. Rank 0 also
    coordinates, and its seed and state replace the others'. The picks are those that the learner
    would make in one process. A silent day sends nothing. Under
    `torch.distributed.algorithms.Join`, a rank that has run out of batches counts as absent.

    The learner's members can be read here, on every rank; but `probs` and `estimates` only on
    rank 0, or right after `sync()`. The `state_dict` is the learner's.

    The ranks refuse to go on if their settings differ, or if they give the rows of a Series or a
    DataFrame in different orders. On a GPU the days run on torch ops, and only the reports are
    copied to the host. A model that holds a wrapper can be copied, or saved whole. The copy makes a
    link of its own at its first step, which it must take on every rank.

    **A talking day is one round trip.** Each rank sends its reports to rank 0, which answers with
    the next picks, and with any steps or requests that have changed. Rank 0 works out the picks of
    silent days ahead of time, so it plays those days twice. DEWA-F's requests change on silent days
    too, so `every` saves it fewer bytes. The paper's record walk would take a round for each rank.
    So a rank walks only its own servers, and rank 0 finishes the walk. That sends more reports than
    the paper counts.

    **With a `lag`:**

    - The first pick is played `lag` more times, and so is the first after `sleep`, `wake` or
      `restart`. The end of the process waits for the days that are under way.
    - Round trips overlap for messages up to 1 MB. On other systems than Linux that limit is 256
      bytes, to which shorter ones are padded.
    - `ask` waits for the last answer. So does a cost function, with a learner that needs each
      answer before its next report.
    - If the ranks are out of step, or order their labels differently, every later step raises
      `RankError`. Start again from a checkpoint.
    - To add a `lag` or `share_probs` to a job that used `torch.distributed.checkpoint`, load the
      learner before you wrap it. After loading a checkpoint made without `share_probs`, `sync()`.

    Args:
        learner: A learner. Wrapping a wrapper again is harmless: it wraps the same learner.
        group: The ranks that take part. None is all. Messages go over a private Gloo group of
            those ranks, whatever the backend of this one.
        timeout: The seconds to wait for another rank. None keeps the group's own limit.
        log_dir: A TensorBoard run, in which rank 0 logs the traffic and the leaders. That takes no
            extra messages.
        lag: Play each pick this many days late, so that `step` need not wait for the exchange.
            `estimates`, `accountant`, `state_dict` and `sync` wait for the days that are under way,
            and so does `probs` unless it is shared.
            DEWA-T, DEWA-F, Exp3, the -P forms and DEWA-S with `center` or `reports` need each
            answer before their next report: give them an `every` that spans a round trip.
        share_probs: Let every rank read `probs`. They are sent once they have moved by 0.05 in
            total variation, and are the same on every rank. With a `lag` they are as old as
            `expert`. While they move fast, that can take more bytes than the reports do.

    Attributes:
        learner: The wrapped learner.
        servers: The range of the servers that this rank holds.

    Examples:
        >>> import torch.distributed as dist
        >>> dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
        >>> learner = torchdewa.distributed.Distributed(torchdewa.DEWA_T(n=100, s=3))
        >>> played = learner.step(torch.rand(100, len(learner.servers)))
        >>> dist.destroy_process_group()
    """

    learner: Learner
    _synced: tuple[int, int] | None  # The engine's `restores` and day at the last `sync()`.

    def __init__(
        self,
        learner: "Learner | Distributed",
        group: "dist.ProcessGroup | None" = None,
        *,
        timeout: float | datetime.timedelta | None = None,
        log_dir: FilePath | None = None,
        lag: int = 0,
        share_probs: bool = False,
    ) -> None:
        ModuleWithEntries.__init__(self)
        Joinable.__init__(self)
        learner = learner.learner if isinstance(learner, Distributed) else learner
        require_learner(learner)
        for method in ("step", "run", "ask", "tell"):
            if overrides(learner, Learner, method):
                warn(
                    f"`Distributed` plays the days itself, so it will not call your "
                    f"{type(learner).__name__}.{method}. Override that in a subclass of "
                    "`Distributed`."
                )
        self._lag = integer("lag", lag, 0)
        self._drift = _DRIFT if flag("share_probs", share_probs) else None
        star = Star(group, timeout, min(self._lag, _MOST_UNDER_WAY) + 2)
        self._star = star
        self.__dict__["learner"] = learner  # Not a submodule, whose name would prefix every key.
        size, longer = divmod(learner.s, star.size)
        edges = [rank * size + min(rank, longer) for rank in range(star.size + 1)]
        self._shards = list(itertools.starmap(range, itertools.pairwise(edges)))
        self.servers = self._shards[star.rank]
        self._traffic = TrafficMeter(learner, star, self._shards, log_dir)
        self._make_own_parts()
        self.sync()
        self._synced = None

    def _make_own_parts(self) -> None:
        """What a copy does not take from the original."""
        learner = self.learner
        self._buffers = Buffers(learner, {})  # For the tools that load a model entry by entry.
        self._synced = None
        with learner._lock:  # An earlier wrapper's days end here.
            halves = Halves(learner._engine, self._shards, self._star.rank, self._drift)
        learner._lock = self._lock
        self._days: RankDays
        if self._lag:
            self._days = LaggedDays(halves, self._star, self._traffic, self._lag)
            learner._lock = WaitingLock(self._lock, self._days.worker)
        else:
            self._days = RankDays(halves, self._star, self._traffic)

    @exclusive
    def step(self, costs: ArrayLike | CostFunction, *, present: ArrayLike | None = None) -> Tensor:
        """Take this rank's part of a day, and return the expert that was played.

        Args:
            costs: `[n, len(servers)]`, or `[n]` for one server. Or a function
                `costs(experts, server)`, which is called with this rank's `servers` only.
            present: A bool mask of this rank's servers, or of all s.

        Raises:
            RankError: On every rank, if one has bad costs or its function raises. After a silent
                day that comes with the next exchange, and with a `lag`, `lag + 1` steps after that.
                The call that raises has played no day. A day whose error came late has gone on
                with that rank's servers absent.
            RankLostError: If a rank is dead, or silent for longer than the timeout.
        """

        def source(engine: Engine) -> Given:
            mask = self._own_mask(present)
            return Given(engine.read(costs, mask, self.servers), mask)

        return self._play(source, asks=callable(costs))

    @exclusive
    def ask(self) -> dict[int, Tensor]:
        """What today needs from this rank's servers. It sends nothing."""
        self._days.settle()
        return self.learner._engine.ask(self.servers).experts(self.learner.n)

    @exclusive
    def tell(self, answers: Mapping[int, ArrayLike]) -> Tensor:
        """End the day with the answers of this rank's servers. Call it on every rank."""
        return self._play(lambda engine: Given(*engine.take(answers, self.servers)), asks=True)

    @exclusive
    def run(self, costs: ArrayLike, *, present: ArrayLike | None = None) -> Tensor:
        """`step` over `[T, n, len(servers)]`. Every day is checked before the first is played."""
        days: list[tuple[Tensor, Tensor | None]] = []

        def check() -> int:
            engine = self.learner._engine
            aligned, engine.labels = engine.labels.align_days(costs)
            block = inputs.as_costs(aligned, self.learner.n, len(self.servers), days=True)
            mask = self._own_mask(present, len(block))
            engine.check(block, mask, 0, self.servers.start)
            days.extend(zip(block, [None] * len(block) if mask is None else mask, strict=True))
            return len(block)

        self._agree_on_days(check)
        picks = [self.step(day, present=mask) for day, mask in days]
        return torch.stack(picks) if picks else self.expert[None][:0]

    def forward(
        self, costs: ArrayLike | CostFunction, *, present: ArrayLike | None = None
    ) -> Tensor:
        """The same as `step`."""
        return self.step(costs, present=present)

    @exclusive
    def sync(self) -> None:
        """Give every rank the whole state, until the next step. Call it on every rank.

        It waits for the days that are under way, and raises for any error of theirs.
        """
        engine = self.learner._engine
        synchronize(self.learner, self._days)
        self._days.rearrange(None)
        self._synced = engine.restores, engine.day
        self._traffic.log_now()

    @exclusive
    def sleep(self, experts: Any) -> None:
        """`Learner.sleep`. Call it on every rank, with the same experts."""
        self._rearrange(roster.to_sleep, experts)

    @exclusive
    def wake(self, experts: Any) -> None:
        """`Learner.wake`. Call it on every rank, with the same experts."""
        self._rearrange(roster.to_wake, experts)

    @exclusive
    def restart(self, expert: int | str, like: int | str | None = None) -> None:
        """`Learner.restart`. Call it on every rank, with the same experts."""
        self._rearrange(roster.to_restart, expert, like)

    def _rearrange(self, make: Callable[..., roster.Rearrangement], *arguments: Any) -> None:
        self.learner._guard.before_change()
        self._days.rearrange(make, *arguments)

    @exclusive
    def reset(self) -> None:
        """Go back to before the first day. Call it on every rank."""
        self.learner.reset()
        if self.share_probs:
            self._days.rearrange(None)

    @property
    def expert(self) -> Tensor:
        """The pick that the coming `step` returns."""
        return self._lagged_expert() if self._lag else self.learner.expert

    @exclusive
    def _lagged_expert(self) -> Tensor:
        self.learner._guard.before_read()
        return self._days.outlook().pick.clone()

    @property
    @exclusive
    def probs(self) -> Tensor:
        """With `share_probs`, those that all ranks hold. Right after `sync()`, the exact ones."""
        engine = self.learner._engine
        sent = self._sent_probs()
        if sent is None or self._synced == (engine.restores, self.day):
            return self.learner.probs
        return self.learner._per_run(as_probs(sent))

    @exclusive
    def _sent_probs(self) -> Tensor | None:
        """`[replicas, n]`. There are none right after a checkpoint that lacks them."""
        self.learner._guard.before_read()
        return None if self._drift is None else self._days.outlook().probs

    @exclusive
    def _share_within(self, drift: float) -> None:
        self._days.share_within(drift)
        self._drift = drift

    @property
    @exclusive
    def day(self) -> int:
        """The days seen, with those that are under way."""
        return self._days.day

    @property
    def lag(self) -> int:
        return self._lag

    @property
    def share_probs(self) -> bool:
        return self._drift is not None

    @property
    def backend(self) -> str:
        """What this rank's days run on. The GPU kernels play whole days, so there it is "torch"."""
        return self.learner._engine.backend.name_in_halves

    @property
    def accountant(self) -> NetworkAccountant:
        """The learner's accountant, with `.sent_reports`, `.sent_messages` and `.sent_bytes`.

        Those count what crossed this rank's links since it was wrapped. On rank 0, that is all.
        """
        return NetworkAccountant(self.learner, self._traffic)

    def join_hook(self, **options: Any) -> JoinHook:
        """For `Join`."""
        return _Absent(self)

    @property
    def join_process_group(self) -> Any:
        """For `Join`."""
        return self._star.group or dist.group.WORLD

    @property
    def join_device(self) -> torch.device:
        """For `Join`, which counts the ranks that still have batches on the job's own group."""
        config = dist.get_backend_config(self.join_process_group)
        kinds = [pair.partition(":")[0] for pair in config.split(",")]
        if "cpu" in kinds:
            return torch.device("cpu")
        return self.learner.device if self.learner.device.type in kinds else torch.device(kinds[0])

    @exclusive
    def _play(self, source: Source, asks: bool = False) -> Tensor:
        self.learner._guard.before_change()
        Join.notify_join_context(self)
        return self._days.play(source, asks)

    def _fail(self, error: Exception) -> None:
        """In place of a `step` whose costs could not be made, so that no rank waits for it."""

        def source(engine: Engine) -> Given:
            raise error

        self._play(source)

    def _name_the_experts(self, labels: Labels) -> None:
        """For costs that come as tensors. The next exchange compares the ranks' orders."""
        self.learner._engine.labels = Labels(labels.axes[:1])

    @exclusive
    def _agree_on_days(self, check: Callable[[], int]) -> None:
        """Raise on every rank, unless `check` passes on all and finds as many days."""
        self._days.exchange(Topic.RUN, lambda: [np.array([check()], np.int64)], _refuse_uneven)

    def _own_mask(self, present: Any, days: int | None = None) -> Tensor | None:
        """The mask of this rank's servers, from that or from the mask of all the servers."""
        if present is None:
            return None
        servers = self.servers
        present = inputs.as_tensor(present, "`present`")
        if present.shape[-1:] == (self.learner.s,):
            present = present[..., servers.start : servers.stop]
        return inputs.as_present(present, len(servers), self.learner.device, days)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in self._modules or "learner" not in self.__dict__:
            return super().__getattr__(name)
        return getattr(self.learner, name)

    def __getstate__(self) -> dict[str, Any]:
        self._days.settle()
        return super().__getstate__() | {"_days": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        Joinable.__init__(self)
        self._make_own_parts()

    @property
    def _lock(self) -> Any:
        """The learner's lock, which here does not wait for the days that are under way."""
        return getattr(self.learner._lock, "inner", self.learner._lock)

    def named_buffers(self, *arguments: Any, **keywords: Any) -> Iterator[tuple[str, Tensor]]:
        return self.learner.named_buffers(*arguments, **keywords)

    def extra_repr(self) -> str:
        return f"{self.learner!r}, servers={self.servers}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Distributed":
        self.learner._apply(fn, recurse)
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        self._days.settle()
        self.learner._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        self.learner._load_from_state_dict(state_dict, prefix, *arguments)


class _Absent(JoinHook):
    """Plays the days of a rank that has run out of batches."""

    def __init__(self, wrapper: Distributed) -> None:
        self._wrapper = wrapper

    def main_hook(self) -> None:
        days = self._wrapper._days
        with self._wrapper._lock:
            days.play(lambda engine: days.halves.nothing(), asks=False)


def _refuse_uneven(heard: list[Message]) -> Message:
    days = [int(message[0][0]) for message in heard]
    for rank, count in enumerate(days):
        if count != days[0]:
            raise RankError(f"There are {count} days on rank {rank}, but {days[0]} on rank 0.")
    return []
