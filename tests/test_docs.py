"""The examples, and the code and links in the docs."""

import doctest
import inspect
import re
import shlex
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from events import read_run
from manual import blocks

import torchdewa
from torchdewa.cli import main

ROOT = Path(__file__).parents[1]
MODULES = [".", ".streams", ".distributed"]
MODULES += [f".integrations.{name}" for name in ("flower", "inspect_ai", "lightning", "sklearn")]
pytestmark = pytest.mark.slow
PAGES = [ROOT / "README.md", ROOT / "data/README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")


def python(*arguments):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def torchrun(ranks, script):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = ["--master-addr", "127.0.0.1", "--master-port", probe.getsockname()[1]]
    return python("-m", "torch.distributed.run", "--nproc-per-node", ranks, *address, script)


# The code of inspect.md and recipes.md needs a model, and runs with those libraries' tests.
WITH_CODE = [p for p in PAGES if blocks(p, "python") and p.stem not in ("inspect", "recipes")]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda p: p.name)
def test_the_python_runs(page):
    if extra := {"flower": "flwr", "lightning": "lightning"}.get(page.stem):
        pytest.importorskip(extra)
    program = "\n".join(blocks(page, "python"))
    if "init_process_group" in program:
        Path("program.py").write_text(program)
        assert torchrun(2, "program.py")
    else:
        torch.manual_seed(0)
        exec(compile(program, page, "exec"), names := {})
        if page.name == "README.md":
            race, selector = names["race"], names["selector"]
            assert race.decided and race.best == "cut at 0.6" and race.scored < 4000
            assert selector.decided and selector.best == "slope 2.0"
            assert names["learner"].expert == 0


@pytest.mark.parametrize("path", MODULES)
def test_each_public_class_has_an_example_that_runs(path):
    module = pytest.importorskip(f"torchdewa{path}".rstrip("."))
    runner, reference = doctest.DocTestRunner(), (ROOT / "docs/reference.md").read_text("utf-8")
    for name in module.__all__:
        value = getattr(module, name)
        assert f"::: {module.__name__}.{name}\n" in reference or path != "."
        is_a_result = name in ("InspectRace", "InspectGate")  # Users do not build these.
        if inspect.isclass(value) and not issubclass(value, Exception) and not is_a_result:
            assert ">>>" in value.__doc__, name
        names = {"torch": torch, "torchdewa": torchdewa}
        for test in (
            [] if inspect.ismodule(value) else doctest.DocTestFinder().find(value, globs=names)
        ):
            assert not runner.run(test).failed, test.name
    assert runner.tries


@pytest.mark.parametrize("line", "".join(blocks(ROOT / "docs/files.md", "bash")).splitlines())
def test_the_commands_run(line):
    program, *arguments = shlex.split(line, comments=True)
    assert program == "torchdewa" and main(arguments) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", k).lower().replace(" ", "-") for k in headings]


def test_ci_plays_the_readme_s_commands_in_order():
    commands = [line for line in blocks(PAGES[0], "bash")[0].splitlines() if line[0] != "#"]
    (reading,) = [k for k in (ROOT / ".ci/run").read_text().splitlines() if "mapfile" in k]
    script = reading + '; printf "%s\\n" "${commands[@]}"'
    played = subprocess.check_output(["bash", "-c", script], cwd=ROOT, text=True).splitlines()
    assert played == commands and "compare" in played[0] and "pytest" in played[1]


def test_hpo_model_selection():
    output = python(ROOT / "examples/hpo_model_selection.py", "--out", "out")
    assert re.search(r"Selector .*74% saved.*ends on (knn|lda)", output)
    assert 200 in read_run("out/Selector")["estimate/knn"]


def test_hpo_model_selection_on_hpob(hpob_folder):
    script = ROOT / "examples/hpo_model_selection.py"
    output = python(script, hpob_folder, "--align", "position", "--out", "out")
    assert re.search(r"EWA .*15,600 words.*ends on 5965", output)
    for name in ("DEWA-S", "DEWA-T"):
        curves = read_run(f"out/{name}")
        assert curves["traffic/share_of_ewa"][200] < 0.25
        assert re.search(rf"{name} .*regret {curves['regret/average'][200]:.3f}", output)


def test_training_loop():
    output = python(ROOT / "examples/training_loop.py", "--steps", 60, "--out", "out")
    assert "for 6,000 passes" in output and output.count("a rotation") == 3
    assert 60 in read_run("out/0.1")["selector/scored"]


def test_prompt_race(monkeypatch):
    pytest.importorskip("transformers")
    monkeypatch.delenv("HF_HUB_OFFLINE")
    output = python(ROOT / "examples/prompt_race.py", "--count", 192)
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
