"""The regressors of trading days, leap years and holidays (Proietti and Grassi, section 1.2)."""

import contextlib
import numbers
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from smss_jax.calendars import holiday_dates
from smss_jax.calendars.clock import ONE_DAY, ONE_MONTH
from smss_jax.calendars.conventions import Calendar
from smss_jax.calendars.grid import Grid
from smss_jax.calendars.holiday_dates import OTHER_DAYS_OFF, HolidayDates, names_a_holiday
from smss_jax.calendars.recurring import WEEKDAYS

HolidayWindow = int | Sequence[int] | None

_LONGEST_WINDOW = 300

_PAPER_LONG_RUN = (1583, 1982)
"""The first 400 years of the Gregorian calendar, over which the paper centres its holidays."""

_COUNTRY_LONG_RUN = (1950, 2049)
"""Years over which the `holidays` package knows most calendars."""

_SHORTEST_YEAR = np.timedelta64(354, "D")
"""A yearly holiday can come round again after one lunar year."""


def _check_dated(name: str, grid: Grid) -> None:
    """Refuse the calendar effect `name` for a series without dates."""
    if not grid.dated:
        raise ValueError(
            f"'{name}' is a calendar effect, but the series has no dates. Give it a DatetimeIndex "
            "or a PeriodIndex."
        )


def _check_monthly(name: str, grid: Grid, otherwise: str) -> None:
    """Refuse a grid that is not counted in months, with the advice `otherwise`."""
    _check_dated(name, grid)
    if grid.unit != "month":
        raise ValueError(f"'{name}' needs monthly or quarterly dates. {otherwise}")


def trading_day_regressors(name: str, grid: Grid, single: bool) -> pd.DataFrame:
    """Return how many more of each day than of Sundays each period has.

    With `single` the one column is the weekdays less 5/2 times the other days.
    """
    _check_monthly(name, grid, "In daily data, a period of 7 does its job.")
    counts = np.column_stack(
        [np.busday_count(*grid.day_ranges(), weekmask=day) for day in WEEKDAYS]
    )
    if single:
        return pd.DataFrame({"weekdays": counts[:, :5].sum(1) - 2.5 * counts[:, 5:].sum(1)})
    return pd.DataFrame(counts[:, :6] - counts[:, 6:], columns=WEEKDAYS[:6], dtype=float)


def leap_year_regressor(name: str, grid: Grid) -> np.ndarray:
    """Return each period's days beyond the usual: 0.75 in a leap February, -0.25 in others."""
    _check_monthly(name, grid, "Shorter periods do not grow in a leap year, so leave it out.")
    starts, stops = (each.astype("M8[M]") for each in grid.day_ranges())
    months = starts[:, None] + ONE_MONTH * np.arange((stops - starts).astype(int).max())
    days = ((months + ONE_MONTH).astype("M8[D]") - months.astype("M8[D]")).astype(int)
    return np.where(months.astype(int) % 12 == 1, days - 28.25, 0).sum(1)


def _years(days: np.ndarray) -> np.ndarray:
    """Return the calendar year of each day."""
    return days.astype("M8[Y]").astype(int) + 1970


def _offsets(name: str, window: HolidayWindow) -> np.ndarray:
    """Return the days of a window, counted from its holiday."""
    lengths = list(window) if isinstance(window, tuple | list) else [window]
    whole = all(isinstance(x, numbers.Integral) and 0 <= int(x) <= _LONGEST_WINDOW for x in lengths)
    if not whole or len(lengths) != 1 + isinstance(window, tuple | list):
        raise ValueError(
            f"The window of '{name}' must be from 0 to {_LONGEST_WINDOW} days, or two such numbers "
            f"as (before, after), not {window!r}."
        )
    before, *after = np.array(lengths).tolist()
    return np.arange(-before, after[0] + 1 if after else int(before == 0))


