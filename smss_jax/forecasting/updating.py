"""Update a fit by further observations, and say how surprising each was."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from scipy.special import gammaln, softmax, xlogy

from smss_jax.forecasting.projection import project, repeated
from smss_jax.inference.independence.method import suits
from smss_jax.inference.methods import sample
from smss_jax.inference.model import Model, Weighted
from smss_jax.inference.moving import RUN
from smss_jax.inference.scales import Fit
from smss_jax.posterior.predictive import Predictive, median, spread
from smss_jax.specification.extension import Extension
from smss_jax.specification.planned import as_realised
from smss_jax.specification.request import Request
from smss_jax.tracing.outcome import read_observed

SURPRISING = 0.01
"""A new value is surprising if one as far out had less than this probability."""

_PATHS = 8000
"""About how many futures weigh the old draws."""

_FEWEST_EFFECTIVE = 25
"""If the weights leave fewer effective draws, the old ones say too little of the new posterior."""

_SHARE, _FEWEST_DRAWS, _TUNING = 0.14, 8 * RUN, 150
"""An update keeps this share of a fit's draws, or at least so many, after so many to tune."""


def brief(request: Request, available: int, options: dict) -> Request:
    """Return the request for the short run of an update, with any `options` that the user gave."""
    usual = request.options
    count = RUN * round(_SHARE * usual.num_samples / RUN)
    count = min(max(count, _FEWEST_DRAWS), usual.num_samples, max(available, _FEWEST_DRAWS))
    own = {"num_samples": count, "num_warmup": _TUNING, "precision": None}
    return request.changed(**(own | options))


def _form(model: Model) -> tuple:
    """Return what must stay the same for a draw to be one of the longer model too."""
    traced = model.traced
    layouts = [replace(each, length=0, patterns=None) for each in traced.layouts]  # type: ignore[arg-type]
    slots = [len(x.priors.events.log_crowding) for x in traced.systems if x.layout.breaks]
    return layouts, slots, jax.tree.map(np.shape, traced.user_sites)


def _category_tails(ahead: Predictive, values: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """Return the probability of an outcome at most as likely as each, among simulated `paths`."""
    chances = softmax(ahead.eta, -1).mean((0, 1))

    def log_chance(outcomes: np.ndarray) -> np.ndarray:
        counts = (
            outcomes[..., None] == np.arange(chances.shape[1]) if values.ndim == 1 else outcomes
        )
        return (xlogy(counts, chances) - gammaln(counts + 1.0)).sum(-1)

    return (1 + (log_chance(paths) <= log_chance(values) + 1e-9).sum(0)) / (1 + len(paths))


def _judged(table: pd.DataFrame, chances: np.ndarray, values: np.ndarray) -> pd.DataFrame:
    """Add each value's tail probability and the verdict on it, and leave out the gaps."""
    table = table.assign(probability=chances, surprising=chances < SURPRISING)
    return table[~np.isnan(values).reshape(len(values), -1).all(1)]


def surprises_among(paths: np.ndarray, values: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """Return the table of `Result.surprises` for numbers, beside paths with axes (draw, time)."""
    table = pd.DataFrame({"value": values, "median": median(paths)}, index)
    table[["lower", "upper"]] = spread(paths, index, 1 - SURPRISING)[["lower", "upper"]]
    below, above = (
        (1 + each.sum(0)) / (1 + len(paths)) for each in (paths <= values, paths >= values)
    )
    return _judged(table, np.minimum(2 * np.minimum(below, above), 1), values)


def surprises(ahead: Predictive, values: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """Return the table of `Result.surprises`, for new values in the user's units."""
    paths = np.concatenate(ahead.simulate(rng))
    if ahead.eta.ndim == 3:
        return surprises_among(paths, values, ahead.index)
    table = pd.DataFrame(np.nan, ahead.index, ["value", "median", "lower", "upper"])
    return _judged(table, _category_tails(ahead, values, paths), values)


def updated(old: Fit, extension: Extension, options: dict) -> Fit:
    """Return the fit of the extension's request; a fresh one, if the old draws cannot serve."""
    (request, steps, future), (chains, count) = extension, old.draws.sample_shape
    model, rng = (
        Model(brief(request, count, options)),
        np.random.default_rng([request.options.seed, 3]),
    )
    model.check_memory(1, 1)
    traced, times = model.traced, -(-_PATHS // (chains * count))
    values = read_observed(traced.layout.outcome, traced.record)[-steps:]
    future = as_realised(request.arguments, future)
    ahead = project(old.model, repeated(old.draws, times), steps, rng, future)
    rescaled, notes, table = model.job.transform != old.model.job.transform, [], None
    same = not rescaled and _form(model) == _form(old.model)
    # A new category has no forecast.
    if ahead.eta.ndim == 3 or ahead.eta.shape[3] == traced.system.data.logits.shape[1]:
        table = surprises(ahead, model.job.transform.inverse(values), rng)
    logs = np.nansum(ahead.log_density(values), -1) if same else np.zeros(ahead.eta.shape[:2])
    weights = softmax(logs).reshape(chains, count, times).sum(2)
    if same and request.options.precision and traced.layout.breaks and suits(traced.system):
        # Such a run is short already. Moves would be no faster, and have a program to compile.
        model = Model(request.changed(**options))
    elif same and 1 / np.sum(weights**2) >= _FEWEST_EFFECTIVE:
        model.start = Weighted(old.model, old.draws, weights)
    else:
        model = Model(request.changed(**options))
        change = f"change its {'scale' if rescaled else 'form'}"
        cause = "leave too few of its draws any weight" if same else change
        notes = [f"The model was fitted afresh, since the new values {cause}."]
    draws = model.label(*sample([model]))
    model.request, model.start = request, None
    return Fit(model, replace(draws, notes=(*draws.notes, *notes), surprises=table))
