"""From a file to its cells."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import chardet
import pandas as pd

from ..._runtime.errors import unknown
from ..options import Options
from .numbers import MARKS, UNSAVED, LineError, Stored, reads_as

# A table has too few words to tell one legacy code page from another.
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
_DELIMITERS = "\t;|,，"  # a tie goes to the first, as a comma may be a decimal mark
_HEAD = 1000  # the lines from which the delimiter is told


class Sheet(NamedTuple):
    """`cells` has text, `None` past a row's end, and line numbers for its index."""

    cells: pd.DataFrame
    delimiter: str | None = None
    guessed_encoding: str | None = None


@contextmanager
def naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}{', ' if isinstance(error, LineError) else ': '}{error}") from None


def sheets_of(path: Path, options: Options, lone: bool = False) -> dict[str, Sheet]:
    """Those that hold anything. `lone` says that one column is all that the file needs."""
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(f"{path}: there is no such file")
    if (content := path.read_bytes()).startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this workbook is .xls, or has a password. Save it as .xlsx or CSV")
    if content.startswith(b"PK\x03\x04"):
        sheets = _workbook(content)
    elif options.sheet is not None:
        raise ValueError("--sheet is for a workbook, and this is text")
    else:
        sheets = {"": _text(content, options, lone)}
    if options.sheet is not None and options.sheet not in sheets:
        raise unknown("sheet", options.sheet, sheets)
    asked = (title for title in sheets if options.sheet in (None, title))
    if not (filled := {title: sheets[title] for title in asked if sheets[title].cells.size}):
        raise ValueError("it is empty")
    return filled


def _text(content: bytes, options: Options, lone: bool) -> Sheet:
    encoding = options.encoding or _encoding(content)
    try:
        text = content.decode(encoding).removeprefix("\ufeff").rstrip("\x1a")
    except UnicodeError:
        raise ValueError(
            "it is cut off, or in another encoding. Name that with --encoding"
        ) from None
    if "\0" in text:
        line = len(text[: text.index("\0") + 1].splitlines())
        raise LineError(line, "a cell holds a NUL character, which shows as nothing. Remove it")
    lines = io.StringIO(text, newline=None).readlines()
    lines = [line if line.strip() and line[:3] != "```" else "\n" for line in lines]
    delimiter = _delimiter(lines[:_HEAD], options.decimal, lone)
    lines = [line.strip() + "\n" for line in lines] if delimiter == " " else lines
    guessed = encoding if encoding == "cp1252" and not options.encoding else None
    return Sheet(_split(lines, delimiter), delimiter, guessed)


def _encoding(content: bytes) -> str:
    found = chardet.detect(
        content, max_bytes=len(content) + 1, compat_names=False, include_encodings=_ENCODINGS
    )
    return found["encoding"] or "utf-8"


def _frame(rows: dict[int, list[Any]]) -> pd.DataFrame:
    width = max(map(len, rows.values()), default=0)
    padded = [row + [None] * (width - len(row)) for row in rows.values()]
    return pd.DataFrame(padded, list(rows), dtype=object)


def _split(lines: list[str], delimiter: str | None) -> pd.DataFrame:
    """By `csv`. One of pandas' readers hides how many cells a row has, and the other refuses a
    stray quotation mark without naming its line."""
    spaced = delimiter == " " or any(f'{delimiter} "' in line for line in lines[:_HEAD])
    reader = csv.reader(lines, delimiter=delimiter or "\x1f", skipinitialspace=spaced)
    rows, first = {}, 1
    try:
        for row in reader:
            if (
                reader.line_num > first
                and "".join(lines[first - 1 : reader.line_num]).count('"') % 2
            ):
                raise LineError(first, "a quotation mark is not closed")
            rows[first], first = row, reader.line_num + 1
    except csv.Error as error:
        raise LineError(first, f"a quotation mark is not closed ({error})") from None
    return _frame(rows)


