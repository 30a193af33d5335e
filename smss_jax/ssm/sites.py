"""Translate between a system's `Parameters` and the model's sites."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import Values, as_float, compile_whole, dot, fusible, namespace
from smss_jax.gaussian.recursion import run_states
from smss_jax.model.distributions import rebuild_states
from smss_jax.model.priors.events import candidates_of, places_of
from smss_jax.model.priors.outliers import OutlierSites
from smss_jax.ssm.layout import Layout, Part
from smss_jax.ssm.parameters import (
    Events,
    OutlierDraw,
    Parameters,
    current_data,
    innovations,
    noise_level,
    split_coefficients,
)
from smss_jax.ssm.system import StateSpace
from smss_jax.ssm.unknowns import at_unknowns, constrain, unconstrain


def _path_shape(system: StateSpace, part: Part) -> tuple[int, ...]:
    """Return the shape of the site of a component's states."""
    return (system.layout.length, *[part.shocks.size] * (part.shocks.size > 1))


def parameter_sites(params: Parameters, system: StateSpace) -> dict[str, Array]:
    """Return the values of all sites but the states, held indicators included."""
    layout, sites = system.layout, constrain(system, params.unknowns)[0]
    sites |= constrain(system, params.hypers, hypers=True)[0]
    for group in layout.groups:
        coefficients = params.coefficients
        if group.traits.known:  # Exactly, and not as the moves round it.
            coefficients = system.priors.scale * params.included[layout.block_of]
        sites[group.site] = coefficients[group.columns.at].reshape(group.shape)
        if group.indicator:
            included = params.included[group.blocks.at].reshape(group.block_shape)
            sites[group.indicator] = included.astype(int)
    if layout.noise:
        sites[layout.noise] = params.sigma
    if layout.dispersion:
        sites[layout.dispersion[0]] = params.dispersion
    for part in layout.parts:
        if part.start_site:
            own = params.volatility[:1] if part.volatility else params.states[0, part.states.at]
            sites[part.start_site] = own
    if breaks := layout.breaks:
        places = places_of(params.events.candidates, len(breaks.event_kinds))
        values = params.events.count, places, params.events.sizes
        sites |= zip(breaks.event_sites, values, strict=True)
    for number, part in enumerate(layout.outliers):
        present, *rest = (values[number] for values in params.outliers)
        sites |= zip(OutlierSites.of(part.name), (present.astype(int), *rest), strict=True)
    return sites | {name: params.pool_rates[index] for index, name in enumerate(layout.pools)}


def _event_paths(events: Events, system: StateSpace, part: Part) -> tuple[Array, Array]:
    """Return the contribution of the events, and that of those which change the seasonal."""
    shapes = system.matrices.events._replace(regressors=system.matrices.own_events)
    each = events.sizes[:, None] * shapes.columns(events.candidates)
    seasonal = jnp.asarray(np.equal(part.event_kinds, "seasonal"), float)
    return fusible.sum(each), dot(seasonal[events.candidates % len(seasonal)], each)


@compile_whole
def path_sites(params: Parameters, system: StateSpace) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return each component's states and contribution, and the predictor and its seasonal part."""
    layout, sites = system.layout, {}
    effects = {"signal": system.data.offset, "seasonal": jnp.zeros(layout.length)}
    initial, scales = split_coefficients(params, system)
    fixed = system.matrices.own_design * initial
    loadings = system.matrices.own_loadings * system.matrices.scale_map.times(scales)
    varying = loadings * params.states[1:]
    stored = system.matrices.readout.each_times(params.states[1:])
    for part, gain in zip(layout.parts, system.matrices.gains, strict=True):
        if part.volatility and part.states_site:
            sites[part.name] = noise_level(params, system)
            sites[part.states_site] = params.volatility[1:]
            continue
        if part.event_kinds:
            # The offset holds their effect already.
            sites[part.name], seasonal = _event_paths(params.events, system, part)
            effects["seasonal"] += gain * seasonal
            continue
        if part.spell:
            # It holds these too.
            sites[part.name] = params.outliers.effects[layout.outliers.index(part)]
            continue
        sites[part.name] = fusible.sum(varying[:, part.states.at], 1)
        if part.initial:
            sites[part.name] += fusible.sum(fixed[:, part.initial.columns.at], 1)
        if part.states_site:
            own = innovations(params, system) if part.stores_innovations else stored
            sites[part.states_site] = own[:, part.shocks.at].reshape(_path_shape(system, part))
        for effect in ("signal", "seasonal")[: 1 + part.seasonal]:
            effects[effect] += gain * sites[part.name]
    data = current_data(params, system)
    return sites, effects | layout.family.diagnostics(effects["signal"], data)


