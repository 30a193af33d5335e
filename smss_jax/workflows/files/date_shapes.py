"""Take the text of one date apart."""

import re
from typing import NamedTuple

from dateutil.parser import parserinfo

_NAMES = parserinfo()

CLOCK = re.compile(
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[AP]M)?"
    r" ?(?:Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?",
    re.IGNORECASE,
)
_WITH_CLOCK = re.compile(rf"(?P<date>.{{6,}}?)(?:T|,? +){CLOCK.pattern}", re.IGNORECASE)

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
    shape: str
    """What `part` counts: quarter, half, week, or month (also with the shape day). With the shape
    either, month and day may be the other way round. With the shape part, the text does not say.
    """
    year: int
    part: int
    day: int
    seconds: float = 0
    """Since midnight; NaN for a time that no clock shows."""
    offset: int = 0
    """From UTC, in seconds."""


def month_number(name: str) -> int | None:
    return _NAMES.month(name.rstrip("."))


def _clock(match: re.Match[str]) -> tuple[float, int]:
    hour, minute, second = (float(match[name] or 0) for name in ("hour", "minute", "second"))
    if hour > 24 or minute >= 60 or second > 60:
        return float("nan"), 0
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].upper() == "PM")
    offset = 3600 * int(match["hours"] or 0) + 60 * int(match["minutes"] or 0)
    return 3600 * hour + 60 * minute + second, -offset if match["sign"] == "-" else offset


def split_date(cell: str) -> Parts | None:
    """The numbers in a date, which need not exist; None if the text is not shaped like one."""
    if len(cell) > 60:
        return None
    cell, clock = " ".join(cell.split()), (0.0, 0)
    if ":" in cell and (timed := _WITH_CLOCK.fullmatch(cell)):
        cell, clock = timed["date"], _clock(timed)
    for shape, pattern in _SHAPES:
        if match := pattern.fullmatch(cell):
            found = match.groupdict()
            part = month_number(found["name"]) if "name" in found else int(found["part"])
            if part is not None:
                return Parts(shape, int(found["year"]), part, int(found.get("day", 1)), *clock)
    return None


def is_date(cell: str) -> bool:
    return split_date(cell) is not None
