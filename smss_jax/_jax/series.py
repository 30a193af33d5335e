"""Programs that apply a function of one series to a batch of them.

Every array of a batch has a first axis of series, or of length 1 if they all share it.
"""

from collections.abc import Callable
from functools import partial
from threading import Lock
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax.devices import Device, computing, is_gpu
from smss_jax._jax.programs import Program

_COMPILING = Lock()
"""It keeps two threads from compiling the same program. A compiled one is only started under it."""


def of_series(batch: Any, row: Any) -> Any:
    """Return the arrays of one series."""
    return jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else leaf[row], batch)


@partial(Program, static=3)
def _each(function: Callable, settings: tuple, vectorised: bool, which: Array, batch: tuple) -> Any:
    """Apply the function to the series `which`, all at once or in turn."""
    # As a function of its own it is traced once, for its shapes and for the loop.
    one, rows = jax.jit(partial(function, *settings)), np.arange(len(which))
    if vectorised:
        return jax.vmap(lambda row: one(*of_series(batch, row)))(rows)

    def outcome(row: Array) -> Any:
        return one(*of_series(batch, row))

    def zeros(_: Array) -> Any:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(outcome, rows[0]))

    return lax.map(lambda row: lax.cond(which[row], outcome, zeros, row), rows)


def for_each_series(
    function: Callable, settings: tuple, device: Device, which: np.ndarray, *batch: Any
) -> Any:
    """Return `function(*settings, *arrays)` for the series `which`, and anything for the others.

    The `settings` are compiled in. A CPU takes the series in turn and skips the others, so that
    each one's result is the same to the last bit in any company. A GPU takes all at once.
    """
    with _COMPILING, computing(device):
        return _each(function, settings, is_gpu(device), which, batch)
