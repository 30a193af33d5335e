"""Get the posterior of any model by the Gibbs sweep of `SMSS`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from smss_jax._jax.devices import computing
from smss_jax.inference.labelling import Samples
from smss_jax.inference.model import Model
from smss_jax.kernels.smss import SMSS, advance
from smss_jax.kernels.state import State
from smss_jax.model.priors.noise import ArbitraryNoiseLaw
from smss_jax.posterior.draws import Thinned
from smss_jax.runtime.placement import Placement, place
from smss_jax.runtime.running import Outputs, Stopped, chain_keys, compiled_chains, run_chains
from smss_jax.ssm.padding import slightly_padded
from smss_jax.ssm.sites import states_at
from smss_jax.tracing.recording import TRACING_LOCK


class Start(NamedTuple):
    """Chains before their first sweep."""

    states: list[Any]
    operand: tuple[Any, np.int32]
    """What `advance` takes of the model, and the origin of forecasts."""


def one_sweep(state: State, operand: tuple) -> State:
    """Advance a chain by one sweep, given the operand of its `Start`."""
    return advance(state, operand[0])


def start_chains(model: Model, keys: Any = None, padded: bool = False) -> Start:
    """Start a chain for each key; by default for those of the seed.

    If `padded`, the chains may have a few gaps after the last time, so that a series which has
    grown by a value needs no compiling.
    """
    traced, options, origin = model.traced, model.request.options, np.int32(model.origin)
    keys = chain_keys(options.seed, options.num_chains) if keys is None else keys
    # A step that runs the model anew would find it at its own length.
    if padded and not traced.has_own_sites:
        traced = traced._replace(systems=tuple(map(slightly_padded, traced.systems)))
    kernel = SMSS(
        traced.call.model, collapsed=options.collapsed, associative_scan=options.associative_scan
    )
    with TRACING_LOCK, computing():
        first, operand = kernel.begin(traced, keys[0], options.num_warmup, {})
    return Start([jax.device_get(first)._replace(rng_key=key) for key in keys], (operand, origin))


def keep(state: State, operand: tuple) -> Outputs:
    """Pick what is stored of a draw."""
    stats, layouts = {"acceptance_rate": state.accept_prob}, state.plan.layouts
    if any(layout.family.corrected or layout.volatility for layout in layouts):
        stats["correction_rate"] = state.correction_rate
    if state.plan.own or isinstance(layouts[0].noise_law, ArbitraryNoiseLaw):
        stats["diverging"] = state.diverging
    parts = [part for layout in layouts for part in layout.parts if not part.written]
    sites = dict(state.z)
    contributions = {part.name: sites.pop(part.name) for part in parts}
    states = {part.states_site: sites.pop(part.states_site) for part in parts if part.states_site}
    ends: dict[str, Array] = {}
    for chain, layout in zip(state.chains, layouts, strict=True):
        ends |= states_at(chain.params, layout, operand[1])
    return Outputs((sites, stats, ends), (contributions, state.effects), states)


def samples_of(
    gathered: list[Thinned], length: int, chains: slice = slice(None), count: int | None = None
) -> Samples:
    """Return the first `count` draws of some chains, at the first `length` times."""

    def picked(group: Thinned) -> Any:
        kept = -(-count // group.stride) if count else None
        return jax.tree.map(lambda values: values[chains, :kept], group.values)

    (parameters, stats, ends), *timed = map(picked, gathered)
    (paths, effects), states = jax.tree.map(lambda values: values[:, :, :length], timed)
    contributions = Thinned(paths, gathered[1].stride)
    return Samples(
        parameters, stats, ends, contributions, effects, Thinned(states, gathered[2].stride)
    )


def gibbs(models: Sequence[Model], share: float, placement: Placement | None) -> list[Any]:
    """Run the chains of all the models side by side.

    Each model's draws end at its own precision, so they do not depend on the other models.
    """
    options, strides = models[0].request.options, models[0].strides(share)
    length, count = models[0].traced.layout.length, options.num_chains
    placement = placement or place(count * len(models))
    # Chains that take turns on a core gain nothing from going on until the slowest is precise.
    if options.precision and len(models) > 1 and placement.width == 1:
        return [gibbs([model], share, placement)[0] for model in models]
    starts = [start_chains(model, padded=True) for model in models]
    states = [state for start in starts for state in start.states]
    operands = [start.operand for start in starts for _ in start.states]
    spans = [slice(first, first + count) for first in range(0, len(states), count)]
    enough: dict[int, int] = {}

    def all_precise(parameters: Mapping[str, np.ndarray]) -> bool:
        """Note the number of draws at which each model is first precise."""
        for number, (model, span) in enumerate(zip(models, spans, strict=True)):
            sites = {name: values[span] for name, values in parameters.items()}
            if number not in enough and model.is_precise(sites):
                enough[number] = max((values.shape[1] for values in sites.values()), default=0)
        return len(enough) == len(models)

    checkpoint = models[0].checkpoint("gibbs", strides)
    chains = compiled_chains(one_sweep, keep, states, operands, options, placement)
    try:
        found = run_chains(chains, options, strides, checkpoint, all_precise)
    except Stopped as stop:
        raise Stopped(
            samples_of(stop.gathered, length) if stop.count else None, stop.count
        ) from None
    return [samples_of(found, length, span, enough.get(k)) for k, span in enumerate(spans)]
