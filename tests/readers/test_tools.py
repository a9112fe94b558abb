"""A tool's results mean what the tool says. Inspect and the harness write their own logs here."""

import json
import math
import subprocess
import sys

import pytest

import torchdewa as td
from tests.helpers.judging import cautions, judge, ranking
from tests.helpers.paths import FIXTURES
from tests.helpers.writers import save


def harness_run(folder, model, scores, shots=0, samples=400, time="01", **more):
    """`scores` has each task's metrics."""
    run = {"results": scores, "model_name": model, "n-shot": dict.fromkeys(scores, shots), **more}
    run["n-samples"] = {task: {"effective": samples} for task in scores}
    save(folder / model / f"results_2026-01-{time}.json", run)


def test_tasks_of_another_direction_or_scale_are_not_averaged(tmp_path):
    for model, (acc, bleu, gap) in {"oak": (0.7, 20, 3), "elm": (0.5, 29, 6)}.items():
        scores = {
            "law": {"acc": acc},
            "art": {"acc": acc},
            "de": {"bleu": bleu},
            "bias": {"gap": gap},
        }
        harness_run(tmp_path, model, scores)
    models, said = judge(tmp_path)
    assert [(m.name, m.per_cell) for m in models] == [("oak", 0.7), ("elm", 0.5)]
    assert "as the file says" not in said and "! Left out de (bleu), bias (gap)" in said
    assert ranking(tmp_path, "--cost-column=bleu") == "elm oak"
    assert td.load_costs(tmp_path).top_score == 1


def test_other_shots_settings_and_samples_are_other_entries(tmp_path):
    for model, acc in {"oak": 0.7, "elm": 0.6, "ash": 0.5}.items():
        harness_run(tmp_path, model, {"law": {"acc": acc}}, config={"model_args": "dtype=half"})
    assert not cautions(tmp_path)
    harness_run(tmp_path, "ash", {"law": {"acc": 0.8}}, shots=5, time="02")
    harness_run(
        tmp_path, "elm", {"law": {"acc": 0.1}}, time="02", config={"model_args": "dtype=int4"}
    )
    harness_run(tmp_path, "oak", {"law": {"acc": 1.0}}, samples=2, time="02")
    harness_run(tmp_path, "fir", {"law": {"acc": 0.2}}, samples=100)
    assert [model.name for model in judge(tmp_path)[0]] == [
        "ash (5-shot)",
        "oak",
        "elm (dtype=half)",
        "ash",
        "fir (100 samples)",
        "elm (dtype=int4)",
    ]
    assert cautions(tmp_path) == [
        "! Left out the runs on only a few of the samples: oak on law.",
        "! The models did not all run alike: ash (5-shot), fir (100 samples).",
    ]


def test_samples_alone_are_paired_on_one_task_and_averaged_on_several(tmp_path):
    def write(task):
        for hour, (model, right) in enumerate({"oak": 30, "elm": 22}.items()):
            rows = [
                {"doc_id": k, "doc": {"n": 9}, "target": 1, "acc": k < right} for k in range(40)
            ]
            name = f"samples_{task}_2026-01-01T0{hour}-00-00.jsonl"
            save(tmp_path / model / name, "\n".join(map(json.dumps, rows)))

    write("law")
    assert "2 models, 40 examples" in judge(tmp_path)[1] and judge(tmp_path)[0][1].beaten
    write("fine_art")
    assert td.load_costs(tmp_path).servers == ["fine_art", "law"]
    assert [m.per_cell for m in judge(tmp_path)[0]] == pytest.approx([0.75, 0.55])


def test_mteb_counts_the_splits_and_subsets_that_all_models_have(tmp_path):
    def split(**scores):
        return [{"hf_subset": name, "main_score": score} for name, score in scores.items()]

    new = {"dev": split(de=0.9), "test": split(de=0.5, zu=0.0)}
    save(tmp_path / "oak/law.json", {"task_name": "law", "mteb_version": "2", "scores": new})
    old = {"dev": {"de": {"cos_sim": {"spearman": 0.6}}}, "test": {"de": {"ndcg_at_10": 0.6}}}
    save(tmp_path / "elm/law.json", {"mteb_dataset_name": "law", "mteb_version": "1.1", **old})
    assert {m.name: m.per_cell for m in judge(tmp_path)[0]} == pytest.approx(
        {"oak": 0.7, "elm": 0.6}
    )
    assert "subsets or samples that all models have" in cautions(tmp_path)[0]


