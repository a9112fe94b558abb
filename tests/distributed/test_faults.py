"""Bad costs, dead and stalled ranks, and restarts."""

import os
import signal
import time

import pytest
import torch
import torch.distributed as dist

import torchdewa as td
from tests.helpers.ranks import launch, shard
from tests.helpers.zoo import ZOO, N, S, assert_same_state, costs_for
from torchdewa.distributed import Distributed, RankError, RankLostError

pytestmark = pytest.mark.slow

KINDS = ["DEWA_S-4", "DEWA_M_P-2-copies=3", "DEWA_C-3-every=4", "DEWA_T", "Exp3"]


def _bad_days(rank, size):
    def broken(experts, server):
        raise KeyError("no such shard " + "é" * 400)

    costs = costs_for(12)
    for name in KINDS:
        spread, picks = Distributed(ZOO[name](every=1)), []
        for t, own in enumerate(shard(costs, rank, size)):
            culprit, before = t % size, spread.state_dict()
            faults = {
                f"NaN for expert 0 on server {2 * culprit}": own * torch.nan,
                "must have shape": own[1:],
                "KeyError: 'no such shard": broken,
            }
            for cause, bad in faults.items():
                with pytest.raises(RankError, match=f"On rank {culprit}: .*{cause}"):
                    spread.step(bad if rank == culprit else own)
                assert_same_state(before, spread.state_dict())
            picks.append(spread.step(own))
        assert torch.equal(torch.stack(picks), ZOO[name](every=1).run(costs))

    own = shard(costs, rank, size).clone()
    with pytest.raises(RankError, match="11 days on rank 2"):
        spread.run(own[: 11 if rank == 2 else 12])
    own[9, 3, 0] = torch.nan if rank == 1 else 0
    with pytest.raises(ValueError, match=r"On rank 1: .*costs\[9\].* expert 3 on server 2"):
        spread.run(own)
    dist.barrier()
    return spread.day


def test_a_fault_on_one_rank_raises_on_all_and_the_next_step_works():
    assert launch(_bad_days, 3) == [12] * 3


def _lose_one(rank, size, victim, stall, lag, folder):
    learner = td.DEWA_S(N, S, 4, seed=1)
    learner.step(lambda experts, server: torch.zeros(len(experts)))  # Compile before the clock.
    dist.barrier()
    spread, own = Distributed(learner, timeout=5, lag=lag), shard(costs_for(4), rank, size)
    spread.run(own[:3])
    spread.sync()
    if rank == victim:
        # It wakes only after the others have given up, so they cannot have been waiting for that.
        while stall and len(list(folder.iterdir())) < size - 1:
            time.sleep(0.05)
        os.kill(os.getpid(), signal.SIGKILL)
    for _ in range(lag and lag + 1):
        spread.step(own[3])
    with pytest.raises(RankLostError) as error:
        spread.step(own[3])
    with pytest.raises(RankLostError):
        spread.step(own[3])
    (folder / str(rank)).touch()
    return str(error.value), int(spread.state_dict()["day_count"])


@pytest.mark.parametrize("stall", [False, True], ids=["killed", "stalled"])
@pytest.mark.parametrize(("victim", "lag"), [(0, 0), (1, 0), (1, 2)])
def test_a_lost_rank_is_an_error_on_the_others(victim, lag, stall, tmp_path):
    results = launch(_lose_one, 3, victim, stall, lag, tmp_path)
    assert results.pop(victim) == "killed"
    assert f"Lost rank {victim}" in results[0][0]
    assert ("gave no answer" if stall else "went away") in results[0][0]
    assert all("Restart the job" in message and day == 4 for message, day in results)


def _after_a_timeout(rank, size):
    spread = Distributed(td.EWA(N, S), timeout=3)
    selector = td.Selector([0.0, 1.0], [0.5], max).distribute(timeout=3)
    if rank == 0:
        with pytest.raises(RankLostError, match="gave no answer in 3 s"):
            spread.step(shard(costs_for(1)[0], rank, size))
    dist.all_reduce(total := torch.tensor(rank + 1))
    again = Distributed(spread)
    again.step(shard(costs_for(1)[0], rank, size))
    return int(total), again.day, selector.step()


@pytest.mark.versions
def test_after_a_timeout_the_job_s_own_group_still_works():
    assert launch(_after_a_timeout, 2) == [(3, 1, 0)] * 2


def _until_killed(rank, size, folder):
    for name in KINDS:
        spread = Distributed(ZOO[name]())
        spread.run(shard(costs_for(30)[:13], rank, size))
        torch.save(spread.state_dict(), folder / f"{name}-{rank}.pt")
        spread.sync()
        if rank == 1:
            torch.save(spread.state_dict(), folder / f"{name}-whole.pt")
    dist.barrier()
    os.kill(os.getpid(), signal.SIGKILL)


def _resume(rank, size, folder, part, wrap_first):
    results = []
    for name in KINDS:
        saved = torch.load(folder / f"{name}-{part or rank}.pt", weights_only=True)
        learner = ZOO[name](seed=None)
        if wrap_first:
            spread = Distributed(learner)
            spread.load_state_dict(saved)
        else:
            learner.load_state_dict(saved)
            spread = Distributed(learner)
        picks = spread.run(shard(costs_for(30)[13:], rank, size))
        results.append((picks.tolist(), spread.accountant.words))
    dist.barrier()
    return results


def _resume_from_rank_0(rank, size, folder):
    def saved(name):
        return torch.load(folder / f"{name}-0.pt", weights_only=True)

    own = shard(costs_for(30)[13:], rank, size)
    carry = Distributed(ZOO["DEWA_C-3-every=4"]())
    carry.load_state_dict(saved("DEWA_C-3-every=4"))
    for call in (carry.sync, lambda: carry.step(own[0])):
        with pytest.raises(RankError, match="rank 1 is not that rank's part"):
            call()
    spread = Distributed(ZOO["DEWA_S-4"]())
    if rank == 0:
        spread.load_state_dict(saved("DEWA_S-4"))
    with pytest.raises(RankError, match="rank 1 is on day 0 and rank 0 on day 13"):
        spread.step(own[0])
    spread.sync()
    return spread.run(own).tolist()


def test_a_restarted_job_makes_the_same_picks(tmp_path):
    learners = [ZOO[name]() for name in KINDS]
    expected = [(one.run(costs_for(30))[13:].tolist(), one.accountant.words) for one in learners]
    assert launch(_until_killed, 3, tmp_path) == ["killed"] * 3
    for size, part, wrap_first in [(3, None, True), (3, None, False), (2, "whole", True)]:
        assert launch(_resume, size, tmp_path, part, wrap_first) == [expected] * size
    assert launch(_resume_from_rank_0, 3, tmp_path) == [expected[0][0]] * 3
