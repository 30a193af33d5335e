"""Work in NumPy on known values, where it compiles nothing, and in JAX on traced ones."""

from collections.abc import Callable
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

T = TypeVar("T")

Values = Any
"""A number or an array of NumPy or JAX, possibly traced."""


def is_traced(*trees: Any) -> bool:
    """Return whether any value is unknown until a compiled program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """Return `jax.numpy` if any of these values is traced, and otherwise NumPy."""
    return jnp if is_traced(*trees) else np


def special(*trees: Any) -> Any:
    """Return the special functions that go with the `namespace` of these values."""
    return jax.scipy.special if is_traced(*trees) else scipy.special


def as_float(values: Values) -> Values:
    """Return the values as an array of floats, with NaN for masked entries."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    return namespace(values).asarray(values, dtype=float)


def repeated(step: Callable[[Values, T], T], state: T, count: Values) -> T:
    """Apply `step(index, state)` so many times: in Python to known values, or as one loop."""
    if is_traced(state, count):
        return jax.lax.fori_loop(0, count, step, state)
    return reduce(lambda state, index: step(index, state), range(count), state)


def added_at(array: Values, index: Values, values: Values) -> Values:
    """Return an array with values added at some of its positions, which may repeat."""
    if is_traced(array, index, values):
        return jnp.asarray(array).at[index].add(values)
    np.add.at(total := np.array(array), index, values)
    return total
