"""How a fit reads dates, so that its forecasts, refits and saved copies read them the same way."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpyro.primitives import Messenger, apply_stack

from smss_jax.calendars.grid import Grid
from smss_jax.calendars.holiday_dates import HolidayDates, country_dates, first_format_dates
from smss_jax.calendars.indexes import DatedAt, grid_of
from smss_jax.calendars.timeline import Timeline

_MESSAGE = "smss_jax_calendar"


@dataclass(frozen=True)
class Calendar:
    """The rules by which one fit reads dates, and the holidays that it has looked up."""

    version: int = 2
    """The format version whose rules it follows. A result saved as version 1 keeps those."""
    countries: dict[tuple[str, bool], HolidayDates] = field(default_factory=dict)
    """The holidays that were looked up. They are saved, since the `holidays` package changes."""
    steps: int = 0
    """How many of a model's times are those of a forecast."""
    padding: int = 0
    """How many more follow them, only to fill up a shape."""

    def timeline(self, index: Any, dated_at: DatedAt = None) -> Timeline:
        """Return the grid of an index, and the position on it of each label."""
        return grid_of(index, dated_at, plain=self.version == 1)

    def country(self, place: str, first_year: int, observed: bool) -> HolidayDates:
        """Return the holidays of a place, as they were when this fit first asked for them."""
        if (place, observed) not in self.countries:
            look_up = first_format_dates if self.version == 1 else country_dates
            self.countries[place, observed] = look_up(place, first_year, observed)
        return self.countries[place, observed]


class with_calendar(Messenger):
    """A NumPyro handler that gives a model's calendar components the calendar of its fit."""

    def __init__(self, fn: Callable, calendar: Calendar) -> None:
        super().__init__(fn)
        self.calendar = calendar

    def process_message(self, msg: dict) -> None:
        if msg["type"] == _MESSAGE:
            msg["value"] = self.calendar


def model_calendar() -> Calendar:
    """Return the calendar of the enclosing `with_calendar`, or a new one if there is none."""
    return apply_stack({"type": _MESSAGE, "value": Calendar()})["value"]


def model_grid(name: str, dates: Any, dated_at: DatedAt) -> Grid:
    """Return the grid of the dates that a model gives to its component `name`."""
    if isinstance(dates, Grid):
        return dates
    grid, places = model_calendar().timeline([] if np.isscalar(dates) else dates, dated_at)
    if grid.dated and not np.array_equal(places, np.arange(len(grid.labels))):
        raise ValueError(
            f"The dates of '{name}' must be equally spaced and oldest first. Sort the series, and "
            "put NaN at absent dates."
        )
    return grid
