r"""Go on choosing a model when a job loses a rank, or gains one.

Run this on each of two or three machines that share the folder:

    export TORCH_DISABLE_SHARE_RDZV_TCP_STORE=1  # Or a restart may meet the last attempt's ports.
    torchrun --nnodes 2:3 --nproc-per-node 1 --max-restarts 3 \
        --rdzv-backend c10d --rdzv-endpoint FIRST_MACHINE:29400 examples/elastic_job.py runs/elastic
"""

import argparse
import time
from pathlib import Path

import torch
import torch.distributed as dist

import torchdewa

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("--steps", type=int, default=2000)
given = parser.parse_args()
checkpoint = given.folder / "learner.pt"

dist.init_process_group("gloo")
rank = dist.get_rank()
ranks = dist.get_world_size()
losses = torch.tensor([0.52, 0.50, 0.47, 0.40, 0.55, 0.49])  # Each model's mean on a batch.


def build(servers: int) -> torchdewa.Learner:
    return torchdewa.DEWA_T(len(losses), servers, every=4)


# Each rank is one server. Build the learner as it was saved, and then give it today's size.
if checkpoint.exists():
    saved = torch.load(checkpoint, weights_only=True)
    learner = build(saved["servers"])
    learner.load_state_dict(saved["learner"])
    learner = learner.resized(ranks)
else:
    learner = build(ranks)
picker = torchdewa.distributed.Distributed(learner, lag=4, timeout=60, log_dir=given.folder)


def say(what: str) -> None:
    if rank == 0:
        leader = int(picker.probs.argmax())
        print(f"{what} on {ranks} ranks at step {picker.day}, with leader {leader}", flush=True)


say("Starts")
while picker.day < given.steps:
    time.sleep(0.01)  # The training step.
    picker.step(losses + 0.1 * torch.randn(len(losses)))
    if picker.day % 50 == 0 or picker.day == given.steps:
        picker.sync()  # Rank 0 then holds what every server has yet to report.
        if rank == 0:
            unfinished = checkpoint.with_suffix(".tmp")
            torch.save({"servers": ranks, "learner": picker.state_dict()}, unfinished)
            unfinished.replace(checkpoint)
say("Ends")
dist.destroy_process_group()
