"""The passes over time as GPU kernels, in which a thread takes one lane from first time to last.

A thread has 255 registers, which hold 127 numbers. That is room for one triangle of the covariance
of a monthly model, and not for the means of its 14 columns as well. So the filter's kernel has
three loops, which hand on their results through memory: the covariance, which yields the gains;
the means of a few columns at a time, which yield the errors; and tiles of the Gram matrix.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import ASSOCIATIVE
from smss_jax._jax.launch import in_lanes, launched
from smss_jax.gaussian.associative import affine_scan
from smss_jax.gaussian.registers import Block, Entry, load, load_matrix
from smss_jax.gaussian.sparse import Sparse, pattern_of
from smss_jax.gaussian.steps import covariance_step, mean_step, pivot_weight

_MOST_STATES = 20
"""From 14 states on, the covariance spills from registers to the cache. Beyond these, it outgrows
that too, and the kernel takes long to compile."""

_CARRIED = 72
"""The most means that a loop carries, which leaves registers for the work of a step."""

_TILE = 7
"""The most rows and columns of the Gram matrix that one loop sums."""


class Model(NamedTuple):
    """What the filter's kernel reads. Each array has a first axis as `in_lanes` takes it."""

    transition: Sparse
    noise: Any
    """The covariance of the states' innovations."""
    opening: Any
    """The covariance of the states at the first time, before its observation."""
    loadings: Any
    weights: Any
    series: Any
    inputs: Any
    begins: Any
    """The first time. Lanes end together, so a short series begins late, after weights of zero."""


class Passed(NamedTuple):
    """What it writes, as `Filtered` has it. Times before any lane begins are left unwritten."""

    errors: Any
    precisions: Any
    gains: Any
    variances: Any
    gram: Any
    log_det: Any
    last_means: Any
    last_roots: Any
    """The last covariance is the sum of the outer products of these rows."""


def fits_kernel(transition: Sparse, shocks: Sparse) -> bool:
    """Say whether dynamics are constant, and have few enough states for a thread."""
    return transition.ndim == shocks.ndim == 2 and 0 < len(transition.spans) <= _MOST_STATES


def noise_patterns(transition: Sparse, shocks: Sparse, start: Sparse) -> np.ndarray:
    """Return where the `noise` and the `opening` of a `Model` can differ from zero."""
    moves, loads, roots = (
        pattern_of(matrix.spans, matrix.values.shape[-1]) for matrix in (transition, shocks, start)
    )
    noise, carried = loads @ loads.T, moves @ roots
    return np.stack([noise, noise | carried @ carried.T])


