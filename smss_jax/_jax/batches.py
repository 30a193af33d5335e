"""Apply a function to many inputs: one compiled program, in batches that share the cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax

_BATCH = 200


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@partial(jax.jit, static_argnums=0)
def _batch(function: Callable, shared: Any, inputs: tuple) -> Any:
    # On a CPU a loop compiles sooner than a vectorised program, and stays in the cache.
    size = None if jax.default_backend() == "cpu" else _BATCH
    return lax.map(lambda own: function(shared, *own), inputs, batch_size=size)


def in_batches(
    function: Callable,
    shared: Any,
    inputs: Callable[[np.ndarray], tuple],
    count: int,
    pick: Callable[[Any], Any] = lambda outcome: outcome,
) -> Any:
    """What is picked of `function(shared, *row)`, for `count` rows that `inputs` gives."""

    def one(first: int) -> Any:
        rows = np.arange(first, first + _BATCH).clip(max=count - 1)
        with jax.enable_x64(True):
            return jax.device_get(pick(_batch(function, shared, inputs(rows))))

    with ThreadPoolExecutor(cores()) as pool:
        # The first runs alone, so that the program compiles once.
        found = [one(0), *pool.map(one, range(_BATCH, count, _BATCH))]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)
