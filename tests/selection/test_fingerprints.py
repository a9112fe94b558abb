"""An edit to a model or an example is noticed, and its use is not."""

import collections
import dataclasses
import datetime
import decimal
import enum
import functools
import logging
import os
import random
import re
import runpy
import subprocess
import sys
import threading
import types
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.tree import DecisionTreeClassifier

import torchdewa as td
from torchdewa.selection.scoring.fingerprints.parts import digest_of, unread_in
from torchdewa.selection.scoring.fingerprints.reader import CodeReader, ExampleReader, ModelReader

PROMPT = "Be brief."


class Plain:
    def __init__(self, value):
        self._value = value
        self.itself = self


class Slotted:
    __slots__ = ("__value",)

    def __init__(self, value):
        self.__value = value


@dataclasses.dataclass
class Chat:
    history: list


Level = enum.Enum("Level", {"A": 0, "B": 1})
Pair = collections.namedtuple("Pair", "question label")


def pydantic_model(value):
    pydantic = pytest.importorskip("pydantic")
    return pydantic.create_model("Case", label=(int, ...))(label=value)


def attrs_object(value):
    return pytest.importorskip("attrs").make_class("Case", ["label"], slots=True)(value)


def nested(value, depth=20):
    return nested([{"role": "user", "content": value}], depth - 1) if depth else value


def module(value):
    torch.manual_seed(0)
    layers = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.BatchNorm1d(2)).bfloat16()
    layers[1].running_mean[0] = value
    return layers


def closure(value):
    return lambda question: question + value


def under_a_decorator(value):
    return torch.no_grad()(closure(value))


class Worker(logging.Handler):
    def __init__(self, value):
        self.value = value


def retried(value):
    return pytest.importorskip("tenacity").retry(closure(value))


def client(value):
    httpx = pytest.importorskip("httpx")
    return httpx.Client(base_url=f"http://127.0.0.1:{1 + value}", verify=False)


KINDS = {
    "plain": Plain,
    "slots": Slotted,
    "dataclass": lambda value: Chat([value]),
    "pydantic": pydantic_model,
    "attrs": attrs_object,
    "namespace": lambda value: types.SimpleNamespace(label=value),
    "named tuple": lambda value: Pair("why?", value),
    "set": lambda value: {"a", "b", str(value)},
    "date": lambda value: datetime.date(2026, 1, 1 + value),
    "decimal": decimal.Decimal,
    "enum": Level,
    "pattern": lambda value: re.compile("a" * value),
    "deep": nested,
    "array": lambda value: np.eye(3)[value],
    "shape": lambda value: np.zeros((2, 3) if value else (3, 2)),
    "sparse": lambda value: torch.eye(3)[value].to_sparse(),
    "table": lambda value: pd.DataFrame({"label": ["a", str(value)]}),
    "module": module,
    "setting of a module": lambda value: torch.nn.Dropout(0.5 * value),
    "kind of module": lambda value: torch.nn.Tanh() if value else torch.nn.Sigmoid(),
    "fitted": lambda value: DecisionTreeClassifier(random_state=0).fit([[0], [1 + value]], [0, 1]),
    "partial": lambda value: functools.partial(round, ndigits=value),
    "closure": closure,
    "decorated": under_a_decorator,
    "lambda": lambda value: (lambda x: x < 1) if value else (lambda x: x > 1),
    "method": lambda value: str(value).format,
    "late in a table": lambda value: [{"label": 1.0 if value * k == 99 else 1} for k in range(100)],
    "float": lambda value: [1.0 if value else 1],
    "order of a dict": lambda value: dict.fromkeys("ab" if value else "ba"),
    "mode": lambda value: torch.nn.Dropout().train(bool(value)),
    "seed": lambda value: [random.Random(value), np.random.default_rng(0)],
    "subclass of a handle": Worker,
    "attribute of a class": lambda value: type("Case", (), {"label": value})(),
    "beside handles": lambda value: [value, threading.Lock(), logging.getLogger(), sys.stderr],
    "retried": retried,
    "client": client,
}


@pytest.mark.parametrize("reader", [ModelReader, ExampleReader])
@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
def test_equal_things_match_and_edited_ones_do_not(make, reader):
    first, same, edited = (reader().read(make(value)) for value in (0, 0, 1))
    assert digest_of(first) == digest_of(same) != digest_of(edited) and not unread_in(first)


def model_print(model, reader=ModelReader):
    return digest_of(reader().read(model))


