"""Reductions and updates that XLA can fuse into a function marked by `compile_whole`.

They mean what their namesakes in `jax.numpy` do. XLA hands those to its libraries once they are
large, which cannot be done from inside such a function, whereas it does not recognise these.
"""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from smss_jax._jax.loops import ASSOCIATIVE


def sum(values: Array, axis: int = 0) -> Array:
    """Sum along one axis."""
    if ASSOCIATIVE.value:
        return jnp.sum(values, axis)
    # The double negation keeps XLA from recognising a plain sum.
    return lax.reduce(values, np.zeros((), values.dtype), lambda a, b: a - (-b), (axis,))


def max(values: Array) -> Array:
    """Return the maximum along the first axis, passing over NaN."""
    lowest = np.array(-np.inf, values.dtype)
    return lax.reduce(values, lowest, lambda a, b: lax.select((a > b) | (b != b), a, b), (0,))


def dot(vector: Array, array: Array | np.ndarray) -> Array:
    """Contract a vector with the first axis of an array."""
    return sum(jnp.expand_dims(vector, range(1, array.ndim)) * array)


def stored(values: Array) -> Array:
    """Return the values, written to memory. XLA would compute a long formula anew in each user."""
    first = np.array([True, False]).reshape(2, *(1,) * values.ndim)
    # It stores the result of a sum, whereas JAX 0.10 drops a barrier before it fuses.
    return sum(jnp.where(first, values, 0))


def logsumexp(values: Array) -> Array:
    """Return the log of the sum of the exponentials of a vector."""
    top = max(values)
    return top + jnp.log(sum(jnp.exp(values - top)))


@cache
def _joiner(axis: int) -> Callable[..., Array]:
    """Return a function that concatenates along `axis` by updates in place, also under `vmap`."""

    @custom_vmap
    def join(*blocks: Array) -> Array:
        whole, first = jnp.zeros_like(jax.eval_shape(lambda: jnp.concatenate(blocks, axis))), 0
        for block in blocks:
            whole = lax.dynamic_update_slice_in_dim(whole, block, first, axis)
            first += block.shape[axis]
        return whole

    # JAX's own rule would make scatters of the updates.
    @join.def_vmap
    def batched(size: int, own: list[bool], *blocks: Array) -> tuple[Array, bool]:
        every = (
            x if has else lax.broadcast(x, (size,)) for has, x in zip(own, blocks, strict=True)
        )
        return _joiner(axis + 1)(*every), True

    return join


def join_rows(blocks: list[Array]) -> Array:
    """Concatenate by writing to memory. XLA would compute a plain one anew in each of its users."""
    return _joiner(0)(*blocks)


@custom_vmap
def with_row(array: Array, index: Array, row: Array) -> Array:
    """Replace one row of a matrix, in place unless it is under `vmap`."""
    return lax.dynamic_update_index_in_dim(array, row, index, 0)


@with_row.def_vmap
def _with_rows(size: int, own: list[bool], *arrays: Array) -> tuple[Array, bool]:
    """Replace a row of each matrix by selection, where JAX's own rule would make a scatter."""
    array, index, row = (
        x if has else lax.broadcast(x, (size,)) for has, x in zip(own, arrays, strict=True)
    )
    here = np.arange(array.shape[1]) == index[:, None]
    return jnp.where(here[..., None], row[:, None], array), True


def put(array: Array, positions: np.ndarray, values: Array) -> Array:
    """Replace entries at known, increasing positions of the last axis. `.at[].set` cannot."""
    every = np.arange(array.shape[-1])
    own = np.searchsorted(positions, every).clip(max=len(positions) - 1)
    return jnp.where(np.isin(every, positions), values[..., own], array)
