"""Shrinkage priors: a normal whose variance is gamma (Bitto and Fruehwirth-Schnatter, 2019).

    coefficient = scale z,    z ~ Normal(0, xi^2),    xi^2 ~ Gamma(shape, shape shrinkage local / 2)

`local` is 1, or Gamma(tail, tail) for each coefficient. The xi^2 are integrated out.
"""

from dataclasses import dataclass, field
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform, PowerTransform

from smss_jax._jax.arrays import Values, namespace
from smss_jax.variates.gamma import GAMMA_UNIFORMS, log_gamma
from smss_jax.variates.special import log_bessel_k
from smss_jax.variates.uniforms import normal, uniforms

Hyper: TypeAlias = float | dist.Distribution

LARGEST_SHAPE = 1000.0
"""Beyond it the prior is normal to three digits, and its density is slow to compute."""

LOG_FLOOR = -230.0
"""A shape near zero puts mass on sizes that floats cannot hold. So any |z| below 1e-100 stands for
"somewhere below that", and the prior's mass there is spread as exp(log |z|)."""


def _vague() -> dist.Distribution:
    return dist.Gamma(0.001, 0.001)


def _half_cauchy_scale() -> dist.Distribution:
    """Under which sqrt(2 / shrinkage) is a standard half-Cauchy."""
    return dist.TransformedDistribution(dist.HalfCauchy(np.sqrt(2)), PowerTransform(2.0))


def _below_half() -> dist.Distribution:
    halve = AffineTransform(0.0, 0.5, domain=constraints.unit_interval)
    return dist.TransformedDistribution(dist.Beta(5.0, 10.0), halve)


@dataclass(frozen=True, kw_only=True)
class Shrinkage:
    """What the shrinkage priors share."""

    scale: Values = 1.0

    @property
    def hyperparameters(self) -> dict[str, Hyper]:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class DoubleGamma(Shrinkage):
    """The normal-gamma prior, which on a scale is the paper's double gamma, equations (12) to (17).

    A number fixes a hyperparameter, and a distribution learns it as a site such as
    `beta_scale_shape`. The defaults are the paper's.

    Args:
        shape: a. The smaller, the more mass lies both near zero and far from it.
        shrinkage: kappa^2 or lambda^2. The prior variance is 2 scale^2 / shrinkage.
        scale: The unit of the coefficients, one number or one for each. In a regression, 0 holds
            a coefficient at zero.

    >>> smss.regression("beta", X, initial=smss.DoubleGamma(), scale=smss.DoubleGamma(shape=0.1))
    """

    shape: Hyper = field(default_factory=lambda: dist.Exponential(10.0))
    shrinkage: Hyper = field(default_factory=_vague)

    @property
    def hyperparameters(self) -> dict[str, Hyper]:
        return {"shape": self.shape, "shrinkage": self.shrinkage}


@dataclass(frozen=True, kw_only=True)
class Lasso(Shrinkage):
    """The Bayesian lasso: `DoubleGamma` with a shape of 1.

    >>> smss.tvp(y, X, prior=smss.Lasso())
    """

    shrinkage: Hyper = field(default_factory=_vague)

    @property
    def hyperparameters(self) -> dict[str, Hyper]:
        return {"shape": 1.0, "shrinkage": self.shrinkage}


@dataclass(frozen=True, kw_only=True)
class TripleGamma(Shrinkage):
    """`DoubleGamma` with polynomial tails (Cadonna, Fruehwirth-Schnatter and Knaus, 2020).

    Args:
        shape: a. By default twice it is Beta(5, 10).
        tail: c, with the same default. The smaller, the heavier the tails.
        shrinkage: kappa_B^2. By default sqrt(2 / shrinkage) is a standard half-Cauchy.

    >>> smss.tvp(y, X, prior=smss.TripleGamma(shape=0.1, tail=0.1))
    """

    shape: Hyper = field(default_factory=_below_half)
    tail: Hyper = field(default_factory=_below_half)
    shrinkage: Hyper = field(default_factory=_half_cauchy_scale)

    @property
    def hyperparameters(self) -> dict[str, Hyper]:
        return {"shape": self.shape, "shrinkage": self.shrinkage, "tail": self.tail}


@dataclass(frozen=True, kw_only=True)
class Horseshoe(Shrinkage):
    """The horseshoe: `TripleGamma` with a shape and a tail of 1/2.

    >>> smss.tvp(y, X, prior=smss.Horseshoe())
    """

    shrinkage: Hyper = field(default_factory=_half_cauchy_scale)

    @property
    def hyperparameters(self) -> dict[str, Hyper]:
        return {"shape": 0.5, "shrinkage": self.shrinkage, "tail": 0.5}


def log_rate(shape: Values, shrinkage: Values, local: Values = 1.0) -> Array:
    """The log of the rate of xi^2."""
    xp = namespace(shape, shrinkage, local)
    return xp.log(shape / 2) + xp.log(shrinkage) + xp.log(local)


def pole(shape: Values) -> Array:
    """Near zero, the probability of |z| < s goes as s to this power."""
    return jnp.minimum(2 * shape, 1)


def log_size_density(log_size: Array, shape: Values, log_rates: Values) -> Array:
    """The log density of log |z|, equation (14)."""
    log_x = jnp.maximum(log_size, LOG_FLOOR) + (log_rates + np.log(2)) / 2
    constant = (1.5 - shape) * np.log(2) - np.log(np.pi) / 2 - gammaln(shape)
    density = constant + (shape + 0.5) * log_x + log_bessel_k(jnp.asarray(shape - 0.5), log_x)
    below = log_size - LOG_FLOOR - jnp.log(pole(shape))
    return density + jnp.where(log_size < LOG_FLOOR, below, 0)


SIZE_UNIFORMS = GAMMA_UNIFORMS + 1


def draw_log_size(uniform: Array, shape: Values, log_rates: Values) -> Array:
    """log |z| from the prior."""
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
