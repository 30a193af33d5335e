"""Which components does a series have, and which of them vary?"""

import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal

from smss_jax.modelling.priors import Fractional
from smss_jax.results.result import Result
from smss_jax.workflows import search_terms
from smss_jax.workflows.gathering import Job
from smss_jax.workflows.likelihood import FAMILY_ARGUMENTS, read_likelihood
from smss_jax.workflows.request import Arguments, Door, request
from smss_jax.workflows.search_model import ModelPrior, search_model
from smss_jax.workflows.source import run
from smss_jax.workflows.window import Window


def search(
    y: Any,
    period: float | Sequence[float] | Literal["auto"] | None = "auto",
    seasonal: Literal["dummy", "trigonometric", "harmonics", "contrasts"] = "dummy",
    trading_days: bool | Literal["single"] = False,
    holidays: str | Sequence[str] = (),
    interventions: Mapping[str, Any] | None = None,
    regressors: Any = None,
    keep: Collection[str] = (),
    family: str = "gaussian",
    exposure: Any = None,
    trials: Any = None,
    slab: float | Fractional | None = None,
    *,
    log: bool = False,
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
    autoregressive: int = 0,
    cycle: float | tuple[float, float] | None = None,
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
    is flat and always in; everything else is searched. The last eight arguments are those of `fit`.

    Args:
        y: A Series, an array or a list. NaN and absent dates are gaps.
        period: The seasonal period, or several; None for no seasonal; "auto" reads the dates.
        seasonal: "dummy"; "trigonometric", with one scale; "harmonics", with a scale for each
            frequency; or "contrasts", with a common scale and departures from it. "dummy" needs
            one whole period of at most 24, and is otherwise "trigonometric".
        trading_days: True for six regressors, "single" for weekdays against weekends.
        holidays: "easter", "labor_day" or countries, as for `holiday`. Each names its component.
        interventions: Events by name: `{"law": "1983-02"}` is a level shift, and
            `{"strike": ("1974-01", "pulse")}` gives a kind of `intervention`. Without dates, give
            a label of the index, which for an array is a position.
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
        volatility: Let the noise's variance change. Slabs are then in units of the standard
            deviation of the series' changes over the root of 2, in place of sigma.
        link: Of a Bernoulli or binomial; "logit" unless given.
        df: Of a Student t; None leaves them unknown.
        dispersion: Of a negative binomial, whose variance is mean + dispersion * mean^2; None
            leaves it unknown.
        baseline: The category against which the others are modelled; by default the commonest.
        model_prior: "uniform", "beta_binomial", one prior inclusion probability, or some by
            indicator, as in `{"slope_varies": 0.2}`. None is uniform, except that of more than ten
            regressors it expects five to be present and five to vary.
        hold: Indicators to hold, as in `{"slope_varies": 0, "regression_present[price]": 1}`.
        num_harmonics: How many frequencies each period has, as for `harmonics`.
        damping: The slope's damping, or True for an unknown one that is uniform on (0.8, 1).
        slope_width: Under the default prior, the typical change of a varying slope in one step, in
            units of sigma.
        autoregressive: The order of an autoregressive component with unknown coefficients.
        cycle: The period of a damped cycle, or the range of an unknown period.

    >>> print(smss.search(sales, log=True, trading_days=True, holidays=["easter"]))
    """
    return run(request(SEARCH, locals()))


def _job(given: Arguments, window: Window) -> Job:
    whole = read_likelihood(
        given["y"],
        given["family"],
        given["link"],
        given["volatility"],
        given["log"],
        **{name: given[name] for name in FAMILY_ARGUMENTS},
    )
    likelihood, frame = window.apply(whole, given["regressors"])
    series = likelihood.series
    n, notes = len(series.values), list[str]()
    seasons = given["period"], given["seasonal"], given["num_harmonics"]
    terms = [
        *search_terms.trend_terms(n, given["damping"], given["slope_width"]),
        *search_terms.seasonal_terms(series, *seasons, notes),
        *search_terms.calendar_terms(series, given["trading_days"], given["holidays"]),
        *search_terms.stationary_terms(n, given["autoregressive"], given["cycle"]),
        *search_terms.intervention_terms(series, given["interventions"]),
        *search_terms.regression_terms(series, frame),
    ]
    priors = given["slab"], given["keep"], given["model_prior"], given["hold"] or {}
    return likelihood.job(search_model(terms, likelihood, *priors), *notes)


SEARCH = Door("search", _job)
