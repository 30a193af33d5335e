"""Outliers and breaks at unknown times, in unknown number."""

import numbers
from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array

from smss_jax._jax import Values, as_float, is_traced, namespace
from smss_jax.calendars.conventions import model_grid
from smss_jax.calendars.grid import LONGEST_FULL_PERIOD
from smss_jax.calendars.indexes import DatedAt
from smss_jax.calendars.seasons import Seasons, seasons_of
from smss_jax.gaussian.event_shapes import EventShapes
from smss_jax.model.components.general import Breaks, Definition, declare, length
from smss_jax.model.components.matrices import empty_matrices
from smss_jax.model.components.plates import emit, platable
from smss_jax.model.distributions import Improper, Slab
from smss_jax.model.priors.coefficients import sample_site
from smss_jax.model.priors.events import (
    SIZE_DF,
    EventPrior,
    Places,
    candidates_of,
    log_crowding,
    sized_by,
)

SHARES = {
    "pulse": 0.25,
    "transient": 0.15,
    "level": 0.4,
    "slope": 0.2,
    "seasonal": 0.02,
    "coefficient": 0.5,
}
"""The kinds of event, and how many of each a series is expected to have."""

TRANSIENT_DECAY = 0.7
"""That of X-13's temporary change in monthly series."""

SLOTS = 40


class _Kind(NamedTuple):
    """One column of candidates: an event of one form at each time."""

    kind: str
    label: Hashable
    """Which season, harmonic or regressor it changes, if its kind has several."""
    regressors: Values
    source: Values = 0
    """Which of the `regressors` an event at each time multiplies."""
    decay: float = 1.0
    ramp: float = 0.0
    width: Values = 1.0
    cycle: float = 0.0


def _seasonal_kinds(cycles: Sequence[Seasons]) -> list[_Kind]:
    """Return the changes of a pattern: in one season of a short cycle, and in its longest waves."""
    found = []
    for cycle in cycles:
        period, short = cycle.period, cycle.period % 1 == 0 and cycle.period <= LONGEST_FULL_PERIOD
        prefix = f"{cycle.name}: " * (len(cycles) > 1)
        kind = partial(_Kind, "seasonal", cycle=float(cycle.length))
        if short:
            # This is X-13's seasonal outlier. The other seasons make up for it.
            season = cycle.counts % int(period)
            dummies = np.eye(int(period))[season] - 1 / period
            found.append(kind(f"{prefix}one season", dummies, season))
        for harmonic in range(1, 1 + (period > 4) + (not short and period > 4)):
            angle = 2 * np.pi * harmonic * (cycle.phases[:, None] + 1) / period
            for wave in (np.cos, np.sin):
                found.append(kind(f"{prefix}{wave.__name__} {harmonic}", wave(angle)))
    return found


def _coefficient_kinds(name: str, regressors: Any, allowed: Values) -> list[_Kind]:
    """Return the jump of each coefficient, in units that suit its regressor."""
    labels = None
    if isinstance(regressors, pd.Series | pd.DataFrame):
        frame = pd.DataFrame(regressors)
        labels, regressors = list(frame.columns), frame.to_numpy(float, na_value=np.nan)
    values = as_float(regressors)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or len(values) != len(allowed):
        raise ValueError(f"The regressors of '{name}' need a row for each of {len(allowed)} times.")
    if not (is_traced(values) or np.isfinite(values).all()):
        raise ValueError(f"The regressors of '{name}' must be finite. Only the series has gaps.")
    xp = namespace(values, allowed)
    sizes = xp.sqrt(allowed @ values**2 / allowed.sum())
    # A jump shows in every later value, so a small one matters.
    widths = 0.5 / xp.where(sizes > 0, sizes, 1)
    return [
        _Kind("coefficient", label, values[:, [j]], width=widths[j])
        for j, label in enumerate(labels or range(values.shape[1]))
    ]


def _chosen(name: str, kinds: Any, possible: list[_Kind]) -> list[_Kind]:
    """Return the columns of the kinds that are asked for; for None, all."""
    if kinds is None:
        return possible
    kinds = [kinds] if isinstance(kinds, str) else kinds
    if not (isinstance(kinds, Collection) and len(kinds) and all(k in [*SHARES] for k in kinds)):
        raise ValueError(f"The kinds of '{name}' must be some of {list(SHARES)}, not {kinds!r}.")
    for kind, needed in (("seasonal", "a period"), ("coefficient", "regressors")):
        if kind in kinds and not any(each.kind == kind for each in possible):
            raise ValueError(f"Events of the kind {kind!r} need {needed}, and '{name}' has none.")
    return [each for each in possible if each.kind in kinds]


