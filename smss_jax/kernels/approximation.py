"""A normal approximation to each observation's likelihood: learnt in warm-up, then frozen."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import Values, fusible
from smss_jax.ssm.approximation import Moments

_FIRST_WEIGHT = 10
_WANTED_ACCEPTANCE = 0.5
_WANTED_MOBILITY = 0.5
_MOST_ROUNDS = 8


class Approximation(NamedTuple):
    """Running moments of the linear predictor, and how far to rely on them."""

    mean: Values
    variance: Values
    share: Values
    """The share of the observations that get auxiliary variables instead."""
    mobility: Values
    """How far a round moves the predictor: one less its autocorrelation, averaged over time."""

    @property
    def moments(self) -> Moments:
        return Moments(self.mean, self.variance)

    @property
    def rounds(self) -> Array:
        """How often a sweep goes through its steps, so that slow models give as good draws."""
        return jnp.round(_WANTED_MOBILITY / self.mobility).clip(1, _MOST_ROUNDS).astype(int)


def first_approximation(guess: np.ndarray) -> Approximation:
    """Start the approximation at the predictor that each observation suggests by itself."""
    return Approximation(guess, np.zeros(len(guess)), np.float64(0.3), np.float64(1))


def learn(
    now: Approximation, before: Array, eta: Array, accepted: Array, sweeps: Array
) -> Approximation:
    """Update the approximation by one draw. Until `sweeps` is positive, it soon forgets."""
    step = jnp.where(sweeps > 0, 3 / (sweeps + _FIRST_WEIGHT), 0.5)
    distance = eta - now.mean
    pull = jnp.where(sweeps > 0, 0.4 / jnp.sqrt(sweeps + _FIRST_WEIGHT), 0)
    variance = (1 - step) * (now.variance + step * distance**2)
    jumps = jnp.where(variance > 0, (eta - before) ** 2 / (2 * variance), 0)
    jump = jnp.minimum(fusible.sum(jumps) / len(eta), 5)
    return Approximation(
        now.mean + step * distance,
        variance,
        (now.share + pull * (_WANTED_ACCEPTANCE - accepted)).clip(0, 1),
        now.mobility + jnp.where(sweeps > 0, step / 2, 0) * (jump - now.mobility),
    )
