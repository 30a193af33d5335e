"""The step of the Gibbs sweep for initial values under a `Falling` prior."""

import jax
from jax import Array

from smss_jax.kernels.chain import Chain, inclusion_probability
from smss_jax.kernels.falling_moves import moved_falling
from smss_jax.kernels.step import Step
from smss_jax.kernels.steps.ffbs import state_move
from smss_jax.ssm import Layout, StateSpace
from smss_jax.ssm.densities import prior_variances, slab_uniforms
from smss_jax.variates.uniforms import uniforms


class FallingMove(Step):
    """Draw the indicator, the size and the falloff of each block under a `smss.Falling` prior.

    The states and all initial values are integrated out, and then drawn again.

    Args:
        model: A NumPyro model, needed only to run the step on its own.

    Examples:
        >>> from smss_jax import kernels
        >>> def model(y):
        ...     mean = smss.harmonics("day", len(y), 24, initial=smss.Falling(), scale=None)
        ...     numpyro.sample("y", dist.Normal(mean, 1.0), obs=y)
        >>> kernel = smss.SMSS(model, steps=[kernels.IndicatorBlock(), kernels.FallingMove()])
    """

    needs_normal = True

    def draws(self, layout: Layout) -> set[str]:
        return {"sizes and falloffs"} if layout.traits.falls.any() else set()

    def update(self, key: Array, chain: Chain, system: StateSpace) -> Chain:
        layout, count = system.layout, system.layout.num_initial
        slabs_key, move_key, states_key = jax.random.split(key, 3)
        (for_slabs,) = uniforms(slabs_key, slab_uniforms(layout, count))
        variances = prior_variances(for_slabs, chain.params, system, count)[:count]
        probability = inclusion_probability(chain, system)
        params = moved_falling(move_key, chain.params, system, variances, probability)
        if layout.num_states:
            params = state_move("fast")(states_key, params, system)
        return chain._replace(params=params)
