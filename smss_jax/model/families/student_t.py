"""Student t observations: normal, given a gamma multiple of each one's precision."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from smss_jax._jax import Values
from smss_jax.model.families.base import Data, DispersionSite, Faults, Working, not_positive
from smss_jax.model.families.gaussian import Gaussian
from smss_jax.variates.gamma import GAMMA_UNIFORMS, log_gamma
from smss_jax.variates.special import log_rising


class StudentT(Gaussian):
    """Student t observations centred on eta. The dispersion is their degrees of freedom."""

    names = ("student_t",)
    distributions = (dist.StudentT,)
    # The prior of Juarez and Steel (2010).
    dispersion_site = DispersionSite("df", lambda: dist.Gamma(2.0, 0.1), 1)
    uniforms = GAMMA_UNIFORMS

    def read(self, fn: Any, values: Values) -> Data:
        return Data(values, fn.scale, fn.df)

    def faults(self, values: np.ndarray, data: Data) -> Faults:
        own = {"has a df that is not positive and finite": not_positive(data.dispersion)}
        return super().faults(values, data) | own

    def distribution(self, eta: Array, size: Values, dispersion: Values) -> dist.Distribution:
        return dist.StudentT(dispersion, eta, size)

    def simulate(self, rng: np.random.Generator, mean: np.ndarray, data: Data) -> np.ndarray:
        return mean + data.size * rng.standard_t(data.dispersion, mean.shape)

    def log_likelihood(self, eta: Array, data: Data) -> Array:
        residuals = (data.values - eta) / data.size
        return -(data.dispersion + 1) / 2 * jnp.log1p(residuals**2 / data.dispersion)

    def log_normaliser(self, data: Data) -> Array:
        return log_rising(data.dispersion / 2, 0.5) - jnp.log(data.dispersion) / 2

    def log_constant(self, data: Data) -> Array:
        return -jnp.log(np.sqrt(np.pi) * data.size)

    def augment(self, uniform: Array, eta: Array, data: Data) -> tuple[Working, None]:
        rate = (data.dispersion + ((data.values - eta) / data.size) ** 2) / 2
        multiples = jnp.exp(log_gamma(uniform, (data.dispersion + 1) / 2)) / rate
        return Working(data.values, multiples / data.size**2), None

    def diagnostics(self, eta: Array, data: Data) -> dict[str, Array]:
        residuals = (data.values - eta) / data.size
        return {
            "residual": residuals,
            "weight": (data.dispersion + 1) / (data.dispersion + residuals**2),
        }
