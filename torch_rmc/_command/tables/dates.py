"""Dates as they are spelt."""

import re
from functools import partial
from typing import Any

import pandas as pd

_MONTHS = {
    "Jan": "jan|jän|ene|gen",
    "Feb": "feb|fév|fev",
    "Mar": "mar|mär|mrz|maa|mrt",
    "Apr": "apr|avr|abr",
    "May": "may|mai|mag|mei|maj",
    "Jun": "jun|juin|giu",
    "Jul": "jul|juil|lug",
    "Aug": "aug|aoû|ago",
    "Sep": "sep|set",
    "Oct": "oct|okt|ott|out",
    "Nov": "nov",
    "Dec": "dec|dez|déc|dic",
}
_MONTH = "|".join(rf"(?P<{name}>(?:{stems})[^\W\d]{{0,7}}\b\.?)" for name, stems in _MONTHS.items())
_EITHER_WAY = r"^(\d\d?)[./-](\d\d?)[./-](\d{4}|\d\d)\b"
_WEEKDAY = r"^[^\W\d]{2,10}\.?,? (?=\d+[./-]\d+[./-]\d)"  # which pandas knows in English alone
_REWRITES: dict[str, Any] = {
    r"^(\d{4})[年.] ?(\d\d?)[月.] ?(\d\d?)日?": r"\1-\2-\3",
    r"^(\d\d?)[./-](\d{4})$": r"\2-\1",
    r"^(\d{4})[/M](\d\d?)$": r"\1-\2",
    r"^Q([1-4])\W*(\d{4})$": r"\2Q\1",
    r"^(\d{4})\W?Q([1-4])$": lambda quarter: f"{quarter[1]}-{3 * int(quarter[2]) - 2}",
    r"^([A-Z][a-z]{2})[-'](\d\d)$": r"\1 20\2",
    r"^(?:K?W|CW|Week) ?(\d\d?)\W+(\d{4})$": r"\2-W\1",
    r"^(\d{4})\W?W(\d\d?)$": r"\1-W\2-1",
}
_SHAPE = re.compile(
    rf"{_EITHER_WAY}|^\d{{4}}[-/](\d\d?([-/]\d\d?\b|[-/]\d\d?T|$)|W\d)|"
    rf"\b({'|'.join(_MONTHS)})\b.*\b\d{{4}}\b|^\d\d?\W({'|'.join(_MONTHS)})\W\d\d\b"
)


def _plain(cell: str) -> str:
    """Of a span, its start."""
    cell = re.sub(_WEEKDAY, "", re.split(r" (?:-|to) (?=.{5})", cell)[0])
    cell = re.sub(rf"(?<![^\W\d])(?:{_MONTH})", lambda m: m.lastgroup or "", cell, flags=re.I)
    for spelling, usual in _REWRITES.items():
        cell = re.sub(spelling, usual, cell)
    return cell


def is_date(cell: str) -> bool:
    return len(cell) < 64 and bool(_SHAPE.search(_plain(cell)))


def readings(cells: pd.Series, order: str | None) -> list[pd.Series]:
    """In UTC, with `NaT` for what is no date: with the day first, and with the month first."""
    spelt = pd.Series(list(map(_plain, distinct := cells.unique())), distinct, dtype=object)
    spelt = spelt.where(spelt.map(_SHAPE.search).notna(), "")
    ways = [order] if order else ["dmy", "mdy"][: 1 + spelt.str.match(_EITHER_WAY).any()]
    return [cells.map(_parsed(spelt.map(partial(_year_first, way)))) for way in ways]


def _year_first(way: str, cell: str) -> str:
    if not (found := re.match(_EITHER_WAY, cell)):
        return cell
    century = "" if len(found[3]) == 4 else "20" if found[3] < "70" else "19"
    return (
        century + found.expand(r"\3-\2-\1" if way == "dmy" else r"\3-\1-\2") + cell[found.end() :]
    )


def _parsed(text: pd.Series) -> pd.Series:
    """Where the year is first, pandas must not try the day in the month's place."""
    swapped = text.str.match(r"\d{4}[-/](1[3-9]|[2-9]\d)\b")
    weeks = pd.to_datetime(text, format="%G-W%V-%u", utc=True, errors="coerce")
    others = pd.to_datetime(text.where(~swapped, ""), format="mixed", utc=True, errors="coerce")
    return weeks.fillna(others).dt.tz_localize(None).dt.as_unit("s")
