"""The Race, as its users meet it."""

import asyncio
import collections
import heapq
import io
import itertools
import math
import random
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdewa as td
from tests.helpers.events import read_run
from tests.helpers.races import Counted, race_on, table_of, with_errors


@pytest.mark.filterwarnings("ignore:`run` scored nothing")
@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize("batch_size", [None, 8])
def test_it_proves_the_best_within_each_budget_and_scores_nothing_twice(batch_size, workers):
    score = Counted(table := table_of() * 1.0)
    race = race_on(table, score, maximize=True, batch_size=batch_size, workers=workers)
    assert (race.best, race.decided) == (0, False) and set(race.leaderboard().status) == {"new"}
    for budget in (0.001, 0.033, 0.033, 0.02, 0.1):
        before = race.scored
        race.run(budget)
        assert race.scored == len(score.calls) == max(int(budget * table.size), before)
    assert race.run() == race.run() == 0 and race.decided and race.ask() == {}
    assert set(score.calls.values()) == {1} and race.scored < 0.4 * table.size
    board, paid = race.leaderboard(), race.scores()
    assert board.status.tolist() == ["best"] + ["beaten"] * 11 and (board.low >= 0).all()
    assert board.estimate[0] == pytest.approx(table[0].mean()) and board.scored.sum() == len(paid)
    assert (table[paid.model, paid.example] == paid.score).all()
    gaps = table[0].mean() - table.mean(1)[board.index]
    assert ((board.low <= gaps) & (gaps <= board.high)).sum() >= 11


def test_a_newcomer_is_cheap_and_a_removed_champion_is_replaced():
    score = Counted(table := table_of())
    race = td.Race({i: i for i in range(1, 11)}, range(300), score, maximize=True, seed=0)
    means, before = table.mean(1), race.run() and race.scored
    race.add("poor", 11)
    assert not race.decided and race.run() == 1 + means[1:].argmax() and race.scored < before + 40
    race.add("new", 0)
    assert race.run() == "new"
    race.remove("new")
    assert race.run() == 1 + means[1:].argmax()
    race.add("new", 0)
    assert race.best == "new" and race.decided and set(score.calls.values()) == {1}
    race.remove("new")
    race.add("new", 10)
    assert race.leaderboard().scored["new"] == 0


def test_examples_are_read_only_where_they_are_scored():
    class Rows(torch.utils.data.Dataset):
        def __len__(self):
            return 10**6

        def __getitem__(self, place):
            read.add(place)
            return place

    read = set()
    race = td.Race([1, 2, 3], Rows(), lambda model, x: x % model, seed=0)
    assert race.run(1e-4) == 0 and read == set(race.scores().example)


@pytest.mark.parametrize("kind", [dict, pd.Series, pd.DataFrame, iter])
def test_any_collection_of_examples_will_do(kind):
    given = {f"q{k}": k for k in range(30)}
    examples = {pd.DataFrame: pd.DataFrame({"x": range(30)}), iter: iter(range(30))}.get(kind)
    examples = kind(given) if examples is None else examples
    race = td.Race({"far": 99, "near": 15}, examples, lambda m, x: abs(m - np.sum(x)), seed=0)
    assert race.run() == "near" and race.leaderboard().estimate.iloc[0] == 7.5


def test_without_a_bound_only_scoring_everything_decides():
    table = np.random.default_rng(0).normal(size=(4, 30)) + np.arange(4)[:, None] * 5
    race = race_on(table, perfect=-math.inf)
    assert race.run() == 0 and race.scored == table.size
    assert race.leaderboard().estimate.tolist() == pytest.approx(table.mean(1))


def test_async_scores_keep_the_workers_busy():
    async def score(model, example):
        busy.append(busy[-1] + 1)
        for _ in range(20 + example * 7 % 40):  # Turns of the loop, so that no clock matters.
            await asyncio.sleep(0)
        busy.append(busy[-1] - 1)
        return table[model, example]

    table, busy = table_of(), [0]
    assert asyncio.run(race_on(table, score, workers=8).run_async()) == 0
    assert max(busy) == 8 and np.median(busy) >= 5


