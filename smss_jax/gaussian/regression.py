"""Conjugate regression by elimination on a bordered matrix.

The matrix is [X y]' W [X y] plus the prior's precision, with the response last. Eliminating a
set of columns leaves their residual sum of squares in the corner, and the product of the pivots
is the determinant of their posterior precision.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from smss_jax._jax import ASSOCIATIVE, dot, fusible


def cross_products(
    columns: Float[Array, "time column"], weights: Float[Array, " time"]
) -> Float[Array, "column column"]:
    """Return the weighted Gram matrix X' W X."""
    if ASSOCIATIVE.value:
        return weights * columns.T @ columns

    def add(gram: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        values, weight = row
        return gram + (weight * values)[:, None] * values, None

    return lax.scan(add, jnp.zeros((columns.shape[1],) * 2), (columns, weights))[0]


def add_prior(
    gram: Float[Array, "bordered bordered"],
    mean: Float[Array, " column"],
    precision: Float[Array, " column"],
) -> Float[Array, "bordered bordered"]:
    """Add independent normal priors, each as one more observation."""
    pull = precision * mean
    border = jnp.append(pull, 0)
    last = np.arange(len(gram)) == len(mean)
    diagonal = jnp.append(precision, dot(pull, mean))
    return gram + jnp.diag(diagonal) + last[:, None] * border + border[:, None] * last


def weigh(variances: Array, information: Array, score: Array) -> tuple[Array, Array]:
    """Return one coefficient's log Bayes factor and posterior variance at each prior variance.

    The prior is normal with mean zero. The log likelihood is score b - information b^2 / 2.
    """
    posterior = variances / (1 + variances * information)
    return (posterior * score**2 - jnp.log1p(variances * information)) / 2, posterior


class Eliminated(NamedTuple):
    """A bordered matrix after the elimination of leading columns."""

    rest: Array
    """The Schur complement on the remaining columns."""
    log_det: Array
    rows: Array
    """The pivot rows, an upper triangular factor."""


def eliminate(matrix: Array, count: int, active: Array | None = None) -> Eliminated:
    """Eliminate the first `count` columns, dropping any that are not `active`.

    Axes after the first two are a batch.
    """
    if count == 0:
        return Eliminated(matrix, jnp.zeros(matrix.shape[2:]), matrix[:0])

    def step(current: Array, at: tuple) -> tuple[Array, Any]:
        index, used = at
        row = lax.dynamic_index_in_dim(current, index, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, index, keepdims=False)
        if used is not None:
            row, pivot = jnp.where(used, row, 0), jnp.where(used, pivot, 1)
        return current - (row / pivot)[:, None] * row, (row, pivot)

    # Unsigned indices spare JAX its wrapping of negative ones.
    indices = np.arange(count, dtype=np.uint32)
    each: Any = (indices, active)
    matrix, (rows, pivots) = lax.scan(step, matrix, each)
    return Eliminated(matrix[count:, count:], fusible.sum(jnp.log(pivots)), rows)


def solve(
    rows: Float[Array, "column bordered"],
    active: Bool[Array, " column"],
    noise: Float[Array, " column"],
) -> Float[Array, " column"]:
    """Return the posterior mean plus a root of the inverse precision times `noise`.

    `rows` come from `eliminate`. Coefficients that are not `active` are zero.
    """
    count = len(active)
    pivots = jnp.where(active, jnp.diagonal(rows), 1)
    targets = jnp.where(active, rows[:, -1] + jnp.sqrt(pivots) * noise, 0)

    def step(solution: Array, at: tuple) -> tuple[Array, None]:
        index, row, pivot, target = at
        value = (target - dot(row, solution)) / pivot
        return jnp.where(jnp.arange(count) == index, value, solution), None

    each = (jnp.arange(count), rows[:, :-1], pivots, targets)
    return lax.scan(step, jnp.zeros(count), each, reverse=True)[0]


Score = Callable[[Array, Array], Array]
"""A model's log marginal likelihood, from its log determinant and residual sum of squares."""


def score_subsets(
    matrix: Array, sizes: tuple[int, ...], log_weights: Float[Array, "block 2"], score: Score
) -> tuple[Array, Array]:
    """Return the score and residual sum of squares of every subset of the blocks of columns.

    Bit i of the position is block i. `log_weights` are added for a block that is out and in.
    Each block doubles the batch and shrinks the matrices, so the cost is proportional to the
    number of subsets.
    """
    batch, log_det, weight = matrix[..., None], jnp.zeros(1), jnp.zeros(1)
    for index, size in enumerate(sizes):
        inside = eliminate(batch, size)
        batch = jnp.concatenate([batch[size:, size:], inside.rest], axis=-1)
        log_det = jnp.concatenate([log_det, log_det + inside.log_det])
        weight = (log_weights[index, :, None] + weight).ravel()
    scores = weight + score(log_det, batch[0, 0])
    return jnp.where(jnp.isnan(scores), -jnp.inf, scores), batch[0, 0]


def move_singly(
    logistics: Float[Array, " block"],
    matrix: Array,
    sizes: tuple[int, ...],
    log_weights: Float[Array, "block 2"],
    score: Score,
    included: Bool[Array, " block"],
    backwards: Bool[Array, ""] | bool = False,
) -> Bool[Array, " block"]:
    """Draw each block's indicator in turn given the rest (George and McCulloch 1993).

    The sweep operator takes a column in or out at quadratic cost. A first round, forced, sweeps
    in the blocks that are included at present.
    """
    count = len(sizes)
    edges = jnp.asarray(np.cumsum((0, *sizes)))
    positions = jnp.arange(len(matrix))

    def visit(carry: tuple, at: tuple) -> tuple[tuple, None]:
        current, log_det, inside = carry
        block, threshold = at
        direction = jnp.where(inside[block], -1.0, 1.0)

        def sweep(column: Array, swept: tuple[Array, Array]) -> tuple[Array, Array]:
            values, determinant = swept
            row, here = values[column], positions == column
            pivot = row[column]
            edge = jnp.where(here, -1, direction * row) / pivot
            values -= (row / pivot)[:, None] * row
            values = jnp.where(here[:, None], edge, jnp.where(here, edge[:, None], values))
            return values, determinant + jnp.log(jnp.abs(pivot))

        other, other_det = lax.fori_loop(edges[block], edges[block + 1], sweep, (current, log_det))
        gain = score(other_det, other[-1, -1]) - score(log_det, current[-1, -1])
        gain += direction * (log_weights[block, 1] - log_weights[block, 0])
        switch = (threshold == -jnp.inf) | (threshold < gain)
        inside ^= switch & (jnp.arange(count) == block)
        kept = jnp.where(switch, other, current), jnp.where(switch, other_det, log_det)
        return (*kept, inside), None

    thresholds = jnp.concatenate([jnp.where(included, -jnp.inf, jnp.inf), logistics])
    first = (matrix, jnp.zeros(()), jnp.zeros(count, bool))
    blocks = np.arange(count)
    order = jnp.concatenate([blocks, jnp.where(backwards, blocks[::-1], blocks)])
    return lax.scan(visit, first, (order, thresholds))[0][2]
