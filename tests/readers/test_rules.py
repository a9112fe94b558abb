"""The rules in `torchdewa.readers`, on tables and folders. The tools have their own tests."""

import gzip
import json
import re
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.tensorboard import SummaryWriter

import torchdewa as td
from tests.helpers.judging import cautions, judge, ranking, ways_on
from tests.helpers.paths import SHARED
from tests.helpers.writers import save
from torchdewa.cli import main

LEVELS = {"oak": 0.8, "elm": 0.6, "ash": 0.4}
RESULTS = SHARED / "results"


def curve(level, epochs=6):
    rows = "".join(f"{k},{level * (1 - 0.5**k):.4f}\n" for k in range(1, epochs + 1))
    return "epoch,val_accuracy\n" + rows


def log_run(folder, level):
    with SummaryWriter(folder) as log:
        for step in range(3):
            log.add_scalar("val_accuracy", level + step / 100, step)


# Rule 1: nothing vanishes.

ODD_FILES = {
    "summary.csv": "model,val_accuracy,f1\nfir,0.99,0.9\n",
    "data.csv": "x,y\n1,2\n3,4\n",
    "empty.csv": "",
    "header.csv": "epoch,val_accuracy\n",
    "broken.json": '{"a": [1,',
    "metrics.json": '{"loss": 0.1}',
    "config.json": '{"width": 3}',
    "other_metric.csv": "epoch,val_loss\n1,0.1\n",
    "notes.txt": "0.99",
    "cut.eval": "PK",
    "events.out.tfevents.1.host": "",
}
LAYOUTS = {
    "a file for each": lambda root, name, level: save(root / f"{name}.csv", curve(level)),
    "a folder for each": lambda root, name, level: save(root / name / "log.csv", curve(level)),
    "TensorBoard": lambda root, name, level: log_run(root / name, level),
}


@pytest.mark.filterwarnings("ignore:Left out")
@settings(max_examples=60)
@given(
    st.sampled_from(list(LAYOUTS)),
    st.sampled_from(list(ODD_FILES)),
    st.sampled_from(["", "oak/", "fir/"]),
)
def test_an_odd_file_never_changes_the_winner_or_drops_a_run_in_silence(layout, odd, folder):
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        for model, level in LEVELS.items():
            LAYOUTS[layout](root, model, level)
        save(root / folder / odd, ODD_FILES[odd])
        if (ways := ways_on(root)) is not None:
            assert any(ranking(root, *way).count(" ") == 2 for way in ways)
            return
        models = judge(root)[0]
        assert [re.search("oak|elm|ash", model.name)[0] for model in models] == list(LEVELS)
        notes = " ".join(
            td.load_costs(root, maximize=True, missing="mean", cost="val_accuracy").notes
        )
        assert Path(odd).stem in notes or (folder or "?")[:-1] in notes or "tfevents" in odd
        if folder == "fir/" and odd != "notes.txt":
            assert "fir" in " ".join(cautions(root))


@settings(max_examples=60)
@given(
    st.sampled_from(["long", "leaderboard"]),
    st.sampled_from(["extra", "Released", "id", "loss", "Average", "n_items", "trivia", "seed"]),
    st.sampled_from(["whole", "large", "fraction", "text", "flag"]),
    st.integers(0, 999),
)
def test_an_odd_column_never_changes_the_winner_in_silence(layout, name, kind, seed):
    rng = np.random.default_rng(seed)
    scores = pd.DataFrame(np.c_[list(LEVELS.values())] + rng.random((3, 4)) / 20, list(LEVELS))
    scores = scores.set_axis(["law", "art", "maths", "music"], axis=1).rename_axis("model")
    if layout == "long":
        frame = scores.rename_axis(columns="task").stack().rename("accuracy").reset_index()
    else:
        frame = scores.reset_index()
    draws = rng.random(len(frame))
    frame[name] = {
        "whole": (draws * 50_000).astype(int),
        "large": draws * 9,
        "fraction": draws,
        "text": [f"t{k % 2}" for k in rng.permutation(len(frame))],
        "flag": draws < 0.5,
    }[kind]
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder, "a.csv"), index=False)
        if (ways := ways_on(path, "--maximize")) is not None:
            assert "oak elm ash" in [ranking(path, "--maximize", *way) for way in ways]
        elif ranking(path, "--maximize").split()[0] != "oak":
            assert repr(name) in " ".join(cautions(path, "--maximize"))
        else:
            assert len(judge(path, "--maximize")[0]) == 3


