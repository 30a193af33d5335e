"""A rough weekly pattern, by which a holiday's dip counts once.

A holiday makes its day like the series' day of rest. So on a day of rest it has little left to do,
and adding both dips would forecast too low. How much is left on each weekday is read from medians
of the series, and the size of the effect is left to the model.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from smss_jax.calendars.grid import Grid

_MAD_TO_SD = 1.4826
"""A normal's standard deviation over its median absolute value."""

_WEEKS_OF_LEVEL = 5
"""The level is a median over so many weeks, which a week or two of holidays do not move."""

_CLEAR = 3.0
"""The standard errors at which a holiday shows its own direction, and need not take the others'."""


def evened(values: np.ndarray) -> np.ndarray:
    """Return values on a scale where swings are about even: logs, roots, or the values themselves.

    Whole numbers are first spread over their unit, since medians of small counts are mostly ties.
    """
    seen = values[~np.isnan(values)]
    if not seen.size:
        return values
    lowest = seen.min()
    if (seen % 1 == 0).all():
        values = values + np.random.default_rng(0).random(len(values))
    return np.log(values) if lowest > 0 else np.sqrt(values) if lowest == 0 else values


class UsualWeek(NamedTuple):
    """What a series does on each day of the week. A *slot* is a step within the day."""

    departures: np.ndarray
    """Of each weekday and slot from the median weekday; zero where none is observed."""
    weekdays: np.ndarray
    slots: np.ndarray
    adjusted: np.ndarray
    """The values less the weekly pattern. Like the weekdays and slots, one for each time."""
    surprises: np.ndarray
    """Those less the level."""

    def _by_slot(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the mean in each slot of the observed values at some times."""
        times, count = times & ~np.isnan(values), self.departures.shape[1]
        totals = np.bincount(self.slots[times], values[times], count)
        return totals / np.bincount(self.slots[times], minlength=count).clip(1)

    def _is_clear(self, times: np.ndarray, spread: float) -> bool:
        """Say whether the values at some times are beyond doubt unusual."""
        seen = self.surprises[times & ~np.isnan(self.surprises)]
        days = len(seen) / self.departures.shape[1]
        return bool(days and abs(seen.mean()) * np.sqrt(days) > _CLEAR * spread)

    def _weights(self, times: np.ndarray) -> np.ndarray:
        """Return the share of a holiday's effect at each weekday and slot, if it is as at `times`.

        The holiday leads to the weekday that departs furthest in its direction, or beyond that if
        its values do. A weekday that departs in that direction is already part of the way there.
        """
        surprise = self._by_slot(self.surprises, times)
        likeness = self.departures @ surprise
        target = self.departures[likeness.argmax()]
        direction = np.sign(surprise.mean())
        reached = self._by_slot(self.surprises + self.departures[self.weekdays, self.slots], times)
        target = target + direction * max(direction * (reached - target).mean(), 0)
        size = np.copysign(np.sqrt(np.mean(target**2)), target.mean())
        left = target - self.departures * (likeness > 0)[:, None]
        return left / size if size else np.ones_like(left)

    def counted_once(self, columns: pd.DataFrame) -> pd.DataFrame:
        """Return regressors of holidays, less what the weekly pattern has done on their days."""
        rows, marked = len(self.weekdays), columns.to_numpy() != 0
        days = np.cumsum(np.diff(self.weekdays, prepend=-1) != 0)
        daily = pd.Series(self.surprises).groupby(days).mean().dropna().abs()
        spread = _MAD_TO_SD * daily.median() if len(daily) else np.inf
        common, weights = self._weights(marked.any(1)), np.empty((rows, marked.shape[1]))
        for place, times in enumerate(marked.T):
            table = self._weights(times) if self._is_clear(times, spread) else common
            weights[:, place] = table[self.weekdays, self.slots]
        return columns * weights


def usual_week(grid: Grid, values: np.ndarray) -> UsualWeek | None:
    """Return the weekly pattern of `evened` values, or None if their steps do not divide a day."""
    if not (grid.divides_days and grid.week_shape):
        return None
    per_day = grid.week_shape[1]
    weeks, within = np.divmod(grid.slots(grid.labels)[0], 7 * per_day)
    pattern = np.zeros(7 * per_day)
    # Median polish: the level of a week with gaps needs the pattern, and the pattern the level.
    for _ in range(2):
        weekly = pd.Series(values - pattern[within]).groupby(weeks).median()
        medians = pd.Series(values - weekly[weeks].to_numpy()).groupby(within).median()
        pattern = medians.reindex(range(len(pattern))).to_numpy()
    level = weekly.rolling(_WEEKS_OF_LEVEL, min_periods=1, center=True).median()[weeks].to_numpy()
    table, adjusted = pd.DataFrame(pattern.reshape(7, per_day)), values - pattern[within]
    departures = (table - table.median()).fillna(0).to_numpy()
    weekdays, slots = np.divmod(within, per_day)
    return UsualWeek(departures, weekdays, slots, adjusted, adjusted - level)
