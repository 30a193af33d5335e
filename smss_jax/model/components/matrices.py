"""A component's matrices: their defaults and their checks."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import Values, as_float, is_traced, namespace
from smss_jax._jax.programs import Program
from smss_jax.model.distributions import readout


class Matrices(NamedTuple):
    """A component's arrays. Axes have length zero where it has no initial value or no scale.

    The transition and the shocks have a first axis of times if they change.
    """

    design: Values
    loadings: Values
    transition: Values
    shocks: Values
    start: Values
    """The Cholesky factor of the covariance of x_0."""
    scale_map: Values


def empty_matrices(design: Values) -> Matrices:
    """Return the matrices of a component that has a design but no states."""
    return Matrices(design, np.zeros((len(design), 0)), *[np.zeros((0, 0))] * 4)


@Program
def propagate(loadings: Array, transition: Array) -> Array:
    """Return the rows loadings_t' transition_t ... transition_1, the effect of x_0 at time t."""

    def step(power: Array, at: tuple) -> tuple[Array, Array]:
        power = (transition if at[0] is None else at[0]) @ power
        return power, at[1] @ power

    changing = transition if transition.ndim == 3 else None
    return lax.scan(step, jnp.eye(loadings.shape[1]), (changing, loadings))[1]


def build_matrices(
    name: str,
    n: int,
    loadings: Values,
    *,
    transition: Values | None = None,
    shocks: Values | None = None,
    shock_covariance: Values | None = None,
    start: Values | None = None,
    design: Values | None = None,
    scale_map: Values | None = None,
) -> Matrices:
    """Fill in the arguments of `component`, and check their shapes."""

    def matrix(given: Values, what: str, default: Values, rows: int, columns: int = -1) -> Values:
        values = default if given is None else as_float(given)
        timed = what in ("transition", "shocks", "shock_covariance")
        shape = values.shape[1:] if timed and values.shape[:-2] == (n,) else values.shape
        if len(shape) != 2 or shape[0] != rows or columns not in (-1, shape[1]):
            wanted = f"{rows} rows" if columns < 0 else f"shape {(rows, columns)}"
            raise ValueError(
                f"The {what} of '{name}' must be a matrix with {wanted}"
                f"{f', or {n} of them' * timed}, not of shape {values.shape}."
            )
        return values

    loadings = as_float(loadings)
    if loadings.ndim == 1:
        loadings = namespace(loadings).broadcast_to(loadings, (n, len(loadings)))
    states = matrix(loadings, "loadings", None, n).shape[1]
    moves = matrix(transition, "transition", np.eye(states), states, states)
    if design is None:
        design = loadings if transition is None else propagate(loadings, moves)
    root = np.zeros((states, 0))
    if start is not None:
        root = _cholesky(name, "start", matrix(start, "start_covariance", None, states, states))
    if shock_covariance is not None:
        if shocks is not None:
            raise ValueError(f"Give '{name}' either shocks or a shock_covariance, not both.")
        covariance = matrix(shock_covariance, "shock_covariance", None, states, states)
        shocks = _cholesky(name, "shock", covariance)
    return Matrices(
        matrix(design, "design", None, n),
        loadings,
        moves,
        matrix(shocks, "shocks", np.eye(states), states),
        root,
        matrix(scale_map, "scale_map", np.ones((states, 1)), states),
    )


def block_diagonal(blocks: Sequence[Values]) -> Values:
    """Join matrices along the diagonal, with a first axis of times if any of them has one."""
    xp, width = namespace(blocks), sum(block.shape[-1] for block in blocks)
    times, rows, left = np.broadcast_shapes(*(block.shape[:-2] for block in blocks)), [], 0
    for block in blocks:
        margins = [(0, 0)] * (len(times) + 1) + [(left, width - left - block.shape[-1])]
        rows.append(xp.pad(xp.broadcast_to(block, (*times, *block.shape[-2:])), margins))
        left += block.shape[-1]
    return xp.concatenate(rows, axis=-2)


def separate_shocks(matrices: Matrices) -> Matrices:
    """Give each innovation a copy of the states to drive, and a scale. The copies add up."""
    states, count = matrices.shocks.shape[-2:]
    return Matrices(
        matrices.design,
        namespace(matrices.loadings).tile(matrices.loadings, count),
        block_diagonal([matrices.transition] * count),
        block_diagonal([matrices.shocks[..., [shock]] for shock in range(count)]),
        np.zeros((states * count, 0)),
        np.repeat(np.eye(count), states, axis=0),
    )


def _cholesky(name: str, what: str, covariance: Values) -> Values:
    """Return the Cholesky factor of a covariance, which is checked unless it is traced."""
    if is_traced(covariance):
        return jnp.linalg.cholesky(covariance)
    if np.allclose(covariance, covariance.mT, atol=1e-6 * np.abs(covariance).max()):
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(covariance)
    raise ValueError(f"The {what}_covariance of '{name}' must be symmetric and positive definite.")


def check_shocks(name: str, matrices: Matrices, stores_innovations: bool) -> None:
    """Refuse a `shocks` matrix under which the stored states do not determine all states."""
    n, transition, shocks = len(matrices.design), matrices.transition, matrices.shocks
    if is_traced(transition, shocks):
        return
    if not (np.isfinite(transition).all() and np.isfinite(shocks).all()):
        raise ValueError(f"The transition and shocks of '{name}' must be finite.")
    if not 0 < np.min(np.linalg.matrix_rank(shocks)) == shocks.shape[-1]:
        raise ValueError(
            f"The shocks of '{name}' need linearly independent columns, at every time. Drop the "
            "redundant ones."
        )
    if stores_innovations:
        return
    carried = transition - shocks @ readout(shocks) @ transition
    growth = np.abs(np.linalg.eigvals(carried)).max()
    if growth > max(1.001, 1e6 ** (1 / n), np.abs(np.linalg.eigvals(transition)).max()):
        raise ValueError(
            f"The states of '{name}' cannot be rebuilt stably from those that get innovations. "
            "Write the system so that each innovation drives one state and the others are its "
            "lags or sums, with any moving-average terms in the loadings."
        )
