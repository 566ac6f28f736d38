"""Textbook problems, and one generated problem of each family, against exact answers."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from models import assert_same_actions
from varied_problems import drawn

import torch_rmc as rmc

problems = rmc.problems
pytestmark = pytest.mark.filterwarnings("error::torch_rmc.SolverWarning")


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "optimum"), [(4, 4.3616), (8, 4.4306)])
def test_a_put_with_few_dates(steps, optimum):
    problem = problems.put(steps=steps)
    grid = rmc.solve_grid(problem, axes=[np.geomspace(8, 160, 601), [0, 1]])
    assert grid.optimum == pytest.approx(optimum, abs=5e-4)
    for seed in range(3):
        policy = rmc.solve(problem, seed=seed)
        assert grid.regret(policy) < 5e-4
        assert policy.diagnostics.network_value == pytest.approx(optimum, rel=2e-3)


@pytest.mark.slow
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
    assert found.simulated_stderr < 5e-3 * optimum  # or anything would pass
    assert found.network_value == pytest.approx(optimum, rel=3e-3)
    policy.save(tmp_path / "policy")
    states = rmc.simulate(problem, policy, paths=8).states[:, 1]
    assert_same_actions(policy, rmc.Policy.load(tmp_path / "policy", problem), states)


@pytest.mark.slow
def test_many_assets():
    problem = problems.max_call(d=5)
    policy = rmc.solve(problem, effort=0.1)
    assert policy.diagnostics.network_value == pytest.approx(26.16, rel=0.01)
    result = rmc.evaluate(problem, policy)
    assert result.stderr < 0.025 and result.value == pytest.approx(26.15, abs=0.05)


@pytest.mark.slow
def test_lot_sizes_with_no_noise():
    problem = problems.lot_sizing()
    assert 864 <= -rmc.evaluate(problem, rmc.solve(problem), paths=2).value < 864 * 1.003


def test_one_large_lot_is_found_far_beyond_the_usual_ones():
    """Ordering for three periods costs 100 + 21 + 2·16, and the last order 60."""
    problem = problems.lot_sizing(demands=[48, 21, 16, 41], order_costs=[100, 60, 160, 60])
    assert -rmc.evaluate(problem, rmc.solve(problem), paths=2).value == pytest.approx(213, rel=3e-3)


def test_a_state_between_levels_is_named():
    policy = rmc.solve(problems.swing(steps=3, total_limit=2))
    assert torch.equal(policy.action(2, [[0.1, 1]]), torch.tensor([[0, 1.0]]).double())
    with pytest.warns(rmc.SolverWarning, match="bought. is 0.5, .* at separate levels"):
        policy.action(0, [[0.1, 0.5]])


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


def generated(*seeds, effort=1):
    """The family and the regret of each problem."""
    regrets = {}
    for seed in seeds:
        case, description = drawn(seed)
        policy = rmc.solve(case.problem, seed=seed, stationary=case.stationary, effort=effort)
        lost, size = case.loss(policy)
        regrets[description.partition(",")[0]] = lost / (size or 1)
    assert all(regret > -0.003 for regret in regrets.values())  # no NaN, and none above the optimum
    return regrets


@pytest.mark.long
def test_a_generated_problem_of_each_family():
    regrets = generated(*QUICK.values())
    assert list(regrets) == list(QUICK) and max(regrets.values()) < 0.003


@pytest.mark.long
def test_a_generated_stated_model_of_each_quick_family():
    regrets = generated(20010, 20011, 20003, 20026, 20008, 20019)
    assert len(regrets) == 6 and max(regrets.values()) < 0.001


@pytest.mark.slow
def test_a_generated_pipeline_with_no_limit_on_the_order():
    assert generated(4573, effort=0.1)["pipeline"] < 0.01  # the effort is low


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")  # the effort is low
def test_a_pipeline_finds_that_only_a_large_order_pays():
    shop = problems.lost_sales(mean_demand=3, penalty=9, max_order=12, steps=5)
    problem = replace(shop, impulses=[replace(shop.impulses[0], fixed_cost=35)])
    policy = rmc.solve(problem, effort=0.002)
    assert rmc.compare(problem, policy, None, paths=1024).difference > 10
