"""The columns of a states file: numbers under one decimal mark, and text that stays text."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from ..._model.names import Names
from .numbers import MARKS, UNSAVED, Unreadable, column
from .text import LineError

_NEEDS_CARE = re.compile(r'[,;\t"\r\n]|(?:^|\0)\s*[=+\-@＝＋－＠]')
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
_SIGNED_NUMBER = re.compile(r"\s*[+-]([\d.,]+([eE][+-]?\d+)?%?)?")


class Numbers:
    """Every batch is read with each decimal mark that has served so far."""

    def __init__(self, names: Names, decimal: str | None, delimiter: str | None) -> None:
        self.names, self.delimiter = names, delimiter
        marks = [MARKS[decimal]] if decimal else MARKS.values()
        self._batches: dict[str, list[np.ndarray]] = {mark: [] for mark in marks}
        self._doubts: dict[str, tuple[int, str]] = {}  # the first cells that the marks read apart

    def add(self, lines: Sequence[int], columns: Sequence[Sequence[str]]) -> None:
        by_mark, failures = dict[str, np.ndarray](), []
        for mark in self._batches:
            values, failed = [], []
            for i, cells in enumerate(columns):
                try:
                    values.append(column(cells, mark))
                except Unreadable as error:
                    failed.append((error.row, i, mark))
                    if by_mark:  # the other mark reads them
                        break
            if failed:
                failures.append(min(failed))
            else:
                by_mark[mark] = np.stack(values, 1)
        if not by_mark:
            row, i, mark = max(failures, key=lambda failure: failure[:2])
            got = repr(columns[i][row].strip()) if columns[i][row].strip() else "an empty cell"
            where = f" for {self.names.given[i]!r}" if self.names.given else ""
            if columns[i][row] == UNSAVED:
                raise LineError(
                    lines[row],
                    f"got a formula with no saved value{where}. Open the workbook in a spreadsheet "
                    "program, and save it again",
                )
            raise LineError(lines[row], f"got {got}{where}, expected a number such as 12{mark}5")
        if len(by_mark) == 2:
            apart = np.argwhere(by_mark["."] != by_mark[","]).tolist()
            for row, i in apart:
                self._doubts.setdefault(
                    "," if "," in columns[i][row] else ".", (lines[row], columns[i][row])
                )
            by_mark[","] = by_mark[","] if apart else by_mark["."]
        self._batches = {
            mark: [*self._batches[mark], numbers_read] for mark, numbers_read in by_mark.items()
        }

    def states(self) -> np.ndarray:
        batches, dim = next(iter(self._batches.values())), self.names.dim
        if not batches:
            raise ValueError(f"it holds no states, expected rows of {dim} number{'s' * (dim > 1)}")
        for line, cell in self._doubts.values() if len(self._batches) == 2 else ():
            if not self._has_a_point(cell):
                raise LineError(
                    line,
                    f"{cell.strip()!r} may have a decimal or a thousands mark. "
                    "Pass --decimal point or comma",
                )
        return np.concatenate(batches)

    def _has_a_point(self, cell: str) -> bool:
        """Semicolons and euros go with either mark. Dollars and pounds in front go with a point."""
        if self.delimiter == ";" or "€" in cell:
            return False
        return "," not in cell or bool(re.match(r"[-( ]*[$£¥₹]", cell))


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
