"""What crosses the network: nothing on a silent day, and the weights only once they have moved."""

from functools import partial

import numpy as np
import pytest
import torch
import torch.distributed as dist
from hypothesis import given
from hypothesis import strategies as st

import torchdewa as td
from tests.helpers.events import read_run
from tests.helpers.ranks import late, launch, shard
from tests.helpers.zoo import ZOO, N, S, assert_same_learner, costs_for
from torchdewa.distributed import Distributed, RankError, messages
from torchdewa.engine.estimator import Reports

SILENT = [name for name in ZOO if "every" in name]


def sent_by(spread, play):
    counts = spread.accountant
    before = np.array([counts.sent_messages, counts.sent_bytes])
    play()
    return np.array([counts.sent_messages, counts.sent_bytes]) - before


def _by_sample(rank, size):
    def measure(learner):
        spread = Distributed(learner)
        count, size = sent_by(spread, lambda: [spread.step(ones) for _ in range(40)]).tolist()
        return count, size, spread.accountant.sent_reports, spread.accountant.reports

    def ones(experts, server):
        return torch.ones(len(experts))

    return {
        "small": measure(td.DEWA_S(1000, 2, 8, seed=0, validate=False)),
        "large": measure(td.DEWA_S(50_000, 2, 8, seed=0, validate=False)),
        "walk": measure(td.DEWA_M(100, 2, 8, seed=0)),
    }


@pytest.mark.slow
def test_traffic_follows_b_e_and_not_n():
    coordinator, other = launch(_by_sample, 2)
    assert coordinator == other
    assert other["large"][1] == pytest.approx(other["small"][1], rel=0.01)
    count, _, sent_reports, reports = other["small"]
    assert (count, sent_reports, reports) == (2 * 40, 8 * 40, 2 * 8 * 40)
    # With equal costs the paper's walk has one record, but each rank has a record of its own.
    assert other["walk"][2:] == (8 * 40, 8 * 40)


def _silent_days(rank, size):
    costs = costs_for(30)
    for name in SILENT:
        single, spread = (ZOO[name](every=4, half_life=9) for _ in range(2))
        spread = Distributed(spread)
        for t, today in enumerate(costs):
            talks = not single._engine.protocol.silent_days(single._engine.state, t)
            words = single.accountant.words
            expected = single.step(today)
            assert talks or single.accountant.words == words
            if rank == t % size:  # As when one rank tries other parameters, and puts the old back.
                spread.load_state_dict(spread.state_dict())
            before = spread.accountant.sent_messages
            assert spread.step(shard(today, rank, size)) == expected, name
            assert spread.accountant.sent_messages - before == 2 * talks, name
        spread.sync()
        assert_same_learner(spread, single)

    spread = Distributed(ZOO["DEWA_C-3-every=4"]())
    saved = spread.state_dict()
    saved["weights_lag"] += 1e3 * (torch.arange(N) != spread.expert)  # Another run's weights.
    saved["weights_gap"] += 1
    spread.load_state_dict(saved)
    with pytest.raises(RankError, match="other picks than rank 0 on a silent day"):
        spread.run(shard(costs, rank, size))
    return "done"


@pytest.mark.slow
def test_a_silent_day_sends_nothing_and_has_the_pick_of_one_process():
    assert launch(_silent_days, 2) == ["done"] * 2


def _ten_times(rank, size, folder):
    own = shard(costs_for(500, n=100), rank, size)
    found = {}
    for name in ("EWA", "DEWA_S-None", "DEWA_C-3-every=4"):
        for every in (1, 10):
            learner = ZOO[name](n=100, every=every)
            spread = Distributed(learner, log_dir=folder / f"{name}-{every}")
            sent = sent_by(spread, lambda spread=spread: [spread.step(day) for day in own])
            spread.sync()
            found[name, every] = [*sent.tolist(), spread.accountant.sent_bytes]
    return found


@pytest.mark.slow
def test_every_10_sends_a_tenth_and_tensorboard_shows_it(tmp_path):
    found, _ = launch(_ten_times, 2, tmp_path)
    for name, every in found:
        count, size, total = found[name, every]
        curves = read_run(tmp_path / f"{name}-{every}")
        assert curves["traffic/sent_bytes"][500] in range(size, total + 1)
        share = curves["0_overview/share_of_ewa_bytes_sent"][500]
        assert share == pytest.approx(size / found["EWA", 1][1], rel=0.02)
        assert curves["traffic/bytes"][500] > 0
        if every == 10:  # The talking days are binomial, with a deviation of 13% of their mean.
            assert count / found[name, 1][0] == pytest.approx(0.1, rel=0.4)
            assert size / found[name, 1][1] < 1.2 * count / found[name, 1][0]


