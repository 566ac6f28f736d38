"""Models on a lattice: the table, the default solver and the true loss, against brute force."""

import math
import pickle
from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest
import torch
from coupled import lattices, others
from exact import Chain
from hypothesis import given, settings
from hypothesis import strategies as st
from models import assert_same_actions
from scipy import stats

import torch_rmc as rmc
from torch_rmc._model.keys import Keys, StateIndex

pytestmark = pytest.mark.filterwarnings("error::torch_rmc.SolverWarning")
MODELS = {
    "maintenance": {"life": 4, "steps": 6},
    "dual_sourcing": {},
    "one_machine": {"room": 6, "steps": 5},
    "warehouse": {"room": 4, "top": 8, "steps": 5},
    "bicycles": {"docks": 5, "steps": 4},
    "fishery": {"room": 10, "steps": 5},
}


@cache
def model(name):
    return getattr(lattices, name)(**MODELS[name])


@cache
def policy_for(name, surrogate):
    return rmc.solve(model(name).problem, stationary=model(name).stationary, surrogate=surrogate)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_table_is_exact(name):
    exact, policy = model(name), policy_for(name, "table")
    figures = policy.diagnostics
    value = figures.average_reward if exact.stationary else figures.network_value
    assert value == pytest.approx(exact.optimum(), rel=1e-7)
    assert abs(exact.regret(policy)) < 1e-7 and figures.cut_off is None


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_networks_are_all_but_exact(name):
    assert model(name).regret(policy_for(name, "mlp")) < 1e-5


@pytest.mark.slow
def test_the_default_is_a_modest_table_and_else_networks(tmp_path, monkeypatch):
    exact = model("fishery")
    policy = rmc.solve(exact.problem, checkpoint=tmp_path / "run")
    assert (
        policy.diagnostics.table_states == policy_for("fishery", "table").diagnostics.table_states
    )
    assert "table" in repr(rmc.solve(exact.problem, checkpoint=tmp_path / "run"))
    with pytest.raises(rmc.StorageError, match="surrogate=auto, which took the table"):
        rmc.solve(exact.problem, surrogate="mlp", checkpoint=tmp_path / "run")
    monkeypatch.setattr("torch_rmc._solver.tabulated._MODEST_STATES", 10)
    assert_same_actions(rmc.solve(exact.problem), policy_for("fishery", "mlp"), exact.grid)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 4])
def test_the_network_serves_where_the_sites_run_out(seed):
    exact = lattices.one_machine(steps=10)  # 10,125 states, for 800 sites
    policy = rmc.solve(exact.problem, surrogate="mlp", effort=0.05, seed=seed)
    assert exact.regret(policy) < 5e-3


@pytest.mark.slow
def test_moves_too_many_to_list_are_searched(monkeypatch):
    monkeypatch.setattr("torch_rmc._solver.sweep.summing.workload._MOST_LISTED", 8)
    exact = model("warehouse")
    policy = rmc.solve(exact.problem, surrogate=rmc.MLP(branches=8))  # which the pilot has none of
    assert exact.regret(policy) < 3e-3  # a search can end on a lesser peak


@pytest.mark.slow
@pytest.mark.parametrize("surrogate", ["mlp", "table"])
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")  # of states between the values
def test_a_lattice_policy_is_stored_whole(surrogate, tmp_path):
    exact, policy = model("one_machine"), policy_for("one_machine", surrogate)
    policy.save(tmp_path / "policy")
    for again in (
        rmc.Policy.load(tmp_path / "policy", exact.problem),
        pickle.loads(pickle.dumps(policy)),
    ):
        assert_same_actions(policy, again, exact.grid[::7])
        assert again.diagnostics == policy.diagnostics


