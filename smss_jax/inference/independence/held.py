"""What a sweep holds while it walks through its proposals, and moves before that.

Falling blocks have many columns, which would make each proposal many times dearer. Given their
values, the rest is a small system. They then move given the scales, by one wide Kalman pass.
Outliers are too many to integrate out, and move by one scan.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import compile_whole, put
from smss_jax.gaussian.regression import solve
from smss_jax.inference.independence.columns import columns_of
from smss_jax.inference.independence.transition import Position
from smss_jax.kernels.falling_moves import moved_falling
from smss_jax.kernels.outlier_scan import redrawn_outliers
from smss_jax.kernels.outlier_variances import as_variances, with_new_effects
from smss_jax.ssm import Layout, Parameters, StateSpace, at_parameters
from smss_jax.ssm.falling import given_falling, narrow_parameters, narrow_system
from smss_jax.ssm.likelihood import linear, measured_from
from smss_jax.ssm.parameters import given_outliers, split_coefficients
from smss_jax.variates.uniforms import normal, uniforms


def holds(layout: Layout) -> bool:
    """Say whether a model has anything to hold."""
    return bool(layout.traits.falls.any() or layout.outliers)


def narrowed(position: Position, layout: Layout) -> Position:
    """Return a position, or several, as one of the system `given_held`."""
    return position._replace(params=narrow_parameters(position.params, layout))


def initial_variances(system: StateSpace, position: Position) -> Array:
    """Return the prior variances of all initial values at sigma = 1, given their latent ones."""
    layout, columns = system.layout, columns_of(system.layout)
    variances = system.priors.scale[: layout.num_initial] ** 2
    if len(columns.latent_blocks):
        # The latent variance of a block that is out comes from a pseudo-prior, and may overflow.
        logs = jnp.where(position.params.included[columns.latent_blocks], position.latent, 0)
        by_block = put(jnp.zeros(len(columns.firsts)), columns.latent_blocks, logs)
        variances *= jnp.exp(by_block)[layout.block_of[: layout.num_initial]]
    return (
        put(variances, columns.chained, position.variances) if len(columns.chained) else variances
    )


def given_held(system: StateSpace, params: Parameters) -> StateSpace:
    """Return the system that is left given what is held."""
    return given_falling(given_outliers(system, params), params)


@compile_whole
def _drawn_initial(key: Array, params: Parameters, system: StateSpace, variances: Array) -> Array:
    """Draw the initial values of a model in which none fall, with the states integrated out."""
    origin = split_coefficients(params, system)[0] * system.certain
    model = linear(params, measured_from(system, origin), variances)
    return origin + solve(model.marginal().rows, model.active, normal(*uniforms(key, origin.shape)))


def _moved_initial(system: StateSpace, position: Position, key: Array) -> Parameters:
    """Move any falling blocks, and draw all initial values with outlying values integrated out."""
    layout, params, keys = system.layout, position.params, jax.random.split(key, 3)
    others = np.flatnonzero(~layout.traits.falls[: layout.num_initial])
    latent = initial_variances(narrow_system(system), narrowed(position, layout))
    variances, sizes = jnp.ones(layout.num_initial).at[others].set(latent), None
    if layout.has_outlying_values:
        system, sizes = as_variances(keys[1], params, system)
    if layout.traits.falls.any():
        params = moved_falling(keys[0], params, system, variances, system.priors.probability)
    else:
        initial = _drawn_initial(keys[0], params, system, variances)
        params = params._replace(coefficients=params.coefficients.at[others].set(initial))
    return params if sizes is None else with_new_effects(keys[2], params, system, sizes)


def moved_held(system: StateSpace, position: Position, key: Array) -> Position:
    """Move what is held, given the scales, sigma and any events."""
    layout, params, keys = system.layout, position.params, jax.random.split(key)
    system = at_parameters(system, params)
    if layout.num_initial:
        params = _moved_initial(system, position, keys[0])
    if layout.outliers:
        params = redrawn_outliers(keys[1], params, given_outliers(system, params))
    return position._replace(params=params)
