"""Bounds and estimates against exact optima."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from models import SMALL, level, small, small_policy

import torch_rmc as rmc

QUICK = 1 / 16


def assert_holds(found, optimum, slack=1e-4):
    """`slack` is the reference's own relative error."""
    assert found.kind == "bound"
    assert found.lower - 4 * found.lower_stderr <= optimum + slack * abs(optimum)
    assert found.upper + 4 * found.upper_stderr >= optimum - slack * abs(optimum)


@cache
def misjudged(kind):
    """A policy for a model in which the level matters far less."""
    problem = SMALL[kind]()
    wrong = replace(problem, running_reward=lambda t, x: 0.3 * problem.running_reward(t, x))
    return rmc.solve(wrong, effort=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("kind", SMALL)
def test_a_good_policy_gets_a_tight_bound(kind):
    problem, grid = small(kind)
    found = rmc.certify(problem, small_policy(kind), effort=QUICK)
    assert_holds(found, grid.optimum, 1e-4 if problem.dim == 1 else 3e-3)
    assert 0 <= found.gap < found.confident_gap < 5e-3
    assert found.grid_error > 0 and "allows for the grid" in str(found)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["linear", "reset", "general"])
def test_the_bound_holds_for_a_poor_policy_that_builds_its_own(kind):
    problem, grid = small(kind)
    found = rmc.certify(problem, misjudged(kind), effort=0.25)
    assert_holds(found, grid.optimum)
    earned = grid.policy_value(misjudged(kind))
    assert found.lower == pytest.approx(earned, abs=4 * found.lower_stderr)
    assert found.upper - found.lower == pytest.approx(grid.optimum - earned, rel=0.25)


@pytest.mark.parametrize("start", [-2.9, -5.2, -21.1])
def test_the_bound_allows_for_what_its_search_cannot_resolve(start):
    problem = level(x0=[start], steps=1, horizon=1)
    best = -0.5 - 0.2 * (-0.1 - start) - 0.1**2  # at the target -0.1
    near = rmc.solve(replace(problem, impulses=[rmc.LinearImpulse("up", 0.5, 0.201)]))
    found = rmc.certify(problem, near, effort=QUICK)
    assert found.lower < best <= found.upper < best + 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("kink", [0.137, 0.2941, -0.0613])
def test_the_bound_finds_a_target_on_a_kink_of_the_running_reward(kink):
    def reward(t, x):
        return -1000 * (x[:, 0] - kink).abs()

    both = [rmc.LinearImpulse(way, 0.01) for way in ("up", "down")]
    problem = level(both, running_reward=reward, steps=2, discount_rate=0)
    near = rmc.solve(replace(problem, running_reward=lambda t, x: reward(t, x + 1e-5)), effort=0.1)
    found = rmc.certify(problem, near, effort=QUICK)
    assert found.lower < -0.0201 and found.upper == pytest.approx(-0.02, rel=1e-4)  # two fees


def test_any_rule_is_certified_using_a_policy():
    problem, grid = small("linear")

    def rule(k, x):
        return torch.where(x < -1, -x, 0)

    found = rmc.certify(problem, rule, using=small_policy("linear"), x0=[-0.8], effort=QUICK)
    assert found.lower == pytest.approx(grid.policy_value(rule, [-0.8]), abs=4 * found.lower_stderr)
    assert found.upper == pytest.approx(float(grid.value(0, [[-0.8]])), abs=4 * found.upper_stderr)
    assert found.upper_stderr < (found.upper - found.lower) / 10
    with pytest.raises(TypeError, match=r"pass using=solve\(problem\)"):
        rmc.certify(problem, rule)


@pytest.mark.slow
def test_a_target_that_the_policy_never_saw_is_in_the_bound():
    def reward(t, x):
        return 8 * torch.exp(-((x[:, 0] - 12) ** 2) / 8) - x[:, 0].square().clamp(max=1)

    problem = level(running_reward=reward)
    optimum = rmc.solve_grid(problem, axes=[np.linspace(-8, 22, 1201)]).optimum
    found = rmc.certify(problem, small_policy("linear"), effort=QUICK)
    assert_holds(found, optimum)
    assert found.lower < 0 < optimum


