"""The distribution of new observations, at past or at future times."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import gammaln, log_softmax

from smss_jax._jax import Values, namespace
from smss_jax._jax.devices import computing
from smss_jax._jax.order import order_statistics
from smss_jax._jax.programs import Program
from smss_jax.model.families.base import Data, Family
from smss_jax.posterior import heavy_tails
from smss_jax.posterior.draws import CATEGORY, Draws
from smss_jax.posterior.natural import INVERSE_LINKS, quantile_levels, tails, zero_when_shut

_CAP = 0.9995
"""The exponential of a heavy-tailed variable has no mean, so draws are capped at this quantile."""


def capped_mean(values: Values) -> Values:
    """Return the mean along the first axis, with the draws capped at their quantile `_CAP`."""
    return namespace(values).minimum(values, order_statistics(values, [_CAP], "lower")).mean(0)


_USUAL_REACH = 4.0
"""Noise of so many scales counts in a mean, even if the sample has had none so large."""


def _highest_spike(values: pd.Series) -> float:
    """Return the most by which a value lies above the median of the five around it."""
    return float((values - values.rolling(5, min_periods=1, center=True).median()).max())


def median(values: np.ndarray) -> np.ndarray:
    """Return the middle draw along the first axis, so that the median of counts is whole."""
    return np.quantile(values, 0.5, axis=0, method="inverted_cdf")


def spread(
    values: np.ndarray,
    index: pd.Index,
    interval: float,
    quantiles: Sequence[float] = (),
    mean: np.ndarray | None = None,
) -> pd.DataFrame:
    """Return the `mean`, `lower`, `upper` and any `quantiles` of draws with axes (draw, time).

    Quantiles are draws, so those of counts are whole.
    """
    levels = quantile_levels(quantiles)
    figures = np.quantile(values, [*tails(interval), *levels], axis=0, method="inverted_cdf")
    columns = dict(zip(["lower", "upper", *levels], figures, strict=True))
    return pd.DataFrame({"mean": values.mean(0) if mean is None else mean, **columns}, index)


_LONGEST_TAIL = 2
"""In a pool, a value from the logs is at most this multiple of their median or of its partner."""


def linear_mean(paths: Values, mean: Values, nonnegative: Values) -> Values:
    """Return the mean of a fit in levels, from its `paths` (draw, time) and the predictor's `mean`.

    The latter has none of the noise's Monte Carlo error, but misses what is cut off below zero.
    """
    return namespace(paths).where(nonnegative & (paths == 0).any(0), paths.mean(0), mean)


@partial(Program, static=1)
def _log_density(family: Family, eta: Array, data: Data) -> Array:
    """Return a family's whole log density, for arrays of one shape."""
    flat = jax.tree.map(jnp.ravel, data)
    logs = family.log_likelihood(eta.ravel(), flat) + family.log_normaliser(flat)
    return (logs + family.log_constant(flat)).reshape(eta.shape)


