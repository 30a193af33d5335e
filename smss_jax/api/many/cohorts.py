"""Which series can share a traced model: those with one index, one task, and gaps that agree."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from smss_jax._jax.cached import cached_property
from smss_jax.api.auto import (
    are_counts,
    reads_family,
)
from smss_jax.api.many.plans import ANY_SEED, Plan
from smss_jax.api.many.task import Task
from smss_jax.calendars.discovery import can_show_calendar
from smss_jax.calendars.indexes import grid_of
from smss_jax.calendars.timeline import Timeline
from smss_jax.specification.calendar_choices import shown_by_dates
from smss_jax.specification.calendar_terms import reads_usual_week
from smss_jax.specification.closed_times import closure_of
from smss_jax.specification.observations import is_outside, read_transform
from smss_jax.specification.seasonal_terms import may_fall
from smss_jax.tracing.recording import TRACING_LOCK

_ORDINARY = 1e100
"""A series with larger values, or with a range below the inverse of this, is left to the checks
of a single search. So is one whose range is lost in the rounding of its values."""
_RESOLVED = 1e-9

_KEPT_PLANS = 128
"""A cohort keeps so many for its later batches, as for series that end at different times."""

_GAP, _OPEN, _SHUT = np.arange(3, dtype=np.int8)
"""What a series has at a time: no value, one to fit, or the 0 of a closed time."""

Shown = tuple[tuple[str, Any], ...]
"""The items of what `shown_by_dates` returns."""


def _alike(patterns: np.ndarray, rows: np.ndarray) -> Iterator[tuple[bytes, np.ndarray]]:
    """Yield each distinct pattern among these rows, with the rows that have it."""
    groups = defaultdict(list)
    for row in rows.tolist():
        groups[patterns[row].tobytes()].append(row)
    return ((pattern, np.array(members)) for pattern, members in groups.items())


class Cohort:
    """The series that have one index and one task.

    Args:
        task: Its `y` is ignored.
        index: Their labels, or their length if they have none.
    """

    def __init__(self, task: Task, index: pd.Index | int) -> None:
        self.task, self.index = task, index
        self._plan = lru_cache(_KEPT_PLANS)(self._new_plan)

    def __reduce__(self) -> tuple:
        # A Dask worker makes the plans again, since a traced model holds closures.
        return type(self), (self.task, self.index)

    def series(self, values: np.ndarray) -> Any:
        """Return values as the user gave those of the cohort: with its labels, or without any."""
        return values if isinstance(self.index, int) else pd.Series(values, self.index)

    @cached_property
    def _timeline(self) -> Timeline | None:
        """The grid of the index; None if the series are to be taken one at a time."""
        given, index = self.task.request.arguments, self.index
        try:
            timeline = grid_of(range(index) if isinstance(index, int) else index, given.dated_at)
            falls = may_fall(given)
        except Exception:  # A single search words it.
            return None
        # Unless the harmonics fall, each hourly series' values decide on a level for each weekday.
        automatic = isinstance(given.period, str) and given.period == "auto"
        weekdays = timeline.grid.unit == "microsecond" and len(timeline.grid.periods) == 2
        return None if automatic and weekdays and not falls else timeline

    def _new_plan(self, pattern: bytes, shown: Shown = ()) -> Plan | None:
        """Return the plan of the series with these gaps and closed times, if a batch takes them."""
        assert self._timeline
        kinds = np.frombuffer(pattern, np.int8)[self._timeline.places]
        # Any values serve that are positive, irregular and no whole numbers.
        values = 2.5 + np.sin(np.arange(len(kinds)) ** 2.0)
        return self._plan_of(np.select([kinds == _GAP, kinds == _OPEN], [np.nan, values]), shown)

    def _plan_of(self, values: np.ndarray, shown: Shown) -> Plan | None:
        """Return the plan that is traced on these values, if a batch takes it."""
        try:
            return Plan(self.task.of(self.series(values), ANY_SEED), dict(shown))
        except Exception:  # A single search words it, or takes the sweep.
            return None

    def _ordinary(self, values: np.ndarray) -> np.ndarray:
        """Say which series need neither the checks of a single search, nor another family."""
        least, most = np.fmin.reduce(values, 1), np.fmax.reduce(values, 1)
        size = np.maximum(-least, most)
        with np.errstate(invalid="ignore", over="ignore"):
            fine = (size < _ORDINARY) & (most - least > np.maximum(_RESOLVED * size, 1 / _ORDINARY))
        # The data choose a scale that holds them, and a single search words any other fault.
        with contextlib.suppress(ValueError):
            fine &= ~is_outside(least, read_transform(self.task.request.arguments))
        if self.task.given is not None and reads_family(self.task.for_auto()):
            assert self._timeline
            fine[fine] = ~are_counts(values[fine], self._timeline.grid)
        return fine

    def _closed_times(self, values: np.ndarray) -> np.ndarray:
        """Mark the times at which each series is closed, if the arguments allow for any."""
        assert self._timeline
        grid, given = self._timeline.grid, self.task.request.arguments
        shut = np.zeros(values.shape, bool)
        if given.closed or (self.task.given is not None and "closed" not in self.task.given):
            # Beyond its signs, a closure only asks that a series is not constant when it is open.
            for _, rows in _alike(np.sign(values), np.flatnonzero((values == 0).any(1))):
                varied = np.sign(values[rows[0]]) * np.arange(1, values.shape[1] + 1)
                closure = closure_of(varied, grid, given.period)
                shut[rows] = closure.times(grid) if closure else False
        return shut

    def _by_calendar(
        self, values: np.ndarray, rows: np.ndarray, closed: np.ndarray
    ) -> dict[Shown, list[int]]:
        """Group some rows by the holidays and recurring days that `auto` finds in them."""
        assert self._timeline
        if self.task.given is None or not can_show_calendar(self._timeline.grid):
            return {(): rows.tolist()}
        groups = defaultdict(list)
        for row in rows.tolist():
            given = self.task.changed(
                y=self.series(values[row]), closed=closed[row]
            ).request.arguments
            with contextlib.suppress(ValueError, TypeError):  # A single search words it.
                groups[tuple(shown_by_dates(given, self.task.given).items())].append(row)
        return groups

    def planned(self, values: np.ndarray) -> Iterator[tuple[Plan, np.ndarray, np.ndarray]]:
        """Yield plans, each with the rows of `values` that it serves and those rows on the grid.

        The other rows are to be searched one at a time.
        """
        if not (timeline := self._timeline) or not values.shape[1]:
            return
        on_grid = np.full((len(values), len(timeline.grid.labels)), np.nan)
        on_grid[:, timeline.places] = values
        shut = self._closed_times(on_grid) & ~np.isnan(on_grid)
        on_grid[shut] = np.nan
        ordinary = np.flatnonzero(self._ordinary(on_grid))
        for shown, rows in self._by_calendar(values, ordinary, shut.any(1)).items():
            try:
                given = self.task.changed(**dict(shown)).request.arguments
                has_own_regressors = reads_usual_week(given, timeline.grid)
            except TypeError:  # A single search words it.
                continue
            if not has_own_regressors:
                yield from self._sharing(on_grid, shut, np.array(rows, int), shown)
                continue
            for row in rows:
                with TRACING_LOCK:
                    plan = self._plan_of(values[row], shown)
                if plan:
                    yield plan, np.array([row]), on_grid[[row]]

    def _sharing(
        self, on_grid: np.ndarray, shut: np.ndarray, among: np.ndarray, shown: Shown
    ) -> Iterator[tuple[Plan, np.ndarray, np.ndarray]]:
        """Yield the plans of some rows whose models differ by their gaps alone."""
        timeline = self._timeline
        assert timeline
        seen = ~np.isnan(on_grid)
        spans = (
            np.logical_or.accumulate(seen, 1) & np.logical_or.accumulate(seen[:, ::-1], 1)[:, ::-1]
        )
        spans &= np.isin(np.arange(seen.shape[1]), timeline.places)
        spans &= ~shut
        for span, rows in _alike(spans * _OPEN + shut * _SHUT, among):
            with TRACING_LOCK:
                if not (plan := self._plan(span, shown)):
                    continue
            shared = (seen[rows] == spans[rows]).all(1)
            if not shared.all():
                shared[~shared] = plan.tolerates(seen[rows[~shared]], timeline)
            if shared.any():
                yield plan, rows[shared], on_grid[rows[shared]]
            for pattern, members in _alike(seen * _OPEN + shut * _SHUT, rows[~shared]):
                with TRACING_LOCK:
                    plan = self._plan(pattern, shown)
                if plan:
                    yield plan, members, on_grid[members]
