"""The priors of classical dynamic linear models: a squared scale is inverse gamma, or known."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln

from smss_jax._jax import Values
from smss_jax.model.distributions import SignedRoot
from smss_jax.model.priors.base import LOG_ZERO, ColumnPriors, Prior, PriorLaw, Traits


class InverseGammaLaw(PriorLaw):
    """An inverse gamma squared scale, with `df` as the shape and `scale` as the rate's root."""

    traits = Traits(conjugate=False, avoids_zero=True, holds_at_zero=True)

    def distribution(
        self, prior: Prior, included: Values, hyperparameters: Mapping[str, Values]
    ) -> dist.Distribution:
        return SignedRoot(prior.df, prior.scale**2).to_event(len(prior.shape))

    def log_size_density(self, log_size: Array, own: ColumnPriors) -> Array:
        return np.log(2) - gammaln(own.df) - 2 * own.df * log_size - jnp.exp(-2 * log_size)

    def square_density(self, variances: Array, own: ColumnPriors) -> tuple[Values, Values, Values]:
        return -own.df, LOG_ZERO, jnp.log(2 * own.scale**2)


class KnownLaw(PriorLaw):
    """A known scale, whose value is the prior's `scale`."""

    traits = Traits(conjugate=False, known=True, holds_at_zero=True)

    def distribution(
        self, prior: Prior, included: Values, hyperparameters: Mapping[str, Values]
    ) -> dist.Distribution:
        return dist.Delta(prior.scale, event_dim=len(prior.shape))