def test_tables_count_when_they_have_a_run_that_tensorboard_lacks(tmp_path):
    for name, level in LEVELS.items():
        save(tmp_path / name / "results.csv", curve(level))
        if name != "oak":
            log_run(tmp_path / name, level)
    assert ranking(tmp_path) == "oak elm ash" and not cautions(tmp_path)
    assert ranking(tmp_path, "--exclude", "*.csv") == "elm ash"
    assert ranking(tmp_path, "--include", "oak", "--include", "ash/*.csv") == "oak ash"
    with pytest.raises(ValueError, match="nothing matches 'fir' in `exclude`"):
        td.load_costs(tmp_path, exclude="fir")
    with pytest.raises(ValueError, match="one file"):
        td.load_costs(tmp_path / "oak/results.csv", include="*")


def test_a_run_may_be_named_train_and_keras_s_phases_are_one_run(tmp_path):
    for name, level in zip(("train", "train2", "train3"), LEVELS.values(), strict=True):
        log_run(tmp_path / "yolo/detect" / name, level)
        log_run(tmp_path / "keras" / f"{name}x/train", 1 - level)
        log_run(tmp_path / "keras" / f"{name}x/validation", level)
    assert ranking(tmp_path / "yolo") == "train train2 train3"
    metric = "--cost-column=validation/val_accuracy"
    assert ranking(tmp_path / "keras", metric) == "trainx train2x train3x"


def test_the_folders_of_add_scalars_and_add_hparams_belong_to_their_run(tmp_path):
    for name, level in LEVELS.items():
        with SummaryWriter(tmp_path / name) as log:
            for step in range(3):
                log.add_scalars("loss", {"train": level, "val": 1 - level}, step)
            log.add_hparams({"lr": 0.1}, {"accuracy": level})
    ways = ways_on(tmp_path)
    assert [way[1] for way in ways] == ["loss_val", "hparam/accuracy", "loss_train"]
    assert [ranking(tmp_path, *way) for way in ways] == ["oak elm ash"] * 2 + ["ash elm oak"]


def test_runs_inside_a_sweep_that_logs_too_stay_apart_and_the_data_is_not_read(tmp_path):
    for sweep in "ab":
        SummaryWriter(tmp_path / sweep).close()
        for name, level in LEVELS.items():
            log_run(tmp_path / sweep / name, level - (sweep == "b") / 10)
    save(tmp_path / "data.csv", "x,y\n" + "1,2\n" * 3_000_000)
    assert ranking(tmp_path) == "a/oak b/oak a/elm b/elm a/ash b/ash"
    assert "! Left out data.csv (too large for a run's log)." in cautions(tmp_path)


def test_a_run_without_the_metric_is_named(tmp_path):
    for name, level in LEVELS.items():
        log_run(tmp_path / name, level)
    with SummaryWriter(tmp_path / "fir") as log:
        log.add_scalar("val/acc", 0.99, 0)
    assert cautions(tmp_path, "--cost-column=val_accuracy") == [
        "! Left out fir, with no val_accuracy."
    ]


def test_the_function_warns_of_a_run_that_it_cannot_read(tmp_path):
    for name, level in LEVELS.items():
        save(tmp_path / f"{name}.csv", curve(level) + ("1,2,3,4\n" if name == "oak" else ""))
    with pytest.warns(UserWarning, match=r"oak.csv \(unreadable: row 8 has 4 cells"):
        assert td.load_costs(tmp_path, maximize=True).experts == ["ash", "elm"]
    with pytest.raises(ValueError, match="is 2, but it has only 1"):
        td.load_costs(tmp_path / "elm.csv", table=2)


def test_links_are_followed_once(tmp_path):
    for name, level in LEVELS.items():
        save(tmp_path / ("elsewhere" if name == "oak" else "runs") / name / "log.csv", curve(level))
    (tmp_path / "runs/oak").symlink_to(tmp_path / "elsewhere/oak")
    (tmp_path / "runs/a_latest").symlink_to(tmp_path / "runs/elm")
    (tmp_path / "runs/up").symlink_to(tmp_path)
    (tmp_path / "runs/fir").symlink_to(tmp_path / "nowhere")
    assert ranking(tmp_path / "runs") == "oak elm ash"
    assert "fir (unreadable" in cautions(tmp_path / "runs")[0]


