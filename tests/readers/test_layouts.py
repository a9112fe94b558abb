"""`compare` finds the models, the metric and its direction, and says so; or else it refuses."""

import io
import json
import math
import shlex
import types

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch.utils.tensorboard import SummaryWriter

import torchdewa as td
from tests.helpers.judging import judge, ranking
from tests.helpers.paths import SHARED
from tests.helpers.writers import WRITERS, save
from torchdewa.cli import main
from torchdewa.evaluation.ranking import rank_models
from torchdewa.readers.formats import listing
from torchdewa.readers.formats.workbook import _merged_ranges

FOLDS = "split0_test_score,split1_test_score,split2_test_score"


# Each has the file's name and flags, its lines between bars, the ranking, and words that are said.
READ = [
    ("f1_by_site.csv", "site,oak,elm|x,.8,.6|y,.9,.7", "oak elm", "by the file's name"),
    ("results.csv", "site,oak,elm|x,.8,.6|y,.9,.7", "elm oak", "lower is taken as better"),
    ("f1.csv --minimize", "site,oak,elm|x,.8,.6|y,.9,.7", "elm oak", "as you asked"),
    ("a.csv", "step,elm/acc,oak/acc|1,.5,.7|2,.6,.8", "oak/acc elm/acc", "going by the name"),
    ("a.csv --cost-column acc", "step,p_acc,p_loss,q_acc,q_loss|1,.5,1,.7,2", "q_acc p_acc", "'acc'"),
    (
        "a.csv",
        "Rank,Name,#Params (M),Overall,Released,law,art|1,oak,9,80,2025-01-02,70,90|2,elm,1,60,2025-03-04,55,65",
        "oak elm",
        "columns law, art, and higher",
    ),
    ("a.csv --maximize", "Model,Date,Open,law,art|elm,2025-01-02,True,5,6|oak,2025-03-04,False,7,9", "oak elm", "2 tasks"),
    ("a.csv --maximize", ",MMLU,GSM8K|elm,50,60|oak,70,90", "oak elm", "2 tasks"),
    ("a.csv", ",svm,knn|x,.2,.3|y,.1,.4|Average,.15,.35", "svm knn", "2 tasks"),
    ("a.csv", "model,law,art|elm,5,7|oak,1,3|mean,3,5", "oak elm", "2 models"),
    ("a.csv", "model,law,art|elm,5,7|oak,1,3|mean,9,9", "oak elm mean", "counts as a model"),
    ("a.csv", "model,dtype,law,art|elm,half,5,7|elm,full,4,6|oak,full,1,3|ash,full,8,8", "oak / full elm / full elm / half ash / full", ""),
    ("a.csv --cost-column f1", ",f1,log_loss|elm,.7,.2|oak,.9,.3", "oak elm", "whether a lead is chance"),
    ("a.csv", "model,riddle,loss|oak,a,1|oak,b,8|oak,c,8|elm,c,9|elm,b,9|ash,a,5", "oak elm ash", "3 riddles"),
    ("a.csv", "model,qn,loss|oak,7,1|oak,3,8|elm,3,9|elm,7,2", "oak elm", "2 tasks"),
    ("a.csv", "model,loss|oak,1|oak,8|oak,8|elm,9|elm,9", "oak elm", "paired by position"),
    ("a.csv", "model,task,time,seed,acc|p,x,.3,0,.5|p,x,.4,1,.6|q,x,.5,0,.7|q,x,.6,1,.9", "q p", "2 repeats"),
    ("a.csv", "model,task,loss,acc|p,x,1,.1|p,y,1,.1|q,x,2,.9|q,y,2,.9", "p q", "--cost-column acc gives q"),
    ("a.csv", f"params,{FOLDS}|oak,.8,.8,.8|elm,.1,.1,.1|ash,.99,.99,", "oak elm ash", "a fit failed: ash"),
    ("a.csv", f"iter,params,{FOLDS}|0,ash,.9,.9,.9|0,oak,1,1,1|0,elm,1,1,1|1,oak,.8,.8,.8|1,elm,.7,.7,.7", "oak elm ash", "dropped them early: ash"),
    ("a.csv", "model,task,loss|oak,a,1|elm,a,2|elm,b,2|elm,c,2|ash,a,9|ash,b,9|ash,c,9", "elm oak ash", "oak is ahead of elm on the 1 task"),
    ("a.csv", "day,site,p,q|1,east,1,2|1,west,1,2|2,east.,1,2", "p q", "'east' and 'east.'"),
    ("a.csv", "epoch,p,q,r|0,9,3,5|1,4,3,0|2,1,3,7", "q r p", "last gives p, and --rank-by best gives r"),
    ("a.csv --rank-by last", "epoch,p,q,r|0,9,3,5|1,1,3,0|2,,3,7", "p q r", "a last value of 1"),
    ("a.csv --rank-by best", "epoch,p,q,r|0,9,3,5|1,4,3,0|2,1,3,7", "r p q", "a best value of 0"),
    ("a.csv", "model,task,n,acc|p,a,900,.8|p,b,9,.1|q,a,900,.7|q,b,9,.9", "q p", ""),
    ("a.csv --weight-column n", "model,task,n,acc|p,a,900,.8|p,b,9,.1|q,a,900,.7|q,b,9,.9", "p q", "0.7931"),
    ("acc.csv", "task,n_questions,elm,oak|x,90,50.5,70|y,80,60,80.5", "oak elm", "2 models"),
    ("a.csv", "dataset,Classes,elm,oak|x,2,5,4|y,3,7,6", "oak elm", "2 models"),
    ("a.csv --maximize", "model,# Languages,law,docs|elm,90,50,50.5|oak,3,60,70.5", "oak elm", "columns law, docs"),
    ("a.csv --experts *", "task,k,elm,oak|x,2,30.5,20.5|y,3,28,26", "k oak elm", "3 models"),
    ("a.csv", "dataset,elm,oak,All|x,4,2,3|y,8,4,6|All,6,3,4.5", "oak elm", "2 models, 2 datasets"),
    ("a.csv", ",acc,acc|task,x,y|model,,|elm,.5,.6|oak,.7,.9", "oak elm", "'model', ranked by 'acc', and higher"),
    ("a.csv", ",,acc,acc|,,mean,std|model,task,,|p,x,.5,.9|p,y,.5,.9|q,x,.7,.1|q,y,.8,.1", "q p", "2 tasks"),
    ("a.csv --cost-column value", "number,value,start,params_model|0,.4,10:01,svm|1,.2,10:02,svm|2,.3,10:03,knn", "1 2 0", "the column 'number'"),
    ("a.csv", "Rank (Borda),Model,law,art|1,oak,7,8|2,elm,5,6|3,ash,1,2", "oak elm ash", "the column 'Rank (Borda)'"),
    ("a.csv --maximize", "model,# Shots,law (5-shot),art|elm,5,1,6|oak,0,9,5", "oak elm", "2 tasks"),
    ("a.csv --maximize", "model,date understanding,law,art|elm,59.5,50,60|oak,51.5,52,61", "oak elm", "date understanding' gives elm"),
    ("a.csv --maximize", "task,elm,oak|Params (B),70,7|Context length,9000,400|law,5,6|art,7,8|Time (s),90,3", "oak elm", "2 tasks"),
    ("a.csv", "dataset,elm,oak,Δ,Improvement (%)|x,9,8,1,11.1|y,8,6,2,25", "oak elm", "2 models"),
    ("a.csv", "dataset,elm,oak,best|x,4,2,2|y,5,6,5", "oak elm", "2 models"),
    ("a.csv", "dataset,first,last,best|x,4,2,1.99|y,6,5,4.99", "best last first", "counts as a model"),
    ("a.tex", r"\begin{tabular}{lccc}Method & x & y & $\Delta$ \\ $\beta$-VAE & 1 & 2 & 90 \\ elm & 3 & 4 & 0 \\\end{tabular}", "β-VAE elm", "2 tasks"),
    ("a.csv", "model,fold,metric,score|p,0,rmse,1|p,1,rmse,2|q,0,rmse,3|q,1,rmse,5", "p q", "the name 'rmse'"),
    ("a.csv", "model,task,higher_is_better,score|p,x,False,1|p,y,False,2|q,x,False,3|q,y,False,5", "p q", "as the file says"),
    ("a.csv", "question_id,difficulty,elm,oak|1,3,False,True|2,5,True,True|3,4,False,False", "oak elm", "true or false"),
    ("a.csv", "when,elm,oak|2026-01-01,3,1|2026-01-02,4,2", "oak elm", "the columns"),
    ("a.csv", "model,task,metric,score|p,x,acc,1|p,y,hits,1|p,z,gems,2|q,x,acc,2|q,y,hits,3|q,z,gems,4", "q p", "the name 'score'"),
    ("a.csv", "model,fold,metric,value|p,0,rmse ,1|p,1,rmse,2|q,0,rmse,3|q,1,rmse,5", "p q", "2 folds"),
    ("a.csv", "model,x error,y error|elm,.4 ± .1,.5 (.1)|oak,.2 +/- .3,.1*", "oak elm", "0.15"),
    (
        "a.jsonl",
        "|".join(json.dumps({"model": m, "doc_id": k, "solved": k < n, "latency": 1.5}) for m, n in (("elm", 1), ("oak", 3)) for k in range(4)),
        "oak elm",
        "'solved', and higher",
    ),
    ("a.json", '{"mmlu": {"elm-7b": {"acc": 0.2}, "oak-7b": {"acc": 0.3}}, "arc": {"elm-7b": {"acc": 0.1}, "oak-7b": {"acc": 0.5}}}', "oak-7b elm-7b", "level 2"),
    ("a.json", '{"elm": {"x": {"loss": [3, 4], "lr": [1, 1]}}, "oak": {"x": {"loss": [1, 2], "lr": [0, 0]}}}', "oak elm", "'loss'"),
    (
        "a.tex",
        r"\caption{BLEU}\begin{tabular}{lcc}& \multicolumn{2}{c}{News} \\ \cmidrule(lr){2-3} Method & de & fr \\"
        r"\multicolumn{3}{l}{\emph{Ours}} \\ elm~\cite{x} & $20.1_{\pm .3}$ & 30 \\ oak & \underline{25}$^\dagger$ & 35 \\\end{tabular}",
        "oak elm",
        "News de, News fr, and higher",
    ),
]  # fmt: skip

