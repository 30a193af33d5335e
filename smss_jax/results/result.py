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
from smss_jax.forecasting.projection import project
from smss_jax.forecasting.refits import refit_forecasts
from smss_jax.inference.labelling import padded
from smss_jax.inference.methods import sample
from smss_jax.inference.model import Model
from smss_jax.inference.scores import one_step_scores
from smss_jax.posterior import coefficients, heavy_tails, natural
from smss_jax.posterior.convergence import convergence_warnings, inclusion_table
from smss_jax.posterior.draws import Draws
from smss_jax.posterior.inference_data import to_arviz
from smss_jax.results.backtest import Backtest, backtest, origin_places
from smss_jax.results.event_window import event_window, named_event
from smss_jax.results.impact import Impact, impact
from smss_jax.results.summary import Section, Summarised, as_text, sections
from smss_jax.runtime.placement import Placement
from smss_jax.runtime.running import Stopped
from smss_jax.specification.job import series_index
from smss_jax.specification.own_model import check_clock
from smss_jax.specification.request import Request
from smss_jax.storage.results import save_results


class Interrupted(KeyboardInterrupt):
    """What Ctrl-C raises during sampling.

    Attributes:
        result: The `Result` of the draws so far; None during warm-up. At a prompt or in a
            notebook it is `sys.last_value.result`. From `search_many` it is the table so far.

    >>> try:
    ...     result = smss.search(y, num_samples=20_000)
    ... except smss.Interrupted as stop:
    ...     result = stop.result
    """

    def __init__(self, message: str = "", result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class Result(Summarised):
    """The posterior of a model or of a search. `smss.search`, `smss.tvp` and `smss.fit` make it.

    >>> print(result)
    """

    def __init__(self, draws: Draws, model: Model) -> None:
        self._draws, self._model = draws, model

    def _timeline(self) -> Timeline:
        return self._model.timeline(self._draws.observed.values.index)

    @cached_property
    def inclusion(self) -> pd.DataFrame:
        """A row for each indicator: its `probability`, and that estimate's `mcse` and `ess`.

        `x_present` says that the initial value of x is not zero, and `x_varies` that x changes.
        Where the summary says that the sample has no information on x, these are the prior's.

        >>> result.inclusion.loc["slope_varies", "probability"]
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
        """A row for each visited model, best first: its indicators and its `probability`.

        >>> result.models.head(3)
        """
        models, ranks = self._visits
        table = pd.DataFrame(models, columns=list(self._draws.indicators))
        shares = pd.Series(np.bincount(ranks) / len(ranks), name="probability")
        return pd.concat([table, shares], axis=1)

    @cached_property
    def idata(self) -> Any:
        """The draws as an ArviZ object.

        >>> result.idata.posterior["sigma"].mean()
        """
        return to_arviz(self._draws)

    @cached_property
    def _warnings(self) -> list[str]:
        return convergence_warnings(self._draws)

    def components(
        self, interval: float = 0.95, *, quantiles: Sequence[float] = ()
    ) -> pd.DataFrame:
        """The `mean`, `lower` and `upper` of each component at each time, averaged over models.

        Columns have two levels, as in `result.components()["seasonal"]["mean"]`. "signal" is the
        linear predictor, which fills any gaps; categories have one each, such as "REM.signal". All
        are on the scale of the link. After `log=True` they are factors whose product is the
        signal, with the level in the series' units.

        Args:
            interval: The probability between `lower` and `upper`.
            quantiles: Further columns, such as `[0.5]` for the median.

        >>> result.components(0.8)["seasonal"]
        """
        draws, paths = self._draws, natural.components(self._draws)
        tables = {k: natural.bands(draws, v, interval, quantiles) for k, v in paths.items()}
        heavy_tails.warn(natural.component_cautions(draws, paths))
        return pd.concat(tables, axis=1)

    def fitted(self, interval: float = 0.95, *, quantiles: Sequence[float] = ()) -> pd.DataFrame:
        """The `mean`, `lower` and `upper` of the series' mean, rate or probability at each time.

        A search gives rates for one unit of exposure. Categories are a first level of columns.

        Args:
            interval: The probability between `lower` and `upper`.
            quantiles: Further columns, such as `[0.5]` for the median.

        >>> result.fitted()["mean"]
        """
        draws, values = self._draws, natural.fitted(self._draws)
        table = natural.bands(draws, values, interval, quantiles)
        heavy_tails.warn(natural.cautions(draws, values, "the fit", draws.observed.exposure))
        return table

    def effects(self, interval: float = 0.95, *, averaged: bool = False) -> pd.DataFrame:
        """The effect of each intervention, holiday and regressor, for one unit of it.

        `measure` says whether it is a difference, a rate ratio or an odds ratio. `probability` is
        that of an effect which is constant and not zero, and `median`, `lower` and `upper` are
        given that it is. With `averaged` they count the models without it too. An effect on which
        the sample has no information has NaN for all four.

        >>> smss.search(y, interventions={"strike": ("1974-01", "pulse")}).effects()
        """
        return natural.effects(self._draws, interval, averaged)

    def coefficients(self, interval: float = 0.95, *, component: str | None = None) -> pd.DataFrame:
        """The `mean`, `lower` and `upper` of each coefficient of a regression at each time.

        Name the `component` if the model has several regressions.

        >>> drifting.coefficients()["rate"]
        """
        return coefficients.coefficients(self._draws, component, interval)

    def verdicts(self, *, component: str | None = None) -> pd.DataFrame:
        """Whether each coefficient of a regression is "varying", "constant" or "zero".

        The yardstick is twice the standard error that the coefficient would have if it were
        constant and alone. `varies` is the probability that its typical distance from its own
        average over time exceeds that, and `nonzero` the probability that the average does. The
        verdict is "varying" if the first is above 1/2, and else "constant" if the second is. The
        intercept of `tvp` is never "zero". `average` and the absolute `scale` are posterior means.
        A regressor that the sample says nothing of has the verdict "no information".

        >>> drifting.verdicts()["verdict"]
        """
        return coefficients.verdicts(self._draws, component)

    def scores(self, times: Any, *, client: Any = None, **options: Any) -> pd.DataFrame:
        """The log predictive density `score` of some values given their past, with its `mcse`.

        The model is fitted again for each. The sum of the scores compares models or priors.

        Args:
            times: How many of the last values to score, or a list of their labels. Gaps are
                skipped.
            client: A `distributed.Client`, whose workers then do the refits.
            options: Changes to `num_warmup`, `num_samples`, `num_chains` and the like. By default
                each fit has one chain.

        >>> result.scores(4)["score"].sum()
        """
        values, options = self._draws.observed.values, {"num_chains": 1, **options}
        table = one_step_scores(self._model, values.index, times, client, **options)
        if self._draws.observed.logged:
            table["score"] -= values.loc[table.index]
        return table

    def outliers(self, threshold: float = 3.0, min_probability: float = 0.5) -> pd.DataFrame:
        """Under Student t noise, the observations that look like outliers.

        `probability` is that of lying over `threshold` noise scales from the signal, `residual` the
        mean distance in those scales, and `weight` how much the value counts; 1 is typical.

        >>> smss.search(y, family="student_t").outliers()
        """
        return natural.outliers(self._draws, threshold, min_probability)

    def seasonally_adjusted(
        self, interval: float = 0.95, *, quantiles: Sequence[float] = ()
    ) -> pd.DataFrame:
        """The series less its seasonal, trading-day and holiday effects: `mean`, `lower`, `upper`.

        In a gap the signal stands in for the series. Counts are divided by the seasonal factor,
        and proportions give the probability without it.

        Args:
            interval: The probability between `lower` and `upper`.
            quantiles: Further columns, such as `[0.5]` for the median.

        >>> result.seasonally_adjusted()["mean"]
        """
        draws, values = self._draws, natural.seasonally_adjusted(self._draws)
        table = natural.bands(draws, values, interval, quantiles)
        heavy_tails.warn(natural.cautions(draws, values, "the adjusted series"))
        return table

    def dic(self, min_draws: int = 100) -> pd.DataFrame:
        """`models` with each one's `dic` and `effective_parameters`; lower DIC is better.

        The deviance has the states integrated out, and is compared with that at the model's
        posterior mean, where scales count by their absolute values. Models with fewer than
        `min_draws` draws are left out.

        >>> result.dic(min_draws=20).sort_values("dic")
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
        model = self._model
        options = {"progress_bar": model.request.options.progress_bar, **options}
        return estimate_evidence(model.traced, self.models, model.job.logged, **options)

    def evidence(self, **options: Any) -> Any:
        """The marginal likelihood, by a route that does not use the draws. See `smss.evidence`.

        A model with indicators gives a DataFrame with a row for each setting of them, best first:
        the indicators, `log_evidence`, `se` and `probability`. Of more than 1,024 settings it has
        the most visited, which then share the probability. Any other model gives an `Evidence`.

        >>> result.evidence(num_draws=1000).head(3)
        """
        found = self._evidence(**options)
        if not len(self.inclusion):
            return found
        return found.models[[*self.inclusion.index, "log_evidence", "se", "probability"]]

    def one_step(self, *, draws: bool = False) -> pd.DataFrame:
        """The `log_likelihood` of each value given the past, and its standardised `residual`.

        States and initial values are integrated out. The other parameters, and any volatility,
        come from 200 draws of the posterior, so they have seen all the data; `scores` refits
        instead. Both columns are NaN in gaps, and at the first values that a flat prior needs.
        They are exact for normal data. Other families approximate the states' past by a normal.

        Args:
            draws: Give a column for each draw under those two names, in place of their average.

        >>> result.one_step()["residual"].autocorr()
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
            options: Changes to `num_warmup`, `num_samples`, `num_chains`, `seed` and the like.

        >>> result.refit({"slope_varies": 0})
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
        """The `mean`, `lower` and `upper` of the next values, averaged over models.

        Dates and calendar effects are continued. Categories are a first level of columns, and
        have their probabilities. With counts or logs a few extreme draws can dominate the mean;
        a warning then says so, and the median is the figure to use.

        Args:
            regressors: Their future values. Columns are matched by name, and rows by date if they
                have dates. Rows of the original regressors beyond the series' end serve too.
            quantiles: Further columns, such as `[0.5]` for the median.
            draws: Give joint draws instead, a column for each path.
            seed: Scenarios with the same seed share their starting states and their shocks.
            future: Other future values, under the name of the argument that took the past ones:
                `exposure`, `trials`, or any array that your own model takes.

        >>> result.forecast(12, quantiles=[0.5])
        >>> drifting.forecast(2, regressors={"unemployment": [5.1, 5.3], "rate": [2.0, 2.0]})
        """
        future |= {} if regressors is None else {"regressors": regressors}
        natural.tails(interval)
        rng = np.random.default_rng(seed)
        ahead = project(self._model, self._draws, steps, rng, future)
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
            origins: How many, one step apart, with the last forecast ending where the series
                does; or the first time that each is to forecast.
            client: A `distributed.Client`, whose workers then do the refits.
            options: Changes to `num_warmup`, `num_samples`, `num_chains` and the like.

        >>> print(result.backtest(4, origins=12))
        """
        places = origin_places(self._draws, self._timeline, steps, origins, interval)
        spans = [range(len(self._draws.observed.values))[place : place + steps] for place in places]
        found = refit_forecasts(self._model.request.changed(**options), spans, client)
        scored = backtest(self._draws, places, found, interval)
        heavy_tails.warn(scored._warnings)
        return scored

    def impact(
        self, at: Any, *, start: Any = None, end: Any = None, interval: float = 0.95, **options: Any
    ) -> Impact:
        """The series from an event on, against the forecast of a fit to the data before it.

        That counterfactual uses the regressors' actual values, so the event must not have changed
        them.

        Args:
            at: The first time that the event affects, or the name of an intervention.
            start: The first time at which the effect is counted; by default that of the event.
                The fit still sees only the data before `at`.
            end: The last time at which it is counted; "2020-06" reaches to the end of that month.
                By default it is the series' last, or the last of a named event that ends.
            interval: The probability between `lower` and `upper`.
            options: Changes to `num_warmup`, `num_samples`, `num_chains` and the like.

        >>> print(result.impact("1980-01", start="1980-07", end="1981-12"))
        """
        named = isinstance(at, str) and at in [each.name for each in self._draws.components]
        event = named_event(self._model, at) if named else None
        window = event_window(self._draws, self._timeline(), at, start, end, event, interval)
        span = range(window.event, len(self._draws.observed.values))
        (past,) = refit_forecasts(self._model.request.changed(**options), [span], None)
        found = impact(self._draws, window, past, interval)
        heavy_tails.warn(found._warnings)
        return found

    def save(self, path: str | os.PathLike) -> None:
        """Write one netCDF file for `smss.load`. If that fails, an existing file is left whole.

        >>> result.save("sales.nc")
        """
        save_results(path, [(self._draws, self._model.request)])

    def _sections(self) -> list[Section]:
        return sections(self._draws, self.inclusion, self.models, self._warnings)

    def summary(self) -> str:
        """The finding in words, the tables, and any warning.

        >>> text = result.summary()
        """
        return as_text(self._sections())


def posterior_draws(model: Model, share: float = 1, placement: Placement | None = None) -> Draws:
    """Return the model's draws, within this `share` of the memory; or raise `Interrupted`."""
    try:
        return model.label(*sample([model], share, placement))
    except Stopped as stop:
        if stop.count < 4:
            raise Interrupted("Stopped before any draws were kept.") from None
        raise Interrupted(
            f"Stopped after {stop.count} draws of each chain. They are in this exception's "
            "`result`: sys.last_value.result.",
            Result(model.label(stop.gathered), model),
        ) from None


def run(request: Request) -> Result:
    """Fit the model of a request, and warn if its chains have not converged."""
    model = Model(request)
    model.check_memory(1, 1)
    if (job := model.job).index is None:
        check_clock(job.call, series_index(model.traced), model.traced.user_sites, request.calendar)
    result = Result(posterior_draws(model), model)
    for message in result._warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return result
