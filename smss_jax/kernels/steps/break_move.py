"""Add, drop and move events, with their sizes, the states and the initial values integrated out.

A *visit* takes out one of the k events or none, each with the chance 1 / (k + 1), and then draws
what takes its place from all times and kinds at once, or nothing. That is a Gibbs step on what is
left after taking out. A Student t size is normal given a multiple of its variance, which stays with
the place; an empty place gets one from the prior.

Between the two halves of a visit, a scale may be moved with that place summed out. So one move can
exchange a varying level for a level shift, or a drifting coefficient for a jump.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import Values, compile_whole, dot, fusible
from smss_jax._jax.trees import choose
from smss_jax.gaussian.event_scores import Scores, draw_sizes, without_event
from smss_jax.gaussian.marginal import LinearModel
from smss_jax.kernels import proposal
from smss_jax.kernels.chain import Chain, inclusion_probability
from smss_jax.kernels.step import Step
from smss_jax.kernels.steps.collapsed.metropolis import (
    Move,
    Position,
    Scored,
    draw_moves,
    log_position_prior,
    metropolis,
    move_shapes,
    present_position,
)
from smss_jax.kernels.steps.collapsed.schedule import break_schedule
from smss_jax.ssm import Layout, Parameters, StateSpace
from smss_jax.ssm.densities import prior_variances, slab_uniforms
from smss_jax.ssm.events import (
    MULTIPLE_UNIFORMS,
    Integrated,
    draw_multiples,
    event_variance,
    in_order,
    integrate_events,
    integrate_one,
    log_odds,
    prior_multiples,
)
from smss_jax.ssm.likelihood import linear
from smss_jax.ssm.parameters import Events, signal, split_coefficients
from smss_jax.variates.uniforms import categorical, normals, paired, uniforms

_MOST_VISITS = 12
"""The most on either side of the scales' move. Warm-up sets about one for each event in all."""

_WORST_MISFIT = 50
"""No exact draw multiplies the squared residuals by this. Rounding can, where an event is millions
of times the noise, and such a draw is rejected."""


class _Slots(NamedTuple):
    """The events in the model, and an open place."""

    candidates: Array
    multiples: Array
    slot: Array
    """The open place. It lies beyond the slots if all are taken and none was taken out."""


def _take_out(slots: _Slots, uniform: Array, active: Array | bool = True) -> tuple[_Slots, Array]:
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
    return _Slots(jnp.where(taken, -1, slots.candidates), multiples, slot), before


class _Open(NamedTuple):
    """A model with an open place, and what may fill it."""

    integrated: Integrated
    probabilities: Array
    """Those of the candidates, and last that of none."""
    log_volume: Array
    """The model's, with the place summed out."""


def _weigh(system: StateSpace, slots: _Slots, integrated: Integrated) -> _Open:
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
    return _Open(integrated, weights / total, integrated.scores.log_volume + top + jnp.log(total))


def _visit(
    system: StateSpace, uniform: Array, reopen: Array, slots: _Slots, now: _Open
) -> tuple[_Slots, _Open]:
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
    slots, before = _take_out(slots._replace(candidates=candidates), uniform[1:], reopen)

    def take_out(slot: Array, scores: Scores) -> Scores:
        variance = event_variance(system, before, slots.multiples[slot])
        return without_event(scores, integrated.crosses, slot, variance)

    scores = lax.fori_loop(slots.slot, slots.slot + (before >= 0), take_out, integrated.scores)
    return slots, _weigh(system, slots, integrated._replace(scores=scores))


def _at_position(params: Parameters, system: StateSpace, position: Position) -> Parameters:
    """Return the parameters with the scales, their indicators and sigma of a position."""
    sigma, count = jnp.exp(position.log_sigma), system.layout.num_scales
    return params._replace(
        coefficients=jnp.append(split_coefficients(params, system)[0], position.ratios * sigma),
        included=jnp.append(params.included[: len(params.included) - count], position.on),
        sigma=sigma,
    )


def _without_events(params: Parameters, system: StateSpace, variances: Array) -> LinearModel:
    """Return the model with no event, measured from the present initial values."""
    model, initial = linear(params, system, variances), split_coefficients(params, system)[0]
    response = model.response + system.data.events - dot(initial, model.design.T)
    return model._replace(response=response, mean=model.mean - initial)


def _log_noise_terms(params: Parameters, system: StateSpace) -> Array:
    """Return the terms of the log posterior of log sigma that a model's `log_volume` lacks."""
    if not system.layout.noise:
        return jnp.zeros(())
    prior, variance = system.priors.noise, params.sigma**2
    rate = params.noise_rate if system.layout.noise_law.learns_rate else prior.rate
    shape, rate = prior.shape + system.data.num_observed / 2, rate + system.data.floor / 2
    return -shape * jnp.log(variance) - rate / variance + prior.log_rest(variance)


def _score(
    chain: Chain, system: StateSpace, variances: Array, slots: _Slots, at: Position
) -> Scored:
    """Give a position its log posterior, with these events and the open place summed out."""
    params = _at_position(chain.params, system, at)
    model = _without_events(params, system, variances)
    found = _weigh(system, slots, integrate_events(system, model, *slots[:2]))
    log_prior, densities = log_position_prior(system, inclusion_probability(chain, system), at)
    log_prior += _log_noise_terms(params, system)
    return Scored(at, found.log_volume + log_prior, densities, found)


