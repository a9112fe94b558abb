import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest

import torchdewa as td
from tests.helpers.events import read_run
from tests.helpers.paths import FIXTURES, ROOT
from torchdewa.cli import main, reproduce

TABLE = ROOT / "data" / "example-costs.csv"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs in an empty folder. Returns the output, or with `fails` the one line of the error."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, fails=False):
        assert main(list(map(str, arguments))) == fails
        out, error = capsys.readouterr()
        assert len([line for line in error.splitlines() if "compiling" not in line]) == fails
        return error if fails else out

    return run


def learners(output):
    return {row["learner"]: row for row in json.loads(output)["learners"]}


def protocols(output):
    """`select`'s table: `{protocol: (share of the traffic, regret, the model that it ends on)}`."""
    rows = re.findall(r"^(\S.*?) +([\d.]+)% +(\S+)  (.+) \(\d+%\)$", output, re.MULTILINE)
    return {name: (float(share) / 100, float(regret), end) for name, share, regret, end in rows}


@pytest.mark.slow
def test_select_on_the_sample(command):
    output = " ".join((printed := command("select")).split())
    assert "Best in hindsight: knn" in output and "DEWA-T ends on knn in 100% of 100" in output
    assert "same regret as sending everything, and less regret than a periodic sync" in output
    rows = protocols(printed)
    traffic = rows["DEWA-T"][0]
    assert rows.pop("send everything")[0] == 1 and len(rows) == 4 and traffic < 0.2
    (folder,) = Path("runs").iterdir()
    for name, (share, regret, _) in rows.items():
        assert share == pytest.approx(traffic, rel=0.15)
        curves = read_run(folder / name.replace(" ", "_"))
        assert curves["regret/average"][200] == pytest.approx(regret, rel=0.005)
        assert curves["traffic/share_of_ewa"][200] == pytest.approx(share, abs=0.001)


@pytest.mark.parametrize("shift", [0, -5])
def test_select_measures_what_simulate_does(command, shift):
    costs = td.streams.gaussian(30, 4, 3).tensor().double()
    np.save("costs.npy", costs + shift)
    output = command("select", "costs.npy", "--minimize", "--seeds", 8, "--seed", 3)
    regret = float(td.simulate(td.EWA(4, 3, runs=8, seed=3), costs).regret[-1].mean())
    assert protocols(output)["send everything"] == (1, pytest.approx(regret, rel=0.005), "0")
    assert "--rank-by" not in output


def test_select_gives_the_sync_equal_traffic_though_servers_are_absent(command):
    present = np.arange(60)[:, None] % 4 == np.arange(4)
    np.savez("costs.npz", costs=td.streams.gaussian(60, 6, 4).tensor().numpy(), present=present)
    rows = protocols(command("select", "costs.npz", "--seeds", 4))
    assert rows["periodic sync"][0] == pytest.approx(rows["DEWA-T"][0], rel=0.5)  # It is rounded.


def test_select_names_no_model_among_equal_ones(command):
    np.save("costs.npy", np.ones((5, 3, 2)))
    assert "finds no difference" in command("select", "costs.npy", "--seeds", 2)


def test_select_refuses_what_it_cannot_play(command):
    Path("once.csv").write_text("model,task,loss\na,x,1\nb,x,2\na,y,1\nb,y,3\n")
    assert "`torchdewa compare` ranks it" in command("select", "once.csv", fails=True)
    assert "half_life" in command("select", TABLE, "--half-life", -1, fails=True)
    with pytest.raises(SystemExit):
        main(["select", "--out", "s3://bucket/runs"])
    assert [path.name for path in Path().iterdir()] == ["once.csv"]


@pytest.mark.slow
def test_compare_on_the_sample(command):
    output = command("compare", "--seeds", 4)
    (folder,) = Path("runs").iterdir()
    rows = learners((folder / "results.json").read_text())
    assert all(name in output for name in rows) and "Best in hindsight: knn" in output
    assert output.index("knn") < output.index("To end on knn") < output.index("words/day")
    assert "normalized" not in output and rows["DEWA-S b_e=1"]["share_scored"] == pytest.approx(
        1 / 12
    )
    assert "normalized" in command("compare", "--seeds", 1, "--normalize", "--out", "scaled")
    assert "HPO-B" not in output
    assert rows["EWA"]["share_of_ewa"] == 1 and rows["EWA"]["words_per_day"] == 12 * 6 + 6
    assert (folder / "comparison.png").read_bytes().startswith(b"\x89PNG")
    runs = {path.name: read_run(path) for path in folder.iterdir() if path.is_dir()}
    assert len(runs) == len(rows) and len({tuple(run) for run in runs.values()}) == 1
    last = runs["DEWA-S_b_e=12"]["regret/average"][200]
    assert last == pytest.approx(rows["DEWA-S b_e=12"]["regret"])


