"""Calls of a Race or a Gate that raise, or give no number."""

import collections
import math
import random

import numpy as np
import pytest

import torchdewa as td
from tests.helpers.races import Counted, gate_on, most_wrong, race_on, table_of, with_errors

pytestmark = pytest.mark.filterwarnings("ignore:Model . (gave a NaN|raised)")


@pytest.mark.parametrize("workers", [1, 4])
def test_a_call_that_raises_loses_nothing_and_names_its_model_and_example(workers):
    def score(model, example):
        if coin.random() < 0.02:
            raise KeyError(model, example)
        return counted(model, example)

    table = table_of()
    counted = Counted(table)
    coin = random.Random(0)
    race = race_on(table, score, workers=workers)
    faults = 0
    while not race.decided:
        try:
            race.run()
        except KeyError as error:
            faults += 1
            assert "model {} on example {}.".format(*error.args) in error.__notes__[0]
        assert race.scored == len(counted.calls)
    assert faults > 3 and race.best == 0 and set(counted.calls.values()) == {1}


@pytest.mark.parametrize("kind", [bool, float])
def test_stray_nans_are_tried_again_and_decide_nothing(kind, runs=12):
    def score(model, example):
        return math.nan if coin.random() < 0.01 else kind(table[model, example])

    coin = random.Random(0)
    wrong = 0
    for seed in range(runs):
        table = table_of(6, seed=seed)
        race = race_on(table, score, seed=seed)
        wrong += table[race.run()].sum() < table.sum(1).max()
        assert race.decided and not race.leaderboard().failures.any()
    assert wrong <= most_wrong(runs, 0.95)


@pytest.mark.parametrize(
    ("options", "estimate", "status"),
    [
        ({"error_score": 4.0, "worst": 8.0}, 0.2, "best"),
        ({"worst": 8.0}, 0.4, "best"),
        ({"worst": 8.0, "error_score": math.nan}, 0.4, "best"),
        ({}, 0.0, "failed"),
    ],
)
def test_a_nan_that_lasts_counts_as_the_error_score_or_the_worst_or_last(options, estimate, status):
    def score(model, example):
        calls[model, example] += 1
        return math.nan if (model, example) == (0, 5) else model

    calls = collections.Counter()
    race = td.Race([0, 0.41], range(20), score, confidence=1 - 1e-9, seed=0, **options)
    with pytest.warns(RuntimeWarning, match="Model 0 gave a NaN .* on example 5") as caught:
        race.run()
    board = race.leaderboard()
    assert len(caught) == 1 and calls[0, 5] == 3 and board.failures.tolist().count(1) == 1
    assert board.estimate[0] == pytest.approx(estimate, abs=0.03) and board.status[0] == status
    assert race.scores().cost.isna().sum() == 1 and str(race).endswith("1 call failed.")
    assert repr(race) == f"<Race: leader {race.best}, 1 of 2 still in, {race.scored} scored>"


def test_without_a_bound_a_failure_is_worse_than_any_number():
    table = 1.0 - table_of()
    table[0, table[0] == 1] = math.nan  # It fails just where it would be wrong.
    table[5] = math.inf
    table[:, 7] = math.nan
    race = race_on(table)
    assert race.run() == 1 + np.nanmean(table[1:], 1).argmin() and race.decided
    board = race.leaderboard()
    assert set(board.index[-2:]) == {0, 5} and board.status[0] == "failed"
    assert board.failures.sum() == race.scores().cost.isna().sum() and race.scored < table.size / 2


@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize("kind", [bool, float])
def test_a_later_run_tries_lasting_failures_again(kind, workers, tmp_path):
    def score(model, example):
        return math.nan if model in down else kind(counted(model, example))

    table = table_of(3)
    counted = Counted(table)
    down = {0}
    options = {"checkpoint": tmp_path / "race.db", "workers": workers, "version": 1}
    assert race_on(table, score, **options).run() == 1
    down.clear()
    race = race_on(table, score, **options)
    assert race.run() == 0 and race.decided and not race.leaderboard().failures.any()
    assert set(counted.calls.values()) == {1}


@pytest.mark.parametrize("front", [race_on, gate_on])
@pytest.mark.parametrize("size", [3, 2000])
@pytest.mark.parametrize("options", [{}, {"worst": 0}, {"error_score": 0}])
def test_if_every_call_fails_it_stops_early_with_the_cause(options, size, front):
    def score(model, example):
        calls.append(model)
        if "error_score" in options:
            raise PermissionError("the key has expired")
        return math.nan

    calls = []
    contest = front(table_of(4, size), score, **options)
    cause = "the key has expired" if "error_score" in options else "gave NaN"
    with pytest.raises(RuntimeError, match=cause):
        contest.run()
    assert not contest.decided and str(contest).startswith("Undecided")
    assert len(calls) < 150


