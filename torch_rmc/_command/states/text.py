"""Rows of cells from text in any usual encoding, with any usual delimiter."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

from .numbers import normalised

Row = tuple[int, list[str]]  # a line number and its cells: none for a blank line
HEAD = 5000  # the lines from which a file's layout is told

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class LineError(ValueError):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


class Text:
    """`guessed` says that the encoding is a legacy one, which a file does not name."""

    def __init__(self, content: bytes, encoding: str | None) -> None:
        self.content, self.guessed = content, False
        encoding = encoding or _evident_encoding(content)
        # The digits are the same in every legacy code page.
        for self.encoding in [encoding] if encoding else ["utf-8", "cp1252", "latin-1"]:
            with suppress(UnicodeDecodeError):
                with self._opened() as file:
                    while file.read(2**22):
                        pass
                return
            self.guessed = True
        raise ValueError(f"it is cut off, or not {encoding} text")

    def _opened(self) -> io.TextIOWrapper:
        return io.TextIOWrapper(io.BytesIO(self.content), self.encoding)

    def head(self) -> list[tuple[int, str]]:
        """The first lines that are neither blank nor comments."""
        lines = list(enumerate(map(normalised, islice(self._opened(), HEAD)), 1))
        for number, line in lines:
            require_no_nul(number, line)
        return [(n, line.rstrip("\n")) for n, line in lines if line.strip() and line[:2] != "# "]

    def rows(self, delimiter: str | None, plain: bool) -> Iterator[Row]:
        """`None` stands for a single column. `plain` puts plain characters for typographic ones."""
        lines, split = enumerate(self._opened(), 1), delimiter or "\x1f"
        dialect = csv.reader((), delimiter=split, skipinitialspace=True).dialect  # slow to make
        for number, line in lines:
            require_no_nul(number, line)
            line = (normalised(line) if plain else line).rstrip("\n\x1a")
            if not line.strip():
                yield number, []
            elif '"' in line:
                line = line.strip() if split == " " else line
                yield number, _quoted(number, line, dialect, lines)
            else:
                yield number, line.split(None if split == " " else split)


def _evident_encoding(content: bytes) -> str | None:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    # In UTF-16 each digit and delimiter has a zero byte, and always on the same side.
    even, odd = content[::2].count(0), content[1::2].count(0)
    if encoding is None and max(even, odd) > max(len(content) / 5, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return encoding


def require_no_nul(line: int, text: str) -> None:
    if "\0" in text:
        raise LineError(
            line,
            "a cell holds a NUL character, which shows as nothing. Remove it, or if the file is in "
            "a wide encoding pass --encoding",
        )


def _quoted(number: int, line: str, dialect: Any, rest: Iterator[tuple[int, str]]) -> list[str]:
    """A quoted cell may run over several lines. A stray quote must not swallow the rows below."""
    unclosed = line.count('"') % 2 == 1 and not line.startswith("# ")
    lines = chain([line + "\n"], (more for _, more in rest)) if unclosed else [line]
    try:
        return next(
            csv.reader(lines, dialect, strict=True) if unclosed else csv.reader(lines, dialect)
        )
    except csv.Error as error:
        raise LineError(number, f"a quotation mark is not closed ({error})") from None


def stated_delimiter(lines: list[tuple[int, str]]) -> str | None:
    stated = re.fullmatch(r'"?sep=(.)"?', lines[0][1]) if lines else None
    return stated[1] if stated else None


def delimiter_of(lines: list[tuple[int, str]], dim: int, decimal: str | None) -> str | None:
    """Of a file that holds the coordinates and nothing else. `None` for a single column."""
    if stated := stated_delimiter(lines):
        return stated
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
    known = set(numeric)
    text = [line for line in bare if line not in known]
    if decimal is None and all(commas) and not (text and "," not in text[-1]) and max(commas) == 1:
        number, line = next(
            pair for pair, bare_line in zip(lines, bare, strict=True) if bare_line in known
        )
        raise LineError(
            number,
            f"{line.strip()!r} is either two columns, where the state has dimension 1, or has a "
            "decimal comma. For the latter pass --decimal comma",
        )
    return None if decimal == "comma" or max(commas) == 1 else ","
