"""Matrices whose pattern of zeros is known at compile time."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import Values, fusible
from smss_jax._jax.fusible import dot, join_rows

Spans = tuple[tuple[int, int], ...]
"""For each row, the half-open range of columns outside which it is zero."""


def spans_of(pattern: np.ndarray) -> Spans:
    """Return the spans that cover the true entries of a matrix, at any time."""
    pattern = np.asarray(pattern.any(0)) if pattern.ndim == 3 else pattern
    columns = [np.flatnonzero(row) for row in pattern]
    return tuple((int(c[0]), int(c[-1]) + 1) if c.size else (0, 0) for c in columns)


def pattern_of(spans: Spans, width: int) -> np.ndarray:
    """Return which entries of a matrix with `width` columns lie within the spans."""
    columns, (firsts, stops) = np.arange(width), np.reshape(spans, (-1, 2)).T[..., None]
    return (firsts <= columns) & (columns < stops)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sparse:
    """A matrix applied as a weighted selection plus a few full rows.

    Transitions copy most states and mix a few, so applying one to a covariance matrix is
    quadratic in the number of states. A matrix that changes has a first axis of times, and is
    applied `at` one of them or by `each_times`.
    """

    values: Values
    spans: Spans = field(metadata={"static": True})

    @property
    def ndim(self) -> int:
        return self.values.ndim

    def __getitem__(self, time: int) -> "Sparse":
        return self.at(self.values[time])

    @property
    def by_time(self) -> Array | np.ndarray | None:
        """What a loop over the times runs through: nothing, if the matrix is constant."""
        return self.values if self.values.ndim == 3 else None

    def at(self, values: Array | np.ndarray | None) -> "Sparse":
        """Return the matrix at one time, from an element of `by_time`."""
        return self if values is None else Sparse(values, self.spans)

    @property
    def first(self) -> "Sparse":
        """The matrix at the first time."""
        return self if self.by_time is None else self[0]

    def rows(self, kept: np.ndarray) -> "Sparse":
        """Return the rows at these positions."""
        return Sparse(self.values[..., kept, :], tuple(self.spans[row] for row in kept))

    def columns(self, kept: np.ndarray) -> "Sparse":
        """Return the columns at these increasing positions."""
        spans = np.searchsorted(kept, self.spans).tolist()
        return Sparse(self.values[..., kept], tuple((first, stop) for first, stop in spans))

    def each_times(self, rows: Array) -> Array:
        """Multiply each time's matrix by that time's row of `rows`."""
        if self.by_time is None:
            return self.times(rows.T).T
        return jax.vmap(lambda values, row: self.at(values).times(row))(self.values, rows)

    def _split(self) -> tuple[dict[int, int], list[int]]:
        """Find the rows that copy a column which no earlier row copies, and the other non-zero."""
        copies: dict[int, int] = {}
        mixes = []
        for row, (first, stop) in enumerate(self.spans):
            if stop - first == 1 and first not in copies.values():
                copies[row] = first
            elif stop > first:
                mixes.append(row)
        return copies, mixes

    def times(self, array: Array) -> Array:
        """Multiply the matrix by an array, along the array's first axis."""
        values = jnp.asarray(self.values)
        copies, mixes = self._split()
        result = _select(values, copies, array)
        for row in mixes:
            span = slice(*self.spans[row])
            target = _as_rows(jnp.arange(len(values)) == row, array)
            result += jnp.where(target, dot(values[row, span], array[span]), 0)
        return result

    __matmul__ = times

    def matrix_times(self, matrix: Array) -> Array:
        """Multiply by a matrix inside the filter's loop, copying runs of rows as slices."""
        values, spans, blocks, row = jnp.asarray(self.values), self.spans, [], 0
        while row < len(spans):
            (first, stop), count = spans[row], 1
            if stop - first == 1:
                while spans[row + count : row + count + 1] == ((first + count, stop + count),):
                    count += 1
                weights = values[row + np.arange(count), first + np.arange(count)]
                blocks.append(weights[:, None] * matrix[first : first + count])
            else:
                blocks.append(dot(values[row, first:stop], matrix[first:stop])[None])
            row += count
        return join_rows(blocks) if len(blocks) > 1 else blocks[0] if blocks else matrix

    def moved_covariance(self, covariance: Values, noise: Values) -> Values:
        """Return the covariance of the matrix times a random vector, plus independent noise."""
        return self.matrix_times(self.matrix_times(covariance).T) + noise

    def transposed_times(self, array: Array) -> Array:
        """Multiply the transposed matrix by an array, along the array's first axis."""
        values = jnp.asarray(self.values)
        copies, mixes = self._split()
        result = _select(values.T, {column: row for row, column in copies.items()}, array)
        for row in mixes:
            result += _as_rows(values[row], array) * array[row]
        return result

    def row_squares(self) -> Array:
        """Return each row's sum of squares, which is the diagonal of `gram`."""
        return fusible.sum(jnp.asarray(self.values) ** 2, 1)

    def gram(self) -> Array:
        """Return the product of the matrix with its own transpose."""
        return self.times(jnp.asarray(self.values).T)


def _as_rows(vector: Array, like: Array) -> Array:
    """Add axes to a vector so that it broadcasts along the first axis of `like`."""
    return jnp.expand_dims(vector, range(1, like.ndim))


def _select(values: Array, copies: dict[int, int], array: Array) -> Array:
    """Multiply by only the entries of `values` in `copies`, which maps rows to columns."""
    rows = np.arange(len(values))
    if not copies:
        return jnp.zeros((len(rows), *array.shape[1:]), array.dtype)
    source = np.array([copies.get(row, min(row, len(array) - 1)) for row in range(len(rows))])
    weights = jnp.where(np.isin(rows, list(copies)), values[rows, source], 0)
    in_place = np.array_equal(source, np.arange(len(array)))
    picked = array if in_place else array.at[source].get(mode="promise_in_bounds")
    return _as_rows(weights, array) * picked