def _delimiter(lines: list[str], decimal: str | None, lone: bool) -> str | None:
    """The one that gives most lines the same number of cells. `None` for a single column.

    The sniffers of `csv` and CleverCSV are misled by titles, decimal commas and lists of demands.
    """
    if lines and (stated := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):  # as Excel reads it
        return stated[1]
    kept = {n: line.strip() for n, line in enumerate(lines, 1) if line.strip() and line[:2] != "# "}
    if not kept or lone and _is_one_column(kept, decimal):
        return None
    bare = [re.sub(r'"[^"]*"', "0", line) for line in kept.values()]

    def agreeing(pattern: str) -> int:
        widths = Counter(len(re.findall(pattern, line)) for line in bare)
        return max((count for width, count in widths.items() if width), default=0)

    best = max(_DELIMITERS, key=lambda delimiter: agreeing(re.escape(delimiter)))
    if agreeing(re.escape(best)) >= max(1, agreeing(" +") / 2):
        return best
    return " " if 2 * agreeing(" +") > len(bare) else None


def _is_one_column(lines: dict[int, str], decimal: str | None) -> bool:
    """Whether each line of figures is one number, whose commas and spaces then part nothing."""
    figures = [line for line in lines.values() if re.match(r"\W*\d", line)]
    words = [line for line in lines.values() if not re.match(r"\W*\d", line)]
    marks = [MARKS[decimal]] if decimal else MARKS.values()
    if not figures or words and {*re.sub(r'"[^"]*"', "", words[-1])} & {*_DELIMITERS}:
        return False
    if not any(all(reads_as(line.strip('"'), mark) for line in figures) for mark in marks):
        return False
    if not (words or decimal) and all(line.count(",") == 1 and '"' not in line for line in figures):
        raise LineError(
            min(lines),
            f"{figures[0]!r} is either two columns, or has a decimal comma. Pass --decimal comma "
            "for one column, or --decimal point",
        )
    return True


def _workbook(content: bytes) -> dict[str, Sheet]:
    """By openpyxl itself, as pandas hides a formula with no value, and the zeros before a code."""
    import openpyxl

    def rows(values: bool) -> dict[str, list[list[Any]]]:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)
        for sheet in (shown := [s for s in book.worksheets if s.sheet_state == "visible"]):
            sheet.reset_dimensions()  # some programs state too few rows
        return {sheet.title: [list(map(_shown, row)) for row in sheet.rows] for sheet in shown}

    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions
            sheets = rows(values=False)
            if any(UNSAVED in row for sheet in sheets.values() for row in sheet):
                about = zipfile.ZipFile(io.BytesIO(content)).read("xl/workbook.xml")
                # Writers that work nothing out leave no value, or a zero.
                stale = re.search(b"fullCalcOnLoad=.(1|true)", about)
                for title, saved in rows(values=True).items():
                    for row, values in zip(sheets[title], saved, strict=True):
                        for i, value in enumerate(values):
                            if value is not None and not (stale and re.fullmatch("0+", value)):
                                row[i] = value
    except (zipfile.BadZipFile, KeyError, SyntaxError, OSError) as error:
        raise ValueError(f"this workbook is damaged, or is no .xlsx file ({error})") from None
    return {
        title: Sheet(_frame(dict(enumerate(sheet, 1))).fillna(""))
        for title, sheet in sheets.items()
    }


def _shown(cell: Any) -> str | None:
    value = cell.value
    if cell.data_type == "f":
        return UNSAVED
    if value is None:
        return "" if cell.data_type == "str" else None
    if isinstance(value, bool):
        return str(value).upper()
    if type(value) is int and re.fullmatch("0+", cell.number_format):
        return Stored(f"{value:0{len(cell.number_format)}d}")
    if isinstance(value, int | float):
        return Stored(repr(value).removesuffix(".0"))
    return str(value).removesuffix(" 00:00:00" * isinstance(value, datetime.datetime))
