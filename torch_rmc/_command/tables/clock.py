"""The columns that say when each row was, told by what they hold, and what they show of a record:
its order, its repeats and its gaps."""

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
_ITEMS = ("item", "sku", "product", "article", "store", "shop", "item_id", "product_id")
_NAMES = [
    [name.lower() for name in names if name] for names in (calendar.month_abbr, calendar.day_abbr)
]
# The values that a counter may end on before it starts again, by the last that it ever shows.
_ROUNDS = {
    4: 4,
    12: 12,
    23: 23,
    24: 24,
    28: 28,
    29: 28,
    30: 28,
    31: 28,
    47: 47,
    48: 48,
    52: 52,
    53: 52,
    95: 95,
    96: 96,
    365: 365,
    366: 365,
}
_DAY, _WEEK = 86400, 7 * 86400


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
        return Clock(i, times.astype(int).to_numpy() @ [3600, 60], cycle=_DAY)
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
        if len(np.unique(line.ticks)) < len(line.ticks) and _goes_round(fine, table):
            line = _joined(line, fine)
    whole = [clock for clock in ranked if len(np.unique(clock.ticks)) == len(clock.ticks)]
    repeats = len(np.unique(line.ticks)) < len(line.ticks)
    # A week's own number serves beside its year, but a row's number hides no doubled date.
    finer = [clock for clock in whole if not dated and line.ticks.min() >= 1900]
    return _unwound(finer[0]) if repeats and finer else line


def _goes_round(clock: Clock, table: Table) -> bool:
    if clock.dated or len(np.unique(clock.ticks)) == len(clock.ticks) and not clock.cycle:
        return not clock.dated and clock.place in table.among(("hour", "month", "week", "day"))
    return bool(clock.cycle or clock.ticks.max() in _ROUNDS.keys() - {4}) or has_a_clocks_label(
        table, clock.place
    )


def _unwound(clock: Clock) -> Clock:
    """Weeks 51, 52, 1 become 51, 52, 53."""
    ticks, steps = clock.ticks, np.diff(clock.ticks)
    way = 1 if np.count_nonzero(steps > 0) >= np.count_nonzero(steps < 0) else -1
    if clock.cycle:
        steps = way * (way * steps % clock.cycle)
    elif ticks.max() in _ROUNDS.keys() - {4} and ticks.min() <= 1:
        ends = np.minimum(ticks[1:], ticks[:-1]), np.maximum(ticks[1:], ticks[:-1])
        turns = (way * steps < 0) & (ends[0] == ticks.min()) & (ends[1] >= _ROUNDS[ticks.max()])
        steps = np.where(turns, way, steps)
    return clock._replace(ticks=np.r_[0, steps.cumsum()] + ticks[0])


def _joined(coarse: Clock, fine: Clock) -> Clock:
    if coarse.dated:
        unit = 1 if fine.cycle == _DAY else _DAY // (24 * -(-int(fine.ticks.max()) // 25) or 24)
        seconds = (fine.ticks - (fine.ticks.min() == 1 and not fine.cycle)) * unit
        other = None if coarse.other is None else coarse.other + seconds
        return coarse._replace(ticks=coarse.ticks + seconds, other=other)
    # A round is as long as its last value, unless that is too small to be the end of one.
    last = pd.Series(fine.ticks).groupby(coarse.ticks).max()
    top, first = int(last.max()), int(fine.ticks.min())
    step = int(np.diff(np.unique(fine.ticks)).min(initial=top or 1))
    lengths = last.where(last >= _ROUNDS.get(top, top), top) + step - first
    lengths = lengths.reindex(range(last.index[0], last.index[-1] + 1), fill_value=top)
    starts = (lengths.cumsum() - lengths)[coarse.ticks].to_numpy()
    return Clock(fine.place, starts + fine.ticks)


def in_order(table: Table, clock: Clock | None, rows: np.ndarray) -> np.ndarray:
    """The `rows` of one record, oldest first. It must have no repeat and no gap."""
    for i in table.among(_ITEMS):
        if (items := table.text(i).iloc[rows]).nunique() > 1:
            raise _several_items(table, i, items.index[items != items.iloc[0]][0])
    if clock is None:
        return rows
    ticks, lines = clock.ticks[rows], table.rows.index[rows]
    for row in np.flatnonzero(pd.Index(ticks).duplicated())[:1]:
        raise _repeated(table, clock, rows, row)
    require_one_order(table, clock, rows)
    order = ticks.argsort()
    for row in gaps(clock, rows)[:1]:
        before, after = (_when(table, clock, lines[order[i]]) for i in (row, row + 1))
        raise LineError(
            lines[order[row + 1]],
            f"there is a gap between {before} and {after}. Fill it in, or if those periods do "
            f"follow one another, remove {table.name(clock.place)}",
        )
    if (np.diff(order) != 1).any():
        table.notes.append(f"the rows were put in the order of {table.name(clock.place)}")
    return rows[order]


