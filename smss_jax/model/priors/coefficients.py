"""Priors for a component's initial values and scales."""

import math
import numbers
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

from smss_jax._jax.arrays import Values, as_float, namespace
from smss_jax.model.distributions import Improper, Shape, SignedRoot, Slab
from smss_jax.model.parameters import parameter
from smss_jax.model.priors.shrinkage import NormalGamma, Shrinkage, log_rate

TIME = "time"

INDICATOR = {"initial": "present", "scale": "varies"}
"""The role of the indicator of each kind of coefficient."""

ROLE = "smss_role"
"""The key in a site's `infer` that says which part of a component it is."""
_NUMBERS = (numbers.Real, np.ndarray, jax.Array, list, tuple)


@dataclass(frozen=True)
class Flat:
    """The improper constant prior. The component is always in the model.

    >>> smss.level("level", 100, initial=smss.Flat(), scale=None)
    """


@dataclass(frozen=True)
class SpikeSlab:
    """Exactly zero, or else drawn from a slab centred on zero.

    Args:
        scale: The slab's standard deviation, or its scale if `df` is given. The papers' prior
            is `sqrt(B0) * sigma`.
        probability: The prior probability of the slab. 0 or 1 holds the indicator there. The
            value of a `Beta` site gives a beta-binomial prior over models.
        df: Degrees of freedom for a Student t slab; 1 is Cauchy. Coefficients that share an
            indicator are jointly multivariate t.

    >>> smss.SpikeSlab(0.1, probability=0.25, df=1)
    """

    scale: Values = 1.0
    probability: Values = 0.5
    df: float | None = None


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


PriorLike = (
    Flat | SpikeSlab | Fractional | Shrinkage | dist.Normal | dist.InverseGamma | float | None
)
Kind = Literal["normal", "student", "flat", "fractional", "shrunk", "inverse_gamma", "known"]


class Prior(NamedTuple):
    """Any of the priors, with its parameters spread over coefficients and blocks."""

    kind: Kind
    shape: Shape
    """The shape of the site."""
    block_shape: Shape
    """The shape of its indicator: empty where all coefficients form one block."""
    sizes: Shape
    """The size of each block."""
    loc: Values
    scale: Values
    """Of an inverse gamma, the root of its rate. Of a known scale, its value."""
    df: Values
    """Of an inverse gamma, its shape."""
    fraction: Values
    probability: Values | None
    """None where there is no indicator."""
    hyperparameters: dict[str, Any]
    """Those of a shrinkage prior: numbers or distributions."""

    @property
    def held(self) -> Values:
        """The coefficients that a scale of zero holds at zero, where the prior allows that."""
        single = (
            self.kind in ("shrunk", "inverse_gamma", "known") and self.block_shape == self.shape
        )
        return (self.scale == 0) if single else False


