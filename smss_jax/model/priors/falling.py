"""A normal prior whose variance falls with a coefficient's order, at a rate that is learnt."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpyro.distributions as dist

from smss_jax._jax import Values, namespace
from smss_jax.model.distributions import Shape
from smss_jax.model.priors.base import Prior, PriorLaw, Traits
from smss_jax.model.priors.spike_slab import NormalLaw

SIZE_SPREAD = 1.0
"""The standard deviation of the log of a block's size. A wider prior would reach sizes that no
sample can tell from zero, and so could never call a block absent."""

TYPICAL_FALLOFF, FALLOFF_SPREAD = 2.0, 0.6
"""The median of the falloff, which is that of a pattern with jumps, and the standard deviation of
its log. They span from a few sharp peaks, at 0.6, to a single wave, at 6."""


def falling_scales(sizes: Shape, hyperparameters: Mapping[str, Values]) -> Values:
    """Return the standard deviation of each coefficient, in blocks of these `sizes`."""
    xp, block_of = namespace(dict(hyperparameters)), np.repeat(np.arange(len(sizes)), sizes)
    size, falloff = (hyperparameters[key][block_of] for key in ("size", "falloff"))
    return hyperparameters["unit"] * size * xp.exp(-falloff / 2 * xp.log(hyperparameters["order"]))


class FallingLaw(NormalLaw):
    """Normal given the size and the falloff of its block, which are hyperparameters."""

    traits = Traits(falls=True)

    def hyperparameters(self, prior: Prior) -> dict[str, Any]:
        orders, ones = prior.hyperparameters["order"], np.ones(len(prior.sizes))
        if orders is None:
            orders = np.concatenate([np.arange(1, size + 1) for size in prior.sizes])
        if np.shape(orders) != (sum(prior.sizes),):
            raise ValueError(f"Falling needs an order for each of {sum(prior.sizes)} coefficients.")
        return {
            "size": dist.LogNormal(0 * ones, SIZE_SPREAD),
            "falloff": dist.LogNormal(np.log(TYPICAL_FALLOFF) * ones, FALLOFF_SPREAD),
            "order": orders,
            "unit": prior.scale.reshape(-1),
        }

    def distribution(
        self, prior: Prior, included: Values, hyperparameters: Mapping[str, Values]
    ) -> dist.Distribution:
        scales = falling_scales(prior.sizes, hyperparameters).reshape(prior.shape)
        return super().distribution(prior._replace(scale=scales), included, hyperparameters)


@dataclass(frozen=True)
class Falling:
    """Initial values that are all zero, or else normal and smaller the higher their order.

    The one of order k has the variance (scale * size)^2 / k^falloff. Each block learns its own size
    and falloff, the sites `name_initial_size` and `name_initial_falloff`. So a pattern may have all
    its harmonics, and is as smooth or as sharp as the data shows it to be.

    Args:
        scale: The typical size of the first, in the units of the linear predictor. The truth may
            well be a seventh of it, or seven times as much.
        probability: The prior probability that a block is present. 0 or 1 holds it there, and None
            leaves out the indicator.
        orders: One for each initial value. By default they count from 1 in each block; in
            `harmonics`, they are the harmonics' numbers.

    Examples:
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        ...     year = smss.harmonics("year", 208, 52.18, initial=smss.Falling(0.1), scale=None)
        >>> list(sites)[:3], sites["year_initial"]["value"].shape
        (['year_initial_size', 'year_initial_falloff', 'year_present'], (52,))
    """

    scale: Values = 1.0
    probability: Values = 0.5
    orders: Values = None

    @property
    def law(self) -> PriorLaw:
        return FallingLaw()

    @property
    def hyperparameters(self) -> dict[str, Any]:
        return {"order": self.orders}