@pytest.mark.slow
def test_levels_with_many_factors():
    problem = rmc.problems.put(steps=4, factors=6)
    good = rmc.solve(problem)
    found = rmc.certify(problem, good, effort=QUICK)
    assert_holds(found, 4.3616)
    assert found.confident_gap < 3e-3 and found.grid_error == 0 and "all 2 values" in found.method
    poor = rmc.solve(rmc.problems.put(steps=4, factors=6, strike=50))
    assert_holds(rmc.certify(problem, good, using=poor, effort=QUICK), 4.3616)


@pytest.mark.slow
def test_a_model_with_no_noise_is_bounded_at_its_kinks():
    problem = rmc.problems.lot_sizing()
    found = rmc.certify(problem, rmc.solve(problem, effort=0.03, seed=2), effort=2 * QUICK)
    assert found.lower <= -864 <= found.upper < -863
    assert str(found).count("± 0;") == str(found).count("± 0:") == 1


@pytest.mark.slow
def test_three_wide_coordinates_get_an_estimate_that_says_so():
    shape = {"horizon": 3, "steps": 3}
    problem = rmc.problems.harvesting(d=3, **shape)
    optimum = 3 * rmc.solve_grid(rmc.problems.harvesting(d=1, **shape), points=401).optimum
    policy = rmc.solve(rmc.problems.harvesting(d=3, ideal=1.25, **shape), effort=0.03)
    found = rmc.certify(problem, policy, effort=QUICK)
    assert found.kind == "estimate" and "no proof" in str(found) and "3 coordinates" in found.method
    assert 0.5 < (found.upper - found.lower) / (optimum - found.lower) < 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")
def test_an_estimate_sees_a_loss_at_the_last_step_alone():
    problem = level(
        [rmc.LinearImpulse("up", 1, 1)],
        dynamics=rmc.BrownianMotion(0, 0.01),
        running_reward=None,
        x0=[0] * 3,
        steps=60,
        discount_rate=0,
    )
    best = rmc.solve(replace(problem, steps=2, horizon=0.1), effort=0.01, stationary=True)

    def wasteful(k, x):
        return torch.full_like(x, float(k == 59))

    found = rmc.certify(problem, wasteful, using=best, effort=0.01)
    assert found.kind == "estimate" and found.upper - found.lower == pytest.approx(4, rel=0.02)


def test_a_float32_policy():
    problem, grid = small("linear")
    found = rmc.certify(problem, rmc.solve(problem, dtype="float32"), effort=QUICK)
    assert_holds(found, grid.optimum)
    assert found.gap < 2e-3


def test_the_seed_decides_the_certificate():
    problem, policy = small("reset")[0], small_policy("reset")
    first, again, other = (rmc.certify(problem, policy, effort=0.01, seed=s) for s in (1, 1, 2))
    assert first == again and first.lower != other.lower


def test_the_figures_show_where_the_gap_arises():
    problem, policy = small("linear")[0], small_policy("linear")

    def asleep_at_step_three(k, x):
        return policy.action(k, x) * (k != 3)

    found = rmc.certify(problem, asleep_at_step_three, using=policy, effort=QUICK)
    by_step = [bar.get_height() for bar in rmc.plots.gap_by_step(found).patches]
    assert by_step[3] > 0.98 * sum(by_step)
    assert sum(by_step) == pytest.approx(found.upper - found.lower, rel=0.25)
    bars = rmc.plots.gap_by_state(found).patches
    below_zero = sum(bar.get_height() for bar in bars if bar.get_x() < 0)
    assert below_zero == pytest.approx(sum(by_step), rel=0.01)
    with pytest.raises(ValueError, match="coordinate"):
        rmc.plots.gap_by_state(found, 1)


def test_the_words_round_the_loss_up():
    found = rmc.Certificate(26.151, 0.004, 26.163, 0.003, "bound")
    assert str(found) == (
        "earns 26.1510 ± 0.0040; no policy earns over 26.1630 ± 0.0030: at most 0.046% is lost"
    )
    assert found.confident_gap == pytest.approx(0.026 / 26.163)
