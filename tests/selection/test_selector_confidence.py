"""`decided` is true only with cause, and `pick` holds against an adversary."""

import itertools
import math
import runpy

import numpy as np
import pytest
import torch

import torchdewa as td
from tests.helpers.paths import ROOT
from tests.helpers.races import most_wrong

pytestmark = pytest.mark.filterwarnings("ignore:(Model|Shard)")
HARD = ["Gaussian noise", "0 or 1, at 1%", "0 or 1, at 50%", "exponential against constant"]
HARD += ["log-normal", "unequal weights, opposed shards", "5% NaN"]
SKEWED = ["log-normal against constant", "0 or 1 at 2%, against constant"]


@pytest.fixture
def ever_decided(monkeypatch):
    folder = ROOT / "benchmarks"
    monkeypatch.syspath_prepend(folder)
    return runpy.run_path(str(folder / "confidence.py"))["ever_decided"]


def has_too_many_wrong(trial, runs=60):
    wrong = itertools.accumulate(trial(1000 + seed) for seed in range(runs))
    return any(count > most_wrong(runs, 0.95) for count in wrong)


@pytest.mark.slow
@pytest.mark.parametrize("half_life", [None, 10])
@pytest.mark.parametrize("case", HARD + SKEWED)
def test_equal_models_are_seldom_decided(case, half_life, ever_decided):
    assert not has_too_many_wrong(lambda seed: ever_decided(case, half_life, seed, 80))


@pytest.mark.slow
@pytest.mark.parametrize("half_life", [None, 10])
@pytest.mark.parametrize("case", SKEWED)
def test_the_skewed_cases_would_notice_ten_times_the_risk(case, half_life, ever_decided):
    assert has_too_many_wrong(lambda seed: ever_decided(case, half_life, seed, 80, confidence=0.5))


@pytest.mark.slow
def test_a_long_run_with_a_short_memory_does_not_get_a_new_try_for_each_half_life(ever_decided):
    runs = 20
    wrong = sum(ever_decided("Gaussian noise", 10, seed, 1000, 0.5) for seed in range(runs))
    assert wrong <= most_wrong(runs, 0.5)


@pytest.mark.parametrize("risk", [1e-4, 1e-6])
def test_a_run_of_like_differences_decides_no_sooner_than_a_sign_test(risk):
    """Between equal models, a fair coin gives k like differences with a chance of 2 / 2^k."""
    selector = td.Selector([0.2, 0.7], [0], lambda m, _: m, 1.0, confidence=1 - risk, seed=0)
    selector.run(100)
    assert selector.decided and 2 / 2**selector.rounds <= risk


@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.999])
def test_an_interval_is_little_wider_than_robbins_s_for_a_known_variance(confidence, rounds=400):
    generator = np.random.default_rng(0)
    selector = td.Selector(
        [0, 1], [0], lambda i, _: generator.normal(0.5 * i), 1.0, confidence=confidence, seed=0
    )
    for _ in range(rounds):
        selector.step()
    board = selector.leaderboard()
    looks = math.log((1 + rounds / 20) / (1 - confidence) ** 2)
    closed_form = math.sqrt(2 * (rounds + 20) * looks) / rounds
    # The measured deviation has a relative error of 1 / sqrt(2 * rounds), which is 3.5%.
    assert 0.9 < (board.high[1] - board.behind[1]) / closed_form < 1.4


def test_a_model_within_the_tolerance_is_tied_and_not_beaten():
    selector = td.Selector([0.2, 0.2, 0.9], [0], lambda m, _: m, 1.0, tolerance=0.05, seed=0)
    selector.run(50)
    assert selector.leaderboard().status.tolist() == ["best", "tied", "beaten"]


def noisy(seed, means, failing=0.0, **options):
    generator = np.random.default_rng(seed)

    def score(mean, shard):
        return math.nan if generator.random() < failing else generator.normal(mean + shard, 0.05)

    return td.Selector(means, range(4), score, 0.25, seed=seed, **options)


