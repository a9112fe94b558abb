"""A Race's store, under edits, kills and broken files."""

import collections
import contextlib
import itertools
import math
import os
import random
import shutil
import signal
import sqlite3
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
import pytest
import torch
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test

import torchdewa as td
from tests.helpers.paths import FIXTURES
from tests.helpers.races import Counted, most_wrong, table_of
from tests.helpers.stored_objects import EXAMPLES, models_of, race_of_objects
from tests.helpers.zoo import load_fixture
from torchdewa.selection.race.store.file import File

TABLE = table_of()
PROMPTS = {f"p{i}": i for i in range(12)}
QUESTIONS = {f"q{j}": {"id": j, "pixels": torch.tensor([j])} for j in range(300)}


def build(path, models=PROMPTS, examples=QUESTIONS, score=TABLE.item, front=td.Race, **options):
    """The version lets the tests count calls with one scorer, and read the file with another."""
    options = {"maximize": True, "seed": 0, "checkpoint": path, "version": 1} | options
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The code of `score`")
        return front(models, examples, lambda i, x: score(i, x["id"]), **options)


def paid_by(race):
    return race.scores().value_counts().sort_index()


def test_it_resumes_by_name_in_any_order(tmp_path, capsys):
    path = tmp_path / "new/race.db"
    score = Counted(TABLE)
    first = build(path, dict(list(PROMPTS.items())[1:]), score=score)
    first.run(0.15)
    fewer = build(path, {"p3": 3, "p2": 2}, dict(reversed(QUESTIONS.items())), score, seed=5)
    assert paid_by(fewer).equals(paid_by(first))
    fewer.run()
    assert build(path, score=score).run() == "p0"
    assert first.run() == "p1" and set(score.calls.values()) == {1}  # It sees the others' scores.
    assert build(path).decided and build(path).scored == len(score.calls)
    assert not build(path, perfect=2).decided and os.listdir(path.parent) == ["race.db"]

    capsys.readouterr()
    before = path.read_bytes()
    build(path).run()
    assert not capsys.readouterr().err and path.read_bytes() == before


@pytest.mark.parametrize("n", [3, 12])
@pytest.mark.parametrize("named", [True, False])
def test_only_what_changed_is_paid_for_and_yesterday_is_free(tmp_path, capsys, named, n):
    def race(models, examples):
        examples = examples if named else list(examples.values())
        return build(tmp_path / "race.db", models, examples, score)

    score = Counted(TABLE)
    prompts = {f"p{i}": i for i in range(1, n)}
    questions = dict(list(QUESTIONS.items())[:250])
    answer = race(prompts, questions).run()

    edited = race(prompts | {"p2": 0}, QUESTIONS | {"q7": {"id": 7, "note": "fixed"}})
    kept = sum(model != 2 and example != 7 for model, example in score.calls)
    said = f"Kept {kept} scores. Models edited: 'p2'; examples edited: 1; examples added: 50.\n"
    assert capsys.readouterr().err == said and edited.scored == kept
    assert edited.run() == "p2"
    assert {example for (_, example), count in score.calls.items() if count > 1} <= {7}

    calls = score.calls.total()
    back = race(prompts, questions)
    assert back.decided and back.run() == answer and score.calls.total() == calls


def test_the_direction_may_be_mended_without_paying_again(tmp_path):
    score = Counted(TABLE)
    assert build(tmp_path / "race.db", score=score, maximize=False).run() != "p0"
    assert build(tmp_path / "race.db", score=score).run() == "p0"
    assert set(score.calls.values()) == {1}


def test_random_transforms_are_refused_and_the_cure_keeps_the_scores(tmp_path):
    class Noisy:
        def __len__(self):
            return 300

        def __getitem__(self, place):
            reads.append(place)
            return {"id": place, "pixels": torch.rand(3)}

    reads = []
    first = build(tmp_path / "race.db", examples=Noisy())
    first.run()
    with pytest.raises(td.CheckpointError, match="`fingerprint=False`"):
        build(tmp_path / "race.db", examples=Noisy())
    reads.clear()
    trusting = build(tmp_path / "race.db", PROMPTS | {"p0": 5}, Noisy(), fingerprint=False)
    assert trusting.decided and paid_by(trusting).equals(paid_by(first)) and not reads


def test_copies_of_an_example_have_scores_of_their_own(tmp_path):
    options = {"checkpoint": tmp_path / "race.db", "perfect": -math.inf}
    td.Race([1, 2], [5, 5, 7], max, **options).run()
    assert td.Race([1, 2], [7, 5, 5, 5], max, **options).scored == 6


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"perfect": 0.5}, "better than `perfect`"),
        ({"worst": 0.5}, "worse than `worst`"),
    ],
)
def test_what_is_refused_leaves_the_file_and_the_race_as_they_were(tmp_path, change, words):
    (race := build(path := tmp_path / "race.db")).run()
    before = path.read_bytes()
    with pytest.raises(td.CheckpointError, match=words):
        build(path, **change)
    other = build(None, **change)
    with pytest.raises(td.CheckpointError, match=words):
        other.load_state_dict(race.state_dict())
    assert path.read_bytes() == before and other.scored == 0


