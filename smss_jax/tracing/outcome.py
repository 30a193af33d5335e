"""The observed site as the engine sees it: one linear predictor, and the data that it explains."""

from collections.abc import Collection, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from smss_jax._jax import Values, as_float, namespace
from smss_jax.model.distributions import unwrap
from smss_jax.model.families.base import Data
from smss_jax.ssm.layout import Outcome
from smss_jax.tracing.recording import Call, Record, record_model

NEVER = -700.0
"""Stands for the log of a rate of zero."""


def read_predictors(outcome: Outcome, record: Record) -> Values:
    """Return the linear predictor at every time, and for every category if there are any."""
    site = record.sites[outcome.site]
    eta = as_float(outcome.family.predictor(unwrap(site.fn).fn))
    zeros = np.zeros(len(site.value))
    if outcome.baseline is None:
        return eta + zeros
    return eta - eta[..., outcome.baseline, None] + zeros[:, None]


def read_predictor(outcome: Outcome, record: Record) -> Values:
    """Return the linear predictor at every time, for the outcome's own category."""
    eta = read_predictors(outcome, record)
    return eta if outcome.category is None else eta[:, outcome.category]


def read_observed(outcome: Outcome, record: Record) -> Values:
    """Return the observed site's values, with NaN where they are masked."""
    site = record.sites[outcome.site]
    values, mask = as_float(site.value), unwrap(site.fn).mask
    xp = namespace(values, mask)
    return xp.where(mask, values.T, np.nan).T


def read_raw_data(outcome: Outcome, record: Record) -> Data:
    """Return the data of all categories, with NaN in gaps."""
    fn = unwrap(record.sites[outcome.site].fn).fn
    values, *rest = map(as_float, outcome.family.read(fn, read_observed(outcome, record)))
    return Data(values, *(each + np.zeros(len(values)) for each in rest))


def read_data(outcome: Outcome, record: Record, offset: Values) -> tuple[Data, Values]:
    """Return the data, made harmless in gaps, and where it is observed.

    A time with no trials or no exposure is a gap.
    """
    values, size, dispersion = read_raw_data(outcome, record)
    values = values if outcome.category is None else values[:, outcome.category]
    xp = namespace(values, size, dispersion, offset)
    seen = ~xp.isnan(values) & (size != 0)
    if outcome.family.link == "log":
        seen &= offset > NEVER
    data = Data(xp.where(seen, values, 0), xp.where(seen, size, 1), xp.where(seen, dispersion, 1))
    return data, seen


def linearise(
    call: Call, outcome: Outcome, values: Mapping[str, Values], names: Collection[str], n: int
) -> tuple[Values, dict[str, Values]]:
    """Return the predictor's offset, and the gain of each component in it at each time."""

    def predictor(contributions: dict[str, Values]) -> Values:
        return jnp.asarray(read_predictor(outcome, record_model(call, {**values, **contributions})))

    if names:
        offset, pull_back = jax.vjp(predictor, {name: np.zeros(n) for name in names})
        gains = jax.tree.map(as_float, pull_back(np.ones(n, offset.dtype))[0])
    else:
        offset, gains = predictor({}), {}
    return without_zero_rates(outcome, as_float(offset), gains)


def without_zero_rates(
    outcome: Outcome, offset: Values, gains: dict[str, Values]
) -> tuple[Values, dict[str, Values]]:
    """Return a predictor's offset and gains, with finite ones where a rate is zero."""
    if outcome.family.link != "log":
        return offset, gains
    xp, never = namespace(offset, gains), offset == -np.inf
    return xp.where(never, NEVER, offset), {k: xp.where(never, 0, v) for k, v in gains.items()}
