"""The likelihood of one more event, at every time and of every kind at once.

An event with the regressor c and the size b changes the log likelihood by
score * b - information * b^2 / 2, where score = c' Q y and information = c' Q c, and Q is the
precision of the series with the states and the coefficients integrated out. One backward pass gives
both for all candidates (de Jong and Penzer, 1998). Events that are in the model are integrated out
too, by a change of rank one for each that comes or goes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import dot, fusible
from smss_jax.gaussian.event_shapes import EventShapes
from smss_jax.gaussian.filtering import Dynamics, Filtered, prediction_errors
from smss_jax.gaussian.marginal import LinearModel


class Whitener(NamedTuple):
    """What a Kalman pass leaves, by which any further series can be multiplied by Q."""

    loadings: Array
    gains: Array
    precisions: Array
    basis: Array
    """The regressors' prediction errors, in rows that are orthonormal once the prior is added."""


class Scores(NamedTuple):
    """A model with some events integrated out. Empty slots have zeros in the last two fields."""

    log_volume: Array
    """As in `Marginal`."""
    score: Array
    information: Array
    """These two have an entry for each candidate."""
    mean: Array
    covariance: Array
    """The posterior moments of the sizes of the events in the slots."""


def _orthonormal(errors: Array, rows: Array) -> tuple[Array, Array]:
    """Apply the elimination with these pivot `rows` to the columns of prediction errors.

    Returns the regressors' errors made orthonormal, and the response's given their best fit.
    """

    def step(left: Array, at: tuple) -> tuple[Array, Array]:
        index, row = at
        own, inverse = left[index], jnp.where(row[index] > 0, 1 / row[index], 0)
        return left - (inverse * row)[:, None] * own, jnp.sqrt(inverse) * own

    left, basis = lax.scan(step, errors.T, (np.arange(len(rows), dtype=np.uint32), rows))
    return basis, left[-1]


def _scores_back(shapes: EventShapes, carry: tuple, at: tuple, dynamics: Dynamics) -> tuple:
    """Take one time into the scores of several series. Returns those of events at that time."""
    (states, heights, slopes), (loading, gain, scaled_errors, regressors) = carry, at
    smoothed = scaled_errors - dot(gain, states)
    states = dynamics.transition.transposed_times(states + loading[:, None] * smoothed)
    slopes += heights
    heights = shapes.decay[:, None] * heights + regressors[:, None] * smoothed
    return (states, heights, slopes), heights + shapes.ramp[:, None] * slopes


def _information_back(shapes: EventShapes, carry: tuple, at: tuple, dynamics: Dynamics) -> tuple:
    """Take one time into the information of events. Returns that of events at that time.

    Given an event's height h and slope g at this time, and the filter's prediction a of the states,
    the squares of its standardised prediction errors from here on add up to

        hh h^2 + 2 hg h g + gg g^2 - 2 h (ha' a) - 2 g (ga' a) + a' aa a

    The information is that sum at h = 1, g = ramp and a = 0.
    """
    (aa, ha, ga, hh, hg, gg), (loading, gain, precision, regressors) = carry, at
    decay = shapes.decay
    ha, ga, hh, hg, gg = decay * ha, ha + ga, decay**2 * hh, decay * (hh + hg), hh + 2 * hg + gg
    pull, from_height, from_slope = dot(gain, aa), dot(gain, ha), dot(gain, ga)
    weight = precision + dot(gain, pull)
    hh += regressors * (weight * regressors - 2 * from_height)
    hg -= regressors * from_slope
    ha += loading[:, None] * (weight * regressors - from_height) - pull[:, None] * regressors
    ga -= loading[:, None] * from_slope
    half = loading[:, None] * (weight * loading / 2 - pull)
    undo = dynamics.transition.transposed_times
    carry = undo(undo(aa + half + half.T).T), undo(ha), undo(ga), hh, hg, gg
    return carry, hh + shapes.ramp * (2 * hg + gg)


def _by_candidate(shapes: EventShapes, values: Array) -> Array:
    """Pick from values with the axes (time, j) those of the candidates."""
    return jnp.take_along_axis(values, shapes.source, 1, mode="promise_in_bounds").ravel()


