"""Trading days and moving holidays (Proietti and Grassi, section 1.2)."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterator
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from dateutil.easter import easter
from jax import Array

from smss_jax.modelling.component import component
from smss_jax.modelling.dates import Grid, grid_of
from smss_jax.modelling.priors import PriorLike
from smss_jax.modelling.regression import regression

_DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_LONG_RUN = (1583, 1982)
"""The first 400 years of the Gregorian calendar, over which the paper centres its holidays."""

_COUNTRY_LONG_RUN = (1950, 2049)
"""Years over which the `holidays` package knows most calendars."""

_PAPER_HOLIDAYS = {
    "easter": lambda year: np.datetime64(easter(year)),
    "labor_day": lambda year: np.busday_offset(f"{year}-09", 0, "forward", weekmask="Mon"),
}

_horizon: ContextVar[int] = ContextVar("horizon", default=0)


@contextlib.contextmanager
def forecasting(steps: int) -> Iterator[None]:
    """Let so many of the last dates have no say in which regressors a model has."""
    token = _horizon.set(steps)
    try:
        yield
    finally:
        _horizon.reset(token)


def _grid(name: str, dates: Any) -> Grid:
    grid, places = (
        (dates, None) if isinstance(dates, Grid) else grid_of([] if np.isscalar(dates) else dates)
    )
    if grid.unit == "number":
        raise ValueError(
            f"'{name}' is a calendar effect, but the series has no dates. Give it a DatetimeIndex "
            "or a PeriodIndex."
        )
    if places is not None and not np.array_equal(places, np.arange(len(grid.labels))):
        raise ValueError(
            f"The dates of '{name}' must be equally spaced and oldest first. Sort the series, and "
            "put NaN at absent dates."
        )
    return grid


def trading_day_regressors(name: str, dates: Any, single: bool) -> pd.DataFrame:
    """How many more of each day than Sundays; or weekdays less 5/2 times the other days."""
    grid = _grid(name, dates)
    if grid.unit != "month":
        raise ValueError(
            f"'{name}' needs monthly or quarterly dates. In daily data, a period of 7 does its job."
        )
    counts = np.column_stack([np.busday_count(*grid.day_ranges(), weekmask=day) for day in _DAYS])
    if single:
        return pd.DataFrame({"weekdays": counts[:, :5].sum(1) - 2.5 * counts[:, 5:].sum(1)})
    return pd.DataFrame(counts[:, :6] - counts[:, 6:], columns=_DAYS[:6], dtype=float)


def trading_days(
    name: str, dates: Any, *, initial: PriorLike, scale: PriorLike, single: bool = False
) -> Array:
    """The effect of the mix of days in each month or quarter, equation (1.3.4).

    Args:
        dates: The series' dates, oldest first.
        scale: The prior of the one scale that the coefficients share; None keeps them fixed.
        single: Use one regressor, weekdays against weekends, in place of six.

    >>> smss.trading_days("trading_days", y.index, initial=smss.Flat(), scale=maybe)
    """
    frame = trading_day_regressors(name, dates, single)
    labels = None if single else list(frame.columns)
    values = frame.to_numpy()
    return component(
        name, len(frame), values, initial=initial, scale=scale, labels=labels, seasonal=True
    )


@cache
def _occurrences(which: str, first: int, last: int, observed: bool) -> dict[str, np.ndarray]:
    """The days of each holiday that `which` names, in a range of years."""
    years = range(first, last + 1)
    if which in _PAPER_HOLIDAYS:
        return {which: np.array([_PAPER_HOLIDAYS[which](year) for year in years], "M8[D]")}
    import holidays  # Slow to import, and rarely needed.

    place, _, only = which.partition(":")
    country, _, subdivision = place.partition("-")
    try:
        known = holidays.country_holidays(
            country, subdivision or None, years=years, observed=observed, language="en_US"
        )
    except NotImplementedError:
        raise ValueError(
            f"The holiday {which!r} is not known. Give 'easter', 'labor_day', a country such as "
            "'IT' or 'DE-BY', or one of its holidays such as 'US:Thanksgiving Day'."
        ) from None
    days = defaultdict(set)
    for day in sorted(known):
        for title in known.get_list(day):
            days[re.sub(r" \((observed|estimated)[^)]*\)$", "", title)].add(day)
    if only and only not in days:
        raise ValueError(f"{place} has no holiday {only!r} in these years, only {sorted(days)}.")
    return {k: np.array(sorted(v), "M8[D]") for k, v in days.items() if not only or k == only}


def _shares(days: np.ndarray, window: int, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """How much of the windows before the days, or of the days themselves, lies in each range."""
    before = np.arange(1, window + 1).astype("m8[D]")
    covered = np.sort((days[:, None] - before).ravel()) if window else days
    return (np.searchsorted(covered, stops) - np.searchsorted(covered, starts)) / max(window, 1)


def _long_run_mean(days: np.ndarray, window: int, grid: Grid) -> np.ndarray:
    """The mean share of each time's months, over the years in which the holiday occurs."""
    years = np.unique(days.astype("M8[Y]")).astype(int)
    edges = np.arange(12 * (years[0] - 1), 12 * (years[-1] + 1) + 1).astype("M8[M]").astype("M8[D]")
    shares = _shares(days, window, edges[:-1], edges[1:])
    monthly = shares.reshape(-1, 12).sum(0) / len(years)
    first = grid.day_ranges()[0].astype("M8[M]").astype(int)
    return monthly[(first[:, None] + np.arange(grid.step)) % 12].sum(1)


