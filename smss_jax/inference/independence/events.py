"""One sweep of a chain whose model has events at unknown times.

1. One event or none is taken out, and the scales are moved with its place summed out. So one move
   can exchange a varying level for a level shift. The events are then visited given the scales and
   sigma, and their sizes are drawn.
2. The chain walks through a few proposals given the events' times and kinds.

In the second part the sizes of several events are integrated out, since a level that is free to
wander leaves a shift's size far less certain than a fixed one does. The other sizes are held.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import compile_whole, fusible, put
from smss_jax._jax.trees import choose
from smss_jax.gaussian.cholesky import Whitened, eliminate_block
from smss_jax.gaussian.regression import add_prior
from smss_jax.inference.independence import transition
from smss_jax.inference.independence.candidates import Reference, log_prior
from smss_jax.inference.independence.columns import columns_of, log_model_priors
from smss_jax.inference.independence.likelihoods import likelihoods
from smss_jax.inference.independence.proposal import Mixture, Wide
from smss_jax.inference.independence.transition import Position
from smss_jax.kernels.event_visits import (
    Open,
    Slots,
    open_place,
    sized_events,
    visit_place,
    weigh_place,
    without_events,
)
from smss_jax.model.priors.events import SIZE_DF
from smss_jax.ssm import Parameters, StateSpace
from smss_jax.ssm.events import MULTIPLE_UNIFORMS, draw_multiples, event_variance, integrate_events
from smss_jax.ssm.parameters import Events
from smss_jax.ssm.unknowns import at_unknowns
from smss_jax.variates.uniforms import normals, paired, uniforms

PROPOSALS = 16
"""Those of a sweep, the chain's own position included. They cost about as much as its visits."""

_NEARBY = 6
"""So many of them lie near the chain. The mixture fits the posterior over all sets of events, and
would seldom hit the narrower one that a rare set leaves."""

_SHORTEST_STEP, _LONGEST_STEP = 0.05, 0.6
"""Between these multiples of the posterior's spread, the log of the steps' size is uniform."""

MOST_VISITS = 16

_INTEGRATED = 6
"""The events whose sizes the walk integrates out. Each is one more column of the filter."""


class Swept(NamedTuple):
    """What a sweep leaves."""

    position: Position
    acceptance: Array
    points: Array
    log_weights: Array
    """The proposals' importance weights given the events."""


def _initial_variances(system: StateSpace, position: Position) -> Array:
    """Return the prior variances of all initial values at sigma = 1, given their latent ones."""
    layout, columns = system.layout, columns_of(system.layout)
    variances = system.priors.scale[: layout.num_initial] ** 2
    if len(columns.latent_blocks):
        # The latent variance of a block that is out comes from a pseudo-prior, and may overflow.
        logs = jnp.where(position.params.included[columns.latent_blocks], position.latent, 0)
        by_block = put(jnp.zeros(len(columns.firsts)), columns.latent_blocks, logs)
        variances *= jnp.exp(by_block)[layout.block_of[: layout.num_initial]]
    return (
        put(variances, columns.chained, position.variances) if len(columns.chained) else variances
    )


def _with_rival(
    system: StateSpace, mixture: Mixture, position: Position, uniform: Array
) -> tuple[Position, Array]:
    """Return the position and one from the mixture at the same sigma, along a first axis.

    Their log priors less the mixture's log densities follow.
    """
    params, count = position.params, system.layout.num_initial
    points, proposals = transition.propose(
        system, mixture, position, uniform, position.point[:, None]
    )
    first_scale = len(params.included) - system.layout.num_scales
    model_priors = log_model_priors(system, params)[first_scale:]
    log_priors = jax.vmap(lambda proposal: log_prior(system, proposal, model_priors))(proposals)
    both = jax.tree.map(lambda x: lax.broadcast(x, (2,)), position)
    moved = both.params._replace(
        coefficients=both.params.coefficients.at[:, count:].set(proposals.ratios * params.sigma),
        included=both.params.included.at[:, first_scale:].set(proposals.ratios != 0),
        unknowns=proposals.unknowns,
    )
    return both._replace(params=moved, point=points.T), log_priors - proposals.log_density


