from dataclasses import replace

import numpy as np
import pytest
import torch
from models import KINDS, SMALL, level
from scipy import stats

import torch_rmc as rmc


def long_run_cost(mean, trigger, target):
    """Of an (s, S) rule, from the stationary law of the stock after ordering."""
    stocks, demand = np.arange(trigger + 1, target + 1), np.arange(400)
    moves = stats.poisson.pmf(stocks[:, None] - stocks, mean)
    visits = np.linalg.solve(np.eye(len(stocks)) - moves.T, stocks == target)
    left = stocks[:, None] - demand
    costs = np.maximum(left, -9 * left) @ stats.poisson.pmf(demand, mean)
    return (64 + visits @ costs) / visits.sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mean", "rule", "cost"),
    [(10, (6, 40), 35.022), (25, (19, 56), 54.262), (50, (42, 108), 70.975)],
)
def test_inventory_matches_zheng_and_federgruen(mean, rule, cost):
    assert long_run_cost(mean, *rule) == pytest.approx(cost, abs=1e-3)
    policy = rmc.solve(rmc.problems.inventory(mean_demand=mean), stationary=True)
    (band,) = policy.boundaries().bands[0]
    assert long_run_cost(mean, band.trigger, band.target) <= cost * 1.001
    assert policy.diagnostics.settled and not policy.diagnostics.warnings
    assert policy.diagnostics.average_reward == pytest.approx(-cost, rel=2e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "lookahead"), [*((k, 1) for k in KINDS), ("linear", 3), ("reset", "full")]
)
def test_one_rule_serves_any_horizon(kind, lookahead):
    problem = replace(SMALL[kind](), horizon=10, steps=20, discount_rate=0.4)
    policy = rmc.solve(problem, stationary=True, lookahead=lookahead)
    longer = replace(problem, horizon=30, steps=60)
    grid = rmc.solve_grid(longer, axes=[np.linspace(-4, 4, 321)])
    assert abs(grid.regret(policy)) < 3e-4
    assert float(policy.value(1000, [0])) == pytest.approx(grid.optimum, rel=3e-3)
    result = rmc.evaluate(longer, policy, paths=4096)
    assert result.value == pytest.approx(grid.optimum, abs=4 * result.stderr + 1e-3)


@pytest.mark.long
@pytest.mark.parametrize(("name", "horizon"), [("investment", 40), ("forest", 8)])
def test_the_trigger_nears_the_closed_form_as_dt_shrinks(name, horizon):
    exact, gaps = getattr(rmc.closed_forms, name)().trigger, []
    for steps in (40, 160):
        policy = rmc.solve(
            getattr(rmc.problems, name)(horizon=horizon, steps=steps), stationary=True
        )
        gaps.append(policy.boundaries().triggers()[0] - exact)
    assert 0 < gaps[1] / gaps[0] < 0.6 and abs(gaps[1]) < 0.15 * exact


def test_an_unsettled_rule_says_so():
    with pytest.warns(rmc.SolverWarning) as caught:
        policy = rmc.solve(rmc.problems.investment(horizon=0.04, steps=2, x0=12), stationary=True)
    assert policy.diagnostics.settled is False
    assert any("has not settled" in str(warning.message) for warning in caught)


def test_a_problem_that_depends_on_time_is_flagged():
    seasonal = level(
        running_reward=lambda t, x: -torch.square(x[:, 0] - t / 100), steps=20, horizon=10
    )
    with pytest.warns(rmc.SolverWarning, match="depends on time"):
        rmc.solve(seasonal, stationary=True)


@pytest.mark.slow
def test_a_short_time_step_does_not_stop_the_rule_on_its_way():
    policy = rmc.solve(rmc.problems.investment(horizon=40, steps=800), stationary=True)
    (band,) = policy.boundaries().bands[0]
    assert band.target == pytest.approx(rmc.closed_forms.investment().target, rel=0.01)
