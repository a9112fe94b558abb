"""`race` and `gate` on the real Inspect, with its mock provider and with a small model."""

import asyncio
import base64
import collections
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import torchdewa
from tests.helpers.manual import DOCS, blocks
from torchdewa.cli import main

# The imports below come after the check that Inspect is installed.
# ruff: noqa: E402
pytestmark = pytest.mark.slow
inspect_ai = pytest.importorskip("inspect_ai")

from inspect_ai import Epochs, Task, task_with
from inspect_ai.dataset import MemoryDataset, Sample
from inspect_ai.log import read_eval_log
from inspect_ai.model import (
    ChatMessageUser,
    ContentImage,
    ContentText,
    ModelOutput,
    ModelUsage,
    get_model,
)
from inspect_ai.scorer import SampleScore, Score, accuracy, match, mean, metric, scorer
from inspect_ai.scorer import value_to_float as to_float
from inspect_ai.solver import generate, system_message

from torchdewa.integrations.inspect_ai import gate, race

QUIET = {"display": "none", "ctl_server": False, "log_realtime": False, "max_connections": 3}
SIZE = 60
CALLS = collections.Counter()  # By model and question.
log = []  # What the models were sent.


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("INSPECT_EVAL_MODEL", raising=False)
    CALLS.clear()
    log.clear()


def mock(name, answer):
    """`answer(question, call)` is the reply to that call about the question, counted from 0."""

    async def reply(messages, *_):
        log.append(messages)
        question = int(messages[-1].text.split()[-1])
        CALLS[name, question] += 1
        call = CALLS[name, question] - 1
        await asyncio.sleep(0.002)
        output = ModelOutput.from_content(name, answer(question, call))
        output.usage = ModelUsage()  # Or the mock would download a tokenizer.
        return output

    model = get_model(f"mockllm/{name}", custom_outputs=reply)
    model.model_args = {}  # So the counter is no part of its fingerprint.
    return model


def right_on(name, share):
    return mock(name, lambda question, _: "yes" if question * 37 % SIZE < share * SIZE else "no")


def quiz(**options):
    samples = MemoryDataset([Sample(str(k), target="yes") for k in range(SIZE)], name="numbers")
    return Task(samples, **({"scorer": match(), "name": "quiz"} | options))


def three():
    return [right_on("poor", 0.1), right_on("good", 0.95), right_on("fair", 0.4)]


def test_one_run_writes_an_ordinary_log_for_each_entry():
    task = quiz(tags=["mine"], metadata={"owner": "me"})
    before = dict(vars(task))
    found = race(task, models=three(), seed=0, **QUIET)
    assert found.best == "mockllm/good" and found.decided and isinstance(found, torchdewa.Race)
    assert sum(CALLS.values()) == found.scored < 2 * SIZE
    assert vars(task) == before and task.dataset[0].id is None and task.tags == ["mine"]

    logs = [read_eval_log(path) for path in Path("logs").iterdir()]
    assert len(logs) == 3 and len({own.eval.run_id for own in logs}) == 1
    for own in logs:
        row, note = found.leaderboard().loc[own.eval.model], own.metadata["torchdewa"]
        assert own.status == "success" and len(own.samples) == row.scored == note["scored"]
        assert own.eval.dataset.name == "numbers" and own.metadata["owner"] == "me"
        assert "samples that the race chose" in note["caution"] and note["verdict"] == str(found)
        assert set(own.tags) == {"mine", "samples-chosen-by-race"}
        assert all(sample.input == str(sample.id - 1) for sample in own.samples)


@pytest.mark.parametrize("log_format", ["eval", "json"])
def test_compare_is_not_misled_by_the_logs_own_means(log_format, capsys):
    """After a resume, the poor model has the best mean in the new logs."""
    options = {"checkpoint": "evals.db", "seed": 0, "log_format": log_format, **QUIET}
    race(quiz(), models=three(), log_dir="first", **options)
    easy_for_one = [Sample(str(k), target="no") for k in range(100, 104)]
    longer = task_with(quiz(), dataset=[*quiz().dataset, *easy_for_one])
    found = race(longer, models=three(), **options)
    for name, own in found.logs.items():  # Make sure of it, whichever samples were drawn.
        if own.results and name != "mockllm/good":
            own.results.scores[0].metrics["accuracy"].value = 1.0
            inspect_ai.log.write_eval_log(own, own.location, header_only=True)

    table = torchdewa.load_costs("logs")
    means = dict(zip(table.experts, table.costs.sum((0, 2)).tolist(), strict=True))
    assert sorted(means, key=means.get) == ["mockllm/good", "mockllm/fair", "mockllm/poor"]
    assert main(["compare", "logs", "--out", "out"]) == 0
    assert "mockllm/good" in capsys.readouterr().out