REFUSED = [
    ("a.csv", ",acc,f1,log_loss|elm,.7,.6,.2|oak,.9,.8,.3", "'acc', 'f1', 'log_loss'.*--cost-column"),
    ("a.csv", "Model,Cost,Accuracy|elm,1,.6|oak,9,.8", "'Cost', 'Accuracy'"),
    ("a.csv", "step,loss,accuracy|1,2,.5|2,1,.6", "one run's metrics"),
    ("a.csv", "step,p_acc,p_loss,q_acc,q_loss|1,.5,1,.7,2", "'acc', 'loss'"),
    ("a.csv", "who,law,art|elm,5,6|oak,7,9", "--models-in rows, or --models-in columns"),
    ("a.csv", "model,stars,law,art|elm,9000,50,60|oak,700,70,90", "'stars' is unlike.*--cost-column law,art.*--maximize"),
    ("a.csv", "model,law acc,art error|elm,5,6|oak,7,9", "higher is better for 'law acc'"),
    ("a.csv", "model,split,loss|p,train,1|p,test,3|q,train,2|q,test,2", "--where split=test"),
    ("a.csv", "task,k,elm,oak|x,2,30.5,20.5|y,3,28,26", "scale of 'k'.*--experts"),
    ("acc.csv", "task,Train,elm,oak|x,300,50.5,70|y,900,60,80.5", "scale of 'Train'.*--experts"),
    ("acc.csv", "task,grade,elm,oak|x,2,0,1|y,3,1,1", "scale of 'grade'"),
    ("a.csv", "model,task,metric,score|p,x,acc,1|p,y,rmse,2|q,x,acc,0|q,y,rmse,5", "higher is better for 'acc'"),
    ("a.csv", "model,task,lower_is_better,value|p,x,True,1|p,y,False,2|q,x,True,3|q,y,False,5", "has both values"),
    ("a.csv", "model,wait|elm,1.2s|oak,800ms", "'wait' holds text"),
    ("a.csv --maximize --minimize", "p,q|1,2", "exclude each other"),
    ("a.json", '{"name": {"first": "x"}}', "holds no numbers"),
    ("a.json", "[[1, 2], [3, 4]]", "no names for its cells"),
]  # fmt: skip


