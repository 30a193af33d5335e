"""Further observations of several series, and how surprising each was."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smss_jax._jax.devices import computing
from smss_jax.forecasting.panel import project_panel
from smss_jax.forecasting.panel_noise import past_sizes
from smss_jax.forecasting.updating import surprises
from smss_jax.inference.panel import PanelModel
from smss_jax.posterior.panel import GIVEN_EARLIER, PanelDraws
from smss_jax.posterior.panel_predictive import JointPredictive
from smss_jax.posterior.panel_tables import stacked
from smss_jax.posterior.predictive import Predictive, in_sample
from smss_jax.specification.arguments import FitArguments, PanelArguments
from smss_jax.specification.extension import Extension
from smss_jax.specification.own_panel import update_of
from smss_jax.specification.panel_extension import extend_panel_search
from smss_jax.specification.planned import as_realised
from smss_jax.specification.request import Request
from smss_jax.tracing.outcome import read_observed
from smss_jax.tracing.recording import TRACING_LOCK


def _extension(model: PanelModel, new: Any, future: Mapping[str, Any]) -> Extension:
    """Return the request of a fit with further observations."""
    if model.request.entry_point.name != "fit":
        return extend_panel_search(model.request.narrowed(PanelArguments), new, future)
    request, traced = model.request.narrowed(FitArguments), model.traced
    with TRACING_LOCK, computing():
        call, steps, known = update_of(
            request.arguments.call, traced, new, future, request.calendar
        )
    arguments = replace(request.arguments, args=call.args, kwargs=call.kwargs)
    return Extension(replace(request, arguments=arguments), steps, known)


def forecast_of_update(
    model: PanelModel,
    draws: PanelDraws,
    new: Any,
    future: Mapping[str, Any],
    rng: np.random.Generator,
) -> tuple[Request, JointPredictive | None]:
    """Return the request with the new values, and the old draws' forecast of any further times."""
    request, steps, known = _extension(model, new, future)
    known = as_realised(request.arguments, known)
    return request, project_panel(model, draws, steps, rng, known) if steps else None


def new_values(old: PanelDraws, longer: PanelModel) -> list[np.ndarray]:
    """Return each series of the longer model, with NaN at all but its new values."""
    pieces, found = longer.traced.series, []
    if (names := [piece.name for piece in pieces]) != list(old.series):
        raise ValueError(
            f"With the new values the model has the series {names}, and it was fitted to "
            f"{list(old.series)}. To add a series, fit again."
        )
    for piece, before in zip(pieces, old.series.values(), strict=True):
        with computing():
            values = np.array(read_observed(piece.traced.layout.outcome, piece.traced.record))
        values[np.flatnonzero(~before.observed.gaps)] = np.nan
        found.append(values)
    if all(np.isnan(values).all() for values in found):
        raise ValueError("All the values are in the fit already, so there is nothing to update.")
    return found


def _in_gaps(model: PanelModel, draws: PanelDraws, times: list[np.ndarray]) -> list[Predictive]:
    """Return the predictive distribution of each series at some of its past times."""
    every = [
        replace(own, effects={"signal": own.effects.get(GIVEN_EARLIER, own.effects["signal"])})
        for own in draws.series.values()
    ]
    if not (model.traced.own and any(map(len, times))):
        return [in_sample(own).at(at) for own, at in zip(every, times, strict=True)]
    coordinates, found = draws.coordinates[:, :: every[0].contributions.stride], []
    for own, at, data in zip(
        every, times, past_sizes(model.traced, times, coordinates), strict=True
    ):
        # The noise, any volatility and the dispersion multiply the model's numbers.
        units = own.observed._replace(size=np.ones(1), dispersion=np.ones(1))
        plain = in_sample(replace(own, observed=units)).at(at)
        found.append(
            plain._replace(
                size=plain.size * data.size, dispersion=plain.dispersion * data.dispersion
            )
        )
    return found


def panel_surprises(
    model: PanelModel,
    draws: PanelDraws,
    ahead: JointPredictive | None,
    values: list[np.ndarray],
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Return the table of `PanelResult.surprises`, for the `new_values` of a model's draws."""
    lengths = (len(own.observed.values) for own in draws.series.values())
    late = [np.flatnonzero(~np.isnan(own[:n])) for own, n in zip(values, lengths, strict=True)]
    tables = {}
    for name, own, at, past in zip(
        draws.series, values, late, _in_gaps(model, draws, late), strict=True
    ):
        own = past.draws.observed.natural(own)
        found = [surprises(past, own[at], rng)] if len(at) else []
        if ahead and len(ahead.times[name]):
            found.append(surprises(ahead.series[name], own[ahead.times[name]], rng))
        if found:
            tables[name] = pd.concat(found)
    return stacked(tables)
