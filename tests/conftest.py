import compileall
import gc
import inspect
import os
import re
from pathlib import Path

import matplotlib
import pytest
import torch
from models import MODEL

import torch_rmc as rmc
from torch_rmc._command.main import main

matplotlib.use("Agg")
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"

NO_CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")


@pytest.fixture(autouse=True)
def own_home(tmp_path_factory, monkeypatch):
    """The command notes the model files that a user has solved with."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text(MODEL)

    def run(line):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=NO_CUDA)])
def device(request):
    return request.param


@pytest.fixture(scope="session")
def investment():
    return rmc.problems.investment()


@pytest.fixture(scope="session")
def investment_policy(investment):
    return rmc.solve(investment)


def pytest_collection_finish():
    gc.freeze()  # else every full collection walks all that torch and pandas have imported
    compileall.compile_dir(Path(rmc.__file__).parent, quiet=2)  # once, for all child processes


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share a slow grid or policy run in one worker, which makes it once."""
    for item in items:
        if item.get_closest_marker("long"):
            item.add_marker(pytest.mark.slow)
        source = inspect.getsource(item.function)
        if re.search(r"\b(case|regret)\((name|\")|investment_policy", source):
            item.add_marker(pytest.mark.xdist_group("case studies"))
        elif "solved(" in source:
            item.add_marker(pytest.mark.xdist_group("stated"))
