"""One run of one chain: a few hundred proposals, and the draws that they give."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import Values
from smss_jax.inference.independence import held, sweep, transition
from smss_jax.inference.independence.candidates import Reference
from smss_jax.inference.independence.columns import columns_of
from smss_jax.inference.independence.likelihoods import likelihoods
from smss_jax.inference.independence.proposal import Mixture, Wide
from smss_jax.inference.independence.transition import Position
from smss_jax.ssm import Layout, Parameters, StateSpace
from smss_jax.ssm.sites import parameter_sites, states_at
from smss_jax.variates.uniforms import normals, paired, uniforms

_SETTLING = 12
"""In the first rounds of adaptation, what is held moves in only so many sweeps of a run. The others
then have one target, which importance sampling finds faster than a chain would."""


class Series(NamedTuple):
    """All that the chains of one series share."""

    system: StateSpace
    """It is measured from a least squares fit, and has gaps after `length`."""
    length: Values
    shift: Values
    """That fit, with an entry for each coefficient."""
    wide: Wide
    """The proposal before anything is learnt."""
    tables: Any = None
    """Those of a likelihood that is faster than the filter."""


class Tuning(NamedTuple):
    """What adaptation learns."""

    mixture: Mixture
    reference: Reference
    visits: Values
    """Those to any events in each sweep; None without sweeps. Early in adaptation it is zero, and
    before that counts up the rounds in which what is held settles."""


class Chain(NamedTuple):
    """A chain between two runs."""

    position: Position
    tuning: Tuning
    key: Values
    """That of the next run's random numbers."""
    thinning: Values
    """The transitions for each draw; with events, the sweeps."""


class Sample(NamedTuple):
    """What adaptation learns from a run."""

    points: Values
    log_weights: Array
    """Their importance weights."""
    typical: Reference
    num_events: Array
    """The mean number of events."""


class Run(NamedTuple):
    """What a run leaves. Only the first `count` of its draws are meant."""

    params: Any
    """The `Parameters`; or where they are named, the sites and the last states."""
    acceptance: Array
    count: Array  # type: ignore[assignment]
    sample: Sample


def run_size(layout: Layout) -> int:
    """Return the proposals of a run. A mixture in more coordinates needs more to be fitted."""
    return (512 if sweep.has_sweeps(layout) else 256) * max(
        (layout.num_scales + layout.num_unknowns) // 2 - 1, 1
    )


def _later(key: Array, steps: Values) -> Array:
    """Return further keys. Any two distinct ones give independent streams."""
    return key + np.array([0, 1], np.uint32) * jnp.asarray(steps, np.uint32)[..., None]


def _all_at_once(series: Series, chain: Chain, size: int) -> tuple[Position, Array, Array, Array]:
    """Return each transition's position and whether it moved; and the points with their weights."""
    system, layout, columns = series.system, series.system.layout, columns_of(series.system.layout)
    mixture, reference, _ = chain.tuning
    for_proposals, for_walk, for_normals = uniforms(
        chain.key,
        *transition.uniform_shapes(layout, mixture, size),
        (paired((size - 1) * (layout.num_initial + layout.num_states)),),
    )
    normal = normals(for_normals)[: (size - 1) * (layout.num_initial + layout.num_states)]
    for_chained, for_leading, for_states = jnp.split(
        normal.reshape(size - 1, -1), [len(columns.chained), layout.num_initial], axis=1
    )
    points, proposals = transition.propose(
        system, mixture, chain.position, for_proposals, chain.position.point[:, None]
    )
    filtered = likelihoods(system, series.tables, series.length, *proposals[:2])
    candidates = transition.weigh(system, reference, chain.position, proposals, *filtered[:2])
    positions, index, leading = transition.walk(
        system, chain.position, points, proposals, candidates, for_walk, for_chained
    )
    params = jax.vmap(partial(transition.with_leading, layout))(
        positions.params, leading, for_leading
    )
    states = jax.vmap(transition.last_states)(
        jax.tree.map(lambda x: x[index], filtered),
        params.coefficients[:, : layout.num_initial],
        params.sigma,
        for_states,
    )
    positions = positions._replace(params=params._replace(states=states))
    # The first point is the chain's own, and no draw from the proposal.
    log_weights = jnp.where(np.arange(size) == 0, -jnp.inf, candidates.log_weight)
    return positions, (index == np.arange(1, size)) * 1.0, points, log_weights


