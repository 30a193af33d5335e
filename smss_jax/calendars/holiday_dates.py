"""The days of holidays: the papers' two, a country's, and the user's own."""

import functools
import re
import warnings
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dateutil.easter import easter

from smss_jax.calendars.clock import local_days
from smss_jax.calendars.indexes import as_dates

OTHER_DAYS_OFF = "Other days off"
"""The one name of all swapped days off, and of holidays that a single year has."""

ANY_HOLIDAY, DIFFERENCES = "any holiday", "differences among holidays"
"""The labels of the effect that a place's holidays have in common, and of their departures."""

PAPER_HOLIDAYS = {
    "easter": lambda year: np.datetime64(easter(year)),
    "labor_day": lambda year: np.busday_offset(f"{year}-09", 0, "forward", weekmask="Mon"),
}

_LOOKED_UP = (1950, 2100)
"""A country's holidays are looked up for at least these years."""

_LABELS = ("observed_label", "estimated_label", "observed_estimated_label")
_VARIANTS = (
    r"(.+) \((?:observed|estimated|in lieu|substitute day)[^)]*\)",
    r"(?:Day off for|Alternative holiday for) (.+)",
)


class HolidayDates(NamedTuple):
    """The days of one or several holidays."""

    days: np.ndarray
    """In order."""
    titles: np.ndarray
    """What each day is called in its own year."""
    holidays: np.ndarray
    """A number for each day, the same for all days of one holiday under any of its names."""
    known: tuple[int, int] = (1, 9999)
    """The first and the last year for which the days are known."""


def names_a_holiday(which: Any) -> bool:
    """Return whether `which` is a name to look up, as opposed to the user's own dates."""
    return isinstance(which, str) and not which[:1].isdigit()


def names_a_country(which: Any) -> bool:
    """Return whether `which` is a place of the `holidays` package, or one holiday there."""
    return names_a_holiday(which) and which.lower() not in PAPER_HOLIDAYS


def one_holiday(title: str, days: np.ndarray) -> HolidayDates:
    """Return the days of a holiday that keeps its name."""
    return HolidayDates(days, np.full(len(days), title, object), np.zeros(len(days), int))


@functools.cache
def paper_dates(which: str, last: int) -> HolidayDates:
    """Return easter or Labor Day, from the first Gregorian year to at least the year `last`."""
    years = range(1583, max(last, _LOOKED_UP[1]) + 1)
    return one_holiday(which, np.array([PAPER_HOLIDAYS[which](year) for year in years], "M8[D]"))


def own_dates(name: str, given: Any) -> HolidayDates:
    """Read the user's dates: text that starts with the year, date objects or an index."""
    listed = list(given) if pd.api.types.is_list_like(given) else [given]
    index = as_dates([str(each) if isinstance(each, pd.Period) else each for each in listed])
    partial = [each for each in listed if isinstance(each, str | pd.Period) and len(str(each)) < 8]
    if not isinstance(index, pd.DatetimeIndex) or index.hasnans or partial or not len(index):
        raise ValueError(
            f"The holiday '{name}' needs its days, as in ['2023-01-22', '2024-02-10'], but has "
            f"{listed[:3]}{' and more' * (len(listed) > 3)}. pd.to_datetime converts other styles."
        )
    return one_holiday(name, np.unique(local_days(index)))


def country_calendar(which: str, years: range, observed: bool) -> Any:
    """Return the `holidays` package's calendar of a place such as "DE-BY"."""
    import holidays  # Slow to import, and rarely needed.

    country, _, subdivision = which.partition(":")[0].partition("-")
    try:
        return holidays.country_holidays(
            country, subdivision or None, years=years, observed=observed, language="en_US"
        )
    except NotImplementedError:
        raise ValueError(
            f"The holiday {which!r} is not known. Give 'easter', 'labor_day', a country such as "
            "'IT' or 'DE-BY', or one of its holidays such as 'US:Thanksgiving Day'."
        ) from None


def _whole_calendar(which: str, first: int, observed: bool) -> Any:
    """Return a place's calendar for the years `_LOOKED_UP`, and any earlier ones from `first`."""
    years = range(min(first, _LOOKED_UP[0]), _LOOKED_UP[1] + 1)
    # Some calendars warn of years that the series may never reach.
    with warnings.catch_warnings(action="ignore"):
        return country_calendar(which, years, observed)


