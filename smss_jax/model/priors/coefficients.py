"""The sites of a component's initial values and scales, under whichever prior a user gives."""

import math
import numbers
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

from smss_jax._jax import Values, as_float, is_traced, namespace
from smss_jax.model.distributions import Shape, SignedRoot
from smss_jax.model.parameters import parameter
from smss_jax.model.priors.arbitrary import ArbitraryLaw
from smss_jax.model.priors.base import Prior, PriorLaw
from smss_jax.model.priors.falling import Falling
from smss_jax.model.priors.improper import Flat, Fractional
from smss_jax.model.priors.shrinkage import Shrinkage
from smss_jax.model.priors.spike_slab import NormalLaw, SpikeSlab
from smss_jax.model.priors.variances import InverseGammaLaw, KnownLaw

TIME = "time"

INDICATOR = {"initial": "present", "scale": "varies"}
"""The role of the indicator of each kind of coefficient."""

ROLE = "smss_role"
"""The key in a site's `infer` that says which part of a component it is."""
_NUMBERS = (numbers.Real, np.ndarray, jax.Array, list, tuple)


PriorLike = Flat | SpikeSlab | Falling | Fractional | Shrinkage | dist.Distribution | float | None


def _elementwise(given: Any) -> Any:
    """Peel off what only reshapes a distribution."""
    while isinstance(given, dist.Independent | dist.ExpandedDistribution):
        given = given.base_dist
    return given


def _is_centred_normal(given: Any) -> bool:
    """Say whether a prior is normal, with a mean that is known to be zero."""
    return isinstance(given, dist.Normal) and not (is_traced(given.loc) or np.any(given.loc))


def _arbitrary(given: Any, site: str, shape: Shape) -> dist.Distribution | None:
    """Return the distribution in a prior or its slab, if it is not one with a law of its own."""
    spiked = isinstance(given, SpikeSlab)
    own = _elementwise(given.scale) if spiked else given
    if not isinstance(own, dist.Distribution):
        return None
    if spiked and (given.df is not None or not site.endswith("_scale")):
        raise TypeError(
            f"The slab of '{site}' is a distribution, which only a scale can have, and with no df. "
            "Give SpikeSlab the slab's standard deviation."
        )
    conjugate = _is_centred_normal(own) or isinstance(own, dist.InverseGamma)
    if not site.endswith("_scale") or (conjugate and not spiked):
        return None
    if own.event_shape or own.support.is_discrete or own.shape() not in ((), shape):
        raise ValueError(
            f"The prior of '{site}' must be a continuous distribution of one number"
            f"{f', or of each of {shape[0]}' if shape else ''}, such as dist.HalfNormal(1.0)."
        )
    return SignedRoot(own.concentration, own.rate) if isinstance(own, dist.InverseGamma) else own


def resolve_prior(given: Any, site: str, shape: Shape, sizes: Shape | None) -> Prior:
    """Put a user's prior for the coefficients of `site` in the common form.

    `sizes` are those of its blocks, or None for one block.
    """
    block_shape = () if sizes is None else (len(sizes),)
    given = _elementwise(Flat() if given is Flat else given)
    arbitrary = _arbitrary(given, site, shape)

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

    law: Any = None if isinstance(given, type) else getattr(given, "law", None)
    if arbitrary is not None:
        # A normal keeps its scale, for a run that traces the model with its zero mean unknown.
        scale = given.scale if isinstance(given, dist.Normal) else None
        chance = getattr(given, "probability", None)
        law, given = ArbitraryLaw(), SimpleNamespace(scale=scale, probability=chance)
    elif isinstance(given, dist.Normal):
        law = NormalLaw()
    elif isinstance(given, dist.InverseGamma) and site.endswith("_scale"):
        law = InverseGammaLaw()
        given = SimpleNamespace(scale=as_float(given.rate) ** 0.5, df=given.concentration)
    elif isinstance(given, _NUMBERS) and not isinstance(given, bool) and site.endswith("_scale"):
        # A site of the model's own may be signed, which changes nothing of the component's law.
        own = abs(given) if isinstance(given, np.ndarray | jax.Array) else given
        law, given = KnownLaw(), SimpleNamespace(scale=own)
    elif not isinstance(law, PriorLaw):
        raise TypeError(
            f"The prior of '{site}' is a {type(given).__name__}, which cannot be sampled exactly. "
            "Use None, dist.Normal, smss.Flat(), smss.SpikeSlab, smss.Fractional or a shrinkage "
            "prior such as smss.DoubleGamma(). Only a scale may be a number or have any other "
            "distribution; an initial value can be a site of your own, added to the component."
        )
    return Prior(
        law,
        shape,
        block_shape,
        sizes or (math.prod(shape),),
        loc=spread("loc", shape, 0.0),
        scale=spread("scale", shape, 1.0),
        df=spread("df", (), 1.0),
        fraction=spread("fraction", (), 0.0),
        probability=spread("probability", block_shape, None),
        hyperparameters=getattr(given, "hyperparameters", {}),
        distribution=arbitrary,
    )


def axes(name: str, role: str, ndim: int) -> list[str]:
    """Return the names of the axes of a component's site."""
    own = f"{name}_{role}_dim"
    if role in ("events", "sizes"):
        return [f"{name}_slot", own][:ndim]
    return ([TIME, own] if role in ("states", "effects") else [own])[:ndim]


def sample_site(name: str, role: str, fn: dist.Distribution, known: Values = None) -> Values:
    """Make the site `name_role`, with the names of its axes for ArviZ."""
    infer = {ROLE: role, "event_dims": axes(name, role, len(fn.shape()))}
    return numpyro.sample(f"{name}_{role}", fn, obs=known, infer=infer)


def sample_hyperparameters(name: str, role: str, prior: Prior) -> dict[str, Values]:
    """Make a prior's own sites, and return its hyperparameters by keys like `scale_shape`."""
    ndim = int(prior.law.traits.falls)
    values = {
        f"{role}_{key}": parameter(name, f"{role}_{key}", given, 0, np.inf, ndim, strict=True)
        for key, given in prior.law.hyperparameters(prior).items()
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
    fn = prior.law.distribution(prior, included, hyperparameters_of(settings, role))
    return sample_site(name, role, fn, prior.scale if prior.law.traits.known else None)


def hyperparameters_of(settings: Mapping[str, Values], role: str) -> dict[str, Values]:
    """Pick from a component's settings those of the prior of its initial values or its scales."""
    prefix = f"{role}_"
    return {k.removeprefix(prefix): v for k, v in settings.items() if k.startswith(prefix)}
