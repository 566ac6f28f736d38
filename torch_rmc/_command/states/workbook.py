"""Rows of cells from the sheets of an .xlsx file.

openpyxl sees error values and number formats. calamine does not, but is ten times as fast, so it
reads a large workbook that has neither.
"""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from .numbers import UNSAVED, Stored
from .text import Row, require_no_nul

_LARGE = 2**18  # bytes
# An error value, leading zeros, or a column past ZZ, as calamine holds a whole rectangle of cells.
_SPECIAL = [re.compile(own) for own in (b"t=[\"']e[\"']", b'formatCode="00', b' r="[A-Z]{3}')]

# A formula with no value, or a workbook whose values its writer has not worked out.
_NO_VALUE = rb"(<[\w:]*v\s*(/|></[\w:]*v)>\s*)?"
_UNSAVED = re.compile(rb"(f>|[<:]f [^>]*/>)\s*" + _NO_VALUE + rb"</[\w:]*c>")
_STALE = re.compile(rb"fullCalcOnLoad=[\"'](1|true)")
_FORMULA = re.compile(rb"<f[ >]|:f[ >]")

_Reader = Callable[[], Iterable[list[str]]]


def sheets_of(content: bytes) -> dict[str, Callable[[], Iterator[Row]]]:
    """Those that are not hidden. A formula gives the value that was last saved with it, or
    `UNSAVED`."""
    try:
        formulas = _holds(content, _FORMULA)
        stale = formulas and _holds(content, _STALE)
        doubtful = stale or (formulas and _holds(content, _UNSAVED))
        quick = len(content) > _LARGE and not doubtful and not _holds(content, *_SPECIAL)
        readers = _by_calamine(content) if quick else _by_openpyxl(content, doubtful, stale)
    except Exception as error:  # zip and XML readers raise many kinds
        raise ValueError(
            f"this workbook is damaged, or is no .xlsx file ({error}). Save it as .xlsx or CSV"
        ) from None
    return {title: partial(_rows, read) for title, read in readers.items()}


def _holds(content: bytes, *patterns: re.Pattern[bytes]) -> bool:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in archive.namelist():
            with archive.open(name) as part:
                text = b""
                while more := part.read(2**22):
                    text = text[-64:] + more
                    if any(pattern.search(text) for pattern in patterns):
                        return True
    return False


def _by_calamine(content: bytes) -> dict[str, _Reader]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    def texts(sheet: Any) -> Iterable[list[str]]:
        if sheet.start is None:
            return []
        indent = [""] * sheet.start[1]
        return (indent + list(map(_text, values)) for values in sheet.iter_rows())

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    return {
        listed.name: partial(texts, book.get_sheet_by_name(listed.name))
        for listed in book.sheets_metadata
        if (listed.typ, listed.visible) == (SheetTypeEnum.WorkSheet, SheetVisibleEnum.Visible)
    }


def _by_openpyxl(content: bytes, doubtful: bool, stale: bool) -> dict[str, _Reader]:
    """A `doubtful` workbook is read a second time, for its formulas."""
    import openpyxl

    def opened(values: bool) -> Any:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions
            return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)

    def rows(sheet: Any) -> Iterable[Any]:
        sheet.reset_dimensions()  # some programs state too few rows
        return sheet.iter_rows()

    def checked(cell: Any, source: Any) -> str:
        # Writers that work nothing out leave no value, or a zero.
        blank = (cell.value is None or stale and cell.value == 0) and cell.data_type == "n"
        return UNSAVED if blank and source.data_type == "f" else _shown(cell)

    def texts(title: str) -> Iterable[list[str]]:
        if formulas is None:
            return (list(map(_shown, cells)) for cells in rows(book[title]))
        pairs = zip(rows(book[title]), rows(formulas[title]), strict=True)
        return (list(map(checked, *pair)) for pair in pairs)

    book, formulas = opened(True), opened(False) if doubtful else None
    return {
        listed.title: partial(texts, listed.title)
        for listed in book.worksheets
        if listed.sheet_state == "visible"
    }


def _rows(read: _Reader) -> Iterator[Row]:
    last = 0
    for line, texts in enumerate(read(), 1):
        if any(texts):
            require_no_nul(line, "".join(texts))
            for gap in range(last + 1, line):
                yield gap, [""]
            yield line, texts
            last = line


def _shown(cell: Any) -> str:
    """An item code keeps its zeros."""
    if type(cell.value) is int and re.fullmatch("0+", cell.number_format):
        return Stored(f"{cell.value:0{len(cell.number_format)}d}")
    return _text(cell.value)


def _text(value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return Stored(repr(value).removesuffix(".0"))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)
