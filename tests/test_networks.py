"""Supply networks, in Python and from two tables."""

import json
from dataclasses import replace
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
import torch
from coupled import chains, others
from depots import Echelon
from scipy import stats

import torch_rmc as rmc
from torch_rmc._command.inputs import read_network
from torch_rmc._command.main import _parser
from torch_rmc._command.networks import network
from torch_rmc._runs.run import Run
from torch_rmc._runs.solve import checked_recipe

STOCKS = (
    "name,start,holding,demand,shortage,lost,capacity\ndepot,4,0.25,,,,8\nshop,1,0.5,{},9,yes,5\n"
)
STOCKS = STOCKS.format('"binom(3, 0.5)"')
ROUTES = "source,target,lead_time,fixed_cost,max_size\n,depot,1,3,6\ndepot,shop,0,1.5,\n"


def small(steps=4):
    shop = rmc.Stock(1, 0.5, stats.binom(3, 0.5), 9, lost=True, capacity=5)
    routes = [rmc.Route(None, "depot", 1, 3, max_size=6), rmc.Route("depot", "shop", 0, 1.5)]
    return rmc.supply_chain({"depot": rmc.Stock(4, 0.25, capacity=8), "shop": shop}, routes, steps)


def test_a_period_ships_then_sells_then_pays():
    stocks = {"depot": rmc.Stock(5, 0.1), "shop": rmc.Stock(1, 1, demand=2, shortage=7)}
    problem = rmc.supply_chain(stocks, [rmc.Route("depot", "shop", 2, 3, 0.5)], 4)
    run = rmc.simulate(problem, lambda k, x: x.new_tensor([[-4, 0, 0, 4]]) * (k == 0), paths=1)
    assert run.states[0, :, 1].tolist() == [1, -1, 1, -1, -3] and run.impulse_rewards[0, 0] == -5
    assert run.running_rewards[0].tolist() == pytest.approx([-7.1, -21.1, -7.1, -21.1])
    with pytest.raises(rmc.ModelError, match="none of the problem's impulses allows"):
        rmc.simulate(problem, lambda k, x: x.new_tensor([[-6, 0, 0, 6]]), paths=1)


@pytest.mark.slow
@pytest.mark.parametrize(("lead", "optimum"), [(2, 23.0714), (3, 24.3356)])
def test_dual_sourcing(lead, optimum):
    policy = rmc.solve(rmc.problems.dual_sourcing(lead_time=lead), stationary=True)
    assert policy.diagnostics.average_reward == pytest.approx(-optimum, abs=2e-3)
    assert "from outside to stock with a lead time of 0 ships in" in policy.describe()


def test_decide_has_a_column_for_each_route():
    policy = rmc.solve(small(), surrogate="table")
    table = policy.decide(0, pd.DataFrame({"depot": [4], "shop": [1], "depot_due_1": [0]}))
    assert table["depot_to_shop"][0] == table["shop_change"][0] == -table["depot_change"][0] > 0
    assert table["outside_to_depot"][0] == table["depot_due_1_change"][0]


@pytest.mark.long
def test_a_depot_beats_a_tuned_echelon_rule_and_is_stored_and_exported(tmp_path):
    problem = rmc.problems.depot(steps=8)
    policy = rmc.solve(problem, effort=0.4)
    found = rmc.compare(problem, policy, Echelon(problem, 3).tuned(64), paths=1024)
    assert found.difference > 3 * found.stderr
    x = rmc.simulate(problem, policy).states[:, 3]
    z = policy.action(3, x)
    assert (z == z.round()).all() and (x + z >= 0).all() and z.any()
    policy.save(tmp_path / "p")
    assert torch.equal(rmc.Policy.load(tmp_path / "p", rmc.problems.depot(steps=8)).action(3, x), z)
    with pytest.raises(rmc.StorageError, match="reward of impulses"):
        rmc.Policy.load(tmp_path / "p", rmc.problems.depot(steps=8, trip_cost=3))
    policy.export(tmp_path / "rule.pt2", 3)
    assert torch.equal(torch.export.load(tmp_path / "rule.pt2").module()(x), z)


@pytest.mark.slow
def test_a_network_from_two_tables(run):
    Path("stocks.csv").write_text(STOCKS)
    Path("routes.csv").write_text(ROUTES)
    code, out, _ = run(
        "solve supply_chain --stocks stocks.csv --routes routes.csv --set steps=4 --out r"
    )
    assert code == 0 and "the route from depot to shop ships in" in out
    Path("stocks.csv").unlink()
    assert (
        run("certify r --no-figures")[0]
        == run("solve supply_chain --out r --resume --no-figures")[0]
        == 0
    )
    optimum = rmc.solve(small(), surrogate="table").diagnostics.network_value
    assert json.loads(Path("r/summary.json").read_text())["value"] == pytest.approx(
        optimum, rel=5e-3
    )
    Path("now.csv").write_text("depot,shop,depot_due_1\n4,0,0\n")
    header, row = (line.split(",") for line in run("act r --step 1 now.csv")[1].splitlines())
    assert header[-2:] == ["outside_to_depot", "depot_to_shop"] and row[-1] == row[5] != "0"


