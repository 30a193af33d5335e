"""The Kalman filter for scalar observations.

    y_t = loadings_t' x_t + e_t,                  e_t ~ N(0, 1 / weights_t)
    x_t = transition_t x_(t-1) + shocks_t u_t,    u_t ~ N(0, I)
    x_0 = start u_0,                              u_0 ~ N(0, I)

A weight of zero is a gap.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from smss_jax._jax import ASSOCIATIVE, dot, fusible
from smss_jax._jax.launch import launched
from smss_jax.gaussian.associative import Passage, moments_before
from smss_jax.gaussian.one_launch import Model, filter_lanes, fits_kernel, noise_patterns
from smss_jax.gaussian.sparse import Sparse
from smss_jax.gaussian.steps import covariance_step, mean_step


class Dynamics(NamedTuple):
    """The law of the states. `start` has no columns where they start at zero."""

    transition: Sparse
    shocks: Sparse
    start: Sparse

    @property
    def by_time(self) -> tuple:
        return self.transition.by_time, self.shocks.by_time

    def at(self, values: tuple) -> "Dynamics":
        """Return the dynamics at one time, from an element of `by_time`."""
        return Dynamics(self.transition.at(values[0]), self.shocks.at(values[1]), self.start)


def scalar_dynamics(transition: Array, shock: Array, start: Array) -> Dynamics:
    """Return the dynamics of a single state, x_t = transition x_(t-1) + shock u_t."""
    return Dynamics(*(Sparse(each.reshape(1, 1), ((0, 1),)) for each in (transition, shock, start)))


class Filtered(NamedTuple):
    """What the filter yields. The compiler drops whatever a caller leaves unused."""

    errors: Float[Array, "time series"]
    """One-step prediction errors."""
    precisions: Float[Array, " time"]
    """The inverse variances of the prediction errors."""
    gains: Float[Array, "time state"]
    """The change of the filtered mean per unit of error."""
    means: Float[Array, "time state series"]
    covariances: Float[Array, "time state state"]
    gram: Float[Array, "series series"]
    """Y' V^-1 Y, where V is the covariance of a series with the states integrated out."""
    log_det: Float[Array, ""]
    """log |V|, plus the logs of the positive weights."""
    variances: Float[Array, " time"]
    """The variances of the predicted signal, loadings_t' x_t given the past."""


def _by_scan(
    dynamics: Dynamics, loadings: Array, weights: Array, series: Array, inputs: Array | None
) -> Filtered:
    """Filter by a loop that XLA compiles, or by an associative scan."""
    steady_covariance = dynamics.shocks.first.gram()

    def step(moments: tuple, observed: tuple) -> tuple:
        (mean, covariance), (loading, weight, value, known, now) = moments, observed
        transition, shocks, _ = dynamics.at(now)
        noise = steady_covariance if now[1] is None else shocks.gram()
        precision, gain, covariance, variance = covariance_step(
            transition, noise, covariance, loading, weight
        )
        error, mean = mean_step(transition, known, mean, loading, gain, value)
        return error, precision, gain, mean, covariance, variance

    def in_turn(carry: tuple, observed: tuple) -> tuple[tuple, tuple]:
        error, precision, _, mean, covariance, _ = found = step(carry[:2], observed)
        return (mean, covariance, carry[2] + (precision * error)[:, None] * error), found

    def passage(observed: tuple) -> Passage:
        error, precision, gain, mean, covariance, _ = step((origin, 0 * start), observed)
        matrix = jnp.asarray(dynamics.at(observed[-1]).transition.values)
        view = (observed[0] @ matrix)[:, None]
        pull = precision * view
        updated = matrix - gain[:, None] * view.T
        return Passage(updated, mean, covariance, pull * error, pull * view.T)

    count, each = series.shape[1], (loadings, weights, series, inputs, dynamics.by_time)
    origin, start = jnp.zeros((loadings.shape[1], count)), dynamics.start.gram()
    if ASSOCIATIVE.value:
        history = jax.vmap(step)(moments_before(start, jax.vmap(passage)(each)), each)
        gram = history[1] * history[0].T @ history[0]
    else:
        (*_, gram), history = lax.scan(in_turn, (origin, start, jnp.zeros((count, count))), each)
    errors, precisions, gains, means, covariances, variances = history
    # Logs cost as much as a small filter, so each serves four times.
    a, b, c, d = 1 + jnp.pad(weights * variances, (0, -len(weights) % 4)).reshape(4, -1)
    log_det = fusible.sum(jnp.log(a * b * c * d))
    return Filtered(errors, precisions, gains, means, covariances, gram, log_det, variances)


_LAUNCHED = "errors", "precisions", "gains", "variances", "gram", "log_det"
"""What the kernel yields too. A caller that uses the moments at all times still runs the loop."""


def _launched_fields(results: tuple) -> dict[str, Array]:
    """Pick those fields from the results of either filter."""
    return {name: getattr(results, name) for name in _LAUNCHED}


def noises(dynamics: Dynamics) -> tuple[Array, Array]:
    """Return the covariance of constant dynamics' innovations, and of the states at time 1."""
    transition, shocks, start = (jnp.asarray(matrix.values) for matrix in dynamics)
    noise, carried = shocks @ shocks.T, transition @ start
    return noise, noise + carried @ carried.T


def filter_chains(
    dynamics: Dynamics, loadings: Array, weights: Array, series: Array, inputs: Array | None
) -> dict[str, Array]:
    """Filter a first axis of chains by the GPU's kernel, and return those fields."""
    data = loadings, weights, series, inputs, jnp.zeros(1, int)
    model = Model(dynamics.transition, *jax.vmap(noises)(dynamics), *data)
    return _launched_fields(filter_lanes(noise_patterns(*dynamics), model))


def kalman_filter(
    dynamics: Dynamics,
    loadings: Float[Array, "time state"],
    weights: Float[Array, " time"],
    series: Float[Array, "time series"],
    inputs: Float[Array, "time state"] | None = None,
) -> Filtered:
    """Filter several series that share one model. `inputs` are known additions to the states."""
    given = dynamics, loadings, weights, series, inputs
    filtered = _by_scan(*given)
    if ASSOCIATIVE.value or not fits_kernel(*dynamics[:2]) or not series.size:
        return filtered
    fields = launched(
        _launched_fields(filtered),
        lambda *x: _launched_fields(_by_scan(*x)),
        filter_chains,
        *given,
    )
    return filtered._replace(**fields)


def prediction_errors(dynamics: Dynamics, loadings: Array, gains: Array, series: Array) -> Array:
    """Return the one-step errors of a series, under a filter whose `gains` are known."""

    def forth(mean: Array, at: tuple) -> tuple[Array, Array]:
        loading, gain, value, now = at
        mean = dynamics.at(now).transition.times(mean)
        error = value - dot(loading, mean)
        return mean + gain * error, error

    history = loadings, gains, series, dynamics.by_time
    return lax.scan(forth, jnp.zeros(loadings.shape[1]), history)[1]


def autoregression(persistence: Array) -> Dynamics:
    """Return the law of a stationary autoregression of order 1 with unit innovations."""
    return scalar_dynamics(persistence, jnp.ones(()), (1 - persistence**2) ** -0.5)
