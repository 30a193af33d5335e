"""The shrinkage priors of some coefficients, as arrays."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax.modelling import shrinkage
from smss_jax.modelling.problem import Layout, Problem
from smss_jax.modelling.shrinkage import LOG_FLOOR
from smss_jax.variates.gamma import log_gamma
from smss_jax.variates.gig import GIG_UNIFORMS, log_gig

VARIANCE_UNIFORMS = GIG_UNIFORMS + 1


class Shrunk(NamedTuple):
    """Sizes are logs of absolute values, in the coefficients' own units."""

    shape: Array
    log_rate: Array
    log_unit: Array

    def sizes(self, uniform: Array, values: Array) -> Array:
        """Those of some values. Any below the floor is drawn afresh from there."""
        floor, logs = self.log_unit + LOG_FLOOR, jnp.log(jnp.abs(values))
        return jnp.where(logs < floor, floor + jnp.log(uniform), logs)

    def log_density(self, sizes: Array) -> Array:
        return shrinkage.log_size_density(sizes - self.log_unit, self.shape, self.log_rate)

    def draw_sizes(self, uniform: Array) -> Array:
        """From the prior."""
        return self.log_unit + shrinkage.draw_log_size(uniform, self.shape, self.log_rate)

    def draw_log_variances(self, uniform: Array, values: Array) -> Array:
        """log xi^2 given the coefficients: step (e) of the 2019 paper."""
        logs = jnp.log(jnp.abs(values)) - self.log_unit
        below = LOG_FLOOR + jnp.log(uniform[0]) / shrinkage.pole(self.shape)
        logs = jnp.where(logs < LOG_FLOOR, below, logs)
        return log_gig(uniform[1:], self.shape - 0.5, self.log_rate + np.log(2), 2 * logs)

    def draw_prior_log_variances(self, uniform: Array) -> Array:
        return log_gamma(uniform, self.shape) - self.log_rate

    def variances(self, logs: Array) -> Array:
        """In the coefficients' units, limited to far below the floor and to as good as flat."""
        return jnp.exp(2 * self.log_unit + logs.clip(2 * LOG_FLOOR - 20, 300))


def is_shrunk(layout: Layout) -> np.ndarray:
    """For each coefficient."""
    return layout.per_column("kind") == "shrunk"


def shrunk(problem: Problem, columns: np.ndarray) -> Shrunk:
    """At the problem's hyperparameters. Columns under other priors get a harmless one."""
    shapes, rates = [], []
    for group in problem.layout.groups:
        own, ones = problem.hyperparameters(group), jnp.ones(group.columns.size)
        shape = own.get("shape", 1.0)
        shapes.append(shape * ones)
        rates.append(
            shrinkage.log_rate(shape, own.get("shrinkage", 1.0), own.get("local", 1.0)) * ones
        )
    every = jnp.concatenate(shapes), jnp.concatenate(rates), jnp.log(problem.prior_scale)
    return Shrunk(*(each[columns] for each in every))
