"""Take the text of one date apart."""

import re
from array import array
from typing import NamedTuple

import numpy as np
from dateutil.parser import parserinfo

_NAMES = parserinfo()

YEAR = re.compile(r"1[5-9]\d\d|2[01]\d\d")
"""A number that is likely to be a year."""

CLOCK = re.compile(
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[AP]M)?"
    r" ?(?P<utc>Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?",
    re.IGNORECASE,
)
_WITH_CLOCK = re.compile(r"(.{6,}?)(?:T|,?\s+)(\d\d?:\d\d.*)", re.IGNORECASE | re.DOTALL)
_LONGEST = 60

_YEAR, _ANY_YEAR = r"(?P<year>[12]\d{3})", r"(?P<year>[12]\d{3}|\d\d)"
_DAY, _NAME = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<name>[a-z]{3,9})\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_SHAPES = [
    (shape, re.compile(pattern, re.IGNORECASE))
    for shape, pattern in (
        ("day", rf"{_YEAR}([-/.])(?P<part>\d\d?)\2{_DAY}"),
        ("day", rf"{_YEAR}年(?P<part>\d\d?)月{_DAY}日"),
        ("either", rf"(?P<day>\d\d?)([-/.]) ?(?P<part>\d\d?)\2 ?{_ANY_YEAR}"),
        ("quarter", rf"{_ANY_YEAR}[-/:. ]*[QKT]0?(?P<part>\d)"),
        ("quarter", rf"[QKT](?P<part>\d)[-/:.' ]*{_ANY_YEAR}"),
        ("quarter", rf"(?P<part>\d)Q[-/' ]*{_ANY_YEAR}"),
        ("half", rf"{_YEAR}[- ]*[HS](?P<part>\d)"),
        ("week", rf"{_YEAR}[- ]*W(?P<part>\d\d?)"),
        ("month", rf"{_YEAR}[- ]*M(?P<part>\d\d?)"),
        ("month", rf"{_YEAR}年(?P<part>\d\d?)月"),
        ("month", rf"{_NAME}[-/,' ]*{_ANY_YEAR}"),
        ("month", rf"{_ANY_YEAR}[-/ ]*{_NAME}"),
        ("day", rf"{_WEEKDAY}{_DAY}[-/. ]*{_NAME}[-/, ]*{_ANY_YEAR}"),
        ("day", rf"{_WEEKDAY}{_NAME}[-/ ]*{_DAY}[-/, ]+{_ANY_YEAR}"),
        ("day", rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}"),
        ("part", rf"{_YEAR}[-/:](?P<part>\d\d?|[12]\d{{3}})"),
        ("part", rf"(?P<part>\d\d?)[-/]{_YEAR}"),
    )
]


class Parts(NamedTuple):
    """The numbers in the text of one date, and the shape that says what they count."""

    shape: str
    """What `part` counts: quarter, half, week, or month (also with the shape day). With the shape
    either, month and day may be the other way round. With the shape part, the text does not say.
    """
    year: int
    part: int
    day: int


def month_number(name: str) -> int | None:
    """Return the number of a month from its English name or abbreviation, or None."""
    return _NAMES.month(name.rstrip("."))


def _split_clock(text: str) -> tuple[float, float] | None:
    """Return the seconds since midnight and those ahead of UTC, or None if it is no time.

    The first is NaN for a time that no clock shows, and the second if no offset is given.
    """
    if not (match := CLOCK.fullmatch(" ".join(text.split()))):
        return None
    hour, minute, second = (float(match[name] or 0) for name in ("hour", "minute", "second"))
    offset = 3600 * int(match["hours"] or 0) + 60 * int(match["minutes"] or 0)
    if hour > 24 or minute >= 60 or second > 60 or offset >= 86400:
        return np.nan, np.nan
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].upper() == "PM")
    ahead = {"-": -offset, "+": offset}.get(match["sign"], 0 if match["utc"] else np.nan)
    return 3600 * hour + 60 * minute + second, ahead


def _split_day(text: str) -> Parts | None:
    """Return the parts of a date without a time of day, or None if no known shape fits."""
    text = " ".join(text.split())
    for shape, pattern in _SHAPES:
        if match := pattern.fullmatch(text):
            found = match.groupdict()
            part = month_number(found["name"]) if "name" in found else int(found["part"])
            if part is not None:
                return Parts(shape, int(found["year"]), part, int(found.get("day", 1)))
    return None


def _day_and_clock(cell: str) -> tuple[str, ...]:
    """Return the texts of a cell's day and of its time, which is midnight if it has none."""
    if len(cell) > _LONGEST:
        return "", "0:00"
    timed = _WITH_CLOCK.fullmatch(cell) if ":" in cell else None
    return timed.groups() if timed else (cell, "0:00")


def split_date(cell: str) -> Parts | None:
    """Return the numbers in a date, which need not exist, or None if it has no known shape."""
    day, clock = _day_and_clock(cell)
    return _split_day(day) if _split_clock(clock) else None


def is_date(cell: str) -> bool:
    """Return whether a cell is shaped like a date, which need not exist."""
    return split_date(cell) is not None


class Split(NamedTuple):
    """The `Parts` of many cells, with an element for each in every array."""

    shape: np.ndarray
    """Empty text where the cell is not shaped like a date."""
    year: np.ndarray
    part: np.ndarray
    day: np.ndarray
    seconds: np.ndarray
    """Since midnight; NaN for a time that no clock shows."""
    offset: np.ndarray
    """The seconds ahead of UTC; NaN where the cell does not say."""


def split_dates(cells: list[str]) -> Split:
    """Take all `cells` apart. Each distinct day and time of day is parsed once, for speed."""
    days: dict[str, int] = {}
    clocks: dict[str, int] = {}
    codes = array("q")
    for day, clock in map(_day_and_clock, cells):
        codes.append(days.setdefault(day, len(days)))
        codes.append(clocks.setdefault(clock, len(clocks)))
    of_day, of_clock = np.asarray(codes).reshape(-1, 2).T
    parts = [_split_day(day) or Parts("", 0, 0, 0) for day in days]
    times = [_split_clock(clock) for clock in clocks]
    shape = np.array([each.shape for each in parts], object)[of_day]
    shape[np.array([each is None for each in times])[of_clock]] = ""
    year, part, day_of_month = np.array([each[1:] for each in parts])[of_day].T
    seconds, offset = np.array([each or (0, 0) for each in times], float)[of_clock].T
    return Split(shape, year, part, day_of_month, seconds, offset)
