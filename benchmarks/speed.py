"""Time torchdewa beside the loops that a user would write, and beside one pass over the costs."""

import argparse
import math
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import loops
import torch
from common import Launches, machine, seconds, show
from torch import Tensor

import torchdewa as td

ETA = 0.1
CELLS = 50_000_000  # 200 MB of costs, which no cache holds
CACHE_LINE = 64  # bytes


def costs_for(n: int, s: int, device: str, days: int | None = None) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.rand(days or CELLS // (n * s), n, s, generator=generator).div_(s).to(device)


def on(device: str) -> dict[str, Any]:
    return {"device": device, "backend": "fused"}


def each(call: Callable[[Tensor], object], days: Sequence[Tensor]) -> None:
    for day in days:
        call(day)


def stepping(learner: td.Learner, costs: Tensor) -> Callable[[], None]:
    return partial(each, learner.step, costs.unbind())


def against_loops(device: str, rounds: int) -> None:
    cases: list[tuple[int, int, str, dict[str, Any]]] = [
        (100, 50, "DEWA_S", {"b_e": 1}),
        (100, 50, "DEWA_S", {"b_e": 100}),
        (100, 50, "DEWA_M", {"b_e": 100}),
        (100, 50, "DEWA_L", {"b_e": 100, "p": 3}),
        (10_000, 100, "DEWA_S", {"b_e": 100}),
        (10_000, 100, "DEWA_S", {"b_e": 100, "validate": False}),
        (10_000, 100, "DEWA_S", {"b_e": 10_000}),
    ]
    rows = []
    for n, s, name, own in cases:
        costs = costs_for(n, s, device)
        b_e = own["b_e"]
        array = costs.cpu().numpy()
        learner = getattr(td, name)(n, s, eta=ETA, **on(device), **own)
        summing = name == "DEWA_S"
        days = loops.thinning(n, b_e) if summing else loops.walk(s, own.get("p", math.inf))
        jobs = {
            "numpy": partial(loops.numpy_loop, array, days[0], ETA),
            "torch": partial(loops.torch_loop, costs, days[1], ETA),
            "limit": costs.sum,
            "step": stepping(learner, costs),
            "run": partial(learner.run, costs),
        }
        if summing and b_e < n:
            sampled = loops.sampled_thinning(n, s, b_e)
            jobs["sampled"] = partial(loops.numpy_loop, array, sampled, ETA)
        micros = {job: 1e6 * t / len(costs) for job, t in seconds(jobs, rounds).items()}
        best = min(micros["numpy"], micros["torch"])
        label = ", ".join([name, *(f"{key}={value}" for key, value in own.items())])
        times = [
            micros.get(job, "") for job in ("numpy", "torch", "sampled", "limit", "step", "run")
        ]
        gains = [best / micros[job] for job in ("step", "run")]
        rows.append([f"{n:,} × {s}", label, *times, *gains, micros["run"] / micros["limit"]])
    header = ["n × s", "learner", "NumPy", "torch", "sampled NumPy", "limit", "step", "run"]
    ratios = ["step gain", "run gain", "run / limit"]
    show("Microseconds a day, and the gain over the better loop", header + ratios, rows)


def options(device: str, rounds: int) -> None:
    rows = []
    for n, s, b_e in [(100, 50, 1), (100, 50, 100), (10_000, 100, 100), (10_000, 100, 10_000)]:
        costs = costs_for(n, s, device)
        row = [f"{n:,} × {s}", b_e]
        learners = {
            "fixed": td.DEWA_S(n, s, b_e, eta=ETA, **on(device)),
            "adaptive": td.DEWA_S(n, s, b_e, **on(device)),
            "centered": td.DEWA_S(n, s, b_e, center=True, reports=b_e * s / 10, **on(device)),
            "copies": td.DEWA_S_P(n, s, b_e, eta=ETA, eta_meta=ETA, **on(device)),
        }
        steps = seconds({name: stepping(one, costs) for name, one in learners.items()}, rounds)
        runs = seconds({name: partial(one.run, costs) for name, one in learners.items()}, rounds)
        kinds = ("adaptive", "centered", "copies")
        rows.append(row + [t[k] / t["fixed"] for k in kinds for t in (steps, runs)])
    labels = ("adaptive", "centered and adaptive", "8 copies")
    header = ["n × s", "b_e", *(text for label in labels for text in (f"{label}: step", "run"))]
    show("Time over that of one DEWA-S at a fixed rate", header, rows)


def other_learners(n: int, s: int, b_e: int, device: str) -> dict[str, td.Learner]:
    return {
        "DEWA_C": td.DEWA_C(n, s, 3, **on(device)),
        "DEWA_T": td.DEWA_T(n, s, **on(device)),
        "DEWA_T (max)": td.DEWA_T(n, s, aggregation="max", **on(device)),
        "DEWA_F": td.DEWA_F(n, s, b_e, **on(device)),
    }


def bytes_to_move(learner: td.Learner, day: Tensor) -> int:
    """A read of the costs, and a read and a write of each cache line of state that they change."""
    before = {name: entry.clone() for name, entry in learner.state_dict().items()}
    learner.step(day)
    lines = 0
    for name, entry in learner.state_dict().items():
        if entry.shape == before[name].shape:  # The settings are text, whose length may change.
            changed = (entry != before[name]).flatten().nonzero()
            lines += len((changed * entry.element_size() // CACHE_LINE).unique())
    return day.nbytes + 2 * CACHE_LINE * lines


def large_days(device: str, rounds: int) -> None:
    """Each learner beside its floor: the time to move its bytes at the speed of `costs.sum()`."""
    rows = []
    for n, s in [(10_000, 100), (9_001, 117), (14_321, 73)]:
        days = costs_for(n, s, device, days=30).unbind()
        b_e = n // 100
        learners = {
            "DEWA_S": td.DEWA_S(n, s, b_e, **on(device)),
            **other_learners(n, s, b_e, device),
        }
        jobs = {"read": partial(each, torch.sum, days)}
        for name, learner in learners.items():
            jobs[name] = partial(each, learner.step, days)
        micros = {name: 1e6 * t / len(days) for name, t in seconds(jobs, 3 * rounds).items()}
        for name, learner in learners.items():
            reads = micros[name] / micros["read"]
            floor = bytes_to_move(learner, days[0]) / days[0].nbytes
            rows.append([f"{n:,} × {s}", name, micros[name], reads, floor, reads / floor])
    header = ["n × s", "learner", "µs", "reads", "floor, in reads", "over its floor"]
    show("A large `step`", header, rows)


def paths(device: str, rounds: int) -> None:
    """What real loops call, at the adaptive rate and with the costs checked."""
    for n, s, b_e, unit in [(100, 50, 10, "plain"), (10_000, 100, 100, "one read of the costs")]:
        costs = costs_for(n, s, device, days=2000 if n == 100 else 30)
        days = costs.unbind()
        present = torch.arange(s, device=device) % 10 > 0
        learner = td.DEWA_S(n, s, b_e, **on(device))
        zeros = costs.new_zeros(b_e)
        meter = td.RegretMeter(learner)
        others = other_learners(n, s, b_e, device) if n == 100 else {}
        calls: dict[str, Callable[[Tensor], object]] = {
            "plain": learner.step,
            "one read of the costs": torch.sum,
            "`step` with `present`": partial(learner.step, present=present),
            "`step` with a function that does no work": lambda _: learner.step(lambda *_: zeros),
            **{f"`step` of {name}": other.step for name, other in others.items()},
            "`step` and `RegretMeter.update`": lambda day: meter.update(day, learner.step(day)),
            "`int(learner.expert)`": lambda _: int(learner.expert),
        }
        jobs = {name: partial(each, call, days) for name, call in calls.items()}
        micros = {name: 1e6 * t / len(days) for name, t in seconds(jobs, rounds).items()}
        rows = [[name, t, t / micros[unit]] for name, t in micros.items()]
        show(f"A day at {n:,} × {s}, b_e = {b_e}", ["path", "µs", f"over {unit}"], rows)


def against_river(device: str, rounds: int) -> None:
    from river import bandit

    costs = costs_for(100, 50, device, days=2000)
    rewards = (1 - costs.sum(2)).tolist()
    arms = list(range(100))

    def river() -> None:
        policy = bandit.Exp3(gamma=0.1, seed=0)
        for day in rewards:
            arm = policy.pull(arms)
            policy.update(arm, day[arm])

    ours = partial(td.Exp3(100, 50, eta=ETA, **on(device)).run, costs)
    theirs, run = (1e6 * t / len(costs) for t in seconds({"": river, "run": ours}, rounds).values())
    header = ["River", "Exp3.run", "gain"]
    show("Exp3 at 100 × 50: microseconds a day", header, [[theirs, run, theirs / run]])


def scaling(device: str, rounds: int) -> None:
    base = {"days": 500, "n": 1000, "s": 100}
    rows = []
    for axis in base:
        sizes = [base, base | {axis: 10 * base[axis]}]
        data = [costs_for(size["n"], size["s"], device, size["days"]) for size in sizes]
        row: list[object] = [axis]
        for kind, share in ((td.DEWA_S, 100), (td.DEWA_S, 1), (td.DEWA_M, 1)):
            jobs = {}
            for costs in data:
                _, n, s = costs.shape
                jobs[str(costs.shape)] = partial(kind(n, s, n // share, **on(device)).run, costs)
            small, large = seconds(jobs, rounds).values()
            row.append(large / small)
        rows.append(row)
    header = ["ten times", "DEWA_S, b_e = n/100", "DEWA_S, b_e = n", "DEWA_M, b_e = n"]
    show("Time of `run` over that at 500 × 1,000 × 100", header, rows)


def torch_path(device: str, rounds: int) -> None:
    costs = costs_for(100, 50, device, days=1024)
    rows = []
    for name, own in [("DEWA_S", {"b_e": 10}), ("DEWA_M", {"b_e": 10}), ("Exp3", {})]:
        for eta in (ETA, None):
            build = partial(getattr(td, name), 100, 50, **own, eta=eta, validate=False)
            eager = build(backend="torch", device=device)
            compiled = build(device=device)
            compiled.compile()
            jobs = {"step": stepping(eager, costs), "run": partial(eager.run, costs)}
            counts = []
            for job in jobs.values():
                with Launches() as launches:
                    job()
                counts.append(launches.count / len(costs))
            times = seconds(jobs | {"compiled": stepping(compiled, costs)}, rounds).values()
            rate = "fixed" if eta else "adaptive"
            rows.append([name, rate, *counts, *(1e6 * t / len(costs) for t in times)])
    header = ["learner", "rate", "step ops", "run ops", "step µs", "run µs", "compiled step µs"]
    show("The torch ops at 100 × 50, b_e = 10, without validation: for each day", header, rows)


RACE = """
import torchdewa
torchdewa.Race(range(20), range(1000), lambda k, x: x % 20 < k, maximize=True).run()
"""
STEPS = """
import torch, torchdewa as td
for learner in (td.DEWA_S(100, 50, 10), td.DEWA_T(100, 50), td.DEWA_F(100, 50, 10)):
    for _ in range(100):
        learner.step(torch.rand(100, 50) / 50)
"""
FILL = """
from torchdewa import cli
from torchdewa.kernels.cpu.compile_policy import CompilePolicy
CompilePolicy.attempt = lambda policy, need, job, eager=False: job()
cli.main(["compare"])
"""
LONG = """
import torch, torchdewa as td
learner, costs = td.DEWA_S(100, 50, 10, backend={!r}), torch.rand(100, 50) / 50
for _ in range(100_000):
    learner.step(costs)
assert learner.backend == "fused"
"""


def startup(device: str, rounds: int) -> None:
    """Whole programs on the CPU. A new install has an empty cache."""
    readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
    programs = {
        "`import torch`": ["-c", "import torch"],
        "a first Race, of 20 models on 1,000 examples": ["-c", RACE],
        "100 steps of three learners": ["-c", STEPS],
        "the README's examples": ["-c", "".join(re.findall(r"```python\n(.*?)```", readme, re.S))],
        "`torchdewa compare`": ["-m", "torchdewa", "compare"],
        "100,000 steps": ["-c", LONG.format("auto")],
        'the same, with `backend="fused"`': ["-c", LONG.format("fused")],
    }
    with tempfile.TemporaryDirectory() as folder:

        def taken(arguments: list[str], cache: str) -> float:
            start = time.perf_counter()
            own = os.environ | {"NUMBA_CACHE_DIR": cache}
            options: dict[str, Any] = {"env": own, "cwd": folder, "capture_output": True}
            subprocess.run([sys.executable, *arguments], check=True, **options)
            return time.perf_counter() - start

        rows = []
        full = tempfile.mkdtemp(dir=folder)
        taken(["-c", FILL + STEPS + LONG.format("fused")], full)
        for name, arguments in programs.items():
            runs = range(1 if "fused" in arguments[-1] else 3)
            cold = min(taken(arguments, tempfile.mkdtemp(dir=folder)) for _ in runs)
            rows.append([name, cold, min(taken(arguments, full) for _ in runs)])
    show("Seconds, with the cache of kernels empty and full", ["program", "empty", "full"], rows)


PARTS = {
    part.__name__: part
    for part in (
        against_loops,
        options,
        paths,
        large_days,
        against_river,
        scaling,
        torch_path,
        startup,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--rounds", type=int, default=5, help="timings to take the median of")
    given = parser.parse_args()
    print(f"{machine()}, {torch.get_num_threads()} threads, on {given.device}")
    for name in given.only:
        PARTS[name](given.device, given.rounds)


if __name__ == "__main__":
    main()
