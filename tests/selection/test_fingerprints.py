"""An edit to a model or an example is noticed, and its use is not."""

import collections
import dataclasses
import datetime
import decimal
import enum
import functools
import logging
import os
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
from torchdewa.selection.scoring.fingerprints.content import ExampleReader
from torchdewa.selection.scoring.fingerprints.models import CodeReader, ModelReader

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
}


@pytest.mark.parametrize("reader", [ModelReader, ExampleReader])
@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
def test_equal_things_match_and_edited_ones_do_not(make, reader):
    first, same, edited = (reader().fingerprint(make(value)) for value in (0, 0, 1))
    assert first == same and first.digest != edited.digest and not first.unread


def model_print(model):
    return ModelReader().fingerprint(model).digest


def test_order_mode_and_gradients_do_not_count():
    assert model_print({"a": 1, "b": 2.0}) == model_print({"b": 2, "a": np.int64(1)})
    used = module(0)
    used.eval()(torch.ones(2, 2, dtype=torch.bfloat16)).sum().backward()
    assert model_print(used) == model_print(module(0))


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
        first, same, *edited = (reader().fingerprint(model) for model in models)
        assert first == same and len({first, *edited}) == 3
    running = loaded(SOURCE, "moving.py")
    assert model_print(loaded(sources[2], "moving.py")) != model_print(running)


def test_a_model_that_is_a_path_counts_with_its_files(tmp_path):
    (tmp_path / "weights").write_bytes(b"1")
    before = model_print(tmp_path), model_print(tmp_path / "weights")
    (tmp_path / "weights").write_bytes(b"2")
    assert model_print(tmp_path) not in before and model_print(tmp_path / "weights") not in before


class Client:
    def __init__(self, prompt, max_calls=10):
        self.prompt = prompt
        self.max_calls = max_calls
        self.shot_count = 3
        self.n_calls = 0
        self.total_tokens = 0
        self.history = []
        self.odometer = 0  # No rule knows this name.
        self._lock = threading.Lock()
        self.logger = logging.getLogger(__name__)

    def __call__(self, question):
        self.n_calls += 1
        self.total_tokens += 9
        self.history.append(question)
        return len(self.prompt) + question % 2


def test_bookkeeping_does_not_count_but_settings_do():
    used = Client("a")
    used(1)
    assert model_print(used) == model_print(Client("a")) != model_print(Client("a", max_calls=5))
    used.shot_count = 4
    assert model_print(used) != model_print(Client("a"))


def test_whatever_scoring_changes_in_a_model_is_bookkeeping(tmp_path):
    def score(client, question):
        client.odometer += 1
        return client(question)

    used = [Client("a"), Client("abc")]
    td.Race(used, range(50), score, checkpoint=tmp_path / "race.db").run()
    for models in (used, [Client("a"), Client("abc")]):
        assert td.Race(models, range(50), score, checkpoint=tmp_path / "race.db").decided


def test_what_cannot_be_read_is_said_once_and_a_function_can_stand_in(tmp_path):
    def race(label, **options):
        examples = [{"id": j, "source": Plain(object())} for j in range(9)]
        examples[0]["source"].label = label
        return td.Race([1, 2], examples, lambda m, _: m, checkpoint=tmp_path / "db", **options)

    with pytest.warns(RuntimeWarning, match="cannot be fingerprinted: object") as caught:
        race("a").add("more", object())
    assert len(caught) == 1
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

    found = ExampleReader().fingerprint([Hostile(), Broken(), nested(0, 500)])
    assert "Broken" in found.unread and "Hostile" not in found.unread


PINNED = """
import dataclasses, datetime, functools, numpy
from torchdewa.selection.scoring.fingerprints.models import ModelReader

@dataclasses.dataclass
class Prompt:
    text: str
    shots: frozenset = frozenset("abc")

    def __call__(self, question, *, loud=False):
        return [f"{self.text}: {question!r:>{len(shot)}}" for shot in self.shots if not loud]

parts = [Prompt("é"), functools.partial(lambda x, y: x**y, 2), datetime.date.min, numpy.eye(2)]
print(ModelReader().fingerprint(parts).digest.hex()[:16])
"""


@pytest.mark.parametrize("hash_seed", ["1", "2"])
def test_a_fingerprint_is_the_same_in_every_process_and_version(hash_seed, tmp_path):
    """The lanes run this on other Pythons. A new value here would void users' stored scores."""
    Path(tmp_path / "program.py").write_text(PINNED, "utf-8")
    variables = os.environ | {"PYTHONHASHSEED": hash_seed}
    found = subprocess.check_output([sys.executable, tmp_path / "program.py"], env=variables)
    assert found.split() == [b"18eb0b9dbcb8acb1"]
