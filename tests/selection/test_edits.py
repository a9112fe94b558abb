"""No edit that changes a score goes unnoticed, and mere use costs nothing."""

import ast
import contextlib
import functools
import importlib
import random
import shutil
import sys
import zlib

import numpy as np
import pandas as pd
import pytest
import torch

import torchdewa as td
from tests.helpers.paths import FIXTURES
from tests.helpers.processes import python

QUESTIONS = {number: number for number in (1, 2, 3)}
APP = FIXTURES / "sample_app/app"


@contextlib.contextmanager
def loaded(folder):
    """The sample program, as a new process would find it."""
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        yield importlib.import_module("app.models")
    finally:
        sys.path.remove(str(folder))
        for name in [name for name in sys.modules if name.partition(".")[0] == "app"]:
            del sys.modules[name]


def as_number(text):
    return zlib.crc32(text.encode())


def race_of(program, role, path):
    """Its models are the Race's, or they are reached only through `score`."""
    options = {"perfect": -float("inf"), "checkpoint": path}
    if role == "models":
        score = functools.partial(lambda answer, *pair: as_number(answer(*pair)), program.answer)
        return td.Race(program.MODELS, QUESTIONS, score, version=1, **options)
    models = program.MODELS
    answer = program.answer
    names = {name: name for name in models}
    return td.Race(names, QUESTIONS, lambda k, x: as_number(answer(models[k], x)), **options)


def true_scores(folder):
    with loaded(folder) as program:
        models = program.MODELS.items()
        return {(k, x): as_number(program.answer(m, x)) for k, m in models for x in QUESTIONS}


def mutants(generator):
    """Each file's text with one constant changed, or an integer turned into the equal float."""
    for file in sorted(APP.glob("*.py")):
        tree = ast.parse(file.read_text())
        for node in ast.walk(tree):
            if isinstance(node, ast.Constant) and type(node.value) in (int, float, str):
                value = node.value
                step = generator.randint(1, 9)
                edits = [value + str(step)] if type(value) is str else [value + step]
                for edit in [*edits, float(value)] if type(value) is int else edits:
                    node.value = edit
                    yield file.name, ast.unparse(tree)
                node.value = value


@pytest.mark.filterwarnings("ignore:The code of `score`")
@pytest.mark.parametrize("role", ["models", "score"])
@pytest.mark.parametrize("every", [7, pytest.param(1, marks=pytest.mark.slow)])
def test_no_stored_score_outlives_an_edit_that_changes_it(role, every, tmp_path):
    with loaded(APP.parent) as program:
        race_of(program, role, tmp_path / "race.db").run()
        assert race_of(program, role, tmp_path / "race.db").decided  # With the used objects.
    with loaded(APP.parent) as program:
        assert race_of(program, role, tmp_path / "race.db").decided
    before = true_scores(APP.parent)

    effective = 0
    for number, (name, text) in list(enumerate(mutants(random.Random(0))))[::every]:
        folder = tmp_path / str(number)
        shutil.copytree(APP, folder / "app", ignore=shutil.ignore_patterns("__pycache__"))
        (folder / "app" / name).write_text(text)
        try:
            after = true_scores(folder)
        except (AttributeError, IndexError, KeyError, TypeError, ValueError):
            continue  # This edit broke the program.
        effective += after != before
        with loaded(folder) as program:
            kept = race_of(program, role, shutil.copy(tmp_path / "race.db", folder)).scores()
        stale = [(k, x) for k, x, score in kept.to_numpy() if after.get((k, x), score) != score]
        assert not stale, (name, text)
    assert effective >= 70 / every


def count_paid(models, path, score=lambda model, example: example % 2):
    race = td.Race(models, range(5), score, perfect=-float("inf"), checkpoint=path)
    before = race.leaderboard().scored.sum()
    race.run()
    return race.leaderboard().scored.sum() - before


class Prompt:
    def __init__(self, text):
        self.text = text
        self.odometer = 0

    def __call__(self, question):
        self.odometer += 1
        return len(self.text)


def call(model, example):
    return model(example)


