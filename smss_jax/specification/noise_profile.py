"""Noise that follows the usual size of the hour or the weekday.

In logs a quiet night is noisier than a busy noon, and in levels the reverse. So the log of the
noise's variance is linear in the usual value of each season. That line is estimated before the fit,
from the values that the model sees, and the model takes the observations' weights as known.

All is written for many series at once. One series is a batch of one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from smss_jax._jax.order import seen_quantile
from smss_jax.calendars.clock import DAY
from smss_jax.calendars.grid import Grid
from smss_jax.calendars.seasons import Seasons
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

_NEEDS = "noise_by_size needs a period, and family 'gaussian' or 'student_t'."


class NoiseSizes(NamedTuple):
    """The noise of some series as multiples of their sigma. Arrays have a first axis of series."""

    by_time: np.ndarray
    extremes: np.ndarray
    """The multiples in the season with the lowest usual value, and in that with the highest."""

    @classmethod
    def even(cls, count: int, length: int) -> "NoiseSizes":
        """Return those of series whose noise is the same at all times."""
        return cls(np.ones((count, length)), np.ones((count, 2)))

    def at(self, rows: np.ndarray) -> "NoiseSizes":
        """Return those of some series."""
        return NoiseSizes(self.by_time[rows], self.extremes[rows])

    @property
    def notes(self) -> dict[int, str]:
        """A note for each series whose noise is uneven, by its row."""
        uneven = np.flatnonzero((self.extremes != 1).any(1))
        return {
            row: f"The noise follows the usual size of the season: it is {low:.2g} times the "
            f"stated one in the lowest, and {high:.2g} times in the highest."
            for row, (low, high) in zip(uneven.tolist(), self.extremes[uneven], strict=True)
        }


def _slopes(residuals: np.ndarray, profiles: np.ndarray) -> np.ndarray:
    """Estimate each log variance's slope on its profile, by the likelihood of the changes."""
    squares = np.diff(residuals) ** 2
    pairs, typical = ~np.isnan(squares)[:, None], seen_quantile(squares, 0.75)
    squares = np.nan_to_num(squares / np.where(typical > 0, typical, np.nan))[:, None]
    deviances = np.zeros((len(squares), len(_SLOPES), len(_UNITS), len(_WANDERING)))
    for row, slope in enumerate(_SLOPES):
        noise = np.exp(slope * profiles[:, None]).clip(_WIDEST**-2, _WIDEST**2)
        of_changes = np.where(pairs, noise[..., 1:] + noise[..., :-1], np.nan)
        variances = of_changes + _WANDERING[:, None]
        variances = np.where(
            pairs, variances / (seen_quantile(of_changes) + _WANDERING[:, None]), 1
        )
        ratios, volumes = squares / _DF / variances, np.log(variances).sum(2)
        for column, unit in enumerate(_UNITS):
            misfit = (_DF + 1) * np.log1p(ratios / unit).sum(2)
            deviances[:, row, column] = misfit + volumes + pairs.sum(2) * np.log(unit)
    scores, prior = logsumexp(-deviances / 2, (2, 3)), softmax(-(_SLOPES**2) / 2)
    log_odds = logsumexp(scores, 1, prior) - scores[:, len(_SLOPES) // 2]
    means = (softmax(scores + np.log(prior), 1) * _SLOPES).sum(1)
    return np.where((typical[:, 0] > 0) & (log_odds >= np.log(_LEAST_ODDS)), means, 0)


class NoiseSeasons(NamedTuple):
    """The seasons between which the noise may differ."""

    labels: np.ndarray
    """Each time's season; in data finer than days, weekends have seasons of their own."""
    window: int
    """The times over which the level is a running median."""

    @classmethod
    def of(cls, grid: Grid, cycles: list[Seasons]) -> "NoiseSeasons":
        """Take them from the shortest of the cycles on a grid."""
        if not cycles:
            raise ValueError(_NEEDS)
        cycle = min(cycles, key=lambda each: each.length)
        labels = (cycle.counts % cycle.period).astype(int)
        if has_day_types(grid):
            weekday = grid.slots(grid.labels)[0] // (DAY // grid.step) % 7
            labels = 2 * labels + (weekday >= 5)
        return cls(labels, int(_CYCLES * cycle.length))

    def _usual(self, values: np.ndarray) -> np.ndarray:
        """Return at each time how far its season usually lies from the level."""
        # The series stand end to end, so far apart that no window holds two of them.
        apart = np.pad(values, ((0, 0), (0, self.window)), constant_values=np.nan)
        levels = pd.Series(apart.ravel()).rolling(self.window, min_periods=1, center=True).median()
        around = values - levels.to_numpy().reshape(apart.shape)[:, : -self.window]
        usual = pd.DataFrame(around.T).groupby(self.labels).transform("median").fillna(0)
        # Sums along rows round alike in any batch only if each row lies in one piece.
        return np.ascontiguousarray(usual.to_numpy().T)

    def sizes(self, values: np.ndarray) -> NoiseSizes:
        """Estimate the noise of series with the axes (series, time), and NaN in gaps.

        They may end before the seasons do.
        """
        whole = np.full((len(values), len(self.labels)), np.nan)
        whole[:, : values.shape[1]] = values
        usual = self._usual(whole)
        at_seen = np.where(np.isnan(whole), np.nan, usual)
        # The lowest and the highest follow the times, as two more columns.
        usual = np.column_stack([usual, np.nanmin(at_seen, 1), np.nanmax(at_seen, 1)])
        centres, spreads = np.nanmean(at_seen, 1)[:, None], np.nanstd(at_seen, 1)[:, None]
        profiles = (usual - centres) / np.where(spreads > 0, spreads, 1)
        slopes = _slopes(whole - at_seen, profiles[:, :-2])
        sizes = np.exp(slopes[:, None] * profiles / 2).clip(1 / _WIDEST, _WIDEST)
        return NoiseSizes(sizes[:, :-2], sizes[:, -2:])


def with_noise_by_size(
    likelihood: Likelihood, cycles: list[Seasons], notes: list[str]
) -> Likelihood:
    """Return the likelihood with each time's multiple of sigma, and word any in the `notes`."""
    if not likelihood.has_noise:
        raise ValueError(_NEEDS)
    sizes = NoiseSeasons.of(likelihood.series.grid, cycles).sizes(likelihood.series.values[None])
    notes += sizes.notes.values()
    return replace(likelihood, size=sizes.by_time[0]) if sizes.notes else likelihood
