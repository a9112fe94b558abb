"""Several scorers, slices of the examples and processes on one checkpoint."""

import asyncio
import functools
import os
import re
import subprocess
import sys
import threading

import numpy as np
import pytest

import torchdewa as td
from tests.helpers.races import Counted, with_errors

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
GOOD = with_errors(np.random.default_rng(0), 400, 20, 20)
BAD = with_errors(np.random.default_rng(1), 400, 20, 280)
calls = []


def gate(path, score, examples=range(400), **options):
    options |= {"maximize": True, "tolerance": 0.05, "seed": 0, "checkpoint": path}
    return td.Gate({"old": 0, "new": 1}, examples, score, **options)


def accuracy(model, example):
    calls.append((model, example))
    return GOOD[model, example]


def safety(model, example):
    calls.append((model, example))
    return BAD[model, example]


def looked_up(table, model, example):
    return table[model, example]


class Judge:
    def __init__(self, threshold):
        self.threshold = threshold

    def __call__(self, model, example):
        return (GOOD if self.threshold < 0.5 else BAD)[model, example]


@pytest.mark.parametrize(
    ("lenient", "strict"),
    [
        (accuracy, safety),
        (GOOD.item, BAD.item),
        (functools.partial(looked_up, GOOD), functools.partial(looked_up, BAD)),
        (Judge(0.4), Judge(0.6)),
        (Counted(GOOD), Counted(BAD)),
    ],
)
def test_two_metrics_never_read_each_other_s_scores(lenient, strict, tmp_path):
    assert gate(tmp_path / "db", lenient).run()
    second = gate(tmp_path / "db", strict)
    assert second.scored == 0 and not second.run() and second.decided
    assert gate(tmp_path / "db", lenient) and gate(tmp_path / "db", strict).decided


def test_a_log_that_two_scorers_share_is_no_part_of_either(tmp_path):
    calls.clear()
    for score in (accuracy, safety):
        gate(tmp_path / "db", score).run()
    calls.clear()  # As in a new process, in which the first has nothing to add.
    for score in (accuracy, safety):
        gate(tmp_path / "db", score).run()
    assert not calls


def test_a_changed_scorer_pays_again_and_prints_the_version_that_keeps_the_scores(tmp_path, capsys):
    first = gate(tmp_path / "db", Judge(0.4))
    first.run()
    gate(tmp_path / "db", safety).run()  # The advice must not lead to this one's scores.
    capsys.readouterr()
    for _ in range(2):  # It says so until it is run.
        assert gate(tmp_path / "db", Judge(0.3)).scored == 0
        said = capsys.readouterr().err
        assert "`score` has changed at threshold" in said
    kept = gate(tmp_path / "db", Judge(0.3), version=re.search("version='(.+?)'", said)[1])
    assert kept and kept.scored == first.scored


def test_under_a_version_other_code_gets_one_warning_and_a_counter_none(tmp_path):
    score = Counted(GOOD)
    gate(tmp_path / "db", score, version=1).run()
    assert gate(tmp_path / "db", score, version=1) and not gate(tmp_path / "db", score, version=2)
    with pytest.warns(RuntimeWarning, match="code of `score` has changed.*new `version`"):
        assert gate(tmp_path / "db", accuracy, version=1)
    assert gate(tmp_path / "db", accuracy, version=1)


def test_without_a_scorer_it_reads_the_only_one_s_scores_and_none_of_several(tmp_path, capsys):
    told = gate(tmp_path / "db", None)
    while asked := told.ask():
        told.tell({k: {j: GOOD[told.models[k], j] for j in asked[k]} for k in asked})
    assert gate(tmp_path / "db", accuracy) and gate(tmp_path / "db", None)
    assert not gate(tmp_path / "db", safety).run()
    capsys.readouterr()
    assert gate(tmp_path / "db", None).scored == 0
    assert re.search("version=.* of `safety`.*version=.* of `accuracy`", capsys.readouterr().err)


def test_a_scorer_that_cannot_be_read_pays_again_and_is_named(tmp_path):
    def build(**options):
        source = (k for k in range(3))
        return gate(tmp_path / "db", lambda i, j: source and GOOD[i, j], **options)

    with pytest.warns(RuntimeWarning, match=r"generator \(in `score` at source\).*`version`"):
        first = build()
        first.run(0.02)
        assert first.run() and build().scored == 0
    assert build(version=1).run() and build(version=1)


def test_slices_of_the_examples_share_a_file(tmp_path):
    score = Counted(GOOD)
    slices = range(200), range(200, 400), range(400)
    for examples in slices:
        assert gate(tmp_path / "db", score, examples).run()
    assert all(gate(tmp_path / "db", score, examples) for examples in slices)
    assert set(score.calls.values()) == {1}


def test_threads_and_tasks_wait_their_turn(tmp_path):
    async def slowly(model, example):
        await asyncio.sleep(0)
        return score(model, example)

    async def together(gates):
        return await asyncio.gather(*(one.run_async() for one in gates))

    score = Counted(GOOD)
    gates = [gate(tmp_path / "tasks", slowly, version=1) for _ in range(3)]
    assert asyncio.run(together(gates)) == [True] * 3 and set(score.calls.values()) == {1}

    score = Counted(GOOD)
    gates = [gate(tmp_path / "threads", slowly, version=1) for _ in range(3)]
    threads = [threading.Thread(target=one.run) for one in gates]
    for step in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            step(thread)
    assert all(gates) and set(score.calls.values()) == {1}
    assert sorted(os.listdir(tmp_path)) == ["tasks", "threads"]


COPYING = """
import shutil, sys, time, torchdewa

def score(model, example):
    shutil.copy("race.db", f"copy of {sys.argv[1]}")  # This drops the lock that SQLite holds.
    time.sleep(0.002)
    return model + example

options = {"perfect": -1e999, "checkpoint": "race.db", "version": sys.argv[1]}
torchdewa.Race([1, 2], range(150), score, **options).run()
"""


def test_processes_wait_their_turn_and_lose_nothing_though_they_copy_the_file(tmp_path):
    command = [sys.executable, "-c", COPYING]
    processes = [subprocess.Popen([*command, name], cwd=tmp_path) for name in "abc"]
    assert [process.wait() for process in processes] == [0] * 3
    for name in "abc":
        assert (
            td.Race([1, 2], range(150), checkpoint=tmp_path / "race.db", version=name).scored == 300
        )
    assert not list(tmp_path.glob("race.db-*"))


GATES = """
import time, pytest, torchdewa

@pytest.mark.parametrize("candidate", [8, 9, 10, 11])
def test_gate(candidate):
    def score(skill, example):
        time.sleep(0.01)
        return example % 12 < skill

    options = {"maximize": True, "tolerance": 0.1, "checkpoint": "evals.db"}
    gate = torchdewa.Gate({"old": 7, f"new {candidate}": candidate}, range(200), score, **options)
    assert gate.run(), gate
"""


@pytest.mark.slow
def test_gates_on_one_file_pass_under_pytest_with_two_workers(tmp_path):
    (tmp_path / "test_gates.py").write_text(GATES)
    command = [sys.executable, "-m", "pytest", "-n", "2", "-W", "error::RuntimeWarning"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "4 passed" in done.stdout, done.stdout
