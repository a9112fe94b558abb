"""A Race on threads, on an event loop, on processes and on a Dask cluster."""

import asyncio
import collections
import contextlib
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import pytest
import torch

import torchdewa as td
from tests.helpers.races import table_of

TABLE = table_of()


def modes():
    return torch.is_grad_enabled(), torch.is_autocast_enabled("cpu"), torch.empty(1).device.type


@pytest.mark.parametrize("way", ["threads", "pool", "async", "async alone", "async on a pool"])
def test_calls_are_made_in_the_caller_s_modes_and_leave_none_behind(way):
    def plain(model, example):
        seen.add(modes())
        return model

    async def in_a_task(model, example):
        await asyncio.sleep(0.001 * (example % 2))
        return plain(model, example)

    async def awaiting(model, example):
        return await asyncio.ensure_future(in_a_task(model, example))

    def race():
        score = awaiting if "async" in way else plain
        executor = pool if "pool" in way else None
        workers = 1 if "alone" in way else 3
        seen.clear()
        td.Race([1, 2], range(9), score, workers=workers, executor=executor, seed=0).run()
        return seen

    seen = set()
    with ThreadPoolExecutor(3) as pool:
        with torch.no_grad(), torch.autocast("cpu"), torch.device("meta"):
            assert race() == {(False, True, "meta")}
        assert race() == {(True, False, "cpu")}


def test_threads_get_the_current_cuda_device(monkeypatch):
    @contextlib.contextmanager
    def device(index):
        entered.append(index)
        yield

    entered = []
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 3)
    monkeypatch.setattr(torch.cuda, "device", device)
    race = td.Race([1, 2], range(9), max, workers=2, seed=0)
    race.run()
    assert entered == [3] * race.scored


def loss_with_grad(model, data):
    weight = torch.tensor(float(model), requires_grad=True)
    return [weight + x % 2 for x in data] if isinstance(data, list) else weight + data % 2


def crash(model, example):
    os._exit(1)


@pytest.mark.slow
def test_a_process_pool_gives_back_losses_with_grad_and_its_crash_is_no_score():
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for batch_size in (None, 4):
            options = {"executor": pool, "batch_size": batch_size}
            assert td.Race([3, 0, 2], range(60), loss_with_grad, **options).run() == 1
        race = td.Race([1, 2], range(60), crash, executor=pool, error_score=9)
        with pytest.raises(BrokenExecutor):
            race.run()
        assert race.scored == 0


FORKED = """
import concurrent.futures, multiprocessing, torch, torchdewa

def score(model, example):
    return model + float(torch.ones(10**6).mul(2).sum() == 0)

torch.set_num_threads(2)
score(0, 0)
with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
    print(torchdewa.Race([1, 0], range(9), score, executor=pool).run())
"""


@contextlib.contextmanager
def program(text, folder, *arguments):
    """In a process group of its own, as in a terminal."""
    (folder / "program.py").write_text(text)
    command = [sys.executable, folder / "program.py", *arguments]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True, "cwd": folder}
    with subprocess.Popen(command, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.slow
def test_a_forked_worker_does_not_hang_after_its_parent_used_threads(tmp_path):
    with program(FORKED, tmp_path) as process:
        assert process.communicate(timeout=60)[0] == "1\n"


INTERRUPTED = """
import concurrent.futures, multiprocessing, os, signal, sys, time, torchdewa

def score(model, example):
    open(f"started {model} {example}", "w").close()
    while not os.path.exists("go on"):
        time.sleep(0.01)
    return model

def hang():
    open(f"hanging {os.getpid()}", "w").close()
    time.sleep(600)

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    context = multiprocessing.get_context(sys.argv[1])
    with concurrent.futures.ProcessPoolExecutor(3, context) as pool:
        race = torchdewa.Race([1, 2], range(50), score, executor=pool, workers=2)
        try:
            race.run()
        except KeyboardInterrupt:
            print(race.scored, flush=True)
        if race.scored:
            race.run()
            concurrent.futures.wait([pool.submit(hang) for _ in range(3)])
"""


def wait_for(folder, pattern, count=1):
    deadline = time.monotonic() + 60
    while len(list(folder.glob(pattern))) < count:
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fork", "spawn"])
@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_keeps_the_calls_in_other_processes_and_later_ends_them(presses, method, tmp_path):
    with program(INTERRUPTED, tmp_path, method) as process:
        wait_for(tmp_path, "started *", 2)
        for _ in range(presses):
            os.killpg(process.pid, signal.SIGINT)
            time.sleep(0.5)
        if presses == 1:
            (tmp_path / "go on").touch()
            wait_for(tmp_path, "hanging *", 3)
            os.killpg(process.pid, signal.SIGINT)
        # The pipe closes only when the workers have ended too.
        assert process.communicate(timeout=60)[0] == ("2\n" if presses == 1 else "0\n")


PICKLED = collections.Counter()


class Row:
    def __init__(self, model):
        self.model = model

    def __reduce__(self):
        PICKLED[self.model] += 1
        return Row, (self.model,)


@pytest.mark.slow
def test_a_dask_cluster_gets_each_model_once_and_may_lose_a_worker_or_restart(tmp_path):
    distributed = pytest.importorskip("distributed")

    def score(row, batch, table=TABLE):
        if row.model == 5 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return table[row.model, batch] * 1.0

    quiet = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    quiet["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with distributed.LocalCluster(n_workers=2, **quiet) as cluster, cluster.get_client() as client:
        options = {"maximize": True, "batch_size": 2, "executor": client.get_executor()}
        rows = {i: Row(i) for i in range(1, 12)}
        race = td.Race(rows, range(300), score, seed=0, **options)
        race.run(0.1)
        client.restart()
        assert race.run() == 1 and (tmp_path / "died").exists()
        assert max(PICKLED.values()) <= 16  # The winner alone had 150 calls.
        race.remove(1)
        rows[1].model = 0
        race.add("changed in place", rows[1])
        assert race.run() == "changed in place"
        assert race.leaderboard().estimate.iloc[0] == pytest.approx(TABLE[0].mean())
