import json
from dataclasses import replace
from pathlib import Path

import pytest
import safetensors.torch
import torch
from models import SMALL, assert_same_actions, level, pair, small, small_policy
from safetensors import safe_open

import torch_rmc as rmc
from torch_rmc._solver.backward import Backward

FIXTURES = Path(__file__).parent / "fixtures" / "version1"
CHECKPOINTS = json.loads((FIXTURES / "checkpoints.json").read_text())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((kind, {}) for kind in SMALL),
        ("linear", {"surrogate": "spline"}),
        ("vector", {"surrogate": "spline"}),
        ("general", {"surrogate": "gp"}),
        ("general", {"z_hat": False}),
        ("general", {"dtype": "float32"}),
        ("linear", {"stationary": True}),
    ],
)
def test_a_loaded_policy_is_identical(kind, options, tmp_path):
    policy = rmc.solve(SMALL[kind](), effort=0.02, **options)
    policy.save(tmp_path / "policy")
    loaded = rmc.Policy.load(tmp_path / "policy", SMALL[kind]())
    assert_same_actions(policy, loaded)
    assert_same_actions(policy, policy.to("cpu"))
    assert loaded.diagnostics == policy.diagnostics
    assert [path.name for path in tmp_path.iterdir()] == ["policy"]


@pytest.mark.parametrize("name", json.loads((FIXTURES / "expected.json").read_text()))
def test_version_1_policies_still_load(name):
    expected = json.loads((FIXTURES / "expected.json").read_text())[name]
    problem = getattr(rmc.problems, expected["problem"])(**expected["parameters"])
    policy = rmc.Policy.load(FIXTURES / f"{name}.safetensors", problem)
    for method in ("action", "value"):
        found = getattr(policy, method)(0, expected["states"])
        assert torch.allclose(found, torch.tensor(expected[method], dtype=found.dtype), 1e-4, 1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")
@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_version_1_checkpoint_keeps_every_step_that_it_holds(name, tmp_path):
    """Far out, any network but the stored one would give other values."""
    expected, path = CHECKPOINTS[name], tmp_path / "checkpoint"
    path.write_bytes((FIXTURES / f"{name}.safetensors").read_bytes())
    problem = getattr(rmc.problems, expected["problem"])(**expected["parameters"])

    def matches(policy):
        return all(
            torch.allclose(getattr(policy, method)(int(k), expected["states"]), found, 1e-9, 1e-9)
            for method in ("q", "action")
            for k, values in expected[method].items()
            for found in [torch.tensor(values, dtype=torch.float64)]
        )

    resumed = rmc.solve(problem, checkpoint=path, **expected["options"])
    assert matches(resumed) and not matches(rmc.solve(problem, **expected["options"]))
    assert matches(rmc.solve(problem, checkpoint=path, **expected["options"]))  # in today's format
    resumed.save(tmp_path / "policy")
    assert matches(rmc.Policy.load(tmp_path / "policy", problem))


@pytest.mark.parametrize(("name", "seed"), [("checkpoint", 0), ("unfinished_checkpoint", 3)])
def test_a_version_1_checkpoint_ends_in_a_good_policy(name, seed, tmp_path):
    path = tmp_path / "checkpoint"
    path.write_bytes((FIXTURES / f"{name}.safetensors").read_bytes())
    problem = rmc.problems.forest(horizon=2, steps=4)
    assert rmc.solve_grid(problem).regret(rmc.solve(problem, seed=seed, checkpoint=path)) < 2e-4


VERSION_2 = FIXTURES.with_name("version2")
VERSION_2_POLICIES, VERSION_2_CHECKPOINTS = (
    json.loads((VERSION_2 / f"{name}.json").read_text()) for name in ("expected", "checkpoints")
)


def assert_as_stored(policy, expected):
    for method in ("q", "action"):
        answer = getattr(policy, method)(0, expected["states"])
        assert torch.allclose(answer, answer.new_tensor(expected[method]["0"]), 1e-5, 1e-5)


@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")
@pytest.mark.parametrize("name", VERSION_2_POLICIES)
def test_version_2_policies_still_load(name):
    expected = VERSION_2_POLICIES[name]
    problem = getattr(rmc.problems, expected["problem"])(**expected["parameters"])
    assert_as_stored(rmc.Policy.load(VERSION_2 / f"{name}.safetensors", problem), expected)


@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")
@pytest.mark.parametrize("name", VERSION_2_CHECKPOINTS)
def test_a_finished_version_2_checkpoint_gives_its_policy(name, tmp_path):
    expected, path = VERSION_2_CHECKPOINTS[name], tmp_path / "checkpoint"
    path.write_bytes((VERSION_2 / f"{name}.safetensors").read_bytes())
    problem = getattr(rmc.problems, expected["problem"])(**expected["parameters"])
    assert_as_stored(rmc.solve(problem, checkpoint=path, **expected["options"]), expected)


@pytest.mark.parametrize(
    ("name", "problem"),
    [
        ("forest", rmc.problems.forest(horizon=2, steps=4)),
        ("inventory", rmc.problems.inventory(steps=3)),
        ("stationary", rmc.problems.inventory(steps=40)),
    ],
)
def test_an_unfinished_version_2_checkpoint_ends_in_a_good_policy(name, problem, tmp_path):
    path = tmp_path / "checkpoint"
    path.write_bytes((VERSION_2 / f"unfinished_{name}_checkpoint.safetensors").read_bytes())
    policy = rmc.solve(problem, stationary=name == "stationary", checkpoint=path)
    if policy.stationary:
        assert policy.diagnostics.average_reward == pytest.approx(-35.022, rel=2e-3)
    else:
        assert rmc.solve_grid(problem).regret(policy) < 2e-4


@pytest.fixture
def saved(tmp_path):
    small_policy("linear").save(tmp_path / "my.policy")
    return tmp_path / "my.policy"


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (level(steps=7), "steps was 6"),
        (level(discount_rate=0.2), "discount_rate was 0.1"),
        (pair([rmc.LinearImpulse("up")]), "dimension was 1"),
        (level(dynamics=rmc.BrownianMotion(-0.4, 0.51)), "dynamics"),
        (level(running_reward=lambda t, x: -(x[:, 0] ** 2) + (t > 2)), "running_reward"),
        (level(running_reward=lambda t, x: x[:, 0].sqrt()), "running_reward returned NaN"),
        (level(terminal_reward=lambda x: x), "terminal_reward"),
        (level([rmc.LinearImpulse("up", 0.5, 0.21)]), r"reward of impulses\[0\]"),
        (level([rmc.LinearImpulse("up", 0.5, 0.2, bounds=(None, 99))]), "limits"),
    ],
)
def test_a_different_problem_is_refused(saved, other, cause):
    with pytest.raises(rmc.StorageError, match=f"my.policy was made for a different .*{cause}"):
        rmc.Policy.load(saved, other)


