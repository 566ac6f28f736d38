"""Records, paths and a till's export, as users save them."""

import datetime
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torch_rmc as rmc
from torch_rmc._command.options import Options
from torch_rmc._command.tables.sales import read_sales
from torch_rmc._command.tables.series import read_series

SALES = [3.5, 6.25, 2.0, 8.5, 4.75, 1.5, 7.0, 5.25]


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    def saved(text):
        (path := tmp_path_factory.getbasetemp() / "record.csv").write_text(text, "utf-8")
        return path

    return saved


def read(path, record=None, names=(), **options):
    return read_series(path, 1, Options(**options), record, names).values[..., 0].tolist()


def record(times, header="when,sales"):
    return "\n".join([header, *(f"{t},{SALES[i % 8]}" for i, t in enumerate(times))])


def days(spelling, first="2025-03-13", every="D", count=8):
    return pd.date_range(first, periods=count, freq=every).strftime(spelling).tolist()


CLOCKS = [
    *map(days, ["%Y-%m-%d", "%m/%d/%Y", "%d.%m.%Y", "%d/%m/%y", "%Y/%m/%d", "%Y%m%d"]),
    *map(days, ["%d %b %Y", '"%B %d, %Y"', "%d-%b-%y", "%a %d.%m.%Y", "%Y年%m月%d日", "%a"]),
    days("%d.%m.%Y", "2025-03-01"),
    days("%d. März %Y"),
    days("%Y-%m-%d", every="B"),
    *(
        days(spelling, "2024-09-01", "MS")
        for spelling in ("%Y-%m", "%b %Y", "%b-%y", "%m/%Y", "%B")
    ),
    days("%Y-%m-%d", every="ME"),
    days("%G-W%V", "2020-12-07", "W"),
    days("%Y-%m-%dT%H:%M", every="15min"),
    days("%H:%M", "2025-03-13 20:00", "h"),
    days("%Y-%m-%d %H:%M%z", pd.Timestamp("2025-10-26", tz="Europe/Berlin"), "h"),
    [f"2025-03-{day} {hour}:00" for day in (12, 13) for hour in (10, 11, 12, 13)],
    [f"Q{1 + i % 4} {2023 + i // 4}" for i in range(8)],
    [f"KW {week}" for week in (49, 50, 51, 52, 1, 2, 3, 4)],
    range(2010, 2018),
    range(45000, 45056, 7),
]


@pytest.mark.parametrize("times", CLOCKS, ids=lambda times: str(times[0]))
def test_a_clock_is_told_by_its_content(times, file):
    header, *rows = record(times).splitlines()
    assert read(file("\n".join([header, *rows])), True) == [SALES]
    assert read(file("\n".join([header, *rows[::-1]])), True) == [SALES]
    with pytest.raises(ValueError, match="line 4: there is a gap"):
        read(file("\n".join([header, *rows[:2], *rows[3:]])), True)
    with pytest.raises(ValueError, match="line 5: .* comes twice"):
        read(file("\n".join([header, *rows[:3], *rows[2:]])), True)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.dates(datetime.date(1990, 1, 1), datetime.date(2040, 1, 1)), st.permutations(range(40)))
def test_dated_rows_in_any_order(file, first, order):
    rows = record(days("%d/%m/%Y", first, count=40)).splitlines()[1:]
    assert read(file("\n".join(["d,x", *(rows[i] for i in order)])), True) == [SALES * 5]


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("year,month", [f"{2024 + i // 12},{1 + i % 12}" for i in range(8, 16)]),
        ("Jahr,Woche", [f"{2024 + i // 52},{1 + i % 52}" for i in range(48, 56)]),
        ("date,hour", [f"2025-03-{13 + i // 24},{i % 24}" for i in range(20, 28)]),
        (",date", [f"{i},{day}" for i, day in enumerate(days("%Y-%m-%d"))]),
    ],
)
def test_a_clock_in_two_columns(header, times, file):
    header, *rows = record(times, header + ",sales").splitlines()
    for order in (rows, rows[::-1]):
        assert read(file("\n".join([header, *order])), True) == [SALES]
    with pytest.raises(ValueError, match="there is a gap"):
        read(file("\n".join([header, *rows[:5], *rows[6:]])), True)


