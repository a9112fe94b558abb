"""With a lag, the picks are those of one process, that many days later, whatever the timing."""

import gc
import random
import time
import types

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp

import torchdewa as td
from tests.helpers.events import read_run
from tests.helpers.ranks import late, launch, shard
from tests.helpers.scripts import torchrun
from tests.helpers.zoo import QUICK, ZOO, N, S, assert_same_learner, costs_for, load_fixture
from torchdewa.distributed import Distributed, RankError, waiting

COSTS = costs_for(20)
PRESENT = torch.rand(20, S, generator=torch.Generator().manual_seed(1)) > 0.2
KINDS = [*QUICK, "DEWA_S-None-scale=0.15-every=3", "DEWA_T-tolerance=0.5-every=2"]


def _any_timing(rank, size):
    jitter = random.Random(rank)
    for k, (name, build) in enumerate(ZOO.items()):
        lag = (1, 3, 6)[k % 3]
        single, spread = build(), Distributed(build(), lag=lag)
        picks = []
        costs, mask = torch.empty(N, len(spread.servers)), torch.empty(S, dtype=torch.bool)
        for t, today in enumerate(COSTS):
            time.sleep(jitter.choice([0, 0, 0, 0.004]))
            coming = spread.expert if jitter.random() < 0.5 else None
            own = costs.copy_(shard(today, rank, size))  # Both tensors are written to again.
            own = (lambda i, j, today=today: today[i, j]) if jitter.random() < 0.2 else own
            picks.append(spread.step(own, present=mask.copy_(PRESENT[t])))
            assert coming in (None, picks[-1]) and spread.day == t + 1
            if jitter.random() < 0.1:
                assert spread.state_dict()["day_count"] == t + 1
        assert torch.equal(torch.stack(picks), late(single.run(COSTS, present=PRESENT), lag)), name
        spread.sync()
        assert_same_learner(spread.learner, single)
    return "done"


@pytest.mark.slow
def test_picks_are_exactly_lag_days_old():
    assert launch(_any_timing, 3) == ["done"] * 3


def _one_rank_stands_still(rank, size, folder):
    def wait_for(path):
        while not path.exists():
            time.sleep(0.01)

    for name in ("DEWA_S-4", "DEWA_T"):
        for still in range(size):
            spread = Distributed(ZOO[name](), lag=4, timeout=60)
            done = folder / f"{name}-{still}"
            if rank == still:
                wait_for(done)
            picks = [spread.step(shard(today, rank, size)) for today in COSTS[:5]]
            if rank != still and name == "DEWA_S-4" and rank:
                # All five reports are on their way, though none has been answered.
                assert spread._star._sent[0] - spread._star._received[0] == 5
            done.touch()
            assert torch.stack(picks).unique().tolist() == [ZOO[name]().expert]
            spread.sync()
    return "done"


@pytest.mark.slow
@pytest.mark.versions
def test_step_returns_while_another_rank_has_yet_to_begin(tmp_path):
    assert launch(_one_rank_stands_still, 2, tmp_path) == ["done"] * 2


def _checkpoints(rank, size, folder):
    def wrap(learner):
        return Distributed(learner, lag=3, share_probs=True)

    def rest(spread):
        days = [(spread.probs, spread.step(today)) for today in own[9:]]
        return list(map(torch.stack, zip(*days, strict=True)))

    own = shard(COSTS, rank, size)
    for name in KINDS:
        learner = ZOO[name]()
        spread = wrap(learner)
        for today in own[:9]:
            spread.step(today)
        saved = learner.state_dict()  # The learner itself waits for the days under way too.
        dcp.save({"learner": spread}, checkpoint_id=folder / name)
        expected = rest(spread)
        assert torch.equal(expected[1], late(ZOO[name]().run(COSTS), 3)[9:])

        before, after, through_dcp = ZOO[name](seed=1), wrap(ZOO[name]()), wrap(ZOO[name]())
        before.load_state_dict(saved)
        after.load_state_dict(saved)
        dcp.load({"learner": through_dcp}, checkpoint_id=folder / name)
        spread.load_state_dict(saved)
        for resumed in (wrap(before), after, through_dcp, spread):
            torch.testing.assert_close(rest(resumed), expected, rtol=0, atol=0)
            resumed.sync()
    return "done"


