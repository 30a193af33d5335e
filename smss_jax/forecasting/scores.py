"""Score one-step forecasts by refits, for the models that no Kalman filter scores by itself."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.special import logsumexp
from tqdm.auto import tqdm

from smss_jax.compare.one_step import one_step
from smss_jax.forecasting.projection import project, repeated
from smss_jax.forecasting.refits import refit
from smss_jax.inference.labelling import padded
from smss_jax.inference.model import Model
from smss_jax.inference.scores import average_density
from smss_jax.runtime.dispatch import outcomes
from smss_jax.specification.request import Request
from smss_jax.tracing.outcome import read_observed
from smss_jax.tracing.recording import TRACING_LOCK

_FUTURES = 8
"""How many next values of the predictor each draw simulates."""

_FILTERED = 1000


def _draws_before(whole: Model, place: int, remote: bool) -> dict[str, np.ndarray]:
    """Fit the data before a place, and return some of the draws."""
    _, draws = refit(whole, place, remote)
    return padded(draws.spread(_FILTERED, bool(draws.volatility)), whole.traced)


def _simulated_densities(whole: Model, place: int, remote: bool) -> np.ndarray:
    """Fit the data before a place, and return the log density of its value at each draw."""
    (model, draws), traced = refit(whole, place, remote), whole.traced
    value = read_observed(traced.layout.outcome, traced.record)[place : place + 1]
    rng = np.random.default_rng(model.request.options.seed)
    logs = project(model, repeated(draws, _FUTURES), 1, rng, all_terms=True).log_density(value)
    return logsumexp(logs.reshape(*draws.sample_shape, _FUTURES), -1) - np.log(_FUTURES)


def refit_scores(request: Request, places: Sequence[int], client: Any) -> list[tuple[float, float]]:
    """Return the log predictive density of the value at each place, and its error."""
    whole, hidden = Model(request.changed(progress_bar=False)), not request.options.progress_bar

    def at_each_place(function: Callable) -> list[Any]:
        calls = (partial(function, whole, int(place), client is not None) for place in places)
        with contextlib.closing(outcomes(calls, client)) as running:
            shown = tqdm(running, "refitting", len(places), False, disable=hidden)
            return [outcome() for _, outcome in shown]

    if whole.traced.layout.family.uniforms:
        return list(map(average_density, at_each_place(_simulated_densities)))
    # For normal data the filter gives the densities, for the draws of all places in one pass.
    found = at_each_place(_draws_before)
    sites = {name: np.concatenate([each[name] for each in found]) for name in found[0]}
    with TRACING_LOCK:
        logs = np.split(one_step(whole.traced, sites, None)[0], len(places))
    return [average_density(own[None, :, at]) for own, at in zip(logs, places, strict=True)]