@pytest.mark.slow
@pytest.mark.parametrize("surrogate", [pytest.param("mlp", marks=pytest.mark.long), "table"])
def test_a_lattice_rule_is_exported(surrogate, tmp_path):
    exact, policy = model("dual_sourcing"), policy_for("dual_sourcing", surrogate)
    policy.export(tmp_path / "rule.pt2")
    x = rmc.simulate(exact.problem, policy, paths=50).states[:, 9]
    exported = torch.export.load(tmp_path / "rule.pt2").module()
    assert torch.equal(exported(x), policy.action(0, x))
    if surrogate == "table":
        with pytest.raises(RuntimeError, match="the table lacks a state"):
            exported(x + 0.5)


@pytest.mark.slow
def test_an_order_is_placed_five_periods_before_it_is_wanted():
    case = others.late_demand()
    assert case.regret(rmc.solve(case.problem)) == 0


@pytest.mark.slow
def test_lost_sales_against_its_optimum():
    """The gallery's demand is hidden in a normal noise, and its orders have no limit."""
    problem = rmc.problems.lost_sales(lead_time=2)
    chain, policy = Chain(problem, [40, 20], 20), rmc.solve(problem, stationary=True)
    assert chain.value() == pytest.approx(-4.40, abs=0.005)  # Zipkin (2008)
    assert chain.value(policy) == pytest.approx(chain.value(), rel=1e-4)
    assert policy.diagnostics.average_reward == pytest.approx(chain.value(), rel=1e-3)


def test_endless_states_are_cut_off_where_nothing_is_lost(tmp_path):
    problem, options = rmc.problems.inventory(), {"stationary": True, "surrogate": "table"}
    policy = rmc.solve(problem, checkpoint=tmp_path / "run", **options)
    assert policy.diagnostics.average_reward == pytest.approx(-35.022, abs=1e-3)
    (band,), ((low, high),) = policy.boundaries().bands[0], policy.diagnostics.cut_off
    assert (band.trigger, band.target) == (6, 40) and low < 6 and high > 40
    with pytest.warns(rmc.SolverWarning, match="1 of 2 states are not in the table"):
        assert policy.action(0, [[0], [-1000]]).tolist() == [[40], [1040]]
    resumed = rmc.solve(problem, checkpoint=tmp_path / "run", **options).diagnostics
    assert replace(resumed, solve_seconds=0) == replace(policy.diagnostics, solve_seconds=0)


def test_a_table_that_is_cut_short_says_so():
    walk = rmc.Transition(lambda t, x, step: x + step, noise=stats.randint(-1, 2))
    problem = rmc.Problem(
        walk, [rmc.LinearImpulse("up", integer=True)], [0], 3, 3, 0, lambda t, x: x
    )
    with pytest.warns(rmc.SolverWarning, match="cut off where the policy is"):
        rmc.solve(problem, surrogate=rmc.Table(max_states=1000))


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (rmc.problems.investment(), {}, "moves by any amount"),
        (rmc.problems.swing(), {}, "factor.* does not keep to a few separate values"),
        (rmc.problems.lost_sales(), {"surrogate": rmc.Table(10)}, "Raise Table.max_states"),
        (rmc.problems.inventory(), {"lookahead": 2}, "takes no design, lookahead"),
    ],
)
def test_what_a_table_cannot_serve_is_refused(problem, options, cause):
    with pytest.raises(ValueError, match=cause):
        rmc.solve(problem, **{"surrogate": "table"} | options)


@pytest.mark.long
def test_whole_orders_that_always_pay_are_unbounded():
    walk = rmc.Transition(lambda t, x, step: x + step, noise=stats.randint(-1, 2))
    problem = rmc.Problem(
        walk, [rmc.LinearImpulse("up", integer=True)], [0], 2, 2, 0, lambda t, x: x
    )
    with pytest.raises(rmc.UnboundedError):
        rmc.solve(problem, effort=0.05)


def test_a_nan_is_refused_every_time():
    costly = replace(
        rmc.problems.inventory(steps=2),
        running_reward=lambda t, x: -((500 - x).sqrt() ** 2) - 2 * x.abs(),
    )
    policy = rmc.solve(costly)
    for _ in range(2):
        with pytest.raises(rmc.ModelError, match="running_reward returned NaN"):
            rmc.simulate(costly, policy, x0=[600])


