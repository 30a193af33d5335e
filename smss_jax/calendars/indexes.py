"""Find the time grid that an index lies on, or say why it has none."""

import contextlib
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.tseries.offsets import FY5253, Easter, FY5253Quarter, SemiMonthBegin, SemiMonthEnd

from smss_jax.calendars.clock import DAY, local_days, stamps, wall_times
from smss_jax.calendars.grid import Grid, days_in_months
from smss_jax.calendars.opening import WEEKDAYS, open_slots
from smss_jax.calendars.timeline import Timeline, label_text
from smss_jax.calendars.zones import matching_zone

DatedAt = Literal["start", "end"] | None

_SPARSEST = 10
"""A grid may have this many times as many open times as the index has labels."""

_MOST_CLOSED = 200
"""With its closed times, it may have this many times as many."""

_LONG_GAP = 12
"""In typical steps."""

_UNEVEN = (SemiMonthBegin, SemiMonthEnd, FY5253, FY5253Quarter, Easter)
_MONTH_END = 31


def _with_offsets(index: pd.Index) -> pd.DatetimeIndex:
    """Read text whose offsets from UTC change, in a zone whose clocks show those times."""
    instants = pd.to_datetime(index, format="ISO8601", utc=True)
    local = index.str.replace(r"(?<=:\d\d)(\.\d+)?\s*(Z|[+-]\d\d:?(\d\d)?)$", r"\1", regex=True)
    offsets = pd.to_datetime(local, format="ISO8601") - instants.tz_localize(None)
    return instants.tz_convert(matching_zone(instants, offsets.total_seconds()) or "UTC")


def as_dates(index: Any) -> pd.Index:
    """Return an index, with date objects and text that starts with year and month as dates."""
    index = pd.Index(index)
    if index.inferred_type in ("date", "datetime"):
        with contextlib.suppress(ValueError):
            return pd.DatetimeIndex(index)
        index = index.map(str)
    if index.inferred_type == "string" and index.str.match(r"\d{4}[-/]\d\d").all():
        with contextlib.suppress(ValueError):
            if isinstance(found := pd.to_datetime(index, format="ISO8601"), pd.DatetimeIndex):
                return found
        with contextlib.suppress(ValueError):
            return _with_offsets(index)
    if index.dtype.kind == "f" and (index % 1 == 0).all():
        return index.astype(int)
    return index


def _check_numbers(index: pd.Index) -> None:
    """Refuse numbers that may not be times: row numbers left by sorting, or dates as codes."""
    years = index.min() >= 1000 and index.max() <= 3000 and index.dtype.kind != "f"
    if not (index.is_monotonic_increasing or years):
        raise ValueError(
            "The index is numeric and not increasing, so the order of time is unclear. Use "
            "sort_index() if its labels are times, or reset_index(drop=True) if the rows are in "
            "order."
        )
    if index.dtype.kind != "f" and index.min() > 9999 and len(set(np.diff(index))) > 1:
        raise ValueError(
            f"The index, {index[0]} to {index[-1]}, looks like dates written as numbers. Convert "
            "it with pd.to_datetime."
        )


