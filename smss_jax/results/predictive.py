"""The distribution of new observations, at past or at future times."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from smss_jax.modelling.families.base import Data
from smss_jax.results.draws import CATEGORY, Draws
from smss_jax.results.natural import INVERSE_LINKS, tails

_CAP = 0.9995
"""The exponential of a heavy-tailed variable has no mean, so draws are capped at this quantile."""


def capped_mean(values: np.ndarray) -> np.ndarray:
    """Along the first axis."""
    return np.minimum(values, np.quantile(values, _CAP, axis=0, method="lower")).mean(0)


def spread(
    values: np.ndarray,
    index: pd.Index,
    interval: float,
    quantiles: Sequence[float] = (),
    mean: np.ndarray | None = None,
) -> pd.DataFrame:
    """The `mean`, `lower`, `upper` and any further quantiles of draws with the axes (draw, time).

    Quantiles are draws, so those of counts are whole.
    """
    levels = np.atleast_1d(quantiles).tolist()
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"quantiles are probabilities such as [0.1, 0.5], not {quantiles}.")
    figures = np.quantile(values, [*tails(interval), *levels], axis=0, method="inverted_cdf")
    columns = dict(zip(["lower", "upper", *levels], figures, strict=True))
    return pd.DataFrame({"mean": values.mean(0) if mean is None else mean, **columns}, index)


class Predictive(NamedTuple):
    """Draws of the observations' parameters. Arrays broadcast to (chain, draw, time)."""

    draws: Draws
    index: pd.Index
    eta: np.ndarray
    """With a last axis for any categories."""
    size: np.ndarray
    shape: np.ndarray
    states: Mapping[str, np.ndarray] = {}
    """Those of each component, if they were asked for."""

    def _means(self) -> np.ndarray:
        with np.errstate(over="ignore"):
            return INVERSE_LINKS[self.draws.observed.link](self.eta)

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        """An observation for each draw and time, in the user's units."""
        observed, usable = self.draws.observed, np.isfinite(self.size * self.shape)
        data = Data(None, np.where(usable, self.size, 1), np.where(usable, self.shape, 1))
        values = observed.natural(observed.family.simulate(rng, self._means(), data))
        return values if usable.all() else np.where(usable.T, values.T, np.nan).T

    def mean(self, values: np.ndarray) -> np.ndarray:
        """At each time. It uses the simulated `values` only where their expectation is unknown."""
        observed = self.draws.observed
        if observed.logged or observed.link == "log":
            return capped_mean(np.concatenate(values if observed.logged else self._means()))
        return (self._means() * (1 if observed.link == "identity" else self.size)).mean((0, 1))

    def table(
        self, rng: np.random.Generator, interval: float, quantiles: Sequence[float] = ()
    ) -> pd.DataFrame:
        """See `Result.forecast`."""
        if self.eta.ndim == 4:
            shares = np.moveaxis(np.concatenate(self._means()), -1, 0)
            each = zip(self.draws.coords[CATEGORY], shares, strict=True)
            return pd.concat(
                {k: spread(v, self.index, interval, quantiles) for k, v in each}, axis=1
            )
        values = self.simulate(rng)
        return spread(np.concatenate(values), self.index, interval, quantiles, self.mean(values))

    def paths(self, rng: np.random.Generator) -> pd.DataFrame:
        """Joint draws, a column for each; under each category, if they are counts of several."""
        values = np.concatenate(self.simulate(rng)).T
        if self.eta.ndim == 3:
            return pd.DataFrame(values, self.index)
        names = self.draws.coords[CATEGORY]
        if values.ndim == 2:
            return pd.DataFrame(names.to_numpy()[values.astype(int)], self.index)
        each = zip(names, values, strict=True)
        return pd.concat({name: pd.DataFrame(own, self.index) for name, own in each}, axis=1)


def at_draws(draws: Draws, stride: int, volatility: np.ndarray | None, data: Data) -> Data:
    """From the `data` at a noise and a shape of 1 to that of every `stride`-th draw."""

    def site(name: str | None) -> np.ndarray:
        return np.ones((1, 1, 1)) if name is None else draws.parameters[name][:, ::stride, None]

    noise = site(draws.noise) if volatility is None else volatility
    return Data(
        None, data.size * noise, data.shape * site(draws.shape) ** draws.observed.shape_power
    )


def in_sample(draws: Draws) -> Predictive:
    """At the times of the series, gaps included, and the draws whose contributions were kept."""
    observed, (paths, stride) = draws.observed, draws.contributions
    volatility = paths[draws.volatility] if draws.volatility else None
    data = at_draws(draws, stride, volatility, Data(None, observed.size, observed.shape))
    return Predictive(draws, observed.values.index, draws.effects["signal"], *data[1:])