def test_an_edit_in_place_is_paid_for_and_is_not_tied_to_the_old_scores(tmp_path, capsys):
    def race(models):
        return td.Race(models, range(40), call, checkpoint=tmp_path / "race.db", seed=0)

    models = {"a": Prompt("a"), "b": Prompt("bb")}
    first = race(models)
    first.run(0.2)
    models["a"].text = "the longest"
    assert first.run() == "b" and "Models edited: 'a' at text." in capsys.readouterr().err
    assert race({"a": Prompt("the longest"), "b": Prompt("bb")}).decided
    back = race({"a": Prompt("a"), "b": Prompt("bb")})
    assert set(back.scores().query("model == 'a'").cost) == {1} and back.run() == "a"


def test_a_gate_that_has_passed_looks_again_before_it_says_so():
    limit = {"length": 3}
    models = {"old": Prompt("a"), "new": Prompt("b")}
    options = {"maximize": True, "tolerance": 0.1, "seed": 0}
    gate = td.Gate(models, range(200), lambda m, x: m(x) < limit["length"], **options)
    assert gate.run()
    models["new"].text = "too long"
    assert not gate.run()
    limit["length"] = 9
    assert gate.run()


def test_what_a_run_was_seen_to_change_may_change_between_runs_too(tmp_path):
    model = Prompt("a")
    assert count_paid([model, 0], tmp_path / "db", lambda m, x: m and m(x)) == 10
    model.odometer = 999
    assert count_paid([model, 0], tmp_path / "db", lambda m, x: m and m(x)) == 0


@pytest.mark.parametrize("make", [random.Random, np.random.default_rng, np.random.RandomState])
def test_a_random_state_that_a_run_draws_from_may_be_anywhere_next_time(make, tmp_path):
    def score(model, example):
        seen.add(example)
        return generator.random()

    seen = set()
    for seed, paid in [(0, 10), (1, 0)]:
        generator = make(seed)
        assert count_paid([1, 2], tmp_path / "db", score) == paid
        seen.add("more")


def test_a_renamed_model_keeps_its_scores_but_a_twin_gets_its_own(tmp_path):
    path = tmp_path / "db"
    assert count_paid({"production": "old", "new": "better"}, path) == 10
    assert count_paid({"production": "better", "new": "best"}, path) == 5
    assert count_paid({"twin": "best", "new": "best"}, path) == 5
    assert count_paid({"twin": "best", "new": "best"}, path) == 0
    race = td.Race({"renamed": "old", "new": "best"}, range(5), checkpoint=path)
    assert race.scored == len(race.scores()) == 20  # Each score once, under one name.


def test_the_user_s_text_stands_only_for_the_same_name(tmp_path):
    def race(name):
        options = {"fingerprint": lambda thing: "v1" if type(thing) is Prompt else None}
        return td.Race(
            {name: Prompt(name), 0: abs}, [1], call, checkpoint=tmp_path / "db", **options
        )

    race("a").run()
    assert race("a").decided and race("b").leaderboard().scored["b"] == 0


def test_the_order_of_a_table_s_rows_counts_in_a_model_and_not_among_the_examples(tmp_path):
    table = pd.DataFrame({"shot": list("abcde")})
    assert count_paid([table, 0], tmp_path / "db") == 10
    assert count_paid([table.iloc[::-1], 0], tmp_path / "db") == 5
    options = {"checkpoint": tmp_path / "rows", "version": 1}
    td.Race([1, 2], table, lambda model, _: model, **options).run()
    assert td.Race([1, 2], table[::-1].reset_index(drop=True), **options).decided


def test_files_count_behind_links_and_within_a_model(tmp_path):
    (tmp_path / "blobs").mkdir()
    (tmp_path / "model").mkdir()
    (tmp_path / "model/linked").symlink_to(tmp_path / "blobs")
    (tmp_path / "blobs/loop").symlink_to(tmp_path / "model")
    weights = tmp_path / "blobs/weights"
    folder = tmp_path / "model"
    models = [[folder], folder, Prompt(weights)]
    for content, paid in [(b"1", 15), (b"1", 0), (b"2", 10)]:
        weights.write_bytes(content)
        assert count_paid(models, tmp_path / "db") == paid


