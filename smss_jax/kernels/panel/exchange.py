"""Moves that change how a series' predictor divides into its own and a shared part, but not it.

A shared path that only one series loads on has been fitted to that series, so no step that holds
the path could drop the loading. These moves can, and so they make and unmake common components.
They are Metropolis-Hastings moves on the true likelihood of all series.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from smss_jax._jax.trees import choose
from smss_jax.kernels.panel.chains import PanelChain
from smss_jax.kernels.panel.few import (
    BOTH,
    OWN,
    SHARED,
    Few,
    Twins,
    log_turn_weight,
    turned,
    with_block,
    with_twins,
)
from smss_jax.ssm import Parameters, StateSpace
from smss_jax.ssm.panel import Panel
from smss_jax.ssm.parameters import signal
from smss_jax.variates.uniforms import normal, uniforms

Proposed = tuple[Parameters, Parameters, Array]
"""The parameters of the series and of the shared component, and the terms of the log ratio that
neither the slabs nor the likelihood give."""


def rotate_states(key: Array, few: Few, shared: Parameters) -> Proposed:
    """Turn one series' scale and its loading by a random angle, and their states with them."""
    params, twin = few.chains.params, few.systems.layout.parts[few.twins.part]
    assert twin.scale
    before = params.coefficients[0, np.array([twin.scale.columns.first, few.column])]
    after = turned(uniforms(key, (2,))[0], jnp.hypot(*before))[1:]
    turn = jnp.arctan2(after[1], after[0]) - jnp.arctan2(before[1], before[0])
    own, common = params.states[0, :, twin.states.at], shared.states
    states = params.states.at[0, :, twin.states.at].set(
        jnp.cos(turn) * own - jnp.sin(turn) * common
    )
    moved = few.each(
        lambda own, system: with_twins(own, system, *after, few.twins.part, few.column)
    )
    shared = shared._replace(states=jnp.sin(turn) * own + jnp.cos(turn) * common)
    # It is NaN, and so refuses the move, for a series that has neither.
    return moved._replace(states=states), shared, log_turn_weight(*after) - log_turn_weight(*before)


def rotate_noise(key: Array, few: Few, shared: Parameters) -> Proposed:
    """Turn one series' sigma and its loading on a shared white noise, and the noises with them."""
    params, system = jax.tree.map(lambda leaf: leaf[0], (few.chains.params, few.systems))
    layout, (for_kind, for_angle) = system.layout, uniforms(key, (), ())
    loading, on = params.coefficients[few.column], for_kind < 0.5
    radius, angle = jnp.hypot(params.sigma, loading), on * np.pi * (for_angle - 0.5)
    turn, sigma = angle - jnp.arctan2(loading, params.sigma), radius * jnp.cos(angle)
    errors = (system.data.response - signal(params, system)) / params.sigma
    before = shared.states[1:, 0]
    after = jnp.where(system.seen, jnp.sin(turn) * errors + jnp.cos(turn) * before, before)
    # The first term is the Jacobian of the shared noise, of which the errors are a function too.
    log_ratio = system.data.num_observed * jnp.log(sigma / params.sigma)
    log_ratio += (before**2 - after**2).sum() / 2
    log_ratio += (1.0 * on - params.included[layout.block_of[few.column]]) * jnp.log(np.pi * radius)
    for sign, logs in ((1, jnp.log(sigma)), (-1, jnp.log(params.sigma))):
        log_ratio += sign * (layout.noise_law.log_density(system.priors.noise, logs) - logs)
    moved = with_block(params, system, few.column, radius * jnp.sin(angle), on)
    moved = jax.tree.map(lambda leaf: leaf[None], moved._replace(sigma=sigma))
    return moved, shared._replace(states=shared.states.at[1:, 0].set(after)), log_ratio


