"""The regular grid of times that an index lies on."""

import contextlib
import numbers
import re
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from smss_jax.modelling.harmonics import LONGEST_FULL_PERIOD

_DAY = 86_400_000_000
"""In microseconds, the unit of ticks on a clock grid."""

_SPARSEST = 10
"""A grid may have this many times as many points as the index has labels."""

Unit = Literal["month", "clock", "business day", "number"]


class Grid(NamedTuple):
    """Equally spaced times, oldest first."""

    labels: pd.Index
    """One for each time, in the style of the index that the grid was made from."""
    unit: Unit
    step: int

    @property
    def periods(self) -> tuple[float, ...]:
        """The lengths of the seasonal cycles that such data usually have, shortest first."""
        if self.unit == "month":
            return (12 // self.step,) if 12 % self.step == 0 and self.step < 12 else ()
        if self.unit == "business day":
            return 5, round(365.25 * 5 / 7, 2)
        if self.unit == "number":
            return ()
        cycles = (1, 7) if self.step < _DAY else (7, 365.25)
        lengths = [round(days * _DAY / self.step, 2) for days in cycles]
        # A week of few steps has a value for each, which covers the daily cycle too.
        lengths = lengths[1:] if lengths[1] <= LONGEST_FULL_PERIOD else lengths
        return tuple(int(each) if each % 1 == 0 else each for each in lengths if each >= 2)

    def day_ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """The first day of each time, and the day after its last.

        A `PeriodIndex` says so itself. A label at a month's end closes its quarter or year, as a
        Friday, Saturday or Sunday closes its week. Other quarters and years are those of the
        calendar unless `freq` starts them elsewhere. Any other label is its time's first day.
        """
        if isinstance(self.labels, pd.PeriodIndex):
            ends = self.labels.end_time.normalize() + pd.Timedelta(days=1)
            return _days(self.labels.start_time), _days(ends)
        first = _days(self.labels)
        if self.unit == "month":
            months = first.astype("M8[M]").astype(int)
            begins = isinstance(self.labels.freq, pd.offsets.QuarterBegin | pd.offsets.YearBegin)
            if self.labels.is_month_end.all():
                months -= self.step - 1
            elif 12 % self.step == 0 and not begins:
                months -= months % self.step
            return tuple((months + k).astype("M8[M]").astype("M8[D]") for k in (0, self.step))
        if self.unit == "clock" and self.step == 7 * _DAY and self.labels[0].day_of_week >= 4:
            return first - np.timedelta64(6, "D"), first + np.timedelta64(1, "D")
        days = max(self.step // _DAY, 1) if self.unit == "clock" else 1
        return first, first + np.timedelta64(days, "D")

    def following(self, steps: int) -> pd.Index:
        """The labels with `steps` more after them; positions, if they follow no rule."""
        labels, total = self.labels, len(self.labels) + steps
        later = np.arange(len(labels), total)
        if self.unit == "number":
            if labels.dtype.kind in "ium":
                values = labels.to_numpy()[0].astype(int) + self.step * later
                added = pd.Index(values.astype(labels.dtype if labels.dtype.kind == "m" else int))
            elif labels.dtype.kind == "f":
                added = pd.Index(labels[0] + later * (labels[-1] - labels[0]) / (len(labels) - 1))
            else:
                return pd.RangeIndex(total)
        elif isinstance(labels, pd.DatetimeIndex) and labels.freq is not None:
            return pd.date_range(labels[0], periods=total, freq=labels.freq, name=labels.name)
        else:
            added = _date_labels(labels, self.unit, np.arange(total) * self.step, self.step)[later]
        return labels.append(added).rename(labels.name)

    def locate(self, label: Any) -> int | None:
        """The position of the time that holds a date or has a label; None if outside the grid."""
        if not isinstance(self.labels, pd.DatetimeIndex | pd.PeriodIndex):
            found = np.flatnonzero(self.labels == label)
            return int(found[0]) if len(found) else None
        if isinstance(label, numbers.Number):
            raise TypeError(f"The series has dates, so give a date such as '1983-02', not {label}.")
        if isinstance(label, str) and re.fullmatch(r"\d{4}-?Q\d", label, re.IGNORECASE):
            label = pd.Period(label)
        moment = label.start_time if isinstance(label, pd.Period) else pd.Timestamp(label)
        if self.unit == "clock" and self.step < _DAY:
            if moment.tz and (zone := _stamps(self.labels).tz):
                moment = moment.tz_convert(zone)
            starts = _stamps(self.labels).tz_localize(None).to_numpy()
            stops = starts + np.timedelta64(self.step, "us")
        else:
            starts, stops = self.day_ranges()
        when = moment.tz_localize(None).to_datetime64()
        return int(np.argmax(stops > when)) if starts[0] <= when < stops[-1] else None


def _stamps(index: pd.Index) -> pd.DatetimeIndex:
    return index.start_time if isinstance(index, pd.PeriodIndex) else index


def _days(stamps: pd.DatetimeIndex) -> np.ndarray:
    return stamps.tz_localize(None).to_numpy().astype("M8[D]")


def as_dates(index: Any) -> pd.Index:
    """An index, with date objects and text that starts with the year and month read as dates."""
    index = pd.Index(index)
    if index.inferred_type in ("date", "datetime"):
        return pd.DatetimeIndex(index)
    if index.inferred_type == "string" and index.str.match(r"\d{4}[-/]\d\d").all():
        for utc in (False, True):
            with contextlib.suppress(ValueError):
                return pd.to_datetime(index, format="ISO8601", utc=utc)
    if index.dtype.kind == "f" and (index % 1 == 0).all():
        return index.astype(int)
    return index


def _check_numbers(index: pd.Index) -> None:
    """Numbers may be times, row numbers left by sorting, or codes; refuse what is ambiguous."""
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


def _date_ticks(stamps: pd.DatetimeIndex) -> tuple[Unit, np.ndarray]:
    """Count sorted dates in the coarsest unit that fits them."""
    days = _days(stamps)
    months, gaps = days.astype("M8[M]").astype(int), np.diff(days).astype(int)
    one_a_month = np.all(np.diff(months) > 0)
    if one_a_month and (np.ptp(stamps.day) == 0 or stamps.is_month_end.all()):
        return "month", months
    if np.any(gaps == 0):
        return "clock", stamps.as_unit("us").asi8
    if one_a_month and gaps.min() > 20 and np.any(gaps % gaps.min()):
        return "month", months
    if gaps.min() == 1 and np.is_busday(days).all() and np.ptp(days) > np.timedelta64(7, "D"):
        return "business day", np.busday_count(days[0], days)
    return "clock", days.astype(int) * _DAY


def _date_labels(stamps: pd.Index, unit: Unit, offsets: np.ndarray, step: int) -> pd.Index:
    """Dates or periods at the given numbers of ticks after the first."""
    if isinstance(stamps, pd.PeriodIndex):
        return _date_labels(stamps.start_time, unit, offsets, step).to_period(stamps.freq)
    first = stamps[0]
    if unit == "month":
        dates = pd.DatetimeIndex([first + pd.DateOffset(months=int(k)) for k in offsets])
        return dates + pd.offsets.MonthEnd(0) if stamps.is_month_end.all() else dates
    if unit == "business day":
        return pd.bdate_range(first, periods=len(offsets), normalize=False)
    if step < _DAY:
        return first + pd.to_timedelta(offsets, "us")
    return pd.date_range(first, periods=len(offsets), freq=pd.DateOffset(days=step // _DAY))


def grid_of(index: Any) -> tuple[Grid, np.ndarray]:
    """The grid of an index, and the position on it of each label.

    Labels that are neither dates nor whole numbers are taken as equally spaced in their order.
    """
    index = as_dates(index)
    if index.hasnans if not isinstance(index, pd.MultiIndex) else False:
        raise ValueError(f"The index has no label at row {index.isna().argmax()}. Drop that row.")
    if index.has_duplicates:
        repeated = ", ".join(map(str, index[index.duplicated()].unique()[:5]))
        raise ValueError(f"The index has duplicate labels: {repeated}. Keep one value for each.")
    dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    if len(index) > 1 and index.dtype.kind in "iuf":
        _check_numbers(index)
    if len(index) < 2 or not (dated or index.dtype.kind in "ium"):
        return Grid(index.to_flat_index(), "number", 1), np.arange(len(index))

    order = index.argsort()
    ordered = index[order]
    unit: Unit
    unit, ticks = (
        _date_ticks(_stamps(ordered)) if dated else ("number", ordered.to_numpy().astype(int))
    )
    gaps = np.diff(ticks)
    step = 1 if unit == "business day" else int(np.gcd.reduce(gaps))
    places = (ticks - ticks[0]) // step
    if (
        places[-1] >= _SPARSEST * len(index)
        or np.sum(gaps == step) < np.unique(gaps, return_counts=True)[1].max()
    ):
        odd = int(np.argmax(gaps != np.sort(gaps)[len(gaps) // 2]))
        raise ValueError(
            f"The index is not equally spaced: it goes from {ordered[odd]} to {ordered[odd + 1]}. "
            "Resample the series, or pass its values alone to treat them as equally spaced."
        )
    labels = ordered
    if places[-1] >= len(index):
        offsets = np.arange(places[-1] + 1) * step
        if not dated:
            full = pd.Index((ticks[0] + offsets).astype(ordered.to_numpy().dtype))
        else:
            full = _date_labels(ordered, unit, offsets, step)
        labels = ordered.append(full.delete(places)).sort_values().rename(index.name)
    return Grid(labels, unit, step), places[np.argsort(order)]


def places_of(times: Any, index: pd.Index) -> np.ndarray:
    """The distinct positions in an index of one or several labels or dates, in order."""
    labels, (grid, places) = [times] if np.ndim(times) == 0 else list(times), grid_of(index)
    found = list(map(grid.locate, labels))
    if None in found:
        raise ValueError(
            f"{labels[found.index(None)]} is outside the sample, {index[0]} to {index[-1]}."
        )
    return np.unique(np.searchsorted(places, np.array(found)))
