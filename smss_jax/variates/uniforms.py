"""Uniforms, and the variates that are a simple function of one.

Every call of JAX's generator adds to compile time, so a step draws all its uniforms at once.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def uniforms(key: Array, *shapes: tuple[int, ...]) -> list[Array]:
    """Draw arrays of uniforms strictly between 0 and 1, one for each shape."""
    sizes = [math.prod(shape) for shape in shapes]
    flat = jax.random.uniform(key, (sum(sizes),))
    flat += jnp.finfo(flat.dtype).eps / 2
    parts = jnp.split(flat, np.cumsum(sizes)[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def normal(uniform: Array) -> Array:
    """Turn uniforms into standard normals, by inverting the distribution function."""
    return math.sqrt(2) * lax.erf_inv(2 * uniform - 1)


def normals(uniform: Array) -> Array:
    """Turn a long last axis of uniforms into standard normals (Box and Muller, 1958).

    It is several times faster than `normal`.

    They come in pairs, so of an odd number of uniforms the last goes through `normal`.
    """
    pairs = uniform.shape[-1] // 2
    for_radius, for_angle, odd = jnp.split(uniform, [pairs, 2 * pairs], axis=-1)
    radius, half = jnp.sqrt(-2 * jnp.log(for_radius)), math.pi * (for_angle - 0.5)
    # XLA's own sine and cosine are not vectorised. These series are exact to rounding.
    sine = cosine = jnp.ones_like(half)
    for k in range(22, 0, -2):
        sine = 1 - sine * half**2 * (1 / (k * (k + 1)))
        cosine = 1 - cosine * half**2 * (1 / (k * (k - 1)))
    sine *= half
    both = [radius * (cosine**2 - sine**2), radius * 2 * sine * cosine]
    return jnp.concatenate([*both, normal(odd)] if odd.size else both, axis=-1)


def logistic(uniform: Array) -> Array:
    """Turn uniforms into standard logistic variates."""
    return jnp.log(uniform / (1 - uniform))


def log_logistic_density(value: Array) -> Array:
    """Return the log density of the standard logistic."""
    return -jnp.abs(value) - 2 * jnp.log1p(jnp.exp(-jnp.abs(value)))


def categorical(uniform: Array, probabilities: Array) -> Array:
    """Draw an index by inverting the distribution function; never one of probability zero."""

    def step(carry: tuple[Array, Array], at: tuple[Array, Array]) -> tuple[tuple, None]:
        below, chosen = carry
        index, probability = at
        chosen = jnp.where((below <= uniform) & (probability > 0), index, chosen)
        return (below + probability, chosen), None

    indices = jnp.arange(len(probabilities))
    return lax.scan(step, (jnp.zeros(()), indices[0]), (indices, probabilities))[0][1]
