"""Normal mixtures for the log of a gamma variate, fitted by `scripts/fit_mixtures.py`.

They approximate z = -sqrt(shape) log(G / shape), where G ~ Gamma(shape, 1). Shape 1/2 is the log
of a chi-square.
"""

from functools import cache
from importlib.resources import files
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax.gaussian.loops import log_total_exp, total
from smss_jax.variates.uniforms import categorical


class Mixture(NamedTuple):
    """Components run along the first axis."""

    log_heights: Array
    """The log of weight over standard deviation."""
    means: Array
    sds: Array

    def log_terms(self, z: Array) -> Array:
        return self.log_heights - ((z - self.means) / self.sds) ** 2 / 2

    def draw_component(self, uniform: Array, z: Array) -> tuple[Array, Array]:
        """The mean and standard deviation of a component drawn given z."""
        terms = self.log_terms(z)
        index = categorical(uniform, jnp.exp(terms - log_total_exp(terms)))
        chosen = jnp.expand_dims(np.arange(len(terms)), range(1, terms.ndim)) == index
        return total(chosen * self.means), total(chosen * self.sds)

    def log_error(self, z: Array, shape: Array | float) -> Array:
        """The log of the true density over the mixture's, but for a constant."""
        distance = z / jnp.sqrt(shape)
        return -shape * (distance + jnp.expm1(-distance)) - log_total_exp(self.log_terms(z))


@cache
def _table() -> tuple[np.ndarray, np.ndarray]:
    with files("smss_jax").joinpath("data/log_gamma_mixtures.csv").open() as file:
        rows = np.loadtxt(file, delimiter=",", skiprows=1)
    weights, means, sds = np.split(rows[:, 3:].T, 3)
    skews = rows[:, 0] ** -0.5
    return (skews[1:] + skews[:-1]) / 2, np.stack([np.log(weights / sds), means, sds])


def nearest_mixture(shape: Array) -> Mixture:
    """For each shape, the mixture of the tabulated shape that is nearest in skewness."""
    edges, table = _table()
    row = total((jnp.expand_dims(edges, range(1, shape.ndim + 1)) > shape**-0.5).astype(int))
    return Mixture(*(jnp.asarray(each).at[:, row].get(mode="promise_in_bounds") for each in table))