def test_a_checkpoint_resumes_and_pays_again_only_for_what_changed():
    def run(task, **options):
        CALLS.clear()
        return race(task, models=three(), checkpoint="evals.db", seed=0, **(QUIET | options))

    def chat():  # Each message gets a random id.
        samples = [Sample([ChatMessageUser(content=str(k))], target="yes") for k in range(SIZE)]
        return task_with(quiz(), dataset=samples)

    part = run(chat(), budget=0.1)
    paid = set(CALLS)
    assert not part.decided and len(paid) == 18
    assert run(chat(), max_connections=2, retry_on_error=1).decided and not paid & set(CALLS)
    again = run(task_with(chat(), dataset=list(chat().dataset)[::-1]))
    assert again.decided and again.logs == {} and not CALLS
    for changed in ({"temperature": 0.5}, {"epochs": 2}, {"solver": [generate(max_tokens=9)]}):
        assert run(chat(), budget=0.05, **changed).scored == 9, changed
    assert run(task_with(chat(), scorer=match("begin")), budget=0.05).scored == 9


def test_epochs_are_reduced_by_the_task_s_reducer():
    def models():
        CALLS.clear()
        lucky = mock("lucky", lambda _, call: "yes" if call == 0 else "no")
        return [lucky, right_on("steady", 0.6)]

    by_mean = race(quiz(epochs=3), models=models(), limit=10, **QUIET)
    assert by_mean.best == "mockllm/steady" and set(CALLS.values()) == {3}
    assert by_mean.scores().query("model == 'mockllm/lucky'").score.mean() == pytest.approx(1 / 3)
    by_best = race(quiz(), models=models(), epochs=Epochs(3, "max"), limit=(5, 15), **QUIET)
    assert by_best.best == "mockllm/lucky" and {k for _, k in CALLS} <= set(range(5, 15))


def test_the_headline_metric_scores_a_sample_as_in_a_full_run():
    @scorer(metrics={"short": [mean()], "grade": [accuracy(to_float(correct="A", incorrect="F"))]})
    def graded():
        async def score(state, target):
            is_right = state.output.completion == "yes"
            return Score(value={"short": float(not is_right), "grade": "A" if is_right else "F"})

        return score

    headline = inspect_ai.log.HeadlineMetric(score="grade")
    task = quiz(scorer=graded(), headline_metric=headline)
    found = race(task, models=three(), worst=None, perfect=np.inf, limit=8, **QUIET)
    for full in inspect_ai.eval(task, model=three(), limit=8, **QUIET):
        expected = inspect_ai.log.headline_metric(full).metric.value
        assert found.leaderboard().estimate[full.eval.model] == pytest.approx(expected)
    assert race(quiz(scorer=graded()), models=three(), limit=8, **QUIET).best == "mockllm/poor"


def test_a_metric_that_is_no_mean_is_refused_early():
    @metric
    def all_right():
        def compute(scores: list[SampleScore]):
            return float(all(each.score.value == 1 for each in scores))

        return compute

    with pytest.raises(ValueError, match="'all_right', is no mean over samples"):
        race(quiz(metrics=[all_right()]), models=three(), error_score=0, seed=0, **QUIET)
    assert sum(CALLS.values()) < SIZE


def flaky(times):
    def answer(question, call):
        if question % 5 == 0 and call < times:
            raise OSError("the line is down")
        return "yes"

    return [mock("flaky", answer), right_on("fair", 0.4)]


def test_an_error_that_the_task_does_not_tolerate_ends_the_run_and_loses_nothing():
    options = {"checkpoint": "evals.db", "seed": 0, "error_score": 0, **QUIET}
    with pytest.raises(RuntimeError, match=r"Entry 'mockllm/flaky' failed: .*line is down.*\.eval"):
        race(quiz(), models=flaky(1), **options)
    found = race(quiz(), models=flaky(1), retry_on_error=1, **options)
    assert found.best == "mockllm/flaky" and found.leaderboard().failures.sum() == 0
    assert {count for (name, _), count in CALLS.items() if name == "fair"} == {1}


def test_tolerated_errors_are_counted_said_and_tried_again_in_the_next_run():
    options = {"checkpoint": "evals.db", "seed": 0, **QUIET}
    with pytest.warns(RuntimeWarning, match="without a score: .* of 'mockllm/flaky'") as caught:
        found = race(quiz(fail_on_error=False), models=flaky(1), **options)
    failed = sum(name == "flaky" and question % 5 == 0 for name, question in CALLS)
    assert len(caught) == 1 and found.leaderboard().failures["mockllm/flaky"] == failed > 0
    assert set(CALLS.values()) == {1}
    mended = race(quiz(fail_on_error=False), models=flaky(0), **options)
    assert mended.leaderboard().failures.sum() == 0

    with pytest.raises(RuntimeError, match="the line is down"):
        race(quiz(fail_on_error=0.01), models=flaky(99), seed=0, **QUIET)


