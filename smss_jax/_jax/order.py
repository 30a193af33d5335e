"""Order statistics, in NumPy on known values and in JAX on traced ones."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax.arrays import Values, is_traced, namespace


def _sortable(bits: Array) -> Array:
    """Map the bits of floats to integers in the same order, or back again.

    On a CPU, XLA sorts integers over three times as fast as floats.
    """
    return bits ^ ((bits >> 63) & np.int64(2**63 - 1))


def _keys(values: Array) -> Array:
    """Return integers in the order of the values, among which both zeros are one."""
    return _sortable(lax.bitcast_convert_type(jnp.where(values == 0, 0.0, values), np.int64))


def in_order(values: Values) -> Values:
    """Sort values, none of them NaN, along the first axis."""
    if not is_traced(values):
        return np.sort(values, axis=0)
    keys = lax.sort(_keys(jnp.moveaxis(values, 0, -1)), is_stable=False)
    return jnp.moveaxis(lax.bitcast_convert_type(_sortable(keys), np.float64), -1, 0)


def order_statistics(values: Values, levels: Sequence[float], method: Any) -> Values:
    """Return quantiles along the first axis, by a `method` of NumPy's that picks single values."""
    if not is_traced(values):
        return np.quantile(values, levels, axis=0, method=method)
    return in_order(values)[np.quantile(np.arange(len(values)), levels, method=method)]


def twice_ranks(values: Values) -> Values:
    """Return twice the rank, from 0, of each value within its row. Ties share their mean rank."""
    if is_traced(values):

        def in_row(keys: Array) -> Array:
            ordered = lax.sort(keys, is_stable=False)
            return jnp.searchsorted(ordered, keys) + jnp.searchsorted(ordered, keys, "right") - 1

        return jax.vmap(in_row)(_keys(values))
    order, places = np.argsort(values), np.arange(values.shape[1])
    steps = np.diff(np.take_along_axis(values, order, 1), prepend=np.nan, append=np.nan) != 0
    firsts = np.maximum.accumulate(places * steps[:, :-1], 1)
    lasts = np.minimum.accumulate(np.where(steps[:, 1:], places, len(places))[:, ::-1], 1)[:, ::-1]
    ranks = np.empty(values.shape, int)
    np.put_along_axis(ranks, order, firsts + lasts, 1)
    return ranks


def running_minimum(values: Values) -> Values:
    """Return the least value so far along the last axis."""
    if is_traced(values):
        return lax.cummin(values, values.ndim - 1)
    return np.minimum.accumulate(values, -1)


def seen_quantile(values: Values, level: float = 0.5) -> Values:
    """Return a quantile along the last axis of the values that are not NaN, and keep that axis.

    NumPy's own `nanquantile` runs a Python loop over the rows.
    """
    xp = namespace(values)
    place = level * xp.maximum((~xp.isnan(values)).sum(-1, keepdims=True) - 1, 0)
    sides = xp.concatenate([xp.floor(place), xp.ceil(place)], -1).astype(int)
    below, above = xp.split(xp.take_along_axis(xp.sort(values, axis=-1), sides, -1), 2, -1)
    return below + (place % 1) * (above - below)


def seen_first(values: np.ndarray) -> np.ndarray:
    """Close the gaps along the last axis, by moving each NaN to the end."""
    return np.take_along_axis(values, np.argsort(np.isnan(values), axis=-1, kind="stable"), -1)
