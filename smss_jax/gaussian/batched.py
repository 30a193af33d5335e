"""The Kalman filter at many sets of scales at once, taking in several times with each pass.

It gives what `filtering.kalman_filter` gives for the likelihood, for constant dynamics. Two things
make it several times faster. The batch is the last axis, so every operation is on whole vectors.
And a block of times changes the covariance by one update of that rank, so the large matrices are
read and written once for the block.

The states are centred here: x_t = transition x_(t-1) + scales * shocks u_t. That is the non-centred
model as long as the states which a transition or an innovation ties together share their scale.
"""

import operator
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import Values, compile_whole, fusible
from smss_jax._jax.arrays import namespace
from smss_jax._jax.fusible import join_rows
from smss_jax.gaussian.sparse import Spans, spans_of
from smss_jax.gaussian.steps import pivot_weight

BLOCK = 4
"""Times in a block. The work within a block grows with the square of this."""


class Blocks(NamedTuple):
    """A model and its data, by blocks of times. All is at unit scales.

    Each array has a last axis for the batch, of length 1 where the batch shares it.
    """

    transition: Array
    """It moves the states across a block."""
    covariances: Array
    """That of the states' noise over the first block, which may be short, and over any other."""
    loadings: Array
    """With the axes (block, state, time): each signal's loadings on the states before its block."""
    crosses: Array
    """With the same axes: the covariance of the signal's noise with that of the block's end."""
    within: Array
    """With the axes (block, state, time, time): each state's part in two signals' covariance."""
    weights: Array
    series: Array
    """With the axes (block, series, time)."""


class Likelihoods(NamedTuple):
    """What the filter yields for each member of the batch, which is the first axis."""

    gram: Array
    """Y' V^-1 Y, where V is the covariance of a series with the states integrated out."""
    log_det: Array
    """log |V|, plus the logs of the positive weights."""
    means: Array
    """The last non-centred states' mean given each series, with the axes (state, series)."""
    roots: Array
    """Their covariance is the sum of the outer products of these rows."""


_PAIRS = [(later, time) for later in range(BLOCK) for time in range(later + 1)]


def block_spans(transition: np.ndarray) -> Spans:
    """Return where the transition across a block is not zero."""
    return spans_of(np.linalg.matrix_power(transition, BLOCK) != 0)


