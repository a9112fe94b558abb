"""The Gate, as its users meet it."""

import asyncio
import math
import pickle
import random
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchdewa as td
from tests.helpers.races import Counted, gate_on, with_errors

TABLE = with_errors(np.random.default_rng(0), 1000, 200, 120, 400, 150)


@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize("about", ["test set", "population", "reruns"])
def test_each_candidate_gets_its_verdict(about, workers):
    gate = gate_on(TABLE, about=about, tolerance=0.02, workers=workers)
    assert gate.verdicts == dict.fromkeys([1, 2, 3], "unknown") and not gate.decided
    assert gate.run() is False and gate.decided and gate.scored < TABLE.size / 2
    assert gate.verdicts == {1: "passed", 2: "failed", 3: "passed"}
    assert "95% confidence for each verdict" in str(gate)
    board = gate.leaderboard()
    assert board.status.iloc[0] == "baseline" and board.status[2] == "failed"
    assert board.low[2] >= 0.02 >= board.high[1]
    gate.remove(2)
    assert gate.run() is True and gate.ask() == {}


def test_a_failed_assertion_gives_the_gap_its_interval_and_the_cost_within_pytest_s_limit():
    names = {"a" * 90: 0, "the new prompt, " * 9: 2}
    gate = td.Gate(names, range(1000), TABLE.item, tolerance=0.02, maximize=True, seed=0)
    with pytest.raises(AssertionError) as caught:
        assert gate.run(), gate
    message = str(caught.value).splitlines()[0]
    assert message == repr(gate) and f"from {gate.scored} of 2,000 scores" in message
    gap, low, high = map(
        float, re.search(r"failed: (\S+) worse.*?\((\S+) to (\S+)\)", message).groups()
    )
    assert 0.02 <= low < gap < high and low <= 0.2 <= high


def test_a_rerun_is_free_and_the_baseline_serves_later_candidates(tmp_path):
    def build(candidate, seed):
        options = {"baseline": "old", "maximize": True, "checkpoint": tmp_path / "evals.db"}
        return td.Gate({"new": candidate, "old": 0}, range(1000), score, seed=seed, **options)

    score = Counted(TABLE)
    for candidate, verdict in [(1, True), (2, False), (3, True)]:
        assert (gate := build(candidate, 0)).run() is verdict
        paid = len(score.calls)
        again = build(candidate, 1)
        assert again.run() is verdict and str(again) == str(gate) and len(score.calls) == paid
    assert set(score.calls.values()) == {1} and gate.baseline == "old"
    assert gate.leaderboard().scored["old"] > gate.leaderboard().scored["new"]


def test_stored_scores_can_settle_a_question_that_the_budget_has_no_room_for():
    full = gate_on(TABLE[:2] * 1.0, maximize=True)
    assert full.run() and full.scored == 2000  # With no worst score, a pass takes everything.
    gate = gate_on(TABLE[:2] * 1.0, maximize=True, worst=0, about="population")
    gate.load_state_dict(full.state_dict())
    assert not gate.decided and gate.run() and gate.scored == 2000


def test_without_a_worst_score_a_poor_candidate_still_fails_early():
    gate = gate_on(1.0 - TABLE[[0, 2]])
    assert not gate.run() and gate.verdicts == {1: "failed"} and gate.scored < 1300


def test_unknown_says_how_much_more_would_settle_it():
    def build(size):
        return gate_on(table[:, :size], table.item, about="population", tolerance=0.02, seed=seed)

    ratios = []
    for seed in range(20):
        table = np.random.default_rng(seed).random((2, 4000)) < [[0.8], [0.85]]
        small = build(100)
        if not small.run() and not small.decided:
            guess = re.search(r"About ([\d,]+) more examples", str(small))[1].replace(",", "")
            large = build(4000)
            large.load_state_dict(small.state_dict())
            large.run()
            ratios.append(int(guess) / (large.scored / 2 - 100))
    assert len(ratios) > 10 and 1 / 2.5 < np.median(ratios) < 2.5


