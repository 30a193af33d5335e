"""Which season of a cycle each time lies in."""

import math
import numbers
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smss_jax.calendars.clock import DAY
from smss_jax.calendars.grid import Grid
from smss_jax.calendars.opening import open_shape

Lengths = float | Sequence[float]


class Seasons(NamedTuple):
    """A seasonal cycle, laid over a series."""

    name: str
    """Its period as it was given, and any duration: "24", or "7x24"."""
    period: float
    """How many seasons it has, without those that are always closed."""
    duration: float
    """How many open steps a season lasts."""
    counts: np.ndarray
    """The seasons that have passed since that of the first time."""
    phases: np.ndarray
    """The same with fractions, where a clock change is no whole number of steps."""

    @property
    def length(self) -> float:
        """The open steps in one cycle."""
        return self.period * self.duration


def _numbers(given: object, least: int) -> list[float] | None:
    """Return one or several finite numbers from `least` up as a list, and otherwise None."""
    values = np.atleast_1d(np.asarray(given, dtype=object)).tolist()
    fine = all(isinstance(x, numbers.Real) and least <= float(x) < math.inf for x in values)
    return values if values and fine else None


def _in_open_steps(steps: float, grid: Grid) -> float | None:
    """Return a length in open steps, or None if it does not fit the opening hours.

    It fits if it is the calendar's day, week or year, or is already given in open steps.
    """
    assert grid.open is not None
    (rows, columns), (open_rows, open_columns) = grid.open.shape, open_shape(grid.open)
    # A series of business days has always counted its periods in business days.
    if grid.business_days:
        return steps
    whole = {columns: open_columns, rows * columns: open_rows * open_columns}
    if steps in whole:
        return whole[int(steps)]
    shortest = open_columns if open_columns > 1 else open_rows
    return steps if steps % shortest == 0 or steps in grid.periods else None


def _on_clock(steps: float, grid: Grid) -> bool:
    """Return whether a cycle keeps step with the day. Others, like tides, ignore clock changes."""
    days = steps * grid.step / DAY
    return grid.unit != "microsecond" or any(abs(x - round(x)) < 1e-9 for x in (days, 1 / days))


def _seasons(period: float, duration: float, grid: Grid | None, n: int) -> Seasons:
    """Lay one cycle of `period` seasons, each of `duration` steps, over `n` times."""
    name = f"{period:g}" + (f"x{duration:g}" if duration != 1 else "")
    whole, rest = np.arange(n), np.zeros(n)
    if grid is not None and grid.open is not None:
        cycle = _in_open_steps(period * duration, grid)
        season = 1 if duration == 1 else _in_open_steps(duration, grid)
        if cycle is None or season is None:
            whole, rest = grid._replace(open=None).ticks()
        else:
            (whole, rest), period, duration = grid.ticks(), cycle / season, season
    elif grid is not None and (_on_clock(period * duration, grid) or duration > 1):
        whole, rest = grid.ticks()
    if duration != 1:
        whole, rest = (whole // duration).astype(int), np.zeros(n)
    return Seasons(name, period, duration, whole - whole[0], whole - whole[0] + (rest - rest[0]))


def seasons_of(
    name: str, n: int, period: Lengths, duration: Lengths | None, grid: Grid | None
) -> list[Seasons]:
    """Return the cycle of each period of the component `name`, over `n` times.

    Seasons that last several steps begin on a Monday at midnight, or in January. Without a grid
    they begin with the first time.
    """
    if (periods := _numbers(period, 2)) is None:
        raise ValueError(
            f"The period of '{name}' must be a number from 2 up, or several, not {period!r}."
        )
    durations = [1.0] * len(periods) if duration is None else _numbers(duration, 1)
    if durations is None or len(durations) != len(periods):
        raise ValueError(
            f"The season_duration of '{name}' needs a number of steps from 1 up for each of its "
            f"{len(periods)} periods, not {duration!r}."
        )
    if grid is not None and len(grid.labels) != n:
        raise ValueError(f"'{name}' has length {n}, but {len(grid.labels)} dates. Give one each.")
    found = [_seasons(*pair, grid, n) for pair in zip(periods, durations, strict=True)]
    if single := [each.name for each in found if each.period < 2]:
        raise ValueError(f"Only one season of the period {single[0]} is ever open. Drop it.")
    return found
