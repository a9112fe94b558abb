"""FixedShare and MLPoly, against plain loops and against their claims."""

import math

import pytest
import torch

import torchdewa as td
from tests.helpers import pseudocode
from tests.helpers.zoo import QUICK, ZOO, N, S, assert_same_state, costs_for
from torchdewa.rules import FixedShare, Hedge, MLPoly
from torchdewa.rules.ml_poly import add_regrets

COSTS = costs_for(80).double()
LOSSES = COSTS.sum(2).tolist()
ADAPTIVE = [FixedShare(0.01), MLPoly(), MLPoly(half_life=30)]
adaptive_rules = pytest.mark.parametrize("rule", ADAPTIVE, ids=repr)


def probs_after(rule, costs=COSTS, **options):
    learner = td.EWA(*costs.shape[1:], rule=rule, **options)
    learner.run(costs)
    return learner.probs


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (FixedShare(0.05, eta=3.0), pseudocode.fixed_share(LOSSES, 0.05, 3.0)),
        (FixedShare(0, eta=0.3), pseudocode.hedge(LOSSES, 0.3)),
        (FixedShare(0), pseudocode.hedge(LOSSES)),
        (MLPoly(), pseudocode.ml_poly(LOSSES)),
        (MLPoly(half_life=10), pseudocode.ml_poly(LOSSES, 0.5**0.1)),
    ],
    ids=lambda value: "" if isinstance(value, list) else repr(value),
)
def test_probs_are_those_of_plain_loops(rule, expected):
    assert probs_after(rule).tolist() == pytest.approx(expected, rel=1e-7)


def test_ml_poly_is_its_loops_while_several_experts_have_weight():
    tied = torch.rand(60, 6, 1, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    expected = pseudocode.ml_poly(tied[..., 0].tolist())
    assert sum(p > 0 for p in expected) > 1
    assert probs_after(MLPoly(), tied).tolist() == pytest.approx(expected)


@pytest.mark.parametrize("name", QUICK)
def test_eta_and_half_life_are_short_for_hedge(name):
    short, long = ZOO[name](eta=0.7, half_life=9), ZOO[name](rule=Hedge(0.7, 9))
    assert torch.equal(short.run(COSTS[:20]), long.run(COSTS[:20]))
    assert_same_state(short.state_dict(), long.state_dict())


@adaptive_rules
@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_unit_and_a_common_shift_make_no_difference(rule, unit):
    torch.testing.assert_close(probs_after(rule, (COSTS - 3) * unit), probs_after(rule))


@pytest.mark.parametrize("rule", [*ADAPTIVE, FixedShare(0.01, eta=1e3)], ids=repr)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_ties_and_huge_costs_leave_a_distribution(rule, dtype):
    assert probs_after(rule, torch.ones(5, 4, 2), dtype=dtype).tolist() == pytest.approx([0.25] * 4)
    costs = COSTS.clone()
    costs[5, 3] = costs[7, 4] = 1.7e308
    costs[9, 5] = -1.7e308
    probs = probs_after(rule, costs, dtype=dtype)
    assert probs.min() >= 0 and float(probs.sum()) == pytest.approx(1)


@pytest.mark.slow
def test_fixed_share_keeps_the_bound_of_herbster_and_warmuth_where_hedge_cannot():
    days, switches, eta = 3000, 2, 0.5
    share = switches / (days - 1)
    costs = td.streams.switching(days, N, S, period=1000).tensor().double()
    true = costs.sum(2)
    best = true.view(3, 1000, N).sum(1).amin(1).sum()
    price = (switches + 1) * math.log(N) + switches * math.log(1 / share) + switches
    bound = price / eta + eta * days / 8

    def regret(rule):
        learner = td.EWA(N, S, rule=rule, runs=20, seed=0)
        return true.gather(1, learner.run(costs)).sum(0).mean() - best

    assert max(regret(FixedShare(share, eta)), regret(FixedShare(share))) < bound
    assert regret(Hedge(eta)) > bound


@pytest.mark.slow
@pytest.mark.parametrize("lead", [0.0, 0.01, 0.2])
def test_ml_poly_keeps_the_bound_of_its_authors(lead):
    days = 4000
    true = torch.rand(days, N, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    true[:, 0] *= 1 - lead
    learner, regrets = td.EWA(N, 1, rule=MLPoly()), []
    for day in true:
        regrets.append(learner.probs @ day - day)
        learner.step(day)
    regrets = torch.stack(regrets)
    bound = (N * (1 + math.log(1 + days)) * (1 + (regrets**2).sum(0))).sqrt()
    assert (regrets.sum(0) <= bound).all()


@pytest.mark.parametrize(
    "build",
    [lambda: FixedShare(1), lambda: FixedShare(0.1, 0), lambda: MLPoly(-1), lambda: Hedge(0)],
)
def test_bad_arguments_are_refused(build):
    with pytest.raises(ValueError, match="must be"):
        build()


@pytest.mark.parametrize("name", ["DEWA_T", "DEWA_L-None-3", "DEWA_C-3-every=4"])
def test_another_learner_s_rule_brings_nothing_of_its_protocol(name):
    borrowed, own = (td.EWA(N, S, rule=rule, seed=0) for rule in (ZOO[name]().rule, None))
    assert torch.equal(borrowed.run(costs_for(99)), own.run(costs_for(99)))
    assert vars(borrowed.rule) == vars(own.rule)


def test_ml_poly_gives_no_weight_for_what_rounding_leaves_of_a_regret():
    rule = td.rules.MLPoly()
    state = rule.start(torch.zeros(2, dtype=torch.float64))
    for regret in (0.1, 0.2, -0.3):
        state = add_regrets(state, torch.tensor([regret, -1], dtype=torch.float64), 1)
    assert state["regrets"][0] > 0 and rule.probs(state).tolist() == [0.5, 0.5]
