"""The stated regret targets, with default settings."""

import warnings

import numpy as np
import pytest
import torch
from coupled import money, others
from models import case

import torch_rmc as rmc

pytestmark = pytest.mark.filterwarnings("error::torch_rmc.SolverWarning")


def regret(name, **options):
    problem, grid = case(name)
    return grid.regret(rmc.solve(problem, **options).to("cpu"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "target"), [("investment", 1e-4), ("forest", 2e-4), ("capacity", 5e-5)]
)
def test_the_three_case_studies(name, target, device):
    assert regret(name, device=device) <= target


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "target"), [("investment", 2e-4), ("forest", 4e-4), ("capacity", 1e-3)]
)
def test_the_case_studies_in_float32(name, target, device):
    assert regret(name, dtype="float32", device=device, effort=0.1) <= target


@pytest.mark.long
def test_cash(device):
    assert regret("cash", device=device) <= 1e-3


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "target"),
    [({"surrogate": "gp"}, 1e-3), ({"surrogate": "spline", "lookahead": "full"}, 3e-3)],
)
def test_the_papers_surrogates_on_forest(options, target):
    assert regret("forest", **options) <= target


@pytest.mark.slow
@pytest.mark.parametrize(("replicates", "error"), [(3, 0.015), (6, 0.006), (12, 0.002)])
def test_replicates_that_are_no_power_of_two_err_little(replicates, error):
    problem = rmc.problems.forest()
    with warnings.catch_warnings(action="ignore", category=rmc.SolverWarning):
        policy = rmc.solve(problem, design=rmc.Design(replicates=replicates))
    assert float(policy.value(0, [problem.x0])) == pytest.approx(0.146213, rel=error)


def test_a_target_on_a_kink_is_found_exactly():
    problem = rmc.Problem(
        dynamics=rmc.BrownianMotion(drift=-1, volatility=1),
        impulses=[rmc.LinearImpulse("up", fixed_cost=0.5, unit_cost=0.1)],
        running_reward=lambda t, x: -torch.maximum(3 * (x[:, 0] - 0.7), 8 * (0.7 - x[:, 0])),
        x0=[0],
        horizon=1,
        steps=1,
    )
    assert float(rmc.solve(problem).action(0, [[0.0]])) == pytest.approx(0.7, abs=1e-9)


@pytest.mark.slow
def test_triggers_and_targets(investment_policy):
    found, exact = investment_policy.boundaries(), case("investment")[1].boundaries()
    for levels, limit in (("targets", 0.005), ("triggers", 0.03)):
        ratio = np.divide(getattr(found, levels)()[:90], getattr(exact, levels)()[:90])
        assert np.sqrt(np.mean((ratio - 1) ** 2)) <= limit
    assert investment_policy.describe() in {
        f"capacity: below {s}, raise to 58.3" for s in (9.7, 9.8)
    }


def test_autograd_agrees_with_finite_differences(investment_policy):
    x = torch.linspace(8, 200, 30, dtype=torch.float64)[:, None]
    slope = (investment_policy.q(5, x + 1e-4) - investment_policy.q(5, x - 1e-4)) / 2e-4
    assert torch.allclose(investment_policy.q_gradient(5, x)[:, 0], slope, atol=1e-6)


def test_the_first_order_condition_holds_at_every_target(investment_policy):
    for k, target in enumerate(investment_policy.boundaries().targets()):
        assert float(investment_policy.q_gradient(k, [[target]])) == pytest.approx(1, abs=1e-6)


def test_far_beyond_the_trained_region_the_policy_is_sensible(investment_policy):
    for k in (0, 50, 99):
        x = torch.tensor([[1e-9], [0.01], [1], [1e5], [1e12]], dtype=torch.float64)
        y = (x[:3] + investment_policy.action(k, x[:3]))[:, 0]
        assert ((y > 55) & (y < 70)).all()
        with pytest.warns(rmc.SolverWarning, match="2 of 5 states .*capacity. is 100000"):
            assert not investment_policy.action(k, x)[3:].any()
    forest = rmc.solve(rmc.problems.forest())
    assert forest.action(0, [1e6, 30])[:, 0].tolist() == [-1e6, -30]
    with pytest.warns(rmc.SolverWarning, match="trained range is"):
        assert not forest.action(0, [-30, -1e6]).any()


@pytest.mark.slow
def test_the_policy_serves_other_starts(investment_policy):
    assert case("investment")[1].regret(investment_policy, x0=[10]) <= 1e-4


@pytest.mark.long
@pytest.mark.parametrize("noise", [0, 0.01])
def test_lot_sizes_with_little_noise(noise):
    case = others.lot_sizing(seed=5, noise=noise, steps=8)
    assert case.regret(rmc.solve(case.problem)) < 3e-3


@pytest.mark.long
def test_a_contract_with_a_minimum_total():
    case = others.minimum_total(prices=101)
    assert abs(case.regret(rmc.solve(case.problem))) < 2e-3


@pytest.mark.long
def test_a_contract_with_many_volumes():
    """Its value has kinks at 65 volumes."""
    case = money.take_or_pay(days=23, most=7, least=100, cap=150)
    assert case.regret(rmc.solve(case.problem, effort=0.1)) < 3e-3


@pytest.mark.parametrize("seed", [7, 11])
def test_values_that_fade_to_nothing_are_not_fitted_on_a_log_scale(seed):
    problem = rmc.problems.forest()
    policy = rmc.solve(problem, seed=seed, design=rmc.Design(replicates=32))
    assert float(policy.value(0, [problem.x0])) == pytest.approx(0.146213, rel=6e-4)
