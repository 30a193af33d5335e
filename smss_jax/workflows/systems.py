"""Several series at once, as independent time-varying regressions (2019 paper, section 5)."""

import math
import numbers
import warnings
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smss_jax.compare.evidence import ConvergenceWarning
from smss_jax.results.system import SystemResult, lagged
from smss_jax.workflows.fit import sample
from smss_jax.workflows.inputs import read_table
from smss_jax.workflows.likelihood import read_likelihood
from smss_jax.workflows.running import Options, chain_keys
from smss_jax.workflows.tvp import tvp_job, tvp_priors
from smss_jax.workflows.tvp_model import tvp_model

ByEquation = Mapping[Hashable, Collection[Any]] | None

_COMPILATIONS = 3
_LEAST_STEP = 8
"""Equations are padded to a few widths, at least this far apart."""


def _width(count: int, widest: int) -> int:
    step = max(math.ceil(widest / _COMPILATIONS), _LEAST_STEP)
    return widest - (widest - max(count, 1)) // step * step


def _system(
    data: Any,
    lags: int,
    prior: Any,
    volatility: bool,
    zeros: ByEquation,
    constant: ByEquation,
    options: Options,
) -> SystemResult:
    series, names = read_table(data, "Y", "series")
    names = pd.Index([" ".join(map(str, k)) if isinstance(k, tuple) else k for k in names])
    table, zeros, constant = (
        pd.DataFrame(series.values, series.grid.labels, names),
        zeros or {},
        constant or {},
    )
    if not all(isinstance(each, Mapping) and set(each) <= set(names) for each in (zeros, constant)):
        raise ValueError(f"zeros and constant must map some of {list(names)} to coefficients.")
    past = [
        table.shift(lag).rename(columns=lambda k, lag=lag: lagged(k, lag))
        for lag in range(1, lags + 1)
    ]
    if len({*names, *(label for each in past for label in each)}) < len(names) * (lags + 1):
        raise ValueError(f"The series need distinct names, also from their lags: {list(names)}.")
    widest, jobs = len(names) * (lags + 1) - 1 + bool(lags), {}
    for row, (name, key) in enumerate(
        zip(names, chain_keys(options.seed, len(names)), strict=True)
    ):
        regressors = pd.concat([table.iloc[:, :row], *past], axis=1).iloc[lags:]
        lacking = regressors.drop(columns=zeros.get(name, []), errors="ignore").isna().any(axis=1)
        y, notes = table[name].iloc[lags:], []
        if count := int((lacking & y.notna()).sum()):
            notes.append(
                f"{count} values are left out, because one of their regressors is missing."
            )
        try:
            model = tvp_model(
                read_likelihood(y.mask(lacking), "gaussian", None, volatility),
                regressors.reset_index(drop=True).interpolate(limit_direction="both").fillna(0),
                tvp_priors(prior),
                bool(lags),
                zeros.get(name, ()),
                constant.get(name, ()),
                _width(regressors.shape[1] + bool(lags), widest),
            )
        except ValueError as error:
            raise ValueError(f"In the equation of {name!r}: {error}") from None
        jobs[name] = tvp_job(model, replace(options, seed=int(key[0])), *notes)
    results = {name: sample(job, share=1 / len(jobs)) for name, job in jobs.items()}
    if troubled := [name for name, result in results.items() if result._warnings]:
        message = f"In the equations of {troubled}: {results[troubled[0]]._warnings[0]}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return SystemResult(results, lags)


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
    progress_bar: bool = True,
) -> SystemResult:
    """A vector autoregression whose coefficients may drift, in triangular form.

    Each series is a `tvp` on an intercept, the series to its left, and lags such as "rate.l1". So
    the order of the columns matters, and identifies the shocks. A value is left out of an equation
    where one of its regressors is missing.

    Args:
        Y: A DataFrame or an array with a column for each series.
        zeros: For some series, the coefficients held at zero: `{"inflation": ["rate.l1"]}`.
        constant: Likewise those that may not vary.

    >>> smss.tvp_var(frame, lags=2, volatility=True).impulse_responses(12)
    """
    options = Options(num_warmup, num_samples, num_chains, seed, collapsed, progress_bar)
    if not (
        isinstance(lags, numbers.Integral) and 0 < lags < len(Y if np.ndim(Y) else pd.DataFrame(Y))
    ):
        raise ValueError(f"lags must be a whole number from 1 up, below the length, not {lags!r}.")
    return _system(Y, lags, prior, volatility, zeros, constant, options)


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
    progress_bar: bool = True,
) -> SystemResult:
    """A covariance matrix that changes over time, for returns with a mean of zero.

    Each series is a `tvp` with volatility on the series to its left, with no intercept (equation
    27). The arguments are those of `tvp_var`.

    >>> smss.cholesky_sv(np.log(prices).diff().iloc[1:]).correlation(at="2008-10-10")
    """
    options = Options(num_warmup, num_samples, num_chains, seed, collapsed, progress_bar)
    return _system(Y, 0, prior, True, zeros, constant, options)
