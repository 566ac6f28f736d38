"""Numbers as spreadsheets show them."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

UNSAVED = "#UNSAVED!"  # stands for a formula with no value, as an error value would
MARKS = {"point": ".", "comma": ","}

_SIGNS = "$¢£¤¥֏؋৳฿៛\u20a0-\u20c0﷼元円"
_CODES = (
    "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|HKD|SGD|INR|KRW|SEK|NOK|DKK|PLN|CZK|HUF|RON|TRY|RUB|BRL|"
    r"MXN|ZAR|kr\.?|Fr\.|Rs\.?|zł|Kč|Ft|lei"
)
_CURRENCY = rf"[A-Z]{{0,2}}[{_SIGNS}]|{_CODES}"
_SHOWN = re.compile(
    rf"'?(?P<before>(?:[-+( ]|{_CURRENCY})*)"
    r"(?P<core>[.,]?\d(?:[\d.,' ]*[\d.,])?(?:[eE][+-]?\d+)?)"
    rf"(?P<after>(?:[-)% ]|{_CURRENCY})*) *"
)
_ACCOUNTING_ZERO = re.compile(rf" *(?:(?:{_CURRENCY}) *-|- *(?:{_CURRENCY})) *")
_SHAPES = str.maketrans("23456789", "11111111")
_PLAIN = {".": re.compile(r"[0-9.eE+\-\n]*"), ",": re.compile(r"[0-9eE+\-\n]*")}
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")


class Stored(str):
    """A workbook's own number, which has a point whatever the locale."""


class LineError(ValueError):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


class _Unreadable(ValueError):
    def __init__(self, row: int) -> None:
        self.row = row


class _Form(NamedTuple):
    digits: slice
    divisor: int  # with the sign


def normalised(text: str) -> str:
    """With the plain forms of wide, narrow and typographic characters."""
    if text.isascii() and "\x1a" not in text:
        return text
    text = _INVISIBLE.sub("", unicodedata.normalize("NFKC", text))
    return text.replace("\u2212", "-").replace("\u2013", "-").replace("\u2019", "'")


def is_number(cell: str) -> bool:
    cell = normalised(cell).strip()
    return bool(_SHOWN.fullmatch(cell) or _ACCOUNTING_ZERO.fullmatch(cell))


def reads_as(cell: str, mark: str) -> bool:
    return _form(normalised(cell).translate(_SHAPES), mark) is not None


def numbers_in(
    cells: pd.DataFrame, decimal: str | None, delimiter: str | None, labels: Sequence[str] = ()
) -> np.ndarray:
    """With the one decimal mark that reads them all. The index has the cells' lines."""
    flat, width, readings, failures = cells.to_numpy().ravel().tolist(), cells.shape[1], [], []
    for mark in [MARKS[decimal]] if decimal else MARKS.values():
        try:
            readings.append(_read(flat, mark))
        except _Unreadable as error:
            failures.append((error.row, mark))
        if readings and not re.search(r"[.,]\d{3}(?!\d)", "\0".join(flat)):
            break  # the other mark could read nothing in another way
    if not readings:
        i, mark = max(failures)
        what = f" for {labels[i % width]!r}" if labels and labels[i % width] else ""
        raise LineError(cells.index[i // width], _complaint(flat[i].strip(), what, mark))
    for i in np.flatnonzero(readings[0] != readings[-1]).tolist():
        if not _has_a_point(flat[i], delimiter):
            raise LineError(
                cells.index[i // width],
                f"{flat[i].strip()!r} may have a decimal or a thousands mark. "
                "Pass --decimal point or comma",
            )
    return readings[0].reshape(-1, width)


def _complaint(cell: str, what: str, mark: str) -> str:
    if cell == UNSAVED:
        return f"got a formula with no saved value{what}. Open the workbook, and save it again"
    return (
        f"got {repr(cell) if cell else 'an empty cell'}{what}, expected a number such as 12{mark}5"
    )


def _has_a_point(cell: str, delimiter: str | None) -> bool:
    """Semicolons and euros go with either mark. Dollars and pounds in front go with a point."""
    if delimiter == ";" or "€" in cell:
        return False
    return "," not in cell or bool(re.match(r"[-( ]*[$£¥₹]", cell))


def _read(cells: Sequence[str], mark: str) -> np.ndarray:
    """Raises `_Unreadable` for the first cell that is no finite number with this decimal mark."""
    if mark != "." and Stored in map(type, cells):
        cells = [cell.replace(".", mark) if type(cell) is Stored else cell for cell in cells]
    try:
        plain = _PLAIN[mark].fullmatch("\n".join(cells))
        values = np.array(cells, dtype=float) if plain else _shown(cells, mark)
    except _Unreadable:
        raise
    except ValueError:
        values = _shown(cells, mark)
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        raise _Unreadable(int(row))
    return values


def _shown(cells: Sequence[str], mark: str) -> np.ndarray:
    """A column has few shapes of cell, and each is parsed once."""
    text = re.sub(r"[\t\r\n]", " ", normalised("\0".join(cells)))
    cells, shapes = text.split("\0"), text.translate(_SHAPES).split("\0")
    known = {shape: _form(shape, mark) for shape in set(shapes)}
    forms = [form for shape in shapes if (form := known[shape])]
    if len(forms) < len(shapes):
        raise _Unreadable(next(row for row, shape in enumerate(shapes) if not known[shape]))
    digits = "\0".join([cell[form.digits] or "0" for cell, form in zip(cells, forms, strict=True)])
    digits = re.sub("[,' ]" if mark == "." else "[.' ]", "", digits).replace(",", ".")
    return np.array(digits.split("\0"), dtype=float) / [form.divisor for form in forms]


@lru_cache(maxsize=2**16)
def _form(shape: str, mark: str) -> _Form | None:
    if _ACCOUNTING_ZERO.fullmatch(shape):
        return _Form(slice(0), 1)
    match = _SHOWN.fullmatch(shape)
    if not match or not _digits(mark).fullmatch(match["core"]):
        return None
    around = match["before"] + match["after"]
    signs = re.sub(r"[^-+()]", "", around)
    if signs not in ("", "+", "-", "()") or len(re.findall(f"%|{_CURRENCY}", around)) > 1:
        return None
    sign = -1 if signs in ("-", "()") else 1
    return _Form(slice(*match.span("core")), sign * (100 if "%" in around else 1))


def _digits(mark: str) -> re.Pattern[str]:
    """Thousands may be grouped, in threes or in the Indian way."""
    grouped = rf"[1-9]\d{{0,2}}([{'.' if mark == ',' else ','}' ]\d{{3}})+"
    grouped += r"|[1-9]\d?(,\d\d)+,\d{3}" * (mark == ".")
    return re.compile(rf"(({grouped}|\d+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?")