@pytest.mark.filterwarnings("ignore:Model . gave a NaN")
@given(
    table=st.integers(1, 16).flatmap(
        lambda size: st.lists(
            st.lists(st.sampled_from([0, 0, 1, 2.5, math.nan]), min_size=size, max_size=size),
            min_size=2,
            max_size=5,
        )
    ),
    coin=st.randoms(use_true_random=True),
)
def test_any_part_may_be_told_in_any_order_and_across_restarts(table, coin):
    table = np.array(table)
    told = collections.Counter()
    tries = np.where(np.isnan(table), 3, 1)
    race = race_on(table, confidence=1 - 1e-9, workers=7)
    while asked := race.ask():
        pairs = {(i, j) for i, own in asked.items() for j in own}
        assert asked == race.ask() and all(told[pair] < tries[pair] for pair in pairs)
        for i, j in coin.sample(sorted(pairs), coin.randint(1, len(pairs))):
            assert race.tell({i: {j: table[i, j]}}) == race.leaderboard().index[0]
            told[i, j] += 1
        if coin.random() < 0.3:
            torch.save(race.state_dict(), file := io.BytesIO())
            race = race_on(table, confidence=1 - 1e-9, workers=7, seed=1)
            race.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    standing = list(zip(np.isnan(table).sum(1), np.nansum(table, 1), strict=True))
    assert race.scored == sum(count == tries[pair] for pair, count in told.items())
    assert race.decided == race.scores().cost.notna().any()
    assert standing[race.best] == min(standing)


def test_it_shows_a_bar_a_picture_and_curves(tmp_path, capsys):
    table = table_of(4)
    names = {"$x^$": 0, "b": 1, "c": 2, "d": 3}
    race = td.Race(names, range(300), table.item, maximize=True, seed=0, log_dir=tmp_path)
    race.run(progress=True)
    assert f"{race.scored / 12:.1f}% of the pairs" in (shown := capsys.readouterr().err)
    assert "leader $x^$, 1 of 4 still in" in shown
    assert read_run(tmp_path)["race/decided"][race.scored] == 1
    figure = race.plot(tmp_path / "race.png")
    gaps, counts = figure.axes
    board = race.leaderboard()
    assert gaps.get_yticklabels()[0].get_text() == "$x^$"
    assert [patch.get_width() for patch in counts.patches] == board.scored.tolist()
    texts = "".join(text.get_text() for text in gaps.texts)
    assert f"{board.estimate.iloc[0]:.3g} ({board.estimate_low.iloc[0]:.2g} to" in texts
    assert figure.texts[0].get_text().replace("\n", " ") == str(race)
    assert counts.get_xlabel() == "times scored"


def test_long_names_are_cut_with_a_mark_and_all_fits_80_columns(capsys, monkeypatch):
    names = {f"meta-llama/Llama-3.1-70B-Instruct, with the prompt of day {k}": k for k in range(4)}
    race = td.Race(names, range(300), table_of(4).item, maximize=True, seed=0)
    monkeypatch.setenv("TQDM_NCOLS", "80")
    race.run(progress=True)
    bar = capsys.readouterr().err.strip().split("\r")[-1]
    assert len(bar) <= 80 and bar.endswith("day 0, 1 of 4 still in")
    for board in (race.leaderboard(), race.leaderboard().round(2)):
        header, _, *rows = repr(board).splitlines()
        assert header.split() == "estimate behind (low to high) scored status".split()
        assert all(len(row) <= 80 and "…" in row for row in rows) and "day 0" in rows[0]
    assert board.index[0] in names and "low" in repr(board[["low"]])
    label = race.plot().axes[0].get_yticklabels()[0].get_text()
    assert "…" in label and label.endswith("day 0")


