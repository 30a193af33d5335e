"""The flags that hold dates, all on the local clock: --interventions, --holidays and --impact."""

import re
from typing import Any

import pandas as pd

from smss_jax.cli.data import format_of
from smss_jax.cli.flags import Flags, given, spelt
from smss_jax.inputs.files.date_shapes import split_date
from smss_jax.inputs.files.dates import parse_date
from smss_jax.inputs.files.patterns import match_pattern

_KINDS = ("level", "pulse", "slope")
_SPANS = {"%[djuwaAxF]": "day", "%[VUW]": "week", "%[mbB]": "month", "%q": "quarter", "%": "year"}
"""The span of a date by the finest field of its --date-format."""
_ONE_DAY = ("day", "either", "moment")
_MONTHS_IN = {"month": 1, "part": 1, "quarter": 3, "half": 6, "year": 12}


def _first(text: str, flags: Flags, index: pd.Index, flag: str) -> Any:
    """Return the moment at which a typed date starts, or a number if the rows are numbered."""
    try:
        when = parse_date(text, format_of(flags))
    except ValueError as error:
        raise ValueError(f"In {spelt(flag)}: {error}") from None
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        if not isinstance(when, int):
            raise ValueError(
                f"The times run from {index[0]} to {index[-1]}, so give one of those numbers in "
                f"place of the date {text!r} in {spelt(flag)}."
            )
        return when
    if isinstance(when, int) and not 1000 <= when <= 9999:
        raise ValueError(
            f"The series has dates, so give one such as 1983-02 in place of {text!r} in "
            f"{spelt(flag)}."
        )
    return pd.Timestamp(when, 1, 1) if isinstance(when, int) else when


def _span(text: str, pattern: str | None) -> str:
    """Return how much time a typed date names: a "month", a "day", a "moment" and so on."""
    if re.fullmatch(r"\d{4}", text):
        return "year"
    if ":" in text:
        return "moment"
    if pattern and match_pattern([text], pattern).notna().all():
        if pattern == "unix" or re.search("%[HI]", pattern):
            return "moment"
        return next((span for field, span in _SPANS.items() if re.search(field, pattern)), "day")
    if re.fullmatch(r"\d{6}|\d{4}\.\d\d?|\d\d?\.\d{4}", text):
        return "month"
    return parts.shape if (parts := split_date(text)) else "day"


def _last(text: str, flags: Flags, index: pd.Index, flag: str) -> Any:
    """Return a typed date that closes a span.

    A month or a day is returned as text, which the library counts through to its end.
    """
    when = _first(text, flags, index, flag)
    if isinstance(when, int):
        return when
    span = _span(text.strip(), flags.date_format)
    if span == "moment" or when.hour or when.minute:
        return when
    if span in _MONTHS_IN:
        return str(pd.Period(year=when.year, month=when.month, freq="M") + (_MONTHS_IN[span] - 1))
    return str(pd.Period(when.date(), "D") + 6 * (span == "week"))


def _interventions(flags: Flags, index: pd.Index) -> dict[str, tuple]:
    """Return the `interventions` of a search, from the texts of --interventions."""
    events: dict[str, tuple] = {}
    for text in flags.interventions:
        name, _, rest = text.rpartition("=")
        dates, comma, kind = (part.strip() for part in rest.rpartition(","))
        if not (comma and kind.isalpha()):
            dates, kind = rest, ""
        first, dots, last = dates.partition("..")
        complete = name and first and (last or not dots)
        if not complete or name in events or kind not in ("", *_KINDS):
            raise ValueError(
                "--interventions needs a name of its own and a date for each event, as in "
                "law=1983-02, lockdown=2020-03..2020-06, or strike=1974-01,pulse or ,slope; not "
                f"{text!r}."
            )
        when = _first(first, flags, index, "interventions")
        if dots:
            events[name] = when, _last(last, flags, index, "interventions"), *filter(None, [kind])
        else:
            events[name] = when, kind or "level"
    return events


def _holidays(flags: Flags, index: pd.Index) -> list[Any]:
    """Return the `holidays` of a search: the names, and then a mapping of any own dates."""
    named, own = [], dict[str, list]()
    for text in [] if flags.holidays == ["none"] else flags.holidays:
        name, equals, rest = text.rpartition("=")
        dates = [each.strip() for each in rest.split(",")]
        if not equals:
            named.append(text)
        elif not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
            raise ValueError("--holidays needs a series with dates. Name their column with --date.")
        elif name and all(_span(each, flags.date_format) in _ONE_DAY for each in dates if each):
            days = [_first(each, flags, index, "holidays") for each in dates]
            own.setdefault(name, []).extend(day.tz_localize(None).normalize() for day in days)
        else:
            raise ValueError(
                "--holidays takes names such as easter or US, or a name and its days, as in "
                f"fair=2023-05-14,2024-05-12; not {text!r}."
            )
    return [*named, own] if own else named


def dated_arguments(flags: Flags, index: pd.Index) -> dict[str, Any]:
    """Return the `interventions` and `holidays` of a search of the series with these times."""
    readers = {"interventions": _interventions, "holidays": _holidays}
    return {name: readers[name](flags, index) for name in given(flags, readers)}


def _on_clock(when: Any) -> Any:
    """Return a time in a form that can be compared with any other of its series."""
    if isinstance(when, str):
        return pd.Period(when).end_time
    when = when.start_time if isinstance(when, pd.Period) else when
    return when.tz_localize(None) if isinstance(when, pd.Timestamp) else when


def impact_arguments(flags: Flags, times: pd.Index) -> dict[str, Any]:
    """Return the arguments of `Result.impact`, checked as far as is possible before sampling.

    `times` are those of the series and one more, since the last may span dates after its label.
    """
    events = _interventions(flags, times) if flags.interventions else {}
    if flags.impact in events:
        found, onset = {"at": flags.impact}, events[flags.impact][0]
    elif not any(map(str.isdigit, flags.impact)):
        raise ValueError(
            f"--impact takes a date or the name of one of --interventions, not {flags.impact!r}."
        )
    else:
        found = {"at": (onset := _first(flags.impact, flags, times, "impact"))}
    if flags.impact_start is not None:
        found["start"] = _first(flags.impact_start, flags, times, "impact_start")
    if flags.impact_end is not None:
        found["end"] = _last(flags.impact_end, flags, times, "impact_end")
    start = found.get("start", onset)
    checked = {"impact": onset, "impact_start": start}
    if "end" in found:
        checked["impact_end"] = _first(flags.impact_end, flags, times, "impact_end")
    for flag, when in checked.items():
        # The year or month that closes a window may have begun before the series did.
        early = flag != "impact_end" and _on_clock(when) <= _on_clock(times[0])
        if early or _on_clock(when) >= _on_clock(times[-1]):
            first, last = times[[0, -2]].astype(str)
            raise ValueError(
                f"{spelt(flag)} {getattr(flags, flag)} must come after the first value and lie "
                f"within the series, which runs from {first} to {last}."
            )
    if _on_clock(start) < _on_clock(onset):
        raise ValueError(
            f"--impact-start {flags.impact_start} comes before the event, at {onset}. Give a later "
            "date."
        )
    if "end" in found and _on_clock(found["end"]) < _on_clock(start):
        raise ValueError(
            f"--impact-end {flags.impact_end} comes before the effect starts to be counted, at "
            f"{start}. Give a later date."
        )
    return found