def newer(path):
    with safe_open(path, "pt") as file:
        metadata = file.metadata() | {"format_version": "4"}
    return safetensors.torch.save(safetensors.torch.load_file(path), metadata)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.read_bytes()[:-100], "is cut off"),
        (lambda path: b"", "is cut off"),
        (lambda path: path.read_bytes()[:-8] + b"12345678", "is damaged"),
        (lambda path: safetensors.torch.save({"a": torch.ones(1)}), "is not a torch-rmc policy"),
        (newer, "has format version 4, newer"),
    ],
)
def test_a_bad_file_is_named(saved, spoil, cause):
    saved.write_bytes(spoil(saved))
    with pytest.raises(rmc.StorageError, match=f"my.policy {cause}"):
        rmc.Policy.load(saved, level())


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space left")

    before = saved.read_bytes()
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        small_policy("reset").save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "options", "every"),
    [
        (SMALL["general"](), {"lookahead": 2}, 3),
        (SMALL["reset"](), {"surrogate": "gp"}, 5),
        (level(horizon=10, steps=20), {"stationary": True}, 13),
        (rmc.problems.harvesting(d=4, horizon=3, steps=3), {"effort": 0.05}, 2),
        (rmc.problems.lost_sales(lead_time=1, steps=6), {"effort": 0.01}, 4),
        (rmc.problems.inventory(mean_demand=3, steps=20), {"stationary": True}, 3),
        (rmc.problems.swing(steps=9, total_limit=3, factors=3), {"lookahead": 2}, 2),
    ],
)
def test_an_interrupted_run_ends_as_an_unbroken_one(problem, options, every, tmp_path, monkeypatch):
    unbroken, step, calls = rmc.solve(problem, **options), Backward.step, []

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) % (every + 1) == 0:
            raise KeyboardInterrupt
        return step(*arguments)

    monkeypatch.setattr(Backward, "step", interrupted)
    resumed = None
    while resumed is None and len(calls) < 300:
        try:
            resumed = rmc.solve(problem, **options, checkpoint=tmp_path / "run")
        except KeyboardInterrupt:
            continue
    assert len(calls) > 2 * every
    assert_same_actions(unbroken, resumed)
    assert_same_actions(unbroken, rmc.solve(problem, **options, checkpoint=tmp_path / "run"))


def test_another_runs_checkpoint_is_left_alone(tmp_path, saved):
    problem, path = small("linear")[0], tmp_path / "run"
    rmc.solve(problem, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(rmc.StorageError, match="seed=0, and this one has seed=1"):
        rmc.solve(problem, seed=1, checkpoint=path)
    with pytest.raises(rmc.StorageError, match="different problem"):
        rmc.solve(replace(problem, running_reward=None), checkpoint=path)
    with pytest.raises(rmc.StorageError, match="not a torch-rmc checkpoint"):
        rmc.solve(problem, checkpoint=saved)
    assert path.read_bytes() == before