@pytest.mark.parametrize("kind", [bool, float])
def test_a_twin_or_a_model_ahead_within_the_tolerance_is_tied_and_not_beaten(kind):
    right = np.tile(np.arange(400) >= 80, (3, 1))
    right[2, :300] = False
    race = race_on(right.astype(kind), maximize=True)
    race.run()
    assert race.leaderboard().status.tolist() == ["best", "tied", "beaten"]
    assert "no lead over" in str(race)
    level = race_on(with_errors(np.random.default_rng(0), 400, 80, 80).astype(kind), maximize=True)
    level.run()
    assert level.leaderboard().status.tolist() == ["best", "tied"]
    right[1, :4] = True
    for seed in range(10):
        race = race_on(right.astype(kind), maximize=True, tolerance=0.05, seed=seed)
        race.run()
        board = race.leaderboard()
        assert (board.behind[board.status == "beaten"] > 0).all()
        assert ((board.low <= board.behind) & (board.behind <= board.high)).all()
        assert board.status[2] == "beaten" and set(board.status[[0, 1]]) == {"best", "tied"}


def test_no_estimate_lies_beyond_the_possible_scores():
    right = with_errors(np.random.default_rng(0), 300, 60, 61, 300, 300, 300, 300)
    for seed in range(5):
        race = race_on(right, seed=seed)
        race.run()
        assert race.leaderboard().estimate.between(0, 1).all()


def test_the_verdict_says_whether_the_lead_is_significant_beyond_the_test_set():
    generator = np.random.default_rng(0)
    clear = race_on(with_errors(generator, 400, 40, 200))
    assert str(clear) == "Undecided: nothing is scored yet."
    clear.run()
    assert str(clear).startswith("0 is the best of 2 on these 400 examples (95% confidence, from")
    assert "would likely hold on new examples" in str(clear)
    close = race_on(with_errors(generator, 400, 100, 103))
    close.run(0.1)
    assert re.match(r"Undecided .* from 80 of 800 scores.* about 720 more scores", str(close))
    close.run()
    assert close.decided and "too close to be significant for new examples" in str(close)


def test_two_models_are_decided_with_neither_in_full_if_the_worst_score_is_known():
    right = with_errors(np.random.default_rng(0), 1000, 200, 400)
    forms = [bool, np.bool_, np.atleast_1d, torch.tensor]
    implied = [race_on(right, lambda *pair, form=form: form(right[pair])) for form in forms]
    batched = race_on(right, lambda i, batch: torch.tensor(right[i, batch]), batch_size=8)
    given = race_on(right * 5.0, maximize=True, perfect=5, worst=0)
    as_costs = race_on(3.0 - right, perfect=2, worst=3)
    for race in (*implied, batched, given, as_costs):
        assert race.run() == 0 and race.decided and race.scored < 600
        assert abs(race.leaderboard().behind[1] / (5 if race is given else 1) - 0.2) < 0.2
    assert 2 < as_costs.leaderboard().estimate[0] < 2.4
    unknown = race_on(right * 1.0, maximize=True)
    assert unknown.run() == 0 and unknown.leaderboard().scored[0] == 1000


def test_a_number_among_bools_that_is_worse_than_any_takes_their_bound_away():
    def score(model, example):
        return -50 if (model, example % 20) == (0, 0) else example % (model + 2) > 0 or model == 0

    race = td.Race([0, 1], range(200), score, maximize=True, confidence=1 - 1e-9, seed=0)
    with pytest.warns(RuntimeWarning, match="Give it as `worst`"):
        assert race.run() == 1


@pytest.mark.parametrize("about", ["test set", "population", "reruns"])
def test_a_top_k(about):
    table = with_errors(np.random.default_rng(1), 600, 330, 60, 360, 90, 400, 30, 450, 500)
    race = race_on(table, top=3, about=about)
    race.run()
    assert race.decided and sorted(race.winners) == [1, 3, 5] and race.best == race.winners[0]
    assert race.scored < 0.6 * table.size and "are the best 3 of 8" in str(race)
    assert race.leaderboard().status.tolist() == ["best"] * 3 + ["beaten"] * 5
    assert race.leaderboard().index[:3].tolist() == race.winners


