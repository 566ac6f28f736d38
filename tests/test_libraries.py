"""Where the package leans on what torch, Lightning, tqdm and TensorBoard really do."""

import os
import pickle
import subprocess
import sys
import time
from pathlib import PurePosixPath
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from emulated import emulated_cuda
from lightning.fabric.utilities import move_data_to_device
from matplotlib.figure import Figure
from models import level
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from torch import nn

import torch_rmc as rmc
from torch_rmc._command import launching, trust
from torch_rmc._runtime.tensors import normal, stream
from torch_rmc._solver.designs import fill_cube

FRESH = """
import multiprocessing, sys, threading, torch, torch_rmc as rmc
sys.stderr = None
problem = rmc.problems.harvesting(d=2, steps=2)
rmc.solve(problem, effort=0.02).save("policy")
assert threading.active_count() == 1
multiprocessing.set_start_method("spawn")
"""


@pytest.mark.long
def test_a_fresh_process_with_no_console_solves_and_another_exports(tmp_path):
    export = """import torch_rmc as rmc
rmc.Policy.load("policy", rmc.problems.harvesting(d=2, steps=2)).export("rule.pt2", 1)"""
    for code in (FRESH, export):
        subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert (tmp_path / "rule.pt2").exists()


class Attention(nn.Module):
    def __init__(self, inputs):
        super().__init__()
        self.first, self.last = nn.Linear(1, 4), nn.Linear(4, 1)

    def forward(self, u):
        tokens = self.first(u[:, None, :, None])
        mixed = nn.functional.scaled_dot_product_attention(tokens, tokens, tokens)
        return self.last(mixed.tanh().sum((1, 2)))


@pytest.mark.slow
def test_attention_exports_and_a_validating_law_names_its_switch(tmp_path):
    problem = level(steps=1, terminal_reward=lambda x: -x[:, 0].square())
    policy = rmc.solve(problem, effort=0.02, surrogate=rmc.Network(Attention, 1))
    policy.export(tmp_path / "rule.pt2")
    x = torch.linspace(-1, 1, 5).double()[:, None]
    exported = torch.export.load(tmp_path / "rule.pt2").module()(x)
    assert torch.allclose(exported, policy.action(0, x))
    law = torch.distributions.Normal(0.0, 1.0)
    problem = level(steps=1, running_reward=lambda t, x: law.cdf(x[:, 0]) - x[:, 0].square())
    with pytest.raises(rmc.ModelError, match="validate_args=False"):
        rmc.solve(problem, effort=0.02).export(tmp_path / "other.pt2")


@pytest.mark.slow
def test_the_hparams_tab_has_the_columns_of_every_run(tmp_path):
    from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
    from tensorboard.context import RequestContext
    from tensorboard.plugins.base_plugin import TBContext
    from tensorboard.plugins.hparams.backend_context import Context

    for tolerance in (None, 0.9):
        rmc.solve(level(steps=1), effort=0.02, log_dir=tmp_path, tolerance=tolerance)
    runs = EventMultiplexer({name: str(tmp_path / name) for name in os.listdir(tmp_path)})
    runs.Reload()
    tab = Context(TBContext(data_provider=MultiplexerDataProvider(runs, "")))
    request = RequestContext()
    logged = tab.hparams_metadata(request, "")
    provided = tab.hparams_from_data_provider(request, "", None)
    experiment = tab.experiment_from_metadata(request, "", True, logged, provided)
    assert {"result/value", "result/gap"} <= {m.name.tag for m in experiment.metric_infos}
    assert "effort" in {column.name for column in experiment.hparam_infos}


def test_results_can_be_returned_from_a_spawned_process(investment_policy):
    problem = level()
    results = [
        *(function(problem, None, paths=4) for function in (rmc.evaluate, rmc.simulate)),
        rmc.compare(problem, None, None, paths=4),
        rmc.Certificate(1, 0, 2, 0, "bound"),
        investment_policy.diagnostics,
        investment_policy.boundaries(),
    ]
    returned = pickle.loads(pickle.dumps(move_data_to_device(results, "meta")))  # as Lightning does
    run, moved = results.pop(1), returned.pop(1)
    assert returned == results and moved.states.is_meta and moved.states.shape == run.states.shape


