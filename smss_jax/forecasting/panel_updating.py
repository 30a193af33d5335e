"""Further observations of several series, and how surprising each was."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from smss_jax.forecasting.panel import project_panel
from smss_jax.forecasting.updating import surprises
from smss_jax.inference.panel import PanelModel
from smss_jax.posterior.panel import PanelDraws
from smss_jax.posterior.panel_predictive import JointPredictive
from smss_jax.posterior.panel_tables import stacked
from smss_jax.posterior.predictive import in_sample
from smss_jax.specification.panel_extension import extend_panel_search
from smss_jax.specification.request import Request


def forecast_of_update(
    model: PanelModel,
    draws: PanelDraws,
    new: Any,
    future: Mapping[str, Any],
    rng: np.random.Generator,
) -> tuple[Request, JointPredictive | None]:
    """Return the request with the new values, and the old draws' forecast of any further times."""
    request, steps, known = extend_panel_search(model.request, new, future)
    return request, project_panel(model, draws, steps, rng, known) if steps else None


def panel_surprises(
    old: PanelDraws, ahead: JointPredictive | None, new: PanelDraws, rng: np.random.Generator
) -> pd.DataFrame:
    """Return the table of `PanelResult.surprises`, for the values that only `new` has."""
    tables = {}
    for name, before in old.series.items():
        values, n = new.series[name].observed.values.to_numpy(), len(before.observed.values)
        late = np.flatnonzero(before.observed.gaps & ~np.isnan(values[:n]))
        found = [surprises(in_sample(before).at(late), values[late], rng)] if len(late) else []
        if ahead and len(values) > n:
            found.append(surprises(ahead.series[name], values[n:], rng))
        if found:
            tables[name] = pd.concat(found)
    return stacked(tables)
