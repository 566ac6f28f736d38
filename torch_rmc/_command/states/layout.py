"""Where in a table the states are: by the names in its header, or else by position."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..._model.tables import matches, only_matches
from .numbers import is_number, normalised
from .text import LineError, Row

_FAILED_NUMBER = re.compile(
    r"[^\w#]*\d.*|[+-]?(nan|inf|infinity|n/?a|null|none)|#[A-Z/0]+[!?]?", re.I
)
_HOLDS_DECIMAL = re.compile(r"(\S+\s+|[^\w\s]*)[+-]?\d+[.,]\d+")  # such as "about 5.5"


class Layout(NamedTuple):
    """The states are in the columns `places`, on the lines after `above`."""

    above: int
    places: list[int]
    header: list[str] | None = None  # if it names them
    skipped: int = 0  # the last line of text that was passed over
    most_cells: float = math.inf  # in a row of text: more may come of a delimiter within a number


class Header(NamedTuple):
    line: int
    cells: list[str]
    found: list[list[int]]  # the columns of each name

    @property
    def score(self) -> int:
        return sum(map(bool, self.found))


def find_header(rows: Iterable[Row], names: Sequence[str]) -> Header | None:
    """The row that names most coordinates, and the last such before the numbers start."""
    best: Header | None = None
    for line, cells in rows:
        columns = [i for places in best.found for i in places] if best else []
        if any(is_number(cells[i]) for i in columns if i < len(cells)):
            break
        if cells[:1] == ["#"] and "" not in cells:  # NumPy writes its header as a comment
            cells = cells[1:] if len(cells) == len(names) + 1 else cells
        header = Header(line, cells, matches([_label(cell, names) for cell in cells], names))
        if header.score and (best is None or header.score >= best.score):
            best = header
    return best


def _label(cell: str, names: Sequence[str]) -> str:
    forms = cell.strip(), normalised(cell).strip(), normalised(cell).lstrip("'# ").strip()
    return next((form for form in forms if any(matches([form], names))), cell)


def named_layout(header: Header, rows: Iterable[Row], names: Sequence[str]) -> Layout:
    cells = header.cells[: max(i for i, cell in enumerate(header.cells) if cell.strip()) + 1]
    try:
        places = only_matches(header.found, [cell.strip() for cell in cells], names)
    except ValueError as error:
        raise LineError(header.line, f"the header {error}") from None
    skipped = 0
    if sum(bool(cell.strip()) for cell in cells) == len(names):  # a row of units may follow
        skipped = _last_text((row for row in rows if row[0] > header.line), len(names))
    return Layout(max(header.line, skipped), places, cells, skipped)


def positional_layout(rows: list[Row], dim: int) -> Layout:
    above = _last_text(rows, dim)
    filled = (cells for line, cells in rows if line > above and not is_comment(cells))
    indent = min(
        (
            next(i for i, c in enumerate(cells) if c.strip())
            for cells in filled
            if "".join(cells).strip()
        ),
        default=0,
    )
    return Layout(above, list(range(indent, indent + dim)), None, above)


def usual_cells(header: Header, rows: Iterable[Row]) -> int:
    """Those of the header, and any empty ones that end every one of several rows."""
    lengths = [len(cells) for line, cells in rows if line > header.line and "".join(cells).strip()]
    return max(len(header.cells), min(lengths) if len(lengths) > 1 else 0)


def is_comment(cells: list[str]) -> bool:
    return bool(cells) and (cells[0].startswith("# ") or (cells[0] == "#" and len(cells) > 1))


def _last_text(rows: Iterable[Row], dim: int) -> int:
    """The last line of titles and headers above the first state, or 0."""
    last = 0
    for line, cells in rows:
        filled = [cell.strip().removeprefix("'") for cell in cells if cell.strip()]
        if not filled or is_comment(cells):
            continue
        if len(filled) >= dim and all(map(is_number, filled)):
            break
        # A mistyped first state must not pass for a header.
        loose_number = len(filled) == dim and all(map(_HOLDS_DECIMAL.fullmatch, filled))
        if not loose_number and not any(
            is_number(c) or _FAILED_NUMBER.fullmatch(c) for c in filled
        ):
            last = line
    return last