@pytest.mark.parametrize(("align", "n"), [("dataset", 4), ("position", 12)])
@pytest.mark.slow
def test_compare_on_hpob(command, hpob_folder, align, n):
    file = hpob_folder / "meta-test-dataset.json"
    rows = learners(command("compare", file, "--align", align, "--json"))
    dewa = rows[f"DEWA-S b_e={n}"]
    assert dewa["backend"] == "fused" and dewa["regret"] < rows["Exp3"]["regret"]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["--aggregation", "max"], {"DEWA-M b_e=4", "BASE-M b_e=4"}),
        (["--aggregation", "min"], {"DEWA-M-P b_e=4"}),
        (["--aggregation", "2.5"], {"DEWA-L b_e=4"}),
        (["--budget", "5", "--maximize"], {"plain sync every=3", "EWA every=3"}),
    ],
)
@pytest.mark.slow
def test_compare_plays_the_learners_that_fit(command, options, expected):
    assert expected <= set(learners(command("compare", TABLE, "--seeds", 1, "--json", *options)))


@pytest.mark.slow
def test_names_stay_text(command):
    names = ["=cmd|' /c calc'!A0", "../../up", r"$\nosuch{$", "\x1b[2J"]
    with open("$^$.csv", "w", newline="") as file:
        rows = ([day, "x", 0, 1, 1, 1] for day in range(40))
        csv.writer(file).writerows([["day", "server", *names], *rows])
    assert "\x1b" not in command("compare", "$^$.csv", "--out", "out")
    assert sorted(path.name for path in Path().iterdir()) == ["$^$.csv", "out"]
    with open("out/results.csv", encoding="utf-8-sig") as file:
        assert next(csv.DictReader(file))["final_expert"] == "'" + names[0]
    tags = [tag for tag in read_run("out/EWA") if tag.startswith("probs/")]
    assert len(tags) == 4 and all(tag.count("/") == 1 and ".." not in tag for tag in tags)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nothing.csv"], "no such file"),
        ([__file__], "test_commands.py: "),
        ([TABLE, "--align", "position"], "--align is for HPO-B's format"),
        ([TABLE, "--max-cells", "10"], "past the limit"),
        (["--eta", "-1"], "`eta`"),
        (["--device", "abacus"], "--device abacus"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(command, arguments, message):
    assert message in command("compare", *arguments, fails=True)
    assert not list(Path().iterdir())


@pytest.mark.parametrize("name", ["compare", "reproduce", "download"])
def test_help(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    assert f"usage: torchdewa {name}" in capsys.readouterr().out


def layout(value):
    """A JSON value's paths and types."""
    if isinstance(value, dict):
        return {(key, *path) for key, item in value.items() for path in layout(item)}
    if isinstance(value, list):
        return {path for item in value for path in layout(item)}
    return {(type(value),)}


def assert_keeps_format_1(fixture, written):
    old, new = (json.loads(Path(path).read_text()) for path in (FIXTURES / fixture, written))
    assert old["format_version"] == new["format_version"] == 1 and layout(old) <= layout(new)


@pytest.mark.slow
def test_compare_s_files_keep_their_format(command):
    command("compare", TABLE, "--out", "out")
    assert_keeps_format_1("compare-v1.json", "out/results.json")
    old, new = (
        Path(path).read_bytes() for path in (FIXTURES / "compare-v1.csv", "out/results.csv")
    )
    assert new.startswith(old.splitlines()[0] + b",")


@pytest.mark.slow
def test_reproduce(command, monkeypatch):
    monkeypatch.setattr(reproduce, "_QUICK_SHARE", 0.001)
    output = command("reproduce", "--quick", "--seeds", 2, "--out", "out")
    assert output.count("ours (printed)") == 4 and "0.0196 (0.0196)" in output
    assert len(list(Path("out").glob("*.png"))) == 4
    assert_keeps_format_1("reproduce-v1.json", "out/results.json")
