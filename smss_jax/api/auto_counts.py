"""What `auto` chooses for counts and proportions before any fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from smss_jax.calendars.seasons import seasons_of
from smss_jax.inputs.series import read_series, read_sizes
from smss_jax.specification.closed_times import open_values
from smss_jax.specification.intermittent import is_intermittent
from smss_jax.specification.new_items import zeros_before_start

COUNT_FAMILIES = ("poisson", "negative_binomial")

_ABOUT_SEASON = {"period", "seasonal", "season_duration", "num_harmonics", "passing"}
_ABOUT_SEASON |= {"keep", "hold", "model_prior"}
"""The arguments that may speak of the seasonal pattern, which must then be there."""


def intermittent_choices(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the plain model that intermittent counts get, and nothing for any other series.

    So few sales cannot tell a break, a season or a holiday from a lump. Each of those would only
    add its prior to the forecast's mean.
    """
    if given.get("family") not in COUNT_FAMILIES:
        return {}
    series = open_values(read_series(given["y"]), given.get("closed", False), given.get("period"))
    counts, grid = series.values.copy(), series.grid
    counts[: zeros_before_start(counts)] = np.nan
    periods = list(grid.periods)
    cycles = seasons_of("seasonal", len(counts), periods, None, grid) if periods else []
    if not is_intermittent(counts, cycles):
        return {}
    seasonless = cycles and _ABOUT_SEASON.isdisjoint(given)
    chosen: dict[str, Any] = {"period": None} if seasonless else {}
    # Nor can they tell the slope's changes from the level's.
    held = {} if "model_prior" in given else {"hold": {"slope_varies": 0}}
    return chosen | held | {"breaks": False}


def overdispersion_choices(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the argument that gives a proportion noise of its own, if it has several trials."""
    family, trials = given.get("family"), given.get("trials")
    several = family == "multinomial"
    if family == "binomial" and trials is not None:
        several = np.nanmax(read_sizes(trials, read_series(given["y"]), "trials")) > 1
    return {"overdispersion": True} if several else {}
