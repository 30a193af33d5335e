"""The state equation x_t = transition_t x_(t-1) + shocks_t u_t, run forwards."""

import jax
import jax.numpy as jnp
import numpy as np

from smss_jax._jax import Values, is_traced
from smss_jax.gaussian.associative import affine_scan
from smss_jax.gaussian.one_launch import scan_states
from smss_jax.gaussian.sparse import Sparse


def _step(transition: Values, shocks: Values, state: Values, innovation: Values) -> tuple:
    """Return the next state, as the carry of a scan and as its output."""
    state = transition @ state + shocks @ innovation
    return state, state


def run_states(transition: Values, shocks: Values, origin: Values, innovations: Values) -> Values:
    """Return the states at times 1 to T, from the state at time 0 and the innovations u_t.

    A matrix is an array or a `Sparse`. With more than two axes it changes over time, which is then
    its first. Known values run in NumPy, where nothing has to be compiled.
    """
    matrices = transition, shocks
    changing = [each if each.ndim > 2 else None for each in matrices]

    def step(state: Values, at: tuple) -> tuple[Values, Values]:
        moves, loads = (a if b is None else b for a, b in zip(matrices, at[1:], strict=True))
        return _step(moves, loads, state, at[0])

    if is_traced(matrices, origin, innovations):
        origin = jnp.asarray(origin, float)
        if isinstance(transition, Sparse) and isinstance(shocks, Sparse) and origin.ndim == 1:
            return scan_states(_step, matrices, origin, (innovations,))[1]
        return affine_scan(step, origin, (innovations, *changing))[1]
    matrices, changing, states = jax.device_get((matrices, changing, [origin]))
    for time, innovation in enumerate(np.asarray(innovations)):
        now = (None if each is None else each[time] for each in changing)
        states.append(step(states[-1], (innovation, *now))[0])
    return np.stack(states[1:])
