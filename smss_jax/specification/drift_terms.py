"""A drift that can end, and the size of a drift for each step of weeks, days and hours."""

from functools import partial

import numpy as np

from smss_jax.calendars.clock import DAY
from smss_jax.calendars.grid import Grid
from smss_jax.inputs.series import Observed
from smss_jax.model.components.general import component
from smss_jax.specification.arguments import SearchArguments
from smss_jax.specification.search_terms import Term

_ENDS, _TAPER = (0.25, 0.5, 0.75), 0.25
"""The shares of the sample about which the parts of a past drift end, and the share over which each
dies down. Later ends would leave the lasting drift to the last few values, a poor guide."""

_PROBABILITY, _WIDTH = 0.1, 0.5
"""The prior probability of a past drift, and each part's slab as a share of the lasting drift's.
Growth that has visibly ended overcomes both, and larger ones cost accuracy on steady series."""

_FINE_PROBABILITY = 0.2
"""That of a slope in normal data finer than months. What looks like one there is mostly a
slow swing, or the part of a year's pattern that a short sample shows."""

_SLOPE_PROOF = 10

_WALK_BESIDE_SWINGS = 0.25
"""The prior probability that the level varies, beside a steady drift and passing swings."""

_MONTH = 365.25 / 12


def _per_month(grid: Grid) -> float:
    """Return how many steps a month has, or 1 if steps are longer or have no dates."""
    days = {"day": grid.step, "microsecond": grid.step / DAY}.get(grid.unit, _MONTH)
    return max(_MONTH / days, 1.0)


def slope_proof(grid: Grid) -> int:
    """Return how many values a break in the slope needs beside a past drift, to show that it lasts.

    A younger one is left to parts that fade. Carried on for good, it is mostly a mistake. Finer
    steps need more, since a swing that passes spans more of them.
    """
    return round(_SLOPE_PROOF * np.sqrt(_per_month(grid)))


def with_drifts(trend: list[Term], series: Observed, given: SearchArguments) -> list[Term]:
    """Return the level and the slope with slabs that suit the steps, and then any past drift.

    The past drift is a sum of ramps that level off at the `_ENDS`, under one indicator. It adds
    nothing to a forecast's growth, so the slope's own drift is the part that lasts. The ends follow
    the last value that the model sees, and so a backtest has those of a fit at its origin.
    """
    if given.past_drift not in (False, True):
        raise ValueError(f"past_drift must be True or False, not {given.past_drift!r}.")
    level, slope = trend
    if given.trend != "linear" and given.edition >= 3:
        # The slab was chosen for months. Over k steps a drift grows with k, and the wandering of
        # the level, from which it must be told apart, with the root of k.
        steps = _per_month(series.grid)
        probability = _FINE_PROBABILITY if steps > 1 and given.family == "gaussian" else None
        slope = slope._replace(width=slope.width / np.sqrt(steps), probability=probability)
    if given.trend == "drift" and given.stationary:
        # A walk can mimic swings that pass, and then forecasts as if they lasted. So it has a slab
        # that suits the steps, and needs more evidence than they do.
        width = level.width / np.sqrt(_per_month(series.grid))
        level = level._replace(width=width, probability=_WALK_BESIDE_SWINGS)
    if not given.past_drift:
        return [level, slope]
    n, (first, last) = len(series.values), np.flatnonzero(series.seen)[[0, -1]]
    shares = (np.arange(1, n + 1)[:, None] - first) / (last + 1 - first)
    ramps = (0.5 + (_ENDS - shares) / _TAPER).clip(0, 1).cumsum(0)
    make = partial(component, n=n, loadings=ramps, scale=None, labels=_ENDS)
    past = Term("past_drift", make, ("initial",), _WIDTH * slope.width, probability=_PROBABILITY)
    return [level, slope, past]
