"""The times over which the effect of an event is counted."""

import contextlib
import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smss_jax.modelling.dates import places_of
from smss_jax.results.draws import Draws
from smss_jax.results.hindsight import check_comparable


class NamedEvent(NamedTuple):
    """What a model says of one of its components."""

    acting: np.ndarray
    """The positions of the times at which it acts."""
    ends: bool
    """Whether it was declared with a last time."""


class EventWindow(NamedTuple):
    """The positions of an event, and of the first and last time at which its effect counts."""

    event: int
    first: int
    last: int


def _place(name: str, time: Any, index: pd.Index) -> int:
    if np.ndim(time):
        or_name = ", or the name of an intervention" * (name == "at")
        raise TypeError(f"{name} must be one time{or_name}, not {time!r}.")
    try:
        return int(places_of(time, index)[0])
    except ValueError as error:
        raise ValueError(f"{name} must be one of the series' times: {error}") from None


def _labels_in(time: Any, index: pd.Index) -> tuple[int, int] | None:
    """The bounds of `series.loc[time:time]`; None unless both are dates that pandas can slice."""
    if not (isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and index.is_monotonic_increasing):
        return None
    if isinstance(time, str) and re.fullmatch(r"\d{4}-?Q[1-4]", time, re.IGNORECASE):
        fiscal = isinstance(index, pd.PeriodIndex) and index.freqstr.startswith("Q")
        time = pd.Period(time, index.freq if fiscal else "Q")
    if isinstance(time, pd.Period):
        ends = [time.start_time, time.end_time.floor("s")]
    elif isinstance(time, str | datetime.date | np.datetime64):
        ends = [time, time]
    else:
        return None
    try:
        # As text, a time without a zone is read on the series' own clock.
        return index.slice_locs(*map(str, ends))
    except (KeyError, TypeError, ValueError):
        return None


def _last_place(end: Any, index: pd.Index) -> int:
    """The position of the last time that counts. "2020-06" reaches to the end of that month."""
    first, stop = _labels_in(end, index) or (0, 0)
    if not stop or first == len(index):
        return _place("end", end, index)
    if isinstance(index, pd.DatetimeIndex) and (index[1:] - index[:-1]).min().days > 2:
        # A week or a month may be labelled by its last day, which is then after a date within it.
        with contextlib.suppress(ValueError):
            return max(int(stop) - 1, _place("end", end, index))
    return int(stop) - 1


def _named(name: str, found: NamedEvent, length: int) -> tuple[int, int]:
    """The positions of a component's first time, and of its last if it ends."""
    if not len(found.acting):
        raise ValueError(f"{name!r} acts at no time of the series. Give the event's date as at.")
    first, last = map(int, found.acting[[0, -1]])
    # One unbroken run is an event that ends, but a pulse may have effects that outlast it.
    ends = found.ends or 1 < len(found.acting) == last - first + 1
    return first, last if ends else length - 1


def event_window(
    draws: Draws, at: Any, start: Any, end: Any, named: NamedEvent | None, interval: float
) -> EventWindow:
    """Check the arguments of `Result.impact`, and find their positions.

    `named` describes the component, if `at` is the name of one.
    """
    index = draws.observed.values.index
    if named is None:
        event, last = _place("at", at, index), len(index) - 1
    else:
        event, last = _named(at, named, len(index))
    if not event:
        raise ValueError(f"{at!r} acts from the first value on, so there is no time before it.")
    check_comparable(draws, [event], interval)
    first = event if start is None else _place("start", start, index)
    last = last if end is None else _last_place(end, index)
    labels = index[[event, first, last]].astype(str)
    for name, place, label in (("start", first, labels[1]), ("end", last, labels[2])):
        if place < event:
            raise ValueError(
                f"{name}, {label}, is before the event at {labels[0]}. An effect is counted from "
                f"the event on, so give a later {name} or an earlier at."
            )
    if last < first:
        ending = f"the end of {at!r}" if end is None else "end"
        raise ValueError(f"start, {labels[1]}, is after {ending}, {labels[2]}. Give a later end.")
    if draws.observed.gaps[first : last + 1].all():
        raise ValueError(
            f"No value is observed from {labels[1]} to {labels[2]}, so there is nothing to "
            "compare. Widen the window with start and end."
        )
    return EventWindow(event, first, last)
