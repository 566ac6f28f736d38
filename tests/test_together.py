"""Several decisions in one period: parts, controls, lead times and two-way moves."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from coupled import networks
from scipy import stats

import torch_rmc as rmc
from torch_rmc._model.model import Model

UP = rmc.LinearImpulse("up", 1, coords=[0])


def once(impulses, x0, reward, **more):
    """One decision, for a known reward."""
    still = rmc.Transition(lambda t, x, noise: x, 0)
    return rmc.Problem(still, impulses, x0, 1, 1, running_reward=lambda t, x: reward(x), **more)


def near(*aim):
    return lambda x: -(x - x.new_tensor(aim)).square().sum(1)


def moves(problem, **options):
    return rmc.solve(problem, **options).action(0, [problem.x0])[0].tolist()


def earned(problem, *change):
    return rmc.evaluate(problem, lambda k, x: x.new_tensor(change).expand_as(x), paths=2).value


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 4, 6, 8, 11])
def test_networks_and_budgets_against_brute_force(seed):
    exact, _ = networks.drawn(seed)
    assert exact.regret(rmc.solve(exact.stated, surrogate="table")) == pytest.approx(0, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 4, 7])
def test_the_network_solves_them_too_and_its_certificate_is_exact(seed):
    exact, _ = networks.drawn(seed)
    policy = rmc.solve(exact.stated)
    found = rmc.certify(exact.stated, policy.action, using=policy)
    assert found.upper == pytest.approx(exact.optimum(), rel=1e-6) and found.gap < 5e-4
    assert found.lower == pytest.approx(exact.value(policy), rel=1e-6)


@pytest.mark.slow
def test_a_budget_of_any_amounts_is_shared_by_the_first_order_condition():
    """The aims add up to 14 and the budget is 10, so each gives up one."""
    parts = [rmc.GeneralImpulse(lambda t, x, z: -0.1, 0, 8, [i]) for i in range(4)]
    order = rmc.together(*parts, limit=lambda t, x, z: z.sum(1) - 10)
    found = moves(once([order], [0] * 4, near(2, 3, 4, 5)), effort=0.3)
    assert found == pytest.approx([1, 2, 3, 4], abs=0.15) and sum(found) <= 10


def test_bounds_hold_for_the_sum_and_not_for_each_part():
    """Seven units pass through a store that holds two."""
    ship = rmc.LinearImpulse(
        "up", coords=[1], integer=True, effect=lambda t, x, z: torch.cat([-z, 0 * z], 1)
    )
    both = rmc.together(replace(UP, integer=True), ship)
    assert moves(once([both], [1, 0], near(0, 7), bounds=(0, [2, 9]))) == [-1, 7]


def test_a_change_is_priced_by_the_cheapest_parts_that_make_it():
    cheap = rmc.LinearImpulse("up", 3, 1, coords=[0], max_size=4)
    problem = once(
        [rmc.together(cheap, replace(UP, unit_cost=2.5), fixed_cost=10)], [0], lambda x: 0
    )
    assert [earned(problem, size) for size in (1, 4, 6)] == pytest.approx([-13.5, -17, -23])
    with pytest.raises(rmc.ModelError, match="none of the problem's impulses allows"):
        earned(problem, -1)


@pytest.mark.parametrize(
    ("sizes", "total"), [((6, 10), 38), ((12, 50), 148), ((6, 10, 15), 31), ((0.4, 1.5), 5.7)]
)
def test_a_sum_of_packs_is_an_allowed_order(sizes, total):
    parts = [rmc.LinearImpulse("up", unit_cost=1, multiple=size) for size in sizes]
    problem = once([rmc.together(*parts)], [0], lambda x: 0)
    assert earned(problem, total) == pytest.approx(-total)
    with pytest.raises(rmc.ModelError, match="none of the problem's impulses allows"):
        earned(problem, min(sizes) * 1.5)


def suppliers(cheap=1, **more):
    parts = [
        rmc.LinearImpulse("up", 0, cheap, coords=["a"], integer=True, max_size=4),
        rmc.LinearImpulse("up", 0, 2, integer=True, max_size=9),
    ]
    return once([rmc.together(*parts, **more)], {"a": 0, "b": 0}, lambda x: 9 * near(7, 2)(x))


def test_each_named_part_shows_its_own_amount():
    policy = rmc.solve(suppliers(names=["near", "far"]))
    row = policy.decide(0, {"a": 0, "b": 0})
    assert [row[name] for name in ("near", "far_a", "far_b", "a_change")] == [4, 3, 2, 7]
    assert "far_a is used in 100% of the periods, for amounts between 3 and 3" in policy.describe()


def test_another_problem_prices_the_amounts_that_the_policy_chose():
    """Had it been handed their sum, it would take all from the supplier that is now cheaper."""
    policy = rmc.solve(suppliers())
    assert rmc.evaluate(suppliers(cheap=5), policy, paths=2).value == -4 * 5 - 5 * 2


@pytest.mark.parametrize("seed", range(6))
def test_every_kept_move_is_allowed_and_is_found_again_from_its_change(seed):
    rng = np.random.default_rng(seed)

    def fee(t, x, z):
        return torch.cat([-1.1 * z - 0.2, 0 * z, 0 * z, 0 * z], 1)

    parts = [
        rmc.LinearImpulse("up", 1, 0.5, coords=[0], max_size=5, integer=bool(seed % 2)),
        rmc.LinearImpulse("up", 0.5, coords=[1], min_size=1, max_size=4, effect=fee),
        rmc.ResetImpulse(1, lambda t, x: -x[:, 2], [2]),
        rmc.LinearImpulse("both", 0.3, 0.1, coords=[3], max_size=3, multiple=0.5),
    ]

    def limit(t, x, z):
        return torch.stack([z[:, 1:].abs().sum(1) - 4, z[:, 3] - x[:, 0]], 1)

    model = Model(once([rmc.together(*parts, limit=limit)], [1] * 4, near(0), bounds=(0, 6)))
    (move,), x = model.moves, torch.tensor(rng.uniform(0, 6, (200, 4)))
    z = move.kept(0, x, move.allowed(torch.tensor(rng.normal(1, 3, (200, 4))), *move.limits(0, x)))
    change = move.widen(0, x, z)
    assert (limit(0, x, change) <= 1e-9).all() and ((x + change - 3).abs() <= 3 + 1e-9).all()
    assert ((z[:, 1] == 0) | (z[:, 1] >= 1)).all() and (z[:, 3] % 0.5 == 0).all()
    assert ((z[:, 2] == 0) | (z[:, 2] == 1 - x[:, 2])).all() and (z != 0).sum(1).double().mean() > 1
    acts = (z != 0).any(1)
    assert torch.allclose(model.price(0, x, change)[acts], move.reward(0, x, z)[acts])


@pytest.mark.long
def test_a_control_obeys_limits_that_turn_on_the_state_after_the_impulse():
    """With u at most x, the best of -(x - 2)² - (u - 6)² - x has x = u = 3.75."""
    control = rmc.Control([1], 0, lambda t, x: x[:, 0].clamp(min=0))
    problem = once([replace(UP, unit_cost=1), control], [1, 0], near(2, 6))
    assert moves(problem) == pytest.approx([2.75, 3.75], abs=0.03)
    with pytest.raises(rmc.ModelError, match="none of the problem's impulses allows"):
        earned(problem, 1, 2.5)
    with pytest.raises(rmc.ModelError, match="upper bound of 1"):
        rmc.evaluate(problem, None, x0=[1, 2])


@pytest.mark.slow
def test_a_control_alone_follows_riccati():
    def step(t, x, noise):
        return torch.cat([x[:, :1] + x[:, 1:] + 0.3 * noise, 0 * noise], 1)

    problem = rmc.Problem(
        *(rmc.Transition(step, 1), [rmc.Control([1])], [1, 0], 3, 3),
        running_reward=lambda t, x: -x.square().sum(1),
    )
    policy = rmc.solve(problem, effort=0.3)
    assert policy.action(0, [[1, 0]])[0].tolist() == pytest.approx([0, -0.6], abs=0.02)
    found = rmc.evaluate(problem, policy, paths=2048)
    assert (
        found.value == pytest.approx(-1.6 - 0.09 * 2.5, rel=2e-3) and found.impulses_per_path == 0
    )


@pytest.fixture(scope="module")
def steered():
    return rmc.solve(rmc.problems.steering(steps=6, horizon=3, most=0.3, control_cost=0.5))


@pytest.mark.long
@pytest.mark.xdist_group("steered")
def test_steering_against_the_grid(steered):
    problem = steered.problem
    grid = rmc.solve_grid(problem, axes=[np.linspace(-3, 3, 241), np.linspace(-0.3, 0.3, 13)])
    found = rmc.certify(problem, steered, effort=0.05)
    assert found.lower == pytest.approx(grid.optimum, rel=2e-3, abs=3 * found.lower_stderr)
    assert found.kind == "bound" and found.gap < 0.02 and not steered.diagnostics.warnings


@pytest.mark.slow
@pytest.mark.xdist_group("steered")
def test_setting_a_control_is_not_acting(steered, tmp_path):
    table = steered.decide(1, {"rate": [0.2, 1.5], "differential": [0, 0]})
    assert table["act"] == [False, True] and table["differential_target"][0] > 0
    run = rmc.simulate(steered.problem, steered)
    assert torch.equal(run.acted, run.impulses[..., 0] != 0) and run.impulses[..., 1].any(1).all()
    assert "no move in rate from -" in steered.describe(1)
    assert {"action_region", "target_map"} <= rmc.plots.overview(steered).keys()
    steered.save(tmp_path / "p")
    x = run.states[:, 1]
    assert torch.equal(
        rmc.Policy.load(tmp_path / "p", steered.problem).action(1, x), run.impulses[:, 1]
    )


def shop(impulse, **more):
    def step(t, x, demand):
        assert x.shape[1] == 1
        return (x - demand).relu(), -((x - demand).relu() + 4 * (demand - x).relu())[:, 0]

    dynamics = rmc.Transition(step, noise=stats.poisson(5))
    return rmc.Problem(dynamics, [impulse], {"stock": 0}, 200, 200, **more)


def test_a_lead_time_gives_zipkins_optimum():
    problem = rmc.delayed(shop(rmc.LinearImpulse("up", integer=True, max_size=15)), {"stock": 2})
    assert problem.names == ("stock", "stock_due_1", "stock_due_2")
    policy = rmc.solve(problem, stationary=True, surrogate="table")
    assert policy.diagnostics.average_reward == pytest.approx(-4.40, abs=0.005)


@pytest.mark.parametrize(
    "impulse",
    [
        rmc.LinearImpulse("up", 2, bounds=(None, 3)),
        rmc.ResetImpulse(3, lambda t, x: -2 - x.sum(1) + 1),
        rmc.GeneralImpulse(lambda t, x, z: -1 - x.sum(1), 0, lambda t, x: 3 - x),
        rmc.together(rmc.LinearImpulse("up", 2), limit=lambda t, x, z: x + z - 3),
    ],
)
def test_what_is_added_arrives_later_and_is_paid_for_at_once(impulse):
    problem = replace(once([impulse], [1], lambda x: x.sum(1)), horizon=4, steps=4)
    problem = rmc.delayed(replace(problem, terminal_reward=lambda x: x.sum(1)), {0: 2})
    run = rmc.simulate(problem, lambda k, x: x.new_tensor([[0, 0, 2.0 * (k == 0)]]), paths=1)
    assert run.states[0, :, 0].tolist() == [1, 1, 3, 3, 3] and run.impulse_rewards[0, 0] == -2
    assert run.total_rewards.item() == 1 + 1 + 3 + 3 + 3 - 2
    with pytest.raises(rmc.ModelError, match="none of the problem's impulses allows"):
        earned(problem, 0, 0, 2.5)


@pytest.mark.parametrize("way", ["up", "down"])
def test_goods_leave_at_once(way):
    def other(t, x, z):
        return torch.cat([-z, 0 * z][:: 1 if way == "up" else -1], 1)

    ship = rmc.LinearImpulse(way, 5, coords=[int(way == "up")], effect=other)
    problem = rmc.delayed(once([rmc.together(UP, ship)], [4, 0], lambda x: x[:, 0]), {0: 1, 1: 1})
    assert earned(problem, -3, 0, 7, 3) == -1 - 5 + 1


@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")  # the effort is low
def test_both_ways_is_up_and_down():
    cash = rmc.problems.cash(steps=5)
    both = replace(cash, impulses=[rmc.LinearImpulse("both", 0.2, 0.05)])
    pair = replace(cash, impulses=[rmc.LinearImpulse(way, 0.2, 0.05) for way in ("up", "down")])
    assert rmc.solve(both, effort=0.2).describe() == rmc.solve(pair, effort=0.2).describe()


@pytest.mark.slow
def test_both_ways_on_several_coordinates_has_a_band_in_each():
    """A unit costs 1, so a coordinate stops half a unit short of its aim."""
    problem = once([rmc.LinearImpulse("both", 0, 1)], [3, 0.2], near(0, 0))
    assert moves(problem, effort=0.1) == pytest.approx([-2.5, 0], abs=0.03)
    trade = rmc.LinearImpulse("both", 0, 1, integer=True, min_size=2, max_total=5)
    assert moves(once([trade], [5, -3, 1], near(0, 0, 0))) == [-3, 2, 0]


def shared(**more):
    return once([rmc.together(UP, replace(UP, coords=[1]), **more)], [0, 0], near(1, 1))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: rmc.together(), "one impulse or more"),
        (lambda: suppliers(names=["one"]), "names has 1 entries, expected 2"),
        (lambda: suppliers(names=["far_a", "far"]), "both named 'far_a'"),
        (
            lambda: rmc.solve(suppliers(names=["act", "x"])).decide(0, {"a": 0, "b": 0}),
            "named 'act'",
        ),
        (lambda: rmc.together([UP, UP]), r"together\(\*parts\)"),
        (lambda: rmc.together(UP, rmc.Control([1])), "part 1 of together is a Control"),
        (lambda: once([rmc.together(UP, replace(UP, coords=[3]))], [0], near(0)), "part 1 coords"),
        (
            lambda: rmc.solve(shared(limit=lambda t, x, z: 1 - z[:, 0])),
            "forbids even doing nothing",
        ),
        (lambda: rmc.solve(shared(limit=lambda t, x, z: z[:, 0] < 3)), "true or false"),
        (lambda: rmc.Control([0], 2, 1), "Control limits are crossed"),
        (
            lambda: rmc.solve(once([rmc.Control([1], 1, lambda t, x: x[:, 0])], [0, 0], near(0))),
            r"limits of impulses\[0\] \(Control\) are crossed at step 0",
        ),
        (lambda: once([UP, rmc.Control([0])], [0, 0], near(0)), "which is a Control"),
        (lambda: once([rmc.Control([0])] * 2, [0], near(0)), "in two Controls"),
        (lambda: rmc.delayed(shop(UP), {"stock": -1}), "lead time of .* must not be negative"),
        (lambda: rmc.delayed(shop(UP), {"stok": 1}), "stok"),
        (lambda: rmc.delayed(once([UP], [0, 0], near(0)), {1: 1}), "no impulse moves it"),
    ],
)
def test_bad_input_is_named(make, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        make()


def test_describe_reports_no_rounding_as_a_move():
    """A stock that has been emptied keeps a trace."""
    there = rmc.LinearImpulse("up", coords=[1], effect=lambda t, x, z: -z * x.new_tensor([1, 0]))
    problem = rmc.Problem(
        *(rmc.BrownianMotion([0, -1], [0, 0.3]), [there], [2.3, 0], 5, 5),
        running_reward=lambda t, x: -x[:, 1].square(),
        bounds=([0, None], None),
    )
    words = rmc.solve(problem, effort=0.02, design="sobol").describe()
    assert "lowered" in words and "0.00000" not in words and not re.search(r"\de-\d", words)
