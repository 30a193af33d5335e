"""The Markov chain through a run of proposals: independence Metropolis-Hastings (Tierney, 1994).

The target is the posterior of the indicators, the ratios of the scales to sigma, the dynamics,
sigma and the slabs' latent variances, with the states and the initial values integrated out. Each
transition has three parts, of which most models need only the second.

1. Any inclusion rates are drawn given the indicators.
2. The next candidate is accepted or not.
3. The chained columns' indicators, values and latent variances are drawn given the rest.

The other initial values and the last states bear on nothing later, so they are drawn afterwards,
for all transitions at once.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import Values, compile_whole, fusible, put
from smss_jax._jax.trees import choose
from smss_jax.gaussian.batched import Likelihoods
from smss_jax.gaussian.cholesky import Whitened, solve_transposed
from smss_jax.gaussian.regression import add_prior, eliminate, move_singly, solve
from smss_jax.inference.independence.candidates import (
    Candidate,
    Present,
    Proposals,
    Reference,
    chained_terms,
    complete,
)
from smss_jax.inference.independence.columns import (
    columns_of,
    drawn_log_sigma,
    log_model_priors,
    noise_excess,
    prior_precisions,
    sigma_shape,
)
from smss_jax.inference.independence.proposal import Mixture
from smss_jax.kernels.steps.inclusion_rates import draw_inclusion_rates
from smss_jax.ssm import Layout, Parameters, StateSpace
from smss_jax.ssm.densities import prior_variances, slab_uniforms
from smss_jax.variates.gamma import GAMMA_UNIFORMS, log_gamma
from smss_jax.variates.uniforms import logistic

_LARGEST_LOG_RATIO = 150
"""Ratios beyond it would overflow, and have no posterior mass to speak of."""

_UNROLLED = 16
"""Comparisons in one turn of a GPU's loop over a run, since each turn is a launch."""


class Position(NamedTuple):
    """Where a chain is."""

    params: Parameters
    """With the states at the last time only."""
    point: Values
    latent: Values
    """The logs of the latent variances that are proposed."""
    variances: Values
    """The prior variances of the chained columns, at sigma = 1."""


class Walk(NamedTuple):
    """The outcome of each transition of a run, along the first axis."""

    positions: Position
    """They lack the leading initial values and the states."""
    at: Array
    """Which of the run's proposals the chain is at."""
    leading: Whitened
    """That of the `Candidate` there."""


class Nearby(NamedTuple):
    """For each proposal of a run, how it stands to a second proposal density, near the chain."""

    drawn: Values
    """Whether it comes from that density. Its transition then weighs both points by that one."""
    log_ratio: Values
    """The log of the mixture's density over that one."""


class _Offer(NamedTuple):
    """What a chain with chained columns needs of a candidate."""

    at: Array
    log_common: Array
    rest: Array
    included: Array
    gamma: Array
    nearby: Nearby


def _proposal_sizes(layout: Layout, mixture: Mixture) -> list[int]:
    """Count a proposal's uniforms: for its point, its signs, its completion and its sigma."""
    completion = len(columns_of(layout).latent_blocks) + 1
    return [mixture.num_uniforms, layout.num_scales, completion, GAMMA_UNIFORMS]


def _transition_sizes(layout: Layout) -> list[int]:
    """Count a transition's: to accept, and for the rates, latent variances and indicators."""
    columns = columns_of(layout)
    slabs = slab_uniforms(layout)[0] * layout.traits.heavy_tailed[columns.chained].any()
    indicators = len(columns.chained_blocks) + bool(len(columns.chained))
    return [1, 2 * bool(layout.pools), slabs, indicators]


def uniform_shapes(layout: Layout, mixture: Mixture, size: int) -> list[tuple[int, int]]:
    """Return the shapes of the uniforms of `propose` and of `walk`, for `size` proposals."""
    for_proposals, for_transitions = _proposal_sizes(layout, mixture), _transition_sizes(layout)
    return [(sum(for_proposals), size), (size - 1, sum(for_transitions))]


