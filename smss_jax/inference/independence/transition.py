"""The Markov transitions of the independence sampler, for a run of proposals.

The Kalman filter depends only on the ratios of the scales to sigma, and on the dynamics. Proposals
of those do not depend on the chain, so they are filtered in batches. Each leaves a small regression
on the initial values, and the chain then runs through those regressions:

1. Any inclusion rates, and latent variances that are not proposed, are drawn given the rest.
2. The proposal is accepted or not, with the initial values and sigma integrated out.
3. The noise's rate, the initial values' indicators, sigma and the initial values are drawn again.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import Values, compile_whole, dot, fusible, put
from smss_jax._jax.arrays import namespace
from smss_jax._jax.programs import Program
from smss_jax._jax.trees import choose
from smss_jax.gaussian.batched import Blocks, Likelihoods, filter_batch, in_blocks
from smss_jax.gaussian.sparse import Spans
from smss_jax.inference.independence.regression import (
    judging_regression,
    noise_excess,
    proposed_variances,
    regression_at,
    variance_proposal,
)
from smss_jax.kernels.steps.inclusion_rates import draw_inclusion_rates
from smss_jax.ssm import Layout, Parameters, StateSpace
from smss_jax.ssm.conjugate import Bordered
from smss_jax.ssm.densities import log_scale_prior, prior_variances, slab_uniforms
from smss_jax.ssm.sites import parameter_sites
from smss_jax.ssm.unknowns import at_unknowns, constrain
from smss_jax.variates.gamma import GAMMA_UNIFORMS, log_gamma
from smss_jax.variates.uniforms import categorical, normal


class Proposals(NamedTuple):
    """A run of proposals, along the first axis. The first is the chain's present position."""

    ratios: Values
    """The signed ratios of the scales to sigma; zero for those that are out."""
    unknowns: Values
    log_density: Values
    """That of the proposal, over the logs of the absolute ratios."""
    uniform: Values


class Frozen(NamedTuple):
    """During adaptation, all proposals are judged at the same values of the other parameters."""

    active: Values
    params: Parameters
    variances: Values


class Visit(NamedTuple):
    """What one transition leaves."""

    params: Parameters
    """With the states at the last time only."""
    variances: Array
    """The prior variances of the initial values, at sigma = 1."""
    latent: Array
    """For each block, the log of the latent variance that came with the position's proposal."""
    log_weight: Array
    """The proposal's importance weight, given the other parameters."""
    accepted: Array


def uniform_sizes(layout: Layout) -> list[int]:
    """Return the sizes of the parts into which a transition's uniforms are split."""
    count, blocks = layout.num_initial, np.unique(layout.block_of[: layout.num_initial])
    others = layout.traits.heavy_tailed[:count] & ~proposed_variances(layout)
    slabs = slab_uniforms(layout, count)[0] * others.any()
    free = layout.searched[blocks].sum()
    return [len(blocks), slabs, 4, layout.num_states, *[GAMMA_UNIFORMS] * 3, free + 1, count]


def blocks_of(system: StateSpace, length: Values) -> Blocks:
    """Arrange the first `length` times of a system for the filter."""
    matrices, data = system.matrices, system.data
    series = namespace(system).column_stack([matrices.design, data.response])
    transition, shocks, _ = (each.values for each in matrices.dynamics)
    return in_blocks(transition, shocks, matrices.loadings, data.weights, series, length)


class _Filtered(NamedTuple):
    """A proposal with its likelihood."""

    ratios: Array
    unknowns: Array
    log_weight: Array
    """The terms of its log weight that do not depend on the other parameters."""
    log_variances: Array
    log_odds: Array
    """For each block, the latent variance that was proposed, and `VarianceProposal.log_odds`."""
    found: Likelihoods


