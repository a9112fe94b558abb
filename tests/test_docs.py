"""The code and the links in the docs."""

import doctest
import inspect
import re
import shlex
import subprocess
from operator import attrgetter
from pathlib import Path

import pytest
import torch

import torchdewa
from tests.helpers.manual import blocks
from tests.helpers.paths import ROOT
from tests.helpers.scripts import torchrun
from torchdewa.cli import main

MODULES = [".", ".streams", ".distributed", ".rules", ".testing", ".paper"]
MODULES += [f".integrations.{name}" for name in ("flower", "inspect_ai", "lightning", "sklearn")]
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("elsewhere")]
PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    ROOT / "data/README.md",
    *sorted(ROOT.glob("docs/*.md")),
]


WITH_CODE = [page for page in PAGES if blocks(page, "python")]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda p: p.name)
def test_the_python_runs(page):
    if page.stem == "selector":
        pytest.importorskip("flwr")
        pytest.importorskip("lightning")
    # The other sections of that page need a model, and run with those libraries' tests.
    section = "scikit-learn" if page.stem == "integrations" else None
    program = "\n".join(blocks(page, "python", section))
    if "init_process_group" in program:
        Path("program.py").write_text(program)
        assert torchrun(2, "program.py")
    else:
        torch.manual_seed(0)
        exec(compile(program, page, "exec"), names := {})
        if page.name == "README.md":
            race = names["race"]
            assert race.decided and race.best == "cut at 0.6" and race.scored < 4000
            assert names["learner"].expert < 3  # The lower rates have not converged.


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


@pytest.mark.parametrize("module", [torchdewa.reference, torchdewa.protocols.Day])
def test_the_other_examples_in_docstrings_run(module):
    names = {"torch": torch, "torchdewa": torchdewa}
    (test,) = [k for k in doctest.DocTestFinder().find(module, globs=names) if k.examples]
    assert not doctest.DocTestRunner().run(test).failed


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
    assert played == commands and "select" in played[0] and "pytest" in played[1]


def test_the_readme_quotes_the_verdict_that_is_printed(capsys):
    assert main(["select"]) == 0
    (verdict,) = blocks(PAGES[0], "text")
    assert " ".join(verdict.split()) in " ".join(capsys.readouterr().out.split())


def test_the_map_of_the_paper_names_code_and_tests_that_exist():
    text = (ROOT / "docs/paper.md").read_text("utf-8")
    table = text.split("| in the paper |")[1].split("\n\n")[0]
    tests = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    for name in re.findall(r"`(test_\w+)`", text):
        assert f"\ndef {name}(" in tests, name
    for row in table.splitlines()[2:]:
        for name in re.findall(r"`([\w./]+)`", row.split("|")[2]):
            assert (ROOT / "torchdewa" / name).is_file() or attrgetter(name)(torchdewa), name


def test_the_version_is_the_same_everywhere():
    version = torchdewa.__version__
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert re.search(r"^## (\d.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.M)[1] == version