def test_a_table_or_a_sheet_is_picked_by_its_number(tmp_path):
    rows = [[["model", "law", "art"], ["oak", k, k], ["elm", 2, 2]] for k in (1, 3)]
    tables = [["|".join(map(str, row)) for row in table] for table in rows]
    save(tmp_path / "a.md", "\n\n".join("\n".join([t[0], "-|-|-", *t[1:]]) for t in tables))
    book = openpyxl.Workbook()
    for table in rows:
        sheet = book.create_sheet()
        for row in table:
            sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    assert ways_on(tmp_path / "a.md") == [["--table", "1"], ["--table", "2"]]
    assert "--table" in cautions(tmp_path / "a.xlsx", "--minimize")[0]
    for name in ("a.md", "a.xlsx"):
        assert [ranking(tmp_path / name, f"--table={k}") for k in (1, 2)] == ["oak elm", "elm oak"]
        with pytest.raises(ValueError, match="is 3, but it has only 2"):
            td.load_costs(tmp_path / name, table=3)


# Rule 2: unlike things are not averaged.


def test_the_task_that_decides_is_named_and_the_mean_rank_overrules_it(tmp_path):
    errors = {"oak": [1, 1, 1, 50], "elm": [2, 2, 2, 45], "ash": [3, 3, 3, 30]}
    frame = pd.DataFrame(errors, pd.Index(["a", "b", "c", "flood"], name="dataset"))
    frame.to_csv(path := tmp_path / "errors.csv")
    assert ranking(path) == "ash elm oak"
    assert cautions(path, "--minimize") == [
        "! ash leads only through the dataset 'flood': without it, oak does.",
        "! By mean rank (--rank-by rank), oak leads. It is best on 3 of the 4 datasets, and ash on 1.",
    ]
    models = judge(path, "--rank-by=rank")[0]
    assert {m.name: m.per_cell for m in models} == frame.rank(axis=1).mean().to_dict()
    assert [(m.name, m.wins) for m in models] == [("oak", 3), ("elm", 0), ("ash", 1)]


@given(st.integers(0, 9999))
def test_a_caution_comes_exactly_when_leaving_out_a_task_changes_the_winner(seed):
    frame = pd.DataFrame(np.random.default_rng(seed).exponential(size=(5, 3)), columns=list(LEVELS))
    winners = {frame.drop(task).mean().idxmin() for task in frame.index}
    with tempfile.TemporaryDirectory() as folder:
        frame.rename(index="t{}".format).rename_axis("task").to_csv(path := Path(folder, "a.csv"))
        said = judge(path, "--minimize")[1]
    assert ("leads only through" in said) == (winners != {frame.mean().idxmin()})


def test_a_run_that_stopped_early_gains_nothing_from_the_others(tmp_path):
    for (name, level), epochs in zip({**LEVELS, "ash": 0.7}.items(), (10, 5, 1), strict=True):
        save(tmp_path / f"{name}.csv", curve(level, epochs))
    models = judge(tmp_path)[0]
    assert [m.name for m in models] == ["oak", "elm", "ash"] and models[2].per_cell <= 0.35 + 1e-9
    assert (
        "missing, and were filled in (--missing): 90% of ash's, 50% of elm's"
        in cautions(tmp_path)[0]
    )
    assert judge(tmp_path, "--missing=mean")[0][1].per_cell > 0.65


READ = {
    "a search": (
        "number,value,params_model,params_C,state|0,.7,svm,9,OK|3,,svm,1,FAIL|1,.9,knn,,OK|2,.8,svm,3,OK",
        "1 2 0",
    ),
    "a model at two sizes": ("model,img_size,top1|oak,384,88|elm,288,83|elm,224,82|ash,224,71", "oak / 384 elm / 288 elm / 224 ash / 224"),
    "a method named Average": ("Corpus,elm,Average,ash|law,.4,.6,.3|art,.5,.7,.2", "Average elm ash"),
    "the same, by its structure": ("what,bert,Average,gpt|mmlu,.4,.6,.3|arc,.5,.7,.2", "Average bert gpt"),
    "well-known names outweigh a description": (",License,gpt,llama|mmlu,MIT,.4,.6|arc,MIT,.5,.7", "llama gpt"),
    "a size is no search": ("run_id,model,task,param_count,acc|a,oak,x,9,.9|b,oak,y,9,.8|c,elm,x,3,.5|d,elm,y,3,.4", "oak elm"),
    "a spreadsheet's date": ("Model,Out,law F1,art F1,tax F1|oak,45300,70.5,71.5,9.5|elm,46300,60.5,61.5,8.5", "oak elm"),
}  # fmt: skip