@pytest.mark.parametrize("entry", ["scored", "scores", "blocks", "cells", "terms", "settings"])
def test_a_damaged_state_dict_is_refused(entry):
    (race := build(None)).run()
    saved = race.state_dict()
    for damaged in (saved[entry][1:], saved[entry].half()):
        with pytest.raises(td.CheckpointError, match="missing or damaged"):
            build(None).load_state_dict(saved | {entry: damaged})


def test_a_state_dict_goes_into_an_empty_file_and_into_no_other(tmp_path):
    (race := build(None)).run()
    build(tmp_path / "race.db").load_state_dict(race.state_dict())
    stored = build(tmp_path / "race.db")
    assert stored.decided and paid_by(stored).equals(paid_by(race))
    with pytest.raises(td.CheckpointError, match="would replace the scores"):
        stored.load_state_dict(race.state_dict())


def test_a_file_of_another_kind_or_in_use_is_refused(tmp_path):
    (tmp_path / "text").write_text("model,score\n" * 20)
    sqlite3.connect(tmp_path / "other").execute("CREATE TABLE notes (text)").connection.close()
    build(tmp_path / "newer")
    sqlite3.connect(tmp_path / "newer").execute("PRAGMA user_version = 4").connection.close()
    build(tmp_path / "whole").run()
    (tmp_path / "cut").write_bytes((tmp_path / "whole").read_bytes()[:-9000])
    causes = {"text": "not a database", "other": "another program", "newer": "Upgrade"}
    for name, words in (causes | {"cut": "malformed"}).items():
        before = (tmp_path / name).read_bytes()
        with pytest.raises(td.CheckpointError, match=words):
            build(tmp_path / name)
        assert (tmp_path / name).read_bytes() == before
    with pytest.raises(td.CheckpointError, match="another Race is using"):
        build(tmp_path / "busy", score=lambda *_: build(tmp_path / "busy")).run()


def test_a_copy_without_its_log_has_the_scores_and_says_that_the_last_may_lack(tmp_path):
    def score(model, example):
        if counted.calls.total() == 5:
            shutil.copy(tmp_path / "race.db", tmp_path / "copy.db")
            raise InterruptedError
        if counted.calls.total() == 4:
            race._state.archive.store.file._next_move = 0  # As after any call that is not instant.
        return counted(model, example)

    counted = Counted(TABLE)
    race = build(tmp_path / "race.db", score=score)
    with pytest.raises(InterruptedError):
        race.run()
    with pytest.warns(RuntimeWarning, match="copy.db-wal is not beside it"):
        assert build(tmp_path / "copy.db").scored == 5
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert build(tmp_path / "copy.db").scored == build(tmp_path / "race.db").scored


def test_a_failed_write_is_made_up_for(tmp_path, monkeypatch):
    def insert(*arguments):
        if score.calls.total() == 30:
            raise sqlite3.OperationalError("database or disk is full")
        real(*arguments)

    real = File._insert_scores
    score = Counted(TABLE)
    race = build(tmp_path / "race.db", score=score)
    with monkeypatch.context() as patch, pytest.raises(td.CheckpointError, match="disk is full"):
        patch.setattr(File, "_insert_scores", insert)
        race.run()
    assert race.scored == 30 and race.run() == "p0"
    assert build(tmp_path / "race.db").scored == score.calls.total() == len(score.calls)


def test_a_read_only_file_gives_its_answer_and_pays_for_nothing(tmp_path, monkeypatch):
    score = Counted(TABLE)
    path = tmp_path / "race.db"
    with pytest.warns(RuntimeWarning, match="gave a NaN"):
        build(path, score=lambda i, j: math.nan if i == 11 else TABLE[i, j]).run()
    before = path.read_bytes()
    tmp_path.chmod(0o555)
    if os.access(tmp_path, os.W_OK):  # Nothing is read-only for root.
        monkeypatch.setattr(os, "access", lambda place, mode: place != tmp_path)
    try:
        assert build(path, score=score).run() == "p0"
        with pytest.raises(td.CheckpointError, match="read-only"):
            build(path, PROMPTS | {"new": 3}, score=score).run()
    finally:
        tmp_path.chmod(0o755)
    assert not score.calls and path.read_bytes() == before and os.listdir(tmp_path) == ["race.db"]


