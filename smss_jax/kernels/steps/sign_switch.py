"""Random signs for the scales and their states."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import compile_whole
from smss_jax.kernels.step import Step
from smss_jax.ssm import Layout, StateSpace
from smss_jax.ssm.parameters import Parameters, split_coefficients
from smss_jax.variates.uniforms import uniforms


@compile_whole
def switch_signs(key: Array, params: Parameters, system: StateSpace) -> Parameters:
    """Step (c). Scales that share states switch together, or the likelihood would change."""
    of_states, _, of_scales = system.layout.clusters
    (uniform,) = uniforms(key, (int(max(*of_states, *of_scales)) + 1,))
    free = ~np.isin(np.arange(len(uniform)), of_scales[system.layout.known])
    signs = jnp.where(free & (uniform < 0.5), -1.0, 1.0)
    initial, scales = split_coefficients(params, system)
    scales = jnp.where(scales == 0, 0.0, scales * signs[of_scales])
    coefficients = jnp.concatenate([initial, scales])
    return params._replace(coefficients=coefficients, states=params.states * signs[of_states])


class SignSwitch(Step):
    """Switch the sign of each scale together with its states, with probability one half.

    >>> smss.SMSS(model, steps=[NoiseHierarchy, IndicatorBlock, FFBS, SignSwitch])
    """

    def draws(self, layout: Layout) -> set[str]:
        return {"signs"} if layout.num_scales else set()

    move = staticmethod(switch_signs)
