"""A program written against a release keeps working, with the same picks for a seed."""

import json
from pathlib import Path

import pytest
import released
from zoo import RELEASED, both_backends, cases

PINNED = json.loads((Path(__file__).parent / "fixtures/released-0.1.json").read_text())


def test_names_and_arguments_remain():
    today = released.names()
    for name, old in PINNED["names"].items():
        new = today[name]
        ordered = [argument for argument in old if "POSITIONAL" in argument[1]]
        assert new[: len(ordered)] == ordered, name
        assert all(argument in new for argument in old), name
        assert all(a[2] is not None or "VAR" in a[1] for a in new if a not in old), name


def test_flags_remain():
    today = released.flags()
    assert all(set(old) <= set(today[command]) for command, old in PINNED["flags"].items())


@both_backends
@pytest.mark.parametrize("name", cases(RELEASED))
def test_picks_and_words_remain(name, backend):
    for way in released.WAYS:
        assert released.play(name, way, backend=backend) == PINNED["picks"][f"{name} {way}"], way


def test_for_budget_builds_the_same_learners():
    assert released.budgets() == PINNED["budgets"]
