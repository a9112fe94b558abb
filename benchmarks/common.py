"""Timing and printing for the benchmarks."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

import torchdewa as td

# Each learner at any size, by its name in the GPU's tables.
LEARNERS = {
    "DEWA_S": lambda n, s, **more: td.DEWA_S(n, s, n, **more),
    "DEWA_S, a tenth": lambda n, s, **more: td.DEWA_S(n, s, max(n // 10, 1), **more),
    "centered": lambda n, s, **more: td.DEWA_S(n, s, n, center=True, reports=n, **more),
    "centered, a tenth": lambda n, s, **more: td.DEWA_S(
        n, s, max(n // 10, 1), center=True, reports=n, **more
    ),
    "EWA": lambda n, s, **more: td.EWA(n, s, **more),
    "EWA, a norm": lambda n, s, **more: td.EWA(n, s, 3, **more),
    "DEWA_T": lambda n, s, **more: td.DEWA_T(n, s, **more),
    "DEWA_M": lambda n, s, **more: td.DEWA_M(n, s, n, **more),
    "DEWA_L": lambda n, s, **more: td.DEWA_L(n, s, max(n // 10, 1), 3, draws=2, **more),
    "DEWA_S_P": lambda n, s, **more: td.DEWA_S_P(n, s, n, power=2, every=2, **more),
    "DEWA_M_P": lambda n, s, **more: td.DEWA_M_P(n, s, max(n // 10, 1), "min", True, **more),
}


class Launches(TorchDispatchMode):
    """Counts the operators that compute. Views, empty tensors and reads by the host do not."""

    count = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not (op.is_view or op.__name__.startswith(("new_empty", "_local_scalar")))
        return op(*args, **(kwargs or {}))


def two_lines(totals: Tensor, eta: float) -> Callable[[Tensor], Tensor]:
    """A day of exponential weights as a user would write it. It draws and counts nothing."""

    def step(costs: Tensor) -> Tensor:
        totals.add_(costs.sum(-1))
        return torch.softmax(-eta * totals, -1)

    return step


def seconds(jobs: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Each job's median time, after a warm-up. They take turns, so that noise hits them alike."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds + 1):
        for name, job in jobs.items():
            time.sleep(0.02)  # Torch's idle threads spin for a while, and would slow the next job.
            start = time.perf_counter()
            job()
            if torch.accelerator.is_available():
                torch.accelerator.synchronize()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(taken[1:]) for name, taken in times.items()}


def show(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table."""

    def cell(value: object) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    lines = [
        "| " + " | ".join(map(cell, row)) + " |" for row in (header, ["---"] * len(header), *rows)
    ]
    print(f"\n{title}\n", *lines, sep="\n", flush=True)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    return f"{processor}, {os.cpu_count()} cores, torch {torch.__version__}"
