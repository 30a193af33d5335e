"""Which coefficients of a regression vary, which are constant and which are zero?"""

import os
from collections.abc import Collection
from typing import Any, Literal

import numpyro.distributions as dist

from smss_jax.model.priors.shrinkage import DoubleGamma
from smss_jax.results.result import Result, run
from smss_jax.specification.job import Job
from smss_jax.specification.observations import likelihood_of
from smss_jax.specification.request import Arguments, EntryPoint, request
from smss_jax.specification.tvp_model import TVPPriors, tvp_model
from smss_jax.specification.window import Window


def tvp_priors(prior: Any, initial_prior: Any = None, start_variance: Any = "paper") -> TVPPriors:
    """With the defaults of the 2019 paper."""
    paper = isinstance(start_variance, str) and start_variance == "paper"
    return TVPPriors(
        DoubleGamma() if prior is None else prior,
        initial_prior,
        dist.InverseGamma(20.0, 19.0) if paper else start_variance,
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
    associative_scan: bool = False,
    progress_bar: bool = True,
    checkpoint: str | os.PathLike | None = None,
) -> Result:
    """Regress y on X with coefficients that may drift (Bitto and Fruehwirth-Schnatter, 2019).

    The component is `beta`. Priors apply to standardised data, and results are in your units. Read
    `verdicts()` and `coefficients()`. `family` and its arguments are those of `search`, and the
    last eight those of `fit`.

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
    return run(request(TVP, locals()))


def _job(given: Arguments, window: Window) -> Job:
    likelihood, frame = window.apply(likelihood_of(given, window.calendar.timeline), given["X"])
    priors = tvp_priors(given["prior"], given["initial_prior"], given["start_variance"])
    held = given["zeros"], given["constant"]
    return tvp_model(likelihood, frame, priors, given["intercept"], *held).job()


TVP = EntryPoint("tvp", _job)
