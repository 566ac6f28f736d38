"""Textbook problems, and one generated problem of each family, against exact answers."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from models import assert_same_actions

import torch_rmc as rmc

problems = rmc.problems
pytestmark = pytest.mark.filterwarnings("error::torch_rmc.SolverWarning")


@pytest.mark.parametrize(("steps", "optimum"), [(4, 4.3616), (8, 4.4306)])
def test_a_put_with_few_dates(steps, optimum):
    problem = problems.put(steps=steps)
    grid = rmc.solve_grid(problem, axes=[np.geomspace(8, 160, 601), [0, 1]])
    assert grid.optimum == pytest.approx(optimum, abs=5e-4)
    for seed in range(3):
        policy = rmc.solve(problem, seed=seed)
        assert grid.regret(policy) < 5e-4
        assert policy.diagnostics.network_value == pytest.approx(optimum, rel=2e-3)


@pytest.mark.parametrize(
    ("problem", "optimum"),
    [
        (problems.put(steps=12, factors=10), 4.4503),
        (problems.swing(), 14.675),
        (problems.swing(integer=False, factors=10), 14.675),
        (problems.switching(factors=20), 2.2025),
        (problems.max_call(d=2), 13.90),
    ],
    ids=["put", "swing", "swing in fractions", "switching", "max_call"],
)
def test_the_known_optimum_is_earned_and_stored(problem, optimum, tmp_path):
    policy = rmc.solve(problem)
    found = policy.diagnostics
    assert found.simulated_value == pytest.approx(optimum, abs=4 * found.simulated_stderr)
    assert found.network_value == pytest.approx(optimum, rel=3e-3)
    policy.save(tmp_path / "policy")
    states = rmc.simulate(problem, policy, paths=8).states[:, 1]
    assert_same_actions(policy, rmc.Policy.load(tmp_path / "policy", problem), states)


def test_many_assets():
    problem = problems.max_call(d=5)
    policy = rmc.solve(problem, effort=0.1)
    found = policy.diagnostics
    assert found.simulated_value == pytest.approx(26.16, abs=3 * found.simulated_stderr + 0.05)
    assert found.network_value == pytest.approx(26.16, rel=0.01)


def test_lot_sizes_with_no_noise():
    problem = problems.lot_sizing()
    assert 864 <= -rmc.evaluate(problem, rmc.solve(problem), paths=2).value < 864 * 1.003


@pytest.mark.filterwarnings("ignore:the network values x0")  # the effort is low
def test_orders_with_no_limit_find_their_scale():
    policy = rmc.solve(problems.lost_sales(lead_time=2), stationary=True, effort=0.1)
    assert policy.region(0)[1][-1] < 40
    run = rmc.simulate(problems.lost_sales(lead_time=2, steps=250), policy, paths=1024)
    assert float(-run.running_rewards[:, 50:].mean()) == pytest.approx(4.40, rel=0.01)


def test_a_state_between_levels_is_named():
    policy = rmc.solve(problems.swing(steps=3, total_limit=2))
    assert torch.equal(policy.action(2, [[0.1, 1]]), torch.tensor([[0, 1.0]]).double())
    with pytest.warns(rmc.SolverWarning, match="coordinate 1 is 0.5, .* at separate levels"):
        policy.action(0, [[0.1, 0.5]])


# The family with a pipeline takes a minute, and is tested above at a lower effort.
QUICK = {
    "tracking": 5000,
    "production": 5021,
    "two_coordinates": 5002,
    "harvest": 5003,
    "stopping": 4006,
    "store": 4049,
    "modes": 4034,
    "expansion": 4056,
    "for_ever": 4037,
    "known_demand": 4038,
    "side_by_side": 4139,
}


def test_a_generated_problem_of_each_family():
    script = Path(__file__).parents[1] / "experiments" / "varied_problems.py"
    command = [sys.executable, script, "--seeds", *map(str, QUICK.values())]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert re.findall(r"passes  (\w+)", printed) == list(QUICK)
    assert f"{len(QUICK)} of {len(QUICK)} within 0.3%, 0 of those with a warning" in printed
