"""Translate between a chain and the model's sites."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax.arrays import Values, as_float, namespace
from smss_jax._jax.loops import compile_whole, total
from smss_jax.kernels.chain import (
    Chain,
    at_chain,
    current_data,
    noise_level,
    pushes,
    split_coefficients,
)
from smss_jax.model.distributions import rebuild_states, run_states
from smss_jax.ssm.system import Part, Problem
from smss_jax.ssm.unknowns import at_unknowns, constrain, unconstrain
from smss_jax.tracing.reader import extract
from smss_jax.tracing.recording import Call


def _path_shape(problem: Problem, part: Part) -> tuple[int, ...]:
    return (problem.layout.length, *[part.shocks.size] * (part.shocks.size > 1))


def parameter_sites(chain: Chain, problem: Problem) -> dict[str, Array]:
    """The sites that have no time axis, held indicators included."""
    layout, sites = problem.layout, constrain(problem, chain.unknowns)[0]
    sites |= constrain(problem, chain.hypers, hypers=True)[0]
    for group in layout.groups:
        coefficients = chain.coefficients
        if group.kind == "known":  # Exactly, and not as the moves round it.
            coefficients = problem.prior_scale * chain.included[layout.block_of]
        sites[group.site] = coefficients[group.columns.at].reshape(group.shape)
        if group.indicator:
            included = chain.included[group.blocks.at].reshape(group.block_shape)
            sites[group.indicator] = included.astype(int)
    if layout.noise:
        sites[layout.noise] = chain.sigma
    if layout.shape:
        sites[layout.shape[0]] = chain.shape
    for part in layout.parts:
        if part.start_site:
            own = chain.volatility.path[:1] if part.volatility else chain.states[0, part.states.at]
            sites[part.start_site] = own
    return sites | {name: chain.pool_rates[index] for index, name in enumerate(layout.pools)}


@compile_whole
def path_sites(chain: Chain, problem: Problem) -> tuple[dict[str, Array], dict[str, Array]]:
    """The states and contribution of each component; and the predictor and its seasonal part."""
    layout, sites = problem.layout, {}
    effects = {"signal": problem.offset, "seasonal": jnp.zeros(layout.length)}
    initial, scales = split_coefficients(chain, problem)
    fixed = problem.own_design * initial
    varying = problem.own_loadings * problem.scale_map.times(scales) * chain.states[1:]
    stored = problem.readout.each_times(chain.states[1:])
    for part, gain in zip(layout.parts, problem.gains, strict=True):
        if part.volatility and part.states_site:
            sites[part.name] = noise_level(chain, problem)
            sites[part.states_site] = chain.volatility.path[1:]
            continue
        sites[part.name] = total(varying[:, part.states.at], 1)
        if part.initial:
            sites[part.name] += total(fixed[:, part.initial.columns.at], 1)
        if part.states_site:
            own = pushes(chain, problem) if part.stores_shocks else stored
            sites[part.states_site] = own[:, part.shocks.at].reshape(_path_shape(problem, part))
        for effect in ("signal", "seasonal")[: 1 + part.seasonal]:
            effects[effect] += gain * sites[part.name]
    return sites, effects | layout.family.diagnostics(
        effects["signal"], current_data(chain, problem)
    )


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

    def joined(arrays: list[Values]) -> Values:
        return xp.concatenate([np.zeros(0), *arrays])

    groups, volatility = layout.groups, chain.volatility
    included = joined([flat(g.indicator, chain.included[g.blocks.at]) for g in groups]) != 0
    included = (included | (problem.probability == 1)) & (problem.probability > 0)
    coefficients = joined([flat(g.site, chain.coefficients[g.columns.at]) for g in groups])
    states = []
    for part in layout.parts:
        path = chain.states[:, part.states.at]
        if part.volatility:
            own = [
                flat(part.start_site, volatility.path[:1]),
                flat(part.states_site, volatility.path[1:]),
            ]
            volatility = volatility._replace(path=joined(own))
            states.append(path)
            continue
        origin, path = flat(part.start_site, path[0]), path[1:]
        if part.states_site in values:
            dynamics = at_unknowns(problem, unknowns).dynamics
            transition = dynamics.transition.values[..., part.states.at, part.states.at]
            shocks = dynamics.shocks.values[..., part.states.at, part.shocks.at]
            rebuild = run_states if part.stores_shocks else rebuild_states
            stored = flat(part.states_site, np.zeros((layout.length, part.shocks.size)))
            path = rebuild(transition, shocks, origin, stored)
        states.append(xp.vstack([origin, path]))
    rates = [flat(name, chain.pool_rates[index]) for index, name in enumerate(layout.pools)]
    return chain._replace(
        coefficients=coefficients * included[layout.block_of],
        included=included,
        states=xp.hstack(states),
        sigma=flat(layout.noise, chain.sigma),
        shape=flat(layout.shape[0] if layout.shape else None, chain.shape),
        pool_rates=xp.asarray(rates, float),
        unknowns=unknowns,
        hypers=unconstrain(problem, chain.hypers, values, hypers=True),
        volatility=volatility,
    )


def at_draw(
    chain: Chain, problem: Problem, call: Call | None, values: Mapping[str, Values]
) -> tuple[Chain, Problem]:
    """The chain and the problem at one draw of all sites. Only foreign sites need the `call`."""
    if call and problem.layout.foreign:
        problem = extract(problem.layout, call, {k: values[k] for k in problem.layout.foreign})
    chain = with_sites(chain, problem, values)
    return chain, at_chain(problem, chain)
