"""Moves that change how a series' predictor divides into its own and a shared part, but not it.

A shared path that only one series loads on has been fitted to that series, so no step that holds
the path could drop the loading. These moves can, and so they make and unmake common components.
They are Metropolis-Hastings moves on the true likelihood of all series.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from smss_jax._jax import fusible
from smss_jax._jax.trees import choose
from smss_jax.kernels.chain import Chain, inclusion_probability
from smss_jax.kernels.panel.chains import PanelChain
from smss_jax.model.distributions import log_slab_density
from smss_jax.ssm import Parameters, StateSpace, at_parameters
from smss_jax.ssm.densities import log_scale_prior
from smss_jax.ssm.layout import Part
from smss_jax.ssm.panel import Panel
from smss_jax.ssm.parameters import normal_counts, path_squares, signal
from smss_jax.variates.slices import SLICE_UNIFORMS, slice_move
from smss_jax.variates.uniforms import normal, uniforms

_OWN, _SHARED, _BOTH = range(3)


class Pair(NamedTuple):
    """The parameters of one series and of one shared component."""

    series: Parameters
    shared: Parameters


Proposal = Callable[[Array, Pair, StateSpace, int, Part], tuple[Pair, Array]]
"""It takes a key, a pair, the series' system, the loading's column and the twin. It returns a new
pair, and the terms of the log ratio that neither the slabs nor the likelihood give."""


def _set(
    params: Parameters, system: StateSpace, first: int, values: Array, on: Array
) -> Parameters:
    """Return the parameters with one block of coefficients at these values, or out of the model."""
    values = jnp.where(on, jnp.atleast_1d(values), 0)
    return params._replace(
        coefficients=params.coefficients.at[first : first + len(values)].set(values),
        included=params.included.at[system.layout.block_of[first]].set(on),
    )


def _log_slabs(params: Parameters, system: StateSpace, probability: Array) -> Array:
    """Return the log prior of the indicators, and of coefficients that are normal or Student t."""
    layout, priors = system.layout, system.priors
    units = priors.scale * jnp.where(layout.per_column("relative"), params.sigma, 1)
    members = layout.block_of[:, None] == np.arange(len(layout.block_sizes))
    firsts, distances = members.argmax(0), ((params.coefficients - priors.mean) / units) ** 2
    squares, logs = (jnp.where(members, x[:, None], 0).sum(0) for x in (distances, jnp.log(units)))
    densities = jnp.where(
        layout.traits.heavy_tailed[firsts],
        log_slab_density(squares, layout.block_sizes, priors.df),
        log_slab_density(squares, layout.block_sizes, None),
    )
    inside = jnp.log(probability) + jnp.where(
        layout.traits.follows_noise[firsts], densities - logs, 0
    )
    return jnp.where(params.included, inside, jnp.log1p(-probability)).sum()


def _log_angle_weight(own: Array, shared: Array, radius: Array) -> Array:
    """Return the log of the polar coordinates' Jacobian over the density of a proposed angle."""
    return jnp.where(own & shared, jnp.log(2 * np.pi * radius), np.log(2))


def rotate_states(
    key: Array, pair: Pair, system: StateSpace, column: int, twin: Part
) -> tuple[Pair, Array]:
    """Turn a twin's scale and the loading by a random angle, and their states with them."""
    assert twin.scale
    (series, shared), own, blocks = pair, twin.scale.columns.first, system.layout.block_of
    for_kind, for_angle = uniforms(key, (), ())
    kind, (scale, loading) = jnp.floor(3 * for_kind), series.coefficients[np.array([own, column])]
    radius = jnp.hypot(scale, loading)
    angle = np.pi * jnp.where(kind == _BOTH, 2 * for_angle, (for_angle < 0.5) + kind / 2)
    turn = angle - jnp.arctan2(loading, scale)
    first, second = series.states[:, twin.states.at], shared.states
    states = series.states.at[:, twin.states.at].set(jnp.cos(turn) * first - jnp.sin(turn) * second)
    moved = _set(series, system, own, radius * jnp.cos(angle), kind != _SHARED)
    moved = _set(moved, system, column, radius * jnp.sin(angle), kind != _OWN)
    log_ratio = _log_angle_weight(kind != _SHARED, kind != _OWN, radius)
    log_ratio -= _log_angle_weight(*series.included[blocks[[own, column]]], radius)
    shared = shared._replace(states=jnp.sin(turn) * first + jnp.cos(turn) * second)
    return Pair(moved._replace(states=states), shared), jnp.where(radius > 0, log_ratio, -jnp.inf)


