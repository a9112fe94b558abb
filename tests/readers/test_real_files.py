"""The kinds of file that users have, and the answer that `compare` gives for each."""

import gzip
import json
import re

import numpy as np
import pandas as pd
import pytest

from tests.helpers.packed_files import workbook, zipped
from tests.helpers.paths import SHARED
from torchdewa import load_costs
from torchdewa.cli import main
from torchdewa.evaluation.ranking import rank_models

BENCHMARKS = SHARED / "benchmarks"
PLAIN = "day,p,q\n1,0.7,0.2\n"

# For each kind: a file, the options, and its models, best first, with their coverage.
KINDS = {
    "training log": ("step,x_loss,y_loss,epoch\n5,2,1,0\n9,2,1,0\n", {}, "y_loss x_loss"),
    "Lightning": (
        "epoch,lr-Adam,step,train_loss,val_loss\n,0.01,0,,\n0,,49,0.4,\n0,,49,,0.6\n1,,99,0.3,\n",
        {},
        "train_loss val_loss:0.5",
    ),
    "W&B chart": (
        "Step,p - _step,p - loss,p - loss__MIN,p - loss__MAX,q - loss,q - loss__MIN,_runtime\n"
        "0,0,3,1,5,2,2,0.1\n",
        {},
        "q_-_loss p_-_loss",
    ),
    "TensorBoard": ("Wall time,Step,Value\n1.7e9,0,0.5\n1.8e9,5,0.4\n", {}, "Value"),
    "runs and tags": (
        "run,tag,step,value\np,loss,0,2\np,lr,0,0\nq,loss,0,1\nq,lr,0,1\n",
        {"where": {"tag": "loss"}},
        "q p",
    ),
    "federated clients": (
        "round,client_id,model,num_examples,loss,accuracy\n"
        "1,0,p,9,2,.9\n1,0,q,9,1,.1\n1,1,p,5,2,.9\n1,1,q,5,1,.1\n",
        {},
        "q p",
    ),
    "a learning rate": ("step,lr,p,q\n1,1e-3,2,1\n", {}, "q p"),
    "logistic regression": ("day,lr,svm\n1,0.2,0.3\n", {}, "lr svm"),
    "a remark": ("day,p,q,remark\n1,2,1,fine\n", {}, "q p"),
    "the name of the run": ("step,run,p,q\n1,first,2,1\n2,first,2,1\n", {}, "q p"),
    "spare keys": (
        "date,step,site,expert,cost\n2024-05-01,1,x,p,2\n2024-05-01,2,y,q,1\n",
        {},
        "q p",
    ),
    "a shorter run": ("day,p,q\n1,3,2\n2,3,\n", {}, "q:0.5 p"),
    "a skipped site": ("day,expert,server,cost\n1,p,x,3\n1,q,x,2\n1,p,y,3\n", {}, "q:0.5 p"),
    "skipped hard days": ("day,p,q,r\n1,1,2,1.5\n2,9,NA,10\n", {}, "p q:0.5 r"),
    "a diverged run": ("day,p,q\n1,1,5\n2,1,5\n3,inf,4\n4,inf,4\n", {}, "q p"),
    "cv_results_": (
        ",mean_fit_time,param_C,params,split0_test_score,split1_test_score,split0_train_score,"
        "split1_train_score,rank_test_score\n0,1,1,p,.6,.5,1,1,2\n1,2,9,q,.7,.6,.8,.8,1\n",
        {},
        "q p",
    ),
    "folds of errors": ("method,Fold 1,Fold 2\np,2,3\nq,1,2\n", {}, "q p"),
    "negative costs": ("day,p,q\n1,-3,-1\n2,-2,0.5\n", {}, "p q"),
    "no day": ("p,q\n3,2\n4,1\n", {}, "q p"),
    "no day, with an index": (",p,q\n0,3,2\n1,4,1\n", {}, "q p"),
    "no day, long": ("model;loss\np;0,3\nq;0,2\np;0,4\nq;0,1\n", {}, "q p"),
    "a day by another name": ("tick,p,q\n0,3,2\n1,4,1\n2,4,1\n", {}, "q p"),
    "chosen columns": ("day,p,q,epoch\n1,3,2,1\n", {"experts": ["p*", "epoch"]}, "epoch p"),
    "JSON Lines": ('{"day":1,"expert":"p","cost":2}\n{"day":1,"expert":"q","cost":1}', {}, "q p"),
    "gzip": (gzip.compress(PLAIN.encode()), {}, "q p"),
    "zip": (zipped({"t.csv": PLAIN}), {}, "q p"),
    "workbook": (workbook([["day", "p", "q"], [1, 0.7, 0.2]]), {}, "q p"),
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="costs.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.fixture
def compare(tmp_path, capsys):
    def run(*arguments):
        code = main(["compare", *map(str, arguments), "--seeds=2", f"--out={tmp_path / 'out'}"])
        out, error = capsys.readouterr()
        return error if code else (out, json.loads((tmp_path / "out/results.json").read_text()))

    return run


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_gives_its_ranking(kind, saved):
    content, options, expected = KINDS[kind]
    models = rank_models(load_costs(saved(content), missing="mean", **options), 1)
    found = [f"{m.name}:{m.coverage:g}".removesuffix(":1").replace(" ", "_") for m in models]
    assert found == expected.split()


def test_the_notes_say_what_was_left_out_and_filled(saved):
    file = saved("step,p,q,r,epoch,tag\n1,1,2,6,0,x\n2,,inf,4,0,x\n3,1,3,,0,x\n")
    mean, worst = (load_costs(file, missing=way) for way in ("mean", "worst"))
    assert mean.costs[1:, :, 0].tolist() == [[4, 11, 4], [1, 3, 2]] and worst.costs[2, 2] == 3
    for words in ["'epoch' (bookkeeping)", "'tag' (text)", "2 of 9 cells", "infinite", "of 'q'"]:
        assert words in " ".join(mean.notes)


def test_folds_are_servers_on_one_day(saved):
    data = load_costs(saved(KINDS["cv_results_"][0]))
    assert data.servers == ["split0", "split1"] and data.costs[0, 1].tolist() == pytest.approx(
        [0.3, 0.4]
    )


@pytest.mark.parametrize("other", ["north\u00a0end", "North End", "north  end "])
def test_names_that_look_the_same_are_one(saved, other):
    data = load_costs(saved(f"day,server,p\n1,north end,1\n2,{other},1\n3,north end,1\n"))
    assert data.servers == ["north end"] and data.present is None


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("day,server,p\n1,A,1\n1,a,2\n", "kept apart"),
        ("day,p,q,mass\n1,0.2,0.3,900\n", "scale of 'mass'"),
        ("step,p - acc,q - acc\n1,0.2,0.3\n", "--maximize"),
    ],
)
def test_what_may_be_wrong_is_a_warning(saved, content, words):
    with pytest.warns(UserWarning, match=words):
        assert words in load_costs(saved(content)).notes[-1]


