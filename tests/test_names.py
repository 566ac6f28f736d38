"""Names for coordinates, tables of states, and words."""

import re
from collections import namedtuple
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from models import level, pair

import torch_rmc as rmc
from torch_rmc._model.boundaries import find_bands, in_words
from torch_rmc._model.model import Model

STATES = [[-2.0, 0.3], [0.1, -0.2]]
COLUMNS = {"item": ["007", "B"], "aim": [0.3, -0.2], "stock": [-2.0, 0.1]}


def shop(**changes):
    parts = {
        "x0": {"aim": 0, "stock": -0.2},
        "names": ["stock", "aim"],
        "dynamics": rmc.BrownianMotion([-0.4, 0], [0.5, 0.3]),
        "running_reward": lambda t, x: -(x[:, 0] - x[:, 1]).square(),
    }
    return pair([rmc.LinearImpulse("up", 0.5, 0.2, coords=["stock"])], **parts | changes)


@cache
def solved():
    return rmc.solve(shop(), effort=0.05)


def test_a_problem_is_stated_by_name():
    problem = shop(bounds=({"stock": -5}, None))
    assert (problem.x0, problem.impulses[0].coords) == ((-0.2, 0), (0,))
    assert problem.bounds == ((-5, None), None) and replace(problem, steps=2).names == (
        "stock",
        "aim",
    )
    option = rmc.stopping(rmc.GBM(0, 0.2), lambda t, x: 1 - x, {"price": 1}, 1, 2)
    assert option.names == ("price", "rights")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"names": ["stock"], "x0": [0, 0]}, "names has 1 entries, expected 2"),
        ({"names": ["stock", "stock"]}, "'stock' twice"),
        ({"names": {"stock", "aim"}}, "in the order of the coordinates"),
        ({"x0": {"stock": 0}}, "x0 has no column 'aim'"),
        ({"names": ["stocks", "aim"], "x0": [0, 0]}, "'stock'; did you mean 'stocks'"),
        ({"names": None, "x0": [0, 0]}, "the problem has no names"),
        ({"bounds": ({"aim": 1}, {"aim": 0})}, r"coordinate 1 \(aim\) are crossed"),
    ],
)
def test_bad_names(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        shop(**changes)


@pytest.mark.parametrize("name", rmc.problems.__all__)
def test_ready_made_problems_have_names(name):
    problem = getattr(rmc.problems, name)()
    assert len(problem.names) == problem.dim


def test_a_ready_made_problem_still_varies_in_dimension():
    assert replace(rmc.problems.harvesting(), x0=[1, 1]).names is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "table",
    [
        COLUMNS,
        {" Aim": torch.tensor(COLUMNS["aim"], dtype=torch.float64), "STOCK": np.array([-2, 0.1])},
        pd.DataFrame(COLUMNS, index=[7, 3]),
        pd.DataFrame(COLUMNS).convert_dtypes(),
        pd.DataFrame(COLUMNS)[["item", "aim", "item", "stock"]],
        pd.DataFrame(COLUMNS).to_dict("records"),
        pd.DataFrame(COLUMNS).to_records(),
        pd.DataFrame(STATES),
        pl.DataFrame(COLUMNS),
    ],
    ids=lambda table: type(table).__name__,
)
def test_tables_are_matched_by_name(table):
    policy = solved()
    for method in (policy.action, policy.value, policy.q, policy.q_gradient):
        assert torch.equal(method(2, table), method(2, STATES))


def test_one_state_by_name_in_every_function():
    policy, problem = solved(), solved().problem
    rows = (
        pd.DataFrame(COLUMNS).iloc[0],
        {"aim": 0.3, "stock": -2},
        namedtuple("Row", "aim stock")(0.3, -2),
    )
    for row in rows:
        assert torch.equal(policy.action(2, row), policy.action(2, STATES[0]))
        assert rmc.simulate(problem, None, x0=row, paths=1).states[0, 0].tolist() == STATES[0]
    grid = rmc.solve_grid(
        problem, axes={"aim": np.linspace(-3, 3, 9), "stock": np.linspace(-6, 6, 15)}
    )
    assert len(grid.axes[0]) == 15 and torch.equal(grid.value(0, COLUMNS), grid.value(0, STATES))
    design = rmc.Design("sobol", ({"aim": -1, "stock": -4}, {"stock": 3, "aim": 1}), sites=64)
    high = rmc.solve(replace(problem, steps=1), design=design, effort=0.01).region(0)[1]
    assert high.tolist() == pytest.approx([3, 1], abs=0.2)


def test_a_series_with_a_coordinates_name_is_a_column(investment_policy):
    series = pd.Series([5.0, 50.0], index=["north", "south"], name="capacity")
    for own in (series, pl.Series("capacity", [5, 50])):
        assert torch.equal(investment_policy.action(0, own), investment_policy.action(0, [5, 50]))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"stock": [1]}, "no column 'aim'"),
        (pd.DataFrame([[1, 2, 3]], columns=["aim", "stock", "aim"]), "2 columns for 'aim'"),
        (
            pd.DataFrame({"aim": [1, None], "stock": 1}, index=["A", "B"]),
            "empty cell in column 'aim', row B",
        ),
        (pd.DataFrame({"aim": [1, None], "stock": 1}, dtype="Int64"), "empty cell in column 'aim'"),
        (pl.DataFrame({"aim": [1, 1], "stock": [None, 1]}), "empty cell in column 'stock', row 0"),
        ({"aim": ["many"], "stock": [1]}, "'many' in column 'aim'"),
        ({"aim": pd.to_datetime(["2026-01-02"]), "stock": [1]}, "'aim' of type datetime"),
        ({"aim": [1, 2], "stock": [1]}, "columns of one length"),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(ValueError, match=message):
        solved().action(0, table)


