"""Rare events and far prizes, on models whose right values can be worked out by hand."""

import math

import pytest
import torch
from hazards import drawn, stated_event
from scipy import stats

import torch_rmc as rmc
from torch_rmc._model.model import Model
from torch_rmc._simulation.importance_sampling import with_rare

WAYS = ["bernoulli", "normal", "uniform", "both", "middle"]


def levee(way, chance, flood=5):
    """A farm earns 8 in each of three years, and floods cost `flood` a year in the mean. A levee
    for 6 ends them. So waiting earns 24 - 3 * flood, and building at once 18."""
    laws, comes = stated_event(way, chance)

    def step(t, x, noise):
        return x, 8 - (1 - x[:, 0]) * comes(noise) * flood / chance

    build = rmc.LinearImpulse("up", 6, bounds=(0, 1), integer=True)
    return rmc.Problem(rmc.Transition(step, noise=laws), [build], [0], 3, 3)


def tank(harm):
    """It is emptied each period. Filling it to 1.5 earns 5 - 0.5 a period, if a unit in it costs 1
    in the mean. To 2 would be best if it cost nothing."""

    def step(t, x, noise):
        return 0.1 * noise[:, :1] - 1, 6.75 - (x[:, 0] - 2) ** 2 - x[:, 0] * harm(noise[:, 1])

    dynamics = rmc.Transition(step, noise=[stats.norm(), stats.bernoulli(1e-6)])
    return rmc.Problem(dynamics, [rmc.LinearImpulse("up", 0.5)], [-1], 3, 3)


@pytest.mark.parametrize("chance", [1e-4, 1e-7])
@pytest.mark.parametrize("way", WAYS)
def test_a_rare_loss_is_counted_however_it_is_stated(way, chance):
    found = rmc.evaluate(levee(way, chance), None, paths=1024)
    assert found.value == pytest.approx(9, abs=4 * found.stderr + 0.01)
    assert found.stderr < 0.2


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("flood", "best"), [(5, 18), (-2, 30)])
def test_the_policy_and_its_bound_allow_for_a_rare_event(way, flood, best):
    problem = levee(way, 1e-6, flood)
    policy = rmc.solve(problem, effort=0.1)
    assert policy.action(0, [[0]]).item() == (flood > 0)
    found = rmc.certify(problem, None, using=policy, effort=0.1)
    assert found.kind == "bound"
    assert found.upper == pytest.approx(best, abs=4 * found.upper_stderr + 0.01)
    assert found.lower == pytest.approx(24 - 3 * flood, abs=4 * found.lower_stderr + 0.01)


def test_a_tolerance_is_met_with_the_catastrophe_in_it():
    policy = rmc.solve(tank(lambda hit: hit / 1e-6), effort=0.2, tolerance=0.01)
    assert rmc.evaluate(tank(lambda hit: 1), policy).value == pytest.approx(13.5, rel=2e-3)
    found = policy.certificate
    assert found.upper == pytest.approx(13.5, abs=4 * found.upper_stderr + 0.05)
    assert found.upper + 3 * found.upper_stderr >= 13.5


@pytest.mark.slow
def test_many_kinds_of_event_share_a_few_branches():
    """Thirty ways to harm the tank, which together do as much as the one above."""
    chances = torch.logspace(-8, -4, 30, dtype=torch.float64)
    harms = torch.linspace(1, 3, 30, dtype=torch.float64) / 60 / chances

    def step(t, x, noise):
        harm = noise[:, 1:] @ harms.to(x)
        return 0.1 * noise[:, :1] - 1, 6.75 - (x[:, 0] - 2) ** 2 - x[:, 0] * harm

    laws = [stats.norm(), *map(stats.bernoulli, chances.tolist())]
    problem = rmc.Problem(
        rmc.Transition(step, noise=laws), [rmc.LinearImpulse("up", 0.5)], [-1], 3, 3
    )
    model = Model(problem)
    noise, _ = with_rare(model, torch.zeros(1, 8, 31, dtype=torch.float64), torch.Generator())
    assert noise.shape[1] < len(model.rare) == 30
    policy = rmc.solve(problem, effort=0.2)
    assert rmc.evaluate(tank(lambda hit: 1), policy).value == pytest.approx(13.5, rel=2e-3)
    assert policy.value(0, [[-1]]).item() == pytest.approx(13.5, rel=0.02)


