"""How the independence sampler treats each initial value, and sigma.

A component's initial value and its scale can stand in for each other, as a large drift does for a
wandering slope or level. So the indicators of such *rival* blocks, and the latent variances of
their Student t slabs, are *proposed* together with the scales. If there are few indicators, all
are. The others, such as those of many holidays, are *chained*: they move by Gibbs steps between the
proposals.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import Values
from smss_jax.ssm import Layout, Parameters, StateSpace

_MOST_PROPOSED, _MOST_RIVALS = 6, 4


class Columns(NamedTuple):
    """Positions among the initial values, and among their blocks."""

    certain: np.ndarray
    """The columns that have no indicator and are not chained."""
    summed: np.ndarray
    """The columns whose indicators are summed over, with the largest block first."""
    chained: np.ndarray
    summed_blocks: np.ndarray
    chained_blocks: np.ndarray
    latent_blocks: np.ndarray
    """The blocks whose latent variances are proposed."""
    firsts: np.ndarray
    """The first column of every block."""

    @property
    def leading(self) -> np.ndarray:
        """All columns but the chained ones."""
        return np.append(self.certain, self.summed)


@cache
def columns_of(layout: Layout) -> Columns:
    """Divide the initial values of a layout."""
    block_of = layout.block_of[: layout.num_initial]
    blocks, firsts, sizes = np.unique(block_of, return_index=True, return_counts=True)
    searched, heavy = layout.searched[blocks], layout.traits.heavy_tailed[firsts]
    # A fixed effect of the calendar or of an event stands in for no scale.
    paired = [p.initial for p in layout.parts if p.initial and (p.scale or not p.effect)]
    few = [group for group in paired if len(group.sizes) <= 3 and not group.traits.improper]
    rivals = [block for group in few for block in range(*group.blocks)][:_MOST_RIVALS]
    uncertain = searched | heavy
    # Least squares, which proposes the latent variances, fails on effects that overlap, as those of
    # a place's holidays do with their common effect.
    fixed = (part.initial for part in layout.parts if part.effect and not part.scale)
    are_many = uncertain.sum() > _MOST_PROPOSED or any(g and len(g.sizes) > 1 for g in fixed)
    chained = uncertain & ~np.isin(blocks, rivals) & are_many
    summed = np.flatnonzero(searched & ~chained)
    summed = summed[np.argsort(-sizes[summed], kind="stable")]
    return Columns(
        np.flatnonzero(~(searched | chained)[block_of]),
        np.array([k for block in summed for k in np.flatnonzero(block_of == block)], int),
        np.flatnonzero(chained[block_of]),
        summed,
        np.flatnonzero(chained),
        np.flatnonzero(heavy & ~chained),
        firsts,
    )


def in_data_units(layout: Layout) -> np.ndarray:
    """Mark the coefficients whose prior is in the data's units, and so no multiple of sigma."""
    return ~(layout.per_column("relative") | layout.traits.improper)


def sigma_shape(system: StateSpace) -> Values:
    """Return the shape of the inverse gamma posterior under which sigma^2 is integrated out.

    Where the noise's rate is unknown, the prior there is the power of sigma that its marginal prior
    has near zero, and `noise_excess` corrects for the rest. Conditioning on the rate instead would
    bar any jump to a much smaller sigma. A wide prior in the data's units counts as a flat one.
    """
    noise = system.priors.noise
    prior = -noise.hyper_shape if system.layout.noise_law.learns_rate else noise.shape
    flat = system.layout.traits.improper | in_data_units(system.layout)
    return prior + (system.data.num_observed - flat.sum()) / 2


def _sigma_rate(system: StateSpace, squares: Array) -> Array:
    """Return the rate of that posterior, for a residual sum of squares."""
    prior = 0 if system.layout.noise_law.learns_rate else system.priors.noise.rate
    return (jnp.maximum(squares, 0) + system.data.floor) / 2 + prior


def log_fit(system: StateSpace, squares: Array) -> Array:
    """Return the part of the log posterior that a sum of squares sets, without sigma."""
    return -sigma_shape(system) * jnp.log(_sigma_rate(system, squares))


def drawn_log_sigma(system: StateSpace, squares: Array, gamma: Array) -> Array:
    """Turn a gamma variate with `sigma_shape` into a draw of log sigma."""
    return jnp.log(_sigma_rate(system, squares) / gamma) / 2


def noise_excess(system: StateSpace, log_sigma: Array) -> Array:
    """Return the log of the noise's true prior over the one that `log_fit` takes."""
    law, noise = system.layout.noise_law, system.priors.noise
    excess = -in_data_units(system.layout).sum() * log_sigma
    if law.learns_rate:
        return excess + law.log_density(noise, log_sigma) - 2 * noise.hyper_shape * log_sigma
    return excess if law.conjugate else excess + noise.log_rest(jnp.exp(2 * log_sigma))


def prior_precisions(system: StateSpace, columns: np.ndarray, variances: Array) -> Array:
    """Return the prior precisions of initial values with these variances; zero if they are flat."""
    return jnp.where(system.layout.traits.improper[columns], 0, 1 / variances)


def log_model_priors(system: StateSpace, params: Parameters) -> Array:
    """Return each block's log prior probability of being out and in, at these inclusion rates."""
    layout, probability = system.layout, jnp.asarray(system.priors.probability)
    if layout.pools:
        pooled = (layout.pool_of >= 0) & ~layout.per_block("held")
        probability = jnp.where(pooled, params.pool_rates[layout.pool_of], probability)
    return jnp.stack([jnp.log1p(-probability), jnp.log(probability)], axis=1)
