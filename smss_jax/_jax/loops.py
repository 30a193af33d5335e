"""Make XLA compile loops of small operations into one CPU function.

Left alone, XLA dispatches such a loop operation by operation, about ten times slower. Inside
`compile_whole` it cannot call its libraries: JAX 0.10 fails to compile ("Fusion kind not
implemented") a product or a standard reduction over a few thousand elements, a size that
`vmap` over chains reaches from any shape. Code there takes its reductions and updates from
`fusible`, and uses no `@`, `jnp.sum`, `jnp.max`, scatter or LAPACK.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import jax
from jax import lax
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
