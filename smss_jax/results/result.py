"""The result of a fit, and the run that makes one."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smss_jax.calendars.timeline import Timeline
from smss_jax.compare.deviance import dic
from smss_jax.compare.evidence import ConvergenceWarning, Evidence, estimate_evidence
from smss_jax.compare.one_step import one_step
from smss_jax.forecasting.pooling import forecast, past_forecasts
from smss_jax.inference.labelling import padded
from smss_jax.inference.methods import sample
from smss_jax.inference.model import Model
from smss_jax.inference.scales import Chosen, Fit, Rival, scale_table
from smss_jax.inference.scores import one_step_scores
from smss_jax.posterior import coefficients, heavy_tails, natural
from smss_jax.posterior.convergence import convergence_warnings, inclusion_table
from smss_jax.posterior.draws import Draws
from smss_jax.posterior.events import event_probabilities, likely_events
from smss_jax.posterior.inference_data import to_arviz
from smss_jax.results.backtest import Backtest, backtest, origin_places
from smss_jax.results.checks import check_fit
from smss_jax.results.event_window import event_window, named_event
from smss_jax.results.findings import findings, scale_finding
from smss_jax.results.impact import Impact, impact
from smss_jax.results.summary import Section, Summarised, as_text, sections
from smss_jax.runtime.placement import Placement
from smss_jax.runtime.running import Stopped
from smss_jax.specification.job import series_index
from smss_jax.specification.own_model import check_clock
from smss_jax.specification.request import Request
from smss_jax.storage.results import save_results


class Interrupted(KeyboardInterrupt):
    """The exception that Ctrl-C raises during sampling, with the draws so far.

    Attributes:
        result: The `Result` of the draws so far; None during warm-up. At a prompt or in a
            notebook it is `sys.last_value.result`. From `search_many` it is the table so far.

    Examples:
        >>> try:
        ...     result = smss.search(smss.example("uk-coal"), log=True)
        ... except smss.Interrupted as stop:
        ...     result = stop.result
    """

    def __init__(self, message: str = "", result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class Result(Summarised):
    """The posterior of a model or of a search. `smss.search`, `smss.tvp` and `smss.fit` make it.

    Examples:
        >>> result = smss.search(smss.example("uk-coal"), log=True)
        >>> print(result)
        108 observations; ...
    """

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
        """The `probability` of "levels" and of "logs", its `mcse`, and their forecast `weight`.

        Unless the search had `log="auto"`, the scale that was fitted has all of both.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log="auto")
            >>> result.scale_choice["probability"].idxmax()
            'logs'
        """
        return scale_table(self._draws.observed.logged, self._rival)

    @cached_property
    def idata(self) -> Any:
        """The draws as an ArviZ object: `InferenceData`, or a `DataTree` from ArviZ 1 on.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> result.idata.posterior["sigma"].dims
            ('chain', 'draw')
        """
        return to_arviz(self._draws.whole)

    @cached_property
    def _warnings(self) -> list[str]:
        """The messages on what is wrong with the chains, if anything."""
        return convergence_warnings(self._draws)

    def components(
        self, interval: float = 0.95, *, quantiles: Sequence[float] = ()
    ) -> pd.DataFrame:
        """Summarise each component at each time, averaged over models.

        "signal" is the linear predictor, which fills any gaps; categories have one each, such as
        "REM.signal". All are on the scale of the link. After `log=True` they are factors whose
        product is the signal, with the level in the series' units.

        Args:
            interval: The probability between `lower` and `upper`.
            quantiles: Further columns, such as `[0.5]` for the median.

        Returns:
            A row for each time. Columns have two levels: the component, and its `mean`, `lower`,
            `upper` and any quantiles.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> list(result.components(0.8).columns.unique(0))
            ['level', 'slope', 'seasonal', 'signal']
        """
        draws, paths = self._draws, natural.components(self._draws)
        tables = {k: natural.bands(draws, v, interval, quantiles) for k, v in paths.items()}
        heavy_tails.warn(natural.component_cautions(draws, paths))
        return pd.concat(tables, axis=1)

    def fitted(self, interval: float = 0.95, *, quantiles: Sequence[float] = ()) -> pd.DataFrame:
        """Summarise the series' mean, rate or probability at each time.

        A search gives rates for one unit of exposure.

        Args:
            interval: The probability between `lower` and `upper`.
            quantiles: Further columns, such as `[0.5]` for the median.

        Returns:
            The `mean`, `lower`, `upper` and any quantiles at each time. Categories are a first
            level of columns.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> list(result.fitted(quantiles=[0.5]).columns)
            ['mean', 'lower', 'upper', 0.5]
        """
        draws, values = self._draws, natural.fitted(self._draws)
        table = natural.bands(draws, values, interval, quantiles)
        heavy_tails.warn(natural.cautions(draws, values, "the fit", draws.observed.exposure))
        return table

    def effects(self, interval: float = 0.95, *, averaged: bool = False) -> pd.DataFrame:
        """Estimate the effect of one unit of each intervention, holiday and regressor.

        Args:
            interval: The probability between `lower` and `upper`.
            averaged: Whether the quantiles count the models without the effect too.

        Returns:
            A row for each effect. `measure` says whether it is a difference, a ratio, a rate ratio
            or an odds ratio. `probability` is that of an effect which is constant and not zero, and
            `median`, `lower` and `upper` are given that it is. An effect on which the sample has no
            information has NaN for all four.

        Examples:
            >>> coal, events = smss.example("uk-coal"), {"strike": ("1984-04", "1985-01")}
            >>> result = smss.search(coal, log=True, interventions=events, family="student_t")
            >>> result.effects().loc["strike", "measure"]
            'ratio'
        """
        return natural.effects(self._draws, interval, averaged)

    def breaks(self, interval: float = 0.95, *, by_time: bool = False) -> pd.DataFrame:
        """List the outliers and breaks that are more likely than not.

        Pulses, transients and level shifts within three values of each other are one episode. It
        has a row for what passes of it, with the size at its peak, and a row for what lasts.

        Args:
            interval: The probability between `lower` and `upper`.
            by_time: Give instead the probability that an event begins at each time, with a column
                for "any" kind and one for each kind.

        Returns:
            A row for each event: its likeliest `time` and `kind`; the `probability` of an event
            about then; the `median`, `lower` and `upper` of its size, given that kind; the `end` of
            an episode; the regressor or seasonal `term` that it changes; and whether the size's
            `measure` is a difference or a ratio.

        Examples:
            >>> y = np.random.default_rng(0).normal(size=60) + 6 * (np.arange(60) >= 25)
            >>> smss.search(y, breaks=True).breaks()[["time", "kind"]].to_numpy().tolist()
            [[25, 'level']]
        """
        if self._draws.breaks is None:
            raise ValueError(
                "This model has no breaks. Search with breaks=True, or add smss.breaks to it; "
                "result.checks() says whether there is a sign of any."
            )
        natural.tails(interval)
        return event_probabilities(self._draws) if by_time else likely_events(self._draws, interval)

    @cached_property
    def _checks(self) -> pd.DataFrame:
        return check_fit(self._chosen.fit)

    def checks(self) -> pd.DataFrame:
        """Check the ways in which the model may not fit.

        They are an outlier or a break, calendar effects, swings that grow with the level, a season
        or autocorrelation left in the one-step errors, a changing variance, and overdispersion.
        Those that do not apply are left out. The summary of a search names each that fails.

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
        return [f"{row.Index}: {row.finding}. Try {row.remedy}" for row in failed.itertuples()]

    def coefficients(self, interval: float = 0.95, *, component: str | None = None) -> pd.DataFrame:
        """Summarise the path of each coefficient of a regression.

        Args:
            interval: The probability between `lower` and `upper`.
            component: Which regression, if the model has several.

        Returns:
            A row for each time. Columns have two levels: the coefficient, and its `mean`, `lower`
            and `upper`.

        Examples:
            >>> rng = np.random.default_rng(0)
            >>> X = pd.DataFrame(rng.normal(size=(60, 2)), columns=["price", "rate"])
            >>> result = smss.tvp(2 * X["price"] + rng.normal(size=60), X)
            >>> print(round(result.coefficients()["price"]["mean"].mean()))
            2
        """
        return coefficients.coefficients(self._draws, component, interval)

    def verdicts(self, *, component: str | None = None) -> pd.DataFrame:
        """Judge whether each coefficient of a regression is "varying", "constant" or "zero".

        The threshold is twice the standard error that the coefficient would have if it were
        constant and alone. `varies` is the probability that its typical distance from its own
        average over time exceeds that, and `nonzero` the probability that the average does. The
        verdict is "varying" if the first is above 1/2, and else "constant" if the second is. The
        intercept of `tvp` is never "zero". A coefficient that is not identified has the verdict "no
        information". With breaks, `jumps` is the probability that its jumps alone take it that far
        from its average, and the verdict is "jumping" if that is likely and it does not vary.

        Args:
            component: Which regression, if the model has several.

        Returns:
            A row for each coefficient: its `verdict`, `varies` and `nonzero`, and the posterior
            means of its `average` and of its absolute `scale`.

        Examples:
            >>> rng = np.random.default_rng(0)
            >>> X = pd.DataFrame(rng.normal(size=(60, 2)), columns=["price", "rate"])
            >>> result = smss.tvp(2 * X["price"] + rng.normal(size=60), X)
            >>> result.verdicts().loc["price", "verdict"]
            'constant'
        """
        return coefficients.verdicts(self._draws, component)

    def scores(self, times: Any, *, client: Any = None, **options: Any) -> pd.DataFrame:
        """Compute the log predictive density of some values, each given only its past.

        The model is fitted again for each. The sum of the scores compares models or priors.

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
        table = one_step_scores(self._model, values.index, times, client, **options)
        if self._draws.observed.logged:
            table["score"] -= values.loc[table.index]
        return table

    def outliers(self, threshold: float = 3.0, min_probability: float = 0.5) -> pd.DataFrame:
        """List the observations that look like outliers under Student t noise.

        Args:
            threshold: How many noise scales from the signal an outlier lies.
            min_probability: The least probability of that for which a value is listed.

        Returns:
            A row for each outlier: its `value`; its `residual`, the mean distance in noise scales;
            its `weight`, for which 1 is typical; and its `probability`.

        Examples:
            >>> coal, events = smss.example("uk-coal"), {"strike": ("1984-04", "1985-01")}
            >>> result = smss.search(coal, log=True, interventions=events, family="student_t")
            >>> list(result.outliers().columns)
            ['value', 'residual', 'weight', 'probability']
        """
        return natural.outliers(self._draws, threshold, min_probability)

    def seasonally_adjusted(
        self, interval: float = 0.95, *, quantiles: Sequence[float] = ()
    ) -> pd.DataFrame:
        """Remove the seasonal, trading-day and holiday effects from the series.

        In a gap the signal stands in for the series. Counts are divided by the seasonal factor,
        and proportions give the probability without it.

        Args:
            interval: The probability between `lower` and `upper`.
            quantiles: Further columns, such as `[0.5]` for the median.

        Returns:
            The `mean`, `lower`, `upper` and any quantiles of the adjusted series at each time.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> result.seasonally_adjusted().shape
            (108, 3)
        """
        draws, values = self._draws, natural.seasonally_adjusted(self._draws)
        table = natural.bands(draws, values, interval, quantiles)
        heavy_tails.warn(natural.cautions(draws, values, "the adjusted series"))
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
        traced, members = self._model.traced, [np.flatnonzero(ranks == k) for k in range(count)]
        figures = dic(traced.system, traced.call, padded(flat, traced), members)
        return self.models.head(count).assign(dic=figures[:, 0], effective_parameters=figures[:, 1])

    def _evidence(self, **options: Any) -> Evidence:
        """Return the model's `Evidence`, over the visited models if there are too many in all."""
        model = self._model
        options = {"progress_bar": model.request.options.progress_bar, **options}
        return estimate_evidence(model.traced, self.models, model.job.logged, **options)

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
        index, logs = observed.values.index, logs - observed.logged * observed.values.to_numpy()
        if draws:
            both = {"log_likelihood": logs, "residual": residuals}
            return pd.concat({k: pd.DataFrame(v.T, index) for k, v in both.items()}, axis=1)
        with np.errstate(invalid="ignore"):
            average = np.logaddexp.reduce(logs) - np.log(len(logs))
        return pd.DataFrame({"log_likelihood": average, "residual": residuals.mean(0)}, index)

    def refit(self, model: int | Mapping[str, int] = 0, **options: Any) -> "Result":
        """Run again with the indicators held at one model.

        Args:
            model: A row number of `models`, by default the best; or values of indicators by the
                names in `inclusion`, with the rest as in the best model.
            **options: Changes to `num_warmup`, `num_samples`, `num_chains`, `seed` and the like.

        Returns:
            The posterior of that one model.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> len(result.refit({"slope_varies": 0}).models)
            1
        """
        table = self.models.drop(columns="probability")
        if not isinstance(model, Mapping | pd.Series):
            if not 0 <= model < len(table):
                raise ValueError(f"There are {len(table)} visited models, so no row {model}.")
            chosen = dict(table.iloc[model])
        else:
            chosen = dict(table.iloc[0]) | dict(model)  # type: ignore[arg-type]
            chosen.pop("probability", None)
            if unknown := [name for name in chosen if name not in table]:
                raise ValueError(f"{unknown} are not among the indicators {list(table)}.")
        draws, held = self._draws, {}
        for site in draws.indicator_sites:
            values = [chosen[name] for name in draws.columns(site)]
            held[site] = np.reshape(values, draws.parameters[site].shape[2:])
        return run(replace(self._model.request.changed(**options), held=held))

    def forecast(
        self,
        steps: int,
        regressors: Any = None,
        *,
        interval: float = 0.95,
        quantiles: Sequence[float] = (),
        draws: bool = False,
        seed: int = 0,
        **future: Any,
    ) -> pd.DataFrame:
        """Forecast the next values, averaged over models.

        Dates and calendar effects are continued. With counts or logs a few extreme draws can
        dominate the mean; a warning then says so, and the median is the figure to use.

        Args:
            steps: How many times to forecast.
            regressors: Their future values. Columns are matched by name, and rows by date if they
                have dates. Rows of the original regressors beyond the series' end serve too.
            interval: The probability between `lower` and `upper`.
            quantiles: Further columns, such as `[0.5]` for the median.
            draws: Give joint draws instead, a column for each path.
            seed: Scenarios with the same seed share their starting states and their innovations.
            **future: Other future values, under the name of the argument that took the past ones:
                `exposure`, `trials`, or any array that your own model takes.

        Returns:
            The `mean`, `lower`, `upper` and any quantiles at each future time. Categories are a
            first level of columns, and have their probabilities.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> list(result.forecast(4, quantiles=[0.5]).columns)
            ['mean', 'lower', 'upper', 0.5]
            >>> rng = np.random.default_rng(0)
            >>> X = pd.DataFrame(rng.normal(size=(60, 2)), columns=["price", "rate"])
            >>> result = smss.tvp(2 * X["price"] + rng.normal(size=60), X)
            >>> result.forecast(2, {"price": [0.5, 1.0], "rate": [0.0, 0.0]}).index.tolist()
            [60, 61]
        """
        future |= {} if regressors is None else {"regressors": regressors}
        natural.tails(interval)
        rng = np.random.default_rng(seed)
        ahead = forecast(self._chosen, steps, rng, future)
        if draws:
            return ahead.paths(rng)
        table, cautions = ahead.table(rng, interval, quantiles)
        heavy_tails.warn(cautions)
        return table

    def backtest(
        self,
        steps: int = 1,
        origins: Any = 10,
        *,
        interval: float = 0.95,
        client: Any = None,
        **options: Any,
    ) -> Backtest:
        """Forecast `steps` values from each of several origins, refitting on the data before it.

        Args:
            steps: How many times to forecast from each origin.
            origins: How many, one step apart, with the last forecast ending where the series does;
                or the first time that each is to forecast.
            interval: The probability between `lower` and `upper`.
            client: A `distributed.Client`, whose workers then do the refits.
            **options: Changes to `num_warmup`, `num_samples`, `num_chains` and the like.

        Returns:
            The forecasts beside what happened, and their mean scores.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> list(result.backtest(2, origins=2).scores.index)
            [1, 2, 'all']
        """
        places = origin_places(self._draws, self._timeline, steps, origins, interval)
        spans = [range(len(self._draws.observed.values))[place : place + steps] for place in places]
        found = past_forecasts(self._chosen, spans, client, options)
        scored = backtest(self._draws, places, found, interval)
        heavy_tails.warn(scored._warnings)
        return scored

    def impact(
        self, at: Any, *, start: Any = None, end: Any = None, interval: float = 0.95, **options: Any
    ) -> Impact:
        """Compare the series from an event on with the forecast of a fit to the data before it.

        That counterfactual uses the regressors' actual values, so the event must not have changed
        them.

        Args:
            at: The first time that the event affects, or the name of an intervention.
            start: The first time at which the effect is counted; by default that of the event. The
                fit still sees only the data before `at`.
            end: The last time at which it is counted; "2020-06" reaches to the end of that month.
                By default it is the series' last, or the last of a named event that ends.
            interval: The probability between `lower` and `upper`.
            **options: Changes to `num_warmup`, `num_samples`, `num_chains` and the like.

        Returns:
            The counterfactual, and the effect at each time and in total.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> len(result.impact("1984-04", end="1985-03").table)
            4
        """
        named = isinstance(at, str) and at in [each.name for each in self._draws.components]
        event = named_event(self._model, at) if named else None
        window = event_window(self._draws, self._timeline(), at, start, end, event, interval)
        span = range(window.event, len(self._draws.observed.values))
        (past,) = past_forecasts(self._chosen, [span], None, options)
        found = impact(self._draws, window, past, interval)
        heavy_tails.warn(found._warnings)
        return found

    def save(self, path: str | os.PathLike) -> None:
        """Write one netCDF file for `smss.load`. If that fails, an existing file is left whole.

        Args:
            path: The file to write.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> result.save("coal.nc")
            >>> smss.load("coal.nc").inclusion.equals(result.inclusion)
            True
        """
        fits, rival = [self._chosen.fit], self._rival
        fits += [rival.fit] if rival else []
        odds = rival and dict(zip(Rival._fields[1:], rival[1:], strict=True))
        save_results(path, [(each.draws, each.model.request) for each in fits], rival=odds)

    @property
    def _findings(self) -> list[str]:
        """The finding in words, a line for each part of the model."""
        return findings(self._draws) + ([scale_finding(self.scale_choice)] if self._rival else [])

    def _sections(self) -> list[Section]:
        """Return the finding in words, the tables, and any notes and warnings."""
        words = self._findings, self._failed_checks, self._warnings
        return sections(self._draws, self.inclusion, self.models, *words)

    def summary(self) -> str:
        """Describe the result as text, as `print` shows it.

        Returns:
            The finding in words, the tables, and any note or warning.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> result.summary().splitlines()[0]
            '108 observations; ... draws'
        """
        return as_text(self._sections())


