"""`for_budget`, and what DEWA-C gains at equal traffic."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdewa as td
from torchdewa.evaluation.lineups import budget_lineup
from torchdewa.primitives.exponents import exponent


def assert_within(learner, words):
    """On distinct costs whose aggregate is 1, which take the most words."""
    p, row = exponent(learner.aggregation), torch.arange(1.0, learner.s + 1)
    days = 300 if learner.every > 300 else learner.every * (300 // learner.every)
    learner.run((row / torch.linalg.vector_norm(row, p)).repeat(days, learner.n, 1))
    spent = learner.accountant.words.double() / days
    assert spent.mean() <= words + 4.5 * spent.std() / len(spent) ** 0.5 + 1e-9, learner


@given(
    n=st.integers(1, 30),
    s=st.integers(1, 12),
    words=st.floats(1, 400),
    aggregation=st.sampled_from(["sum", "sum", "max", "min", 1.2, 3]),
    adversarial=st.booleans(),
)
@pytest.mark.slow
def test_it_keeps_within_the_budget(n, s, words, aggregation, adversarial):
    learner = td.for_budget(
        n, s, words, aggregation=aggregation, adversarial=adversarial, runs=30, seed=0
    )
    assert learner.aggregation == aggregation
    assert not (adversarial and isinstance(learner, td.DEWA_C))
    assert_within(learner, words)


@pytest.mark.parametrize("aggregation", ["sum", "max", "min", 2])
@pytest.mark.parametrize("words", [5, 40])
@pytest.mark.slow
def test_the_whole_lineup_keeps_within_the_budget(aggregation, words):
    for build in budget_lineup(12, 6, exponent(aggregation), 1.0, words).values():
        assert_within(build(12, 6, runs=30, seed=0), words)


def test_a_budget_for_everything_gives_ewa():
    learner = td.for_budget(10, 4, 44, adversarial=False)
    assert isinstance(learner, td.EWA) and learner.every == 1
    with pytest.raises(ValueError, match="`words_per_day`"):
        td.for_budget(10, 4, 0)


def regret(learner, costs):
    """The mean over the replicas, and three standard errors."""
    last = td.simulate(learner, costs).regret[-1]
    return float(last.mean()), 3 * float(last.std()) / len(last) ** 0.5


@pytest.fixture(scope="module", params=[None, torch.linspace(0.2, 0.8, 100)], ids=["one", "spread"])
def gaussian(request):
    return td.streams.gaussian(4000, 100, 50, means=request.param).tensor()


@pytest.mark.parametrize("words", [50, 10])
@pytest.mark.slow
def test_dewa_c_beats_the_plain_sync_and_dewa_s(gaussian, words):
    options = {"runs": 12, "seed": 0}
    carry, error = regret(td.DEWA_C(100, 50, 3, every=200 // words, **options), gaussian)
    sync, _ = regret(td.DEWA_C(100, 50, 100, every=5050 // words, **options), gaussian)
    unbiased, _ = regret(td.for_budget(100, 50, words, **options), gaussian)
    assert carry - error <= min(sync / 2, unbiased / 5)


@pytest.mark.slow
def test_for_budget_beats_the_paper_s_cheapest_point():
    costs, options = td.streams.gaussian(10_000, 100, 50), {"runs": 40, "seed": 0}
    ours, our_error = regret(td.for_budget(100, 50, 50.5, **options), costs)
    paper, error = regret(td.DEWA_S(100, 50, 1, **options), costs)
    assert ours + our_error <= (paper - error) / 10


@pytest.mark.slow
def test_dewa_c_wins_on_hpob(hpob_folder):
    data = td.load_hpob(hpob_folder, align="position", servers=6, normalize=False)
    costs, options = data.costs / 6, {"runs": 100, "seed": 0}
    carry, error = regret(td.for_budget(12, 6, 6, adversarial=False, **options), costs)
    for other in (td.DEWA_C(12, 6, 12, every=13, **options), td.for_budget(12, 6, 6, **options)):
        mean, other_error = regret(other, costs)
        assert carry + error < mean - other_error
