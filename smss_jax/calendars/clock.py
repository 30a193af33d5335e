"""Between instants and what a local clock shows."""

import datetime

import numpy as np
import pandas as pd

DAY = 86_400_000_000
"""In microseconds, the unit of times of day."""

MONDAY = np.datetime64("1970-01-05")
# NumPy deprecates adding a bare number to a date.
ONE_DAY, ONE_MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
"""Days are counted from here, so that a count modulo 7 is the weekday."""


def stamps(index: pd.Index) -> pd.DatetimeIndex:
    """Return the dates of an index, which for periods are their starts."""
    return index.start_time if isinstance(index, pd.PeriodIndex) else index


def wall_times(index: pd.Index) -> np.ndarray:
    """Return what the local clock shows at each label, in microseconds."""
    return stamps(index).tz_localize(None).to_numpy().astype("M8[us]")


def local_days(index: pd.Index) -> np.ndarray:
    """Return the local date of each label."""
    return wall_times(index).astype("M8[D]")


def localize(wall: np.ndarray, zone: datetime.tzinfo | None) -> pd.DatetimeIndex:
    """Return the first instant at which the zone's clocks show each time, or have passed it."""
    naive = pd.DatetimeIndex(wall)
    if zone is None:
        return naive
    found = naive.tz_localize(zone, ambiguous=np.ones(len(naive), bool), nonexistent="NaT")
    if not found.hasnans:
        return found
    # pandas' own "shift_forward" assumes that clocks jump by one whole hour.
    instants = found.tz_convert(None).to_numpy().copy()
    for row in np.flatnonzero(found.isna()):
        later = pd.date_range(naive[row].ceil("15min"), periods=100, freq="15min")
        shown = later.tz_localize(zone, ambiguous=np.ones(100, bool), nonexistent="NaT")
        instants[row] = shown.dropna()[0].tz_convert(None).to_datetime64()
    return pd.DatetimeIndex(instants, tz="UTC").tz_convert(zone)
