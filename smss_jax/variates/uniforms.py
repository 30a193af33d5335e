"""Uniforms, and the variates that are a simple function of one.

Every call of JAX's generator adds to compile time, so a step draws all its uniforms at once.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import fusible
from smss_jax._jax.logarithm import log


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


def _cosine(turns: Array) -> Array:
    """Return cos(2 pi turns) by a series that is exact to rounding. XLA's own is not vectorised."""
    angle = 2 * math.pi * (0.25 - jnp.abs(turns - jnp.round(turns)))
    series = jnp.zeros_like(angle)
    for power in range(21, 0, -2):
        series = 1 / math.factorial(power) - series * angle**2
    return angle * series


def normals(uniform: Array) -> Array:
    """Turn a long last axis of uniforms into standard normals (Box and Muller, 1958).

    It is several times faster than `normal`.

    They come in pairs, so of an odd number of uniforms the last goes through `normal`.
    """
    pairs = uniform.shape[-1] // 2
    for_radius, for_angle, odd = jnp.split(uniform, [pairs, 2 * pairs], axis=-1)
    # A sine is a cosine a quarter of a turn later. One formula for both keeps the loop vectorised.
    waves = _cosine(for_angle[..., None, :] - np.array([[0.5], [0.75]]))
    both = fusible.stored(jnp.sqrt(-2 * log(for_radius))[..., None, :] * waves)
    both = both.reshape(*uniform.shape[:-1], 2 * pairs)
    return jnp.concatenate([both, normal(odd)], axis=-1) if odd.size else both


def paired(count: int) -> int:
    """Round a number of normals up to an even one, which `normals` makes fastest."""
    return count + count % 2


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


def metropolised(uniform: Array, scores: Array, present: Array | int) -> Array:
    """Move an index under these log probabilities, staying less often than a fresh draw would.

    One of the others is proposed in proportion to its probability, and accepted by
    Metropolis-Hastings (Liu, 1996). The move is reversible. A score of NaN counts as impossible.
    """
    scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
    weights, here = jnp.exp(scores - fusible.max(scores)), jnp.arange(len(scores)) == present
    # Each is the sum of all weights but one. A difference from the total would cancel.
    rests = fusible.sum(weights[:, None] * (1 - np.eye(len(scores))))
    moves = jnp.where(here, 0, weights / jnp.maximum(rests, rests[present]))
    moves = jnp.where(moves > 0, moves, 0)
    # Rounding must not leave a chance of staying at an impossible index.
    stays = (uniform >= fusible.sum(moves)) & ~(weights[present] == 0)
    return jnp.where(stays, present, categorical(uniform, moves))
