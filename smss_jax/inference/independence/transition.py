"""The Markov chain of the independence sampler, through a run of weighed proposals.

Each transition has three parts, of which most models need only the second.

1. Any inclusion rates, and the chained columns' latent variances, are drawn given the rest.
2. The next candidate is accepted or not, with all initial values integrated out.
3. The chained columns' indicators and values are drawn.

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
from smss_jax._jax.programs import Program
from smss_jax._jax.trees import choose
from smss_jax.gaussian.batched import Likelihoods
from smss_jax.gaussian.cholesky import solve_transposed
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
)
from smss_jax.kernels.steps.inclusion_rates import draw_inclusion_rates
from smss_jax.ssm import Layout, Parameters, StateSpace
from smss_jax.ssm.densities import prior_variances, slab_uniforms
from smss_jax.ssm.sites import parameter_sites
from smss_jax.variates.uniforms import logistic


class Visit(NamedTuple):
    """What one transition leaves."""

    params: Parameters
    """With the states at the last time only."""
    variances: Array
    """The prior variances of the chained columns, at sigma = 1."""
    latent: Array
    position: Array
    """Which of the run's proposals the chain is at."""
    log_weight: Array
    """The importance weight of the transition's own proposal, at the reference."""


class _Offer(NamedTuple):
    """What the chain needs of a candidate."""

    position: Array
    log_common: Array
    rest: Array
    included: Array
    gamma: Array


def uniform_sizes(layout: Layout) -> list[int]:
    """Return the sizes of the parts into which a transition's uniforms are split."""
    own = columns_of(layout)
    slabs = slab_uniforms(layout)[0] * layout.traits.heavy_tailed[own.chained].any()
    return [1, 2 * bool(layout.pools), slabs, len(own.chained_blocks) + bool(len(own.chained))]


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


def _transition(
    system: StateSpace, carry: tuple[Parameters, _Offer], at: tuple[_Offer, Array, Array]
) -> tuple[tuple[Parameters, _Offer], tuple]:
    """Move the chain by one candidate."""
    (params, now), (offer, uniform, normal), layout = carry, at, system.layout
    own = columns_of(layout)
    choice, for_rates, for_slabs, for_models = jnp.split(
        uniform, np.cumsum(uniform_sizes(layout))[:-1]
    )
    if layout.pools:
        params = draw_inclusion_rates((for_rates * 2**32).astype(jnp.uint32), params, system)
    every = prior_variances(for_slabs, params, system) if len(for_slabs) else system.priors.scale**2
    variances = every[own.chained]

    # A loop over the two compiles the regression once.
    both = jax.tree.map(lambda *pair: jnp.stack(pair), now, offer)
    terms, squares = lax.map(
        lambda x: chained_terms(system, params, variances, x.rest, x.included), both
    )
    log_sigma = drawn_log_sigma(system, squares[1], offer.gamma)
    weights = both.log_common + terms
    weights += noise_excess(system, jnp.stack([jnp.log(params.sigma), log_sigma]))
    # A present position whose weight is NaN is left at once.
    accepted = jnp.isfinite(weights[1]) & ~(jnp.log(choice[0]) >= weights[1] - weights[0])
    now = choose(accepted, offer, now)
    chained = np.isin(range(len(now.included)), own.chained_blocks)
    params = params._replace(
        included=jnp.where(chained, params.included, now.included),
        sigma=jnp.where(accepted, jnp.exp(log_sigma), params.sigma),
    )
    if len(own.chained):
        params = _draw_chained(system, params, variances, now.rest, for_models, normal)
    return (params, now), (params, variances, now.position)


@compile_whole
def _visits(system: StateSpace, params: Parameters, offers: _Offer, *random: Array) -> tuple:
    """Run the chain from the first offer through the others."""
    first, others = (jax.tree.map(lambda x, at=at: x[at], offers) for at in (0, slice(1, None)))
    return lax.scan(partial(_transition, system), (params, first), (others, *random))[1]


def _finish(
    system: StateSpace,
    params: Parameters,
    normal: Array,
    candidate: Candidate,
    proposal: Proposals,
    found: Likelihoods,
) -> Parameters:
    """Draw one visit's leading initial values given the chained ones, and its last states."""
    own, block_of = columns_of(system.layout), system.layout.block_of
    count, chained = len(own.leading), params.coefficients[own.chained]
    for_leading, for_states = jnp.split(normal, [count])
    root, columns, _ = candidate.leading
    targets = fusible.dot(jnp.append(-chained, 1), columns.T) + params.sigma * for_leading
    leading = solve_transposed(root, targets) if count else targets
    leading *= params.included[block_of[own.leading]]
    initial = jnp.append(leading, chained)[np.argsort(np.append(own.leading, own.chained))]
    states = fusible.dot(jnp.append(-initial, 1), found.means.T) / params.sigma
    return params._replace(
        coefficients=jnp.append(initial, proposal.ratios * params.sigma),
        states=(states + fusible.dot(for_states, found.roots))[None],
        unknowns=proposal.unknowns,
    )


@partial(Program, batched=True)
def run_proposals(
    system: StateSpace,
    reference: Reference,
    params: Parameters,
    latent: Values,
    proposals: Proposals,
    found: Likelihoods,
    uniform: Values,
    normal: Values,
) -> tuple[Visit, dict[str, Array]]:
    """Run a chain from the first proposal, which it is at with `params` and `latent`.

    Each transition has a row of `uniform`, and one of `normal` for the initial values and the
    states. Returns each transition's outcome, and its sites by name.
    """
    size = len(found.gram)
    present = Present(np.arange(size) == 0, latent, params.included)
    candidates = jax.vmap(partial(complete, system, reference), (Present(0, None, None), 0, 0, 0))(
        present, proposals, found.gram, found.log_det
    )
    for_chained, for_rest = jnp.split(normal, [len(columns_of(system.layout).chained)], axis=1)
    offers = _Offer(
        jnp.arange(size),
        candidates.log_common,
        candidates.rest,
        candidates.included,
        proposals.gamma,
    )
    params, variances, positions = _visits(system, params, offers, uniform, for_chained)
    visited: tuple = jax.tree.map(lambda x: x[positions], (candidates, proposals, found))
    params = jax.vmap(partial(_finish, system))(params, for_rest, *visited)
    visits = Visit(params, variances, visited[0].latent, positions, candidates.log_weight[1:])
    return visits, jax.vmap(parameter_sites, (0, None))(params, system)
