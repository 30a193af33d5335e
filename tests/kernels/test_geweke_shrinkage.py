"""Joint-distribution tests of shrinkage priors and of stochastic volatility."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from geweke import LARGEST_Z, MANY, SEEN, N, X, check, geweke
from marks import IN_CI, ON_EVERY_PYTHON

import smss_jax as smss
from smss_jax.kernels.steps import interweave
from smss_jax.kernels.steps.volatility import step as volatility_step

pytestmark = pytest.mark.filterwarnings("ignore:The initial values of")

START = dist.InverseGamma(3.0, 2.0)
SHRINKAGE = dist.Gamma(3.0, 0.5)


def observe(fn, y):
    numpyro.sample("y", fn.mask(SEEN), obs=y)


def double_gamma(y=None):
    """Its shape reaches values that put coefficients below the floor."""
    learnt = smss.DoubleGamma(shape=dist.LogNormal(-2, 2), shrinkage=SHRINKAGE)
    held = smss.DoubleGamma(
        shape=dist.Uniform(0.001, 0.6), shrinkage=2.0, scale=np.array([2, 0, 1])
    )
    eta = smss.regression("beta", X[:, :3], initial=held, scale=learnt, start_variance=START)
    observe(dist.Normal(eta, smss.noise("sigma", 0.5)), y)


def triple_gamma(y=None):
    """On components whose scales do not move singly."""
    below_one = dist.Uniform(0.2, 1)
    triple = smss.TripleGamma(shape=below_one, tail=dist.Uniform(0.7, 2), shrinkage=SHRINKAGE)
    eta = smss.seasonal("seasonal", N, 3, initial=triple, scale=smss.Horseshoe(shrinkage=4.0))
    eta += smss.slope(
        "slope", N, initial=smss.SpikeSlab(0.3), scale=smss.Lasso(shrinkage=SHRINKAGE)
    )
    observe(dist.Normal(eta, 0.7), y)


def inverse_gamma(y=None):
    sigma = smss.noise("sigma", 0.5)
    eta = smss.regression(
        "beta",
        X[:, :2],
        initial=dist.Normal(0.5, sigma),
        scale=dist.InverseGamma(2.0, 0.3),
        start_variance=2.0,
    )
    eta += smss.autoregressive(
        "ar", N, coefficients=np.array([0.5, 0.3]), scale=smss.SpikeSlab(sigma)
    )
    observe(dist.Normal(eta, sigma), y)


def shrunken_counts(y=None):
    prior = smss.DoubleGamma(shape=0.3, shrinkage=dist.Uniform(10, 40))
    eta = smss.regression("beta", X[:, :2], initial=prior, scale=prior, start_variance=START)
    eta += smss.regression("fixed", X[:, 2:4], initial=prior, scale=None)
    observe(dist.Binomial(6, logits=2 * eta), y)


def volatility_alone(y=None):
    observe(dist.Normal(0, smss.volatility("h", N, mean=dist.Normal(1, 2))), y)


def volatile_level(y=None):
    h = smss.volatility("h", N, mean=-1.0, persistence=dist.Uniform(-0.5, 0.9))
    level = smss.level("level", N, initial=dist.Normal(0, 1), scale=smss.SpikeSlab(0.5))
    observe(dist.StudentT(5, level, h * jnp.linspace(0.5, 2, N)), y)


@pytest.mark.parametrize(
    ("model", "collapsed"),
    [
        pytest.param(double_gamma, True, marks=IN_CI),
        pytest.param(double_gamma, False, marks=pytest.mark.slow),
        pytest.param(volatility_alone, True, marks=ON_EVERY_PYTHON),
        pytest.param(triple_gamma, True, marks=IN_CI),
        pytest.param(triple_gamma, False, marks=pytest.mark.slow),
        pytest.param(inverse_gamma, True, marks=pytest.mark.slow),
        pytest.param(inverse_gamma, False, marks=IN_CI),
        pytest.param(volatile_level, True, marks=pytest.mark.slow),
        pytest.param(volatile_level, False, marks=pytest.mark.slow),
    ],
)
def test_sweep(model, collapsed):
    chains = MANY if model is triple_gamma else 10_000
    check(model, smss.SMSS(model, collapsed=collapsed), chains=chains)


@pytest.mark.slow
@pytest.mark.slow
@pytest.mark.ci
def test_a_volatility_whose_far_residuals_go_without_the_mixture(monkeypatch):
    def calm(y=None):
        h = smss.volatility("h", N, mean=dist.Normal(0, 1), scale=dist.Uniform(0, 0.4))
        observe(dist.Normal(0, h), y)

    # So short a series has no residual that is truly far out.
    monkeypatch.setattr(volatility_step, "_FAR", 1.0)
    check(calm, smss.SMSS(calm), chains=10_000)


def test_a_volatility_far_from_its_approximation_stays_finite():
    """Weights near 1e18 leave the filter's variances to rounding."""
    kernel, keys = smss.SMSS(volatility_alone), jax.random.split(jax.random.key(0), 200)
    state = kernel.init(keys, 0, None, (X[:, 5],), {})
    sweep = jax.jit(jax.vmap(lambda state: kernel.sample(state, (1e9 * X[:, 5],), {})))
    for _ in range(5):
        state = sweep(state)
        assert all(np.isfinite(each).all() for each in state.z.values())


@pytest.mark.slow
def test_shrinkage_with_another_family():
    check(shrunken_counts, smss.SMSS(shrunken_counts), data=np.arange(N))


@pytest.mark.slow
def test_a_wrong_interweaving_fails(monkeypatch):
    """As if the start did not count among the path's standard normals."""

    def model(y=None):
        prior = dist.Normal(0, 1)
        eta = smss.regression(
            "b", X[:, 0], initial=prior, scale=smss.Lasso(shrinkage=2.0), start_variance=1
        )
        observe(dist.Normal(eta, 1), y)

    right = interweave.normal_counts
    monkeypatch.setattr(interweave, "normal_counts", lambda layout: right(layout) - 1)
    assert max(geweke(model, smss.SMSS(model, collapsed=False))[0].values()) > LARGEST_Z
