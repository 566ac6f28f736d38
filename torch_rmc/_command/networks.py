"""A supply network from a table of stocks and one of routes. A run keeps what they held."""

import re
from argparse import Namespace
from typing import Any

from .._model.networks import Route, Stock, supply_chain
from .._model.problem import Problem
from .._model.tables import folded
from .._runtime.errors import unknown
from .catalogue import NETWORK
from .states.records import Columns, Record, read_records

_STOCKS = Columns(["name"], ["demand", "lost"], ["start", "holding", "shortage", "capacity"])
_ROUTES = Columns(
    ["source", "target"], [], ["lead_time", "fixed_cost", "unit_cost", "multiple", "max_size"]
)
_ANSWERS = dict.fromkeys(["yes", "y", "true", "1", "x"], True)
_ANSWERS |= dict.fromkeys(["no", "n", "false", "0"], False)
_OUTSIDE = ("", "-", "none", "outside", "supplier")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"


def network(
    stocks: list[dict[str, Any]] | None = None,
    routes: list[dict[str, Any]] | None = None,
    steps: int = 52,
    discount_rate: float = 0,
) -> Problem:
    if not isinstance(stocks, list) or not isinstance(routes, list):
        raise ValueError(f"{NETWORK} needs --stocks FILE and --routes FILE")
    named = {row["name"]: _stock(row) for row in stocks}
    return supply_chain(named, [Route(**row) for row in routes], steps, discount_rate)


def table_settings(source: str, arguments: Namespace) -> list[str]:
    """As `--set` pairs."""
    if not (arguments.stocks or arguments.routes):
        return []
    if source != NETWORK or not (arguments.stocks and arguments.routes):
        raise ValueError(f"--stocks and --routes go together, as in solve {NETWORK} --stocks …")
    options, names = (arguments.decimal, arguments.encoding), dict[str, str]()

    def stock(cells: Record) -> Record:
        if not cells["name"] or folded(cells["name"]) in names:
            raise ValueError(f"each stock needs a name of its own, got {cells['name']!r}")
        if folded(cells["name"]) in ("total", "sum", "```"):
            raise ValueError(
                f"{cells['name']!r} seems to be no stock. Remove the row, or rename it"
            )
        if "lost" in cells and (lost := folded(cells["lost"]).removesuffix(".0")) not in _ANSWERS:
            raise ValueError(f"got {cells['lost']!r} for 'lost', expected yes or no")
        row: Record = cells | ({"lost": _ANSWERS[lost]} if "lost" in cells else {})
        names[folded(row["name"])] = row["name"]
        _stock(row)
        return row

    def route(cells: Record) -> Record:
        for end in ("source", "target"):
            name = folded(cells[end])
            if name not in names and (end == "target" or name not in _OUTSIDE):
                raise unknown(end, cells[end], names.values())
            cells = cells | {end: names.get(name)}
        Route(**cells)
        return cells

    return [
        f"stocks={read_records(arguments.stocks, _STOCKS, stock, *options)}",
        f"routes={read_records(arguments.routes, _ROUTES, route, *options)}",
    ]


def _stock(row: dict[str, Any]) -> Stock:
    given = {key: value for key, value in row.items() if key != "name"}
    return Stock(**given | ({"demand": _demand(row["demand"])} if "demand" in row else {}))


def _demand(cell: str | float) -> Any:
    """A number, past demands with spaces between them, or a SciPy law with its parameters."""
    from scipy import stats

    if not isinstance(cell, str):
        return cell
    if re.fullmatch(rf"{_NUMBER}(?:[,;]? +{_NUMBER})*", text := folded(cell)):
        return [float(value) for value in re.findall(_NUMBER, text)]
    argument = rf"(?:(\w+) ?= ?)?({_NUMBER})"
    if call := re.fullmatch(
        rf"(?:stats\.)?(\w+) ?\(( ?{argument}(?: ?[,;] ?{argument})*) ?\)", text
    ):
        kinds = stats.rv_continuous | stats.rv_discrete
        laws = {name: law for name, law in vars(stats).items() if isinstance(law, kinds)}
        if (name := {"normal": "norm", "binomial": "binom"}.get(call[1], call[1])) not in laws:
            raise unknown("law of demand", name, ["poisson", "norm", "binom", "nbinom", "gamma"])
        if re.search(r"(?<![\d.])\d+,\d+(?![\d.])", call[2]):
            raise ValueError(
                f"{cell!r} may have a decimal comma. Write decimals with a point, and put a space "
                "after a comma between parameters"
            )
        pairs = [(key, float(value)) for key, value in re.findall(argument, call[2])]
        return laws[name](*(v for key, v in pairs if not key), **{k: v for k, v in pairs if k})
    raise ValueError(
        f"got {cell!r} for 'demand', expected a number, past demands such as 3 0 5 2, or a SciPy "
        "law such as poisson(2.5)"
    )
