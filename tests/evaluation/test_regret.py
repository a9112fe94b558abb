"""`RegretMeter` and the logs, across restarts and ranks."""

import pytest
import torch
import torch.distributed as dist

import torchdewa as td
from tests.helpers.events import read_run
from tests.helpers.ranks import launch, shard
from tests.helpers.zoo import ZOO, N, S, costs_for, load_fixture
from torchdewa.distributed import Distributed, RankError
from torchdewa.support.events import Events


@pytest.mark.parametrize("aggregation", ["sum", "max", "min", 2.5])
@pytest.mark.parametrize("shift", [0, -0.1])
def test_single_days_add_up_as_a_block_does(aggregation, shift):
    learner, costs = td.DEWA_F(N, S, 3, aggregation, backend="torch"), costs_for(9) + shift
    daily, whole, picks = td.RegretMeter(learner), td.RegretMeter(learner), learner.run(costs)
    for day, pick in zip(costs, picks, strict=True):
        daily.update(day, pick)
    whole.update(costs, picks)
    torch.testing.assert_close((daily.totals, daily.regret), (whole.totals, whole.regret))


@pytest.mark.parametrize("runs", [None, 3])
def test_it_prints_its_figures(runs):
    meter = td.RegretMeter(td.EWA(2, 1, runs=runs, backend="torch"))
    assert "day=0, regret=0," in repr(meter)
    meter.update([[[0.75], [0.25]]] * 2, torch.zeros(2, *[runs] * bool(runs), dtype=int))
    figures = "day=2, regret=0.5, total_regret=1, best_expert=1, ewa_words=6"
    assert repr(meter) == f"RegretMeter({figures})"


def test_a_resumed_curve_goes_on(tmp_path):
    def play(folder, costs, saved=None):
        learner = ZOO["DEWA_S-4"]()
        with td.RegretMeter(learner, log_dir=tmp_path / folder) as meter:
            for one, state in zip((meter, learner), saved or (), strict=False):
                one.load_state_dict(state)
            for day in costs:
                meter.update(day, learner.step(day))
        return meter.state_dict(), learner.state_dict()

    costs = costs_for(40)
    play("whole", costs)
    play("resumed", costs[25:], play("resumed", costs[:25]))
    assert read_run(tmp_path / "resumed") == read_run(tmp_path / "whole")


def test_many_restarts_within_a_second_are_read_in_order(tmp_path):
    for step in range(1, 120):
        events = Events(tmp_path, thinning=0)
        events.write(step, {"x": step})
        events.close()
    assert list(read_run(tmp_path)["x"]) == list(range(1, 120))


def test_format_1_still_loads_and_another_size_does_not():
    fixture, meter = load_fixture("meter-v1.pt"), td.RegretMeter(td.EWA(N, S))
    meter.load_state_dict(fixture["state"])
    assert (meter.day, meter.regret) == (20, fixture["regret"])
    with pytest.raises(td.CheckpointError, match="`totals` is not a tensor of shape"):
        td.RegretMeter(td.EWA(3, S)).load_state_dict(fixture["state"])


def _on_ranks(rank, size, folder):
    costs, present = costs_for(12), costs_for(12)[:, 1] > 0.08
    for aggregation in ("sum", "min", 2):
        single, spread = td.EWA(N, S, aggregation, seed=0), td.EWA(N, S, aggregation, seed=0)
        alone, spread = td.RegretMeter(single), Distributed(spread)
        alone.update(costs, single.run(costs, present=present), present=present)
        with td.RegretMeter(spread, log_dir=folder / f"{aggregation}-{rank}") as meter:
            for own, mask in zip(shard(costs, rank, size), present, strict=True):
                meter.update(own, spread.step(own, present=mask), present=mask)
            with pytest.raises(RankError, match=r"On rank 1: .*NaN"):
                meter.update(own * (torch.nan if rank else 1), 0)
        assert (meter.regret, meter.ewa_words) == pytest.approx((alone.regret, alone.ewa_words))

    messages = []
    for log_dir in (None, folder / "traffic"):
        spread = Distributed(ZOO["DEWA_S-4"](), log_dir=log_dir)
        spread.run(shard(costs, rank, size))
        messages.append(spread.accountant.sent_messages)
    dist.barrier()
    return messages[0] == messages[1], spread.accountant.words


@pytest.mark.slow
def test_ranks_give_their_own_columns_and_rank_0_logs(tmp_path):
    (same, words), _ = launch(_on_ranks, 2, tmp_path)
    assert same and read_run(tmp_path / "traffic")["traffic/words"][12] == words
    assert 12 in read_run(tmp_path / "sum-0")["regret/average"]
    assert not (tmp_path / "sum-1").exists()