@pytest.mark.slow
def test_a_long_horizon_counts_its_common_events_and_its_rare_ones():
    """Each costs 1 a step in the mean. Most paths meet the first kind, and hardly any the other."""

    def step(t, x, noise):
        return x, -noise[:, 0] / 1.5e-3 - noise[:, 1] / 1e-8

    dynamics = rmc.Transition(step, noise=[stats.bernoulli(1.5e-3), stats.bernoulli(1e-8)])
    problem = rmc.Problem(dynamics, [rmc.LinearImpulse("up", 1)], [0], 600, 600, 0.004)
    found = rmc.evaluate(problem, None, paths=2048)
    exact = -2 * sum(math.exp(-0.004 * k) for k in range(600))
    assert found.value == pytest.approx(exact, abs=4 * found.stderr)
    assert found.stderr < 0.02 * -exact


def test_an_event_that_builds_up_is_not_certified():
    """No one step is extreme, but five in a row can take the level past a far barrier."""
    problem = rmc.Problem(
        rmc.BrownianMotion([0, 0], [1, 0]),
        [rmc.LinearImpulse("up", 50, coords=[1], bounds=(0, 1), integer=True)],
        *([0, 0], 5, 5, 0, lambda t, x: 2),
        terminal_reward=lambda x: -1e7 * (x[:, 0] > 11),
    )
    with pytest.warns(rmc.SolverWarning, match="runs of extreme noise"):
        found = rmc.evaluate(problem, None, paths=1024)
    assert found.value == pytest.approx(10 - 1e7 * stats.norm.sf(11 / 5**0.5), abs=3 * found.stderr)
    with pytest.warns(rmc.SolverWarning, match="takes no account"):
        policy = rmc.solve(problem, effort=0.1)
    certificate = rmc.certify(problem, policy, effort=0.05)
    assert certificate.kind == "estimate" and "assume that they do not occur" in certificate.method


def island(whole, paid=6):
    """Staying at 0 earns 1 a period, and the island `paid`. The way there costs 3."""

    def reward(t, x):
        return 1 - x[:, 0].abs().clamp(max=1) + paid * ((x[:, 0] - 140).abs() < 4)

    noise = stats.randint(-1, 2) if whole else stats.norm()
    dynamics = rmc.Transition(lambda t, x, shock: x + shock * (x > 100) / (2 - whole), noise=noise)
    return rmc.Problem(dynamics, [rmc.LinearImpulse("up", 3, integer=whole)], [0], 3, 3, 0, reward)


@pytest.mark.slow
@pytest.mark.parametrize(("whole", "surrogate"), [(False, "mlp"), (True, "mlp"), (True, "table")])
def test_a_far_prize_is_found(whole, surrogate):
    problem = island(whole)
    assert rmc.evaluate(problem, rmc.solve(problem, surrogate=surrogate)).value > 14.95


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")  # the effort is low
@pytest.mark.parametrize("whole", [pytest.param(False, marks=pytest.mark.long), True])
def test_a_far_prize_behind_a_lead_time_is_found(whole):
    """Staying earns 5. An order for 3 reaches the island in time for three periods of 6. A second
    item, which only costs, makes it a case for the pilot."""

    def reward(t, x):
        away = x[:, :2].abs().sum(1).clamp(max=1) + 0.01 * x[:, 3].abs()
        return 1 - away + 6 * ((x[:, 0] - 140).abs() < 4)

    def step(t, x, noise):
        return torch.stack([x[:, 0] + x[:, 1], x[:, 2], 0 * x[:, 0], x[:, 3]], 1)

    order = rmc.LinearImpulse("up", 3, integer=whole, coords=[2, 3])
    problem = rmc.Problem(rmc.Transition(step, 0), [order], [0] * 4, 5, 5, 0, reward)
    assert rmc.evaluate(problem, rmc.solve(problem, surrogate="mlp", effort=0.05)).value > 14.95


@pytest.mark.slow
@pytest.mark.parametrize("whole", [False, True])
def test_a_bound_holds_a_prize_that_its_policy_knows_nothing_of(whole):
    idle = rmc.solve(island(whole, paid=0), effort=0.2)
    assert not idle.action(0, torch.zeros(1, 1)).any()
    found = rmc.certify(island(whole), idle, effort=0.2)
    assert found.lower == pytest.approx(3)
    assert 15 - 3 * found.upper_stderr - 1e-6 <= found.upper < 17
    assert "rewards were searched" in found.method


@pytest.mark.slow
def test_a_narrow_prize_is_entered_on_the_side_that_the_drift_comes_from():
    hazard = drawn(5191)
    assert hazard.exact(0.5).regret(rmc.solve(hazard.problem)) < 0.01


@pytest.mark.long
def test_a_bound_holds_a_prize_that_its_policy_misses_once_in_hundreds():
    """The last move is limited, so a large demand just before it puts the prize out of reach."""
    hazard = drawn(7075)
    exact, policy = hazard.exact(), rmc.solve(hazard.problem, seed=7075)
    found = rmc.certify(hazard.problem, policy, seed=7075)
    assert exact.optimum - 0.01 < found.upper + 2 * found.upper_stderr < 1.005 * exact.optimum
