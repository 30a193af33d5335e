"""Apply a function to many inputs: one compiled program, in batches that share the cores."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax

from smss_jax._jax.devices import ThreadPool, computing, cores, device_of, is_gpu
from smss_jax._jax.programs import Program

_BATCH = 200


@partial(Program, static=2)
def _batch(function: Callable, vectorised: bool, shared: Any, inputs: tuple) -> Any:
    """Apply the function to each row of the inputs."""

    def of_row(row: tuple) -> Any:
        return function(shared, *row)

    # `lax.map(batch_size=)` would divide by zero on an input with no columns.
    return jax.vmap(of_row)(inputs) if vectorised else lax.map(of_row, inputs)


def in_batches(
    function: Callable,
    shared: Any,
    inputs: Callable[[np.ndarray], tuple],
    count: int,
    pick: Callable[[Any], Any] = lambda outcome: outcome,
    batch: int = _BATCH,
) -> Any:
    """Return what is picked of `function(shared, *row)`, for `count` rows that `inputs` gives."""

    def one(first: int) -> Any:
        rows = np.arange(first, first + batch).clip(max=count - 1)
        with computing():
            # On a CPU a loop compiles sooner than a vectorised program, and stays in the cache.
            vectorised = is_gpu(device_of(shared))
            return jax.device_get(pick(_batch(function, vectorised, shared, inputs(rows))))

    def write(first: int, part: Any) -> None:
        for target, values in zip(jax.tree.leaves(found), jax.tree.leaves(part), strict=True):
            target[first : first + batch] = values[: count - first]

    # The first runs alone, so that the program compiles once.
    found = jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), head := one(0))
    write(0, head)
    with ThreadPool(cores()) as pool:
        list(pool.map(lambda first: write(first, one(first)), range(batch, count, batch)))
    return found
