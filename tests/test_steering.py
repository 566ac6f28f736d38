"""Z-hat by gradients through the simulator, and the kinks of a model with little noise."""

from dataclasses import replace

import pytest
import torch
from coupled import others
from models import assert_same_actions

import torch_rmc as rmc
from torch_rmc._runs.solve import checked_recipe
from torch_rmc._runtime.processes import ALONE
from torch_rmc._solver.ascending.ascent import Ascent
from torch_rmc._surrogates.training import Data, solve_output_layer

TRADING = others.trading(assets=2, steps=5)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::torch_rmc.SolverWarning")
def test_trading_against_riccati(tmp_path):
    policy = rmc.solve(TRADING.problem)
    assert TRADING.regret(policy) < 3e-3 and policy.diagnostics.passes == 1
    policy.save(tmp_path / "policy")
    assert_same_actions(policy, rmc.Policy.load(tmp_path / "policy", TRADING.problem))
    policy.export(tmp_path / "rule.pt2", 2)
    x = rmc.simulate(TRADING.problem, policy).states[:, 2]
    exported = torch.export.load(tmp_path / "rule.pt2").module()(x)
    assert torch.allclose(exported, policy.action(2, x), atol=1e-5)


@pytest.mark.parametrize(
    ("more", "steered"),
    [
        (lambda x, z: -0.1 * z.abs().sum(1), True),
        (lambda x, z: -0.1, False),
        (lambda x, z: -0.1 * (z != 0).sum(1), False),
        (lambda x, z: -0.1 * z.abs().sum(1).mul(4).floor(), False),
        (lambda x, z: z[:, 0] * (x[:, 2] > 0), False),
        (lambda x, z: -z.detach().square().sum(1), False),
    ],
    ids=["a kink", "a fixed cost", "item costs", "costs in steps", "a jump", "no gradient"],
)
def test_gradients_steer_only_where_they_see_everything(more, steered):
    (trade,) = TRADING.problem.impulses
    dearer = replace(trade, reward=lambda t, x, z: trade.reward(t, x, z) + more(x, z))
    assert checked_recipe(replace(TRADING.problem, impulses=[dearer])).steered == steered


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 0.01])
def test_lot_sizes_with_little_noise(noise):
    case = others.lot_sizing(seed=5, noise=noise, steps=8)
    assert case.regret(rmc.solve(case.problem)) < 3e-3


@pytest.mark.slow
def test_a_contract_with_a_minimum_total():
    case = others.minimum_total(prices=101)
    assert abs(case.regret(rmc.solve(case.problem))) < 2e-3


@pytest.mark.slow
def test_an_ascent_goes_on_from_a_similar_policy():
    """With this little effort, one from nothing falls far short."""
    earlier = rmc.solve(TRADING.problem, effort=0.3)
    warm, cold = (rmc.solve(TRADING.problem, effort=0.01, initial=i) for i in (earlier, None))
    assert TRADING.regret(warm) < TRADING.regret(earlier) + 3e-3 < TRADING.regret(cold)


def test_a_rule_that_swings_on_its_own_is_seen_and_steadied():
    """A shop that makes up each shortfall in full, and forgets what is on its way."""
    problem = rmc.problems.serial(lead_times=[3], holding_costs=[1])
    recipe = checked_recipe(problem, stationary=True)
    ascent = Ascent(recipe.settings, recipe.structure.simple, effort=1)
    network = ascent.network
    stock = torch.linspace(-60, 60, 512, dtype=torch.float64)[:, None]
    x = torch.cat([stock, 20 * torch.rand(512, 3, generator=torch.Generator().manual_seed(0))], 1)
    wanted = (5 - stock - network.scaling.y_mean) / network.scaling.y_scale
    data = Data(network.inputs(x, network.clock(0)), wanted.float(), torch.ones(512, 1))
    network.flat = solve_output_layer(network.layers, network.flat, data, ALONE)
    assert not ascent.forgets
    ascent._steady()
    assert ascent.forgets and ascent.pace < 1
