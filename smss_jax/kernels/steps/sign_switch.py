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
    """Give each scale and its states a random sign: step (c) of the 2010 paper.

    Scales that share states switch together, or the likelihood would change.
    """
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

    Args:
        model: A NumPyro model, needed only to run the step on its own.

    Examples:
        >>> from smss_jax import kernels
        >>> def model(y):
        ...     mean = smss.level("level", len(y), initial=smss.Flat(), scale=smss.SpikeSlab(0.1))
        ...     numpyro.sample("y", dist.Normal(mean, smss.noise("sigma", 0.1)), obs=y)
        >>> steps = [
        ...     kernels.NoiseHierarchy(),
        ...     kernels.IndicatorBlock(),
        ...     kernels.FFBS(),
        ...     kernels.SignSwitch(),
        ... ]
        >>> kernel = smss.SMSS(model, steps=steps)
    """

    def draws(self, layout: Layout) -> set[str]:
        return {"signs"} if layout.num_scales else set()

    move = staticmethod(switch_signs)
