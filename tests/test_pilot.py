"""The pilot, and the plan that it starts from, against exact answers."""

import random
from dataclasses import replace

import pytest
import safetensors.torch
import scoreboard
import stored
import torch
from coupled import awkward, chains, money, others
from models import assert_same_actions
from scipy import stats

import torch_rmc as rmc
from torch_rmc._model.decision import project
from torch_rmc._model.model import Model
from torch_rmc._runs.solve import checked_recipe
from torch_rmc._solver.pilot.opening import steady_sizes
from torch_rmc._solver.pilot.programme import programmed
from torch_rmc._solver.pilot.training import Pilot
from torch_rmc._solver.pilot.z_labels import z_labels
from torch_rmc._surrogates.soap import Soap

TRADING = others.trading(assets=2, steps=5)
unwarned = pytest.mark.filterwarnings("error::torch_rmc.SolverWarning")


@pytest.fixture(scope="module")
def trader():
    return rmc.solve(TRADING.problem, effort=0.3)


@pytest.mark.slow
@pytest.mark.xdist_group("trader")
@unwarned
def test_trading_against_riccati(trader, tmp_path):
    assert TRADING.regret(trader) < 3e-3 and trader.diagnostics.passes == 1
    assert trader.diagnostics.value_gap == pytest.approx(
        0, abs=0.03 * trader.diagnostics.simulated_value
    )
    trader.save(tmp_path / "policy")
    assert_same_actions(trader, rmc.Policy.load(tmp_path / "policy", TRADING.problem))
    trader.export(tmp_path / "rule.pt2", 2)
    x = rmc.simulate(TRADING.problem, trader).states[:, 2]
    exported = torch.export.load(tmp_path / "rule.pt2").module()(x)
    assert torch.allclose(exported, trader.action(2, x), atol=1e-5)


@pytest.mark.slow
@pytest.mark.xdist_group("trader")
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")
def test_it_goes_on_from_a_similar_policy(trader):
    """With this little effort, one from nothing falls far short."""
    warm, cold = (rmc.solve(TRADING.problem, effort=0.002, initial=i) for i in (trader, None))
    assert TRADING.regret(warm) < TRADING.regret(trader) + 3e-3 < TRADING.regret(cold)


@pytest.mark.parametrize(
    ("more", "smooth"),
    [
        (lambda x, z: -0.1 * z.abs().sum(1), True),
        (lambda x, z: -0.1, True),
        (lambda x, z: -0.1 * (z != 0).sum(1), True),
        (lambda x, z: -0.1 * z.abs().sum(1).mul(4).floor(), False),
        (lambda x, z: z[:, 0] * (x[:, 2] > 0), False),
        (lambda x, z: -z.detach().square().sum(1), False),
    ],
    ids=["a kink", "a fixed cost", "item costs", "costs in steps", "a jump", "no gradient"],
)
def test_autograd_is_trusted_only_where_it_sees_all_but_the_fees(more, smooth):
    (trade,) = TRADING.problem.impulses
    dearer = replace(trade, reward=lambda t, x, z: trade.reward(t, x, z) + more(x, z))
    recipe = checked_recipe(replace(TRADING.problem, impulses=[dearer]))
    assert recipe.piloted == recipe.differentiable == smooth


def test_steps_of_a_cost_are_seen_in_an_order_slot():
    assert checked_recipe(others.by_the_truck().problem).differentiable is False


@pytest.mark.slow
@unwarned
def test_differences_stand_in_for_gradients(monkeypatch):
    monkeypatch.setattr("torch_rmc._solver.planning._FAIR_EFFORT", 1)  # so that no sweep follows
    case = others.long_lead(2, 6, blind=True)
    assert abs(case.regret(rmc.solve(case.problem, effort=0.3))) < 5e-3


@pytest.mark.slow
@unwarned
def test_sweeps_follow_a_pilot_that_had_no_gradients():
    case = others.whole_units(1, 3)
    policy = rmc.solve(case.problem, effort=0.05)
    assert policy.diagnostics.passes > 1 and abs(case.regret(policy)) < 5e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")  # the effort is low
