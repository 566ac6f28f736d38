"""Input that a careless cast would turn into wrong numbers."""

import datetime
import io
import math
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas
import polars
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from models import level
from scipy import stats
from test_states_file import NAMED, opened, workbook

import torch_rmc as rmc
from torch_rmc._command.writing import in_full
from torch_rmc._model.laws import laws_of

DAYS = [datetime.date(2026, 3, day) for day in (1, 2, 3)]
SPANS = np.array([1, 2, 3], dtype="timedelta64[ns]")
MASKED = np.ma.masked_less([3, -999, 4], 0)


def mean_of(law):
    (table,) = laws_of("noise", law)
    return table.atoms.chances @ table.rows[:, 0]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(-9, 9), st.floats(0.1, 30))
def test_a_shifted_count_keeps_its_mean(shift, mean):
    for law in (stats.poisson(mean, loc=shift), stats.binom(7, mean / 31, shift)):
        assert mean_of(law) == pytest.approx(law.mean(), abs=1e-8)


@pytest.mark.parametrize(
    "law",
    [stats.zipf(3), stats.betanbinom(5, 4, 4), stats.poisson(1e9), stats.randint(0, 10**8)],
    ids=lambda law: law.dist.name,
)
def test_counts_with_very_many_values_keep_their_mean(law):
    assert mean_of(law) == pytest.approx(law.mean(), rel=1e-5)


def test_a_rare_value_keeps_its_chance():
    (table,) = laws_of("noise", stats.bernoulli(3e-11))
    assert table.atoms.chances[1] == pytest.approx(3e-11, rel=1e-9, abs=0)


@pytest.mark.long
def test_quantiles_that_scipy_must_search_for():
    law, normals = stats.exponnorm(1.5), torch.linspace(-4, 4, 23).double()[:, None]
    found = laws_of("noise", law)[0].bind(normals)(normals)
    assert found.numpy() == pytest.approx(law.ppf(stats.norm.cdf(normals)), abs=1e-5)


NO_NUMBERS = {
    "Polars dates": (polars.DataFrame({"day": DAYS}), "dates"),
    "a Polars series": (polars.Series(DAYS), "dates"),
    "pandas spans": (pandas.Series(SPANS), "time spans"),
    "a pandas frame": (pandas.DataFrame({"wait": SPANS}), "time spans"),
    "an array": (SPANS, "time spans"),
    "objects": (np.array(list(SPANS), dtype=object), "time spans"),
    "a mask": (MASKED, "masked|nan"),
}


@pytest.mark.parametrize("name", NO_NUMBERS)
def test_dates_spans_and_masked_cells_are_refused(name, investment_policy):
    table, cause = NO_NUMBERS[name]
    with pytest.raises((TypeError, ValueError), match=cause):
        rmc.Transition(lambda t, x, noise: x, noise=table)
    with pytest.raises(ValueError, match=cause):
        investment_policy.action(0, table)


def test_they_are_no_parameters_either():
    for value in (SPANS[0], np.ma.masked):
        with pytest.raises((TypeError, ValueError), match="horizon"):
            level(horizon=value)
    for values in (SPANS, MASKED):
        with pytest.raises((TypeError, ValueError), match="drift"):
            rmc.BrownianMotion(values, 1)


def test_a_date_beside_numbers_is_named():
    with pytest.raises(TypeError, match="column 'day'.*dates"):
        laws_of("noise", polars.DataFrame({"demand": [3, 5, 4], "day": DAYS}))


def test_a_parameter_with_a_gradient_warns():
    rate = torch.tensor(0.3, requires_grad=True)
    makers = {
        "fixed_cost": lambda: rmc.LinearImpulse("up", rate),
        "volatility": lambda: rmc.GBM(0, rate.expand(2)),
        "correlation": lambda: rmc.GBM(0, 1, rate),
        "x0": lambda: level(x0={"stock": rate}),
    }
    for name, make in makers.items():
        with pytest.warns(rmc.SolverWarning, match=f"{name}.* requires a gradient"):
            make()


def test_a_payoff_that_is_not_finite_is_named():
    def payoff(t, x):
        return x[:, 0] if t > 0.4 else x[:, 0] - math.inf

    with pytest.raises(rmc.ModelError, match="payoff returned -inf at t = 0 "):
        rmc.solve(rmc.stopping(rmc.GBM(0, 0.2), payoff, [1], 1, 4))


