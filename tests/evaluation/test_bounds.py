"""The paper's bounds and tables, against what the learners do."""

import math

import pytest
import torch

import torchdewa as td
from tests.helpers.zoo import assert_mean
from torchdewa import bounds, streams
from torchdewa.paper import experiments as paper

pytestmark = pytest.mark.slow


def against_the_adversary(learner, days):
    adversary = streams.leader_adversary(learner.s, learner.aggregation)
    return float(td.simulate(learner, adversary, days=days).regret[-1])


def test_the_adversary_gives_follow_the_leader_linear_regret():
    regrets = [against_the_adversary(td.EWA(8, 3, eta=1e9, seed=0), days) for days in (300, 1200)]
    assert min(regrets) > 0.2


@pytest.mark.parametrize(("kind", "b_e"), [(td.DEWA_S, 8), (td.DEWA_S, 4), (td.DEWA_M, 4)])
def test_regret_against_the_adversary_is_under_the_bound(kind, b_e):
    n, days = 8, 1800
    bound, eta = bounds.regret_bound(n, days, b_e), bounds.tuned_eta(n, days, b_e)
    assert bound == pytest.approx(2 * math.sqrt(n * math.log(n) / (days * b_e))) and bound < 0.1
    learners = [kind(n, 3, b_e, eta=eta, seed=seed) for seed in range(4)]
    regrets = torch.tensor([against_the_adversary(learner, days) for learner in learners])
    assert regrets.mean() + 3 * regrets.std() / 2 < bound


@pytest.mark.parametrize(
    ("kind", "aggregation"), [(td.DEWA_S_P, "sum"), (td.DEWA_M_P, "max"), (td.DEWA_L_P, 3)]
)
def test_the_p_forms_keep_both_bounds_in_every_run(kind, aggregation):
    """With a high probability, and not only on average."""
    n, s, days, b_e, copies = 8, 3, 1800, 4, 4
    options = {"eta": bounds.tuned_eta(n, days, b_e, aggregation), "copies": copies}
    options |= {"p": aggregation} if kind is td.DEWA_L_P else {}
    for seed in range(3):
        learner = kind(n, s, b_e, seed=seed, **options)
        assert against_the_adversary(learner, days) < bounds.regret_bound(n, days, b_e, aggregation)
        words = bounds.words_bound(n, s, days, b_e, aggregation, copies=copies)
        assert learner.accountant.words < words
    # Picking at random does well against that adversary, but not where one expert is the best.
    stream = streams.bernoulli(days, n, s, aggregation=aggregation, sparse=True)
    regrets = td.simulate(kind(n, s, b_e, runs=50, seed=0, **options), stream).regret[-1]
    assert regrets.max() < bounds.regret_bound(n, days, b_e, aggregation)


def test_dewa_l_s_regret_falls_with_the_days():
    def regrets(days, seeds):
        eta = bounds.tuned_eta(8, days, 4, 3)
        learners = [td.DEWA_L(8, 3, 4, 3, eta=eta, seed=seed) for seed in range(seeds)]
        return torch.tensor([against_the_adversary(learner, days) for learner in learners])

    short, long = regrets(50, 40), regrets(2000, 4)
    assert short.mean() - long.mean() > 3 * (short.var() / 40 + long.var() / 4).sqrt()
    assert long.mean() < bounds.regret_bound(8, 2000, 4, 3)


@pytest.mark.parametrize("case", "AB")
@pytest.mark.parametrize("kind", [td.DEWA_S, td.DEWA_M])
def test_the_reduction_decides_diffdist(kind, case):
    n, days, b_e, trials = 10, 4000, 5, 24
    regret, eta = bounds.regret_bound(n, days, b_e), bounds.tuned_eta(n, days, b_e)
    right = 0
    for seed in range(trials):
        costs = streams.diffdist(
            days, n, 3, epsilon=bounds.diffdist_epsilon(regret), case=case, seed=seed
        )
        right += bounds.decide_diffdist(kind(n, 3, b_e, eta=eta, seed=seed), costs, regret) == case
    assert right >= 2 / 3 * trials


@pytest.mark.parametrize("aggregation", ["sum", "max", 1.5, 4])
def test_b_e_for_regret_inverts_the_bound(aggregation):
    for b_e in (2, 17, 100):
        regret = bounds.regret_bound(100, 10**6, b_e, aggregation)
        assert bounds.b_e_for_regret(100, 10**6, regret, aggregation) == b_e
    with pytest.raises(ValueError, match="more regret or more days"):
        bounds.b_e_for_regret(100, 10, 0.01, aggregation)


def test_dewa_s_is_within_a_logarithm_of_the_lower_bound():
    n, s, days, regret = 1000, 5, 10**5, 0.02
    upper = bounds.words_bound(n, s, days, bounds.b_e_for_regret(n, days, regret))
    assert 1 < upper / bounds.words_lower_bound(n, s, days, regret) < 4 * math.log(n)


def test_the_words_bound_is_reached_at_costs_of_1():
    costs = torch.arange(1.0, 5).repeat(50, 10, 1) / 10
    for kind, aggregation in ((td.DEWA_S, "sum"), (td.DEWA_M, "max")):
        learner = kind(10, 4, 3, runs=300, seed=0)
        learner.run(costs)
        assert_mean(learner.accountant.words, bounds.words_bound(10, 4, 50, 3, aggregation))


@pytest.mark.parametrize("setting", paper.SETTINGS, ids=str)
def test_words_match_the_paper_s_tables(setting):
    share = 300 / paper.DAYS[setting.b_e]  # Enough for a standard error under 0.4%.
    results = paper.Experiments(share, 1, 0, "cpu", lambda days: None).table(setting)
    for name, result in results.items():
        ratio = result.words_per_day / paper.DIVISOR
        if name in ("Exp3", "DEWA-S", "DEWA-M"):
            assert ratio == pytest.approx(setting.printed(name), rel=0.02)
        elif name.startswith("DEWA"):
            assert ratio <= setting.printed(name)
