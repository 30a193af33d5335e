"""The places and the rules among which a series' calendar is sought, with their prior weights."""

import functools
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from smss_jax.calendars.clock import ONE_DAY
from smss_jax.calendars.holiday_dates import country_calendar, plain_titles
from smss_jax.calendars.recurring import MONTHS, RANKS, WEEKDAYS, rule_ranges

_LARGE_ECONOMIES = (
    *("US", "GB-ENG", "DE", "CN", "JP", "IN", "FR", "CA-ON", "AU-NSW", "BR", "IT", "ES", "NL"),
    *("KR", "MX", "RU", "CH-ZH", "SE", "PL", "TR", "ID", "BE", "AT", "NO", "DK", "FI", "IE", "NZ"),
)
"""Most series come from these, so they share most of the prior, the earlier ones more. That
decides among places whose holidays are the same in the sample. Where a country's own list lacks
much, its largest region stands for it."""

_SHARE_OF_LARGE = 0.8

_WELL_KNOWN = (
    *("Jan 1", "Feb 14", "May 1", "Oct 31", "Dec 24", "Dec 25", "Dec 26", "Dec 31"),
    *("Easter -2", "Easter", "Easter +1", "fourth Thu of Nov", "fourth Thu of Nov +1"),
    *("second Sun of May", "Dec 24 to Dec 26", "Dec 24 to Jan 1", "Dec 27 to Dec 31"),
)
_ENDS_OF_MONTHS = tuple(
    f"{rank} {kind} of month" for kind in ("day", "workday") for rank in ("last", "first")
)
_AROUND_EASTER = (-48, -47, -46, -7, -3, -1, 39, 40, 49, 50, 60)
"""From Carnival to Corpus Christi."""

_SPANS = (2, 3, 4, 5, 7, 10, 14)
"""The lengths in days of the runs of dates that are tried."""

_KEPT = 8
"""So many ranges of years keep their candidates, for the series that follow."""


class Rules(NamedTuple):
    """Rules that come round equally often and last equally long."""

    names: Sequence[str]
    firsts: np.ndarray
    """The first days, with the axes (rule, occurrence)."""
    length: int
    log_prior: float
    """Of each one."""


def _rules(names: Sequence[str], share: float, years: tuple[int, int]) -> list[Rules]:
    """Return rules that have this share of the prior together, by their length."""
    by_length: dict[int, dict[str, np.ndarray]] = {}
    for name in names:
        firsts, afters = rule_ranges(name, *years)
        by_length.setdefault(int((afters - firsts)[0] / ONE_DAY), {})[name] = firsts
    log_prior = np.log(share / len(names))
    return [
        Rules(list(named), np.array(list(named.values())), length, log_prior)
        for length, named in by_length.items()
    ]


@functools.lru_cache(_KEPT)
def candidate_rules(first: int, last: int) -> list[Rules]:
    """Return the rules that are tried, with their days in these years. Their priors sum to 1."""
    years = first, last
    dates = [f"{MONTHS[day.month - 1]} {day.day}" for day in pd.date_range("2001", "2001-12-31")]
    ranked = [f"{rank} {day} of " for rank in RANKS for day in WEEKDAYS]
    within_months = [f"day {day} of month" for day in range(2, 29)] + [f"{x}month" for x in ranked]
    within_months += ["second workday of month", "last day of month -1"]
    [single] = _rules(dates, 0.2, years)
    runs = [
        Rules(
            [f"{a} to {b}" for a, b in zip(dates, np.roll(dates, 1 - length), strict=True)],
            single.firsts,
            length,
            np.log(0.1 / (len(_SPANS) * len(dates))),
        )
        for length in _SPANS
    ]
    return [
        *_rules(_ENDS_OF_MONTHS, 0.2, years),
        *_rules(within_months, 0.05, years),
        *_rules(_WELL_KNOWN, 0.3, years),
        *_rules([f"Easter {shift:+d}" for shift in _AROUND_EASTER], 0.03, years),
        single,
        *_rules([f"week {week}" for week in range(1, 53)], 0.04, years),
        *_rules([each + month for each in ranked for month in MONTHS], 0.08, years),
        *runs,
    ]


class Places(NamedTuple):
    """Some places and all their holidays, which are numbered through."""

    names: Sequence[str]
    log_priors: np.ndarray
    place_of: np.ndarray
    """For each holiday."""
    days: np.ndarray
    holiday_of: np.ndarray
    """For each of the days."""


def _places(priors: dict[str, float], first: int, last: int) -> Places:
    """Look up the holidays of places with these prior weights."""
    numbers: dict[tuple[int, str], int] = {}
    days, holiday_of = [], []
    for place, name in enumerate(priors):
        # Some calendars warn of years that they do not cover in full.
        with warnings.catch_warnings(action="ignore"):
            calendar = country_calendar(name, range(first, last + 1), observed=True)
        for day, title in plain_titles(calendar):
            days.append(day)
            holiday_of.append(numbers.setdefault((place, title), len(numbers)))
    return Places(
        list(priors),
        np.log(list(priors.values())),
        np.array([place for place, _ in numbers], int),
        np.array(days, "M8[D]"),
        np.array(holiday_of, int),
    )


@functools.lru_cache(_KEPT)
def candidate_countries(first: int, last: int) -> Places:
    """Return every country of the `holidays` package, with its holidays in these years."""
    from holidays.registry import COUNTRIES  # Slow to import, and rarely needed.

    codes = [entry[1] for entry in COUNTRIES.values()]
    priors = dict.fromkeys(codes, (1 - _SHARE_OF_LARGE) / len(codes))
    by_rank = 1 / np.arange(2, len(_LARGE_ECONOMIES) + 2)
    for code, share in zip(_LARGE_ECONOMIES, by_rank / by_rank.sum(), strict=True):
        priors[code] = priors.pop(code[:2]) + _SHARE_OF_LARGE * share
    return _places(priors, first, last)


@functools.lru_cache(_KEPT)
def candidate_regions(place: str, first: int, last: int) -> Places:
    """Return a place, and all regions of its country, which together are as likely as it."""
    country = place[:2]
    # The holidays of the states of the US close little but their own offices.
    regions = () if country == "US" else country_calendar(country, range(0), True).subdivisions
    priors = {f"{country}-{region}": 1 / len(regions) for region in regions}
    return _places(priors | {place: 1.0}, first, last)
