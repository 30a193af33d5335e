"""The peer: NumPyro's NUTS on a Kalman likelihood, for a quarterly basic structural model."""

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
    """Half-normal(1) standard deviations of the noise, level, slope and seasonal."""
    sds = numpyro.sample("sds", dist.HalfNormal(jnp.ones(4)))
    shocks = jnp.diag(jnp.pad(sds[1:] ** 2, (0, 2)))

    def step(state, value):
        mean, covariance = TRANSITION @ state[0], TRANSITION @ state[1] @ TRANSITION.T + shocks
        cross = covariance @ LOADINGS
        error, variance = value - LOADINGS @ mean, LOADINGS @ cross + sds[0] ** 2
        state = mean + cross * error / variance, covariance - jnp.outer(cross, cross) / variance
        return state, -(jnp.log(variance) + error**2 / variance) / 2

    numpyro.factor("y", jax.lax.scan(step, (jnp.zeros(5), 100 * jnp.eye(5)), y)[1].sum())


def sample(key, y, num_warmup=1000, num_samples=1000):
    mcmc = MCMC(NUTS(model), num_warmup=num_warmup, num_samples=num_samples, progress_bar=False)
    mcmc.run(key, y)
    return mcmc.get_samples()["sds"]
