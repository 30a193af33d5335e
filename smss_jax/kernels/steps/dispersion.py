"""The shape of the observations' distribution, with any auxiliary variables integrated out."""

import jax.numpy as jnp
from jax import Array
from numpyro.distributions.transforms import biject_to

from smss_jax._jax.loops import compile_whole, total
from smss_jax.kernels.base import Step
from smss_jax.kernels.chain import Chain, current_data, predictor
from smss_jax.kernels.sweep import Update
from smss_jax.ssm.system import Layout, Problem
from smss_jax.ssm.unknowns import constrain_one
from smss_jax.variates.slices import SLICE_UNIFORMS, slice_move
from smss_jax.variates.uniforms import uniforms

_WIDTH = 6.0
"""Of the slice's first interval, on the log scale for a positive site."""


@compile_whole
def draw_dispersion(key: Array, chain: Chain, problem: Problem) -> Chain:
    """Slice sampling on the true likelihood."""
    family, prior, eta = problem.layout.family, problem.shape_prior, predictor(chain, problem)

    def log_density(free: Array) -> Array:
        value, log_prior = constrain_one(prior, free)
        data = current_data(chain._replace(shape=value), problem)
        each = family.log_likelihood(eta, data) + family.log_normaliser(data)
        return log_prior + total(jnp.where(problem.weights > 0, each, 0))

    transform, (uniform,) = biject_to(prior.support), uniforms(key, (SLICE_UNIFORMS,))
    free = slice_move(uniform, log_density, transform.inv(chain.shape), _WIDTH)
    return chain._replace(shape=transform(free))


class Dispersion(Step):
    """Draw a negative binomial's concentration, or the degrees of freedom of a Student t.

    >>> smss.SMSS(counts, steps=[Dispersion, AuxiliaryMixture, CollapsedMove])
    """

    def draws(self, layout: Layout) -> set[str]:
        return {"dispersion"} if layout.shape else set()

    @property
    def update(self) -> Update:
        return draw_dispersion