@compile_whole
def _visit_events(
    system: StateSpace, both: Position, log_weights: Array, visits: Array, random: tuple
) -> Position:
    """Open a place, choose between `both` positions, make so many visits and draw the sizes."""
    (for_multiples, for_visits, normal), present = random, jax.tree.map(lambda x: x[0], both)
    events, variances = present.params.events, _initial_variances(system, present)
    slots = Slots(events.candidates, draw_multiples(for_multiples, system, events), jnp.array(0))
    slots = open_place(slots, for_visits[-1, 1:])[0]

    def weighed(params: Parameters) -> Open:
        moved = at_unknowns(system, params.unknowns)
        model = without_events(params, moved, variances)
        return weigh_place(moved, slots, integrate_events(moved, model, *slots[:2]))

    # A loop over the two compiles the passes once.
    places = lax.map(weighed, both.params)
    log_weights += places.log_volume
    accepted = transition.accepts(for_visits[-1, 0], log_weights[1], log_weights[0])
    position, place = jax.tree.map(lambda x: x[accepted.astype(int)], (both, places))
    system = at_unknowns(system, position.params.unknowns)

    def visit(index: Array, carry: tuple) -> tuple:
        return visit_place(system, for_visits[index], index + 1 < visits, *carry)

    slots, place = lax.fori_loop(0, visits, visit, (slots, place))
    events = sized_events(system, slots, place, normal)
    return position._replace(params=position.params._replace(events=events))


def _nearby(wide: Wide, point: Array, uniform: Array, normal: Array) -> tuple[Array, Callable]:
    """Return points near the chain's own, and a function for their log density up to a constant.

    All are a normal step from a centre, which is one step from the chain. Given that centre they
    are independent proposals, and the steps' densities cancel (Tjelmeland, 2004). But one
    coordinate, or none, is drawn afresh from the wide density, so that a scale can come or go.
    """
    (for_size, for_choice), for_fresh = uniform[:2, 0], uniform[2:]
    size = _SHORTEST_STEP * (_LONGEST_STEP / _SHORTEST_STEP) ** for_size
    # The last row moves all coordinates together, as a change of sigma does.
    steps = size * wide.spread[:, None] * (normal[:-1] + normal[-1])
    fresh = (np.arange(len(point)) == jnp.floor(for_choice * (len(point) + 1)))[:, None]
    even = wide._replace(probability=jnp.where(wide.probability % 1 > 0, 0.5, wide.probability))
    near = point[:, None] + steps[:, :1] + steps[:, 1:]
    points = jnp.where(fresh, even.draw(for_fresh[:1], for_fresh[1:]), near)
    return points, lambda every: jnp.log(jnp.where(fresh, even.densities(every), 1).prod(0))


def _slots_to_integrate(system: StateSpace, candidates: Array, uniform: Array) -> Array:
    """Choose some slots at random: those of lasting events first, then the other events."""
    shapes = system.matrices.events
    lasting = jnp.take(shapes.decay, jnp.take(shapes.source, candidates)) == 1
    priority = jnp.where(candidates >= 0, 1 + lasting, 0) + uniform
    return lax.top_k(priority, min(_INTEGRATED, len(candidates)))[1]


def _integrate_sizes(
    gram: Array, log_det: Array, used: Array, sizes: Array, scales: Array, variances: Array
) -> tuple[Array, Array, Whitened]:
    """Take the events' columns, which precede the response, out of one proposal's likelihood.

    The response has had their present `sizes` subtracted. Their prior `variances` are in units of
    sigma^2, whereas the squared `scales` of their Student t prior are in the data's units. So as a
    function of sigma, each variance's inverse gamma prior is that of `SIZE_DF` more observations.
    """
    count, others = len(used), len(gram) - len(used) - 1
    order = np.r_[others : others + count, :others, -1]
    prior = (jnp.pad(field * used, (0, others)) for field in (-sizes, 1 / variances))
    rest, block = eliminate_block(add_prior(gram[order[:, None], order], *prior), count, used)
    squares = SIZE_DF * fusible.sum(used * scales / variances)
    log_det += block.log_det + (1 + SIZE_DF) * fusible.sum(used * jnp.log(variances))
    return rest.at[-1, -1].add(squares), log_det, block


