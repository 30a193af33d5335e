"""Joint-distribution tests of sweeps with events at unknown times."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from geweke import SEEN, N, X, check
from marks import IN_CI

import smss_jax as smss
from smss_jax.model.priors import events as prior

pytestmark = pytest.mark.filterwarnings("ignore:The initial values of")

COUNTS = np.array([1, 0, 2, 3, 1, 0, 4])


def events(size=2.0, **options):
    return smss.breaks("breaks", N, size=size, frequency=1.5, **options)


def normal(y=None):
    """Every kind of event, a gain, rival scales and too few slots."""
    sigma = smss.noise("sigma", 0.5)
    maybe = smss.SpikeSlab(0.5 * sigma, df=4)
    mean = (
        smss.level("level", N, initial=dist.Normal(1, 2 * sigma), scale=maybe)
        + smss.slope("slope", N, initial=maybe, scale=smss.SpikeSlab(0.3 * sigma))
        + np.linspace(1, 2, N) * events(period=3, regressors=X[:, 0], max_events=3)
    )
    numpyro.sample("y", dist.Normal(mean, sigma).mask(SEEN), obs=y)


def counts(y=None):
    maybe = smss.SpikeSlab(0.3)
    eta = smss.level("level", N, initial=dist.Normal(0.5, 0.5), scale=maybe)
    eta += smss.slope("slope", N, initial=None, scale=smss.SpikeSlab(0.05))
    eta += events(0.1, max_events=3)
    numpyro.sample("y", dist.Poisson(jnp.exp(eta)).mask(SEEN), obs=y)


def proportions(y=None):
    eta = smss.level("level", N, initial=dist.Normal(0.5, 0.5), scale=smss.SpikeSlab(0.3))
    eta += events(1.0, max_events=3)
    numpyro.sample("y", dist.Binomial(4, logits=eta).mask(SEEN), obs=y)


def shrunken(y=None):
    """Drifting or jumping coefficients, beside Student t noise with a volatility."""
    own = smss.DoubleGamma(shape=0.5, shrinkage=4.0)
    mean = smss.regression("beta", X[:, :2], initial=own, scale=own, start_variance=1.0)
    mean += events(kinds=["pulse", "coefficient"], regressors=X[:, :2], max_events=3)
    noise = smss.volatility("h", N, mean=dist.Normal(0.0, 0.5))
    numpyro.sample("y", dist.StudentT(5.0, mean, noise).mask(SEEN), obs=y)


def no_states(y=None):
    mean = smss.level("level", N, initial=dist.Normal(0, 1), scale=None) + events(max_events=4)
    sigma = smss.noise("sigma", dist.HalfNormal(1.0))
    numpyro.sample("y", dist.Normal(mean, sigma).mask(SEEN), obs=y)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        pytest.param(normal, X[:, 5], marks=IN_CI),
        pytest.param(counts, COUNTS, marks=pytest.mark.slow),
        pytest.param(proportions, COUNTS, marks=pytest.mark.slow),
        pytest.param(shrunken, X[:, 5], marks=pytest.mark.slow),
        pytest.param(no_states, X[:, 5], marks=pytest.mark.slow),
    ],
)
def test_sweep(model, data, monkeypatch):
    # So that crowding shows among so few events.
    monkeypatch.setattr(prior, "_UNCROWDED", 0)
    monkeypatch.setattr(prior, "_CROWDING", 2.0)
    check(model, smss.SMSS(model), data=data)
