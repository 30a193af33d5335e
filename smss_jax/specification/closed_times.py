"""Times at which a series is closed and written as 0, such as a shop's Sundays.

They tell nothing of the level or the noise, so the fit takes them as gaps, and results give 0.
"""

import numbers
from typing import Any, NamedTuple

import numpy as np

from smss_jax.calendars.grid import Grid
from smss_jax.calendars.notes import opening_hours
from smss_jax.calendars.opening import open_beside_zeros, open_counts
from smss_jax.calendars.seasons import Seasons
from smss_jax.inputs.series import Observed

_LONGEST_SKIPPING = 12
"""The longest period whose pattern has a free value for each season."""


def _slots(grid: Grid, by_date: bool) -> np.ndarray:
    """Return the count of each time's slot: by the calendar, or else by its row."""
    return grid.slots(grid.labels)[0] if by_date else np.arange(len(grid.labels))


class Closure(NamedTuple):
    """When a series is open."""

    table: np.ndarray
    """Which slots of the week or the year are, as in `calendars.opening`; or which of a period."""
    by_date: bool

    def times(self, grid: Grid) -> np.ndarray:
        """Say which times of a grid are closed."""
        return ~self.table.ravel()[_slots(grid, self.by_date) % self.table.size]

    def applied(self, series: Observed) -> Observed:
        """Return the series with gaps at the closed times."""
        return series._replace(values=np.where(self.times(series.grid), np.nan, series.values))

    def note(self, grid: Grid) -> str:
        """Return the summary's note."""
        if self.by_date:
            when = opening_hours(grid, ~self.table)
        else:
            places = ", ".join(map(str, np.flatnonzero(~self.table) + 1))
            when = f"at step {places} of each {self.table.size}"
        return (
            f"The series is 0 {when}, always or nearly so. Those times count as closed: they are "
            "left out of the fit, and forecast as 0."
        )


def closure_of(values: np.ndarray, grid: Grid, period: Any) -> Closure | None:
    """Return when a series on this grid is open, if at some times it is closed and written as 0.

    Without the dates of a week or a year, a whole `period` gives the slots.
    """
    if values.ndim > 1 or (values == 0).sum() < 2:
        return None
    shape = None if grid.by_row else grid.week_shape
    by_date = shape is not None
    if not by_date and isinstance(period, numbers.Real) and period % 1 == 0:
        shape = (int(float(period)), 1) if 2 <= float(period) <= len(values) else None
    if shape is None:
        return None
    seen = ~np.isnan(values)
    table = open_beside_zeros(_slots(grid, by_date)[seen], values[seen], shape)
    return None if table.all() else Closure(table, by_date)


def open_seasons(cycles: list[Seasons], shut: np.ndarray, fitted: int) -> list[Seasons]:
    """Return a short cycle without its seasons that are `shut` throughout the `fitted` times.

    The level is then the mean of the open seasons, and needs no prior to tell it from the pattern.
    With one open season there is no pattern. Longer cycles are smooth waves, and stay as they are.
    """
    if len(cycles) != 1 or (cycle := cycles[0]).period % 1 or cycle.period > _LONGEST_SKIPPING:
        return cycles
    seasons = cycle.counts % int(cycle.period)
    table = np.isin(np.arange(cycle.period), seasons[:fitted][~shut[:fitted]])[:, None]
    if table.sum() == 1:
        return []
    if not 1 < table.sum() < cycle.period:
        return cycles
    counts = open_counts(cycle.counts, table)
    return [cycle._replace(period=int(table.sum()), counts=counts - counts[0], phases=counts * 1.0)]


def open_values(series: Observed, closed: bool, period: Any) -> Observed:
    """Return the series with gaps at any closed times, if `closed` asks for that."""
    closure = closure_of(series.values, series.grid, period) if closed else None
    return closure.applied(series) if closure else series