def _check_strays(ordered: pd.Index, times: np.ndarray, year: float) -> None:
    """Refuse a few labels that lie far from all others.

    They are nearly always mistyped, and would move the forecast. `year` is a year's length in the
    unit of `times`.
    """
    gaps = np.diff(times)
    if len(gaps) < 5:
        return
    for count in range(1, min(4, len(times) // 4 + 1)):
        ends = (count - 1, count, times[count:]), (-count, -count - 1, times[:-count])
        for stray, near, rest in ends:
            gap, lone = abs(times[stray] - times[near]), count == 1
            far = gap > np.ptp(rest) / 2 or (lone and gap >= 0.9 * year)
            if far and gap > _LONG_GAP * np.median(gaps):
                raise ValueError(
                    f"{label_text(ordered, stray)} lies far from the rest of the series, whose "
                    f"nearest label is {label_text(ordered, near)}. Correct it or drop that row. "
                    "If it is right, add rows with missing values for the times between."
                )


def _day_of_month(days: np.ndarray) -> int | pd.DateOffset:
    """Return the simplest rule that gives most of these days, one in each month."""
    months, dates = days.astype("M8[M]"), pd.DatetimeIndex(days)
    number, weekday = (int(np.bincount(each).argmax()) for each in (dates.day, dates.day_of_week))
    for rule in (_MONTH_END, number):
        if (days_in_months(months, rule) == days).all():
            return rule
    rules = [_MONTH_END, number, pd.offsets.BMonthEnd(), pd.offsets.BMonthBegin()]
    rules.append(pd.offsets.LastWeekOfMonth(weekday=weekday))
    rules.append(pd.offsets.WeekOfMonth(week=min((number - 1) // 7, 3), weekday=weekday))
    return max(rules, key=lambda rule: (days_in_months(months, rule) == days).sum())


def _spacing(ordered: pd.Index, dates: pd.DatetimeIndex, plain: bool) -> Grid:
    """Return a grid with the coarsest unit and step that fit the dates."""
    days = local_days(dates)
    months, gaps = np.diff(days.astype("M8[M]")).astype(int), np.diff(days).astype(int)
    # The months are tested first, since pandas refuses `is_month_end` for custom business days.
    if months.min() > 0 and (
        np.ptp(dates.day) == 0
        or dates.is_month_end.all()
        or (gaps.min() > 20 and np.any(gaps % gaps.min()))
    ):
        return Grid(ordered, "month", int(np.gcd.reduce(months)), day_of_month=_day_of_month(days))
    elapsed, shown = np.diff(dates.as_unit("us").asi8), np.diff(wall_times(dates)).astype(int)
    if gaps.min() > 0:
        weekdays = gaps.min() == 1 and np.is_busday(days).all() and gaps.sum() > 7
        return Grid(ordered, "day", int(np.gcd.reduce(gaps)), open=WEEKDAYS if weekdays else None)
    step = int(np.gcd.reduce(elapsed))
    if not plain and shown.min() > 0 and (on_wall := int(np.gcd.reduce(shown))) > step:
        return Grid(ordered, "microsecond", on_wall, wall=True)
    return Grid(ordered, "microsecond", step)


def _month_lead(grid: Grid, dated_at: DatedAt, plain: bool) -> int:
    """Return how many months a quarter or a year starts before the month of its label."""
    step, day, rule = grid.step, grid.day_of_month, type(grid.freq).__name__
    month = stamps(grid.labels)[0].month - 1
    calendar = month % step if 12 % step == 0 else 0
    if plain:
        return step - 1 if grid.labels.is_month_end.all() else calendar
    first = day == 1 or isinstance(day, pd.offsets.BMonthBegin)
    last = day == _MONTH_END or isinstance(day, pd.offsets.BMonthEnd)
    # 1 April can only close what ends with March, and 31 March open what begins with April.
    if dated_at == "end":
        return step if first and calendar == 0 else step - 1
    if dated_at == "start":
        return -1 if last and calendar == step - 1 else 0
    if "Begin" in rule or "End" in rule:
        return 0 if "Begin" in rule else step - 1
    if last:
        return step - 1
    # Many offices date a calendar quarter by the first day of its last month.
    return 0 if first and calendar != step - 1 else calendar


def _lead(grid: Grid, dated_at: DatedAt, plain: bool) -> int:
    """Return how many units a period starts before its label."""
    if isinstance(grid.labels, pd.PeriodIndex):
        return 0
    if grid.unit == "month":
        return _month_lead(grid, dated_at, plain)
    closes = dated_at == "end"
    if dated_at is None and grid.unit == "uneven":
        closes = not isinstance(grid.freq, SemiMonthBegin | Easter)
    elif dated_at is None and (grid.unit, grid.step) == ("day", 7):
        closes = grid.labels[0].day_of_week >= 4
    # A closing day belongs to its week, whereas a closing instant takes no time.
    return closes * (grid.step - (grid.unit == "day"))


def _grid_by_freq(ordered: pd.DatetimeIndex, freq: pd.DateOffset, dated_at: DatedAt) -> Grid:
    """Return the grid of an index that has a `freq`, and so no absent label."""
    if isinstance(freq, pd.offsets.Tick) and not isinstance(freq, pd.offsets.Day):
        grid = Grid(ordered, "microsecond", max(freq.nanos // 1000, 1))
        return grid._replace(lead=_lead(grid, dated_at, False))
    business = isinstance(freq, pd.offsets.BusinessDay | pd.offsets.BusinessHour)
    # A short sample may not show all of the rule: two month ends can be 28 days apart.
    ahead = 200 if business else 13 * (len(ordered) < 13)
    pattern = pd.date_range(ordered[0].tz_localize(None), periods=len(ordered) + ahead, freq=freq)
    uneven = isinstance(freq, _UNEVEN)
    grid = Grid(ordered, "uneven") if uneven else _spacing(ordered, pattern, False)
    grid = grid._replace(freq=freq, open=None)
    grid = grid._replace(lead=_lead(grid, dated_at, False))
    if business and (shape := grid.week_shape):
        used = np.isin(range(np.prod(shape)), grid.slots(pattern)[0] % np.prod(shape))
        return grid._replace(open=None if used.all() else used.reshape(shape))
    return grid


def _refuse_spacing(ordered: pd.Index, gaps: np.ndarray) -> ValueError:
    """Return the error for an unequally spaced index, which names its first unusual gap."""
    odd = int(np.argmax(gaps != np.sort(gaps)[len(gaps) // 2]))
    return ValueError(
        f"The index is not equally spaced: it goes from {ordered[odd]} to {ordered[odd + 1]}. "
        "Resample the series, or pass its values alone to treat them as equally spaced."
    )


def _check_spacing(ordered: pd.Index, places: np.ndarray) -> None:
    """Refuse a grid that would be mostly invented, since few labels are one step apart."""
    gaps = np.diff(places)
    if places[-1] >= _SPARSEST * len(places) or np.sum(gaps == 1) < np.bincount(gaps).max():
        raise _refuse_spacing(ordered, gaps)


def _keys(grid: Grid, dates: pd.DatetimeIndex) -> np.ndarray:
    """Return increasing counts of the grid's unit, equal for two labels of one period."""
    if grid.unit == "microsecond":
        return (wall_times(dates) if grid.wall else dates.as_unit("us").asi8).astype(int)
    return wall_times(dates).astype("M8[M]" if grid.unit == "month" else "M8[D]").astype(int)


def _with_closures(grid: Grid, lattice: pd.DatetimeIndex, present: np.ndarray) -> Grid:
    """Return the grid with those slots closed in which no time of the lattice is `present`."""
    table = open_slots(grid.slots(lattice)[0], present, grid.week_shape or (1, 1))
    table = table if grid.open is None else table & grid.open
    if table.all():
        return grid
    grid = grid._replace(open=table)
    if grid.unit != "microsecond" or lattice.tz is None:
        return grid
    # Opening hours stay put on the clock, also where it changes by a part of a step.
    year = pd.date_range(lattice[-1], periods=13, freq="720h")
    changes = np.diff(wall_times(year).astype(int) - year.as_unit("us").asi8)
    return grid._replace(wall=grid.wall or bool(np.any(changes % grid.step)))


def _inferred_grid(ordered: pd.Index, dated_at: DatedAt, plain: bool) -> tuple[Grid, np.ndarray]:
    """Return the grid of sorted dates with no `freq`, and their positions on it."""
    dates = stamps(ordered)
    if not plain:
        _check_strays(ordered, dates.as_unit("us").asi8, 365.25 * DAY)
    grid = _spacing(ordered, dates, plain)
    grid = grid._replace(lead=_lead(grid, dated_at, plain), by_row=plain)
    keys = _keys(grid, dates)
    count = (keys[-1] - keys[0]) // grid.step + 1
    if count == len(dates):
        return grid, np.arange(count)
    if count > _MOST_CLOSED * len(dates):
        raise _refuse_spacing(ordered, np.diff(keys))
    lattice = grid.lattice(count, dates[0])
    present = np.isin(every := _keys(grid, lattice), keys)
    if grid.week_shape and not plain:
        grid = _with_closures(grid, lattice, present)
    kept = grid.is_open(lattice)
    places = np.searchsorted(every[kept], keys)
    _check_spacing(ordered, places)
    labels = ordered.append(grid.styled(lattice[kept & ~present])).sort_values()
    return grid._replace(labels=labels.rename(ordered.name)), places


def _number_grid(ordered: pd.Index, plain: bool) -> tuple[Grid, np.ndarray]:
    """Return the grid of sorted whole numbers or durations, and their positions on it."""
    values = ordered.to_numpy().astype(int)
    if not plain and values[len(values) // 2] in range(1000, 3001):
        _check_strays(ordered, values, np.inf)
    step = int(np.gcd.reduce(np.diff(values)))
    places = (values - values[0]) // step
    if places[-1] < len(values):
        return Grid(ordered, "number", step), places
    _check_spacing(ordered, places)
    full = (values[0] + step * np.arange(places[-1] + 1)).astype(ordered.to_numpy().dtype)
    labels = ordered.append(pd.Index(full).delete(places)).sort_values().rename(ordered.name)
    return Grid(labels, "number", step), places


def grid_of(index: Any, dated_at: DatedAt = None, plain: bool = False) -> Timeline:
    """Return the grid of an index, and the position on it of each label.

    Labels that are neither dates nor whole numbers are taken as equally spaced in their order.

    Args:
        index: The labels of a series, in any order.
        dated_at: Whether a date is the "start" or the "end" of its period; None reads the dates.
        plain: Read it as format version 1 did: with no `freq`, no closed times but weekends, no
            local clock, and no objection to a stray date.
    """
    if dated_at not in ("start", "end", None):
        raise ValueError(f"dated_at must be 'start', 'end' or None, not {dated_at!r}.")
    texts, index = pd.Index(index).inferred_type == "string", as_dates(index)
    if plain and texts and (zone := getattr(index, "tz", None)) and zone.utcoffset(None) is None:
        index = index.tz_convert("UTC")
    # pandas has no test for missing labels in a MultiIndex.
    if not isinstance(index, pd.MultiIndex) and index.hasnans:
        raise ValueError(f"The index has no label at row {index.isna().argmax()}. Drop that row.")
    if index.has_duplicates:
        repeated = ", ".join(map(str, index[index.duplicated()].unique()[:5]))
        raise ValueError(
            f"The index has duplicate labels: {repeated}. Keep one value for each; if a clock "
            "change repeats an hour, give the dates their time zone."
        )
    dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    if dated_at and not dated:
        raise ValueError("dated_at needs dates, and the series has none. Give it a DatetimeIndex.")
    if len(index) > 1 and index.dtype.kind in "iuf":
        _check_numbers(index)
    if len(index) < 2 or not (dated or index.dtype.kind in "ium"):
        return Timeline(Grid(index.to_flat_index(), "number"), np.arange(len(index)))

    order = index.argsort()
    ordered = index if index.is_monotonic_increasing else index[order]
    if isinstance(index, pd.DatetimeIndex) and index.freq is not None and not plain:
        freq = index.freq if index.is_monotonic_increasing else -index.freq
        grid, places = _grid_by_freq(ordered, freq, dated_at), np.arange(len(index))
    elif dated:
        grid, places = _inferred_grid(ordered, dated_at, plain)
    else:
        grid, places = _number_grid(ordered, plain)
    return Timeline(grid, places[np.argsort(order)])
