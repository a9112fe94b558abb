import os
import re
import shutil
import sys

import pytest
import torch
from hypothesis import settings

from tests.helpers.paths import ROOT, SHARED
from torchdewa.kernels.cpu import threads
from torchdewa.kernels.cpu.compile_policy import CompilePolicy

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")

os.environ.update(FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1", HF_HUB_OFFLINE="1")
os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
if not torch.cuda.is_available():  # Triton reads this when it is first imported.
    os.environ["TRITON_INTERPRET"] = "1"

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
    # The workers fill the cores, so the programs that they start keep to one thread too.
    os.environ.update(OMP_NUM_THREADS="1", TORCHINDUCTOR_COMPILE_THREADS="1")


def pytest_ignore_collect(collection_path, config):
    """The quick tests do not import a module of slow ones, which may load a large library."""
    if config.option.markexpr == "not slow" and collection_path.match("test_*.py"):
        text = collection_path.read_text("utf-8")
        if re.search(r"^pytestmark = \[?\s*pytest\.mark\.slow\b", text, re.MULTILINE):
            return True
    return None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Each CPU kernel takes seconds to compile, so the quick tests keep to that of DEWA-S.

    Their cases on other kernels become slow ones, which still run on each version.
    """
    for item in items:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        compiles = parameters.get("backend") == "fused" or item.get_closest_marker("compiles")
        if compiles and "DEWA_S-4" not in item.name and not item.get_closest_marker("slow"):
            item.add_marker(pytest.mark.slow)
            item.add_marker(pytest.mark.versions)


@pytest.fixture(autouse=True)
def kernels_for_slow_tests(request, monkeypatch):
    """The slow tests meet every kernel, whatever is in the cache. The quick ones need not wait."""
    if "slow" in request.keywords and "lazy" not in request.fixturenames:
        attempt = CompilePolicy.attempt
        monkeypatch.setattr(
            CompilePolicy, "attempt", lambda policy, need, job, _=0: attempt(policy, need, job, 1)
        )


@pytest.fixture
def lazy():
    """A slow test that asks for this compiles the kernels only when a user's program would."""


@pytest.fixture
def eager_threads(monkeypatch):
    """Even small jobs are shared out."""
    monkeypatch.setattr(threads, "_CELLS_PER_THREAD", 16)
    before = torch.get_num_threads()
    yield
    torch.set_num_threads(before)


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
    return request.param


@pytest.fixture
def hpob_folder():
    folder = SHARED / "hpob"
    if not folder.is_dir():
        pytest.skip("needs HPO-B's data in ../shared/hpob")
    return folder


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    """Work in an empty folder with a copy of data/, as the docs' examples expect."""
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
