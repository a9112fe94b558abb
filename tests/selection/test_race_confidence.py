"""A Race or a Gate is wrong no more often than its confidence allows, where that is hardest.

Each trial plays one seeded case, and gives whether the verdict was wrong.
"""

import itertools
import math
import random

import numpy as np
import pytest

import torchdewa as td
from tests.helpers.races import gate_on, most_wrong, race_on, table_of, with_errors
from tests.helpers.zoo import assert_mean
from torchdewa.selection.race.about import about_for
from torchdewa.selection.race.betting import bet
from torchdewa.selection.race.betting.ledger import ALONE, Block, Claim, Ledger, PairedTerms
from torchdewa.selection.race.betting.row import Row
from torchdewa.selection.race.plans.plan import ContestPlan
from torchdewa.selection.race.plans.strata import Strata

pytestmark = pytest.mark.filterwarnings("ignore:`run` scored nothing", "ignore:Model . gave a NaN")
CONFIDENCE = 0.9


def test_the_lone_bet_is_fair_however_poor_the_guesses(runs=3000):
    """At the true total, the wealth has a mean of 1."""
    costs = np.random.default_rng(0).exponential(size=(2, 48)) ** 2
    champion = Row(1, dict(enumerate(costs[0])))
    strata = Strata(48, [champion])
    strata.learn_prior(strata.sums(*champion.known())[None])
    wealth = []
    for seed in range(runs):
        rival = Row(2, {})
        ledger = Ledger(rival, {}, math.inf, about_for("test set", 48, None))
        ledger.judge(Claim(bar=costs[1].sum()))
        generator = random.Random(seed)
        for _ in range(2):
            ledger.append(block := Block(ALONE, *strata.draw(rival, 5, costs[1].sum(), generator)))
            for example in reversed(block.cells):
                rival.answer(example, costs[1, example])
                ledger.settle()
        wealth.append(math.exp(ledger.balance.wealth))
    assert_mean(wealth, 1)
    assert np.std(wealth) > 0.3


@pytest.mark.parametrize("about", ["test set", "population", "reruns"])
def test_the_paired_bet_is_exactly_fair_over_all_orders(about):
    """At the true gap, the wealth has a mean of 1, also beside two examples that are known."""
    own, theirs = np.random.default_rng(0).choice([0, 0.5, 3], (2, 7))
    rows = {1: Row(1, dict(enumerate(own))), 2: Row(2, dict(enumerate(theirs)))}
    gap = (own - theirs).mean()
    orders = itertools.product(range(7), repeat=3)
    if about == "test set":
        orders = itertools.permutations(range(2, 7), 4)
    wealth = []
    for order in orders:
        ledger = Ledger(rows[1], rows, 3.0, about_for(about, 7, None))
        ledger.judge(Claim(frozenset([2]), gap))
        ledger.append(Block(2, [0, 1]))
        ledger.append(Block(2, order, PairedTerms(gap, 3.0, 5)))
        ledger.settle()
        wealth.append(math.exp(ledger.balance.wealth))
    assert np.mean(wealth) == pytest.approx(1, abs=1e-12) and np.std(wealth) > 0.3


def test_the_bet_on_groups_of_unequal_sizes_is_exactly_fair():
    """Each draw is any of three kinds of group. The gap is that of the mean over examples."""
    kinds = [[1, 0.5, 1, 1], [-1], [-0.5, 0]]  # The differences in each.
    gap = np.mean(np.concatenate(kinds))
    differences = np.concatenate(kinds * 3)
    group_of = np.repeat(range(9), [len(kind) for kind in kinds] * 3)
    about = about_for("population", len(group_of), group_of)
    rows = {k: Row(k, dict(enumerate((s * differences).clip(0)))) for k, s in [(1, 1), (2, -1)]}
    wealth = []
    for order in itertools.product(range(3), range(3, 6), range(6, 9)):
        ledger = Ledger(rows[1], rows, 1.0, about)
        ledger.judge(Claim(frozenset([2]), gap))
        cells = [cell for group in order for cell in about.examples_of(group)]
        ledger.append(Block(2, cells, PairedTerms(gap, 3.0, 12)))
        ledger.settle()
        wealth.append(math.exp(ledger.balance.wealth))
    assert np.mean(wealth) == pytest.approx(1, abs=1e-12) and np.std(wealth) > 0.3


def is_wrong(race, costs, tolerance=0.0):
    """Whether a model that is no winner is better than a winner by more than the tolerance."""
    means = np.mean(costs, 1)
    others = np.delete(means, race.winners)
    return race.decided and means[race.winners].max() > others.min() + tolerance + 1e-12


def race_trial(make, **options):
    def trial(seed):
        table = make(np.random.default_rng(seed))
        race = race_on(table, seed=seed, confidence=CONFIDENCE, **options)
        race.run()
        return is_wrong(race, ~table if table.dtype == bool else table, options.get("tolerance", 0))

    return trial


