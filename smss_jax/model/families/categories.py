"""Categorical and multinomial observations with a logit for each category.

Given the other logits, one category against all the rest is binomial (Holmes and Held, 2006).
Predictors and values have a last axis of categories until tracing picks one.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from smss_jax._jax import Values, namespace
from smss_jax.model.families.base import Data, Faults, count_faults
from smss_jax.model.families.logit import Logit

_BY_PROBABILITY = (dist.CategoricalProbs, dist.MultinomialProbs)


class Multinomial(Logit):
    """Counts of several categories out of a known number of trials."""

    names: ClassVar[tuple[str, ...]] = ("multinomial",)
    link = "softmax"
    distributions: ClassVar[tuple[type, ...]] = (dist.MultinomialLogits, dist.MultinomialProbs)

    def predictor(self, fn: Any) -> Values:
        return jnp.log(fn.probs) if type(fn) in _BY_PROBABILITY else fn.logits

    def reach(self, fn: Any) -> tuple[float, float]:
        return -70, 70

    def faults(self, values: np.ndarray, data: Data) -> Faults:
        return {text: bad.any(1) for text, bad in count_faults(values).items()} | {
            "lacks some of its counts. Give all, or none for a gap": np.isnan(values).any(1),
            "does not add up to its total_count": values.sum(1) != data.size,
        }

    def distribution(self, eta: Array, size: Values, dispersion: Values) -> dist.Distribution:
        return dist.MultinomialLogits(eta, size)

    def simulate(self, rng: np.random.Generator, mean: np.ndarray, data: Data) -> np.ndarray:
        return rng.multinomial(np.asarray(data.size, int), mean).astype(float)


class Categorical(Multinomial):
    """One category at each time, treated as a multinomial count of one trial."""

    names = ("categorical",)
    distributions = (dist.CategoricalLogits, dist.CategoricalProbs)

    def read(self, fn: Any, values: Values) -> Data:
        xp, column = namespace(values), values[..., None]
        counts = column == np.arange(fn.support.upper_bound + 1)
        return Data(xp.where(xp.isnan(column), np.nan, counts))

    def faults(self, values: np.ndarray, data: Data) -> Faults:
        last = data.values.shape[1] - 1
        return {f"is no category. Number them from 0 to {last}": data.values.sum(1) == 0}

    def distribution(self, eta: Array, size: Values, dispersion: Values) -> dist.Distribution:
        return dist.CategoricalLogits(eta)

    def simulate(self, rng: np.random.Generator, mean: np.ndarray, data: Data) -> np.ndarray:
        return super().simulate(rng, mean, data).argmax(-1).astype(float)
