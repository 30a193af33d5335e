"""Draw one shared component by the ordinary steps, given all else.

Taken one after another, the series' observations of one time act as a single observation of the
component: their weighted mean, with the sum of their precisions.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax.kernels.chain import Update
from smss_jax.kernels.default_steps import default_steps
from smss_jax.kernels.panel.chains import Misfit, PanelChain, misfit, replaced
from smss_jax.kernels.step import compose
from smss_jax.kernels.steps.ffbs import FFBS
from smss_jax.kernels.steps.inclusion_rates import InclusionRates
from smss_jax.kernels.steps.indicator_block import IndicatorBlock
from smss_jax.kernels.steps.stretch import Stretch
from smss_jax.model.families.gaussian import Gaussian
from smss_jax.ssm import Layout, at_parameters
from smss_jax.ssm.joint import weights_on
from smss_jax.ssm.panel import Panel
from smss_jax.ssm.parameters import signal
from smss_jax.variates.uniforms import normal, uniforms


class Approximate(Gaussian):
    """Normal observations that stand in for others. Steps make themselves reversible for these."""

    corrected = True


def pooled_layout(layout: Layout, approximate: bool) -> Layout:
    """Return a shared component's layout for its steps, given whether they will be corrected."""
    outcome = layout.outcome._replace(family=Approximate())
    return replace(layout, outcome=outcome) if approximate else layout


def is_plain(layout: Layout) -> bool:
    """Say whether a shared component has no unknowns but its states and normal initial values."""
    others = layout.unknowns or layout.hypers or layout.breaks or layout.searched.any()
    return bool(layout.known.all()) and not (others or layout.traits.shrinks.any())


def shared_updates(layout: Layout, collapsed: bool) -> tuple[Update, ...]:
    """Return the steps of a shared component, for its `pooled_layout`."""
    if is_plain(layout):
        return compose([FFBS(with_initial=True) if layout.num_states else IndicatorBlock()], layout)
    steps = default_steps(layout, collapsed)
    return compose([x for x in steps if not isinstance(x, InclusionRates | Stretch)], layout)


def _information(
    key: Array, panel: Panel, misfits: Sequence[Misfit], sources: Sequence[int]
) -> Array:
    """Return for each time the precision matrix of changes to some paths, and beside it the score.

    The noise of a sum over several times is first split into as many parts, drawn given their sum.
    Each part then goes with one time.
    """
    totals = jnp.zeros((panel.shared[0].layout.length, len(sources), len(sources) + 1))
    for number in dict.fromkeys(cohort for k in sources for cohort, _ in panel.links_to(k)):
        cohort, (residuals, precisions, weights) = panel.cohorts[number], misfits[number]
        each = [jax.vmap(partial(weights_on, source=k))(cohort, weights) for k in sources]
        weights, lags = jnp.stack(each, -1), weights.shape[-1]
        scores = (precisions * residuals)[..., None]
        if lags > 1:
            noise = normal(*uniforms(jax.random.fold_in(key, number), each[0].shape))
            scores += jnp.sqrt(lags * precisions)[..., None] * (noise - noise.mean(-1)[..., None])
        right = jnp.append(weights * lags * precisions[..., None, None], scores[..., None], -1)
        both = weights[..., None] * right[..., None, :]
        if cohort.aligned:
            totals += both.sum((0, 2))
        else:
            times = jnp.maximum(cohort.times[..., None] - np.arange(lags), 0)
            totals = totals.at[times].add(both)
    return totals


def pool_several(
    key: Array, panel: Panel, misfits: Sequence[Misfit], sources: Sequence[int]
) -> tuple[Array, Array]:
    """Return independent observations of the changes to some paths, as many for each time as paths.

    Each is a row of the paths' multiples and then its value. Their precisions come with them.
    """
    left = first = _information(key, panel, misfits, sources)
    rows, precisions = [], []
    for place in range(len(sources)):
        # A precision that rounding would decide could make the change overflow.
        rounding = jnp.finfo(left.dtype)
        least = np.sqrt(rounding.tiny) + 1e3 * rounding.eps * first[:, place, place]
        informed = (pivot := left[:, place, place]) > least
        rows.append(jnp.where(informed[:, None], left[:, place] / pivot[:, None], 0))
        precisions.append(jnp.where(informed, pivot, 0))
        left -= left[..., place, None] * rows[-1][:, None]
    return jnp.stack(rows, 1), jnp.stack(precisions, 1)


def pool(key: Array, panel: Panel, misfits: Sequence[Misfit], source: int) -> tuple[Array, Array]:
    """Return the change of a path that the series ask for at each time, and its precision."""
    rows, precisions = pool_several(key, panel, misfits, [source])
    return rows[:, 0, -1], precisions[:, 0]


def step_shared(
    source: int,
    layout: Layout,
    updates: Sequence[Update],
    key: Array,
    chain: PanelChain,
    panel: Panel,
) -> PanelChain:
    """Apply some steps to a shared component, on the pooled observations of a normal panel."""
    for_pool, *keys = jax.random.split(key, len(updates) + 1)
    own = chain.shared[source]
    system = at_parameters(replace(panel.shared[source].system, layout=layout), own.params)
    change, weights = pool(for_pool, panel, chain.over_series(panel, misfit), source)
    system = system.with_data(
        response=jnp.where(weights > 0, signal(own.params, system) + change, 0),
        weights=weights,
        steady_weights=weights,
    )
    for update, key in zip(updates, keys, strict=True):
        own = update.update(key, own, at_parameters(system, own.params))
    return chain._replace(shared=replaced(chain.shared, source, own))