def holiday_regressors(name: str, dates: Any, which: str, window: int | None) -> pd.DataFrame:
    """A column for each holiday that `which` names and that is not merely seasonal."""
    grid = _grid(name, dates)
    if not isinstance(which, str):
        raise TypeError(f"'{name}' needs the name of a holiday or a country, not {which!r}.")
    papers = which.lower() in _PAPER_HOLIDAYS
    which = which.lower() if papers else which
    window = 7 * papers if window is None else window
    if not (isinstance(window, int) and 0 <= window <= 300):
        raise ValueError(f"The window of '{name}' must be from 0 to 300 days, not {window!r}.")
    starts, stops = grid.day_ranges()
    past, monthly, columns = len(starts) - _horizon.get(), grid.unit == "month", {}
    first, last, final = (
        np.array([starts[0], stops[past - 1], stops[-1]], "M8[Y]").astype(int) + 1970
    )
    every = _occurrences(which, int(first), int(final) + 1, not monthly)
    for title, days in _occurrences(which, int(first), int(last) + 1, not monthly).items():
        column = _shares(every[title], window, starts, stops)
        if monthly:
            year = 12 // np.gcd(12, grid.step)
            if past > year and np.allclose(column[year:past], column[: past - year]):
                continue
            run = _occurrences(which, *(_LONG_RUN if papers else _COUNTRY_LONG_RUN), False)
            # A holiday that some years lack has no typical year to be measured from.
            if len(np.unique(days.astype("M8[Y]"))) > last - first + 1:
                column = column - _long_run_mean(run.get(title, days), window, grid)
        if column[:past].any():
            columns[title] = column
    if not columns:
        raise ValueError(
            f"'{name}' has no effect to estimate: {which} never falls within these dates, or falls "
            "in the same month or quarter every year, like any seasonal effect. Leave it out."
        )
    return pd.DataFrame(columns)


def holiday(
    name: str,
    dates: Any,
    which: str,
    *,
    initial: PriorLike,
    scale: PriorLike = None,
    window: int | None = None,
) -> Array:
    """The effect of a holiday, or of each of a country's holidays.

    The regressor is the share of the window before the holiday that falls in each time. In
    monthly and quarterly data its long-run mean for that time of year is taken off, and holidays
    that never change month are left to the seasonal pattern.

    Args:
        dates: The series' dates, oldest first.
        which: "easter", "labor_day" (US), a country of the `holidays` package such as "IT" or
            "DE-BY", or one of its holidays such as "US:Thanksgiving Day".
        window: Its length in days; 0 is the day itself. The default is the paper's 7 for
            "easter" and "labor_day", and 0 for the rest.

    >>> smss.holiday("easter", y.index, "easter", initial=maybe)
    """
    frame = holiday_regressors(name, dates, which, window)
    if which.lower() in _PAPER_HOLIDAYS or ":" in which:
        values = frame.to_numpy()
        return component(
            name, len(frame), values, initial=initial, scale=scale, seasonal=True, effect=True
        )
    return regression(name, frame, initial=initial, scale=scale, seasonal=True)
