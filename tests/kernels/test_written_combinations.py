"""Random models that mix hand-written processes with the parts in `test_combinations`."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from geweke import LARGEST_Z, SEEN, N, X, geweke
from kernels.test_combinations import COMPONENTS, FAMILIES, NARROW, NOISES, PRIORS, ROTA, refused
from numpyro import sample
from numpyro.contrib.control_flow import scan

import smss_jax as smss

pytestmark = pytest.mark.filterwarnings("ignore:The initial values of", "ignore:NUTS draws")


def autoregression(tau):
    phi = sample("phi", dist.Uniform(-0.8, 0.8))

    def step(previous, _):
        x = sample("x", dist.Normal(phi * previous, tau))
        return x, x

    return scan(step, 0.0, None, length=N)[1]


def state_space(tau):
    moves = jnp.array([[sample("damping", dist.Beta(2, 2)), 0.3], [0.0, 0.5]])
    return sample("pair", dist.GaussianStateSpace(N, moves, tau**2 * jnp.eye(2)))[:, 0]


WRITTEN = {
    "cumsum": lambda tau: tau * jnp.cumsum(sample("z", dist.Normal().expand([N]))),
    "scan": autoregression,
    "coefficients": lambda tau: X[:, 8:10] @ sample("b", dist.Normal(0, tau).expand([2])),
    "walk": lambda tau: sample("walk", dist.GaussianRandomWalk(tau, N)),
    "seasons": lambda tau: sample("seasons", dist.ZeroSumNormal(tau, (3,)))[np.arange(N) % 3],
    "state_space": state_space,
    "curve": lambda tau: tau * jnp.tanh(sample("rise", dist.Gamma(3, 3)) * X[:, 10]),
}


def random_case(seed):
    """A description, the model and valid data. Each process leads in turn."""
    rng, family = np.random.default_rng(seed), ROTA[seed % len(ROTA)]
    written = sorted({list(WRITTEN)[seed % len(WRITTEN)], str(rng.choice(list(WRITTEN)))})
    name = str(rng.choice(list(COMPONENTS)))
    priors = str(rng.choice(list(PRIORS)[:-2])), str(rng.choice(list(PRIORS)[1:]))
    noise = str(rng.choice(list(NOISES))) if family in ("gaussian", "student_t") else "known"
    gaps, breaks = bool(rng.random() < 0.7), seed % 3 == 2

    def model(y=None):
        sd, tau = NOISES[noise](), sample("tau", dist.Uniform(NARROW / 3, NARROW))
        sigma = 1.0 if noise in ("known", "volatility") else sd
        rate = sample("rate", dist.Beta(2.0, 2.0)) if "pooled" in priors else None
        initial, scale = (PRIORS[each](sigma, rate) for each in priors)
        eta = COMPONENTS[name](name, initial=initial, scale=scale)
        eta += sum(WRITTEN[each](tau) for each in written)
        if breaks:
            eta += smss.breaks("breaks", N, size=NARROW / 3, period=3, max_events=3)
        numpyro.sample("y", FAMILIES[family][0](eta, sd).mask(SEEN | (not gaps)), obs=y)

    title = f"{family}, {written}, {name}, {priors}, {noise=}, {gaps=}, {breaks=}"
    return title, model, FAMILIES[family][1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(ROTA)))
def test_it_keeps_the_joint_distribution_or_is_refused_by_name(seed):
    title, model, data = random_case(seed)
    if not refused(kernel := smss.SMSS(model), data):
        scores, moved = geweke(model, kernel, chains=4000, data=data)
        assert max(scores.values()) < LARGEST_Z, (title, scores)
        assert min(moved.values()) > 0.02, (title, moved)
