"""Jobs whose ranks change, or have batches of their own: torchrun's restarts, and `Join`."""

import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch.distributed.algorithms.join import Join

from tests.helpers.events import read_run
from tests.helpers.paths import ROOT
from tests.helpers.ranks import late, launch
from tests.helpers.scripts import free_port
from tests.helpers.zoo import ZOO, assert_same_learner, costs_for
from torchdewa.distributed import Distributed

pytestmark = pytest.mark.slow


def _uneven(rank, size):
    costs, batches = costs_for(14, s=size), [5, 14, 9]
    present = torch.arange(14)[:, None] < torch.tensor(batches)
    model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(1, 1))
    for name, lag, with_model in [
        ("DEWA_T", 0, True),
        ("DEWA_C-3-every=4", 2, True),
        ("DEWA_S-4", 0, False),
        ("DEWA_F-2.5", 3, False),
    ]:
        single, spread = ZOO[name](s=size), Distributed(ZOO[name](s=size), lag=lag)
        picks = []
        with Join([model, spread] if with_model else [spread]):
            for today in costs[: batches[rank], :, rank]:
                if with_model:
                    model(torch.ones(1)).backward()
                picks.append(spread.step(today))
        expected = late(single.run(costs, present=present), lag)
        assert torch.equal(torch.stack(picks), expected[: batches[rank]]), name
        spread.step(costs[0, :, rank])  # All take part again.
        single.step(costs[0])
        spread.sync()
        assert_same_learner(spread.learner, single)
    return "done"


@pytest.mark.versions
def test_under_join_a_rank_with_fewer_batches_is_absent():
    assert launch(_uneven, 3) == ["done"] * 3


def _on_a_job_without_gloo(rank, size):
    from torch.testing._internal.distributed import fake_pg  # noqa: F401

    group = dist.new_group(backend="fake")  # It carries nothing.
    costs = costs_for(9, s=size)
    picks = Distributed(ZOO["EWA"](s=size), group).run(costs[..., rank, None])
    dist.barrier()
    return torch.equal(picks, ZOO["EWA"](s=size).run(costs))


def test_the_job_s_backend_is_no_matter():
    assert launch(_on_a_job_without_gloo, 2) == [True] * 2


def _attempt(rank, size, store, slow):
    """The default group gets new keys, and the wrapper meets those of the attempt before."""
    dist.distributed_c10d._get_default_store = lambda: dist.FileStore(str(store))
    time.sleep(rank == slow)
    return int(Distributed(ZOO["EWA"](s=size), timeout=20).step(costs_for(1)[0, :, rank]))


def test_a_restart_does_not_dial_the_last_attempt_s_ports(tmp_path):
    for slow in (0, 1, 0):
        assert launch(_attempt, 2, tmp_path / "store", slow) == [ZOO["EWA"]().expert] * 2


def _kill(agent):
    """As when its machine fails. The worker has a session of its own."""
    children = [k.read_text() for k in Path(f"/proc/{agent.pid}/task").glob("*/children")]
    agent.kill()
    for worker in " ".join(children).split():
        os.kill(int(worker), signal.SIGKILL)
    agent.wait()


@pytest.mark.skipif(sys.platform != "linux", reason="finds the workers through /proc")
def test_a_torchrun_job_loses_a_rank_and_goes_on_with_its_leader_and_its_curves(tmp_path):
    port, folder = free_port(), tmp_path / "run"
    agents = []
    with (tmp_path / "out").open("a") as out, (tmp_path / "errors").open("a") as errors:
        for node in range(3):
            times = f"is_host={int(node == 0)},last_call_timeout=5,keep_alive_interval=1"
            command = [sys.executable, "-m", "torch.distributed.run", "--nnodes", "2:3"]
            command += ["--max-restarts", "3", "--local-addr", "127.0.0.1", "--rdzv-conf", times]
            command += ["--rdzv-backend", "c10d", "--rdzv-endpoint", f"127.0.0.1:{port}"]
            command += [ROOT / "examples/elastic_job.py", folder, "--steps", "500"]
            environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
            environment["TORCH_DISABLE_SHARE_RDZV_TCP_STORE"] = "1"
            agents.append(subprocess.Popen(command, stdout=out, stderr=errors, env=environment))

    def saved_by_three():
        saved = (folder / "learner.pt").exists() and torch.load(folder / "learner.pt")
        return saved and saved["servers"] == 3 and saved["learner"]["day_count"] >= 100

    try:
        deadline = time.monotonic() + 200
        while not saved_by_three():
            assert time.monotonic() < deadline, (tmp_path / "errors").read_text()
            time.sleep(0.1)
        _kill(agents[2])
        assert [k.wait(200) for k in agents[:2]] == [0, 0], (tmp_path / "errors").read_text()
    finally:
        for agent in agents:
            if agent.poll() is None:
                _kill(agent)

    pattern = r"(\w+) on (\d) ranks at step (\d+), with leader (\d)"
    *_, restart, end = re.findall(pattern, (tmp_path / "out").read_text())
    assert end == ("Ends", "2", "500", "3") and restart[:2] + restart[3:] == ("Starts", "2", "3")
    day = int(restart[2])
    curves = read_run(folder)
    words, shares = curves["traffic/words"], curves["traffic/share_of_ewa"]
    assert day >= 100 and {1, day, day + 1, 500} <= words.keys()
    assert list(words.values()) == sorted(words.values())
    assert shares[day + 1] == pytest.approx(shares[day], rel=0.1)
    assert curves["probs/3"][day + 1] > 0.9
