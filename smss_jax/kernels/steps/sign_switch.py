"""Random signs for the scales and their states."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax.loops import compile_whole
from smss_jax.kernels.base import Step
from smss_jax.kernels.chain import Chain, split_coefficients
from smss_jax.kernels.sweep import Update
from smss_jax.ssm.system import Layout, Problem
from smss_jax.variates.uniforms import uniforms


@compile_whole
def switch_signs(key: Array, chain: Chain, problem: Problem) -> Chain:
    """Step (c). Scales that share states switch together, or the likelihood would change."""
    of_states, _, of_scales = problem.layout.clusters
    (uniform,) = uniforms(key, (int(max(*of_states, *of_scales)) + 1,))
    free = ~np.isin(np.arange(len(uniform)), of_scales[problem.layout.known])
    signs = jnp.where(free & (uniform < 0.5), -1.0, 1.0)
    initial, scales = split_coefficients(chain, problem)
    scales = jnp.where(scales == 0, 0.0, scales * signs[of_scales])
    coefficients = jnp.concatenate([initial, scales])
    return chain._replace(coefficients=coefficients, states=chain.states * signs[of_states])


class SignSwitch(Step):
    """Switch the sign of each scale together with its states, with probability one half.

    >>> smss.SMSS(model, steps=[NoiseHierarchy, IndicatorBlock, FFBS, SignSwitch])
    """

    def draws(self, layout: Layout) -> set[str]:
        return {"signs"} if layout.num_scales else set()

    @property
    def update(self) -> Update:
        return switch_signs
