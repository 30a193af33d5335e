"""Bernoulli and binomial observations with a probit link.

One success and one failure get the truncated normals of Albert and Chib (1993). Any further trials
are left to the Laplace approximation and its correction, so their number costs nothing.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import log_ndtr, ndtr, ndtri

from smss_jax._jax import Values, fusible
from smss_jax.model.families.base import Data, Working
from smss_jax.model.families.logit import BY_PROBABILITY, Trials

_SIGNS = np.array([[1.0], [-1.0]])


def _outcomes(data: Data) -> Array:
    """Stack the numbers of successes and of failures."""
    return jnp.stack([data.values, data.size - data.values])


class Probit(Trials):
    """Binomial observations whose probability is Phi(eta)."""

    link = "probit"
    distributions = BY_PROBABILITY
    uniforms = 2

    def predictor(self, fn: Any) -> Values:
        return ndtri(fn.probs)

    def reach(self, fn: Any) -> tuple[float, float]:
        return -4, 4

    def distribution(self, eta: Array, size: Values, dispersion: Values) -> dist.Distribution:
        return dist.BinomialProbs(ndtr(eta), size)

    def guess(self, data: Data) -> Working:
        share = (data.values + 0.5) / (data.size + 1)
        eta = ndtri(share)
        weights = (data.size + 1) * jnp.exp(-(eta**2)) / (2 * np.pi * share * (1 - share))
        return Working(eta, weights)

    def log_likelihood(self, eta: Array, data: Data) -> Array:
        successes, failures = _outcomes(data) * log_ndtr(_SIGNS * eta)
        return successes + failures

    def augment(self, uniform: Array, eta: Array, data: Data) -> tuple[Working, None]:
        means, used = _SIGNS * eta, (_outcomes(data) > 0).astype(float)
        # Beyond 35 standard deviations the mass underflows, and the tail is exponential.
        sizes = jnp.where(
            means > -35, means - ndtri(uniform * ndtr(means)), jnp.log(uniform) / means
        )
        count = fusible.sum(used)
        return Working(fusible.sum(used * _SIGNS * sizes) / count, count), None

    def leftover(self, eta: Array, data: Data) -> Array:
        successes, failures = jnp.maximum(_outcomes(data) - 1, 0)
        return self.log_likelihood(eta, Data(successes, successes + failures))
