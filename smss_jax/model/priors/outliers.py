"""The prior of outliers: how often a spell is unusual, and how large its effect then is."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from smss_jax._jax import Values, namespace
from smss_jax.gaussian.spells import Spells
from smss_jax.model.distributions import Shape
from smss_jax.model.priors.events import robust_noise

SIZE_STEPS = 2.5 ** np.arange(4)
"""The standard deviation of each class of size, as a multiple of the smallest."""

SHARE_COUNTS = np.array([2.0, 1.0, 0.5, 0.25])
"""The Dirichlet prior of the classes' shares. Each is half as likely as the one before it."""

_SMALLEST = {"value": 3.0, "day": 2.0}
"""The smallest size, in robust standard deviations of the noise. A smaller one could not be told
from the noise itself. A day has many values to show it by."""

_WILDEST = 4.0
"""The series' largest change is at most so many standard deviations of the largest class. Or one
wild value would be cheaper to explain by a vast noise."""

_LINKED = 0.75, 4.0
"""The most that the smallest size and any size can be behind a link, where small counts have a
large noise but a few units span all that can happen."""


class OutlierSites(NamedTuple):
    """The sites of a component of outliers."""

    present: str
    rate: str
    shares: str
    effects: str

    @classmethod
    def of(cls, name: str) -> "OutlierSites":
        """Name those of the component `name`."""
        return cls(*(f"{name}_{role}" for role in cls._fields))


class OutlierPrior(NamedTuple):
    """The numbers of the prior."""

    probability: Values
    """That the rate is not zero."""
    usual_count: Values
    """Such a rate is Beta(1, usual_count)."""
    possible: Values
    """Which spells may be unusual."""
    sizes: Values
    """Each class's; None until the tracer takes them from the series, if the model gives none."""

    @property
    def present_given_none(self) -> Values:
        """The probability that the rate is not zero, if no spell is unusual."""
        slab = self.probability * self.usual_count / (self.usual_count + self.possible.sum())
        return slab / (slab + 1 - self.probability)


def outlier_sizes(values: Values, spell: str, weights: Values = None) -> Values:
    """Return the classes' sizes that suit a series with NaN in its gaps, along its last axis.

    Behind a link, `values` are the predictors that the observations suggest, with these precisions.
    """
    xp, (rough, noise) = namespace(values, weights), robust_noise(values)
    noise = xp.where(noise > 0, noise, xp.where(rough > 0, rough, 1.0))
    if weights is not None:
        # A run of zeros looks flat, but is as noisy as any small counts are.
        noise = xp.maximum(noise, xp.nanmedian(weights, -1) ** -0.5)
        smallest = xp.minimum(_SMALLEST[spell] * noise, _LINKED[0])
        return xp.minimum(smallest[..., None] * SIZE_STEPS, _LINKED[1])
    sizes = _SMALLEST[spell] * noise[..., None] * SIZE_STEPS
    wildest = xp.nan_to_num(abs(xp.diff(values))).max(-1, keepdims=True, initial=0)
    return xp.maximum(sizes, (SIZE_STEPS[-1] == SIZE_STEPS) * wildest / _WILDEST)


def log_size_densities(coefficients: Values, ranks: Values, sizes: Values) -> Values:
    """Return the log density of spells' coefficients at each size, along a new last axis."""
    squares = (coefficients**2).sum(-1)[..., None] / sizes**2
    return -(squares + ranks[..., None] * namespace(sizes).log(2 * math.pi * sizes**2)) / 2


class Rate(dist.Distribution):
    """A rate that is Beta(1, usual_count) where `present` is 1, and otherwise zero."""

    pytree_data_fields = ("present", "usual_count")
    support = constraints.unit_interval

    def __init__(self, present: Values, usual_count: Values) -> None:
        self.present, self.usual_count = present, usual_count
        super().__init__()

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        exponentials = jax.random.exponential(key, sample_shape)
        return -jnp.expm1(-exponentials / self.usual_count) * self.present

    def log_prob(self, value: Values) -> Array:
        slab = jnp.log(self.usual_count) + (self.usual_count - 1) * jnp.log1p(-value)
        return jnp.where(self.present, slab, jnp.where(value == 0, 0.0, -jnp.inf))


class SpellEffects(dist.Distribution):
    """What spells add at each time. Each has a class of size with these `chances`, or adds nothing.

    The density is with respect to a point mass at zero plus Lebesgue measure on a spell's
    coefficients.
    """

    pytree_data_fields = ("spells", "chances", "sizes")
    support = constraints.real_vector

    def __init__(self, spells: Spells, chances: Values, sizes: Values, length: int) -> None:
        self.spells, self.chances, self.sizes = spells, chances, sizes
        super().__init__((), (length,))

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        if self.sizes is None:
            raise NotImplementedError(
                "Outliers without a size cannot be simulated from. Give the component a size, or "
                "pass posterior samples to Predictive."
            )
        (count, _, width), keys = self.spells.shapes.shape, jax.random.split(key)
        lots = jax.random.uniform(keys[0], (math.prod(sample_shape), count, 1))
        sizes = jnp.append(self.sizes, 0)[(self.chances.cumsum(-1) <= lots).sum(-1)]
        coefficients = sizes[..., None] * jax.random.normal(keys[1], (len(lots), count, width))
        effects = jax.vmap(lambda each: self.spells.effects(each, *self.event_shape))(coefficients)
        return effects.reshape(self.shape(sample_shape))

    def log_prob(self, value: Values) -> Array:
        def one(effects: Array) -> Array:
            coefficients, densities = self.spells.coefficients(effects), jnp.zeros(1)
            if self.sizes is not None:
                densities = log_size_densities(coefficients, self.spells.ranks, self.sizes)
            unusual = jax.nn.logsumexp(densities + jnp.log(self.chances), -1)
            return jnp.where(coefficients.any(-1), unusual, jnp.log1p(-self.chances.sum(-1))).sum()

        return jnp.vectorize(one, signature="(n)->()")(value)