def rotate_noise(
    key: Array, pair: Pair, system: StateSpace, column: int, twin: Part
) -> tuple[Pair, Array]:
    """Turn sigma and the loading on a shared white noise, and the two noises with them."""
    (series, shared), layout = pair, system.layout
    for_kind, for_angle = uniforms(key, (), ())
    loading, on = series.coefficients[column], for_kind < 0.5
    radius, angle = jnp.hypot(series.sigma, loading), on * np.pi * (for_angle - 0.5)
    turn, sigma = angle - jnp.arctan2(loading, series.sigma), radius * jnp.cos(angle)
    errors = (system.data.response - signal(series, system)) / series.sigma
    before = shared.states[1:, 0]
    after = jnp.where(system.seen, jnp.sin(turn) * errors + jnp.cos(turn) * before, before)
    # The Jacobian of the shared noise is this power of sigma / its old value, if the loading's
    # column is that noise itself; `plan` makes sure of it.
    log_ratio = system.data.num_observed * jnp.log(sigma / series.sigma)
    log_ratio += (before**2 - after**2).sum() / 2
    log_ratio += (1.0 * on - series.included[layout.block_of[column]]) * jnp.log(np.pi * radius)
    for sign, each in ((1, jnp.log(sigma)), (-1, jnp.log(series.sigma))):
        log_ratio += sign * (layout.noise_law.log_density(system.priors.noise, each) - each)
    moved = _set(series, system, column, radius * jnp.sin(angle), on)._replace(sigma=sigma)
    return Pair(moved, shared._replace(states=shared.states.at[1:, 0].set(after))), log_ratio


def divide_pattern(
    key: Array, pair: Pair, system: StateSpace, column: int, twin: Part
) -> tuple[Pair, Array]:
    """Divide anew the sum of a twin's initial values and the loading times a shared pattern."""
    assert twin.initial
    (series, shared), own, blocks = pair, twin.initial.columns, system.layout.block_of
    loading, pattern = series.coefficients[column], shared.coefficients
    total = series.coefficients[own.at] + loading * pattern
    size, width = jnp.sqrt((total**2).mean()), own.size**-0.5

    def law(kind: Array, loading: Array) -> tuple[Array, Array]:
        """Return the mean and the spread of the pattern that goes with a loading."""
        rest = jnp.where(kind == _SHARED, 0, size**2 / 2)
        return total * loading / (loading**2 + rest), jnp.sqrt(rest / (loading**2 + rest))

    def log_weight(kind: Array, loading: Array, pattern: Array) -> Array:
        """Return the log of the pattern's prior and of the Jacobian, over the proposal's."""
        logs = jnp.log(jnp.abs(loading))
        alone = (1 - own.size) * logs + np.log(2) - norm.logpdf(logs, jnp.log(size), width)
        beside = -norm.logpdf(pattern, *law(kind, loading)).sum()
        beside -= jnp.where(kind == _BOTH, norm.logpdf(loading, 0, size), 0)
        return norm.logpdf(pattern).sum() + jnp.where(kind == _SHARED, alone, beside)

    for_kind, for_sign, for_size, for_pattern = uniforms(key, (), (), (), (own.size,))
    kind, step = jnp.floor(3 * for_kind), normal(for_size)
    alone = jnp.where(for_sign < 0.5, -1, 1) * jnp.exp(width * step)
    new = size * jnp.where(kind == _SHARED, alone, step * (kind == _BOTH))
    mean, spread = law(kind, new)
    drawn = mean + spread * normal(for_pattern)
    has_own, loads = series.included[blocks[[own.first, column]]]
    before = jnp.where(has_own & loads, _BOTH, jnp.where(loads, _SHARED, _OWN))
    log_ratio = log_weight(kind, new, drawn) - log_weight(before, loading, pattern)
    moved = _set(series, system, own.first, total - new * drawn, kind != _SHARED)
    moved = _set(moved, system, column, new, kind != _OWN)
    found = Pair(moved, shared._replace(coefficients=drawn))
    return found, jnp.where(size > 0, log_ratio, -jnp.inf)


