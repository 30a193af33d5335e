"""Which coefficients of a regression vary, which are constant and which are zero?"""

from collections.abc import Collection
from typing import Any, Literal

import numpyro.distributions as dist
import pandas as pd

from smss_jax.modelling.recording import Call
from smss_jax.modelling.shrinkage import DoubleGamma
from smss_jax.results.result import Result
from smss_jax.workflows.fit import run
from smss_jax.workflows.gathering import Job
from smss_jax.workflows.inputs import read_regressors
from smss_jax.workflows.likelihood import read_likelihood
from smss_jax.workflows.running import Options
from smss_jax.workflows.tvp_model import Priors, TVPModel, tvp_model


def tvp_priors(prior: Any, initial_prior: Any = None, start_variance: Any = "paper") -> Priors:
    """With the defaults of the 2019 paper."""
    paper = isinstance(start_variance, str) and start_variance == "paper"
    return Priors(
        DoubleGamma() if prior is None else prior,
        initial_prior,
        dist.InverseGamma(20.0, 19.0) if paper else start_variance,
    )


def tvp_job(model: TVPModel, options: Options, *notes: str) -> Job:
    likelihood = model.likelihood
    return Job(
        Call(model, (likelihood.series.values,), {}),
        options,
        likelihood.series.grid.labels,
        (*notes, *likelihood.notes),
        likelihood.categories,
        likelihood.exposure,
        (True, model.centres, model.offset),
    )


def tvp(
    y: Any,
    X: Any,
    prior: Any = None,
    volatility: bool = False,
    family: str = "gaussian",
    *,
    exposure: Any = None,
    trials: Any = None,
    link: Literal["logit", "probit"] | None = None,
    df: float | None = None,
    dispersion: float | None = None,
    baseline: Any = None,
    intercept: bool = True,
    initial_prior: Any = None,
    start_variance: Any = "paper",
    zeros: Collection[Any] = (),
    constant: Collection[Any] = (),
    num_warmup: int = 1000,
    num_samples: int = 2000,
    num_chains: int = 4,
    seed: int = 0,
    collapsed: bool = True,
    progress_bar: bool = True,
) -> Result:
    """Regress y on X with coefficients that may drift (Bitto and Fruehwirth-Schnatter, 2019).

    The component is `beta`. Priors apply to standardised data, and results are in your units. Read
    `verdicts()` and `coefficients()`. `family` and its arguments are those of `search`, and the
    last six those of `fit`.

    Args:
        y: A Series, an array or a list. NaN and absent dates are gaps.
        X: A DataFrame or an array with no gaps, or None.
        prior: Of the scales: `DoubleGamma()`, which is the default, `Lasso()`, `TripleGamma()`,
            `Horseshoe()`, `SpikeSlab()`, `dist.Normal`, or `dist.InverseGamma` for their squares.
        volatility: Let the noise's variance change, as the component `volatility`.
        intercept: Whether to add one, and centre y and X.
        initial_prior: Of the coefficients' means. By default `prior` again; beside an
            InverseGamma, a normal of variance 10.
        start_variance: P0, as for `regression`. The paper's is InverseGamma(20, 19).
        zeros: Names of coefficients that are held at zero.
        constant: Names of coefficients that may not vary.

    >>> print(smss.tvp(frame["inflation"], frame[["unemployment", "rate"]], volatility=True))
    """
    options = Options(num_warmup, num_samples, num_chains, seed, collapsed, progress_bar)
    given = {"exposure": exposure, "trials": trials, "df": df, "dispersion": dispersion}
    likelihood = read_likelihood(y, family, link, volatility, baseline=baseline, **given)
    series = likelihood.series
    frame = (
        pd.DataFrame(index=range(len(series.values))) if X is None else read_regressors(X, series)
    )
    priors = tvp_priors(prior, initial_prior, start_variance)
    return run(tvp_job(tvp_model(likelihood, frame, priors, intercept, zeros, constant), options))
