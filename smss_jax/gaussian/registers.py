"""Small matrices inside a GPU kernel, where each entry is a register in the thread of each lane.

They are NumPy arrays of objects, so a step that is written with broadcasting runs on them as it
does on arrays of numbers. An entry that is known to be zero is the integer 0, and costs nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array, lax

from smss_jax._jax import Values, fusible
from smss_jax._jax.launch import Window
from smss_jax.gaussian.sparse import Sparse, pattern_of


def _operator(operation: Callable, with_zero: Callable) -> Callable:
    """Make an operator of `Entry`, from what it does to two values and to an entry and 0."""

    def apply(entry: "Entry", other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        if isinstance(other, Entry):
            return Entry(operation(entry.value, other.value))
        number = np.asarray(other, entry.value.dtype)
        return Entry(operation(entry.value, number)) if other else with_zero(entry)

    return apply


@dataclass(frozen=True)
class Entry:
    """One number for each lane of a block, or one that they share."""

    value: Array

    __add__ = __radd__ = _operator(lax.add, lambda entry: entry)
    __mul__ = __rmul__ = _operator(lax.mul, lambda _: 0)
    __sub__ = _operator(lax.sub, lambda entry: entry)
    __rsub__ = _operator(lambda a, b: lax.sub(b, a), lambda entry: -1 * entry)
    __truediv__ = _operator(lax.div, lambda entry: np.inf * entry)


@dataclass(frozen=True)
class Matrix:
    """A matrix of entries, with the products of `Sparse`."""

    entries: np.ndarray

    def times(self, array: np.ndarray) -> np.ndarray:
        """Multiply the matrix by a vector or a matrix."""
        return self.entries @ array

    __matmul__ = matrix_times = times

    def moved_covariance(self, covariance: Values, noise: Values) -> Values:
        """Do as `Sparse` does. The upper triangle repeats the lower, and so takes no registers."""
        moved = self.entries @ (covariance @ self.entries.T) + noise
        return np.where(np.tri(len(moved), dtype=bool), moved, moved.T)

    def transposed_times(self, array: np.ndarray) -> np.ndarray:
        """Multiply the transposed matrix by a vector or a matrix."""
        return self.entries.T @ array


def dot(vector: Values, array: Values) -> Values:
    """Contract a vector with the first axis of an array, of numbers or of entries."""
    return vector @ array if vector.dtype == object else fusible.dot(vector, array)


def load(window: Window, *index: Any, where: Values = True) -> Any:
    """Read an entry or an array of them. Outside the pattern `where` they are known zeros."""
    entries = np.zeros(window.shape[len(index) :], object)
    for place in np.ndindex(entries.shape):
        if np.broadcast_to(where, entries.shape)[place]:
            entries[place] = Entry(window.load((*index, *place)))
    return entries[()]


def load_matrix(matrix: Sparse) -> Matrix:
    """Read a constant matrix whose values are a window."""
    return Matrix(load(matrix.values, where=pattern_of(matrix.spans, matrix.values.shape[1])))


@dataclass(frozen=True)
class Block:
    """Writes and loops for one block of lanes. Both need a value for each lane."""

    zeros: Array

    def _vector(self, entry: Any) -> Array:
        value = entry.value if isinstance(entry, Entry) else entry
        return value if np.ndim(value) else self.zeros + value

    def store(self, window: Window, entries: Any, *index: Any) -> None:
        """Write an entry or an array of them."""
        for place, entry in np.ndenumerate(np.asarray(entries, object)):
            window.store((*index, *place), self._vector(entry))

    def loop(self, first: Values, stop: int, step: Callable, carry: np.ndarray) -> np.ndarray:
        """Run `lax.fori_loop` with an array of entries as its carry."""

        def vectors(entries: np.ndarray) -> list[Array]:
            return [self._vector(entry) for entry in entries.flat]

        def entries(values: list[Array]) -> np.ndarray:
            return np.array([Entry(value) for value in values], object).reshape(carry.shape)

        def advance(index: Array, values: list[Array]) -> list[Array]:
            return vectors(step(index, entries(values)))

        return entries(lax.fori_loop(first, np.int32(stop), advance, vectors(carry)))
