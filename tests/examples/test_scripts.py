"""The scripts in examples/ run, and print what they should."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers.events import read_run
from tests.helpers.paths import ROOT
from tests.helpers.scripts import python, torchrun

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("elsewhere")]


def test_hpo_model_selection():
    output = python(ROOT / "examples/hpo_model_selection.py", "--out", "out")
    assert re.search(r"Selector .*74% saved.*ends on (knn|lda)", output)
    assert 200 in read_run("out/Selector")["estimate/knn"]


def test_hpo_model_selection_on_hpob(hpob_folder):
    script = ROOT / "examples/hpo_model_selection.py"
    output = python(script, hpob_folder, "--align", "position", "--out", "out")
    assert re.search(r"EWA .*15,600 words.*ends on 5965", output)
    assert output.splitlines()[-1].startswith("5965 was the best family. On 17% of the words")
    assert 200 in read_run("out/Selector regret")["regret/average"]
    for name in ("DEWA-S", "centered", "DEWA-T", "sync"):
        curves = read_run(f"out/{name}")
        assert curves["traffic/share_of_ewa"][200] == pytest.approx(0.17, abs=0.015)
        assert re.search(rf"{name} .*regret {curves['regret/average'][200]:.3f}", output)


def test_training_loop():
    output = python(ROOT / "examples/training_loop.py", "--steps", 60, "--out", "out")
    assert "for 6,000 passes" in output and output.count("a rotation") == 3
    assert 60 in read_run("out/0.1")["selector/scored"]


def test_prompt_race(monkeypatch):
    pytest.importorskip("transformers")
    monkeypatch.delenv("HF_HUB_OFFLINE")
    output = python(ROOT / "examples/prompt_race.py", "--count", 96)
    (ours, few), (theirs, every) = re.findall(r": ('.*'), from ([\d,]+) answers", output)
    assert ours == theirs and int(few.replace(",", "")) < int(every.replace(",", ""))


def test_prompt_gate(monkeypatch):
    """The change passes, a rerun is free, and a poor prompt fails with the Gate's sentence."""
    pytest.importorskip("transformers")
    monkeypatch.delenv("HF_HUB_OFFLINE")
    for name in ("reviews.py", "test_prompt_gate.py"):
        shutil.copy(ROOT / "examples" / name, name)
    assert "'new' passed" in python("-m", "pytest", "-s", "test_prompt_gate.py")
    stored = Path("evals.db").read_bytes()
    python("-m", "pytest", "test_prompt_gate.py")
    assert Path("evals.db").read_bytes() == stored
    test = Path("test_prompt_gate.py")
    test.write_text(re.sub(r"(?m)^NEW = .*", 'NEW = "{}"', test.read_text()))
    done = subprocess.run([sys.executable, "-m", "pytest", test], capture_output=True, text=True)
    assert re.search(r"AssertionError: 'new' failed: .* worse than .* scores\)", done.stdout)


def test_lightning_heads():
    pytest.importorskip("lightning")
    assert re.search(r"width 16 .* best", python(ROOT / "examples/lightning_heads.py"))


def test_distributed_selection():
    output = torchrun(4, ROOT / "examples/distributed_selection.py")
    served = re.findall(r"serves model (\d+) and scored 10%.*?: ([\d.]+)%.*mean ([\d.]+)%", output)
    assert len(served) == 4 and len({model for model, *_ in served}) == 1
    assert all(float(error) < float(mean) / 2 for _, error, mean in served)


def test_own_protocol():
    output = python(ROOT / "examples/own_protocol.py", "--days", 300, "--out", "out")
    assert "pass their checks" in output and re.search(r"Quantized +0\.\d+ +165000", output)
    assert f"Quantized: {300 * 50 * (8 + 10 * 4):,} bits" in output
    assert {path.name for path in Path("out").iterdir()} == {
        "regret.csv",
        "regret.png",
        "budget.png",
    }


def test_blend_forecasts():
    output = python(ROOT / "examples/blend_forecasts.py", "--out", "out")
    losses = dict(re.findall(r"^(.+?) +(?:blend|expert) +([\d.]+)", output, re.MULTILINE))
    assert len(losses) == 9 and min(losses, key=lambda name: float(losses[name])) == "Mixture"
    assert Path("out/weights.png").exists() and read_run("out/default")["weights/flaky"]
