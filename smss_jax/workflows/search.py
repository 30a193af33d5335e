"""Which components does a series have, and which of them vary?"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from smss_jax.modelling.checks import check_series
from smss_jax.modelling.priors import Fractional
from smss_jax.modelling.recording import Call
from smss_jax.results.result import Result
from smss_jax.workflows import search_terms
from smss_jax.workflows.fit import Job, run
from smss_jax.workflows.inputs import read_series
from smss_jax.workflows.running import Options
from smss_jax.workflows.search_model import ModelPrior, search_model

_FEWEST_VALUES = 4


def search(
    y: Any,
    period: float | Sequence[float] | Literal["auto"] | None = "auto",
    seasonal: Literal["dummy", "trigonometric", "harmonics", "contrasts"] = "dummy",
    trading_days: bool | Literal["single"] = False,
    holidays: str | Sequence[str] = (),
    interventions: Mapping[str, Any] | None = None,
    regressors: Any = None,
    keep: Collection[str] = (),
    family: Literal["gaussian"] = "gaussian",
    *,
    slab: float | Fractional | None = None,
    model_prior: ModelPrior = None,
    hold: Mapping[str, int] | None = None,
    num_harmonics: int | Sequence[int] | None = None,
    damping: float | bool = False,
    autoregressive: int = 0,
    cycle: float | tuple[float, float] | None = None,
    num_warmup: int = 1000,
    num_samples: int = 2000,
    num_chains: int = 4,
    seed: int = 0,
    collapsed: bool = True,
    progress_bar: bool = True,
) -> Result:
    """Find which components a series has and which of them change over time.

    The components are `level`, `slope`, `seasonal` and those asked for. The level's initial value
    is flat and always in; everything else is searched. The last six arguments are those of `fit`.

    Args:
        y: A Series, an array or a list. NaN and absent dates are gaps. Take logs first if its
            swings grow with its size.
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
        family: The distribution of the observations.
        slab: None is the default prior, with Cauchy slabs and a half-Cauchy noise. A number is the
            papers' B0 and selects their priors throughout. `Fractional(b)` is their fractional
            prior.
        model_prior: "uniform", "beta_binomial", one prior inclusion probability, or some by
            indicator, as in `{"slope_varies": 0.2}`. None is uniform, except that of more than ten
            regressors it expects five to be present and five to vary.
        hold: Indicators to hold, as in `{"slope_varies": 0, "regression_present[price]": 1}`.
        num_harmonics: How many frequencies each period has, as for `harmonics`.
        damping: The slope's damping, or True for an unknown one that is uniform on (0.8, 1).
        autoregressive: The order of an autoregressive component with unknown coefficients.
        cycle: The period of a damped cycle, or the range of an unknown period.

    >>> print(smss.search(np.log(sales), trading_days=True, holidays=["easter"]))
    """
    options = Options(num_warmup, num_samples, num_chains, seed, collapsed, progress_bar)
    if family != "gaussian":
        raise ValueError(f"family must be 'gaussian', not {family!r}.")
    series = read_series(y)
    check_series("y", series.values, series.grid.labels, _FEWEST_VALUES, varied=True)
    n, notes = len(series.values), list[str]()
    terms = [
        *search_terms.trend_terms(n, damping),
        *search_terms.seasonal_terms(series, period, seasonal, num_harmonics, notes),
        *search_terms.calendar_terms(series, trading_days, holidays),
        *search_terms.stationary_terms(n, autoregressive, cycle),
        *search_terms.intervention_terms(series, interventions),
        *search_terms.regression_terms(series, regressors),
    ]
    variance = float(np.nanvar(series.values, ddof=1))
    model = search_model(terms, variance, slab, keep, model_prior, hold or {})
    return run(Job(Call(model, (series.values,), {}), options, series.grid.labels, tuple(notes)))
