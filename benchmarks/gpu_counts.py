"""What can be counted of the GPU kernels without a GPU. Each part prints its rows as JSON.

Triton either compiles or interprets in one process, so `gpu.py` and the tests start this once for
each part. `TRITON_INTERPRET` must be 1 for `loads`, and not for the others.
"""

import argparse
import functools
import json
import re
import subprocess
import tempfile
import types
import unittest.mock
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
import triton
from common import LEARNERS, Launches, seconds, two_lines
from triton.backends.compiler import GPUTarget

import torchdewa as td
from torchdewa.kernels.gpu import plan
from torchdewa.kernels.gpu.backend import TritonKernels
from torchdewa.kernels.gpu.form import TRITON

Row = dict[str, Any]
F32 = {"dtype": torch.float32}
LATER = {"validate": "later"}


def on_kernels(name: str, n: int, s: int, **options: Any) -> td.Learner:
    """A learner on the kernels, on the CPU, past the first days in which it looks at the costs."""
    learner = LEARNERS[name](n, s, seed=0, backend="torch", **options)
    learner._engine.use_backend(functools.partial(TritonKernels, checks_itself=False))
    learner._engine._watch.wake = float("inf")
    return learner


class NoDriver:
    """Lets Triton's own launcher compile for a GPU, and launches nothing."""

    def __init__(self, capability: int) -> None:
        self._target = GPUTarget("cuda", capability, 32)
        handles = (1, 1, 0, 0) if TRITON < (3, 4) else (1, 1, 0, 0, 1024)
        self.utils = types.SimpleNamespace(
            load_binary=lambda *_: handles,
            unload_module=lambda *_: None,
            get_device_properties=lambda _: {"max_shared_mem": 1 << 16},
        )

    def get_current_device(self) -> int:
        return 0

    def get_current_stream(self, device: int) -> int:
        return 0

    def get_current_target(self) -> GPUTarget:
        return self._target

    def launcher_cls(self, source: Any, metadata: Any) -> Any:
        """The real launcher takes nine arguments of its own, and then the kernel's."""
        expected = 9 + len(source.signature)

        def launch(*arguments: Any) -> None:
            assert len(arguments) == expected, (len(arguments), source.signature)

        return launch


def launches_of(learner: td.Learner) -> list[plan.Launch]:
    assert learner.backend == "triton"
    plans = learner._engine.backend._plans.values()
    return [launch for groups in plans for group in groups for launch in group.launches]


def cuobjdump(binary: bytes, option: str) -> str:
    tools = Path(triton.__file__).parent / "backends" / "nvidia" / "bin"
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(binary)
        command = [tools / "cuobjdump", option, file.name]
        options = {"env": {"PATH": str(tools)}, "stderr": subprocess.DEVNULL}
        return subprocess.check_output(command, text=True, **options)


def describe(launch: plan.Launch) -> Row:
    code = launch.kernel.asm
    usage = cuobjdump(code["cubin"], "--dump-resource-usage")
    row: Row = {"kernel": launch.name}
    row |= {key.lower(): int(size) for key, size in re.findall(r"(REG|STACK):(\d+)", usage)}
    row["ordered atomics"] = len(re.findall(r"tt\.atomic_rmw \w+, (?!relaxed)", code["ttir"]))
    if launch.name == "cells":  # It has no loop over the cells, so each instruction runs once.
        listed = re.findall(r"/\*[0-9a-f]{4,}\*/\s+(\S+)", cuobjdump(code["cubin"], "-sass"))
        form = launch.form
        cells = int(form.rows) * min(int(form.columns) * int(form.chunks), int(form.s))
        row["a cell"] = sum(not k.startswith("NOP") for k in listed) * launch.warps * 32 / cells
    return row


# The learner, its size and options, and the type of the costs. Together they reach every line.
FORMS = [
    ("DEWA_S", 2000, 100, {}, torch.float32),
    ("DEWA_S", 2000, 50, LATER | {"eta": 1.0}, torch.float32),
    ("DEWA_S", 1_000_000, 64, F32 | LATER, torch.float32),
    ("DEWA_S, a tenth", 1000, 1000, {"eta": 1.0}, torch.bfloat16),
    ("centered", 100, 50, F32, torch.float32),
    ("centered, a tenth", 2000, 100, LATER | {"runs": 2}, torch.float64),
    ("DEWA_T", 100, 50, F32 | {"eta": 1.0, "every": 2}, torch.float16),
    ("DEWA_T", 10_000, 100, LATER, torch.float32),
    ("EWA", 100, 10_000, {"prior": torch.arange(1, 101)}, torch.float32),
    ("EWA, a norm", 100, 50, {"half_life": 9}, torch.float32),
    ("DEWA_L", 100, 8192, {}, torch.float32),
    ("DEWA_S_P", 100, 50, {}, torch.float32),
    ("DEWA_M_P", 100, 50, F32, torch.float32),
]


