"""The columns that say when each row was, told by what they hold."""

import calendar
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..options import Options
from .dates import is_date, readings
from .numbers import LineError
from .table import Table

_WORDS = (
    *("", "date", "time", "datetime", "timestamp", "year", "quarter", "month", "week", "day"),
    *("hour", "step", "period", "t", "index"),
)
_NAMES = [
    [name.lower() for name in names if name] for names in (calendar.month_abbr, calendar.day_abbr)
]
# A count of months, hours, days or weeks starts again after one of these. Some rounds are shorter.
_LASTS = (12, 23, 24, 28, 29, 30, 31, 47, 48, 52, 53, 95, 96, 365, 366)
_SHORTEST = {29: 28, 30: 28, 31: 28, 53: 52, 366: 365}
DAY, WEEK = 86400, 7 * 86400


class Clock(NamedTuple):
    """`ticks` has each row's count, or the seconds of its date. `other` is a second reading, with
    day and month the other way round."""

    place: int
    ticks: np.ndarray
    dated: bool = False
    other: np.ndarray | None = None
    cycle: int = 0  # of names, and of the time of day


def clocks_of(table: Table, options: Options) -> list[Clock]:
    found = (_dates(table, i, options.dates) or _counter(table, i) for i in table.rows)
    return [clock for clock in found if clock]


def has_a_clocks_label(table: Table, i: int) -> bool:
    return i in table.among(_WORDS) and bool(table.header)


def _dates(table: Table, i: int, order: str | None) -> Clock | None:
    cells = table.text(i)
    if cells.str.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?").all():
        cells = cells.str.replace(r"(....)(..)(..)?", r"\1-\2-\3", regex=True).str.rstrip("-")
    if 2 * sum(map(is_date, head := cells.iloc[:50])) <= len(head):
        return None
    ways = sorted(readings(cells, order), key=lambda dates: dates.isna().sum())
    for line in cells.index[ways[0].isna()]:
        got = repr(cells[line]) if cells[line] else "an empty cell"
        raise LineError(line, f"got {got} for {table.name(i)}, expected a date like the others")
    first, *others = (dates.to_numpy("datetime64[s]").astype(np.int64) for dates in ways)
    return Clock(i, first, True, others[0] if others and ways[1].notna().all() else None)


def _counter(table: Table, i: int) -> Clock | None:
    """Whole numbers that mostly go up, or down, by one step, whatever word is before them."""
    cells = table.text(i).str.lower()
    for names in _NAMES:
        if cells.str[:3].isin(names).all() and cells.str.isalpha().all():
            return Clock(i, cells.str[:3].map(names.index).to_numpy(), cycle=len(names))
    if not re.fullmatch(r"[^\W\d]*[ .]?[\d:.,]+( ?- ?[\d:]+)?|", cells.iloc[0]):
        return None
    if (times := cells.str.extract(r"^(\d\d?):(\d\d)")).notna().all(axis=None):
        return Clock(i, times.astype(int).to_numpy() @ [3600, 60], cycle=DAY)
    counts = cells.str.extract(r"^(?:[^\W\d]{1,7}[ .]?)?(\d{1,15})(?:[.,]0+)?$")[0].dropna()
    if 5 * len(counts) < 4 * len(cells):
        return None
    ticks, labelled = counts.astype(np.int64).to_numpy(), has_a_clocks_label(table, i)
    steps = np.diff(ticks)[np.diff(ticks) != 0]
    usual = np.unique(steps, return_counts=True)[1].max(initial=0)
    counting = usual >= max(0.6 * len(steps), 1 if labelled else 2)
    years = 1900 <= ticks.min() <= ticks.max() <= 2100 and len({*steps.tolist()} - {0}) <= 1
    years = years and (np.abs(steps) == 1).all()
    if not (counting or years or labelled and len({*ticks.tolist()}) in (1, len(ticks))):
        return None
    for line in cells.index.difference(counts.index):
        got = repr(cells[line]) if cells[line] else "an empty cell"
        raise LineError(line, f"got {got} for {table.name(i)}, expected a count like the others")
    return Clock(i, ticks)


def timeline(clocks: list[Clock], table: Table) -> Clock | None:
    """One clock for them all. A coarse one is joined with any that goes round within it."""
    changing = [clock for clock in clocks if np.ptp(clock.ticks)]
    changing.sort(key=lambda clock: np.count_nonzero(np.diff(clock.ticks)))
    dated = [clock for clock in clocks if clock.dated]
    if not (ranked := dated + [clock for clock in changing if not clock.dated]):
        return None
    line = ranked[0] if ranked[0].dated else _unwound(ranked[0])
    for fine in ranked[1:]:
        splits = len({*zip(line.ticks, fine.ticks, strict=True)}) > len({*line.ticks})
        if splits and not fine.dated and _goes_round(fine, table):
            line = _joined(line, fine)
    # A week's own number serves beside its year, but a row's number hides no doubled date.
    years = not dated and line.ticks.min() >= 1900 and _repeats(line)
    return next((_unwound(fine) for fine in ranked if years and not _repeats(fine)), line)


def _repeats(clock: Clock) -> bool:
    return len(np.unique(clock.ticks)) < len(clock.ticks)


def _goes_round(clock: Clock, table: Table) -> bool:
    """As hours do within days. The numbers of a few shops would look alike."""
    named = clock.place in table.among(("quarter", "month", "week", "day", "hour", "period"))
    return bool(clock.cycle) or named or _repeats(clock) and clock.ticks.max() in _LASTS


def _unwound(clock: Clock) -> Clock:
    """Weeks 51, 52, 1 become 51, 52, 53."""
    ticks, steps = clock.ticks, np.diff(clock.ticks)
    way = 1 if np.count_nonzero(steps > 0) >= np.count_nonzero(steps < 0) else -1
    top = int(ticks.max())
    if clock.cycle:
        steps = way * (way * steps % clock.cycle)
    elif top in _LASTS and ticks.min() <= 1:
        ends = np.minimum(ticks[1:], ticks[:-1]), np.maximum(ticks[1:], ticks[:-1])
        turns = (way * steps < 0) & (ends[0] == ticks.min()) & (ends[1] >= _SHORTEST.get(top, top))
        steps = np.where(turns, way, steps)
    return clock._replace(ticks=np.r_[0, steps.cumsum()] + ticks[0])


def _joined(coarse: Clock, fine: Clock) -> Clock:
    if coarse.dated:
        unit = 1 if fine.cycle == DAY else DAY // (24 * -(-int(fine.ticks.max()) // 25) or 24)
        seconds = (fine.ticks - (fine.ticks.min() == 1 and not fine.cycle)) * unit
        other = None if coarse.other is None else coarse.other + seconds
        return coarse._replace(ticks=coarse.ticks + seconds, other=other)
    # A round is as long as its last value, unless that is too small to be the end of one.
    last = pd.Series(fine.ticks).groupby(coarse.ticks).max()
    top, first = int(last.max()), int(fine.ticks.min())
    step = int(np.diff(np.unique(fine.ticks)).min(initial=top or 1))
    lengths = last.where(last >= _SHORTEST.get(top, top), top) + step - first
    lengths = lengths.reindex(range(last.index[0], last.index[-1] + 1), fill_value=top)
    starts = (lengths.cumsum() - lengths)[coarse.ticks].to_numpy()
    return Clock(fine.place, starts + fine.ticks)