def _shares(days: np.ndarray, offsets: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> Any:
    """Return how much of the windows around the days lies in each range of days."""
    covered = np.sort((days[:, None] + offsets.astype("m8[D]")).ravel())
    return (np.searchsorted(covered, stops) - np.searchsorted(covered, starts)) / len(offsets)


def _long_run_mean(days: np.ndarray, offsets: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the mean share of each period's months, over the years that have the holiday."""
    years = np.unique(days.astype("M8[Y]")).astype(int)
    edges = np.arange(12 * (years[0] - 1), 12 * (years[-1] + 2) + 1).astype("M8[M]").astype("M8[D]")
    monthly = _shares(days, offsets, edges[:-1], edges[1:]).reshape(-1, 12).sum(0) / len(years)
    first = grid.day_ranges()[0].astype("M8[M]").astype(int)
    return monthly[(first[:, None] + np.arange(grid.step)) % 12].sum(1)


def _is_seasonal(column: np.ndarray, starts: np.ndarray) -> bool:
    """Return whether a monthly regressor is the same in every year."""
    months = pd.Series(column).groupby(starts.astype("M8[M]").astype(int) % 12)
    return months.ngroups < len(column) and np.allclose(months.max(), months.min())


def _holiday_dates(name: str, which: Any, grid: Grid, calendar: Calendar) -> HolidayDates:
    """Return the days of the user's own dates, a paper's holiday or a place's holidays."""
    if not names_a_holiday(which):
        return holiday_dates.own_dates(name, which)
    starts, stops = grid.day_ranges()
    if which.lower() in holiday_dates.PAPER_HOLIDAYS:
        return holiday_dates.paper_dates(which.lower(), int(_years(stops)[-1]) + 1)
    place, _, only = which.partition(":")
    dates = calendar.country(place, int(_years(starts)[0]), grid.unit != "month")
    if not only:
        pooled = np.where(dates.holidays < 0, OTHER_DAYS_OFF, dates.titles)
        return dates._replace(titles=pooled)
    if not (named := dates.titles == only).any():
        within = (dates.days >= starts[0]) & (dates.days < stops[-1])
        titles = sorted(set(dates.titles[within]))
        raise ValueError(f"{place} has no holiday {only!r}, only {titles}.")
    renamed = np.isin(dates.holidays, dates.holidays[named & (dates.holidays >= 0)])
    days = dates.days[named | renamed]
    return HolidayDates(days, np.full(len(days), only, object), 0 * _years(days), dates.known)


def _by_title(dates: HolidayDates, first: int, last: int, stop: Any) -> dict[str, np.ndarray]:
    """Return all days of each holiday of these years, under its name at the sample's end."""
    years, found = _years(dates.days), {}
    for holiday in pd.unique(dates.holidays[(years >= first) & (years <= last + 1)]):
        own = dates.holidays == holiday
        title = dates.titles[own][max(np.searchsorted(dates.days[own], stop) - 1, 0)]
        found[title] = np.unique(dates.days[own])
    return found


def _day_by_day(columns: dict[str, np.ndarray], past: int) -> dict[str, np.ndarray]:
    """Drop repeated columns, as when the day after Christmas is a holiday of its own."""
    kept: dict[bytes, str] = {}
    for title in sorted(columns, key=lambda title: title.rpartition(" ")[2][:1] in ("+", "-")):
        kept.setdefault(columns[title][:past].tobytes(), title)
    return {title: column for title, column in columns.items() if title in kept.values()}


def _cautions(
    name: str, which: Any, dates: HolidayDates, fitted: np.ndarray, grid: Grid, calendar: Calendar
) -> list[str]:
    """Return what the regressors leave out, in the sample or, if there is one, in the forecast."""
    (starts, stops), (earliest, latest), said = grid.day_ranges(), dates.known, []
    stops = stops[: len(stops) - calendar.padding]
    begin, end = starts[len(stops) - calendar.steps if calendar.steps else 0], stops[-1]
    if not calendar.steps and _years(begin) < earliest:
        said.append(
            f"The holidays of {which} are known from {earliest} on, so '{name}' has no effect "
            f"before then. Start the series in {earliest}, or give your own dates."
        )
    if _years(end - ONE_DAY) > latest:
        said.append(
            f"The holidays of {which} are known up to {latest}, so '{name}' has no effect after "
            "that. Give your own dates."
        )
    if not calendar.steps:
        return said
    if not names_a_holiday(which):
        if np.ptp(_years(dates.days)) and dates.days[-1] + _SHORTEST_YEAR < end:
            said.append(
                f"The last date of the holiday '{name}' is {dates.days[-1]}, so the forecast has "
                "none after that. If it comes again, fit with its future dates too."
            )
    elif grid.unit != "month":
        coming = (dates.days >= begin) & (dates.days < end) & ~np.isin(dates.days, fitted)
        coming &= stops[np.searchsorted(starts[: len(stops)], dates.days, "right") - 1] > dates.days
        if new := list(dict.fromkeys(dates.titles[coming])):
            said.append(
                f"The forecast has holidays of {which} that the sample lacks, and gives them no "
                f"effect: {', '.join(new)}. A longer series would show what they do."
            )
    return said


def holiday_regressors(
    name: str,
    grid: Grid,
    which: Any,
    window: HolidayWindow,
    calendar: Calendar,
    unseen: bool = False,
) -> tuple[pd.DataFrame, list[str]]:
    """Return a column for each holiday that is not merely seasonal, and any warnings.

    The times of a forecast have no say in which columns there are. With `unseen`, a holiday that
    the sample lacks has a column too. See `smss.holiday`.
    """
    _check_dated(name, grid)
    dates = _holiday_dates(name, which, grid, calendar)
    country = holiday_dates.names_a_country(which)
    papers = names_a_holiday(which) and not country
    offsets = _offsets(name, 7 * papers if window is None else window)
    (starts, stops), columns = grid.day_ranges(), dict[str, np.ndarray]()
    past = len(starts) - calendar.steps - calendar.padding
    first, last = int(_years(starts[0])), int(_years(stops[past - 1]))
    known = (_years(starts) >= dates.known[0]) & (_years(stops - ONE_DAY) <= dates.known[1])
    daily = isinstance(window, tuple | list) and (stops - starts).max() <= np.timedelta64(1, "D")
    fitted = [dates.days[:0]]
    for title, days in _by_title(dates, first, last, stops[past - 1]).items():
        own = {title: _shares(days, offsets, starts, stops)}
        if daily:
            each = {f"{title} {k:+d}" if k else title: np.array([k]) for k in offsets}
            own = {label: _shares(days, offset, starts, stops) for label, offset in each.items()}
        elif grid.unit == "month" and (papers or country):
            if _is_seasonal(own[title][:past][known[:past]], starts[:past][known[:past]]):
                continue
            years, run = _years(days), _PAPER_LONG_RUN if papers else _COUNTRY_LONG_RUN
            expected = range(max(first, dates.known[0]), min(last + 1, dates.known[1]) + 1)
            # A holiday that some years lack has no typical year to be measured from.
            if np.isin(expected, years).all() and title != OTHER_DAYS_OFF:
                typical = days[(years >= run[0]) & (years <= run[1])]
                mean = _long_run_mean(typical if len(typical) else days, offsets, grid)
                own[title] = (own[title] - mean) * known
        if own := {label: column for label, column in own.items() if unseen or column[:past].any()}:
            columns |= own
            fitted.append(days)
    if not any(column[:past].any() for column in columns.values()):
        since = f" Its holidays are known from {dates.known[0]} on." * (first < dates.known[0])
        raise ValueError(
            f"'{name}' has no effect to estimate: it never falls within these dates, or falls in "
            f"the same month or quarter every year, like any seasonal effect.{since} Leave it out. "
            "Give an event that is only planned as a regressor, and its size as planned=."
        )
    said = _cautions(name, which, dates, np.concatenate(fitted), grid, calendar)
    if country and not calendar.steps:
        # Some calendars warn that they lack certain holidays in the years of the sample.
        # A saved result has its days, even if the installed package no longer knows the place.
        with warnings.catch_warnings(record=True) as caught, contextlib.suppress(ValueError):
            warnings.simplefilter("always", UserWarning)
            sampled = range(first, int(_years(stops[past - 1] - ONE_DAY)) + 1)
            holiday_dates.country_calendar(which, sampled, False)
        own_words = (str(each.message) for each in caught if each.category is UserWarning)
        said += [f"Of {which}: {each}" for each in dict.fromkeys(own_words)]
    return pd.DataFrame(_day_by_day(columns, past) if daily else columns), said
