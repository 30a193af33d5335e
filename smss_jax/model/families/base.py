"""What the engine asks of an observation family. `eta` is the linear predictor."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from smss_jax._jax import Values

Link = Literal["identity", "log", "logit", "probit", "softmax"]

Faults = dict[str, Values]
"""What can be wrong with an observation, and where it is."""


class Data(NamedTuple):
    """The observations, and their distribution's parameters other than the predictor."""

    values: Values
    size: Values = 1.0
    """The scale, or the number of trials."""
    dispersion: Values = 1.0
    """The degrees of freedom, or the concentration."""


class Working(NamedTuple):
    """Normal pseudo-observations of eta."""

    response: Values
    weights: Values


class DispersionSite(NamedTuple):
    """How a search treats an unknown dispersion: as a site to some power."""

    name: str
    prior: Callable[[], dist.Distribution]
    power: float


@dataclass(frozen=True)
class Family:
    """A likelihood that is normal in eta, or nearly so, given auxiliary variables."""

    names: ClassVar[tuple[str, ...]]
    link: ClassVar[Link]
    distributions: ClassVar[tuple[type, ...]]
    size_name: ClassVar[str] = "trials"
    dispersion_site: ClassVar[DispersionSite | None] = None
    uniforms: ClassVar[int] = 0
    """How many `augment` takes for each time; none if the family is normal already."""
    corrected: ClassVar[bool] = True
    """Whether its pseudo-observations may be approximate."""

    def predictor(self, fn: Any) -> Values:
        """Return the eta of a distribution, in JAX so that it can be differentiated."""
        raise NotImplementedError

    def reach(self, fn: Any) -> tuple[float, float]:
        """Return the range in which `predictor` recovers eta to nine digits."""
        return -np.inf, np.inf

    def read(self, fn: Any, values: Values) -> Data:
        """Return the data of a site, with NaN in gaps."""
        return Data(values)

    def faults(self, values: np.ndarray, data: Data) -> Faults:
        """Find the faults in a site's `values`, and in the `data` that `read` made of them."""
        return {}

    def distribution(self, eta: Array, size: Values, dispersion: Values) -> dist.Distribution:
        """Build the distribution of the observations: the inverse of `predictor` and `read`."""
        raise NotImplementedError

    def simulate(self, rng: np.random.Generator, mean: np.ndarray, data: Data) -> np.ndarray:
        """Draw observations in NumPy, which compiles nothing. `mean` is that of one trial."""
        raise NotImplementedError

    def guess(self, data: Data) -> Working:
        """Return the eta that each observation suggests by itself, and about how precisely."""
        raise NotImplementedError

    def log_likelihood(self, eta: Array, data: Data) -> Array:
        """Return the log likelihood at each time, but for terms without eta."""
        raise NotImplementedError

    def log_normaliser(self, data: Data) -> Array:
        """Return the terms of the log density that have the dispersion but not eta."""
        return jnp.zeros_like(data.values)

    def log_constant(self, data: Data) -> Array:
        """Return the log density less `log_likelihood` and `log_normaliser`."""
        raise NotImplementedError

    def augment(self, uniform: Array, eta: Array, data: Data) -> tuple[Working, Any]:
        """Draw auxiliary variables. Return pseudo-observations, and what `log_error` needs."""
        raise NotImplementedError

    def log_error(self, eta: Array, latent: Any) -> Array:
        """Return the log of the auxiliary variables' true density over that which was used."""
        return jnp.zeros_like(eta)

    def leftover(self, eta: Array, data: Data) -> Array:
        """Return the part of the log likelihood that the auxiliary variables leave out."""
        return 0 * eta

    def diagnostics(self, eta: Array, data: Data) -> dict[str, Array]:
        """Return the paths, such as residuals, to keep of each draw."""
        return {}


def count_faults(values: np.ndarray) -> Faults:
    """Mark the values that cannot be counts, being negative or fractional."""
    return {
        "is negative. Counts are whole numbers from 0 up": values < 0,
        "is fractional. Give the counts themselves, not rates or shares": values % 1 > 0,
    }


def not_positive(values: Values) -> Values:
    """Mark the values that are not positive and finite."""
    return ~(np.isfinite(values) & (values > 0))
