"""Paths, or one long record, from a table. Dates and counters are told from the values."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._model.names import Names
from ..._runtime.errors import unknown, warn
from .columns import Numbers
from .layout import is_comment
from .numbers import is_number, normalised
from .reading import content_of
from .records import label_of, readings
from .text import LineError, Row

_PATH = ("path", "scenario", "id", "run", "sample")
_CLOCK = (
    "date",
    "time",
    "datetime",
    "timestamp",
    "year",
    "month",
    "week",
    "day",
    "hour",
    "step",
    "period",
    "t",
    "index",
    "",
)
_NO_LABEL = re.compile(
    r" *(nan|-?inf|n/a|#\w.*[!?]|\d+[-./]\d+[-./]\d+([ T][\d:]+)?) *", re.IGNORECASE
)
_MISSING = re.compile(r"|nan|na|n/a|null|none|-|#.*", re.IGNORECASE)


class Options(NamedTuple):
    columns: Sequence[str] | None = None
    decimal: str | None = None
    encoding: str | None = None


class _Grid(NamedTuple):
    labels: list[str]
    rows: list[Row]
    delimiter: str | None


def read_series(path: Path, width: int, options: Options, record: bool | None) -> np.ndarray:
    """`(paths, steps, width)`, with one path if it is a `record`: a row for each period. Else there
    is a row for each path, or for each path and step with a column that names the path. With `None`
    the file's shape decides."""
    try:
        grid = _grid(content_of(path), options.encoding)
        places = _values(grid, options.columns)
        names = [i for i, label in enumerate(grid.labels) if label in _PATH]
        if len(places) == width and names and not record:
            return _by_name(grid, names[0], _numbers(grid, places, options.decimal))
        if len(places) == width and record is not False:
            _require_in_order(grid)
            return _numbers(grid, places, options.decimal)[None]
        if record or width > 1 or len(places) == 1:
            found = ", ".join(grid.labels[i] or f"column {i + 1}" for i in places[:8])
            way = "Pass --columns" if record else "Paths need a row each, or a column 'path'"
            raise ValueError(
                f"it has {len(places)} columns of values ({found}), and the step takes "
                f"{width}. {way}"
            )
        steps = [re.fullmatch(r"\D*(\d+)", grid.labels[i]) for i in places]
        if (
            len(order := [int(step[1]) for step in steps if step]) == len(places)
            and (np.diff(order) < 0).sum() > 1
        ):
            raise ValueError("its columns are not in the order of their steps")
        return _numbers(grid, places, options.decimal)[..., None]
    except ValueError as error:
        raise ValueError(f"{path}{', ' if isinstance(error, LineError) else ': '}{error}") from None


def _grid(content: bytes, encoding: str | None) -> _Grid:
    """By the delimiter, or on the sheet, that leaves most rows of one width with numbers."""
    grids = []
    for rows, delimiter in readings(content, encoding):
        rows = [row for row in rows if not is_comment(row[1])]
        counts = [sum(map(is_number, cells)) for _, cells in rows]
        if not any(counts):
            continue
        usual = Counter(filter(None, counts)).most_common(1)[0][0]
        first = next(i for i, count in enumerate(counts) if 2 * count > usual)
        last = max(i for i, (_, cells) in enumerate(rows) if "".join(cells).strip())
        first += _counts([cell for cell in rows[first][1] if is_number(cell)]) and usual > 3
        while first and any(map(_NO_LABEL.fullmatch, rows[first - 1][1])):  # its value is bad
            first -= 1
        above = [cells for _, cells in rows[:first] if "".join(cells).strip()]
        alone = len(rows[first : first + 1] and rows[first][1]) == 1  # so a blank line is a gap
        body = [row for row in rows[first : last + 1] if "".join(row[1]).strip() or alone]
        width = max((len(cells) for _, cells in body), default=0)
        header = above[-1] if above and len(above[-1]) >= min(width, usual) else []
        labels = [label_of(cell) for cell in header] + [" "] * (width - len(header))
        grids.append(_Grid(labels, body, delimiter))
    split = [grid for grid in grids if grid.delimiter not in (",", None) and len(grid.labels) > 1]
    if not (grids := [grid for grid in split or grids if grid.rows]):
        raise ValueError("it holds no numbers")
    if len(grids) > 1 and grids[0].delimiter is None:
        raise ValueError(f"{len(grids)} sheets hold numbers. Keep one")
    # One label above cells that a comma parts shows that the comma is a decimal mark.
    named = [grid for grid in grids if " " not in grid.labels]
    return (named or grids)[0]


