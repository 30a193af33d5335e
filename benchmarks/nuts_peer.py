"""The peer: NumPyro's NUTS on a quarterly basic structural model, and on a trend in counts."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from scipy.linalg import block_diag

TRANSITION = block_diag([[1.0, 1], [0, 1]], [[-1, -1, -1], [1, 0, 0], [0, 1, 0]])
LOADINGS = np.array([1.0, 0, 1, 0, 0])


def model(y):
    """A Kalman likelihood; half-normal(1) deviations of the noise, level, slope and seasonal."""
    sds = numpyro.sample("sds", dist.HalfNormal(jnp.ones(4)))
    shocks = jnp.diag(jnp.pad(sds[1:] ** 2, (0, 2)))

    def step(state, value):
        mean, covariance = TRANSITION @ state[0], TRANSITION @ state[1] @ TRANSITION.T + shocks
        cross = covariance @ LOADINGS
        error, variance = value - LOADINGS @ mean, LOADINGS @ cross + sds[0] ** 2
        state = mean + cross * error / variance, covariance - jnp.outer(cross, cross) / variance
        return state, -(jnp.log(variance) + error**2 / variance) / 2

    numpyro.factor("y", jax.lax.scan(step, (jnp.zeros(5), 100 * jnp.eye(5)), y)[1].sum())


def counts_model(y):
    """Non-centred, with half-normal scales, so that NUTS has no second mode to find."""
    n = len(y)
    initial = numpyro.sample("initial", dist.Normal(jnp.zeros(2), np.sqrt(10)))
    sds = numpyro.sample("sds", dist.HalfNormal(jnp.ones(2)))
    level, slope = numpyro.sample("shocks", dist.Normal(jnp.zeros((2, n)))).cumsum(1)
    eta = initial[0] + initial[1] * np.arange(1, n + 1)
    eta += sds[0] * level + sds[1] * (slope.cumsum() - slope)
    numpyro.sample("y", dist.Poisson(jnp.exp(eta)), obs=y)


def _run(model, key, y, num_samples):
    mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=num_samples, progress_bar=False)
    mcmc.run(key, y)
    return mcmc.get_samples()


def sample(key, y, num_samples=1000):
    return _run(model, key, y, num_samples)["sds"]


def sample_counts(key, y, num_samples=1000):
    draws = _run(counts_model, key, y, num_samples)
    return jnp.hstack([draws["initial"], draws["sds"]])
