"""Counts that open with zeros because the item was not yet on sale."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from smss_jax.calendars.seasons import Seasons
from smss_jax.inputs.series import Observed
from smss_jax.specification.arguments import SearchArguments
from smss_jax.specification.observations import Likelihood
from smss_jax.specification.search_terms import read_event

_START_SURPRISE = 20.0
"""Opening zeros are the time before a start if their chance is below exp(-20). The level's walk
follows any milder rise, and there the zeros rightly say that the rate may be low again."""

_FEWEST_AFTER_START = 3
"""Fewer values may be one lump, and say too little of the dispersion."""


def zeros_before_start(counts: np.ndarray, exposure: np.ndarray | float = 1.0) -> int:
    """Return the position of the first positive count if the series only begins there, or else 0.

    At a steady rate, each event falls after the opening zeros with the later times' share of the
    exposure. Events that come in lumps count as fewer: as many as would give a Poisson the same
    chance of a zero.
    """
    first, seen = int((counts > 0).argmax()), ~np.isnan(counts)
    later = counts[first:][seen[first:]]
    if not first or len(later) < _FEWEST_AFTER_START or not np.isfinite(later).all():
        return 0
    exposure = np.where(seen, exposure, 0)
    # The chance of a zero is that of a negative binomial with these moments, or the share seen.
    excess = max(later.var(ddof=1) / max(later.mean(), 1e-9) - 1, 1e-9)
    log_zero = -later.mean() * np.log1p(excess) / excess
    if not later.all():
        log_zero = max(log_zero, np.log(np.mean(later == 0)))
    with np.errstate(divide="ignore", invalid="ignore"):
        surprise = len(later) * log_zero * np.log(exposure[first:].sum() / exposure.sum())
    return first if surprise > _START_SURPRISE else 0


def from_start(likelihood: Likelihood, interventions: Any, notes: list[str]) -> Likelihood:
    """Return the likelihood with gaps for the zeros before a new item's start, and note them.

    No walk on the log scale leads from nothing to steady sales, short of steps so large that they
    ruin the forecast. The zeros stay if one of the user's `interventions` may be the start.
    """
    series = likelihood.series
    start = zeros_before_start(series.values, likelihood.size)
    events = interventions.items() if isinstance(interventions, Mapping) else ()
    if not start or any(read_event(*event, series.grid).at <= start for event in events):
        return likelihood
    notes.append(
        f"The series begins at {series.grid.labels[[start]].astype(str)[0]}. The zeros before are "
        "far too many for its later counts, so they count as missing."
    )
    # Anything else there is left for the family to refuse.
    before = (np.arange(len(series.values)) < start) & (series.values == 0)
    return replace(
        likelihood, series=series._replace(values=np.where(before, np.nan, series.values))
    )


def seen_twice(cycles: Sequence[Seasons], series: Observed) -> list[Seasons]:
    """Return the cycles that fit twice between the first observed value and the last."""
    span = np.ptp(np.flatnonzero(series.seen)) + 1
    return [cycle for cycle in cycles if span >= 2 * cycle.length]


def cycles_since_start(
    cycles: list[Seasons], series: Observed, given: SearchArguments, notes: list[str]
) -> list[Seasons]:
    """Return the cycles to search in a series that began late: the user's, or those seen twice."""
    named = "seasonal" in str((given.keep, given.hold, given.model_prior))
    if named or given.num_harmonics is not None or not isinstance(given.period, str):
        return cycles
    # Passing changes of shape need a pattern.
    kept = seen_twice(cycles, series) or (cycles[:1] if given.passing else [])
    if left := [cycle.name for cycle in cycles if not any(cycle is each for each in kept)]:
        notes.append(
            f"Since it began, the series is too short for a pattern of period {' or '.join(left)}."
        )
    return kept
