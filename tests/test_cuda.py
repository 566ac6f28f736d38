"""The branches for CUDA: on a GPU if there is one, and else on an emulated device."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
import torch
from coupled import chains, money, others
from emulated import emulated_cuda
from models import SMALL, level, small
from stated import CASES
from torch import nn

import torch_rmc as rmc
from torch_rmc._decision.search import search
from torch_rmc._policies.policy import model_of, rule_of
from torch_rmc._runtime.memory import rows_on_gpu
from torch_rmc._runtime.replay import Replayed

pytestmark = pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")


@pytest.fixture
def emulated():
    if torch.cuda.is_available():
        pytest.skip("the emulation would share the package's caches with the real device")
    rows_on_gpu.cache_clear()
    with emulated_cuda() as device:
        yield device
    rows_on_gpu.cache_clear()


@pytest.fixture
def gpu(request):
    """Whether it is a real one."""
    if not (real := torch.cuda.is_available()):
        request.getfixturevalue("emulated")
    return real


def test_the_emulation_refuses_and_counts_as_cuda_does(emulated):
    x, host = torch.ones(3, device="cuda"), torch.ones(3)
    assert (2 * x)[1:].is_cuda and x.to(torch.float64).device.type == "cuda" and not host.is_cuda
    for mistake in (
        lambda: x + host,
        lambda: torch.stack([x.sum(), host.sum()]),
        lambda: host[x > 0],
        lambda: torch.rand(3, device="cuda", generator=torch.Generator()),
        x.numpy,
    ):
        with pytest.raises((RuntimeError, TypeError)):
            mistake()
    x.tolist(), x.cpu().numpy(), float(x[0]), bool(x[0]), x.nonzero(), x[x > 0], x[x.argmax()]
    assert emulated.reads.total() == 7


def module(inputs):
    return nn.Sequential(nn.Linear(inputs, 4), nn.Tanh(), nn.Linear(4, 1))


RUNS = {
    "reset": (SMALL["reset"](), {}),
    "general": (SMALL["general"](), {"lookahead": 2}),
    "item costs": (SMALL["vector"](), {"surrogate": "spline"}),
    "gp": (level(), {"surrogate": "gp", "design": "halton", "dtype": "float32"}),
    "own module": (level(), {"surrogate": rmc.Network(module, 1)}),
    "levels": (rmc.problems.max_call(), {}),
    "stationary pilot": (
        rmc.problems.serial(lead_times=(0, 1), holding_costs=(1, 0.5)),
        {"stationary": True},
    ),
    "stationary": (rmc.problems.replenishment(), {"stationary": True}),
    "a truck": (replace(CASES["a truck and a table"]()[0], bounds=(-9, 9)), {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_each_kind_is_solved_stored_and_priced(name, gpu, tmp_path):
    problem, options = RUNS[name]
    problem = replace(problem, steps=1 + ("lookahead" in options))
    policy = rmc.solve(problem, effort=0.002, device="cuda", checkpoint=tmp_path, **options)
    policy.save(tmp_path / "policy")
    own = options["surrogate"] if name == "own module" else None
    loaded = rmc.Policy.load(tmp_path / "policy", problem, device="cuda", surrogate=own)
    x = rmc.simulate(problem, loaded, paths=4).states[:, 0]
    assert loaded.action(0, x).is_cuda and torch.equal(loaded.action(0, x), policy.action(0, x))
    assert torch.allclose(policy.to("cpu").value(0, x), policy.value(0, x).cpu())
    assert rmc.compare(problem, loaded, policy, paths=64).difference == 0


@pytest.mark.slow
def test_a_policy_is_as_good_and_is_certified(gpu, request):
    problem, grid = small("linear")
    policy = rmc.solve(problem, effort=0.1, device="cuda")
    if not gpu:
        reads = request.getfixturevalue("emulated").reads
        fits = sum(count for name, count in reads.items() if "damping" in name or "renewal" in name)
        assert fits <= 2 * problem.steps * policy.diagnostics.passes  # one for each round of a fit
    against_grid = rmc.compare(problem, policy, grid, paths=256)  # which stays on the CPU
    found, policy = rmc.certify(problem, policy, effort=0.003), policy.to("cpu")
    assert grid.regret(policy) < 1e-4 and abs(against_grid.difference) < 1e-3
    assert (
        found.lower - 4 * found.lower_stderr < grid.optimum < found.upper + 4 * found.upper_stderr
    )


def test_a_search_reads_back_only_a_few_times(emulated):
    policy = rmc.solve(replace(SMALL["vector"](), steps=1), effort=0.002, device="cuda")
    x, before = torch.randn(64, 2, device="cuda", dtype=torch.float64), emulated.reads.total()
    search(rule_of(policy, 0).q, model_of(policy).moves[0], x)
    assert emulated.reads.total() - before <= 3


REPLAYED = {
    "a sweep": (rmc.problems.harvesting(d=6, steps=1), False),
    "constants from the host": (others.trading(assets=2, steps=2).problem, False),
    "transfers": (replace(money.treasury().problem, horizon=2, steps=2), False),
    "whole amounts": (rmc.problems.depot(shops=3, steps=2), False),
    "a plan": (chains.in_a_row([0, 1], [1, 0.3], 9, 30, 40, 2, 2, [40, 40]).problem, False),
    "stationary": (RUNS["stationary pilot"][0], True),
}


def learnt(problem, stationary=False):
    policy = rmc.solve(problem, stationary=stationary, surrogate="mlp", effort=0.005, device="cuda")
    return policy.q(0, 1 + torch.eye(problem.dim))


@pytest.fixture
def graphs(gpu, monkeypatch):
    """A list of the graphs that are made."""
    made, make = [], torch.cuda.CUDAGraph
    monkeypatch.setattr("torch.cuda.CUDAGraph", lambda: made.append(make()) or made[-1])
    return made


@pytest.mark.long
@pytest.mark.parametrize("name", REPLAYED)
def test_a_graph_learns_what_single_launches_do(name, gpu, graphs, monkeypatch):
    if name == "stationary" and not gpu:
        pytest.skip("its long paths take too long to emulate")
    replayed, made = learnt(*REPLAYED[name]), len(graphs)
    monkeypatch.setattr("torch_rmc._runtime.replay._REHEARSALS", -1)
    assert torch.allclose(learnt(*REPLAYED[name]), replayed, rtol=1e-4)
    assert len(graphs) == made > 0


READS = [
    lambda x: float(x.detach().sum()),
    lambda x: x[x > 0].sum(),
    lambda x: torch.linalg.eigh((x.T @ x).detach())[0][0],
]


@pytest.mark.parametrize("read", [None, *READS])
def test_work_is_replayed_unless_it_reads_back_and_either_way_draws_the_same(read, graphs):
    def work(rng, x):
        noise = torch.randn(2, 2, device="cuda", generator=rng)
        return (x[:, [1, 0]] * x.new_tensor([2, 3]) + noise + (read(x) if read else 0),)

    ours, theirs = (torch.Generator("cuda").manual_seed(0) for _ in range(2))
    replayed = Replayed(partial(work, ours), [ours])
    for scale in range(1, 6):
        x = scale * torch.eye(2, device="cuda")
        assert torch.allclose(*replayed(x), *work(theirs, x))
    assert len(graphs) == (read is None) and torch.rand(1, device="cuda") < 1


@pytest.mark.long
@pytest.mark.parametrize("read", READS[:1])
def test_a_model_that_reads_back_goes_without_a_graph(read, graphs, caplog):
    caplog.set_level("INFO", "torch_rmc")
    plain = replace(REPLAYED["constants from the host"][0], running_reward=lambda t, x: 0 * x[:, 0])
    launched = learnt(replace(plain, running_reward=lambda t, x: 0 * x[:, 0] * read(x)))
    assert not graphs and caplog.messages[0].startswith("no CUDA graph, as ")
    assert torch.allclose(launched, learnt(plain), rtol=1e-4) and graphs


def test_auto_keeps_tiny_problems_on_the_cpu(gpu):
    problems = level(steps=1), rmc.problems.max_call(steps=1)
    found = [rmc.solve(own, effort=0.002, device="auto").device.type for own in problems]
    assert found == ["cpu", "cuda"]


def test_chunks_follow_the_size_of_the_memory():
    sizes = []
    for total in (2e9, 16e9):
        rows_on_gpu.cache_clear()
        with emulated_cuda(total):
            sizes.append(rows_on_gpu(torch.device("cuda"), 2))
    assert sizes[1] == 8 * sizes[0]


@pytest.mark.slow
def test_the_command(gpu, run):
    assert run("solve model.py:problem --device cuda --effort 0.002 --paths 64 --out run")[0] == 0
    assert json.loads(Path("run/summary.json").read_text())["device"].startswith("cuda")
    assert list(Path("run/figures").glob("*.png"))
    Path("states.csv").write_text("0\n3\n")
    code, out, err = run("act run --step 3 states.csv --device cuda")
    assert code == 0 and ",act," in out and "warning: the" not in err
