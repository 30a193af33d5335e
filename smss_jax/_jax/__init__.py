"""Workarounds for JAX and XLA, helpers for arrays and trees, and the cache of compiled programs."""

from smss_jax._jax.arrays import Values, as_float, is_traced, namespace, special
from smss_jax._jax.fusible import dot, put
from smss_jax._jax.loops import ASSOCIATIVE, compile_whole

__all__ = [
    "ASSOCIATIVE",
    "Values",
    "as_float",
    "compile_whole",
    "dot",
    "is_traced",
    "namespace",
    "put",
    "special",
]