@pytest.mark.filterwarnings("ignore:Some samples ended")
@pytest.mark.parametrize("is_an_option", [False, True])
def test_a_fraction_of_tolerated_errors_is_of_all_the_samples(is_an_option):
    """A fifth of one model's samples fail, and more than a quarter of those that are raced."""
    tolerated = {"fail_on_error": 0.25}
    task, options = (quiz(), tolerated) if is_an_option else (quiz(**tolerated), {})
    shares = []
    for seed in range(3):
        models = [flaky(99)[0], right_on("poor", 0)]
        row = race(task, models=models, seed=seed, **options, **QUIET).leaderboard().iloc[0]
        shares.append(row.failures / row.scored)
    assert max(shares) > 0.25


def down(question, call):
    raise OSError("the line is down")


@pytest.mark.parametrize("options", [{}, {"error_score": 0}, {"limit": 3}, {"fail_on_error": 0.9}])
def test_an_outage_ends_the_run_with_inspect_s_cause(options):
    models = [mock("a", down), mock("b", down)]
    with pytest.raises(RuntimeError) as caught:
        race(quiz(fail_on_error=False), models=models, **options, **QUIET)
    assert "the line is down" in str(caught.value) and sum(CALLS.values()) < SIZE


def test_a_baseline_that_is_down_passes_no_gate():
    models = {"old": mock("old", down), "new": right_on("new", 0.3)}
    with pytest.warns(RuntimeWarning, match="of 'old'.*the line is down"):
        check = gate(quiz(fail_on_error=False), models=models, seed=0, **QUIET)
    assert not check and check.verdicts == {"new": "unknown"}


def test_reruns_run_a_sample_again_and_are_kept():
    def run():
        lucky = mock("lucky", lambda _, call: "yes" if call == 0 else "no")
        options = {"about": "reruns", "budget": 30, "limit": 4, "checkpoint": "evals.db", "seed": 0}
        return race(quiz(), models=[lucky, right_on("steady", 1)], **options, **QUIET)

    found = run()
    assert found.decided and found.best == "mockllm/steady" and max(CALLS.values()) > 1
    assert sum(len(own.samples) for own in found.logs.values()) == found.scored
    assert run().logs == {} and sum(CALLS.values()) == found.scored


def test_the_default_model_is_the_first_of_the_environment_s(monkeypatch):
    monkeypatch.setenv("INSPECT_EVAL_MODEL", "mockllm/first,mockllm/second")
    solvers = {name: system_message(name) for name in "ab"}
    found = race(quiz(), solvers=solvers, limit=2, **QUIET)
    assert [own.eval.model for own in found.logs.values()] == ["mockllm/first"] * 2
    assert len(list(Path("logs").iterdir())) == 2


def test_a_task_that_cannot_start_leaves_no_one_waiting():
    class Refusing:  # Inspect refuses it for a dataset that grows.
        pass

    with pytest.raises(Exception, match="early_stopping"):
        race(quiz(early_stopping=Refusing()), models=three(), **QUIET)
    with pytest.raises(Exception, match="nowhere"):
        race(quiz(sandbox="nowhere"), models=three(), **QUIET)


def test_prompts_solvers_and_models_combine():
    prompts = {"system": "Be brief.", "template": "Think of {prompt}"}
    models = {"a": right_on("a", 0.1), "b": right_on("b", 0.9)}
    found = race(quiz(), models=models, prompts=prompts, limit=1, perfect=np.inf, **QUIET)
    assert list(found.logs) == ["a / system", "a / template", "b / system", "b / template"]
    sent = {tuple(message.text for message in messages) for messages in log}
    assert sent == {("Be brief.", "0"), ("Think of 0",)}

    solvers = {"silent": system_message("Hush."), "asking": generate()}
    assert race(quiz(), solvers=solvers, model=models["b"], limit=9, **QUIET).best == "asking"


def test_a_gate_is_true_only_if_all_have_passed():
    poor, good, fair = three()
    check = gate(quiz(), models={"old": fair, "new": good}, tolerance=0.05, seed=0, **QUIET)
    assert check and check.verdicts == {"new": "passed"}
    check = gate(quiz(), models=[poor, good], baseline="mockllm/good", log_samples=False, **QUIET)
    assert not check and "'mockllm/poor' failed" in repr(check)


def test_a_sample_s_picture_reaches_the_model():
    Path("dot.png").write_bytes(b"\x89PNG\r\n\x1a\n")
    content = [ContentImage(image=str(Path("dot.png").resolve())), ContentText(text="1")]
    task = task_with(quiz(), dataset=[Sample([ChatMessageUser(content=content)], target="yes")])
    race(task, models=three(), **QUIET)
    expected = "data:image/png;base64," + base64.b64encode(Path("dot.png").read_bytes()).decode()
    assert {messages[-1].content[0].image for messages in log} == {expected}
    assert task.dataset[0].input[0].content[0].image.endswith("dot.png")


