"""Time torchdewa beside the loops that a user would write, and beside one pass over the costs."""

import argparse
import math
import subprocess
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import loops
import torch
from common import machine, seconds, show
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

import torchdewa as td

ETA = 0.1
CELLS = 50_000_000  # 200 MB of costs, which no cache holds


def costs_for(n: int, s: int, device: str, days: int | None = None) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.rand(days or CELLS // (n * s), n, s, generator=generator).div_(s).to(device)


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
        costs, b_e = costs_for(n, s, device), own["b_e"]
        array, learner = costs.cpu().numpy(), getattr(td, name)(n, s, eta=ETA, device=device, **own)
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
        micros = {job: 1e6 * time / len(costs) for job, time in seconds(jobs, rounds).items()}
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
        costs, row = costs_for(n, s, device), [f"{n:,} × {s}", b_e]
        learners = {
            "fixed": td.DEWA_S(n, s, b_e, eta=ETA, device=device),
            "adaptive": td.DEWA_S(n, s, b_e, device=device),
            "copies": td.DEWA_S_P(n, s, b_e, eta=ETA, eta_meta=ETA, device=device),
        }
        steps = seconds({name: stepping(one, costs) for name, one in learners.items()}, rounds)
        runs = seconds({name: partial(one.run, costs) for name, one in learners.items()}, rounds)
        rows.append(
            row + [t[k] / t["fixed"] for k in ("adaptive", "copies") for t in (steps, runs)]
        )
    header = ["n × s", "b_e", "adaptive step", "adaptive run", "8 copies step", "8 copies run"]
    show("Time over that of one DEWA-S at a fixed rate", header, rows)


def paths(device: str, rounds: int) -> None:
    """What real loops call, at the adaptive rate and with the costs checked."""
    for n, s, b_e, unit in [(100, 50, 10, "plain"), (10_000, 100, 100, "one read of the costs")]:
        costs = costs_for(n, s, device, days=2000 if n == 100 else 30)
        days, present = costs.unbind(), torch.arange(s, device=device) % 10 > 0
        learner, zeros = td.DEWA_S(n, s, b_e, device=device), costs.new_zeros(b_e)
        meter = td.RegretMeter(learner)
        others = {
            "DEWA_C": td.DEWA_C(n, s, 3, device=device),
            "DEWA_T": td.DEWA_T(n, s, device=device),
            "DEWA_F": td.DEWA_F(n, s, b_e, device=device),
        }
        calls: dict[str, Callable[[Tensor], object]] = {
            "plain": learner.step,
            "one read of the costs": torch.sum,
            "`step` with `present`": partial(learner.step, present=present),
            "`step` with a function that does no work": lambda _: learner.step(lambda *_: zeros),
            **{f"`{name}.step`": other.step for name, other in others.items()},
            "`step` and `RegretMeter.update`": lambda day: meter.update(day, learner.step(day)),
            "`int(learner.expert)`": lambda _: int(learner.expert),
        }
        jobs = {name: partial(each, call, days) for name, call in calls.items()}
        micros = {name: 1e6 * time / len(days) for name, time in seconds(jobs, rounds).items()}
        rows = [[name, time, time / micros[unit]] for name, time in micros.items()]
        show(f"A day at {n:,} × {s}, b_e = {b_e}", ["path", "µs", f"over {unit}"], rows)


def against_river(device: str, rounds: int) -> None:
    from river import bandit

    costs = costs_for(100, 50, device, days=2000)
    rewards, arms = (1 - costs.sum(2)).tolist(), list(range(100))

    def river() -> None:
        policy = bandit.Exp3(gamma=0.1, seed=0)
        for day in rewards:
            arm = policy.pull(arms)
            policy.update(arm, day[arm])

    ours = partial(td.Exp3(100, 50, eta=ETA, device=device).run, costs)
    theirs, run = (1e6 * t / len(costs) for t in seconds({"": river, "run": ours}, rounds).values())
    header = ["River", "Exp3.run", "gain"]
    show("Exp3 at 100 × 50: microseconds a day", header, [[theirs, run, theirs / run]])


def scaling(device: str, rounds: int) -> None:
    base, rows = {"days": 500, "n": 1000, "s": 100}, []
    for axis in base:
        sizes = [base, base | {axis: 10 * base[axis]}]
        data = [costs_for(size["n"], size["s"], device, size["days"]) for size in sizes]
        row: list[object] = [axis]
        for kind, share in ((td.DEWA_S, 100), (td.DEWA_S, 1), (td.DEWA_M, 1)):
            jobs = {}
            for costs in data:
                _, n, s = costs.shape
                jobs[str(costs.shape)] = partial(kind(n, s, n // share, device=device).run, costs)
            small, large = seconds(jobs, rounds).values()
            row.append(large / small)
        rows.append(row)
    header = ["ten times", "DEWA_S, b_e = n/100", "DEWA_S, b_e = n", "DEWA_M, b_e = n"]
    show("Time of `run` over that at 500 × 1,000 × 100", header, rows)


class Launches(TorchDispatchMode):
    """Counts the operators that compute, and leaves out the views."""

    count = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not op.is_view
        return op(*args, **(kwargs or {}))


def torch_path(device: str, rounds: int) -> None:
    costs, rows = costs_for(100, 50, device, days=1024), []
    for name, own in [("DEWA_S", {"b_e": 10}), ("DEWA_M", {"b_e": 10}), ("Exp3", {})]:
        for eta in (ETA, None):
            build = partial(getattr(td, name), 100, 50, **own, eta=eta, validate=False)
            eager, compiled = build(backend="torch", device=device), build(device=device)
            compiled.compile()
            jobs = {"step": stepping(eager, costs), "run": partial(eager.run, costs)}
            counts = []
            for job in jobs.values():
                with Launches() as launches:
                    job()
                counts.append(launches.count / len(costs))
            times = seconds(jobs | {"compiled": stepping(compiled, costs)}, rounds).values()
            rate = "fixed" if eta else "adaptive"
            rows.append([name, rate, *counts, *(1e6 * time / len(costs) for time in times)])
    header = ["learner", "rate", "step ops", "run ops", "step µs", "run µs", "compiled step µs"]
    show("The torch ops at 100 × 50, b_e = 10, without validation: for each day", header, rows)


def startup(device: str, rounds: int) -> None:
    program = (
        "import time, torch; start = time.perf_counter(); import torchdewa;"
        f"torchdewa.DEWA_S(100, 50, 10, device={device!r}).step(torch.rand(100, 50));"
        "print(time.perf_counter() - start)"
    )
    times = [
        float(subprocess.check_output([sys.executable, "-c", program])) for _ in range(rounds + 1)
    ]
    median = sorted(times[1:])[rounds // 2]
    show("From `import torchdewa` to the first step", ["seconds"], [[median]])


PARTS = {
    part.__name__: part
    for part in (
        against_loops,
        options,
        paths,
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
