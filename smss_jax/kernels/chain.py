"""The state of one chain, and its translation to and from the model's sites."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax.gaussian.loops import compile_whole, dot, total
from smss_jax.kernels.proposal import Proposal, first_proposal
from smss_jax.kernels.schedule import separable_scales
from smss_jax.modelling.arrays import Values, as_float, namespace
from smss_jax.modelling.distributions import rebuild_states
from smss_jax.modelling.problem import Part, Problem
from smss_jax.modelling.unknowns import at_unknowns, constrain, unconstrain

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
    pool_rates: Values
    unknowns: Values
    """The unconstrained parameters of the components' dynamics."""
    proposal: Proposal
    acceptance: Values
    """The share of the last sweep's collapsed proposals that was accepted."""
    iteration: Values
    num_warmup: Values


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


def first_chain(problem: Problem, num_warmup: int) -> Chain:
    """A start in the unrestricted model, in the units of the data. NumPy, so nothing compiles."""
    layout, seen = problem.layout, problem.weights > 0
    initial = problem.fit_certain()
    sigma = 1.0
    if layout.noise:
        residuals = (np.sqrt(problem.weights) * (problem.response - problem.design @ initial))[seen]
        sigma = np.sqrt(np.mean(np.diff(residuals) ** 2) / 2 + problem.floor)

    transition, shocks = problem.dynamics.transition.values, problem.dynamics.shocks.values
    rng = np.random.default_rng(0)
    states = np.zeros((layout.length + 1, layout.num_states))
    for time, push in enumerate(rng.standard_normal((layout.length, shocks.shape[1])) @ shocks.T):
        states[time + 1] = transition @ states[time] + push
    # Each path starts at a few times the size of the noise.
    paths = (problem.loadings * states[1:]) @ problem.scale_map.values
    sizes = np.sqrt(problem.weights @ paths**2 / problem.count)
    scales = 3 * sigma / np.where(sizes > 0, sizes, 1)

    # A wide regression starts empty. With every coefficient varying it would fit the noise, and
    # the slabs, which shrink with sigma, would then give it no reason to drop any.
    included = problem.probability > 0
    wide = layout.block_of[layout.num_initial + separable_scales(layout)[0]]
    for part in layout.parts:
        if part.scale and part.scale.blocks.first in wide:
            for group in filter(None, (part.initial, part.scale)):
                included[group.blocks.at] = problem.probability[group.blocks.at] == 1
    unknowns = np.zeros(layout.num_unknowns)
    return Chain(
        coefficients=np.concatenate([initial, scales]) * included[layout.block_of],
        included=included,
        started=included,
        states=states,
        sigma=np.float64(sigma),
        noise_rate=problem.noise.shape * sigma**2,
        pool_rates=np.full(len(layout.pools), 0.5),
        unknowns=unknowns,
        proposal=first_proposal(np.log(scales), np.log(sigma), unknowns),
        acceptance=np.float64(1),
        iteration=np.int32(0),
        num_warmup=np.int32(num_warmup),
    )


def _path_shape(problem: Problem, part: Part) -> tuple[int, ...]:
    return (problem.layout.length, *[part.shocks.size] * (part.shocks.size > 1))


def parameter_sites(chain: Chain, problem: Problem) -> dict[str, Array]:
    """The sites that have no time axis, held indicators included."""
    layout, sites = problem.layout, constrain(problem, chain.unknowns)[0]
    for group in layout.groups:
        sites[group.site] = chain.coefficients[group.columns.at].reshape(group.shape)
        if group.indicator:
            included = chain.included[group.blocks.at].reshape(group.block_shape)
            sites[group.indicator] = included.astype(int)
    if layout.noise:
        sites[layout.noise] = chain.sigma
    for part in layout.parts:
        if part.start_site:
            sites[part.start_site] = chain.states[0, part.states.at]
    return sites | {name: chain.pool_rates[index] for index, name in enumerate(layout.pools)}


@compile_whole
def path_sites(chain: Chain, problem: Problem) -> tuple[dict[str, Array], dict[str, Array]]:
    """The states and contribution of each component; and the mean and its seasonal part."""
    layout, sites = problem.layout, {}
    effects = {"signal": problem.offset, "seasonal": jnp.zeros(layout.length)}
    initial, scales = split_coefficients(chain, problem)
    fixed = problem.own_design * initial
    varying = problem.own_loadings * problem.scale_map.times(scales) * chain.states[1:]
    stored = problem.readout.times(chain.states[1:].T).T
    for part in layout.parts:
        sites[part.name] = total(varying[:, part.states.at], 1)
        if part.initial:
            sites[part.name] += total(fixed[:, part.initial.columns.at], 1)
        if part.states_site:
            sites[part.states_site] = stored[:, part.shocks.at].reshape(_path_shape(problem, part))
        for effect in ("signal", "seasonal")[: 1 + part.seasonal]:
            effects[effect] += problem.gains[part.name] * sites[part.name]
    return sites, effects


def with_sites(chain: Chain, problem: Problem, values: Mapping[str, Values]) -> Chain:
    """A chain at the given values of some sites. Coefficients that are switched off become zero."""
    layout, xp = problem.layout, namespace(chain, problem, dict(values))
    unknowns = unconstrain(problem, chain.unknowns, values)

    def flat(site: str | None, current: Values) -> Values:
        if site is None or site not in values:
            return current
        if np.size(values[site]) != np.size(current):
            raise ValueError(f"The initial value of '{site}' needs {np.size(current)} elements.")
        return xp.reshape(as_float(values[site]), np.shape(current))

    groups = layout.groups
    included = xp.concatenate([flat(g.indicator, chain.included[g.blocks.at]) for g in groups]) != 0
    included = (included | (problem.probability == 1)) & (problem.probability > 0)
    coefficients = xp.concatenate([flat(g.site, chain.coefficients[g.columns.at]) for g in groups])
    states = []
    for part in layout.parts:
        path = chain.states[:, part.states.at]
        origin, path = flat(part.start_site, path[0]), path[1:]
        if part.states_site in values:
            dynamics = at_unknowns(problem, unknowns).dynamics
            transition = dynamics.transition.values[part.states.at, part.states.at]
            shocks = dynamics.shocks.values[part.states.at, part.shocks.at]
            path = rebuild_states(transition, shocks, origin, flat(part.states_site, path @ shocks))
        states.append(xp.vstack([origin, path]))
    rates = [flat(name, chain.pool_rates[index]) for index, name in enumerate(layout.pools)]
    return chain._replace(
        coefficients=coefficients * included[layout.block_of],
        included=included,
        states=xp.hstack(states),
        sigma=flat(layout.noise, chain.sigma),
        pool_rates=xp.asarray(rates, float),
        unknowns=unknowns,
    )
