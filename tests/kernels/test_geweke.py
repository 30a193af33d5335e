"""Joint-distribution tests of sweeps with normal observations."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from geweke import LARGEST_Z, MANY, SEEN, N, X, check, geweke
from marks import IN_CI, ON_EVERY_PYTHON

import smss_jax as smss
from smss_jax import kernels
from smss_jax.kernels.steps.ffbs import draw_states

pytestmark = pytest.mark.filterwarnings("ignore:The initial values of")


def observe(mean, sigma, y):
    numpyro.sample("y", dist.Normal(mean, sigma).mask(SEEN), obs=y)


def structural(y=None):
    sigma = smss.noise("sigma", 0.5)
    maybe = smss.SpikeSlab(0.5 * sigma)
    mean = (
        smss.level("level", N, initial=dist.Normal(1, 2 * sigma), scale=maybe)
        + smss.slope("slope", N, initial=maybe, scale=smss.SpikeSlab(0.3 * sigma, 0.3))
        + smss.seasonal("seasonal", N, 3, initial=maybe, scale=maybe)
    )
    observe(mean, sigma, y)


def heavy_tailed(y=None):
    """Cauchy slabs, a beta-binomial prior, an offset, a gain and unequal variances."""
    sigma = smss.noise("sigma", dist.HalfCauchy(1.0))
    maybe = smss.SpikeSlab(sigma, numpyro.sample("rate", dist.Beta(2.0, 1.0)), df=1)
    mean = (
        X[:, 0]
        + X[:, 1] * smss.level("level", N, initial=maybe, scale=maybe)
        + smss.seasonal("seasonal", N, 3, initial=maybe, scale=smss.SpikeSlab(sigma, df=3))
        + smss.intervention("law", N, 4, initial=maybe)
    )
    observe(mean, sigma * np.linspace(0.5, 2, N), y)


def not_conjugate(prior):
    def model(y=None):
        sigma = smss.noise("sigma", prior) if prior else 0.7
        mean = smss.level(
            "level", N, initial=dist.Normal(1, 2), scale=dist.Normal(0, 0.5)
        ) + smss.slope("slope", N, initial=smss.SpikeSlab(sigma, df=4), scale=smss.SpikeSlab(0.3))
        observe(mean, sigma, y)

    return model


def contrasts(y=None):
    sigma = smss.noise("sigma", dist.InverseGamma(3.0, 2.0))
    maybe = smss.SpikeSlab(0.6 * sigma)
    observe(smss.harmonics("s", N, 6, initial=maybe, scale=maybe, form="contrasts"), sigma, y)


def wide(y=None):
    sigma = smss.noise("sigma", 0.5)
    maybe = smss.SpikeSlab(0.5 * sigma, 0.25, df=5)
    mean = smss.level("level", N, initial=None, scale=maybe)
    observe(mean + smss.regression("beta", X, initial=maybe, scale=maybe), sigma, y)


def unknown_dynamics(y=None):
    sigma = smss.noise("sigma", 0.3)
    maybe = smss.SpikeSlab(sigma)
    mean = (
        smss.slope("slope", N, initial=maybe, scale=maybe, damping=dist.Beta(2.0, 2.0))
        + smss.autoregressive("ar", N, order=2, scale=maybe)
        + smss.cycle("cycle", N, dist.Uniform(3, 8), scale=maybe)
    )
    observe(mean, sigma, y)


def own_component(y=None):
    sigma = smss.noise("sigma", 0.5)
    own = smss.component(
        "own",
        N,
        X[:, :2],
        transition=[[0.6, 0.3], [-0.4, 0.8]],
        shocks=[[1.0], [0.5]],
        start_covariance=[[1.0, 0.3], [0.3, 0.5]],
        blocks=["a", "b"],
        initial=smss.SpikeSlab(sigma),
        scale=smss.SpikeSlab(sigma),
    )
    observe(own, sigma, y)


def dynamic_linear(y=None):
    """Changing dynamics, both forms of state noise, a known variance and one held at zero."""
    sigma = smss.noise("sigma", dist.InverseGamma(3.0, 1.0))
    moving = 0.6 * X[:, :4].reshape(N, 2, 2)
    mean = smss.component(
        "separate",
        N,
        X[:, 4:6],
        transition=moving,
        shocks=np.eye(2) + 0.3 * moving.mT,
        separate_scales=True,
        initial=dist.MultivariateNormal(jnp.array([0.5, 0]), jnp.array([[1, 0.4], [0.4, 0.5]])),
        scale=dist.InverseGamma(jnp.array(3.0), jnp.array([0.5, 0.2])),
    )
    mean += smss.component(
        "joint",
        N,
        X[:, 6:8],
        shock_covariance=[[1.0, 0.5], [0.5, 2.0]],
        initial=None,
        scale=dist.InverseGamma(2.0, 0.1),
    )
    mean += smss.level("known", N, initial=dist.Normal(0, 1), scale=0.3)
    observe(mean, sigma * np.linspace(0.5, 2, N), y)


def own_sites(y=None):
    sigma = smss.noise("sigma", 4.0)
    phi = numpyro.sample("phi", dist.Uniform(-0.9, 0.9))
    effect = numpyro.sample("effect", dist.Normal(0, 1))
    ar = smss.autoregressive("ar", N, coefficients=phi, scale=smss.SpikeSlab(0.5 * sigma))
    observe(ar + effect * X[:, 0], sigma, y)


@pytest.mark.parametrize(
    ("model", "collapsed"),
    [
        (structural, True),
        pytest.param(structural, False, marks=ON_EVERY_PYTHON),
        pytest.param(heavy_tailed, True, marks=IN_CI),
        pytest.param(heavy_tailed, False, marks=pytest.mark.slow),
        *(
            pytest.param(model, collapsed, marks=pytest.mark.slow)
            for model in (not_conjugate(dist.HalfNormal(1.0)), contrasts, wide)
            for collapsed in (True, False)
        ),
    ],
)
def test_whole_sweep(model, collapsed):
    chains = {structural: MANY, wide: 5000}.get(model, 10_000)
    check(model, smss.SMSS(model, collapsed=collapsed), chains=chains)


@pytest.mark.parametrize(
    "model",
    [not_conjugate(0.5), not_conjugate(None), unknown_dynamics, own_component],
    ids=["absolute_priors", "known_noise", "unknown_dynamics", "own_component"],
)
@pytest.mark.slow
def test_default_sweep(model):
    check(model, smss.SMSS(model))


@pytest.mark.slow
@pytest.mark.parametrize("collapsed", [True, False])
def test_dynamic_linear_model(collapsed):
    check(dynamic_linear, smss.SMSS(dynamic_linear, collapsed=collapsed))


@pytest.mark.slow
def test_own_sites_by_nuts():
    check(own_sites, smss.SMSS(own_sites), chains=8000)


@pytest.mark.slow
def test_single_moves_and_textbook_smoother():
    steps = [
        kernels.NoiseHierarchy,
        kernels.IndicatorBlock(max_enumerated=0),
        kernels.FFBS(method="textbook"),
        kernels.SignSwitch,
    ]
    check(structural, smss.SMSS(structural, steps=steps), chains=8000)


class WrongStates(kernels.FFBS):
    """Draws the states as if the noise were a tenth larger."""

    def move(self, key, params, system):
        wrong = draw_states(key, params._replace(sigma=1.1 * params.sigma), system, "fast")
        return params._replace(states=jnp.asarray(wrong.states))


@pytest.mark.slow
@pytest.mark.ci
def test_a_wrong_conditional_fails():
    steps = [kernels.NoiseHierarchy, kernels.IndicatorBlock, WrongStates]
    scores, _ = geweke(structural, smss.SMSS(structural, steps=steps), chains=MANY)
    assert max(scores.values()) > LARGEST_Z
