"""The dispersion of the observations' distribution, with any auxiliary variables integrated out."""

import jax.numpy as jnp
from jax import Array
from numpyro.distributions.transforms import biject_to

from smss_jax._jax import compile_whole, fusible
from smss_jax.kernels.step import Step
from smss_jax.ssm import Layout, StateSpace
from smss_jax.ssm.parameters import Parameters, current_data, predictor
from smss_jax.ssm.unknowns import constrain_one
from smss_jax.variates.slices import SLICE_UNIFORMS, slice_move
from smss_jax.variates.uniforms import uniforms

_WIDTH = 6.0
"""The width of the slice's first interval, on the log scale for a positive site."""


@compile_whole
def draw_dispersion(key: Array, params: Parameters, system: StateSpace) -> Parameters:
    """Draw the dispersion by slice sampling on the true likelihood."""
    family, prior, eta = system.layout.family, system.priors.dispersion, predictor(params, system)

    def log_density(free: Array) -> Array:
        value, log_prior = constrain_one(prior, free)
        data = current_data(params._replace(dispersion=value), system)
        each = family.log_likelihood(eta, data) + family.log_normaliser(data)
        return log_prior + fusible.sum(jnp.where(system.seen, each, 0))

    transform, (uniform,) = biject_to(prior.support), uniforms(key, (SLICE_UNIFORMS,))
    free = slice_move(uniform, log_density, transform.inv(params.dispersion), _WIDTH)
    return params._replace(dispersion=transform(free))


class Dispersion(Step):
    """Draw a negative binomial's concentration, or the degrees of freedom of a Student t.

    Args:
        model: A NumPyro model, needed only to run the step on its own.

    Examples:
        >>> from smss_jax import kernels
        >>> def model(y):
        ...     eta = smss.level("level", len(y), initial=smss.Flat(), scale=smss.SpikeSlab(0.1))
        ...     size = numpyro.sample("size", dist.Exponential(0.1))
        ...     numpyro.sample("y", dist.NegativeBinomial2(jnp.exp(eta), size), obs=y)
        >>> steps = [kernels.Dispersion(), kernels.AuxiliaryMixture(), kernels.CollapsedMove()]
        >>> kernel = smss.SMSS(model, steps=steps)
    """

    def draws(self, layout: Layout) -> set[str]:
        return {"dispersion"} if layout.dispersion else set()

    move = staticmethod(draw_dispersion)