@pytest.mark.parametrize("kind", READ)
def test_a_table_s_structure_says_what_its_columns_are(tmp_path, kind):
    save(path := tmp_path / "a.csv", READ[kind][0].replace("|", "\n"))
    assert ranking(path, "--maximize") == READ[kind][1]


@pytest.mark.parametrize("case", [str.lower, str.upper])
def test_a_search_s_header_may_be_in_capitals(tmp_path, case):
    header = case("number,value,params_classifier,params_svc_c,params_knn_n_neighbors,state")
    settings = ["svm,1.5,", "knn,,4", "svm,2.5,", "knn,,7"] * 3
    rows = [f"{k},{0.9 - k / 100:.2f},{own},COMPLETE" for k, own in enumerate(settings)]
    save(path := tmp_path / "a.csv", "\n".join([header, *rows]))
    assert ranking(path, "--maximize").split() == [str(k) for k in range(12)]


def test_a_mean_with_its_extremes_is_the_result(tmp_path):
    def timing(command, mean, user):
        spread = {"stddev": 0.1, "min": mean - 0.1, "max": mean + 0.1, "times": [mean] * 20}
        return {"command": command, "mean": mean, "user": user, "system": 0.2, **spread}

    timings = [timing("elm", 2.5, 0.5), timing("oak", 1.5, 9.5)]
    save(tmp_path / "a.json", {"machine": {"cpu": {"count": 8}}, "results": timings})
    assert ranking(tmp_path / "a.json") == "oak elm"


def test_training_losses_are_not_averaged_with_held_out_ones(tmp_path):
    for name, level in LEVELS.items():
        save(tmp_path / name / "train.csv", f"epoch,loss\n1,{2 * level}\n2,{2 * level}\n")
        save(tmp_path / name / "val.csv", f"epoch,loss\n1,{1 - level}\n2,{1 - level}\n")
    assert ranking(tmp_path) == "oak elm ash"
    assert "Left out 'train' (the training data)." in td.load_costs(tmp_path).notes


def test_a_column_of_standard_errors_gives_the_margin(tmp_path):
    save(path := tmp_path / "a.csv", "model,accuracy,stderr\noak,0.7,0.03\nelm,0.5,0.04\n")
    second = judge(path)[0][1]
    assert second.margin == pytest.approx(1.96 * 0.05) and second.beaten and not cautions(path)


# Rule 4: each printed way on works.

COLUMNS = {
    "model": lambda rng, k: rng.choice(list(LEVELS), k),
    "who": lambda rng, k: [f"w{i}" for i in range(k)],
    "task": lambda rng, k: rng.choice(["law", "art"], k),
    "split": lambda rng, k: rng.choice(["train", "test"], k),
    "metric": lambda rng, k: rng.choice(["acc", "loss"], k),
    "step": lambda rng, k: rng.integers(3, size=k),
    "accuracy": lambda rng, k: rng.random(k),
    "val loss": lambda rng, k: rng.random(k),
    "answer's rate": lambda rng, k: rng.random(k),
    "-x": lambda rng, k: rng.integers(9000, size=k),
}


@settings(max_examples=60)
@given(
    st.lists(st.sampled_from(list(COLUMNS)), min_size=2, max_size=5, unique=True),
    st.integers(0, 999),
)
def test_each_printed_cure_runs(names, seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 9)
    with tempfile.TemporaryDirectory() as folder:
        frame = pd.DataFrame({name: COLUMNS[name](rng, size) for name in names})
        frame.to_csv(path := Path(folder, "a.csv"), index=False)
        try:
            judge(path)
        except ValueError as error:
            if " --" in str(error) or "(--" in str(error):
                assert all(judge(path, *way)[0] for way in ways_on(path))


def test_a_cure_may_take_two_flags_and_sets_no_wrong_direction(tmp_path):
    header = "|Model|Hallucination Rate|Consistency Rate|Answer Rate|\n|-|-|-|-|\n"
    table = header + "|oak|2 %|98 %|99 %|\n|elm|4 %|96 %|97 %|\n"
    save(path := tmp_path / "a.md", f"# Hallucinations\n\n{table}\n{table}")
    assert ways_on(path) == [["--table", k, "--cost-column", "Hallucination Rate"] for k in "12"]


def test_a_word_among_the_numbers_has_a_way_on(tmp_path):
    save(path := tmp_path / "errors.csv", "model,law,art\noak,1,2\nelm,OOM,1\nash,4,5\n")
    assert ways_on(path) == [["--missing", "worst"], ["--missing", "mean"]]
    assert ranking(path, "--missing=worst") == "oak elm ash"
    assert "row 3, column 'law' is 'OOM'" in " ".join(cautions(path, "--missing=worst"))