@pytest.mark.parametrize(
    "text",
    [
        "price\n1,5\n2,25\n",
        "Shop\nExported,2024-02-01\n\nDate;Price\n01.01.2024;1,5\n;\n02.01.2024;2,25\nTotal;3,75",
        '"date","price"\n"","EUR"\n"2024-01-01","1.5"\n"2024-01-02","2.25"',
        "price,date,note\n1.5,2024-01-01,\n2.25,2024-01-02,\n",
    ],
)
def test_a_record_as_users_save_it(text, file):
    assert read(file(text), True) == [[1.5, 2.25]]


def test_days_that_are_always_left_out_are_no_gap(file):
    thrice = pd.offsets.CustomBusinessDay(weekmask="Mon Wed Fri")
    assert read(file(record(days("%Y-%m-%d", every=thrice))), True) == [SALES]


def test_sales_that_happen_to_count_are_data(file):
    assert read(file("date,x\n2024-01-01,1\n2024-01-02,2\n2024-01-03,3"), True) == [[1, 2, 3]]
    assert read(file("4\n5\n6\n"), True) == [[4, 5, 6]]


def test_day_and_month_are_asked_for_where_they_change_the_order(file):
    path = file("date,x\n01/02/2024,5.5\n02/01/2024,7\n")
    with pytest.raises(ValueError, match="line .: .* --dates dmy"):
        read(path, True)
    assert read(path, True, dates="dmy") == [[7, 5.5]] and read(path, True, dates="mdy") == [
        [5.5, 7]
    ]


@pytest.mark.parametrize(
    "text",
    [
        "1.5,2,7,4\n5,6,7,8.5\n",
        ",0,1,2,3\n0,1.5,2,7,4\n1,5,6,7,8.5\n",
        "Prices 2024\n\nday;h1;h2;h3;h4\n01.03.2024;1,5;2;7;4\n02.03.2024;5;6;7;8,5\n\n",
        "path,step,price\na,0,1.5\nb,0,5\na,1,2\nb,1,6\na,2,7\nb,2,7\na,3,4\nb,3,8.5",
    ],
)
def test_paths_as_users_save_them(text, file):
    assert read(file(text)) == [[1.5, 2, 7, 4], [5, 6, 7, 8.5]]


AUTUMN = [f"26.10.2025 {h:02}:00 - 26.10.2025 {h + 1:02}:00" for h in (0, 1, 2, 2, 3)]
TWO_ITEMS = [f"2025-03-0{1 + i % 4},{'ab'[i // 4]}" for i in range(8)]


@pytest.mark.parametrize(
    ("text", "kind", "cause"),
    [
        ("5,2,3,4\n5,,7,8\n", False, "line 2: got an empty cell"),
        ("5,2,3,4\n5,6,7\n3,2,3,4\n", False, "line 2: the paths are ragged"),
        ("price\n4\n\n5\n", True, "line 3: there is a gap"),
        ("date,a,b\n2024-01-01,4,2\n", True, r"2 columns of values \('a', 'b'\).* --columns"),
        ("date,a\n2024-01-01,NaN\n2024-01-02,3\n", True, "line 2: got 'NaN'"),
        ("date,a\n2024-01-01,4\n,3\n2024-01-03,7", True, "line 3: got an empty cell for 'date'"),
        ("a\n4\n2\n5\n11\n", True, "line 5: the last row is the sum"),
        ("h4,h3,h2,h1\n5,2,3,4\n", False, "not in the order of their steps"),
        ("n,sales\n1,\n2,4\n3,7\n4,2", None, "line 2: got an empty cell for 'sales'"),
        ("date,price,sales\n2024-01-01,4,\n2024-01-02,7,", True, "2 columns of values"),
        ("n,sales\n1,\n2,\n3,\n4,", None, "line 2: got an empty cell for 'sales'"),
        (record(AUTUMN), None, "line 5: .* comes twice.* UTC"),
        (record(TWO_ITEMS, "date,Ware,sales"), None, "line 6: it holds several items, by 'Ware'"),
        (record("aabb", "sku,sales"), None, "line 4: it holds several items"),
    ],
)
def test_a_bad_file_is_named(text, kind, cause, file):
    with pytest.raises(ValueError, match=cause):
        read(file(text), kind)


