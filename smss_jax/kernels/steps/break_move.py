"""Add, drop and move events, with their sizes, the states and the initial values integrated out.

The events move by the visits of `kernels.event_visits`. Between the two halves of a visit, a scale
may be moved with that place summed out. So one move can exchange a varying level for a level shift,
or a drifting coefficient for a jump.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import Values, compile_whole, fusible
from smss_jax._jax.trees import choose
from smss_jax.kernels import proposal
from smss_jax.kernels.chain import Chain, inclusion_probability
from smss_jax.kernels.event_visits import (
    Slots,
    open_place,
    sized_events,
    visit_place,
    weigh_place,
    without_events,
)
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
    draw_multiples,
    integrate_events,
)
from smss_jax.ssm.likelihood import linear
from smss_jax.ssm.parameters import signal, split_coefficients
from smss_jax.variates.uniforms import normals, paired, uniforms

_MOST_VISITS = 12
"""The most on either side of the scales' move. Warm-up sets about one for each event in all."""

_WORST_MISFIT = 50
"""No exact draw multiplies the squared residuals by this. Rounding can, where an event is millions
of times the noise, and such a draw is rejected."""


def _at_position(params: Parameters, system: StateSpace, position: Position) -> Parameters:
    """Return the parameters with the scales, their indicators and sigma of a position."""
    sigma, count = jnp.exp(position.log_sigma), system.layout.num_scales
    return params._replace(
        coefficients=jnp.append(split_coefficients(params, system)[0], position.ratios * sigma),
        included=jnp.append(params.included[: len(params.included) - count], position.on),
        sigma=sigma,
    )


def _log_noise_terms(params: Parameters, system: StateSpace) -> Array:
    """Return the terms of the log posterior of log sigma that a model's `log_volume` lacks."""
    if not system.layout.noise:
        return jnp.zeros(())
    prior, variance = system.priors.noise, params.sigma**2
    rate = params.noise_rate if system.layout.noise_law.learns_rate else prior.rate
    shape, rate = prior.shape + system.data.num_observed / 2, rate + system.data.floor / 2
    return -shape * jnp.log(variance) - rate / variance + prior.log_rest(variance)


def _score(
    chain: Chain, system: StateSpace, variances: Array, slots: Slots, at: Position
) -> Scored:
    """Give a position its log posterior, with these events and the open place summed out."""
    params = _at_position(chain.params, system, at)
    model = without_events(params, system, variances)
    found = weigh_place(system, slots, integrate_events(system, model, *slots[:2]))
    log_prior, densities = log_position_prior(system, inclusion_probability(chain, system), at)
    log_prior += _log_noise_terms(params, system)
    return Scored(at, found.log_volume + log_prior, densities, found)


def _explore(
    key: Array, chain: Chain, system: StateSpace, variances: Array
) -> tuple[Scored, Slots]:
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

    def phase(carry: tuple[Scored, Slots], at: tuple[Move, Array, Values]) -> tuple[tuple, None]:
        (now, slots), (move, uniform, last) = carry, at
        now, _ = metropolis(partial(_score, chain, system, variances, slots), fitted, now, move)

        def visit(index: Array, carry: tuple) -> tuple:
            return visit_place(system, uniform[index], index < visits, *carry)

        # The last phase ends with half a visit, as the first begins with one.
        slots, found = lax.fori_loop(0, visits + last, visit, (slots, now.rest))
        log_posterior = now.log_posterior + found.log_volume - now.rest.log_volume
        return (now._replace(log_posterior=log_posterior, rest=found), slots), None

    slots = Slots(events.candidates, draw_multiples(for_multiples, system, events), jnp.array(0))
    slots, position = open_place(slots, for_first)[0], present_position(for_position, chain, system)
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

    noise = normals(for_normals)
    events = sized_events(system, slots, last.rest, noise[:room])
    params = _at_position(params, system, last.position)
    model = without_events(params, system, variances)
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

    needs_normal = holds_falling = True

    def draws(self, layout: Layout) -> set[str]:
        return {"events"} if layout.breaks else set()

    def update(self, key: Array, chain: Chain, system: StateSpace) -> Chain:
        return move_breaks(key, chain, system)