def test_sobol_sites_ignore_the_default_dtype():
    like, drawn = torch.zeros(2, dtype=torch.float64), []
    for dtype in (torch.float64, torch.float32):
        torch.set_default_dtype(dtype)
        drawn.append(fill_cube("sobol", 8, like, stream(like.device, 1)))
    assert torch.equal(*drawn)


def test_sizes_that_differ_by_rounding_are_drawn():
    sizes = torch.tensor([0.3, np.nextafter(np.float32(0.3), np.float32(1))]).view(2, 1, 1)
    simulation = rmc.Simulation(torch.arange(2), sizes.repeat(1, 2, 1), sizes, *[sizes[:, 0]] * 4)
    bars = rmc.plots.impulse_sizes(simulation, ax=Figure().subplots()).patches
    assert [bar.get_height() for bar in bars] == [2]


def test_libraries_are_known_on_other_systems():
    files = [
        "C:/Python311/Lib/os.py",
        "/usr/lib/python3.13t/os.py",
        os.__file__,
        "/home/a/lib/m.py",
    ]
    assert [trust._in_a_library(PurePosixPath(file)) for file in files] == [True] * 3 + [False]


def test_the_partial_file_of_another_writer_is_left_while_it_is_fresh(tmp_path, investment_policy):
    theirs = tmp_path / ".policy.0123@0a0a0a0a-999999999.partial"
    theirs.touch()
    investment_policy.save(tmp_path / "policy")
    assert theirs.exists()
    os.utime(theirs, (0, time.time() - 2e5))
    investment_policy.save(tmp_path / "policy")
    assert not theirs.exists()


def test_large_draws_of_several_ranks_come_in_pieces_that_all_gpus_draw_alike(monkeypatch):
    monkeypatch.setattr("torch.distributed.is_initialized", lambda: True)
    sizes, randn = [], torch.randn
    monkeypatch.setattr(
        torch, "randn", lambda shape, **how: sizes.append(shape) or randn(shape, **how)
    )
    with emulated_cuda():
        like = torch.zeros(1, device="cuda")
        drawn = normal(like, stream(like.device, 0), 9000, 12).cpu()
    assert drawn.shape == (9000, 12) and drawn.std() == pytest.approx(1, abs=0.01)
    assert max(map(np.prod, sizes)) < 40_000


def test_auto_leaves_a_gpu_that_cannot_serve():
    def step(t, x, noise):
        return torch.from_numpy(x.detach().numpy() * 0.5)

    problem = level(dynamics=rmc.Transition(step, 0), x0=[1.0] * 4, steps=1)
    with emulated_cuda():
        assert launching.layout("auto", 2) == (2, 1, "cpu")
        with pytest.warns(rmc.SolverWarning, match="the CPU is used"):
            assert rmc.simulate(problem, None, device="auto").states.is_cpu
        with pytest.raises(rmc.ModelError, match="--device cpu"):
            rmc.simulate(problem, None, device="cuda")


def test_a_fit_must_suit_the_memory_of_its_gpu(monkeypatch):
    monkeypatch.setattr("os.sysconf", lambda name: 10**8)
    monkeypatch.setattr("torch_rmc._runtime.memory._CONTAINER", [])
    with emulated_cuda(), pytest.raises(ValueError, match="Gaussian process.* 8.0 GB"):
        rmc.solve(level(), surrogate="gp", design=rmc.Design(sites=20_000), device="cuda")


@pytest.mark.parametrize(
    ("first_line", "kind", "words"),
    [
        ("device-side assert triggered", rmc.ModelError, "Clamp"),
        ("out of memory", RuntimeError, "out"),
    ],
)
def test_only_a_tripped_assert_is_blamed_on_the_model(first_line, kind, words):
    def reward(t, x):  # torch adds the hint to every CUDA error
        raise RuntimeError(
            f"CUDA error: {first_line}\nCompile with … to enable device-side assertions."
        )

    with pytest.raises(kind, match=words):
        rmc.solve(level(running_reward=reward))


def test_a_device_must_be_the_fabrics():
    fabric = SimpleNamespace(all_gather=0, strategy=0, world_size=1, device=torch.device("cuda"))
    with pytest.raises(ValueError, match="the fabric runs on cuda"):
        rmc.evaluate(level(), None, device="cpu", fabric=fabric)