def _groups(count: int, most: int) -> tuple[int, int]:
    """Divide columns evenly into as few groups as can be. Returns their number and their width."""
    groups = -(-count // most)
    return groups, -(-count // groups)


def _columns(group: Array, width: int, count: int) -> list[Array]:
    """Return the columns of a group. The last group repeats the last column to fill its width."""
    return [jnp.minimum(group * width + place, count - 1) for place in range(width)]


def _row(window: Any, time: Array, columns: list[Array]) -> np.ndarray:
    """Read some columns at one time."""
    return np.array([load(window, time, column) for column in columns], object)


def _factorise(block: Block, covariance: np.ndarray, roots: Any) -> None:
    """Write the rows of the Cholesky factor of a covariance that may be singular."""
    rest = covariance
    for state, variance in enumerate(covariance.diagonal()):
        row = Entry(pivot_weight(rest[0, 0].value, variance.value)) * rest[0]
        block.store(roots, np.append(np.zeros(state, object), row), state)
        rest = rest[1:, 1:] - row[1:, None] * row[1:]


def _covariances(
    block: Block, first: Array, patterns: np.ndarray, model: Model, out: Passed
) -> None:
    """Run the covariance over the times, with one triangle and the log determinant as the carry."""
    size = len(model.transition.spans)
    lower, (high, low) = np.tril_indices(size), np.sort(np.indices((size, size)), 0)[::-1]
    mirrored = high * (high + 1) // 2 + low

    def step(time: Array, carry: np.ndarray) -> np.ndarray:
        # Constants are read anew at each time, from the cache, to leave the registers free.
        begins, weight = model.begins.load(()), load(model.weights, time)
        later, now = (Entry(x.astype(block.zeros.dtype)) for x in (time > begins, time == begins))
        noise = later * load(model.noise, where=patterns[0])
        noise += now * load(model.opening, where=patterns[1])
        given = load_matrix(model.transition), noise, carry[mirrored], load(model.loadings, time)
        precision, gain, covariance, variance = covariance_step(*given, weight)
        block.store(out.precisions, precision, time)
        block.store(out.gains, gain, time)
        block.store(out.variances, variance, time)
        growth = 1 + weight * variance
        return np.append(covariance[lower], carry[-1] + Entry(jnp.log(growth.value)))

    last = block.loop(first, model.weights.shape[0], step, np.zeros(len(lower[0]) + 1, object))
    block.store(out.log_det, last[-1])
    _factorise(block, last[mirrored], out.last_roots)


def _means(block: Block, first: Array, model: Model, out: Passed) -> None:
    """Run the means over the times, for one group of columns after another."""
    size, (length, count) = len(model.transition.spans), model.series.shape
    groups, width = _groups(count, _CARRIED // size)

    def for_group(group: Array, _: None) -> None:
        columns = _columns(group, width, count)

        def step(time: Array, mean: np.ndarray) -> np.ndarray:
            known = None if model.inputs is None else load(model.inputs, time)
            given = load(model.loadings, time), load(out.gains, time)
            values = _row(model.series, time, columns)
            errors, mean = mean_step(load_matrix(model.transition), known, mean, *given, values)
            for column, error in zip(columns, errors, strict=True):
                block.store(out.errors, error, time, column)
            return mean

        last = block.loop(first, length, step, np.zeros((size, width), object))
        for (state, place), mean in np.ndenumerate(last):
            block.store(out.last_means, mean, state, columns[place])

    lax.fori_loop(np.int32(0), np.int32(groups), for_group, None)


def _gram(block: Block, first: Array, out: Passed) -> None:
    """Sum the products of the errors, for one tile on or below the diagonal after another."""
    length, count = out.errors.shape
    groups, width = _groups(count, _TILE)

    def for_tile(down: Array, across: Array, _: None) -> None:
        rows, columns = _columns(down, width, count), _columns(across, width, count)

        def step(time: Array, sums: np.ndarray) -> np.ndarray:
            scaled = load(out.precisions, time) * _row(out.errors, time, rows)
            return sums + scaled[:, None] * _row(out.errors, time, columns)

        sums = block.loop(first, length, step, np.zeros((width, width), object))
        for (i, j), total in np.ndenumerate(sums):
            block.store(out.gram, total, rows[i], columns[j])
            block.store(out.gram, total, columns[j], rows[i])

    def for_row(down: Array, _: None) -> None:
        lax.fori_loop(np.int32(0), down + 1, partial(for_tile, down), None)

    lax.fori_loop(np.int32(0), np.int32(groups), for_row, None)


def filter_lanes(patterns: np.ndarray, model: Model) -> Passed:
    """Filter all lanes in one launch. `patterns` come from `noise_patterns`."""

    def kernel(zeros: Array, given: tuple, *windows: Any) -> None:
        block, out, first = Block(zeros), Passed(*windows), given[1].load(())
        _covariances(block, first, patterns, given[0], out)
        _means(block, first, given[0], out)
        _gram(block, first, out)

    size, (_, length, count) = len(model.transition.spans), model.series.shape
    by_time = (length, count), (length,), (length, size), (length,)
    shapes = *by_time, (count, count), (), (size, count), (size, size)
    lanes, begins = max(map(len, jax.tree.leaves(model))), model.begins.astype(np.int32)
    given = model._replace(begins=begins), begins.min(keepdims=True)
    return Passed(*in_lanes(kernel, lanes, given, shapes, model.noise.dtype))


def scan_states(
    step: Callable,
    matrices: tuple[Sparse, Sparse],
    first: Array,
    each: tuple,
    reverse: bool = False,
) -> tuple[Array, Array]:
    """Run `affine_scan` for a `step(transition, shocks, state, *rows)`; on a GPU in one launch.

    The step returns the next state and one vector, and must also work on `registers`.
    """

    def plain(matrices: tuple, first: Array, each: tuple) -> tuple:
        def advance(state: Array, at: tuple) -> tuple:
            now = (matrix.at(values) for matrix, values in zip(matrices, at[1], strict=True))
            return step(*now, state, *at[0])

        return affine_scan(advance, first, (each, [matrix.by_time for matrix in matrices]), reverse)

    def kernel(zeros: Array, given: tuple, last: Any, history: Any) -> None:
        block, length = Block(zeros), history.shape[0]

        def advance(count: Array, state: np.ndarray) -> np.ndarray:
            time = length - 1 - count if reverse else count
            rows = (load(window, time) for window in given[2])
            state, kept = step(*map(load_matrix, given[0]), state, *rows)
            block.store(history, kept, time)
            return state

        block.store(last, block.loop(np.int32(0), length, advance, load(given[1])))

    results = plain(matrices, first, each)
    if ASSOCIATIVE.value or not fits_kernel(*matrices) or not all(x.size for x in results):
        return results
    shapes, dtype = [result.shape for result in results], results[0].dtype

    def launch(*given: Any) -> tuple:
        return tuple(in_lanes(kernel, len(given[1]), given, shapes, dtype))

    return launched(results, plain, launch, matrices, first, each)
