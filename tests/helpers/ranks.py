"""Run a function on several real processes, in a Gloo group on loopback."""

import multiprocessing
import os
import sys
import tempfile
import time
import traceback
from pathlib import Path

import torch
import torch.distributed as dist

_CONTEXT = multiprocessing.get_context("forkserver")
# What the ranks use is imported once, and not again by each of them. Torch comes first, since
# conda's needs its own C++ library, and pandas would load the system's.
_PRELOADED = ["torch._dynamo", "torch.distributed.checkpoint", "pandas", "pytest"]
_PRELOADED += ["torchdewa.distributed", "torchdewa.kernels.cpu.backend", "tests.helpers.zoo"]
_CONTEXT.set_forkserver_preload(_PRELOADED)
_PATIENCE = 300


def _main(job, rank, size, folder, arguments):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    try:
        dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=size)
        torch.save(job(rank, size, *arguments), folder / f"{rank}.pt")
    except BaseException:
        (folder / f"{rank}.txt").write_text(traceback.format_exc())
    os._exit(0)


def launch(job, size, *arguments):
    """Each rank's result of `job(rank, size, *arguments)`, or "killed"."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        processes = [
            _CONTEXT.Process(target=_main, args=(job, rank, size, folder, arguments))
            for rank in range(size)
        ]
        for process in processes:
            process.start()
        deadline = time.monotonic() + _PATIENCE
        for process in processes:
            process.join(max(0, deadline - time.monotonic()))
        hung = [rank for rank, process in enumerate(processes) if process.is_alive()]
        for process in processes:
            process.kill()
        errors = [f"rank {path.stem}: {path.read_text()}" for path in folder.glob("*.txt")]
        assert not errors, "\n".join(errors)
        assert not hung, f"ranks {hung} hung"
        files = [folder / f"{rank}.pt" for rank in range(size)]
        return [torch.load(f, weights_only=True) if f.exists() else "killed" for f in files]


def shard(tensor, rank, size):
    return tensor.tensor_split(size, -1)[rank]


def late(days, lag):
    """What a wrapper with this lag shows, given what one process shows on each day."""
    return days[(torch.arange(len(days)) - lag).clamp(min=0)]
