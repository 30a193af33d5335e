"""Gamma variates by the method of Marsaglia and Tsang (2000).

`jax.random.gamma` takes seconds to compile each time that it appears in a program.
"""

import jax.numpy as jnp
from jax import Array, lax

from smss_jax._jax import fusible
from smss_jax._jax.logarithm import log
from smss_jax.variates.uniforms import normal

_TRIES = 12
"""A try fails with probability under 0.05, so all of them fail less often than 2^-52."""

GAMMA_UNIFORMS = 2 * _TRIES + 1
"""How many uniforms one variate takes, along the first axis."""


def log_gamma(uniform: Array, shape: Array) -> Array:
    """Draw the log of a Gamma(shape, 1) variate, which stays finite however small the shape."""
    small = shape < 1
    centre = jnp.where(small, shape + 1, shape) - 1 / 3
    uniform, spread = jnp.asarray(uniform), 1 / jnp.sqrt(9 * centre)

    def attempt(state: tuple) -> tuple:
        left, chosen, done = state
        value = normal(uniform[left - 1])
        step = value * spread
        log_cube, excess = 3 * jnp.log1p(step), step * (3 + step * (3 + step))
        accepted = log(uniform[_TRIES + left - 1]) < value**2 / 2 + centre * (log_cube - excess)
        return left - 1, jnp.where(accepted & ~done, log_cube, chosen), done | accepted

    def unfinished(state: tuple) -> Array:
        return (state[0] > 0) & (fusible.sum(jnp.ravel(~state[2]).astype(int)) > 0)

    zero = jnp.zeros_like(uniform[0] * centre)
    chosen = lax.while_loop(unfinished, attempt, (jnp.uint32(_TRIES), zero, zero != 0))[1]
    return jnp.log(centre) + chosen + jnp.where(small, jnp.log(uniform[-1]) / shape, 0)