def _transition(
    system: StateSpace, frozen: Frozen, carry: tuple[Parameters, _Filtered], at: tuple
) -> tuple[tuple[Parameters, _Filtered], Visit]:
    """Move the chain by one proposal; or, for the run's first, only take in its likelihood."""
    (before, now), ((ratios, unknowns, log_density, uniform), found, first) = carry, at
    layout, count, params = system.layout, system.layout.num_initial, before
    for_variances, for_slabs, choices, for_states, for_sigma, for_rate, for_noise, *for_rest = (
        jnp.split(uniform, np.cumsum(uniform_sizes(layout))[:-1])
    )
    columns = count + np.arange(layout.num_scales)
    priors = log_scale_prior(system, columns, jnp.log(jnp.abs(ratios)), jnp.zeros(()))
    log_prior = fusible.sum(jnp.where(ratios != 0, priors, 0)) + constrain(system, unknowns)[1]
    fitted = variance_proposal(system, found.gram)
    logs = jnp.where(first, now.log_variances, fitted.draw(for_variances))
    latent = logs, fitted.log_odds(system, logs)
    proposed = _Filtered(
        ratios, unknowns, log_prior - found.log_det / 2 - log_density, *latent, found
    )

    if layout.pools:
        params = draw_inclusion_rates((choices[2:] * 2**32).astype(jnp.uint32), params, system)
    fresh = units = system.priors.scale[:count] ** 2
    if len(for_slabs):
        fresh = prior_variances(for_slabs, params, system, count)[:count]
    others = jnp.where(frozen.active, frozen.variances, fresh)
    judge = judging_regression(choose(frozen.active, frozen.params, params), system)

    def weigh(_: None, own: _Filtered) -> tuple[None, tuple]:
        variances = jnp.where(
            proposed_variances(layout),
            units * jnp.exp(own.log_variances)[layout.block_of[:count]],
            others,
        )
        matrix, odds, sigma = judge.border(own.found.gram, variances, params.sigma)
        bordered = Bordered(matrix, odds + own.log_odds[:, None] * np.array([0, 1]), sigma)
        scores, squares = judge.score_models(bordered)
        evidence, chance = fusible.logsumexp(scores), judge.probability[judge.num_blocks :]
        prior = fusible.sum(jnp.log(jnp.where(own.ratios != 0, chance, 1 - chance)))
        return None, (
            evidence + prior + own.log_weight,
            jnp.exp(scores - evidence),
            squares,
            bordered,
        )

    # A loop over the two compiles the regression once.
    both = jax.tree.map(lambda *pair: jnp.stack(pair), now, proposed)
    weights, chances, squares, bordered = lax.scan(weigh, None, both)[1]
    model = categorical(choices[0], chances[1])
    log_sigma = (jnp.log(judge.rate(squares[1, model])) - log_gamma(for_sigma, judge.shape)) / 2
    weights += noise_excess(system, jnp.stack([jnp.log(params.sigma), log_sigma]))
    # A present position whose weight is NaN is left at once.
    accepted = jnp.isfinite(weights[1]) & ~(jnp.log(choices[1]) >= weights[1] - weights[0]) & ~first

    now, included = choose(accepted | first, proposed, now), params.included[: judge.num_blocks]
    if len(summed := judge.enumerated):
        drawn = put(included, summed, (model >> np.arange(len(summed))) & 1 == 1)
        included = jnp.where(accepted, drawn, included)
    params = params._replace(
        included=jnp.append(included, now.ratios != 0),
        sigma=jnp.where(accepted, jnp.exp(log_sigma), params.sigma),
        unknowns=now.unknowns,
    )
    if layout.noise_law.learns_rate:
        noise = system.priors.noise
        gamma = jnp.exp(log_gamma(for_rate, noise.hyper_shape + noise.shape))
        params = params._replace(noise_rate=gamma / (noise.hyper_rate + params.sigma**-2))
    own = jax.tree.map(lambda pair: jnp.where(accepted, pair[1], pair[0]), bordered)
    params = regression_at(params, system).draw([for_rest[0], for_noise, for_rest[1]], own)

    initial, (*_, means, roots) = params.coefficients[:count], now.found
    states = dot(jnp.append(-initial, 1), means.T) / params.sigma + dot(normal(for_states), roots)
    coefficients = jnp.append(initial, now.ratios * params.sigma)
    params = choose(first, before, params._replace(coefficients=coefficients, states=states[None]))
    return (params, now), Visit(params, fresh, now.log_variances, weights[1], accepted)


@compile_whole
def _visits(system: StateSpace, frozen: Frozen, carry: tuple, batch: tuple) -> tuple[tuple, Visit]:
    """Run the chain through one filtered batch, whose axis is the first."""
    return lax.scan(partial(_transition, system, frozen), carry, batch)


@partial(Program, static=2)
def run_proposals(
    spans: Spans,
    batch: int,
    system: StateSpace,
    shared: Blocks | None,
    length: Values,
    params: Parameters,
    latent: Array,
    frozen: Frozen,
    proposals: Proposals,
    count: Values,
) -> tuple[Visit, dict[str, Array]]:
    """Run a chain through the first `count` proposals, on the first `length` times.

    Neither number is compiled in. `shared` has the system's blocks, unless they depend on unknown
    dynamics.
    Returns each transition's outcome, and its sites by name.
    """
    layout = system.layout

    def filtered(index: Array) -> tuple[Proposals, Likelihoods]:
        own = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, index * batch, batch), proposals)
        at_each = jax.vmap(lambda x: blocks_of(at_unknowns(system, x), length), out_axes=-1)
        blocks = shared or at_each(own.unknowns)
        found = filter_batch(spans, blocks, system.matrices.scale_map.times(own.ratios.T), length)
        return own, jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), found)

    def advance(index: Array, state: tuple) -> tuple:
        first = index * batch + np.arange(batch) == 0
        carry, visits = _visits(system, frozen, state[0], (*filtered(index), first))
        write = partial(lax.dynamic_update_slice_in_dim, start_index=index * batch, axis=0)
        return carry, jax.tree.map(write, state[1], visits)

    states, columns, size = layout.num_states, layout.num_initial + 1, len(proposals.ratios)
    shapes = (columns, columns), (), (states, columns), (states, states)
    nothing = Likelihoods(*map(jnp.zeros, shapes))
    now = _Filtered(
        proposals.ratios[0], proposals.unknowns[0], jnp.zeros(()), latent, latent, nothing
    )
    like = Visit(params, frozen.variances, latent, jnp.zeros(()), jnp.array(False))
    empty = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), like)
    visits = lax.fori_loop(0, -(-count // batch), advance, ((params, now), empty))[1]
    return visits, jax.vmap(parameter_sites, (0, None))(visits.params, system)
