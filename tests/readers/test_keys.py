"""The columns that tell rows apart are found from the data, and forecasts are no costs."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest

import torchdewa as td
from tests.helpers.judging import cautions, judge, ranking, ways_on
from tests.helpers.writers import save
from torchdewa.cli import other_ways

LEVELS = {"oak": 0.8, "elm": 0.6, "ash": 0.4}


def crossed(**columns):
    """A row for each model and each combination, with the model's level as its accuracy."""
    rows = itertools.product(LEVELS, *columns.values())
    frame = pd.DataFrame(rows, columns=["model", *columns])
    return frame.assign(accuracy=frame["model"].map(LEVELS))


@pytest.fixture
def saved(tmp_path):
    def write(frame):
        frame.to_csv(tmp_path / "a.csv", index=False)
        return tmp_path / "a.csv"

    return write


def size(path, *flags):
    return judge(path, *flags)[1].splitlines()[1]


@pytest.mark.parametrize("name", ["time", "timestamp", "datetime"])
def test_a_time_that_is_unique_to_each_row_is_no_step(saved, name):
    frame = crossed(dataset=list("wxyz"), trial=range(3), warm=[True, False])
    frame[name] = np.random.default_rng(0).random(len(frame)) * 50
    if name == "datetime":
        frame[name] = pd.date_range("2026-01-01", periods=len(frame), freq="min")
    frame["accuracy"] += frame["warm"] / 20
    assert size(saved(frame)) == "6 models, 4 datasets, 3 repeats"
    assert ranking(saved(frame)).startswith("oak / True oak / False elm / True")


def test_a_time_that_the_models_share_is_a_step(saved):
    assert size(saved(crossed(time=[0.5, 1, 1.5]))) == "3 models, 3 times"


def test_each_run_s_best_epoch_is_no_step(saved):
    frame = crossed(dataset=list("xy")).assign(epoch=[10, 20, 10, 30, 20, 20])
    assert size(saved(frame)) == "3 models, 2 datasets" and not cautions(saved(frame))


@pytest.mark.parametrize("task", ["dataset", "stream"])
def test_each_task_may_have_its_own_steps(saved, task):
    frame = crossed(**{task: list("zyx")}, step=range(1, 7))
    frame["accuracy"] += frame["step"] / 100 - (frame[task] == "z") * frame["accuracy"] * 1.5
    frame["step"] *= frame[task].map({"z": 997, "y": 53, "x": 5})
    models = judge(saved(frame), "--rank-by=last")[0]
    assert [m.per_cell for m in models] == pytest.approx([k / 2 + 0.06 for k in LEVELS.values()])


def test_steps_that_start_again_show_a_task_whose_results_are_like_the_others(saved):
    frame = crossed(stream=list("xy"), step=range(1, 5))
    frame["step"] *= frame["stream"].map({"x": 101, "y": 7})
    assert size(saved(frame)) == "3 models, 2 streams, 8 steps"


def test_steps_of_an_unknown_name_show_by_their_trend_and_ids_have_none(saved):
    frame = crossed(tick=range(10, 130, 10))
    noise = np.random.default_rng(0).normal(size=len(frame)) / 1000
    assert size(saved(frame.assign(accuracy=frame["accuracy"] + noise))) == "3 models, 12 ticks"
    assert td.load_costs(saved(frame), maximize=True).costs.shape == (1, 3, 12)
    frame["accuracy"] += frame["tick"] / 1000 + noise
    assert td.load_costs(saved(frame), maximize=True).costs.shape == (12, 3, 1)


def test_a_model_with_whole_numbers_is_no_column_of_steps(saved):
    frame = pd.DataFrame({"oak": [19, 12, 9, 7, 6], "elm": [19.5, 14.5, 9.5, 8.5, 7.5]})
    assert ranking(saved(frame)) == ranking(saved(frame[::-1])) == "oak elm"


def test_the_batches_of_an_epoch_are_no_epochs(saved):
    assert size(saved(crossed(epoch=range(5), step=range(8)))).endswith("5 epochs")


