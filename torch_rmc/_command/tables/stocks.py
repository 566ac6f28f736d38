"""The tables of a network: its stocks, its routes, and what each stock has on hand."""

import difflib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._model.display import abridged
from ..._model.networks import Route
from ..._model.tables import folded
from ..._runtime.errors import unknown
from ..networks import Row, stock_of
from ..options import Options
from .numbers import UNSAVED, LineError, is_number, numbers_in
from .sheets import naming
from .table import REMARKS, Table, label_of, read_table

_STOCK = ["start", "holding", "shortage", "capacity"]
_ROUTE = ["lead_time", "fixed_cost", "unit_cost", "multiple", "max_size"]
_SAME = {"sku": "name", "item": "name", "on_hand": "start"}
_ON_HAND = ("on_hand", "onhand", "start", "stock", "inventory", "quantity", "qty", "units", "level")
_ON_ORDER = ("on_order", "in_transit", "ordered", "incoming")
_ANSWERS = dict.fromkeys(["yes", "y", "true", "1", "x"], True)
_ANSWERS |= dict.fromkeys(["no", "n", "false", "0"], False)
_OUTSIDE = ("", "-", "none", "outside", "supplier")


def read_stocks(
    path: Path, options: Options, routed: bool
) -> tuple[list[Row], list[Row], list[str]]:
    """The stocks, and notes. Unless they are `routed` by a table of its own, each has a route from
    outside, whose columns stand beside its own."""
    names, routes = set[str](), list[Row]()

    def stock(row: Row) -> Row:
        if not row.get("name") or folded(row["name"]) in names:
            raise ValueError(f"each stock needs a name of its own, got {row.get('name', '')!r}")
        if "lost" in row:
            if (lost := folded(row["lost"]).removesuffix(".0")) not in _ANSWERS:
                raise ValueError(f"got {row['lost']!r} for 'lost', expected yes or no")
            row["lost"] = _ANSWERS[lost]
        names.add(folded(row["name"]))
        route = {key: row.pop(key) for key in _ROUTE if key in row}
        routes.append({"source": None, "target": row["name"]} | route)
        Route(**routes[-1])
        stock_of({"demand": 0} | row)  # a history may be still to come
        return row

    texts, figures = ["name", "demand", "lost"], _STOCK + _ROUTE * (not routed)
    stocks, notes = _rows(path, options, ["name"], texts, figures, stock)
    return stocks, routes, notes


def read_routes(path: Path, options: Options, stocks: Sequence[str]) -> tuple[list[Row], list[str]]:
    names = {folded(name): name for name in stocks}

    def route(row: Row) -> Row:
        for end in ("source", "target"):
            name = folded(row.get(end, ""))
            if name not in names and (end == "target" or name not in _OUTSIDE):
                raise unknown(end, row.get(end, ""), stocks)
            row[end] = names.get(name)
        Route(**row)
        return row

    return _rows(path, options, ["source", "target"], ["source", "target"], _ROUTE, route)


def _rows(
    path: Path,
    options: Options,
    needed: list[str],
    texts: list[str],
    figures: list[str],
    checked: Callable[[Row], Row],
) -> tuple[list[Row], list[str]]:
    """Empty cells are left out."""
    with naming(path):
        known = texts + figures
        table = read_table(
            path, options, [*needed, *(key for key in _SAME if _SAME[key] in needed)]
        )
        labels = [_SAME.get(label, label) for label in map(label_of, table.labels)]
        if not {*needed} <= {*labels}:
            wanted = " and ".join(map(repr, needed))
            raise ValueError(f"no header has {wanted}. Its columns may be {', '.join(known)}")
        _require_known(table, labels, known)
        cells = table.rows.set_axis(labels, axis=1)[[label for label in labels if label in known]]
        cells = cells.stack()[lambda cells: cells.str.strip() != ""]
        for (line, label), cell in cells.items():
            if cell == UNSAVED or label in figures and not is_number(cell):
                got = "a formula with no saved value" if cell == UNSAVED else repr(cell.strip())
                raise LineError(line, f"got {got} for {label!r}, expected a number")
        lone = cells.map(lambda cell: is_number(cell) and " " not in cell.strip())
        numeric = cells.index.isin(figures, 1) | cells.index.isin(["demand"], 1) & lone
        values: dict[Any, Any] = {key: " ".join(cell.split()) for key, cell in cells.items()}
        if numeric.any():  # all together, as they share a decimal mark
            column = cells[numeric].droplevel(1).to_frame()
            read = numbers_in(column, table.decimal, table.sheet.delimiter)[:, 0].tolist()
            values |= zip(cells.index[numeric], read, strict=True)
        rows = []
        for line in table.rows.index:
            try:
                rows.append(
                    checked({key: values[line, key] for key in known if (line, key) in values})
                )
            except (TypeError, ValueError) as error:
                raise LineError(line, str(error)) from None
        return rows, table.notes


