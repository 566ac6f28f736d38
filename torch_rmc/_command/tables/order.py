"""What its clock shows of a record: its order, its repeats and its gaps."""

import numpy as np
import pandas as pd

from .clock import DAY, WEEK, Clock
from .numbers import LineError
from .table import Table

_ITEMS = ("item", "sku", "product", "article", "store", "shop", "item_id", "product_id")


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
    if dated and np.diff(ticks).min() >= 28 * DAY - 3600:
        months = (ticks + 4 * DAY).astype("datetime64[s]").astype("datetime64[M]").astype(int)
        if np.diff(ticks).max() > 28 * DAY and np.diff(months).all():
            return np.flatnonzero(np.diff(months) > np.diff(months).min())
    sizes, counts = np.unique(np.diff(ticks), return_counts=True)
    unit = int(sizes[counts.argmax()])
    if dated and unit < WEEK and not (sizes % DAY).any():  # as on Mondays, Wednesdays and Fridays
        unit = int(np.gcd.reduce(sizes))
    slots = np.r_[0, np.maximum(1, np.round(np.diff(ticks) / unit)).cumsum()].astype(int)
    found = np.flatnonzero(np.diff(slots) > 1)
    if slots[-1] > 50 * len(slots):
        return found
    missing = np.setdiff1d(np.arange(slots[-1]), slots)
    regular = np.zeros(len(missing), bool)
    for period in (DAY // unit, WEEK // unit) if dated else (7 * (unit == 1),):
        if period > 1:
            _, phases, times = np.unique(missing % period, return_inverse=True, return_counts=True)
            regular |= ~np.isin(missing % period, slots % period) & (times[phases] > 1)
    if dated:  # one weekend, or one night, is enough
        days, seconds = np.divmod(ticks[0] + missing * unit, DAY)
        weekdays, hours = (days + 3) % 7, ticks % DAY
        last = ((ticks // DAY + 3) % 7).max()
        regular |= (weekdays > max(4, last)) & (unit <= DAY)
        nightly = np.ptp(ticks) >= DAY > 2 * unit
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
    within_a_day = clock.cycle == DAY or clock.dated and (ticks % DAY).any()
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