def propose(
    system: StateSpace, mixture: Mixture, position: Position, uniform: Array, given: Array
) -> tuple[Array, Proposals]:
    """Return the `given` points followed by new ones, and the proposals that they stand for.

    The first that is given is the chain's own.
    """
    layout, first = system.layout, np.arange(uniform.shape[1]) == 0
    edges = np.cumsum(_proposal_sizes(layout, mixture))[:-1]
    for_points, for_signs, for_completion, for_sigma = jnp.split(uniform, edges)
    points = jnp.hstack([given, mixture.draw(for_points[:, given.shape[1] :])])
    log_ratios, unknowns = jnp.split(points, [layout.num_scales])
    scales = position.params.coefficients[layout.num_initial :, None]
    ratios = jnp.nan_to_num(jnp.exp(log_ratios.clip(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)))
    ratios = jnp.copysign(ratios, jnp.where(first, scales, for_signs - 0.5))
    gamma = jnp.exp(log_gamma(for_sigma, sigma_shape(system)))
    log_density = mixture.log_density(points)
    return points, Proposals(ratios.T, unknowns.T, log_density, for_completion.T, gamma)


def accepts(uniform: Array, offered: Array, present: Array) -> Array:
    """Decide between two log weights. A present position whose weight is NaN is left at once."""
    return jnp.isfinite(offered) & ~(jnp.log(uniform) >= offered - present)


@compile_whole
def _visited(log_weights: Array, nearby: Nearby, uniform: Array) -> Array:
    """Return the proposal that the chain is at after each transition, under fixed weights."""

    def compare(present: tuple, at: tuple) -> tuple[tuple, Array]:
        offer, is_near, uniform = at
        offered, held = (jnp.where(is_near, x[2], x[1]) for x in (offer, present))
        present = choose(accepts(uniform, offered, held), offer, present)
        return present, present[0]

    every = jnp.arange(len(log_weights)), log_weights, log_weights + nearby.log_ratio
    first, others = (tuple(x[at] for x in every) for at in (0, slice(1, None)))
    chain = partial(lax.scan, compare, first, (others, nearby.drawn[1:], uniform))
    return lax.platform_dependent(cpu=chain, default=partial(chain, unroll=_UNROLLED))[1]


def _draw_chained(
    system: StateSpace,
    params: Parameters,
    variances: Array,
    rest: Array,
    uniform: Array,
    normal: Array,
) -> Parameters:
    """Draw the indicators of the chained columns one at a time, and then their values."""
    layout, own = system.layout, columns_of(system.layout)
    columns, blocks, block_of = own.chained, own.chained_blocks, layout.block_of[own.chained]
    precisions = prior_precisions(system, columns, variances)
    matrix = add_prior(rest, system.priors.mean[columns], precisions)
    volumes = fusible.dot(jnp.log(precisions), 0.5 * (block_of[:, None] == blocks))
    drawn = move_singly(
        logistic(uniform[1:]),
        matrix,
        tuple(layout.block_sizes[blocks].tolist()),
        log_model_priors(system, params)[blocks] + volumes[:, None] * np.array([0, 1]),
        lambda log_det, squares: -(log_det + squares / params.sigma**2) / 2,
        params.included[blocks],
        uniform[0] < 0.5,
    )
    included = put(params.included, blocks, drawn)
    active = included[block_of]
    values = solve(eliminate(matrix, len(columns), active).rows, active, params.sigma * normal)
    return params._replace(
        included=included, coefficients=put(params.coefficients, columns, values)
    )


def _transition(system: StateSpace, carry: tuple, at: tuple[_Offer, Array, Array]) -> tuple:
    """Move a chain with chained columns or inclusion rates by one candidate."""
    (params, variances, now), (offer, uniform, normal), layout = carry, at, system.layout
    columns = columns_of(layout)
    choice, for_rates, for_slabs, for_models = jnp.split(
        uniform, np.cumsum(_transition_sizes(layout))[:-1]
    )
    if layout.pools:
        params = draw_inclusion_rates((for_rates * 2**32).astype(jnp.uint32), params, system)

    # A loop over the two compiles the regression once.
    both = jax.tree.map(lambda *pair: jnp.stack(pair), now, offer)
    terms, squares = lax.map(
        lambda x: chained_terms(system, params, variances, x.rest, x.included), both
    )
    log_sigma = drawn_log_sigma(system, squares[1], offer.gamma)
    weights = both.log_common + terms + jnp.where(offer.nearby.drawn, both.nearby.log_ratio, 0)
    weights += noise_excess(system, jnp.stack([jnp.log(params.sigma), log_sigma]))
    accepted = accepts(choice[0], weights[1], weights[0])
    now = choose(accepted, offer, now)
    chained = np.isin(range(len(now.included)), columns.chained_blocks)
    params = params._replace(
        included=jnp.where(chained, params.included, now.included),
        sigma=jnp.where(accepted, jnp.exp(log_sigma), params.sigma),
    )
    if len(columns.chained):
        params = _draw_chained(system, params, variances, now.rest, for_models, normal)
    if len(for_slabs):
        variances = prior_variances(for_slabs, params, system)[columns.chained]
    return (params, variances, now), (params, variances, now.at)


