"""A quick likelihood of the power that a series is raised to, for many series at once.

The model stands in for a search: a level that may wander, a drift, a fixed season and Student t
errors. Once differenced, it is a mean for each season and a moving average of order one (Harvey,
1989, section 2.5), so it needs no sampling. Its likelihood has the Jacobian of Box and Cox (1964).
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import solve_banded
from scipy.special import logsumexp

from smss_jax._jax.order import seen_quantile

_MEMORIES = (-0.5, 0.0, 0.5, 0.8, 1.0)
"""The moving average's coefficients: from a smooth path, over a random walk, to a fixed line."""

_DF, _PEAK = 4, np.log(3 / 8)
"""The errors' degrees of freedom, and the log density of that Student t at zero."""

_WILD = 0.01
"""The share of values that lie anywhere in the series' range. Their density is the same at every
power, so an outlier or a break does not decide."""

_FAR = 8
"""A change that is so many times as far from its season's as most are is left out of the fit."""

_RESOLUTION = 1e-9
"""Errors below this share of a series' typical change are rounding."""


class PowerFit(NamedTuple):
    """How well each series fits at one power."""

    log_likelihood: np.ndarray
    errors: np.ndarray
    """Those of one step, for each observed value in turn and then NaN."""


def _limit(changes: np.ndarray) -> np.ndarray:
    """Return for each series the size beyond which an unexpected change is wild."""
    return np.nan_to_num(_FAR * seen_quantile(np.where(changes == 0, np.nan, abs(changes))))


def _unexpected(changes: np.ndarray, seasons: np.ndarray) -> np.ndarray:
    """Return the changes less a robust mean for each season, which holds the drift too."""
    cells = (np.arange(len(changes))[:, None] * (seasons.max() + 1) + seasons).ravel()

    def by_season(values: np.ndarray, statistic: str) -> np.ndarray:
        grouped = pd.Series(values.ravel()).groupby(cells)
        return grouped.transform(statistic).to_numpy().reshape(values.shape)

    left = changes - by_season(changes, "median")
    return left - by_season(np.where(abs(left) > _limit(left), 0, left), "mean")


def _shocks(changes: np.ndarray, memory: float) -> np.ndarray:
    """Return the shocks e of rows of changes e_t - memory e_(t-1)."""
    bands = np.outer([1, -memory], np.ones(changes.shape[1]))
    return solve_banded((1, 0), bands, changes.T, check_finite=False).T


def _log_densities(errors: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Return the log density of each error at its series' best scale, squared at least `floor`."""
    variance = seen_quantile(squares := errors**2) + floor
    for _ in range(4):  # Steps of the EM algorithm.
        weights = (_DF + 1) / (_DF + squares / variance)
        variance = np.nanmean(weights * squares, 1, keepdims=True) + floor
    return _PEAK - (np.log(variance) + (_DF + 1) * np.log1p(squares / (_DF * variance))) / 2


def power_fit(
    values: np.ndarray, seasons: np.ndarray, power: float, counted: np.ndarray
) -> PowerFit:
    """Fit positive series with the axes (series, time), whose gaps all come at the end.

    `seasons` numbers the season of each value. Only the densities of the `counted` values are
    taken: that of a shifted zero would reward any power that piles the zeros up apart.
    """
    logs = np.log(values)
    logs -= (centre := np.nanmean(logs, 1, keepdims=True))
    wild = np.log(_WILD / (np.exp(np.nanmax(logs, 1)) - np.exp(np.nanmin(logs, 1))))[:, None]
    changes = np.diff(np.expm1(power * logs) / power if power else logs)
    floor = _RESOLUTION**2 * np.nanmean(changes**2, 1, keepdims=True)
    left = np.pad(_unexpected(changes, seasons[:, 1:]), ((0, 0), (1, 0)))
    seen, fits, every = ~np.isnan(left), [], []
    tame = np.where(abs(left) <= _limit(left), left, 0)
    # The changes of the initial level and of the drift, which are then estimated once more.
    first = np.arange(left.shape[1]) == 0
    for memory in _MEMORIES:
        errors = _shocks(tame, memory) * seen
        design = _shocks(np.array([first, ~first], float), memory) * seen[:, None]
        gram = design @ design.mT
        errors -= (np.linalg.solve(gram, design @ errors[..., None]).mT @ design)[:, 0]
        every.append(errors := errors + (left - tame))
        densities = np.fmax(_log_densities(errors, floor) + (power - 1) * logs, wild)
        fits.append((densities * counted).sum(1) - np.linalg.slogdet(gram)[1] / 2)
    best = np.array(every)[np.argmax(fits, 0), np.arange(len(values))]
    return PowerFit(logsumexp(fits, 0), best * np.exp(power * centre))