def test_an_outcome_is_no_task(saved):
    rng = np.random.default_rng(0)
    frame = crossed(dataset=list("xy"), copy=range(60)).drop(columns="copy")
    frame["accuracy"] = (rng.random(len(frame)) < frame["accuracy"]) * 1.0
    frame["verdict"] = np.where(frame["accuracy"], "fine", "poor")
    expected = frame.groupby("model")["accuracy"].mean().to_dict()
    assert {m.name: m.per_cell for m in judge(saved(frame))[0]} == pytest.approx(expected)


def test_a_column_that_may_be_a_task_is_not_left_out_in_silence(saved):
    frame = crossed(suite=list("xy"), copy=range(40)).sample(frac=0.5, random_state=0)
    frame = frame[(frame["model"] != "oak") | (frame["suite"] == "x") | (frame["copy"] < 6)]
    frame["accuracy"] -= (frame["suite"] == "x") * 0.4
    path = saved(frame.drop(columns="copy"))
    assert "If it names tasks, add --server-column suite." in " ".join(cautions(path))
    assert ranking(path, "--server-column=suite") == "oak elm ash"


def test_seeds_without_a_column_are_repeats(saved):
    frame = crossed(seed=range(4), iteration=range(6))
    frame["accuracy"] += frame["seed"] / 100
    data = td.load_costs(saved(frame.drop(columns="seed")), minimize=True)
    assert np.array_equal(data.costs, td.load_costs(frame, minimize=True).costs)
    assert "Up to 4 rows have the same 'iteration', 'model'. They are repeats." in data.notes


def test_rows_that_were_judged_again_count_by_their_mean_and_leave_no_gap(saved):
    frame = crossed(question_id=range(10), part=[1, 2])
    path = saved(pd.concat([frame, frame[:2].assign(accuracy=0.0)]))
    models = judge(path)[0]
    assert models[0].per_cell == pytest.approx(0.76) and all(m.coverage == 1 for m in models)
    assert "(2 duplicates): row 62 is a duplicate of row 2" in cautions(path)[0]
    with pytest.raises(ValueError, match="row 62 is a duplicate of row 2"):
        td.load_costs(path, maximize=True)


def test_a_setting_is_not_averaged_away(saved):
    path = saved(crossed(dropout=[0.1, 0.3], step=range(5)))
    assert ways_on(path)[0] == ["--expert-column", "model,dropout"]


def test_a_folder_s_level_is_a_column_like_any_other(tmp_path):
    for name, level in LEVELS.items():
        rows = "".join(f"trial {k},net,{level + k / 100}\n" for k in range(5))
        save(tmp_path / "runs" / name / "scores.csv", "Run,model,F1\n" + rows)
        for step in (5, 10, 200):
            save(tmp_path / f"saved/{name}/checkpoint-{step}/eval.csv", f"f1\n{level * step / 200}")
    assert ranking(tmp_path / "runs") == "oak elm ash"
    assert size(tmp_path / "runs") == "3 models, 5 repeats"
    last = judge(tmp_path / "saved", "--rank-by=last")[0]
    assert {m.name: m.per_cell for m in last} == pytest.approx(LEVELS)


@pytest.mark.parametrize("word", ["time", "step", "date"])
def test_a_word_in_a_row_does_not_make_it_the_header(saved, word):
    frame = crossed(series=list("wxyz"), metric=["smape", word])
    frame["value"] = np.where(frame["metric"] == word, 30, 1 - frame.pop("accuracy"))
    assert ranking(saved(frame)) == "oak elm ash"


