"""Stretch the whole linear predictor, on the true likelihood.

Long runs of one outcome fix where the predictor changes sign, but hardly how far it swings. No
normal approximation follows it along that ridge.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax.loops import compile_whole, total
from smss_jax.kernels.base import Step
from smss_jax.kernels.chain import Chain, current_data, signal
from smss_jax.kernels.sweep import Update
from smss_jax.ssm.conjugate import prior_variances, slab_uniforms
from smss_jax.ssm.system import Layout, Problem
from smss_jax.variates.slices import SLICE_UNIFORMS, slice_move
from smss_jax.variates.uniforms import uniforms

_WIDTH = 1.5


@compile_whole
def stretch(key: Array, chain: Chain, problem: Problem) -> Chain:
    """Multiply all coefficients by a factor drawn from its conditional (Liu and Sabatti 2000)."""
    layout, data, path = problem.layout, current_data(chain, problem), signal(chain, problem)
    for_slice, for_slabs = uniforms(key, (SLICE_UNIFORMS,), slab_uniforms(layout))
    included = chain.included[layout.block_of]
    precisions = (included & ~layout.improper) / prior_variances(for_slabs, chain, problem)

    def log_density(log_factor: Array) -> Array:
        factor = jnp.exp(log_factor)
        fits = layout.family.log_likelihood(problem.offset + factor * path, data)
        squares = precisions * (factor * chain.coefficients - problem.prior_mean) ** 2
        return total(jnp.where(problem.weights > 0, fits, 0)) + total(
            included * log_factor - squares / 2
        )

    factor = jnp.exp(slice_move(for_slice, log_density, jnp.zeros(()), _WIDTH))
    return chain._replace(coefficients=factor * chain.coefficients)


class Stretch(Step):
    """Rescale all initial values and scales together, for counts and proportions.

    >>> smss.SMSS(counts, steps=[Dispersion, AuxiliaryMixture, CollapsedMove, Stretch])
    """

    def draws(self, layout: Layout) -> set[str]:
        normal = np.isin(layout.per_block("kind"), ("normal", "student", "flat")).all()
        return {"amplitude"} if layout.family.corrected and normal else set()

    @property
    def update(self) -> Update:
        return stretch