def test_reruns_say_how_many_more_and_exact_twins_ask_for_a_tolerance():
    coin = random.Random(0)
    options = {"about": "reruns", "maximize": True, "seed": 0}
    noisy = td.Gate(
        [0.7, 0.7], range(30), lambda p, _: coin.random() < p, tolerance=0.05, **options
    )
    assert not noisy.run(2) and noisy.scored == 120
    assert re.search(r"1 is unknown: .* About \d+ more reruns?", str(noisy))
    twins = td.Gate([1, 1], range(30), lambda _, x: x > 9, **options)
    assert not twins.run(3) and "a wider `tolerance`" in str(twins)


@pytest.mark.filterwarnings("ignore:Model . gave a NaN")
@given(
    rows=st.integers(1, 30).flatmap(
        lambda size: st.lists(
            st.lists(st.sampled_from([0, 0, 0.1, 0.3, 1, math.nan]), min_size=size, max_size=size),
            min_size=2,
            max_size=4,
        )
    ),
    worst=st.sampled_from([None, 1]),
    tolerance=st.sampled_from([0, 0.1]),
    coin=st.randoms(use_true_random=True),
)
def test_with_next_to_no_risk_it_agrees_with_scoring_everything(rows, worst, tolerance, coin):
    table = np.array(rows, float)
    table[0, 0] = 0
    gate = gate_on(table, worst=worst, tolerance=tolerance, confidence=1 - 1e-9, workers=3)
    while asked := gate.ask():
        pairs = [(i, j) for i, own in asked.items() for j in own]
        for i, j in coin.sample(pairs, coin.randint(1, len(pairs))):
            gate.tell({i: {j: table[i, j]}})
    room = tolerance * table.shape[1] + 1e-9
    failures = np.isnan(table).sum(1)
    least = np.nansum(table, 1)
    most = np.nan_to_num(table, nan=worst or math.inf).sum(1)
    for i in range(1, len(table)):
        if worst is None:  # Fewer failures come first then.
            fails = (failures[i], least[i]) > (failures[0], least[0] + room)
        else:
            fails = most[i] > most[0] + room
        passes = most[i] <= least[0] + room
        if gate.scores().cost.notna().any():
            assert gate.verdicts[i] == ("passed" if passes else "failed" if fails else "unknown")


def test_it_has_a_race_s_other_members(tmp_path):
    async def score(model, example):
        return TABLE[model, example]

    options = {"maximize": True, "tolerance": 0.02}
    gate = gate_on(TABLE[:2], score, log_dir=tmp_path, workers=4, **options)
    assert asyncio.run(gate.run_async(progress=True)) and gate.metrics()["gate/decided"] == 1
    assert "behind the baseline" in gate.plot().axes[0].get_xlabel()
    copied = pickle.loads(pickle.dumps(td.Gate(range(2), range(1000), **options)))
    copied.load_state_dict(gate.state_dict())
    assert copied.verdicts == {1: "passed"} and copied.scores().equals(gate.scores())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: td.Gate({"a": 1, "b": 2}, [1], baseline="c"), "got 'c'. The names are 'a', 'b'"),
        (lambda: td.Gate([1], [1]), "at least one candidate"),
        (lambda: td.Gate([1, 2], [1]).remove(0), "is the baseline"),
        (lambda: td.Gate([1, 2], [1]).remove(1), "the only candidate"),
        (lambda: td.Gate([1, 2], [1], max).run(2), "`budget` is a share"),
    ],
)
def test_wrong_use(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.filterwarnings("ignore:`run` scored nothing")
def test_draws_from_before_the_first_score_are_asked_again_after_a_restart(tmp_path):
    gate_on(TABLE[:2, :1], checkpoint=tmp_path / "evals.db").run(0.1)
    gate = gate_on(TABLE[:2, :1], checkpoint=tmp_path / "evals.db")
    gate.run()
    assert gate.decided
