"""Move the coordinates of a model's own sites, and with them the states and initial values."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import Values, compile_whole, put
from smss_jax._jax.trees import choose
from smss_jax.gaussian.marginal import LinearModel
from smss_jax.gaussian.recursion import run_states
from smss_jax.kernels.augmentation import PseudoObservations, learn_approximation
from smss_jax.kernels.chain import Adaptation, Chain
from smss_jax.kernels.own_sites import targets
from smss_jax.kernels.own_sites.nuts import Metric, first_metric, learn_metric, no_u_turn
from smss_jax.kernels.own_sites.walk import Walk, first_walk, learn_walk, walk
from smss_jax.model.distributions import readout
from smss_jax.ssm import Layout, Parameters, StateSpace, at_parameters
from smss_jax.ssm.densities import prior_variances, slab_uniforms
from smss_jax.ssm.innovations import innovations_of
from smss_jax.ssm.parameters import innovations
from smss_jax.tracing.conditional import Conditional
from smss_jax.tracing.written.explanations import MANY_COORDINATES
from smss_jax.variates.uniforms import normals, paired, uniforms

_MOST_JOINED = 4
"""Up to so many of the components' scales move together with the own sites."""


class Block(NamedTuple):
    """Some of the coordinates: what warm-up has learnt of them, and how their last move went."""

    tuning: Walk | Metric
    acceptance: Values = np.float64(1)
    diverging: Values = np.False_
    sound: Values = np.True_
    """Whether it ended at a point with a positive density."""


def first_block(start: Values, count: int) -> Block | None:
    """Start a block at a point, of whose coordinates `count` are the model's own."""
    if not len(start):
        return None
    return Block((first_metric if count > MANY_COORDINATES else first_walk)(start))


def explore(
    key: Array, score: Callable[[Array], Array], point: Array, block: Block, now: Adaptation
) -> tuple[Array, Block]:
    """Move a point by whichever sampler the block has."""
    sampler: Any = walk if isinstance(block.tuning, Walk) else no_u_turn
    point, log_posterior, *rest = sampler(key, score, point, block.tuning, now)
    return point, Block(*rest, sound=jnp.isfinite(log_posterior))  # type: ignore[misc]


def learn_block(block: Block, point: Array, now: Adaptation) -> Block:
    """Tune a block by the point at which its move ended."""
    learn: Any = learn_walk if isinstance(block.tuning, Walk) else learn_metric
    return block._replace(tuning=learn(block.tuning, point, now))


def joined_scales(layout: Layout) -> np.ndarray:
    """Find the scales that are in every model, and have no pole for a walk to get lost in."""
    traits, columns = layout.traits, np.arange(len(layout.block_of))
    left = layout.searched[layout.block_of] | traits.known | traits.shrinks | traits.avoids_zero
    joined = np.flatnonzero(~left.astype(bool) & (columns >= layout.num_initial))
    return joined if len(joined) <= _MOST_JOINED else joined[:0]


def joint_point(free: Values, places: np.ndarray, params: Parameters, layout: Layout) -> Array:
    """Return the collapsed move's coordinates: own ones, and the engine's that rival them."""
    if not len(places):
        return jnp.zeros(0)
    sizes = jnp.append(params.coefficients[joined_scales(layout)], params.sigma)
    sizes = sizes if layout.noise else sizes[:-1]
    return jnp.concatenate([free[places], jnp.log(jnp.abs(sizes)), params.unknowns])


def _at_joint_point(
    point: Array, free: Array, places: np.ndarray, params: Parameters, layout: Layout
) -> tuple[Array, Parameters]:
    """Undo `joint_point`. Scales keep their signs."""
    if not len(places):
        return free, params
    columns = joined_scales(layout)
    edges = np.cumsum([len(places), len(columns), bool(layout.noise)])
    own, scales, noise, unknowns = jnp.split(point, edges)
    if len(columns):
        scales = jnp.sign(params.coefficients[columns]) * jnp.exp(scales)
        params = params._replace(coefficients=put(params.coefficients, columns, scales))
    sigma = jnp.exp(noise[0]) if layout.noise else params.sigma
    return put(free, places, own), params._replace(sigma=sigma, unknowns=unknowns)


def draw_log_multiples(key: Array, params: Parameters, system: StateSpace) -> Array:
    """Draw the log of each initial value's latent variance, in units of its prior's own."""
    count = system.layout.num_initial
    if not slab_uniforms(system.layout, count)[0]:
        return jnp.zeros(count)

    def draw(key: Array, params: Parameters, system: StateSpace) -> Array:
        (uniform,) = uniforms(key, slab_uniforms(system.layout, count))
        variances = prior_variances(uniform, params, system, count)
        return jnp.log(variances / system.priors.scale**2)[:count]

    return compile_whole(draw)(key, params, system)


@compile_whole
def draw_linear(key: Array, model: LinearModel) -> tuple[Array, Array]:
    """Draw the coefficients and the states of a linear model."""
    noise = normals(*uniforms(key, (paired(model.num_normals),)))[: model.num_normals]
    return model.draw(noise, model.marginal())[:2]


