"""The Kalman filter and the simulation smoother of a single state.

    y_t = scale loadings_t x_t + e_t,        e_t ~ N(0, 1 / weights_t)
    x_t = transition x_(t-1) + shock u_t,    x_0 = start u_0,    u_t ~ N(0, 1)

They give what `filtering` and `smoothing` give, in about half the time. They take several
candidates for the parameters at once, along the last axis, and a path takes one normal for each
time.
"""

from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smss_jax._jax import ASSOCIATIVE, fusible
from smss_jax._jax.logarithm import log
from smss_jax.gaussian.associative import affine_scan
from smss_jax.gaussian.filtering import kalman_filter, scalar_dynamics

_BLOCK = 4
"""Times in a step of `scalar_fit`, which share one logarithm."""


class Process(NamedTuple):
    """The law of the state, and its scale. Each is a number, or a vector of candidates."""

    transition: Array
    shock: Array
    start: Array
    scale: Array


def stationary(persistence: Array, scale: Array) -> Process:
    """Return a stationary autoregression of order 1 with unit innovations."""
    return Process(persistence, jnp.ones(()), (1 - persistence**2) ** -0.5, scale)


class Fit(NamedTuple):
    """The likelihood of several series that share one model, with the state integrated out."""

    gram: dict[tuple[int, int], Array]
    """The upper triangle of Y' V^-1 Y, where V is the covariance of a series."""
    log_det: Array
    """log |V|, plus the logs of the positive weights."""

    @property
    def log_likelihood(self) -> Array:
        """That of the first series, but for terms that only involve the weights."""
        return -(self.log_det + self.gram[0, 0]) / 2


class ScalarFiltered(NamedTuple):
    """The likelihood, and the filtered moments at times 0 to T."""

    fit: Fit
    means: tuple[Array, ...]
    """There is one array for each series."""
    variances: Array


def _pairs(series: tuple) -> list[tuple[int, int]]:
    """List the positions in the upper triangle of the Gram matrix."""
    return list(combinations_with_replacement(range(len(series)), 2))


def _by_general_filter(
    process: Process, loadings: Array, weights: Array, series: tuple[Array, ...]
) -> ScalarFiltered:
    """Filter by `kalman_filter`, which has an associative form."""

    def one(own: Process) -> ScalarFiltered:
        dynamics, columns = scalar_dynamics(*own[:3]), jnp.column_stack(series)
        found = kalman_filter(dynamics, own.scale * loadings[:, None], weights, columns)
        return ScalarFiltered(
            Fit({pair: found.gram[pair] for pair in _pairs(series)}, found.log_det),
            tuple(jnp.pad(found.means[:, 0], ((1, 0), (0, 0))).T),
            jnp.append(own.start**2, found.covariances),
        )

    every = Process(*jnp.broadcast_arrays(*process))
    return jax.vmap(one, out_axes=-1)(every) if every.scale.ndim else one(every)


def _first(process: Process, series: tuple) -> tuple:
    """Return the predicted means and variance at time 0, and an empty Gram matrix."""
    zero = jnp.zeros(jnp.broadcast_shapes(*map(jnp.shape, process)))
    return (zero,) * len(series), process.start**2 + zero, dict.fromkeys(_pairs(series), zero)


def _take_in(process: Process, predicted: tuple, observed: tuple) -> tuple[tuple, tuple]:
    """Take in one time. Return the next prediction, the filtered moments and the factor of |V|."""
    (means, variance, gram), (loading, weight, values) = predicted, observed
    view = process.scale * loading
    spread = 1 + weight * view**2 * variance
    # This is the only division, and no variance is a difference that rounding could make negative.
    share = 1 / spread
    errors = [value - view * mean for value, mean in zip(values, means, strict=True)]
    gain = weight * view * variance * share
    means = tuple(mean + gain * error for mean, error in zip(means, errors, strict=True))
    following = (
        tuple(process.transition * mean for mean in means),
        process.transition**2 * variance * share + process.shock**2,
        {(i, j): own + weight * share * errors[i] * errors[j] for (i, j), own in gram.items()},
    )
    return following, (means, variance * share, spread)


def _sum_of_logs(factors: Array) -> Array:
    """Add up logs along the first axis. They are taken of one long vector, which vectorises."""
    return fusible.sum(log(factors.ravel()).reshape(factors.shape))


def scalar_filter(
    process: Process, loadings: Array, weights: Array, *series: Array
) -> ScalarFiltered:
    """Filter several series that share one model, for each candidate."""
    if ASSOCIATIVE.value:
        return _by_general_filter(process, loadings, weights, series)
    # Time 0 is a gap.
    data = jax.tree.map(lambda each: jnp.pad(each, (1, 0)), (loadings, weights, series))
    last, history = lax.scan(partial(_take_in, process), _first(process, series), data)
    return ScalarFiltered(Fit(last[2], _sum_of_logs(history[2])), *history[:2])


def scalar_fit(process: Process, loadings: Array, weights: Array, *series: Array) -> Fit:
    """Return the `fit` of `scalar_filter` alone, taking in several times with each step."""
    if ASSOCIATIVE.value:
        return _by_general_filter(process, loadings, weights, series).fit
    # With the scale moved into the state, the candidates share all that is computed from the data.
    transition, shock, start, scale = process
    process = Process(transition, scale * shock, scale * start, jnp.ones(()))

    def step(predicted: tuple, rows: Array) -> tuple[tuple, Array]:
        product = jnp.ones(())
        for loading, weight, *values in rows:
            predicted, (*_, spread) = _take_in(process, predicted, (loading, weight, values))
            product *= spread
        return predicted, product

    rows = jnp.column_stack([loadings, weights, *series])
    rows = jnp.pad(rows, ((1, -(len(rows) + 1) % _BLOCK), (0, 0)))
    last, products = lax.scan(
        step, _first(process, series), rows.reshape(-1, _BLOCK, rows.shape[1])
    )
    return Fit(last[2], _sum_of_logs(products))


class Backward(NamedTuple):
    """The law of x_t given x_(t+1) and the data: normal, with the mean base + gain x_(t+1)."""

    base: Array
    gain: Array
    sd: Array

    def path(self, normals: Array) -> Array:
        """Return the states at times 0 to T whose standardised residuals are `normals`."""

        def back(following: Array, at: tuple[Array, Array]) -> tuple[Array, Array]:
            state = at[0] + at[1] * following
            return state, state

        # The associative form needs a vector, also of a single candidate.
        each = tuple(x.reshape(len(x), -1) for x in (self.base + self.sd * normals, self.gain))
        states = affine_scan(back, jnp.zeros_like(each[1][0]), each, reverse=True)[1]
        return states.reshape(self.sd.shape)


def backward_law(process: Process, means: Array, variances: Array) -> Backward:
    """Return the laws of the backward pass, from the filtered moments at times 0 to T."""
    last = lax.broadcasted_iota(int, means.shape, 0) == len(means) - 1
    ahead = jnp.where(last, 0, process.transition)
    noise = jnp.where(last, 1, process.shock**2)
    predicted = noise + ahead**2 * variances
    # A following state that is certain says nothing of this one.
    inverse = 1 / jnp.where(predicted > 0, predicted, 1)
    share = jnp.where(predicted > 0, noise * inverse, 1)
    return Backward(share * means, ahead * variances * inverse, jnp.sqrt(share * variances))
