"""Block elimination by Cholesky factors, for batches of small matrices.

It does what `regression.eliminate` does, but through LAPACK, which is several times faster on a
batch and cannot be called from inside `compile_whole`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Whitened(NamedTuple):
    """Columns X whitened by a matrix L L'. Any leading axes are a batch."""

    root: Array
    columns: Array
    """L^-1 X."""
    log_det: Array

    @property
    def products(self) -> Array:
        """X' (L L')^-1 X."""
        # A library's product costs more than it saves on a few columns.
        if self.columns.shape[-1] <= 4:
            return (self.columns[..., None] * self.columns[..., None, :]).sum(-3)
        return self.columns.mT @ self.columns


def whiten(matrix: Array, columns: Array) -> Whitened:
    """Whiten the columns. The outcome is NaN if the matrix is not positive definite."""
    if matrix.shape[-1] <= 1:
        root = jnp.sqrt(matrix)
        return Whitened(
            root, columns / root if root.size else columns, jnp.log(matrix).sum((-2, -1))
        )
    root = lax.linalg.cholesky(matrix, symmetrize_input=False)
    solved = lax.linalg.triangular_solve(root, columns, left_side=True, lower=True)
    return Whitened(root, solved, 2 * jnp.log(jnp.diagonal(root, axis1=-2, axis2=-1)).sum(-1))


def eliminate_block(
    matrix: Array, count: int, active: Array | None = None
) -> tuple[Array, Whitened]:
    """Return the Schur complement of the first `count` columns, and the others whitened by them.

    Columns that are not `active` are left out.
    """
    block, columns = matrix[..., :count, :count], matrix[..., :count, count:]
    if active is not None:
        block = jnp.where(active[:, None] & active, block, jnp.eye(count))
        columns = jnp.where(active[:, None], columns, 0)
    found = whiten(block, columns)
    return matrix[..., count:, count:] - found.products, found