def test_gradients_do_not_count():
    used = module(0).eval()
    used(torch.ones(2, 2, dtype=torch.bfloat16)).sum().backward()
    assert model_print(used) == model_print(module(0).eval())


def test_a_global_that_a_model_reads_counts(monkeypatch):
    def model(question):
        return PROMPT + question

    before = model_print(model)
    monkeypatch.setitem(globals(), "PROMPT", "Be thorough.")
    assert model_print(model) != before


SOURCE = """
class Model:
    def __call__(self, x):
        return helper(x) + 1

def helper(x):
    return x * 2
"""


def test_code_counts_but_not_its_comments_or_a_file_edited_since_it_was_loaded(tmp_path):
    def loaded(source, name):
        (tmp_path / name).write_text(source)
        return runpy.run_path(str(tmp_path / name))["Model"]()

    for reader in (ModelReader, CodeReader):
        sources = [SOURCE, "# A remark.\n" + SOURCE.replace("+ 1", "+ (1)  # One more.")]
        sources += [SOURCE.replace("+ 1", "- 1"), SOURCE.replace("* 2", "* 3")]
        models = [loaded(source, f"{k}.py") for k, source in enumerate(sources)]
        first, same, *edited = (model_print(model, reader) for model in models)
        assert first == same and len({first, *edited}) == 3
    running = loaded(SOURCE, "moving.py")
    assert model_print(loaded(sources[2], "moving.py")) != model_print(running)


def test_what_cannot_be_read_is_named_once_and_paid_for_again_and_a_function_can_stand_in(tmp_path):
    def race(label, **options):
        examples = [{"id": j, "source": Plain(object())} for j in range(9)]
        examples[0]["source"].label = label
        return td.Race([1, 2], examples, lambda m, _: m, checkpoint=tmp_path / "db", **options)

    where = r"cannot be fingerprinted: object \(in an example at \['source'\]._value\)"
    with pytest.warns(RuntimeWarning, match=where) as caught:
        (first := race("a")).run()
        first.add("more", object())
        assert len(caught) == 1 and race("a").scored == 0
    options = {"fingerprint": lambda x: getattr(x, "label", "") if type(x) is Plain else None}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        race("a", perfect=-np.inf, **options).run()
        assert race("b", **options).scored == 16


def test_two_objects_that_cannot_be_read_do_not_share_scores():
    first = object()
    race = td.Race({"a": first, "b": 2}, range(9), lambda m, _: 1, perfect=-np.inf)
    race.run()
    for model, scored in [(first, 9), (object(), 0)]:
        race.remove("a")
        race.add("a", model)
        assert race.leaderboard().scored["a"] == scored


def test_nothing_is_unpickled_and_no_error_escapes():
    class Hostile(int):
        def __reduce_ex__(self, protocol):
            return pytest.fail, ("It was rebuilt.",)

    class Broken(int):
        def __reduce_ex__(self, protocol):
            raise OSError

    unread = unread_in(ExampleReader().read([Hostile(), Broken(), nested(0, 500)]))
    assert unread["Broken"] == "[1]" and "Hostile" not in unread


PINNED = """
import dataclasses, datetime, functools, numpy
from torchdewa.selection.race.store.older import format2
from torchdewa.selection.scoring.fingerprints.reader import ModelReader

@dataclasses.dataclass
class Prompt:
    text: str
    shots: frozenset = frozenset("abc")

    def __call__(self, question, *, loud=False):
        return [f"{self.text}: {question!r:>{len(shot)}}" for shot in self.shots if not loud]

parts = [Prompt("é"), functools.partial(lambda x, y: x**y, 2), datetime.date.min, numpy.eye(2)]
print(format2.OldModelReader().digest(parts).hex()[:16])
print(ModelReader().read(parts).digest.hex()[2:18])
"""


@pytest.mark.parametrize("hash_seed", ["1", "2"])
def test_a_fingerprint_is_the_same_in_every_process_and_version(hash_seed, tmp_path):
    """The lanes run this on other Pythons. A new value here would void users' stored scores."""
    Path(tmp_path / "program.py").write_text(PINNED, "utf-8")
    variables = os.environ | {"PYTHONHASHSEED": hash_seed}
    found = subprocess.check_output([sys.executable, tmp_path / "program.py"], env=variables)
    assert found.split() == [b"18eb0b9dbcb8acb1", b"b5bdbe0889b0a092"]