@pytest.mark.slow
def test_a_checkpoint_loses_no_day_and_resumes_pick_for_pick(tmp_path):
    assert launch(_checkpoints, 2, tmp_path) == ["done"] * 2


def test_a_stored_checkpoint_with_notes_resumes_with_a_lag_or_without():
    fixture = load_fixture("checkpoints-notes.pt")
    alone, learner = td.DEWA_S(N, S, 4), td.DEWA_S(N, S, 4)
    alone.load_state_dict(fixture["state"])
    learner.load_state_dict(fixture["state"])
    assert torch.equal(alone.run(COSTS)[:-3], fixture["picks"][3:])
    assert [name for name in alone.state_dict() if "note" in name] == ["note_former_servers"]
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        spread = Distributed(learner, lag=3, share_probs=True)
        assert torch.equal(spread.probs, fixture["probs"])
        assert torch.equal(spread.run(COSTS), fixture["picks"])
    finally:
        dist.destroy_process_group()
    with pytest.raises(td.CheckpointError, match="`note_pick_2` is damaged"):
        alone.load_state_dict(fixture["state"] | {"note_pick_2": torch.tensor(N)})


def _bad_days(rank, size):
    present = torch.ones(20, S, dtype=torch.bool)
    present[4, 3:] = False
    for name in ("DEWA_S-4", "DEWA_T"):
        single, spread = ZOO[name](), Distributed(ZOO[name](), lag=2)
        picks = []
        for t, own in enumerate(shard(COSTS, rank, size)):
            if t == 7:
                with pytest.raises(RankError, match=r"On rank 1: .*NaN.* That was on day 4,"):
                    spread.step(own)
            picks.append(spread.step(own * torch.nan if (t, rank) == (4, 1) else own))
        assert torch.equal(torch.stack(picks), late(single.run(COSTS, present=present), 2))

        spread.sleep(int(picks[-1]))  # The picks that were waiting may be of this expert.
        assert picks[-1] not in spread.run(shard(COSTS[:5], rank, size))
        spread.step(own[1:] if rank == 0 else own)
        with pytest.raises(RankError, match=r"On rank 0: .*must have shape"):
            spread.sync()
        spread.sync()

    spread.step(own[1:] if rank == 0 else own)
    assert spread.learner.day == 27
    with pytest.warns(RuntimeWarning, match="yet to raise: On rank 0"):
        del spread
        gc.collect()
    return "done"


@pytest.mark.slow
def test_a_bad_cost_is_raised_on_every_rank_at_the_same_step():
    assert launch(_bad_days, 2) == ["done"] * 2


ENDS_AT_ONCE = """
import os, time, torch, torch.distributed as dist, torchdewa
os.environ["GLOO_SOCKET_IFNAME"] = "lo"
dist.init_process_group("gloo")
learner = torchdewa.distributed.Distributed(torchdewa.DEWA_T(3, 2), lag=8, log_dir="run")
time.sleep(2 * dist.get_rank())
for _ in range(9):
    learner.step(torch.rand(3))
dist.destroy_process_group()
"""


@pytest.mark.slow
def test_the_end_of_the_job_loses_no_day(tmp_path):
    (tmp_path / "job.py").write_text(ENDS_AT_ONCE.replace('"run"', repr(str(tmp_path / "run"))))
    torchrun(2, tmp_path / "job.py")
    assert list(read_run(tmp_path / "run")["traffic/words"]) == list(range(1, 10))


@pytest.mark.parametrize(
    ("step", "wait", "every", "advice"),
    [(20, 32, 1, "every=4"), (20, 20, None, "lag=10"), (20, 2, 1, None), (0.1, 30, 1, None)],
)
def test_it_says_once_what_would_end_the_waiting(step, wait, every, advice, monkeypatch, recwarn):
    now = [0.0]
    monkeypatch.setattr(waiting, "time", types.SimpleNamespace(perf_counter=lambda: now[0]))
    watch = waiting.WaitWatch(4, every)
    for _ in range(1000):
        now[0] += (step + wait * 0.99) / 1000
        watch.waited(wait * 0.99 / 1000)
        watch.end_day()
    assert [advice in str(k.message) for k in recwarn] == ([True] if advice else [])
