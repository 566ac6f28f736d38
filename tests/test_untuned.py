"""Awkward models, with default settings."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from models import concave_cost, level, pair, small, small_policy

import torch_rmc as rmc
from torch_rmc._decision.search import search
from torch_rmc._decision.z_hat import ZHat


def absorbed(t, x, noise):
    return (x + 0.2 + 0.2 * noise).clamp(min=0) * (x > 0)


def frozen(t, x, noise):
    return torch.where(x > 0, x + 0.2 + 0.2 * noise, x)


def payouts(step):
    payout = rmc.LinearImpulse("down", 0.1, -1, bounds=(0, None))
    return level([payout], dynamics=rmc.Transition(step, 1), x0=[1], running_reward=None)


def regimes(t, x, noise):
    assert ((x[:, 1] == 0) | (x[:, 1] == 1)).all()
    regime = torch.where(noise[:, 0].abs() > 1.3, 1 - x[:, 1], x[:, 1])
    return torch.stack([x[:, 0] - 0.6 * x[:, 1] + 0.3 * noise[:, 0], regime], 1)


def first_of_two(impulse, dynamics, second):
    return level([impulse], dynamics=dynamics, x0=[0, second], steps=4)


STEADY_SECOND = rmc.BrownianMotion([-0.4, 0], [0.5, 0])
FIRST_UP = rmc.LinearImpulse("up", 0.5, 0.2, coords=[0])
TWO_IMPULSES_LEFT = rmc.GeneralImpulse(
    lambda t, x, z: -0.1 - 0.1 * z[:, 0],
    lower=[0, -1],
    upper=lambda t, x: torch.stack([5 + 0 * x[:, 1], x[:, 1].sign() - 2], 1),
)
CASES = {
    "one step": level(steps=1, horizon=1, x0=[-2]),
    "no noise": level(dynamics=rmc.BrownianMotion(-0.6, 0)),
    "deep in the action region": level(x0=[-300]),
    "a target far from the start": level(
        running_reward=lambda t, x: -((x[:, 0] / 500 - 1) ** 2) * 900
    ),
    "never act": level([rmc.GeneralImpulse(lambda t, x, z: -1e3 - z[:, 0].abs())]),
    "always act": level([rmc.LinearImpulse("up"), rmc.LinearImpulse("down", 0, 0.01)]),
    "bounds": level([rmc.LinearImpulse("up", 0.2, 0.1, bounds=(-0.1, 0.05))]),
    "whole units off the lattice": level([rmc.LinearImpulse("up", 0.3, 0.1, integer=True)]),
    "capped size": level([rmc.GeneralImpulse(concave_cost, 0, 0.6)], x0=[-2]),
    "a cost with no gradient": level(
        [rmc.GeneralImpulse(lambda t, x, z: -0.3 * (z[:, 0] * 2).ceil(), 0)]
    ),
    "a cost that depends on time": level([rmc.GeneralImpulse(lambda t, x, z: -t - z[:, 0] ** 2)]),
    "two peaks": level(running_reward=lambda t, x: (3 * x[:, 0]).cos() - 0.1 * (x[:, 0] - 2) ** 2),
    "absorbed": payouts(absorbed),
    "frozen where it lands": payouts(frozen),
    "a constant coordinate": first_of_two(FIRST_UP, STEADY_SECOND, 7),
    "a regime": first_of_two(FIRST_UP, rmc.Transition(regimes, 1), 1),
    "a count of impulses": first_of_two(TWO_IMPULSES_LEFT, STEADY_SECOND, 2),
    "a reset of one coordinate": pair([rmc.ResetImpulse(0.2, lambda t, x: -0.5, coords=[1])]),
    "general vector": pair([rmc.GeneralImpulse(lambda t, x, z: -0.3 - 0.2 * (z != 0).sum(1), 0)]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_regret(name):
    problem = CASES[name]
    policy = rmc.solve(problem)
    points = 51 if problem.dim == 2 and problem.x0[1] == 0 else 601
    axes = [np.r_[-310:-6:40j, -5.9:4:600j]] if "deep" in name else None
    grid = rmc.solve_grid(problem, points=points, axes=axes)
    assert abs(grid.regret(policy)) < 1e-3
    assert not policy.diagnostics.warnings


@pytest.mark.parametrize("seed", range(6))
def test_an_absorbing_level_that_paths_keep_clear_of_is_worth_nothing(seed):
    policy = rmc.solve(replace(payouts(absorbed), x0=[3]), seed=seed, effort=0.1)
    assert max(abs(float(policy.value(k, [[0]]))) for k in range(6)) < 0.01


@pytest.mark.slow
@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.floats(-4, 8), st.floats(-4, 8), st.sampled_from([0, -50, 1000]), st.sampled_from([0, 1e7])
)
def test_units_origin_and_a_constant_reward_change_nothing(log_unit, log_money, origin, constant):
    unit, money = 10**log_unit, 10**log_money
    problem = level(
        [rmc.LinearImpulse("up", 0.5 * money, 0.2 * money / unit)],
        dynamics=rmc.BrownianMotion(-0.4 * unit, 0.5 * unit),
        running_reward=lambda t, x: money * (constant - (x[:, 0] / unit - origin) ** 2),
        x0=[origin * unit],
    )
    policy = rmc.solve(problem)
    regret = small("linear")[1].regret(lambda k, x: policy.action(k, (x + origin) * unit) / unit)
    assert regret < 1e-4


@pytest.mark.slow
@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.sampled_from(["up", "down"]),
    st.floats(-2, 0.5),
    st.floats(0, 3),
    st.booleans(),
    st.booleans(),
)
def test_actions_are_always_allowed(direction, low, width, integer, vector):
    impulse = rmc.LinearImpulse(direction, 0.1, 0.1, bounds=(low, low + width), integer=integer)
    problem = pair([impulse], steps=2) if vector else level([impulse])
    policy = rmc.solve(problem, effort=0.1)
    noise = torch.randn(3, 300, problem.dim, generator=torch.Generator().manual_seed(0))
    x = (noise.double() * torch.tensor([1, 10, 1e4])[:, None, None]).flatten(0, 1)
    z = policy.action(0, x)
    landed = (x + z)[z != 0]
    assert (z >= 0).all() if direction == "up" else (z <= 0).all()
    slack = 1e-8 * (integer or width < 1e-8)  # rounding can put so narrow a range out of reach
    assert (landed >= low - slack).all() and (landed <= low + width + slack).all()
    assert not integer or torch.equal(z, z.round())
    # A policy that never acted would pass the rest. From far off, any move that is allowed pays.
    far = x[(x if direction == "down" else -x).amin(1) > 100]
    assert len(far) > 30 and (integer and width < 1 or policy.action(0, far).all())


def test_rewards_see_only_states_that_can_occur():
    def profit(t, x):
        assert (x > 0).all()
        return x[:, 0].sqrt()

    def stock_cost(t, x):
        assert torch.equal(x, x.round())
        return stocks.running_reward(t, x)

    sale = rmc.LinearImpulse("down", 0.1, -2)
    selling = level([sale], dynamics=rmc.GBM(0.2, 0.8), x0=[1], running_reward=profit)
    assert rmc.solve(selling).action(5, [[20]]) < 0
    stocks = rmc.problems.replenishment("2D_CaseLMM", fixed_cost=2, steps=6)
    assert (
        rmc.solve(replace(stocks, running_reward=stock_cost), effort=0.2)
        .action(0, [[-9, -9]])
        .all()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        level(running_reward=lambda t, x: x[:, 0]),
        level([rmc.LinearImpulse("down", 1, -1)], running_reward=None),
        level(
            [rmc.GeneralImpulse(concave_cost, 0)],
            dynamics=rmc.GBM(0, 0.2),
            x0=[1],
            running_reward=lambda t, x: x,
        ),
    ],
)
def test_an_unbounded_reward_is_reported(problem):
    with pytest.raises(rmc.UnboundedError, match="unbounded.*bounds"):
        rmc.solve(problem)


@pytest.mark.parametrize(
    ("options", "figure", "message"),
    [
        ({"design": rmc.Design("lattice", (-2, -0.2))}, "edge_share", "at the edge.*Widen"),
        ({"design": rmc.Design("lattice", (0.1, 0.6))}, "outside_share", "outside the trained"),
        ({"design": rmc.Design(replicates=1)}, "fit_error", "held-out.*more replicates"),
    ],
)
def test_a_poor_run_warns_and_says_what_to_change(options, figure, message):
    with pytest.warns(rmc.SolverWarning) as caught:
        found = rmc.solve(level(), **options).diagnostics
    assert getattr(found, figure) > 0.03
    assert [str(warning.message) for warning in caught] == list(found.warnings)
    assert any(re.search(message, text) for text in found.warnings)


def test_a_good_run_has_small_diagnostics(investment_policy):
    found = investment_policy.diagnostics
    assert max(found.fit_error, found.outside_share, found.edge_share) < 0.005
    assert math.isclose(found.network_value, 122.3418, abs_tol=0.02)
    assert abs(found.value_gap) < 4 * found.simulated_stderr


def test_a_state_that_must_act_beyond_the_region_does_not_rest_on_z_hats_guess(monkeypatch):
    rule = small_policy("general")._rules[0]
    low, network = rule.q.region.low[None], rule.maximisers[0].network
    target, outputs = low + rule.decide(low).z, network.outputs
    monkeypatch.setattr(network, "outputs", lambda x: outputs(x) + 100 * (low - x).relu())
    assert float(low - 0.1 + rule.decide(low - 0.1).z) == pytest.approx(float(target))


@pytest.mark.long
@pytest.mark.parametrize(("start", "seed"), [(1e-4, 0), (1e-4, 1), (1e-7, 0)])
def test_a_capped_first_move_from_far_below_takes_the_whole_cap(start, seed):
    capped = rmc.GeneralImpulse(lambda t, x, z: -0.3 - z[:, 0], lower=0, upper=0.5)
    problem = rmc.Problem(
        rmc.GBM(-0.1, 0.1), [capped], [start], 6, 12, 0.1, lambda t, x: x[:, 0].sqrt()
    )
    policy = rmc.solve(problem, seed=seed)
    assert float(policy.action(0, [problem.x0])) == pytest.approx(0.5, rel=2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")
def test_the_thin_layer_beside_an_absorbing_level_is_fitted():
    def step(t, x, noise):  # the first step spreads the states over a wide range
        return torch.where(x > 0, x + (0.01 + 0.03 * noise if t else 1.5 * noise), x)

    payout = rmc.LinearImpulse("down", 0.25, unit_cost=-1, bounds=(0, None))
    problem = rmc.Problem(
        rmc.Transition(step, 1), [payout], [4], 20, 20, terminal_reward=lambda x: 0.8 * x[:, 0]
    )
    axis = np.r_[np.linspace(-0.2, 0.5, 141), np.linspace(0.6, 12, 58)]
    grid, x = rmc.solve_grid(problem, axes=[axis], nodes=61), np.linspace(0.005, 0.2, 20)[:, None]
    assert (rmc.solve(problem).q(1, x) - grid.q(1, x)).abs().max() < 0.025


@pytest.mark.slow
def test_polishing_mends_a_z_hat_that_is_off_and_is_stored():
    problem = rmc.Problem(
        rmc.BrownianMotion(0, 1),
        [rmc.LinearImpulse("down", 0.01, coords=[0])],
        *([3, 0], 2, 2, 0),
        lambda t, x: -(x[:, 0] - x[:, 1] / 4).square(),
    )
    rule = rmc.solve(problem, effort=0.2)._rules[0]
    x = torch.tensor([[2.0, 0.5], [1.5, -0.5], [2.0, 1.0]], dtype=torch.float64)
    rough = replace(rule.maximisers[0], examples=None, polishes=False)
    rough.network.scaling.y_mean.add_(0.2)
    restored = ZHat.restore(rough.q, rough.move, replace(rough, polishes=True).tensors())
    best = search(rough.q, rough.move, x).value
    assert ((best - restored.offer(x).value) < (best - rough.offer(x).value) / 5).all()


@pytest.mark.slow
@pytest.mark.parametrize(("items", "linear"), [(4, False), (6, True)])
def test_each_item_with_a_cost_of_its_own_ends_on_its_highest_peak(items, linear):
    best = torch.tensor([1.0, 5, 3, 7, 3, 1], dtype=torch.float64)[:items]

    def peaks(t, x):
        return (-2 * torch.cos(torch.pi * x) - 0.3 * (x - best).abs()).sum(1)

    order = rmc.GeneralImpulse(lambda t, x, z: -0.1 * (z != 0).sum(1).double(), 0, 8)
    order = rmc.LinearImpulse("up", item_cost=0.1, bounds=(0, 8)) if linear else order
    problem = rmc.Problem(
        rmc.BrownianMotion([0] * items, 0.1), [order], [0] * items, 1, 1, 0, peaks
    )
    design = rmc.Design("sobol", region=([0] * items, [8] * items))
    policy = rmc.solve(problem, design=design, effort=0.02, z_hat=False)
    assert (policy.action(0, [[0.0] * items])[0] - best).abs().max() < 0.2
