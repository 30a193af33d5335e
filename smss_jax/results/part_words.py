"""Plain words for the parts of a model, for lengths of time and for estimates."""

import math

import numpy as np
import pandas as pd

_TITLES = {
    "seasonal": "seasonal pattern",
    "past_drift": "drift that has ended",
    "stationary": "passing swings",
    "passing": "passing changes of shape",
    "day_types[weekend]": "weekend shape",
    "day_types[Saturday against Sunday]": "Saturday against Sunday",
}

_UNITS = {"year": 365.25, "month": 365.25 / 12, "week": 7, "day": 1, "hour": 1 / 24}
_UNITS |= {"minute": 1 / 1440, "second": 1 / 86400}
"""In days, longest first."""

_CYCLES = {"daily": 1, "weekly": 7, "yearly": 365.25}

_MOST_DIGITS = 8


def _days_in(index: pd.Index, steps: int) -> float:
    """Return the days that so many steps usually span, or NaN without dates."""
    times = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if not (isinstance(times, pd.DatetimeIndex) and 0 < steps < len(times)):
        return math.nan
    return float(np.median(abs(times[steps:] - times[:-steps]) / pd.Timedelta(days=1)))


def _pattern_title(index: pd.Index, period: str) -> str:
    """Name one of several seasonal patterns. Its `period` is a label such as "24" or "7x24"."""
    try:
        days = _days_in(index, round(math.prod(map(float, period.split("x")))))
    except ValueError:
        days = math.nan
    for word, length in _CYCLES.items():
        if math.isclose(days, length, rel_tol=0.02):
            return "level of each weekday" if period.startswith("7x") else f"{word} pattern"
    return f"seasonal pattern[{period}]"


def part_title(index: pd.Index, name: str, label: str = "") -> str:
    """Return what a summary calls a component, or its block with a `label` such as "[24]"."""
    # The components of a category have its name before a dot.
    category, dot, stem = name.rpartition(".")
    if stem == "seasonal" and label:
        return category + dot + _pattern_title(index, label[1:-1])
    return category + dot + _TITLES.get(stem + label, stem + label)


def duration_words(index: pd.Index, steps: float) -> str:
    """Return a number of steps as a time such as "6 weeks", in a unit no finer than they are."""
    step, count, unit = _days_in(index, 1), steps, "step"
    for name, days in _UNITS.items() if step > 0 else ():
        count, unit = steps * step / days, name
        # A step of one month may be shorter than the mean month.
        if count >= 2 or days < 1.1 * step:
            break
    rounded = max(round(count), 1)
    return f"{rounded} {unit}{'s' * (rounded > 1)}"


def estimate_words(low: float, middle: float, high: float) -> str:
    """Format a median with its 95% interval, to as many digits as tell the ends apart."""
    largest, width, digits = max(abs(low), abs(high)), high - low, 3
    if 0 < width < math.inf:
        needed = 2 + math.floor(math.log10(largest)) - math.floor(math.log10(width))
        digits = min(max(digits, needed), _MOST_DIGITS)
    first, centre, last = (
        f"{x:.0f}" if 10 ** (digits - 1) <= abs(x) < 1e9 else f"{x:#.{digits}g}".removesuffix(".")
        for x in (low, middle, high)
    )
    return f"{centre} (95% interval {first} to {last})"
