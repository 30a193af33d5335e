"""What a summary says about how the dates were read."""

import calendar
import itertools

import numpy as np
import pandas as pd

from smss_jax.calendars.clock import ONE_DAY, local_days
from smss_jax.calendars.grid import Grid
from smss_jax.calendars.opening import open_slots
from smss_jax.calendars.timeline import label_text

LONG_GAP = 12
"""In steps. A gap also has to be nearly a year, or a fifth of the observed values, to be long."""


def _runs(flags: np.ndarray, names: list[str]) -> str:
    """Name the stretches in which the flags hold, as in "Mon to Wed and Sat"."""
    groups = itertools.groupby(zip(flags, names, strict=True), lambda pair: pair[0])
    runs = [[name for _, name in run] for flag, run in groups if flag]
    said = [run[0] if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    return " and ".join(said) if len(said) < 4 else ", ".join(said[:3]) + " and others"


def opening_hours(grid: Grid, table: np.ndarray) -> str:
    """Describe the open slots of a table in words."""
    _, rest = grid.slots(grid.labels[:1])
    if grid.unit == "month":
        first = round(rest[0] * grid.step)
        return "in " + _runs(table[:, 0], list(calendar.month_abbr)[1 + first :: grid.step])
    days, hours = table.max(1), table.max(0)
    said = [] if days.all() else ["on " + _runs(days, list(calendar.day_abbr))]
    if not hours.all():
        times = pd.to_datetime(np.round((np.arange(len(hours)) + rest[0]) * grid.step), unit="us")
        said.append("at " + _runs(hours, list(times.strftime("%H:%M"))))
    if not np.array_equal(table, np.outer(days, hours)):
        said.append("at fewer times on some days" if said else "at some times of the week")
    return ", ".join(said)


def closures(grid: Grid) -> list[str]:
    """Return the note on times that are always absent. A week of business days needs none."""
    if grid.open is None or grid.business_days:
        return []
    return [
        f"The series has values only {opening_hours(grid, grid.open)}. Other times count as "
        "closed: there is no information on them, seasons skip them, and they are not forecast."
    ]


def never_observed(grid: Grid, seen: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return which times lie in a slot whose rows are always empty, and the note on them."""
    rows = np.flatnonzero(seen)
    if grid.week_shape is None or grid.by_row or len(rows) == rows[-1] - rows[0] + 1:
        return np.zeros(len(seen), bool), []
    slots, sample = grid.slots(grid.labels)[0], slice(rows[0], rows[-1] + 1)
    table = open_slots(slots[sample], seen[sample], grid.week_shape)
    closed = ~table.ravel()[slots % table.size]
    hours = opening_hours(grid, table if grid.open is None else table & grid.open)
    note = f"The series has values only {hours}. At other times its forecast is left empty."
    return closed, [note] * bool(closed.any())


def long_gap(grid: Grid, seen: np.ndarray) -> list[str]:
    """Return the note on the longest gap between observed values, if it is long."""
    rows = np.flatnonzero(seen)
    before = int(np.diff(rows).argmax())
    first, last = int(rows[before]) + 1, int(rows[before + 1]) - 1
    steps, days = last - first + 1, 0
    if grid.dated and steps:
        days = np.diff(local_days(grid.labels[[first, last + 1]]))[0].astype(int)
    if steps < LONG_GAP or (days < 330 and steps < len(rows) / 5):
        return []
    return [
        f"The series has no value from {label_text(grid.labels, first)} to "
        f"{label_text(grid.labels, last)}, a gap of {steps:,} steps. If that is a mistake, correct "
        "the dates."
    ]


def dating(grid: Grid) -> list[str]:
    """Return the note on which days a date stands for, where its index leaves room for doubt."""
    labels = grid.labels
    if not isinstance(labels, pd.DatetimeIndex) or grid.step == 1 or grid.unit == "microsecond":
        return []
    starts, stops = grid.day_ranges()
    aligned = 12 % grid.step == 0 and starts[0].astype("M8[M]").astype(int) % grid.step == 0
    if grid.unit == "month" and (aligned or grid.freq is not None):
        return []
    verb, other = ("closes", "start") if grid.lead else ("opens", "end")
    return [
        f"Each date {verb} its period: {label_text(labels, 0)} stands for {starts[0]} to "
        f"{stops[0] - ONE_DAY}. If it is the period's {other}, give dated_at='{other}'."
    ]
