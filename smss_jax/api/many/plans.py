"""The fits that some series share, with what `auto` chooses for them beforehand."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from smss_jax._jax.cached import cached_property
from smss_jax._jax.order import seen_first
from smss_jax.api.auto import (
    choice_note,
    choices,
    settles_breaks,
    with_run,
)
from smss_jax.api.many.task import Task
from smss_jax.api.many.templates import Template
from smss_jax.calendars.notes import LONG_GAP
from smss_jax.calendars.timeline import Timeline
from smss_jax.inference.independence.likelihoods import has_tables
from smss_jax.inference.independence.sweep import has_sweeps
from smss_jax.inference.scales import Scales, best_scales, chooses_scale
from smss_jax.model.transform import LEVELS, Transform
from smss_jax.specification.observations import read_transform
from smss_jax.specification.request import Request
from smss_jax.specification.search_job import values_and_seasons
from smss_jax.tracing.recording import TRACING_LOCK

_SPARE = 24
"""Values beyond the model's columns that a series with gaps must keep to share a template. With so
many, it allows the same calendar effects as one without gaps, and the same sampler."""

_WELL_APART = 1e-6
"""The least eigenvalue of the columns' correlations at which gaps confound none of them."""

_AT_ONCE = 2**23
"""About the most numbers of the designs that are checked for that together."""

ANY_SEED = 2**64
"""It stands for a series' seed in a note, and is larger than any."""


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
        before, _, after = note.rpartition(str(ANY_SEED))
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
