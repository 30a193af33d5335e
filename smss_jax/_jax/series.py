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


def over_lanes(
    function: Callable,
    width: int,
    series: Any,
    states: Any,
    given: tuple,
    order: Array,
    count: Array,
) -> tuple[Any, Any]:
    """Apply `function(series, state, *given)` to the first `count` lanes in `order`.

    Each series has the same number of adjacent lanes, and `width` lanes advance at once.
    It returns a new state and an outcome. Other lanes keep their state, and their outcome is zeros.
    """
    lanes, (leaves, tree) = len(order), jax.tree.flatten(series)

    # As a function of its own it is traced once, for its shapes and for the loop.
    @jax.jit
    def at(leaves: list[Array], lane: Array, state: Any, given: tuple) -> tuple:
        own = [leaf[0] if len(leaf) == 1 else leaf[lane // (lanes // len(leaf))] for leaf in leaves]
        return function(jax.tree.unflatten(tree, own), state, *given)

    def apply(states: Any, lane: Array) -> tuple:
        return at(leaves, lane, *jax.tree.map(lambda x: x[lane], (states, given)))

    def advance(group: Array, carry: tuple) -> tuple:
        if width == 1:
            lane = order[group]
            write = partial(lax.dynamic_update_index_in_dim, index=lane, axis=0)
            return jax.tree.map(write, carry, apply(carry[0], lane))
        # The last group is filled up with copies of its last lane.
        lane = order[jnp.minimum(group * width + np.arange(width), count - 1)]
        outcome = jax.vmap(apply, (None, 0))(carry[0], lane)
        return jax.tree.map(lambda every, new: every.at[lane].set(new), carry, outcome)

    shapes = jax.eval_shape(apply, states, order[0])[1]
    zeros = jax.tree.map(lambda x: jnp.zeros((lanes, *x.shape), x.dtype), shapes)
    return lax.fori_loop(0, -(-count // width), advance, (states, zeros))


def active_first(active: np.ndarray) -> tuple[np.ndarray, np.int64]:
    """Return the lanes with the active ones first, and how many those are."""
    return np.argsort(~active, stable=True), np.int64(active.sum())


@partial(Program, static=3)
def _each(function: Callable, settings: tuple, width: int, batch: tuple, *active: Array) -> Any:
    def stateless(series: tuple, _: None) -> tuple:
        return None, function(*settings, *series)

    return over_lanes(stateless, width, batch, None, (), *active)[1]


def for_each_series(
    function: Callable, settings: tuple, device: Device, which: np.ndarray, *batch: Any
) -> Any:
    """Return `function(*settings, *arrays)` for the series `which`, and zeros for the others.

    The `settings` are compiled in. A CPU takes the series in turn and skips the others, so that
    each one's result is the same to the last bit in any company. A GPU takes all at once.
    """
    with _COMPILING, computing(device):
        width = len(which) if is_gpu(device) else 1
        return _each(function, settings, width, batch, *active_first(which))
