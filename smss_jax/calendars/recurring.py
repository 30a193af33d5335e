"""Days that come round each month or year, by rules such as "Dec 24" or "last day of month"."""

import re

import numpy as np
from dateutil.easter import easter

from smss_jax.calendars.clock import ONE_DAY, ONE_MONTH
from smss_jax.calendars.grid import Grid, days_in_months

MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
RANKS = {"first": 0, "second": 1, "third": 2, "fourth": 3, "last": -1}
_LONGEST_MONTHS = (31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)

_MASKS = {"day": "1111111", "workday": "1111100"} | {day: day for day in WEEKDAYS}
_MONTH = "|".join(MONTHS)
_RANKED = re.compile(rf"({'|'.join(RANKS)}) ({'|'.join(_MASKS)}) of (month|{_MONTH})")
_DATE = re.compile(rf"({_MONTH}) (\d\d?)")
_DAY_OF_MONTH = re.compile(r"day ([1-9]|[12]\d|3[01]) of month")
_WEEK = re.compile(r"week ([1-9]|[1-4]\d|5[0-2])")
_SHIFTED = re.compile(r"(.+?)(?: ([+-]\d{1,3}))?")


def is_monthly(rule: str) -> bool:
    """Say whether a rule gives days in every month, and not once a year."""
    return "of month" in rule


def is_by_date(rule: str) -> bool:
    """Say whether a rule is a date of the year, and so falls on another weekday each time."""
    return bool(_DATE.match(rule))


def _months(name: str, years: np.ndarray) -> np.ndarray:
    """Return one month of each year, or every month."""
    chosen = np.arange(12) if name == "month" else np.array([MONTHS.index(name)])
    return (years.astype("M8[M]")[:, None] + ONE_MONTH * chosen).ravel()


def _ranked(rank: str, kind: str, month: str, years: np.ndarray) -> np.ndarray:
    months = _months(month, years) + ONE_MONTH * (rank == "last")
    return np.busday_offset(months.astype("M8[D]"), RANKS[rank], "forward", _MASKS[kind])


def _single_days(rule: str, years: np.ndarray) -> np.ndarray | None:
    """Return the day that a rule gives in each year or month; None if it is no such rule."""
    if not (shifted := _SHIFTED.fullmatch(rule)):
        return None
    anchor, shift = shifted[1], int(shifted[2] or 0) * ONE_DAY
    if anchor == "Easter":
        return np.array([easter(year.year) for year in years.tolist()], "M8[D]") + shift
    if match := _RANKED.fullmatch(anchor):
        return _ranked(match[1], match[2], match[3], years) + shift
    if match := _DAY_OF_MONTH.fullmatch(anchor):
        return days_in_months(_months("month", years), int(match[1])) + shift
    match = _DATE.fullmatch(anchor)
    if match and 1 <= int(match[2]) <= _LONGEST_MONTHS[MONTHS.index(match[1])]:
        return days_in_months(_months(match[1], years), int(match[2])) + shift
    return None


def rule_ranges(rule: str, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each first day of a rule in these years, and the day after each last one."""
    years = (np.arange(first, last + 2) - 1970).astype("M8[Y]")
    if match := _WEEK.fullmatch(rule):
        # The first week of ISO 8601 is that of January 4.
        fourth = years[:-1].astype("M8[D]") + 3 * ONE_DAY
        mondays = np.busday_offset(fourth, int(match[1]) - 1, "backward", "Mon")
        return mondays, mondays + 7 * ONE_DAY
    opening, _, closing = rule.partition(" to ")
    starts, ends = _single_days(opening, years[:-1]), _single_days(closing or opening, years)
    if starts is None or ends is None:
        raise ValueError(
            f"recurring has {rule!r}, which is no rule. Write days as 'Dec 24', 'Dec 24 to Jan 2', "
            "'week 30', 'Easter +1', 'last Mon of May', 'day 15 of month', 'first day of month' or "
            "'last workday of month'."
        )
    return starts, ends[np.searchsorted(ends, starts).clip(max=len(ends) - 1)] + ONE_DAY


def rule_column(rule: str, grid: Grid) -> np.ndarray:
    """Return the regressor of a rule: 1 on its days, or the share of them that each week holds."""
    starts, stops = grid.day_ranges()
    firsts, afters = rule_ranges(rule, starts[0].item().year - 1, stops[-1].item().year + 1)
    if _WEEK.fullmatch(rule) and not grid.divides_days:
        # Weeks that do not start on Monday are numbered by their Thursday too.
        firsts, afters = firsts + 3 * ONE_DAY, firsts + 4 * ONE_DAY
    days = np.unique(
        np.concatenate([np.arange(*each) for each in zip(firsts, afters, strict=True)])
    )
    held = np.searchsorted(days, stops) - np.searchsorted(days, starts)
    return held / np.minimum(stops - starts, (afters - firsts).max()).astype(int)