def move_collapsed(
    key: Array,
    model: Conditional,
    free: Array,
    places: np.ndarray,
    chain: Chain,
    block: Block | None,
    laplace: bool,
) -> tuple[Array, Chain, Block | None]:
    """Move the coordinates at some places with the states and initial values integrated out.

    Those are then drawn again. Under pseudo-observations, the true likelihood judges the whole.
    """
    for_slabs, for_family, for_move, for_states, for_judging = jax.random.split(key, 5)
    (system,), _ = model.systems(free)
    layout, params = system.layout, targets.following(chain.params, system)
    chain, system = chain._replace(params=params), at_parameters(system, params)
    multiples = draw_log_multiples(for_slabs, params, system)
    pseudo = layout.family.uniforms and PseudoObservations.draw(for_family, chain, system, laplace)

    def at(point: Array) -> tuple[Array, Parameters, StateSpace, StateSpace, Array]:
        """Return the coordinates, the parameters, the true and normal systems, and the prior."""
        own, moved = _at_joint_point(point, free, places, params, layout)
        (true,), log_prior = model.systems(own)
        true = at_parameters(true, moved := targets.following(moved, true))
        return (
            own,
            moved,
            true,
            at_parameters(pseudo.within(true), moved) if pseudo else true,
            log_prior,
        )

    def score(point: Array) -> Array:
        _, moved, _, normal, log_prior = at(point)
        gradient = block is not None and isinstance(block.tuning, Metric)
        return log_prior + targets.collapsed(moved, normal, multiples, gradient)

    point = first = joint_point(free, places, params, layout)
    if block:
        point, block = explore(for_move, score, first, block, chain.adaptation)
    own, moved, true, normal, _ = at(point)
    change, states = draw_linear(for_states, targets.from_present(moved, normal, multiples))
    coefficients = moved.coefficients + jnp.pad(change, (0, layout.num_scales))
    after = chain.with_params(**moved._replace(coefficients=coefficients, states=states)._asdict())
    # At a point with no density the draws mean nothing, and the next sweep looks further.
    after = choose(
        jnp.isfinite(change).all() & jnp.isfinite(states[-1]).all(),
        after,
        chain._replace(params=moved),
    )
    if pseudo and layout.family.corrected:
        judged, accepted, chance = pseudo.correct(
            jax.random.uniform(for_judging), pseudo.judged, after, true
        )
        after = learn_approximation(judged.chain, pseudo.judged.eta, judged.eta, chance)
        own, point = choose(accepted, (own, point), (free, first))
    return own, after, block and learn_block(block, point, chain.adaptation)


def drivers_of(key: Array, params: Parameters, system: StateSpace) -> tuple[Array, Array]:
    """Return the standard normals behind the states: those of the start, and the innovations."""
    start = jnp.asarray(system.matrices.dynamics.start.values)
    origin = readout(start) @ params.states[0] if start.size else jnp.zeros(0)
    found = innovations(params, system)
    if (part := system.layout.written) and part.shocks.size:
        noise = jax.random.normal(key, (len(found), part.shocks.size))
        found = found.at[:, part.shocks.at].set(innovations_of(noise, params, system, part))
    return origin, found


def driven(params: Parameters, system: StateSpace, origin: Array, drivers: Array) -> Parameters:
    """Return the parameters with the states that these standard normals give in a system."""
    dynamics = system.matrices.dynamics
    first = dynamics.start.times(origin)
    return params._replace(states=jnp.vstack([first, run_states(*dynamics[:2], first, drivers)]))


def move_non_centred(
    key: Array,
    model: Conditional,
    free: Array,
    places: np.ndarray,
    chains: tuple[Chain, ...],
    block: Block,
    rebuild: bool,
) -> tuple[Array, tuple[Chain, ...], Block]:
    """Move the coordinates at some places given the innovations and the initial values.

    The states follow them if `rebuild`, which is needed if the coordinates change the dynamics.
    """
    for_move, *keys = jax.random.split(key, 1 + 2 * len(chains))
    every = [chain.params for chain in chains]
    systems = list(map(at_parameters, model.systems(free)[0], every))
    multiples = tuple(map(draw_log_multiples, keys[::2], every, systems))
    drivers = list(map(drivers_of, keys[1::2], every, systems)) if rebuild else []

    def at(point: Array) -> tuple[tuple, tuple, Array]:
        """Return the parameters, the systems and the log prior at a point."""
        found, log_prior = model.systems(put(free, places, point))
        moved = tuple(map(targets.following, every, found))
        found = tuple(map(at_parameters, found, moved))
        if rebuild:
            moved = tuple(
                driven(p, s, *own) for p, s, own in zip(moved, found, drivers, strict=True)
            )
        return moved, found, log_prior

    def score(point: Array) -> Array:
        moved, found, log_prior = at(point)
        return log_prior + targets.non_centred(moved, found, multiples)

    now = chains[0].adaptation
    point, block = explore(for_move, score, free[places], block, now)
    chains = tuple(c._replace(params=p) for c, p in zip(chains, at(point)[0], strict=True))
    return put(free, places, point), chains, learn_block(block, point, now)