def _has_been_seen(events: Breaks, allowed: Values) -> Values:
    """Say for each time and kind whether what it changes has been seen before.

    A pattern takes a whole cycle, and a coefficient a time at which its regressor is not zero.
    Until then a change would only stand in for the pattern or the coefficient itself.
    """
    xp = namespace(allowed, events.shapes)
    acts = allowed[..., None] & (events.shapes.regressors[:, events.shapes.source[0]] != 0)
    has_acted = (acts.cumsum(-2) > acts) | np.not_equal(events.kinds, "coefficient")
    age = xp.cumsum(allowed.cumsum(-1) > 0, -1) - 1
    return has_acted & (age[..., None] >= np.floor(events.cycles))


def _rates(events: Breaks, allowed: Values, frequency: float) -> Values:
    """Return the prior's `log_rates`, for the times that are `allowed` along a last axis."""
    kinds, shapes = events.kinds, events.shapes
    xp, first = namespace(allowed, shapes), shapes.source[0]
    shares = np.array([SHARES[kind] / kinds.count(kind) for kind in kinds])
    # A lasting change at the first time, or of the slope at the second, is only an initial value.
    barred = (shapes.decay[first] == 1) + shapes.ramp[first]
    possible = allowed[..., None] & (allowed.cumsum(-1)[..., None] > barred)
    possible &= _has_been_seen(events, allowed) if events.waits else True
    remaining = xp.flip(xp.flip(allowed, -1).cumsum(-1), -1)
    possible &= remaining[..., None] >= events.slope_proof * shapes.ramp[first]
    return xp.where(
        possible, xp.log(frequency * shares / allowed.sum(-1)[..., None, None]), -np.inf
    )


def _describe(
    kinds: list[_Kind], allowed: Values, frequency: float, slots: int, size: Any, **rules: Any
) -> Breaks:
    """Join the columns of candidates, and give each candidate its prior rate."""
    xp, n = namespace(kinds, allowed), len(allowed)
    counts = [each.regressors.shape[1] for each in kinds]
    firsts = np.cumsum([0, *counts[:-1]])
    shapes = EventShapes(
        xp.hstack([each.regressors for each in kinds]),
        np.repeat([each.decay for each in kinds], counts),
        np.repeat([each.ramp for each in kinds], counts),
        firsts + np.column_stack([np.broadcast_to(each.source, n) for each in kinds]),
    )
    widths = xp.stack([as_float(each.width) for each in kinds])
    prior = EventPrior(None, log_crowding(slots, allowed.sum()), widths, size)
    names, labels, cycles = zip(*((k.kind, k.label, k.cycle) for k in kinds), strict=True)
    events = Breaks(names, labels, cycles, shapes, prior, **rules)
    return events._replace(prior=prior._replace(log_rates=_rates(events, allowed, frequency)))


def default_priors(breaks: Breaks, values: np.ndarray, length: int) -> EventPrior:
    """Return the default prior of these events for normal series with the axes (series, time).

    Every field gets a first axis of series. The times are filled up with gaps to this `length`.
    """
    seen = np.pad(~np.isnan(values), ((0, 0), (0, length - values.shape[1])))
    prior = sized_by(values, breaks.prior, breaks.kinds)
    return prior._replace(
        log_rates=_rates(breaks, seen, 1.0),
        log_crowding=log_crowding(len(prior.log_crowding) - 1, seen.sum(1, keepdims=True)),
    )


def _trend_kinds(n: int, pulses: bool) -> list[_Kind]:
    """Return the kinds of event that any series can have; single values only if `pulses`."""
    ones = np.ones((n, 1))
    return [
        *[_Kind("pulse", None, ones, decay=0.0)] * pulses,
        _Kind("transient", None, ones, decay=TRANSIENT_DECAY),
        _Kind("level", None, ones),
        _Kind("slope", None, ones, ramp=1.0, width=0.1),
    ]


def usual_events(allowed: np.ndarray) -> Breaks:
    """Return those kinds under the default prior, for a check of a model that has no breaks."""
    return _describe(_trend_kinds(len(allowed), pulses=True), allowed, 1.0, 1, None)