def promptfoo_rows(prompt, right, column=0, errors=0):
    rows = []
    for k in range(10):
        reason = 0 if k < right else 2 if k >= 10 - errors else 1
        row = {"provider": {"id": "api"}, "prompt": {"label": prompt}, "vars": {"x": k}}
        rows.append(
            row | {"promptIdx": column, "testIdx": k, "success": k < right, "failureReason": reason}
        )
    return rows


def test_promptfoo_s_files_and_twin_providers_are_all_entries(tmp_path):
    twins = promptfoo_rows("short", 9) + promptfoo_rows("short", 3, column=1)
    save(tmp_path / "a.json", {"results": {"results": twins}})
    save(tmp_path / "b.json", {"results": {"results": promptfoo_rows("long", 5, errors=4)}})
    assert ranking(tmp_path) == "api #1 / short api / long api #2 / short"
    assert cautions(tmp_path) == [
        "! Some samples ended in errors, and they count as failed: 4 of api / long's."
    ]


def test_an_old_promptfoo_is_paired_by_its_variables_and_its_csv_is_refused(tmp_path):
    rows = [
        {"provider": {"id": name}, "vars": {"x": k}, "success": k < right}
        for name, right, order in (("oak", 6, 1), ("elm", 5, -1))
        for k in range(8)[::order]
    ]
    save(tmp_path / "a.json", {"results": {"version": 2, "results": rows}})
    elm, oak = td.load_costs(tmp_path / "a.json").costs[0]
    assert (elm - oak).abs().sum() == 1
    save(tmp_path / "a.csv", 'x,[api] p\n1,"[PASS] (1.00)\nok"\n')
    with pytest.raises(ValueError, match="Export its JSON"):
        judge(tmp_path / "a.csv")


def test_a_log_without_a_standard_error_gets_that_of_its_samples(tmp_path):
    for model, value in {"oak": 0.72, "elm": 0.31, "ash": None}.items():
        scores = [{"name": "checker", "metrics": {"steps_right": {"value": value}}}]
        log = {"status": "success" if value else "error", "eval": {"model": model, "task": "law"}}
        save(
            tmp_path / f"{model}.json",
            log | {"results": {"completed_samples": 400, "scores": scores}},
        )
    first, second = judge(tmp_path)[0]
    expected = 1.96 * math.sqrt((0.72 * 0.28 + 0.31 * 0.69) / 400)
    assert first.name == "oak" and second.beaten and second.margin == pytest.approx(expected, 0.01)
    assert cautions(tmp_path) == ["! Left out the runs that did not finish: ash on law."]
    with pytest.raises(ValueError, match="no run in it has finished"):
        judge(tmp_path / "ash.json")


def test_the_logs_of_a_race_in_format_1_count_by_their_estimates():
    folder = FIXTURES / "inspect-race-v1"
    notes = [json.loads(file.read_text())["metadata"]["torchdewa"] for file in folder.iterdir()]
    models = judge(folder)[0]
    assert {m.name: m.per_cell for m in models} == pytest.approx(
        {k["entry"]: k["estimate"] for k in notes}
    )
    assert models[0].name == "mockllm/b" and all(model.beaten for model in models[1:])


INSPECT = """
from inspect_ai import Epochs, Task, eval
from inspect_ai.dataset import Sample
from inspect_ai.log import HeadlineMetric
from inspect_ai.scorer import exact, f1, includes
from inspect_ai.solver import solver

@solver
def answers(right, lucky=False, failing=0):
    async def solve(state, generate):
        if int(state.input) < failing:
            raise OSError
        is_right = int(state.input) < right or (lucky and state.epoch == 1)
        state.output.completion = "yes" if is_right else "no, not yes"
        return state
    return solve

def run(folder, model, solver, **options):
    task = Task([Sample(str(k), target="yes") for k in range(12)], solver=solver, name="law", **options)
    eval(task, model=f"mockllm/{model}", log_dir=folder, display="none", ctl_server=False)

for model, right in (("oak", 11), ("elm", 2)):
    run("mean", model, answers(right), scorer=[exact(), f1()])
    run("headline", model, answers(right), scorer=[includes(), exact()], headline_metric="exact")
    reduced = {"epochs": Epochs(3, ["mean", "max"]), "headline_metric": HeadlineMetric(reducer="max")}
    run("reducers", model, answers(right, model == "elm"), scorer=exact(), **reduced)
run("solvers", "oak", answers(3), scorer=exact())
run("solvers", "oak", answers(9, failing=2), scorer=exact(), fail_on_error=False)
"""


