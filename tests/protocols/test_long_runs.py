"""Regret over long runs, from leads that take ages to show to leads that show at once."""

import functools
import math

import pytest
import torch

import torchdewa as td
from tests.helpers.zoo import ZOO, load_fixture
from torchdewa.evaluation.regret import true_costs
from torchdewa.primitives.exponents import exponent

N, S = 10, 5
LEADS = [0.003, 0.02, 0.1, 0.3]
pytestmark = pytest.mark.slow


@functools.cache
def _uniform(days, n, s):
    return torch.rand(days, n, s, generator=torch.Generator().manual_seed(days + n)) / s


def costs_with(lead, days, n=N, s=S):
    """Uniform costs, of which expert 0's are lower by the share `lead`."""
    costs = _uniform(days, n, s).clone()
    costs[:, 0] *= 1 - lead
    return costs


def regret_of(learner, costs):
    """The mean over the runs. Each wrong pick counts as the mean lead, which has no noise."""
    true = learner.estimator.objective(true_costs(costs, None, exponent(learner.aggregation)))
    edge = float(true[:, 1:].mean() - true[:, 0].mean())
    wrong = (learner.run(costs) != 0).double().sum(0).mean()
    return float(wrong) * edge, edge, true


@pytest.mark.parametrize("name", ZOO)
def test_regret_grows_with_the_root_of_the_days_and_stops_once_the_lead_shows(name):
    """AdaHedge's bounds, for the variance that the learner's estimates have in its first days."""
    is_slow = name == "DEWA_T-max_words=60"  # It has no kernel.
    # With a tolerance of 1 or more, a total is not known to within its lag, and nothing is claimed.
    own = {"tolerance": 0.25} if "tolerance=2" in name else {}
    for lead in LEADS[1::2] if is_slow else LEADS:
        costs = costs_with(lead, 15_000 if is_slow else 200_000)
        pilot = ZOO[name](N, S, runs=300, validate=False, **own)
        pilot.run(costs[:24])
        errors = pilot.estimates - pilot.estimates.mean(-1, keepdim=True)
        regret, edge, true = regret_of(ZOO[name](N, S, runs=2, validate=False, **own), costs)
        variance = float(errors.var(0).mean() / 24 + true[:, 1].var())
        always = 2 * math.sqrt(variance * len(costs) * math.log(N))
        settled = 8 * variance * math.log(N) / edge if edge > 0 else math.inf
        assert regret < min(always, settled) + 10 * float(true.mean()), lead


@pytest.mark.parametrize("lead", LEADS)
@pytest.mark.parametrize(
    ("n", "s", "days", "half_life"),
    [(10, 5, 1_000_000, None), (10, 5, 100_000, 5000), (7, 3, 50_000, 200), (32, 8, 50_000, None)],
)
def test_dewa_t_has_about_ewa_s_regret_at_any_lead(n, s, days, half_life, lead):
    costs = costs_with(lead, days, n, s)
    ours, ewa = (
        regret_of(kind(n, s, half_life=half_life, runs=2, seed=0), costs)[0]
        for kind in (td.DEWA_T, td.EWA)
    )
    assert ours < 2 * ewa + 2  # A day costs a half.


def test_costs_that_take_turns_cannot_hide_in_the_blocks():
    """Following the leader would pay 1 on every day here, for a regret of half the days."""
    days = 40_000
    costs = torch.eye(2).repeat(days // 2, 1)[..., None]
    costs[0] /= 2
    for half_life in (None, 400):
        result = td.simulate(td.DEWA_T(2, 1, half_life=half_life, runs=4, seed=0), costs)
        assert result.regret[-1].mean() < 0.03


def test_dewa_t_has_about_ewa_s_regret_against_the_adversary():
    """Its costs cancel within a block too. The regret is that of the probabilities."""

    def regret(learner):
        adversary, paid, totals = td.streams.leader_adversary(20), 0, 0
        for _ in range(1000):
            costs = adversary(learner.probs)
            paid += learner.probs @ costs.sum(1)
            totals += costs.sum(1)
            learner.step(costs)
        return paid - totals.min()

    assert regret(td.DEWA_T(40, 20, seed=0)) < 1.3 * regret(td.EWA(40, 20))


def test_dewa_t_follows_bursts_as_ewa_does():
    """A whole block of them, met with its first weights, would lower the rate far too much."""
    costs = td.streams.bursts(10_000, 40, 5).tensor()
    ours, ewa = (td.simulate(k(40, 5, runs=20, seed=0), costs) for k in (td.DEWA_T, td.EWA))
    uniform = float(costs.sum(2).mean() - ewa.totals.min() / 10_000)
    assert ours.regret[-1].mean() - ewa.regret[-1].mean() < uniform / 20


@pytest.mark.parametrize("half_life", [None, 300])
def test_the_kernel_s_blocks_are_those_of_the_torch_ops(half_life):
    options = {"half_life": half_life, "runs": 2, "seed": 0}
    fused, plain = (td.DEWA_T(4, 1, backend=k, **options) for k in ("fused", "torch"))
    costs = costs_with(0, 1500, 4, 1)
    assert torch.equal(fused.run(costs), plain.run(costs))
    torch.testing.assert_close(fused.state_dict(), plain.state_dict())


def test_a_checkpoint_whose_rate_had_collapsed_recovers():
    """The fixture is of 0.2.0, after 100,000 days at a lead of 2%."""
    fixture = load_fixture("checkpoints-v2-unsettled.pt")
    learner = td.DEWA_T(N, S)
    learner.load_state_dict(fixture["state"])
    assert torch.equal(learner.probs, fixture["probs"]) and learner.probs[0] < 0.9
    assert torch.equal(learner.estimates, fixture["estimates"])
    assert regret_of(learner, costs_with(0.02, 50_000))[0] < 1