def _counts(cells: Sequence[str]) -> bool:
    """Whether they are 0, 1, 2, … or 1, 2, 3, …"""
    texts = [cell.strip().removesuffix(".0") for cell in cells]
    return any(texts == [str(i + first) for i in range(len(texts))] for first in (0, 1))


def _column(grid: _Grid, i: int) -> list[str]:
    return [cells[i] if i < len(cells) else "" for _, cells in grid.rows]


def _values(grid: _Grid, wanted: Sequence[str] | None) -> list[int]:
    if wanted:
        for name in (name for name in wanted if label_of(name) not in grid.labels):
            raise unknown("column", name, filter(str.strip, grid.labels))
        return [grid.labels.index(label_of(name)) for name in wanted]
    return [
        i
        for i, label in enumerate(grid.labels)
        if label not in _PATH + _CLOCK
        and any(map(is_number, cells := _column(grid, i)))
        and not (i == 0 and len(grid.labels) > 1 and _counts(cells))
        and not all(re.fullmatch(r" *\d\d?\.\d\d?\.\d+ *", cell) for cell in cells)
    ]


def _numbers(grid: _Grid, places: list[int], decimal: str | None) -> np.ndarray:
    columns, lines = [_column(grid, i) for i in places], [line for line, _ in grid.rows]
    for line, cells in zip(lines, zip(*columns, strict=True), strict=True):
        missing = [bool(_MISSING.fullmatch(normalised(cell).strip())) for cell in cells]
        if (
            any(missing)
            and not missing[0]
            and all(missing[missing.index(True) :])
            and len(cells) > 3
        ):
            raise LineError(
                line,
                f"the paths are ragged: this row has {missing.index(True)} values, and others "
                f"{len(cells)}",
            )
        if any(missing):
            raise LineError(
                line, f"there is a gap in column {places[missing.index(True)] + 1}. Fill it in"
            )
    numbers = Numbers(Names(None, len(places)), decimal, grid.delimiter)
    numbers.add(lines, columns)
    values = numbers.states()
    if len(values) > 3 and values[-1].any() and np.allclose(values[-1], values[:-1].sum(0), atol=0):
        raise LineError(lines[-1], "the last row is the sum of those above. Remove it")
    return values


def _by_name(grid: _Grid, place: int, values: np.ndarray) -> np.ndarray:
    """The rows of a path are in order, but need not lie together."""
    names = [name.strip() for name in _column(grid, place)]
    firsts = {name: i for i, name in enumerate(dict.fromkeys(names))}
    order = sorted(range(len(names)), key=lambda row: firsts[names[row]])
    paths = {name: list(rows) for name, rows in groupby(order, names.__getitem__)}
    usual = Counter(map(len, paths.values())).most_common(1)[0][0]
    for name, rows in paths.items():
        if len(rows) != usual:
            raise ValueError(
                f"the paths are ragged: {name!r} has {len(rows)} rows, and others {usual}"
            )
        _require_in_order(grid._replace(rows=[grid.rows[row] for row in rows]))
    return values[list(paths.values())]


def _require_in_order(grid: _Grid) -> None:
    """By the one column of ISO dates or of counts, if there is just one."""
    clocks = [i for i, label in enumerate(grid.labels) if label in _CLOCK and label]
    if len(clocks) != 1:
        return
    cells = [cell.strip() for cell in _column(grid, clocks[0])]
    try:
        plain = all(re.fullmatch(r"\d+(\.0)?", cell) for cell in cells)
        steps = np.diff(np.array(cells, float if plain else "datetime64[s]")).astype(float)
    except ValueError:
        return
    if len(steps) and (steps < 0).mean() > 0.5:
        raise ValueError("its rows run backwards in time. Put the oldest first")
    usual = np.median(steps) if len(steps) else 0
    for row in np.flatnonzero(steps > 1.5 * usual)[:1]:
        warn(
            f"there is a gap between {cells[row]} and {cells[row + 1]}, at line "
            f"{grid.rows[row + 1][0]}. The rows are taken as periods that follow one another"
        )