@pytest.mark.slow
def test_a_duplicate_names_the_column_that_tells_it_apart(saved, compare):
    file = saved("day,expert,lead,cost\n1,p,1,5\n1,p,2,1\n1,q,1,4\n1,q,2,7\n")
    assert re.search("Column 'lead' tells them apart. Add .*--where lead=1", compare(file))
    assert "That column has '1', '2'" in compare(file, "--where", "lead=3")
    assert compare(file, "--where", "lead=1.0")[1]["models"][0]["name"] == "q"


@pytest.mark.slow
def test_negative_costs_are_reported_in_the_file_s_units(saved, compare):
    output, results = compare(saved(KINDS["negative costs"][0]))
    assert "shifted by 3" in output and results["best_cost"] == -2.5
    assert [(m["name"], m["cost"]) for m in results["models"]] == [("p", -2.5), ("q", -0.25)]


@pytest.mark.parametrize("name", ["costs.zip", "costs.json"])
@pytest.mark.slow
def test_a_learner_that_has_heard_nothing_is_undecided(saved, compare, name):
    records = json.dumps([{"p": 0.8, "q": 0.2}] * 3)
    output, results = compare(
        saved(zipped({"t": records}) if "zip" in name else records, name), "--eta=1"
    )
    (line,) = [line for line in output.splitlines() if line.startswith("DEWA-C")]
    assert "undecided" in line and results["best_expert"] == "q"


def test_the_margin_covers_the_true_gap():
    generator, covered, trials = np.random.default_rng(0), 0, 300
    for _ in range(trials):
        frame = pd.DataFrame(generator.normal([0, 3], 1, (50, 2)), columns=["p", "q"])
        second = rank_models(load_costs(frame), 1)[1]
        covered += abs(second.behind - 3) <= second.margin
    assert abs(covered / trials - 0.95) < 3.5 * (0.95 * 0.05 / trials) ** 0.5


@pytest.mark.skipif(not BENCHMARKS.is_dir(), reason="needs FluSight in ../shared/benchmarks")
@pytest.mark.slow
def test_flusight_as_an_array_and_as_a_long_table(tmp_path):
    with np.load(BENCHMARKS / "flusight-all.npz") as arrays:
        axes = [arrays[axis] for axis in ("days", "experts", "servers")]
        index = pd.MultiIndex.from_product(axes, names=["day", "expert", "server"])
        pd.Series(arrays["costs"].ravel(), index, name="cost").dropna().to_csv(
            tmp_path / "long.csv"
        )
    for path in (BENCHMARKS / "flusight-all.npz", tmp_path / "long.csv"):
        models = rank_models(load_costs(path, missing="mean"), 1)
        assert [m.name for m in models[:2]] == ["UMass-flusion", "FluSight-lop_norm"]
