"""Score a model's one-step forecasts, refitting it before each."""

import numbers
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from smss_jax.compare.scores import before, log_predictive
from smss_jax.kernels.base import Problems, State, next_state
from smss_jax.kernels.smss import SMSS
from smss_jax.modelling.checks import check_problems
from smss_jax.modelling.dates import places_of
from smss_jax.modelling.problem import Problem
from smss_jax.modelling.reader import Reading
from smss_jax.results.convergence import diagnose
from smss_jax.workflows.running import Options, Outputs, chain_keys, run_chains


class _Origin(NamedTuple):
    past: Problems
    whole: Problem
    time: Any


def _step(carry: tuple[State, Array], origin: _Origin) -> tuple[State, Array]:
    state = next_state(carry[0], origin.past)
    return state, log_predictive(state.chains[0], origin.whole, origin.time)


def _keep(carry: tuple[State, Array]) -> Outputs:
    return Outputs(carry[1], None, None)


def _places(times: Any, index: pd.Index) -> np.ndarray:
    if not isinstance(times, numbers.Integral):
        return places_of(times, index)
    if not 0 < int(times) < len(index):
        raise ValueError(f"Score from 1 to {len(index) - 1} of the last values, not {times}.")
    return np.arange(len(index))[-int(times) :]


def scores(
    kernel: SMSS, reading: Reading, index: pd.Index, times: Any, options: Options
) -> pd.DataFrame:
    """All refits are chains of one compiled program, which share the cores."""
    problem = reading.problems[0]
    if problem.layout.family.uniforms or reading.foreign or problem.layout.fractional:
        raise ValueError(
            "Scores need normal observations, no fractional prior and no sites that NUTS samples."
        )
    places = _places(times, index)
    if not len(places := places[problem.weights[places] > 0]):
        raise ValueError("There is no observed value at these times, so there is nothing to score.")
    if before(problem, places[0]).count < problem.layout.improper.sum() + 4:
        raise ValueError(f"There is too little data before {index[places[0]]}. Start later.")
    check_problems([before(problem, places[0])], reading.record)
    keys = chain_keys(options.seed, len(places) * options.num_chains)
    with jax.enable_x64(True):
        first = jax.device_get(kernel.start(reading, keys[0], options.num_warmup, {}))
        states = [(first._replace(rng_key=key), np.float64(0)) for key in keys]
        origins = [_Origin((before(problem, time),), problem, time) for time in places]
        operands = [origin for origin in origins for _ in range(options.num_chains)]
        logs: Any = run_chains(_step, _keep, states, operands, options, [1, 1, 1])[0].values
    rows = []
    for own in np.split(logs, len(places)):
        densities = np.exp(own - own.max())
        error = densities.std() / densities.mean() / np.sqrt(diagnose(densities)[0])
        rows.append((own.max() + np.log(densities.mean()), error))
    return pd.DataFrame(rows, index[places], ["score", "mcse"])
