"""The recipes in docs/integrations.md, on the real libraries."""

import json
import re
import subprocess
import sys

import pytest

from tests.helpers.manual import DOCS, blocks

pytestmark = pytest.mark.slow
(DSPY,) = blocks(DOCS / "integrations.md", "python", "DSPy")
(HARNESS,) = blocks(DOCS / "integrations.md", "python", "lm-evaluation-harness")

# It is right if it may reason, and otherwise only below 100.
LANGUAGE_MODEL = """
import dspy
from dspy.utils import DummyLM

questions = {f"What is {a} times 7?": a for a in range(200)}
direct = DummyLM({k: {"answer": a * 7 if a < 100 else "many"} for k, a in questions.items()})
careful = DummyLM({k: {"plan": "Add it up.", "answer": a * 7} for k, a in questions.items()})
dspy.configure(lm=direct)
forward = dspy.Predict.forward

def counted(self, **inputs):
    print("CALL", flush=True)
    return forward(self, lm=careful if len(self.signature.output_fields) > 1 else direct, **inputs)

dspy.Predict.forward = counted
"""

TASK = """
task: my_task
dataset_path: json
dataset_kwargs: {data_files: {test: tasks/sums.jsonl}}
test_split: test
output_type: multiple_choice
doc_to_text: "{{text}}"
doc_to_choice: "{{choices}}"
doc_to_target: 0
metric_list: [{metric: acc, aggregation: mean, higher_is_better: true}]
"""

AGAINST_A_FULL_RUN = """
full = {name: accuracies(name, list(range(len(documents)))) for name in names}
assert race.decided and race.best == max(names, key=lambda name: sum(full[name]))
assert all(full[name][place] == score for name, place, score in race.scores().values)
assert race.scored < 2 * len(documents)
"""


def output_of(program, folder):
    (folder / "program.py").write_text(program)
    done = subprocess.run(
        [sys.executable, "program.py"], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def test_dspy_pays_again_only_for_a_changed_program(tmp_path, monkeypatch):
    pytest.importorskip("dspy")
    monkeypatch.setenv("LITELLM_LOCAL_MODEL_COST_MAP", "True")
    monkeypatch.setenv("DSPY_CACHEDIR", str(tmp_path / "cache"))
    program = LANGUAGE_MODEL + DSPY
    first = output_of(program, tmp_path)
    assert re.search("'reasoning' is the best of 2", first) and 0 < first.count("CALL") < 200
    assert "CALL" not in output_of(program, tmp_path)
    edited = program.replace(
        "\n\ndef is_right", "programs['direct'].demos = devset[:1]\ndef is_right"
    )
    assert "CALL" in output_of(edited, tmp_path)


def test_the_harness_gives_each_document_the_score_of_a_full_run(tmp_path, monkeypatch):
    pytest.importorskip("lm_eval")
    monkeypatch.delenv("HF_HUB_OFFLINE")
    monkeypatch.setenv("HF_DATASETS_OFFLINE", "1")
    monkeypatch.setenv("HF_DATASETS_CACHE", str(tmp_path / "cache"))
    rows = [
        {"text": f"{a} + {b} =", "choices": [str(a + b), str(a + b - 1), str(a)]}
        for a in range(10, 18)
        for b in range(2, 10)
    ]
    (tmp_path / "tasks").mkdir()
    (tmp_path / "tasks/sums.jsonl").write_text("\n".join(map(json.dumps, rows)))
    (tmp_path / "tasks/my_task.yaml").write_text(TASK)
    seeded = HARNESS.replace("min_batch=20", "min_batch=20, seed=0")
    assert "is the best of 2" in output_of(seeded + AGAINST_A_FULL_RUN, tmp_path)