def test_what_was_asked_may_be_told_after_a_restart(tmp_path):
    while asked := build(tmp_path / "race.db", workers=100).ask():
        answers = {i: {j: TABLE[PROMPTS[i], int(j[1:])] for j in asked[i]} for i in asked}
        best = build(tmp_path / "race.db").tell(answers)
    assert best == "p0"


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_format_2_keeps_the_scores_of_any_kind_of_model_but_not_across_an_edit(tmp_path):
    path = shutil.copy(FIXTURES / "race-v2-objects.db", tmp_path)
    for version, examples in itertools.product([None, "second", None], [EXAMPLES[:3], EXAMPLES]):
        race = race_of_objects(path, models_of(0), examples, version)
        assert race.scored == len(race.models) * len(examples) and race.decided

    # Format 2 would have missed these two edits.
    edited = race_of_objects(path, models_of(0.0), [(1.0, "a"), *EXAMPLES[1:]], None)
    assert set(edited.leaderboard().scored) == {0} | {len(EXAMPLES) - 1}
    fresh = shutil.copy(FIXTURES / "race-v2-objects.db", tmp_path / "fresh.db")
    assert race_of_objects(fresh, models_of(1), EXAMPLES, None).leaderboard().scored.max() == 0


def test_the_first_scorer_takes_over_an_old_file_s_scores_and_a_second_does_not(tmp_path):
    def race(score):
        return td.Race(PROMPTS, QUESTIONS, score, maximize=True, checkpoint=path)

    path = shutil.copy(FIXTURES / "race-v2.db", tmp_path)
    with pytest.warns(RuntimeWarning, match="code of `score` has changed, and the 180 stored"):
        assert race(max).scored == 180
    assert race(min).scored == 0 and race(max).scored == 180


def stored_races(name, tmp_path, **options):
    options |= {"version": None}
    stored = build(shutil.copy(FIXTURES / f"{name}.db", tmp_path), **options)
    loaded = build(None, **options)
    loaded.load_state_dict(load_fixture(f"{name}.pt"))
    return stored, loaded, build(tmp_path / f"{name}.db", **options)


@pytest.mark.parametrize(("name", "count"), [("race-v1", 612), ("race-v2", 180), ("race-v3", 180)])
def test_each_format_still_loads_and_continues(name, count, tmp_path):
    for race in stored_races(name, tmp_path):
        paid = race.scores()
        places = (paid[name].str[1:].astype(int) for name in ("model", "example"))
        assert len(paid) == count and (TABLE[tuple(places)] == paid.score).all()
        assert race.run() == "p0"


@pytest.mark.parametrize("name", ["race-v1-decided", "race-v2-decided"])
def test_each_format_keeps_its_verdict(name, tmp_path):
    for race in stored_races(name, tmp_path, score=None, tolerance=0.01):
        assert race.decided and race.run() == "p0" and race.scored < TABLE.size / 3


def test_format_2_keeps_paired_bets_and_a_gate_s_verdicts(tmp_path):
    options = {"models": {"p2": 2, "p0": 0, "p7": 7}, "score": None, "tolerance": 0.02}
    for race in stored_races("gate-v2", tmp_path, **options):
        assert race.decided and race.best == "p0" and race.leaderboard().scored.max() < 300
    for about in ("test set", "population", "reruns"):
        for gate in stored_races("gate-v2", tmp_path, front=td.Gate, about=about, **options):
            assert gate.verdicts == {"p0": "passed", "p7": "failed"}


def test_format_1_migrates_across_edits_and_keeps_the_models_that_are_away(tmp_path):
    path = shutil.copy(FIXTURES / "race-v1.db", tmp_path)
    whole = build(None, version=None)
    whole.load_state_dict(load_fixture("race-v1.pt"))
    more = QUESTIONS | {"a new one": {"id": 0}}
    edited = build(path, {"p0": 7, "p1": 1}, more, version=None).leaderboard().scored
    assert edited.to_dict() == {"p0": 0, "p1": whole.leaderboard().scored["p1"]}
    assert paid_by(build(path, version=None)).equals(paid_by(whole))


class Killed(BaseException):
    pass