def in_blocks(
    transition: Values,
    shocks: Values,
    start: Values,
    loadings: Values,
    weights: Values,
    series: Values,
    length: Values,
) -> Blocks:
    """Arrange the first `length` times in blocks, with no batch axis yet.

    The first block is the short one, so that the last ends with the last time. Known values are
    arranged in NumPy.
    """
    xp = namespace(transition, shocks, start, loadings, weights, series, length)
    rows = xp.arange(-(-len(weights) // BLOCK) * BLOCK).reshape(-1, BLOCK) - (-length % BLOCK)
    begun, first, rows = (
        rows[0] >= 0,
        np.arange(len(rows))[:, None] == 0,
        rows.clip(0, len(weights) - 1),
    )
    powers, covariances = [xp.eye(len(transition))], [xp.zeros((2, *transition.shape))]
    for time in range(BLOCK):
        powers.append(transition @ powers[-1])
        noise = xp.stack([begun[time], True])[:, None, None] * (shocks @ shocks.T)
        opens = xp.stack([time == -length % BLOCK, False])[:, None, None]
        before = covariances[-1] + opens * (start @ start.T)
        covariances.append(transition @ before @ transition.T + noise)
    # From here on the first axis is the time within a block.
    stacked, loadings, times = xp.stack(powers), xp.asarray(loadings)[rows.T], np.arange(BLOCK)
    own = xp.where(first, *(loadings @ xp.stack(covariances[1:], 1)))
    early, late = np.minimum.outer(times, times), np.maximum.outer(times, times)
    return Blocks(
        powers[-1],
        covariances[-1],
        (loadings @ stacked[1:]).transpose(1, 2, 0),
        (own @ stacked[BLOCK - 1 - times].mT).transpose(1, 2, 0),
        (loadings[late] * (own[early] @ stacked[late - early].mT)).transpose(2, 3, 0, 1),
        xp.where(first & ~begun, 0, xp.asarray(weights)[rows]),
        xp.asarray(series)[rows].swapaxes(1, 2),
    )


def _move(spans: Spans, transition: Array, array: Array) -> Array:
    """Return the transition times an array with the axes (state, any, batch)."""
    states, (firsts, stops) = np.arange(len(spans)), np.array(spans).T
    source = np.where(stops - firsts == 1, firsts, states)
    picked = array if np.array_equal(source, states) else array.at[source].get(mode="clip")
    moved = transition[states, source][:, None] * picked
    for row in np.flatnonzero(stops - firsts > 1):
        span = slice(*spans[row])
        mixed = fusible.sum(transition[row, span][:, None] * array[span])
        moved = jnp.where((states == row)[:, None, None], mixed, moved)
    return moved


def _roots(covariance: Array) -> Array:
    """Factorise covariances that may be singular."""
    states = np.arange(len(covariance))

    def step(rest: Array, at: tuple) -> tuple[Array, Array]:
        state, variance = at
        row = rest[state] * pivot_weight(rest[state, state], variance)
        return rest - row[:, None] * row, row

    return lax.scan(step, covariance, (states, covariance[states, states]))[1]


def non_centred(centred: Likelihoods, scales: Array) -> Likelihoods:
    """Divide the states by their scales. The batch is the first axis here, as it is of `scales`."""
    units = jnp.where(scales == 0, 0, 1 / scales)
    return centred._replace(
        means=centred.means * units[:, :, None], roots=centred.roots * units[:, None]
    )


def _whitening(signals: Array, weights: Array) -> tuple[Array, Array]:
    """Take in a block's signals one by one, each given the earlier ones.

    `signals` is their covariance. Returns the matrix whose columns turn a block's errors into
    independent standard ones, and the determinant of I + weights * signals.
    """
    rest = {(u, t): signals[u, t] for u, t in _PAIRS}
    columns, growth = list(jnp.eye(BLOCK)[..., None] * jnp.ones_like(signals[0, 0])), jnp.ones(())
    for t in range(BLOCK):
        spread = 1 + weights[t] * rest[t, t]
        precision, growth = weights[t] / spread, growth * spread
        for u in range(t + 1, BLOCK):
            columns[u] -= precision * rest[u, t] * columns[t]
            for v in range(t + 1, u + 1):
                rest[u, v] -= precision * rest[u, t] * rest[v, t]
        columns[t] *= jnp.sqrt(precision)
    return join_rows([each[None] for each in columns]).swapaxes(0, 1), growth


def outer_sum(rows: Array, columns: Array) -> Array:
    """Return the sum over a block's times of outer products, unrolled so that it is one pass."""
    return reduce(operator.add, (rows[t, :, None] * columns[t] for t in range(BLOCK)))


def _filter(spans: Spans, blocks: Blocks, scales: Array, length: Array) -> Likelihoods:
    (states, batch), count = scales.shape, blocks.series.shape[1]
    move, variances = partial(_move, spans, blocks.transition), scales[:, None] ** 2
    noises = blocks.covariances * scales[:, None] * scales

    def step(block: Array, carry: tuple) -> tuple:
        covariance, means, gram, log_det = carry
        loadings, crosses, within, weights, series = (each[block] for each in blocks[2:])
        before, expected = (
            fusible.sum(each[:, None] * loadings[:, :, None]).swapaxes(0, 1)
            for each in (covariance, means)
        )
        signals = fusible.sum(loadings[:, :, None] * before[:, None] + within * variances[:, None])
        whitening, growth = _whitening(signals, weights)
        # As sums these are stored. XLA would compute anything else anew for each entry below.
        gains, errors = (
            fusible.sum(whitening[:, :, None] * each.swapaxes(0, 1)[:, None])
            for each in (move(before) + crosses * variances, series - expected)
        )
        covariance = move(move(covariance).swapaxes(0, 1)).swapaxes(0, 1)
        covariance += noises[jnp.minimum(block, 1)] - outer_sum(gains, gains)
        means = move(means) + outer_sum(gains, errors)
        return covariance, means, gram + outer_sum(errors, errors), log_det + jnp.log(growth)

    shapes = (states, states), (states, count), (count, count), ()
    first = tuple(jnp.zeros((*shape, batch)) for shape in shapes)
    covariance, means, gram, log_det = lax.fori_loop(0, -(-length // BLOCK), step, first)
    return Likelihoods(gram, log_det, means, _roots(covariance))


def filter_batch(spans: Spans, blocks: Blocks, scales: Array, length: Values) -> Likelihoods:
    """Filter the first `length` times, at `scales` with the axes (batch, state)."""
    centred = compile_whole(partial(_filter, spans))(blocks, scales.T, jnp.asarray(length))
    return non_centred(jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), centred), scales)