def resolve_prior(given: Any, site: str, shape: Shape, sizes: Shape | None) -> Prior:
    """Put a user's prior for the coefficients of `site` in the common form.

    `sizes` are those of its blocks, or None for one block.
    """
    block_shape = () if sizes is None else (len(sizes),)
    given = Flat() if given is Flat else given
    while isinstance(given, dist.Independent | dist.ExpandedDistribution):
        given = given.base_dist

    def spread(parameter: str, to: Shape, default: Values) -> Values:
        value = getattr(given, parameter, None)
        value = default if value is None else value
        if value is None:
            return None
        if np.shape(value) not in (to, (), (1,)):
            raise ValueError(
                f"The prior of '{site}' has a {parameter} of shape {np.shape(value)}. "
                f"Give a single number{f' or an array of shape {to}' if to else ''}."
            )
        value = as_float(value)
        return namespace(value).broadcast_to(value.reshape(-1), to or (1,)).reshape(to)

    kind: Kind
    if isinstance(given, Flat | Fractional):
        kind = "flat" if isinstance(given, Flat) else "fractional"
    elif isinstance(given, SpikeSlab | dist.Normal):
        kind = "normal" if getattr(given, "df", None) is None else "student"
    elif isinstance(given, Shrinkage):
        kind = "shrunk"
    elif isinstance(given, dist.InverseGamma) and site.endswith("_scale"):
        kind = "inverse_gamma"
        given = SimpleNamespace(scale=as_float(given.rate) ** 0.5, df=given.concentration)
    elif isinstance(given, _NUMBERS) and not isinstance(given, bool) and site.endswith("_scale"):
        kind, given = "known", SimpleNamespace(scale=given)
    else:
        raise TypeError(
            f"The prior of '{site}' is a {type(given).__name__}, which cannot be sampled exactly. "
            "Use None, dist.Normal, smss.Flat(), smss.SpikeSlab, smss.Fractional, a shrinkage "
            "prior such as smss.DoubleGamma(), or dist.InverseGamma for a squared scale. Only a "
            "scale may be a number. Scales "
            "are signed, so dist.Normal(0, s) is a half-normal prior on a standard deviation."
        )
    return Prior(
        kind,
        shape,
        block_shape,
        sizes or (math.prod(shape),),
        loc=spread("loc", shape, 0.0),
        scale=spread("scale", shape, 1.0),
        df=spread("df", (), 1.0),
        fraction=spread("fraction", (), 0.0),
        probability=spread("probability", block_shape, None),
        hyperparameters=getattr(given, "hyperparameters", {}),
    )


def axes(name: str, role: str, ndim: int) -> list[str]:
    """The names of the axes of a component's site."""
    own = f"{name}_{role}_dim"
    return ([TIME, own] if role == "states" else [own])[:ndim]


def sample_site(name: str, role: str, fn: dist.Distribution, known: Values = None) -> Values:
    """Make the site `name_role`, with the names of its axes for ArviZ."""
    infer = {ROLE: role, "event_dims": axes(name, role, len(fn.shape()))}
    return numpyro.sample(f"{name}_{role}", fn, obs=known, infer=infer)


def sample_hyperparameters(name: str, role: str, prior: Prior) -> dict[str, Values]:
    """The values of a shrinkage prior's hyperparameters, under keys such as `scale_shape`."""
    values = {
        f"{role}_{key}": parameter(name, f"{role}_{key}", given, 0, np.inf, strict=True)
        for key, given in prior.hyperparameters.items()
    }
    if (tail := values.get(f"{role}_tail")) is not None:
        local, key = dist.Gamma(tail, tail).expand(prior.shape), f"{role}_local"
        values[key] = parameter(name, key, local, 0, np.inf, len(prior.shape))
    return values


def sample_coefficients(name: str, role: str, prior: Prior, settings: dict[str, Values]) -> Values:
    """Make the site of some coefficients, after that of their indicator if they have one."""
    included = np.ones(prior.block_shape, int)
    if prior.probability is not None:
        bernoulli = dist.Bernoulli(prior.probability).to_event(len(prior.block_shape))
        included = sample_site(name, INDICATOR[role], bernoulli)
        if np.shape(included) != prior.block_shape:
            included = namespace(included).broadcast_to(included, prior.block_shape)
    if prior.kind == "known":
        return sample_site(
            name, role, dist.Delta(prior.scale, event_dim=len(prior.shape)), prior.scale
        )
    if prior.kind in ("flat", "fractional"):
        fn = Improper(included, prior.sizes, prior.shape)
    elif prior.kind == "shrunk":
        own = [settings.get(f"{role}_{key}", 1.0) for key in ("shape", "shrinkage", "local")]
        fn = NormalGamma(prior.scale, own[0], log_rate(*own))
    elif prior.kind == "inverse_gamma":
        fn = SignedRoot(prior.df, prior.scale**2).to_event(len(prior.shape))
    elif prior.probability is None:
        fn = dist.Normal(prior.loc, prior.scale).to_event(len(prior.shape))
    else:
        fn = Slab(included, prior.sizes, prior.scale, prior.df if prior.kind == "student" else None)
    return sample_site(name, role, fn)
