import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import safetensors.torch
import stored
import torch
from models import SMALL, assert_same_actions, level, pair, small, small_policy
from safetensors import safe_open

import torch_rmc as rmc
from torch_rmc._solver.sweep.backward import Backward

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
    z, value = (getattr(policy, method)(0, expected["states"]) for method in ("action", "value"))
    gain = value - value.new_tensor(expected["value"])
    same = torch.isclose(z, z.new_tensor(expected["action"]), 1e-4, 1e-4).all(1)
    # Far from its training, today's search may find a move that the same Q-hat likes better.
    assert (same | (gain > 0)).all() and torch.allclose(value, value - gain, 1e-4, 1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")
@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_version_1_checkpoint_keeps_every_step_that_it_holds(name, tmp_path):
    """Far out, any network but the stored one would give other values."""
    expected, path = CHECKPOINTS[name], tmp_path / "checkpoint"
    path.write_bytes((FIXTURES / f"{name}.safetensors").read_bytes())
    problem = getattr(rmc.problems, expected["problem"])(**expected["parameters"])

    x = torch.tensor(expected["states"], dtype=torch.float64)

    def no_worse(policy, k, z):
        """Today's search may find a move that the same Q-hat likes better."""
        if not (other := ~torch.isclose(policy.action(k, x), z, 1e-9, 1e-9).all(1)).any():
            return True
        worth = policy.q(k, x + z) + problem.impulses[0].reward(k * problem.dt, x, z[:, 1:]).view(
            -1
        )
        return (policy.value(k, x) >= worth - 1e-6)[other].all()

    def matches(policy):
        return all(
            torch.allclose(policy.q(int(k), x), x.new_tensor(q), 1e-9, 1e-9)
            for k, q in expected["q"].items()
        ) and all(no_worse(policy, int(k), x.new_tensor(z)) for k, z in expected["action"].items())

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


@pytest.mark.slow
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


VERSION_3 = FIXTURES.with_name("version3")
VERSION_3_POLICIES = json.loads((VERSION_3 / "expected.json").read_text())


def assert_as_in_version_3(policy, name):
    expected = VERSION_3_POLICIES[name]
    for method in ("q", "action"):
        answer = getattr(policy, method)(expected["step"], expected["states"])
        assert torch.allclose(answer, answer.new_tensor(expected[method]), 1e-4, 1e-4)


@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")
@pytest.mark.parametrize("name", VERSION_3_POLICIES)
def test_a_version_3_policy_keeps_its_q_hat_and_earns_no_less(name, tmp_path):
    (problem, options), before = stored.POLICIES[name], VERSION_3_POLICIES[name]["earned"]
    own = None if isinstance(own := options.get("surrogate"), str) else own
    policy = rmc.Policy.load(VERSION_3 / f"{name}.safetensors", problem, surrogate=own)
    assert_as_in_version_3(policy, name)
    assert stored.earned(policy).mean() >= before - 1e-5 * abs(before)
    policy.save(tmp_path / "today")
    assert_as_in_version_3(rmc.Policy.load(tmp_path / "today", problem, surrogate=own), name)


@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")
@pytest.mark.parametrize("name", stored.CHECKPOINTS)
def test_a_finished_version_3_checkpoint_gives_its_policy(name, tmp_path):
    (problem, options), path = stored.POLICIES[name], tmp_path / "checkpoint"
    shutil.copy(VERSION_3 / f"finished_{name}.safetensors", path)
    assert_as_in_version_3(rmc.solve(problem, checkpoint=path, **options), name)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")
@pytest.mark.parametrize("name", ["z_hat", "remembered", "actor"])
def test_an_unfinished_version_3_checkpoint_ends_in_as_good_a_policy(name, tmp_path):
    (problem, options), path = stored.POLICIES[name], tmp_path / "checkpoint"
    shutil.copy(VERSION_3 / f"unfinished_{name}.safetensors", path)
    policy, before = rmc.solve(problem, checkpoint=path, **options), VERSION_3_POLICIES[name]
    assert stored.earned(policy).mean() > before["earned"] - 3e-3 * abs(before["earned"])


@pytest.mark.slow
@pytest.mark.parametrize("name", stored.RUNS)
def test_a_version_3_run_folder_is_evaluated_and_resumed(name, run):
    shutil.copytree(VERSION_3 / "folders" / name, "old")
    before = json.loads(Path("old/summary.json").read_text())
    assert run("evaluate old --paths 64")[0] == 0
    problem = stored.RUNS[name].split()[0]
    assert run(f"solve {problem} --out old --resume --no-figures --no-tensorboard")[0] == 0
    after = json.loads(Path("old/summary.json").read_text())
    assert after["rule"] == before["rule"] and after["value"] == pytest.approx(before["value"])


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
        metadata = file.metadata() | {"format_version": "5"}
    return safetensors.torch.save(safetensors.torch.load_file(path), metadata)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.read_bytes()[:-100], "is cut off"),
        (lambda path: b"", "is cut off"),
        (lambda path: path.read_bytes()[:-8] + b"12345678", "is damaged"),
        (lambda path: safetensors.torch.save({"a": torch.ones(1)}), "is not a torch-rmc policy"),
        (newer, "has format version 5, newer"),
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


SWEPT = {"surrogate": rmc.MLP(branches=8)}  # which neither the pilot nor a table has


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "options", "every"),
    [
        (SMALL["general"](), {"lookahead": 2}, 3),
        (SMALL["reset"](), {"surrogate": "gp"}, 5),
        (level(horizon=10, steps=20), {"stationary": True}, 13),
        (rmc.problems.harvesting(d=4, horizon=3, steps=3), {"effort": 0.05} | SWEPT, 1),
        (rmc.problems.harvesting(d=4, horizon=3, steps=3), {"effort": 0.01, "surrogate": "gp"}, 1),
        (rmc.problems.lost_sales(lead_time=1, steps=6), {"effort": 0.01} | SWEPT, 4),
        (rmc.problems.inventory(mean_demand=3, steps=20), {"stationary": True} | SWEPT, 3),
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