def score_events(
    model: LinearModel, shapes: EventShapes, slots: int, filtered: Filtered | None = None
) -> tuple[Whitener, Scores]:
    """Return the scores of all candidates in a model that has no event yet.

    `filtered` is the outcome of the model's `filter`, if that is at hand.
    """
    filtered = filtered or model.filter()
    marginal = model.marginal(filtered)
    basis, residuals = _orthonormal(filtered.errors, marginal.rows)
    whitener = Whitener(model.loadings, filtered.gains, filtered.precisions, basis)
    scaled = (jnp.vstack([basis, residuals]) * filtered.precisions).T

    def back(carry: tuple, at: tuple) -> tuple[tuple, tuple]:
        loading, gain, precision, errors, regressors, now = at
        dynamics = model.dynamics.at(now)
        first, scores = _scores_back(
            shapes, carry[0], (loading, gain, errors, regressors), dynamics
        )
        own = loading, gain, precision, regressors
        second, information = _information_back(shapes, carry[1], own, dynamics)
        return (first, second), (scores[:, -1], information - fusible.sum(scores[:, :-1] ** 2, 1))

    states, count, width = model.loadings.shape[1], len(shapes.decay), scaled.shape[1]
    for_scores = (states, width), (count, width), (count, width)
    for_information = (states, states), (states, count), (states, count), count, count, count
    last = tuple(tuple(map(jnp.zeros, each)) for each in (for_scores, for_information))
    history = *whitener[:3], scaled, shapes.regressors, model.dynamics.by_time
    found = (_by_candidate(shapes, x) for x in lax.scan(back, last, history, reverse=True)[1])
    empty = jnp.zeros(slots), jnp.zeros((slots, slots))
    return whitener, Scores._make((marginal.log_volume, *found, *empty))


def cross_products(
    dynamics: Dynamics, whitener: Whitener, shapes: EventShapes, column: Array
) -> Array:
    """Return c' Q column for the regressor c of every candidate, with no event integrated out."""

    def back(carry: tuple, at: tuple) -> tuple:
        return _scores_back(shapes, carry, at[:4], dynamics.at(at[4]))

    loadings, gains, precisions, basis = whitener
    states, count = loadings.shape[1], len(shapes.decay)
    errors = prediction_errors(dynamics, loadings, gains, column)
    errors -= dot(fusible.sum(basis * (precisions * errors), 1), basis)
    last = tuple(jnp.zeros((rows, 1)) for rows in (states, count, count))
    history = loadings, gains, (precisions * errors)[:, None], shapes.regressors, dynamics.by_time
    return _by_candidate(shapes, lax.scan(back, last, history, reverse=True)[1][..., 0])


def _combination(weights: Array, crosses: Array) -> Array:
    """Return weights' crosses. Most slots are empty, so it stops at the last weight that counts."""
    stop = fusible.max(jnp.where(weights != 0, np.arange(1.0, len(weights) + 1), 0)).astype(int)
    first = jnp.zeros(crosses.shape[1])
    return lax.fori_loop(0, stop, lambda row, total: total + weights[row] * crosses[row], first)


def with_event(
    scores: Scores, crosses: Array, slot: Array, candidate: Array, variance: Array
) -> Scores:
    """Integrate out one more event, in an empty slot. Its size is Normal(0, variance) a priori.

    Each row of `crosses` holds the `cross_products` of that slot's event, the new one included.
    """
    here = np.arange(len(scores.mean)) == slot
    # The new regressor less its regression on the other events, as weights of all of them.
    weights = jnp.where(here, 1, -dot(crosses[:, candidate], scores.covariance))
    cross, score = _combination(weights, crosses), scores.score[candidate]
    growth = 1 + variance * jnp.maximum(scores.information[candidate], 0)
    posterior = variance / growth
    return Scores(
        scores.log_volume + (posterior * score**2 - jnp.log(growth)) / 2,
        scores.score - posterior * score * cross,
        scores.information - posterior * cross**2,
        scores.mean + posterior * score * weights,
        scores.covariance + posterior * weights[:, None] * weights,
    )


def _given_size(mean: Array, covariance: Array, slot: Array, size: Array) -> tuple[Array, Array]:
    """Condition the moments of the sizes on one of them, whose slot is then empty."""
    row, others = covariance[slot], np.arange(len(mean)) != slot
    pull = jnp.where(row[slot] > 0, row / row[slot], 0)
    mean, covariance = mean + pull * (size - mean[slot]), covariance - pull[:, None] * row
    return jnp.where(others, mean, 0), jnp.where(others[:, None] & others, covariance, 0)


def without_event(scores: Scores, crosses: Array, slot: Array, variance: Array) -> Scores:
    """Take out the event in a slot, whose size had this prior variance."""
    row, mean = scores.covariance[slot], scores.mean[slot]
    cross = _combination(row, crosses)
    return Scores(
        scores.log_volume - (mean**2 / row[slot] + jnp.log(row[slot] / variance)) / 2,
        scores.score + mean / row[slot] * cross,
        scores.information + cross**2 / row[slot],
        *_given_size(scores.mean, scores.covariance, slot, jnp.zeros(())),
    )


def draw_sizes(scores: Scores, normals: Array, stop: Array) -> Array:
    """Draw the sizes of the events in the slots before `stop`, each given the earlier ones."""

    def step(slot: Array, carry: tuple) -> tuple:
        sizes, mean, covariance = carry
        size = mean[slot] + jnp.sqrt(jnp.maximum(covariance[slot, slot], 0)) * normals[slot]
        sizes = jnp.where(np.arange(len(sizes)) == slot, size, sizes)
        return sizes, *_given_size(mean, covariance, slot, size)

    first = jnp.zeros_like(scores.mean), scores.mean, scores.covariance
    return lax.fori_loop(0, stop, step, first)[0]
