"""Small, quick versions of the high-dimensional problems."""

import numpy as np
import pytest
import torch
from models import assert_same_actions, random_states
from scipy import stats

import torch_rmc as rmc

SHORT = {"horizon": 3, "steps": 3}


def assert_near(problem, policy, optimum, regret):
    result = rmc.evaluate(problem, policy)
    slack = 3.5 * result.stderr
    assert optimum - regret * abs(optimum) - slack < result.value < optimum + slack + 1e-3


@pytest.mark.long
@pytest.mark.parametrize("name", ["harvesting", "dividends"])
def test_separable_problems(name, device, tmp_path):
    make = getattr(rmc.problems, name)
    axis = np.linspace(0 if name == "dividends" else -2, 5, 201)
    nodes = [41, 301] if name == "dividends" else None
    optimum = 5 * rmc.solve_grid(make(d=1, **SHORT), axes=[axis], nodes=nodes).optimum
    problem = make(d=5, **SHORT)
    policy = rmc.solve(problem, effort=0.3, device=device)
    assert_near(problem, policy, optimum, 0.003)
    policy.save(tmp_path / "policy")
    loaded = rmc.Policy.load(tmp_path / "policy", problem, device=device)
    assert_same_actions(policy, loaded, random_states(problem).abs())


@pytest.mark.long
def test_a_general_impulse_chooses_among_many_coordinates():
    def cost(t, x, z):
        return 0.7 * z.sum(1) - 0.05 * (z != 0).sum(1)

    linear = rmc.problems.harvesting(d=5, **SHORT)
    problem = rmc.Problem(**vars(linear) | {"impulses": [rmc.GeneralImpulse(cost, upper=0)]})
    optimum = 5 * rmc.solve_grid(rmc.problems.harvesting(d=1, **SHORT), points=301).optimum
    policy = rmc.solve(problem, effort=0.3)
    assert_near(problem, policy, optimum, 0.003)
    assert (policy.action(0, [[1.8, 0.8, 1.8, 0.8, 0.8]]) != 0).tolist() == [[1, 0, 1, 0, 0]]


def test_each_of_many_coordinates_finds_the_best_of_several_peaks():
    best = torch.tensor([1.0, 4, 2, 3, 1], dtype=torch.float64)

    def reward(t, x, z):
        return ((2 * torch.pi * z).cos() - (z - best) ** 2).sum(1)

    impulse = rmc.GeneralImpulse(reward, 0, 4.8)
    problem = rmc.Problem(rmc.BrownianMotion(0, 1), [impulse], [0] * 5, 1, 1)
    policy = rmc.solve(problem, effort=0.02, design=rmc.Design("sobol", (-1, 6)), z_hat=False)
    assert torch.allclose(policy.action(0, [0] * 5)[0], best, atol=0.05)


@pytest.mark.slow
def test_capacity_with_many_price_factors(device):
    short = {"horizon": 8, "steps": 4, "x0": (1, 5)}
    optimum = rmc.solve_grid(rmc.problems.capacity(**short), points=71).optimum
    problem = rmc.problems.capacity(factors=6, **short)
    assert_near(problem, rmc.solve(problem, effort=0.3, device=device), optimum, 0.003)


@pytest.mark.long
def test_replenishment_beats_every_periodic_review_rule(device):
    items = {"yearly_demand": [200, 150, 100, 100], "unit_cost": 0.1, "holding_cost": 20}
    problem = rmc.problems.replenishment(
        "2D_CaseLMM", **items, backlog_cost=200, fixed_cost=20, steps=40
    )
    policy = rmc.solve(problem, stationary=True, effort=0.2, device=device)

    def periodic(weeks, share):
        means = np.array(items["yearly_demand"]) / 52 * weeks
        levels = torch.tensor(stats.poisson.ppf(share, means), device=device)
        return lambda k, x: (levels - x).clamp(min=0) * (k % weeks == 0)

    rules = [periodic(weeks, share) for weeks in (2, 3, 4) for share in (0.7, 0.8)]
    best = max(rmc.evaluate(problem, rule, paths=512, device=device).value for rule in rules)
    assert rmc.evaluate(problem, policy, paths=2048).value > best


@pytest.mark.parametrize(
    ("instance", "cv"), [("2D_CaseLMM", None), ("12D_CaseHHH", 1), ("50D_CaseMM", 0.5)]
)
def test_replenishment_demands_and_costs(instance, cv):
    problem = rmc.problems.replenishment(instance)
    levels = (torch.arange(200_000, dtype=torch.float64) + 0.5) / 200_000
    noise = torch.special.ndtri(levels)[:, None].expand(-1, problem.dim)
    stock = torch.full_like(noise, 2)
    left = problem.dynamics.step(0, stock, noise)
    yearly, holding, backlog = {2: (40, 2, 50), 12: (40, 2, 100), 50: (50, 1, 25)}[problem.dim]
    assert float(2 - left[:, 0].mean()) == pytest.approx(yearly / 52, rel=2e-3)
    assert float(left[:, 0].var()) == pytest.approx(
        (cv * yearly) ** 2 / 52 if cv else yearly / 52, rel=0.01
    )
    raised = stock[:2].clone()
    raised[1, 0] = -3
    sampled = [
        torch.maximum(holding * x, -backlog * x).mean() for x in (left[:, 0], left[:, 0] - 5)
    ]
    difference = float(problem.running_reward(0, raised).diff())
    assert difference == pytest.approx(float(sampled[0] - sampled[1]), rel=1e-3)
