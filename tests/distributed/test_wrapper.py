"""Across real processes, a learner makes the picks that it makes in one."""

import copy
import io
from itertools import product

import pandas as pd
import pytest
import torch
import torch.distributed as dist

import torchdewa as td
from tests.helpers.ranks import late, launch, shard
from tests.helpers.zoo import ZOO, N, S, assert_same_learner, costs_for, step_through
from torchdewa.distributed import Distributed, RankError, link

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

    costs = costs_for(10, n=3000)
    own = shard(costs, rank, size)
    # As on Linux, in frames that these reports outgrow; and padded, as elsewhere.
    for (link.PADS, link.FRAME_BYTES), lag in product([(False, 4096), (True, 256)], [0, 2]):
        spread = Distributed(td.EWA(3000, S, seed=1), lag=lag)
        picks = spread.run(own.double() if rank == 1 else own)
        assert torch.equal(picks, late(td.EWA(3000, S, seed=1).run(costs), lag))
        spread.sync()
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
    with pytest.raises(RankError, match=r"rank 1 differs.* lag=2, not 0"):
        Distributed(td.EWA(N, S), lag=2 * (rank == 1))
    with pytest.raises(RankError, match=r"rank 1 is in `sync`, and rank 0 in `step`"):
        spread.sync() if rank == 1 else spread.step(shard(costs_for(1)[0], rank, size))
    spread.reset()
    assert spread.day == 0 and spread.expert == first
    return spread.seed, first


@pytest.mark.slow
def test_ranks_agree_on_the_seed_and_refuse_other_settings():
    torch.manual_seed(0)
    single = td.DEWA_S(N, S, 4)
    assert launch(_start, 3) == [(single.seed, int(single.expert))] * 3


def _labels(rank, size):
    def mixture(**options):
        return td.Mixture(3, 2, learner=wrap(share_probs=True, **options))

    def wrap(every=1, prior=None, **options):
        return Distributed(td.EWA(3, 2, seed=0, every=every, prior=prior), **options)

    def until_heard(spread):
        for _ in range(40):
            spread.step(own)

    good = pd.Series({"a": 0.9, "b": 0.5, "c": 0.1})
    own = good[::-1] if rank else good
    ways = [
        lambda: wrap().step(own),
        lambda: wrap().step(own.to_frame(rank)),
        lambda: wrap().run([own.to_frame(rank)]),
        lambda: wrap().step(own.rename({"b": f"only on {rank}"})),
        lambda: wrap(prior=own * 0 + 1),
        lambda: until_heard(wrap(every=4)),
        lambda: until_heard(wrap(lag=2)),
        lambda: mixture().update(own.to_frame(rank), [0.0]),
    ]
    for way in ways:
        with pytest.raises(RankError, match="'c' is in row 0 on rank 1, but in row 2 on rank 0"):
            way()

    spread = wrap()
    with pytest.raises(RankError, match="sort_index"):
        spread.step(own)
    spread.step(own.sort_index())
    for _ in range(20):  # From now on, each rank puts its rows into that order itself.
        spread.step(own)
    apart = wrap()  # Labels that no other rank has go by position, as do a tensor's rows.
    apart.step(good.add_suffix(str(rank)))
    apart.step(good if rank else good.to_numpy())
    return int(spread.expert)


@pytest.mark.slow
def test_ranks_that_order_their_labels_differently_are_refused():
    assert launch(_labels, 2) == [2, 2]


def _copies(rank, size):
    group = dist.new_group([1, 2])
    costs = costs_for(24)
    for options in [{}, {"lag": 2, "share_probs": True}] * (rank > 0):
        build, own = ZOO["DEWA_T-tolerance=0.5-every=2"], shard(costs, rank - 1, 2)
        model = torch.nn.Sequential(torch.nn.Linear(1, 1), Distributed(build(), group, **options))
        model[1].run(own[:10])
        torch.save(model, file := io.BytesIO())
        file.seek(0)
        twins = [copy.deepcopy(model), torch.optim.swa_utils.AveragedModel(model).module]
        twins += [torch.load(file, weights_only=False), model]
        expected = late(build().run(costs), options.get("lag", 0))[10:]
        assert all(torch.equal(twin[1].run(own[10:]), expected) for twin in twins)
    if rank:
        selector = td.Selector([1.0, 0.0], {rank: 0.2}, max).distribute(group)
        assert copy.deepcopy(selector).step() == selector.step() == 1
    dist.barrier()
    return "done"


@pytest.mark.slow
def test_a_model_with_a_wrapper_on_its_own_group_can_be_copied_and_saved():
    assert launch(_copies, 3) == ["done"] * 3


def test_it_needs_a_process_group_and_a_learner():
    with pytest.raises(RuntimeError, match="init_process_group"):
        Distributed(td.EWA(N, S))
    with pytest.raises(TypeError, match="`learner`"):
        Distributed(torch.nn.Linear(1, 1))
    with pytest.raises(ValueError, match="`timeout`"):
        Distributed(td.EWA(N, S), timeout=0)
    with pytest.raises(ValueError, match="`lag`"):
        Distributed(td.EWA(N, S), lag=-1)
