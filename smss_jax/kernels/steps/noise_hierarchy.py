"""The noise's hyperparameter, and the noise itself where it is not conjugate."""

import jax.numpy as jnp
from jax import Array

from smss_jax._jax.loops import compile_whole, dot, total
from smss_jax.kernels.base import Step
from smss_jax.kernels.chain import Chain, signal
from smss_jax.kernels.sweep import Update
from smss_jax.ssm.conjugate import prior_variances, slab_uniforms
from smss_jax.ssm.system import Layout, Problem
from smss_jax.variates.gamma import GAMMA_UNIFORMS, log_gamma
from smss_jax.variates.uniforms import log_logistic_density, logistic, uniforms


def _move_variance(
    uniform: Array, variance: Array, shape: Array, rate: Array, decay: Array
) -> Array:
    """Metropolis-Hastings on v^(-shape - 1) exp(-rate / v - decay v), from a fit at the mode."""
    mode = 2 * rate / (shape + jnp.sqrt(shape**2 + 4 * rate * decay))
    spread = 0.6 / jnp.sqrt(rate / mode + decay * mode)

    def log_weight(value: Array) -> Array:
        distance = jnp.log(value / mode)
        target = -shape * distance - rate / value - decay * value
        return target - log_logistic_density(distance / spread)

    proposed = mode * jnp.exp(spread * logistic(uniform[0]))
    accept = jnp.log(uniform[1]) < log_weight(proposed) - log_weight(variance)
    return jnp.where(accept, proposed, variance)


@compile_whole
def draw_noise(key: Array, chain: Chain, problem: Problem) -> Chain:
    """C0 given sigma (2010 paper, section 3.3); then sigma, unless it is conjugate."""
    layout, prior = problem.layout, problem.noise
    extra = () if layout.conjugate else ((GAMMA_UNIFORMS,), slab_uniforms(layout, 0))
    for_rate, *rest = uniforms(key, (GAMMA_UNIFORMS,), *extra)
    rate = prior.rate
    if layout.noise_kind == "hierarchical":
        gamma = jnp.exp(log_gamma(for_rate, prior.hyper_shape + prior.shape))
        rate = gamma / (prior.hyper_rate + chain.sigma**-2)
        chain = chain._replace(noise_rate=rate)
    if layout.conjugate:
        return chain

    for_noise, for_slabs = rest
    scaled = (chain.included[layout.block_of] & layout.per_column("relative")).astype(float)
    distances = (chain.coefficients - problem.prior_mean) ** 2
    squares = dot(scaled, distances / prior_variances(for_slabs, chain, problem, 0))
    squares += dot(problem.weights, (problem.response - signal(chain, problem)) ** 2)
    shape = prior.shape + (problem.count + total(scaled)) / 2
    rate += (squares + problem.floor) / 2
    if layout.noise_kind == "half_normal":
        variance = _move_variance(for_noise, chain.sigma**2, shape, rate, prior.decay)
    else:
        variance = rate * jnp.exp(-log_gamma(for_noise, shape))
    return chain._replace(sigma=jnp.sqrt(variance))


class NoiseHierarchy(Step):
    """Draw the rate C0 of the noise's prior, and sigma where it cannot be integrated out.

    >>> smss.SMSS(model, steps=[NoiseHierarchy, CollapsedMove])
    """

    needs_normal = True

    def draws(self, layout: Layout) -> set[str]:
        parts = {"noise rate"} if layout.noise_kind == "hierarchical" else set()
        return parts | {"noise"} if layout.noise and not layout.conjugate else parts

    @property
    def update(self) -> Update:
        return draw_noise
