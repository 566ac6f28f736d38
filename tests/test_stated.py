"""Bounds, order rules, noise, transfers, stopping and switching, against exact programmes."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from models import level, pair
from scipy import stats
from stated import CASES, refill, reservoir, shop

import torch_rmc as rmc
from torch_rmc._command.main import main

# A programme also asks about states that have next to no chance.
pytestmark = pytest.mark.filterwarnings("ignore:.* states lie far")


@cache
def solved(name):
    problem, programme = CASES[name]()
    return problem, programme, rmc.solve(problem)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_each_statement_is_solved_priced_certified_and_stored(name, tmp_path):
    problem, programme, policy = solved(name)
    optimum, earned = programme.optimum(), programme.earned_by(policy.action)
    assert optimum - 1e-3 * abs(optimum) <= earned <= optimum + 1e-9
    assert not policy.diagnostics.warnings

    run = rmc.simulate(problem, policy, paths=2000)
    totals = run.total_rewards.numpy()
    assert totals.mean() == pytest.approx(earned, abs=4 * totals.std() / 2000**0.5)
    found = rmc.certify(problem, policy, effort=0.02)
    assert found.lower == pytest.approx(earned, rel=1e-9, abs=4 * found.lower_stderr)
    assert found.kind == "bound" and found.upper + 4 * found.upper_stderr >= optimum
    assert found.gap < 0.02

    states = run.states.flatten(0, 1)
    ends = zip(states.amin(0).tolist(), states.amax(0).tolist(), strict=True)
    axes = [
        np.arange(low - 4 * (high - low > 6), high + 4 * (high - low > 6) + 1) for low, high in ends
    ]
    grid = rmc.solve_grid(problem, axes=axes)
    assert grid.optimum == pytest.approx(optimum, rel=2e-4)
    assert grid.policy_value(policy) == pytest.approx(earned, rel=2e-4)

    policy.save(tmp_path / "policy")
    again = rmc.Policy.load(tmp_path / "policy", problem)
    assert torch.equal(again.action(2, run.states[:, 2]), run.impulses[:, 2])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Q-hat misses")  # the bounds leave the targets little spread
@pytest.mark.parametrize("options", [{}, {"control_variate": False}])
def test_a_longer_lookahead_counts_each_steps_own_reward(options):
    problem, programme = shop(low=4)
    policy = rmc.solve(problem, lookahead=3, **options)
    assert policy.diagnostics.network_value == pytest.approx(programme.optimum(), rel=5e-3)


@pytest.mark.long
def test_many_items_with_rules_and_bounds_get_an_estimate():
    order = rmc.LinearImpulse("up", 1, 0.1, min_size=2, multiple=0.5, max_total=14)
    problem = pair(
        [order],
        dynamics=rmc.Transition(lambda t, x, used: x - used, noise=[stats.uniform(0, 2)] * 4),
        x0=[1] * 4,
        steps=3,
        bounds=(-1, None),
    )
    policy = rmc.solve(problem, effort=0.1, dtype="float32")
    found = rmc.certify(problem, policy, effort=0.02)
    assert found.kind == "estimate" and found.gap < 0.02


def test_a_stationary_rule_keeps_bounds_and_packs():
    problem, _ = shop(low=3, multiple=5, rate=0.4)
    long = replace(problem, horizon=20, steps=20)
    policy, grid = rmc.solve(long, stationary=True), rmc.solve_grid(long, axes=[range(-20, 17)])
    assert grid.regret(policy) < 1e-3


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("a reserve", lambda p: replace(p, bounds=(5, 16)), "lower bounds"),
        ("a reserve", lambda p: replace(p, bounds=None), "lower bounds"),
        ("packs", lambda p: shop(min_size=5, max_size=13, multiple=6)[0], "order rules"),
        (
            "packs",
            lambda p: replace(p, dynamics=replace(p.dynamics, noise=stats.poisson(4.2))),
            "dynamics",
        ),
        (
            "packs",
            lambda p: replace(p, dynamics=replace(p.dynamics, step=lambda t, x, d: x - d)),
            "own reward",
        ),
        (
            "a transfer",
            lambda p: replace(p, impulses=[replace(p.impulses[0], effect=lambda t, x, z: x * 0)]),
            "the effect",
        ),
    ],
)
def test_a_file_is_refused_for_another_statement(name, change, cause, tmp_path):
    problem, _, policy = solved(name)
    policy.save(tmp_path / "policy")
    with pytest.raises(rmc.StorageError, match=cause):
        rmc.Policy.load(tmp_path / "policy", change(problem))


@pytest.mark.slow
@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    items=st.sampled_from([1, 2, 5]),
    way=st.sampled_from([1, -1]),
    least=st.sampled_from([0, 0.7]),
    most=st.sampled_from([None, 2.2]),
    pack=st.sampled_from([None, 0.3]),
    total=st.sampled_from([None, 2.5]),
    floor=st.sampled_from([None, -3]),
    ceiling=st.sampled_from([None, 1.5]),
)
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")
def test_every_action_is_allowed(items, way, least, most, pack, total, floor, ceiling):
    rules = {"min_size": least, "max_size": most, "multiple": pack, "max_total": total}
    low, high = -np.inf if floor is None else floor, np.inf if ceiling is None else ceiling
    problem = pair(
        [rmc.LinearImpulse("up" if way > 0 else "down", 0.2, 0.1, **rules)],
        dynamics=rmc.Transition(lambda t, x, used: x - way * used, noise=[stats.uniform()] * items),
        x0=[0] * items,
        steps=2,
        bounds=sorted([way * low, way * high]),
    )
    policy, generator = rmc.solve(problem, effort=0.01), torch.Generator().manual_seed(0)
    x = torch.randn(150, items, generator=generator, dtype=torch.float64)
    x *= torch.tensor([1, 3, 300]).repeat(50)[:, None]

    # What each coordinate needs at least, and so whether any move keeps the bounds.
    need = (low - x).clamp(min=0)
    need = torch.where(need > 0, need.clamp(min=least), 0)
    need = (need / pack).ceil() * pack if pack else need
    able = ((need <= (most or np.inf)) & (x + need <= high)).all(1)
    able &= need.sum(1) <= (total or np.inf)
    for state in x[~able][:3]:
        with pytest.raises(rmc.ModelError, match="no allowed move keeps the bounds at step 1"):
            policy.action(1, way * state)
    for k in range(2):
        z = way * policy.action(k, way * x[able])
        assert ((z == 0) | ((z >= least) & (z > 0) & (z <= (most or np.inf)))).all()
        assert not pack or torch.allclose(z / pack, (z / pack).round())
        assert (z.sum(1) <= (total or np.inf) + 1e-12).all()
        assert ((x[able] + z >= low) & (x[able] + z <= high)).all()


@pytest.mark.slow
def test_a_transfer_stops_at_the_other_accounts_bound():
    problem = rmc.problems.two_accounts(steps=2, x0=(1, 1))
    policy = rmc.solve(problem, effort=0.2)
    x = torch.tensor([[-1.5, 1], [-1.5, 0.005], [50, -30], [-400, 700]], dtype=torch.float64)
    z = policy.action(0, x)
    assert torch.allclose(z[:, 1], (-z[:, 0] - 0.01 - 0.002 * z[:, 0].abs()) * (z[:, 0] != 0))
    assert ((x + z)[:, 1] >= 0).all() and z[1, 0] == 0
    assert (x + z)[0, 1] == pytest.approx(0, abs=1e-6)
    with pytest.raises(rmc.ModelError, match="savings. at -30, beyond its lower bound of 0"):
        rmc.evaluate(problem, None, x0=[50, -30])


@pytest.mark.slow
def test_two_accounts_agree_with_the_grid():
    problem = rmc.problems.two_accounts(steps=2)
    axes = [np.linspace(-7, 7, 57), np.linspace(0, 9, 25)]
    assert abs(rmc.solve_grid(problem, axes=axes).regret(rmc.solve(problem))) < 1e-3


@pytest.mark.slow
def test_a_reserve_with_continuous_noise():
    problem = level(bounds=(lambda t: -0.2 + 0.1 * t, None))
    policy = rmc.solve(problem)
    grid = rmc.solve_grid(problem, axes=[np.linspace(-3, 3, 201)], nodes=801)
    assert abs(grid.regret(policy)) < 1e-3
    found = rmc.certify(problem, policy, effort=0.05)
    assert (
        found.lower - 4 * found.lower_stderr < grid.optimum < found.upper + 4 * found.upper_stderr
    )


def test_tenths_reach_a_bound_that_they_add_up_to():
    problem = rmc.Problem(
        *(rmc.BrownianMotion(0, 0), [rmc.LinearImpulse("up", 1, max_size=0.1)], [0], 10, 10),
        bounds=(lambda t: 1 if t > 8.5 else None, None),
    )
    assert rmc.evaluate(problem, rmc.solve(problem, effort=0.05), paths=2).value == -10


@pytest.mark.slow
@pytest.mark.parametrize("room", [None, 6, 50])
def test_an_empty_store_finds_its_scale(room):
    def step(t, x, demand):
        sold = torch.minimum(x, demand)
        return x - sold, sold - 0.1 * (x - sold)

    for unit in (1e-5, 1e7):
        dynamics = rmc.Transition(step, noise=[4 * unit, 6 * unit])
        order = rmc.LinearImpulse("up", 2 * unit, 0.3, bounds=room and (0, room * unit))
        problem = rmc.Problem(dynamics, [order], [0], 1, 1)
        for answer in (rmc.solve(problem), rmc.solve_grid(problem, points=201)):
            assert float(answer.action(0, [0])) == pytest.approx(6 * unit, rel=0.02)


def test_a_dead_end_names_the_step_the_state_and_the_limit():
    problem = replace(
        refill()[0], x0=[0, 0], horizon=2, steps=2, bounds=(lambda t: [None, 6 * t], None)
    )
    message = (
        r"no allowed move .* at step 1 in state \[.*coordinate 1 at \d, beyond its lower bound of 6"
    )
    for attempt in (rmc.solve, rmc.solve_grid, lambda p: rmc.evaluate(p, None)):
        with pytest.raises(rmc.ModelError, match=message):
            attempt(problem)


@pytest.mark.parametrize(
    "run", [rmc.evaluate, rmc.simulate, lambda p, rule: rmc.solve_grid(p).policy_value(rule)]
)
def test_a_users_rule_that_breaks_a_bound_is_named(run):
    message = r"chose z = \[1.0\] at step 0 in state \[2.0\], .* at 3, beyond its lower bound of 4"
    with pytest.raises(rmc.ModelError, match=message):
        run(shop(low=4)[0], lambda k, x: torch.ones_like(x))


def test_a_state_too_late_for_a_later_bound_is_warned_of():
    policy = solved("a refill")[2]
    with pytest.warns(rmc.SolverWarning, match="no policy is sure .* lower bound of 4"):
        assert policy.action(5, [[0, 0]]).tolist() == [[0, 2]]


def test_noise_with_no_worst_case_is_warned_of():
    dynamics = rmc.Transition(lambda t, x, water: x + water, noise=stats.expon(scale=0.4))
    problem = replace(reservoir()[0], dynamics=dynamics, x0=[13], horizon=2, steps=2)
    with pytest.warns(rmc.SolverWarning) as said:
        rmc.solve(problem, effort=0.1)
    assert any("a rare one can" in str(own.message) for own in said)


STILL = rmc.BrownianMotion(0, 1)


def linear(**rules):
    return lambda: rmc.LinearImpulse("up", **rules)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (linear(min_size=5, max_size=4), "min_size=5 is 5, above max_size=4"),
        (linear(min_size=5, max_total=4), "min_size=5 is 5, above max_total=4"),
        (linear(multiple=[2, 6], max_total=5), "multiple=6 is 6, above max_total=5"),
        (
            linear(min_size=7, max_size=8, multiple=3),
            "min_size=7 and multiple=3 is 9, .*max_size=8",
        ),
        (linear(multiple=2.5, integer=True), "multiple=2.5 contradicts integer=True"),
        (linear(multiple=0), "multiple must be positive"),
        (lambda: level([rmc.LinearImpulse("up", multiple=[1, 2])]), "multiple has 2 entries"),
        (lambda: level(bounds=(2, 1)), "lower 2.0 is above upper 1.0"),
        (lambda: level(bounds=3), r"a pair \(low, high\)"),
        (lambda: rmc.solve(level(bounds=(lambda t: t, 1))), "at t = 1.5 are crossed"),
        (
            lambda: level([rmc.LinearImpulse("up", bounds=(None, 1))], bounds=(2, None)),
            "upper bounds of 1 .* the problem's lower bound of 2",
        ),
        (
            lambda: level([rmc.ResetImpulse(5, lambda t, x: 0)], bounds=(None, 2)),
            "target of 5 .* upper bound of 2",
        ),
        (
            lambda: rmc.solve(level(bounds=(lambda t: -t, None)), stationary=True),
            "change with time",
        ),
        (lambda: rmc.solve(level(discount_rate=-0.01), stationary=True), "has no limit"),
        (lambda: level([rmc.GeneralImpulse(max, effect=max)]), "no coordinate outside its coords"),
        (
            lambda: rmc.solve(
                pair(
                    [
                        rmc.GeneralImpulse(
                            lambda t, x, z: 0, coords=[0], effect=lambda t, x, z: x + 7
                        )
                    ]
                )
            ),
            "effect changes the impulse's own coords",
        ),
        (lambda: rmc.stopping(rmc.GBM([0, 0], 1), max, [1], 1, 1), "x0 has dimension 1"),
        (
            lambda: rmc.solve(rmc.stopping(STILL, lambda t, x: x.T, [1], 1, 1)),
            "payoff returned shape",
        ),
        (lambda: rmc.switching(STILL, [0, 1], np.ones((2, 2)), [0], 1, 1), "zeros on its diagonal"),
        (lambda: rmc.switching(STILL, [0, 1], np.zeros((3, 3)), [0], 1, 1), r"expected \(2, 2\)"),
        (lambda: rmc.switching(STILL, [0, 1], 1, [0], 1, 1, mode=2), "mode must be from 0 to 1"),
        (lambda: rmc.plots.mode_map(solved("stopping")[2]), "made by torch_rmc.switching"),
    ],
)
def test_contradictions_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_stopping_and_switching_speak_their_own_language():
    policy = solved("stopping")[2]
    lines = policy.describe(3).splitlines()
    for rights, line in enumerate(lines, 1):
        edge = float(re.fullmatch(rf"with {rights} rights? left: above (\S+), exercise", line)[1])
        assert policy.action(3, [[edge - 0.1, rights], [edge + 0.1, rights]])[:, 1].tolist() == [
            0,
            -1,
        ]
    drawn = rmc.plots.overview(policy)["exercise_boundary"].axes[0].lines
    assert len(lines) == len(drawn) == 2 and drawn[1].get_ydata()[3] == pytest.approx(edge, abs=0.1)

    policy = solved("switching")[2]
    assert re.search(r"in mode 2: below \S+, switch to mode 0", policy.describe(2))
    modes = rmc.plots.overview(policy)["mode_map"].axes[0].collections[0].get_array()
    assert modes[0, 2] == 0 and modes[-1, 2] == 2

    policy = rmc.solve(rmc.problems.max_call(d=2, steps=3), effort=0.1)
    assert policy.describe(0) == "at the start, hold"
    assert re.search(r"exercise in \S+% of the states, for a payoff of", policy.describe(2))
    assert np.isfinite(rmc.plots.exercise_boundary(policy).lines[0].get_ydata()[2])


@pytest.mark.filterwarnings("ignore:.* no policy is sure")
@pytest.mark.parametrize("name", ["a law, and a step's reward", "packs", "a reservoir"])
def test_the_words_reproduce_the_actions(name):
    policy = solved(name)[2]
    low, high = (int(end) for end in policy.region(1))
    x = np.arange(low, high + 1.0)
    least, most = np.zeros((2, len(x)))
    for phrase in policy.describe(1).split("; "):
        where, how = (
            [float(n) for n in re.findall(r"-?[\d.]+", own)] for own in phrase.split(", ")
        )
        where = [-np.inf, *where] if "below" in phrase else [*where, np.inf]
        rows = (x >= where[0]) & (x <= where[1])
        sizes = [abs(how[0] - x[rows])] if "to" in phrase.split(", ")[1] else how
        least[rows], most[rows] = sizes[0], sizes[-1]
    z = policy.action(1, x)[:, 0].abs().numpy()
    assert z.any() and ((least <= z) & (z <= most)).all()


@pytest.mark.slow
def test_the_command_takes_a_stated_model(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(
        "from stated import *\nproblem = CASES['packs and a reserve']()[0]"
    )
    (tmp_path / "states.csv").write_text("1\n")
    assert main(["solve", "model.py", "--out", "run", "--no-tensorboard", "--paths", "256"]) == 0
    assert "gain over forced moves" in capsys.readouterr().out
    assert main(["certify", "run", "--effort", "0.02", "--no-figures"]) == 0
    assert main(["act", "run", "--step", "5", "states.csv"]) == 0
    assert capsys.readouterr().out.splitlines()[-1] == "1,act,5,6"
    (tmp_path / "states.csv").write_text("17\n")
    assert main(["act", "run", "--step", "5", "states.csv"]) != 0
    assert "beyond its upper bound of 16" in capsys.readouterr().err
