"""What choosing a model adds to a training step, when the ranks are a long round trip apart.

A training step is a sleep here, as when the host waits for its GPU. Times and bytes are of one run
between real processes. Its picks must be those that one process works out for the same seed, and
the regret is the mean of those over more seeds. See `delayed_network.py` for what it needs.
"""

import argparse
import collections
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from common import machine, show
from delayed_network import launch
from torch import Tensor

import torchdewa as td
from torchdewa.distributed import Distributed

Step = Callable[[Tensor], Tensor]
_STEPS_IF_SLOW = 100  # For a way that waits in each step, all of which are alike.


class Ours(NamedTuple):
    build: Callable[..., td.Learner]
    lag: int

    def on_a_rank(self, n: int, s: int) -> tuple[Step, Callable[[], object]]:
        wrapper = Distributed(self.build(n, s, seed=0), lag=self.lag)
        return wrapper.step, lambda: wrapper.accountant.words  # That waits for the last days.

    def in_one_process(self, costs: Tensor, seed: int) -> Tensor:
        return late(self.build(*costs.shape[1:], seed=seed).run(costs), self.lag)


class AllReduce(NamedTuple):
    """Each rank adds up its costs, and runs EWA on what `all_reduce` gave `lag` steps before."""

    every: int
    lag: int

    def on_a_rank(self, n: int, s: int) -> tuple[Step, Callable[[], object]]:
        learner = td.EWA(n, 1, seed=0)
        totals = torch.zeros(n)
        under_way: collections.deque[Any] = collections.deque([None] * self.lag)
        days = iter(range(1, 1 << 62))

        def step(costs: Tensor) -> Tensor:
            played = learner.expert
            totals.add_(costs)
            under_way.append(None)
            if next(days) % self.every == 0:
                sums = totals.clone()
                totals.zero_()
                under_way[-1] = sums, dist.all_reduce(sums, async_op=True)
            if (due := under_way.popleft()) is not None:
                due[1].wait()
                learner.step(due[0])
            return played

        return step, lambda: [work.wait() for _, work in filter(None, under_way)]

    def in_one_process(self, costs: Tensor, seed: int) -> Tensor:
        days, n, _ = costs.shape
        sums = costs.view(days // self.every, self.every, n, -1).sum((1, 3))
        picks = td.EWA(n, 1, seed=seed).run(sums[..., None])
        return late(picks.repeat_interleave(self.every), self.lag)


def late(picks: Tensor, lag: int) -> Tensor:
    return picks[(torch.arange(len(picks)) - lag).clamp(min=0)]


def centered(n: int, s: int, **options: Any) -> td.Learner:
    return td.DEWA_S(n, s, n, center=True, reports=n / 4, **options)


WAYS: dict[str, Ours | AllReduce] = {
    "`all_reduce`, blocking": AllReduce(1, 0),
    "`all_reduce`, asynchronous, 20 steps late": AllReduce(1, 20),
    "`all_reduce` every 10th step, blocking": AllReduce(10, 0),
    "`all_reduce` every 10th step, asynchronous, 20 steps late": AllReduce(10, 20),
    "EWA, `lag=4`": Ours(td.EWA, 4),
    "DEWA-S with `b_e=n`, `lag=4`": Ours(lambda n, s, **more: td.DEWA_S(n, s, n, **more), 4),
    "DEWA-C with `b_e=n, every=10`, `lag=4`": Ours(
        lambda n, s, **more: td.DEWA_C(n, s, n, every=10, **more), 4
    ),
    "DEWA-T, `lag=4`": Ours(td.DEWA_T, 4),
    "DEWA-T with `every=4`, `lag=6`": Ours(functools.partial(td.DEWA_T, every=4), 6),
    "DEWA-T with `every=10`, `lag=6`": Ours(functools.partial(td.DEWA_T, every=10), 6),
    "DEWA-T with `every=10`, no lag": Ours(functools.partial(td.DEWA_T, every=10), 0),
    "Centered DEWA-S with `every=10`, `lag=12`": Ours(functools.partial(centered, every=10), 12),
}
_SLOW = list(WAYS)[:2]


def costs_of(days: int, n: int, s: int, seed: int) -> Tensor:
    """The paper's stream, in which the best expert stands at a random place."""
    costs = td.streams.gaussian(days, n, s, seed=seed).tensor()
    return costs.roll(int(torch.randint(n, (), generator=torch.Generator().manual_seed(seed))), 1)


def train(step: Step, costs: Tensor, seconds: float) -> tuple[Tensor, float]:
    """The picks, and the mean time of a step."""
    picks = []
    start = time.perf_counter()
    for today in costs:
        time.sleep(seconds)
        picks.append(step(today))
    return torch.stack(picks), (time.perf_counter() - start) / len(costs)


def slowest(seconds: float) -> float:
    times = torch.tensor(seconds, dtype=torch.float64)
    dist.all_reduce(times, dist.ReduceOp.MAX)
    return float(times)


def regrets(days: int, n: int, s: int, seeds: int) -> dict[str, str]:
    found = collections.defaultdict(list)
    for seed in range(seeds):
        costs = costs_of(days, n, s, seed)
        true = costs.double().sum(-1)
        for name, way in WAYS.items():
            paid = true.gather(1, way.in_one_process(costs, seed)[:, None]).sum()
            found[name].append(paid - true.sum(0).min())
    spread = {name: torch.std_mean(torch.stack(values)) for name, values in found.items()}
    return {k: f"{mean:.1f} ± {std / seeds**0.5:.1f}" for k, (std, mean) in spread.items()}


def table(n: int, given: argparse.Namespace, carried: Any) -> None:
    rank = dist.get_rank()
    s = dist.get_world_size()
    costs = costs_of(given.steps, n, s, 0)
    own = costs[..., rank].contiguous()
    blank = torch.zeros((), dtype=torch.int64)
    alone = slowest(train(lambda _: blank, own[:100], given.step_ms / 1000)[1])
    rows = []
    for name, way in WAYS.items():
        expected = way.in_one_process(costs, 0)  # This also loads the kernels.
        step, finish = way.on_a_rank(n, s)
        steps = _STEPS_IF_SLOW if name in _SLOW else len(own)
        dist.barrier()
        time.sleep(given.round_trip_ms / 500)
        before = carried.value
        picks, seconds = train(step, own[:steps], given.step_ms / 1000)
        finish()
        time.sleep(given.round_trip_ms / 500)
        size = (carried.value - before) // steps
        time.sleep(given.round_trip_ms / 500)
        assert torch.equal(picks, expected[:steps]), name
        seconds = slowest(seconds)
        rows.append([name, f"{seconds * 1000:.1f}", f"{seconds / alone - 1:.0%}", size])
    if rank == 0:
        regret = regrets(given.steps, n, s, given.seeds)
        header = ["way", "ms a step", "added", "bytes a step", "total regret"]
        title = f"n = {n:,}, where a step alone takes {alone * 1000:.1f} ms"
        show(title, header, [[*row, regret[str(row[0])]] for row in rows])


def job(given: argparse.Namespace, carried: Any) -> None:
    for n in given.n:
        table(n, given, carried)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, nargs="+", default=[10_000])
    parser.add_argument("--ranks", type=int, default=3)
    parser.add_argument("--round-trip-ms", type=float, default=50)
    parser.add_argument("--step-ms", type=float, default=20)
    parser.add_argument("--steps", type=int, default=500, help="A multiple of 10.")
    parser.add_argument("--seeds", type=int, default=40)
    given = parser.parse_args()
    print(machine(), flush=True)
    launch(functools.partial(job, given), given.ranks, given.round_trip_ms / 1000)


if __name__ == "__main__":
    main()
