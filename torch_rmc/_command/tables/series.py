"""Paths, or one long record."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._model.display import abridged
from ..._runtime.errors import unknown
from ..options import Options
from .clock import Clock, clocks_of, has_a_clocks_label, timeline
from .numbers import LineError
from .order import in_order
from .sales import sales_in
from .sheets import naming
from .table import REMARKS, Table, ends_in_a_sum, read_table

_PATH = ("path", "scenario", "id", "run", "sample")


class Series(NamedTuple):
    values: np.ndarray  # (paths, steps, width)
    labels: list[str] | None  # of the step's columns, if the file has them
    notes: list[str]


def read_series(
    path: Path, width: int, options: Options, record: bool | None, names: Sequence[str] = ()
) -> Series:
    """With one path if it is a `record`: a row for each period. Else there is a row for each path,
    or for each path and step with a column that names the path. With `None` the file's shape
    decides. Columns that have the `names` are the ones that the step takes."""
    with naming(path):
        lone = width == 1 and record is not False
        table = read_table(path, options, options.columns or names, lone)
        by_item = names and not table.places(names) and table.holding(names) is not None
        if by_item and record is not False:
            return Series(sales_in(table, options, names, True)[1][None], None, table.notes)
        clocks = clocks_of(table, options)
        paths = [i for i in table.among(_PATH) if table.rows[i].duplicated().any() and not record]
        places = _asked(table, options.columns, names) or _values(table, clocks, width)
        clocks = [clock for clock in clocks if clock.place not in places + paths]
        if len(places) == width and (paths or record is not False):
            labels = [table.labels[i].strip() for i in places]
            values = _in_time(table, places, timeline(clocks, table), paths)
            return Series(values, labels if all(labels) else None, table.notes)
        if record or width > 1 or len(places) < 2:
            way = "Pass --columns" if record else "Paths need a row each, or a column 'path'"
            if not places:
                raise ValueError(f"it has no column of values, and the step takes {width}")
            raise ValueError(
                f"it has {len(places)} columns of values ({abridged(map(table.name, places))}), "
                f"and the step takes {width}. {way}"
            )
        return Series(_one_path_a_row(table, places)[..., None], None, table.notes)


def _asked(table: Table, wanted: Sequence[str] | None, names: Sequence[str]) -> list[int] | None:
    places = table.places(wanted or names)
    if wanted and not places:
        raise unknown("column", wanted[0], filter(str.strip, table.labels))
    return places


def _values(table: Table, clocks: list[Clock], width: int) -> list[int]:
    """A named column that is empty counts, so that no other takes its place. One that only happens
    to count is data if nothing else is."""
    empty = [i for i in table.rows if table.labels[i].strip() and (table.text(i) == "").all()]
    numeric = [i for i in table.rows if table.is_numeric(i) or i in empty]
    numeric = [i for i in numeric if i not in table.among([*_PATH, *REMARKS])]
    counters = [clock.place for clock in clocks]
    places = [i for i in numeric if i not in counters]
    unnamed = [i for i in counters if i in numeric and not has_a_clocks_label(table, i)]
    unnamed = [i for i in unnamed if i > 0 or len(table.labels) == width]
    if len(places) > width:  # a path a row, whose steps count only by chance
        return sorted(places + unnamed)
    if len(places) < width:
        return sorted(places + unnamed[len(places) - width :])
    table.notes.extend(f"{table.name(i)} counts the rows, and is no data" for i in unnamed)
    return places


def _in_time(table: Table, places: list[int], clock: Clock | None, paths: list[int]) -> np.ndarray:
    """The rows of a path need not lie together."""
    for line in table.blank if len(table.labels) == 1 else ():
        raise LineError(line, "there is a gap. Fill it in")
    values = table.numbers(places)
    if not paths:
        if clock is None and ends_in_a_sum(values):
            raise LineError(
                table.rows.index[-1], "the last row is the sum of those above. Remove it"
            )
        return values[in_order(table, clock, np.arange(len(values)))][None]
    names = table.text(paths[0])
    groups = {name: np.flatnonzero(names == name) for name in names.unique()}
    usual = np.median([len(rows) for rows in groups.values()])
    for name, rows in groups.items():
        if len(rows) != usual:
            raise ValueError(
                f"the paths are ragged: {name!r} has {len(rows)} rows, and others {usual:g}"
            )
    return np.stack([values[in_order(table, clock, rows)] for rows in groups.values()])


def _one_path_a_row(table: Table, places: list[int]) -> np.ndarray:
    steps = [re.fullmatch(r"\D*(\d+)", table.labels[i].strip()) for i in places]
    order = [int(step[1]) for step in steps if step]
    if len(order) == len(places) and (np.diff(order) < 0).sum() > 1:
        raise ValueError("its columns are not in the order of their steps")
    for line in table.rows.index[table.text(places[-1]) == ""]:
        count = sum(bool(table.rows.at[line, i].strip()) for i in places)
        raise LineError(
            line, f"the paths are ragged: this row has {count} values, and others {len(places)}"
        )
    if ends_in_a_sum(values := table.numbers(places)):
        raise LineError(table.rows.index[-1], "the last row is the sum of those above. Remove it")
    return values