@compile_whole
def _visits(system: StateSpace, position: Position, offers: _Offer, *random: Array) -> tuple:
    """Run such a chain from the first offer through the others."""
    first, others = (jax.tree.map(lambda x, at=at: x[at], offers) for at in (0, slice(1, None)))
    carry = position.params, position.variances, first
    return lax.scan(partial(_transition, system), carry, (others, *random))[1]


def weigh(
    system: StateSpace,
    reference: Reference,
    position: Position,
    proposals: Proposals,
    gram: Array,
    log_det: Array,
) -> Candidate:
    """Complete and weigh a run of proposals, of which the first is the chain's position."""
    first, params = np.arange(len(gram)) == 0, position.params
    present = Present(first, position.latent, params.included, params.sigma)
    axes = Present(0, None, None, None), 0, 0, 0
    return jax.vmap(partial(complete, system, reference), axes)(present, proposals, gram, log_det)


def walk(
    system: StateSpace,
    position: Position,
    points: Array,
    proposals: Proposals,
    candidates: Candidate,
    uniform: Array,
    normal: Array,
    nearby: Nearby | None = None,
) -> Walk:
    """Run a chain from the first candidate through the others.

    Each transition has a row of `uniform`, and one of `normal` for the chained columns.
    """
    layout, size = system.layout, len(proposals.gamma)
    nearby = nearby or Nearby(jnp.zeros(size, bool), jnp.zeros(size))
    if layout.pools or len(columns_of(layout).chained):
        common = candidates.log_common, candidates.rest, candidates.included
        offers = _Offer(jnp.arange(size), *common, proposals.gamma, nearby)
        params, variances, index = _visits(system, position, offers, uniform, normal)
    else:
        index = _visited(candidates.log_weight, nearby, uniform[:, 0])
        params, variances = jax.tree.map(
            lambda x: lax.broadcast(x, (size - 1,)), (position.params, position.variances)
        )
        sigma = jnp.exp(candidates.log_sigma)
        params = params._replace(included=candidates.included[index], sigma=sigma[index])
    scales = proposals.ratios[index] * params.sigma[:, None]
    params = params._replace(
        coefficients=jnp.hstack([params.coefficients[:, : layout.num_initial], scales]),
        unknowns=proposals.unknowns[index],
    )
    positions = Position(params, points.T[index], candidates.latent[index], variances)
    return Walk(positions, index, jax.tree.map(lambda x: x[index], candidates.leading))


def draw_eliminated(block: Whitened, later: Array, noise: Array) -> Array:
    """Draw the coefficients of an eliminated block of columns, given those of the `later` ones.

    `noise` is standard normal, times sigma.
    """
    targets = fusible.dot(jnp.append(-later, 1), block.columns.T) + noise
    return solve_transposed(block.root, targets) if len(targets) else targets


def with_leading(
    layout: Layout, params: Parameters, leading: Whitened, normal: Array
) -> Parameters:
    """Draw the leading initial values of one visit, given the chained ones."""
    columns = columns_of(layout)
    chained = params.coefficients[columns.chained]
    values = draw_eliminated(leading, chained, params.sigma * normal)
    values *= params.included[layout.block_of[columns.leading]]
    initial = jnp.append(values, chained)[np.argsort(np.append(columns.leading, columns.chained))]
    return params._replace(
        coefficients=jnp.append(initial, params.coefficients[layout.num_initial :])
    )


def last_states(filtered: Likelihoods, coefficients: Array, sigma: Array, normal: Array) -> Array:
    """Draw the states at the last time, given the coefficients of all the filter's columns."""
    means = fusible.dot(jnp.append(-coefficients, 1), filtered.means.T) / sigma
    return (means + fusible.dot(normal, filtered.roots))[None]
