"""Shrinkage priors: a normal whose variance is gamma (Bitto and Fruehwirth-Schnatter, 2019).

    coefficient = scale z,    z ~ Normal(0, xi^2),    xi^2 ~ Gamma(shape, shape shrinkage local / 2)

`local` is 1, or Gamma(tail, tail) for each coefficient. The xi^2 are integrated out.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln
from numpyro.distributions import constraints

from smss_jax._jax import Values, namespace
from smss_jax.model.priors.base import ColumnPriors, Conditioning, Prior, Traits, log_gamma_density
from smss_jax.model.priors.spike_slab import NormalLaw
from smss_jax.variates.gamma import GAMMA_UNIFORMS, log_gamma
from smss_jax.variates.gig import GIG_UNIFORMS, log_gig
from smss_jax.variates.special import log_bessel_k
from smss_jax.variates.uniforms import normal, uniforms

LARGEST_SHAPE = 1000.0
"""Beyond it the prior is normal to three digits, and its density is slow to compute."""

LOG_FLOOR = -230.0
"""A shape near zero puts mass on sizes that floats cannot hold. So any |z| below 1e-100 stands for
"somewhere below that", and the prior's mass there is spread as exp(log |z|)."""


def log_rate(shape: Values, shrinkage: Values, local: Values = 1.0) -> Array:
    """Return the log of the rate of xi^2, which is shape shrinkage local / 2."""
    xp = namespace(shape, shrinkage, local)
    return xp.log(shape / 2) + xp.log(shrinkage) + xp.log(local)


def pole(shape: Values) -> Array:
    """Return the power of s to which the probability of |z| < s is proportional near zero."""
    return jnp.minimum(2 * shape, 1)


def log_size_density(log_size: Array, shape: Values, log_rates: Values) -> Array:
    """Return the log density of log |z|, equation (14)."""
    log_x = jnp.maximum(log_size, LOG_FLOOR) + (log_rates + np.log(2)) / 2
    constant = (1.5 - shape) * np.log(2) - np.log(np.pi) / 2 - gammaln(shape)
    density = constant + (shape + 0.5) * log_x + log_bessel_k(jnp.asarray(shape - 0.5), log_x)
    below = log_size - LOG_FLOOR - jnp.log(pole(shape))
    return density + jnp.where(log_size < LOG_FLOOR, below, 0)


SIZE_UNIFORMS = GAMMA_UNIFORMS + 1


def draw_log_size(uniform: Array, shape: Values, log_rates: Values) -> Array:
    """Draw log |z| from the prior."""
    size = (log_gamma(uniform[1:], shape) - log_rates) / 2 + jnp.log(jnp.abs(normal(uniform[0])))
    return jnp.where(size < LOG_FLOOR, LOG_FLOOR + pole(shape) * (size - LOG_FLOOR), size)


class NormalGamma(dist.Distribution):
    """Coefficients under a shrinkage prior, given its hyperparameters."""

    pytree_data_fields = ("scale", "concentration", "log_rates")

    def __init__(self, scale: Values, concentration: Values, log_rates: Values) -> None:
        self.scale, self.concentration, self.log_rates = scale, concentration, log_rates
        super().__init__((), jnp.shape(scale))

    @property
    def support(self) -> constraints.Constraint:
        return constraints.real_vector if self.event_shape else constraints.real

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = self.shape(sample_shape)
        for_size, for_sign = uniforms(key, (SIZE_UNIFORMS, *shape), shape)
        sizes = jnp.exp(draw_log_size(for_size, self.concentration, self.log_rates))
        return self.scale * jnp.where(for_sign < 0.5, -sizes, sizes)

    def log_prob(self, value: Values) -> Array:
        free = self.scale > 0
        unit = jnp.where(free, self.scale, 1)
        logs = jnp.log(jnp.maximum(jnp.abs(value) / unit, np.exp(LOG_FLOOR - 1)))
        density = jax.jit(log_size_density)(logs, self.concentration, self.log_rates)
        density = jnp.where(free, density - logs - jnp.log(2 * unit), jnp.log(value == 0))
        return density.sum(-1) if self.event_shape else density


VARIANCE_UNIFORMS = GIG_UNIFORMS + 1
_HYPERPARAMETERS = ("shape", "shrinkage", "local")


class Shrunk(NamedTuple):
    """The normal-gamma priors of some coefficients. A *size* is log |coefficient|."""

    shape: Array
    log_rate: Array
    log_unit: Array

    @classmethod
    def of(cls, own: ColumnPriors) -> "Shrunk":
        """Take the priors of some coefficients. Those under other laws get a harmless one."""
        ones = jnp.ones_like(own.scale)
        numbers = [own.hyperparameters.get(key, ones) for key in _HYPERPARAMETERS]
        return cls(numbers[0], log_rate(*numbers), jnp.log(own.scale))

    def sizes(self, uniform: Array, values: Array) -> Array:
        """Return the sizes of some values. Any below the floor is drawn afresh from there."""
        floor, logs = self.log_unit + LOG_FLOOR, jnp.log(jnp.abs(values))
        return jnp.where(logs < floor, floor + jnp.log(uniform), logs)

    def log_density(self, sizes: Array) -> Array:
        """Return the log prior density of each size."""
        return log_size_density(sizes - self.log_unit, self.shape, self.log_rate)

    def draw_sizes(self, uniform: Array) -> Array:
        """Draw sizes from the prior."""
        return self.log_unit + draw_log_size(uniform, self.shape, self.log_rate)

    def draw_log_variances(self, uniform: Array, values: Array) -> Array:
        """Draw log xi^2 given the coefficients: step (e) of the 2019 paper."""
        logs = jnp.log(jnp.abs(values)) - self.log_unit
        below = LOG_FLOOR + jnp.log(uniform[0]) / pole(self.shape)
        logs = jnp.where(logs < LOG_FLOOR, below, logs)
        return log_gig(uniform[1:], self.shape - 0.5, self.log_rate + np.log(2), 2 * logs)

    def draw_prior_log_variances(self, uniform: Array) -> Array:
        """Draw log xi^2 from the prior."""
        return log_gamma(uniform, self.shape) - self.log_rate

    def variances(self, logs: Array) -> Array:
        """Turn log xi^2 into the coefficients' variances, clipped to stay within floats."""
        return jnp.exp(2 * self.log_unit + logs.clip(2 * LOG_FLOOR - 20, 300))


class NormalGammaLaw(NormalLaw):
    """The law of all shrinkage priors: a normal with a gamma variance for each coefficient."""

    traits = Traits(shrinks=True, holds_at_zero=True)
    variance_uniforms = VARIANCE_UNIFORMS

    def distribution(
        self, prior: Prior, included: Values, hyperparameters: Mapping[str, Values]
    ) -> dist.Distribution:
        numbers = [hyperparameters.get(key, 1.0) for key in _HYPERPARAMETERS]
        return NormalGamma(prior.scale, numbers[0], log_rate(*numbers))

    def log_size_density(self, log_size: Array, own: ColumnPriors) -> Array:
        return log_size_density(log_size, *Shrunk.of(own)[:2])

    def draw_variances(
        self, uniform: Array, own: ColumnPriors, given: Conditioning, owners: np.ndarray
    ) -> Array:
        prior = Shrunk.of(own)
        return prior.variances(prior.draw_log_variances(uniform, given.values))

    def log_variance_density(self, log_variance: Array, own: ColumnPriors) -> Array:
        prior = Shrunk.of(own)
        return log_gamma_density(log_variance + prior.log_rate, prior.shape)