@platable("size", "regressors", "allowed")
def event_component(
    name: str,
    n: int,
    *,
    kinds: Any = None,
    size: Values = None,
    cycles: Sequence[Seasons] = (),
    regressors: Any = None,
    allowed: Values = None,
    frequency: float = 1.0,
    max_events: int = SLOTS,
    pulses: bool = True,
    widths: Mapping[str, float] = {},
    waits: bool = True,
    slope_proof: int = 0,
) -> Array:
    """Make the component of `breaks`, for cycles that have been laid over the series.

    Without `pulses`, that kind is there only if `kinds` names it. `widths` gives some kinds another
    scale, as a multiple of `size`. `waits` and `slope_proof` are those of `Breaks`.
    """
    if not (isinstance(max_events, numbers.Integral) and 1 <= max_events <= 1000):
        raise ValueError(f"max_events must be a whole number from 1 to 1000, not {max_events!r}.")
    if not (isinstance(frequency, numbers.Real) and 0 < frequency < np.inf):
        raise ValueError(f"The frequency of '{name}' must be a positive number, not {frequency!r}.")
    size = None if size is None else as_float(size)
    if size is not None and (size.ndim or not (is_traced(size) or 0 < size < np.inf)):
        raise ValueError(f"The size of '{name}' must be one positive number, not {size}.")
    allowed = np.ones(n, bool) if allowed is None else namespace(allowed).asarray(allowed)
    if allowed.shape != (n,) or allowed.dtype != bool or not (is_traced(allowed) or allowed.any()):
        raise ValueError(f"'{name}' needs `allowed` as {n} truth values, and some that are true.")
    possible = [
        *_trend_kinds(n, pulses or kinds is not None),
        *_seasonal_kinds(cycles),
        *([] if regressors is None else _coefficient_kinds(name, regressors, allowed)),
    ]
    possible = [each._replace(width=widths.get(each.kind, each.width)) for each in possible]
    slots = int(max_events)
    rules = {"waits": waits, "slope_proof": slope_proof}
    own = _describe(_chosen(name, kinds, possible), allowed, float(frequency), slots, size, **rules)
    count = sample_site(name, "count", dist.Categorical(logits=own.prior.count_logits))
    places = sample_site(name, "events", Places(own.prior.log_rates, count, slots))
    candidates = candidates_of(places, len(own.kinds))
    used, blocks = candidates >= 0, (1,) * slots
    law: dist.Distribution = Improper(used, blocks, (slots,))
    if size is not None:
        scales = namespace(own.prior, candidates).asarray(own.prior.scales)
        law = Slab(used, blocks, scales[candidates % len(own.kinds)], SIZE_DF)
    sizes = sample_site(name, "sizes", law)
    if declare(Definition(empty_matrices(np.zeros((n, 0))), breaks=own)):
        return emit(name, None)
    return emit(name, jnp.asarray(sizes) @ own.shapes.columns(candidates))


@platable("size", "regressors", "allowed")
def breaks(
    name: str,
    n: int,
    *,
    kinds: str | Collection[str] | None = None,
    size: float | None = None,
    period: float | Sequence[float] | None = None,
    regressors: Any = None,
    allowed: Values = None,
    frequency: float = 1.0,
    max_events: int = SLOTS,
    season_duration: float | Sequence[float] | None = None,
    dates: Any = None,
    dated_at: DatedAt = None,
) -> Array:
    """Model outliers and breaks whose number, times, kinds and sizes are unknown.

    It makes the sites `name_count`; `name_events`, with the position and the number of the kind of
    each event in order of time, and -1 in the other slots; and `name_sizes`. `Result.breaks` reads
    them. A linear predictor can have one such component.

    Args:
        name: The component's name.
        n: The length of the series.
        kinds: Some of "pulse", which touches one time; "transient", which fades by 0.7 a step;
            "level", a lasting shift; "slope", which grows by its size at each step; "seasonal", a
            lasting change of the pattern; and "coefficient", a jump in a regressor's effect. None
            is the first four, and the last two if there is a `period` or there are `regressors`.
            Those two can happen only after a whole cycle, or a regressor that is not zero.
        size: The scale of an event's size, which is Student t with 3 degrees of freedom; a slope
            has a tenth of it. None takes eight robust standard deviations of the series' noise,
            and then the model cannot be simulated from.
        period: The seasonal period, or several, for events of the kind "seasonal".
        regressors: A DataFrame or an array, for events of the kind "coefficient". If they are
            those of a `regression`, its `coefficients` and `verdicts` count the jumps.
        allowed: For each time, whether an event may begin then; by default always.
        frequency: A multiple of the prior rate of events. At 1, a series is expected to have about
            one of the first four kinds, whatever its length.
        max_events: The most events that there is room for. A warning says if they are too few.
        season_duration: For each period, how many steps one of its seasons lasts.
        dates: The series' dates, by which the seasons follow the local clock, as for `seasonal`.
        dated_at: Whether a date is the "start" or the "end" of its period, as for `search`.

    Returns:
        Its contribution to the linear predictor at each time.

    Examples:
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        ...     shifts = smss.breaks("breaks", 50, kinds=["pulse", "level"], size=2.0)
        >>> list(sites)
        ['breaks_count', 'breaks_events', 'breaks_sizes', 'breaks']
    """
    n, grid = length(name, n), None if dates is None else model_grid(name, dates, dated_at)
    return event_component(
        name,
        n,
        kinds=kinds,
        size=size,
        cycles=() if period is None else seasons_of(name, n, period, season_duration, grid),
        regressors=regressors,
        allowed=allowed,
        frequency=frequency,
        max_events=max_events,
    )