def _bad_silent_day(rank, size):
    costs = costs_for(24)
    present = torch.ones(24, S, dtype=torch.bool)
    for name in ("EWA", "DEWA_T"):
        single, spread = ZOO[name](every=6), Distributed(ZOO[name](every=6))
        talks = single._engine.protocol.silent_days(single._engine.state, 0)
        assert talks > 1
        picks = []
        for t, own in enumerate(shard(costs, rank, size)):
            if t == talks:
                with pytest.raises(RankError, match=r"On rank 1: .*NaN.* That was on day 1,"):
                    spread.step(own)
            picks.append(spread.step(own * torch.nan if (t, rank) == (1, 1) else own))
        present[1, 3:] = False
        assert torch.equal(torch.stack(picks), single.run(costs, present=present))
        spread.sync()
        assert_same_learner(spread, single)

    spread.step(own[1:] if rank == 0 else own)
    with pytest.raises(RankError, match=r"On rank 0: .*must have shape"):
        spread.sync()
    spread.sync()
    return "done"


@pytest.mark.slow
def test_a_bad_cost_on_a_silent_day_is_raised_everywhere_at_the_next_exchange():
    assert launch(_bad_silent_day, 2) == ["done"] * 2


def _shared_probs(rank, size):
    costs = td.streams.gaussian(400, 200, 2).tensor()
    seen = []
    for lag, options in [(0, {}), (3, {"every": 3, "half_life": 50, "runs": 2})]:
        single = td.DEWA_T(200, 2, seed=0, **options)
        spread = Distributed(td.DEWA_T(200, 2, seed=0, **options), lag=lag, share_probs=True)
        exact, shown = [], []
        for today in costs:
            exact.append(single.probs)
            shown.append(spread.probs)
            single.step(today)
            spread.step(today[:, rank])
        shown = torch.stack(shown)
        assert ((shown - late(torch.stack(exact), lag)).abs().sum(-1) / 2).max() <= 0.05
        seen.append(shown)
        spread.sleep(0)
        assert not spread.probs[..., 0].any()
        spread.sync()
        single.sleep(0)
        torch.testing.assert_close(spread.probs, single.probs)

    sizes = []
    for share_probs in (False, True):
        spread = Distributed(td.DEWA_T(200, 2, seed=0), share_probs=share_probs)
        halves = (partial(spread.run, days[..., rank, None]) for days in costs.chunk(2))
        sizes.append(np.array([sent_by(spread, half)[1] for half in halves]))
    dist.barrier()
    return seen, (sizes[1] - sizes[0]).tolist()


@pytest.mark.slow
def test_shared_probs_are_alike_everywhere_near_the_exact_ones_and_seldom_sent():
    (first, extra), (second, _) = launch(_shared_probs, 2)
    assert all(map(torch.equal, first, second))
    early, settled = extra
    assert 0 < early < 0.25 * 200 * 200 * 4 and settled == 0  # Against sending them daily.


@given(st.integers(0, 2**32), st.sampled_from([1, 100, 20_000, 2**30, 0.5]), st.floats(0, 1))
def test_reports_arrive_as_they_were_made(seed, size, density):
    generator = torch.Generator().manual_seed(seed)
    sent = torch.rand(1, 2, 1, N, S, generator=generator) <= density
    values = torch.randint(-1, 3, sent.shape, generator=generator).float().where(sent, 0) * size
    shards = [range(0), range(2), range(2, S)]
    own = [Reports(*(k[..., j.start : j.stop] for k in (values, sent))) for j in shards]
    wire = (np.frombuffer(messages.pack(messages.from_reports(k)), np.uint8) for k in own)
    joined = messages.to_reports(list(map(messages.unpack, wire)), shards, own[0], 0)
    assert torch.equal(joined.values, values) and torch.equal(joined.sent, sent)


def test_only_the_reports_are_read_by_the_host(monkeypatch):
    read, numpy = [], torch.Tensor.numpy
    monkeypatch.setattr(torch.Tensor, "numpy", lambda k, **_: read.append(k.numel()) or numpy(k))
    values = torch.zeros(1, 1, 1, 1000, 8).index_fill(3, torch.tensor([7]), 2.5)
    messages.from_reports(Reports(values, values != 0))
    assert read == [8, 8]
