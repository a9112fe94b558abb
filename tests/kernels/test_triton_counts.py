"""What `benchmarks/gpu_counts.py` counts of the kernels, which needs no GPU."""

import importlib.util
import json
import os
import subprocess
import sys

import pytest

from tests.helpers.paths import ROOT

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton"),
]


def counts(part, *arguments):
    settings = os.environ | {"TRITON_INTERPRET": str(int(part == "loads"))}
    command = [sys.executable, ROOT / "benchmarks" / "gpu_counts.py", part, *map(str, arguments)]
    done = subprocess.run(command, env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return [json.loads(line) for line in done.stdout.splitlines()]


@pytest.mark.parametrize(
    "names",
    [
        ["DEWA_S", "DEWA_S, a tenth", "EWA", "EWA, a norm"],
        ["DEWA_T", "centered", "centered, a tenth"],
        ["DEWA_M", "DEWA_L", "DEWA_S_P"],
    ],
    ids=lambda names: names[0],
)
def test_the_work_is_spread_over_programs_and_takes_few_launches(names):
    rows = counts("loads", "--learners", *names)
    assert {row["learner"] for row in rows} == set(names)
    for row in rows:
        launches = (3 if row["n"] <= 2000 else 7) + 2 * row["learner"].endswith("_P")
        assert 1000 < row["loads"] <= 40_000 and 0 < row["launches"] <= launches, row


@pytest.mark.versions
@pytest.mark.parametrize("forms", [range(0, 6), range(6, 13)], ids=str)
def test_each_form_compiles_through_the_launcher_and_dewa_s_s_pass_is_short(forms):
    rows = counts("binaries", "--forms", *forms)
    assert {row["kernel"] for row in rows} == {"survey", "cells", "learn"}
    for row in rows:
        assert row["ordered atomics"] == 0 and row["stack"] <= 512, row
        if row["learner"].startswith(("DEWA_S", "EWA")):
            assert row["stack"] == 0, row
        if row["learner"] == "DEWA_S" and row["kernel"] == "cells":
            assert 20 < row["a cell"] <= 45, row


def test_an_older_card_takes_them_too():
    assert {row["stack"] for row in counts("binaries", "--capability", 80, "--forms", 0, 6)} == {0}
