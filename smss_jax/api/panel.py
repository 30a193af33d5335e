"""Which components do several series have in common, and which are their own?"""

import os
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, Literal

from smss_jax.results.panel import PanelResult, run_panel
from smss_jax.specification.arguments import Aggregate, ModelPrior, PanelArguments, SeasonalForm
from smss_jax.specification.job import Job
from smss_jax.specification.options import Options
from smss_jax.specification.request import EntryPoint, Request
from smss_jax.specification.window import Window


def search_panel(
    Y: Any,
    *,
    series: Hashable | None = None,
    time: Hashable | None = None,
    value: Hashable | None = None,
    common: str | Collection[str] | None = None,
    aggregate: Aggregate | Mapping[Hashable, Aggregate] = "mean",
    period: float | Sequence[float] | Literal["auto"] | None = "auto",
    seasonal: SeasonalForm = "dummy",
    trading_days: bool | Literal["single", "fixed"] = False,
    holidays: str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] = (),
    interventions: Mapping[str, Any] | None = None,
    regressors: Any = None,
    keep: Collection[str] = (),
    family: str = "gaussian",
    exposure: Any = None,
    trials: Any = None,
    slab: float | None = None,
    log: bool = False,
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
    progress_bar: bool = True,
    checkpoint: str | os.PathLike | None = None,
) -> PanelResult:
    """Find which components several series share, who loads on each, and who has their own.

    Each series has the model of `search`. Beside that it may load on common paths, each loading
    with an indicator and the slab of the series' own such component. A component is common if at
    least two series load on it, which has the prior probability one half.

    Args:
        Y: A DataFrame or an array with a column for each series, a mapping from names to series,
            or a long table. Series may have gaps, and start and end at different times. Some may
            be coarser than the rest, such as quarterly beside monthly.
        series: The column of a long table that says which series a row belongs to.
        time: The column of times. By default the index holds them.
        value: The column of a long table that holds the values, if it has several others.
        common: What may be common: some of "level" and "slope", which vary; "seasonal", a fixed
            pattern, and "seasonal_change"; "autoregressive" and "cycle"; and "noise", which makes
            the series' noises correlated. None is all that the search has.
        aggregate: Whether a coarser series has the "mean", the "sum" or the "last" value of the
            common paths over its period; or one of those for each series by name.
        period: The seasonal period in steps of the finest series, or several; None for no seasonal;
            "auto" reads the dates.
        seasonal: The form of the seasonal pattern, as for `search`.
        trading_days: As for `search`. These, holidays, interventions and regressors have their own
            effects on each series.
        holidays: As for `search`.
        interventions: Events at known times by name, as for `search`.
        regressors: A DataFrame or an array, for all series. It needs them to have one frequency.
        keep: Components whose initial values are flat and always in.
        family: "gaussian", "student_t", "poisson", "negative_binomial", "bernoulli" or "binomial".
        exposure: What multiplies the rate of counts: one number or series for all, a table or a
            mapping with an entry for each series, or the name of a column of a long table.
        trials: Of a binomial, in the forms of `exposure`.
        slab: None is the default prior, and a number is the papers' B0, as for `search`.
        log: Fit the logs of all series. Results are in their own units.
        power: Fit this Box-Cox power of all series, as for `search`.
        shift: What to add before taking logs or a power below 1, as series with zeros need.
        closed: Forecast as 0 the weekdays, hours or months in which a series is 0, as for `search`.
        breaks: Search for outliers and breaks of all kinds, or of some, as for `search`. Each
            series has its own sizes, and an event is likelier where other series have one too.
        max_events: The most events that each series has room for.
        outliers: Let a small share of each series' values be outliers, as for `search`.
        unusual_days: The same for whole days, in data with several times in a day.
        trend: "linear", "semilocal" or "drift", as for `search`.
        volatility: Let the variance of each series' own noise change.
        link: Of a Bernoulli or binomial; "logit" unless given.
        df: The degrees of freedom of a Student t; None leaves them unknown for each series.
        dispersion: Of a negative binomial; None leaves it unknown for each series.
        model_prior: The prior of the series' own indicators, as for `search`. "beta_binomial" gives
            each indicator a rate that all series share, so that short ones borrow from the rest.
        hold: Indicators to hold in every series, as in `{"slope_varies": 0}` or
            `{"common_level_present": 1}`.
        num_harmonics: How many frequencies each period has, as for `harmonics`.
        damping: The damping of slopes, or True for unknown ones, as for `search`.
        slope_width: The typical change of a varying slope in one step, in units of sigma.
        stationary: Search for swings about the level that pass, such as a wave of influenza.
        passing: Search for changes of the shortest pattern's shape that pass within a few periods.
        past_drift: Search each series for growth or decline that has ended, as for `search`.
        noise_by_size: Let the noise follow the usual size of the hour or weekday, if it does.
        autoregressive: The order of autoregressive components with unknown coefficients.
        cycle: The period of damped cycles, or the range of unknown periods.
        overdispersion: Search for independent noise in the log odds of a binomial or multinomial,
            or in the log rate of a Poisson.
        season_duration: For each period, how many steps one of its seasons lasts.
        leap_year: Whether to search for the effect of a leap February's extra day.
        holiday_window: How many days (before, after) each holiday are affected too.
        recurring: Days that come round each month or year, as for `search`.
        dated_at: Whether a date is the "start" or the "end" of its period, as for `search`.
        precision: Stop as soon as every inclusion probability has this Monte Carlo error, such as
            0.02. `num_samples` is then the ceiling.
        num_warmup: Sweeps of each chain that tune the sampler and are not kept.
        num_samples: Draws kept from each chain.
        num_chains: How many chains to run.
        seed: The same seed gives the same draws.
        progress_bar: Show progress on standard error.
        checkpoint: A file that keeps the run, so that the same call can continue it.

    Returns:
        The posterior, with what is common, who shares in it, and joint forecasts.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> Y = pd.DataFrame(rng.normal(size=(40, 1)).cumsum(0) + rng.normal(size=(40, 2)))
        >>> result = smss.search_panel(Y, common="level")
        >>> list(result.common.index)
        ['level']
    """
    arguments = PanelArguments(
        Y=Y,
        series=series,
        time=time,
        value=value,
        common=common,
        aggregate=aggregate,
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
        progress_bar=progress_bar,
        checkpoint=checkpoint,
    )
    return run_panel(Request(SEARCH_PANEL, arguments.copied(), options))


def _job(given: PanelArguments, window: Window) -> Job:
    """Refuse to make one job of a panel, whose series each have their own."""
    raise TypeError("This needs the result of one series, and not that of search_panel.")


SEARCH_PANEL = EntryPoint("search_panel", PanelArguments, _job)