def _pattern(calendar: Any, attribute: str) -> str | None:
    """Return a regular expression for one of a calendar's templates, such as "%s (observed)"."""
    template = calendar.tr(getattr(calendar, attribute, None) or "%s")
    return None if template == "%s" else re.escape(template).replace("%s", "(.+)")


def plain_titles(calendar: Any) -> list[tuple[Any, str]]:
    """Return each day with its holiday's plain title, also for an estimate or a day in lieu."""
    variants = [*_VARIANTS, *filter(None, (_pattern(calendar, each) for each in _LABELS))]
    swapped = _pattern(calendar, "substituted_label")
    pairs = [(day, title) for day in sorted(calendar) for title in calendar.get_list(day)]
    titles = {title for _, title in pairs}

    @functools.cache
    def plain(title: str) -> str:
        if swapped and re.fullmatch(swapped, title):
            return OTHER_DAYS_OFF
        for rank, variant in enumerate(variants):
            match = re.fullmatch(variant, title)
            if match and (rank < len(_VARIANTS) or match[1] in titles):
                return plain(match[1])
        return title

    return list(dict.fromkeys((day, plain(title)) for day, title in pairs))


def _continues(old: list, new: list) -> bool:
    """Return whether a holiday takes another's place in the next year, and so is it renamed."""
    last = [day for day in old if day.year == old[-1].year]
    if new[0].year != last[0].year + 1:
        return False
    gaps = [(new[0] - day).days for day in last]
    easters = (easter(new[0].year) - easter(last[0].year)).days
    weekly = old[-1].weekday() == new[0].weekday() == new[-1].weekday()
    # A year later by the sun, by Easter, by the moon with or without a leap month, or by weekday.
    same_date = any((day.month, day.day) == (new[0].month, new[0].day) for day in last)
    moving = len({(day.month, day.day) for day in old}) > 7
    lunar = moving and any(gap in (354, 355, 383, 384, 385) for gap in gaps)
    return same_date or (weekly and not {easters, 364, 371}.isdisjoint(gaps)) or lunar


def _identities(days: dict[str, list]) -> dict[str, int]:
    """Return a number for each title, kept over a renaming, and -1 for a one-year holiday."""
    titles = [title for title in days if title != OTHER_DAYS_OFF]
    found, ended = {title: number for number, title in enumerate(titles)}, set()
    # A name may come back after decades, as a King's Birthday does, so each spell is linked.
    spells = []
    for title in titles:
        breaks = np.flatnonzero(np.diff([day.year for day in days[title]]) > 20) + 1
        spells += [(title, list(spell)) for spell in np.split(days[title], breaks)]
    for new, later in spells:
        for place, (old, earlier) in enumerate(spells):
            if place not in ended and _continues(earlier, later):
                found = {k: found[old] if v == found[new] else v for k, v in found.items()}
                ended.add(place)
                break
    recurring = {found[title] for title in titles if days[title][0].year < days[title][-1].year}
    return {title: number if number in recurring else -1 for title, number in found.items()}


@functools.cache
def country_dates(which: str, first: int, observed: bool) -> HolidayDates:
    """Return a place's holidays from the year `first`, or earlier, as far as they are known.

    With `observed`, a day in lieu counts as its holiday too.
    """
    pairs = plain_titles(_whole_calendar(which, first, observed))
    if not pairs:
        raise ValueError(f"The package `holidays` has no holiday for {which}. Give your own dates.")
    by_title = defaultdict(list)
    for day, title in pairs:
        by_title[title].append(day)
    numbers = _identities(by_title)
    days, titles = np.array([day for day, _ in pairs], "M8[D]"), [title for _, title in pairs]
    holidays = np.array([numbers.get(title, -1) for title in titles])
    known = pairs[0][0].year, pairs[-1][0].year
    return HolidayDates(days, np.array(titles, object), holidays, known)


def first_format_dates(which: str, first: int, observed: bool) -> HolidayDates:
    """Return a place's holidays as format version 1 has them, each title a holiday of its own."""
    calendar = _whole_calendar(which, first, observed)
    pairs = dict.fromkeys(
        (day, re.sub(r" \((observed|estimated)[^)]*\)$", "", title))
        for day in sorted(calendar)
        for title in calendar.get_list(day)
    )
    titles = np.array([title for _, title in pairs], object)
    days = np.array([day for day, _ in pairs], "M8[D]")
    return HolidayDates(days, titles, pd.factorize(titles)[0])
