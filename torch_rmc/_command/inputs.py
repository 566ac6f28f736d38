"""The data that a run is given in files. It keeps what they held.

The readers are imported where they are needed, so that a run with no files needs no pandas.
"""

import sys
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from .._model.display import abridged
from .._model.dynamics import Transition, columns_of, noise_names
from .._model.paths import Paths
from .._model.problem import Problem, names_of, transition_of
from .catalogue import NETWORK
from .options import Options


def tell(notes: Iterable[str]) -> None:
    for note in dict.fromkeys(notes):
        print(f"note: {note}", file=sys.stderr)


def read_network(source: str, arguments: Namespace) -> dict[str, Any]:
    if not (arguments.stocks or arguments.routes or arguments.sales):
        return {}
    if source != NETWORK or not arguments.stocks:
        raise ValueError(f"--routes and --sales go with solve {NETWORK} --stocks FILE")
    from .tables.sales import read_sales
    from .tables.stocks import read_routes, read_stocks

    options, sales = Options.of(arguments), dict[str, list[float]]()
    stocks, routes, notes = read_stocks(arguments.stocks, options, bool(arguments.routes))
    names = [row["name"] for row in stocks]
    tell(notes)
    if arguments.routes:
        routes, notes = read_routes(arguments.routes, options, names)
        tell(notes)
    if arguments.sales:
        sales, notes = read_sales(arguments.sales, options, names)
        tell(notes)
        if both := [row["name"] for row in stocks if "demand" in row and row["name"] in sales]:
            raise ValueError(f"{abridged(both)} have a demand in --stocks, and --sales. Keep one")
        selling = (row for row in stocks if row.get("shortage") and "demand" not in row)
        if idle := [row["name"] for row in selling if row["name"] not in sales]:
            raise ValueError(
                f"{abridged(idle)} have a shortage cost, but no row in {arguments.sales}. Check "
                "their names, or give them a demand in --stocks, if only of 0"
            )
    return {"stocks": stocks, "routes": routes, "sales": sales}


def read_inputs(problem: Problem, arguments: Namespace) -> dict[str, Any]:
    inputs: dict[str, Any] = {}
    if file := arguments.data or arguments.record:
        from .tables.series import read_series

        noise, record = transition_of(problem), bool(arguments.record)
        options = Options.of(arguments)
        data = read_series(file, columns_of(noise), options, record, noise_names(noise))
        tell(data.notes)
        inputs["record" if record else "data"] = data.values[0 if record else slice(None)].tolist()
        inputs |= {"held_out": arguments.held_out, "stride": arguments.stride}
        inputs["columns"] = data.labels
    if arguments.starts:
        from .tables.states import read_states

        starts = read_states(arguments.starts, names_of(problem), Options.of(arguments))
        tell(starts.notes)
        inputs["starts"] = starts.states.tolist()
    return inputs


def with_inputs(problem: Problem, inputs: dict[str, Any]) -> Problem:
    """Any paths take the place of its own noise."""
    if "record" in inputs:
        paths = Paths.windows(inputs["record"], problem.steps, inputs["held_out"], inputs["stride"])
    elif "data" in inputs:
        paths = Paths(inputs["data"], inputs["held_out"])
    else:
        return problem

    def fed(dynamics: Any) -> Any:
        if isinstance(dynamics, Transition):
            return Transition(dynamics.step, noise=paths)
        return replace(dynamics, inner=fed(dynamics.inner))

    return replace(problem, dynamics=fed(problem.dynamics))
