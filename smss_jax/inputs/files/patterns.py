"""Dates in the layout that --date-format gives."""

import datetime
import re
import warnings

import numpy as np
import pandas as pd

from smss_jax.inputs.files.format import NUMBERED_DATES
from smss_jax.inputs.files.numbers import to_number

_LAST_OFFSET = re.compile(r"([-+])(\d\d):?(\d\d)?(?::\d\d)?$")
_SERIAL_OF_1970 = {"excel": 25569, "excel1904": 24107}


def as_stamps(year: np.ndarray, month: np.ndarray, day: np.ndarray | int = 1) -> pd.DatetimeIndex:
    """Return the date of each `year`, `month` and `day`, or NaT where there is no such day."""
    months = ((year - 1970) * 12 + month - 1).astype(int).astype("M8[M]")
    days = months.astype("M8[D]") + (np.asarray(day, int) - 1).astype("m8[D]")
    real = (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    return pd.DatetimeIndex(days.astype("M8[us]")).where(real)


def plain_numbers(cells: list[str]) -> np.ndarray:
    """Return the value of each cell, or NaN if it is not a number that could count time."""
    values = np.array([to_number(cell.replace(",", "."), ".") for cell in cells], float)
    return np.where(np.abs(values) < 1e15, values, np.nan)


def with_century(stamps: pd.DatetimeIndex, notes: list[str]) -> pd.DatetimeIndex:
    """Give a century to dates that were written with two-digit years.

    Neighbouring rows stay together, and the dates end as late as possible within ten years from
    now.
    """
    year = np.unwrap(stamps.year.to_numpy(), period=100)
    year = year + (pd.Timestamp.now().year + 10 - year.max()) // 100 * 100
    notes.append(f"Read the two-digit years as {year.min()} to {year.max()}.")
    days = as_stamps(year, stamps.month.to_numpy(), stamps.day.to_numpy())
    return days + (stamps - stamps.normalize())


def _from_serials(values: np.ndarray, pattern: str) -> pd.DatetimeIndex:
    """Return the times of Excel's serial days or of Unix seconds, with NaT if out of range."""
    if pattern != "unix":
        # Excel counts a 29 February 1900, so its days are right only from the 61st.
        real = values > 60 if pattern == "excel" else values >= 0
        values = np.where(real, values - _SERIAL_OF_1970[pattern], np.nan) * 86400
    return pd.to_datetime(np.where(np.abs(values) < 9e9, np.round(values), np.nan), unit="s")


def match_pattern(cells: list[str], pattern: str) -> pd.DatetimeIndex:
    """Return cells as dates, in UTC if they have offsets, and NaT where `pattern` fails."""
    if pattern in NUMBERED_DATES:
        return _from_serials(plain_numbers(cells), pattern)
    if "%V" in pattern and "%u" not in pattern:
        return match_pattern([f"{cell} 1" for cell in cells], f"{pattern} %u")
    # pandas has no code for a quarter, so it is read as a month and converted below.
    texts, layout = pd.Index([str(cell) for cell in cells]), pattern.replace("%q", "%m")
    try:
        with warnings.catch_warnings(action="ignore"):
            stamps = pd.to_datetime(texts, format=layout, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise ValueError(f"--date-format {pattern!r} is not a valid pattern: {error}.") from None
    if "%q" in pattern:
        year, quarter = (np.nan_to_num(each.to_numpy()) for each in (stamps.year, stamps.month))
        return as_stamps(year, 3 * quarter - 2)
    return stamps.tz_localize(None)


def weeks_by_pattern(cells: list[str], pattern: str) -> tuple[np.ndarray, np.ndarray] | None:
    """Return each cell's year and week, 0 where it does not fit; None if `pattern` has no week."""
    if sorted(re.findall("%.", pattern)) != ["%G", "%V"]:
        return None
    # Read as a day of the year, a week 53 passes whichever rule numbered it.
    days = match_pattern(cells, pattern.replace("%G", "%Y").replace("%V", "%j"))
    return np.nan_to_num(days.year.to_numpy()), np.nan_to_num(days.day_of_year.to_numpy())


def offsets_by_pattern(cells: list[str], pattern: str) -> np.ndarray | None:
    """Return the seconds by which each cell is ahead of UTC, or None if `pattern` does not say."""

    def offset(cell: str) -> float:
        if not pattern.endswith("%z"):
            shift = datetime.datetime.strptime(cell, pattern).utcoffset()
            return shift.total_seconds() if shift else 0
        if not (match := _LAST_OFFSET.search(cell[-9:])):
            return 0
        return int(f"{match[1]}1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))

    if "%z" in pattern:
        return np.array([offset(cell) for cell in cells], float)
    return np.zeros(len(cells)) if pattern == "unix" or "%Z" in pattern else None