def written(folder, command, lines):
    name, *flags = shlex.split(command)
    save(folder / name, lines.replace("|", "\n"))
    return folder / name, *flags


@pytest.mark.parametrize(("command", "lines", "expected", "words"), READ, ids=range(len(READ)))
def test_what_is_clear_is_read_and_said(tmp_path, command, lines, expected, words):
    given = written(tmp_path, command, lines)
    assert ranking(*given) == expected and words in judge(*given)[1]


@pytest.mark.parametrize(("command", "lines", "words"), REFUSED, ids=range(len(REFUSED)))
def test_what_is_unclear_is_refused_with_its_cure(tmp_path, command, lines, words):
    with pytest.raises(ValueError, match=words) as caught:
        judge(*written(tmp_path, command, lines))
    assert "HPO-B" not in str(caught.value) and "not JSON" not in str(caught.value)


@settings(max_examples=3)
@example(seed=0, n=2, s=2)
@given(seed=st.integers(0, 999), n=st.integers(2, 5), s=st.integers(2, 6))
@pytest.mark.parametrize("way", WRITERS)
def test_every_layout_and_format_gives_one_ranking(tmp_path_factory, way, seed, n, s):
    generator = np.random.default_rng(seed)
    names = generator.permutation(["ash", "elm", "fir_2", "oak", "yew-1.5"])[:n].tolist()
    tasks = ["law", "art", "maths", "music", "latin", "greek"][:s]
    scores = pd.DataFrame(generator.random((n, s)).round(6), names, tasks)
    path = tmp_path_factory.mktemp("results") / way
    flags = WRITERS[way](path, scores) or []
    models, means = judge(path, *flags)[0], scores.mean(axis=1).sort_values(ascending=False)
    assert [model.name for model in models] == list(means.index)
    assert [model.per_cell for model in models] == pytest.approx(list(means))


