"""What the engine asks of the prior of a component's initial values or scales.

A prior is a `PriorLaw`, which is fixed at compile time, together with numbers. Samplers choose
their steps by the law's `Traits`, and get densities and conditionals from its methods.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln

from smss_jax._jax import Values
from smss_jax.model.distributions import Improper, Shape

LOG_ZERO = -1e4
"""Stands for the log of zero where minus infinity would give NaN."""


class Traits(NamedTuple):
    """What a sampler needs to know of a prior. In a `Layout` each has an entry by coefficient."""

    improper: Values = False
    fractional: Values = False
    """Whether it is made from a fraction of the likelihood, given the states."""
    conjugate: Values = True
    """Whether it is flat, or normal given a latent variance, so that a regression can draw it."""
    known: Values = False
    """Whether it puts all its mass on one value."""
    avoids_zero: Values = False
    """Whether it has no mass near zero, so that a non-centred sampler needs interweaving."""
    shrinks: Values = False
    """Whether it is a normal-gamma prior, which may have a pole at zero."""
    heavy_tailed: Values = False
    """Whether the coefficients of a block share a latent variance with polynomial tails."""
    follows_noise: Values = False
    """Whether its scale may be a multiple of sigma."""
    holds_at_zero: Values = False
    """Whether a scale of zero holds a coefficient at zero."""
    arbitrary: Values = False
    """Whether it is known only by its density, so that only the collapsed moves can draw it."""
    falls: Values = False
    """Whether its scale follows from a size and a falloff, which are hyperparameters."""


class ColumnPriors(NamedTuple):
    """The numbers of the priors of some coefficients, with an entry for each."""

    scale: Array
    df: Array
    hyperparameters: dict[str, Array]
    """Each is 1 for the coefficients whose prior lacks it."""


class Prior(NamedTuple):
    """Any of the priors, with its parameters spread over coefficients and blocks."""

    law: "PriorLaw"
    shape: Shape
    """The shape of the site."""
    block_shape: Shape
    """The shape of its indicator: empty where all coefficients form one block."""
    sizes: Shape
    """The size of each block."""
    loc: Values
    scale: Values
    """The prior's scale; the root of an inverse gamma's rate; or the value of a known scale."""
    df: Values
    """The degrees of freedom of a Student t slab, or the shape of an inverse gamma."""
    fraction: Values
    probability: Values | None
    """The inclusion probability of each block; None where there is no indicator."""
    hyperparameters: dict[str, Any]
    """The hyperparameters of a shrinkage prior, as numbers or distributions."""
    distribution: Any = None
    """The distribution of each coefficient, under an arbitrary prior."""

    @property
    def held(self) -> Values:
        """The coefficients that a scale of zero holds at zero, where the prior allows that."""
        single = self.law.traits.holds_at_zero and self.block_shape == self.shape
        return (self.scale == 0) if single else False


@dataclass(frozen=True)
class PriorLaw:
    """The form of a prior. The defaults are those of a flat one."""

    traits: ClassVar[Traits]
    variance_uniforms: ClassVar[int] = 0
    """How many uniforms a latent variance takes; none if the prior is no mixture of normals."""

    def hyperparameters(self, prior: Prior) -> dict[str, Any]:
        """Return the hyperparameters, as numbers or distributions."""
        return prior.hyperparameters

    def distribution(
        self, prior: Prior, included: Values, hyperparameters: Mapping[str, Values]
    ) -> dist.Distribution:
        """Return the distribution of the site, given which of its blocks are included."""
        return Improper(included, prior.sizes, prior.shape)

    def log_size_density(self, log_size: Array, own: ColumnPriors) -> Array:
        """Return the log density of log(|coefficient| / scale), with no latent variance given."""
        return log_size + np.log(2)

    def square_density(self, variances: Array, own: ColumnPriors) -> tuple[Values, Values, Values]:
        """Return p, log a and log b of the GIG(p, a, b) prior of a squared coefficient."""
        return 0.5, LOG_ZERO, LOG_ZERO

    def draw_variances(
        self, uniform: Array, own: ColumnPriors, given: "Conditioning", owners: np.ndarray
    ) -> Array:
        """Draw the variance of each coefficient; `owners` numbers the latent variance of each."""
        raise NotImplementedError

    def log_variance_density(self, log_variance: Array, own: ColumnPriors) -> Array:
        """Return the log density of the log of a latent variance, in units of the squared scale."""
        return jnp.zeros_like(log_variance)


class Conditioning(NamedTuple):
    """What latent variances are drawn given, with an entry for each coefficient."""

    values: Array
    included: Array
    noise_variance: Array
    """It is sigma^2 where the prior's scale is a multiple of sigma, and otherwise 1."""


def log_gamma_density(log_value: Array, shape: Values) -> Array:
    """Return the log density of the log of a gamma variate with rate 1."""
    return shape * log_value - jnp.exp(log_value) - gammaln(shape)
