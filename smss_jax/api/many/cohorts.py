"""Which series can share a traced model: those with one index, one task, and gaps that agree."""

import contextlib
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from smss_jax._jax.cached import cached_property
from smss_jax._jax.order import seen_first
from smss_jax.api.auto import (
    are_counts,
    choice_note,
    choices,
    reads_family,
    settles_breaks,
    with_run,
)
from smss_jax.api.many.task import Task
from smss_jax.api.many.templates import Template
from smss_jax.calendars.discovery import can_show_calendar
from smss_jax.calendars.indexes import grid_of
from smss_jax.calendars.notes import LONG_GAP
from smss_jax.calendars.timeline import Timeline
from smss_jax.inference.independence.likelihoods import has_tables
from smss_jax.inference.independence.sweep import has_sweeps
from smss_jax.inference.scales import Scales, best_scales, chooses_scale
from smss_jax.model.transform import LEVELS, Transform
from smss_jax.specification.calendar_choices import shown_by_dates
from smss_jax.specification.calendar_terms import reads_usual_week
from smss_jax.specification.closed_times import closure_of
from smss_jax.specification.observations import is_outside, read_transform
from smss_jax.specification.request import Request
from smss_jax.specification.search_job import values_and_seasons
from smss_jax.specification.seasonal_terms import may_fall
from smss_jax.tracing.recording import TRACING_LOCK

_ORDINARY = 1e100
"""A series with larger values, or with a range below the inverse of this, is left to the checks
of a single search. So is one whose range is lost in the rounding of its values."""
_RESOLVED = 1e-9

_SPARE = 24
"""Values beyond the model's columns that a series with gaps must keep to share a template. With so
many, it allows the same calendar effects as one without gaps, and the same sampler."""

_WELL_APART = 1e-6
"""The least eigenvalue of the columns' correlations at which gaps confound none of them."""

_AT_ONCE = 2**23
"""About the most numbers of the designs that are checked for that together."""

_KEPT_PLANS = 128
"""A cohort keeps so many for its later batches, as for series that end at different times."""

_ANY_SEED = 2**64
"""It stands for a series' seed in a note, and is larger than any."""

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


class Plan:
    """The searches of the series that are observed at the same times as a task's made-up one.

    Args:
        task: With values that stand for those of all its series.
        shown: The holidays and recurring days that `auto` finds in them.

    Attributes:
        task: With any choices of `auto` that precede a fit.
        template: That of its first fit.
        weighs_breaks: Whether a check is to decide on a search for breaks.
        chooses_scale: Whether each series' values choose its scale.
        transform: The scale of all its series, if they do not.
    """

    def __init__(self, task: Task, shown: Mapping[str, Any] = {}) -> None:
        self._given = None if task.given is None else task.for_auto()
        # The template records the same warnings, as rows of the table.
        with TRACING_LOCK, warnings.catch_warnings(action="ignore", category=UserWarning):
            self._chosen = {} if self._given is None else choices(self._given, shown)
        self.weighs_breaks = self._given is not None and not settles_breaks(self._given)
        self.task = task.changed(**self._chosen)
        given = self.task.request.arguments
        self.chooses_scale = chooses_scale(given)
        self.transform = LEVELS if self.chooses_scale else read_transform(given)
        self._in_levels = self.task.changed(log=False, power=None, shift=0.0)
        self.template = Template(self._in_levels)

    @cached_property
    def _with_breaks(self) -> Template:
        return Template(self._in_levels.changed(breaks=True))

    @cached_property
    def _seasons(self) -> np.ndarray:
        request = self._in_levels.request
        return values_and_seasons(request.arguments, request.calendar)[1]

    def template_for(self, request: Request) -> Template:
        """Return the template of a fit with breaks, or without, as a request has them."""
        return (
            self._with_breaks if self.weighs_breaks and request.arguments.breaks else self.template
        )

    @property
    def is_faster_alone(self) -> bool:
        """Whether a CPU has a faster likelihood for such a series than a batch has."""
        system = self.template.model.traced.system
        return not has_sweeps(system.layout) and has_tables(system, self.template.origin)

    def scales(self, values: np.ndarray) -> Scales:
        """Return the scales on which some series are to be fitted."""
        if self.chooses_scale:
            return best_scales(values, self._seasons)
        transforms = Transform(*(np.full(len(values), field) for field in self.transform))
        return Scales(transforms, np.zeros((len(values), 0)))

    def choice_notes(self, seeds: np.ndarray, breaks: bool) -> list[str] | None:
        """Return for each of these seeds the note on what `auto` chose, if it was asked to."""
        if self._given is None:
            return None
        chosen = self._chosen | ({"breaks": breaks} if self.weighs_breaks else {})
        note = choice_note(with_run(self._given, chosen), chosen)
        before, _, after = note.rpartition(str(_ANY_SEED))
        return [f"{before}{seed}{after}" for seed in seeds.tolist()]

    def tolerates(self, seen: np.ndarray, timeline: Timeline) -> np.ndarray:
        """Say which series' further gaps change nothing of the model but the numbers of a batch.

        They must leave every note, warning and choice as it is. The priors of regressors are in
        units of the observed rows, so with those no gap is tolerated.
        """
        system, grid, times = self.template.system, timeline.grid, np.arange(seen.shape[1])
        design, covered = system.matrices.design[0, : len(times)], system.seen[0, : len(times)]
        steps = np.diff(seen_first(np.where(seen, times, np.nan)))
        fine = ~(steps > LONG_GAP).any(1) & (seen.sum(1) >= design.shape[1] + _SPARE)
        fine &= self.task.request.arguments.regressors is None
        if shape := grid.week_shape:
            # A slot of the week or the year that is never observed may count as closed.
            first, last = np.flatnonzero(covered)[[0, -1]]
            slots = grid.slots(grid.labels)[0] % np.prod(shape)
            filled, (rows, at) = np.zeros((len(seen), np.prod(shape)), bool), np.nonzero(seen)
            filled[rows, slots[at]] = True
            fine &= filled[:, slots[first : last + 1]].all(1)
        unit = design / np.linalg.norm(design[covered], axis=0).clip(1e-300)
        for some in np.array_split(np.flatnonzero(fine), fine.sum() * unit.size // _AT_ONCE + 1):
            fine[some] = np.linalg.eigvalsh((unit.T * seen[some, None]) @ unit)[:, 0] > _WELL_APART
        return fine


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
            return Plan(self.task.of(self.series(values), _ANY_SEED), dict(shown))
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
