"""A run's missing steps and repeats come from its own numbers, and never from a rival's."""

import json

import numpy as np
import pandas as pd
import pytest
from torch.utils.tensorboard import SummaryWriter

import torchdewa as td
from tests.helpers.judging import cautions, judge, ranking
from tests.helpers.paths import SHARED
from tests.helpers.writers import save

RUNS = SHARED / "runs-and-steps"


def means(path, *flags):
    return {model.name: pytest.approx(model.per_cell) for model in judge(path, *flags)[0]}


def long_file(folder, curves, header="model,step,loss"):
    rows = [f"{name},{step},{value}" for name in curves for step, value in curves[name].items()]
    save(folder / "a.csv", "\n".join([header, *rows]))
    return folder / "a.csv"


def line(level, steps):
    return {step: level - step / 1000 for step in steps}


OWN = {"oak": line(2, range(70, 900, 70)), "elm": line(2.1, range(300, 1300, 200))}


@pytest.mark.parametrize("layout", ["long", "wide", "folder", "TensorBoard"])
def test_runs_on_their_own_steps_are_compared_over_the_range_that_they_share(tmp_path, layout):
    path = tmp_path / "runs"
    if layout == "long":
        path = long_file(tmp_path, OWN)
    if layout == "wide":
        pd.DataFrame(OWN).to_csv(path := tmp_path / "loss.csv", index_label="step")
    for name, curve in OWN.items():
        if layout == "folder":
            save(path / name / "log.csv", pd.Series(curve, name="loss").to_csv(index_label="step"))
        if layout == "TensorBoard":
            with SummaryWriter(path / name) as log:
                for step, loss in curve.items():
                    log.add_scalar("loss", loss, step)
    middle = np.mean([step for step in {*OWN["oak"], *OWN["elm"]} if 300 <= step <= 840])
    assert means(path) == {"oak": 2 - middle / 1000, "elm": 2.1 - middle / 1000}
    said = " ".join(cautions(path))
    assert "that they share: 300 to 840" in said and "elm 1.4, oak 1.545" in said
    assert "--rank-by last gives elm" in said
    assert means(path, "--rank-by=last") == means(path, "--rank-by=best") == {"elm": 1, "oak": 1.16}


@pytest.mark.parametrize("seed", range(10))
def test_a_rival_s_numbers_never_move_a_run_s_curve(tmp_path, seed):
    rng = np.random.default_rng(seed)
    steps = {name: np.unique(rng.integers(30, size=rng.integers(1, 40))) for name in "pqr"}
    own = {name: dict(zip(k, rng.random(len(k)), strict=True)) for name, k in steps.items()}
    moved = own | {"r": {step: 5 + rng.random() for step in steps["r"]}}
    one, other = (td.load_costs(long_file(tmp_path, k), missing="cautious") for k in (own, moved))
    assert np.array_equal(one.costs[:, :2], other.costs[:, :2])
    for name, costs in zip("pqr", one.costs[..., 0].T, strict=True):
        assert min(own[name].values()) - 1e-9 <= costs.min()
        assert costs.max() <= max(own[name].values()) + 1e-9


def test_the_range_is_said_where_nothing_is_cut(tmp_path):
    path = long_file(tmp_path, {"oak": line(1, [0, 30, 90]), "elm": line(2, [0, 45, 60, 90])})
    assert "that they share: 0 to 90" in cautions(path)[0]


def test_runs_with_no_range_in_common_count_by_their_own_means(tmp_path):
    path = long_file(tmp_path, {"oak": {1: 1, 2: 3}, "elm": {50: 4, 60: 2, 70: 3}})
    assert means(path) == {"oak": 2, "elm": 3} and "share no range" in " ".join(cautions(path))


def test_a_resumed_run_gains_nothing_from_its_late_start(tmp_path):
    path = long_file(tmp_path, {"oak": line(2, range(900)), "elm": line(2.1, range(800, 900))})
    assert ranking(path) == "oak elm" and "800 to 899" in cautions(path)[0]


def test_a_run_that_diverges_between_the_others_steps_loses(tmp_path):
    curves = {"oak": {1: 3, 3: 3, 5: 3, 7: 3}, "elm": {0: 1, 2: 1, 4: "inf", 6: "inf", 8: 1}}
    assert ranking(long_file(tmp_path, curves)) == "oak elm"


def test_a_line_through_a_few_noisy_points_is_seldom_a_clear_winner(tmp_path, files=40):
    rng, clear = np.random.default_rng(0), 0
    for _ in range(files):
        steps = {"few": np.arange(0, 401, 200), "many": np.arange(401)}
        curves = {k: dict(zip(v, rng.normal(size=len(v)), strict=True)) for k, v in steps.items()}
        clear += judge(long_file(tmp_path, curves))[0][1].beaten
    assert clear <= 0.05 * files + 3 * (0.05 * 0.95 * files) ** 0.5


@pytest.mark.parametrize("seeds", [[0, 1], [7, 8]])
def test_a_missing_seed_is_not_a_rival_s(tmp_path, seeds):
    curves = {"oak": {0: 1, 1: 2, 2: 3}, "elm": dict(zip(seeds, [5, 7], strict=True))}
    assert means(long_file(tmp_path, curves, "model,seed,loss")) == {"oak": 2, "elm": 6}


def test_a_model_does_not_win_by_skipping_the_hard_dates(tmp_path):
    dates = pd.date_range("2026-01-01", periods=12).strftime("%F")
    hard = np.array([1, 1, 1, 9, 1, 1, 8, 8, 8, 8, 1, 1])
    frame = pd.DataFrame({"oak": hard, "elm": hard + 0.5, "ash": hard + 0.7}, dates)
    frame.iloc[6:10, 1] = np.nan
    frame.to_csv(path := tmp_path / "errors.csv", index_label="date")
    assert ranking(path) == "oak elm ash"
    frame["elm"] = frame["elm"] / 100
    frame.to_csv(path, index_label="date")
    assert judge(path)[0][0].per_cell <= frame["elm"].max()


@pytest.mark.parametrize("ended", [False, True])
def test_a_trainer_s_last_state_has_its_whole_history(tmp_path, ended):
    for name, (level, each) in {"oak": (1, 90), "elm": (2, 30), "ash": (3, 45)}.items():
        history = []
        for epoch in range(1, 13):
            at = {"epoch": float(epoch), "step": epoch * each}
            history += [
                at | {"loss": level},
                at | {"eval_loss": level + 1 / epoch, "eval_runtime": 2},
            ]
            folder = name if ended and epoch == 12 else f"{name}/checkpoint-{at['step']}"
            state = {"global_step": at["step"], "log_history": history}
            save(tmp_path / folder / "trainer_state.json", json.dumps(state))
    rest = np.mean(1 / np.arange(1, 13))
    assert means(tmp_path) == {"oak": 1 + rest, "elm": 2 + rest, "ash": 3 + rest}
    assert "3 models, 12 epochs" in judge(tmp_path)[1] and not cautions(tmp_path)


@pytest.mark.skipif(not RUNS.is_dir(), reason="needs the files in ../shared/runs-and-steps")
def test_the_shared_files():
    for path in RUNS.glob("*/*"):
        names = dict.fromkeys(model.name.split(" / ")[0] for model in judge(path)[0])
        assert list(names) == ["otter", "badger", "stoat"], path
