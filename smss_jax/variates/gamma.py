"""Gamma variates by the method of Marsaglia and Tsang (2000).

`jax.random.gamma` takes seconds to compile each time that it appears in a program.
"""

import jax.numpy as jnp
from jax import Array, lax

from smss_jax.variates.uniforms import normal

_TRIES = 12
"""A try fails with probability under 0.05, so all of them fail less often than 2^-52."""

GAMMA_UNIFORMS = 2 * _TRIES + 1
"""How many uniforms one variate takes, along the first axis."""


def log_gamma(uniform: Array, shape: Array) -> Array:
    """Draw the log of a Gamma(shape, 1) variate, which stays finite however small the shape."""
    small = shape < 1
    centre = jnp.where(small, shape + 1, shape) - 1 / 3
    value = normal(uniform[:_TRIES])
    step = value * lax.rsqrt(9 * centre)
    log_cube = 3 * jnp.log1p(step)
    excess = step * (3 + step * (3 + step))
    accepted = jnp.log(uniform[_TRIES:-1]) < value**2 / 2 + centre * (log_cube - excess)

    def prefer(chosen: Array, attempt: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.where(*attempt, chosen), None

    chosen = lax.scan(prefer, jnp.zeros_like(step[0]), (accepted, log_cube))[0]
    return jnp.log(centre) + chosen + jnp.where(small, jnp.log(uniform[-1]) / shape, 0)
