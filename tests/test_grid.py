import math

import numpy as np
import pytest
import torch
from models import case, level, small

import torch_rmc as rmc


@pytest.mark.parametrize(
    ("name", "optima", "tolerance"),
    [
        ("investment", {(50,): 122.3418, (10,): 72.6250}, 2e-4),
        ("forest", {(0,): 0.14621, (1,): 0.41376}, 1e-5),
        ("capacity", {(1, 15): 64.892, (1, 5): 56.394, (1.5, 15): 134.826}, 4e-3),
        ("cash", {(0,): -3.4123}, 1e-3),
    ],
)
@pytest.mark.slow
def test_reference_optima(name, optima, tolerance):
    found = case(name)[1].value(0, list(optima))
    assert found.tolist() == pytest.approx(list(optima.values()), abs=tolerance)


@pytest.mark.slow
def test_reference_rules():
    grid = case("investment")[1]
    for k, trigger, target in [(0, 9.77, 58.29), (90, 8.15, 66.42), (99, 24.82, 66.33)]:
        below, above = grid.action(k, [trigger - 0.02, trigger + 0.02])[:, 0].tolist()
        assert (trigger - 0.02 + below, above) == pytest.approx((target, 0), abs=0.02)
    triggers = case("forest")[1].boundaries().triggers()
    assert [triggers[k] for k in (0, 40, 48, 49)] == pytest.approx([1.66, 1.61, 1.369, 1], abs=2e-3)


@pytest.mark.slow
def test_the_value_of_a_given_policy():
    assert case("capacity")[1].policy_value(lambda k, x: 0 * x) == pytest.approx(43.906, abs=1e-3)
    grid = small("general")[1]
    assert grid.regret(grid) == pytest.approx(0, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "optimum"), [("harvesting", -1.00498), ("dividends", 1.95764)])
def test_one_coordinate_of_the_separable_problems(name, optimum):
    problem = getattr(rmc.problems, name)(d=1)
    nodes = [61, 601] if name == "dividends" else None
    axis = np.linspace(0 if name == "dividends" else -2, 5, 201)
    assert rmc.solve_grid(problem, axes=[axis], nodes=nodes).optimum == pytest.approx(optimum, 3e-4)


def test_it_finds_its_own_axes():
    assert rmc.solve_grid(rmc.problems.forest()).optimum == pytest.approx(0.14621, abs=1e-5)


def test_a_narrow_grid_warns():
    with pytest.warns(rmc.SolverWarning, match="leave the grid"):
        rmc.solve_grid(level(), axes=[torch.linspace(-0.5, 0.5, 51)])


def test_a_grid_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match=r"has 6: .* 1.1e\+12 states.* Use solve"):
        rmc.solve_grid(rmc.problems.harvesting())
    with pytest.raises(ValueError, match="GB .* fewer points"):
        rmc.solve_grid(rmc.problems.capacity(), points=10**6)


def test_closed_forms_match_the_published_figures():
    found = rmc.closed_forms.investment()
    assert (found.trigger, found.target) == pytest.approx((8.7492, 56.993), rel=1e-5)
    assert found.value(found.target) - found.value(5) == pytest.approx(found.target - 5 + 10)
    assert rmc.closed_forms.forest().trigger == pytest.approx(1.8414, abs=1e-4)
    assert rmc.closed_forms.forest(discount_rate=0.1).trigger == pytest.approx(2.5075, abs=1e-4)
    found = rmc.closed_forms.capacity()
    growth = (found.trigger / found.target) ** (1 / 0.45)
    assert (found.trigger, growth - 1) == pytest.approx((0.3719, 1.776), rel=3e-4)
    edge = (1 / found.trigger) ** (1 / 0.45)
    assert found.value(1, edge * (1 - 1e-9)) == pytest.approx(found.value(1, edge * (1 + 1e-9)))


def test_the_grid_nears_the_closed_form_as_dt_shrinks():
    exact = rmc.closed_forms.forest(drift=0.2).value(0)
    gaps = []
    for steps in (60, 240):
        problem = rmc.problems.forest(drift=0.2, horizon=18, steps=steps)
        gaps.append(exact - rmc.solve_grid(problem, axes=[np.linspace(-14, 7, 421)]).optimum)
    assert math.log(gaps[0] / gaps[1], 4) == pytest.approx(1, abs=0.2)


@pytest.mark.filterwarnings("error")
def test_a_deterministic_coordinate_that_ends_on_the_edge_does_not_leave():
    problem = rmc.problems.capacity(horizon=4, steps=8, x0=(1, 400))
    axes = [np.geomspace(0.4, 2.5, 21), np.geomspace(400 * np.exp(-0.4001), 400, 6)]
    assert not rmc.solve_grid(problem, axes=axes).action(0, [[1, 400]]).any()


def test_nodes_that_differ_by_rounding_count_as_one():
    problem, axis = rmc.problems.cash(horizon=2, steps=10), np.linspace(-12, 12, 241)
    twice = np.r_[axis, np.arange(-120, 121) / 10]
    assert len(np.unique(twice)) > len(axis)
    plain, doubled = (rmc.solve_grid(problem, axes=[nodes]) for nodes in (axis, twice))
    assert doubled.optimum == pytest.approx(plain.optimum, rel=1e-9)


@pytest.mark.parametrize("place", [20, 21, 22])
def test_a_prize_on_one_whole_number_of_many_is_found(place):
    order, still = rmc.LinearImpulse("up", 1, integer=True), rmc.BrownianMotion(0, 0)
    problem = rmc.Problem(still, [order], [0], 1, 1, 0, lambda t, x: 5.0 * (x[:, 0] == place))
    assert rmc.solve_grid(problem, axes=[range(-40, 600)]).optimum == pytest.approx(4)
