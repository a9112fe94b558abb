"""`validate="later"`, and a meter that waits for the device only when it is read."""

import pytest
import torch

import torchdewa as td
from tests.helpers.events import read_run
from tests.helpers.operators import Ops
from tests.helpers.zoo import (
    ZOO,
    N,
    S,
    assert_same_learner,
    both_backends,
    costs_for,
    every_learner,
    step_through,
)


@both_backends
@every_learner
def test_a_bad_day_is_one_without_servers_and_the_next_read_raises_once(build, backend):
    learner, twin = build(validate="later", backend=backend), build(backend="torch")
    costs, present = costs_for(9), torch.ones(9, S, dtype=bool)
    present[[2, 6]] = False
    expected = twin.run(costs, present=present)
    costs[2, 5, 1] = torch.nan
    costs[6, 0, 4] = -torch.inf if learner.estimator.signed else -1e-9
    picks = [step_through(learner, costs[:4]), learner.run(costs[4:])]
    assert torch.equal(torch.cat(picks), expected) and learner.probs.isfinite().all()
    with pytest.raises(ValueError, match=r"day 2, .*NaN.*`validate=True`"):
        _ = learner.accountant.words
    assert_same_learner(learner, twin)


def test_what_is_absent_asleep_or_merely_huge_is_no_fault():
    learner, costs = td.DEWA_S(N, S, N, validate="later"), costs_for(1)[0].double()
    learner.sleep(3)
    costs[3] = costs[:, 2] = torch.nan
    costs[4, 0] = 1e300
    learner.step(costs, present=torch.arange(S) != 2)
    assert learner.accountant.polls == S - 1 and learner.estimates[4] > 1e299


def test_the_fault_outlasts_a_change_of_experts_but_not_a_reset_or_a_load():
    learner = td.EWA(2, 1, validate="later")
    clean = learner.state_dict()
    for forget in (learner.reset, lambda: learner.load_state_dict(clean)):
        learner.step([0.0, torch.nan])
        forget()
        assert learner.accountant.words == 0
    learner.step([0.0, torch.inf])
    learner.restart(0)
    with pytest.raises(ValueError, match="day 0"):
        torch.nn.Sequential(learner).state_dict()
    with pytest.raises(TypeError, match='True, False or "later"'):
        td.EWA(2, 1, validate="soon")


@pytest.mark.parametrize("validate", [False, "later"])
@every_learner
def test_a_loop_with_a_meter_reads_nothing(build, validate):
    """Any read of a tensor on the meta device raises."""
    learner = build(validate=validate, device="meta")
    meter = td.RegretMeter(learner)
    costs = torch.empty(3, N, S, device="meta")
    present, awake = (torch.empty(size, dtype=bool, device="meta") for size in (S, N))
    with Ops() as ops:
        meter.update(costs[0], learner.step(costs[0]))
        meter.update(costs, learner.run(costs, present=present), present=present, awake=awake)
    assert (meter.day, ops.reads) == (4, 0)


def test_a_meter_on_a_device_makes_no_copy_of_the_costs_in_float64():
    meter = td.RegretMeter(learner := td.EWA(N, 1000, validate=False, device="meta"))
    with Ops() as ops:
        meter.update(torch.empty(N, 1000, device="meta"), learner.expert)
    assert ops.widest == N


def test_a_meter_that_checks_later_agrees_and_reads_only_to_log(tmp_path):
    costs, present = costs_for(170), costs_for(170)[:, 1] > 0.04
    meters, reads = [], []
    for validate in (True, "later"):
        learner = td.EWA(N, S, seed=0, validate=validate, backend="torch")
        learner.sleep(2)
        with td.RegretMeter(learner, log_dir=tmp_path / str(validate)) as meter:
            for day, here in zip(costs, present, strict=True):
                if meter.day == 100:
                    learner.wake(2)
                with Ops() as ops:
                    meter.update(day, learner.step(day, present=here), present=here)
                if validate == "later" and meter.day > 150:
                    reads.append(ops.reads > 0)
                    assert reads[-1] == (meter._log_file.written == meter.day)
        meters.append(meter.state_dict())
    torch.testing.assert_close(*meters)
    assert 0 < sum(reads) < 8
    assert read_run(tmp_path / "True") == read_run(tmp_path / "later")


@pytest.mark.parametrize("fault", ["cost", "pick"])
def test_a_meter_raises_at_its_next_read_and_leaves_that_day_out(fault):
    learner, costs = ZOO["EWA"](validate="later"), costs_for(3)
    meter, expected = td.RegretMeter(learner), costs[::2].double().sum((0, 2))
    if fault == "cost":
        costs[1, 0, 0] = torch.nan
    for t, day in enumerate(costs):
        played = learner.step(day)
        meter.update(day, played + N * (fault == "pick" and t == 1))
    with pytest.raises(ValueError, match="meter's day 1"):
        _ = meter.regret
    torch.testing.assert_close(meter.totals, expected)
    assert learner.accountant.words > 0
