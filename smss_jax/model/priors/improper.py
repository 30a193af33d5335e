"""Priors with no joint distribution: the flat and the fractional one."""

from dataclasses import dataclass
from typing import ClassVar

from smss_jax._jax import Values
from smss_jax.model.priors.base import PriorLaw, Traits


class FlatLaw(PriorLaw):
    """The law of `Flat`: a density of 1 everywhere."""

    traits = Traits(improper=True)


class FractionalLaw(PriorLaw):
    """The law of `Fractional`, which is improper until a regression gives it its likelihood."""

    traits = Traits(improper=True, fractional=True)


@dataclass(frozen=True)
class Flat:
    """The improper constant prior, under which a coefficient is always in the model.

    It cannot be simulated from, so outside a sampler its site needs a value.

    Examples:
        >>> with numpyro.handlers.substitute(data={"level_initial": 2.0}):
        ...     mean = smss.level("level", 3, initial=smss.Flat(), scale=None)
        >>> mean.tolist()
        [2.0, 2.0, 2.0]
    """

    law: ClassVar[PriorLaw] = FlatLaw()


@dataclass(frozen=True)
class Fractional:
    """A coefficient is exactly zero, or else has O'Hagan's (1995) fractional prior.

    It is made from the data and has no joint distribution, so it cannot be simulated from,
    combines only with `Flat` and `None`, and always runs the published sampler.

    Args:
        fraction: The share b of the likelihood that serves as the prior, between 0 and 1.
        probability: As for `SpikeSlab`.

    Examples:
        >>> def model(y):
        ...     mean = smss.level("level", len(y), initial=smss.Flat(), scale=smss.Fractional(1e-4))
        ...     numpyro.sample("y", dist.Normal(mean, smss.noise("sigma", 0.1)), obs=y)
        >>> kernel = smss.SMSS(model)
    """

    fraction: float
    probability: Values = 0.5
    law: ClassVar[PriorLaw] = FractionalLaw()
