"""Get the posterior of any model by the Gibbs sweep of `SMSS`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from smss_jax.inference.labelling import Samples
from smss_jax.inference.model import Model
from smss_jax.kernels.base import State, Systems, next_state
from smss_jax.kernels.smss import SMSS
from smss_jax.kernels.with_nuts import Shared
from smss_jax.posterior.draws import Thinned
from smss_jax.runtime.placement import Placement
from smss_jax.runtime.running import Outputs, Stopped, chain_keys, compiled_chains, run_chains
from smss_jax.ssm.padding import slightly_padded
from smss_jax.ssm.sites import states_at
from smss_jax.tracing.recording import TRACING_LOCK, Call


class Start(NamedTuple):
    """Chains before their first sweep."""

    step: Callable
    states: list[Any]
    operand: tuple[Systems | None, np.int32]
    """The systems, unless a step makes them anew, and the origin of forecasts."""


def _sweep(state: State, operand: tuple) -> State:
    return next_state(state, operand[0])


def _sweep_with_nuts(kernel: SMSS, call: Call, state: Shared, _: tuple) -> Shared:
    return kernel.sample(state, call.args, call.kwargs)


def start_chains(model: Model, keys: Any = None, padded: bool = False) -> Start:
    """Start a chain for each key; by default for those of the seed.

    If `padded`, the chains may have a few gaps after the last time, so that a series which has
    grown by a value needs no compiling.
    """
    traced, options, origin = model.traced, model.request.options, np.int32(model.origin)
    keys, call = chain_keys(options.seed, options.num_chains) if keys is None else keys, traced.call
    # A step that runs the model anew would find it at its own length.
    if padded and not traced.user_sites:
        traced = traced._replace(systems=tuple(map(slightly_padded, traced.systems)))
    kernel = SMSS(
        call.model, collapsed=options.collapsed, associative_scan=options.associative_scan
    )
    with TRACING_LOCK, jax.enable_x64(True):
        first = kernel.begin(traced, keys[0], options.num_warmup, {}, *call[1:])
    states = [jax.device_get(first)._replace(rng_key=key) for key in keys]
    if isinstance(first, Shared):
        return Start(partial(_sweep_with_nuts, kernel, call), states, (None, origin))
    return Start(_sweep, states, (traced.systems, origin))


def _keep(state: State | Shared, operand: tuple) -> Outputs:
    """Pick what is stored of a draw."""
    stats = {"acceptance_rate": state.accept_prob}
    ours = state.blocks.block_states[0] if isinstance(state, Shared) else state
    layouts = ours.plan.layouts
    if any(layout.family.corrected or layout.volatility for layout in layouts):
        stats["correction_rate"] = state.correction_rate
    if isinstance(state, Shared):
        stats["diverging"] = state.diverging
    sites, parts = dict(state.z), [part for layout in layouts for part in layout.parts]
    contributions = {part.name: sites.pop(part.name) for part in parts}
    states = {part.states_site: sites.pop(part.states_site) for part in parts if part.states_site}
    ends: dict[str, Array] = {}
    for chain, layout in zip(ours.chains, layouts, strict=True):
        ends |= states_at(chain.params, layout, operand[1])
    return Outputs((sites, stats, ends), (contributions, state.effects), states)


def _samples(gathered: list[Thinned], length: int, chains: slice = slice(None)) -> Samples:
    """Return the draws of some chains, at the first `length` times."""
    parameters, stats, ends = jax.tree.map(lambda values: values[chains], gathered[0].values)
    timed = gathered[1].values, gathered[2].values
    (paths, effects), states = jax.tree.map(lambda values: values[chains, :, :length], timed)
    contributions = Thinned(paths, gathered[1].stride)
    return Samples(
        parameters, stats, ends, contributions, effects, Thinned(states, gathered[2].stride)
    )


def gibbs(models: Sequence[Model], share: float, placement: Placement | None) -> list[Any]:
    """Run the chains of all the models side by side."""
    options, strides = models[0].request.options, models[0].strides(share)
    # Each must stop at its own precision, whatever the others need.
    if options.precision and len(models) > 1:
        return [gibbs([model], share, placement)[0] for model in models]
    starts = [start_chains(model, padded=True) for model in models]
    length, count = models[0].traced.layout.length, options.num_chains
    states = [state for start in starts for state in start.states]
    operands = [start.operand for start in starts for _ in start.states]
    checkpoint = models[0].checkpoint("gibbs", strides)
    chains = compiled_chains(starts[0].step, _keep, states, operands, options, placement)
    try:
        found = run_chains(chains, options, strides, checkpoint, models[0].is_precise)
    except Stopped as stop:
        raise Stopped(_samples(stop.gathered, length) if stop.count else None, stop.count) from None
    return [_samples(found, length, slice(k, k + count)) for k in range(0, len(states), count)]
