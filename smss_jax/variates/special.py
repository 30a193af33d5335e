"""Special functions that JAX lacks."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln


def log_rising(base: Array, count: Array | float) -> Array:
    """log Gamma(base + count) - log Gamma(base), without cancellation where base is large."""
    end = base + count
    stirling = (base - 0.5) * jnp.log1p(count / base) + count * (jnp.log(end) - 1)
    stirling += (1 / end - 1 / base) / 12
    return jnp.where(base > 1e3, stirling, gammaln(end) - gammaln(base))
