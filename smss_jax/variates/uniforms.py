"""Uniforms, and the variates that are a simple function of one.

Every call of JAX's generator adds to compile time, so a step draws all its uniforms at once.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def uniforms(key: Array, *shapes: tuple[int, ...]) -> list[Array]:
    """Arrays of uniforms strictly between 0 and 1, one for each shape."""
    sizes = [math.prod(shape) for shape in shapes]
    flat = jax.random.uniform(key, (sum(sizes),))
    flat += jnp.finfo(flat.dtype).eps / 2
    parts = jnp.split(flat, np.cumsum(sizes)[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def normal(uniform: Array) -> Array:
    """Standard normal."""
    return math.sqrt(2) * lax.erf_inv(2 * uniform - 1)


def logistic(uniform: Array) -> Array:
    """Standard logistic."""
    return jnp.log(uniform / (1 - uniform))


def log_logistic_density(value: Array) -> Array:
    """The log density of the standard logistic."""
    return -jnp.abs(value) - 2 * jnp.log1p(jnp.exp(-jnp.abs(value)))


def categorical(uniform: Array, probabilities: Array) -> Array:
    """An index drawn by inverting the distribution function; never one of probability zero."""

    def step(carry: tuple[Array, Array], at: tuple[Array, Array]) -> tuple[tuple, None]:
        below, chosen = carry
        index, probability = at
        chosen = jnp.where((below <= uniform) & (probability > 0), index, chosen)
        return (below + probability, chosen), None

    indices = jnp.arange(len(probabilities))
    first = jnp.zeros_like(uniform), jnp.zeros_like(uniform, indices.dtype)
    return lax.scan(step, first, (indices, probabilities))[0][1]
