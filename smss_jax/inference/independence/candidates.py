"""Complete a proposal with latent variances and indicators, and weigh it.

None of this depends on the chain, so it is done for a whole run of proposals at once. The chained
columns and any inclusion rates stand at reference values, for which the chain then corrects.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import Values, fusible, put
from smss_jax.gaussian.cholesky import Whitened, eliminate_block
from smss_jax.gaussian.regression import add_prior, eliminate
from smss_jax.inference.independence.columns import (
    columns_of,
    drawn_log_sigma,
    in_data_units,
    log_fit,
    log_model_priors,
    noise_excess,
    prior_precisions,
)
from smss_jax.inference.independence.slabs import log_variance_prior, variance_proposal
from smss_jax.ssm import Parameters, StateSpace
from smss_jax.ssm.densities import log_scale_prior
from smss_jax.ssm.unknowns import constrain

_VAGUE = 1e-12
"""A prior precision, as a share of the data's, that only keeps collinear columns apart."""


class Proposals(NamedTuple):
    """A run of proposals along the first axis, with the random numbers that they need."""

    ratios: Values
    """The signed ratios of the scales to sigma; zero for those that are out."""
    unknowns: Values
    log_density: Values
    """That of the proposal, over the logs of the absolute ratios."""
    uniform: Values
    """One for each latent variance, and one for the indicators."""
    gamma: Values
    """A variate for sigma."""


class Reference(NamedTuple):
    """Typical values of the chained columns' indicators and variances, and of inclusion rates."""

    params: Parameters
    variances: Values


class Present(NamedTuple):
    """What the first proposal of a run, which is the chain's position, has in place of draws."""

    first: Values
    """Whether the proposal is that one."""
    latent: Values
    included: Values
    sigma: Values


class Candidate(NamedTuple):
    """A proposal, completed."""

    latent: Array
    """The logs of the latent variances that are proposed."""
    included: Array
    """The indicator of every block, with the chained ones at the reference."""
    log_sigma: Array
    log_weight: Array
    """Its importance weight at the reference, where it has that sigma."""
    log_common: Array
    """The log weight, less the terms that `chained_terms` and `noise_excess` give."""
    rest: Array
    """The Gram matrix of the chained columns and the response, given the leading columns."""
    leading: Whitened
    """Those columns whitened by the leading ones."""


def chained_terms(
    system: StateSpace,
    params: Parameters,
    variances: Array,
    rest: Array,
    included: Array,
) -> tuple[Array, Array]:
    """Return the terms of a candidate's log weight that the chain sets, and its sum of squares.

    They are the marginal likelihood of the chained columns, at their indicators in `params` and
    their prior `variances`, and the prior of the indicators `included`, if that has unknown rates.
    """
    layout, own = system.layout, columns_of(system.layout).chained
    precisions = prior_precisions(system, own, variances)
    active = params.included[layout.block_of[own]]
    found = eliminate(add_prior(rest, system.priors.mean[own], precisions), len(own), active)
    squares = found.rest[0, 0]
    terms = log_fit(system, squares) - found.log_det / 2
    terms += fusible.sum(jnp.where(active, jnp.log(precisions), 0)) / 2
    if layout.pools:
        out, inside = log_model_priors(system, params).T
        free = ~np.isin(np.arange(len(out)), layout.block_of[own])
        terms += fusible.sum(jnp.where(free, jnp.where(included, inside, out), 0))
    return terms, squares


def _score_subsets(matrix: Array, sizes: np.ndarray, log_weights: Array) -> tuple[Array, Array]:
    """Return the log weight and the sum of squares of each subset of the blocks of columns.

    Bit i of the position is block i. The `log_weights` of each block are for being out and in, and
    the determinants are added to them. `regression.score_subsets` does this inside a Gibbs step,
    which must do without library calls and so goes column by column. Here a block goes at once.
    """
    matrices, totals = matrix[None], jnp.zeros(1)
    for size, (out, inside) in zip(sizes.tolist(), log_weights, strict=True):
        rest, found = eliminate_block(matrices, size)
        matrices = jnp.concatenate([matrices[:, size:, size:], rest])
        totals = jnp.concatenate([totals + out, totals + inside - found.log_det / 2])
    return totals, matrices[:, 0, 0]


def log_prior(
    system: StateSpace, proposal: Proposals, model_priors: Array, log_sigma: Values = 0.0
) -> Array:
    """Return the log prior of a proposal's dynamics, its scales and their indicators.

    Sigma matters only to priors in the data's units.
    """
    ratios, unknowns = proposal[:2]
    columns, (out, inside) = system.layout.num_initial + np.arange(len(ratios)), model_priors.T
    inside += log_scale_prior(system, columns, jnp.log(jnp.abs(ratios)) + log_sigma, log_sigma)
    return jnp.where(ratios != 0, inside, out).sum() + constrain(system, unknowns)[1]


def _ordered(matrix: Array, *columns: np.ndarray) -> Array:
    """Rearrange a bordered matrix. The response stays last."""
    order = np.append(np.concatenate(columns), len(matrix) - 1)
    return matrix[order[:, None], order]


