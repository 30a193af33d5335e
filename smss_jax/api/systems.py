"""Several series at once, as independent time-varying regressions (2019 paper, section 5)."""

import math
import numbers
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from smss_jax.api.tvp import tvp_priors
from smss_jax.calendars.conventions import Calendar
from smss_jax.inputs.series import read_table
from smss_jax.results.equations import fit_equations
from smss_jax.results.system import SystemResult
from smss_jax.specification.arguments import ByEquation, EquationArguments, SeriesArguments
from smss_jax.specification.job import Job
from smss_jax.specification.observations import read_likelihood
from smss_jax.specification.options import Options
from smss_jax.specification.request import EntryPoint, Request
from smss_jax.specification.tvp_model import lagged, tvp_model
from smss_jax.specification.window import Window

_COMPILATIONS = 3
_LEAST_STEP = 8
"""Equations are padded to a few widths, at least this far apart."""


def _width(count: int, widest: int) -> int:
    """Return the padded width of an equation with `count` coefficients, at most `widest`."""
    step = max(math.ceil(widest / _COMPILATIONS), _LEAST_STEP)
    return widest - (widest - max(count, 1)) // step * step


def _table(data: Any, calendar: Calendar) -> pd.DataFrame:
    """Return the series on their time grid, with any levels of the columns' names joined."""
    series, names = read_table(data, "Y", "series", calendar.timeline)
    names = pd.Index([" ".join(map(str, k)) if isinstance(k, tuple) else k for k in names])
    return pd.DataFrame(series.values, series.grid.labels, names)


def _equation(given: EquationArguments, window: Window) -> Job:
    """Return the job that regresses the series `given.row` on earlier series and on lags."""
    table, lags, row = _table(given.Y, window.calendar), given.lags, given.row
    names, held = table.columns, [given.zeros or {}, given.constant or {}]
    if not all(isinstance(each, Mapping) and set(each) <= set(names) for each in held):
        raise ValueError(f"zeros and constant must map some of {list(names)} to coefficients.")
    past = [
        table.shift(lag).rename(columns=lambda k, lag=lag: lagged(k, lag))
        for lag in range(1, lags + 1)
    ]
    if len({*names, *(label for each in past for label in each)}) < len(names) * (lags + 1):
        raise ValueError(f"The series need distinct names, also from their lags: {list(names)}.")
    name, widest = names[row], len(names) * (lags + 1) - 1 + bool(lags)
    zeros, constant = (each.get(name, []) for each in held)
    regressors = pd.concat([table.iloc[:, :row], *past], axis=1).iloc[lags:]
    lacking = regressors.drop(columns=zeros, errors="ignore").isna().any(axis=1)
    y, notes = table[name].iloc[lags:], []
    if count := int((lacking & y.notna()).sum()):
        notes.append(f"{count} values are left out, because one of their regressors is missing.")
    # Regressors may have no gaps. The series is masked below wherever a filled value would count.
    filled = regressors.reset_index(drop=True).interpolate(limit_direction="both").fillna(0)
    y, timeline = y.mask(lacking), window.calendar.timeline
    try:
        observed = SeriesArguments(y=y, volatility=given.volatility, edition=given.edition)
        whole = read_likelihood(observed, timeline)
        likelihood, frame = window.apply(whole, filled.set_axis(y.index) if filled.size else None)
        width = _width(filled.shape[1] + bool(lags), widest)
        priors = tvp_priors(given.prior)
        return tvp_model(likelihood, frame, priors, bool(lags), zeros, constant, width).job(*notes)
    except ValueError as error:
        raise ValueError(f"In the equation of {name!r}: {error}") from None


EQUATION = EntryPoint("equation", EquationArguments, _equation)


def _system(arguments: EquationArguments, options: Options, client: Any) -> SystemResult:
    """Fit all equations of the system that these arguments describe."""
    whole = Request(EQUATION, arguments.copied(), options)
    table = _table(whole.arguments.Y, whole.calendar)
    results = fit_equations(whole, table.columns, client, depth=4)
    return SystemResult(results, table.to_numpy(), arguments.lags)