def test_a_row_without_a_name_has_a_way_on(tmp_path):
    save(
        path := tmp_path / "a.csv", "model,task,loss\noak,x,1\noak,y,1\nelm,x,2\nelm,y,2\nall,,6\n"
    )
    assert ways_on(path) == [["--missing", "mean"]]
    assert ranking(path, "--missing=mean") == "oak elm"
    assert "Left out 1 row: row 6 has nothing" in cautions(path, "--missing=mean")[0]


# Rule 5, and the files that it writes.


@pytest.mark.slow
def test_the_answer_is_short_and_in_the_user_s_words(tmp_path, capsys):
    rng = np.random.default_rng(0)
    rows = [
        (f"\x1b[31mm{i}", task, i / 50 + rng.random() / 99) for i in range(40) for task in "abc"
    ]
    pd.DataFrame(rows, columns=["model", "task", "accuracy"]).to_csv(
        tmp_path / "a.csv", index=False
    )
    assert not main(["compare", str(tmp_path / "a.csv"), "--top=3", "--out", str(tmp_path / "out")])
    output = capsys.readouterr().out.rpartition("Picture")[0]
    assert not re.search(r"(?i)expert|server|\bdays?\b|cost|!", output) and "and 37 more" in output
    assert len(output.splitlines()) < 20 and "mean rank  wins" in output
    for name in ("models.csv", "results.csv"):
        assert b"\x1b" not in (tmp_path / "out" / name).read_bytes()
    assert len(json.loads((tmp_path / "out/results.json").read_text())["models"]) == 40


@pytest.mark.slow
@pytest.mark.parametrize("source", ["runs", "."])
def test_it_neither_writes_into_what_it_reads_nor_reads_what_it_wrote(
    tmp_path, monkeypatch, capsys, source
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    for name, level in LEVELS.items():
        save(tmp_path / "home/runs" / name / "results.csv", curve(level))
    monkeypatch.chdir(tmp_path / "home")
    before = sorted(Path(source).rglob("*"))

    def answer(*flags):
        assert not main(["compare", source, "--seeds=1", "--json", *flags])
        return json.loads(capsys.readouterr().out)["models"]

    assert answer() == answer() and sorted(Path(source).rglob("*")) == before
    assert answer("--out=runs/mine") == answer("--out=runs/mine")
    assert main(["compare", source, "--out", source]) == 1
    assert main(["compare", "runs/oak/results.csv", "--out=runs/oak"]) == 1
    assert Path("runs/oak/results.csv").read_text() == curve(0.8)


def test_what_unpacks_to_far_too_much_is_refused_with_the_limit(tmp_path):
    text = b"model,loss\n" + b"oak,1\n" * 9_000_000
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(text, 1) + gzip.compress(b""))
    with zipfile.ZipFile(
        tmp_path / "a.eval", "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as archive:
        archive.writestr("header.json", text)
    for path in (tmp_path / "a.csv.gz", tmp_path / "a.eval", tmp_path):
        with pytest.raises(ValueError, match=r"past the limit of 50,000,000\. .*--max-cells"):
            td.load_costs(path)


def test_models_with_no_task_in_common_are_not_compared_in_silence(tmp_path):
    rows = [f"m{k},t{k},{k}.5\n" for k in range(1500)]
    save(path := tmp_path / "a.csv", "model,task,loss\n" + "".join(rows))
    assert cautions(path) == ["! Each model has one row, and they differ in 'task'."]
    save(path, "model,task,loss\nm0,t1,1\n" + "".join(rows))
    assert ways_on(path) == [["--expert-column", "model,task"]]


@pytest.mark.skipif(not RESULTS.is_dir(), reason="needs the files in ../shared/results")
def test_the_shared_files():
    usual = """
        harness-old-mixed harness-two-scales events-in-some-runs early-stopped hyperfine.json
        inspect-one-task inspect-own-metric harness-samples mteb-1.1 promptfoo-v2.json
        folder-with-summary date-serial.csv two-tables.md rate-and-complement.md
    """
    for name in usual.split():
        flags = (ways_on(RESULTS / name) or [[]])[0]
        found = re.findall("otter|badger|stoat", ranking(RESULTS / name, *flags))
        assert found == ["otter", "badger", "stoat"], name