def settings_of(stocks, routes, tmp_path):
    for name, content in (("s", stocks), ("r", routes)):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    words = ["solve", "supply_chain", "--stocks", tmp_path / "s", "--routes", tmp_path / "r"]
    return read_network("supply_chain", _parser().parse_args(map(str, words)))


def test_tables_as_a_spreadsheet_saves_them(tmp_path):
    plain = settings_of(STOCKS, ROUTES, tmp_path)
    stocks = (
        "Our stocks\r\n\r\n Name;Start;Holding (€);Demand;Shortage;Lost;Capacity;Note\r\n"
        "depot;4;0,25 €;;;;8;main\r\n;;;;;;;\r\nshop;1;0,5;binom(3, 0.5);9;TRUE;5\r\n"
    )
    book = openpyxl.Workbook()
    rows = [
        ["Source", "Target", "Lead time", "Fixed cost", "Max size"],
        ["outside", "Depot", 1, 3, 6],
    ]
    for row in [*rows, ["depot", "shop", 0, 1.5]]:
        book.active.append(row)
    book.save(tmp_path / "r.xlsx")
    assert (
        settings_of(stocks.encode("cp1252"), (tmp_path / "r.xlsx").read_bytes(), tmp_path) == plain
    )
    assert network(**plain, steps=4).impulses == small().impulses


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("holding", "holdng", "line 1: unknown column 'holdng'. Did you mean 'holding'"),
        ("0.25", "some", "line 2: got 'some' for 'holding'"),
        ("yes", "maybe", "line 3: got 'maybe' for 'lost'"),
        ("binom(3, 0.5)", "poisson(2,5)", "line 3: .* may have a decimal comma"),
        ("binom(3, 0.5)", "exec(1)", "line 3: unknown law of demand"),
        ('"binom(3, 0.5)"', "binom(3, 0.5)", "line 3: got 8 cells"),
        ("shop,1", "depot,1", "line 3: each stock needs a name of its own"),
        ("depot,shop", "depot,shpo", "line 3: unknown target 'shpo'"),
        (",depot,1", ",depot,-1", "line 2: lead_time of the route from outside to depot must not"),
    ],
)
def test_a_bad_table_is_named(old, new, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        settings_of(STOCKS.replace(old, new), ROUTES.replace(old, new), tmp_path)


SELLS = rmc.Stock(demand=[1, 2])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: rmc.supply_chain({"a": SELLS}, [rmc.Route(None, "b")], 3), "unknown stock .* 'b'"),
        (
            lambda: rmc.supply_chain({"a": SELLS, "b": rmc.Stock()}, [rmc.Route("b", "a")], 3),
            "no route can supply the demand at 'a'",
        ),
        (lambda: rmc.Route("a", "b", lead_time=-1), "from a to b must not be negative"),
        (lambda: rmc.Route("a", "a"), "leads nowhere"),
        (
            lambda: rmc.supply_chain(
                {"a": SELLS}, [rmc.Route(None, "a", multiple=6, max_size=4)], 3
            ),
            "from outside to a allows no move",
        ),
        (lambda: rmc.Stock(demand=[[1, 2], [3, 4]]), "2 columns"),
        (lambda: rmc.Stock(9, capacity=5), "above its capacity"),
    ],
)
def test_a_bad_network_is_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


@pytest.mark.parametrize("unit", [1e-3, 1, 1e4])
def test_the_size_of_parts_that_pay_only_together_is_found_in_any_units(unit):
    model = checked_recipe(others.two_stages(steps=8, unit=unit), z_hat=False).model
    sizes = model.still_scale.sizes[model.x0 == 0][1:] / unit
    assert ((sizes > 5) & (sizes < 50)).all()  # a period's demand is 10


def test_the_order_list_is_in_whole_packs_and_adds_up():
    routes = [rmc.Route(None, "shop", unit_cost=1, multiple=size) for size in (6, 10)]
    problem = rmc.supply_chain({"shop": rmc.Stock(0, 5, 22, 20, lost=True)}, routes, 1)
    row = rmc.solve(problem).decide(0, {"shop": 0})
    assert [row[f"outside_to_shop_{i}"] for i in (1, 2)] == [12, 10] and row["shop_change"] == 22


