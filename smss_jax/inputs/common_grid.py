"""Put the labels of several series, which may differ in frequency and in span, on one grid."""

import contextlib
import functools
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from smss_jax.calendars.clock import DAY, ONE_DAY, localize, stamps
from smss_jax.calendars.grid import Grid, days_in_months
from smss_jax.calendars.timeline import label_text
from smss_jax.inputs.series import ReadIndex

_FALSE_ALARM = 0.01
"""Values count as of a lower frequency if random gaps would space them so less often than this."""

_TELLING = 4
"""Fewer values than this say little about a frequency."""

_DAYS = {"month": 365.25 / 12, "day": 1.0, "microsecond": 1 / DAY}
_NAMES = {
    ("month", 1): "monthly",
    ("month", 3): "quarterly",
    ("month", 6): "half-yearly",
    ("month", 12): "yearly",
    ("day", 1): "daily",
    ("day", 7): "weekly",
    ("microsecond", DAY // 24): "hourly",
}
_DECLARE = "pass a dict of Series, and give this one a PeriodIndex or an index with a freq"


class Rows(NamedTuple):
    """The rows of one series as the user gave them."""

    labels: pd.Index
    seen: np.ndarray
    """Which of them hold a value."""
    declared: bool
    """Whether the index states the frequency of this very series."""


class Placed(NamedTuple):
    """The grid of one series, and how it lies on the common one."""

    labels: pd.Index
    places: np.ndarray
    """The position among `labels` of each of the user's rows, or -1 for an empty one."""
    span: int = 1
    first: int = 0


def _days(grid: Grid) -> float:
    """Return the mean length of a step in days."""
    return 365.25 / grid.periods[0] if grid.unit == "uneven" else _DAYS[grid.unit] * grid.step


def _frequency(grid: Grid) -> str:
    """Return a grid's frequency in words."""
    return _NAMES.get((grid.unit, grid.step), f"in steps of {_days(grid):.3g} days")


def _own_grid(rows: Rows, timeline: ReadIndex) -> Grid | None:
    """Return the grid of a series' values or else of its rows, or None if neither is regular."""
    whole = rows.declared or rows.seen.all()
    for labels in [rows.labels] if whole else [rows.labels[rows.seen], rows.labels]:
        with contextlib.suppress(ValueError):
            if (grid := timeline(labels).grid).dated:
                return grid
    return None


def _joined(indexes: Iterable[pd.Index], freq: pd.DateOffset | None = None) -> pd.Index:
    """Return the labels of all indexes once each, on the calendar of `freq` if they lie on it."""
    first, *others = indexes
    if all(each.equals(first) for each in others):
        return first
    labels = first.append(others).unique()
    if labels.dtype.kind in "iufmM" or isinstance(labels, pd.PeriodIndex):
        labels = labels.sort_values()
    if freq is not None and isinstance(labels, pd.DatetimeIndex):
        with contextlib.suppress(ValueError):
            ruled = pd.date_range(labels[0], labels[-1], freq=freq, name=labels.name)
            return ruled.as_unit(labels.unit) if labels.isin(ruled).all() else labels
    return labels


def _restyled(labels: pd.Index, own: Grid | None, finest: Grid) -> pd.Index:
    """Return labels in the style of the finest grid, such as month ends as month starts."""
    same_step = own is not None and (own.unit, own.step) == (finest.unit, finest.step)
    if finest.unit == "month" and (own is None or own.unit == "month"):
        reader = own if own is not None and same_step else finest
        style = [(type(each.labels), each.day_of_month, each.lead) for each in (reader, finest)]
        if style[0] == style[1] and same_step:
            return labels
        months = reader._replace(labels=labels).day_ranges()[0].astype("M8[M]")
        days = days_in_months(months + np.timedelta64(finest.lead, "M"), finest.day_of_month)
        restyled = finest.styled(localize(days.astype("M8[us]"), stamps(labels).tz))
        return restyled if same_step or restyled.is_unique else labels
    return labels if type(labels) is type(finest.labels) else finest.styled(stamps(labels))


def _regular(indexes: list[pd.Index], finest: Grid, timeline: ReadIndex) -> Grid | None:
    """Return the grid of some indexes together, or None unless it has the finest one's step."""
    with contextlib.suppress(TypeError, ValueError):
        grid = timeline(_joined(indexes, finest.freq)).grid
        if np.isclose(_days(grid), _days(finest)):
            return grid
    return None


def _other_calendar(name: Hashable, labels: pd.Index, other: Hashable, finest: Grid) -> ValueError:
    """Return the error for a series whose dates do not lie on the finest grid."""
    apart = labels[~labels.isin(finest.labels)].sort_values()
    return ValueError(
        f"The series {name!r} is on another calendar than {other!r}, which is "
        f"{_frequency(finest)} from {label_text(finest.labels, 0)}: it has a value at "
        f"{label_text(apart if len(apart) else labels, 0)}. Correct its dates, or resample it to "
        f"those of {other!r}."
    )


def _stretched(grid: Grid, start: np.datetime64, stop: np.datetime64) -> Grid:
    """Return a grid of days or months with further periods, until it covers `start` to `stop`."""
    starts, stops = grid.day_ranges()
    if starts[0] <= start and stop <= stops[-1]:
        return grid
    lacking = np.array([starts[0] - start, stop - stops[-1]]).astype(int).clip(0)
    before, after = (int(each / _days(grid)) + 2 for each in lacking)
    labels, first = grid.following(after), stamps(grid.labels)[0]
    if grid.freq is not None:
        ends = (first.tz_localize(None) - before * grid.freq, labels[-1].tz_localize(None))
        labels = grid.styled(pd.date_range(*ends, freq=grid.freq, tz=first.tz, name=labels.name))
    else:
        back = pd.DateOffset(**{f"{grid.unit}s": before * grid.step})
        earlier = grid.lattice(before, first.tz_localize(None) - back)
        labels = grid.styled(earlier[grid.is_open(earlier)]).append(labels).rename(labels.name)
    opens, closes = grid._replace(labels=labels).day_ranges()
    kept = np.flatnonzero((closes > min(start, starts[0])) & (opens < max(stop, stops[-1])))
    return grid._replace(labels=labels[kept[0] : kept[-1] + 1])


def _as_calendar_periods(labels: pd.Index, own: Grid, finest: Grid) -> pd.Index | None:
    """Return the calendar quarters or years whose first or last fine period has these labels."""
    if own.unit != "month" or own.day_of_month != finest.day_of_month:
        return None
    starts = finest._replace(labels=labels).day_ranges()[0].astype("M8[M]")
    into = starts[0].astype(int) % own.step
    periods = isinstance(labels, pd.PeriodIndex)
    if into not in (0, own.step - finest.step):
        return None
    opens = starts - np.timedelta64(into, "M")
    if not periods and np.array_equal(own._replace(labels=labels).day_ranges()[0], opens):
        return labels
    dates = localize(opens.astype("M8[us]"), stamps(labels).tz).rename(labels.name)
    return dates.to_period("Q" if own.step == 3 else "Y") if periods and own.step != 6 else dates


def _is_coarser(name: Hashable, rows: Rows, own: Grid, finest: Grid, notes: list[str]) -> bool:
    """Return whether a series has a lower frequency, and note wide spacing that is read as gaps."""
    ratio, count = _days(own) / _days(finest), int(rows.seen.sum())
    if ratio < 1.001 or rows.declared:
        return ratio >= 1.001
    no_accident = (count - 1) * np.log(ratio) > -np.log(_FALSE_ALARM)
    if own.unit != finest.unit and count >= _TELLING:
        return True
    if no_accident and own.unit == finest.unit and (own.unit, own.step) in _NAMES:
        return own.unit != "microsecond"
    if no_accident or (own.unit, own.step) in _NAMES:
        notes.append(
            f"The {count} values of {name!r} are {_frequency(own)}, and it is read as "
            f"{_frequency(finest)} with gaps. If each stands for a longer period, {_DECLARE}."
        )
    return False


def _within(
    name: Hashable, own: Grid, labels: pd.Index, other: Hashable, common: Grid
) -> tuple[pd.Index, int, int]:
    """Return the coarse periods that lie wholly within the common grid, their span and first end.

    `labels` are those of the periods that have a value.
    """
    starts, stops = common.day_ranges()
    own = _stretched(own, starts[0], stops[-1])
    opens, closes = own.day_ranges()
    firsts, lasts = np.searchsorted(stops, opens, "right"), np.searchsorted(starts, closes) - 1
    counts = lasts - firsts + 1
    span = int(counts[own.labels.get_indexer(labels)].max())
    inside = (opens >= starts[0]) & (closes <= stops[-1]) | own.labels.isin(labels)
    kept = np.flatnonzero(inside | (counts == span))
    aligned = (starts[firsts[kept]] >= opens[kept]) & (stops[lasts[kept]] <= closes[kept])
    if not (aligned.all() and (counts[kept] == span).all()):
        raise _no_whole_span(name, own, other, common)
    return own.labels[kept[0] : kept[-1] + 1], span, int(lasts[kept[0]])


def _no_whole_span(name: Hashable, own: Grid, other: Hashable, finest: Grid) -> ValueError:
    """Return the error for a lower frequency whose periods cannot be sums of the finest ones."""
    return ValueError(
        f"The series {name!r} is {_frequency(own)} and {other!r} is {_frequency(finest)}, on "
        f"another calendar: each period of {name!r} would have to be the same whole number of days "
        f"or months of {other!r}. Resample one of them to the dates of the other."
    )


def _guess_note(name: Hashable, given: pd.Index, own: Grid, finest: Grid) -> str:
    """Return the note on a series whose lower frequency was read from the dates of its values."""
    opens, closes = own.day_ranges()
    return (
        f"{name!r} is read as {_frequency(own)}: its value at {label_text(given.sort_values(), 0)} "
        f"stands for {opens[0]} to {closes[0] - ONE_DAY}. If it stands for other days, or the "
        f"series is {_frequency(finest)} with gaps, {_DECLARE}."
    )


def _on_one_index(
    series: dict[Hashable, Rows], timeline: ReadIndex
) -> tuple[pd.Index, dict[Hashable, Placed], list[str]]:
    """Return the grid of all labels together, for series that show no frequency of their own."""
    try:
        index = timeline(_joined(rows.labels for rows in series.values())).grid.labels
    except ValueError as error:
        raise ValueError(f"The series {', '.join(map(repr, series))[:80]}: {error}") from None
    return index, {k: Placed(index, index.get_indexer(v.labels)) for k, v in series.items()}, []


def common_grid(
    series: dict[Hashable, Rows], timeline: ReadIndex, calendar_periods: bool
) -> tuple[pd.Index, dict[Hashable, Placed], list[str]]:
    """Return the grid at the finest frequency, each series' place on it, and notes on guesses.

    Args:
        series: The rows of each series. All are dated, in one time zone, or none is.
        timeline: How an index is read.
        calendar_periods: Whether a value in the first or the last fine period of a calendar
            quarter or year stands for that one, whatever its date alone would suggest.
    """
    grids = {name: _own_grid(rows, timeline) for name, rows in series.items()}
    known = {name: grid for name, grid in grids.items() if grid is not None}
    if not known:
        return _on_one_index(series, timeline)
    count = {name: int(rows.seen.sum()) for name, rows in series.items()}
    telling = [k for k in known if series[k].declared or count[k] >= _TELLING] or list(known)
    # Ties go to the first series, so that it decides between month starts and month ends.
    leader = min(telling, key=lambda name: round(_days(known[name]), 9))
    finest, notes = known[leader], list[str]()
    coarse = [k for k, own in known.items() if _is_coarser(k, series[k], own, finest, notes)]
    fine = [name for name in series if name not in coarse]
    labels = {k: _restyled(series[k].labels, grids[k], finest) for k in fine}
    valued = {k: labels[k][series[k].seen] for k in fine}
    join = functools.partial(_regular, finest=finest, timeline=timeline)
    common = join([labels[k].unique() for k in fine]) or join([finest.labels, *valued.values()])
    if common is None or not all(each.is_unique for each in valued.values()):
        odd = [k for k in fine if not (valued[k].is_unique and join([finest.labels, valued[k]]))]
        name = (odd or fine)[-1]
        raise _other_calendar(name, series[name].labels[series[name].seen], leader, finest)

    for name in coarse:
        rows, own = series[name], known[name]
        if own.unit != finest.unit or own.unit not in ("month", "day"):
            raise _no_whole_span(name, own, leader, finest)
        valued[name] = given = rows.labels[rows.seen]
        if not rows.declared:
            periods = isinstance(given, pd.PeriodIndex)
            moved = (
                _as_calendar_periods(given, own, finest) if calendar_periods or periods else None
            )
            valued[name] = stamps(given) if moved is None else moved
            known[name] = own = timeline(valued[name]).grid
            notes.append(_guess_note(name, given, own, finest))
        opens, closes = own._replace(labels=valued[name]).day_ranges()
        common = _stretched(common, opens.min(), closes.max())

    placed = {}
    for name, rows in series.items():
        own_labels, span, first = common.labels, 1, 0
        if name in coarse:
            own_labels, span, first = _within(name, known[name], valued[name], leader, common)
        places = np.full(len(rows.labels), -1)
        places[rows.seen] = own_labels.get_indexer(valued[name])
        placed[name] = Placed(own_labels, places, span, first)
    return common.labels, placed, notes
