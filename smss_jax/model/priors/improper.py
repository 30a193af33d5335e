"""Priors with no joint distribution: the flat and the fractional one."""

from dataclasses import dataclass
from typing import ClassVar

from smss_jax._jax import Values
from smss_jax.model.priors.base import PriorLaw, Traits


class FlatLaw(PriorLaw):
    traits = Traits(improper=True)


class FractionalLaw(PriorLaw):
    traits = Traits(improper=True, fractional=True)


@dataclass(frozen=True)
class Flat:
    """The improper constant prior. The component is always in the model.

    >>> smss.level("level", 100, initial=smss.Flat(), scale=None)
    """

    law: ClassVar[PriorLaw] = FlatLaw()


@dataclass(frozen=True)
class Fractional:
    """Exactly zero, or else the fractional prior of O'Hagan (1995) given the states.

    It is made from the data and has no joint distribution, so it cannot be simulated from,
    combines only with `Flat` and `None`, and always runs the published sampler.

    Args:
        fraction: The share b of the likelihood that serves as the prior, between 0 and 1.
        probability: As for `SpikeSlab`.

    >>> smss.Fractional(1e-4)
    """

    fraction: float
    probability: Values = 0.5
    law: ClassVar[PriorLaw] = FractionalLaw()
