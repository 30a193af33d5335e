"""The default priors of a search of counts, under which a forecast has a mean.

A walk with the scale s adds the variance h s^2 to the log rate in h steps, and so multiplies the
mean by exp(h s^2 / 2). Under a normal slab of width w that has an expectation only for h < 1 / w^2.
The data need not come to the rescue: a run of zeros fits the better, the further the log rate may
fall. So each part that adds up over time has a slab under which it moves the log rate by about 1
over the whole sample, and the mean exists as far ahead as the sample is long. A slab is wider only
where the bulk of the counts moves faster than that, as in an epidemic.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from smss_jax.calendars.seasons import Seasons
from smss_jax.specification.arguments import SearchArguments
from smss_jax.specification.intermittent import is_intermittent
from smss_jax.specification.new_items import seen_twice
from smss_jax.specification.observations import Likelihood
from smss_jax.specification.search_terms import SLOPE_WIDTH, Term

_SHORTEST = 48
"""A shorter sample has the slabs of one this long, since it is often forecast beyond its length."""

_LONGEST_LAG = 24
"""Changes over more steps than this would miss the waves of a long series."""

_STATIONARY = 0.3
"""The slab of a stationary part's innovations. They add up only near a unit root."""

_UNKNOWN_RETURN = 0.25
"""What stands for 1 - damping where that is unknown. It errs towards slopes that return slowly."""

_FAINT_SEASON = 0.2
"""The slab of a pattern that the counts say little about, so that a forecast has much of its prior.
The first season is minus the sum of the rest, and has a far wider one."""


class Widths(NamedTuple):
    """The slabs of what adds up over time, on the log scale and for one step."""

    walk: float
    drift: float
    bend: float
    """The innovations of a slope that keeps them."""


def _typical_change(logs: np.ndarray, lag: int) -> float:
    """Return the median size of the changes over so many steps; 0 if gaps leave none."""
    sizes = np.abs(logs[lag:] - logs[:-lag])
    return float(np.nanmedian(sizes)) if np.isfinite(sizes).any() else 0.0


def trend_widths(counts: np.ndarray, exposure: np.ndarray | float = 1.0) -> Widths:
    """Return the slabs that suit some counts, which have NaN in their gaps."""
    with np.errstate(invalid="ignore", divide="ignore"):
        logs = np.log1p(counts) - np.log(exposure)
    logs[np.isinf(logs)] = np.nan
    seen = np.flatnonzero(~np.isnan(logs))
    span = int(np.ptp(seen)) + 1 if len(seen) else 1
    lag = int(np.clip(span // 3, 1, _LONGEST_LAG))
    # Medians pass over a start, an end and rare lumps. The change in one step is mostly noise,
    # which is taken off with a margin for the medians' own error.
    noise = _typical_change(logs, 1) * (1 + 2 / np.sqrt(span))
    shown = max(_typical_change(logs, lag) - noise, 0)
    # In n steps a walk moves by n^(1/2) of its scale, a drift by n and a bend by about n^(3/2).
    powers = np.array([0.5, 1.0, 1.5])
    return Widths(*np.maximum(1 / max(span, _SHORTEST) ** powers, shown / lag**powers).tolist())


def has_count_priors(given: SearchArguments, likelihood: Likelihood) -> bool:
    """Say whether a search has the priors of this module."""
    return likelihood.family.link == "log" and given.slab is None and given.edition >= 3


def count_terms(
    terms: Sequence[Term], given: SearchArguments, likelihood: Likelihood, cycles: Sequence[Seasons]
) -> list[Term]:
    """Return the terms of a search of counts with their slabs."""
    counts = likelihood.series.values
    walk, drift, bend = trend_widths(counts, likelihood.size)
    if given.trend == "semilocal":
        # In the long run, such a slope is a walk whose scale is its own over 1 - damping.
        known = isinstance(given.damping, float) and 0 <= given.damping < 1
        bend = max(bend, walk * (1 - given.damping if known else _UNKNOWN_RETURN))
    bend *= given.slope_width / SLOPE_WIDTH
    faint = len(seen_twice(cycles, likelihood.series)) < len(cycles) or is_intermittent(
        counts, cycles
    )
    # A panel's loading on a common path has the slab of the series' own such path.
    paths = dict.fromkeys(("level", "common_level", "common_seasonal_change"), walk)
    paths |= {
        "common_slope": bend,
        "common_autoregressive": _STATIONARY,
        "common_cycle": _STATIONARY,
    }

    def narrowed(term: Term) -> Term:
        if term.name == "breaks":
            # A dip in a wave is a peak half a cycle later, so zeros must not make one cheaply.
            widths = {"slope": drift, "seasonal": _FAINT_SEASON}
            return term._replace(make=partial(term.make, widths=widths))
        if term.name in ("slope", "past_drift"):
            return term._replace(width=drift, scale_share=bend / drift)
        if term.name in paths:
            return term._replace(width=paths[term.name])
        if term.roles == ("scale",):
            return term._replace(width=_STATIONARY)
        if term.name == "seasonal" and faint:
            return term._replace(width=_FAINT_SEASON, scale_share=walk)
        return term._replace(scale_share=walk)

    return [narrowed(term) for term in terms]
