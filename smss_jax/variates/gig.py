"""Generalised inverse Gaussian variates, all in logs.

GIG(p, a, b) has a density proportional to x^(p - 1) exp(-(a x + b / x) / 2). That of log x is
concave, so it lies under a flat top and two tangents, as in Devroye (2014).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import fusible

_TRIES = 20
"""A try fails with probability under 0.3, so all of them fail less often than 4e-11."""

GIG_UNIFORMS = 2 * _TRIES
"""How many uniforms one variate takes, along the first axis."""


def log_gig(uniform: Array, p: Array, log_a: Array, log_b: Array) -> Array:
    """Draw the log of a GIG(p, a, b) variate. For a = 0 or b = 0, give a log such as -1e4."""
    power, log_product = jnp.abs(p), log_a + log_b
    log_power = jnp.log(power)
    log_peak = jnp.logaddexp(log_power, jnp.logaddexp(2 * log_power, log_product) / 2)
    log_alpha = log_product - log_peak

    # Relative to its mode, the log density is -alpha (cosh t - 1) - power (exp(t) - t - 1).
    def log_sinh(t: Array) -> Array:
        return t + jnp.log(-jnp.expm1(-2 * t) / 2)

    def log_density(t: Array) -> Array:
        rise = jnp.where(power > 0, power * (jnp.expm1(t) - t), 0)
        return -2 * jnp.exp(log_alpha + 2 * log_sinh(jnp.abs(t) / 2)) - rise

    # The tangents touch about where either term reaches 1.
    half = -(log_alpha + np.log(2)) / 2
    wall = 2 * jnp.where(half > 20, half + np.log(2), jnp.arcsinh(jnp.exp(half)))
    root = jnp.sqrt(2 / power)
    reach = jnp.stack([1 / power + 1 / (1 / root + 0.5), jnp.log1p(1 / power + root)])
    touch = jnp.minimum(wall, reach)
    sides = jnp.expand_dims(np.array([-1.0, 1.0]), range(1, touch.ndim))
    steepness = jnp.exp(log_alpha + log_sinh(touch))
    tails = 1 / (steepness + jnp.where(power > 0, power * jnp.abs(jnp.expm1(sides * touch)), 0))
    (left, right), (left_tail, right_tail) = touch + tails * log_density(sides * touch), tails

    def attempt(state: tuple) -> tuple:
        index, found, done = state
        place = uniform[index] * (left_tail + left + right + right_tail) - left_tail
        beyond = jnp.where(place < 0, -place / left_tail, (place - left - right) / right_tail)
        envelope = jnp.log1p(-jnp.maximum(beyond, 0))
        t = jnp.clip(place, 0, left + right) - left
        t += envelope * jnp.where(place < 0, left_tail, -right_tail)
        accept = ~done & (jnp.log(uniform[index + 1]) + envelope < log_density(t))
        return index + 2, jnp.where(accept, t, found), done | accept

    def unfinished(state: tuple) -> Array:
        return (state[0] < len(uniform)) & (fusible.sum(jnp.ravel(~state[2]).astype(int)) > 0)

    first = jnp.uint32(0), jnp.zeros_like(left), jnp.zeros(left.shape, bool)
    t = lax.while_loop(unfinished, attempt, first)[1]
    return jnp.where(p >= 0, log_peak + t - log_a, log_b - log_peak - t)
