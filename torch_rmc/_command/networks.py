"""A supply network from the rows of its tables."""

import re
from typing import Any

from .._model.networks import Route, Stock, supply_chain
from .._model.problem import Problem
from .._model.tables import folded
from .._runtime.errors import unknown
from .catalogue import NETWORK

Row = dict[str, Any]
TABLES = ("stocks", "routes", "sales")  # the inputs of a run that state its network
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"


def network(
    stocks: list[Row] | None = None,
    routes: list[Row] | None = None,
    sales: dict[str, list[float]] | None = None,
    steps: int = 52,
    discount_rate: float = 0,
) -> Problem:
    if not isinstance(stocks, list) or not isinstance(routes, list):
        raise ValueError(f"{NETWORK} needs --stocks FILE")
    sold = {name: {"demand": units} for name, units in (sales or {}).items()}
    named = {row["name"]: stock_of(row | sold.get(row["name"], {})) for row in stocks}
    return supply_chain(named, [Route(**row) for row in routes], steps, discount_rate)


def stock_of(row: Row) -> Stock:
    given = {key: value for key, value in row.items() if key != "name"}
    return Stock(**given | ({"demand": _demand(row["demand"])} if "demand" in row else {}))


def _demand(cell: str | float | list[float]) -> Any:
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