def slide_noise(key: Array, few: Few, shared: Parameters) -> Proposed:
    """Raise one series' loading on a shared white noise and lower another's, by the same factor.

    Their sigmas keep their variances as they are. If only these two load, the data see no change.
    The shared noise keeps its place in its conditional distribution given the two.
    """
    params, data = few.chains.params, few.systems.data
    for_width, for_step = uniforms(key, (), ())
    factors = jnp.exp(np.array([1, -1]) * 0.5 * 0.1**for_width * normal(for_step))
    before, path = params.coefficients[:, few.column], shared.states[1:, 0]
    loadings = factors * before
    # It is NaN, and so refuses the move, where the loading would exceed the whole noise.
    sigma = jnp.sqrt(params.sigma**2 + before**2 - loadings**2)
    errors = data.response - few.each(signal) + before[:, None] * path

    def conditional(loadings: Array, sigma: Array) -> tuple[Array, Array]:
        pulls = data.weights * (loadings / sigma**2)[:, None]
        precision = 1 + (pulls * loadings[:, None]).sum(0)
        return (pulls * errors).sum(0) / precision, precision**-0.5

    def log_prior(params: Parameters, system: StateSpace, sigma: Array) -> Array:
        """Return the density of log sigma, times the Jacobian of the total variance."""
        logs = jnp.log(sigma)
        return system.layout.noise_law.log_density(system.priors.noise, logs) - 2 * logs

    old, new = conditional(before, params.sigma), conditional(loadings, sigma)
    after = new[0] + new[1] / old[1] * (path - old[0])
    log_ratio = (jnp.log(new[1] / old[1]) + (path**2 - after**2) / 2).sum()
    log_ratio += (few.each(log_prior, sigma) - few.each(log_prior, params.sigma)).sum()
    log_ratio += jnp.where(before != 0, jnp.log(factors), 0).sum()
    coefficients = params.coefficients.at[:, few.column].set(loadings)
    moved = params._replace(coefficients=coefficients, sigma=sigma)
    return moved, shared._replace(states=shared.states.at[1:, 0].set(after)), log_ratio


class _Division(NamedTuple):
    """The patterns of two series, as their own ones plus loadings times a shared one.

    The proposal fits the shared pattern to the *leading* series, and then the other's loading.
    """

    totals: Array
    """The leading series' is first."""

    @property
    def size(self) -> Array:
        return jnp.sqrt((self.totals[0] ** 2).mean())

    def pattern(self, kind: Array, loading: Array) -> tuple[Array, Array]:
        """Return the mean and the spread of the shared pattern, given the leading loading."""
        rest = jnp.where(kind == SHARED, 0, self.size**2 / 2)
        return self.totals[0] * loading / (loading**2 + rest), jnp.sqrt(rest / (loading**2 + rest))

    def others(self, pattern: Array) -> tuple[Array, Array]:
        """Return the mean and the spread of the other loadings, by a regression on the pattern."""
        slopes = (self.totals[1:] * pattern).sum(1) / (pattern**2).sum()
        squares = ((self.totals[1:] - slopes[:, None] * pattern) ** 2).mean(1)
        return slopes, 1.2 * jnp.sqrt(squares / (pattern**2).sum())

    def draw(self, key: Array) -> tuple[Array, Array, Array]:
        """Draw the kinds, the loadings and the shared pattern."""
        count, width = self.totals.shape
        for_kinds, for_sign, for_sizes, for_pattern = uniforms(
            key, (count,), (), (count,), (width,)
        )
        kind, steps = jnp.floor(3 * for_kinds[0]), normal(for_sizes)
        alone = jnp.where(for_sign < 0.5, -1, 1) * jnp.exp(steps[0] / np.sqrt(width))
        leading = self.size * jnp.where(kind == SHARED, alone, steps[0] * (kind == BOTH))
        mean, spread = self.pattern(kind, leading)
        slopes, errors = self.others(pattern := mean + spread * normal(for_pattern))
        loads = for_kinds[1:] < 0.5
        loadings = jnp.append(leading, jnp.where(loads, slopes + errors * steps[1:], 0))
        return jnp.append(kind, jnp.where(loads, BOTH, OWN)), loadings, pattern

    def log_weight(self, kinds: Array, loadings: Array, pattern: Array) -> Array:
        """Return the log of the pattern's prior and of the Jacobian, over the density of `draw`."""
        (count, width), logs = self.totals.shape, jnp.log(jnp.abs(loadings[0]))
        alone = (1 - width) * logs - norm.logpdf(logs, jnp.log(self.size), width**-0.5)
        beside = -norm.logpdf(pattern, *self.pattern(kinds[0], loadings[0])).sum()
        beside -= jnp.where(kinds[0] == BOTH, norm.logpdf(loadings[0], 0, self.size), 0)
        others = jnp.where(kinds[1:] == BOTH, norm.logpdf(loadings[1:], *self.others(pattern)), 0)
        # A series without a pattern of its own must lead, and otherwise any may.
        leading = jnp.where(kinds[0] == SHARED, alone + np.log(2), beside - np.log(count))
        return norm.logpdf(pattern).sum() + leading - others.sum()


