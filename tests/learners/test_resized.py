"""`resized`: another number of servers, with all that has been learnt."""

import pandas as pd
import pytest
import torch

import torchdewa as td
from tests.helpers.own_parts import OWN
from tests.helpers.zoo import (
    ZOO,
    N,
    S,
    assert_mean,
    assert_same_learner,
    assert_same_state,
    costs_for,
    every_learner,
)


@every_learner
def test_it_keeps_what_was_learnt_and_goes_on(build):
    learner = build(runs=2)
    learner.run(costs_for(21))
    learner.sleep(3)
    before = learner.state_dict()
    for s in (1, 3, 6):
        new, costs = learner.resized(s), costs_for(15, s=s)
        assert type(new) is type(learner) and new.s == s and not new.awake[3]
        assert_same_learner(new, learner)
        loaded = build(runs=2, s=s)
        loaded.load_state_dict(new.state_dict())
        assert torch.equal(new.run(costs), loaded.run(costs))
        assert new.estimates.isfinite().all()
        assert_same_state(build().resized(s).state_dict(), build(s=s).state_dict())
    assert_same_state(before, learner.state_dict())
    same = learner.resized(S)
    assert torch.equal(same.run(costs_for(15)), learner.run(costs_for(15)))


@pytest.mark.parametrize("name", OWN)
def test_so_does_a_user_s_own_protocol(name):
    learner = OWN[name]()
    learner.run(costs_for(21))
    new = learner.resized(3)
    assert_same_learner(new, learner)
    assert new.run(costs_for(5, s=3)).shape == (5,)


@pytest.mark.parametrize("s", [1, 2, 7])
@pytest.mark.parametrize("name", ["DEWA_C-3-every=4", "DEWA_T"])
def test_what_the_servers_had_yet_to_report_is_not_lost(name, s):
    """Estimates and residuals add up to the true totals, but for a shift that all experts share."""
    learner, first, then = ZOO[name](), costs_for(31), costs_for(6, s=s, seed=1)
    learner.run(first)
    learner = learner.resized(s)
    learner.run(then)
    saved = learner.state_dict()
    owed = sum(saved[f"residuals_{j}"].flatten().double() for j in range(s))
    owed = owed * saved["steps"][0] if "steps" in saved else owed
    missing = first.double().sum((0, 2)) + then.double().sum((0, 2)) - learner.estimates - owed
    assert missing.max() - missing.min() < 1e-4 < owed.max() - owed.min()


@pytest.mark.parametrize("s", [2, 7])
@pytest.mark.parametrize("name", ["DEWA_F-2.5", "DEWA_S-4", "DEWA_T-aggregation=max"])
def test_the_next_day_s_estimates_are_unbiased(name, s):
    learner, today = ZOO[name](runs=2000), costs_for(1, s=s, seed=1)[0]
    learner.run(costs_for(12))
    new = learner.resized(s)
    new.step(today)
    true = today.amax(1) if "max" in name else today.sum(1)
    assert_mean(new.estimates - learner.estimates, true.double())


def test_the_experts_keep_their_labels_and_the_servers_get_new_ones():
    learner = td.EWA(2, 3)
    learner.step(pd.DataFrame([[0, 0, 0], [1, 1, 1]], ["a", "b"], ["x", "y", "z"]))
    new = learner.resized(2)
    new.step(pd.DataFrame([[1, 1], [0, 0]], ["b", "a"], ["z", "x"]))
    assert new.estimates.tolist() == [0, 5]


def test_what_cannot_be_resized_says_why():
    class Pair(td.Estimator):
        def __init__(self, n):
            super().__init__(n, 2)

        def report(self, costs, day):
            return costs

    with pytest.raises(TypeError, match=r"Pair.__init__ has no argument named `s`"):
        td.Learner(Pair(N)).resized(3)
    with pytest.raises(ValueError, match="`s`"):
        td.EWA(N, S).resized(0)
    with pytest.raises(ValueError, match="`max_words`"):
        td.DEWA_T(N, S, max_words=10).resized(6)
    with pytest.raises(td.CheckpointError, match=r"s=5, not 2.*`resized\(2\)`"):
        td.EWA(N, 2).load_state_dict(td.EWA(N, S).state_dict())
