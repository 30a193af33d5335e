"""The state of one chain, for one linear predictor."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax.gaussian.loops import dot, total
from smss_jax.kernels.approximation import Approximation, first_approximation
from smss_jax.kernels.proposal import Proposal, first_proposal
from smss_jax.kernels.schedule import separable_scales
from smss_jax.modelling.arrays import Values
from smss_jax.modelling.families.base import Data
from smss_jax.modelling.problem import Problem
from smss_jax.modelling.unknowns import shape_start

T = TypeVar("T")

UNRESTRICTED_SWEEPS = 1000
"""The paper's number of sweeps before selection begins; at most a quarter of the warm-up."""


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


def predictor(chain: Chain, problem: Problem) -> Array:
    """The linear predictor."""
    return problem.offset + signal(chain, problem)


def current_data(chain: Chain, problem: Problem) -> Data:
    """The data at the chain's noise and shape."""
    (values, size, shape), site = problem.data, problem.layout.shape
    return Data(values, size * chain.sigma, shape * chain.shape ** site[1] if site else shape)


def first_chain(problem: Problem, num_warmup: int) -> Chain:
    """A start in the unrestricted model, in the units of the data. NumPy, so nothing compiles."""
    layout, seen = problem.layout, problem.weights > 0
    initial = problem.fit_certain()
    residuals = (np.sqrt(problem.weights) * (problem.response - problem.design @ initial))[seen]
    roughness = np.sqrt(
        np.sum(np.diff(residuals) ** 2) / max(2 * seen.sum() - 2, 1) + problem.floor
    )
    sigma = roughness if layout.noise else 1.0

    transition, shocks = problem.dynamics.transition.values, problem.dynamics.shocks.values
    rng = np.random.default_rng(0)
    states = np.zeros((layout.length + 1, layout.num_states))
    for time, push in enumerate(rng.standard_normal((layout.length, shocks.shape[1])) @ shocks.T):
        states[time + 1] = transition @ states[time] + push
    # Each path starts at a few times the size of the noise, or at that size behind a link.
    paths = (problem.loadings * states[1:]) @ problem.scale_map.values
    sizes = np.sqrt(problem.weights @ paths**2 / problem.count)
    size = max(roughness, 1.0) if layout.family.corrected else 3 * sigma
    scales = size / np.where(sizes > 0, sizes, 1)

    # A wide regression starts empty. With every coefficient varying it would fit the noise, and
    # the slabs, which shrink with sigma, would then give it no reason to drop any.
    included = problem.probability > 0
    wide = layout.block_of[layout.num_initial + separable_scales(layout)[0]]
    for part in layout.parts:
        if part.scale and part.scale.blocks.first in wide:
            for group in filter(None, (part.initial, part.scale)):
                included[group.blocks.at] = problem.probability[group.blocks.at] == 1
    unknowns, guess = (
        np.zeros(layout.num_unknowns),
        np.asarray(layout.family.guess(problem.data)[0]),
    )
    return Chain(
        coefficients=np.concatenate([initial, scales]) * included[layout.block_of],
        included=included,
        started=included,
        states=states,
        sigma=np.float64(sigma),
        noise_rate=problem.noise.shape * sigma**2,
        shape=shape_start(problem.shape_prior) if layout.shape else np.float64(1),
        pool_rates=np.full(len(layout.pools), 0.5),
        unknowns=unknowns,
        proposal=first_proposal(np.log(scales), np.log(sigma), unknowns),
        acceptance=np.float64(1),
        approximation=first_approximation(guess if layout.family.corrected else guess[:0]),
        correction=np.float64(1),
        iteration=np.int32(0),
        num_warmup=np.int32(num_warmup),
    )
