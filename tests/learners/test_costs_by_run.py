"""With `runs`, each run may have costs of its own."""

import pytest
import torch

import torchdewa as td
from tests.helpers.own_parts import OWN
from tests.helpers.zoo import (
    ZOO,
    N,
    S,
    assert_same_learner,
    assert_same_state,
    both_backends,
    cases,
    costs_for,
    load_fixture,
    step_through,
)

ALL = ZOO | OWN
RUNS = 3


def by_run(days):
    return costs_for(days * RUNS).view(days, RUNS, N, S)


@pytest.mark.parametrize("backend", ["torch", pytest.param("fused", marks=pytest.mark.slow)])
@pytest.mark.parametrize("build", cases(ALL, ALL.get))
def test_each_run_plays_as_if_all_had_its_costs(build, backend):
    costs, present = by_run(12), costs_for(12)[:, 1] > 0.04
    costs[:2] = costs[:2, :1]
    learner = build(runs=RUNS, backend=backend)
    picks = [learner.run(costs[:2, 0], present=present[:2])]
    picks.append(step_through(learner, costs[2:5], present[2:5]))
    picks.append(learner.run(costs[5:], present=present[5:]))
    for run in range(RUNS):
        alike = build(runs=RUNS, backend="torch")
        assert torch.equal(
            torch.cat(picks)[:, run], alike.run(costs[:, run], present=present)[:, run]
        )
        assert learner.accountant.words[run] == alike.accountant.words[run]
        torch.testing.assert_close(learner.estimates[run], alike.estimates[run])


@both_backends
def test_an_error_names_the_run_and_changes_nothing(backend):
    learner, costs = ZOO["DEWA_C-3-every=4"](runs=RUNS, backend=backend), by_run(4)
    before = learner.state_dict()
    costs[3, 2, 7, 1] = torch.nan
    with pytest.raises(ValueError, match=r"`costs\[2\]` holds NaN for expert 7 on server 1"):
        learner.step(costs[3])
    with pytest.raises(ValueError, match=r"`costs\[3, 2\]` holds NaN"):
        learner.run(costs)
    with pytest.raises(ValueError, match=r"\[n, s\] = \[12, 5\] or \[runs, n, s\] = \[3, 12, 5\]"):
        learner.step(costs[0, :2])
    with pytest.raises(ValueError, match="transposed"):
        learner.run(costs.mT)
    assert_same_state(before, learner.state_dict())


def test_dewa_c_s_residuals_of_each_run_are_stored():
    fixture = load_fixture("checkpoints-v6.pt")
    learner, loaded = (ZOO["DEWA_C-3-every=4"](runs=RUNS, backend="torch") for _ in range(2))
    assert learner.state_dict()["format_version"] == 2
    learner.run(by_run(12)[:6])
    torch.testing.assert_close(learner.state_dict(), fixture["learner"])
    loaded.load_state_dict(fixture["learner"])
    assert torch.equal(loaded.run(by_run(12)[6:]), fixture["picks"])
    learner.run(by_run(12)[6:])
    assert_same_learner(loaded, learner)


def test_regret_is_against_each_run_s_own_best_expert():
    """As many days as runs, so only the picks tell the meter which is which."""
    costs = by_run(2 * RUNS)
    costs[:, 1] = costs[:, 1].flip(1)
    costs[:RUNS] = costs[:RUNS, :1]
    result = td.simulate(ZOO["DEWA_S-4"](runs=RUNS), costs)
    meter = td.RegretMeter(learner := ZOO["DEWA_S-4"](runs=RUNS))
    meter.update(costs[:RUNS, 0], learner.run(costs[:RUNS, 0]))
    meter.update(costs[RUNS], learner.step(costs[RUNS]))
    meter.update(costs[RUNS + 1 :], learner.run(costs[RUNS + 1 :]))
    true = costs.double().sum(-1)
    regret = true.gather(2, result.experts[..., None]).sum((0, 2)) - true.sum(0).amin(-1)
    loaded = td.RegretMeter(learner)
    loaded.load_state_dict(load_fixture("checkpoints-v6.pt")["meter"])
    for found in (meter, loaded):
        torch.testing.assert_close((found.total_regret, found.totals), (regret, true.sum(0)))
    torch.testing.assert_close(result.regret[-1] * len(costs), regret)
    torch.testing.assert_close(meter.state_dict(), loaded.state_dict())


def test_check_estimator_finds_one_that_reads_only_the_first_run_s_costs():
    class Careless(td.Estimator):
        def report(self, costs, day):
            return costs[:, :1]

    with pytest.raises(AssertionError, match="second axis of `costs` is the run"):
        td.testing.check_estimator(Careless(4, 2))
