"""Normal observations."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from smss_jax._jax import Values
from smss_jax.model.families.base import Data, Family, Faults, Working, not_positive


class Gaussian(Family):
    """Normal observations with the mean eta, which need no auxiliary variables."""

    names: ClassVar[tuple[str, ...]] = ("gaussian",)
    link = "identity"
    distributions: ClassVar[tuple[type, ...]] = (dist.Normal,)
    size_name = "scale"
    corrected = False

    def predictor(self, fn: Any) -> Values:
        return fn.loc

    def read(self, fn: Any, values: Values) -> Data:
        return Data(values, fn.scale)

    def faults(self, values: np.ndarray, data: Data) -> Faults:
        return {"has a standard deviation that is not positive and finite": not_positive(data.size)}

    def distribution(self, eta: Array, size: Values, dispersion: Values) -> dist.Distribution:
        return dist.Normal(eta, size)

    def simulate(self, rng: np.random.Generator, mean: np.ndarray, data: Data) -> np.ndarray:
        return mean + data.size * rng.standard_normal(mean.shape)

    def guess(self, data: Data) -> Working:
        return Working(data.values, data.size**-2.0)

    def log_likelihood(self, eta: Array, data: Data) -> Array:
        return -(((data.values - eta) / data.size) ** 2) / 2

    def log_constant(self, data: Data) -> Array:
        return -jnp.log(np.sqrt(2 * np.pi) * data.size)
