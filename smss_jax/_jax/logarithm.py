"""A logarithm for long arrays. JAX 0.10 calls the C library for each element, four times slower."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import fusible

_ONE, _ROOT_HALF = np.array([1, np.sqrt(0.5)]).view(np.uint64)
_FRACTION_BITS = 52

_FEWEST = 64
"""Fewer elements do not repay the time that the long formula takes to compile."""


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """Return the natural logarithm, to a few units of rounding, by arithmetic that vectorises."""
    if x.dtype != np.float64 or x.size < _FEWEST:
        return jnp.log(x)
    # The bits of x give x = 2^power fraction, with the fraction between sqrt(1/2) and sqrt(2).
    bits = lax.bitcast_convert_type(x, np.uint64) + (_ONE - _ROOT_HALF)
    power = (bits >> _FRACTION_BITS).astype(np.int32).astype(float) - 1023
    fraction = lax.bitcast_convert_type((bits & (2**_FRACTION_BITS - 1)) + _ROOT_HALF, np.float64)
    # The log of the fraction is 2 artanh(ratio), and ten terms of that series are exact.
    ratio = (fraction - 1) / (fraction + 1)
    square, series = ratio * ratio, jnp.full_like(x, 2 / 19)
    for k in range(17, 0, -2):
        series = series * square + 2 / k
    special = jnp.where(x == 0, -np.inf, jnp.where(x > 0, x, np.nan))
    ordinary = (x > 0) & (x < np.inf)
    return fusible.stored(jnp.where(ordinary, power * np.log(2) + ratio * series, special))


log.defjvps(lambda tangent, _, x: tangent / x)
