"""Outlying values as noise of a larger variance, for a move that integrates their effects out.

A peak that recurs is either part of a pattern or a few outliers. Given the outliers' effects the
pattern could not take it over, so a move of the initial values holds only their classes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax.kernels.outlier_scan import drawn_classes
from smss_jax.kernels.steps.ffbs import state_move
from smss_jax.ssm import Layout, Parameters, StateSpace
from smss_jax.ssm.parameters import shifted, signal
from smss_jax.variates.uniforms import normal, uniforms


def _number(layout: Layout) -> int:
    """Return the position of the outlying values among the components of outliers."""
    return [part.spell for part in layout.outliers].index("value")


def as_variances(key: Array, params: Parameters, system: StateSpace) -> tuple[StateSpace, Array]:
    """Draw the class of each outlying value, for a system `at_parameters`.

    Returns the system that has them in its noise and not in its offset, and each time's size.
    """
    number = _number(system.layout)
    effects, gain = params.outliers.effects[number], system.outlier_gains[number]
    sizes, (uniform,) = system.priors.outliers[number].sizes, uniforms(key, effects.shape)
    ranks, shares = np.ones(len(effects)), params.outliers.shares[number]
    sizes = sizes @ drawn_classes(uniform, effects[:, None], ranks, sizes, shares)
    weights = system.data.weights / (1 + system.data.weights * (gain * sizes / params.sigma) ** 2)
    return shifted(system, -gain * effects).with_data(weights=weights), sizes


def with_new_effects(
    key: Array, params: Parameters, widened: StateSpace, sizes: Array
) -> Parameters:
    """Draw the effects again, given the initial values and what `as_variances` returned."""
    number, (states_key, effects_key) = _number(widened.layout), jax.random.split(key)
    states = jnp.zeros((widened.layout.length + 1, 0))
    if widened.layout.num_states:
        states = state_move("fast")(states_key, params, widened).states
    residuals = widened.data.response - signal(params._replace(states=states), widened)
    # Each effect is a regression on its residual, of whose variance it makes up this share.
    pull = widened.outlier_gains[number] * sizes**2 * widened.data.weights / params.sigma**2
    share, (uniform,) = pull * widened.outlier_gains[number], uniforms(effects_key, sizes.shape)
    effects = pull * residuals + sizes * jnp.sqrt(jnp.maximum(1 - share, 0)) * normal(uniform)
    draw = params.outliers
    return params._replace(outliers=draw._replace(effects=draw.effects.at[number].set(effects)))
