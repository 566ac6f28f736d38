"""The table in a sheet: its header and its rows, without titles, remarks and totals."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..._model.display import abridged
from ..._model.tables import folded, matches, only_matches
from ..options import Options
from .dates import is_date
from .numbers import LineError, is_number, normalised, numbers_in
from .sheets import Sheet, sheets_of

_HEAD = 200  # the rows in which a header is sought
_FAILED = re.compile(
    r"[^\w#]*\d.*|.*\d[.,]\d+|[+-]?(nan|inf\w*|n/?a|null|none)|#[A-Z/0]+[!?]?", re.I
)
_TOTAL = (
    r"(sub|grand|zwischen|gesamt)? ?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|合計|合计)"
)
REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
_THOUSANDS = re.compile(r"(?<![\d.])[1-9]\d{0,2}\0\d{3}(?!\d)")  # across two cells


@dataclass(frozen=True)
class Table:
    """`rows` has a column of text for each label, and line numbers for its index."""

    labels: list[str]
    rows: pd.DataFrame
    header: int | None  # its line
    sheet: Sheet
    decimal: str | None
    blank: list[int]  # the lines of the blank rows among the others
    notes: list[str] = field(default_factory=list)

    def text(self, i: int) -> pd.Series:
        cells = self.rows[i]
        return cells.map({cell: normalised(cell).strip() for cell in cells.unique()})

    def numbers(self, places: Sequence[int]) -> np.ndarray:
        labels = [self.labels[i].strip() for i in places]
        return numbers_in(self.rows[list(places)], self.decimal, self.sheet.delimiter, labels)

    def is_numeric(self, i: int) -> bool:
        """A few bad cells do not make it text."""
        filled = [cell for cell in self.rows[i].iloc[:_HEAD] if cell.strip()]
        return bool(filled) and 2 * sum(_kind(cell) == "number" for cell in filled) >= len(filled)

    def name(self, i: int) -> str:
        return repr(self.labels[i].strip()) if self.labels[i].strip() else f"column {i + 1}"

    def places(self, names: Sequence[str]) -> list[int] | None:
        """Of the columns with these names. `None` if it has none of them."""
        if not any(found := _matches(self.labels, names)):
            return None
        try:
            return only_matches(found, [label.strip() for label in self.labels], names)
        except ValueError as error:
            raise LineError(self.header or 1, f"the header {error}") from None

    def among(self, labels: Sequence[str]) -> list[int]:
        """The columns that have one of these labels."""
        return [i for i, label in enumerate(self.labels) if label_of(label) in labels]

    def holding(self, names: Sequence[str]) -> int | None:
        """The column in whose cells most of these names occur, if any do."""
        wanted = set(map(folded, names))
        found = [len(wanted & set(map(folded, self.text(i).unique()))) for i in self.rows]
        scores = [(count, not self.is_numeric(i), -i) for i, count in enumerate(found) if count]
        return -max(scores)[2] if scores else None


def label_of(cell: str) -> str:
    """Without any unit in brackets."""
    return re.sub(r"[ -]", "_", re.sub(r" ?[(\[].*[)\]]$", "", folded(normalised(cell))))


def read_table(
    path: Path, options: Options, names: Sequence[str] = (), lone: bool = False
) -> Table:
    """Its header is the row with most of the `names`, or else the text just above the figures."""
    sheets = sheets_of(path, options, lone)
    named = {title: _named_header(sheet.cells, names) for title, sheet in sheets.items()}
    most = max(score for score, _ in named.values())
    best = [title for title, (score, _) in named.items() if score == most]
    if len(best) > 1 and not most:
        best = [title for title in best if _first_figures(sheets[title].cells)] or best[:1]
    if len(best) > 1:
        raise ValueError(f"the sheets {best} could each be meant. Keep one, or pass --sheet NAME")
    return _without_totals(_table(sheets[best[0]], named[best[0]][1], options.decimal))


def _matches(labels: Sequence[str], names: Sequence[str]) -> list[list[int]]:
    plain = [normalised(label).lstrip("'# ").strip() for label in labels]
    exact = matches([label.strip() for label in labels], names)
    loose = matches(list(map(label_of, plain)), list(map(label_of, names)))
    return [own or other for own, other in zip(exact, loose, strict=True)]


def _head(cells: pd.DataFrame) -> dict[int, list[str]]:
    """The first rows that are not blank, by line."""
    head = cells.iloc[:_HEAD].fillna("")
    rows = zip(head.index.tolist(), head.to_numpy().tolist(), strict=True)
    return {line: row for line, row in rows if "".join(row).strip()}


def _named_header(cells: pd.DataFrame, names: Sequence[str]) -> tuple[int, int | None]:
    """How many of the names it has, and its line: the last such before the numbers start."""
    score, header, places = 0, None, list[int]()
    for line, row in _head(cells).items() if names else ():
        if any(_kind(row[i]) == "number" for i in places):
            break
        count = sum(map(bool, found := _matches(row, names)))
        # A lone name beside a figure is that of its row.
        figures = any(_kind(cell) in ("number", "date") and cell not in names for cell in row)
        if count >= max(1 + figures, score):
            score, header, places = count, line, [i for own in found for i in own]
    return score, header


def _kind(cell: str) -> str:
    cell = normalised(cell).strip()
    return "" if not cell else "date" if is_date(cell) else "number" if is_number(cell) else "text"


def _is_remark(row: Sequence[str | None]) -> bool:
    return f"{row[0]} ".startswith("# ")


def _first_figures(cells: pd.DataFrame, below: int = 0) -> int | None:
    """The line of the first row that has figures where most rows do. A mistyped one counts."""
    rows = {n: row for n, row in _head(cells).items() if n > below and not _is_remark(row)}
    kinds = {n: [_kind(cell) for cell in row] for n, row in rows.items()}
    figures = [row for row in kinds.values() if {"number", "date"} & {*row}]
    if not figures:
        return None
    votes = (
        Counter(reversed(column)).most_common(1)[0][0] for column in zip(*figures, strict=True)
    )
    usual = {i: kind for i, kind in enumerate(votes) if kind in ("number", "date")}
    lines = list(rows)
    fits = [sum(kinds[n][i] == kind for i, kind in usual.items()) for n in lines]
    first = fits.index(max(fits))
    while first and (
        fits[first - 1] or any(_FAILED.fullmatch(rows[lines[first - 1]][i].strip()) for i in usual)
    ):
        first -= 1
    steps = [cell.strip().removesuffix(".0") for cell in rows[lines[first]] if is_number(cell)]
    numbered = any(steps == [str(i + start) for i in range(len(steps))] for start in (0, 1))
    return lines[first + (numbered and len(steps) > 3 and not below and first + 1 < len(lines))]


def _table(sheet: Sheet, header: int | None, decimal: str | None) -> Table:
    header, first = _top(sheet.cells, header)
    labels = [] if header is None else sheet.cells.loc[header].dropna().tolist()
    if labels[:1] == ["#"] and sheet.delimiter == " ":  # as NumPy writes it
        labels = labels[1:]
    rows, lengths = sheet.cells.loc[first:].fillna(""), sheet.cells.loc[first:].count(axis=1)
    # Where the first column is text, a full row that starts like a remark is none.
    remark = rows[0].str.startswith("# ") | (rows[0] == "#")
    remark &= (lengths != len(labels)) | (rows[0].iloc[:_HEAD].map(is_number).mean() > 0.5)
    blank = pd.Series([not "".join(row).strip() for row in rows.to_numpy().tolist()], rows.index)
    blank &= (lengths != 1) | (rows.shape[1] > 1)  # a lone empty cell is a missing value
    if not len(rows) or not len(rows := rows[~(remark | blank)]):
        raise ValueError("it has no rows below its header")
    if width := max((i + 1 for i, label in enumerate(labels) if label.strip()), default=0):
        _require_unshifted(rows, lengths[rows.index], len(labels), width, sheet.delimiter)
    labels = labels[:width] or [""] * rows.shape[1]
    among = blank.loc[rows.index[0] : rows.index[-1]].loc[lambda each: each].index.tolist()
    notes = [f"line {first - 1} is text, and was skipped"] * bool(header and first > header + 1)
    return Table(labels, rows.iloc[:, : len(labels)], header, sheet, decimal, among, notes)


def _top(cells: pd.DataFrame, header: int | None) -> tuple[int | None, int]:
    """The line of the header, unless that is known, and the first line of the rows."""
    if (first := _first_figures(cells, header or 0)) is None:
        if header is None:
            raise ValueError("it holds no numbers")
        return header, header + 1
    above = {n: row for n, row in _head(cells).items() if (header or 0) < n < first}
    kinds = [_kind(cell or "") for cell in cells.loc[first]]
    wide = (n for n in above if 2 * sum(map(bool, above[n])) > sum(map(bool, kinds)))
    if not (header := header or max((n for n in wide if not _is_remark(above[n])), default=None)):
        return None, first
    # Only units may stand between, and they have a word for every number.
    between, numbers = [n for n in above if n > header], np.equal(kinds, "number").nonzero()[0]
    units = len(between) == 1 and all(above[between[0]][i].strip() for i in numbers)
    return header, 1 + (between[0] if units else header)


def _require_unshifted(
    rows: pd.DataFrame, lengths: pd.Series, cells: int, width: int, delimiter: str | None
) -> None:
    """A delimiter within a number, or within text, pushes cells past the header."""
    beyond = (rows.iloc[:, width:].map(str.strip) != "").any(axis=1)
    longer = lengths > max(cells, lengths.min() if len(rows) > 1 else 0)
    for line in rows.index[beyond | (longer & bool(delimiter))]:
        row = rows.loc[line].tolist()[: lengths[line]]
        filled = any(cell.strip() for cell in row[width:])
        pushed = width > 2 and all(map(is_number, row[width - 2 : width]))
        if filled or pushed or _THOUSANDS.search("\0".join(row[:width])):
            raise LineError(
                line,
                f"got {len(row)} cells {row}, and the header has {width}. A cell that holds the "
                "delimiter needs quotation marks",
            )


def _without_totals(table: Table) -> Table:
    """A row is one if a cell says just that, or has the word and the figures add up."""
    figures = [i for i in table.rows if table.is_numeric(i)]
    totals: list[int] = []
    for i in table.rows if len(table.labels) > 1 else ():
        words = [cell for cell in table.rows[i].unique() if re.search(rf"\b{_TOTAL}\b", cell, re.I)]
        for line in table.rows.index[table.rows[i].isin(words)]:
            alone = re.fullmatch(rf"\W*{_TOTAL}\W*", table.rows.at[line, i], re.I)
            if line not in totals and (alone or _adds_up(table, figures, totals, line)):
                totals.append(line)
    if not totals or len(totals) == len(table.rows):
        return table
    table.notes.append(f"the totals at line {abridged(map(str, sorted(totals)))} were left out")
    return replace(table, rows=table.rows.drop(totals))


def _adds_up(table: Table, figures: list[int], totals: list[int], line: int) -> bool:
    """Whether in some column it is the sum of the rows above, or of those since the last total."""
    for i in figures:
        cells = table.rows.loc[:line, [i]].drop([n for n in totals if n < line])
        if len(cells) > 2 and cells[i].map(is_number).all():
            values = numbers_in(cells, table.decimal, table.sheet.delimiter)[:, 0]
            since = cells.index[:-1] > max((n for n in totals if n < line), default=0)
            if (
                values[-1]
                and np.isclose(values[-1], [values[:-1].sum(), values[:-1] @ since]).any()
            ):
                return True
    return False


def ends_in_a_sum(values: np.ndarray) -> bool:
    last = values[-1]
    return len(values) > 3 and bool(last.any()) and np.allclose(last, values[:-1].sum(0), atol=0)
