"""Get the posterior after further observations from draws of the one before them.

The old draws are weighted by the new values and resampled. Each that is chosen starts a short chain
of the usual sweep, all of whose later draws are kept (Dau and Chopin, 2022). So no chain has to
find the posterior, and what mixes slowly keeps the variety that the long run gave it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from smss_jax._jax.devices import computing
from smss_jax.gaussian.recursion import run_states
from smss_jax.inference.gibbs import keep, one_sweep, samples_of, start_chains
from smss_jax.inference.labelling import Samples, padded
from smss_jax.inference.model import Model, Weighted
from smss_jax.kernels.own_sites.sweep import at_normals, own_start
from smss_jax.kernels.state import State
from smss_jax.posterior.draws import Thinned
from smss_jax.runtime.placement import Placement
from smss_jax.runtime.running import chain_keys, compiled_chains, run_chains
from smss_jax.ssm import Parameters, StateSpace
from smss_jax.ssm.sites import with_sites
from smss_jax.ssm.starting import first_guess
from smss_jax.tracing.conditional import conditional, free_shapes
from smss_jax.tracing.recording import TRACING_LOCK

RUN = 16
"""The draws that each resampled one gives."""

_BURN_IN = 4
"""Sweeps by which it first leaves its place, and finds the states at the new times."""


def _longer(params: Parameters, system: StateSpace, rng: np.random.Generator) -> Parameters:
    """Continue the paths in some parameters to the end of a longer system, from their prior."""
    (transition, shocks, _), length = system.matrices.dynamics, system.layout.length
    first = len(params.states) - 1
    moves = (x.values[first:] if x.ndim == 3 else x.values for x in (transition, shocks))
    normals = rng.standard_normal((length - first, shocks.values.shape[-1]))
    later = run_states(*moves, np.asarray(params.states[-1]), normals)  # type: ignore[call-arg]
    params = params._replace(states=np.vstack([params.states, later]))
    if system.layout.volatility:
        params = params._replace(volatility=np.pad(params.volatility, (0, length - first), "edge"))
    if system.layout.breaks:
        columns = np.asarray(system.matrices.events.columns(params.events.candidates))
        params = params._replace(
            events=params.events._replace(effect=params.events.sizes @ columns)
        )
    if system.layout.outliers:
        effects = np.pad(params.outliers.effects, ((0, 0), (0, length - first)))
        params = params._replace(outliers=params.outliers._replace(effects=effects))
    return params


def _starts(start: Weighted, first: State, operand: Any, count: int, seed: int) -> list[tuple]:
    """Resample the old draws. Return each one's coordinates of any own sites, and parameters."""
    old, rng = start.model.traced, np.random.default_rng([seed, 2])
    sites, found = padded(start.resampled(count, rng, with_states=True), old), []
    guesses = [first_guess(system).params for system in old.systems]
    before = first.plan.own and conditional(
        old.layouts, old.call, free_shapes(old.layout, old.record)
    )
    placed = jax.device_get(jax.vmap(lambda own: own_start(old, own))(sites)) if before else None
    for row in range(count):
        own, systems, longer = {k: v[row] for k, v in sites.items()}, old.systems, operand
        free, normals = jax.tree.map(lambda x, row=row: x[row], placed) if before else (None, None)
        if before:
            systems, longer = jax.device_get((before.systems(free)[0], operand.systems(free)[0]))
        every = [with_sites(*each, own) for each in zip(guesses, systems, strict=True)]
        every[0] = at_normals(every[0], systems[0], normals)
        found.append((free, [_longer(p, s, rng) for p, s in zip(every, longer, strict=True)]))
    return jax.device_get(found)


def _at(state: State, start: tuple, key: Any) -> State:
    """Return a state at other parameters. Its sites are stale until its next sweep."""
    chains = tuple(
        chain._replace(
            params=jax.tree.map(lambda new, old: np.asarray(new, old.dtype), own, chain.params)
        )
        for chain, own in zip(state.chains, start[1], strict=True)
    )
    return state._replace(
        chains=chains, rng_key=key, own=state.own and state.own._replace(free=start[0])
    )


def _moved(model: Model, start: Weighted, share: float, placement: Placement | None) -> Samples:
    """Tune the sweep on one chain, and then move each resampled draw."""
    options, (runs, spare) = model.request.options, divmod(model.request.options.num_samples, RUN)
    count = options.num_chains * (runs + bool(spare))
    keys = chain_keys(options.seed, count + 1)
    (first,), operand = start_chains(model, keys[-1:], padded=True)
    with TRACING_LOCK, computing():
        starts = _starts(start, first, operand[0], count, options.seed)
    # The chain is in the posterior already, so no part of the model is held in at first.
    free = [
        c._replace(adaptation=c.adaptation._replace(started=np.zeros_like(c.adaptation.started)))
        for c in first.chains
    ]
    first = _at(first._replace(chains=tuple(free)), starts[count // 2], keys[-1])
    tuning = compiled_chains(one_sweep, keep, [first], [operand], options, None)
    for done in range(0, options.num_warmup, tuning.chunk):
        sweeps = min(tuning.chunk, options.num_warmup - done)
        ((first, _),) = tuning.advance([first], tuning.teams[0], sweeps)
    states = [_at(jax.device_get(first), *each) for each in zip(starts, keys, strict=False)]
    short = replace(options, num_warmup=_BURN_IN, num_samples=RUN)
    chains = compiled_chains(one_sweep, keep, states, [operand] * count, short, placement)
    strides = [int(np.gcd(RUN, 2 ** (each - 1).bit_length())) for each in model.strides(share)]

    def joined(group: Thinned) -> Thinned:
        """Lay the short runs end to end, so that each chain has neighbours of the old draws."""
        kept = -(-options.num_samples // group.stride)
        shaped = jax.tree.map(
            lambda x: x.reshape(options.num_chains, -1, *x.shape[2:])[:, :kept], group.values
        )
        return Thinned(shaped, group.stride)

    return samples_of(
        list(map(joined, run_chains(chains, short, strides))), model.traced.layout.length
    )


def moving(
    models: Sequence[Model], share: float, placement: Placement | None
) -> list[Samples | None]:
    """Sample each model that has weighted draws to start from."""
    return [model.start and _moved(model, model.start, share, placement) for model in models]
