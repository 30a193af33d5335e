"""Choose the scale on which a series is fitted, before any sampling.

The choice is written for many series at once. One series is a batch of one.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from smss_jax._jax.order import seen_quantile
from smss_jax.inference.model import Model
from smss_jax.inference.power_likelihood import power_fit
from smss_jax.model.transform import Transform, scale_name
from smss_jax.posterior.draws import Draws
from smss_jax.specification.arguments import SearchArguments
from smss_jax.specification.request import Request
from smss_jax.specification.search_job import values_and_seasons

MAY_BE_NEGATIVE = (
    "The series is negative or near zero with undiminished noise, so it may cross zero."
)

POWERS = np.array([1.0, 0.5, 0.25, 0.0])

_STEADY_PRIOR = -np.array([1.0, 0.0, 1.5, 2.0])
"""The log prior of each power. Square roots are the hedge: where the evidence is weak, they
forecast better than either levels or logs."""

_RISING_PRIOR = -np.array([0.0, 0.0, 13.5, 18.0])
"""What is added to it for a series that has risen by a factor of e or more, and in part for less.
Logs carry past growth on at a compound rate, which few series keep up, so a rising series needs
strong evidence for them."""

_FALLING_PRIOR = np.array([0.0, 0.0, 1.5, 2.0])
"""The same for one that has fallen. A compound fall levels off, so there is nothing to hedge."""

_LOW, _UNSHRUNK = 0.2, 0.55
"""Noise has not shrunk if, in this share of lowest values, it has this share of its usual size."""

_NEAR, _WILD = 1.5, 9
"""In median absolute errors, which are 0.67 deviations: how near zero a series that may cross it
has been, and the size that none of its errors has. Closures and holidays make larger ones."""


class Fit(NamedTuple):
    """A model with its draws."""

    model: Model
    draws: Draws


class Rival(NamedTuple):
    """In a file of an earlier release, a fit on a second scale with which forecasts are pooled."""

    fit: Fit
    log_odds: float
    error: float
    weight: float
    """The rival's share in a forecast."""


class Chosen(NamedTuple):
    """What an entry point has fitted."""

    fit: Fit
    rival: Rival | None = None

    def noting(self, *notes: str) -> "Chosen":
        """Return the same with further notes for its summary."""
        draws = replace(self.fit.draws, notes=(*self.fit.draws.notes, *notes))
        return self._replace(fit=self.fit._replace(draws=draws))


Fitter = Callable[[Request[SearchArguments]], Fit]


class Scales(NamedTuple):
    """The scales of some series. Arrays have a first axis of series."""

    transforms: Transform
    probabilities: np.ndarray
    """Those of the `POWERS`, along a second axis."""

    def transform(self, row: int) -> Transform:
        """Return that of one series."""
        return Transform(*(field[row].item() for field in self.transforms))

    def at(self, rows: np.ndarray) -> "Scales":
        """Return those of some series."""
        transforms = Transform(*(field[rows] for field in self.transforms))
        return Scales(transforms, self.probabilities[rows])

    def applied(self, values: np.ndarray) -> np.ndarray:
        """Return values with the axes (series, time) on their series' scales."""
        return self.transforms.of(values.T).T


def scale_table(draws: Draws, rival: Rival | None) -> pd.DataFrame:
    """Return the table of `Result.scale_choice`."""
    fitted = scale_name(draws.observed.transform.power)
    chances = draws.scale_probabilities or {"levels": 0.0, "logs": 0.0, fitted: 1.0}
    table = pd.DataFrame({"probability": chances, "mcse": 0.0}).rename_axis("scale")
    table["weight"] = (table.index == fitted) * 1.0
    if rival:
        odds, error, weight = rival[1:]
        mcse = (expit(odds + error) - expit(odds - error)) / 2
        table.loc[:] = expit(odds), mcse, weight
        table.loc[fitted] = expit(-odds), mcse, 1 - weight
    return table


def chooses_scale(given: SearchArguments) -> bool:
    """Say whether a search leaves the choice of its scale to the data."""
    if not (isinstance(given.log, str) and given.log == "auto"):
        return False
    if given.power is not None or given.shift != 0:
        raise ValueError("log='auto' chooses the power and the shift. Give either it or them.")
    return given.family in ("gaussian", "student_t")


def _rise(values: np.ndarray) -> np.ndarray:
    """Return by how much the log of each series has risen in all, judged by its outer thirds."""
    places = (np.arange(values.shape[1]) + 0.5) / (~np.isnan(values)).sum(1, keepdims=True)
    first, last = (
        seen_quantile(np.where(third, values, np.nan)) for third in (places < 1 / 3, places > 2 / 3)
    )
    return 1.5 * np.log(last / first)


