"""Work in NumPy on known values, where it compiles nothing, and in JAX on traced ones."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Values = Any
"""A number or an array of NumPy or JAX, possibly traced."""


def is_traced(*trees: Any) -> bool:
    """Whether any value is unknown until a compiled program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """The array module to use on these values."""
    return jnp if is_traced(*trees) else np


def as_float(values: Values) -> Values:
    """An array of floats. Masked entries become NaN."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    return namespace(values).asarray(values, dtype=float)
