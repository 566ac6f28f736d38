"""States from data frames, series and mappings, matched by name. No frame library is imported."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._runtime.errors import warn
from .numeric import cells_of

_UNIT = re.compile(r" ?(\([^()]*\)|\[[^][]*\])$")


class Table(NamedTuple):
    """Each column is a sequence or one number. `rows` has their labels, if there are any."""

    labels: list[Any]
    columns: list[Any]
    rows: Sequence[Any] | None = None


def folded(label: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(label)).split()).casefold()


def matches(labels: Sequence[Any], names: Sequence[str]) -> list[list[int]]:
    """For each name, the labels that are it but for case and spaces, and are no other name.
    Failing any, those that are it with a unit in brackets."""
    places: dict[str, list[int]] = {}
    with_units: dict[str, list[int]] = {}
    for i, label in enumerate(labels):
        places.setdefault(folded(label), []).append(i)
        with_units.setdefault(_UNIT.sub("", folded(label)), []).append(i)
    taken = {i for name in names for i in places.get(folded(name), [])}
    return [
        [i for i in places.get(folded(name), []) if labels[i] == name or labels[i] not in names]
        or [i for i in with_units.get(folded(name), []) if i not in taken]
        for name in names
    ]


def misplaced(labels: Sequence[Any], names: Sequence[str]) -> str | None:
    """Why labels that are none of the names cannot be read by position either, if they cannot."""

    def words(label: Any) -> str:
        return " ".join(["", *re.findall(r"[^\W_]+", folded(label)), ""])

    for label, expected in zip(labels, names, strict=False):
        others = [name for name in names if words(name).strip() and words(name) in words(label)]
        if others and expected not in others:
            return (
                f"has {label!r} in the place of {expected!r}, though it seems to be "
                f"{others[0]!r}. Name the columns {', '.join(names)}"
            )
    return None


def only_matches(
    matched: list[list[int]], labels: Sequence[Any], names: Sequence[str]
) -> list[int]:
    """The cause that is raised goes on from the table's own name."""
    if missing := [name for name, places in zip(names, matched, strict=True) if not places]:
        shown = ", ".join(map(repr, labels[:20])) + ", …" * (len(labels) > 20)
        raise ValueError(f"has no column {' or '.join(map(repr, missing))}, only {shown}")
    for name, places in zip(names, matched, strict=True):
        if len(places) > 1:
            raise ValueError(f"has {len(places)} columns for {name!r}. Keep one")
    return [places[0] for places in matched]


def table_of(value: Any, names: Sequence[str] = ()) -> Table | None:
    """`None` for input that carries no labels."""
    if isinstance(value, Tensor):
        return None
    if isinstance(value, Mapping):
        return Table(list(value), list(value.values()))
    if hasattr(value, "_asdict"):
        return table_of(value._asdict())
    if isinstance(value, list | tuple):
        return _records(value, names)
    if fields := getattr(getattr(value, "dtype", None), "names", None):
        return Table(list(fields), [value[field] for field in fields])
    if hasattr(value, "iloc"):
        return _pandas(value, names)
    if hasattr(value, "get_columns"):
        return Table(value.columns, value.get_columns())
    if hasattr(value, "to_frame") and value.name:
        return Table([value.name], [value])
    return None


def text_labels(value: Any) -> tuple[str, ...]:
    """Of a frame's columns, if they are all text."""
    labels = tuple(getattr(value, "columns", ()) if hasattr(value, "shape") else ())
    return labels if all(isinstance(label, str) for label in labels) else ()


def _records(rows: Sequence[Any], names: Sequence[str]) -> Table | None:
    if not rows or table_of(rows[0], names) is None:
        return None
    records = [dict(zip(*(table_of(row, names) or ([], []))[:2], strict=True)) for row in rows]
    labels = list(dict.fromkeys(label for record in records for label in record))
    return Table(labels, [[record.get(label) for record in records] for label in labels])


def _pandas(value: Any, names: Sequence[str]) -> Table | None:
    """A series is a column if it has a coordinate's name, and else one state."""
    if value.ndim == 2:
        labels = [_level(label, names) for label in value.columns]
        return Table(labels, [value.iloc[:, i] for i in range(len(labels))], value.index)
    as_column = Table([value.name], [value], value.index)
    if any(matches([value.name], names)):
        return as_column
    if any(isinstance(label, str) for label in value.index[:1000]):
        return Table(list(value.index), list(value))
    return as_column if isinstance(value.name, str) else None


def _level(label: Any, names: Sequence[str]) -> Any:
    """Of a label with several levels, the last that names a coordinate, or else that is filled."""
    if not isinstance(label, tuple):
        return label
    levels = [level for level in label if level != ""] or [""]
    return ([level for level in levels if any(matches([level], names))] or levels)[-1]


def by_name(what: str, value: Any, names: Sequence[str] | None) -> Any:
    """An array `(n, d)` in the order of `names`, or else `value` to be read by position."""
    table = table_of(value, names or ())
    if table is None:
        return value
    matched = matches(table.labels, names or ())
    if names and any(matched):
        # An exact name outranks one that differs in case, which is then another column.
        matched = [
            [i for i in places if table.labels[i] == name] or places
            for name, places in zip(names, matched, strict=True)
        ]
        try:
            return _numbers(table, only_matches(matched, table.labels, names))
        except ValueError as error:
            raise ValueError(f"{what} {error}") from None
    if names and any(isinstance(label, str) for label in table.labels):
        if cause := misplaced(table.labels, names):
            raise ValueError(f"{what} {cause}")
        warn(f"{what} has none of the names {list(names)}, so it is read by position")
    try:
        keyed = (
            isinstance(value, Mapping) or isinstance(value, list) and isinstance(value[0], Mapping)
        )
        return _numbers(table, range(len(table.labels))) if keyed else value
    except ValueError as error:
        raise ValueError(f"{what} {error}") from None


def _numbers(table: Table, places: Sequence[int]) -> np.ndarray:
    """A lone number stands for a whole column."""
    columns = {table.labels[i]: _column(table, i) for i in places}
    lengths = {label: len(values) for label, values in columns.items() if values.ndim}
    if len(set(lengths.values())) > 1 or not columns:
        raise ValueError(f"needs columns of one length, got {lengths}")
    return np.stack(np.broadcast_arrays(*map(np.atleast_1d, columns.values())), 1)


def _column(table: Table, i: int) -> np.ndarray:
    source, label = table.columns[i], table.labels[i]
    try:
        cells = cells_of(source)
    except ValueError as error:
        raise ValueError(f"has a column {label!r} {error}") from None
    if cells.ndim > 1:
        raise ValueError(
            f"has a column {label!r} of shape {cells.shape}, expected one number for each row"
        )
    try:
        values = cells.astype(float)
    except (TypeError, ValueError):
        values = np.vectorize(_number, [float])(cells)
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        cell = cells.reshape(-1)[row : row + 1].tolist()[0]
        empty = str(cell).strip() in ("", "nan", "None", "<NA>")
        where = row if table.rows is None else table.rows[row]
        raise ValueError(
            f"has {'an empty cell' if empty else repr(cell)} in column {label!r}, row {where}, "
            "expected a finite number"
        )
    return values


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return np.nan
