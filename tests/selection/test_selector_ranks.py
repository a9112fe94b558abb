"""A Selector's checkpoint: shards go by name, on any ranks and through torch's own tools."""

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp

import torchdewa as td
from tests.helpers.ranks import launch
from tests.helpers.small_selector import build

MODELS = {"a": 0.1, "b": 0.5, "c": 0.9}
SITES = {"north": 0.2, "east/2": 0.45, 7: 0.5, ("south", 1): 0.6}

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is disabled")


def selector_on(names, **options):
    shards = {name: SITES[name] for name in names}
    return td.Selector(MODELS, shards, lambda model, shard: abs(model - shard), 0.3, **options)


def shown(selector):
    board = selector.leaderboard()
    return selector.best, selector.rounds, board.estimate.tolist(), board.scored.tolist()


def _save(rank, size, folder):
    selector = selector_on(list(SITES)[rank::size], seed=0).distribute()
    for _ in range(15):
        selector.step()
    torch.save(selector.state_dict(), folder / f"{rank}.pt")
    dcp.save({"selector": selector}, checkpoint_id=folder / "dcp")
    lists = td.Selector(MODELS, [0.5], max).distribute()
    lists.step()
    torch.save(lists.state_dict(), folder / "lists.pt") if rank == 0 else None
    before = shown(selector)
    for _ in range(10):
        selector.step()
    return before, shown(selector)


def _load(rank, size, folder):
    found = []
    for way in ("file", "dcp"):
        selector = selector_on(list(SITES)[::-1][rank::size])
        selector = selector.distribute() if dist.is_initialized() else selector
        if way == "file":
            selector.load_state_dict(torch.load(folder / f"{rank}.pt"))
        else:
            dcp.load({"selector": selector}, checkpoint_id=folder / "dcp")
        before = shown(selector)
        for _ in range(10):
            selector.step()
        found.append((before, shown(selector)))
    if dist.is_initialized():
        selector = selector_on([]).distribute()
        selector.add_shard(list(SITES)[rank], 0.5)
        with pytest.warns(RuntimeWarning, match="Add it before `distribute`"):
            selector.load_state_dict(torch.load(folder / "0.pt"))
    lists = td.Selector(MODELS, [0.5], max)
    lists = lists.distribute() if dist.is_initialized() else lists
    with pytest.warns(RuntimeWarning, match="Several ranks have had a shard named 0"):
        lists.load_state_dict(torch.load(folder / "lists.pt"))
    return found


@pytest.mark.slow
def test_saved_on_three_ranks_it_goes_on_on_two_and_in_one_process(tmp_path):
    expected, *_ = launch(_save, 3, tmp_path)
    assert launch(_load, 2, tmp_path) == [[expected] * 2] * 2
    assert _load(0, 1, tmp_path) == [expected] * 2


@pytest.mark.parametrize("options", [{}, {"aggregation": "worst", "half_life": 9.5}])
def test_it_resumes_through_a_distributed_checkpoint_in_the_midst_of_a_round(options, tmp_path):
    first, second = build(seed=2**63, **options), build(budget=1 / 3, **options)
    while first.rounds < 120 or not first.ask():
        first.step()
    shard, models = next(iter(first.ask().items()))
    first._state.paid[repr(shard)] = {repr(models[0]): 0.25}
    dcp.save({"selector": first}, checkpoint_id=tmp_path)
    dcp.load({"selector": second}, checkpoint_id=tmp_path)
    assert shown(second) == shown(first) and second._state.paid == first._state.paid


def test_a_checkpoint_with_none_of_the_shards_is_not_dropped_in_silence():
    first = selector_on(["north"])
    first.step()
    with pytest.warns(RuntimeWarning, match="none of these shards, but ones such as 'north'"):
        selector_on([7]).load_state_dict(first.state_dict())