def gate_trial(make, wrong, **options):
    def trial(seed):
        table = make(np.random.default_rng(seed))
        gate = gate_on(table, seed=seed, confidence=CONFIDENCE, **options)
        gate.run()
        return gate.verdicts[1] == wrong

    return trial


def errors(size, *counts):
    return lambda generator: with_errors(generator, size, *counts)


def unbounded(make):
    """As costs with no worst score, which only a champion can settle."""
    return lambda generator: 1.0 - make(generator)


def rare_wins(generator):
    """The best is a little worse nearly everywhere."""
    table = np.full((3, 100), 1.0)
    table[1:, :2] = 12
    table[0, 2:] = 1.2
    return table


def rare_losses(generator):
    """Model 1 is a little better nearly everywhere, and is worse on the whole."""
    table = np.full((2, 200), 0.1)
    table[1] = 0.08
    table[1, :5] = 1
    return table


def heavy_tails(generator):
    table = generator.pareto(1.1, (5, 80))
    return table / table.sum(1, keepdims=True) * np.array([1, 1.01, 1.02, 1.02, 1.05])[:, None]


def many_near_twins(generator):
    return (generator.random(60) < 0.7) ^ (generator.random((16, 60)) < 0.05)


def chain_of_twins(generator):
    """Each is within the tolerance of the next, and only neighbours are. The worst leads first."""
    wrong = np.arange(100) < np.array([42, 40, 38, 36, 34, 32, 30])[:, None]
    wrong[:, 10:70] = generator.permuted(wrong[:, 10:70], axis=1)
    return ~wrong


def late_answers(front):
    """The answers that speak for the truth come last."""

    def trial(seed):
        table = with_errors(np.random.default_rng(seed), 80, 30, 31)
        contest = front(table, seed=seed, confidence=CONFIDENCE, workers=30)
        while asked := contest.ask():
            pairs = [(i, j) for i, own in asked.items() for j in own]
            misleading = [(i, j) for i, j in pairs if table[0, j] <= table[1, j]]
            for i, j in misleading or pairs:
                contest.tell({i: {j: table[i, j]}})
                if contest.decided:
                    break
        return contest.best == 1 if front is race_on else contest.verdicts[1] == "passed"

    return trial


def edited_on_what_was_seen(front):
    """The new prompt is right wherever the old one was scored, and is one example worse in all."""

    def trial(seed):
        generator = np.random.default_rng(seed)
        table = with_errors(generator, 100, 30, 60, 0)
        options = {"maximize": True, "seed": 0, "confidence": CONFIDENCE}
        first = front({"old": 0, "new": 1}, range(100), table.item, **options)
        first.run(0.25)
        unseen = np.setdiff1d(np.arange(100), first.scores().example)
        table[2, generator.choice(unseen, 31, replace=False)] = False
        second = front({"old": 0, "new": 2}, range(100), table.item, **options | {"seed": seed})
        second.load_state_dict(first.state_dict())
        return second.run() in ("new", True)

    return trial


def restarted_with_new_seeds(seed):
    """No restart is a second try at the bet."""
    table = with_errors(np.random.default_rng(seed), 60, 20, 21)
    saved = None
    for part in range(1, 5):
        race = race_on(table, seed=4 * seed + part, confidence=CONFIDENCE)
        if saved:
            race.load_state_dict(saved)
        race.run(part / 4)
        saved = race.state_dict()
    return is_wrong(race, ~table)


def on_new_draws(front, about, chances, **options):
    """Any verdict on equal models is wrong, and so is a pass just beyond the tolerance."""

    def trial(seed):
        generator = random.Random(seed)
        size, budget = (20, 5) if about == "reruns" else (100, 1)
        contest = front(
            chances,
            range(size),
            lambda chance, _: generator.random() < chance,
            **options | {"about": about, "maximize": True, "seed": seed, "confidence": CONFIDENCE},
        )
        passed = contest.run(budget)
        return contest.decided if front is td.Race else passed

    return trial


def on_documents(front, has_groups=True):
    """The questions of a document stand or fall together. The second model is 5 points worse."""

    def trial(seed):
        generator = np.random.default_rng(seed)
        table = (generator.random((2, 20)) < [[0.7], [0.65]]).repeat(10, axis=1)
        groups = np.arange(200) // 10 if has_groups else None
        options = {"about": "population", "tolerance": 0.02, "confidence": CONFIDENCE}
        contest = front(table, groups=groups, seed=seed, **options)
        return contest.run() == 1 and contest.decided

    return trial


def with_a_flaky_baseline(seed):
    """The baseline's calls fail just where they would have shown that it is the better one."""
    table = with_errors(np.random.default_rng(seed), 100, 20, 23) * 1.0
    table[0, np.flatnonzero(table[0] > table[1])[:3]] = math.nan
    options = {"maximize": True, "worst": 0, "tolerance": 0.02, "confidence": CONFIDENCE}
    return gate_on(table, seed=seed, **options).run()


