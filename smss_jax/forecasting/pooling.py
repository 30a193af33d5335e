"""The forecast of a result, which a file of an earlier release may pool from two fits."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from smss_jax.forecasting.projection import project
from smss_jax.forecasting.refits import refit_forecasts
from smss_jax.inference.scales import Chosen, Fit
from smss_jax.posterior.predictive import Predictive

FEWEST_PATHS = 2000
"""A run of `auto` has too few draws for the ends of an interval, so each starts several paths."""


def _projected(fit: Fit, steps: int, rng: np.random.Generator, future: Mapping) -> Predictive:
    """Forecast from one fit, with at least `FEWEST_PATHS` paths."""
    draws = fit.draws
    times = math.ceil(FEWEST_PATHS / math.prod(draws.sample_shape))
    parameters, ends = jax.tree.map(lambda x: x.repeat(times, 1), (draws.parameters, draws.ends))
    return project(fit.model, replace(draws, parameters=parameters, ends=ends), steps, rng, future)


def forecast(
    chosen: Chosen, steps: int, rng: np.random.Generator, future: Mapping[str, Any] = {}
) -> Predictive:
    """Forecast from a fit, pooled with any rival."""
    if not (rival := chosen.rival):
        if chosen.fit.draws.scale_probabilities:
            return _projected(chosen.fit, steps, rng, future)
        return project(*chosen.fit, steps, rng, future)
    own, other = (_projected(each, steps, rng, future) for each in (chosen.fit, rival.fit))
    return own._replace(rival=other, rival_weight=rival.weight)


def past_forecasts(
    chosen: Chosen, spans: Sequence[range], client: Any, options: Mapping[str, Any]
) -> Iterator[Predictive]:
    """Forecast each span of times from the data before it. A pool keeps its weights."""
    found = refit_forecasts(chosen.fit.model.request.changed(**options), spans, client)
    if not (rival := chosen.rival):
        return found
    others = refit_forecasts(rival.fit.model.request.changed(**options), spans, client)
    pairs = zip(found, others, strict=True)
    return (own._replace(rival=other, rival_weight=rival.weight) for own, other in pairs)
