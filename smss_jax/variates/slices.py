"""Slice sampling (Neal 2003) of independent scalars, which needs no tuning."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from smss_jax._jax import fusible

SLICE_UNIFORMS = 32
"""How many uniforms one move takes, along the first axis."""


def slice_move(
    uniform: Array, log_density: Callable[[Array], Array], value: Array, width: Array | float
) -> Array:
    """Shrink an interval of this width around each value until a point in it is on the slice.

    `log_density` acts element by element. A value that finds no point in the tries allowed
    stays, which keeps the move reversible.
    """

    def attempt(state: tuple) -> tuple:
        index, height, low, high, best, done = state
        # The first round finds the height, so that the density is compiled once.
        first = index == 1
        point = jnp.where(first, value, low + (high - low) * uniform[index])
        density = log_density(point)
        height = jnp.where(first, density + jnp.log(uniform[1]), height)
        found = ~first & ~done & (density > height)
        low, high = jnp.where(point < value, point, low), jnp.where(point > value, point, high)
        return index + 1, height, low, high, jnp.where(found, point, best), done | found

    def unfinished(state: tuple) -> Array:
        return (state[0] < len(uniform)) & (fusible.sum(jnp.ravel(~state[-1]).astype(int)) > 0)

    low = value - width * uniform[0]
    first = (jnp.uint32(1), value, low, low + width, value, jnp.zeros(jnp.shape(value), bool))
    return lax.while_loop(unfinished, attempt, first)[4]
