"""The times over which the effect of an event is counted."""

from typing import Any, NamedTuple

import numpy as np

from smss_jax.calendars.timeline import Timeline
from smss_jax.inference.model import Model
from smss_jax.posterior.draws import Draws
from smss_jax.results.backtest import check_comparable
from smss_jax.specification.arguments import SearchArguments
from smss_jax.specification.search_terms import read_event


class NamedEvent(NamedTuple):
    """The times at which a component acts, for an impact that names it as the event."""

    acting: np.ndarray
    """The positions of the times at which it acts."""
    end: int | None
    """The position of the last time that it was declared with, if any."""


class EventWindow(NamedTuple):
    """The positions of an event, and of the first and last time at which its effect counts."""

    event: int
    first: int
    last: int


def named_event(model: Model, component: str) -> NamedEvent:
    """Find when a component acts, and any last time that the arguments of a search gave it."""
    layout, matrices = model.traced.layout, model.traced.system.matrices
    acting = np.ones(layout.length, bool)
    for part in (part for part in layout.parts if part.name == component):
        acting = matrices.loadings[:, part.states.at].any(1)
        acting |= matrices.design[:, part.initial.columns.at].any(1) if part.initial else False
    arguments = model.request.arguments
    events = arguments.interventions if isinstance(arguments, SearchArguments) else None
    given = (events or {}).get(component)
    end = None
    if given is not None:
        end = read_event(component, given, model.timeline(model.job.index).grid).end
    return NamedEvent(np.flatnonzero(acting), end)


def _place(name: str, time: Any, timeline: Timeline) -> int:
    """Return the position of the time in the argument `name`; for "end", the last it covers."""
    if np.ndim(time):
        or_name = ", or the name of an intervention" * (name == "at")
        raise TypeError(f"{name} must be one time{or_name}, not {time!r}.")
    try:
        return timeline.last_row(time) if name == "end" else int(timeline.rows(time)[0])
    except ValueError as error:
        raise ValueError(f"{name} must be one of the series' times: {error}") from None


def _named(name: str, found: NamedEvent, length: int) -> tuple[int, int]:
    """Return the positions of a named event's first time, and of its last or else the series'."""
    if not len(found.acting):
        raise ValueError(f"{name!r} acts at no time of the series. Give the event's date as at.")
    first, last = map(int, found.acting[[0, -1]])
    # One unbroken run is an event that ends, but a pulse may have effects that outlast it.
    ends = 1 < len(found.acting) == last - first + 1
    return first, found.end if found.end is not None else last if ends else length - 1


def event_window(
    draws: Draws,
    timeline: Timeline,
    at: Any,
    start: Any,
    end: Any,
    named: NamedEvent | None,
    interval: float,
) -> EventWindow:
    """Check the arguments of `Result.impact`, and find their positions.

    `named` describes the component, if `at` is the name of one.
    """
    index = draws.observed.values.index
    if named is None:
        event, last = _place("at", at, timeline), len(index) - 1
    else:
        event, last = _named(at, named, len(index))
    if not event:
        raise ValueError(f"{at!r} acts from the first value on, so there is no time before it.")
    check_comparable(draws, [event], interval)
    first = event if start is None else _place("start", start, timeline)
    last = last if end is None else _place("end", end, timeline)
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
