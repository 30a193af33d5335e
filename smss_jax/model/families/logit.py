"""Bernoulli and binomial observations with a logit link."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln

from smss_jax._jax import Values, namespace
from smss_jax.model.families import arrivals
from smss_jax.model.families.base import Data, Family, Faults, Link, Working, count_faults

BY_PROBABILITY = (dist.BernoulliProbs, dist.BinomialProbs)


class Trials(Family):
    """Successes out of a known number of trials, whatever the link."""

    names: ClassVar[tuple[str, ...]] = ("binomial", "bernoulli")

    def read(self, fn: Any, values: Values) -> Data:
        return Data(values, getattr(fn, "total_count", 1.0))

    def faults(self, values: np.ndarray, data: Data) -> Faults:
        whole = (data.size >= 0) & (data.size % 1 == 0)
        return count_faults(values) | {
            "has a number of trials that is not a whole number from 0 up": ~whole,
            "is above its number of trials. Give `trials` if there are several": values > data.size,
        }

    def log_constant(self, data: Data) -> Array:
        failures = data.size - data.values
        return gammaln(data.size + 1) - gammaln(data.values + 1) - gammaln(failures + 1)

    def simulate(self, rng: np.random.Generator, mean: np.ndarray, data: Data) -> np.ndarray:
        return rng.binomial(np.asarray(data.size, int), mean).astype(float)

    def guess(self, data: Data) -> Working:
        successes, failures = data.values + 0.5, data.size - data.values + 0.5
        log_odds = namespace(data).log(successes / failures)
        return Working(log_odds, 1 / (1 / successes + 1 / failures))


class Logit(Trials, arrivals.ByArrivals):
    """Binomial observations whose log odds are eta."""

    link: ClassVar[Link] = "logit"
    distributions: ClassVar[tuple[type, ...]] = (
        dist.BernoulliLogits,
        dist.BinomialLogits,
        *BY_PROBABILITY,
    )
    uniforms = arrivals.ODDS_UNIFORMS

    def predictor(self, fn: Any) -> Values:
        return jnp.log(fn.probs / (1 - fn.probs)) if type(fn) in BY_PROBABILITY else fn.logits

    def reach(self, fn: Any) -> tuple[float, float]:
        return (-70, 12) if type(fn) in BY_PROBABILITY else super().reach(fn)

    def distribution(self, eta: Array, size: Values, dispersion: Values) -> dist.Distribution:
        return dist.BinomialLogits(eta, size)

    def log_likelihood(self, eta: Array, data: Data) -> Array:
        return arrivals.log_odds_kernel(eta, data.values, data.size - data.values)

    def augment(self, uniform: Array, eta: Array, data: Data) -> tuple[Working, Any]:
        return arrivals.draw_odds_arrivals(uniform, eta, data.values, data.size - data.values)
