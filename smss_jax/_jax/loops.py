"""Make XLA compile loops of small operations into one CPU function.

Left alone, XLA dispatches such a loop operation by operation, about ten times slower. Inside
`compile_whole` it cannot call its libraries: JAX 0.10 fails to compile ("Fusion kind not
implemented") a product or a standard reduction over a few thousand elements, a size that
`vmap` over chains reaches from any shape. Code there takes its reductions and updates from
`fusible`, and uses no `@`, `jnp.sum`, `jnp.max`, scatter or LAPACK. The ban ends there: all other
code, in a sweep too, may use products and factorisations freely.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")

ASSOCIATIVE = jax.make_user_context(False)
"""While it is set, recursions over time are traced as associative scans. Those need libraries."""


def _mark_call(_: Any, result: Any) -> list[Any]:
    """Tell XLA to keep the call that gave this result, and to make one function of it."""
    if not isinstance(call := result.owner, ir.Block):
        marks = {"xla_cpu_small_call": "true", "inlineable": "false"}
        call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(
            {name: ir.StringAttr.get(value) for name, value in marks.items()}
        )
    return [result]


# The identity, which marks a call only when it is lowered for a CPU. A GPU's compiler honours
# `inlineable` too, and then fails ("A cycle is detected"). JAX's `set_xla_metadata` marks for every
# platform, and `lax.platform_dependent` would batch and differentiate each function twice.
_whole = Primitive("compiled_whole")
_whole.def_impl(lambda result: result)
_whole.def_abstract_eval(lambda result: result)
batching.defvectorized(_whole)
ad.deflinear2(_whole, lambda cotangent, _: [cotangent])
# A cached rule would get a function's argument in place of the call's result.
mlir.register_lowering(_whole, lambda _, result: [result], cacheable=False)
mlir.register_lowering(_whole, _mark_call, platform="cpu", cacheable=False)


def is_tracing() -> bool:
    """Say whether JAX is tracing. An operation of its own would show that too, but be compiled."""
    return isinstance(_whole.bind(np.float32(0)), jax.core.Tracer)


def compile_whole(function: Callable[..., T]) -> Callable[..., T]:
    """Mark a function of arrays to be compiled in one piece, wherever a CPU runs it."""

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
        return lax.optimization_barrier(jax.tree.map(_whole.bind, both))[0]

    return marked
