"""One-step predictive densities by the conditionally optimal Kalman mixture (2019 paper, (22))."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax.arrays import as_float
from smss_jax._jax.loops import compile_whole, dot
from smss_jax.gaussian.filtering import kalman_filter
from smss_jax.kernels.chain import Chain, at_chain, split_coefficients
from smss_jax.ssm.system import Problem


def before(problem: Problem, time: int) -> Problem:
    """The same problem with gaps from `time` on, so that it needs no new compilation."""
    past = np.arange(problem.layout.length) < time
    weights = problem.weights * past
    count = as_float((weights > 0).sum())
    return replace(
        problem,
        response=problem.response * past,
        weights=weights,
        steady_weights=weights,
        count=count,
    )


@compile_whole
def log_predictive(chain: Chain, problem: Problem, time: Array) -> Array:
    """The density of the value at `time` given the past and the chain's parameters.

    A chain that has not seen that value holds a forecast of its volatility.
    """
    problem = at_chain(problem, chain)
    initial, scales = split_coefficients(chain, problem)
    filtered = kalman_filter(
        problem.dynamics,
        problem.loadings * problem.scale_map.times(scales),
        problem.weights / chain.sigma**2,
        (problem.response - dot(initial, problem.design.T))[:, None],
    )
    precision, error = filtered.precisions[time], filtered.errors[time, 0]
    return (jnp.log(precision / (2 * np.pi)) - precision * error**2) / 2
