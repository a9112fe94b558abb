"""Bytes on the loopback interface and time a day, across processes. It needs Linux.

The interface's counters see all its traffic, so keep other local connections quiet.
"""

import argparse
import itertools
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import torch
import torch.distributed as dist
from common import machine, show

import torchdewa as td
from torchdewa.distributed import Distributed

B_E = 16


def loopback_bytes() -> int:
    lines = Path("/proc/net/dev").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.split()[0] == "lo:")


def measure(jobs: Mapping[str, Callable[[], object]], days: int) -> dict[str, tuple[int, float]]:
    """Each job's median bytes and milliseconds a day, over five turns after a warm-up."""
    found: dict[str, list[tuple[float, float]]] = {name: [] for name in jobs}
    for _ in range(6):
        for name, job in jobs.items():
            dist.barrier()
            before = loopback_bytes()
            start = time.perf_counter()
            for _ in range(days):
                job()
            dist.barrier()
            found[name].append((loopback_bytes() - before, 1e3 * (time.perf_counter() - start)))
    medians = {
        name: list(map(statistics.median, zip(*f[1:], strict=True))) for name, f in found.items()
    }
    return {name: (round(size / days), taken / days) for name, (size, taken) in medians.items()}


def against_all_reduce(n: int, ranks: int) -> list[object]:
    costs = torch.rand(n) / ranks
    total = torch.empty(n)
    learner = Distributed(td.DEWA_S(n, ranks, B_E))
    dense = td.EWA(n, 1)

    def reduce() -> None:
        dist.all_reduce(total.copy_(costs))

    def reduce_and_learn() -> None:
        reduce()
        dense.step(total)

    jobs = {"ours": partial(learner.step, costs), "dense": reduce, "learn": reduce_and_learn}
    ours, theirs, learning = measure(jobs, days=200 if n < 10**6 else 30).values()
    return [n, ours[0], theirs[0], theirs[0] / ours[0], ours[1], theirs[1], learning[1]]


def on_silent_days(n: int, ranks: int) -> list[list[object]]:
    """Each way when it talks on every day, and on one day in ten."""
    costs = td.streams.gaussian(1000, n, ranks).tensor()[..., dist.get_rank()].contiguous()

    def ours(learner: td.Learner) -> Callable[[], object]:
        wrapper = Distributed(learner)
        return lambda: wrapper.step(costs[wrapper.day % len(costs)])

    def dense(every: int) -> Callable[[], object]:
        learner = td.EWA(n, 1)
        total = torch.zeros(n)
        days = itertools.count(1)

        def step() -> None:
            day = next(days)
            total.add_(costs[day % len(costs)])
            if day % every == 0:
                dist.all_reduce(total)
                learner.step(total)
                total.zero_()

        return step

    ways: dict[str, Callable[[int], Callable[[], object]]] = {
        "`all_reduce` and EWA": dense,
        "EWA": lambda every: ours(td.EWA(n, ranks, seed=0, every=every)),
        "DEWA-S": lambda every: ours(td.DEWA_S(n, ranks, B_E, seed=0, every=every)),
        "DEWA-T": lambda every: ours(td.DEWA_T(n, ranks, seed=0, every=every)),
        "DEWA-F": lambda every: ours(td.DEWA_F(n, ranks, B_E, seed=0, every=every)),
    }
    rows: list[list[object]] = []
    for name, build in ways.items():
        daily, seldom = measure({"daily": build(1), "seldom": build(10)}, days=400).values()
        rows.append([name, daily[0], seldom[0], daily[0] / seldom[0], daily[1], seldom[1]])
    return rows


def rank_main(rank: int, ranks: int, folder: str) -> None:
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    torch.manual_seed(rank)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=ranks)
    sizes = [against_all_reduce(n, ranks) for n in (100, 1000, 10**4, 10**5, 10**6)]
    silent = on_silent_days(100, ranks)
    if rank == 0:
        header = ["n", "DEWA-S bytes", "`all_reduce` bytes", "saving", "DEWA-S ms"]
        header += ["`all_reduce` ms", "`all_reduce` and EWA ms"]
        show(f"A day on {ranks} ranks, b_e = {B_E}", header, sizes)
        header = ["way", "bytes", "bytes with `every=10`", "saving", "ms", "ms with `every=10`"]
        show("A day at n = 100", header, silent)
    dist.destroy_process_group()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, default=4)
    ranks = parser.parse_args().ranks
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(rank_main, (ranks, folder), ranks)


if __name__ == "__main__":
    main()
