"""A Selector's short cuts for large tables give what its plain ways for small ones give."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchdewa as td
from tests.helpers.zoo import assert_same_state
from torchdewa.selection.selector.rounds import packing, plan, sums

N, S = 40, 17


def take_short_cuts(monkeypatch, always):
    size = 1 if always else 10**9
    monkeypatch.setattr(packing, "_FEW_CELLS", size)
    monkeypatch.setattr(plan, "_MANY_MODELS", size)
    monkeypatch.setattr(sums, "_LEAST_CELLS", size)


def play(selector, rounds):
    """Noisy scores, with failures, spikes and missing answers. Returns what was asked."""
    questions = []
    for _ in range(rounds):
        generator = np.random.default_rng(selector.rounds)
        if selector.rounds == 12:
            selector.add(N, None)
            selector.remove(3)
            selector.add_shard(S, None, 3.0)
        scores = generator.normal(np.arange(N + 1) / 10, 1, (S + 1, N + 1))
        luck = generator.random(scores.shape)
        scores[luck < 0.03] = np.nan
        scores[luck > 0.995] = 1e4
        told = (luck < 0.4) | (luck > 0.5)
        questions.append(selector.ask())
        asked = questions[-1].items()
        selector.tell({j: {i: scores[j, i] for i in own if told[j, i]} for j, own in asked})
    return questions


@pytest.mark.filterwarnings("ignore:(Model|Shard) .* (scored|gave) nan")
@pytest.mark.parametrize("options", [{}, {"half_life": 8}, {"half_life": 8, "warm_start": False}])
def test_the_short_cuts_change_nothing(options, monkeypatch):
    outcomes = []
    for always in (False, True):
        take_short_cuts(monkeypatch, always)
        selector = td.Selector(range(N), range(S), seed=0, **options)
        outcomes.append((play(selector, 40), selector.leaderboard()))
    (plain_questions, plain), (quick_questions, quick) = outcomes
    assert quick_questions == plain_questions
    pd.testing.assert_frame_equal(quick, plain, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:(Model|Shard) .* (scored|gave) nan")
def test_a_run_with_the_short_cuts_resumes_exactly(monkeypatch):
    take_short_cuts(monkeypatch, always=True)
    first, second = (td.Selector(range(N), range(S), half_life=8, seed=0) for _ in range(2))
    play(first, 7)
    second.load_state_dict(first.state_dict())
    assert play(first, 4) == play(second, 4)
    assert_same_state(first.state_dict(), second.state_dict())
    pd.testing.assert_frame_equal(first.leaderboard(), second.leaderboard(), check_exact=True)


MEANS = st.floats() | st.sampled_from([0.0, 1.0])


@given(st.lists(st.tuples(st.booleans(), MEANS, st.booleans()), min_size=1, max_size=20))
def test_many_models_are_ranked_as_by_a_stable_sort(models):
    copies = plan._MANY_MODELS // len(models) + 1
    failed, means, incumbent = map(np.array, zip(*models * copies, strict=True))
    expected = np.lexsort((~incumbent, means, failed))
    assert (plan._order(failed, means, incumbent) == expected).all()
