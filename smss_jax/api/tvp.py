"""Which coefficients of a regression vary, which are constant and which are zero?"""

import os
from collections.abc import Collection
from dataclasses import replace
from typing import Any, Literal

import numpyro.distributions as dist

from smss_jax.model.priors.shrinkage import DoubleGamma
from smss_jax.results.result import Result, run
from smss_jax.specification.arguments import TVPArguments
from smss_jax.specification.job import Job
from smss_jax.specification.observations import read_likelihood
from smss_jax.specification.options import Options
from smss_jax.specification.planned import Plans
from smss_jax.specification.request import EntryPoint, Request
from smss_jax.specification.tvp_model import TVPPriors, listed, tvp_model
from smss_jax.specification.window import Window


def tvp_priors(prior: Any, initial_prior: Any = None, start_variance: Any = "paper") -> TVPPriors:
    """Return the priors of a `tvp`, with the 2019 paper's in place of any that are left out."""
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
    breaks: bool | str | Collection[str] = False,
    max_events: int = 40,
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
    """Regress y on X with coefficients that may drift (Bitto and Fruehwirth-Schnatter, 2019).

    The component is `beta`. Priors apply to standardised data, and results are in your units.

    Args:
        y: A Series, an array or a list. NaN and absent dates are gaps.
        X: A DataFrame or an array with no gaps, or None.
        prior: Of the scales: `DoubleGamma()`, which is the default, `Lasso()`, `TripleGamma()`,
            `Horseshoe()`, `SpikeSlab()`, `dist.Normal`, or `dist.InverseGamma` for their squares.
        volatility: Let the noise's variance change, as the component `volatility`.
        family: The distribution of the observations, as for `search`.
        exposure: What multiplies the rate of counts, such as the population at risk.
        trials: Of a binomial. Like `exposure`, one number or one for each row.
        link: Of a Bernoulli or binomial; "logit" unless given.
        df: The degrees of freedom of a Student t; None leaves them unknown.
        dispersion: Of a negative binomial; None leaves it unknown.
        baseline: The category against which the others are modelled; by default the commonest.
        intercept: Whether to add one, and centre y and X.
        initial_prior: Of the coefficients' means. By default `prior` again; beside an InverseGamma,
            a normal of variance 10.
        start_variance: The variance P0 of the non-centred states at time 0, as for `regression`.
            The paper's is InverseGamma(20, 19).
        zeros: Names of coefficients that are held at zero.
        constant: Names of coefficients that may not vary.
        breaks: Search for events at unknown times too, so that a coefficient may jump instead of
            drifting. True takes "pulse", "transient", "level" for any intercept and "coefficient"
            for those that may vary; or name some of these, or "slope".
        max_events: The most events that there is room for. A warning says if they are too few.
        precision: Stop as soon as any probability about a coefficient has this Monte Carlo error,
            such as 0.02, and the chains agree. `num_samples` is then the ceiling.
        num_warmup: Sweeps of each chain that tune the sampler and are not kept.
        num_samples: Draws kept from each chain.
        num_chains: How many chains to run.
        seed: The same seed gives the same draws.
        collapsed: False selects the published sampler, which mixes far more slowly.
        associative_scan: Filter all times at once, as is meant for long series on a GPU.
        progress_bar: Show progress on standard error.
        checkpoint: A file that keeps the run, so that the same call can continue it.

    Returns:
        The posterior, whose `verdicts()` and `coefficients()` say how each coefficient behaves.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> X = pd.DataFrame(rng.normal(size=(60, 2)), columns=["price", "rate"])
        >>> result = smss.tvp(2 * X["price"] + rng.normal(size=60), X)
        >>> result.verdicts().loc["price", "verdict"]
        'constant'
    """
    arguments = TVPArguments(
        y=y,
        X=X,
        prior=prior,
        volatility=volatility,
        family=family,
        exposure=exposure,
        trials=trials,
        link=link,
        df=df,
        dispersion=dispersion,
        baseline=baseline,
        intercept=intercept,
        initial_prior=initial_prior,
        start_variance=start_variance,
        zeros=zeros,
        constant=constant,
        breaks=breaks,
        max_events=max_events,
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
    return run(Request(TVP, arguments.copied(), options))


def _job(given: TVPArguments, window: Window) -> Job:
    """Return the job of a call of `tvp` over a window of times."""
    likelihood, frame = window.apply(read_likelihood(given, window.calendar.timeline), given.X)
    plans = Plans(given, likelihood.series, window.future)
    frame = None if frame is None else plans.held(frame, unused=listed(given.zeros))
    priors = tvp_priors(given.prior, given.initial_prior, given.start_variance)
    held = given.zeros, given.constant
    model = tvp_model(likelihood, frame, priors, given.intercept, *held)
    job = model.with_breaks(given.breaks, given.max_events, given.edition).job()
    return replace(job, plain=likelihood.plain_form(relative=False), planned=plans.effect())


TVP = EntryPoint("tvp", TVPArguments, _job)