def divide_pattern(key: Array, few: Few, shared: Parameters) -> Proposed:
    """Divide anew two series' sums of their initial values and a loading times a shared pattern."""
    params, layout = few.chains.params, few.systems.layout
    twin, count = layout.parts[few.twins.part].initial, len(few.positions)
    assert twin
    loadings, pattern = params.coefficients[:, few.column], shared.coefficients
    totals = params.coefficients[:, twin.columns.at] + loadings[:, None] * pattern
    has_own, loads = params.included[:, layout.block_of[[twin.columns.first, few.column]]].T
    kinds = jnp.where(has_own & loads, BOTH, jnp.where(loads, SHARED, OWN))
    for_orders, for_draw = jax.random.split(key)
    old, new = jnp.floor(count * uniforms(for_orders, (2,))[0]).astype(int)
    old = jnp.where(has_own.all(), old, has_own.argmin())
    # An order of two series is its own inverse.
    old, new = ((first + np.arange(count)) % count for first in (old, new))
    drawn = _Division(totals[new]).draw(for_draw)
    log_ratio = _Division(totals[new]).log_weight(*drawn)
    log_ratio -= _Division(totals[old]).log_weight(kinds[old], loadings[old], pattern)
    kinds, loadings, pattern = drawn[0][new], drawn[1][new], drawn[2]
    moved = few.each(
        lambda own, system, *rest: with_block(own, system, twin.columns.first, *rest),
        totals - loadings[:, None] * pattern,
        kinds != SHARED,
    )
    setting = partial(with_block, system=few.systems, first=few.column)
    moved = jax.vmap(lambda own, x, on: setting(own, values=x, on=on))(
        moved, loadings, kinds != OWN
    )
    # The proposal has no state in which two series lack their own, or one has no pattern at all.
    reachable = (has_own | loads).all() & ((~has_own).sum() < 2)
    return moved, shared._replace(coefficients=pattern), jnp.where(reachable, log_ratio, -jnp.inf)


class Exchange(NamedTuple):
    """One of the moves above, for some series of a cohort."""

    propose: Callable[[Array, Few, Parameters], Proposed]
    twins: Twins
    size: int = 1
    """How many series it takes."""

    def __call__(self, key: Array, chain: PanelChain, panel: Panel) -> PanelChain:
        """Choose the series, and accept or reject the proposal."""
        for_choice, for_move, for_judging = jax.random.split(key, 3)
        few = Few.choose(for_choice, chain, panel, [self.twins], self.size)
        series, shared, log_ratio = self.propose(for_move, few, chain.shared[few.source].params)
        moved = few.put_back(chain, series).with_shared(few.source, shared)
        log_ratio += few.log_prior(series) - few.log_prior(few.chains.params)
        log_ratio += moved.log_likelihood(panel) - chain.log_likelihood(panel)
        return choose(jnp.log(jax.random.uniform(for_judging)) < log_ratio, moved, chain)