@pytest.mark.parametrize("half_life", [None, 5, 40])
@pytest.mark.parametrize("failing", [0, 0.01, 0.1])
def test_a_clear_winner_is_decided(half_life, failing):
    for seed in range(4):
        selector = noisy(seed, [0.3, 0.1, 0.3, 0.35], failing, half_life=half_life)
        assert selector.run(100) == 1 and selector.decided


def test_a_stray_failure_neither_dethrones_the_best_nor_decides_against_it():
    def score(model, shard):
        return math.nan if model == 0.1 and selector.rounds in down else model

    selector, down = td.Selector([0.1, 0.2, 0.3], [0], score, 1.0, seed=0), {20, 30, 31, 32, 33}
    served = [(selector.step(), selector.decided) for _ in range(36)]
    assert served[19:22] == [(0, True)] * 3 and served[35] == (0, True)
    assert served[33] == (1, False) and selector.leaderboard().failures[0] == 5


def test_a_model_that_keeps_failing_on_one_shard_is_given_up():
    def score(model, shard):
        return math.nan if (model, shard) == (0.1, 2) else model

    selector = td.Selector([0.1, 0.2, 0.3], range(3), score, 0.5, seed=0)
    assert selector.run(50) == 1 and selector.decided
    assert selector.leaderboard().status.tolist() == ["best", "beaten", "failed"]


@pytest.mark.parametrize("aggregation", ["mean", "worst"])
def test_a_shard_that_was_never_heard_holds_the_decision_up(aggregation):
    selector = td.Selector([0.1, 0.9], ["here", "away"], None, 1.0, aggregation=aggregation)
    for _ in range(40):
        selector.tell({0: {i: 0.1 + i for i in selector.ask().get(0, [])}})
    assert selector.best == 0 and not selector.decided


def test_a_tolerance_ends_a_tie():
    tied, strict = noisy(0, [0.2, 0.2], tolerance=0.05), noisy(0, [0.2, 0.2])
    tied.run(150), strict.run(150)
    assert tied.decided and tied.rounds < 150 == strict.rounds and not strict.decided


def test_scores_that_are_all_0_so_far_leave_room_for_a_rare_1():
    selector = td.Selector([0, 1], range(50), lambda i, j: 0, 1.0, tolerance=0.01)
    selector.step()
    assert selector.leaderboard().high[1] >= 3 / 50 - 1e-9 and not selector.decided
    assert selector.run(20) == 0 and selector.decided


def regret_of_pick(days, seed, n=6, s=3):
    """The adversary knows the odds of the pick, which it estimates from the last 20."""
    selector, adversary = td.Selector(range(n), range(s), seed=seed), td.streams.leader_adversary(s)
    totals, paid, picks = np.zeros(n), np.zeros(2), []
    for _ in range(days):
        odds = np.bincount([*picks[-20:], *[selector.best] * 21], minlength=n)
        costs = s * adversary(torch.tensor(odds / odds.sum())).numpy()
        picks.append(selector.pick)
        totals += costs[:, 0]
        paid += costs[[picks[-1], selector.best], 0]
        selector.tell({j: {i: costs[i, j] for i in own} for j, own in selector.ask().items()})
    return paid - totals.min()


@pytest.mark.slow
def test_the_regret_of_pick_grows_as_the_root_of_the_days_and_that_of_best_does_not(seeds=6):
    short, long = (np.array([regret_of_pick(t, k) for k in range(seeds)]) for t in (500, 8000))
    excess = long[:, 0] - 4 * short[:, 0]  # Sixteen times the days.
    assert excess.mean() <= 3 * excess.std(ddof=1) / math.sqrt(seeds)
    assert long[:, 1].mean() > 14 * short[:, 1].mean() and long[:, 0].max() < 0.2 * 8000
