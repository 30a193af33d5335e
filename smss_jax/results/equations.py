"""Fit the equations of a system, one after another or on a cluster, and update them."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from smss_jax.compare.evidence import ConvergenceWarning
from smss_jax.forecasting.equations import system_surprises
from smss_jax.inference.model import Model
from smss_jax.inputs.series import as_frame, read_table
from smss_jax.posterior.draws import Draws
from smss_jax.results.result import Result, posterior_draws
from smss_jax.runtime.dispatch import check_client, outcomes
from smss_jax.runtime.placement import in_one_slot
from smss_jax.runtime.running import chain_keys
from smss_jax.specification.arguments import EquationArguments
from smss_jax.specification.extension import joined
from smss_jax.specification.request import Request


def _draws(model: Model, share: float, slot: int | None) -> Draws:
    """Sample one equation within its `share` of the memory, on a worker's `slot` if given."""
    placement = None if slot is None else in_one_slot(model.request.options.num_chains, slot)
    return posterior_draws(model, share, placement)


def fit_equations(
    whole: Request[EquationArguments], names: Sequence[Hashable], client: Any, depth: int
) -> dict[Hashable, Result]:
    """Fit each series' equation with a seed of its own.

    If any has not converged, the caller at this `depth` is warned.
    """
    options, models = whole.options, []
    check_client(client)
    for row, key in enumerate(chain_keys(options.seed, len(names))):
        own = whole.changed(
            seed=int(key[0]),
            checkpoint=options.checkpoint and f"{options.checkpoint}.{row}",
            progress_bar=options.progress_bar and client is None,
        )
        models.append(Model(replace(own, arguments=replace(whole.arguments, row=row))))
        # A fault in any equation shows before the first is sampled.
        models[-1].strides(1 / len(names))
    calls = (
        partial(_draws, model, 1 / len(models), None if client is None else row)
        for row, model in enumerate(models)
    )
    hidden = client is None or not options.progress_bar
    with closing(outcomes(calls, client)) as running:
        shown = tqdm(running, "equations", len(models), False, disable=hidden)
        results = {names[row]: Result(outcome(), models[row]) for row, outcome in shown}
    if troubled := [name for name, result in results.items() if result._warnings]:
        message = f"In the equations of {troubled}: {results[troubled[0]]._warnings[0]}"
        warnings.warn(message, ConvergenceWarning, stacklevel=depth)
    return results


def updated_equations(
    old: Mapping[Hashable, Result], past: np.ndarray, lags: int, new: Any, options: dict
) -> tuple[dict[Hashable, Result], np.ndarray]:
    """Fit the equations again with further rows, and return them with all the series' values.

    Each result holds how surprising its new values were to the `old` system.
    """
    model = next(iter(old.values()))._model
    request = model.request.changed(**options).narrowed(EquationArguments)
    given = request.arguments.Y
    whole, ahead = joined(given, model.timeline(as_frame(given).index), new)
    request = replace(request, arguments=replace(request.arguments, Y=whole))
    values = read_table(whole, "Y", "series", request.calendar.timeline)[0].values
    fits = {name: (each._model, each._draws) for name, each in old.items()}
    rng = np.random.default_rng([request.options.seed, 3])
    tables = system_surprises(fits, past, lags, values[-len(ahead) :], rng)
    results = {
        name: Result(replace(own._draws, surprises=tables[name]), own._model)
        for name, own in fit_equations(request, list(old), None, depth=4).items()
    }
    return results, values
