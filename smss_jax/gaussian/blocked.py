"""The likelihood of `kalman_filter`, taking in four times with each step.

A block of times changes the large matrices by one update of that rank, whose loop is long enough
for XLA to vectorise. This is `batched` for one model at a time, with any start and any loadings,
and with none of the library calls that a Gibbs step must do without.
"""

import operator
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import fusible
from smss_jax.gaussian.batched import BLOCK, block_spans, outer_sum
from smss_jax.gaussian.filtering import Dynamics
from smss_jax.gaussian.sparse import Sparse, pattern_of

_FEWEST_STATES = 8


def suits_blocks(dynamics: Dynamics) -> bool:
    """Return whether `filter_blocks` applies, and is faster than `kalman_filter`.

    That is so for many random walks beside a slope. With random walks alone the plain filter has
    little to save, and across a block the transition of a dummy pattern is nearly dense.
    """
    spans = dynamics.transition.spans
    if len(spans) < _FEWEST_STATES or any(each is not None for each in dynamics.by_time):
        return False
    return 0 < sum(span != (row, row + 1) for row, span in enumerate(spans)) <= 2


def _views(dynamics: Dynamics, loadings: Array) -> tuple[Array, Array, Array]:
    """Write the signals of each block in the states before it and the innovations within it.

    `loadings` have the axes (state, time, block). Returns the loadings on the earlier states, the
    covariance of the signals' innovations with the states at the end, and their own covariance.
    """
    transition, shocks, _ = dynamics

    def back(views: Array, time: Array) -> tuple[Array, Array]:
        views += jnp.where((jnp.arange(BLOCK) == time)[:, None], loadings, 0)
        return transition.transposed_times(views), shocks.transposed_times(views)

    def forth(sums: tuple[Array, Array], loads: Array) -> tuple[tuple, None]:
        crosses = transition.times(sums[0]) + shocks.times(loads)
        return (crosses, sums[1] + fusible.sum(loads[:, :, None] * loads[:, None])), None

    zero = jnp.zeros_like(loadings)
    views, loads = lax.scan(back, zero, jnp.arange(BLOCK), reverse=True)
    return views, *lax.scan(forth, (zero, jnp.zeros((BLOCK, *zero.shape[1:]))), loads)[0]


def _triangular(rows: Array) -> Array:
    """Clear what lies below the diagonal of the first columns, by Gaussian elimination."""
    for time in range(BLOCK - 1):
        later = (np.arange(BLOCK) > time)[:, None]
        rows = rows - jnp.where(later, rows[:, time, None] / rows[time, time], 0) * rows[time]
    return rows


def filter_blocks(
    dynamics: Dynamics, loadings: Array, weights: Array, series: Array
) -> tuple[Array, Array]:
    """Return the `gram` and the `log_det` of `kalman_filter`, for constant dynamics."""
    transition, shocks, start = dynamics
    states, count = loadings.shape[1], series.shape[1]

    def across(_: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        return transition @ sums[0], transition @ (transition @ sums[1]).T + shocks.gram()

    power, noise = lax.fori_loop(0, BLOCK, across, (jnp.eye(states), jnp.zeros((states, states))))
    move = Sparse(power, block_spans(pattern_of(transition.spans, states))).times

    def in_blocks(values: Array) -> Array:
        margins = [(0, -len(values) % BLOCK)] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, margins).reshape(-1, BLOCK, *values.shape[1:])

    def step(carry: tuple, block: tuple) -> tuple[tuple, Array]:
        (covariance, means, gram), (views, crosses, within, roots, values) = carry, block
        before, expected = (fusible.sum(views[:, :, None] * each[:, None]) for each in carry[:2])
        signals = within + fusible.sum(views[:, :, None] * before.T[:, None])
        # Eliminating the signals leaves the rows that make their errors independent and standard.
        spread = jnp.eye(BLOCK) + roots[:, None] * signals * roots
        rows = _triangular(jnp.hstack([spread, jnp.diag(roots)]))
        pivots = jnp.diagonal(rows)
        whitening = rows[:, BLOCK:].T / jnp.sqrt(pivots)
        gains, errors = (
            fusible.sum(whitening[:, :, None] * each[:, None])
            for each in ((move(before.T) + crosses).T, values - expected)
        )
        covariance = move(move(covariance).T).T + noise - outer_sum(gains, gains)
        means = move(means) + outer_sum(gains, errors)
        return (covariance, means, gram + outer_sum(errors, errors)), reduce(operator.mul, pivots)

    own = (jnp.moveaxis(each, -1, 0) for each in _views(dynamics, in_blocks(loadings).T))
    first = start.gram(), jnp.zeros((states, count)), jnp.zeros((count, count))
    blocks = *own, in_blocks(jnp.sqrt(weights)), in_blocks(series)
    (*_, gram), determinants = lax.scan(step, first, blocks)
    return gram, fusible.sum(jnp.log(determinants))
