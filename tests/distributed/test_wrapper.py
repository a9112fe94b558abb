"""Across real processes, a learner makes the picks that it makes in one."""

import pytest
import torch
import torch.distributed as dist

import torchdewa as td
from tests.helpers.ranks import launch, shard
from tests.helpers.zoo import ZOO, N, S, assert_same_learner, costs_for, step_through
from torchdewa.distributed import Distributed, RankError

DAYS = 14


def _every_learner(rank, size):
    costs = costs_for(DAYS)
    present = torch.rand(DAYS, S, generator=torch.Generator().manual_seed(1)) > 0.3
    present[5] = False
    results = {}
    for name, build in ZOO.items():
        single, spread = build(), Distributed(build())
        for day in costs:
            assert spread.step(shard(day, rank, size)) == single.step(day), name
            assert spread.expert == single.expert, name
        assert spread.accountant.bytes == single.accountant.bytes, name
        spread.sync()
        assert_same_learner(spread, single)

        results[name] = int(spread.expert)
        if size != 3:
            continue

        options = {"runs": 2, "half_life": 7}
        single, spread = build(**options), Distributed(build(**options))
        picks = []
        for t, (day, mask) in enumerate(zip(costs, present, strict=True)):

            def function(experts, server, day=day, mask=mask, mine=spread.servers):
                assert server in mine and mask[server]
                return day[experts, server]

            if t % 4 == 3 and spread.ask().keys() == set(spread.servers):
                asked = spread.ask().items()
                picks.append(spread.tell({j: day[experts, j] for j, experts in asked if mask[j]}))
                continue
            own = function if (t + rank) % 2 else shard(day.where(mask, torch.nan), rank, size)
            picks.append(spread.step(own, present=shard(mask, rank, size) if t % 3 else mask))
        assert torch.equal(torch.stack(picks), step_through(single, costs, present)), name
        spread.sync()
        assert_same_learner(spread, single)
    return results


@pytest.mark.parametrize("size", [2, 3, 4])
@pytest.mark.slow
def test_picks_equal_those_of_one_process(size):
    results = launch(_every_learner, size)
    assert results[0].keys() == ZOO.keys() and all(result == results[0] for result in results)


def _odd_shapes(rank, size):
    for name, build in ZOO.items():  # Rank 2 has no server, and the others pass vectors.
        costs = costs_for(8, s=2)
        spread = Distributed(build(s=2))
        picks = [spread(day[:, rank] if rank < 2 else day[:, :0]) for day in costs]
        assert torch.equal(torch.stack(picks), build(s=2).run(costs)), name

    costs = costs_for(10, n=3000)  # These reports outgrow a frame.
    spread = Distributed(td.EWA(3000, S, seed=1))
    own = shard(costs, rank, size)
    picks = spread.run(own.double() if rank == 1 else own)
    assert torch.equal(picks, td.EWA(3000, S, seed=1).run(costs))
    assert spread.run(own[:0]).shape == (0,)

    group = dist.new_group([1, 2])
    if rank == 0:
        with pytest.raises(ValueError, match="not in `group`"):
            Distributed(td.EWA(N, S), group)
    else:
        spread = Distributed(td.DEWA_M(N, S, 3, seed=rank), group)
        picks = spread.run(shard(costs_for(10), rank - 1, 2))
        assert torch.equal(picks, td.DEWA_M(N, S, 3, seed=1).run(costs_for(10)))
    dist.barrier()
    return "done"


@pytest.mark.slow
def test_empty_shards_long_messages_and_subgroups():
    assert launch(_odd_shapes, 3) == ["done"] * 3


def _start(rank, size):
    torch.manual_seed(rank)
    spread = Distributed(Distributed(td.DEWA_S(N, S, 4)))
    first = int(spread.expert)
    spread.run(shard(costs_for(9), rank, size))
    if rank:
        with pytest.raises(RuntimeError, match="Only rank 0 holds the weights"):
            spread.probs  # noqa: B018
    with pytest.raises(RankError, match=r"rank 2 differs.* b_e=3, not 4"):
        Distributed(td.DEWA_S(N, S, 3 if rank == 2 else 4))
    with pytest.raises(RankError, match=r"rank 1 differs.*'EWA'"):
        Distributed(td.EWA(N, S) if rank == 1 else td.Exp3(N, S))
    spread.reset()
    assert spread.day == 0 and spread.expert == first
    return spread.seed, first


@pytest.mark.slow
def test_ranks_agree_on_the_seed_and_refuse_other_settings():
    torch.manual_seed(0)
    single = td.DEWA_S(N, S, 4)
    assert launch(_start, 3) == [(single.seed, int(single.expert))] * 3


def _traffic(rank, size):
    def measure(learner, costs, days=40):
        spread = Distributed(learner)
        counts = spread.accountant
        before = counts.sent_messages, counts.sent_bytes
        for _ in range(days):
            spread.step(costs)
        after = counts.sent_messages - before[0], counts.sent_bytes - before[1]
        return (*after, counts.sent_reports, counts.reports, counts.polls)

    def ones(experts, server):
        return torch.ones(len(experts))

    return {
        "small": measure(td.DEWA_S(100, 2, 8, seed=0, validate=False), ones),
        "large": measure(td.DEWA_S(50_000, 2, 8, seed=0, validate=False), ones),
        "silent": measure(td.DEWA_S(100, 2, 8, seed=0, every=5), ones),
        "walk": measure(td.DEWA_M(100, 2, 8, seed=0), ones),
    }


@pytest.mark.slow
def test_traffic_follows_b_e_and_silent_days_send_only_the_pick():
    coordinator, other = launch(_traffic, 2)
    assert coordinator == other and other["small"] == other["large"]
    messages, _, sent_reports, reports, _ = other["small"]
    assert (messages, sent_reports, reports) == (2 * 40, 8 * 40, 2 * 8 * 40)
    messages, *_, polls = other["silent"]
    assert 0 < polls // 2 < 20 and messages == 40 + polls // 2
    # With equal costs the paper's walk has one record, but each rank has a record of its own.
    assert other["walk"][2:4] == (8 * 40, 8 * 40)


def test_it_needs_a_process_group_and_a_learner():
    with pytest.raises(RuntimeError, match="init_process_group"):
        Distributed(td.EWA(N, S))
    with pytest.raises(TypeError, match="`learner`"):
        Distributed(torch.nn.Linear(1, 1))
    with pytest.raises(ValueError, match="`timeout`"):
        Distributed(td.EWA(N, S), timeout=0)