def posterior_draws(model: Model, share: float = 1, placement: Placement | None = None) -> Draws:
    """Return the model's draws, within this `share` of the memory; or raise `Interrupted`."""
    try:
        return model.label(*sample([model], share, placement))
    except KeyboardInterrupt as stop:
        if not isinstance(stop, Stopped) or stop.count < 4:
            raise Interrupted("Stopped before any draws were kept.") from None
        raise Interrupted(
            f"Stopped after {stop.count} draws of each chain. They are in this exception's "
            "`result`: sys.last_value.result.",
            Result(model.label(stop.gathered), model),
        ) from None


def fit_request(request: Request) -> Fit:
    """Fit the model of a request."""
    model = Model(request)
    model.check_memory(1, 1)
    if (job := model.job).index is None:
        check_clock(job.call, series_index(model.traced), model.traced.user_sites, request.calendar)
    return Fit(model, posterior_draws(model))


def reported(chosen: Chosen, depth: int = 3) -> Result:
    """Return the result, and warn the caller at this `depth` if its chains have not converged."""
    result = Result(chosen.fit.draws, chosen.fit.model, chosen.rival)
    for message in result._warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=depth)
    return result


def run(request: Request) -> Result:
    """Fit the model of a request, and warn if its chains have not converged."""
    return reported(Chosen(fit_request(request)), depth=4)