def _by_sweeps(series: Series, chain: Chain, size: int) -> tuple[Position, Array, Array, Array]:
    """Return the same for the draws of sweeps."""
    given, count = (series.system, series.length, *chain.tuning), size // sweep.PROPOSALS
    free = chain.tuning.visits > 0
    settling = (np.arange(count) < _SETTLING) & (chain.tuning.visits < 0)

    def advance(position: Position, at: tuple[Array, Array]) -> tuple[Position, sweep.Swept]:
        swept = sweep.sweep(*given, at[0], position, at[1])
        return jax.tree.map(lambda x: x[-1], swept.positions), swept

    by_sweep = free | settling, _later(chain.key, np.arange(count))
    *drawn, points, log_weights = lax.scan(advance, chain.position, by_sweep)[1]
    positions, acceptance = jax.tree.map(lambda x: lax.collapse(x, 0, 2), drawn)
    # Once all moves, weights of different sweeps cannot be compared. With the chain's own point,
    # those of a sweep make up one draw of the posterior (Andrieu, Lee and Vihola, 2018).
    unusable = settling[:, None] | (np.arange(sweep.PROPOSALS) == 0)
    log_weights = jnp.where(
        free, jax.nn.log_softmax(log_weights), jnp.where(unusable, -jnp.inf, log_weights)
    )
    return positions, acceptance, jnp.hstack(points), log_weights.ravel()


def _typical(layout: Layout, reference: Reference, positions: Position) -> Reference:
    """Return the reference at the typical values of a run's later positions."""
    later = held.narrowed(jax.tree.map(lambda x: x[len(x) // 4 :], positions), layout)
    params = reference.params._replace(
        included=later.params.included.mean(0) >= 0.5,
        pool_rates=later.params.pool_rates.mean(0),
    )
    return Reference(params, jnp.exp(jnp.log(later.variances).mean(0)))


def _named(system: StateSpace, params: Parameters) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the sites and the last states of one draw."""
    layout, sites = system.layout, parameter_sites(params, system)
    # Held indicators are the model's own, and the states at time 0 come with the paths.
    others = {g.indicator for g in layout.groups if g.held} | {p.start_site for p in layout.parts}
    return {k: v for k, v in sites.items() if k not in others}, states_at(params, layout, 0)


def run(series: Series, chain: Chain, named: bool = False) -> tuple[Chain, Run]:
    """Advance a chain by one run, and return it with the thinned draws, which may be `named`."""
    layout = series.system.layout
    size = run_size(layout)
    positions, acceptance, points, log_weights = (
        _by_sweeps if sweep.has_sweeps(layout) else _all_at_once
    )(series, chain, size)
    params, num_events = positions.params, jnp.zeros(())
    if layout.breaks:
        num_events = (params.events.candidates >= 0).sum(1).mean(dtype=float)
        params = params._replace(events=params.events._replace(effect=None))
    kept = (np.arange(1, len(acceptance) + 1) * chain.thinning - 1).clip(max=len(acceptance) - 1)
    params = jax.tree.map(lambda x: x[kept], params)
    params = params._replace(coefficients=params.coefficients + series.shift)
    acceptance = jnp.diff(acceptance.cumsum()[kept], prepend=0) / chain.thinning
    log_weights = jnp.where(jnp.isfinite(log_weights), log_weights, -jnp.inf)
    sample = Sample(
        points, log_weights, _typical(layout, chain.tuning.reference, positions), num_events
    )
    last = jax.tree.map(lambda x: x[-1], positions)
    moved = chain._replace(position=last, key=_later(chain.key, size))
    draws = jax.vmap(partial(_named, series.system))(params) if named else params
    return moved, Run(draws, acceptance, len(kept) // chain.thinning, sample)
