"""Joint draws of several series, each a regression on those before it and on their lags."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from smss_jax.forecasting.horizon import check_steps
from smss_jax.forecasting.projection import project
from smss_jax.forecasting.updating import surprises_among
from smss_jax.inference.model import Model
from smss_jax.posterior import coefficients
from smss_jax.posterior.draws import Draws
from smss_jax.specification.tvp_model import lagged

_MOST_PATHS = 2000

_FEWEST_FUTURES = 2000
"""New values are judged among at least so many futures, which can show a chance of 0.001."""


def _equation(
    model: Model, draws: Draws, back: int, steps: int, rng: np.random.Generator
) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """Return the future's labels, and draws of an equation's coefficients and noise scales.

    The draws start `back` times before the future. The coefficients do not depend on the future
    regressors, so zeros stand in for those.
    """
    labels = draws.regressions["beta"].labels
    names = labels[int(draws.regressions["beta"].centres is not None) :]
    future = {"regressors": pd.DataFrame(0.0, range(steps), names)} if len(names) else {}
    ahead = project(model, draws, steps, rng, future, draws.path_stride, with_states=True)
    tail, lead = slice(len(draws.observed.values) - back, None), ahead.eta.shape[:2]
    noise = np.broadcast_to(coefficients.noise_paths(draws), (*lead, len(draws.observed.values)))
    sds = np.concatenate([noise[..., tail], ahead.size], axis=2)
    paths = np.zeros((*sds.shape, 0))
    if len(labels):
        later = coefficients.at_states(draws, "beta", ahead.states["beta"][..., : len(labels)])
        paths = np.concatenate([coefficients.paths(draws, "beta", tail), later], axis=2)
    every = -(-lead[0] * lead[1] // _MOST_PATHS)
    return ahead.index, np.concatenate(paths)[::every].copy(), np.concatenate(sds)[::every]


def simulate_system(
    equations: Mapping[Hashable, tuple[Model, Draws]],
    past: np.ndarray,
    lags: int,
    steps: int,
    rng: np.random.Generator,
) -> tuple[pd.Index, dict[Hashable, np.ndarray]]:
    """Return the future's labels, and each series' joint draws with the axes (draw, time).

    The simulation starts after the last `lags` rows with no gap, and keeps any later observed
    values.
    """
    check_steps(steps)
    start = len(past)
    while start > lags and np.isnan(past[start - lags : start]).any():
        start -= 1
    if np.isnan(past[start - lags : start]).any():
        raise ValueError(f"A forecast needs {lags} rows in a run with no gap, but Y has none.")
    found = [_equation(*each, len(past) - start, steps, rng) for each in equations.values()]
    indexes, paths, sds = zip(*found, strict=True)
    count, names = min(map(len, sds)), list(equations)
    known = np.vstack([past[start - lags :], np.full((steps, len(names)), np.nan)])
    values = np.tile(known, (count, 1, 1))
    places = {lagged(k, lag): (lag, i) for lag in range(lags + 1) for i, k in enumerate(names)}
    for time, row in np.argwhere(np.isnan(known)):
        regression = equations[names[row]][1].regressions["beta"]
        regressors = np.ones((count, len(regression.labels)))
        for column, label in list(enumerate(regression.labels))[bool(lags) :]:
            regressors[:, column] = values[:, time - places[label][0], places[label][1]]
        regressors -= 0 if regression.centres is None else regression.centres
        mean = regression.offset + (paths[row][:count, time - lags] * regressors).sum(1)
        values[:, time, row] = mean + sds[row][:count, time - lags] * rng.standard_normal(count)
    return indexes[0], {name: values[:, -steps:, row] for row, name in enumerate(names)}


def system_surprises(
    equations: Mapping[Hashable, tuple[Model, Draws]],
    past: np.ndarray,
    lags: int,
    new: np.ndarray,
    rng: np.random.Generator,
) -> dict[Hashable, pd.DataFrame]:
    """Return each series' table of `Result.surprises`, for the `new` rows that follow the past."""
    index, first = simulate_system(equations, past, lags, len(new), rng)
    # One simulation has a future for each kept path, and a short run keeps few.
    rounds = -(-_FEWEST_FUTURES // len(next(iter(first.values()))))
    more = [simulate_system(equations, past, lags, len(new), rng)[1] for _ in range(rounds - 1)]
    return {
        name: surprises_among(np.vstack([each[name] for each in (first, *more)]), values, index)
        for name, values in zip(equations, new.T, strict=True)
    }