def require_one_order(table: Table, clock: Clock, rows: np.ndarray) -> None:
    if clock.other is None:
        return
    one, other = (ticks[rows].argsort(kind="stable") for ticks in (clock.ticks, clock.other))
    for row in one[one != other][:1]:
        line = table.rows.index[rows[row]]
        raise LineError(
            line,
            f"{_when(table, clock, line)} may have its day or its month first, and that changes "
            "the order of the rows. Pass --dates dmy or --dates mdy",
        )


def gaps(clock: Clock, rows: np.ndarray) -> np.ndarray:
    """Among the distinct times in order, those after which some are missing."""
    ways = (ticks for ticks in (clock.ticks, clock.other) if ticks is not None)
    return min((_gaps(np.unique(ticks[rows]), clock.dated) for ticks in ways), key=len)


def _gaps(ticks: np.ndarray, dated: bool) -> np.ndarray:
    """A time of day or of the week that is always left out, as weekends may be, is no gap."""
    if len(ticks) < 3:
        return ticks[:0]
    if dated and np.diff(ticks).min() >= 28 * _DAY - 3600:
        months = (ticks + 4 * _DAY).astype("datetime64[s]").astype("datetime64[M]").astype(int)
        if np.diff(ticks).max() > 28 * _DAY and np.diff(months).all():
            return np.flatnonzero(np.diff(months) > np.diff(months).min())
    sizes, counts = np.unique(np.diff(ticks), return_counts=True)
    unit = int(sizes[counts.argmax()])
    slots = np.r_[0, np.maximum(1, np.round(np.diff(ticks) / unit)).cumsum()].astype(int)
    found = np.flatnonzero(np.diff(slots) > 1)
    if slots[-1] > 50 * len(slots):
        return found
    missing = np.setdiff1d(np.arange(slots[-1]), slots)
    regular = np.zeros(len(missing), bool)
    for period in (_DAY // unit, _WEEK // unit) if dated else (7 * (unit == 1),):
        if period > 1:
            _, phases, times = np.unique(missing % period, return_inverse=True, return_counts=True)
            regular |= ~np.isin(missing % period, slots % period) & (times[phases] > 1)
    if dated:  # one weekend, or one night, is enough
        days, seconds = np.divmod(ticks[0] + missing * unit, _DAY)
        weekdays, hours = (days + 3) % 7, ticks % _DAY
        last = ((ticks // _DAY + 3) % 7).max()
        regular |= (weekdays > max(4, last)) & (unit <= _DAY)
        nightly = np.ptp(ticks) >= _DAY > 2 * unit
        regular |= nightly & ((seconds < hours.min()) | (seconds > hours.max()))
    return np.unique(np.searchsorted(slots, missing[~regular]) - 1)


def _when(table: Table, clock: Clock, line: int) -> str:
    return repr(table.rows.at[line, clock.place].strip())


def _repeated(table: Table, clock: Clock, rows: np.ndarray, row: int) -> LineError:
    ticks, lines = clock.ticks[rows], table.rows.index[rows]
    for i in table.rows:
        items = table.text(i).iloc[rows]
        few = 1 < items.nunique() <= np.unique(ticks, return_counts=True)[1].max()
        if (
            few
            and i != clock.place
            and not pd.MultiIndex.from_arrays([ticks, items]).has_duplicates
        ):
            return _several_items(table, i, lines[row])
    within_a_day = clock.cycle == _DAY or clock.dated and (ticks % _DAY).any()
    hint = "Where clocks go back, give the times in UTC" if within_a_day else "Keep one"
    first = lines[np.flatnonzero(ticks == ticks[row])[0]]
    when = _when(table, clock, lines[row])
    return LineError(lines[row], f"{when} comes twice, here and at line {first}. {hint}")


def _several_items(table: Table, i: int, line: int) -> LineError:
    return LineError(
        line,
        f"it holds several items, by {table.name(i)}, and a record has one row for each period. "
        "Give each item a column of its own, or for a supply_chain pass it as --sales",
    )