class _Noise(NamedTuple):
    """A proposal's sigma, where priors in the data's units keep it from being integrated out.

    It is drawn first, from its posterior under flat priors. The rest is weighed at that value.
    """

    log_sigma: Array
    least_squares: Array

    @classmethod
    def drawn(cls, system: StateSpace, present: Present, gamma: Array, gram: Array) -> "_Noise":
        """Draw it for a likelihood with this Gram matrix, unless the proposal is the chain's."""
        diagonal = jnp.diagonal(gram)[:-1]
        vague = add_prior(gram, 0 * diagonal, jnp.where(diagonal > 0, _VAGUE * diagonal, 1))
        squares = eliminate_block(vague, len(diagonal))[0][0, 0]
        log_sigma = drawn_log_sigma(system, squares, gamma)
        return cls(jnp.where(present.first, jnp.log(present.sigma), log_sigma), squares)

    def log_fit(self, system: StateSpace, squares: Array) -> Array:
        """Return the log likelihood of a sum of squares at this sigma, less its log density."""
        further = (squares - self.least_squares) * jnp.exp(-2 * self.log_sigma)
        return log_fit(system, self.least_squares) - further / 2


def complete(
    system: StateSpace,
    reference: Reference,
    present: Present,
    proposal: Proposals,
    gram: Array,
    log_det: Array,
) -> Candidate:
    """Complete one proposal, whose likelihood has this Gram matrix and log determinant."""
    layout, own, every = system.layout, columns_of(system.layout), np.arange(len(gram) - 1)
    block_of, blocks = layout.block_of[every], range(len(own.firsts))
    variances, latent, odds = (
        system.priors.scale[every] ** 2,
        present.latent,
        jnp.zeros(len(blocks)),
    )
    noise = None
    if (absolute := in_data_units(layout)).any():
        noise = _Noise.drawn(system, present, proposal.gamma, gram)
        variances *= jnp.exp(-2 * noise.log_sigma * absolute[every])
    if len(own.chained):
        variances = put(variances, own.chained, reference.variances)
    if len(own.latent_blocks):
        # A latent variance counts only while its block is in. Otherwise its proposal serves as its
        # pseudo-prior (Carlin and Chib, 1995), so that the block can come back at once.
        fitted = variance_proposal(system, gram)
        counted = present.first & present.included[own.latent_blocks]
        latent = jnp.where(counted, latent, fitted.draw(proposal.uniform[:-1]))
        variances *= jnp.exp(put(odds, own.latent_blocks, latent))[block_of]
        ratio = log_variance_prior(system, latent) - fitted.log_density(latent)
        odds = put(odds, own.latent_blocks, ratio)
    precisions = prior_precisions(system, every, variances)
    volumes = jnp.log(jnp.where(layout.traits.improper[every], 1, precisions)) / 2
    gains = odds + fusible.dot(volumes, block_of[:, None] == blocks)
    model_priors = log_model_priors(system, reference.params)

    # The indicators are drawn from their posterior at the reference.
    held, typical = np.append(own.certain, own.chained), reference.params.included[: len(blocks)]
    matrix = _ordered(add_prior(gram, system.priors.mean[every], precisions), held, own.summed)
    matrix, base = eliminate_block(matrix, len(held), typical[block_of[held]])
    choices = model_priors[own.summed_blocks] + gains[own.summed_blocks, None] * np.array([0, 1])
    scores, squares = _score_subsets(matrix, layout.block_sizes[own.summed_blocks], choices)
    scores += (noise.log_fit if noise else log_fit)(system, squares)
    scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
    below = jnp.cumsum(jnp.exp(scores - (top := scores.max())))
    subset = (below < proposal.uniform[-1] * below[-1]).sum()
    bits = np.equal.outer(blocks, own.summed_blocks) @ 2 ** np.arange(len(own.summed_blocks))
    drawn = jnp.where(present.first, present.included[: len(blocks)], subset & bits > 0)
    included = jnp.append(jnp.where(bits > 0, drawn, typical), proposal.ratios != 0)
    log_weight = (
        log_prior(system, proposal, model_priors[len(blocks) :], noise.log_sigma if noise else 0.0)
        + jnp.where(typical & (bits == 0), gains, 0).sum()
        + (top + jnp.log(below[-1]))
        - (log_det + base.log_det) / 2
        - proposal.log_density
    )

    # Only now is it known which leading columns to eliminate. The chain adds the others' priors.
    matrix = add_prior(gram, system.priors.mean[every], precisions * np.isin(every, own.leading))
    matrix, active = _ordered(matrix, own.leading, own.chained), included[block_of[own.leading]]
    rest, leading = eliminate_block(matrix, len(active), active)
    terms, squares = chained_terms(system, *reference, rest, included)
    log_sigma = noise.log_sigma if noise else drawn_log_sigma(system, squares, proposal.gamma)
    log_sigma = jnp.where(present.first, jnp.log(present.sigma), log_sigma)
    weights = log_weight + noise_excess(system, log_sigma), log_weight - terms
    return Candidate(latent, included, log_sigma, *weights, rest, leading)
