"""The proposal of the latent variances of Student t slabs, fitted to each proposal's regression."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import Values, fusible
from smss_jax._jax.trees import choose
from smss_jax.gaussian.cholesky import whiten
from smss_jax.inference.independence.columns import columns_of, log_fit, prior_precisions
from smss_jax.ssm import StateSpace
from smss_jax.variates.uniforms import log_logistic_density, logistic

_VAGUE = 1e-12
"""A prior precision, as a share of the data's, that only keeps collinear columns apart."""

_DEFENSIVE, _PRIOR_CENTRE, _PRIOR_SPREAD = 0.05, 0.8, 2.0
"""At least this share of latent variances comes from a density with the tails of a Cauchy slab's
prior. It bounds their weights where least squares misleads."""

_GRID = np.arange(-4.0, 4)[:, None]
"""Where the posterior of a log latent variance is looked at, around a first guess."""


def log_variance_prior(system: StateSpace, logs: Array) -> Array:
    """Return the log prior density of log latent variances, with the blocks on the last axis."""
    own = columns_of(system.layout)
    return system.by_law(
        own.firsts[own.latent_blocks], lambda law, priors: law.log_variance_density(logs, priors)
    )


class VarianceProposal(NamedTuple):
    """For each block, a logistic density of its log latent variance, mixed with a defensive one."""

    centre: Values
    spread: Values
    defensive: Values

    def draw(self, uniform: Array) -> Array:
        """Return a log variance for each block."""
        wide, share = uniform < self.defensive, self.defensive
        steps = logistic(jnp.where(wide, uniform / share, (uniform - share) / (1 - share)))
        fitted = self.centre + self.spread * steps
        return jnp.where(wide, _PRIOR_CENTRE + _PRIOR_SPREAD * steps, fitted)

    def log_density(self, logs: Array) -> Array:
        """Return the log density of each block's log variance."""
        parts = (1 - self.defensive, *self[:2]), (self.defensive, _PRIOR_CENTRE, _PRIOR_SPREAD)
        each = (jnp.log(w / s) + log_logistic_density((logs - c) / s) for w, c, s in parts)
        return jnp.logaddexp(*each)


def variance_proposal(system: StateSpace, gram: Array) -> VarianceProposal:
    """Fit the proposal to a posterior that takes the estimates of a block to be independent.

    They are far from that where a seasonal pattern varies much, since its smooth shapes are then
    better known than its rough ones. So where their distance from the prior's mean is judged, their
    variances are stretched to be right in that direction.
    """
    layout, every = system.layout, np.arange(system.layout.num_initial)
    blocks = columns_of(layout).latent_blocks
    own = np.flatnonzero(np.isin(layout.block_of[every], blocks))
    members = layout.block_of[own, None] == blocks
    precisions = prior_precisions(system, every, system.priors.scale[every] ** 2)
    vague = _VAGUE * (jnp.diagonal(gram)[:-1] + _VAGUE * precisions)
    wanted = jnp.column_stack([np.eye(len(every))[:, own], gram[:-1, -1]])
    found = whiten(gram[:-1, :-1] + jnp.diag(vague), wanted).columns
    variances, estimates = fusible.sum(found * found), fusible.sum(found * found[:, -1:])
    squares = jnp.abs(gram[-1, -1] - variances[-1])

    def by_block(values: Array) -> Array:
        return fusible.sum(values[..., None] * members, values.ndim - 1)

    # From here on, coefficients are in units of their slabs' scales.
    offsets = estimates[:-1] - system.priors.mean[own]
    sizes = offsets**2 * precisions[own]
    variances, df = variances[:-1] * precisions[own], system.priors.df[blocks]
    along = by_block(found[:, :-1] * offsets * precisions[own])
    stretch = fusible.sum(along * along) / by_block(sizes * variances).clip(1e-300)
    noise = (squares + system.data.floor) / system.data.num_observed
    # There is next to no mass below df / (df + size), so the grid moves up by whole steps instead.
    counts, above = members.sum(0), jnp.log1p(by_block(sizes) / noise / df)
    grid = jnp.log(df / (df + counts)) + above + jnp.ceil(3 - above).clip(0) + _GRID
    # One more point stands for the bulk of the prior, which a grid far above it would miss.
    points = jnp.concatenate([grid, jnp.full_like(grid[:1], _PRIOR_CENTRE)])
    latent, stretch = jnp.exp(points)[:, members.argmax(1)], stretch[members.argmax(1)]
    heights = log_fit(system, squares + by_block(sizes / (stretch * variances + latent)))
    heights -= by_block(jnp.log(variances + latent)) / 2
    on_grid = heights[:-1] + log_variance_prior(system, grid)
    top = on_grid.max(0)
    chances = jnp.exp(on_grid - top)
    total, first, second = (chances * _GRID ** np.arange(3)[:, None, None]).sum(1)
    variance = jnp.maximum(second / total - (first / total) ** 2, 2.5 / (df + counts))
    missed = jax.nn.sigmoid(heights[-1] - top - jnp.log(total)) * (grid[0] > 0)
    fitted = VarianceProposal(
        grid[0] - _GRID[0] + first / total,
        0.55 * jnp.sqrt(variance),
        missed.clip(_DEFENSIVE, 1 - _DEFENSIVE),
    )
    # Where rounding spoils least squares, the posterior may still be well defined.
    return choose(jnp.isfinite(variance), fitted, VarianceProposal(_PRIOR_CENTRE, 10.0, 0.5))
