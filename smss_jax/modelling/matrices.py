"""A component's matrices: their defaults and their checks."""

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax.modelling.arrays import Values, as_float, is_traced, namespace
from smss_jax.modelling.distributions import readout


class Matrices(NamedTuple):
    """A component's arrays. Axes have length zero where it has no initial value or no scale."""

    design: Values
    loadings: Values
    transition: Values
    shocks: Values
    start: Values
    """The Cholesky factor of the covariance of x_0."""
    scale_map: Values


def empty_matrices(design: Values) -> Matrices:
    """Those of a component with no states."""
    return Matrices(design, np.zeros((len(design), 0)), *[np.zeros((0, 0))] * 4)


@jax.jit
def _propagate(loadings: Array, transition: Array) -> Array:
    """The rows loadings_t' transition^t: the effect of the states at time 0."""

    def step(power: Array, loading: Array) -> tuple[Array, Array]:
        power = transition @ power
        return power, loading @ power

    return lax.scan(step, jnp.eye(len(transition)), loadings)[1]


def build_matrices(
    name: str,
    n: int,
    loadings: Values,
    transition: Values | None,
    shocks: Values | None,
    start: Values | None,
    design: Values | None,
    scale_map: Values | None,
) -> Matrices:
    """Fill in and check the arguments of `component`."""

    def matrix(given: Values, what: str, default: Values, rows: int, columns: int = -1) -> Values:
        values = default if given is None else as_float(given)
        if values.ndim != 2 or len(values) != rows or columns not in (-1, values.shape[1]):
            wanted = f"{rows} rows" if columns < 0 else f"shape {(rows, columns)}"
            raise ValueError(
                f"The {what} of '{name}' must be a matrix with {wanted}, not of shape "
                f"{values.shape}."
            )
        return values

    loadings = as_float(loadings)
    if loadings.ndim == 1:
        loadings = namespace(loadings).broadcast_to(loadings, (n, len(loadings)))
    states = matrix(loadings, "loadings", None, n).shape[1]
    moves = matrix(transition, "transition", np.eye(states), states, states)
    if design is None:
        design = loadings if transition is None else _propagate(loadings, moves)
    root = np.zeros((states, 0))
    if start is not None:
        root = _cholesky(name, matrix(start, "start_covariance", None, states, states))
    matrices = Matrices(
        matrix(design, "design", None, n),
        loadings,
        moves,
        matrix(shocks, "shocks", np.eye(states), states),
        root,
        matrix(scale_map, "scale_map", np.ones((states, 1)), states),
    )
    if shocks is not None and not is_traced(moves, matrices.shocks):
        _check_shocks(name, n, moves, matrices.shocks)
    return matrices


def _cholesky(name: str, covariance: Values) -> Values:
    if is_traced(covariance):
        return jnp.linalg.cholesky(covariance)
    if np.allclose(covariance, covariance.T, atol=1e-6 * np.abs(covariance).max()):
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(covariance)
    raise ValueError(f"The start_covariance of '{name}' must be symmetric and positive definite.")


def _check_shocks(name: str, n: int, transition: np.ndarray, shocks: np.ndarray) -> None:
    if not (np.isfinite(transition).all() and np.isfinite(shocks).all()):
        raise ValueError(f"The transition and shocks of '{name}' must be finite.")
    if not 0 < np.linalg.matrix_rank(shocks) == shocks.shape[1]:
        raise ValueError(
            f"The shocks of '{name}' need linearly independent columns. Drop the redundant ones."
        )
    carried = transition - shocks @ readout(shocks) @ transition
    growth = np.abs(np.linalg.eigvals(carried)).max()
    if growth > max(1.001, 1e6 ** (1 / n), np.abs(np.linalg.eigvals(transition)).max()):
        raise ValueError(
            f"The states of '{name}' cannot be rebuilt stably from those that its shocks reach. "
            "Write the system so that each shock drives one state and the others are its lags "
            "or sums, with any moving-average terms in the loadings."
        )
