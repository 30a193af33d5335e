"""The regression on the initial values that a proposal's Kalman filter leaves.

A component's initial value and its scale can stand in for each other, as a large drift does for a
wandering slope. So the indicators of such *rival* blocks are summed over when a proposal is judged,
and the latent variances of their Student t slabs are proposed together with the scales.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import fusible
from smss_jax._jax.arrays import Values
from smss_jax.gaussian.regression import eliminate
from smss_jax.ssm.conjugate import Regression
from smss_jax.ssm.layout import Layout
from smss_jax.ssm.parameters import Parameters
from smss_jax.ssm.system import StateSpace
from smss_jax.variates.uniforms import log_logistic_density, logistic

_MOST_SUMMED = 6
"""Up to this many indicators of initial values are all summed over; of more, only the rivals'."""

_VAGUE = 1e-12
"""A prior precision, as a share of the data's, that only keeps collinear columns apart."""

_DEFENSIVE, _PRIOR_CENTRE, _PRIOR_SPREAD = 0.05, 0.8, 2.0
"""This share of latent variances comes from a density with the tails of a Cauchy slab's prior.
It bounds their weights where least squares misleads, as it can beside collinear regressors."""

_GRID = np.arange(-4.0, 4)
"""Where the posterior of a log latent variance is looked at, around a first guess."""


def rival_blocks(layout: Layout) -> np.ndarray:
    """Return the first few blocks of initial values whose components may also vary."""
    paired = [part.initial for part in layout.parts if part.initial and part.scale]
    few = [group for group in paired if len(group.sizes) <= 3 and not group.traits.improper]
    return np.array([block for group in few for block in range(*group.blocks)][:4], int)


def regression_at(params: Parameters, system: StateSpace) -> Regression:
    """Return the regression, measured from zero as the filter's Gram matrices are."""
    layout, probability = system.layout, jnp.asarray(system.priors.probability)
    if layout.pools:
        pooled = (layout.pool_of >= 0) & ~layout.per_block("held")
        probability = jnp.where(pooled, params.pool_rates[layout.pool_of], probability)
    params = params._replace(coefficients=jnp.zeros_like(params.coefficients))
    return Regression(params, system, probability, layout.num_initial, _MOST_SUMMED)


def judging_regression(params: Parameters, system: StateSpace) -> Regression:
    """Return the regression by which proposals are judged.

    Where the noise's rate is unknown, sigma is integrated out under the power of sigma that its
    marginal prior has near zero, and `noise_excess` corrects for the rest. Conditioning on the
    rate instead would bar any jump to a much smaller sigma.
    """
    layout, noise = system.layout, system.priors.noise
    if layout.noise_law.learns_rate:
        system = system.with_priors(noise=noise._replace(shape=-noise.hyper_shape))
    found = regression_at(params._replace(noise_rate=0.0), system)
    if len(found.enumerated) < len(found.free):
        found.enumerated = np.intersect1d(rival_blocks(layout), found.free)
    return found


def noise_excess(system: StateSpace, log_sigma: Array) -> Values:
    """Return the log of the noise's true prior over that of `judging_regression`."""
    law, noise = system.layout.noise_law, system.priors.noise
    if not law.learns_rate:
        return 0.0
    return law.log_density(noise, log_sigma) - 2 * noise.hyper_shape * log_sigma


def proposed_variances(layout: Layout) -> np.ndarray:
    """Return which initial values have a latent variance that is proposed with the scales."""
    count = layout.num_initial
    return (
        np.isin(layout.block_of[:count], rival_blocks(layout)) & layout.traits.heavy_tailed[:count]
    )


