"""One-step predictive densities by the conditionally optimal Kalman mixture (2019 paper, (22))."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import compile_whole
from smss_jax.gaussian.filtering import kalman_filter
from smss_jax.ssm import StateSpace
from smss_jax.ssm.parameters import Parameters, at_parameters, split_coefficients


@compile_whole
def log_predictive(params: Parameters, system: StateSpace, time: Array) -> Array:
    """Return the log density of the value at `time`, given the past and the parameters.

    Parameters that were drawn without that value hold a forecast of its volatility.
    """
    system = at_parameters(system, params)
    initial, scales = split_coefficients(params, system)
    filtered = kalman_filter(
        system.matrices.dynamics,
        system.matrices.scaled(scales),
        system.data.weights / params.sigma**2,
        system.residuals(initial)[:, None],
    )
    precision, error = filtered.precisions[time], filtered.errors[time, 0]
    return (jnp.log(precision / (2 * np.pi)) - precision * error**2) / 2
