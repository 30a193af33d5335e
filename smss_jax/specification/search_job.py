"""The job of a search, from its arguments."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from smss_jax.calendars import notes as calendar_notes
from smss_jax.calendars.conventions import Calendar
from smss_jax.calendars.grid import Grid
from smss_jax.calendars.seasons import Seasons, seasons_of
from smss_jax.inputs.series import Observed, check_observed
from smss_jax.specification import search_terms
from smss_jax.specification.arguments import SearchArguments
from smss_jax.specification.calendar_terms import holiday_terms
from smss_jax.specification.closed_times import Closure, closure_of, open_seasons
from smss_jax.specification.count_priors import count_terms, has_count_priors
from smss_jax.specification.drift_terms import slope_proof, with_drifts
from smss_jax.specification.job import Job
from smss_jax.specification.new_items import cycles_since_start, from_start
from smss_jax.specification.noise_profile import NoiseSeasons, with_noise_by_size
from smss_jax.specification.observations import (
    Likelihood,
    on_scale,
    read_likelihood,
    read_transform,
)
from smss_jax.specification.overdispersion import overdispersion_terms
from smss_jax.specification.planned import Plans
from smss_jax.specification.search_model import search_model
from smss_jax.specification.search_terms import Term
from smss_jax.specification.seasonal_terms import automatic_periods, may_fall, seasonal_terms
from smss_jax.specification.window import Window


def periods_of(given: SearchArguments, whole: Observed, notes: list[str]) -> tuple[Any, Any]:
    """Return the periods and their seasons' durations, chosen once from the whole series."""
    period, duration = given.period, given.season_duration
    automatic = isinstance(period, str) and period == "auto"
    if duration is not None and (automatic or period is None):
        raise ValueError("season_duration needs a period, as in period=7, season_duration=24.")
    if automatic:
        period, duration = automatic_periods(whole, may_fall(given), notes)
        return period or None, duration
    return period, duration


def _cycles(given: SearchArguments, whole: Observed, grid: Grid, notes: list[str]) -> list[Seasons]:
    """Return the seasons of those periods, on a grid that may go beyond the series."""
    period, duration = periods_of(given, whole, notes)
    return (
        [] if period is None else seasons_of("seasonal", len(grid.labels), period, duration, grid)
    )


def _open_likelihood(
    given: SearchArguments, calendar: Calendar
) -> tuple[Likelihood, Closure | None]:
    """Return the series' likelihood on its scale, with gaps at any closed times, and those."""
    if given.closed not in (False, True):
        raise ValueError(f"closed must be True or False, not {given.closed!r}.")
    transform = read_transform(given)
    whole = read_likelihood(given, partial(calendar.timeline, dated_at=given.dated_at))
    series, closure = whole.series, None
    if given.closed and whole.categories is not None:
        raise ValueError("closed does not apply to categories. Leave it out.")
    if given.closed and (closure := closure_of(series.values, series.grid, given.period)):
        check_observed(series := closure.applied(series), whole.has_noise)
    return on_scale(replace(whole, series=series), transform), closure


def values_and_seasons(given: SearchArguments, calendar: Calendar) -> tuple[np.ndarray, np.ndarray]:
    """Return the series on its grid, and the number of each time's season.

    The seasons are those of the longest cycle that is seen three times, or else of the shortest.
    """
    series = _open_likelihood(given, calendar)[0].series
    n, cycles = len(series.values), _cycles(given, series, series.grid, [])
    if not (cycles := sorted(cycles, key=lambda cycle: (cycle.length, cycle.period))):
        return series.values, np.zeros(n, int)
    repeated = [cycle for cycle in cycles if 3 * cycle.length <= n and cycle.duration == 1]
    cycle = repeated[-1] if repeated else cycles[0]
    return series.values, (cycle.counts % cycle.period).astype(int)


def noise_seasons(given: SearchArguments, calendar: Calendar, steps: int) -> NoiseSeasons:
    """Return those of `noise_by_size` for a series and `steps` more times."""
    likelihood, closure = _open_likelihood(given, calendar)
    series = likelihood.series
    grid = series.grid.extended(steps) if steps else series.grid
    cycles = _cycles(given, series, grid, [])
    if closure:
        cycles = open_seasons(cycles, closure.times(grid), len(series.values))
    return NoiseSeasons.of(grid, cycles)


def search_job(given: SearchArguments, window: Window, further: Sequence[Term] = ()) -> Job:
    """Return the job of a call of `search` over a window of times, with any `further` terms."""
    whole, closure = _open_likelihood(given, window.calendar)
    windowed, frame = window.apply(whole, given.regressors)
    notes, counts = list[str](), has_count_priors(given, whole)
    likelihood = from_start(windowed, given.interventions, notes) if counts else windowed
    series = likelihood.series
    n, grid = len(series.values), series.grid
    plans = Plans(given, series, window.future)
    frame = None if frame is None else plans.held(frame)
    cycles = _cycles(given, whole.series, grid, notes)
    shut = closure.times(grid) if closure else None
    cycles = cycles if shut is None else open_seasons(cycles, shut, len(whole.series.values))
    if likelihood is not windowed:
        cycles = cycles_since_start(cycles, series, given, notes)
        # Before its start an item is as good as closed, and results give 0 there.
        shut = (np.arange(n) < series.seen.argmax()) | (False if shut is None else shut)
    outliers = search_terms.outlier_terms(series, given.outliers, given.unusual_days)
    breaks = search_terms.break_terms(
        series,
        given.breaks,
        given.max_events,
        cycles,
        frame,
        given.edition,
        pulses=not given.outliers,
        slope_proof=slope_proof(grid) if given.past_drift else 0,
    )
    slope = given.trend, given.damping, given.slope_width
    trend = search_terms.trend_terms(n, *slope, calm=bool(breaks) and not likelihood.has_noise)
    seasonal = seasonal_terms(series, cycles, given, notes)
    calendar = [
        *search_terms.day_count_terms(grid, given.trading_days, given.leap_year),
        *holiday_terms(given, likelihood, window.calendar, plans, notes),
    ]
    events = search_terms.intervention_terms(grid, given.interventions, plans)
    terms = [
        *with_drifts(trend, series, given),
        *seasonal,
        *calendar,
        *search_terms.stationary_terms(n, given.stationary, given.autoregressive, given.cycle),
        *overdispersion_terms(likelihood, given.overdispersion),
        *events,
        *search_terms.regression_terms(series, frame),
        *further,
        *outliers,
        *breaks,
    ]
    if counts:
        terms = count_terms(terms, given, likelihood, cycles)
    if (calendar or events) and given.dated_at is None:
        notes += calendar_notes.dating(grid)
    closed = None
    notes += [closure.note(grid)] if closure else []
    if seasonal:
        seen = np.pad(whole.series.seen, (0, series.ahead))
        if shut is not None:
            seen |= shut & (np.arange(n) < n - series.ahead)
        closed, said = calendar_notes.never_observed(grid, seen)
        notes += said
    if given.noise_by_size:
        likelihood = with_noise_by_size(likelihood, cycles, notes)
    priors = given.slab, given.keep, given.model_prior, given.hold or {}
    model = search_model(terms, likelihood, *priors)
    job = likelihood.job(model, *notes)
    return replace(job, closed=closed, shut=shut, plain=model.plain, planned=plans.effect())
