"""The time grid: each period's start and end, its place on the local clock, and what follows it."""

import contextlib
import datetime
import numbers
import re
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from smss_jax.calendars.clock import (
    DAY,
    MONDAY,
    ONE_DAY,
    ONE_MONTH,
    local_days,
    localize,
    stamps,
    wall_times,
)
from smss_jax.calendars.opening import WEEKDAYS, open_counts, open_shape

LONGEST_FULL_PERIOD = 24
"""Up to this period a pattern has a free value for every season, unless asked otherwise."""

Unit = Literal["month", "day", "microsecond", "uneven", "number"]
"""What a step is counted in. An uneven grid, such as half months, steps by its `freq` alone."""

_NUMPY_UNITS = {"month": "M", "day": "D", "microsecond": "us"}
_LAST_YEAR = 9999


class Grid(NamedTuple):
    """The open times of a regular calendar, oldest first. `grid_of` finds that of an index."""

    labels: pd.Index
    """One for each time, in the style of the index that the grid was made from."""
    unit: Unit
    step: int = 1
    lead: int = 0
    """How many units a period starts before its label."""
    freq: pd.DateOffset | None = None
    """The index's own rule for the next label, if it has one."""
    day_of_month: int | pd.DateOffset = 1
    """Where in its month a monthly label lies."""
    wall: bool = False
    """Whether steps below a day are equal on the local clock, as opposed to in elapsed time."""
    open: np.ndarray | None = None
    """The table of open slots (see `opening`); None if no time is closed."""
    by_row: bool = False
    """Whether seasons count rows and ignore the clock, as those of format version 1 do."""

    @property
    def dated(self) -> bool:
        """Whether the labels are dates or periods."""
        return self.unit != "number"

    @property
    def business_days(self) -> bool:
        """Whether the open times are the days from Monday to Friday."""
        return self.unit == "day" and self.open is not None and np.array_equal(self.open, WEEKDAYS)

    @property
    def week_shape(self) -> tuple[int, int] | None:
        """The shape of the table of slots, if the steps fit a week, or a year of months."""
        if self.unit == "month":
            return (12 // self.step, 1) if 12 % self.step == 0 else None
        if self.unit == "day":
            return (7, 1) if self.step == 1 else None
        fits = self.unit == "microsecond" and DAY % self.step == 0 and self.step >= 1_000_000
        return (7, DAY // self.step) if fits else None

    @property
    def divides_days(self) -> bool:
        """Whether the steps are days, or whole parts of a day."""
        return self.unit != "month" and self.week_shape is not None

    @property
    def weeks_or_finer(self) -> bool:
        """Whether the steps are weeks, days, or whole parts of a day."""
        return self.divides_days or (self.unit == "day" and self.step == 7)

    @property
    def periods(self) -> tuple[float, ...]:
        """The lengths in open steps of the cycles that such data usually have, shortest first."""
        shape = self.week_shape if self.open is None else open_shape(self.open)
        lengths: list[float]
        if self.unit == "number":
            return ()
        if self.unit == "uneven":
            starts, stops = self.day_ranges()
            lengths = [round(365.25 / np.mean((stops - starts).astype(float)))]
        elif self.unit == "month":
            lengths = [shape[0]] if shape else []
        else:
            per_day = (DAY if self.unit == "microsecond" else 1) / self.step
            days, per_day = shape or (7, per_day)
            week = days * per_day
            below_a_day = self.unit == "microsecond" and self.step < DAY
            lengths = [per_day, week] if below_a_day else [week, week * 365.25 / 7]
            # A week of few steps has a value for each, which covers the daily cycle too.
            lengths = lengths[1:] if lengths[1] <= LONGEST_FULL_PERIOD else lengths
        lengths = [round(each, 2) for each in lengths if each >= 2]
        return tuple(int(each) if each % 1 == 0 else each for each in lengths)

    def _starts(self, labels: pd.Index) -> np.ndarray:
        """Return when each label's period starts on the local clock, in the grid's unit."""
        if self.unit == "microsecond":
            return wall_times(stamps(labels) - pd.Timedelta(self.lead, "us"))
        return wall_times(labels).astype(f"M8[{_NUMPY_UNITS[self.unit]}]") - self._span(self.lead)

    def _span(self, units: int | np.ndarray) -> np.ndarray:
        """Return a number of the grid's units as a length of time."""
        return np.asarray(units).astype(f"m8[{_NUMPY_UNITS[self.unit]}]")

    def slots(self, labels: pd.Index) -> tuple[np.ndarray, np.ndarray]:
        """Return the whole local steps since a Monday or a January, and the fraction left over."""
        origin = np.datetime64("1970-01") if self.unit == "month" else MONDAY
        whole, rest = np.divmod((self._starts(labels) - origin).astype(int), self.step)
        return whole, rest / self.step

    def ticks(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the whole steps and fractions of the grid's labels, without closed times.

        A tick is skipped where an hour is lost or a holiday is absent, and repeated with its hour.
        """
        rows = np.arange(len(self.labels))
        if self.by_row or self.unit in ("number", "uneven"):
            return rows, np.zeros(len(rows))
        whole, rest = self.slots(self.labels)
        return whole if self.open is None else open_counts(whole, self.open), rest

    def day_ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the first day of each period, and the day after its last."""
        labels, day = self.labels, ONE_DAY
        if isinstance(labels, pd.PeriodIndex):
            return local_days(labels), local_days(labels.end_time) + day
        if self.unit == "uneven":
            naive = labels.tz_localize(None)
            around = pd.DatetimeIndex([naive[0] - self.freq, *naive, naive[-1] + self.freq])
            edges = local_days(around)[:-1] + day if self.lead else local_days(around)[1:]
            return edges[:-1], edges[1:]
        starts = self._starts(labels)
        if self.unit == "microsecond":
            first = starts.astype("M8[D]")
            return first, first + max(self.step // DAY, 1) * day
        return starts.astype("M8[D]"), (starts + self._span(self.step)).astype("M8[D]")

    def lattice(self, count: int, start: pd.Timestamp) -> pd.DatetimeIndex:
        """Return the times of `count` steps from `start` on, whether they are open or closed."""
        dates, offsets = stamps(self.labels), self._span(self.step * np.arange(count))
        if self.unit == "microsecond" and not self.wall:
            return start.as_unit("us") + pd.TimedeltaIndex(offsets)
        shown, first = wall_times(dates), wall_times(pd.DatetimeIndex([start]))[0]
        if self.unit == "microsecond":
            # A label whose hour was skipped lies off the lattice that the others are on.
            phase = _commonest(shown.astype(int) % self.step)
            first = first - self._span((first.astype(int) - phase) % self.step)
            return localize(first + offsets, dates.tz).unique()
        days = first.astype(f"M8[{_NUMPY_UNITS[self.unit]}]") + offsets
        days = days_in_months(days, self.day_of_month) if self.unit == "month" else days
        return localize(days + _commonest(shown - local_days(dates)), dates.tz).unique()

    def is_open(self, labels: pd.Index) -> np.ndarray:
        """Return which of these times of the lattice are open."""
        if self.open is None:
            return np.ones(len(labels), bool)
        return self.open.ravel()[self.slots(labels)[0] % self.open.size]

    def styled(self, dates: pd.DatetimeIndex) -> pd.Index:
        """Return dates as periods, or at the resolution of the labels."""
        if isinstance(self.labels, pd.PeriodIndex):
            return dates.to_period(self.labels.freq)
        return dates.as_unit(self.labels.unit)

    def _later_dates(self, steps: int) -> pd.Index:
        """Return the next `steps` open dates after the last label."""
        last = stamps(self.labels)[-1]
        if self.freq is not None:
            naive = pd.date_range(last.tz_localize(None), periods=steps + 1, freq=self.freq)
            return self.styled(localize(naive[1:].to_numpy(), last.tz))
        sparsity = 1 if self.open is None else self.open.size / self.open.sum()
        # The margin covers a whole closed stretch, and the times that clock changes skip.
        margin = 0 if self.open is None else self.open.size
        margin += (steps // 100 + 2) * (last.tz is not None)
        dates = self.lattice(int(steps * sparsity) + margin + 1, last)[1:]
        return self.styled(dates[self.is_open(dates)][:steps])

    def _later_numbers(self, steps: int) -> pd.Index | None:
        """Return the next `steps` numbers or durations, or None for labels of another kind."""
        labels, later = self.labels, len(self.labels) + np.arange(steps)
        if labels.dtype.kind in "ium":
            values = labels.to_numpy()[0].astype(int) + self.step * later
            return pd.Index(values.astype(labels.dtype if labels.dtype.kind == "m" else int))
        if labels.dtype.kind == "f":
            return pd.Index(labels[0] + later * (labels[-1] - labels[0]) / (len(labels) - 1))
        return None

    def following(self, steps: int) -> pd.Index:
        """Return the labels and `steps` more open times, or positions if they have no rule."""
        labels = self.labels
        if not self.dated:
            if (added := self._later_numbers(steps)) is None:
                return pd.RangeIndex(len(labels) + steps)
            return labels.append(added).rename(labels.name)
        first, last = stamps(labels)[[0, -1]]
        years = (last.to_pydatetime(False) - first.to_pydatetime(False)).days / 365.25
        limit = pd.Timestamp.max.year - 1 if last.unit == "ns" else _LAST_YEAR - 1
        if steps * years > (left := (limit - last.year) * (len(labels) - 1)):
            raise ValueError(
                f"A forecast of {steps:,} steps runs past the last date that pandas can hold. "
                f"Lower steps to {max(int(0.9 * left / years), 0)} or less."
            )
        joined = labels.append(self._later_dates(steps)).rename(labels.name)
        if isinstance(labels, pd.DatetimeIndex) and labels.freq is not None:
            # pandas refuses the freq of days that cross a midnight which does not exist.
            with contextlib.suppress(Exception):
                return pd.DatetimeIndex(joined, freq=labels.freq)
        return joined

    def extended(self, steps: int) -> "Grid":
        """Return the grid with `steps` more open times."""
        return self._replace(labels=self.following(steps))

    def _edges(self, moment: pd.Timestamp) -> tuple[Any, Any, Any]:
        """Return the starts and the ends of the periods, and a moment in the same terms."""
        zone = stamps(self.labels).tz
        if moment.tz is not None:
            moment = moment.tz_convert(zone) if zone else moment.tz_localize(None)
        if self.unit != "microsecond":
            return *self.day_ranges(), np.datetime64(moment.date())
        step = pd.Timedelta(self.step, "us")
        starts = stamps(self.labels) - pd.Timedelta(self.lead, "us")
        on_the_wall = wall_times(starts) + np.timedelta64(self.step, "us")
        stops = localize(on_the_wall, zone) if self.wall else starts + step
        if moment.tz is None:
            moment = localize(np.array([moment.to_datetime64()]), zone)[0]
        return starts, stops, moment

    def _moment(self, label: Any, last: bool) -> pd.Timestamp:
        """Return the first or the last moment of what a label names."""
        if isinstance(label, numbers.Number):
            raise TypeError(f"The series has dates, so give a date such as '1983-02', not {label}.")
        with contextlib.suppress(TypeError, ValueError):
            day = isinstance(label, datetime.date) and not isinstance(label, datetime.datetime)
            if day or (isinstance(label, str) and not re.search(r"\d[T:]\d", label)):
                # Among fiscal quarters, "2017Q2" is the one that is printed so.
                fiscal = str(self.labels.dtype).startswith("period[Q") and not self.by_row
                own = fiscal and "Q" in str(label).upper()
                label = pd.Period(str(label), self.labels.freq if own else None)
            if isinstance(label, pd.Period):
                return label.end_time.floor("us") if last else label.start_time
            if (moment := pd.Timestamp(label)) is not pd.NaT:
                return moment
        raise ValueError(f"{label!r} is not a date. Write it as '1983-02' or '1983-02-01'.")

    def _matching(self, label: Any) -> int | None:
        """Return the position of a label on a grid without dates, or None."""
        found = np.flatnonzero(self.labels == label)
        return int(found[0]) if len(found) else None

    def locate(self, label: Any) -> int | None:
        """Return the position of the period that holds a date or has a label, or None.

        A date in a closed stretch belongs to the next open time.
        """
        if not self.dated:
            return self._matching(label)
        starts, stops, moment = self._edges(self._moment(label, last=False))
        return int(np.argmax(stops > moment)) if starts[0] <= moment < stops[-1] else None

    def ends_before(self, label: Any) -> bool:
        """Return whether the grid is over when a date begins, or a number lies beyond it."""
        if not self.dated:
            numeric = self.labels.dtype.kind in "iuf" and isinstance(label, numbers.Real)
            return numeric and label > self.labels[-1]
        _, stops, moment = self._edges(self._moment(label, last=False))
        return stops[-1] <= moment

    def locate_last(self, label: Any) -> int | None:
        """Return the position of the last period that starts by the end of a date, or has a label.

        Text such as "2021-03" lasts to the end of that month. A date past the grid gives its last
        position, and one before it None.
        """
        if not self.dated:
            return len(self.labels) - 1 if self.ends_before(label) else self._matching(label)
        starts, _, moment = self._edges(self._moment(label, last=True))
        return int(np.sum(starts <= moment)) - 1 if starts[0] <= moment else None


def _commonest(values: np.ndarray) -> Any:
    """Return the most frequent value, and the smallest of several such."""
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts.argmax()]


def days_in_months(months: np.ndarray, day: int | pd.DateOffset) -> np.ndarray:
    """Return a day of each month: by its number, which short months cut, or by a pandas rule."""
    first = months.astype("M8[D]")
    if isinstance(day, int):
        last = (months + ONE_MONTH).astype("M8[D]") - ONE_DAY
        return np.minimum(first + (day - 1) * ONE_DAY, last)
    return np.array([day.rollforward(each).date() for each in pd.DatetimeIndex(first)], "M8[D]")
