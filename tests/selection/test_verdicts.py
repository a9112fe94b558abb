"""What a Race and a Gate say: sentences, intervals and the report."""

import math
import re

import numpy as np
import pandas as pd
import pytest

import torchdewa as td
from tests.helpers.races import gate_on, most_wrong, race_on, table_of, with_errors

TABLE = with_errors(np.random.default_rng(0), 1000, 200, 120, 400, 150)


def test_a_gate_is_true_only_once_every_candidate_has_passed_and_asking_scores_nothing():
    gate = gate_on(TABLE, tolerance=0.02)
    assert not gate and gate.scored == 0
    gate.run()
    with pytest.raises(AssertionError, match="2 failed"):
        assert gate, gate
    gate.remove(2)
    assert gate


def test_a_failing_gate_names_every_failed_candidate_within_pytest_s_limit():
    names = ["production", *(f"the prompt of day {k}" for k in range(7))]
    table = with_errors(np.random.default_rng(0), 300, 30, *[200] * 6, 10)
    gate = td.Gate(dict(zip(names, range(8), strict=True)), range(300), table.item, maximize=True)
    gate.run()
    assert [name in repr(gate) for name in names[1:]] == [True] * 6 + [False]
    assert len(repr(gate)) <= 240


@pytest.mark.parametrize("front", [race_on, gate_on])
@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (TABLE, {}, "from 0 to 1, as bools imply."),
        (TABLE, {"worst": -100}, "from -100 to 1."),
        (TABLE * 5.0, {"maximize": True, "perfect": 5}, "of at most 5."),
        (1.0 - TABLE, {}, "of at least 0."),
    ],
)
def test_a_verdict_says_what_range_of_scores_it_assumes(front, table, options, words):
    contest = front(table[:2, :200], **options)
    contest.run()
    texts = [str(contest), contest.report()] + [repr(contest)] * (front is gate_on)
    assert all(f"It assumes scores {words}" in text for text in texts)


def test_a_rare_penalty_among_bools_passes_no_gate_that_is_told_of_it(runs=20):
    def score(model, example):
        return -100 if model == 1 and example % 200 == 0 else True

    options = {"maximize": True, "tolerance": 0.1, "worst": -100}
    passed = sum(td.Gate([0, 1], range(400), score, seed=k, **options).run() for k in range(runs))
    assert passed <= most_wrong(runs, 0.95)


@pytest.mark.parametrize("front", [race_on, gate_on])
@pytest.mark.parametrize("kind", [bool, float])
def test_an_estimate_s_interval_holds_the_true_mean(front, kind, runs=25):
    missed = 0
    widths = []
    for seed in range(runs):
        table = table_of(3, 400, seed)
        contest = front(table.astype(kind), maximize=True, seed=seed)
        contest.run()
        board = contest.leaderboard().sort_index()
        assert board.estimate.between(board.estimate_low, board.estimate_high).all()
        truth = pd.Series(table.mean(1))
        missed += sum(~truth.between(board.estimate_low - 1e-9, board.estimate_high + 1e-9))
        widths.append((board.estimate_high - board.estimate_low).iloc[0])
    assert missed <= most_wrong(3 * runs, 0.95) and np.median(widths) < 0.4
    assert re.search(r"\d \(\S+ to \S+\) .*\d \(\S+ to \S+\)", repr(board))


@pytest.mark.parametrize("front", [race_on, gate_on])
def test_only_a_gain_that_a_paired_test_would_not_find_is_called_too_close(front):
    for seed in range(15):
        generator = np.random.default_rng(seed)
        old = generator.random(25) / 2
        steady = np.array([old, old + generator.uniform(0.066, 0.08, 25)])
        draws = generator.random(200)
        for table in (steady, np.array([draws < 0.7, draws < 0.78]) * 1.0):
            contest = front(table, maximize=True, worst=0, seed=seed)
            contest.run()
            assert "too close" not in str(contest)
    close = front(with_errors(generator, 400, 103, 100))
    close.run()
    assert "too close to be significant" in str(close)


