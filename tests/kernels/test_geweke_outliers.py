"""Joint-distribution tests of sweeps with outliers and unusual days."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from geweke import LARGEST_Z, MANY, SEEN, N, X, check, geweke
from marks import IN_CI

import smss_jax as smss
from smss_jax import kernels

COUNTS = np.array([1, 0, 2, 3, 1, 0, 4])

DATES = pd.date_range("2024-01-01 12:00", periods=N, freq="8h")
"""They make a first and a last day of two values each, around one of three."""


def both(size):
    values = smss.outliers("values", N, size=size, rate=0.25, probability=0.7)
    days = smss.outliers("days", N, spell="day", dates=DATES, size=size, rate=0.4)
    return np.linspace(0.5, 1.5, N) * values + np.linspace(1.5, 1, N) * days


def normal(y=None):
    """A level whose scale and noise are known, so that the scan alone can draw it."""
    mean = smss.level("level", N, initial=None, scale=0.8) + both(1.0)
    numpyro.sample("y", dist.Normal(mean, 0.7).mask(SEEN), obs=y)


def heavy(y=None):
    """Student t noise, beside breaks and a searched level."""
    sigma = smss.noise("sigma", 0.5)
    mean = smss.level("level", N, initial=dist.Normal(1, 2 * sigma), scale=smss.SpikeSlab(sigma))
    mean += smss.breaks("breaks", N, kinds="level", size=2.0, max_events=2) + both(1.0)
    numpyro.sample("y", dist.StudentT(5.0, mean, sigma).mask(SEEN), obs=y)


def traded(y=None):
    """So many outliers and shifts that the trades between them are often possible."""
    mean = np.linspace(0.5, 1.5, N) * smss.outliers("values", N, size=1.0, rate=0.5, probability=1)
    kinds = "level", "transient"
    mean += smss.breaks("breaks", N, kinds=kinds, size=1.0, frequency=3.0, max_events=2)
    numpyro.sample("y", dist.Normal(mean, 0.7).mask(SEEN), obs=y)


def counts(y=None):
    eta = 1 + smss.level("level", N, initial=None, scale=0.2) + both(0.12)
    numpyro.sample("y", dist.Poisson(jnp.exp(eta)).mask(SEEN), obs=y)


def proportions(y=None):
    eta = smss.level("level", N, initial=dist.Normal(0.5, 0.5), scale=None) + both(0.5)
    numpyro.sample("y", dist.Binomial(6, logits=eta).mask(SEEN), obs=y)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        pytest.param(normal, X[:, 5], marks=IN_CI),
        pytest.param(heavy, X[:, 5], marks=pytest.mark.slow),
        pytest.param(counts, COUNTS, marks=pytest.mark.slow),
        pytest.param(proportions, COUNTS, marks=IN_CI),
    ],
)
def test_sweep(model, data):
    check(model, smss.SMSS(model), data=data)


@pytest.mark.slow
@pytest.mark.ci
def test_trades_with_level_shifts():
    """The scan runs alone, so only its trades move the events."""
    scores, moved = geweke(traded, kernels.OutlierScan(traded), chains=MANY, rounds=10)
    assert max(scores.values()) < LARGEST_Z, scores
    assert min(moved["breaks_count"], moved["breaks_events"]) > 0.05, moved