TRIALS = {
    "race, one example ahead": race_trial(errors(80, 31, 30)),
    "race, one example ahead of five": race_trial(errors(80, 30, 30, 30, 29, 30, 30)),
    "race, one example ahead, unbounded": race_trial(unbounded(errors(80, 30, 30, 29, 30))),
    "race, rare errors": race_trial(errors(150, 4, 3)),
    "race, rare wins": race_trial(rare_wins),
    "race, rare losses": race_trial(rare_losses, worst=1),
    "race, heavy tails": race_trial(heavy_tails),
    "race, many near twins": race_trial(many_near_twins),
    "race, past the tolerance": race_trial(errors(100, 36, 36, 30, 37), tolerance=0.05),
    "race, a chain of twins": race_trial(chain_of_twins, tolerance=0.03),
    "race, a chain, unbounded": race_trial(unbounded(chain_of_twins), tolerance=0.019),
    "race, a top 2": race_trial(errors(60, 20, 20, 21, 21, 21), top=2),
    "race, late answers": late_answers(race_on),
    "race, stored scores": edited_on_what_was_seen(td.Race),
    "race, restarts": restarted_with_new_seeds,
    "race, ties in reruns": on_new_draws(td.Race, "reruns", [0.6, 0.6]),
    "race, ties in the population": on_new_draws(td.Race, "population", [0.6, 0.6]),
    "race, a top 2 with ties": on_new_draws(td.Race, "population", [0.9, 0.5, 0.5], top=2),
    "gate, one example past": gate_trial(errors(100, 30, 33), "passed", tolerance=0.02),
    "gate, just at the margin": gate_trial(errors(100, 30, 32), "failed", tolerance=0.02),
    "gate, a tie": gate_trial(errors(100, 30, 30), "failed"),
    "gate, a tie, unbounded": gate_trial(unbounded(errors(300, 90, 90)), "failed"),
    "gate, rare losses": gate_trial(rare_losses, "passed", worst=1),
    "gate, late answers": late_answers(gate_on),
    "gate, stored scores": edited_on_what_was_seen(td.Gate),
    "race, documents": on_documents(race_on),
    "gate, documents": on_documents(gate_on),
    "gate, a flaky baseline": with_a_flaky_baseline,
    "gate, reruns": on_new_draws(td.Gate, "reruns", [0.7, 0.679], tolerance=0.02),
    "gate, population": on_new_draws(td.Gate, "population", [1.0, 0.979], tolerance=0.02),
}


def has_too_many_wrong(trial, runs=200):
    """Whether more than `most_wrong` of the runs are wrong.

    It stops early once the runs so far are 1,000 times likelier at the risk than at twice the
    risk. By Wald's inequality, that adds at most 0.001 to the chance of missing such a fault.
    """
    risk = 1 - CONFIDENCE
    wrong = 0
    for seed in range(runs):
        wrong += int(trial(seed))
        if wrong > most_wrong(runs, CONFIDENCE):
            return True
        right = seed + 1 - wrong
        if ((1 - risk) / (1 - 2 * risk)) ** right / 2**wrong > 1000:
            break
    return False


@pytest.mark.slow
@pytest.mark.parametrize("trial", TRIALS.values(), ids=TRIALS)
def test_wrong_verdicts_stay_within_the_risk(trial):
    assert not has_too_many_wrong(trial)


@pytest.mark.slow
@pytest.mark.parametrize("trial", TRIALS.values(), ids=TRIALS)
def test_each_trial_would_notice_a_looser_threshold(trial, monkeypatch):
    monkeypatch.setattr(bet, "goal", lambda confidence, claims=1: math.log(1.02))
    assert has_too_many_wrong(trial)


@pytest.mark.slow
def test_documents_do_mislead_a_gate_that_is_not_told_of_them():
    assert has_too_many_wrong(on_documents(gate_on, has_groups=False))


@pytest.mark.parametrize(
    ("options", "bets"),
    [
        ({}, 1),
        ({"top": 3}, 3),
        ({"about": "population", "tolerance": 0.01}, 1),
        ({"about": "population", "tolerance": 0.01, "top": 3}, 3 * 5),
        ({"about": "population", "top": 3}, 2 * 3 * 5),
    ],
    ids=str,
)
def test_the_risk_is_split_among_the_bets_that_could_make_the_answer_wrong(
    options, bets, monkeypatch
):
    """The counts are those of docs/methods.md. The trials have too much slack to check them."""
    goals = set()
    has_paid = ContestPlan._has_paid

    def watched(plan, ledger):
        goals.add(plan._goal)
        return has_paid(plan, ledger)

    monkeypatch.setattr(ContestPlan, "_has_paid", watched)
    race_on(table_of(8), confidence=CONFIDENCE, **options).run()
    (goal,) = goals
    assert math.exp(-goal) == pytest.approx((1 - CONFIDENCE) / bets)


def test_identical_models_are_decided_and_a_tolerance_makes_that_cheap():
    table = np.tile(table_of(1, 1000), (8, 1))
    strict = race_on(table)
    loose = race_on(table, tolerance=0.03)
    for race in (strict, loose):
        race.run()
        assert race.decided
    assert loose.scored < strict.scored / 2 and strict.scored < 0.9 * table.size