def test_the_report_has_the_verdict_rounded_intervals_and_the_examples_that_differ_most():
    table = np.random.default_rng(0).random((2, 60)) / 9
    table[1, [7, 3]] += 0.8, 0.5
    examples = [f"question {k}" for k in range(60)]
    gate = td.Gate({"old": 0, "new": 1}, examples, lambda i, x: table[i, int(x[9:])], seed=0)
    assert gate.report().startswith("### Gate: unknown\n\nUndecided")
    gate.run()
    title, verdict, models, _, differences = gate.report().split("\n\n")
    assert title == "### Gate: failed" and verdict == str(gate).replace("'", "`")
    assert f"| `old` | baseline | {table[0].mean():.3g} | 0 | 60 | 0 |" in models
    assert not re.search(r"\d{5}", models)
    seen = set(gate.scores().query("model == 'new'").example)
    largest = [f"| {k}: `question {k}` | `new` | {table[1, k]:.4g} |" for k in (7, 3) if k in seen]
    assert largest and all(map(str.startswith, differences.splitlines()[2:], largest))


@pytest.mark.filterwarnings("ignore:Model .* gave a NaN")
@pytest.mark.parametrize("front", [td.Race, td.Gate])
def test_users_text_stays_text_in_the_report(front):
    markdown_it = pytest.importorskip("markdown_it")
    texts = ["a | b", "<img src=x>", "`x` **y**", "[z](http://x) @all #1", "\\| $x$", "- a\n# b"]
    table = with_errors(np.random.default_rng(0), 6, 0, 6, 6, 6, 6, 6) * 1.0
    table[2, 0] = math.nan
    named = {text: place for place, text in enumerate(texts)}
    contest = front(named, named, table.item, maximize=True, seed=0)
    contest.run()
    tokens = markdown_it.MarkdownIt().enable("table").parse(contest.report())
    inline = [child for token in tokens for child in token.children or ()]
    assert {token.type for token in inline} == {"text", "code_inline"}
    shown = {token.content for token in inline if token.type == "code_inline"}
    assert shown - set("012345") == {text.replace("\n", "\\n") for text in texts}
    assert sum(token.type == "heading_open" for token in tokens) == 1


@pytest.mark.parametrize("form", ["list", "array", "dict", "series"])
def test_groups_may_come_in_any_form_and_count_in_the_remark_on_new_examples(form):
    table = np.ones((2, 200), bool)
    table[0, :40] = False  # The whole lead is from one of five documents.
    examples = {f"q{k}": k for k in range(200)}
    labels = {name: f"document {k // 40}" for name, k in examples.items()}
    mixed = dict(sorted(labels.items()))
    forms = {"list": [*labels.values()], "array": np.arange(200) // 40, "dict": mixed}
    groups = forms.get(form, pd.Series(mixed))
    options = {"maximize": True, "confidence": 0.999, "seed": 0}
    alone, grouped = (
        td.Race([0, 1], examples, table.item, groups=g, **options) for g in (None, groups)
    )
    assert alone.run() == grouped.run() and alone.scored == grouped.scored
    assert "would likely hold" in str(alone) and "would likely hold" not in str(grouped)


def test_a_verdict_on_the_population_states_what_it_takes_as_independent():
    for groups, words in [(None, "examples like these"), (np.arange(1000) // 100, "like these 10")]:
        gate = gate_on(TABLE[[0, 3]], about="population", groups=groups)
        gate.run()
        assert f"{words}, taken as independent" in str(gate)
    assert re.search(r"About \d+ more groups may settle it", str(gate))


@pytest.mark.parametrize(
    ("groups", "error", "words"),
    [
        ([1, 2], ValueError, "2 labels for 3 examples"),
        ([1, math.nan, 2], ValueError, "no label for example 1"),
        ({0: 1, 1: 1, 7: 2}, ValueError, "no label for example 2"),
        ("doc", TypeError, "`groups` must be"),
        ([[1], [2], [3]], TypeError, "label of example 0"),
    ],
)
def test_wrong_groups(groups, error, words):
    with pytest.raises(error, match=words):
        td.Gate([1, 2], range(3), groups=groups)
