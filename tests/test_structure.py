"""What the solver finds out about a model before it trains."""

import math
from dataclasses import replace

import numpy as np
import pytest
import scoreboard
import torch
from coupled import money

import torch_rmc as rmc
from torch_rmc._decision.region import Region
from torch_rmc._model.model import Model
from torch_rmc._solver.sweep.simulating.layouts import Even, Surroundings
from torch_rmc._structure.discovery import discover
from torch_rmc._surrogates.warp import Warp

problems = rmc.problems


def structure(problem):
    return discover(Model(problem), list(range(min(problem.steps, 30))))


def paying(payoff, dynamics=None):
    """A put on six factors, with another payoff."""
    put = problems.put(steps=5, factors=6)
    stop = rmc.ResetImpulse(0, lambda t, x: payoff(t, x[:, :6]) * x[:, 6], coords=[6])
    return replace(put, impulses=[stop], terminal_reward=None, dynamics=dynamics or put.dynamics)


def reverting(*rates):
    return rmc.OrnsteinUhlenbeck([*rates, 0], 0, [0.3] * 6 + [0])


@pytest.mark.parametrize(
    ("problem", "combinations"),
    [
        (problems.put(steps=4, factors=10), 1),
        (problems.switching(steps=4, factors=20), 1),
        (paying(lambda t, x: x.sum(1).exp(), reverting(1, 1, 1, 3, 3, 3)), 2),
        (paying(lambda t, x: x.prod(1) + (0.5 < t < 0.7) * x[:, 0]), 2),
        (paying(lambda t, x: x.sum(1).exp(), reverting(1, 2, 3, 4, 5, 6)), None),
        (paying(lambda t, x: x.sum(1)), None),
        (paying(lambda t, x: x.prod(1) + (x[:, 0] > 1.85)), None),
        (paying(lambda t, x: (x.detach().prod(1) - 40).relu()), 1),
        (paying(lambda t, x: x.detach().sum(1).exp(), reverting(1, 1, 1, 3, 3, 3)), 2),
        (paying(lambda t, x: x.prod(1) + x[:, 0].detach()), 2),
        (paying(lambda t, x: x.detach().amax(1)), None),
    ],
    ids=[
        *("product", "sum", "two rates", "one date", "six rates", "basket", "a jump"),
        *("detached kink", "detached rates", "partly detached", "detached maximum"),
    ],
)
def test_factors_are_combined_only_where_nothing_is_lost(problem, combinations):
    projection = structure(problem).encoding.projection
    assert (projection and projection.basis.shape[1]) == combinations


def test_a_probe_that_the_model_refuses_only_rules_a_simplification_out():
    def flips(t, x, noise):
        return torch.cat([torch.where(noise > 1, 1 - x[:, :2], x[:, :2]), x[:, 2:]], 1)

    def payoff(t, x):
        assert ((x == 0) | (x == 1)).all()
        return (x[:, 0] + x[:, 1]) * x[:, 2]

    stop = rmc.ResetImpulse(0, payoff, coords=[2])
    problem = rmc.Problem(rmc.Transition(flips, 2), [stop], [0, 0, 1], 4, 4)
    encoding = structure(problem).encoding
    assert encoding.projection is None and len(encoding.levels) == 2


def detached(problem):
    model = Model(problem)
    step = rmc.Transition(lambda t, x, noise: model.step(0, x, noise).detach(), model.noise_dim)
    return replace(problem, dynamics=step)


@pytest.mark.parametrize("written", [lambda problem: problem, detached], ids=["smooth", "detached"])
def test_noise_is_stratified_along_the_direction_that_matters(written):
    noise = structure(written(problems.swing(steps=4, factors=4))).noise
    assert torch.allclose(noise.basis.abs(), torch.full((1, 4), 0.5).double())
    generator = torch.Generator().manual_seed(0)
    whole = noise.complete(torch.randn(40_000, 1, generator=generator).double(), generator)
    assert torch.allclose(whole.T.cov(), torch.eye(4).double(), atol=0.03)


def test_among_many_factors_the_payoff_is_an_input():
    encoding = structure(problems.max_call(d=4)).encoding
    x = torch.tensor([[90, 130, 95, 100, 0.0]])
    assert encoding.inputs(3, x.double()).tolist() == [[90, 130, 95, 100, 30]]


def dearest(t, x):
    return x.amax(1)


def stepped(step):
    return rmc.Transition(lambda t, x, noise: torch.cat([step(x[:, :6], noise), x[:, 6:]], 1), 6)


@pytest.mark.parametrize(
    ("problem", "smooth"),
    [
        (paying(dearest), True),
        (paying(lambda t, x: (x.sum(1) - 11).clamp(0, 0.3)), True),
        (paying(lambda t, x: x.amax(1) + 0.01 * (x[:, 0] > 1.82)), False),
        (paying(dearest, stepped(lambda x, noise: x.detach() + noise)), False),
        (paying(dearest, stepped(lambda x, noise: x + noise - (x > noise.exp()).double())), False),
        (paying(dearest, stepped(lambda x, noise: torch.tensor(x.numpy()) + noise)), False),
    ],
    ids=["kinks", "capped", "a small jump", "detached", "jumps in the step", "numpy"],
)
def test_gradients_are_trusted_only_where_they_tell_the_truth(problem, smooth):
    assert structure(problem).smooth == smooth


