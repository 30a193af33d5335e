"""Noise that follows the usual size of the hour or the weekday.

In logs a quiet night is noisier than a busy noon, and in levels the reverse. So the log of the
noise's variance is linear in the usual value of each season. That line is estimated before the fit,
from the values that the model sees, and the model takes the observations' weights as known.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from smss_jax.calendars.clock import DAY
from smss_jax.calendars.seasons import Seasons
from smss_jax.inputs.series import Observed
from smss_jax.model.components.day_types import has_day_types
from smss_jax.specification.observations import Likelihood

_SLOPES = np.linspace(-2.5, 2.5, 21)
"""Those of the log variance on the standardised usual value. Their prior is standard normal."""

_WANDERING = np.array([0, 0.3, 1, 3])
"""The variance of the level's steps, as a multiple of the noise's, which is summed over."""

_UNITS = np.geomspace(1 / 16, 4, 25)
"""The same for the variance of a typical change, as a multiple of a first guess."""

_DF = 4
"""The changes are taken to be Student t, so that outliers do not decide."""

_LEAST_ODDS = 20
"""The Bayes factor from which the noise is uneven. It is high since changes are not independent."""

_WIDEST = 5.0
"""No season's standard deviation is more than so many times the typical one, or less than one over
that. A season that is nearly constant would otherwise pin the level."""

_CYCLES = 7
"""The level is a running median over so many periods, which for hours is a week."""


def _seasons(series: Observed, cycle: Seasons) -> np.ndarray:
    """Label each time by its season, and in data finer than days by whether it is a weekend."""
    grid, labels = series.grid, (cycle.counts % cycle.period).astype(int)
    if not has_day_types(grid):
        return labels
    weekday = grid.slots(grid.labels)[0] // (DAY // grid.step) % 7
    return 2 * labels + (weekday >= 5)


def _slope(residuals: np.ndarray, profile: np.ndarray) -> float:
    """Estimate the log variance's slope on a `profile`, by the likelihood of the changes."""
    pairs = ~np.isnan(changes := np.diff(residuals))
    if not (pairs.any() and (typical := np.quantile(changes[pairs] ** 2, 0.75)) > 0):
        return 0.0
    squares, scores = changes[pairs] ** 2 / typical, np.zeros(len(_SLOPES))
    for row, slope in enumerate(_SLOPES):
        noise = np.exp(slope * profile).clip(_WIDEST**-2, _WIDEST**2)
        variances = (noise[1:] + noise[:-1])[pairs] + _WANDERING[:, None]
        variances = _UNITS[:, None, None] * variances / np.median(variances, 1, keepdims=True)
        deviances = np.log(variances) + (_DF + 1) * np.log1p(squares / _DF / variances)
        scores[row] = logsumexp(-deviances.sum(2) / 2)
    prior = softmax(-(_SLOPES**2) / 2)
    if logsumexp(scores, b=prior) - scores[len(_SLOPES) // 2] < np.log(_LEAST_ODDS):
        return 0.0
    return float(softmax(scores + np.log(prior)) @ _SLOPES)


def with_noise_by_size(
    likelihood: Likelihood, cycles: list[Seasons], notes: list[str]
) -> Likelihood:
    """Return the likelihood with each time's multiple of sigma, and word any in the `notes`."""
    if not (likelihood.has_noise and cycles):
        raise ValueError("noise_by_size needs a period, and family 'gaussian' or 'student_t'.")
    series, cycle = likelihood.series, min(cycles, key=lambda each: each.length)
    values, window = pd.Series(series.values), int(_CYCLES * cycle.length)
    around = values - values.rolling(window, min_periods=1, center=True).median()
    usual = around.groupby(_seasons(series, cycle)).transform("median").fillna(0).to_numpy()
    profile = (usual - usual[series.seen].mean()) / (usual[series.seen].std() or 1)
    if not (slope := _slope(series.values - usual, profile)):
        return likelihood
    sizes = np.exp(slope * profile / 2).clip(1 / _WIDEST, _WIDEST)
    low, high = sizes[series.seen][np.argsort(profile[series.seen])[[0, -1]]]
    notes.append(
        f"The noise follows the usual size of the season: it is {low:.2g} times the stated one in "
        f"the lowest, and {high:.2g} times in the highest."
    )
    return replace(likelihood, size=sizes)
