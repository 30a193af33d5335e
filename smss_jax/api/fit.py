"""Run any NumPyro model that is linear in components, or in normal sites of its own."""

import contextlib
import os
from collections.abc import Callable
from typing import Any

from smss_jax.results.panel import PanelResult, run_panel
from smss_jax.results.result import Result, run
from smss_jax.specification.arguments import FitArguments
from smss_jax.specification.job import Job
from smss_jax.specification.options import Options
from smss_jax.specification.own_model import in_window
from smss_jax.specification.request import EntryPoint, Request
from smss_jax.specification.window import Window
from smss_jax.tracing.recording import SeveralSeries


def fit(
    model: Callable,
    /,
    *args: Any,
    num_warmup: int = 1000,
    num_samples: int = 2000,
    num_chains: int = 4,
    seed: int = 0,
    collapsed: bool = True,
    associative_scan: bool = False,
    progress_bar: bool = True,
    checkpoint: str | os.PathLike | None = None,
    **kwargs: Any,
) -> Result | PanelResult:
    """Sample `model(*args, **kwargs)`, in float64 and on every core.

    It uses the sweep of `SMSS`, or a faster independence sampler where the model is conjugate.
    Results are labelled by the index of the observed series if that is a pandas object.

    Args:
        model: A NumPyro function that observes one series or several. It may use components, and
            one series may have its states written by hand as for NUTS.
        *args: The model's positional arguments.
        num_warmup: Sweeps of each chain that tune the sampler and are not kept.
        num_samples: Draws kept from each chain.
        num_chains: How many chains to run.
        seed: The same seed gives the same draws.
        collapsed: False selects the published sampler, which mixes far more slowly.
        associative_scan: Filter all times at once, as is meant for long series on a GPU.
        progress_bar: Show progress on standard error.
        checkpoint: A file to which the run is written about once a minute and when it stops. The
            same call continues from there, with the same draws as a run that never stopped.
        **kwargs: The model's keyword arguments.

    Returns:
        The posterior, with its summaries and forecasts: a `PanelResult` for several series.

    Examples:
        >>> def model(y):
        ...     prior = dist.InverseGamma(2.0, 0.05)
        ...     level = smss.level("level", len(y), initial=smss.Flat(), scale=prior)
        ...     numpyro.sample("y", dist.Normal(level, smss.noise("sigma", prior)), obs=y)
        >>> result = smss.fit(model, smss.example("ground-water"))
        >>> result.forecast(2).index.tolist()
        [1989, 1990]
    """
    arguments = FitArguments(model=model, args=args, kwargs=kwargs)
    options = Options(
        num_warmup=num_warmup,
        num_samples=num_samples,
        num_chains=num_chains,
        seed=seed,
        collapsed=collapsed,
        associative_scan=associative_scan,
        progress_bar=progress_bar,
        checkpoint=checkpoint,
    )
    asked = Request(FIT, arguments.copied(), options)
    with contextlib.suppress(SeveralSeries):
        return run(asked)
    return run_panel(asked)


def _job(given: FitArguments, window: Window) -> Job:
    """Return the job of a call of `fit` over a window of times."""
    return in_window(given.call, window)


FIT = EntryPoint("fit", FitArguments, _job)
