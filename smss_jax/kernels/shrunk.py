"""The shrinkage priors of some coefficients, as arrays."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax.model.priors import shrinkage
from smss_jax.model.priors.shrinkage import LOG_FLOOR
from smss_jax.ssm.system import Layout, Problem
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


def by_column(problem: Problem, key: str, columns: np.ndarray) -> Array:
    """A hyperparameter of each of some coefficients; 1 where their prior has none."""
    groups = problem.layout.groups
    each = [problem.hyperparameters(g).get(key, 1.0) * jnp.ones(g.columns.size) for g in groups]
    return jnp.concatenate(each)[columns]


def shrunk(problem: Problem, columns: np.ndarray) -> Shrunk:
    """At the problem's hyperparameters. Columns under other priors get a harmless one."""
    own = [by_column(problem, key, columns) for key in ("shape", "shrinkage", "local")]
    return Shrunk(own[0], shrinkage.log_rate(*own), jnp.log(problem.prior_scale)[columns])
