"""Change the size of a shared path and of all its loadings at once (Liu and Sabatti, 2000)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import fusible
from smss_jax.kernels.chain import Chain
from smss_jax.kernels.panel.chains import PanelChain
from smss_jax.ssm import StateSpace, at_parameters
from smss_jax.ssm.densities import log_scale_prior
from smss_jax.ssm.panel import Panel
from smss_jax.ssm.parameters import normal_counts, path_squares
from smss_jax.variates.slices import SLICE_UNIFORMS, slice_move
from smss_jax.variates.uniforms import uniforms


def rescale(source: int, key: Array, chain: PanelChain, panel: Panel) -> PanelChain:
    """Multiply all loadings on a shared component by a factor, and divide its path by that.

    The data fix the products so closely that neither could change much by itself.
    """
    params = chain.shared[source].params
    system = at_parameters(panel.shared[source].system, params)
    layout, links = system.layout, panel.links_to(source)
    initial = params.coefficients[: layout.num_initial] / system.priors.scale[: layout.num_initial]
    squares, count = (initial**2).sum(), layout.num_initial
    if layout.num_states:
        squares, count = squares + path_squares(params, system)[0], count + normal_counts(layout)[0]
    columns = [panel.cohorts[k].column(panel.cohorts[k].links[link]) for k, link in links]

    def log_prior(column: int, log_factor: Array, own: Chain, system: StateSpace) -> Array:
        size = jnp.abs(own.params.coefficients[column : column + 1])
        logs, system = jnp.log(size) + log_factor, at_parameters(system, own.params)
        density = log_scale_prior(system, np.array([column]), logs, jnp.log(own.params.sigma))
        return jnp.where(size > 0, density, 0)[0]

    def draw(key: Array, squares: Array, each: list[tuple[Chain, StateSpace]]) -> Array:
        def log_density(log_factor: Array) -> Array:
            density = -count * log_factor - squares * jnp.exp(-2 * log_factor) / 2
            for column, own in zip(columns, each, strict=True):
                found = jax.vmap(log_prior, (None, None, 0, 0))(column, log_factor, *own)
                density += fusible.sum(found)
            return density

        (uniform,) = uniforms(key, (SLICE_UNIFORMS,))
        return jnp.exp(slice_move(uniform, log_density, jnp.zeros(()), 6 / np.sqrt(count)))

    each = [(chain.series[number], panel.cohorts[number].system) for number, _ in links]
    factor = draw(key, squares, each)
    for (number, _), column in zip(links, columns, strict=True):
        own = chain.series[number].params
        moved = own.coefficients.at[:, column].multiply(factor)
        chain = chain.with_series(number, own._replace(coefficients=moved))
    coefficients = params.coefficients.at[: layout.num_initial].divide(factor)
    params = params._replace(coefficients=coefficients, states=params.states / factor)
    return chain.with_shared(source, params)
