"""Overdispersed counts with a log link: their variance is mean + mean^2 / concentration."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln

from smss_jax._jax import Values, namespace
from smss_jax.model.families import arrivals
from smss_jax.model.families.base import Data, DispersionSite, Faults, Working, not_positive
from smss_jax.model.families.poisson import Poisson, log_rate
from smss_jax.variates.special import log_rising


class NegativeBinomial(Poisson):
    """Negative binomial counts with the mean exp(eta). The dispersion is their concentration."""

    names = ("negative_binomial",)
    distributions = (dist.NegativeBinomial2, dist.GammaPoisson, dist.NegativeBinomialLogits)
    # The extra coefficient of variation, sqrt(dispersion), is half-normal: Poisson data fits too.
    dispersion_site = DispersionSite("dispersion", lambda: dist.Gamma(0.5, 0.5), -1)
    uniforms = arrivals.ODDS_UNIFORMS

    def predictor(self, fn: Any) -> Values:
        return log_rate(fn.concentration) - log_rate(fn.rate)

    def read(self, fn: Any, values: Values) -> Data:
        return Data(values, dispersion=fn.concentration)

    def faults(self, values: np.ndarray, data: Data) -> Faults:
        own = {"has a concentration that is not positive and finite": not_positive(data.dispersion)}
        return super().faults(values, data) | own

    def distribution(self, eta: Array, size: Values, dispersion: Values) -> dist.Distribution:
        return dist.GammaPoisson(dispersion, dispersion * namespace(eta).exp(-eta))

    def simulate(self, rng: np.random.Generator, mean: np.ndarray, data: Data) -> np.ndarray:
        rates = mean * rng.standard_gamma(data.dispersion, mean.shape) / data.dispersion
        return super().simulate(rng, rates, data)

    def guess(self, data: Data) -> Working:
        response, weights = super().guess(data)
        return Working(response, 1 / (1 / weights + 1 / data.dispersion))

    def log_likelihood(self, eta: Array, data: Data) -> Array:
        log_odds = eta - jnp.log(data.dispersion)
        return arrivals.log_odds_kernel(log_odds, data.values, data.dispersion)

    def log_normaliser(self, data: Data) -> Array:
        return log_rising(data.dispersion, data.values)

    def log_constant(self, data: Data) -> Array:
        return -gammaln(data.values + 1)

    def augment(self, uniform: Array, eta: Array, data: Data) -> tuple[Working, Any]:
        shift = -jnp.log(data.dispersion)
        return arrivals.draw_odds_arrivals(uniform, eta, data.values, data.dispersion, shift)

    def leftover(self, eta: Array, data: Data) -> Array:
        return arrivals.odds_leftover(eta, data.values, data.dispersion)
