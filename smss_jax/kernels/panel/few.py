"""A few series of a cohort, chosen for a move that changes what they share."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betaln

from smss_jax.kernels.chain import Chain, inclusion_probability
from smss_jax.kernels.panel.chains import PanelChain
from smss_jax.kernels.panel.rates import counted, rate_shapes
from smss_jax.model.distributions import log_slab_density
from smss_jax.ssm import Parameters, StateSpace, at_parameters
from smss_jax.ssm.panel import Member, Panel
from smss_jax.variates.uniforms import uniforms

OWN, SHARED, BOTH = range(3)
"""What a series may have of a kind of component: only its own, only a loading, or both."""


class Twins(NamedTuple):
    """A cohort's loading on a standard shared path, and its own component of the same kind."""

    cohort: int
    link: int
    part: int


def with_block(
    params: Parameters, system: StateSpace, first: int, values: Array, on: Array
) -> Parameters:
    """Return the parameters with one block of coefficients at these values, or out of the model."""
    values = jnp.where(on, jnp.atleast_1d(values), 0)
    return params._replace(
        coefficients=params.coefficients.at[first : first + len(values)].set(values),
        included=params.included.at[system.layout.block_of[first]].set(on),
    )


def log_slabs(chain: Chain, system: StateSpace) -> Array:
    """Return the log prior of the indicators, and of coefficients that are normal or Student t.

    The indicators that share a rate add only a constant, since that rate is to be integrated out.
    """
    chain = chain.with_params(pool_rates=jnp.full_like(chain.params.pool_rates, 0.5))
    layout, priors, params = system.layout, system.priors, chain.params
    units = priors.scale * jnp.where(layout.per_column("relative"), params.sigma, 1)
    members = layout.block_of[:, None] == np.arange(len(layout.block_sizes))
    firsts, distances = members.argmax(0), ((params.coefficients - priors.mean) / units) ** 2
    squares, logs = (jnp.where(members, x[:, None], 0).sum(0) for x in (distances, jnp.log(units)))
    densities = jnp.where(
        layout.traits.heavy_tailed[firsts],
        log_slab_density(squares, layout.block_sizes, priors.df),
        log_slab_density(squares, layout.block_sizes, None),
    )
    densities = jnp.where(layout.traits.follows_noise[firsts], densities - logs, 0)
    chances = inclusion_probability(chain, system)
    return jnp.where(params.included, jnp.log(chances) + densities, jnp.log1p(-chances)).sum()


def _eagerness(loads: Array) -> Array:
    """Return the weights by which series are chosen: half of their sum is on those that load."""
    return 1 / len(loads) + loads / jnp.maximum(loads.sum(), 1)


class Few(NamedTuple):
    """The chosen series. Arrays and trees have a first axis for them.

    Their moves integrate the inclusion rates out, which leaves those stale. Given a rate that fits
    no loadings, a first pair of them would seldom be accepted.
    """

    twins: Twins
    source: int
    column: int
    """The position of the loading among the coefficients."""
    positions: Array
    chains: Chain
    systems: StateSpace
    """At the chains' parameters, and the present shared paths."""
    loads: Array
    """Whether each series of the whole cohort loads."""
    blocks: np.ndarray
    """The loadings' positions among the indicators."""
    pools: Array
    shapes: Array
    """The Beta parameters of all the panel's rates, given all indicators but the chosen series'."""

    @classmethod
    def choose(
        cls, key: Array, chain: PanelChain, panel: Panel, kinds: Sequence[Twins], count: int
    ) -> "Few":
        """Choose up to `count` series in turn, and prefer those that load on any of some kinds."""
        twins = kinds[0]
        cohort, chains = panel.cohorts[twins.cohort], chain.series[twins.cohort]
        link, paths = cohort.links[twins.link], chain.paths(panel)
        blocks = cohort.layout.block_of[[cohort.column(cohort.links[x.link]) for x in kinds]]
        loads = chains.params.included[:, blocks].any(1)
        (uniform,) = uniforms(key, loads.shape)
        # Exponential clocks ring in the order of draws without replacement.
        clocks = jnp.log(uniform) / _eagerness(loads)
        positions = jax.lax.top_k(clocks, min(count, len(loads)))[1]
        own = jax.tree.map(lambda leaf: leaf[positions], chains)

        def system(member: Member, params: Parameters) -> StateSpace:
            return at_parameters(member.given(paths), params)

        systems = jax.vmap(system)(cohort.at(positions), own.params)
        pools = cohort.pools[positions]
        shapes = rate_shapes(chain, panel).at[pools].add(-counted(cohort.layout, own.params))
        column = cohort.column(link)
        return cls(
            twins, link.source, column, positions, own, systems, loads, blocks, pools, shapes
        )

    def each(self, function: Any, *others: Any) -> Any:
        """Apply `function(params, system, *others)` to each of the series."""
        return jax.vmap(function)(self.chains.params, self.systems, *others)

    def log_prior(self, params: Parameters) -> Array:
        """Return the series' `log_slabs` at some parameters, and the log chance of this choice."""
        loads = params.included[:, self.blocks].any(1)
        weights = _eagerness(self.loads.at[self.positions].set(loads))
        chosen = weights[self.positions]
        chances = chosen / (weights.sum() - chosen.cumsum() + chosen)
        slabs = jax.vmap(log_slabs)(self.chains._replace(params=params), self.systems)
        shapes = self.shapes.at[self.pools].add(counted(self.systems.layout, params))
        return slabs.sum() + jnp.log(chances).sum() + betaln(*shapes.T).sum()

    def put_back(self, chain: PanelChain, series: Parameters) -> PanelChain:
        """Return the chain with new parameters for these series."""
        every = chain.series[self.twins.cohort].params
        every = jax.tree.map(lambda old, new: old.at[self.positions].set(new), every, series)
        return chain.with_series(self.twins.cohort, every)


def turned(uniform: Array, radius: Array) -> tuple[Array, Array, Array]:
    """Draw a kind, and an own scale and a loading of that kind whose squares add up to a given one.

    Exact zeros mark what is out of the model.
    """
    kind = jnp.floor(3 * uniform[0])
    angle = np.pi * jnp.where(kind == BOTH, 2 * uniform[1], (uniform[1] < 0.5) + kind / 2)
    scale, loading = radius * jnp.cos(angle), radius * jnp.sin(angle)
    return kind, jnp.where(kind == SHARED, 0, scale), jnp.where(kind == OWN, 0, loading)


def log_turn_weight(scale: Array, loading: Array) -> Array:
    """Return the log Jacobian of the log radius and the angle, over the density of `turned`."""
    radius = jnp.hypot(scale, loading)
    return jnp.log(jnp.where(scale * loading != 0, 2 * np.pi * radius**2, 2 * radius))


def with_twins(
    params: Parameters, system: StateSpace, scale: Array, loading: Array, part: int, column: int
) -> Parameters:
    """Return the parameters with this scale of a part, and this loading. Zero leaves either out."""
    group = system.layout.parts[part].scale
    assert group
    params = with_block(params, system, group.columns.first, scale, scale != 0)
    return with_block(params, system, column, loading, loading != 0)
