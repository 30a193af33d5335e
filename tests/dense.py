"""A state space model as one joint Gaussian."""

import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

from smss_jax.gaussian.filtering import Dynamics
from smss_jax.gaussian.sparse import Sparse, spans_of

N = 9


def sparse(matrix):
    return Sparse(jnp.asarray(matrix, float), spans_of(np.asarray(matrix) != 0))


def system(kind):
    """The transition, shocks and start of a test system."""
    rng = np.random.default_rng(0)
    if kind == "walks":
        return np.eye(3), np.eye(3), np.zeros((3, 0))
    if kind == "structural":
        season = np.vstack([-np.ones(3), np.eye(3)[:2]])
        return block_diag(1, [[1, 0], [1, 1]], season), np.eye(6)[:, [0, 1, 3]], np.zeros((6, 0))
    start = np.tril(rng.normal(size=(3, 3))) + np.eye(3)
    times = (N,) * (kind == "changing")
    return 0.5 * rng.normal(size=(*times, 3, 3)), rng.normal(size=(*times, 3, 2)), start


def dynamics(kind):
    return Dynamics(*map(sparse, system(kind)))


def joint(kind, loadings):
    """The covariance of the stacked states x_0..x_T, and the map from them to the signal."""
    transition, shocks, start = system(kind)
    n, count = len(loadings), shocks.shape[-1]
    transition, shocks = (np.broadcast_to(x, (n, *x.shape[-2:])) for x in (transition, shocks))
    rows = [np.hstack([start, np.zeros((len(start), n * count))])]
    for time in range(n):
        rows.append(transition[time] @ rows[-1])
        rows[-1][:, start.shape[1] + time * count :][:, :count] += shocks[time]
    root = np.vstack(rows)
    return root @ root.T, np.hstack([np.zeros((n, len(start))), block_diag(*loadings)])
