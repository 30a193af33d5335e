"""A model's numbers at the times of a forecast."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smss_jax._jax import Values, namespace
from smss_jax.model.families.base import Data
from smss_jax.ssm import StateSpace
from smss_jax.ssm.unknowns import at_unknowns, unconstrain
from smss_jax.tracing.extraction import extract, raw_data
from smss_jax.tracing.recording import Call

VOLATILITY_SETTINGS = ("mean", "persistence", "scale")


class Numbers(NamedTuple):
    """The arrays that a forecast takes from a state space system, over some times."""

    offset: Values
    logits: Values
    design: Values
    loadings: Values
    transition: Values
    shocks: Values
    scale_map: Values
    size: Values
    dispersion: Values
    events: Values
    """The regressors of any events."""
    volatility: Values
    """The `VOLATILITY_SETTINGS` along a last axis, which is empty without a volatility."""
    outliers: Values
    """What the model multiplies each component of outliers by, along a last axis."""


def numbers_at(system: StateSpace, data: Data, times: Values) -> Numbers:
    """Return the numbers at these positions. Constant dynamics keep their two axes."""
    moves = (
        x.values if x.by_time is None else x.values[times] for x in system.matrices.dynamics[:2]
    )
    logits = system.data.offset[:, None] if system.data.logits is None else system.data.logits
    each = system.data.offset, logits, system.matrices.design, system.matrices.loadings
    events = system.matrices.events.regressors if system.layout.breaks else logits[:, :0]
    volatility = np.zeros(0)
    if system.layout.volatility:
        settings = [system.volatility_settings[key] for key in VOLATILITY_SETTINGS]
        volatility = namespace(*settings).stack(settings).reshape(-1)
    gains = namespace(logits, system.outlier_gains).column_stack(
        [logits[:, :0], *system.outlier_gains]
    )
    rest = data.size[times], data.dispersion[times], events[times], volatility, gains[times]
    return Numbers._make(
        (*(x[times] for x in each), *moves, system.matrices.scale_map.values, *rest)
    )


def numbers_at_draw(shared: tuple, sites: Mapping, call: Call | None = None) -> Numbers:
    """Return a system's numbers at one draw of its unknown dynamics and of the model's own sites.

    `shared` holds the system, its data and the times. A model with sites of its own is traced again
    from `call`.
    """
    (system, data, times), layout = shared, shared[0].layout
    if call:
        own = {name: sites[name] for name in layout.user_sites}
        system, data = extract(layout, call, own), raw_data(layout, call, own)
    system = at_unknowns(system, unconstrain(system, np.zeros(layout.num_unknowns), sites))
    system, data = jax.tree.map(jnp.asarray, (system, data))
    return numbers_at(system, data, times)


@contextlib.contextmanager
def longer_run(length: int) -> Iterator[None]:
    """Explain the errors of a model that is run for more times than it was fitted to."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (TypeError, ValueError) as error:
        raise ValueError(
            "The model must take the series and every array that depends on time as arguments, and "
            f"its length from them or from an argument, so that it can run for {length} times. It "
            f"failed with: {error}"
        ) from error


def longer_system(
    past: StateSpace, call: Call, user_sites: Mapping, steps: int, plain: bool
) -> tuple[StateSpace, Data]:
    """Return the system with `steps` more times and its data, if its past stays the same."""
    n = past.layout.length
    layout = replace(past.layout, length=n + steps, user_sites=tuple(user_sites))
    with longer_run(layout.length):
        system, data = extract(layout, call, user_sites, plain), raw_data(layout, call, user_sites)
        if len(data.values) != layout.length:
            raise ValueError(f"it still has {len(data.values)}.")
    check_continued(past, system, data)
    return system, data


def check_continued(past: StateSpace, system: StateSpace, data: Data) -> None:
    """Refuse a longer system whose past is another, or whose future is not finite."""
    n = past.layout.length
    before, now = (
        numbers_at(each, each.data.observed, slice(n))._asdict()
        | {"values": each.data.observed.values[:n]}
        for each in (past, system)
    )
    for name, old in before.items():
        rounding = 1e-12 * np.abs(old).max(initial=0)
        if np.shape(old) != np.shape(now[name]) or not np.allclose(old, now[name], 1e-9, rounding):
            raise ValueError(
                f"When the model runs for more times, its past numbers change ({name}), so the "
                "draws do not fit it. Compute means and the like outside the model, and pass them."
            )
    for name, values in numbers_at(system, data, slice(n, None))._asdict().items():
        if not np.isfinite(values).all():
            raise ValueError(
                f"The model's future {name} is not finite. Give future values of all that it "
                "uses; lags of the series itself are unknown, so use smss.autoregressive."
            )


def identified_coefficients(system: StateSpace) -> np.ndarray:
    """Return which coefficients a refit's forecast counts.

    An event or a regressor that acts only in the hidden future has nothing but its prior, so the
    counterfactual leaves it out.
    """
    layout, (states, _, scales) = system.layout, system.layout.clusters
    known = [
        each[system.seen].any(0) | ~each.any(0)
        for each in (system.matrices.design, system.matrices.loadings)
    ]
    if layout.user_sites and not all(map(np.all, known)):
        raise ValueError(
            "A part of the model acts only after the data that is fitted, and the model has sites "
            "of its own. Leave that part out of the model."
        )
    met = system.matrices.loadings[system.seen].any(0)
    return np.append(known[0], np.isin(scales, states[met]))