def test_an_overdraft_is_covered_from_the_account_that_is_dear_to_hold():
    """Either transfer has the same fee. To swap one for the other takes two gates at once."""
    policy = rmc.solve(replace(money.treasury().problem, horizon=3, steps=3), effort=0.2)
    first, second, third = policy.action(1, [[5, -1, 2.5]])[0].tolist()
    assert first == 0 and second == pytest.approx(-third) and 1 < second < 2.5


@pytest.mark.slow
def test_a_tiny_effort_is_quick_and_says_that_it_fell_short():
    with pytest.warns(rmc.SolverWarning, match="Raise effort"):
        policy = rmc.solve(money.accounts(20).problem, effort=0.003)
    assert policy.diagnostics.passes == 1


@pytest.mark.slow
@unwarned
def test_a_lead_time_with_a_fee():
    case = others.long_lead(lead=2, steps=6)
    assert abs(case.regret(rmc.solve(case.problem, effort=0.3))) < 3e-3


@pytest.mark.slow
@unwarned
def test_accounts_with_a_fee_each():
    case = money.accounts(4, steps=6)
    assert case.regret(rmc.solve(case.problem, effort=0.3)) < 3e-3


@pytest.mark.long
@unwarned
def test_a_stationary_chain_sheds_a_cheap_stock():
    """Early rounds can overstock the top a hundredfold, at a cost that hardly shows."""
    case = scoreboard.long_run("serial", -10.701, shortage=39)
    assert case.regret(rmc.solve(case.problem, stationary=True, seed=7)) < 0.008


@pytest.fixture(scope="module")
def steady():
    case = awkward.steady_demand()
    return case, rmc.solve(case.problem, effort=0.6)


@pytest.mark.slow
@pytest.mark.xdist_group("steady")
@unwarned
def test_a_steady_demand_behind_a_plant(steady):
    case, policy = steady
    assert case.regret(policy) < 5e-3


@pytest.mark.slow
@pytest.mark.xdist_group("steady")
def test_a_chain_makes_up_for_a_shock_at_once(steady):
    """The plant's order takes a period. Then the backlog is gone, and no more is ordered."""
    case, policy = steady
    run = rmc.backtest(case.problem, policy, [[750, 30_000, *[750] * 6]])
    assert run.states[0, 2:4, 0].max() < -29_000 and run.states[0, 5:, :2].abs().max() < 1500


@pytest.mark.slow
@unwarned
def test_lots_that_cover_several_periods_are_found():
    """Ordering in every period is a peak of its own, which loses 9%."""
    case = chains.in_a_row([0, 1], [1, 0.3], 9, 30, 40, 2, 6, [40, 40], paths=2000)
    assert case.regret(rmc.solve(case.problem, effort=0.3)) < 0.01


@pytest.mark.slow
@unwarned
def test_a_first_order_that_noise_makes_urgent_is_not_put_off():
    """The start just covers the calm path if the first order waits a period. That loses 3%."""
    case = chains.in_a_row([1, 3], [1, 0.4], 19, 80, 40, 4, 10, [80, 120], paths=2000)
    assert case.regret(rmc.solve(case.problem, effort=0.3)) < 0.01


@pytest.mark.slow
def test_a_pilot_needs_no_memory_for_a_sweep(monkeypatch, tmp_path):
    (tmp_path / "cap").write_text("2000000000\n"), (tmp_path / "none").write_text("max\n")
    monkeypatch.setattr("torch_rmc._runtime.memory._CONTAINER", [*tmp_path.iterdir()])
    problem = rmc.problems.depot(shops=20, steps=3)
    assert checked_recipe(problem).piloted
    with pytest.raises(ValueError, match="a design of .* the limit here is 1.0 GB"):
        rmc.solve(problem, z_hat=False)
    with pytest.raises(ValueError, match="a round of .* the limit here is 1.0 GB"):
        rmc.solve(problem, effort=1000)


