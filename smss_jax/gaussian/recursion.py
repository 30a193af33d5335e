"""The state equation x_t = transition_t x_(t-1) + shocks_t u_t, run forwards."""

import jax
import jax.numpy as jnp
import numpy as np

from smss_jax._jax import Values, is_traced
from smss_jax.gaussian.associative import affine_scan


def run_states(transition: Values, shocks: Values, origin: Values, innovations: Values) -> Values:
    """Return the states at times 1 to T, from the state at time 0 and the innovations u_t.

    A matrix is an array or a `Sparse`. With more than two axes it changes over time, which is then
    its first. Known values run in NumPy, where nothing has to be compiled.
    """
    matrices = transition, shocks
    changing = [each if each.ndim > 2 else None for each in matrices]

    def step(state: Values, at: tuple) -> tuple[Values, Values]:
        moves, loads = (a if b is None else b for a, b in zip(matrices, at[1:], strict=True))
        state = moves @ state + loads @ at[0]
        return state, state

    if is_traced(matrices, origin, innovations):
        return affine_scan(step, jnp.asarray(origin, float), (innovations, *changing))[1]
    matrices, changing, states = jax.device_get((matrices, changing, [origin]))
    for time, innovation in enumerate(np.asarray(innovations)):
        now = (None if each is None else each[time] for each in changing)
        states.append(step(states[-1], (innovation, *now))[0])
    return np.stack(states[1:])
