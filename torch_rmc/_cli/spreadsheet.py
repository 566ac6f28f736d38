"""States from a CSV file as spreadsheets save it. Where it is ambiguous, nothing is guessed."""

import codecs
import csv
import math
import re
import unicodedata
from pathlib import Path

Row = tuple[int, list[str]]  # a line number and its cells

_MARKS = {"point": ".", "comma": ","}
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMERIC = re.compile(r"[+-]?[.,]?\d[\d.,' ]*([eE][+-]?\d+)?")
_FAILED_NUMBER = re.compile(
    r"[^\w#]*\d.*|[+-]?(nan|inf|infinity|n/?a|null|none)|#[A-Z/0]+[!?]?", re.I
)
_HOLDS_DECIMAL = re.compile(r"(\S+\s+|[^\w\s]*)[+-]?\d+[.,]\d+")  # such as "about 5.5"


class _LineError(ValueError):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


def read_states(path: Path, dim: int, decimal: str | None = None) -> list[list[float]]:
    """One state a row. Blank rows, `#` comments, and titles and headers are skipped."""
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(f"{path}: there is no such file")
    try:
        lines = _lines(path.read_bytes())
        delimiter = _delimiter(lines, dim, decimal)
        rows = _data_rows(_split(lines, delimiter), dim)
        mark = _MARKS[decimal] if decimal else _decimal_mark(rows, delimiter)
        return [[_number(line, cell, mark) for cell in cells] for line, cells in rows]
    except (ValueError, csv.Error) as error:
        raise ValueError(
            f"{path}{', ' if isinstance(error, _LineError) else ': '}{error}"
        ) from None


def _lines(content: bytes) -> list[tuple[int, str]]:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this is a workbook, expected text. Save it as CSV")
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content:
        encoding = "utf-16-be" if content[::2].count(0) > content[1::2].count(0) else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise ValueError(f"it is cut off, or not {encoding} text") from None
        text = content.decode("latin-1")  # the digits are the same in every legacy code page
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'")
    lines = enumerate(re.split(r"\r\n|\r|\n", re.sub("[\ufeff\u200b\x1a]", "", text)), 1)
    return [(number, line) for number, line in lines if line.strip() and not line.startswith("# ")]


def _delimiter(lines: list[tuple[int, str]], dim: int, decimal: str | None) -> str | None:
    """`None` for a single column."""
    if lines and (stated := re.fullmatch(r'"?sep=(.)"?', lines[0][1])):
        return stated[1]
    bare = [re.sub(r'"[^"]*"', "0", line) for _, line in lines]
    numeric = [
        line for line in bare if re.search(r"\d", line) and not re.search(r"[^\W\d_eE]", line)
    ]
    for delimiter in ";\t|":
        if any(delimiter in (line.strip() if delimiter == "\t" else line) for line in numeric):
            return delimiter
    if dim > 1:
        return "," if not numeric or any("," in line for line in numeric) else " "
    # In one column a comma is a decimal mark, or it sets off a column that should not be there.
    commas = [line.strip().strip(",").count(",") for line in numeric]
    if not any(commas) or (decimal != "comma" and any("." in line for line in numeric)):
        return ","
    text = [line for line in bare if line not in numeric]
    if decimal is None and all(commas) and not (text and "," not in text[-1]) and max(commas) == 1:
        number, line = next(
            pair for pair, plain in zip(lines, bare, strict=True) if plain in numeric
        )
        raise _LineError(
            number,
            f"{line.strip()!r} is either two columns, where the state has dimension 1, or has a "
            "decimal comma. For the latter pass --decimal comma",
        )
    return None if decimal == "comma" or max(commas) == 1 else ","


def _split(lines: list[tuple[int, str]], delimiter: str | None) -> list[Row]:
    rows = []
    for number, line in lines:
        text = line.strip() if delimiter == " " else line
        cells = next(csv.reader([text], delimiter=delimiter or "\x1f", skipinitialspace=True))
        cells = [cell.strip().removeprefix("'") for cell in cells]
        if any(cells):
            rows.append((number, cells))
    return rows


def _data_rows(rows: list[Row], dim: int) -> list[Row]:
    start = 0
    for position, (_, cells) in enumerate(rows):
        filled = [cell for cell in cells if cell]
        if len(filled) >= dim and all(map(_NUMERIC.fullmatch, filled)):
            break
        # A mistyped first state must not pass for a header.
        loose_number = len(filled) == dim and all(map(_HOLDS_DECIMAL.fullmatch, filled))
        if not loose_number and not any(map(_FAILED_NUMBER.fullmatch, filled)):
            start = position + 1
    rows = rows[start:]
    if not rows:
        raise ValueError(f"it holds no states, expected rows of {dim} number{'s' * (dim > 1)}")
    indent = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in rows)
    trimmed = []
    for line, cells in rows:
        cells = cells[indent : max(i for i, cell in enumerate(cells) if cell) + 1]
        if len(cells) != dim:
            got = f"{len(cells)} column{'s' * (len(cells) > 1)} {cells}"
            raise _LineError(line, f"got {got}, and the state has dimension {dim}")
        trimmed.append((line, cells))
    return trimmed


def _decimal_mark(rows: list[Row], delimiter: str | None) -> str:
    """The mark that reads every number, unless the other one reads them all differently."""
    cells = [(line, cell) for line, row in rows for cell in row if _NUMERIC.fullmatch(cell)]
    readable = [mark for mark in ".," if all(_pattern(mark).fullmatch(cell) for _, cell in cells)]
    marked = [(line, cell) for line, cell in cells if re.search("[.,]", cell)]
    plain = delimiter != ";" and not any("," in cell for _, cell in marked)
    if len(readable) == 2 and marked and not plain:
        line, cell = marked[0]
        raise _LineError(
            line, f"{cell!r} may have a decimal or a thousands mark. Pass --decimal point or comma"
        )
    return readable[0] if readable else "," if marked and "," in marked[0][1] else "."


def _pattern(mark: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{'.' if mark == ',' else ','}' ]\d{{3}})+"
    return re.compile(rf"[+-]?(({grouped}|\d+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?")


def _number(line: int, cell: str, mark: str) -> float:
    if not _pattern(mark).fullmatch(cell):
        got = repr(cell) if cell else "an empty cell"
        raise _LineError(line, f"got {got}, expected a number such as 12{mark}5")
    value = float(re.sub(rf"[^\d{mark}eE+-]", "", cell).replace(",", "."))
    if not math.isfinite(value):
        raise _LineError(line, f"{cell!r} is too large")
    return value
