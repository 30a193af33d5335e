"""A system's events with their sizes integrated out, and the odds of one more."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import fusible
from smss_jax.gaussian.event_scores import (
    Scores,
    Whitener,
    cross_products,
    score_events,
    with_event,
)
from smss_jax.gaussian.marginal import LinearModel
from smss_jax.model.priors.events import SIZE_DF
from smss_jax.ssm.parameters import Events
from smss_jax.ssm.system import StateSpace
from smss_jax.variates.uniforms import normal

MULTIPLE_UNIFORMS = 2

# The gamma variates below, of the shapes df / 2 and (df + 1) / 2, are written out for this value.
assert SIZE_DF == 3


def prior_multiples(uniform: Array) -> Array:
    """Draw from their prior the latent multiples of the variances that make sizes Student t."""
    return SIZE_DF / (normal(uniform[0]) ** 2 - 2 * jnp.log(uniform[1]))


def event_variance(system: StateSpace, candidates: Array, multiples: Array | float) -> Array:
    """Return the prior variance of the sizes of these candidates, given their latent multiples."""
    scales = jnp.asarray(system.priors.events.scales)
    return multiples * scales[candidates % len(scales)] ** 2


def draw_multiples(uniform: Array, system: StateSpace, events: Events) -> Array:
    """Draw the latent multiples given the sizes. Those of empty slots mean nothing."""
    squares = events.sizes**2 / event_variance(system, events.candidates, 1.0)
    return (SIZE_DF + squares) / (-2 * jnp.log(uniform[0] * uniform[1]))


class Integrated(NamedTuple):
    """A linear model with its states, its initial values and its events' sizes integrated out."""

    whitener: Whitener
    scores: Scores
    crosses: Array
    """The `cross_products` of the event in each slot."""


def integrate_one(
    system: StateSpace, now: Integrated, slot: Array, candidate: Array, multiple: Array
) -> Integrated:
    """Put an event into an empty slot, and integrate out its size."""
    shapes = system.matrices.events
    own = cross_products(system.matrices.dynamics, now.whitener, shapes, shapes.columns(candidate))
    crosses = fusible.with_row(now.crosses, slot, own)
    variance = event_variance(system, candidate, multiple)
    scores = with_event(now.scores, crosses, slot, candidate, variance)
    return Integrated(now.whitener, scores, crosses)


def integrate_events(
    system: StateSpace, model: LinearModel, candidates: Array, multiples: Array
) -> Integrated:
    """Integrate out the sizes of these events, in a `model` of the system that has none of them."""
    whitener, scores = score_events(model, system.matrices.events, len(candidates))
    positions = np.arange(len(candidates), dtype=float)

    def following(slot: Array | int) -> Array:
        later = jnp.where((candidates >= 0) & (positions > slot), positions, len(candidates))
        return (-fusible.max(-later)).astype(int)

    def step(carry: tuple[Array, Integrated]) -> tuple[Array, Integrated]:
        slot, now = carry
        return following(slot), integrate_one(system, now, slot, candidates[slot], multiples[slot])

    first = Integrated(whitener, scores, jnp.zeros((len(candidates), len(scores.score))))
    return lax.while_loop(lambda carry: carry[0] < len(candidates), step, (following(-1), first))[1]


def log_odds(
    system: StateSpace, scores: Scores, multiple: Array, count: Array
) -> tuple[Array, Array]:
    """Return the posterior odds of each candidate beside `count` events, as factor * exp(exponent).

    The exponents come first. The factors are kept apart since their logs would be slow.
    """
    prior = system.priors.events
    crowding = jnp.diff(prior.log_crowding, append=prior.log_crowding[-1])[count]
    variances = jnp.tile(multiple * prior.scales**2, len(prior.log_rates))
    shares = 1 / (1 + variances * jnp.maximum(scores.information, 0))
    exponents = prior.log_rates.ravel() + crowding + shares * variances * scores.score**2 / 2
    return exponents, jnp.sqrt(shares)


def in_order(candidates: Array, sizes: Array) -> tuple[Array, Array]:
    """Sort the events by time and kind, with the empty slots last."""
    positions = np.arange(len(candidates))
    keys = jnp.where(candidates >= 0, candidates, jnp.iinfo(candidates.dtype).max)
    earlier = (keys[:, None] < keys) | ((keys[:, None] == keys) & (positions[:, None] < positions))
    goes_to = fusible.sum(earlier.astype(int))[:, None] == positions
    both = candidates, jnp.where(candidates >= 0, sizes, 0)
    first, second = (fusible.sum(jnp.where(goes_to, each[:, None], 0)) for each in both)
    return first, second
