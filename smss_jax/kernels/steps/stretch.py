"""Stretch the whole linear predictor, on the true likelihood.

Long runs of one outcome fix where the predictor changes sign, but hardly how far it swings. No
normal approximation follows it along that ridge.
"""

import jax.numpy as jnp
from jax import Array

from smss_jax._jax import compile_whole, fusible
from smss_jax.kernels.step import Step
from smss_jax.ssm import Layout, StateSpace
from smss_jax.ssm.densities import prior_variances, slab_uniforms
from smss_jax.ssm.parameters import Parameters, current_data, signal
from smss_jax.variates.slices import SLICE_UNIFORMS, slice_move
from smss_jax.variates.uniforms import uniforms

_WIDTH = 1.5


@compile_whole
def stretch(key: Array, params: Parameters, system: StateSpace) -> Parameters:
    """Multiply all coefficients by a factor drawn from its conditional (Liu and Sabatti 2000)."""
    layout, data, path = system.layout, current_data(params, system), signal(params, system)
    for_slice, for_slabs = uniforms(key, (SLICE_UNIFORMS,), slab_uniforms(layout))
    included = params.included[layout.block_of]
    precisions = (included & ~layout.traits.improper) / prior_variances(for_slabs, params, system)

    def log_density(log_factor: Array) -> Array:
        factor = jnp.exp(log_factor)
        fits = layout.family.log_likelihood(system.data.offset + factor * path, data)
        squares = precisions * (factor * params.coefficients - system.priors.mean) ** 2
        fit = fusible.sum(jnp.where(system.seen, fits, 0))
        return fit + fusible.sum(included * log_factor - squares / 2)

    factor = jnp.exp(slice_move(for_slice, log_density, jnp.zeros(()), _WIDTH))
    return params._replace(coefficients=factor * params.coefficients)


class Stretch(Step):
    """Rescale all initial values and scales together, for counts and proportions.

    Args:
        model: A NumPyro model, needed only to run the step on its own.

    Examples:
        >>> from smss_jax import kernels
        >>> def model(y):
        ...     eta = smss.level("level", len(y), initial=smss.Flat(), scale=smss.SpikeSlab(0.1))
        ...     numpyro.sample("y", dist.Poisson(jnp.exp(eta)), obs=y)
        >>> steps = [kernels.AuxiliaryMixture(), kernels.CollapsedMove(), kernels.Stretch()]
        >>> kernel = smss.SMSS(model, steps=steps)
    """

    def draws(self, layout: Layout) -> set[str]:
        normal = not (layout.fractional or layout.traits.holds_at_zero.any())
        return {"amplitude"} if layout.family.corrected and normal else set()

    move = staticmethod(stretch)
