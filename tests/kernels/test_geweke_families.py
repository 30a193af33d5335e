"""Joint-distribution tests of sweeps with other observations than normal ones.

The Laplace approximation is centred on other data than each chain's, so it is poor, and only the
correction keeps the posterior.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from geweke import LARGEST_Z, MANY, SEEN, N, X, check, geweke
from jax.scipy.special import ndtr
from marks import IN_CI, ON_EVERY_PYTHON

import smss_jax as smss
from smss_jax import kernels
from smss_jax.model.families.poisson import Poisson

pytestmark = pytest.mark.filterwarnings("ignore:The initial values of")

TRIALS = np.array([1, 2, 3, 1, 8, 0, 30])
MAYBE = smss.SpikeSlab(0.5)
COUNTS = np.array([1, 1, 0, 0, 3, 0, 12])


def observe(fn, y):
    numpyro.sample("y", fn.mask(SEEN), obs=y)


def level(name="level", initial=MAYBE):
    return smss.level(name, N, initial=initial, scale=MAYBE)


def poisson(y=None):
    eta = level(initial=dist.Normal(0.3, 0.5))
    eta += smss.seasonal("seasonal", N, 3, initial=smss.SpikeSlab(0.3, df=30), scale=MAYBE)
    observe(dist.Poisson(TRIALS * jnp.exp(eta)), y)


def negative_binomial(y=None):
    narrow = smss.SpikeSlab(0.15)
    eta = level() + smss.slope("slope", N, initial=narrow, scale=narrow, damping=dist.Uniform(0, 1))
    dispersion = numpyro.sample("dispersion", dist.LogNormal(-0.5, 0.8))
    observe(dist.NegativeBinomial2(3 * jnp.exp(eta), 1 / dispersion), y)


def binomial(y=None):
    """Wide, so that scales and indicators move singly."""
    sparse = smss.SpikeSlab(0.4, 0.25)
    observe(
        dist.Binomial(TRIALS, logits=smss.regression("beta", X, initial=sparse, scale=sparse)), y
    )


def bernoulli(y=None):
    eta = level(initial=smss.SpikeSlab(2.0)) + smss.intervention("law", N, 4, initial=MAYBE)
    observe(dist.Bernoulli(logits=eta), y)


def probit(y=None):
    observe(dist.Binomial(TRIALS, ndtr(0.5 * level() - 0.2)), y)


def student_t(y=None):
    sigma = smss.noise("sigma", 0.5)
    eta = smss.level("level", N, initial=dist.Normal(0, 1), scale=smss.SpikeSlab(sigma, df=2))
    df = numpyro.sample("df", dist.Uniform(1, 6))
    observe(dist.StudentT(df, eta, sigma * np.linspace(0.5, 2, N)), y)


def categorical(y=None):
    logits = [2 * level("a"), np.zeros(N), 2 * level("c"), X[:, 0]]
    observe(dist.Categorical(logits=jnp.stack(logits, -1)), y)


def multinomial(y=None):
    """Its categories have different components."""
    rate = numpyro.sample("rate", dist.Beta(2.0, 2.0))
    law = smss.intervention("law", N, 3, initial=smss.SpikeSlab(1.0, rate))
    weights = jnp.exp(jnp.stack([level(), law, np.zeros(N)], -1))
    probabilities = weights / weights.sum(-1, keepdims=True)
    observe(dist.Multinomial(6, probabilities), y)


@pytest.mark.parametrize(
    ("model", "data", "chains"),
    [
        pytest.param(poisson, COUNTS, 20_000, marks=ON_EVERY_PYTHON),
        pytest.param(negative_binomial, COUNTS + 1, 10_000, marks=IN_CI),
        pytest.param(binomial, COUNTS, 5000, marks=IN_CI),
        pytest.param(probit, COUNTS, 20_000, marks=IN_CI),
        pytest.param(student_t, X[:, 5], 20_000, marks=IN_CI),
        pytest.param(categorical, np.arange(N) % 4, 10_000, marks=IN_CI),
        pytest.param(multinomial, np.tile([1, 2, 3], (N, 1)), 10_000, marks=IN_CI),
    ],
    ids=lambda each: getattr(each, "__name__", ""),
)
def test_default_sweep(model, data, chains):
    check(model, smss.SMSS(model), chains=chains, data=data)


@pytest.mark.slow
def test_published_sweep():
    check(poisson, smss.SMSS(poisson, collapsed=False), data=COUNTS)


@pytest.mark.slow
def test_single_moves():
    steps = [kernels.AuxiliaryMixture, kernels.IndicatorBlock(max_enumerated=0), kernels.FFBS]
    check(bernoulli, smss.SMSS(bernoulli, steps=steps), chains=20_000, data=np.arange(N) % 2)


@pytest.mark.slow
def test_a_wrong_likelihood_fails(monkeypatch):
    def halved(y=None):
        observe(dist.Poisson(2 * jnp.exp(level())), y)

    right = Poisson.log_likelihood
    monkeypatch.setattr(Poisson, "log_likelihood", lambda *given: right(*given) / 2)
    kernel = smss.SMSS(
        halved, steps=[kernels.AuxiliaryMixture, kernels.IndicatorBlock, kernels.FFBS]
    )
    scores, _ = geweke(halved, kernel, chains=MANY, data=COUNTS)
    assert max(scores.values()) > LARGEST_Z