def _least_positive(values: np.ndarray) -> np.ndarray:
    return np.nanmin(np.where(values > 0, values, np.nan), 1)


def _may_cross_zero(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Say which series have come near zero as a temperature does, given their one-step errors."""
    sizes, predicted = abs(errors), values - errors
    low = predicted <= (bottom := seen_quantile(predicted, _LOW))
    # Only a level that has fallen by half can show that its noise did not fall with it.
    has_fallen = (2 * bottom < seen_quantile(predicted, 1 - _LOW))[:, 0]
    usual, at_low = (seen_quantile(np.where(at, sizes, np.nan))[:, 0] for at in (True, low))
    steady = (at_low >= _UNSHRUNK * usual) & (np.nanmax(sizes, 1) < _WILD * usual)
    # Values pile up at a zero that they cannot cross.
    piled = (values == 0).sum(1) > (values == _least_positive(values)[:, None]).sum(1)
    return has_fallen & steady & ~piled & (np.nanmin(values, 1) < _NEAR * at_low)


def _weighed(values: np.ndarray, seasons: np.ndarray) -> Scales:
    """Return the scales of series that are never negative."""
    order = np.argsort(np.isnan(values), axis=1, kind="stable")
    values, seasons = np.take_along_axis(values, order, 1), seasons[order]
    # The least positive value keeps the zeros near the others. For counts it is the usual 1.
    shifts = _least_positive(values) * (values == 0).any(1)
    shifted = values + shifts[:, None]
    fits = [power_fit(shifted, seasons, power, values > 0) for power in POWERS]
    logs = np.column_stack([fit.log_likelihood for fit in fits])
    rise = _rise(shifted).clip(-1, 1)
    trending = abs(rise) * np.where(rise > 0, _RISING_PRIOR, _FALLING_PRIOR)
    probabilities = softmax(logs + _STEADY_PRIOR + trending, 1)
    powers = POWERS[probabilities.argmax(1)]
    crosses = (logs.argmax(1) == 0) & _may_cross_zero(values, fits[0].errors)
    powers[crosses], probabilities[crosses] = 1, POWERS == 1
    return Scales(Transform(powers, shifts * (powers < 1), ~crosses), probabilities)


def best_scales(values: np.ndarray, seasons: np.ndarray) -> Scales:
    """Choose the scales of series with the axes (series, time), and NaN in gaps.

    `seasons` numbers the season of each time. A series that may be negative keeps its levels.
    """
    count = len(values)
    levels = Transform(*(np.full(count, field) for field in Transform()))
    scales = Scales(levels, np.tile(1.0 * (POWERS == 1), (count, 1)))
    if (signed := ~(values < 0).any(1)).any():
        weighed = _weighed(values[signed], seasons)
        for whole, part in zip((*levels, scales[1]), (*weighed[0], weighed[1]), strict=True):
            whole[signed] = part
    return scales


def _on_scale(request: Request[SearchArguments], transform: Transform) -> Request[SearchArguments]:
    """Return the request with the arguments that name this scale."""
    power = transform.power if transform.nonnegative and transform.power else None
    given = replace(request.arguments, log=transform.power == 0, power=power, shift=transform.shift)
    return replace(request, arguments=given)


def with_open_scale(request: Request[SearchArguments]) -> Request[SearchArguments]:
    """Return the request with its scale left to the data again."""
    return replace(request, arguments=replace(request.arguments, log="auto", power=None, shift=0.0))


def choosing_scale(request: Request[SearchArguments], fit: Fitter) -> Fitter:
    """Return what fits this request, and others of its series, on the best scale if `log` asks."""
    if not chooses_scale(request.arguments):
        return fit
    plain = _on_scale(request, Transform())
    values, seasons = values_and_seasons(plain.arguments, plain.calendar)
    scales = best_scales(values[None], seasons)
    transform = scales.transform(0)
    chances = dict(zip(map(scale_name, POWERS), scales.probabilities[0].tolist(), strict=True))

    def on_that_scale(other: Request[SearchArguments]) -> Fit:
        model, draws = fit(_on_scale(other, transform))
        notes = (*draws.notes, *[MAY_BE_NEGATIVE] * (not transform.nonnegative))
        return Fit(model, replace(draws, scale_probabilities=chances, notes=notes))

    return on_that_scale


def on_best_scale(request: Request[SearchArguments], fit: Fitter) -> Chosen:
    """Fit a request of `search`, on the best scale if its `log` is "auto"."""
    return Chosen(choosing_scale(request, fit)(request))