def _explore(
    key: Array, chain: Chain, system: StateSpace, variances: Array
) -> tuple[Scored, _Slots]:
    """Make some visits, one move of the scales, and as many visits again.

    That order reads the same backwards, so the whole is reversible.
    """
    layout, adaptation, events = system.layout, chain.adaptation, chain.params.events
    plan = break_schedule(layout)
    phases = min(len(plan.widths), 2)
    for_choice, for_position, for_multiples, for_first, for_visits, *for_moves = uniforms(
        key,
        (),
        (layout.num_scales,),
        (MULTIPLE_UNIFORMS, len(events.sizes)),
        (MULTIPLE_UNIFORMS + 1,),
        (phases, _MOST_VISITS + 1, MULTIPLE_UNIFORMS + 2),
        *move_shapes(adaptation.proposal, plan),
    )
    # The first move scores the present position, so that the passes are compiled only once.
    chosen = np.arange(phases) * (1 + jnp.floor(for_choice * (len(plan.widths) - 1)).astype(int))
    moves = jax.tree.map(
        lambda x: jnp.asarray(x)[chosen], draw_moves(for_moves, plan, chain, system)
    )
    # Their number may not depend on the present events once warm-up is over.
    visits = jnp.ceil(adaptation.events / phases).clip(1, _MOST_VISITS).astype(int)

    def fitted(on: Array) -> tuple[Array, Array]:
        return adaptation.proposal.fitted(proposal.in_use(layout, on))

    def phase(carry: tuple[Scored, _Slots], at: tuple[Move, Array, Values]) -> tuple[tuple, None]:
        (now, slots), (move, uniform, last) = carry, at
        now, _ = metropolis(partial(_score, chain, system, variances, slots), fitted, now, move)

        def visit(index: Array, carry: tuple) -> tuple:
            return _visit(system, uniform[index], index < visits, *carry)

        # The last phase ends with half a visit, as the first begins with one.
        slots, found = lax.fori_loop(0, visits + last, visit, (slots, now.rest))
        log_posterior = now.log_posterior + found.log_volume - now.rest.log_volume
        return (now._replace(log_posterior=log_posterior, rest=found), slots), None

    slots = _Slots(events.candidates, draw_multiples(for_multiples, system, events), jnp.array(0))
    slots, position = _take_out(slots, for_first)[0], present_position(for_position, chain, system)
    shapes = jax.eval_shape(partial(_score, chain, system, variances), slots, position)
    unscored = jax.tree.map(jnp.zeros_like, shapes)
    first = unscored._replace(position=position, log_posterior=jnp.array(-jnp.inf))
    each = moves, for_visits, (np.arange(phases) == phases - 1).astype(int)
    return lax.scan(phase, (first, slots), each)[0]


def _misfit(params: Parameters, system: StateSpace) -> Array:
    """Return the sum of the squared standardised residuals, plus their number."""
    residuals = system.data.response + system.data.events - params.events.effect
    residuals -= signal(params, system)
    squares = fusible.sum(system.data.weights * residuals**2) / params.sigma**2
    return squares + system.data.num_observed


@compile_whole
def move_breaks(key: Array, chain: Chain, system: StateSpace) -> Chain:
    """Move the events and the scales, and then draw all that was integrated out."""
    layout, params, count = system.layout, chain.params, system.layout.num_initial
    key, explore_key = jax.random.split(key)
    room, rest = len(params.events.sizes), linear(params, system, jnp.ones(count)).num_normals
    for_slabs, for_normals = uniforms(key, slab_uniforms(layout, count), (paired(room + rest),))
    variances = prior_variances(for_slabs, params, system, count)[:count]
    last, slots = _explore(explore_key, chain, system, variances)

    noise, used = normals(for_normals), slots.candidates >= 0
    stop = fusible.max(jnp.where(used, np.arange(1.0, room + 1), 0)).astype(int)
    sizes = draw_sizes(last.rest.integrated.scores, noise[:room], stop)
    candidates, sizes = in_order(slots.candidates, sizes)
    events = Events(candidates, sizes, dot(sizes, system.matrices.events.columns(candidates)))
    params = _at_position(params, system, last.position)
    model = _without_events(params, system, variances)
    model = model._replace(response=model.response - events.effect)
    change, states, _ = model.draw(noise[room : room + rest], model.marginal())
    coefficients = params.coefficients + jnp.pad(change, (0, layout.num_scales))
    params = params._replace(coefficients=coefficients, states=states, events=events)
    typical = 0.9 * chain.adaptation.events + 0.1 * (events.count + 1)
    after = chain._replace(params=params).adapted(events=typical)
    sound = _misfit(params, system) < _WORST_MISFIT * _misfit(chain.params, system)
    return choose(jnp.isfinite(last.log_posterior) & sound, after, chain)


class BreakMove(Step):
    """Draw the number, times, kinds and sizes of the events of `smss.breaks`.

    It also moves the scales that events can stand in for, with what `CollapsedMove` has learnt.

    Args:
        model: A NumPyro model, needed only to run the step on its own.

    Examples:
        >>> from smss_jax import kernels
        >>> def model(y):
        ...     mean = smss.level("level", len(y), initial=smss.Flat(), scale=smss.SpikeSlab(0.1))
        ...     mean += smss.breaks("breaks", len(y))
        ...     numpyro.sample("y", dist.Normal(mean, smss.noise("sigma", 0.1)), obs=y)
        >>> steps = [kernels.NoiseHierarchy(), kernels.CollapsedMove(), kernels.BreakMove()]
        >>> kernel = smss.SMSS(model, steps=steps)
    """

    needs_normal = True

    def draws(self, layout: Layout) -> set[str]:
        return {"events"} if layout.breaks else set()

    def update(self, key: Array, chain: Chain, system: StateSpace) -> Chain:
        return move_breaks(key, chain, system)
