"""Users' tables and arrays, as people save them."""

import csv
import datetime
import gzip
import io
import json
import random

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers.packed_files import workbook, zipped
from tests.helpers.paths import ROOT
from torchdewa import load_costs

EXPERTS, SERVERS, DAYS = ["007", "NA", "é 1"], ["Köln", "north"], [1, 9, 10]
COSTS = np.arange(18).reshape(3, 3, 2) / 8


def long_rows(costs=COSTS, days=DAYS, experts=EXPERTS, servers=SERVERS):
    cells = np.ndindex(costs.shape)
    rows = [[days[t], experts[i], servers[j], float(costs[t, i, j])] for t, i, j in cells]
    return [["day", "expert", "server", "cost"], *rows]


def wide_rows(costs=COSTS, days=DAYS, experts=EXPERTS, servers=SERVERS):
    visits = np.ndindex(costs.shape[::2])
    rows = [[days[t], servers[j], *costs[t, :, j].tolist()] for t, j in visits]
    return [["day", "server", *experts], *rows]


def text_of(rows, separator=",", decimal=".", **options):
    def cell(value):
        return repr(value).replace(".", decimal) if isinstance(value, float) else value

    file = io.StringIO()
    csv.writer(file, delimiter=separator, **options).writerows(map(cell, row) for row in rows)
    return file.getvalue()


def frame_of(rows):
    return pd.DataFrame(rows[1:], columns=rows[0])


def records_of(rows):
    return [dict(zip(rows[0], row, strict=True)) for row in rows[1:]]


FORMS = {
    "clean": lambda rows: text_of(rows, lineterminator="\n").encode(),
    "byte-order mark": lambda rows: text_of(rows).encode("utf-8-sig"),
    "utf-16": lambda rows: text_of(rows, "\t").encode("utf-16"),
    "unmarked utf-16": lambda rows: text_of(rows).encode("utf-16-be"),
    "code page": lambda rows: text_of(rows).encode("cp1252"),
    "decimal commas": lambda rows: text_of(rows, ";", ",").encode(),
    "quoted": lambda rows: text_of(rows, quoting=csv.QUOTE_ALL, lineterminator="\r").encode(),
    "headers": lambda rows: text_of(
        [[f" {h.upper()} " if h in ("day", "server", "cost") else h for h in rows[0]], *rows[1:]]
    ).encode(),
    "title": lambda rows: ("Costs by day, 2024\n\n" + text_of(rows)).encode(),
    "empty rows": lambda rows: text_of([*rows[:2], [], [""] * 4, *rows[2:], []]).encode(),
    "pandas index": lambda rows: frame_of(rows).to_csv().encode(),
    "parquet": lambda rows: frame_of(rows).to_parquet(),
    "json lines": lambda rows: "\n".join(map(json.dumps, records_of(rows))).encode("utf-8-sig"),
    "json list": lambda rows: json.dumps(records_of(rows), indent=1).encode(),
    "gzip": lambda rows: gzip.compress(text_of(rows).encode("utf-16")),
    "zip": lambda rows: zipped({"a/costs.csv": text_of(rows), "__MACOSX/a/._costs.csv": ""}),
    "workbook": lambda rows: workbook([["Costs, 2024"], [], *rows]),
}


@pytest.fixture
def load(tmp_path):
    def write_and_load(content, **options):
        path = tmp_path / "costs"
        if isinstance(content, list):
            content = text_of(content)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_costs(path, **options)

    return write_and_load


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("layout", [long_rows, wide_rows])
def test_every_form_reads_as_the_clean_one(load, layout, form):
    header, *rows = layout()
    data = load(FORMS[form]([header, *reversed(rows)]))
    assert (data.experts, data.servers, data.days) == (EXPERTS, SERVERS, ["1", "9", "10"])
    assert np.array_equal(data.costs, COSTS) and data.present is None


_AWKWARD = ["NA", "nan", "007", "7", "1.50", "TRUE", "=1+1", "a,b", "a;b", 'say "x"', "é", "a\nb"]
_names = st.lists(st.sampled_from(_AWKWARD), min_size=1, max_size=4, unique=True)