def _outliers_at(draw: OutlierDraw, layout: Layout, values: Mapping[str, Values]) -> OutlierDraw:
    """Set the outliers from any of their sites. Effects are cut or filled up to the length."""
    xp, parts = namespace(draw, dict(values)), []
    for number, part in enumerate(layout.outliers):
        pairs = zip(OutlierSites.of(part.name), draw, strict=True)
        present, rate, shares, effects = (as_float(values.get(k, now[number])) for k, now in pairs)
        effects = xp.pad(effects, (0, layout.length))[: layout.length]
        parts.append((present != 0, rate, shares, effects))
    return OutlierDraw(*map(xp.stack, zip(*parts, strict=True)))


def with_sites(params: Parameters, system: StateSpace, values: Mapping[str, Values]) -> Parameters:
    """Set the parameters from the values of some sites. Excluded coefficients become zero."""
    layout, xp = system.layout, namespace(params, system, dict(values))
    unknowns = unconstrain(system, params.unknowns, values)

    def flat(site: str | None, current: Values) -> Values:
        if site is None or site not in values:
            return current
        if np.size(values[site]) != np.size(current):
            raise ValueError(f"The initial value of '{site}' needs {np.size(current)} elements.")
        return xp.reshape(as_float(values[site]), np.shape(current))

    def joined(arrays: list[Values]) -> Values:
        return xp.concatenate([np.zeros(0), *arrays])

    groups, volatility = layout.groups, params.volatility
    included = joined([flat(g.indicator, params.included[g.blocks.at]) for g in groups]) != 0
    included = (included | (system.priors.probability == 1)) & (system.priors.probability > 0)
    coefficients = joined([flat(g.site, params.coefficients[g.columns.at]) for g in groups])
    states = []
    for part in layout.parts:
        path = params.states[:, part.states.at]
        if part.volatility:
            own = [flat(part.start_site, volatility[:1]), flat(part.states_site, volatility[1:])]
            volatility = joined(own)
            states.append(path)
            continue
        origin, path = flat(part.start_site, path[0]), path[1:]
        if part.states_site in values:
            dynamics = at_unknowns(system, unknowns).matrices.dynamics
            transition = dynamics.transition.values[..., part.states.at, part.states.at]
            shocks = dynamics.shocks.values[..., part.states.at, part.shocks.at]
            rebuild = run_states if part.stores_innovations else rebuild_states
            stored = flat(part.states_site, np.zeros((layout.length, part.shocks.size)))
            path = rebuild(transition, shocks, origin, stored)
        states.append(xp.vstack([origin, path]))
    rates = [flat(name, params.pool_rates[index]) for index, name in enumerate(layout.pools)]
    if (breaks := layout.breaks) and any(site in values for site in breaks.event_sites[1:]):
        shapes, (_, places, sizes) = system.matrices.events, breaks.event_sites
        places = flat(places, places_of(params.events.candidates, shapes.num_kinds))
        candidates = candidates_of(places, shapes.num_kinds)
        sizes = xp.where(candidates >= 0, flat(sizes, params.events.sizes), 0)
        effect = sizes @ shapes.columns(candidates)
        params = params._replace(events=Events(candidates, sizes, effect))
    return params._replace(
        coefficients=coefficients * included[layout.block_of],
        included=included,
        states=xp.hstack(states),
        sigma=flat(layout.noise, params.sigma),
        dispersion=flat(layout.dispersion[0] if layout.dispersion else None, params.dispersion),
        pool_rates=xp.asarray(rates, float),
        unknowns=unknowns,
        hypers=unconstrain(system, params.hypers, values, hypers=True),
        volatility=volatility,
        outliers=params.outliers and _outliers_at(params.outliers, layout, values),
    )


def states_at(params: Parameters, layout: Layout, time: Values) -> dict[str, Array]:
    """Return all states of each component after `time` steps, from which a forecast starts."""
    return {
        part.name: params.volatility[time][None]
        if part.volatility
        else params.states[time, part.states.at]
        for part in layout.parts
        if part.states_site and not part.written
    }
