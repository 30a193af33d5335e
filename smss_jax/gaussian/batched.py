"""The Kalman filter at many sets of scales at once, taking in several times with each pass.

It gives what `filtering.kalman_filter` gives for the likelihood, for constant dynamics. Two things
make it several times faster. The batch is the last axis, so every operation is on whole vectors.
And a block of times changes the covariance by one update of that rank, so the large matrices are
read and written once for the block.

The states are centred here: x_t = transition x_(t-1) + scales * shocks u_t. That is the non-centred
model as long as the states which a transition or an innovation ties together share their scale.
"""

import operator
from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import Values, compile_whole, fusible
from smss_jax._jax.fusible import join_rows
from smss_jax.gaussian.sparse import Spans, spans_of
from smss_jax.gaussian.steps import pivot_weight

BLOCK = 4
"""Times in a block. The work within a block grows with the square of this."""


class Blocks(NamedTuple):
    """A model by blocks of times. All is at unit scales.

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
    """With the axes (block, time, time, state): each state's part in the covariance of a signal
    with an earlier one, or with itself."""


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


def by_block(values: Values, length: Values) -> Array:
    """Split the first `length` times into the axes (block, time).

    The first block begins with zeros if need be, so that the last ends with the last time.
    """
    margins = [(BLOCK - 1, -len(values) % BLOCK)] + [(0, 0)] * (values.ndim - 1)
    padded, count = jnp.pad(values, margins), -(-len(values) // BLOCK)
    shifted = lax.dynamic_slice_in_dim(padded, (length - 1) % BLOCK, count * BLOCK)
    return shifted.reshape(count, BLOCK, *values.shape[1:])


def _product(rows: Array, matrix: Array) -> Array:
    """Multiply by the transpose of a matrix. The batch is the last axis of both."""
    if rows.shape[-1] == matrix.shape[-1] == 1:
        return (rows[..., 0] @ matrix[..., 0].T)[..., None]
    # A library would take a batch of small products one by one.
    return fusible.sum(rows[..., None, :, :] * matrix, rows.ndim - 1)


def in_blocks(dynamics: Sequence[Array], loadings: Array, length: Values) -> Blocks:
    """Arrange the first `length` times in blocks.

    `dynamics` are the transition, the shocks and the start, with a last axis of the batch.
    """
    transition, shocks, start = dynamics
    loadings, skipped = by_block(loadings, length)[..., None], -length % BLOCK
    noise, opening = _product(shocks, shocks), _product(start, start)
    is_first = (np.arange(len(loadings)) == 0)[:, None, None]

    def step(carry: tuple, time: Array) -> tuple[tuple, tuple]:
        # The power is held transposed, and the first of the covariances is the first block's.
        (power, covariances, crosses), loading = carry, loadings[:, time]
        power, is_later = _product(power, transition), np.array([False, True])[:, None, None, None]
        covariances += jnp.where(~is_later & (time == skipped), opening, 0)
        covariances = _product(_product(covariances, transition).swapaxes(1, 2), transition)
        covariances += jnp.where(is_later | (time >= skipped), noise, 0)
        first, later = _product(loading[:1], covariances[0]), _product(loading, covariances[1])
        is_now = (np.arange(BLOCK) == time)[:, None, None]
        newest = jnp.where(is_first, first, later)[:, None]
        crosses = jnp.where(is_now, newest, _product(crosses, transition))
        return (power, covariances, crosses), (_product(loading, power), loading[:, None] * crosses)

    size, batch = transition.shape[1:]
    identity = jnp.broadcast_to(np.eye(size)[..., None], transition.shape)
    zeros = jnp.zeros((2, size, size, batch)), jnp.zeros((*loadings.shape[:-1], batch))
    (power, covariances, crosses), (views, within) = lax.scan(
        step, (identity, *zeros), jnp.arange(BLOCK)
    )
    views, within = views.transpose(1, 2, 0, 3), within.swapaxes(0, 1)
    return Blocks(power.swapaxes(0, 1), covariances, views, crosses.swapaxes(1, 2), within)


def with_part(blocks: Blocks, states: np.ndarray, part: Blocks) -> Blocks:
    """Return the blocks with those of some states replaced. No others may be tied to these."""
    every = np.arange(len(blocks.transition))
    inside, source = (
        np.isin(every, states),
        np.searchsorted(states, every).clip(max=len(states) - 1),
    )

    def replaced(whole: Array, values: Array, axes: tuple[int, ...]) -> Array:
        chosen = np.ones((), bool)
        for axis in axes:
            values = jnp.take(values, source, axis, mode="clip")
            chosen = chosen & np.expand_dims(inside, tuple(range(1, values.ndim - axis)))
        return jnp.where(chosen, values, whole)

    return Blocks._make(map(replaced, blocks, part, [(0, 1), (1, 2), (1,), (1,), (3,)]))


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


def _filter(
    spans: Spans, blocks: Blocks, data: tuple[Array, Array], scales: Array, length: Array
) -> Likelihoods:
    """Run the loop, with the batch last. `within` has been summed over the states by now."""
    (states, batch), count = scales.shape, data[1].shape[1]
    move, variances = partial(_move, spans, blocks.transition), scales[:, None] ** 2
    noises = blocks.covariances * scales[:, None] * scales

    def step(block: Array, carry: tuple) -> tuple:
        covariance, means, gram, log_det = carry
        loadings, crosses, within, weights, series = (each[block] for each in (*blocks[2:], *data))
        before, expected = (
            fusible.sum(each[:, None] * loadings[:, :, None]).swapaxes(0, 1)
            for each in (covariance, means)
        )
        signals = within + fusible.sum(loadings[:, :, None] * before[:, None])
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


def filter_batch(
    spans: Spans, blocks: Blocks, weights: Array, series: Array, scales: Array, length: Values
) -> Likelihoods:
    """Filter the first `length` times, at `scales` with the axes (batch, state).

    `series` has the axes (time, series, batch), and a batch of 1 if the members share it.
    """
    if blocks.within.shape[-1] == 1:
        within = blocks.within[..., 0] @ scales.T**2
    else:
        within = fusible.sum(blocks.within * scales.T**2, 3)
    data = by_block(weights, length)[..., None], by_block(series, length).swapaxes(1, 2)
    given = blocks._replace(within=within), data, scales.T, jnp.asarray(length)
    centred = compile_whole(partial(_filter, spans))(*given)
    return non_centred(jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), centred), scales)