@pytest.mark.filterwarnings("ignore:The scale of")
@settings(max_examples=100)
@given(
    experts=_names,
    servers=_names,
    days=st.lists(st.integers(0, 5000), min_size=1, max_size=4, unique=True).map(sorted),
    dates=st.booleans(),
    layout=st.sampled_from([long_rows, wide_rows]),
    form=st.sampled_from(list(FORMS)),
    seed=st.integers(0, 1000),
)
@pytest.mark.slow
def test_random_tables_come_back_unchanged(
    tmp_path_factory, experts, servers, days, dates, layout, form, seed
):
    generator = np.random.default_rng(seed)
    shape = len(days), len(experts), len(servers)
    costs = generator.random(shape) * 10.0 ** generator.integers(-8, 8, shape)
    if dates:
        days = [str(datetime.date(2020, 1, 1) + datetime.timedelta(day)) for day in days]
    header, *rows = layout(costs, days, experts, servers)
    random.Random(seed).shuffle(rows)
    path = tmp_path_factory.mktemp("table") / "costs"
    path.write_bytes(FORMS[form]([header, *rows]))
    data = load_costs(path)
    assert data.days == list(map(str, days))
    assert sorted(data.experts) == sorted(experts) and sorted(data.servers) == sorted(servers)
    ordered = data.costs[:, list(map(data.experts.index, experts))]
    digits = 1e-15 if form == "workbook" else 0  # A workbook keeps 16.
    assert np.allclose(ordered[..., list(map(data.servers.index, servers))], costs, digits, 0)


def test_options_name_the_columns_and_turn_scores_into_costs(load):
    rows = [["step", "model", "site", "accuracy"], *long_rows(COSTS / 4)[1:]]
    with pytest.raises(ValueError, match=r"no column 'tick'.*--day-column"):
        load(rows, day="tick")
    with pytest.warns(UserWarning, match=r"scores, by the name 'accuracy'.*--maximize"):
        assert np.array_equal(load(rows).costs, COSTS / 4)
    data = load(rows, day="step", expert="model", server="site", cost="Accuracy", maximize=True)
    assert np.array_equal(data.costs, 1 - COSTS / 4)
    assert np.array_equal(load(long_rows(COSTS - 1), maximize=True).costs, COSTS.max() - COSTS)


def test_a_server_without_rows_is_absent(load):
    data = load([row for row in long_rows() if (row[0], row[2]) != (9, "north")])
    assert data.present.tolist() == [[True, True], [True, False], [True, True]]
    assert "absent: 1 of 6" in data.notes[-1]


@pytest.mark.parametrize(
    ("days", "options", "expected"),
    [
        (["13/01/2024", "02/02/2024", "01/03/2024"], {}, "01-13 02-02 03-01"),
        (["1/13/2024", "2/2/2024", "3/1/2024"], {}, "01-13 02-02 03-01"),
        (["02.01.2024", "01.02.2024", "01.03.2024"], {}, "01-02 02-01 03-01"),
        (["02/01/24", "01/02/24", "01/03/24"], {"dayfirst": True}, "01-02 02-01 03-01"),
        (["Jan 2, 2024", "1 February 2024", "2024-03-01"], {}, "01-02 02-01 03-01"),
    ],
)
def test_dates(load, days, options, expected):
    header, *rows = long_rows(days=days)
    data = load([header, *reversed(rows)], **options)
    assert data.days == [f"2024-{day}" for day in expected.split()]
    assert np.array_equal(data.costs, COSTS)


def edited(row, column, value, layout=long_rows):
    rows = layout()
    rows[row - 1][column] = value
    return rows


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (long_rows(days=["01/02/2024", "01/03/2024", "01/04/2024"]), "row 2 .*day and month"),
        ([*long_rows(), long_rows()[3]], "row 20 is a duplicate of row 4"),
        (long_rows()[:-1], "'é 1' is missing on day 10, server 'north' .*row 15"),
        (edited(3, 3, "", wide_rows), "row 3, column 'NA' is missing its cost"),
        (edited(5, 3, "n/a"), "row 5, column 'cost' is 'n/a'"),
        (edited(5, 3, "inf"), "row 5, .*not a finite number"),
        (edited(6, 1, ""), "row 6 has nothing in column 'expert'"),
        (edited(7, 0, "Total"), "row 7 has the day 'Total'"),
        (edited(1, 3, "007", wide_rows), "'007' twice"),
        ("day,server,a\n1,x,0,5\n", "row 2 has 4 cells"),
        ("day;server;a\n1;x;1.234\n", "row 2.*1234 or 1.234.*--decimal"),
        (text_of(wide_rows()).encode() + b"11,\xff,1,1,1", "row 8 is not UTF-8"),
        ("day,server,remark\n1,x,fine\n", r"no costs, only 'remark' \(text\)"),
        ("0.5,0.4\n0.6,0.3\n", "row 1 holds numbers"),
        ('{"day": 1, "a": 2}\n{"day": 2', "row 2 is not JSON"),
        (long_rows()[:1], "no rows"),
        ("", "no table"),
        (b"\x00\x01\x02\xff" * 9 + b"\xff" * 90, "not text"),
        (b"PAR1 and no more", "not sound Parquet"),
    ],
)
def test_a_bad_table_is_refused_with_the_row_and_the_cause(load, content, message):
    with pytest.raises(ValueError, match=f"costs: .*{message}"):
        load(content)