def net(shift=0):
    torch.manual_seed(0)
    layers = torch.nn.Sequential(torch.nn.Linear(3, 3), torch.nn.Dropout(), torch.nn.Linear(3, 1))
    layers[0].weight.data[0, 0] += shift
    return layers.eval()


X = torch.ones(2, 3)
FORMS = {
    "compiled": lambda model: torch.compile(model, backend="eager"),
    "compiled function": lambda model: torch.compile(lambda x: model(x), backend="eager"),
    "exported": lambda model: torch.export.export(model, (X,)),
    "exported module": lambda model: torch.export.export(model, (X,)).module(),
    "scripted": torch.jit.script,
    "traced": lambda model: torch.jit.trace(model, X),
    "frozen": lambda model: torch.jit.freeze(torch.jit.script(model)),
}


def pay_for_each_form(folder, shift):
    def score(model, example):
        model = model.module() if isinstance(model, torch.export.ExportedProgram) else model
        return model(X * example).sum()

    return [
        count_paid([form(net(shift)), net(5)], f"{folder}/{k}", score) for k, form in FORMS.items()
    ]


@pytest.mark.slow
@pytest.mark.versions
def test_compiled_exported_and_scripted_modules_are_known_again_in_a_new_process(tmp_path):
    assert pay_for_each_form(tmp_path, 0) == [10] * len(FORMS)
    program = f"""
import torch  # Conda's build must load its C++ library before pandas loads the system's.
from tests.selection.test_edits import pay_for_each_form
print(*pay_for_each_form({str(tmp_path)!r}, 0), *pay_for_each_form({str(tmp_path)!r}, 1))"""
    assert python(program) == ["0"] * len(FORMS) + ["5"] * len(FORMS)


@pytest.mark.slow
def test_a_compiled_module_is_the_same_where_lightning_is_imported(tmp_path):
    pytest.importorskip("lightning")  # It wraps `torch.compile`.
    assert count_paid([FORMS["compiled"](net()), net(5)], tmp_path / "db") == 10
    program = f"""
from tests.selection.test_edits import FORMS, count_paid, net
print(count_paid([FORMS["compiled"](net()), net(5)], {str(tmp_path / "db")!r}))"""
    assert python(program) == ["0"]


GENERATING = """
import sys, torch, torchdewa, transformers, warnings

name = "distilbert/distilgpt2"
model = transformers.AutoModelForCausalLM.from_pretrained(name)
tokenizer = transformers.AutoTokenizer.from_pretrained(name)
tokenizer.pad_token = tokenizer.eos_token
if sys.argv[1] == "used":
    inputs = tokenizer(["a"], return_tensors="pt", padding=True, truncation=True)
    model.generate(**inputs, max_new_tokens=1)
calls = 0

def score(pair, text):
    global calls
    calls += 1
    inputs = tokenizer(pair[1] + text, return_tensors="pt", max_length=9, truncation=True)
    return pair[0].generate(**inputs, max_new_tokens=2)[0, -1] % 7

def paid():
    before = calls
    models = {"plain": (model, ""), "quoted": (model, "He said: ")}
    torchdewa.Race(models, ["One", "Two"], score, perfect=-1e999, checkpoint="evals.db").run()
    return calls - before

warnings.simplefilter("error", RuntimeWarning)
print(paid())
if sys.argv[1] == "used":
    model.transformer.h[3].mlp.c_fc.weight.data[0, 0] += 1e-3
    print(paid())
"""


@pytest.mark.slow
def test_distilgpt2_pays_nothing_in_a_new_process_until_a_weight_changes(tmp_path, monkeypatch):
    pytest.importorskip("transformers")
    monkeypatch.delenv("HF_HUB_OFFLINE")
    (tmp_path / "program.py").write_text(GENERATING)
    program = "import runpy, sys; sys.argv[1:] = [{!r}]; runpy.run_path('program.py')"
    assert python(program.format("new"), cwd=tmp_path) == ["4"]
    assert python(program.format("used"), cwd=tmp_path) == ["0", "4"]
