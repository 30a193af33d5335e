"""Poisson counts with a log link. Exposure multiplies the rate."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln

from smss_jax._jax import Values, namespace
from smss_jax.model.families.arrivals import ByArrivals, draw_arrivals
from smss_jax.model.families.base import Data, Faults, Working, count_faults


def log_rate(rate: Values) -> Values:
    """Return the log of a rate, which a time without exposure or a faulty model may lack."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return namespace(rate).log(rate)


class Poisson(ByArrivals):
    """Poisson counts with the rate exp(eta)."""

    names: ClassVar[tuple[str, ...]] = ("poisson",)
    link = "log"
    distributions: ClassVar[tuple[type, ...]] = (dist.Poisson,)

    def predictor(self, fn: Any) -> Values:
        return log_rate(fn.rate)

    def reach(self, fn: Any) -> tuple[float, float]:
        return -70, 70

    def faults(self, values: np.ndarray, data: Data) -> Faults:
        return count_faults(values)

    def distribution(self, eta: Array, size: Values, dispersion: Values) -> dist.Distribution:
        return dist.Poisson(namespace(eta).exp(eta))

    def simulate(self, rng: np.random.Generator, mean: np.ndarray, data: Data) -> np.ndarray:
        # NumPy refuses larger rates, whose counts differ from them by a billionth.
        return np.where(mean < 1e18, rng.poisson(mean.clip(max=1e18)), mean)

    def guess(self, data: Data) -> Working:
        return Working(namespace(data).log(data.values + 0.5), data.values + 0.5)

    def log_likelihood(self, eta: Array, data: Data) -> Array:
        # Measured from its peak, so that it stays exact for huge counts.
        distance = eta - jnp.log(jnp.maximum(data.values, 1))
        positive = data.values * (distance - jnp.expm1(distance))
        return jnp.where(data.values > 0, positive, -jnp.exp(eta))

    def log_constant(self, data: Data) -> Array:
        count = data.values
        return count * (jnp.log(jnp.maximum(count, 1)) - 1) - gammaln(count + 1)

    def augment(self, uniform: Array, eta: Array, data: Data) -> tuple[Working, Any]:
        return draw_arrivals(uniform, eta, data.values)