class DailyUse(RuleBasedStateMachine):
    """A prompt is `(skill, draft)`, and a question is `(number, draft)`."""

    verdicts: collections.Counter

    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.prompts = {"a": (0.6, 0), "b": (0.62, 0), "c": (0.5, 0)}
        self.questions = [(number, 0) for number in range(60)]
        self.drafts = itertools.count(1)
        self.version = 0
        self.paid = collections.Counter()
        self.answers = {}
        self.days = []
        self.fuse = math.inf

    def teardown(self):
        self.folder.cleanup()

    def truth(self, prompt, question):
        return random.Random(f"{self.version} {prompt} {question}").random() < prompt[0]

    def score(self, prompt, question):
        self.fuse -= 1
        if self.fuse < 0:
            # Only what is on the disk at this moment survives.
            for end in ("", "-wal"):
                shutil.copy(f"{self.folder.name}/race.db{end}", f"{self.folder.name}/left{end}")
            raise Killed
        self.paid[self.version, prompt, question] += 1
        return self.truth(prompt, question)

    @rule(name=st.sampled_from("abcdefghijklmnopqrstuvwxyz"), skill=st.floats(0.4, 0.7))
    def edit_or_add_a_prompt(self, name, skill):
        self.prompts[name] = skill, name

    @precondition(lambda self: len(self.prompts) > 2)
    @rule(coin=st.randoms(use_true_random=True))
    def drop_a_prompt(self, coin):
        del self.prompts[coin.choice(list(self.prompts))]

    @rule(coin=st.randoms(use_true_random=True))
    def edit_add_drop_and_reorder_questions(self, coin):
        kept = coin.sample(self.questions, len(self.questions) - coin.randint(0, 2))
        new = [(coin.randrange(60), next(self.drafts)) for _ in range(coin.randint(0, 3))]
        self.questions = kept + new

    @rule(version=st.integers(0, 1))
    def change_the_grader(self, version):
        self.version = version

    @precondition(lambda self: self.days)
    @rule(coin=st.randoms(use_true_random=True))
    def go_back(self, coin):
        prompts, self.questions, self.version = coin.choice(self.days)
        self.prompts = dict(prompts)
        self.run(coin.randrange(99), math.inf)

    @rule(seed=st.integers(0, 99), fuse=st.sampled_from([math.inf, math.inf, 3, 40]))
    def run(self, seed, fuse):
        self.fuse = fuse
        path = f"{self.folder.name}/race.db"
        options = {"maximize": True, "version": self.version, "checkpoint": path, "seed": seed}
        race = td.Race(self.prompts, self.questions, self.score, **options)
        calls = self.paid.total()
        with contextlib.suppress(Killed):
            race.run()
        if self.fuse < 0:
            for end in ("", "-wal"):
                os.replace(f"{self.folder.name}/left{end}", path + end)
            return

        assert race.decided and set(self.paid.values()) == {1}
        for name, place, score in race.scores().itertuples(index=False):
            if name in self.prompts:
                assert score == self.truth(self.prompts[name], self.questions[place])
        question = frozenset(self.prompts.items()), frozenset(self.questions), self.version
        totals = {k: sum(self.truth(p, q) for q in self.questions) for k, p in self.prompts.items()}
        is_right = totals[race.best] == max(totals.values())
        if question not in self.answers:
            self.verdicts[is_right] += 1
        elif self.answers[question]:  # A wrong verdict may be put right by later scores.
            assert self.paid.total() == calls and is_right
        self.answers[question] = is_right
        self.days.append((dict(self.prompts), self.questions, self.version))


@pytest.mark.parametrize("weeks", [4, pytest.param(80, marks=pytest.mark.slow)])
def test_daily_use(weeks):
    DailyUse.verdicts = collections.Counter()
    quick = settings(max_examples=weeks, stateful_step_count=30, phases=[Phase.generate])
    run_state_machine_as_test(DailyUse, settings=quick)
    runs = DailyUse.verdicts.total()
    assert runs >= weeks / 2 and DailyUse.verdicts[False] <= np.ceil(most_wrong(runs, 0.95))


VICTIM = """
import os, time, torchdewa

def score(model, example):
    os.write(log, b".")
    time.sleep(0.004)
    return (example * 7 + model * example * 13) % 100 >= 20 + 4 * model

log = os.open("calls", os.O_WRONLY | os.O_APPEND)
options = {"maximize": True, "checkpoint": "race.db", "workers": 3, "seed": 0}
race = torchdewa.Race(range(12), range(300), score, **options)
print(race.run(), race.decided, race.scored)
"""


@pytest.mark.slow
def test_a_killed_race_pays_twice_only_for_calls_under_way(tmp_path):
    coin = random.Random(0)
    kills = 0
    (log := tmp_path / "calls").touch()
    while True:
        goal = log.stat().st_size + coin.randint(1, 150)
        options = {"cwd": tmp_path, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen([sys.executable, "-c", VICTIM], **options) as process:
            while process.poll() is None and log.stat().st_size < goal:
                time.sleep(coin.random() / 300)
            process.kill()
            output = process.communicate()[0]
        if process.returncode != -signal.SIGKILL:
            break
        kills += 1
    best, decided, scored = output.split()
    assert kills > 5 and (best, decided) == ("0", "True")
    assert log.stat().st_size - int(scored) <= 3 * kills