def sweep(
    system: StateSpace,
    length: Array,
    mixture: Mixture,
    reference: Reference,
    visits: Array,
    position: Position,
    key: Array,
) -> Swept:
    """Advance a chain by one sweep with so many `visits`. With none, the events stay."""
    layout, columns, events = system.layout, columns_of(system.layout), position.params.events
    room, count = len(events.sizes), min(_INTEGRATED, len(events.sizes))
    counts = [room, (PROPOSALS - 1) * len(columns.chained), len(columns.leading), count]
    counts += [(len(position.point) + 1) * (_NEARBY + 1)]
    (
        for_proposals,
        for_walk,
        for_rival,
        for_multiples,
        for_visits,
        for_choice,
        for_near,
        for_normals,
    ) = uniforms(
        key,
        *transition.uniform_shapes(layout, mixture, PROPOSALS),
        transition.uniform_shapes(layout, mixture, 2)[0],
        (2, MULTIPLE_UNIFORMS, room),
        (MOST_VISITS + 1, MULTIPLE_UNIFORMS + 2),
        (room,),
        (4, _NEARBY),
        (paired(sum(counts) + layout.num_states),),
    )
    for_sizes, for_chained, for_leading, for_changes, for_steps, for_states = jnp.split(
        normals(for_normals), np.cumsum(counts)
    )

    def visit(_: Array, before: Position) -> Position:
        random = for_multiples[0], for_visits, for_sizes
        both, log_weights = _with_rival(system, mixture, before, for_rival)
        after = _visit_events(system, both, log_weights, visits, random)
        # Rounding can spoil the scores, where an event is millions of times the noise.
        return choose(jnp.isfinite(after.params.events.effect).all(), after, before)

    # A loop that runs once or not at all skips the work under `vmap` too, if no chain needs it.
    position = lax.fori_loop(0, jnp.minimum(visits, 1), visit, position)
    events = position.params.events

    slots = _slots_to_integrate(system, events.candidates, for_choice)
    chosen = Events(events.candidates[slots], events.sizes[slots], None)
    used, effects = chosen.candidates >= 0, system.matrices.events.columns(chosen.candidates)
    given = system.with_data(
        response=jnp.where(system.seen, system.data.response - events.effect, 0),
        num_observed=system.data.num_observed + SIZE_DF * used.sum(),
    )
    near, log_near = _nearby(
        mixture.wide, position.point, for_near, for_steps.reshape(-1, _NEARBY + 1)
    )
    near = jnp.column_stack([position.point, near])
    points, proposals = transition.propose(given, mixture, position, for_proposals, near)
    is_near = (np.arange(PROPOSALS) > 0) & (np.arange(PROPOSALS) <= _NEARBY)
    nearby = transition.Nearby(is_near, proposals.log_density - log_near(points))
    filtered = likelihoods(given, None, length, proposals.ratios, proposals.unknowns, effects.T)

    # Sigma may change a hundredfold with the scales, while the one-step errors' variance hardly
    # does. So each size's prior variance is held at a fixed multiple of the latter.
    scales = event_variance(system, chosen.candidates, 1.0)
    held = scales * draw_multiples(for_multiples[1, :, :count], system, chosen)
    growth = jnp.exp((filtered.log_det - filtered.log_det[0]) / system.data.num_observed)
    variances = growth[:, None] * held / position.params.sigma**2
    gram, log_det, blocks = jax.vmap(_integrate_sizes, (0, 0, None, None, None, 0))(
        filtered.gram, filtered.log_det, used, chosen.sizes, scales, variances
    )
    candidates = transition.weigh(given, reference, position, proposals, gram, log_det)
    for_chained = for_chained.reshape(PROPOSALS - 1, -1)
    walked = transition.walk(
        given, position, points, proposals, candidates, for_walk, for_chained, nearby
    )

    position, index, leading = jax.tree.map(lambda x: x[-1], walked)
    block, filtered = jax.tree.map(lambda x: x[index], (blocks, filtered))
    params = transition.with_leading(layout, position.params, leading, for_leading)
    initial = params.coefficients[: layout.num_initial]
    changes = used * transition.draw_eliminated(block, initial, params.sigma * for_changes)
    states = transition.last_states(
        filtered, jnp.append(initial, changes), params.sigma, for_states[: layout.num_states]
    )
    events = events._replace(
        sizes=events.sizes.at[slots].add(changes), effect=events.effect + changes @ effects
    )
    position = position._replace(params=params._replace(states=states, events=events))
    acceptance = (walked.at == np.arange(1, PROPOSALS)).mean(dtype=float)
    counted = jnp.isfinite(candidates.log_weight) & ~is_near
    return Swept(position, acceptance, points, jnp.where(counted, candidates.log_weight, -jnp.inf))
