"""Cells for the CSV that the command writes: numbers in full, and text that stays text."""

import re
from collections.abc import Iterable, Sequence

_NEEDS_CARE = re.compile(r'[,;\t"\r\n]|(?:^|\0)\s*[=+\-@＝＋－＠]')
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
_SIGNED_NUMBER = re.compile(r"\s*[+-]([\d.,]+([eE][+-]?\d+)?%?)?")


def in_full(numbers: Iterable[float]) -> str:
    """CSV cells with the fewest digits that read back as the same numbers."""
    return f"{','.join(map(repr, numbers))},".replace(".0,", ",")[:-1]


def as_text(cells: Sequence[str]) -> list[str]:
    """CSV cells that no spreadsheet takes for formulas, whichever delimiter it splits them by."""
    if not _NEEDS_CARE.search("\0".join(cells)):
        return list(cells)
    return [_quoted(cell) if _NEEDS_CARE.search(cell) else cell for cell in cells]


def _quoted(cell: str) -> str:
    if _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell):
        cell = "'" + cell
    return '"' + cell.replace('"', '""') + '"' if re.search('[,;\t"\r\n]', cell) else cell