@pytest.mark.parametrize("repeats", [1, 4, 30])
@pytest.mark.parametrize("tasks", [3, 12])
def test_equal_models_that_differ_by_task_are_seldom_called_apart(tasks, repeats, files=200):
    generator, apart = np.random.default_rng(repeats), 0
    for _ in range(files):
        costs = generator.normal(size=(2, tasks)) + generator.normal(size=(repeats, 2, tasks)) / 3
        data = td.NamedCosts(torch.tensor(costs), ["p", "q"], [], [])
        apart += rank_models(data, 1)[1].beaten
    assert apart <= 0.05 * files + 3 * math.sqrt(0.05 * 0.95 * files)


def test_an_unnamed_index_of_dates_is_the_day(tmp_path):
    days = pd.to_datetime(["2026-05-03", "2026-05-02", "2026-05-01"])
    frame = pd.DataFrame({"oak": [1.0, 5, 9], "elm": 4.0}, days)
    frame.to_parquet(tmp_path / "a.parquet"), frame.to_csv(tmp_path / "a.csv")
    for name in ("a.parquet", "a.csv"):
        assert ranking(tmp_path / name, "--rank-by", "last") == "oak elm"


def test_a_hidden_sheet_is_skipped_and_merged_cells_are_filled(tmp_path):
    book = openpyxl.Workbook()
    old, new = book.active, book.create_sheet("new")
    for row in (["day", "x", "y"], [1, 1, 2]):
        old.append(row)
    for row in (
        ["model", "task", "loss"],
        ["elm", "a", 4],
        [None, "b", 4],
        ["oak", "a", 1],
        [None, "b", 2],
    ):
        new.append(row)
    old.sheet_state = "hidden"
    new.merge_cells("A2:A3"), new.merge_cells("A4:A5")
    book.save(tmp_path / "a.xlsx")
    assert ranking(tmp_path / "a.xlsx") == "oak elm"


def test_tensorboard_s_tags_are_listed_and_a_run_that_diverged_loses(tmp_path):
    for run, losses in {"oak": [3, 2, 2], "elm": [2, math.nan, math.nan]}.items():
        with SummaryWriter(tmp_path / run) as log:
            for step, loss in enumerate(losses):
                for tag, value in {"val/loss": loss, "train/loss": 1, "lr": 0.1}.items():
                    log.add_scalar(tag, value, step)
    with pytest.raises(
        ValueError, match=r"metrics 'val/loss', 'train/loss'\. Add --cost-column val/loss"
    ):
        judge(tmp_path)
    assert ranking(tmp_path, "--cost-column", "val/loss") == "oak elm"


def test_a_folder_s_limits_hold_for_the_whole(tmp_path, monkeypatch):
    for name in ("oak", "elm", "a/b/c/d/e/f/g/ash"):
        save(tmp_path / f"{name}.csv", "step,loss\n" + "".join(f"{k},1\n" for k in range(50)))
    assert "more than 6 levels down" in judge(tmp_path)[1]
    with pytest.raises(ValueError, match="past the limit of 99 "):
        judge(tmp_path, "--max-cells", "99")
    monkeypatch.setattr(listing, "MOST_FILES", 1)
    with pytest.raises(ValueError, match="over 1 files"):
        judge(tmp_path)
    (tmp_path / "empty").mkdir()
    with pytest.raises(ValueError, match="has no results"):
        judge(tmp_path / "empty")


