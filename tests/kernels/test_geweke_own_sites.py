"""Joint-distribution tests of the routes that a model's own sites and arbitrary priors take."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from geweke import LARGEST_Z, SEEN, N, X, check, geweke
from marks import IN_CI, ON_EVERY_PYTHON
from numpyro import sample
from numpyro.contrib.control_flow import scan

import smss_jax as smss
from smss_jax.kernels.own_sites import targets

pytestmark = pytest.mark.filterwarnings("ignore:The initial values of", "ignore:NUTS draws")
SLOW = pytest.mark.slow
COUNTS = np.arange(N) % 3


def by_hand(y=None):
    """A scan with a hierarchy, a bound that is a site, and more innovations than states."""
    top = sample("top", dist.Uniform(0.5, 1))
    phi, tau = sample("phi", dist.Uniform(-top, top)), sample("tau", dist.Gamma(2, 3))
    b = sample("b", dist.Normal(sample("centre", dist.Normal(1, 1)), tau).expand([2]))

    def step(previous, _):
        x = sample("x", dist.Normal(b[0] + phi * previous, tau)) + sample(
            "jolt", dist.Normal(0, 0.3)
        )
        return x, x

    mean = scan(step, b[1], None, length=N)[1] + X[:, :2] @ b
    sample("y", dist.Normal(mean, sample("sigma", dist.LogNormal(0, 0.5))).mask(SEEN), obs=y)


def arbitrary_priors(y=None):
    sigma = smss.noise("sigma", dist.Gamma(3, 3))
    mean = smss.level("level", N, initial=smss.SpikeSlab(sigma), scale=dist.Uniform(0.2, 1.5))
    mean += smss.slope("slope", N, initial=None, scale=smss.SpikeSlab(dist.Laplace(0.2, 0.2)))
    slab = smss.SpikeSlab(dist.Exponential(jnp.array([1.0, 3.0])), 0.4)
    mean += smss.regression("beta", X[:, :2], initial=None, scale=slab)
    sample("y", dist.Normal(mean, sigma).mask(SEEN), obs=y)


def beside_components(y=None):
    """Own sites as a scale, a slab's width, an inclusion probability, a gain and a coefficient."""
    sigma, tau = smss.noise("sigma", 0.5), sample("tau", dist.LogNormal(-0.5, 0.5))
    maybe = smss.SpikeSlab(tau * sigma, tau / (1 + tau), df=4)
    mean = smss.level("level", N, initial=maybe, scale=tau)
    mean += tau * smss.slope("slope", N, initial=None, scale=maybe)
    mean += smss.autoregressive("ar", N, order=1, scale=dist.Normal(0, 0.5))
    mean += X[:, 0] * sample("b", dist.Normal(0.5, tau))
    sample("y", dist.Normal(mean, sigma).mask(SEEN), obs=y)


def overdispersed(y=None):
    """The size is drawn given the innovations, and changes the dynamics too."""
    size, tau = sample("size", dist.Gamma(4, 1)), sample("tau", dist.HalfNormal(0.3))
    z = sample("z", dist.Normal(0, tau + 0.5 / size).expand([N]))
    mean = np.linspace(1, 3, N) * jnp.exp(sample("start", dist.Normal(tau, 0.5)) + jnp.cumsum(z))
    sample("y", dist.NegativeBinomial2(mean, size).mask(SEEN), obs=y)


def heavy_tailed(y=None):
    walk = sample("walk", dist.GaussianRandomWalk(sample("tau", dist.HalfNormal(1)), N))
    scale = jnp.exp(sample("log_sigma", dist.Normal(0, 0.5)) * X[:, 0])
    sample("y", dist.StudentT(2 + sample("nu", dist.Gamma(2, 1)), walk, scale).mask(SEEN), obs=y)


def many_sites(y=None):
    """So many that NUTS draws them."""
    local = sample("local", dist.LogNormal(-1, 0.7).expand([N]))
    b = sample("b", dist.Laplace(0, 0.3).expand([11]))
    mean = jnp.cumsum(local * sample("z", dist.Normal().expand([N]))) + X @ b
    mean += sample("start", dist.Normal(0, local[0]))
    sample("y", dist.Normal(mean, sample("sigma", dist.Gamma(4, 4))).mask(SEEN), obs=y)


def proportions(y=None):
    moves = jnp.array([[sample("phi", dist.Beta(2, 2)), 0.3], [0.0, 0.5]])
    states = sample("x", dist.GaussianStateSpace(N, moves, jnp.array([[0.5, 0.2], [0.2, 0.4]])))
    sample("y", dist.Binomial(3, jax.nn.sigmoid(states[:, 0])).mask(SEEN), obs=y)


def categories(y=None):
    tau, b = sample("tau", dist.LogNormal(0, 0.5)), sample("b", dist.Normal())
    first = smss.level("first", N, initial=dist.Normal(0, tau), scale=tau / 2) + b * X[:, 0]
    second = smss.level("second", N, initial=smss.SpikeSlab(tau), scale=dist.HalfNormal(tau))
    logits = jnp.stack([jnp.zeros(N), first, second], -1)
    sample("y", dist.Categorical(logits=logits).mask(SEEN), obs=y)


def breaks_and_volatility(y=None):
    gain = sample("gain", dist.LogNormal(0, 0.3))
    mean = gain * smss.breaks("breaks", N, kinds=["pulse", "level"], size=1.0, max_events=3)
    mean += smss.level("level", N, initial=smss.Lasso(shrinkage=2.0), scale=dist.HalfNormal(gain))
    mean += X[:, 1] * sample("b", dist.Normal())
    noise = smss.volatility("h", N, mean=jnp.log(gain), persistence=gain / (1 + gain), scale=0.5)
    sample("y", dist.Normal(mean, noise).mask(SEEN), obs=y)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        pytest.param(by_hand, X[:, 5], marks=ON_EVERY_PYTHON),
        pytest.param(arbitrary_priors, X[:, 5], marks=IN_CI),
        pytest.param(overdispersed, COUNTS, marks=IN_CI),
        pytest.param(many_sites, X[:, 5], marks=IN_CI),
        pytest.param(beside_components, X[:, 5], marks=SLOW),
        pytest.param(heavy_tailed, X[:, 5], marks=SLOW),
        pytest.param(proportions, COUNTS, marks=SLOW),
        pytest.param(categories, COUNTS, marks=SLOW),
        pytest.param(breaks_and_volatility, X[:, 5], marks=SLOW),
    ],
)
def test_sweep(model, data):
    check(model, smss.SMSS(model), data=data, chains=3000 if model is many_sites else 10_000)


@SLOW
def test_the_published_sampler_takes_arbitrary_priors():
    check(arbitrary_priors, smss.SMSS(arbitrary_priors, collapsed=False))


@SLOW
def test_a_target_without_the_engines_priors_fails(monkeypatch):
    monkeypatch.setattr(
        targets, "log_prior", lambda system, included, point: -(point.log_sigma[0] ** 2)
    )
    jax.clear_caches()
    assert max(geweke(beside_components, smss.SMSS(beside_components))[0].values()) > LARGEST_Z
    jax.clear_caches()