class VarianceProposal(NamedTuple):
    """For each block, a logistic density of its log latent variance, mixed with a defensive one."""

    centre: Array
    spread: Array

    def draw(self, uniform: Array) -> Array:
        """Return a log variance for each block."""
        wide = _PRIOR_CENTRE + _PRIOR_SPREAD * logistic(uniform / _DEFENSIVE)
        fitted = self.centre + self.spread * logistic((uniform - _DEFENSIVE) / (1 - _DEFENSIVE))
        return jnp.where(uniform < _DEFENSIVE, wide, fitted)

    def log_odds(self, system: StateSpace, logs: Array) -> Array:
        """Return for each block the log of its prior density over the proposal's.

        That counts only while the block is in. Otherwise the proposal is its pseudo-prior (Carlin
        and Chib, 1995), so that it can come back at once.
        """
        parts = (1 - _DEFENSIVE, *self), (_DEFENSIVE, _PRIOR_CENTRE, _PRIOR_SPREAD)
        each = (jnp.log(w / s) + log_logistic_density((logs - c) / s) for w, c, s in parts)
        own = proposed_variances(system.layout)[_firsts(system.layout)]
        return jnp.where(own, _log_prior(system, logs) - jnp.logaddexp(*each), 0)


def _firsts(layout: Layout) -> np.ndarray:
    """Return the first column of each block of initial values."""
    return np.unique(layout.block_of[: layout.num_initial], return_index=True)[1]


def _log_prior(system: StateSpace, logs: Array) -> Array:
    """Return the log prior density of each block's log latent variance."""
    return system.by_law(
        _firsts(system.layout), lambda law, own: law.log_variance_density(logs, own)
    )


def variance_proposal(system: StateSpace, gram: Array) -> VarianceProposal:
    """Fit a proposal of the rivals' latent variances to their posterior at one filter's scales."""
    layout, count, (*_, observed, floor) = system.layout, system.layout.num_initial, system.data
    blocks, sizes = np.unique(layout.block_of[:count], return_counts=True)
    if not (own := proposed_variances(layout)).any():
        return VarianceProposal(jnp.zeros(len(blocks)), jnp.ones(len(blocks)))
    # The rivals are eliminated last, so that what they explain is given all other columns.
    order = np.argsort(own, kind="stable")
    own, block_of, gram = own[order], layout.block_of[order], gram[np.append(order, count)]
    gram, units = gram[:, np.append(order, count)], system.priors.scale[order, None] ** 2
    members, df = jnp.asarray(block_of[:, None] == blocks, float), system.priors.df[blocks, None]

    def by_block(values: Array) -> Array:
        return fusible.sum(members[..., None] * values[:, None])

    def fitted(precisions: Array) -> tuple[Array, Array, Array]:
        """Return the pivots, each column's cut in the sum of squares, and what is left of that."""
        diagonal = np.eye(count + 1)[..., None] * jnp.pad(precisions, ((0, 1), (0, 0)))
        rest, _, rows = eliminate(gram[..., None] + diagonal, count)
        pivots = jnp.abs(fusible.sum(rows * np.eye(count, count + 1)[..., None], 1))
        return pivots, rows[:, -1] ** 2 / pivots, jnp.abs(rest[0, 0]) + floor

    # Least squares gives the order of size, and the likelihood on a grid around it the rest.
    vague = _VAGUE * (jnp.diagonal(gram)[:-1, None] + _VAGUE / units)
    pivots, cuts, squares = fitted(vague)
    above = jnp.log1p(by_block(cuts / (pivots * units)) * observed / squares / df)
    # There is next to no mass below df / (df + size), so the grid moves up by whole steps instead.
    grid = jnp.log(df / (df + sizes[:, None])) + above + jnp.ceil(3 - above).clip(0) + _GRID
    pivots, shrunk_cuts, _ = fitted(vague + own[:, None] * jnp.exp(-grid[block_of]) / units)
    lost = jnp.maximum(by_block(cuts - shrunk_cuts), 0)
    deviances = by_block(jnp.log(pivots) + grid[block_of]) + observed * jnp.log1p(lost / squares)
    heights = jax.vmap(partial(_log_prior, system))(grid.T) - deviances.T / 2
    chances = jnp.exp(heights - fusible.logsumexp(heights))
    centre = fusible.sum(chances * grid.T)
    variance = jnp.maximum(fusible.sum(chances * (grid.T - centre) ** 2), 2.5 / (df[:, 0] + sizes))
    return VarianceProposal(centre, 0.55 * jnp.sqrt(variance))
