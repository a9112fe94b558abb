"""Each public name loads only what it uses, and the lazy names behave as plain imports would."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchdewa as td
from tests.helpers.processes import python

HEAVY = {"torch", "numba", "pandas", "matplotlib", "tensorboard", "pyarrow", "pooch", "triton"}
HEAVY |= {"flwr", "lightning", "sklearn"}
MODELS = "range(5), range(99), lambda model, example: model"
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("program", "needed"),
    [
        ("dir(td)", set()),
        (f"td.Race({MODELS}, checkpoint='race.db', workers=2).run()", set()),
        (f"td.Selector({MODELS}).run(3)", set()),
        pytest.param(f"td.Race({MODELS}, log_dir='run').run()", {"tensorboard"}, marks=slow),
        pytest.param(f"td.Race({MODELS}).state_dict()", {"torch"}, marks=slow),
        pytest.param(
            "td.RegretMeter(k := td.EWA(2, 1, backend='torch')).update([0, 1], k.step([0, 1]))",
            {"torch"},
            marks=slow,
        ),
        pytest.param("td.DEWA_S(2, 1, 1).step([0, 1])", {"torch", "numba"}, marks=slow),
    ],
)
def test_a_program_loads_only_what_it_uses(program, needed, tmp_path):
    loaded = python(f"import sys, torchdewa as td; {program}; print(*sys.modules)", cwd=tmp_path)
    assert HEAVY & set(loaded) == needed


@pytest.mark.parametrize(
    "line", ["--help", "select -h", "compare --help", "reproduce -h", "compare --aggregation=0"]
)
def test_help_and_a_usage_error_load_no_large_library(line):
    program = f"""
import contextlib, io, sys, torchdewa.cli
with contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(SystemExit):
    torchdewa.cli.main({line.split()})
print(*sys.modules)
"""
    loaded = set(python(program))
    assert "torchdewa.cli.compare" in loaded and not HEAVY & loaded


WORKERS = """
import concurrent.futures, multiprocessing, sys, torchdewa

def has_torch(model, example):
    return float("torch" in sys.modules)

if __name__ == "__main__":
    import torch
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        race = torchdewa.Race(range(2), range(3), has_torch, executor=pool)
        race.run()
    print(race.scores().cost.max())
"""


@slow
def test_a_worker_process_does_not_load_torch_for_its_parent(tmp_path):
    (tmp_path / "program.py").write_text(WORKERS)
    assert subprocess.check_output([sys.executable, tmp_path / "program.py"]).split() == [b"0.0"]


@slow
def test_a_score_may_be_the_first_to_import_torch_while_other_calls_end():
    program = """
import time, torchdewa
def score(model, example):
    time.sleep(0.001)
    return __import__("torch").tensor(0.0) if model == 0 else __import__("numpy").float32(1)
print(torchdewa.Race(range(9), range(50), score, workers=4).run())
"""
    assert python(program) == ["0"]


def test_no_seed_comes_from_torch_if_it_is_loaded_and_else_is_new_each_time():
    def first_question(seed):
        torch.manual_seed(seed)
        return td.Race(range(2), range(10**4)).ask()

    assert first_question(0) == first_question(0) != first_question(1)
    program = "import torchdewa; print(torchdewa.Race(range(2), range(10**4)).ask())"
    assert python(program) != python(program)


def test_type_checkers_see_the_names_that_programs_get():
    tree = ast.parse(Path(td.__file__).read_text("utf-8"))
    (branch,) = [node for node in tree.body if isinstance(node, ast.If)]
    declared = []
    for statement in branch.body:
        module = importlib.import_module(f".{statement.module or ''}", "torchdewa")
        for alias in statement.names:
            assert getattr(td, alias.name) is getattr(module, alias.name)
            declared.append(alias.name)
    assert sorted(declared) == sorted(td.__all__)
    assert set(td.__all__) <= set(dir(td))
    with pytest.raises(AttributeError, match="no attribute 'Rase'"):
        td.Rase  # noqa: B018


@slow
@pytest.mark.parametrize(
    "name", ["bounds", "distributed", "streams", "load_costs", "selection.race.Race"]
)
def test_any_name_can_be_the_first_that_is_used(name):
    found = python(f"import torchdewa; print(torchdewa.{name}.__name__)")
    assert found[0].split(".")[-1] == name.split(".")[-1]


LAYERS = ["support", "primitives", "rules", "engine", "learners", "protocols", "kernels"]
LAYERS += ["distributed", "streams", "selection", "readers", "evaluation", "mixture", "paper"]
LAYERS += ["integrations", "reference", "testing", "cli"]


def layers_imported_by(path, root):
    parts = path.relative_to(root).parts
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level == len(parts):
            for name in [node.module] if node.module else [k.name for k in node.names]:
                yield name.split(".")[0]


def test_imports_point_one_way():
    root = Path(td.__file__).parent
    upwards = set()
    for path in set(root.rglob("*.py")) - set(root.glob("__*.py")):
        own = path.relative_to(root).parts[0].removesuffix(".py")
        above = LAYERS[LAYERS.index(own) + 1 :]
        name = path.relative_to(root).as_posix()
        upwards |= {(name, layer) for layer in layers_imported_by(path, root) if layer in above}
    assert upwards == {("learners/backends.py", "kernels")}  # Where the kernels plug in.


def test_the_reference_uses_none_of_the_learners_code():
    root = Path(td.__file__).parent
    assert set(layers_imported_by(root / "reference.py", root)) == {"support"}