def test_the_function_warns_where_the_command_guesses_or_refuses():
    frame = pd.DataFrame({"p acc": [0.2, 0.4], "q acc": [0.7, 0.9]})
    with pytest.warns(UserWarning, match="look like scores"):
        assert np.array_equal(td.load_costs(frame).costs[..., 0], frame)
    with pytest.warns(UserWarning, match="--models-in"):
        assert td.load_costs(frame.set_axis(["x", "y"]), minimize=True).experts == list(frame)
    for same in (frame.astype(pd.SparseDtype(float)), pa.table(frame)):
        assert np.array_equal(td.load_costs(same, maximize=True).costs[..., 0], 1 - frame)


def test_one_day_of_examples_says_what_a_race_would_pay(tmp_path, capsys):
    table = np.random.default_rng(0).random((4, 200)) < np.array([[0.9], [0.5], [0.4], [0.3]])
    race = td.Race(range(4), range(200), table.item, maximize=True, seed=0)
    race.run()
    race.scores().to_csv(tmp_path / "paid.csv", index=False)
    assert judge(tmp_path / "paid.csv")[0][0].name == "0"
    rows = [(f"m{i}", j, table[i, j]) for i, j in np.ndindex(table.shape)]
    pd.DataFrame(rows, columns=["model", "example", "passed"]).to_csv(tmp_path / "all.csv")
    assert not main(["compare", str(tmp_path / "all.csv"), "--seeds=2", f"--out={tmp_path}/out"])
    output, results = (
        capsys.readouterr().out,
        json.loads((tmp_path / "out/results.json").read_text()),
    )
    assert (
        "'model', ranked by 'passed', and higher" in output.splitlines()[0] and "EWA" not in output
    )
    assert f"m0, with a mean of {table[0].mean():.4g}" in output
    assert 0.25 < results["race"]["share_scored"] < 0.5 and "A Race would have paid" in output
    assert results["best_cost"] == pytest.approx((~table[0]).sum()) and results["clear_winner"]


def test_the_shared_files():
    if not (folder := SHARED / "inputs").is_dir():
        pytest.skip("needs the files in ../shared/inputs")
    flags = {
        "metrics-in-columns.csv": ["--cost-column=accuracy"],
        "newest-first.parquet": ["--rank-by=last"],
        "training-curves.csv": ["--rank-by=last"],
        "task-sizes.csv": ["--weight-column=n_samples"],
        "table.tex": ["--maximize"],
    }
    for path in folder.iterdir():
        if path.name not in ("README.md", "unfinished-tasks.csv"):
            found = ranking(path, *flags.get(path.name, [])).replace("/val_acc", "")
            assert found in ("kestrel plover heron", "kestrel plover"), path.name


@pytest.mark.parametrize(
    ("name", "text", "result"),
    [
        ("a.md", "| \x1b[32mModel\x1b[0m | x | y |\n|-|-|-|\n| a | 1 | 2 |\n| b | 3 | 4 |", 1.5),
        ("a.json", '{"a": {"x": {"loss": "1.0"}}, "b": {"x": {"loss": "3.0"}}}', 1),
        ("a.jsonl", '// A remark\n{"model": "a", "loss": 1}', "row 1 is not JSON"),
        ("a.csv", "day,expert,cost\n1,a,$1\n1,b,$2\n2,a,$3\n2,b,$4", "'cost' (holds text|is '.1')"),
    ],
)
def test_colours_quoted_numbers_remarks_and_units(name, text, result, tmp_path):
    (path := tmp_path / name).write_text(text)
    if isinstance(result, str):
        with pytest.raises(ValueError, match=result):
            td.load_costs(path)
    else:
        data = td.load_costs(path)
        assert data.experts == ["a", "b"] and data.costs[:, 0].mean() == result


def test_merged_cells_are_found_without_openpyxl_s_private_method():
    book = openpyxl.Workbook()
    book.active["B1"] = "accuracy"
    book.active.merge_cells("B1:D2")
    file = io.BytesIO()
    book.save(file)
    streamed = openpyxl.load_workbook(file, read_only=True).active
    bare = types.SimpleNamespace(title=streamed.title)
    assert _merged_ranges(bare, file) == _merged_ranges(streamed, file) == [(2, 1, 4, 2)]
