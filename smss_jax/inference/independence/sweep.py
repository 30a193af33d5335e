"""One sweep of a chain whose model has events, or parts that are held.

Those move first, as `held` and `events` describe. The chain then walks through a few proposals of
the scales given them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax.trees import choose
from smss_jax.inference.independence import events, held, transition
from smss_jax.inference.independence.candidates import Reference
from smss_jax.inference.independence.columns import columns_of
from smss_jax.inference.independence.drifting import Drifting, allowed_for, drifting_columns
from smss_jax.inference.independence.likelihoods import likelihoods
from smss_jax.inference.independence.proposal import Mixture, Wide
from smss_jax.inference.independence.transition import Position
from smss_jax.ssm import Layout, StateSpace
from smss_jax.ssm.falling import widened
from smss_jax.variates.uniforms import normals, paired, uniforms

PROPOSALS = 16
"""Those of a sweep, the chain's own position included. They cost as much as its other moves."""

_NEARBY = 6
"""So many of them lie near the chain. The mixture fits the posterior over all that is given, and
would seldom hit the narrower one that a rare set of events leaves."""

_SHORTEST_STEP, _LONGEST_STEP = 0.05, 0.6
"""Between these multiples of the posterior's spread, the log of the steps' size is uniform."""


def has_sweeps(layout: Layout) -> bool:
    """Say whether a model needs sweeps. Otherwise a whole run of proposals is weighed at once."""
    return bool(layout.breaks) or held.holds(layout)


def draws_per_sweep(layout: Layout) -> int:
    """Return after how many of a sweep's last transitions the chain's position is a draw.

    Events and outliers mix more slowly than the scales.
    Falling blocks mix faster than their findings need.
    """
    return 1 if layout.breaks or layout.outliers else PROPOSALS - 1


class Swept(NamedTuple):
    """What a sweep leaves."""

    positions: Position
    """Its draws, along a first axis."""
    acceptance: Array
    points: Array
    log_weights: Array
    """The proposals' importance weights, given the events and what is held."""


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


def _walk(
    system: StateSpace,
    length: Array,
    mixture: Mixture,
    reference: Reference,
    drifting: Drifting | None,
    position: Position,
    key: Array,
) -> tuple[Swept, Array]:
    """Walk through a sweep's proposals, in the system that is left given what is held.

    The changes of the `drifting` values at each draw are returned too.
    """
    layout, columns, params = system.layout, columns_of(system.layout), position.params
    draws = draws_per_sweep(layout)
    shapes = [(PROPOSALS - 1, len(columns.chained)), (len(position.point) + 1, _NEARBY + 1)]
    shapes += [(draws, len(columns.leading)), (draws, layout.num_states)]
    shapes += [(PROPOSALS, len(drifting.values) if drifting else 0)]
    counts = [rows * width for rows, width in shapes]
    for_proposals, for_walk, for_near, for_allowed, for_normals, *for_sizes = uniforms(
        key,
        *transition.uniform_shapes(layout, mixture, PROPOSALS),
        (4, _NEARBY),
        (),
        (paired(sum(counts)),),
        *(events.FreeSizes.uniform_shapes(params.events) if layout.breaks else ()),
    )
    for_chained, for_steps, for_leading, for_states, for_drifting = map(
        jnp.reshape, jnp.split(normals(for_normals), np.cumsum(counts))[:-1], shapes
    )
    free = events.FreeSizes.chosen(system, params, *for_sizes[:2]) if layout.breaks else None
    given = free.given(system, params.events) if free else system

    near, log_near = _nearby(mixture.wide, position.point, for_near, for_steps)
    near = jnp.column_stack([position.point, near])
    points, proposals = transition.propose(given, mixture, position, for_proposals, near)
    is_near = (np.arange(PROPOSALS) > 0) & (np.arange(PROPOSALS) <= _NEARBY)
    nearby = transition.Nearby(is_near, proposals.log_density - log_near(points))
    further = [*([drifting.design] if drifting else []), *([free.effects.T] if free else [])]
    filtered = likelihoods(
        given, None, length, *proposals[:2], jnp.hstack(further) if further else None
    )
    gram, log_det, blocks = free.integrated(system, filtered) if free else (*filtered[:2], None)
    changes = for_drifting
    if drifting:
        allowed = allowed_for(layout, jnp.asarray(reference.params.included), for_allowed)
        proposed = jax.vmap(partial(drifting.proposed, given, allowed))
        changes, gram, log_ratios = proposed(gram, for_drifting, jnp.arange(PROPOSALS) == 0)
        log_det -= 2 * log_ratios
    candidates = transition.weigh(given, reference, position, proposals, gram, log_det)
    walked = transition.walk(
        given, position, points, proposals, candidates, for_walk, for_chained, nearby
    )

    def completed(visit: transition.Walk, for_leading: Array, for_states: Array) -> Position:
        """Draw what was integrated out at one of the chain's positions."""
        block, passed = jax.tree.map(lambda x: x[visit.at], (blocks, filtered))
        params = transition.with_leading(layout, visit.positions.params, visit.leading, for_leading)
        coefficients = jnp.append(params.coefficients[: layout.num_initial], changes[visit.at])
        if free:
            moved, sizes = free.drawn(params, coefficients, block, for_sizes[2])
            params, coefficients = params._replace(events=moved), jnp.append(coefficients, sizes)
        states = transition.last_states(passed, coefficients, params.sigma, for_states)
        return visit.positions._replace(params=params._replace(states=states))

    last = jax.tree.map(lambda x: x[-draws:], walked)
    acceptance = (walked.at == np.arange(1, PROPOSALS)).mean(dtype=float)
    counted = jnp.isfinite(candidates.log_weight) & ~is_near
    log_weights = jnp.where(counted, candidates.log_weight, -jnp.inf)
    positions = jax.vmap(completed)(last, for_leading, for_states)
    return Swept(positions, jnp.full(draws, acceptance), points, log_weights), changes[last.at]


def sweep(
    system: StateSpace,
    length: Array,
    mixture: Mixture,
    reference: Reference,
    visits: Array,
    moves_held: Array,
    position: Position,
    key: Array,
) -> Swept:
    """Advance a chain by one sweep.

    It makes so many `visits` to any events, and moves what is held only if `moves_held`.
    """
    layout, (held_key, events_key, walk_key) = system.layout, jax.random.split(key, 3)
    start = position
    if held.holds(layout):
        position = lax.fori_loop(
            0, moves_held.astype(int), lambda _, at: held.moved_held(system, at, held_key), position
        )
    whole = position.params
    drifting = Drifting.of(system, whole)
    system, position = held.given_held(system, whole), held.narrowed(position, layout)
    if layout.breaks:
        position = events.visited(system, mixture, visits, position, events_key)
    swept, changes = _walk(system, length, mixture, reference, drifting, position, walk_key)
    params = jax.vmap(lambda narrow: widened(narrow, whole, layout))(swept.positions.params)
    coefficients = params.coefficients.at[:, drifting_columns(layout)].add(changes)
    params = params._replace(coefficients=coefficients)
    # In a series without noise, rounding can spoil a sweep. The chain then stays.
    is_sound = jnp.isfinite(coefficients).all() & jnp.isfinite(params.states).all()
    if layout.breaks:
        is_sound &= events.are_bounded(system, params.events)
    positions = choose(is_sound, swept.positions._replace(params=params), start)
    return swept._replace(positions=positions)
