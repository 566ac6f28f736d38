"""From a file to states, with its other columns carried along. Rows are read a batch at a time."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._model.display import abridged
from ..._model.names import Names
from ..._model.tables import misplaced
from ..._runtime.errors import unknown
from .columns import Numbers, as_text
from .layout import (
    Header,
    Layout,
    find_header,
    is_comment,
    named_layout,
    positional_layout,
    usual_cells,
)
from .numbers import is_number, normalised
from .text import HEAD, LineError, Row, Text, delimiter_of, stated_delimiter
from .workbook import sheets_of

_BATCH, _HEADER_ROWS = 2**14, 200
_THOUSANDS = re.compile(r"(?<![\d.])[1-9]\d{0,2}\0\d{3}(?!\d)")  # across two cells


class Options(NamedTuple):
    decimal: str | None = None
    sheet: str | None = None
    encoding: str | None = None


class StatesFile(NamedTuple):
    states: np.ndarray
    other_labels: list[str]
    others: list[list[str]]  # by column, ready to be written
    notes: list[str]


class _Source(NamedTuple):
    rows: Callable[[], Iterator[Row]]
    header: Header | None
    delimiter: str | None = None
    guessed_encoding: str | None = None


def content_of(path: Path) -> bytes:
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(f"{path}: there is no such file")
    if (content := path.read_bytes()).startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this workbook is .xls, or has a password. Save it as .xlsx or CSV")
    return content


def read_states(path: Path, names: Names, options: Options) -> StatesFile:
    try:
        content = content_of(path)
        source = (_sheet if content.startswith(b"PK\x03\x04") else _text)(content, names, options)
        return _read(source, names, options)
    except ValueError as error:
        raise ValueError(f"{path}{', ' if isinstance(error, LineError) else ': '}{error}") from None


def _header(rows: Iterator[Row], names: Names) -> Header | None:
    return find_header(islice(rows, _HEADER_ROWS), names.given) if names.given else None


def _sheet(content: bytes, names: Names, options: Options) -> _Source:
    sheets = sheets_of(content)
    if options.sheet is not None and options.sheet not in sheets:
        raise unknown("sheet", options.sheet, sheets)
    sources = {
        title: _Source(rows, _header(rows(), names))
        for title, rows in sheets.items()
        if options.sheet in (None, title) and next(rows(), None)
    }
    scores = {
        title: sheet_rows.header.score if sheet_rows.header else 0
        for title, sheet_rows in sources.items()
    }
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise ValueError(f"the sheets {best} could each hold the states. Pass --sheet NAME")
    return sources[best[0]] if best else _Source(lambda: iter(()), None)


def _text(content: bytes, names: Names, options: Options) -> _Source:
    if options.sheet is not None:
        raise ValueError("--sheet is for a workbook, and this is text")
    text = Text(content, options.encoding)
    head, sources = text.head(), []
    guessed = text.encoding if text.guessed else None
    for plain in (False, True):
        for delimiter in stated_delimiter(head) or ",;\t| ":
            rows = partial(text.rows, delimiter, plain)
            with suppress(LineError):  # quotes that this delimiter does not suit
                sources.append(_Source(rows, _header(rows(), names), delimiter, guessed))
    sources = [
        candidate
        for candidate in sources
        if candidate.header and _fits(candidate, candidate.header)
    ]
    best = max(sources, key=_rank, default=None)
    if best and best.header and len(best.header.cells) > 1:
        return best
    split = delimiter_of(head, names.dim, options.decimal)
    return _Source(partial(text.rows, split, True), best and best.header, split)


def _rank(source: _Source) -> tuple[int, int]:
    assert source.header is not None
    return source.header.score, source.header.line


def _fits(source: _Source, header: Header) -> bool:
    """Spaces also part the words of a title, so with them the next row must be as wide."""
    if source.delimiter != " ":
        return True
    below = (cells for line, cells in source.rows() if line > header.line and cells)
    first = next(below, [])
    return len(first) == len(header.cells) > 1 and not re.search("[;\t|]", "".join(header.cells))


def _read(source: _Source, names: Names, options: Options) -> StatesFile:
    head, notes = list(islice(source.rows(), HEAD)), []
    if source.header and names.given:
        layout = named_layout(source.header, head, names.given)
        if source.delimiter:
            layout = layout._replace(most_cells=usual_cells(source.header, head))
        notes += [f"line {layout.skipped} is text, and was skipped"] * bool(layout.skipped)
    else:
        layout = positional_layout(head, names.dim)
        if names.given and layout.skipped:
            labels = dict(head)[layout.skipped][layout.places[0] :]
            if cause := misplaced([normalised(label).strip() for label in labels], names.given):
                raise LineError(layout.skipped, f"the header {cause}")
            notes.append(
                f"the header names none of the coordinates, so the columns are read by position, "
                f"as {abridged(names.given)}"
            )
    carried = [i for i in range(len(layout.header or ())) if i not in layout.places]
    numbers = Numbers(names, options.decimal, source.delimiter)
    others: dict[int, list[str]] = {i: [] for i in carried}
    rows = _states(source.rows(), layout, names, notes)
    while batch := list(islice(rows, _BATCH)):
        lines, cells = zip(*batch, strict=True)
        columns = list(zip(*cells, strict=True))
        numbers.add(lines, [columns[i] for i in layout.places])
        for i, kept in others.items():
            kept += as_text(columns[i])
    header = layout.header or []
    others = {i: column for i, column in others.items() if header[i].strip() or any(column)}
    if source.guessed_encoding and not all("".join(column).isascii() for column in others.values()):
        notes.append(f"text was read as {source.guessed_encoding}. If it is not, pass --encoding")
    states = numbers.states()
    if len(states) > 3 and states[-1].any() and np.allclose(states[-1], states[:-1].sum(0), atol=0):
        notes.append("the last row is the sum of those above. It was read as a state all the same")
    return StatesFile(states, [header[i] for i in others], list(others.values()), notes)


def _states(rows: Iterator[Row], layout: Layout, names: Names, notes: list[str]) -> Iterator[Row]:
    """The rows of states, all of one width."""
    width = len(layout.header) if layout.header else layout.places[-1] + 1
    first, alone = layout.places[0], len(layout.header or layout.places) == 1
    blank, gaps, started = list[int](), list[int](), False
    for line, cells in rows:
        if line <= layout.above:
            continue
        if len(cells) != width or not cells[first].strip() or cells[0][:1] == "#":
            # Where the first column is carried, a full row that starts like a comment is a state.
            if is_comment(cells) and (0 in layout.places or len(cells) != width):
                continue
            if not "".join(cells).strip() and not (alone and len(cells) == 1):
                blank += [line] * started
                continue
            cells = _fitted(line, cells, layout, width, names)
        gaps, blank, started = gaps + blank if blank else gaps, [] if blank else blank, True
        yield line, cells
    if gaps:
        lines = abridged(map(str, gaps))
        notes.append(f"blank rows between the states were skipped, at line {lines}")


def _fitted(line: int, cells: list[str], layout: Layout, width: int, names: Names) -> list[str]:
    """A spreadsheet may leave out the empty cells that end a row, or add more."""
    filled: Sequence[int] = [i for i, cell in enumerate(cells) if cell.strip()] or [0]
    if layout.header and (filled[-1] >= width or _may_be_shifted(cells, layout, width)):
        raise LineError(
            line,
            f"got {len(cells)} cells {cells}, and the header has {width}. A cell that holds "
            "the delimiter needs quotation marks",
        )
    start = 0 if layout.header else layout.places[0]
    if not layout.header and (len(cells) < width or filled[-1] >= width or filled[0] < start):
        stripped = [cell.strip() for cell in cells[min(start, filled[0]) : filled[-1] + 1]]
        hint = f". A header can pick out {abridged(names.given)}" if names.given else ""
        got = f"{len(stripped)} column{'s' * (len(stripped) > 1)} {stripped}"
        raise LineError(line, f"got {got}, and the state has dimension {names.dim}{hint}")
    return (cells + [""] * width)[:width]


def _may_be_shifted(cells: list[str], layout: Layout, width: int) -> bool:
    """Whether empty cells past the header could have been pushed there by a split number."""
    if len(cells) <= layout.most_cells:
        return False
    after = max(layout.places) + 1
    pushed = after < width and is_number(cells[after])
    return pushed or bool(_THOUSANDS.search("\0".join(cells[:width])))