@pytest.mark.parametrize(
    ("task", "options", "error"),
    [
        (quiz, {"models": ["mockllm/a"]}, "Call your task's function"),
        (quiz(), {}, "nothing to compare"),
        (quiz(scorer=None), {"models": ["mockllm/a"]}, "Give the task a scorer"),
        (quiz(), {"models": ["mockllm/a"] * 2}, "same name"),
        (quiz(), {"models": "mockllm/a"}, "a dict by name, or a list"),
        (quiz(), {"prompts": ["a", "b"]}, "Pass `model`"),
        (quiz(), {"prompts": [generate()], "model": "mockllm/a"}, "as `solvers`"),
        (quiz(), {"models": ["mockllm/a"], "sample_id": 3}, "Filter the task's dataset"),
        (quiz(), {"models": ["mockllm/a"], "display": "conversation"}, "one task at a time"),
        (quiz(), {"models": ["mockllm/a"], "groups": [1, 2]}, "2 labels for 60 examples"),
    ],
)
def test_bad_input_is_refused_before_any_file_is_written(task, options, error):
    with pytest.raises((TypeError, ValueError), match=error):
        race(task, checkpoint="evals.db", **options)
    assert not list(Path().iterdir())


INTERRUPTED = """
import os, signal, sys
from tests.integrations.test_inspect import *

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.

def answer(question, call):
    if sys.argv[1] == "interrupt" and sum(CALLS.values()) >= 20:
        sys.argv[1] = "only once"
        os.kill(os.getpid(), signal.SIGINT)
    return "yes" if question % 2 else "no"

try:  # With some seeds, the race is decided before the interrupt is due.
    models = [mock("a", answer), right_on("b", 0.6)]
    race(quiz(), models=models, checkpoint="evals.db", seed=0, **QUIET)
finally:
    print(json.dumps(list(CALLS)))
"""


def test_ctrl_c_ends_the_run_and_the_next_one_goes_on():
    def run(mode):
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        command = [sys.executable, "-c", INTERRUPTED, mode]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)
        return done.returncode, {tuple(pair) for pair in json.loads(done.stdout.splitlines()[-1])}

    (first_code, first), (second_code, second) = run("interrupt"), run("finish")
    assert first_code in (-signal.SIGINT, 128 + signal.SIGINT) and second_code == 0
    assert len(first & second) <= 6 < len(first)  # Six samples are under way at a time.


def test_the_manual_s_race_of_a_real_model_names_the_full_run_s_winner(monkeypatch):
    pytest.importorskip("transformers")
    monkeypatch.delenv("HF_HUB_OFFLINE")
    (program,) = blocks(DOCS / "integrations.md", "python", "Inspect")
    options = "model=model, model_args={'do_sample': False, 'dtype': 'float32'}"
    options += ", max_connections=6, ctl_server=False, display='none'"
    program = program.replace("model=model", f"{options}, seed=0")
    program += f"""
from inspect_ai import eval, task_with
from inspect_ai.solver import generate, prompt_template, system_message

means = {{}}
for name, text in prompts.items():
    first = prompt_template(text) if "{{prompt}}" in text else system_message(text)
    (log,) = eval(task, solver=[first, generate()], {options})
    means[name] = log.results.scores[0].metrics["accuracy"].value
print(means)
assert found.decided and found.best == max(means, key=means.get) and found.scored < 3 * len(sums)
assert bool(check) == all(value >= means["plain"] for value in means.values())
"""
    Path("program.py").write_text(program)
    done = subprocess.run([sys.executable, "program.py"], capture_output=True, text=True)
    print(done.stdout)
    assert done.returncode == 0, done.stderr[-3000:]


def test_a_plain_task_is_scored_alike_without_inspect_s_private_function(monkeypatch):
    def run(**options):
        CALLS.clear()
        at_first = mock("at first", lambda _, call: "yes" if call == 0 else "no")
        models = [at_first, right_on("steady", 0.6)]
        found = race(quiz(epochs=2), models=models, limit=4, budget=1, seed=0, **options, **QUIET)
        metric = found.logs[found.best].metadata["torchdewa"]["metric"]
        return metric, found.scores().set_index(["model", "example"]).score

    usual_metric, usual = run()
    monkeypatch.setattr("torchdewa.integrations.inspect_ai.metrics.eval_results", None)
    metric, plain = run()
    shared = usual.index.intersection(plain.index)
    assert metric == usual_metric == "accuracy"
    assert plain[shared].tolist() == usual[shared].tolist() and 0.5 in plain[shared].tolist()
    with pytest.raises(RuntimeError, match="can race only a task with one scorer"):
        run(epochs=Epochs(2, "max"))
