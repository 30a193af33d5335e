"""The falling harmonics that may drift, whose values are proposed together with the scales.

A pattern that drifts begins elsewhere than a fixed one lies, so given these values its indicator
could rarely change. They cannot be integrated out with sigma, since their prior is in the data's
units. So each proposal gets its own values, from a normal density close to their posterior, and its
weight gains the ratio of their prior to that density.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax.gaussian.cholesky import eliminate_block, solve_transposed
from smss_jax.gaussian.regression import add_prior
from smss_jax.ssm import Layout, Parameters, StateSpace
from smss_jax.ssm.unknowns import at_hypers

_VAGUE = 1e-13
"""A prior precision, as a share of the data's, that only keeps collinear columns apart."""

_WITH_RARE_BLOCKS = 0.2


@cache
def drifting_columns(layout: Layout) -> np.ndarray:
    """Return the first columns of each falling block that has a scale, one for each state."""
    columns: list[int] = []
    for part in layout.parts:
        if part.initial and part.initial.traits.falls and part.scale:
            scale_of = [first for first, _ in layout.patterns.scale_map[part.states.at]]
            counts, sizes = np.unique(scale_of, return_counts=True)[1], part.initial.sizes
            firsts = part.initial.columns.first + np.cumsum([0, *sizes[:-1]])
            if len(counts) == len(sizes):
                stops = firsts + np.minimum(counts, sizes)
                columns += [k for span in zip(firsts, stops, strict=True) for k in range(*span)]
    return np.array(columns, int)


def allowed_for(layout: Layout, typical: Array, uniform: Array) -> Array:
    """Choose the other initial values that a sweep's density of these values allows for.

    Each one that is out of the model makes it too wide, and one that is left out makes it miss.
    A block of several can mimic a year's first harmonics, so if it is not `typical` it counts only
    in some sweeps.
    """
    counts = typical | (layout.block_sizes == 1) | (uniform < _WITH_RARE_BLOCKS)
    return counts[layout.block_of[: layout.num_initial]]


class Drifting(NamedTuple):
    """Those values as the chain has them."""

    design: Array
    values: Array
    precisions: Array
    """Those of their prior, in the data's units."""
    used: Array

    @classmethod
    def of(cls, system: StateSpace, params: Parameters) -> "Drifting | None":
        """Gather them from a whole system; None if it has no such columns."""
        if not len(columns := drifting_columns(system.layout)):
            return None
        return cls(
            jnp.asarray(system.matrices.design[:, columns]),
            params.coefficients[columns],
            at_hypers(system, params.hypers).priors.scale[columns] ** -2,
            params.included[system.layout.block_of[columns]],
        )

    def proposed(
        self, system: StateSpace, allowed: Array, gram: Array, normal: Array, is_present: Array
    ) -> tuple[Array, Array, Array]:
        """Propose the values for one proposal of the scales, unless that is the chain's own.

        Args:
            system: The one without falling blocks. Its response lacks the present values' effect.
            allowed: Those of its initial values that the density allows for, as if they were flat.
            gram: That of its design, of these columns, and of the response.
            normal: A standard normal for each value.
            is_present: Whether the proposal is the chain's position.

        Returns:
            The values' changes; the Gram matrix of the design and of the response that they leave;
            and the log of their prior over their proposal density.
        """
        others, count = system.layout.num_initial, len(gram) - 1
        active, mean = jnp.append(allowed, self.used), jnp.pad(-self.values, (others, 0))
        diagonal = jnp.diagonal(gram)[:-1]
        vague = jnp.where(diagonal > 0, _VAGUE * diagonal, 1)
        squares = eliminate_block(add_prior(gram, mean, vague), count, active)[0][0, 0]
        variance = (jnp.maximum(squares, 0) + system.data.floor) / system.data.num_observed
        precisions = vague + jnp.pad(variance * self.precisions, (others, 0))
        factor = eliminate_block(add_prior(gram, mean, precisions), count, active)[1]
        # These columns come last, so their corner of the factor is that of their marginal.
        root, whitened = factor.root[others:, others:], factor.columns[others:, 0]
        normal = self.used * jnp.where(is_present, -whitened / jnp.sqrt(variance), normal)
        changes = ~is_present * solve_transposed(root, whitened + jnp.sqrt(variance) * normal)
        log_prior = -self.precisions * (self.values + changes) ** 2 / 2
        log_density = jnp.log(jnp.diagonal(root) / jnp.sqrt(variance)) - normal**2 / 2
        response = jnp.pad(jnp.append(-changes, 1), (others, 0))
        kept = jnp.column_stack([np.eye(count + 1, others), response])
        return changes, kept.T @ gram @ kept, jnp.where(self.used, log_prior - log_density, 0).sum()
