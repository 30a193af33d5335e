"""One time of the Kalman filter, for arrays of numbers and for those of `registers` alike."""

import jax.numpy as jnp
from jax import Array, lax

from smss_jax._jax import Values
from smss_jax.gaussian.registers import Matrix, dot
from smss_jax.gaussian.sparse import Sparse


def covariance_step(
    transition: Sparse | Matrix, noise: Values, covariance: Values, loading: Values, weight: Values
) -> tuple[Values, Values, Values, Values]:
    """Return the precision, the gain, the filtered covariance and the predicted signal's variance.

    `noise` is the covariance of the states' innovations. None of this depends on the series.
    """
    covariance = transition.moved_covariance(covariance, noise)
    cross = dot(loading, covariance)
    variance = dot(loading, cross)
    precision = weight / (1 + weight * variance)
    gain = precision * cross
    return precision, gain, covariance - gain[:, None] * cross, variance


def mean_step(
    transition: Sparse | Matrix,
    known: Values,
    mean: Values,
    loading: Values,
    gain: Values,
    value: Values,
) -> tuple[Values, Values]:
    """Return each series' prediction error, and the filtered means with the axes (state, series).

    `known` is an addition to the states, or None.
    """
    mean = transition.matrix_times(mean)
    if known is not None:
        mean = mean + known[:, None]
    error = value - dot(loading, mean)
    return error, mean + gain[:, None] * error


def pivot_weight(pivot: Array, variance: Array) -> Array:
    """Return what turns a row into one of the Cholesky factor of a covariance that may be singular.

    That is zero where the pivot is mere rounding error beside the variance that it is left from.
    """
    return jnp.where(pivot > 1e-12 * jnp.abs(variance), lax.rsqrt(pivot), jnp.zeros_like(pivot))
