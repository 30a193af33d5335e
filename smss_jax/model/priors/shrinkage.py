"""The shrinkage priors that users name, each a normal-gamma prior with its own defaults."""

from dataclasses import dataclass, field
from typing import ClassVar, TypeAlias

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform, PowerTransform

from smss_jax._jax import Values
from smss_jax.model.priors.base import PriorLaw
from smss_jax.model.priors.normal_gamma import NormalGammaLaw

Hyper: TypeAlias = float | dist.Distribution


def _vague() -> dist.Distribution:
    """Return the 2019 paper's vague prior of the shrinkage."""
    return dist.Gamma(0.001, 0.001)


def _half_cauchy_scale() -> dist.Distribution:
    """Return the prior under which sqrt(2 / shrinkage) is a standard half-Cauchy."""
    return dist.TransformedDistribution(dist.HalfCauchy(np.sqrt(2)), PowerTransform(2.0))


def _below_half() -> dist.Distribution:
    """Return the prior of a number whose double is Beta(5, 10)."""
    halve = AffineTransform(0.0, 0.5, domain=constraints.unit_interval)
    return dist.TransformedDistribution(dist.Beta(5.0, 10.0), halve)


@dataclass(frozen=True, kw_only=True)
class Shrinkage:
    """What the shrinkage priors share."""

    scale: Values = 1.0
    law: ClassVar[PriorLaw] = NormalGammaLaw()

    @property
    def hyperparameters(self) -> dict[str, Hyper]:
        """The shape, the shrinkage and any tail, each as a number or as its prior."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class DoubleGamma(Shrinkage):
    """The normal-gamma prior, which on a scale is the 2019 paper's double gamma, (12) to (17).

    A number fixes a hyperparameter, and a distribution learns it as a site such as
    `beta_scale_shape`. The defaults are the paper's.

    Args:
        shape: a. The smaller, the more mass lies both near zero and far from it.
        shrinkage: kappa^2 or lambda^2. The prior variance is 2 scale^2 / shrinkage.
        scale: The unit of the coefficients, one number or one for each. In a regression, 0 holds
            a coefficient at zero.

    Examples:
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        ...     mean = smss.level("m", 50, initial=None, scale=smss.DoubleGamma(shrinkage=20.0))
        >>> list(sites)
        ['m_scale_shape', 'm_scale', 'm_states', 'm']
    """

    shape: Hyper = field(default_factory=lambda: dist.Exponential(10.0))
    shrinkage: Hyper = field(default_factory=_vague)

    @property
    def hyperparameters(self) -> dict[str, Hyper]:
        return {"shape": self.shape, "shrinkage": self.shrinkage}


@dataclass(frozen=True, kw_only=True)
class Lasso(Shrinkage):
    """The Bayesian lasso, which is `DoubleGamma` with a shape of 1.

    Args:
        shrinkage: kappa^2 or lambda^2, as a number or a prior; by default Gamma(0.001, 0.001). The
            prior variance is 2 scale^2 / shrinkage.
        scale: The unit of the coefficients, as for `DoubleGamma`.

    Examples:
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        ...     mean = smss.level("m", 50, initial=None, scale=smss.Lasso(shrinkage=20.0))
        >>> list(sites)
        ['m_scale', 'm_states', 'm']
    """

    shrinkage: Hyper = field(default_factory=_vague)

    @property
    def hyperparameters(self) -> dict[str, Hyper]:
        return {"shape": 1.0, "shrinkage": self.shrinkage}


@dataclass(frozen=True, kw_only=True)
class TripleGamma(Shrinkage):
    """The triple gamma prior, which is `DoubleGamma` with polynomial tails.

    It is that of Cadonna, Fruehwirth-Schnatter and Knaus (2020).

    Args:
        shape: a. By default twice it is Beta(5, 10).
        tail: c, with the same default. The smaller, the heavier the tails.
        shrinkage: kappa_B^2. By default sqrt(2 / shrinkage) is a standard half-Cauchy.
        scale: The unit of the coefficients, as for `DoubleGamma`.

    Examples:
        >>> prior = smss.TripleGamma(shape=0.1, tail=0.1)
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        ...     mean = smss.level("m", 50, initial=None, scale=prior)
        >>> list(sites)
        ['m_scale_shrinkage', 'm_scale_local', 'm_scale', 'm_states', 'm']
    """

    shape: Hyper = field(default_factory=_below_half)
    tail: Hyper = field(default_factory=_below_half)
    shrinkage: Hyper = field(default_factory=_half_cauchy_scale)

    @property
    def hyperparameters(self) -> dict[str, Hyper]:
        return {"shape": self.shape, "shrinkage": self.shrinkage, "tail": self.tail}


@dataclass(frozen=True, kw_only=True)
class Horseshoe(Shrinkage):
    """The horseshoe prior, which is `TripleGamma` with a shape and a tail of 1/2.

    Args:
        shrinkage: kappa_B^2, as a number or a prior. By default sqrt(2 / shrinkage) is a standard
            half-Cauchy.
        scale: The unit of the coefficients, as for `DoubleGamma`.

    Examples:
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        ...     mean = smss.level("m", 50, initial=None, scale=smss.Horseshoe())
        >>> list(sites)
        ['m_scale_shrinkage', 'm_scale_local', 'm_scale', 'm_states', 'm']
    """

    shrinkage: Hyper = field(default_factory=_half_cauchy_scale)

    @property
    def hyperparameters(self) -> dict[str, Hyper]:
        return {"shape": 0.5, "shrinkage": self.shrinkage, "tail": 0.5}
