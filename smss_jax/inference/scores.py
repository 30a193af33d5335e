"""Score a model's one-step forecasts, refitting it before each."""

import numbers
import warnings
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array
from tqdm.auto import tqdm

from smss_jax.compare.scores import log_predictive
from smss_jax.inference.gibbs import start_chains
from smss_jax.inference.model import Model
from smss_jax.kernels.base import State, Systems, next_state
from smss_jax.posterior.convergence import diagnose
from smss_jax.runtime.dispatch import outcomes
from smss_jax.runtime.placement import in_one_slot
from smss_jax.runtime.running import Outputs, chain_keys, compiled_chains, run_chains
from smss_jax.specification.request import Request
from smss_jax.ssm import StateSpace
from smss_jax.tracing.checks import check_systems
from smss_jax.tracing.recording import TRACING_LOCK


class _Origin(NamedTuple):
    past: Systems
    whole: StateSpace
    time: Any


def _step(carry: tuple[State, Array], origin: _Origin) -> tuple[State, Array]:
    state = next_state(carry[0], origin.past)
    return state, log_predictive(state.chains[0].params, origin.whole, origin.time)


def _keep(carry: tuple[State, Array], _: _Origin) -> Outputs:
    return Outputs(carry[1], None, None)


def _places(times: Any, index: pd.Index, model: Model) -> np.ndarray:
    if not isinstance(times, numbers.Integral):
        return model.timeline(index).rows(times)
    if not 0 < int(times) < len(index):
        raise ValueError(f"Score from 1 to {len(index) - 1} of the last values, not {times}.")
    return np.arange(len(index))[-int(times) :]


def _refits(request: Request, places: np.ndarray, keys: np.ndarray, remote: bool) -> list[tuple]:
    """The score at each place, and its error. All are chains of one compiled program."""
    model, options = Model(request), request.options
    with TRACING_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # The first fit has said it all.
        traced = model.traced
    states = [(state, np.float64(0)) for state in start_chains(model, keys).states]
    origins = [_Origin(traced.before(time), traced.system, time) for time in places]
    operands = [origin for origin in origins for _ in range(options.num_chains)]
    placement = in_one_slot(len(keys), places[0]) if remote else None
    chains = compiled_chains(_step, _keep, states, operands, options, placement)
    found = run_chains(chains, replace(options, precision=None), [1, 1, 1])
    logs: Any = found[0].values
    rows = []
    for own in np.split(logs, len(places)):
        densities = np.exp(own - own.max())
        error = densities.std() / densities.mean() / np.sqrt(diagnose(densities)[0])
        rows.append((own.max() + np.log(densities.mean()), error))
    return rows


def one_step_scores(
    model: Model, index: pd.Index, times: Any, client: Any, **changes: Any
) -> pd.DataFrame:
    """The refits share the cores, or are each a task for the client."""
    traced, request = model.traced, model.request.changed(**changes)
    system = traced.system
    if system.layout.family.uniforms or traced.user_sites or system.layout.fractional:
        raise ValueError(
            "Scores need normal observations, no fractional prior and no sites that NUTS samples."
        )
    places = _places(times, index, model)
    if not len(places := places[system.data.weights[places] > 0]):
        raise ValueError("There is no observed value at these times, so there is nothing to score.")
    if (first := traced.before(places[0]))[
        0
    ].data.num_observed < system.layout.traits.improper.sum() + 4:
        raise ValueError(f"There is too little data before {index[places[0]]}. Start later.")
    check_systems(first, traced.record)
    options, remote = request.options, client is not None
    keys, count = (
        chain_keys(options.seed, len(places) * options.num_chains),
        len(places) if remote else 1,
    )
    request = request.changed(progress_bar=options.progress_bar and not remote)
    parts = zip(np.split(places, count), np.split(keys, count), strict=True)
    hidden = not (remote and options.progress_bar)
    with closing(
        outcomes((partial(_refits, request, *p, remote) for p in parts), client)
    ) as running:
        shown = tqdm(running, "refitting", count, False, disable=hidden)
        rows = [row for _, outcome in shown for row in outcome()]
    return pd.DataFrame(rows, index[places], ["score", "mcse"])