def buying(reward, **changes):
    swing = problems.swing(steps=12, total_limit=3, integer=False)
    return replace(swing, impulses=[replace(swing.impulses[0], reward=reward, **changes)])


def store(top, most_out, integer=False):
    """It starts full, and can be filled at once. Each trade has a fee, and prices alternate."""

    def trade(t, x, z):
        return -z[:, 0] * (2 - math.cos(math.pi * t) + x[:, 0]) - 0.5

    def lower(t, x):
        return (-x[:, 1]).maximum(-most_out(x[:, 1]) + 0 * x[:, 1])

    impulse = rmc.GeneralImpulse(trade, lower, lambda t, x: top - x[:, 1], [1], integer)
    return rmc.Problem(rmc.OrnsteinUhlenbeck([1, 0], 0, [0.1, 0]), [impulse], [0, top], 6, 6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("top", "most_out"),
    [(3, lambda level: 2), (8, lambda level: torch.where(level < 5, 1, 7))],
    ids=["uneven rates", "a ratchet"],
)
def test_a_store_of_any_amounts_earns_what_one_of_whole_units_does(top, most_out):
    both = store(top, most_out), store(top, most_out, integer=True)
    found = rmc.compare(both[0], *(rmc.solve(own, effort=0.2) for own in both), paths=1024)
    assert found.a.value > 0.999 * found.b.value


@pytest.mark.parametrize(
    ("problem", "levels", "blended"),
    [
        (problems.put(steps=3), [0, 1], False),
        (problems.storage(steps=2), range(13), False),  # more than two steps can reach
        (problems.swing(steps=9, total_limit=2.5, integer=False), [0, 0.5, 1, 1.5, 2, 2.5], True),
        (store(3, lambda level: 2), [0, 1, 2, 3], True),  # no move to a limit leads to 2
        (buying(lambda t, x, z: x[:, 0] - z[:, 0] ** 2), None, None),
        (buying(lambda t, x, z: x[:, 0], upper=1, integer=True), None, None),
    ],
    ids=["flag", "store", "fractions", "uneven rates", "convex costs", "no top"],
)
def test_levels(problem, levels, blended):
    found = structure(problem).encoding.levels
    assert (found and found.values[:, 0].tolist()) == (levels and list(levels))
    assert (found and found.blended) == blended


def test_a_store_with_many_kinks_keeps_them_all_beside_a_grid():
    bent = replace(store(43, lambda level: 1), terminal_reward=lambda x: -(x[:, 1] ** 2))
    levels = structure(bent).encoding.levels.values[:, 0].tolist()
    assert set(levels) == {*range(44), *np.linspace(0, 43, 33)}


def test_what_only_a_rare_state_reaches_is_explored():
    model, generator = Model(problems.replenishment("2D_CaseLMM")), torch.Generator().manual_seed(0)
    usual = torch.randint(30, (4000, 2), generator=generator).double()
    held = torch.cat([usual, usual.new_tensor([[-20, -20]])])
    box = Region.around(held, Warp(usual.new_zeros(2)))
    around = Surroundings(0, held, usual, usual, usual, box, lambda states: states)
    found = Even().fill(model, around, generator)
    for item in (0, 1):  # the other item alone is ordered
        assert (found[found[:, item] == -20, 1 - item] > 10).any()


def test_a_pipeline_is_carried():
    assert structure(problems.lost_sales(lead_time=3)).carried.tolist() == [True] * 3 + [False]
    assert not structure(problems.capacity()).carried.any()


@pytest.mark.slow
def test_two_level_coordinates_are_trained_at_every_pair():
    one = problems.switching(steps=8)
    copies = [replace(impulse, coords=[i]) for impulse in one.impulses for i in (1, 2)]
    both = replace(
        one,
        dynamics=rmc.OrnsteinUhlenbeck([2, 0, 0], 0, [0.8, 0, 0]),
        impulses=copies,
        running_reward=lambda t, x: one.running_reward(t, x[:, :2]) + 5 * (x[:, 2] == 1),
        x0=[0, 0, 0],
    )
    assert len(structure(both).encoding.levels) == 9
    z = rmc.solve(both).action(0, [[0.6, 0, 1], [-0.6, 0, 2], [-0.6, 2, 1]])
    assert z[:, 1:].tolist() == [[2, 0], [0, -1], [-2, 0]]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")  # Q-hat's level is rough
def test_shares_held_are_no_linear_store():
    """They drive the wealth, so the best holding lies between none and all: 0.525 at first."""
    case = money.hedge()
    policy = rmc.solve(case.problem)
    assert float(policy.action(0, [case.problem.x0])[0, 1]) == pytest.approx(0.525, abs=0.01)
    assert case.regret(policy) < 0.01


@pytest.mark.long
def test_a_store_that_leaks_keeps_its_kinks():
    case = scoreboard.varied(9211)
    assert case.regret(rmc.solve(case.problem)) < 2e-3