@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize("about", ["test set", "population", "reruns"])
@pytest.mark.parametrize("works_for", [0, 10])
@pytest.mark.parametrize("options", [{}, {"worst": 0}, {"error_score": 0}])
def test_a_baseline_that_is_down_passes_no_candidate(options, works_for, about, workers):
    def score(model, example):
        calls[model] += 1
        if model == 1 or calls[0] <= limit:
            return table[model, example]
        if "error_score" in options:
            raise ConnectionError
        return math.nan

    table = with_errors(np.random.default_rng(0), 2000, 200, 700)
    calls = collections.Counter()
    limit = works_for
    gate = gate_on(table, score, about=about, workers=workers, version=1, **options)
    assert gate.run() is False and gate.verdicts == {1: "unknown"} and calls.total() < 300
    assert "Calls failed for 0 (" in repr(gate)
    limit = math.inf
    assert not gate.run() and gate.verdicts == {1: "failed"}


def test_without_a_bound_a_baseline_that_is_down_passes_no_candidate_either():
    table = np.array([[math.nan] * 500, [0.7] * 500])
    gate = gate_on(table)
    assert not gate.run() and gate.verdicts == {1: "unknown"} and gate.scored < 100


@pytest.mark.parametrize("worst", [1, None])
def test_a_kind_error_score_does_not_pass_a_candidate_that_fails(worst):
    table = np.random.default_rng(0).random((2, 300))
    table[1, ::2] = math.nan
    gate = gate_on(table, error_score=0, worst=worst)
    assert not gate.run() and gate.verdicts == {1: "unknown"}


def test_a_few_failures_that_could_not_turn_the_verdict_let_a_candidate_pass():
    table = with_errors(np.random.default_rng(0), 300, 90, 80) * 1.0
    table[:, :3] = math.nan
    assert gate_on(table, maximize=True, worst=0, tolerance=0.02).run()


@pytest.mark.parametrize("kind", [bool, float])
def test_a_race_says_when_it_rests_on_a_rival_s_outage(kind):
    def score(model, example):
        return math.nan if model == 0 else kind(table[model, example])

    race = race_on(table := table_of(3), score)
    assert race.run() == 1 and "rests on counting the failed calls of 0 (" in str(race)


def test_an_outage_in_the_middle_passes_no_gate():
    def score(model, example):
        if len(counted.calls) >= limit:
            raise ConnectionError("no route")
        return counted(model, example)

    table = with_errors(np.random.default_rng(0), 2000, 400, 520)
    counted = Counted(table)
    limit = 20
    gate = gate_on(table, score, tolerance=0.02, error_score=0)
    with pytest.raises(RuntimeError, match=r"have all failed.*no route"):
        gate.run()
    limit = math.inf
    assert not gate.run() and gate.verdicts == {1: "failed"}


@pytest.mark.parametrize("batch_size", [None, 16])
def test_a_question_that_always_raises_counts_as_the_error_score_and_spares_its_batch(batch_size):
    def score(model, data):
        if 7 in np.atleast_1d(data):
            raise ValueError("too long")
        return table[model, data]

    table = with_errors(np.random.default_rng(0), 400, 100, 101)
    race = race_on(table, score, batch_size=batch_size, error_score=0, confidence=1 - 1e-9)
    race.run()
    paid = race.scores()
    assert race.decided and set(paid.example[paid.score.isna()]) == {7}
    assert race.leaderboard().failures.tolist() == [1, 1]


@pytest.mark.parametrize(("bad", "error"), [(None, TypeError), (-1.0, ValueError)])
def test_one_bad_value_does_not_discard_its_batch(bad, error):
    race = td.Race([1, 2], range(500), lambda _, batch: [bad] + [0.5] * 9, batch_size=10, seed=0)
    with pytest.raises(error, match="example"):
        race.run()
    assert race.scored == 9


def test_of_a_batch_only_the_nan_is_tried_again():
    def score(model, batch):
        batches.append(batch)
        return [math.nan if len(batches) == 1 and j == batch[3] else model for j in batch]

    batches = []
    td.Race([1, 2], range(500), score, batch_size=10, seed=0).run()
    assert batches[1] == [batches[0][3]]