def test_reruns_are_new_scores_and_may_pass_the_size_of_the_table(tmp_path):
    def build(chances):
        options = {"about": "reruns", "maximize": True, "checkpoint": tmp_path / "race.db"}
        return td.Race(chances, range(20), score, seed=0, **options)

    def score(chance, example):
        calls.append(chance)
        return generator.random() < chance

    generator = random.Random(0)
    calls = []
    race = build({"a": 0.5, "b": 0.62})
    race.run(0.5)
    assert len(calls) == 20 and not race.decided
    assert race.run(200) == "b" and race.decided and len(calls) == race.scored > 40
    assert len(race.scores()) == race.scored and "over reruns of these 20" in str(race)
    again = build({"a": 0.5, "b": 0.62})
    assert again.decided and again.run(200) == "b" and len(calls) == race.scored


def test_reruns_can_be_asked_and_told():
    race = td.Race([0.2, 0.8], range(3), about="reruns", maximize=True, seed=0, workers=8)
    generator = random.Random(0)
    while asked := race.ask():
        assert all(len(set(own)) == len(own) for own in asked.values())
        race.tell({i: {j: generator.random() < race.models[i] for j in asked[i]} for i in asked})
    assert race.decided and race.best == 1 and race.scored > 6


def test_a_race_about_the_population_may_end_undecided_and_goes_on_with_more_examples(tmp_path):
    def build(size):
        options = {"about": "population", "checkpoint": tmp_path / "race.db", "maximize": True}
        return td.Race(range(2), range(size), score, seed=0, **options)

    score = Counted(np.array([np.arange(3000) % 5 > 0, np.arange(3000) % 7 > 1]))
    small = build(60)
    small.run()
    assert not small.decided and small.scored == 120
    assert 50 < int(re.search(r"About ([\d,]+) more ex", str(small))[1].replace(",", "")) < 2000
    with pytest.warns(RuntimeWarning, match="no example is left"):
        small.run()
    large = build(3000)
    assert large.run() == 0 and large.decided and set(score.calls.values()) == {1}


@pytest.mark.parametrize("kind", [bool, float])
@pytest.mark.parametrize("batch_size", [None, 130, 200])
def test_min_batch_keeps_the_loads_few_and_batches_come_in_the_test_set_s_order(kind, batch_size):
    def score(model, batch):
        calls.append((model, batch))
        return table[model, batch].astype(kind)

    table = table_of(10, 2000)
    calls = []
    questions = {f"q{j}": j for j in range(2000)}  # Sorted by name, q10 would come before q2.
    options = {"min_batch": 100, "batch_size": batch_size, "maximize": True, "seed": 0}
    race = td.Race(range(10), questions, score, **options)
    assert race.run() == 0 and race.scored < table.size / 2
    assert all(batch == sorted(batch) for _, batch in calls)
    left = dict.fromkeys(range(10), 2000)
    for model, batch in calls:
        assert min(100, left[model]) <= len(batch) <= (batch_size or 2000)
        left[model] -= len(batch)
    assert len(list(itertools.groupby(model for model, _ in calls))) <= 40


def test_a_run_that_could_score_nothing_says_so():
    race = race_on(table := table_of(), lambda i, batch: table[i, batch], min_batch=50)
    with pytest.warns(RuntimeWarning, match="allows 36 scores.*smaller `min_batch`"):
        race.run(0.01)
    assert race.scored == 0


def test_bools_with_no_direction_get_a_warning():
    right = table_of(3)
    with pytest.warns(RuntimeWarning, match="`maximize=True` if True means right") as caught:
        td.Race(range(3), range(300), right.item, seed=0).run()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert race_on(right, maximize=False).run() == 2
    assert len(caught) == 1


