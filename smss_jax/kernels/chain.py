"""The state of one chain, for one linear predictor."""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from smss_jax._jax.arrays import Values
from smss_jax._jax.loops import dot, total
from smss_jax.gaussian.marginal import Linear
from smss_jax.kernels.approximation import Approximation
from smss_jax.kernels.proposal import Pair, Proposal
from smss_jax.model.families.base import Data, Working
from smss_jax.ssm.system import Problem
from smss_jax.ssm.unknowns import at_hypers, at_unknowns

T = TypeVar("T")

UNRESTRICTED_SWEEPS = 1000
"""The paper's number of sweeps before selection begins; at most a quarter of the warm-up."""


class VolatilityState(NamedTuple):
    """The standard path at times 0 to T, and the moments of the persistence and the scale."""

    path: Values
    tuning: Pair


class Chain(NamedTuple):
    """Everything that the steps draw, in the order of a `Problem`."""

    coefficients: Values
    included: Values
    """For each block."""
    started: Values
    """The blocks that were in at the start, which stay in for the first part of warm-up."""
    states: Values
    """At times 0 to T."""
    sigma: Values
    noise_rate: Values
    """C0."""
    shape: Values
    """The site behind the family's shape."""
    pool_rates: Values
    unknowns: Values
    """The unconstrained parameters of the components' dynamics."""
    hypers: Values
    """Likewise their hyperparameters."""
    volatility: VolatilityState
    proposal: Proposal
    acceptance: Values
    """The share of the last sweep's collapsed proposals that was accepted."""
    approximation: Approximation
    correction: Values
    """The probability with which the true likelihood accepted the last sweep's steps."""
    iteration: Values
    num_warmup: Values


def choose(first: Array, one: T, other: T) -> T:
    """One of two trees of arrays."""
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), one, other)


def acceptance(log_ratio: Array) -> Array:
    """The probability of a Metropolis-Hastings ratio. NaN is refused."""
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))


def is_unrestricted(chain: Chain) -> Array:
    """Whether the chain is in the first part of warm-up, where nothing is dropped."""
    return chain.iteration < jnp.minimum(UNRESTRICTED_SWEEPS, chain.num_warmup // 4)


def inclusion_probability(chain: Chain, problem: Problem) -> Array:
    """The prior probability of each block in this sweep."""
    pool_of, probability = problem.layout.pool_of, problem.probability
    if problem.layout.pools:
        pooled = (pool_of >= 0) & ~problem.layout.per_block("held")
        probability = jnp.where(pooled, chain.pool_rates[pool_of], probability)
    return jnp.where(is_unrestricted(chain) & chain.started, 1.0, probability)


def split_coefficients(chain: Chain, problem: Problem) -> list[Array]:
    """The initial values and the scales."""
    return jnp.split(chain.coefficients, [problem.layout.num_initial])


def signal(chain: Chain, problem: Problem) -> Array:
    """The mean of the response."""
    initial, scales = split_coefficients(chain, problem)
    varying = problem.loadings * problem.scale_map.times(scales) * chain.states[1:]
    return dot(initial, problem.design.T) + total(varying, 1)


def pushes(chain: Chain, problem: Problem) -> Array:
    """The shocks u_t behind the states."""
    expected = problem.dynamics.transition.each_times(chain.states[:-1])
    return problem.readout.each_times(chain.states[1:] - expected)


def predictor(chain: Chain, problem: Problem) -> Array:
    """The linear predictor."""
    return problem.offset + signal(chain, problem)


def log_variances(chain: Chain, problem: Problem) -> Array:
    """The h_t of a volatility, for a problem `at_chain`."""
    settings = problem.volatility_settings
    return settings["mean"] + settings["scale"] * chain.volatility.path[1:]


def linear(
    chain: Chain, problem: Problem, variances: Array, working: Working | None = None
) -> Linear:
    """For a problem `at_chain`, with its initial values' prior variances at sigma = 1.

    `working` are pseudo-observations of the predictor, if the data is not normal.
    """
    layout, count = problem.layout, problem.layout.num_initial
    response, weights = problem.response, problem.weights / chain.sigma**2
    if working is not None:
        weights = jnp.where(problem.weights > 0, working.weights, 0)
        response = jnp.where(weights > 0, working.response - problem.offset, 0)
    units = jnp.where(layout.per_column("relative")[:count], chain.sigma**2, 1)
    return Linear(
        problem.dynamics,
        problem.loadings * problem.scale_map.times(split_coefficients(chain, problem)[1]),
        weights,
        problem.design,
        response,
        problem.prior_mean[:count],
        jnp.where(layout.improper[:count], 0, 1 / (units * variances)),
        chain.included[layout.block_of[:count]],
    )


def at_chain(problem: Problem, chain: Chain) -> Problem:
    """The problem at the chain's dynamics, hyperparameters and volatility."""
    problem = at_hypers(at_unknowns(problem, chain.unknowns), chain.hypers)
    if not problem.layout.volatility:
        return problem
    return replace(
        problem, weights=problem.steady_weights * jnp.exp(-log_variances(chain, problem))
    )


def noise_level(chain: Chain, problem: Problem) -> Array:
    """Sigma, or the path of a volatility."""
    return jnp.exp(log_variances(chain, problem) / 2) if problem.layout.volatility else chain.sigma


def current_data(chain: Chain, problem: Problem) -> Data:
    """The data at the chain's noise and shape."""
    (values, size, shape), site = problem.data, problem.layout.shape
    return Data(
        values,
        size * noise_level(chain, problem),
        shape * chain.shape ** site[1] if site else shape,
    )
