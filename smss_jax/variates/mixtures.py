"""Normal mixtures for the log of a gamma variate, fitted by `scripts/fit_mixtures.py`.

They approximate z = -sqrt(shape) log(G / shape), where G ~ Gamma(shape, 1). Shape 1/2 is the log
of a chi-square.
"""

import itertools
from functools import cache, reduce
from importlib.resources import files
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import fusible
from smss_jax._jax.logarithm import log


class Mixture(NamedTuple):
    """A mixture of normals, whose components run along the first axis."""

    log_heights: Array
    """The log of weight over standard deviation."""
    means: Array
    sds: Array

    def log_terms(self, z: Array) -> Array:
        """Return the log of each component's weight times its density at z, but for a constant."""
        return self.log_heights - ((z - self.means) * (1 / self.sds)) ** 2 / 2

    def _heights(self, z: Array) -> tuple[list[Array], Array]:
        """Return each component's term at z over the largest one, and the log of the largest."""
        terms = [Mixture(*each).log_terms(z) for each in zip(*self, strict=True)]
        top = fusible.stored(reduce(lambda a, b: jnp.where(a > b, a, b), terms))
        return [jnp.exp(term - top) for term in terms], top

    def log_density(self, z: Array) -> Array:
        """Return the log density of the mixture at z, but for a constant."""
        heights, top = self._heights(z)
        return top + log(sum(heights))

    def draw_component(self, uniform: Array, z: Array) -> tuple[Array, Array, Array]:
        """Draw a component given z. Return its mean, its sd and the mixture's `log_density`."""
        heights, top = self._heights(z)
        *edges, whole = itertools.accumulate(heights)
        mean, sd = self.means[0], self.sds[0]
        for index, edge in enumerate(edges, 1):
            beyond = uniform * whole > edge
            mean = jnp.where(beyond, self.means[index], mean)
            sd = jnp.where(beyond, self.sds[index], sd)
        return mean, sd, top + log(whole)

    def log_error(self, z: Array, shape: Array | float) -> Array:
        """Return the log of the true density over the mixture's, but for a constant."""
        distance = z / jnp.sqrt(shape)
        return -shape * (distance + jnp.expm1(-distance)) - self.log_density(z)


@cache
def _table() -> tuple[np.ndarray, np.ndarray]:
    """Load the borders in skewness between the tabulated shapes, and their mixtures."""
    with files("smss_jax").joinpath("data/log_gamma_mixtures.csv").open() as file:
        rows = np.loadtxt(file, delimiter=",", skiprows=1)
    weights, means, sds = np.split(rows[:, 3:].T, 3)
    skews = rows[:, 0] ** -0.5
    return (skews[1:] + skews[:-1]) / 2, np.stack([np.log(weights / sds), means, sds])


def chi_square_mixture() -> Mixture:
    """Return the mixture for shape 1/2, the log of a chi-square, laid out for a vector of z."""
    return Mixture(*_table()[1][..., :1])


def nearest_mixture(shape: Array) -> Mixture:
    """Return for each shape the mixture of the tabulated shape that is nearest in skewness."""
    edges, table = _table()
    row = fusible.sum((jnp.expand_dims(edges, range(1, shape.ndim + 1)) > shape**-0.5).astype(int))
    # The rows are valid by construction, so the gather needs no code to check them.
    return Mixture(*(jnp.asarray(each).at[:, row].get(mode="promise_in_bounds") for each in table))
