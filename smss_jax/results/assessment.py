"""How well a result's model fits: checks, scores and evidence."""

from typing import Any

import numpy as np
import pandas as pd

from smss_jax._jax.cached import cached_property
from smss_jax.compare.deviance import dic
from smss_jax.compare.evidence import Evidence, estimate_evidence
from smss_jax.compare.one_step import one_step
from smss_jax.forecasting.scores import refit_scores
from smss_jax.inference.labelling import padded
from smss_jax.inference.scores import filtered_scores, scored_places
from smss_jax.results.checks import check_fit
from smss_jax.results.fitted import Fitted


class Assessment(Fitted):
    """The methods of `Result` that judge the model."""

    @cached_property
    def _checks(self) -> pd.DataFrame:
        return check_fit(self._chosen.fit)

    def checks(self) -> pd.DataFrame:
        """Check the ways in which the model may not fit.

        They are an outlier or a break, calendar effects, swings that grow with the level, a season
        or autocorrelation left in the one-step errors, a changing variance, and overdispersion.
        Those that do not apply are left out, and a fault that is too small to matter for forecasts
        fails none. The summary of a search names each that fails.

        Returns:
            A row for each check: whether it `failed`, its `finding` in words, and the `remedy`,
            which is the argument that mends it.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> result.checks().loc["outliers and breaks", "remedy"]
            'breaks=True'
        """
        return self._checks.copy()

    @property
    def _failed_checks(self) -> list[str]:
        """A sentence on each check that a search fails."""
        if (
            self._model.request.entry_point.name != "search"
            or self._draws.observed.link == "softmax"
        ):
            return []
        failed = self._checks[self._checks["failed"]]
        return [
            f"{row.Index}: {row.finding}" + f". Try {row.remedy}" * bool(row.remedy)
            for row in failed.itertuples()
        ]

    def scores(self, times: Any, *, client: Any = None, **options: Any) -> pd.DataFrame:
        """Compute the log predictive density of some values, each given only its past.

        The model is fitted again for each. The sum of the scores compares models or priors.
        For counts and categories a score is the log of a probability.

        Args:
            times: How many of the last values to score, or a list of their labels. Gaps are
                skipped.
            client: A `distributed.Client`, whose workers then do the refits.
            **options: Changes to `num_warmup`, `num_samples`, `num_chains` and the like. By default
                each fit has one chain.

        Returns:
            A row for each value: its `score`, and that estimate's `mcse`.

        Examples:
            >>> rng = np.random.default_rng(0)
            >>> X = pd.DataFrame(rng.normal(size=(60, 2)), columns=["price", "rate"])
            >>> result = smss.tvp(2 * X["price"] + rng.normal(size=60), X)
            >>> result.scores(2).index.tolist()
            [58, 59]
        """
        values, options = self._draws.observed.values, {"num_chains": 1, **options}
        model, places = self._model, scored_places(self._model, values.index, times)
        plain = not (model.traced.layout.family.uniforms or model.traced.has_own_sites)
        score: Any = filtered_scores if plain else refit_scores
        rows = score(model.request.changed(**options), places, client)
        table = pd.DataFrame(rows, values.index[places], ["score", "mcse"])
        if (transform := self._draws.observed.transform).curved:
            table["score"] += transform.log_jacobian(values.loc[table.index])
        return table

    def dic(self, min_draws: int = 100) -> pd.DataFrame:
        """Compute the deviance information criterion of each visited model; lower is better.

        The deviance has the states integrated out, and is compared with that at the model's
        posterior mean, where scales count by their absolute values.

        Args:
            min_draws: Models with fewer draws are left out.

        Returns:
            The first rows of `models`, with each one's `dic` and `effective_parameters`.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> list(result.dic(min_draws=20).columns[-2:])
            ['dic', 'effective_parameters']
        """
        ranks = self._visits[1]
        count = int((np.bincount(ranks) >= min_draws).sum())
        if not count:
            raise ValueError(
                f"No model has {min_draws} draws. Lower min_draws or raise num_samples."
            )
        flat = {k: v.reshape(-1, *v.shape[2:]) for k, v in self._draws.parameters.items()}
        traced, members = self._model.as_written, [np.flatnonzero(ranks == k) for k in range(count)]
        figures = dic(traced.system, traced.call, padded(flat, traced), members)
        return self.models.head(count).assign(dic=figures[:, 0], effective_parameters=figures[:, 1])

    def _evidence(self, **options: Any) -> Evidence:
        """Return the model's `Evidence`, over the visited models if there are too many in all."""
        model = self._model
        options = {"progress_bar": model.request.options.progress_bar, **options}
        return estimate_evidence(model.traced, self.models, model.job.transform, **options)

    def evidence(self, **options: Any) -> Any:
        """Estimate the marginal likelihood by importance sampling, without using the draws.

        Args:
            **options: `training`, `num_draws`, `seed` or `progress_bar`, as for `smss.evidence`.

        Returns:
            An `Evidence`, if the model has no indicators. Otherwise a DataFrame with a row for each
            setting of them, best first: the indicators, `log_evidence`, `se` and `probability`. Of
            more than 1,024 settings it has the most visited, which then share the probability.

        Examples:
            >>> def model(y):
            ...     prior = dist.InverseGamma(2.0, 0.05)
            ...     level = smss.level("level", len(y), initial=smss.Flat(), scale=prior)
            ...     numpyro.sample("y", dist.Normal(level, smss.noise("sigma", prior)), obs=y)
            >>> print(smss.fit(model, smss.example("ground-water")).evidence().se < 0.1)
            True
        """
        found = self._evidence(**options)
        if not len(self.inclusion):
            return found
        return found.models[[*self.inclusion.index, "log_evidence", "se", "probability"]]

    def one_step(self, *, draws: bool = False) -> pd.DataFrame:
        """Evaluate the prediction of each value from its past, without refitting.

        States and initial values are integrated out. The other parameters, and any volatility, come
        from 200 draws of the posterior, so they have seen all the data; `scores` refits instead.
        The figures are exact for normal data. Other families approximate the states' past by a
        normal.

        Args:
            draws: Give a column for each draw under each name, in place of their average.

        Returns:
            The `log_likelihood` and the standardised `residual` at each time. Both are NaN in gaps,
            and at the first values that a flat prior needs.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> list(result.one_step().columns)
            ['log_likelihood', 'residual']
        """
        sites = padded(self._draws.spread(200), traced := self._model.traced)
        logs, residuals = one_step(traced, sites, self._draws.effects["signal"])
        observed = self._draws.observed
        index = observed.values.index
        logs = logs + observed.transform.log_jacobian(observed.values.to_numpy())
        if draws:
            both = {"log_likelihood": logs, "residual": residuals}
            return pd.concat({k: pd.DataFrame(v.T, index) for k, v in both.items()}, axis=1)
        with np.errstate(invalid="ignore"):
            average = np.logaddexp.reduce(logs) - np.log(len(logs))
        return pd.DataFrame({"log_likelihood": average, "residual": residuals.mean(0)}, index)
