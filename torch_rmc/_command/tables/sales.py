"""A till's export: a row for each date and item."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ..._model.display import abridged
from ..._model.tables import folded
from ..._runtime.errors import unknown
from ..options import Options
from .clock import Clock, clocks_of, timeline
from .numbers import LineError
from .order import gaps, require_one_order
from .sheets import naming
from .table import Table, read_table

_UNITS = ("units", "quantity", "qty", "sold", "units_sold", "demand", "menge")
_FEW_CLOSED = 0.05  # gaps for each date. More would be days on which nothing happened to sell


def read_sales(
    path: Path, options: Options, stocks: Sequence[str]
) -> tuple[dict[str, list[float]], list[str]]:
    """The history of each stock that has any, and notes."""
    with naming(path):
        table = read_table(path, options, options.columns or ())
        names, units = sales_in(table, options, stocks, False)
    return dict(zip(names, units.T.tolist(), strict=True)), table.notes


def sales_in(
    table: Table, options: Options, stocks: Sequence[str], all_of_them: bool
) -> tuple[list[str], np.ndarray]:
    """The stocks that sold, or `all_of_them`, and their units on each date, oldest first."""
    if (item := table.holding(stocks)) is None:
        raise ValueError(f"no column holds the names of the stocks, such as {stocks[0]!r}")
    clocks = [clock for clock in clocks_of(table, options) if clock.place != item]
    if (clock := timeline(clocks, table)) is None:
        raise ValueError("no column holds dates, or counts the periods")
    units = table.numbers([_units(table, options, item, clock)])[:, 0]
    known, items = {folded(name): name for name in stocks}, table.text(item).map(folded)
    for line in items.index[items == ""]:
        raise LineError(line, f"got an empty cell for {table.name(item)}")
    rows = pd.MultiIndex.from_arrays([clock.ticks, items])
    for line in items.index[rows.duplicated()]:
        when, what = (table.rows.at[line, i].strip() for i in (clock.place, item))
        raise LineError(line, f"{what!r} has a second row for {when!r}. Add them up, or keep one")
    require_one_order(table, clock, np.arange(len(units)))
    _require_few_gaps(table, clock)
    sold = pd.Series(units, rows).unstack(fill_value=0)
    if others := table.text(item)[~items.isin(known)].unique().tolist():
        table.notes.append(f"the sales of {abridged(others)} were left out: they are no stocks")
    if (units < 0).any():
        table.notes.append("units below zero, such as returns, count as none")
    kept = [name for name in known if all_of_them or name in sold]
    return [known[name] for name in kept], sold.reindex(columns=kept, fill_value=0).to_numpy()


def _units(table: Table, options: Options, item: int, clock: Clock) -> int:
    if options.columns:
        if len(places := table.places(options.columns) or []) != 1:
            raise unknown("column", " ".join(options.columns), filter(str.strip, table.labels))
        return places[0]
    places = [i for i in table.rows if table.is_numeric(i) and i not in (item, clock.place)]
    places = table.among(_UNITS) or places
    if len(places) != 1:
        found = f"{abridged(map(table.name, places))} could each" if places else "no column could"
        raise ValueError(f"{found} be the units that were sold. Name one with --columns")
    return places[0]


def _require_few_gaps(table: Table, clock: Clock) -> None:
    """A date with no sales at all may be a holiday, or else none of the items was wanted."""
    ticks, firsts = np.unique(clock.ticks, return_index=True)
    if not len(found := gaps(clock, firsts)):
        return
    lines = table.rows.index[firsts[found[0] : found[0] + 2]]
    before, after = (table.rows.at[line, clock.place].strip() for line in lines)
    gap = f"no item has a row between {before!r} and {after!r}"
    if len(found) > _FEW_CLOSED * len(ticks):
        raise LineError(
            lines[1],
            f"{gap}, and there are {len(found)} such gaps. For each period in which nothing was "
            "sold, add a row with 0 units",
        )
    table.notes.append(
        f"{gap}. Such gaps, {len(found)} in all, are taken as times when you were shut"
    )