@pytest.mark.parametrize("make", [awkward.shared_depot, awkward.two_packs, awkward.large_demand])
@unwarned
def test_a_known_demand_is_met_exactly(make):
    case = make()
    assert case.regret(rmc.solve(case.problem)) == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")  # the effort is low
@pytest.mark.parametrize(
    "case", [awkward.transport, awkward.shared_depot, lambda: chains.known(304)]
)
def test_a_plan_with_no_noise_is_as_good_as_a_programme(case):
    problem, regret, *_ = case()
    assert regret(rmc.solve(problem, surrogate="mlp", effort=0.1)) == pytest.approx(0, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("mean", [0.01, 5, 750, 1000, 1e5])
def test_the_first_sizes_suit_the_demand_in_any_units(mean):
    start = [2 * mean, 3 * mean]
    case = chains.in_a_row([1, 3], [1, 0.4], 19, 2 * mean, mean, mean / 4, 16, start)
    recipe = checked_recipe(case.problem)
    sizes = steady_sizes(recipe.trial.simple, recipe.model.moves[0], range(16)) / mean
    assert sizes.min() > 0.5 and sizes.max() < 8


@pytest.mark.parametrize("seed", range(8))
def test_the_programme_of_a_network_agrees_with_its_table(seed):
    rng = random.Random(seed)
    shop = rmc.Stock(rng.randint(0, 3), 1, rng.randint(1, 3), 7, rng.random() < 0.5, 8)
    routes = [
        rmc.Route(None, "depot", rng.randint(0, 1), rng.randint(0, 6), 0.5, rng.choice([None, 2])),
        rmc.Route("depot", "shop", 1, rng.randint(0, 3), max_size=rng.choice([None, 3])),
    ]
    stocks = {"depot": rmc.Stock(rng.randint(0, 4), 0.3, capacity=6), "shop": shop}
    problem = rmc.supply_chain(stocks, routes, 4, rng.choice([0, 0.1]))
    problem = replace(problem, x0=[*problem.x0[:-1], rng.randint(0, 2)])
    exact = rmc.solve(problem, surrogate="table").diagnostics.network_value
    assert programmed(Model(problem), torch.zeros(4, 1).double()).optimum == pytest.approx(
        exact, rel=1e-4
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")  # the effort is low
def test_a_reward_that_the_programme_cannot_see_counts():
    """The shop sells 10, and is paid to keep 30 more."""
    plain = chains.in_a_row([0, 0], [1, 0.3], 9, 5, 10, 1e-3, 3, [0, 0]).problem
    problem = replace(plain, running_reward=lambda t, x: -9 * (x[:, 0] - 40).abs())
    assert rmc.simulate(problem, rmc.solve(problem, effort=0.1), paths=2).states[0, 2, 0] > 28


@pytest.mark.parametrize("lead", [0, 1, 2])
def test_a_backlog_far_beyond_a_table_is_cleared(lead):
    shop = rmc.Stock(holding=1, demand=stats.randint(1, 4), shortage=9)
    problem = rmc.supply_chain({"shop": shop}, [rmc.Route(None, "shop", lead, unit_cost=1)], 8)
    run = rmc.backtest(problem, rmc.solve(problem), [[2, 60, *[2] * 6]])
    before, at_once, after, later = run.impulses[0].sum(1)[1:5].tolist()
    assert at_once >= 57 and [before, at_once + after, later] == [2, 62, 2]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")
def test_a_stopped_pilot_ends_as_an_unbroken_one(tmp_path, monkeypatch):
    problem, options = others.long_lead(lead=1, steps=4).problem, {"effort": 0.005}
    unbroken, round_, rounds = rmc.solve(problem, **options), Pilot.round, []

    def stopping(pilot):
        rounds.append(pilot.done)
        earned = round_(pilot)
        if len(rounds) == 4:
            raise KeyboardInterrupt
        return earned

    monkeypatch.setattr(Pilot, "round", stopping)
    with pytest.raises(KeyboardInterrupt):
        rmc.solve(problem, checkpoint=tmp_path, **options)
    assert_same_actions(unbroken, rmc.solve(problem, checkpoint=tmp_path, **options))
    assert rounds[:6] == [0, 1, 2, 3, 3, 4]


@pytest.mark.slow
@unwarned
def test_a_step_that_forgets_the_state():
    """The best move undoes the last draw, at half its square in place of all of it."""
    undo = rmc.GeneralImpulse(lambda t, x, z: -z.square().sum(1), -9, 9)
    draws = rmc.Transition(lambda t, x, noise: noise, 4)
    problem = rmc.Problem(draws, [undo], [1] * 4, 2, 2, 0, lambda t, x: -x.square().sum(1))
    policy = rmc.solve(problem, effort=0.05)
    assert rmc.evaluate(problem, policy, paths=4096).value == pytest.approx(-4, rel=0.01)


@pytest.mark.slow
def test_it_takes_the_shape_that_is_asked_for(tmp_path):
    mlp = rmc.MLP(width=5, depth=3, activation="tanh")
    rmc.solve(TRADING.problem, surrogate=mlp, effort=0.03).save(tmp_path / "policy")
    stored = safetensors.torch.load_file(tmp_path / "policy")
    assert stored["rules.0.q.layers"].tolist() == [4, 1, 5, 3, 0, 1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")  # the effort is low
def test_an_order_reaches_its_target_from_a_state_that_is_rare():
    """A second impulse rules out the echo that serves one move beyond the region."""
    both = [rmc.LinearImpulse("up", 1, coords=pair) for pair in ([0, 1], [2, 3])]
    problem = rmc.Problem(
        rmc.BrownianMotion([-1] * 4, 0.3), both, [0] * 4, 3, 3, 0, lambda t, x: -x.square().sum(1)
    )
    x = torch.tensor([[-1.0, -1, -1, -1], [-1, -12, -1, -1]])
    targets = x + rmc.solve(problem, effort=0.04).action(1, x)
    assert checked_recipe(problem).piloted and targets.abs().max() < 1.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")  # the effort is low
def test_a_simulator_in_numpy_is_piloted_by_differences():
    def step(t, x, noise):
        return torch.from_numpy(x.numpy() - 5 + 1.5 * noise.numpy())

    case = others.long_lead(1, 4, step=step)
    problem = case.problem
    assert checked_recipe(problem).piloted
    policy = rmc.solve(problem, effort=0.04)
    assert policy.diagnostics.passes == 1 and abs(case.regret(policy)) < 0.01


@pytest.mark.slow
def test_a_surrogate_that_falls_far_behind_its_pilot_is_kept_with_a_warning():
    class Flat(rmc.MLP):
        def fit(self, sample, previous):
            return super().fit(replace(sample, y=0 * sample.y, slopes=None), previous)

    case = others.long_lead(1, 6)
    with pytest.warns(rmc.SolverWarning) as said:
        policy = rmc.solve(case.problem, surrogate=Flat(), effort=0.03)
    assert any("the pilot's policy would earn" in str(each.message) for each in said)
    assert case.regret(policy) > 0.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")  # the effort is low
def test_a_network_of_ones_own_moves_by_the_pilots_z_hat(tmp_path):
    problem, own = chains.long_chain(8).problem, rmc.Network(stored.own_network)
    pilots, policy = (rmc.solve(problem, surrogate=s, effort=0.03) for s in ("auto", own))
    x = rmc.simulate(problem, pilots, paths=64).states[:, 2]
    assert torch.allclose(policy.action(2, x), pilots.action(2, x), atol=0.1)
    policy.save(tmp_path / "policy")
    loaded = rmc.Policy.load(tmp_path / "policy", problem, surrogate=own)
    assert torch.equal(loaded.q(2, x), policy.q(2, x)) and policy.diagnostics.passes > 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")  # the effort is low
def test_empty_pipelines_are_filled_after_few_rounds():
    case = chains.long_chain(20)
    assert case.regret(rmc.solve(case.problem, effort=0.02)) < 0.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")  # the effort is low
def test_sweeps_take_over_where_the_pilots_moments_overflow(monkeypatch):
    usual = Soap.moments
    monkeypatch.setattr(Soap, "moments", lambda soap: [each * 1e30 * 1e30 for each in usual(soap)])
    case = others.long_lead(1, 3)
    assert case.regret(rmc.solve(case.problem, effort=0.04)) < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")  # the effort is low
def test_targets_are_found_without_selling_what_is_not_there():
    growth = rmc.Transition(lambda t, x, e: x + (1 + x.sqrt()) * (0.2 * e).exp(), 4)
    sale = rmc.LinearImpulse("down", 1, -1, bounds=(0, None))
    problem = rmc.Problem(growth, [sale], [0] * 4, 31, 31, 0.1, lambda t, x: -0.02 * (x * x).sum(1))
    assert rmc.solve(problem, effort=0.002).diagnostics.passes == 1  # no sweep took over


def test_a_model_that_refuses_the_probe_is_left_to_sweeps(monkeypatch):
    def refused(*given):
        raise rmc.ModelError("no such state")

    problem = others.long_lead(1, 4).problem
    assert checked_recipe(problem).piloted
    monkeypatch.setattr("torch_rmc._solver.recipe.probe", refused)
    assert not checked_recipe(problem).piloted


def test_an_empty_depot_gives_its_next_unit_to_one_shop_alone():
    """Else each step would multiply the paths' gradients by the number of shops."""
    model = Model(rmc.problems.depot(shops=9, steps=2))
    x = (model.x0 * (torch.arange(model.dim) > 0))[None].requires_grad_()
    shipped = project(model.moves[0], 0, x, torch.full((1, 10), 3.0, dtype=x.dtype))[0, 1:]
    assert float(torch.autograd.grad(shipped.sum(), x)[0][0, 0]) == pytest.approx(1)


@pytest.mark.slow
def test_parts_trade_their_shares_of_a_limit():
    """Two fill up in the order of their prices, and the third gets nothing."""
    parts = [rmc.LinearImpulse("up", 0, 1, coords=[i], max_size=1.5) for i in range(3)]
    problem = rmc.Problem(
        *(
            rmc.BrownianMotion([0] * 3, 1),
            [rmc.together(*parts, limit=lambda t, x, z: z.sum(1) - 2.5)],
        ),
        *([0] * 3, 1, 1),
        terminal_reward=lambda x: x @ x.new_tensor([12, 6, 3.5]),
    )
    sold = rmc.solve(problem, effort=0.3).action(0, [problem.x0])[0]
    assert sold.tolist() == pytest.approx([1.5, 1, 0], abs=0.05)


@pytest.mark.long
def test_a_chain_keeps_the_timing_of_its_plan():
    case = chains.serial(506)
    assert case.regret(rmc.solve(case.problem, seed=500)) < 0.01


@pytest.mark.long
def test_a_first_order_is_not_brought_forward_for_a_cheap_shortage():
    case = chains.serial(1241)
    assert case.regret(rmc.solve(case.problem)) < 0.003  # a period too soon loses 1.3%


@pytest.mark.long
def test_a_planned_order_is_not_split():
    case = chains.serial(957)
    assert case.regret(rmc.solve(case.problem, seed=930)) < 0.01  # two orders lose 13%


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_rmc.SolverWarning")  # the effort is low
def test_a_held_pilot_keeps_the_plans_timing_against_false_gains(monkeypatch):
    def eager(actor, *rest):
        aim, weight = z_labels(actor, *rest)
        return aim.masked_fill(actor.gates, 1), weight

    monkeypatch.setattr("torch_rmc._solver.pilot.training.z_labels", eager)
    problem = chains.in_a_row([0, 1], [1, 0.1], 9, 80, 40, 0.4, 4, [40, 40]).problem
    policy = rmc.solve(problem, effort=0.1)
    orders = rmc.simulate(problem, policy, paths=64).impulses[:, :, -1] > 0
    assert policy.diagnostics.passes > 1 and (orders.sum(1) == 1).all()