@pytest.mark.slow
def test_the_command_solves_by_a_table(run):
    Path("states.csv").write_text("0\n")
    code, out, _ = run("solve inventory --set steps=6 --surrogate table --out run --paths 256")
    assert code == 0 and "states in the table" in out
    assert run("act run --step 0 states.csv")[1].splitlines()[-1] == "0,act,40,40"


@pytest.mark.parametrize("surrogate", ["mlp", "table"])
def test_a_full_load_at_the_limit_is_seen(surrogate):
    """Small orders pay, so nothing presses towards the one size that pays far more."""

    def step(t, x, demand):
        return (x - demand).relu(), (5 * x.minimum(demand) - 0.2 * x)[:, 0]

    order = rmc.GeneralImpulse(lambda t, x, z: 400.0 * (z[:, 0] == 200) - 1, 0, 200, integer=True)
    problem = rmc.Problem(rmc.Transition(step, noise=stats.binom(4, 0.5)), [order], [0], 3, 3)
    policy = rmc.solve(problem, surrogate=surrogate)
    assert rmc.simulate(problem, policy).impulses.unique().tolist() == [200]


@pytest.mark.slow
def test_a_table_that_an_order_could_leap_past_says_what_was_searched():
    problem = rmc.problems.lost_sales(mean_demand=1, steps=8)
    unlimited = rmc.certify(problem, policy := rmc.solve(problem), effort=0.25)
    assert unlimited.gap < 1e-4 and "order from 0 to 1000" in unlimited.method
    limited = rmc.certify(rmc.problems.lost_sales(mean_demand=1, steps=8, max_order=6), policy)
    assert limited.kind == "bound" and "a table of" in limited.method and limited.gap < 1e-4


def test_one_holiday_among_the_steps_is_seen():
    def step(t, x, coin):
        sold = x.minimum(2 * coin * (t == 17))
        return x - sold, (10 * sold - x)[:, 0]

    order = rmc.LinearImpulse("up", 1, integer=True, bounds=(0, 5))
    problem = rmc.Problem(rmc.Transition(step, noise=stats.bernoulli(0.5)), [order], [0], 19, 19)
    value = rmc.solve(problem, surrogate="table").diagnostics.network_value
    assert value == pytest.approx(-1 - 2 + (20 - 2) / 2)


def test_the_certificate_gives_the_true_loss_in_four_dimensions():
    exact, policy = model("maintenance"), policy_for("maintenance", "mlp")

    def renew_the_failed(k, x):
        return -x * (x == 4)

    own = rmc.certify(exact.problem, policy)
    assert own.kind == "bound" and own.gap < 1e-6 and "625 states" in own.method
    poor = rmc.certify(exact.problem, renew_the_failed, using=policy)
    earns = exact.value(type("Rule", (), {"action": staticmethod(renew_the_failed)}))
    assert (poor.lower, poor.upper) == pytest.approx((earns, exact.optimum()), rel=1e-8)
    assert poor.gap > 0.01 and poor.lower_stderr == poor.upper_stderr == 0


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 2**31), st.integers(1, 6), st.sampled_from([1, 0.1, 2500]))
def test_an_index_gives_each_state_one_number(seed, dim, gap):
    generator, origin = torch.Generator().manual_seed(seed), torch.full((dim,), math.pi).double()
    index, seen = StateIndex(Keys.of(origin, 0 * origin + gap)), {}
    for count in (1, 40, 900):
        cells = torch.randint(-6, 7, (count, dim), generator=generator)
        numbers = index.add(origin + gap * cells.double())
        assert [
            seen.setdefault(tuple(c), n)
            for c, n in zip(cells.tolist(), numbers.tolist(), strict=True)
        ] == numbers.tolist()
        assert torch.allclose(index.states[numbers], origin + gap * cells.double())
    assert sorted(seen.values()) == list(range(len(index)))
