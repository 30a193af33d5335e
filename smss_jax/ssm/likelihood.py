"""The likelihood of a system with its states and initial values integrated out."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import Values, compile_whole, namespace
from smss_jax.gaussian.marginal import LinearModel
from smss_jax.model.families.base import Working
from smss_jax.ssm.parameters import Parameters, at_parameters, current_data, split_coefficients
from smss_jax.ssm.system import StateSpace


def centred(system: StateSpace) -> tuple[StateSpace, np.ndarray]:
    """Return the system measured from a fit of its certain initial values, and that fit.

    It keeps Gram matrices free of cancellation, however far the series is from zero.
    """
    fit = system.fit_certain()
    return measured_from(system, fit), fit


def measured_from(system: StateSpace, coefficients: Values) -> StateSpace:
    """Return the system measured from these values of its certain initial values.

    Those of any draw serve as well as a fit, and need no factorisation.
    """
    layout, xp = system.layout, namespace(system, coefficients)
    origin = coefficients[: layout.num_initial] * system.certain
    shift = system.matrices.design @ origin
    mean = system.priors.mean - xp.pad(origin, (0, layout.num_scales))
    response = (system.data.response - shift) * system.seen
    moved = system.with_data(offset=system.data.offset + shift, response=response)
    return moved.with_priors(mean=mean)


def linear(
    params: Parameters, system: StateSpace, variances: Array, working: Working | None = None
) -> LinearModel:
    """Return the linear Gaussian model of the states and the initial values, given the rest.

    The system must be `at_parameters`. `variances` are the initial values' prior variances at sigma
    = 1, and `working` are pseudo-observations of the predictor, if the data is not normal.
    """
    layout, count = system.layout, system.layout.num_initial
    response, weights = system.data.response, system.data.weights / params.sigma**2
    if working is not None:
        weights = jnp.where(system.seen, working.weights, 0)
        response = jnp.where(weights > 0, working.response - system.data.offset, 0)
    units = jnp.where(layout.per_column("relative")[:count], params.sigma**2, 1)
    return LinearModel(
        system.matrices.dynamics,
        system.matrices.scaled(split_coefficients(params, system)[1]),
        weights,
        system.matrices.design,
        response,
        system.priors.mean[:count],
        jnp.where(layout.traits.improper[:count], 0, 1 / (units * variances)),
        params.included[layout.block_of[:count]],
    )


@compile_whole
def _log_volume(model: LinearModel) -> Array:
    """Return a model's log marginal likelihood, but for the normal densities' constants."""
    return model.marginal().log_volume


def log_constants(params: Parameters, system: StateSpace) -> Array:
    """Return the terms of the log likelihood that do not involve the predictor."""
    family, data = system.layout.family, current_data(params, system)
    rounding = system.data.floor / (2 * params.sigma**2) if system.layout.noise else 0
    each = family.log_normaliser(data) + family.log_constant(data)
    return each.sum(where=system.seen) - rounding


def log_marginal_likelihood(params: Parameters, system: StateSpace, variances: Array) -> Array:
    """Return log p(y | indicators, scales, sigma, dynamics, volatility) for normal observations.

    The states and the initial values in `params` play no part. `variances` are the prior variances
    of the initial values at sigma = 1, and a flat prior counts with density 1.
    """
    system = at_parameters(system, params)
    return _log_volume(linear(params, system, variances)) + log_constants(params, system)