def with_saved(value):
    """A workbook whose formula has that value, and is marked for working out anew."""
    source = zipfile.ZipFile(io.BytesIO(workbook(s=[["price", "stock"], [1, 2], ["=A2+6", 3]])))
    with zipfile.ZipFile(content := io.BytesIO(), "w") as target:
        for name in source.namelist():
            part = source.read(name).replace(b"<v></v>", b"<v />")
            target.writestr(name, part.replace(b"<v />", b"<v>%d</v>" % value))
    return content.getvalue()


def test_formulas_with_no_saved_value(tmp_path):
    unsaved = workbook(s=[["price", "stock"], [1, 2], ["=A2", "=B2"]])
    for content in (unsaved, with_saved(0)):
        with pytest.raises(ValueError, match="line 3: got a formula with no saved value"):
            opened(tmp_path, content)
    with pytest.raises(ValueError, match="line 1: got a formula"):
        opened(tmp_path, workbook(s=[["=1", "=2"], [1, 2]]))
    assert opened(tmp_path, with_saved(7)).states.tolist() == [[1, 2], [7, 3]]


@pytest.mark.parametrize(
    "text",
    [
        "price,stock,note\n1,250,2,\n3,4,fine\n",
        "price,stock,note\n1,5,2,\n",
        "price,stock\n1,250,\n3,4\n",
    ],
)
def test_a_row_that_a_split_number_may_have_shifted(tmp_path, text):
    with pytest.raises(ValueError, match="line 2: got . cells"):
        opened(tmp_path, text)


def test_a_delimiter_that_ends_every_row_is_harmless(tmp_path):
    found = opened(tmp_path, "price,stock,shop\n1,250,7,\n3,4,8,\n")
    assert found.states.tolist() == [[1, 250], [3, 4]]


def test_labels_with_units(tmp_path):
    assert opened(tmp_path, "Stock [pcs],price (EUR)\n2,1\n").states.tolist() == [[1, 2]]
    assert opened(tmp_path, "stock (old),price,stock\n9,1,2\n").states.tolist() == [[1, 2]]
    assert opened(tmp_path, "price_eur,stock_pcs\n1,2\n").states.tolist() == [[1, 2]]
    with pytest.raises(ValueError, match="'stock in pcs' in the place of 'price'"):
        opened(tmp_path, "stock in pcs,price in EUR\n2,1\n")
    start = {"stock (pcs)": 2, "price (EUR)": 1}
    assert level(x0=start, names=NAMED.given).x0 == (1, 2)
    with pytest.raises(ValueError, match="'stock_pcs' in the place of 'price'"):
        level(x0={"stock_pcs": 2, "price_eur": 1}, names=NAMED.given)


def test_columns_of_several_levels():
    order = [rmc.LinearImpulse("up", 0.5, coords=[1])]
    problem = level(
        order, x0={"price": 0, "stock": -2}, running_reward=lambda t, x: -(x[:, 1] ** 2)
    )
    policy = rmc.solve(replace(problem, steps=1), effort=0.01)
    shops = pandas.DataFrame({"shop": ["a"], "stock": [-2.0], "price": [0.2]})
    latest = shops.groupby("shop").agg({"stock": ["last"], "price": ["last"]})
    decided = policy.decide(0, latest)
    assert decided["stock_change"].item() == policy.action(0, shops)[0, 1] > 0
    with pytest.raises(ValueError, match="column 'act' already"):
        policy.decide(0, decided)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le"])
def test_a_nul_is_named(tmp_path, encoding):
    with pytest.raises(ValueError, match="line 3: a cell holds a NUL"):
        opened(tmp_path, "price,stock\n1,2\n3\0,4\n".encode(encoding))


@given(st.lists(st.floats(allow_nan=False), min_size=1))
def test_written_numbers_read_back(numbers):
    assert [float(cell) for cell in in_full(numbers).split(",")] == numbers


def test_the_command_keeps_all_digits_and_names_the_way_past_a_damaged_checkpoint(run):
    quick = "solve model.py:problem --effort 0.02 --paths 64 --no-figures --no-tensorboard --out r"
    assert run(quick)[0] == 0
    Path("r/checkpoint.safetensors").write_bytes(b"cut")
    code, _, err = run(quick + " --resume")
    assert code == 1 and "--overwrite" in err
    Path("states.csv").write_text("0.12345678901234568\n")
    assert run("act r --step 1 states.csv")[1].splitlines()[1].startswith("0.12345678901234568,")