def _require_known(table: Table, labels: list[str], known: list[str]) -> None:
    """A misspelt cost must not pass for none."""
    for i, label in enumerate(labels):
        if label and labels.count(label) > 1:
            raise LineError(table.header or 1, f"the header has {label!r} twice")
        if label not in [*known, *REMARKS] and (label or (table.text(i) != "").any()):
            near = difflib.get_close_matches(label, known, 1)
            hint = f"Did you mean {near[0]!r}?" if near else f"Expected {', '.join(known)}, or note"
            raise LineError(table.header or 1, f"unknown column {label!r}. {hint}")


def state_in(table: Table, place: int, stocks: Sequence[str], names: Sequence[str]) -> np.ndarray:
    """One state, from a row for each of the `stocks`, which the column in that `place` names."""
    rows, places = table.text(place).map(folded), {folded(name): i for i, name in enumerate(names)}
    for line in rows.index[rows.duplicated()]:
        raise LineError(line, f"{table.rows.at[line, place].strip()!r} has a second row. Keep one")
    if lacking := [name for name in stocks if folded(name) not in {*rows}]:
        raise ValueError(
            f"it has no row for {abridged(lacking)}. Give each stock one, if only of 0"
        )
    if others := table.text(place)[~rows.isin(places)].tolist():
        table.notes.append(f"{abridged(others)} were left out: they are no stocks")
    state, given = np.zeros(len(names)), set()
    for suffix, i in _amounts(table, place, names).items():
        cells = table.rows.loc[rows.isin(places), [i]]
        default = suffix or label_of(table.labels[i]) == "start"  # as in the table of stocks
        cells = cells[cells[i].str.strip() != ""] if default else cells
        amounts = (
            numbers_in(cells, table.decimal, table.sheet.delimiter, [table.labels[i]])
            if len(cells)
            else np.zeros((0, 1))
        )
        for line, amount in zip(cells.index, amounts[:, 0], strict=True):
            if (name := rows[line] + suffix) in places:
                state[places[name]] = amount
            elif amount:
                raise LineError(line, f"no route takes so long that {name!r} could be {amount:g}")
        given |= {name + suffix for name in rows}
    if len(given & places.keys()) == len(stocks) < len(names):
        table.notes.append(
            "nothing is taken to be on its way. If it is, add columns due_1, due_2, …"
        )
    return state


def _amounts(table: Table, place: int, names: Sequence[str]) -> dict[str, int]:
    """The column of what is on hand, and those of what is due, by the suffix of its coordinate."""
    labels = dict(enumerate(map(label_of, table.labels)))
    due = {f"_{label}": i for i, label in labels.items() if label.startswith("due_")}
    for i in table.among(_ON_ORDER):
        if any(name.endswith("_due_2") for name in names):
            raise ValueError(f"{table.name(i)} does not say when goods arrive. Use due_1, due_2, …")
        due["_due_1"] = i
    figures = [i for i in labels if table.is_numeric(i) and i not in (place, *due.values())]
    named = [i for label in _ON_HAND for i in table.among([label]) if i != place]
    if not named and len(figures) != 1:
        raise ValueError("no column says what is on hand. Call it on_hand")
    return {"": (named or figures)[0]} | due
