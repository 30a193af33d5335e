"""The inclusion rates that the members of a panel share."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax.kernels.chain import Chain
from smss_jax.kernels.panel.chains import PanelChain
from smss_jax.kernels.steps.inclusion_rates import draw_rates, inclusion_counts
from smss_jax.ssm import Layout, Parameters
from smss_jax.ssm.panel import Member, Panel, pool_priors


def counted(layout: Layout, params: Parameters) -> Array:
    """Count, for each rate of a member or a cohort, the indicators that are 1 and that are 0."""
    return jnp.vectorize(partial(inclusion_counts, layout), signature="(b)->(p,k)")(params.included)


def _members(chain: PanelChain, panel: Panel) -> list[tuple[Member, Chain]]:
    """List the cohorts and then the shared components, each with its chain."""
    return [*zip((*panel.cohorts, *panel.shared), (*chain.series, *chain.shared), strict=True)]


def rate_shapes(chain: PanelChain, panel: Panel, count: int | None = None) -> Array:
    """Return the two Beta parameters of each rate, given all indicators.

    Unless the `count` of rates is given, there are rows for as many as there could be.
    """
    every = _members(chain, panel)
    shapes = pool_priors(panel, count or sum(np.size(member.pools) for member, _ in every))
    for member, own in every:
        shapes = shapes.at[member.pools].add(counted(member.layout, own.params))
    return shapes


def draw_panel_rates(
    key: Array, chain: PanelChain, panel: Panel, count: int
) -> tuple[PanelChain, Array]:
    """Draw the `count` rates, and hand them out to the members."""
    rates = draw_rates(key, rate_shapes(chain, panel, count))
    moved = tuple(own.with_params(pool_rates=rates[x.pools]) for x, own in _members(chain, panel))
    return PanelChain(moved[: len(panel.cohorts)], moved[len(panel.cohorts) :]), rates
