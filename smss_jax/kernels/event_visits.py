"""Gibbs steps on the times and kinds of events, which both samplers take.

The target is the events' posterior given the scales and sigma, with their sizes, the states and the
initial values integrated out. A *visit* takes out one of the k events or none, each with the chance
1 / (k + 1), and then draws what takes its place from all times and kinds at once, or nothing. That
is a Gibbs step on what is left after taking out. A Student t size is normal given a multiple of its
variance, which stays with the place; an empty place gets one from the prior.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import dot, fusible
from smss_jax.gaussian.event_scores import Scores, draw_sizes, without_event
from smss_jax.gaussian.marginal import LinearModel
from smss_jax.ssm import Parameters, StateSpace
from smss_jax.ssm.events import (
    Integrated,
    event_variance,
    in_order,
    integrate_one,
    log_odds,
    prior_multiples,
)
from smss_jax.ssm.likelihood import linear
from smss_jax.ssm.parameters import Events, split_coefficients
from smss_jax.variates.uniforms import categorical


class Slots(NamedTuple):
    """The events in the model, and an open place."""

    candidates: Array
    multiples: Array
    slot: Array
    """The open place. It lies beyond the slots if all are taken and none was taken out."""


def open_place(slots: Slots, uniform: Array, active: Array | bool = True) -> tuple[Slots, Array]:
    """Open the place of one event or an empty one. Returns the candidate that was there too."""
    used, positions = slots.candidates >= 0, np.arange(len(slots.candidates))
    ranks = fusible.sum(jnp.where(positions[:, None] < positions, used[:, None], 0).astype(int))
    chosen = jnp.floor(uniform[0] * (fusible.sum(used.astype(int)) + 1)).astype(int)
    taken = used & (ranks == chosen) & active
    # The first empty slot has only used ones before it.
    vacant = ~used & (ranks == positions)
    here = jnp.where(fusible.sum(taken.astype(int)) > 0, taken, vacant)
    slot = len(positions) + fusible.sum(jnp.where(here, positions - len(positions), 0))
    multiples = jnp.where(here & ~used, prior_multiples(uniform[1:]), slots.multiples)
    before = fusible.sum(jnp.where(taken, slots.candidates + 1, 0)) - 1
    return Slots(jnp.where(taken, -1, slots.candidates), multiples, slot), before


class Open(NamedTuple):
    """A model with an open place, and what may fill it."""

    integrated: Integrated
    probabilities: Array
    """Those of the candidates, and last that of none."""
    log_volume: Array
    """The model's, with the place summed out."""


def weigh_place(system: StateSpace, slots: Slots, integrated: Integrated) -> Open:
    """Weigh every candidate for the open place."""
    count, room = fusible.sum((slots.candidates >= 0).astype(int)), len(slots.candidates)
    multiple = slots.multiples[jnp.minimum(slots.slot, room - 1)]
    exponents, factors = log_odds(system, integrated.scores, multiple, count)
    # This is the ratio of the chances of opening this place, with the event and without.
    exponents = jnp.where(count < room, exponents + jnp.log((count + 1) / (count + 2)), -jnp.inf)
    if system.priors.events.distinct is not None:
        taken = fusible.sum((slots.candidates[:, None] == np.arange(len(exponents))).astype(int))
        exponents = jnp.where(taken > 0, -jnp.inf, exponents)
    top = jnp.maximum(fusible.max(exponents), 0)
    weights = fusible.stored(jnp.append(factors * jnp.exp(exponents - top), jnp.exp(-top)))
    total = fusible.sum(weights)
    return Open(integrated, weights / total, integrated.scores.log_volume + top + jnp.log(total))


def visit_place(
    system: StateSpace, uniform: Array, reopen: Array, slots: Slots, now: Open
) -> tuple[Slots, Open]:
    """Fill the open place, or leave it empty; and then open another, if `reopen`."""
    chosen = categorical(uniform[0], now.probabilities)
    filled, here = (
        chosen < len(now.probabilities) - 1,
        np.arange(len(slots.candidates)) == slots.slot,
    )
    candidates = jnp.where(here & filled, chosen, slots.candidates)

    def put_in(slot: Array, integrated: Integrated) -> Integrated:
        return integrate_one(system, integrated, slot, chosen, slots.multiples[slot])

    # A loop that runs once or not at all changes the large arrays in place.
    integrated = lax.fori_loop(slots.slot, slots.slot + filled, put_in, now.integrated)
    slots, before = open_place(slots._replace(candidates=candidates), uniform[1:], reopen)

    def take_out(slot: Array, scores: Scores) -> Scores:
        variance = event_variance(system, before, slots.multiples[slot])
        return without_event(scores, integrated.crosses, slot, variance)

    scores = lax.fori_loop(slots.slot, slots.slot + (before >= 0), take_out, integrated.scores)
    return slots, weigh_place(system, slots, integrated._replace(scores=scores))


def without_events(params: Parameters, system: StateSpace, variances: Array) -> LinearModel:
    """Return the model with no event, measured from the present initial values."""
    model, initial = linear(params, system, variances), split_coefficients(params, system)[0]
    response = model.response + system.data.events - dot(initial, model.design.T)
    return model._replace(response=response, mean=model.mean - initial)


def sized_events(system: StateSpace, slots: Slots, last: Open, normals: Array) -> Events:
    """Draw the sizes of the events that the `last` visit left, and put the events in order."""
    places = np.arange(1.0, len(slots.candidates) + 1)
    stop = fusible.max(jnp.where(slots.candidates >= 0, places, 0)).astype(int)
    sizes = draw_sizes(last.integrated.scores, normals, stop)
    candidates, sizes = in_order(slots.candidates, sizes)
    return Events(candidates, sizes, dot(sizes, system.matrices.events.columns(candidates)))
