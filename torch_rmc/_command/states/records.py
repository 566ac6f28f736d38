"""A small table with a header, whose rows are text and numbers, and whose cells may be empty."""

import difflib
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..._model.names import Names
from ..._model.tables import folded
from .columns import Numbers
from .layout import is_comment
from .numbers import UNSAVED, is_number, normalised
from .reading import content_of
from .text import LineError, Row, Text, stated_delimiter
from .workbook import sheets_of

Record = dict[str, Any]
_REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "description")


class Columns(NamedTuple):
    """Only those that are `needed`, which hold text, must be there."""

    needed: list[str]
    texts: list[str]
    numbers: list[str]


class _Table(NamedTuple):
    header: Row
    rows: list[Row]
    delimiter: str | None


def read_records(
    path: Path,
    columns: Columns,
    checked: Callable[[Record], Record],
    decimal: str | None,
    encoding: str | None,
) -> list[Record]:
    """Empty cells are left out. A workbook's sheet is found by its header."""
    try:
        table = _table(content_of(path), columns, encoding)
        records = []
        for line, record in _records(table, columns, decimal):
            try:
                records.append(checked(record))
            except (TypeError, ValueError) as error:
                raise LineError(line, str(error)) from None
        return records
    except ValueError as error:
        raise ValueError(f"{path}{', ' if isinstance(error, LineError) else ': '}{error}") from None


def label_of(cell: str) -> str:
    """Without any unit in brackets."""
    return re.sub(r"[ -]", "_", re.sub(r" ?[(\[].*[)\]]$", "", folded(normalised(cell))))


def readings(content: bytes, encoding: str | None) -> Iterator[tuple[list[Row], str | None]]:
    if content.startswith(b"PK\x03\x04"):
        yield from ((list(rows()), None) for rows in sheets_of(content).values())
        return
    text = Text(content, encoding)
    for delimiter in stated_delimiter(text.head()) or ",;\t|":
        with suppress(LineError):  # quotes that this delimiter does not suit
            yield list(text.rows(delimiter, False)), delimiter


def _table(content: bytes, columns: Columns, encoding: str | None) -> _Table:
    tables = []
    for rows, delimiter in readings(content, encoding):
        heads = [i for i, row in enumerate(rows) if {*columns.needed} <= {*map(label_of, row[1])}]
        tables += [_Table(rows[i], rows[i + 1 :], delimiter) for i in heads[:1]]
    if not tables:
        names = ", ".join(columns.needed + columns.texts + columns.numbers)
        raise ValueError(
            f"no header has {' and '.join(map(repr, columns.needed))}. Its columns may be {names}"
        )
    if len(tables) > 1 and tables[0].delimiter is None:
        raise ValueError(f"{len(tables)} sheets have a column {columns.needed[0]!r}. Keep one")
    return max(tables, key=lambda table: len(table.header[1]))


def _records(table: _Table, columns: Columns, decimal: str | None) -> list[tuple[int, Record]]:
    known, labels = (
        [name for kind in columns for name in kind],
        list(map(label_of, table.header[1])),
    )
    for label in filter(None, labels):
        if labels.count(label) > 1:
            raise LineError(table.header[0], f"the header has {label!r} twice")
        if label not in [*known, *_REMARKS]:  # a misspelt cost must not pass for none
            near = difflib.get_close_matches(label, known, 1)
            hint = f"Did you mean {near[0]!r}?" if near else f"Expected {', '.join(known)}, or note"
            raise LineError(table.header[0], f"unknown column {label!r}. {hint}")
    records = []
    for line, cells in table.rows:
        if not "".join(cells).strip() or is_comment(cells) and len(cells) != len(labels):
            continue
        if any(
            cell.strip() and not label
            for cell, label in zip(cells, labels + [""] * len(cells), strict=False)
        ):
            raise LineError(
                line,
                f"the cells {cells} go beyond the header's. A cell that holds the delimiter needs "
                "quotation marks",
            )
        if UNSAVED in cells:
            raise LineError(line, "a formula has no saved value. Open the workbook, and save it")
        pairs = zip(labels, cells, strict=False)
        filled = {label: cell for label, cell in pairs if label in known and cell.strip()}
        records.append((line, dict.fromkeys(columns.needed, "") | filled))
    if not records:
        raise ValueError("it has no rows below its header")
    _convert(records, columns, Numbers(Names(None, 1), decimal, table.delimiter))
    return records


def _convert(records: list[tuple[int, Record]], columns: Columns, numbers: Numbers) -> None:
    """In place. All the numbers are read together, as they share a decimal mark."""
    places = []
    for line, record in records:
        for label, cell in record.items():
            lone = label in columns.texts and is_number(cell) and " " not in cell.strip()
            if label in columns.numbers and not is_number(cell):
                raise LineError(line, f"got {cell.strip()!r} for {label!r}, expected a number")
            if label in columns.numbers or lone:
                places.append((line, record, label))
            else:
                record[label] = normalised(cell).strip()
    if places:
        numbers.add([line for line, *_ in places], [[record[label] for _, record, label in places]])
        for (_, record, label), value in zip(places, numbers.states()[:, 0].tolist(), strict=True):
            record[label] = value
