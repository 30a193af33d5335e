"""Make XLA compile loops of small operations into one CPU function.

Left alone, XLA dispatches such a loop operation by operation, about ten times slower. Inside
`compile_whole` it cannot call its libraries: JAX 0.10 fails to compile ("Fusion kind not
implemented") a product or a standard reduction over a few thousand elements, a size that
`vmap` over chains reaches from any shape. Code there reduces with `total`, `largest` and `dot`,
whose reducers XLA does not hand to a library, and uses no `@`, `sum`, `max`, scatter or LAPACK.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")

ASSOCIATIVE = jax.make_user_context(False)
"""While it is set, recursions over time are traced as associative scans. Those need libraries."""


def compile_whole(function: Callable[..., T]) -> Callable[..., T]:
    """Mark a function of arrays to be compiled in one piece. Other platforms ignore the mark."""

    # JAX 0.10 aborts the process on a marked function with an argument that it does not use. So
    # each argument is also a result, and barriers stop the compiler from dropping those results
    # or from copying constant arguments in.
    @jax.jit
    @wraps(function)
    def echoing(*args: Any) -> tuple[T, tuple]:
        return function(*args), args

    @wraps(function)
    def marked(*args: Any) -> T:
        if ASSOCIATIVE.value:
            return function(*args)
        both = echoing(*lax.optimization_barrier(args))
        both = set_xla_metadata(both, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(both)[0]

    return marked


def total(values: Array, axis: int = 0) -> Array:
    """Sum along one axis."""
    if ASSOCIATIVE.value:
        return jnp.sum(values, axis)
    return lax.reduce(values, np.zeros((), values.dtype), lambda a, b: a - (-b), (axis,))


def largest(values: Array) -> Array:
    """Maximum along the first axis, passing over NaN."""
    lowest = np.array(-np.inf, values.dtype)
    return lax.reduce(values, lowest, lambda a, b: lax.select((a > b) | (b != b), a, b), (0,))


def dot(vector: Array, array: Array) -> Array:
    """Contract a vector with the first axis of an array."""
    return total(jnp.expand_dims(vector, range(1, array.ndim)) * array)


def log_total_exp(values: Array) -> Array:
    """The log of the sum of the exponentials of a vector."""
    top = largest(values)
    return top + jnp.log(total(jnp.exp(values - top)))


@cache
def _joiner(axis: int) -> Callable[..., Array]:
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
        pairs = zip(own, blocks, strict=True)
        return _joiner(axis + 1)(
            *(x if has else lax.broadcast(x, (size,)) for has, x in pairs)
        ), True

    return join


def join_rows(blocks: list[Array]) -> Array:
    """Concatenate by writing to memory. XLA would compute a plain one anew in each of its users."""
    return _joiner(0)(*blocks)


def put(array: Array, positions: np.ndarray, values: Array) -> Array:
    """Replace entries at known, increasing positions of the last axis. `.at[].set` cannot."""
    every = np.arange(array.shape[-1])
    own = np.searchsorted(positions, every).clip(max=len(positions) - 1)
    return jnp.where(np.isin(every, positions), values[..., own], array)