class Exchange(NamedTuple):
    """A move between a shared component and its twin, in one series of a cohort."""

    propose: Proposal
    cohort: int
    link: int
    part: int

    def __call__(self, key: Array, chain: PanelChain, panel: Panel) -> PanelChain:
        """Choose a series, half of the time among those that load, and make the move."""
        for_choice, for_move = jax.random.split(key)
        cohort, chains = panel.cohorts[self.cohort], chain.series[self.cohort]
        link = cohort.links[self.link]
        column, source = cohort.column(link), link.source

        def chances(params: Parameters) -> Array:
            loads = params.included[:, cohort.layout.block_of[column]]
            weights = 1 / len(loads) + loads / jnp.maximum(loads.sum(), 1)
            return weights / weights.sum()

        for_series, for_judging = uniforms(for_choice, (), ())
        before = chances(chains.params)
        position = (before.cumsum()[:-1] < for_series).sum()
        own = jax.tree.map(lambda leaf: leaf[position], chains)
        system = at_parameters(cohort.at(position).given(chain.paths(panel)), own.params)
        pair, twin = Pair(own.params, chain.shared[source].params), cohort.layout.parts[self.part]
        (series, shared), log_ratio = self.propose(for_move, pair, system, column, twin)
        params = jax.tree.map(lambda x, new: x.at[position].set(new), chains.params, series)
        moved = chain.with_series(self.cohort, params).with_shared(source, shared)
        probability = inclusion_probability(own, system)
        log_ratio += _log_slabs(series, system, probability)
        log_ratio -= _log_slabs(own.params, system, probability)
        log_ratio += moved.log_likelihood(panel) - chain.log_likelihood(panel)
        log_ratio += jnp.log(chances(params)[position] / before[position])
        return choose(jnp.log(for_judging) < log_ratio, moved, chain)


def rescale(source: int, key: Array, chain: PanelChain, panel: Panel) -> PanelChain:
    """Multiply all loadings on a shared component by a factor, and divide its path by that.

    The data fix the products so closely that neither could change much by itself.
    """
    params = chain.shared[source].params
    system = at_parameters(panel.shared[source].system, params)
    layout, links = system.layout, panel.links_to(source)
    initial = params.coefficients[: layout.num_initial] / system.priors.scale[: layout.num_initial]
    squares, count = (initial**2).sum(), layout.num_initial
    if layout.num_states:
        squares, count = squares + path_squares(params, system)[0], count + normal_counts(layout)[0]
    columns = [panel.cohorts[k].column(panel.cohorts[k].links[link]) for k, link in links]

    def log_prior(column: int, log_factor: Array, own: Chain, system: StateSpace) -> Array:
        size = jnp.abs(own.params.coefficients[column : column + 1])
        logs, system = jnp.log(size) + log_factor, at_parameters(system, own.params)
        density = log_scale_prior(system, np.array([column]), logs, jnp.log(own.params.sigma))
        return jnp.where(size > 0, density, 0)[0]

    def draw(key: Array, squares: Array, each: list[tuple[Chain, StateSpace]]) -> Array:
        def log_density(log_factor: Array) -> Array:
            density = -count * log_factor - squares * jnp.exp(-2 * log_factor) / 2
            for column, own in zip(columns, each, strict=True):
                found = jax.vmap(log_prior, (None, None, 0, 0))(column, log_factor, *own)
                density += fusible.sum(found)
            return density

        (uniform,) = uniforms(key, (SLICE_UNIFORMS,))
        return jnp.exp(slice_move(uniform, log_density, jnp.zeros(()), 6 / np.sqrt(count)))

    each = [(chain.series[number], panel.cohorts[number].system) for number, _ in links]
    factor = draw(key, squares, each)
    for (number, _), column in zip(links, columns, strict=True):
        own = chain.series[number].params
        moved = own.coefficients.at[:, column].multiply(factor)
        chain = chain.with_series(number, own._replace(coefficients=moved))
    coefficients = params.coefficients.at[: layout.num_initial].divide(factor)
    params = params._replace(coefficients=coefficients, states=params.states / factor)
    return chain.with_shared(source, params)