def test_a_table_with_none_of_the_names_is_read_by_position():
    with pytest.warns(rmc.SolverWarning, match="none of the names .* by position"):
        z = solved().action(2, pd.DataFrame(STATES, columns=["a", "b"]))
    assert torch.equal(z, solved().action(2, STATES))


@pytest.mark.parametrize("make", [dict, pl.DataFrame, lambda own: pd.DataFrame(own, index=[7, 3])])
def test_decide_gives_the_same_kind_back(make):
    table, z = make(COLUMNS), solved().action(2, STATES)[:, 0].tolist()
    found = solved().decide(2, table)
    added = {"act": [True, False], "stock_change": z, "stock_target": [z[0] - 2, 0.1]}
    assert type(found) is type(table) and "act" not in table
    columns = found.columns if hasattr(found, "columns") else found
    assert [(name, list(found[name])) for name in columns] == list((COLUMNS | added).items())
    assert list(getattr(found, "index", [7, 3])) == [7, 3]
    with pytest.raises(ValueError, match="a column 'act' already"):
        solved().decide(2, found)


def test_paths_as_a_frame():
    problem = shop(terminal_reward=lambda x: x[:, 0])
    run = rmc.simulate(problem, solved(), paths=5)
    frame = run.to_frame()
    assert len(frame) == 5 * 4 and "aim_change" not in frame
    row = frame.query("path == 3 and step == 2").iloc[0]
    assert [row.stock, row.aim, row.time] == [*run.states[3, 2].tolist(), 1.5]
    assert row.stock_change == run.impulses[3, 2, 0] and row.aim_next == run.states[3, 3, 1]
    earned = frame.impulse_reward + frame.running_reward + frame.terminal_reward * np.exp(-0.075)
    totals = (earned * np.exp(-0.1 * frame.time)).groupby(frame.path).sum()
    assert totals.tolist() == pytest.approx(run.total_rewards.tolist())


def test_names_appear_in_messages_and_figures():
    policy = solved()
    with pytest.warns(rmc.SolverWarning, match=r"aim=50.0\], coordinate 1 \(aim\) is 50"):
        policy.action(2, {"aim": 50, "stock": 0})
    with pytest.raises(rmc.ModelError, match=r"in state \[stock=-0.2, aim=0.0\]"):
        rmc.solve(shop(running_reward=lambda t, x: x[:, 0].log()))
    ax = rmc.plots.action_region(policy, 2, ("aim", "stock"))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("aim", "stock")


def test_names_that_have_moved_are_refused(tmp_path):
    solved().save(tmp_path / "policy")
    renamed, swapped = (replace(shop(), names=own) for own in (["a", "b"], ["aim", "stock"]))
    assert rmc.Policy.load(tmp_path / "policy", renamed).problem.names == ("a", "b")
    with pytest.raises(rmc.StorageError, match=r"coordinates \['stock', 'aim'\]"):
        rmc.Policy.load(tmp_path / "policy", swapped)
    with pytest.raises(ValueError, match="the policy has the coordinates"):
        rmc.evaluate(swapped, solved())


def test_the_words_above_one_dimension_are_true():
    policy, first_step = solved(), solved().describe(0)
    assert first_step.startswith("at the start it waits\nover all steps")
    share, moves, band, whether, _ = policy.describe(2).splitlines()
    z = rmc.simulate(policy.problem, policy, paths=4000).impulses[:, 2, 0]
    assert float(re.search(r"(\d+)%", share)[1]) == pytest.approx(
        100 * (z > 0).double().mean(), abs=5
    )
    least, most = map(
        float, re.search(r"stock is raised .* by between (\S+) and (\S+),", moves).groups()
    )
    assert ((least <= z) & (z <= most)).sum() > 0.98 * (z > 0).sum() and least > 0.9 * z[
        z > 0
    ].min()
    assert band.startswith("with the others as usual, there is no move in stock above")
    assert whether == "whether to act turns most on stock (acts when low), aim (acts when high)"


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.floats(-6, 2),
    st.floats(0.5, 6),
    st.sampled_from([0, 0, 1.5, 20]),
    st.sampled_from([3, 50]),
    st.sampled_from([0, 0, 4]),
    st.sampled_from([1, -1]),
    st.sampled_from([1e-3, 1, 1e5]),
)
def test_the_words_reproduce_any_rule(trigger, gap, least, most, pack, way, unit):
    def action(x):
        own = way * x / unit
        size = (trigger + gap - own).clamp(least, max(least, most))
        return way * unit * ((size / pack).ceil() * pack if pack else size) * (own < trigger)

    scan = torch.linspace(-10 * unit, 10 * unit, 513, dtype=torch.float64)[:, None]
    words = in_words(find_bands(Model(level()), action, scan))
    where, how = re.split(", (?:raise|lower) ", words)
    where, sizes = (
        [float(n.replace(",", "")) for n in re.findall(r"-?[\d.,]+", own)] for own in (where, how)
    )
    low, high = [-np.inf, *where] if "below" in words else [*where, np.inf][:2]
    x = torch.rand(500, generator=torch.Generator().manual_seed(0)).double() * 20 * unit - 10 * unit
    z, slack = action(x), 0.011 * float(max(abs(trigger), abs(trigger + gap), least + 6, 10)) * unit
    clear = ((x - low).abs() > slack) & ((x - high).abs() > slack)
    assert torch.equal((z != 0)[clear], ((x > low) & (x < high))[clear])
    found = (x + z if how.startswith("to") else z.abs())[z != 0]
    assert ("raise" in words) == (way > 0)
    assert found.min() >= sizes[0] - slack and found.max() <= sizes[-1] + slack
