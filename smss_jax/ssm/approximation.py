"""Normal approximations to the likelihood of each observation, as a function of its predictor."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smss_jax._jax import Values
from smss_jax.model.families.base import Data, Working
from smss_jax.ssm.system import StateSpace


class Moments(NamedTuple):
    """The mean and the variance of a path at each time."""

    mean: Values
    variance: Values


class Quadratic(NamedTuple):
    """An expansion of a log likelihood."""

    centre: Array
    slope: Array
    curvature: Array

    def at(self, eta: Array) -> Array:
        """Evaluate the expansion at eta, less its value at the centre."""
        distance = eta - self.centre
        return distance * (self.slope - self.curvature * distance / 2)


def expand(function: Callable[[Array], Array], around: Moments, longest: Values) -> Quadratic:
    """Match the slopes of a concave, element-wise function one standard deviation either side.

    The curvature is raised where the peak would be more than `longest` away.
    """
    reach = jnp.sqrt(around.variance).clip(1e-4, 3)
    points = around.mean + jnp.stack([-reach, reach])
    left, right = jax.jvp(jax.vmap(function), (points,), (jnp.ones_like(points),))[1]
    slope = (left + right) / 2
    curvature = jnp.maximum((left - right) / (2 * reach), jnp.abs(slope) / longest)
    return Quadratic(around.mean, slope, curvature)


def normal_near(function: Callable[[Array], Array], around: Moments, longest: Values) -> Working:
    """Return pseudo-observations whose log likelihood is what `expand` makes of a function."""
    centre, slope, curvature = expand(function, around, longest)
    return Working(centre + jnp.where(curvature > 0, slope / curvature, 0), curvature)


def pseudo_observations(system: StateSpace, data: Data, around: Moments) -> Working:
    """Return a normal approximation to the likelihood of a predictor that has these moments."""
    family = system.layout.family
    if family.link != "identity":
        return normal_near(lambda eta: family.log_likelihood(eta, data), around, 5.0)
    # In units of the noise. The likelihood of an outlier is convex, and keeps a little weight.
    mean, standard = (around.mean - data.values) / data.size, Data(0.0, 1.0, data.dispersion)
    response, weights = normal_near(
        lambda error: family.log_likelihood(error, standard),
        Moments(mean, around.variance / data.size**2),
        2 * jnp.abs(mean) + 1,
    )
    return Working(data.values + data.size * response, weights / data.size**2)
