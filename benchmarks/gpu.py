"""The GPU path, as tables to paste in a report.

With a CUDA device, it checks that each learner agrees with the torch ops, and times it. Without
one, it prints what can be counted of the kernels.
"""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
import triton
from common import LEARNERS, machine, seconds, show, two_lines
from torch import Tensor

import torchdewa as td

# The experts, the servers, and the runs with costs of their own.
SIZES = [(100, 50, None), (10_000, 100, None), (1_000_000, 64, None), (100, 50, 1000)]
TIMED = ["DEWA_S", "DEWA_S, a tenth", "centered", "DEWA_T", "EWA", "DEWA_M", "DEWA_L", "DEWA_S_P"]
CELLS = 1 << 28  # 1 GB of costs, which no cache holds.
MOST_DAYS = 1000
CHECKED_DAYS = 4


def agrees(build: Callable[..., td.Learner], costs: Tensor) -> bool:
    """Whether two steps and a run on the kernels give the picks and the words of the torch ops."""
    ours = build(backend="triton")
    theirs = build(backend="torch")
    picks = torch.stack([*map(ours.step, costs[:2]), *ours.run(costs[2:])])
    is_same = picks.equal(theirs.run(costs))
    words = [torch.as_tensor(learner.accountant.words) for learner in (ours, theirs)]
    return ours.backend == "triton" and is_same and torch.equal(*words)


def each(call: Callable[[Tensor], object], days: tuple[Tensor, ...]) -> Callable[[], object]:
    return lambda: [call(day) for day in days]


def replays(learner: td.Learner, days: tuple[Tensor, ...]) -> Callable[[], object]:
    """One graph of all the steps, so that each reads costs that are not in the cache."""
    play = each(learner.step, days)
    play()
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        play()
    return graph.replay


def timings(device: str, sizes: list[Any], names: list[str], cells: int, rounds: int) -> bool:
    """Returns whether all the learners agree."""
    rows = []
    for n, s, runs in sizes:
        shape = (n, s) if runs is None else (runs, n, s)
        count = min(MOST_DAYS, max(CHECKED_DAYS, cells // (n * s * (runs or 1))))
        generator = torch.Generator(device).manual_seed(0)
        costs = torch.rand(count, *shape, generator=generator, device=device).div_(s)
        days = costs.unbind()
        for name in names:
            build = partial(LEARNERS[name], n, s, runs=runs, seed=0, device=device)
            build = partial(build, validate="later", backend="triton")
            jobs = {
                "two lines": each(two_lines(costs.new_zeros(shape[:-1]), 0.1), days),
                "one read": each(torch.sum, days),
                "step": each(build().step, days),
                "run": partial(build().run, costs),
                "step in float32": each(build(dtype=torch.float32).step, days),
            }
            if device != "cpu":
                captured = build()  # A graph does not keep its learner alive.
                jobs["step in a graph"] = replays(captured, days)
            micros = {job: 1e6 * taken / count for job, taken in seconds(jobs, rounds).items()}
            try:
                verdict = "yes" if agrees(build, costs[:CHECKED_DAYS]) else "NO"
            except torch.OutOfMemoryError:
                verdict = "too large for torch ops"
            size = " × ".join(f"{k:,}" for k in shape)
            ratio = micros["step"] / micros["two lines"]
            rows.append([size, name, verdict, *micros.values(), ratio])
    header = ["costs", "learner", "agrees", *jobs, "step / two lines"]
    show('Microseconds a day, at the adaptive rate and with `validate="later"`', header, rows)
    return all(row[2] != "NO" for row in rows)


def counted(part: str, *arguments: str) -> list[dict[str, Any]]:
    settings = os.environ | {"TRITON_INTERPRET": str(int(part == "loads"))}
    script = Path(__file__).with_name("gpu_counts.py")
    command = [sys.executable, "-W", "ignore", str(script), part, *arguments]
    lines = subprocess.check_output(command, env=settings, text=True).splitlines()
    return list(map(json.loads, lines))


def counts() -> None:
    steps = counted("loads")
    rows = []
    for name in LEARNERS:
        own = [row for row in steps if row["learner"] == name]
        launches = [
            max(row["launches"] for row in own if (row["n"] > 2000) == large)
            for large in (False, True)
        ]
        rows.append([name, *launches, max(row["loads"] for row in own)])
    header = [
        "learner",
        "launches, to 2,000 experts",
        "above",
        "most elements that a program loads",
    ]
    show("A step that checks its costs, at its worst size", header, rows)

    rows = [
        [row["learner"], f"{row['n']:,} × {row['s']:,}", row["a cell"], row["reg"], row["stack"]]
        for row in counted("binaries")
        if "a cell" in row and row["n"] * row["s"] > 5000
    ]
    header = ["learner", "n × s", "instructions a cell", "registers", "bytes spilled"]
    show("The pass over the cells, compiled for sm_90. A loop counts once.", header, rows)

    rows = [list(row.values()) for row in counted("python")]
    header = ["learner", "n", "s", "`validate`", "step, µs", "two lines, µs", "ratio"]
    show("The host's time, with a driver that launches nothing", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts", action="store_true", help="print the counts even with a GPU")
    parser.add_argument("--rounds", type=int, default=3, help="timings to take the median of")
    given = parser.parse_args()
    print(f"{machine()}, Triton {triton.__version__}", flush=True)
    if given.counts or not torch.cuda.is_available():
        counts()
        return
    print(torch.cuda.get_device_name(), flush=True)
    if not timings("cuda", SIZES, TIMED, CELLS, given.rounds):
        sys.exit("The kernels differ from the torch ops. Please report that, with this table.")


if __name__ == "__main__":
    main()
