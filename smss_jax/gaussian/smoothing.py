"""The states x_0, ..., x_T given the data: two ways to draw them, and their moments.

Each draw is a function of standard normals, affine in them, so its mean and covariance can be
checked exactly.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from smss_jax._jax import Values, compile_whole
from smss_jax.gaussian.filtering import Dynamics, kalman_filter
from smss_jax.gaussian.one_launch import scan_states
from smss_jax.gaussian.recursion import run_states
from smss_jax.gaussian.registers import Matrix, dot
from smss_jax.gaussian.sparse import Sparse


def _fast_count(dynamics: Dynamics, length: int) -> int:
    """Count the normals of `_fast_draw`: for the start, the innovations and the noise."""
    return dynamics.start.values.shape[1] + length * (dynamics.shocks.values.shape[-1] + 1)


def _step_back(
    transition: Sparse | Matrix,
    shocks: Sparse | Matrix,
    score: Values,
    loading: Values,
    gain: Values,
    scaled_error: Values,
) -> tuple[Values, Values]:
    """Take the states' score back by one time. Also returns the innovations' smoothed mean."""
    score = score + loading * (scaled_error - dot(gain, score))
    return transition.transposed_times(score), shocks.transposed_times(score)


def _fast_draw(
    normals: Float[Array, " normal"],
    dynamics: Dynamics,
    loadings: Float[Array, "time state"],
    weights: Float[Array, " time"],
    series: Float[Array, " time"],
) -> Float[Array, "time+1 state"]:
    """Draw the states by Durbin and Koopman's (2002) smoother, which factorises nothing.

    It corrects a draw from the prior by the smoothed mean of the data's distance from it. The
    filter takes the prior's innovations as known inputs, so that draw is never formed.
    """
    origin, rest = jnp.split(normals, [dynamics.start.values.shape[1]])
    noise, innovations = rest[: len(series)], rest[len(series) :].reshape(len(series), -1)
    inputs = dynamics.shocks.each_times(innovations)
    carried = dynamics.transition.first.times(dynamics.start.times(origin))
    inputs += jnp.where(jnp.arange(len(series))[:, None] == 0, carried, 0)
    perturbed = series - noise * jnp.where(weights > 0, lax.rsqrt(weights), 0)
    filtered = kalman_filter(dynamics, loadings, weights, perturbed[:, None], inputs)
    history = loadings, filtered.gains, filtered.errors[:, 0] * filtered.precisions
    last = jnp.zeros(loadings.shape[1])
    score, corrections = scan_states(_step_back, dynamics[:2], last, history, reverse=True)
    first = dynamics.start.times(origin + dynamics.start.transposed_times(score))
    return jnp.vstack([first, run_states(*dynamics[:2], first, innovations + corrections)])


def _power(covariance: Array, reference: Array, exponent: int) -> Array:
    """Return R with R R' a covariance (exponent 1) or a generalised inverse of it (-1).

    Directions whose variance is rounding error beside the variances in `reference` are null.
    """
    sd = jnp.sqrt(jnp.where(reference > 0, reference, 1))
    values, vectors = jnp.linalg.eigh(covariance / sd / sd[:, None])
    kept = values > 64 * len(values) * jnp.finfo(values.dtype).eps
    roots = jnp.where(kept, jnp.where(kept, values, 1) ** (exponent / 2), 0)
    return sd[:, None] ** exponent * vectors * roots


def _textbook_count(dynamics: Dynamics, length: int) -> int:
    """Count the normals of `_textbook_draw`: one for each state at times 0 to T."""
    return (length + 1) * len(dynamics.transition.spans)


def _textbook_draw(
    normals: Float[Array, " normal"],
    dynamics: Dynamics,
    loadings: Float[Array, "time state"],
    weights: Float[Array, " time"],
    series: Float[Array, " time"],
) -> Float[Array, "time+1 state"]:
    """Filter forwards and sample backwards (Fruehwirth-Schnatter 1992, Proposition 1)."""
    filtered = compile_whole(kalman_filter)(dynamics, loadings, weights, series[:, None])
    means = jnp.concatenate([jnp.zeros_like(loadings[:1]), filtered.means[..., 0]])
    covariances = jnp.concatenate([dynamics.start.gram()[None], filtered.covariances])
    normals = normals.reshape(means.shape)

    def back(following: Array, at: tuple) -> tuple[Array, Array]:
        mean, covariance, normal, now = at
        transition, shocks, _ = dynamics.at(now)
        cross = transition.times(covariance).T
        predicted = transition.times(cross) + shocks.gram()
        whiten = _power(predicted, jnp.diag(predicted), -1)
        pull = cross @ whiten
        spread = _power(covariance - pull @ pull.T, jnp.diag(covariance), 1)
        state = mean + pull @ (whiten.T @ (following - transition.times(mean))) + spread @ normal
        return state, state

    last = means[-1] + _power(covariances[-1], jnp.diag(covariances[-1]), 1) @ normals[-1]
    history = (means[:-1], covariances[:-1], normals[:-1], dynamics.by_time)
    _, earlier = lax.scan(back, last, history, reverse=True)
    return jnp.concatenate([earlier, last[None]])


def smoothed_moments(
    dynamics: Dynamics,
    loadings: Float[Array, "time state"],
    weights: Float[Array, " time"],
    series: Float[Array, "time series"],
    views: Float[Array, "time state"],
) -> tuple[Float[Array, "time series"], Float[Array, " time"]]:
    """Return the mean of views_t' x_t given each series, and its variance (de Jong 1989)."""
    filtered = kalman_filter(dynamics, loadings, weights, series)

    def back(carry: tuple[Array, Array], at: tuple) -> tuple[tuple, tuple]:
        score, information = carry
        view, loading, error, precision, gain, mean, covariance, now = at
        cross = dot(view, covariance)
        moments = dot(view, mean) + dot(cross, score), dot(view - dot(cross, information), cross)
        score += loading[:, None] * (precision * error - dot(gain, score))
        pull = dot(gain, information)
        pull = loading[:, None] * (loading * (precision + dot(gain, pull)) / 2 - pull)
        undo = dynamics.at(now).transition.transposed_times
        return (undo(score), undo(undo(information + pull + pull.T).T)), moments

    last = jnp.zeros_like(filtered.means[0]), jnp.zeros_like(filtered.covariances[0])
    history = (views, loadings, *filtered[:5], dynamics.by_time)
    return lax.scan(back, last, history, reverse=True)[1]


class Smoother(NamedTuple):
    """A simulation smoother."""

    num_normals: Callable[[Dynamics, int], int]
    """How many standard normals it needs for a series of a given length."""
    draw: Callable[[Array, Dynamics, Array, Array, Array], Array]
    """It draws the states, given normals, dynamics, loadings, weights and the series."""


SMOOTHERS = {
    "fast": Smoother(_fast_count, _fast_draw),
    "textbook": Smoother(_textbook_count, _textbook_draw),
}
