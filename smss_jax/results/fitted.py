"""What every result holds: a model with its draws, and the models that they visit."""

import math
import numbers
from typing import Any

import numpy as np
import pandas as pd

from smss_jax._jax.cached import cached_property
from smss_jax.calendars.timeline import Timeline
from smss_jax.inference import prior
from smss_jax.inference.model import Model
from smss_jax.inference.pointwise import pointwise
from smss_jax.inference.scales import Chosen, Fit, Rival, scale_table
from smss_jax.posterior.convergence import convergence_warnings, inclusion_table
from smss_jax.posterior.draws import Draws
from smss_jax.posterior.inference_data import to_arviz


class Fitted:
    """The part of `Result` on which its other parts build."""

    def __init__(self, draws: Draws, model: Model, rival: Rival | None = None) -> None:
        self._draws, self._model, self._rival = draws, model, rival

    @property
    def _chosen(self) -> Chosen:
        return Chosen(Fit(self._model, self._draws), self._rival)

    def _timeline(self) -> Timeline:
        """Return the series' time grid, which finds the positions of the times that users give."""
        return self._model.timeline(self._draws.observed.values.index)

    @cached_property
    def inclusion(self) -> pd.DataFrame:
        """The posterior `probability` of each indicator, with that estimate's `mcse` and `ess`.

        `x_present` says that the initial value of x is not zero, and `x_varies` that x changes.
        Where the summary says that the sample has no information on x, these are the prior's.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> list(result.inclusion.index)
            ['slope_present', 'seasonal_present', 'level_varies', 'slope_varies', 'seasonal_varies']
        """
        return inclusion_table(self._draws)

    @cached_property
    def _visits(self) -> tuple[np.ndarray, np.ndarray]:
        """The visited models, best first, and the rank of the model of each draw."""
        count = math.prod(self._draws.sample_shape)
        columns = [values.ravel() for values in self._draws.indicators.values()]
        table = np.array(columns, int).reshape(-1, count).T
        models, inverse, counts = np.unique(table, axis=0, return_inverse=True, return_counts=True)
        order = np.argsort(-counts, kind="stable")
        return models[order], np.argsort(order)[inverse.ravel()]

    @cached_property
    def models(self) -> pd.DataFrame:
        """The visited models, best first, each a row with its indicators and its `probability`.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> print(result.models["probability"].sum().round(6))
            1.0
        """
        models, ranks = self._visits
        table = pd.DataFrame(models, columns=list(self._draws.indicators))
        shares = pd.Series(np.bincount(ranks) / len(ranks), name="probability")
        return pd.concat([table, shares], axis=1)

    @property
    def scale_choice(self) -> pd.DataFrame:
        """The `probability` of each scale, and its `weight` in forecasts, which is 1 or 0.

        Under `log="auto"` the rows are "levels", "square roots", "fourth roots" and "logs", and the
        likeliest is fitted. No sampling is involved, so `mcse` is 0. Otherwise the scale that was
        asked for has all the probability.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log="auto")
            >>> result.scale_choice["probability"].idxmax()
            'logs'
        """
        return scale_table(self._draws, self._rival)

    @cached_property
    def idata(self) -> Any:
        """The draws as an ArviZ object: `InferenceData`, or a `DataTree` from ArviZ 1 on.

        It is what `to_arviz` returns by default.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> result.idata.posterior["sigma"].dims
            ('chain', 'draw')
        """
        return self.to_arviz()

    def to_arviz(self, *, paths: bool = True, prior_draws: int = 0, seed: int = 0) -> Any:
        """Make an ArviZ object of the draws.

        Each scale has its absolute value beside it, as `x_scale_size`. The group `log_likelihood`
        is for `az.loo` and `az.compare`, and is computed when it is first used.

        Args:
            paths: False leaves out components, states and other sites as long as the series. The
                rest suits `az.plot_trace` and `az.summary` with no further arguments.
            prior_draws: How many draws to simulate for the groups `prior` and `prior_predictive`.
                A site with a flat prior, such as a search's level, takes draws of its posterior.
            seed: The same seed gives the same draws from the prior.

        Returns:
            An `InferenceData`, or a `DataTree` from ArviZ 1 on.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> result.to_arviz(prior_draws=50).prior_predictive["y"].shape
            (1, 50, 108)
        """
        if not (isinstance(prior_draws, numbers.Integral) and prior_draws >= 0):
            raise ValueError(f"prior_draws must be a whole number from 0 up, not {prior_draws!r}.")
        model, draws = self._model, self._draws.whole
        simulated = prior.prior_draws(model, draws, prior_draws, seed) if prior_draws else None
        return to_arviz(draws, pointwise(model, draws), simulated, paths)

    @cached_property
    def _warnings(self) -> list[str]:
        """The messages on what is wrong with the chains, if anything."""
        return convergence_warnings(self._draws)
