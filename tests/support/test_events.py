"""Where a `log_dir` leads."""

from pathlib import Path

import fsspec
import pytest

import torchdewa as td
from tests.helpers.events import read_run


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_url_gets_the_curves_and_makes_no_local_folder(tmp_path):
    url = f"memory://{tmp_path.name}/run"
    learner = td.EWA(3, 2, backend="torch")
    result = td.simulate(learner, td.streams.gaussian(5, 3, 2), log_dir=url)
    assert not list(tmp_path.iterdir())
    fsspec.filesystem("memory").get(url, "copy", recursive=True)
    curve = read_run("copy")["regret/average"]
    assert list(curve.values()) == pytest.approx(result.regret.tolist())


@pytest.mark.parametrize(
    ("log_dir", "cure"), [("nowhere://run", "Install the fsspec"), (Path("memory://run"), "string")]
)
def test_a_url_that_leads_nowhere_is_refused_at_once(tmp_path, log_dir, cure):
    with pytest.raises(ValueError, match=cure):
        td.Race(range(2), range(2), max, log_dir=log_dir)
    assert not list(tmp_path.iterdir())
