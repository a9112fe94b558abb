"""`load_forecasts`, and a mixture's run on what it gives."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchdewa as td
from tests.helpers.blending import assert_same, forecasts_for

TIMES = pd.date_range("2024-01-28", periods=40)


def long_table(days=8):
    predictions, targets = (part.round(decimals=2) for part in forecasts_for(days, n=2))
    keys = pd.MultiIndex.from_product(
        [TIMES[:days], ["s1", "s2", "s10"]], names=["ds", "unique_id"]
    )
    columns = {"y": targets, "ARIMA": predictions[:, 0], "ETS": predictions[:, 1]}
    table = pd.DataFrame(
        {name: part.flatten() for name, part in columns.items()}, keys
    ).reset_index()
    return table.sample(frac=1, random_state=0), predictions, targets


SAVERS = {
    "a frame": lambda table, path: table,
    "an index": lambda table, path: table.set_index("unique_id"),
    "csv": lambda table, path: table.to_csv(path) or path,
    "european": lambda table, path: (
        table.to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y", encoding="utf-16") or path
    ),
    "parquet": lambda table, path: table.to_parquet(path) or path,
}


@pytest.mark.parametrize("way", SAVERS)
def test_the_long_form_in_any_order_gives_its_rows_forecasts(way, tmp_path):
    table, predictions, targets = long_table()
    table["ARIMA-lo-90"] = 0.5
    table["cutoff"] = table["ds"] - pd.Timedelta(days=1)
    data = td.load_forecasts(SAVERS[way](table, tmp_path / "file"))
    assert_same((data.predictions, data.targets), (predictions, targets))
    assert (data.experts, data.servers, data.delay) == (["ARIMA", "ETS"], ["s1", "s2", "s10"], 0)
    assert data.days[-1] == "2024-02-04" and "ARIMA-lo-90" in data.notes[0]
    mix, plain = td.Mixture(2, 3), td.Mixture(2, 3)
    found, expected = mix.run(data), plain.run(predictions, targets)
    np.testing.assert_allclose(found["Mixture"], expected.flatten()[table.index.tolist()])
    np.testing.assert_allclose(found["y"], table["y"])
    summaries = mix.summary(found, data), plain.summary(expected, predictions, targets)
    assert summaries[0]["loss"]["ETS"] == pytest.approx(summaries[1]["loss"][1])
    assert summaries[0]["loss"]["Mixture"] == pytest.approx(summaries[1]["loss"]["Mixture"])


def test_a_frame_s_result_has_its_index_and_later_frames_may_lack_a_model_or_a_series():
    table = long_table()[0]
    mix, is_early = td.Mixture(2, 3), table["ds"] < TIMES[5]
    assert mix.run(table[is_early]).index.equals(table.index[is_early])
    later = table[~is_early & (table["unique_id"] != "s1")].drop(columns="ARIMA")
    np.testing.assert_allclose(mix.run(later)["Mixture"], later["ETS"])
    with pytest.raises(ValueError, match="does not know 'Prophet'"):
        mix.run(later.assign(Prophet=1.0))


def test_one_wide_series():
    table = pd.DataFrame({"load": [3, 1, None], "a": [2, 1, 5], "b": [4, 1, 7]}, TIMES[[1, 0, 2]])
    data = td.load_forecasts(table, target="load")
    assert data.predictions[..., 0].tolist() == [[1, 1], [2, 4], [5, 7]]
    assert td.Mixture(2, 1).run(data)["Mixture"].tolist() == pytest.approx([3, 1, 6])
    by_number = td.load_forecasts(table.set_index(pd.Index([7, 6, 8], name="t")), "load")
    assert_same(by_number.predictions, data.predictions)
    in_order = td.load_forecasts(table.reset_index(drop=True), "load", experts="b")
    assert in_order.predictions.flatten().tolist() == [4, 1, 7]


@pytest.mark.parametrize(("horizon", "step", "delay"), [(3, 3, 2), (3, 1, 2), (4, 3, 1)])
def test_no_forecast_uses_a_target_from_after_its_cutoff(horizon, step, delay):
    generator = np.random.default_rng(0)
    truth = pd.Series(generator.normal(size=40), TIMES)
    keys = [(TIMES[k], TIMES[k + h + 1]) for k in range(0, 24, step) for h in range(horizon)]
    table = pd.DataFrame(keys, columns=["cutoff", "ds"]).assign(unique_id=7)
    table[["a", "b", "c"]] = generator.normal(size=(len(table), 3))
    table["y"] = truth[table["ds"]].to_numpy()
    data = td.load_forecasts(table)
    shape = (24, 3, 1) if horizon == step else (24 // step, 3, 1, horizon)
    assert (data.delay, data.predictions.shape) == (delay, shape)
    changed = table.assign(y=table["y"].where(table["ds"] <= TIMES[12], 9))
    is_before = table["cutoff"] <= TIMES[12]
    for given, is_safe in [(None, True), (delay - 1, False)]:
        mixtures = [td.Mixture(3, 1, rule=td.rules.Hedge(0.1)) for _ in range(2)]
        one = mixtures[0].run(table, delay=given)["Mixture"]
        other = mixtures[1].run(changed, delay=given)["Mixture"]
        assert one[is_before].equals(other[is_before]) == is_safe and not one.equals(other)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ds,value,a\n1,2,3\n", "no column 'y', only 'ds', 'value'.* as `target`"),
        ("ds,y\n1,2\n", "a column of numbers for each model"),
        ("ds,y,a\n", "no rows"),
        ("ds,y,a,a\n1,2,3,4\n", "2 columns named 'a'"),
        ("ds,y,a\n1,2,3\n2,2,inf\n", "row 3, column 'a' is 'inf'"),
        ("ds,y,a\n1,2,3\n2,2,OOM\n3,1,4\n", "row 3, column 'a' is 'OOM'"),
        ("ds,y,a\n1,2,3\n1,2,4\n", "row 3 has the time and the series of an earlier row"),
        ("unique_id,ds,y,a\nx,1,2,3\n,1,2,4\n", "row 3 has nothing under 'unique_id'"),
        ("ds,cutoff,y,a\n1,1,2,3\n", "not after its cutoff"),
        ("ds,y,a\n01/02/2024,2,3\n02/01/2024,2,3\n", "Pass dayfirst=True or dayfirst=False"),
    ],
)
def test_a_bad_table_gets_its_cause_and_its_cure(text, message, tmp_path):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(ValueError, match=f"bad.csv: .*{message}"):
        td.load_forecasts(tmp_path / "bad.csv")


def test_a_column_of_text_is_left_out_with_a_warning_and_can_be_named():
    table = long_table()[0].rename(columns={"unique_id": "store"})
    with pytest.warns(RuntimeWarning, match="Left out 'store'"), pytest.raises(ValueError):
        td.load_forecasts(table)
    assert td.load_forecasts(table, server="store").targets.shape == torch.Size([8, 3])
    with pytest.raises(ValueError, match="past the limit"):
        td.load_forecasts(table, server="store", max_cells=40)


def test_series_that_are_spelt_nearly_alike_get_a_warning():
    table = pd.DataFrame({"unique_id": ["north", "North"], "ds": [1, 2], "y": 1.0, "a": 2.0})
    with pytest.warns(RuntimeWarning, match="only in letter case"):
        assert td.load_forecasts(table).servers == ["North", "north"]
