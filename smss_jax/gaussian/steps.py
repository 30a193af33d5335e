"""One time of the Kalman filter, for arrays of numbers and for those of `registers` alike."""

from smss_jax._jax import Values
from smss_jax.gaussian.registers import Matrix, dot
from smss_jax.gaussian.sparse import Sparse


def covariance_step(
    transition: Sparse | Matrix, noise: Values, covariance: Values, loading: Values, weight: Values
) -> tuple[Values, Values, Values, Values]:
    """Return the precision, the gain, the filtered covariance and the predicted signal's variance.

    `noise` is the covariance of the states' innovations. None of this depends on the series.
    """
    moved: Values = transition.matrix_times(covariance)
    covariance = transition.matrix_times(moved.T) + noise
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