def test_another_code_page_is_guessed_aloud_or_given(load):
    experts = ["случайный лес", "линейная модель", "дерево"]
    content = text_of(wide_rows(experts=experts, servers="xy")).encode("cp1251")
    with pytest.warns(UnicodeWarning, match=r"read as cp1251.*--encoding"):
        assert load(content).experts == experts
    data = load(content, encoding="cp1251")
    assert data.experts == experts and not data.notes


def saved(save, *arrays, **named):
    file = io.BytesIO()
    save(file, *arrays, **named)
    return file.getvalue()


def test_arrays(load):
    assert np.array_equal(load(saved(np.save, np.asfortranarray(COSTS, ">f4"))).costs, COSTS)
    assert np.array_equal(load(saved(np.savez, COSTS)).costs, COSTS)
    present = np.array([[True, False]] * 3)
    holes = np.where(present[:, None], COSTS, np.nan)
    data = load(saved(np.savez_compressed, costs=holes, experts=EXPERTS, present=present))
    assert data.experts == EXPERTS and np.array_equal(data.costs, np.nan_to_num(holes))
    assert np.array_equal(data.present, present)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (saved(np.save, np.array([{}])), "pickled"),
        (saved(np.savez, costs=COSTS, experts=np.array(EXPERTS, object)), "pickled"),
        (saved(np.save, COSTS)[:-9], "damaged"),
        (saved(np.savez, COSTS)[:-40], "damaged"),
        (saved(np.save, COSTS.ravel()), r"shape \[18\]"),
        (saved(np.save, COSTS + np.inf), "inf on day 0, for expert 0 on server 0.*--missing"),
        (saved(np.savez, a=COSTS, b=COSTS), "no array 'costs'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_array_is_refused(load, content, message):
    with pytest.raises(ValueError, match=message):
        load(content)


def test_the_size_limit_comes_before_the_memory(load):
    diagonal = [long_rows()[0], *([k, f"e{k}", f"s{k}", 1] for k in range(5000))]
    header = io.BytesIO()
    shape = {"descr": "<f8", "fortran_order": False, "shape": (10**6,) * 3}
    np.lib.format.write_array_header_1_0(header, shape)
    for content in (diagonal, header.getvalue()):
        with pytest.raises(ValueError, match=r"past the limit of 500,000,000.*--max-cells"):
            load(content)
    text = "day,a\n" + "1,1\n" * 10**5
    for content in [
        *(zipped({name: text}) for name in ("costs.npy", "costs.csv", "xl/workbook.xml")),
        gzip.compress(text.encode()),
        gzip.compress(text.encode()) + gzip.compress(b"\n"),  # Its end tells of one byte.
    ]:
        with pytest.raises(ValueError, match=r"unpacks to 400,00\d bytes"):
            load(content, max_cells=1000)
    with pytest.raises(ValueError, match="past the limit of 17"):
        load(long_rows(), max_cells=17)
    assert load(long_rows(), max_cells=18).costs.shape == (3, 3, 2)


@pytest.mark.parametrize("layout", [long_rows, wide_rows])
@pytest.mark.parametrize("form", ["clean", "byte-order mark", "decimal commas", "title", "quoted"])
def test_a_long_file_reads_as_a_short_one_does(load, layout, form):
    """Past its first hundred lines, an even file goes to Arrow's parser."""
    costs = np.random.default_rng(0).random((90, 3, 2))
    rows = layout(costs, range(90))
    rows.insert(150, [""] * len(rows[0]))
    assert np.array_equal(load(FORMS[form](rows)).costs, costs)
    rows[170][-1] = "oops"
    with pytest.raises(ValueError, match=f"row {171 + 2 * (form == 'title')}, .*'oops'"):
        load(FORMS[form](rows))


@pytest.mark.parametrize("index", [[], ["day"], ["day", "server"]])
def test_a_frame(index):
    frame = frame_of(wide_rows()).convert_dtypes()
    data = load_costs(frame.set_index(index) if index else frame)
    assert data.experts == EXPERTS and np.array_equal(data.costs, COSTS)


def test_the_example_table():
    data = load_costs(ROOT / "data" / "example-costs.csv")
    assert data.costs.shape == (30, 4, 3) and data.costs.dtype == torch.float64