class Predictive(NamedTuple):
    """Draws of the observations' parameters. Arrays broadcast to (chain, draw, time)."""

    draws: Draws
    index: pd.Index
    eta: np.ndarray
    """The linear predictor, with a last axis for any categories."""
    size: np.ndarray
    dispersion: np.ndarray
    states: Mapping[str, np.ndarray] = {}
    """The states of each component, if they were asked for."""
    closed: np.ndarray | None = None
    """Which times lie in a season that is never observed. Tables leave them empty."""
    shut: np.ndarray | None = None
    """Which times are closed, so that the series is 0."""
    rival: Any = None
    """The `Predictive` of a `Rival`, whose quantiles are averaged with these."""
    rival_weight: float = 0.0

    def emptied(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the table with NaN at the times whose season is never observed."""
        if self.closed is None or not self.closed.any():
            return table
        return table.mask(np.broadcast_to(self.closed[:, None], table.shape))

    def _means(self) -> np.ndarray:
        """Return the inverse link of the linear predictor: means, rates or probabilities."""
        with np.errstate(over="ignore"):
            return INVERSE_LINKS[self.draws.observed.link](self.eta)

    def at(self, times: slice | np.ndarray) -> "Predictive":
        """Return the same draws at some of the times, without any states."""
        whole = (np.broadcast_to(x, self.eta.shape[:3]) for x in (self.size, self.dispersion))
        eta, size, dispersion = (each[:, :, times] for each in (self.eta, *whole))
        closed, shut = (None if mask is None else mask[times] for mask in (self.closed, self.shut))
        rest = closed, shut, self.rival and self.rival.at(times), self.rival_weight
        return Predictive(self.draws, self.index[times], eta, size, dispersion, {}, *rest)

    def natural(self, values: np.ndarray) -> np.ndarray:
        """Return observations that were drawn on the fitted scale in the user's units."""
        return zero_when_shut(self.draws.observed.natural(values), self.shut)

    def _pooled(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Average each value with the rival's of the same rank, so that paths stay joint draws."""
        own, others = np.concatenate(values), np.sort(np.concatenate(self.rival.simulate(rng)), 0)
        ranks = ((own.argsort(0).argsort(0) + 0.5) * len(others) / len(own)).astype(int)
        levels, logs, weight = own, np.take_along_axis(others, ranks, 0), self.rival_weight
        if self.draws.observed.logged:
            levels, logs, weight = logs, levels, 1 - weight
        # The far tail of the logs would rule the average, however calm the fit in levels is.
        logs = np.minimum(logs, _LONGEST_TAIL * np.maximum(np.median(logs, 0), levels))
        return (levels + weight * (logs - levels)).reshape(values.shape)

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        """Draw an observation for each draw and time, in the user's units.

        It is NaN where the size or the dispersion is not finite.
        """
        observed, usable = self.draws.observed, np.isfinite(self.size * self.dispersion)
        data = Data(None, np.where(usable, self.size, 1), np.where(usable, self.dispersion, 1))
        values = self.natural(observed.family.simulate(rng, self._means(), data))
        values = self._pooled(values, rng) if self.rival else values
        return values if usable.all() else np.where(usable.T, values.T, np.nan).T

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """Return the log density of values on the scale that was fitted, with NaN in gaps."""
        family, shape = self.draws.observed.family, self.eta.shape[:3]
        if self.eta.ndim == 4:
            counts = values if values.ndim == 2 else values[:, None] == np.arange(self.eta.shape[3])
            orders = gammaln(counts.sum(1) + 1) - gammaln(counts + 1.0).sum(1)
            logs = orders + (counts * log_softmax(self.eta, -1)).sum(-1)
            return np.where(np.isnan(values).reshape(len(values), -1).any(1), np.nan, logs)
        data = Data(
            *(np.broadcast_to(x, shape) * 1.0 for x in (values, self.size, self.dispersion))
        )
        if not family.uniforms:
            return (
                -(((data.values - self.eta) / data.size) ** 2 + np.log(2 * np.pi * data.size**2))
                / 2
            )
        with computing():
            return np.where(np.isnan(values), np.nan, _log_density(family, self.eta, data))

    def terms(self, paths: np.ndarray) -> np.ndarray:
        """Return what an exponentiated mean averages: the `paths` after logs, or else the rates."""
        if not self.after_logs:
            return zero_when_shut(np.concatenate(self._means()), self.shut)
        observed = self.draws.observed
        if self.rival or observed.family.names[0] != "student_t":
            return paths
        # The exponential of a Student t has no mean, so the noise counts up to the largest seen.
        reach = np.maximum(_highest_spike(observed.values.dropna()), _USUAL_REACH * self.size)
        return np.minimum(paths, np.concatenate(observed.natural(self.eta + reach)))

    @property
    def after_logs(self) -> bool:
        """Whether it comes from a fit to logs or to a power below 1, wholly or in part."""
        return self.draws.observed.transform.curved or self.rival is not None

    @property
    def exponentiated(self) -> bool:
        """Whether it involves the exponential of the predictor, and so has a heavy tail."""
        return self.draws.observed.exponentiated or self.rival is not None

    def cautions(self, paths: np.ndarray, mean: np.ndarray, what: str, remedy: str) -> list[str]:
        """Return any warning that a few draws dominate the `mean` of `paths` (draw, time)."""
        observed = self.draws.observed
        if self.exponentiated:
            where = heavy_tails.dominated(self.terms(paths), mean, counts=not self.after_logs)
        elif observed.link == "identity" and (self.draws.uninformed or self.draws.unseen_seasons):
            # Such terms follow their prior, and a Cauchy slab has a heavy tail on either side.
            where = heavy_tails.dominated_on_a_side(paths, mean)
        else:
            return []
        return heavy_tails.caution(what, where, mean, paths, self.index, remedy)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return the predictive mean at each time; only after logs from the simulated `values`."""
        observed = self.draws.observed
        if self.exponentiated:
            return capped_mean(self.terms(np.concatenate(values)))
        if observed.link != "identity":
            return zero_when_shut((self._means() * self.size).mean((0, 1)), self.shut)
        mean = zero_when_shut(self.eta.mean((0, 1)), self.shut)
        return linear_mean(np.concatenate(values), mean, observed.transform.nonnegative)

    def table(
        self, rng: np.random.Generator, interval: float, quantiles: Sequence[float] = ()
    ) -> tuple[pd.DataFrame, list[str]]:
        """Return the table of `Result.forecast`, and any warning of a dominated mean."""
        if self.eta.ndim == 4:
            shares = np.moveaxis(np.concatenate(self._means()), -1, 0)
            each = zip(self.draws.coords[CATEGORY], shares, strict=True)
            tables = {k: spread(v, self.index, interval, quantiles) for k, v in each}
            return self.emptied(pd.concat(tables, axis=1)), []
        return self.table_of(self.simulate(rng), interval, quantiles)

    def table_of(
        self,
        values: np.ndarray,
        interval: float,
        quantiles: Sequence[float] = (),
        what: str = "the forecast",
    ) -> tuple[pd.DataFrame, list[str]]:
        """Return the same for `values` that are simulated already. A warning calls them `what`."""
        paths, mean = np.concatenate(values), self.mean(values)
        table = spread(paths, self.index, interval, quantiles, mean)
        remedy = "" if 0.5 in quantile_levels(quantiles) else heavy_tails.ASK_FOR_QUANTILES
        if self.closed is None or not self.closed.any():
            return table, self.cautions(paths, mean, what, remedy)
        kept = ~self.closed
        said = self.at(kept).cautions(paths[:, kept], mean[kept], what, remedy)
        return self.emptied(table), said

    def paths(self, rng: np.random.Generator) -> pd.DataFrame:
        """Return joint draws, a column for each; for a multinomial, under each category."""
        values = np.concatenate(self.simulate(rng)).T
        if self.eta.ndim == 3:
            return self.emptied(pd.DataFrame(values, self.index))
        names = self.draws.coords[CATEGORY]
        if values.ndim == 2:
            return self.emptied(pd.DataFrame(names.to_numpy()[values.astype(int)], self.index))
        each = zip(names, values, strict=True)
        return self.emptied(pd.concat({k: pd.DataFrame(v, self.index) for k, v in each}, axis=1))


def at_draws(draws: Draws, stride: int, volatility: np.ndarray | None, data: Data) -> Data:
    """Return the size and dispersion of every `stride`-th draw.

    `data` has those at which the sites of the noise and of the dispersion are 1.
    """

    def site(name: str | None) -> np.ndarray:
        """Return a scalar site's draws with an axis for time, or 1 if there is no such site."""
        return np.ones((1, 1, 1)) if name is None else draws.parameters[name][:, ::stride, None]

    noise = site(draws.noise) if volatility is None else volatility
    dispersion = site(draws.dispersion) ** draws.observed.dispersion_power
    return Data(None, data.size * noise, data.dispersion * dispersion)


def in_sample(draws: Draws) -> Predictive:
    """Return the predictive distribution at the series' own times, gaps included.

    It has the draws whose contributions were kept.
    """
    observed, (paths, stride) = draws.observed, draws.contributions
    volatility = paths[draws.volatility] if draws.volatility else None
    data = at_draws(draws, stride, volatility, Data(None, observed.size, observed.dispersion))
    signal = draws.effects["signal"]
    return Predictive(draws, observed.values.index, signal, *data[1:], shut=observed.shut)
