"""HPO-B's format, its download, and the bundled sample."""

import functools
import hashlib
import http.server
import json
import threading
import tracemalloc
import zipfile

import pytest
import torch

import torchdewa as td
from torchdewa.cli import main

SPACES = {
    "a": {"1": {"X": [[0, 1]] * 3, "y": [[0.5], [0.7], [0.9]]}, "2": {"y": [0.25, 0.75]}},
    "b": {"3": {"y": [0.0, 1.0]}, "2": {"y": [0.5, 0.5]}, "1": {"y": [1, 0, 0.5]}},
    "c": {"4": {"y": [0.5, 0.25]}, "5": {"y": [0.125, 0.25]}},
}


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "hpob-data" / "meta-test-dataset.json"
    path.parent.mkdir()
    path.write_text(json.dumps(SPACES))
    return path


def test_alignment_by_dataset(file):
    data = td.load_hpob(file)
    assert (data.experts, data.servers) == (["a", "b"], ["1", "2"])
    expected = [[[1, 1], [0, 0]], [[0.5, 0], [1, 0]]]
    torch.testing.assert_close(data.costs, torch.tensor(expected))
    assert {"Dropped spaces: c.", "Dropped datasets: 3, 4, 5."} <= set(data.notes)


def test_alignment_by_position_and_the_other_options(file):
    data = td.load_hpob(file, align="position", normalize=False)
    assert data.costs[0].tolist() == [[0.5, 0.75], [1, 0.5], [0.5, 0.875]]
    assert td.load_hpob(file, align="position", servers=3).experts == ["b"]
    assert td.load_hpob(file, spaces=["c"]).servers == ["4", "5"]
    assert td.load_hpob(file, days=3).costs.shape == (3, 2, 1)
    for options, message in [
        ({"spaces": ["a", "c"]}, "do not all share"),
        ({"spaces": ["z"]}, "no space z. It has a, b, c"),
        ({"days": 4}, "fewer"),
        ({"max_cells": 5}, "past the limit"),
    ]:
        with pytest.raises(ValueError, match=message):
            td.load_hpob(file, **options)


def test_a_folder_a_zip_and_other_encodings(file, tmp_path):
    clean, archive = td.load_hpob(file).costs, tmp_path / "data.zip"
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as packed:
        packed.write(file, "hpob-data/meta-train-dataset.json")
    assert torch.equal(td.load_hpob(archive, split="train").costs, clean)
    with pytest.raises(ValueError, match="unpacks to"):
        td.load_hpob(archive, split="train", max_cells=20)
    with pytest.raises(ValueError, match="meta-test-dataset"):
        td.load_hpob(archive)
    for encoding in ("utf-8-sig", "utf-16", "utf-16-le"):
        file.write_text(json.dumps(SPACES, indent=1), encoding=encoding)
        assert all(torch.equal(td.load_hpob(p).costs, clean) for p in (file.parent, tmp_path))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not valid JSON"),
        (json.dumps(SPACES)[:-30], "not valid JSON in space c"),
        ("[1]", "not a JSON object"),
        ('{"a": {"1": {"X": []}}}', 'dataset 1 of space a has no "y"'),
        ('{"a": {"1": {"y": [0.5, null]}}}', r'"y"\[1\] of dataset 1'),
        ('{"a": {"1": {"y": [[0.5, 0.6]]}}}', "not one number"),
        ('{"a": {}, "a": {}}', "twice"),
        ("{}", "no space has"),
    ],
)
def test_a_bad_file(file, text, message):
    file.write_text(text)
    with pytest.raises(ValueError, match=f"meta-test-dataset.json: .*{message}"):
        td.load_hpob(file)


def test_x_takes_no_memory(file):
    file.write_text(json.dumps({"a": {"1": {"X": [[0.123456] * 100] * 4000, "y": [0.5] * 4000}}}))
    tracemalloc.start()
    td.load_hpob(file)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < file.stat().st_size / 2


def test_the_real_test_split(hpob_folder):
    data = td.load_hpob(hpob_folder)
    assert data.experts == ["5527", "5636", "6767", "6794"]
    assert data.servers == ["145804", "146065", "31", "9914"]
    data = td.load_hpob(hpob_folder, align="position", normalize=False)
    means = data.costs.mean((0, 2))
    assert data.costs.shape == (200, 12, 6) and data.experts[means.argmin()] == "5965"
    assert float(means.min()) == pytest.approx(0.1144, abs=5e-5)
    assert td.load_hpob(hpob_folder / "new-search-space.json").costs.shape == (3, 1, 100)


def test_the_sample():
    data = td.load_sample(normalize=False)
    assert data.costs.shape == (200, 12, 6) and 0 < data.costs.mean() < 0.5


BODY = b"an archive" * 20_000


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked += 1
        self.send_response(404 if self.path == "/moved" else 200)
        self.send_header("Content-Length", str(len(BODY)))
        self.end_headers()
        self.wfile.write({"/cut": BODY[:5000], "/other": BODY.upper()}.get(self.path, BODY))

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked = 0
        threading.Thread(target=functools.partial(server.serve_forever, 0.01), daemon=True).start()
        yield server
        server.shutdown()


def download(server, path, cache):
    url, digest = f"http://127.0.0.1:{server.server_port}{path}", hashlib.sha256(BODY).hexdigest()
    return main(["download", "--url", url, "--sha256", digest, "--cache", str(cache)])


def test_a_download_is_kept_and_not_repeated(server, tmp_path, capsys):
    assert download(server, "/data", tmp_path) == download(server, "/data", tmp_path) == 0
    assert capsys.readouterr().out.split() == [str(tmp_path / "hpob-data.zip")] * 2
    assert server.asked == 1 and (tmp_path / "hpob-data.zip").read_bytes() == BODY


@pytest.mark.parametrize("path", ["/cut", "/other", "/moved"])
def test_a_broken_download_leaves_nothing(server, path, tmp_path, capsys):
    assert download(server, path, tmp_path) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "--url" in line and not list(tmp_path.iterdir())