@pytest.mark.parametrize(
    "text",
    [
        "model,task,error\n,,mm\noak,x,1\noak,y,2\nelm,x,3\nelm,y,4\n",
        "model,task,error,\n,,-,\noak,time,1,\noak,y,2,\nelm,time,3,\nelm,y,4,\n",
        "step,oak,elm\n(s),(mm),(mm)\n1,1,3\n2,2,4\n",
        "Errors\n```csv\nmodel,task,error\noak,x,1\noak,y,2\nelm,x,3\nelm,y,4\n```\nBye, all\n",
    ],
    ids=["units", "dashes", "units in brackets", "a fence"],
)
def test_a_row_of_units_and_a_fence_make_no_difference(tmp_path, text):
    save(tmp_path / "a.txt", text)
    assert [(m.name, m.per_cell) for m in judge(tmp_path / "a.txt")[0]] == [
        ("oak", 1.5),
        ("elm", 3.5),
    ]


def test_the_ways_on_depend_on_the_table_s_size_alone(saved, monkeypatch):
    path = saved(crossed(task=list("xy")).assign(f1=0.5, auc=0.5))
    assert len(ways_on(path)) == 3
    monkeypatch.setattr(other_ways, "_MOST_ROWS", 12)
    assert len(ways_on(path)) == 2


def forecasts(target):
    rng = np.random.default_rng(0)
    keys = itertools.product(["north", "south"], pd.date_range("2026-03-01", periods=20))
    frame = pd.DataFrame(keys, columns=["unique_id", "ds"])
    frame[target] = rng.normal(100, 20, len(frame))
    for name, bias in {"ash": -9, "oak": 1, "elm": 4}.items():
        frame[name] = frame[target] + rng.normal(bias, 1, len(frame))
    return frame.assign(**{"oak-lo-90": frame["oak"] - 1, "cutoff": pd.Timestamp("2026-02-28")})


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize("target", ["y", "Actual", "sales"])
def test_forecasts_are_ranked_by_their_absolute_errors(saved, target, layout):
    frame = forecasts(target)
    data = td.load_forecasts(frame, target)
    errors = (data.predictions - data.targets[:, None]).abs().mean((0, 2)).tolist()
    if layout == "long":
        frame = frame.melt(["unique_id", "ds", target], data.experts, "model", "forecast")
    flags = ["--target-column", target] if target == "sales" else []
    models, said = judge(saved(frame), *flags)
    assert [m.name for m in models] == ["oak", "elm", "ash"]
    assert {m.name: m.per_cell for m in models} == pytest.approx(
        dict(zip(data.experts, errors, strict=True))
    )
    assert f"absolute errors from {target!r}, and lower is better" in said


def test_true_values_that_nothing_tracks_are_refused_and_the_function_only_warns(saved):
    frame = forecasts("actual").drop(columns=["oak-lo-90", "cutoff"])
    with pytest.warns(UserWarning, match="forecasts of 'actual'.*`target`"):
        assert "actual" in td.load_costs(frame).experts
    assert td.load_costs(frame, target="actual").experts == ["ash", "oak", "elm"]
    path = saved(frame.assign(actual=np.random.default_rng(1).normal(size=len(frame))))
    assert ways_on(path)[0] == ["--target-column", "actual"]
    with pytest.raises(ValueError, match=r"no column 'truth'.*--target-column"):
        judge(path, "--target-column=truth")
    with pytest.raises(ValueError, match="lower is better"):
        judge(path, "--target-column=actual", "--maximize")


def test_a_target_may_be_a_task(saved):
    frame = pd.DataFrame(
        {"model": list(LEVELS), "source": [0.9, 0.95, 0.99], "target": [0.8, 0.6, 0.5]}
    )
    assert ranking(saved(frame), "--minimize") == "ash elm oak"
    twice = saved(pd.concat([frame, frame]))
    with pytest.raises(ValueError, match=r"--experts '\*'.*Add --target-column target"):
        judge(twice)
    assert ranking(twice, "--experts=*") == "ash elm oak"


def test_a_model_may_be_called_y(tmp_path):
    rows = [{"step": k, "x": k + 0.5, "y": k + 0.1, "z": k + 0.9} for k in range(5)]
    save(tmp_path / "a.json", json.dumps(rows))
    assert ranking(tmp_path / "a.json") == "y x z"