@pytest.mark.parametrize("kind", [bool, float])
@pytest.mark.parametrize(
    "n", [2, pytest.param(5, marks=pytest.mark.slow), pytest.param(40, marks=pytest.mark.slow)]
)
def test_one_slow_call_does_not_raise_the_bill(n, kind):
    """The time is simulated. Each call takes 1, but for one of the runner-up or the best."""

    def bill(seed, slow_model):
        table = table_of(n, 1000, seed).astype(kind)
        race = race_on(table, maximize=True, seed=seed, workers=16)
        return simulate(race, table, lambda i, count: 100 if (i, count) == (slow_model, 40) else 1)

    usual, *slow = (sum(bill(seed, slow) for seed in range(3)) for slow in (None, 0, 1))
    assert max(slow) <= 1.1 * usual


def simulate(race, table, duration):
    """Play `run` with 16 workers on a clock of its own. Returns the calls that it made."""
    clock = 0
    running = []
    counts = collections.Counter()
    with race._running(1.0, False) as calls:
        while True:
            while len(running) < 16 and (call := calls.next()):
                counts[call[1]] += 1
                end = clock + duration(call[1], counts[call[1]])
                heapq.heappush(running, (end, counts.total(), call))
            if not running:
                return counts.total()
            clock, _, call = heapq.heappop(running)
            calls.keep(call, table.item(call[1], call[2]))


def tell(answers):
    race = td.Race([0, 1], [0])
    assert race.ask() == {0: [0], 1: [0]}
    race.tell({1: {0: 1.0}})
    try:
        race.tell({0: {0: 1.0}} | answers)
    finally:
        assert race.scored == 1


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: td.Race([], [1]), ValueError, "`models` is empty"),
        (lambda: td.Race([1], []), ValueError, "`examples` is empty"),
        (lambda: td.Race([1], "abc"), TypeError, "`examples` must be"),
        (lambda: td.Race([1], [1], confidence=95), ValueError, "`confidence`"),
        (lambda: td.Race([1], [1], perfect=math.inf), ValueError, "`perfect`"),
        (lambda: td.Race([1], [1], worst=0), ValueError, "`worst`.*Check `maximize`"),
        (lambda: td.Race([1, 2], [9], max, worst=5).run(), ValueError, "9.*`worst`, 5"),
        (lambda: td.Race([1], [1], about="all"), ValueError, "`about` must be"),
        (lambda: td.Race([1, 2], [3], max, about="reruns").run(), ValueError, "as `worst`"),
        (lambda: td.Race([1, 2], [1], top=3), ValueError, "`top` must be"),
        (lambda: td.Race([1], [1], min_batch=9, batch_size=8), ValueError, "Raise `batch_size`"),
        (lambda: td.Race([1], [1], error_score=-1), ValueError, "`error_score`.*`perfect`"),
        (lambda: td.Race([1], [1], error_score="skip"), TypeError, '"raise" or a number'),
        (lambda: td.Race([1], [1], version=object()), TypeError, "`version` must be"),
        (lambda: td.Race([1], [1], fingerprint=abs), TypeError, "a string or None"),
        (lambda: td.Race([1, 2], [1]).run(), TypeError, "`ask` and `tell`"),
        (lambda: td.Race([1, 2], [1], max).run(50), ValueError, "`budget` is a share"),
        (lambda: td.Race([1, 2], [9], max, maximize=True).run(), ValueError, "9.*`perfect`, 1"),
        (lambda: td.Race([1, 2], [1], lambda m, x: "1").run(), TypeError, "on example 0"),
        (
            lambda: td.Race({"a": 1, "b": 2}, [1], lambda m, x: [1, 2], batch_size=4).run(),
            ValueError,
            "Model 'a' got a batch of 1.*returned 2",
        ),
        (lambda: tell({1: {0: 1}}), ValueError, "told before"),
        (lambda: tell({1: {5: 1}}), ValueError, "was not asked"),
        (lambda: tell({2: {0: 1}}), ValueError, "model 2, which is not"),
    ],
)
def test_wrong_use(call, error, words):
    with pytest.raises(error, match=words):
        call()
