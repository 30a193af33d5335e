"""Joint-distribution tests of sweeps with coefficients under a falling prior."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from geweke import SEEN, N, X, check
from marks import IN_CI

import smss_jax as smss

COUNTS = np.array([1, 0, 2, 3, 1, 0, 4])


def normal(y=None):
    """A block that may be out and one that is always in, beside a slab with a latent variance."""
    sigma = smss.noise("sigma", dist.InverseGamma(3.0, 1.0))
    maybe = smss.SpikeSlab(0.5 * sigma, df=4)
    mean = smss.level("level", N, initial=maybe, scale=maybe)
    mean += smss.harmonics("pattern", N, 6.5, initial=smss.Falling(0.7, 0.4), scale=None)
    lags = {"initial": smss.Falling(0.5, None), "scale": None, "design": X[:, :3]}
    mean += smss.component("lags", N, [1.0], **lags)
    numpyro.sample("y", dist.Normal(mean, sigma).mask(SEEN), obs=y)


def counts(y=None):
    eta = smss.harmonics("pattern", N, 4, initial=smss.Falling(0.1), scale=smss.SpikeSlab(0.2))
    numpyro.sample("y", dist.Poisson(20 * jnp.exp(eta)).mask(SEEN), obs=y)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        pytest.param(normal, X[:, 5], marks=IN_CI),
        pytest.param(counts, COUNTS, marks=pytest.mark.slow),
    ],
)
def test_sweep(model, data):
    check(model, smss.SMSS(model), data=data)