@pytest.mark.slow
def test_inspect_s_own_logs(tmp_path):
    pytest.importorskip("inspect_ai")
    subprocess.run([sys.executable, "-c", INSPECT], cwd=tmp_path, check=True, capture_output=True)

    def means(folder, *flags):
        return [
            (m.name[8:11], round(12 * m.per_cell, 2)) for m in judge(tmp_path / folder, *flags)[0]
        ]

    assert means("mean") == means("headline") == [("oak", 11), ("elm", 2)]
    assert judge(tmp_path / "mean")[0][1].beaten
    assert means("reducers") == [("elm", 12), ("oak", 11)]
    assert "--cost-column exact/mean/mean gives mockllm/oak" in judge(tmp_path / "reducers")[1]
    assert means("solvers") == [("oak", 8.4), ("oak", 3)]
    assert "Inspect leaves them out: 2 of" in judge(tmp_path / "solvers")[1]


HARNESS = """
import json, pathlib, random
from lm_eval import simple_evaluate
from lm_eval.api.model import LM
from lm_eval.loggers import EvaluationTracker
from lm_eval.tasks import TaskManager

pathlib.Path("tasks").mkdir()
for task, size in (("big", 60), ("small", 10)):
    rows = [json.dumps({"text": f"{task} {k}"}) for k in range(size)]
    pathlib.Path(f"tasks/{task}.jsonl").write_text("\\n".join(rows))
    pathlib.Path(f"tasks/{task}.yaml").write_text(json.dumps({
        "task": task, "dataset_path": "json", "test_split": "test", "output_type": "multiple_choice",
        "dataset_kwargs": {"data_files": {"test": f"tasks/{task}.jsonl"}},
        "doc_to_text": "text", "doc_to_choice": ["a", "b"], "doc_to_target": 0,
        "metric_list": [{"metric": "acc", "aggregation": "mean", "higher_is_better": True}],
    }))
pathlib.Path("tasks/suite.yaml").write_text(json.dumps({
    "group": "suite", "task": ["big", "small"],
    "aggregate_metric_list": [{"metric": "acc", "weight_by_size": True}],
}))

class Knows(LM):
    loglikelihood_rolling = generate_until = None

    def __init__(self, **right):
        super().__init__()
        self.right = right

    def loglikelihood(self, requests):
        asked = [(*request.args[0].split(), request.args[1].strip()) for request in requests]
        return [(-1.0 - ((int(k) < self.right[task]) != (c == "a")), False) for task, k, c in asked]

manager = TaskManager(include_path="tasks", include_defaults=False)
for name, model, limit in (
    ("oak", Knows(big=54, small=2), None), ("elm", Knows(big=24, small=10), None), ("ash", Knows(big=2, small=2), 2)
):
    tracker = EvaluationTracker(output_path="logs")
    run = simple_evaluate(
        model, f"pretrained={name}", ["suite"], limit=limit, task_manager=manager, evaluation_tracker=tracker
    )
    tracker.general_config_tracker.log_experiment_args("hf", f"pretrained={name}", None, None, False)
    samples = run.pop("samples")
    tracker.save_results_aggregated(results=run, samples=samples)
    for task in samples:
        tracker.save_results_samples(task_name=task, samples=samples[task])
"""


@pytest.mark.slow
def test_the_harness_s_own_logs(tmp_path, monkeypatch):
    pytest.importorskip("lm_eval")
    monkeypatch.setenv("HF_DATASETS_CACHE", str(tmp_path / "cache"))
    done = subprocess.run(
        [sys.executable, "-c", HARNESS], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-2000:]
    models = judge(logs := tmp_path / "logs")[0]
    assert {m.name: 70 * m.per_cell for m in models} == pytest.approx({"oak": 56, "elm": 34})
    assert models[1].beaten and "few of the samples: ash" in cautions(logs)[0]
    assert ranking(logs, "--where", "task=small") == "elm oak"
    assert ranking(logs, "--include", "samples_big*") == "oak elm"
