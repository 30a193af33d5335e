"""The calendar effects that a series' dates allow to be estimated, and those that it shows."""

import contextlib
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from smss_jax.calendars import regressors
from smss_jax.calendars.conventions import Calendar
from smss_jax.calendars.discovery import can_show_calendar, discover
from smss_jax.calendars.grid import Grid
from smss_jax.calendars.usual_week import evened, usual_week
from smss_jax.inputs.series import Observed, read_regressors
from smss_jax.specification.arguments import SearchArguments
from smss_jax.specification.calendar_terms import holidays_by_name, rough_series

_FEWEST_YEARS = 3
_VALUES_FOR_EACH = 4
"""Observed values that each column of an effect needs, beyond those for the model's own columns."""


class CalendarEffect(NamedTuple):
    """An effect with its regressors, and the argument of `search` that adds it."""

    title: str
    columns: np.ndarray
    argument: str
    value: Any

    @property
    def remedy(self) -> str:
        return f"{self.argument}={self.value!r}"


def _candidates(grid: Grid) -> list[CalendarEffect]:
    """Return the effects that apply to steps of this length."""
    found = []
    if grid.unit == "month" and grid.step <= 3:
        days = regressors.trading_day_regressors("", grid, single=False).to_numpy()
        leap = regressors.leap_year_regressor("", grid)[:, None]
        found.append(CalendarEffect("trading days", days, "trading_days", True))
        found.append(CalendarEffect("leap years", leap, "leap_year", True))
    if (grid.unit == "month" and grid.step <= 3) or (grid.unit == "day" and grid.step <= 7):
        # Easter may always fall in the same quarter, and then has no effect of its own.
        with contextlib.suppress(ValueError):
            easter = regressors.holiday_regressors("", grid, "easter", None, Calendar())[0]
            found.append(CalendarEffect("Easter", easter.to_numpy(), "holidays", "easter"))
    return found


def possible_effects(grid: Grid, seen: np.ndarray, design: np.ndarray) -> list[CalendarEffect]:
    """Return the effects that the values `seen` can tell apart from the columns of a `design`."""
    if grid.unit not in ("month", "day"):
        return []
    starts, stops = grid.day_ranges()
    if (stops[seen][-1] - starts[seen][0]).astype(int) < 365 * _FEWEST_YEARS:
        return []
    found, design = [], design[seen] / np.linalg.norm(design[seen], axis=0).clip(1e-300)
    for effect in _candidates(grid):
        columns = effect.columns[seen]
        left = columns - design @ np.linalg.lstsq(design, columns)[0]
        room = seen.sum() - design.shape[1] >= _VALUES_FOR_EACH * columns.shape[1]
        if room and np.linalg.svd(left, compute_uv=False)[-1] > 1e-6:
            found.append(effect)
            design = np.hstack([design, columns])
    return found


def _unexplained(given: SearchArguments, series: Observed, calendar: Calendar) -> np.ndarray:
    """Return the `evened` values, less the user's regressors, and with their holidays as gaps."""
    values, grid = evened(series.values), series.grid
    if given.regressors is not None:
        # Changes are regressed on changes, since the level may wander.
        design, week = (
            read_regressors(given.regressors, series).to_numpy(),
            usual_week(grid, values),
        )
        changes = np.diff(week.adjusted if week else values)
        pairs = ~np.isnan(changes)
        values = (
            values - design @ np.linalg.lstsq(np.diff(design, axis=0)[pairs], changes[pairs])[0]
        )
    for name, which in holidays_by_name(given.holidays):
        frame = regressors.holiday_regressors(name, grid, which, given.holiday_window, calendar)[0]
        values = np.where(frame.to_numpy().any(1), np.nan, values)
    return values


def shown_by_dates(given: SearchArguments, settled: Collection[str]) -> dict[str, Any]:
    """Return the `holidays` and `recurring` that a series shows, unless they are `settled`.

    One who asks for no holidays gets no yearly days in their place.
    """
    place, monthly, calendar = "holidays" not in settled, "recurring" not in settled, Calendar()
    series = rough_series(given, calendar) if place or monthly else None
    if series is None or not can_show_calendar(series.grid):
        return {}
    yearly = place or any(holidays_by_name(given.holidays))
    values = _unexplained(given, series, calendar)
    shown = discover(series.grid, values, place=place, yearly=yearly, monthly=monthly)
    arguments = {"holidays": shown.place, "recurring": shown.rules}
    return {name: value for name, value in arguments.items() if value}