def binaries(forms: list[int]) -> Iterator[Row]:
    """Compile as a step does, and for small days as `run` does. Every other one has a mask."""
    for k in forms:
        name, n, s, options, dtype = FORMS[k]
        learner = on_kernels(name, n, s, **options)
        present = torch.ones(s, dtype=torch.bool) if k % 2 else None
        costs = torch.zeros(n, s, dtype=dtype)
        learner.step(costs, present=present)
        if s == 50 and n == 100:
            learner.run(costs.repeat(2, 1, 1), present=present)
        for launch in launches_of(learner):
            yield {"learner": name, "n": n, "s": s} | describe(launch)


def python_share() -> Iterator[Row]:
    """The host's time for a step, over that of the user's two lines. Theirs get next to no work."""
    theirs = two_lines(torch.zeros(1), 0.1)
    tiny = torch.zeros(1, 1)
    for name, n, s in [
        (k, *size) for k in ("DEWA_S", "DEWA_T") for size in [(100, 50), (2000, 100)]
    ]:
        costs = torch.zeros(n, s)
        for validate in ("later", True):
            step = on_kernels(name, n, s, validate=validate).step
            jobs = {
                "ours": lambda: [step(costs) for _ in range(2000)],
                "theirs": lambda: [theirs(tiny) for _ in range(2000)],
            }
            ours, two = (500 * taken for taken in seconds(jobs, 9).values())
            row = {"learner": name, "n": n, "s": s, "validate": str(validate)}
            yield row | {"µs": ours, "two lines": two, "ratio": ours / two}


# The experts, the servers and the runs: at the limits of each way through the kernels.
SIZES = [(24, 256, 1000), (1024, 6, 1), (2000, 100, 1), (9000, 100, 3), (10, 8192, 1)]
LARGEST = [(3_000_000, 2, 1), (3, 1_000_000, 1)]


def loads(names: list[str]) -> Iterator[Row]:
    """A step's launches, and the most elements that a program loads on the first day."""
    from triton.runtime.interpreter import interpreter_builder as builder

    loaded: list[int] = []  # By launch.
    load = builder.create_masked_load
    call = plan.Launch.__call__

    def counted_load(pointers: Any, mask: Any, *more: Any) -> Any:
        loaded[-1] += int((mask.data != 0).sum())
        return load(pointers, mask, *more)

    def first_program(launch: plan.Launch, *arguments: Any) -> None:
        """Its tile is a full one, so no other program loads more."""
        loaded.append(0)
        launch.grid = 1, 1
        with torch.utils._python_dispatch._disable_current_modes():
            call(launch, *arguments)

    builder.create_masked_load = counted_load
    plan.Launch.__call__ = first_program
    for name in names:
        for n, s, runs in SIZES + (LARGEST if name in ("DEWA_S", "EWA", "DEWA_T") else []):
            learner = on_kernels(name, n, s, runs=runs)
            learner._engine.backend._memory["weights_sleeps"].fill_(1)  # That way loads more.
            costs = torch.rand(n, s)
            present = torch.ones(s, dtype=torch.bool)
            loaded.clear()
            learner.step(costs, present=present)
            most = max(loaded)
            loaded.clear()
            with Launches() as ops, unittest.mock.patch.object(plan.Launch, "__call__") as launch:
                learner.step(costs, present=present)
            row = {"learner": name, "n": n, "s": s, "runs": runs, "loads": most}
            yield row | {"launches": launch.call_count + ops.count}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["binaries", "python", "loads"])
    parser.add_argument("--capability", type=int, default=90)
    parser.add_argument("--forms", type=int, nargs="+", default=list(range(len(FORMS))))
    parser.add_argument("--learners", nargs="+", choices=LEARNERS, default=list(LEARNERS))
    given = parser.parse_args()
    if given.part != "loads":
        triton.runtime.driver.set_active(NoDriver(given.capability))
    parts = {
        "binaries": binaries(given.forms),
        "python": python_share(),
        "loads": loads(given.learners),
    }
    for row in parts[given.part]:
        print(json.dumps(row), flush=True)


if __name__ == "__main__":
    main()
