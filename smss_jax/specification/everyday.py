"""The parts that `auto` adds for series that are weekly or finer.

Months and quarters average out what passes within weeks. Finer series show it: a cold spell, a wave
of influenza, a strike, a day with an odd shape. Without parts that fade, each would be read as a
lasting change, and bend the forecast.
"""

import math
from typing import Any

import numpy as np

from smss_jax.calendars.clock import DAY
from smss_jax.calendars.grid import Grid
from smss_jax.model.priors.improper import Fractional
from smss_jax.specification.arguments import SearchArguments
from smss_jax.specification.seasonal_terms import LONGEST_DUMMY
from smss_jax.tracing.reader import TracedModel

_FEWEST_VALUES = 50
"""Fewer cannot tell swings that pass from a level that varies."""

_FEWEST_STEPS, _FEWEST_CYCLES = 4, 7
"""A day has a shape from so many steps on, and so many days or cycles show what is usual."""


def is_fine(grid: Grid) -> bool:
    """Say whether a grid's steps are a week or less."""
    return grid.unit == "microsecond" or (grid.unit == "day" and grid.step <= 7)


def everyday_parts(given: SearchArguments, grid: Grid) -> dict[str, bool]:
    """Return the arguments that add those parts, for a search of a series on this grid."""
    period = grid.periods if isinstance(given.period, str) else given.period
    periods = np.ravel(() if period is None else period).astype(float)
    # Without dates, a long period is the only sign of fine steps.
    fine = is_fine(grid) if grid.dated else periods.max(initial=0) > LONGEST_DUMMY
    normal = given.family == "gaussian" and not isinstance(given.slab, Fractional)
    if not (fine and normal and len(grid.labels) >= _FEWEST_VALUES):
        return {}
    parts = {"stationary": not (given.autoregressive or given.cycle is not None), "outliers": True}
    parts["noise_by_size"] = len(grid.labels) >= _FEWEST_CYCLES * periods.min(initial=np.inf)
    if grid.unit == "microsecond" and grid.week_shape and DAY // grid.step >= _FEWEST_STEPS:
        days = len(np.unique(grid.day_ranges()[0]))
        parts |= {"passing": bool(len(periods)), "unusual_days": days >= _FEWEST_CYCLES}
    return {name: True for name, wanted in parts.items() if wanted}


def without_smooth_walks(traced: TracedModel) -> dict[str, Any]:
    """Return the arguments that fix the slope, and the pattern of every period but the shortest.

    A walk in either would follow a smooth swing, such as a warm spell. That fits the next step
    well, and then carries the swing on for days.
    """
    falls = any(
        part.name == "seasonal" and part.initial and part.initial.traits.falls
        for part in traced.layout.parts
    )
    periods = traced.record.components["seasonal"].definition.labels["varies"] if falls else None
    by_length = sorted(map(str, periods or ()), key=lambda x: math.prod(map(float, x.split("x"))))
    held = {f"seasonal_varies[{period}]": 0 for period in by_length[1:]}
    return {"trend": "drift"} | ({"hold": held} if held else {})