def shops():
    stocks = {
        name: rmc.Stock(start, 1, stats.poisson(2), 9)
        for name, start in (("north", 9), ("south", 0))
    }
    return rmc.supply_chain(stocks, [rmc.Route(None, name) for name in stocks], 2)


def test_demands_are_matched_to_stocks_by_name():
    history = pd.DataFrame({"day": [1, 2], "South": [0, 0], "north": [4, 4]})
    for given_as in (history, history.to_dict("list"), history[["north", "South"]].to_numpy()):
        assert float(rmc.backtest(shops(), None, given_as).total_rewards) == -6
    with pytest.raises(ValueError, match="no column 'north'"):
        rmc.backtest(shops(), None, history[["day", "South"]])


def test_a_frame_of_noise_names_the_columns_of_a_history():
    noise = pd.DataFrame({"price": [1.0, 2], "sales": [3.0, 5]})
    dynamics = rmc.Transition(lambda t, x, w: (x, w[:, 0] - w[:, 1]), noise=noise)
    problem = rmc.Problem(dynamics, [rmc.LinearImpulse("up", 1)], [0], 2, 2)
    assert float(rmc.backtest(problem, None, noise[["sales", "price"]]).total_rewards) == -5


TILL = """Date;SKU;Qty;Price
14.03.2025;007;1;2,5
13.03.2025;B;4;1
13.03.2025;007;2;2,5
15.03.2025;b;3;1
"""


def test_an_item_with_no_row_sold_nothing(file):
    sales, notes = read_sales(file(TILL + "15.03.2025;c;1;1\nTotal;;11;"), Options(), ["007", "b"])
    assert sales == {"007": [2, 1, 0], "b": [4, 0, 3]} and "sales of c were left out" in notes[1]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("14.03", "13.03", "line 4: '007' has a second row"),
        ("15.03", "19.03", "line 5: no item has a row between '14.03.2025' and '19.03.2025'"),
        ("Qty", "Count", "'Count', 'Price' could each be the units"),
        (";4;", ";;", "line 3: got an empty cell for 'Qty'"),
    ],
)
def test_a_bad_export_is_named(old, new, cause, file):
    with pytest.raises(ValueError, match=cause):
        read_sales(file(TILL.replace(old, new)), Options(), ["007", "b"])


QUICK = "--no-figures --no-tensorboard --paths 256"


def test_two_commands_from_a_till_to_an_order_list(run):
    Path("sales.csv").write_text(TILL)
    Path("stocks.csv").write_text(
        "sku,on hand,holding,shortage,lead_time\n007,1,1,9,0\nb,0,1,9,1\n"
    )
    solve = f"solve supply_chain --stocks stocks.csv --sales sales.csv --set steps=3 {QUICK}"
    assert run(f"{solve} --out r")[0] == 0
    # Newsvendor levels: the 0.9 quantiles of one period's demand, and of two.
    assert run("act r stocks.csv")[1] == "source,target,amount\noutside,007,1\noutside,b,8\n"
    Path("now.csv").write_text("Item,Qty,On order\nB,1,2\n007,5,\n")
    assert run("act r --step 1 now.csv")[1].splitlines()[1:] == ["outside,007,0", "outside,b,5"]
    Path("now.csv").write_text("name,stock\nb,1\n")
    assert "no row for 007" in run("act r now.csv")[2]
    assert run("backtest r sales.csv")[1].splitlines()[1].startswith("0,-")
    shown = "".join(Path("r", name).read_text() for name in ("run.json", "summary.json"))
    assert "shortage" not in shown and json.loads(Path("r/inputs.json").read_text())["sales"]


@pytest.mark.slow
def test_a_backtest_reads_the_columns_that_the_run_was_solved_on(run):
    Path("bet.py").write_text("from test_from_data import bet\nproblem = bet([0])\n")
    rows = np.random.default_rng(0).normal(size=(60, 2)).round(3)
    pd.DataFrame(rows, columns=["price", "sales"]).to_csv("both.csv", index=False)
    pd.DataFrame(rows[:, 1], columns=["sales"]).to_csv("only.csv", index=False)
    assert (
        run(f"solve bet.py --record both.csv --columns sales --effort 0.02 --out r {QUICK}")[0] == 0
    )
    assert run("backtest r both.csv") == run("backtest r only.csv")
    assert str(rows[7, 1]) not in Path("r/run.json").read_text()