def tvp_var(
    Y: Any,
    lags: int = 1,
    prior: Any = None,
    volatility: bool = False,
    *,
    zeros: ByEquation = None,
    constant: ByEquation = None,
    num_warmup: int = 1000,
    num_samples: int = 2000,
    num_chains: int = 4,
    seed: int = 0,
    collapsed: bool = True,
    associative_scan: bool = False,
    progress_bar: bool = True,
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
) -> SystemResult:
    """Fit a vector autoregression whose coefficients may drift, in triangular form.

    Each series is a `tvp` on an intercept, the series to its left, and lags such as "rate.l1". So
    the order of the columns matters, and identifies the shocks. A value is left out of an equation
    where one of its regressors is missing.

    Args:
        Y: A DataFrame or an array with a column for each series.
        lags: How many lags of every series each equation has.
        prior: The prior of the scales, as for `tvp`; by default `DoubleGamma()`.
        volatility: Let the variance of each equation's noise change.
        zeros: For some series, the coefficients held at zero: `{"inflation": ["rate.l1"]}`.
        constant: For some series, the coefficients that may not vary.
        num_warmup: Sweeps of each chain that tune the sampler and are not kept.
        num_samples: Draws kept from each chain.
        num_chains: How many chains to run.
        seed: The same seed gives the same draws.
        collapsed: False selects the published sampler, which mixes far more slowly.
        associative_scan: Filter all times at once, as is meant for long series on a GPU.
        progress_bar: Show progress on standard error.
        checkpoint: The stem of the files that keep the run, one for each equation, so that the same
            call can continue it.
        client: A `distributed.Client`, whose workers then fit the equations.

    Returns:
        The posterior of all equations, with their impulse responses and joint forecasts.

    Examples:
        >>> values = np.random.default_rng(0).normal(size=(60, 2))
        >>> system = smss.tvp_var(pd.DataFrame(values, columns=["gdp", "rate"]))
        >>> list(system.equations["rate"].verdicts().index)
        ['intercept', 'gdp', 'gdp.l1', 'rate.l1']
    """
    whole = isinstance(lags, numbers.Integral)
    if not (whole and 0 < lags < len(Y if np.ndim(Y) else pd.DataFrame(Y))):
        raise ValueError(f"lags must be a whole number from 1 up, below the length, not {lags!r}.")
    arguments = EquationArguments(
        Y=Y, lags=lags, prior=prior, volatility=volatility, zeros=zeros, constant=constant
    )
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
    return _system(arguments, options, client)


def cholesky_sv(
    Y: Any,
    prior: Any = None,
    *,
    zeros: ByEquation = None,
    constant: ByEquation = None,
    num_warmup: int = 1000,
    num_samples: int = 2000,
    num_chains: int = 4,
    seed: int = 0,
    collapsed: bool = True,
    associative_scan: bool = False,
    progress_bar: bool = True,
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
) -> SystemResult:
    """Fit a covariance matrix that changes over time, for returns with a mean of zero.

    Each series is a `tvp` with volatility on the series to its left, with no intercept (Bitto and
    Fruehwirth-Schnatter, 2019, equation 27).

    Args:
        Y: A DataFrame or an array with a column for each series.
        prior: The prior of the scales, as for `tvp`; by default `DoubleGamma()`.
        zeros: For some series, the coefficients held at zero: `{"stocks": ["bonds"]}`.
        constant: For some series, the coefficients that may not vary.
        num_warmup: Sweeps of each chain that tune the sampler and are not kept.
        num_samples: Draws kept from each chain.
        num_chains: How many chains to run.
        seed: The same seed gives the same draws.
        collapsed: False selects the published sampler, which mixes far more slowly.
        associative_scan: Filter all times at once, as is meant for long series on a GPU.
        progress_bar: Show progress on standard error.
        checkpoint: The stem of the files that keep the run, one for each equation, so that the same
            call can continue it.
        client: A `distributed.Client`, whose workers then fit the equations.

    Returns:
        The posterior of all equations, with the covariance and correlation at each time.

    Examples:
        >>> values = np.random.default_rng(0).normal(size=(60, 2))
        >>> system = smss.cholesky_sv(pd.DataFrame(values, columns=["bonds", "stocks"]))
        >>> system.correlation(at=59).shape
        (2, 2)
    """
    arguments = EquationArguments(
        Y=Y, prior=prior, zeros=zeros, constant=constant, lags=0, volatility=True
    )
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
    return _system(arguments, options, client)