def unrelated(*names, steps=5):
    """A shop behind a depot, and two with a supplier each. Their columns are interleaved."""
    stocks = {
        "a": rmc.Stock(1, 1, stats.binom(3, 0.5), 9),
        "depot": rmc.Stock(2, 0.2, capacity=6),
        "b": rmc.Stock(0, 0.5, [0, 2], 6, lost=True, capacity=4),
        "c": rmc.Stock(3, 2, stats.poisson(1), 5),
        "idle": rmc.Stock(7, 0.1),
    }
    routes = [
        rmc.Route("depot", "b", 0, 1),
        rmc.Route(None, "c", 1, 4, max_size=5),
        rmc.Route(None, "a", 0, 3, multiple=2),
        rmc.Route(None, "depot", 1, 2),
    ]
    kept = [route for route in routes if route.target in names]
    return rmc.supply_chain({name: stocks[name] for name in names}, kept, steps, 0.05)


ALL_STOCKS = ("a", "depot", "b", "c", "idle")


@pytest.mark.slow
@pytest.mark.parametrize("stationary", [False, True])
def test_unrelated_stocks_are_solved_apart(stationary):
    problem = unrelated(*ALL_STOCKS)
    policy = rmc.solve(problem, stationary=stationary)
    alone = [
        rmc.solve(unrelated(*names), stationary=stationary).diagnostics
        for names in (("a", "idle"), ("depot", "b"), ("c",))
    ]
    best = sum(figures.network_value for figures in alone)
    assert policy.diagnostics.table_states == sum(figures.table_states for figures in alone)
    assert float(policy.value(0, problem.x0)) == pytest.approx(best)
    found = rmc.evaluate(unrelated(*ALL_STOCKS, steps=150 if stationary else 5), policy, paths=512)
    assert found.value == pytest.approx(best, abs=4 * found.stderr + 1e-3 * abs(best))


def test_unrelated_stocks_against_recursion():
    case = chains.unrelated(3, steps=6)
    assert case.regret(rmc.solve(case.problem)) == pytest.approx(0, abs=1e-6)


@pytest.mark.long
def test_a_policy_of_unrelated_stocks_is_exported(tmp_path):
    (policy := rmc.solve(problem := unrelated(*ALL_STOCKS))).export(tmp_path / "rule.pt2", 2)
    x = rmc.simulate(problem, policy).states[:, 2]
    assert torch.equal(torch.export.load(tmp_path / "rule.pt2").module()(x), policy.action(2, x))


@pytest.mark.slow
def test_a_policy_of_unrelated_stocks_is_stored_resumed_and_explained(tmp_path, monkeypatch):
    problem, solved, block = unrelated(*ALL_STOCKS), [], Run._block_solved

    def stopping(run, recipe):
        solved.append(recipe.model.names.label(0))
        if len(solved) == 2:
            raise KeyboardInterrupt
        return block(run, recipe)

    monkeypatch.setattr(Run, "_block_solved", stopping)
    with pytest.raises(KeyboardInterrupt):
        rmc.solve(problem, checkpoint=tmp_path / "run")
    policy = rmc.solve(problem, checkpoint=tmp_path / "run", log_dir=tmp_path)
    assert solved == ["a", "depot", "depot", "c"]
    policy.save(tmp_path / "policy")
    z = policy.action(2, x := rmc.simulate(problem, policy).states[:, 2])
    assert z.any(0).sum() >= 4
    for again in (
        rmc.Policy.load(tmp_path / "policy", unrelated(*ALL_STOCKS)),
        rmc.solve(problem, checkpoint=tmp_path / "run"),
        rmc.solve(problem, initial=policy),
    ):
        assert torch.equal(again.action(2, x), z)
    assert "the route from outside to c ships in" in policy.describe(2)
    assert rmc.certify(problem, policy, effort=0.05).gap < 0.01
    assert rmc.sensitivities(problem, policy).x0[4].value == pytest.approx(-0.1 * 4.5355, rel=1e-3)


def test_a_reward_that_joins_the_stocks_keeps_them_together():
    """Each shop alone would stock one unit, but two together are fined."""
    stocks = {
        name: rmc.Stock(demand=1, shortage=cost, lost=True) for name, cost in (("a", 3), ("b", 5))
    }
    problem = rmc.supply_chain(stocks, [rmc.Route(None, name, unit_cost=1) for name in stocks], 1)
    joined = replace(problem, running_reward=lambda t, x: -9 * (x.sum(1) - 1).relu())
    assert [rmc.solve(p).action(0, p.x0).tolist() for p in (problem, joined)] == [
        [[1, 1]],
        [[0, 1]],
    ]
