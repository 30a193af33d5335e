"""Which components does a series have, and which of them vary?"""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields
from typing import Any, Literal

from smss_jax.inference.scales import on_best_scale
from smss_jax.model.priors.improper import Fractional
from smss_jax.results.result import Result, fit_request, reported
from smss_jax.specification.arguments import ModelPrior, SearchArguments, SeasonalForm
from smss_jax.specification.options import Options
from smss_jax.specification.request import EntryPoint, Request
from smss_jax.specification.search_job import search_job


def search(
    y: Any,
    period: float | Sequence[float] | Literal["auto"] | None = "auto",
    seasonal: SeasonalForm = "auto",
    trading_days: bool | Literal["single", "fixed"] = False,
    holidays: str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] = (),
    interventions: Mapping[str, Any] | None = None,
    regressors: Any = None,
    keep: Collection[str] = (),
    family: str = "gaussian",
    exposure: Any = None,
    trials: Any = None,
    slab: float | Fractional | None = None,
    *,
    log: bool | Literal["auto"] = False,
    power: float | None = None,
    shift: float = 0.0,
    closed: bool = False,
    breaks: bool | str | Collection[str] = False,
    max_events: int = 40,
    outliers: bool = False,
    unusual_days: bool = False,
    trend: Literal["linear", "semilocal", "drift"] = "linear",
    volatility: bool = False,
    link: Literal["logit", "probit"] | None = None,
    df: float | None = None,
    dispersion: float | None = None,
    baseline: Any = None,
    model_prior: ModelPrior = None,
    hold: Mapping[str, int] | None = None,
    num_harmonics: int | Sequence[int] | None = None,
    damping: float | bool = False,
    slope_width: float = 0.1,
    past_drift: bool = False,
    stationary: bool = False,
    passing: bool = False,
    noise_by_size: bool = False,
    autoregressive: int = 0,
    cycle: float | tuple[float, float] | None = None,
    overdispersion: bool = False,
    season_duration: float | Sequence[float] | None = None,
    leap_year: bool = False,
    holiday_window: tuple[int, int] | None = None,
    recurring: str | Sequence[str] = (),
    dated_at: Literal["start", "end"] | None = None,
    precision: float | None = None,
    num_warmup: int = 1000,
    num_samples: int = 2000,
    num_chains: int = 4,
    seed: int = 0,
    collapsed: bool = True,
    associative_scan: bool = False,
    progress_bar: bool = True,
    checkpoint: str | os.PathLike | None = None,
) -> Result:
    """Find which components a series has and which of them change over time.

    The components are `level`, `slope`, `seasonal` and those asked for. The level's initial value
    is flat and always in; everything else is searched.

    Args:
        y: A Series, an array or a list. NaN and absent dates are gaps.
        period: The seasonal period, or several; None for no seasonal; "auto" reads the dates.
        seasonal: "auto" is "falling" if a period is above 12, and otherwise "dummy"; also with a
            `slab` or if the pattern is kept. "falling" has many harmonics, whose size falls at a
            learnt rate, and in data finer than days the shapes of weekends. "dummy" needs one whole
            period of at most 24, and is otherwise "trigonometric", which has a few equal harmonics
            with one scale. "harmonics" has a scale for each, and "contrasts" a common scale and
            departures from it.
        trading_days: True for six regressors, "single" for weekdays against weekends, and "fixed"
            for six whose effects may not vary.
        holidays: "easter", "labor_day" or countries, as for `holiday`. Each names its component.
            Your own go by name, future days included: `{"fair": ["2023-05-06", "2024-05-04"]}`. A
            list may hold both. In weekly and finer data a country's holidays share a common effect.
        interventions: Events by name: `{"law": "1983-02"}` is a level shift, and `{"strike":
            ("1974-01", "pulse")}` gives a kind of `intervention`. An event that ends is `(first,
            last)` or `(first, last, kind)`. Without dates, give labels of the index, which for an
            array are positions.
        regressors: A DataFrame or an array, for the component `regression`.
        keep: Components whose initial values are flat and always in.
        family: "gaussian", "student_t", "poisson", "negative_binomial", "bernoulli", "binomial",
            "categorical" (y holds labels) or "multinomial" (y has a column for each category).
        exposure: What multiplies the rate of counts, such as the population at risk.
        trials: Of a binomial. Like `exposure`, one number or one for each row.
        slab: None is the default prior, with Cauchy slabs and a half-Cauchy noise. A number is the
            papers' B0 and selects their priors throughout. `Fractional(b)` is their fractional
            prior. Counts, proportions and categories have no noise, and normal slabs.
        log: Fit the logs of a series whose swings grow with its size. Results are in its own units.
            "auto" lets the data choose among levels, square roots, fourth roots and logs.
        power: Fit this Box-Cox power of a series that cannot be negative: 0.5 is square roots, 0 is
            logs, and 1 is levels whose forecasts stop at zero. Results are in its own units.
        shift: What to add before taking logs or a power below 1, as a series with zeros needs.
        closed: Take the weekdays, hours or months in which the series is always or nearly always 0,
            beside positive others, as closed. They are left out of the fit, and forecast as 0.
        breaks: Search for outliers and breaks at unknown times. True takes all kinds that apply, or
            name some of "pulse", "transient", "level", "slope", "seasonal" and "coefficient".
        max_events: The most events that there is room for. A warning says if they are too few.
        outliers: Let a small, learnt share of the values be outliers, as for `outliers`. They take
            the place of the pulses of `breaks=True`, and there is room for any number.
        unusual_days: The same for whole days, in data with several times in a day.
        trend: "semilocal" is a constant drift plus a slope that returns to it, which keeps long
            forecasts from fanning out. `slope_present` is then the drift. "drift" is that alone.
        volatility: Let the noise's variance change. Slabs are then in units of the standard
            deviation of the series' changes over the root of 2, in place of sigma.
        link: Of a Bernoulli or binomial; "logit" unless given.
        df: The degrees of freedom of a Student t; None leaves them unknown.
        dispersion: Of a negative binomial, whose variance is mean + dispersion * mean^2; None
            leaves it unknown.
        baseline: The category against which the others are modelled; by default the commonest.
        model_prior: "uniform", "beta_binomial", one prior inclusion probability, or some by
            indicator, as in `{"slope_varies": 0.2}`. None is uniform, except that of more than ten
            regressors it expects five to be present and five to vary.
        hold: Indicators to hold, as in `{"slope_varies": 0, "regression_present[price]": 1}`.
        num_harmonics: How many frequencies each period has, as for `harmonics`.
        damping: The slope's damping, or True for an unknown one that is uniform on (0.8, 1). That
            of a semilocal trend is uniform on (0, 0.9), unless it is given.
        slope_width: Under the default prior, the typical change of a varying slope in one step, in
            units of sigma; three times that under a semilocal trend.
        stationary: Search for swings about the level that pass, such as a wave of influenza.
        passing: Search for changes of the shortest pattern's shape that pass within a few periods.
        past_drift: Search for growth or decline that has ended, which forecasts do not carry on.
            The slope's own drift is then the part that lasts.
        noise_by_size: Let the noise follow the usual size of the hour or weekday, if it does.
        autoregressive: The order of an autoregressive component with unknown coefficients.
        cycle: The period of a damped cycle, or the range of an unknown period.
        overdispersion: Search for independent noise in the log odds of a binomial or multinomial,
            or in the log rate of a Poisson.
        season_duration: For each period, how many steps one of its seasons lasts. In hourly data,
            `period=(24, 7), season_duration=(1, 24)` adds a level for each weekday.
        leap_year: Whether to search for the effect of a leap February's extra day.
        holiday_window: How many days (before, after) each holiday are affected too. In daily and
            finer data each of those days has an effect of its own.
        recurring: Days that come round each month or year, each with an effect of its own: "last
            day of month", "first workday of month", "day 15 of month", "Dec 24", "Dec 27 to Dec
            31", "week 30", "Easter -2" or "fourth Thu of Nov +1". For weeks, days or finer steps.
        dated_at: Whether a date is the "start" or the "end" of its hour, week, month or quarter.
            None follows the index's `freq` or the dates; where that is a guess, a note says so.
        precision: Stop as soon as every inclusion probability has this Monte Carlo error, such as
            0.01, and the chains agree. `num_samples` is then the ceiling.
        num_warmup: Sweeps of each chain that tune the Gibbs sampler and are not kept. Most
            Gaussian searches use the independence sampler instead, where this sets how long the
            proposal adapts.
        num_samples: Draws kept from each chain.
        num_chains: How many chains to run.
        seed: The same seed gives the same draws.
        collapsed: False selects the published sampler, which mixes far more slowly.
        associative_scan: Filter all times at once, as is meant for long series on a GPU.
        progress_bar: Show progress on standard error.
        checkpoint: A file that keeps the run, so that the same call can continue it.

    Returns:
        The posterior over models, with the inclusion probabilities, components and forecasts.

    Examples:
        >>> result = smss.search(smss.example("uk-coal"), log=True)
        >>> print(result.inclusion.loc["seasonal_present", "probability"] > 0.5)
        True
    """
    arguments = SearchArguments(
        y=y,
        period=period,
        seasonal=seasonal,
        trading_days=trading_days,
        holidays=holidays,
        interventions=interventions,
        regressors=regressors,
        keep=keep,
        family=family,
        exposure=exposure,
        trials=trials,
        slab=slab,
        log=log,
        power=power,
        shift=shift,
        closed=closed,
        breaks=breaks,
        max_events=max_events,
        outliers=outliers,
        unusual_days=unusual_days,
        trend=trend,
        volatility=volatility,
        link=link,
        df=df,
        dispersion=dispersion,
        baseline=baseline,
        model_prior=model_prior,
        hold=hold,
        num_harmonics=num_harmonics,
        damping=damping,
        slope_width=slope_width,
        past_drift=past_drift,
        stationary=stationary,
        passing=passing,
        noise_by_size=noise_by_size,
        autoregressive=autoregressive,
        cycle=cycle,
        overdispersion=overdispersion,
        season_duration=season_duration,
        leap_year=leap_year,
        holiday_window=holiday_window,
        recurring=recurring,
        dated_at=dated_at,
    )
    options = Options(
        precision=precision,
        num_warmup=num_warmup,
        num_samples=num_samples,
        num_chains=num_chains,
        seed=seed,
        collapsed=collapsed,
        associative_scan=associative_scan,
        progress_bar=progress_bar,
        checkpoint=checkpoint,
    )
    return reported(on_best_scale(Request(SEARCH, arguments.copied(), options), fit_request))


SEARCH = EntryPoint("search", SearchArguments, search_job)

_OF_MODEL = frozenset(field.name for field in fields(SearchArguments)) - {"y", "edition"}
_OF_RUN = frozenset(field.name for field in fields(Options))


def search_request(y: Any, keywords: Mapping[str, Any], caller: str) -> Request[SearchArguments]:
    """Return the request of `search(y, **keywords)`, without copying the user's data.

    The `caller` is the entry point that passes the keywords on, which an error names.
    """
    of_model, of_run = {}, {}
    for name, value in keywords.items():
        if name in _OF_MODEL:
            of_model[name] = value
        elif name in _OF_RUN:
            of_run[name] = value
        else:
            fault = "multiple values for" if name == "y" else "got an unexpected keyword"
            raise TypeError(
                f"{caller} takes the arguments of search, but {fault} argument {name!r}."
            )
    return Request(SEARCH, SearchArguments(y=y, **of_model), Options(**of_run))
