"""Each observation given all the others, with the states and the initial values integrated out.

Importance sampling over the remaining parameters then has weights that vary little, where weights
that were conditional on the states would often have no variance (Vehtari and others, 2016).
"""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from smss_jax._jax import compile_whole, dot
from smss_jax._jax.batches import in_batches
from smss_jax._jax.devices import computing
from smss_jax.compare.one_step import model_at_draw, shared_by_draws, standardised
from smss_jax.gaussian.marginal import LinearModel
from smss_jax.tracing.reader import TracedModel
from smss_jax.tracing.recording import Call

_SHARPNESS = 1e4
"""Other families are given the predictor at all other times, to this multiple of its precision."""


@compile_whole
def _smoothed(model: LinearModel) -> tuple[Array, Array, Array]:
    """Return Y' V^-1 Y, V^-1 Y and the diagonal of V^-1, where V is the series' covariance."""
    filtered, dynamics = model.filter(), model.dynamics

    def back(carry: tuple[Array, Array], at: tuple) -> tuple[tuple, tuple]:
        (score, information), (loading, error, precision, gain, now) = carry, at
        pull = dot(gain, information)
        solved, diagonal = precision * error - dot(gain, score), precision + dot(gain, pull)
        pull = loading[:, None] * (loading * diagonal / 2 - pull)
        undo = dynamics.at(now).transition.transposed_times
        earlier = undo(score + loading[:, None] * solved), undo(undo(information + pull + pull.T).T)
        return earlier, (solved, diagonal)

    last = jnp.zeros_like(filtered.means[0]), jnp.zeros_like(filtered.covariances[0])
    history = model.loadings, *filtered[:3], dynamics.by_time
    solved, diagonal = lax.scan(back, last, history, reverse=True)[1]
    return filtered.gram, solved, diagonal


def deletion_residuals(model: LinearModel) -> tuple[Array, Array]:
    """Return each error of a prediction from all other times, and the predicted signal's variance.

    They follow from one pass of the smoother (de Jong, 1989).
    """
    (gram, solved, diagonal), active = _smoothed(model), model.active
    precision = jnp.where(active, model.precision, 1)
    root = jnp.linalg.cholesky(gram[:-1, :-1] * active * active[:, None] + jnp.diag(precision))
    fit = cho_solve((root, True), active * (gram[:-1, -1] + precision * model.mean))
    columns = active * solved[:, :-1]
    explained = (solve_triangular(root, columns.T, lower=True) ** 2).sum(0)
    # It is zero for a value that alone identifies a coefficient with a flat prior.
    information = jnp.maximum(diagonal - explained, 1e-12 * diagonal)
    errors = (solved[:, -1] - columns @ fit) / information
    return errors, jnp.maximum(1 / information - 1 / model.weights, 0)


def _one_draw(
    call: Call | None, shared: tuple, key: Array, sites: dict, eta: Array | None
) -> Array:
    """Return the log density of each value given the others, at one draw."""
    at_draw = model_at_draw(call, shared, key, sites)
    system, _, model = at_draw
    if eta is None:
        return standardised(at_draw, *deletion_residuals(model))[0]
    weights = system.seen * _SHARPNESS / jnp.maximum(shared[2].variance, 1e-12)
    noise = jax.random.normal(jax.random.fold_in(key, 1), eta.shape) / jnp.sqrt(weights)
    response = jnp.where(system.seen, eta + noise - system.data.offset, 0)
    errors, variances = deletion_residuals(model._replace(response=response, weights=weights))
    return standardised(at_draw, model.response - (response - errors), variances)[0]


_WITHOUT_CALL = partial(_one_draw, None)
"""One function object for all calls, so that they can share its compiled program."""


def leave_one_out(
    traced: TracedModel, sites: Mapping[str, np.ndarray], signal: np.ndarray | None
) -> np.ndarray:
    """Return the log densities at each draw of the `sites`, with NaN in gaps.

    `signal` has the predictor at the same draws, unless the observations are normal.
    """
    count = len(next(iter(sites.values())))
    keys = np.random.default_rng(0).integers(2**32, size=(count, 2), dtype=np.uint32)
    with computing():
        shared = shared_by_draws(traced.system, None if signal is None else signal[None])

    def inputs(rows: np.ndarray) -> tuple:
        own = {name: values[rows] for name, values in sites.items()}
        return keys[rows], own, None if signal is None else signal[rows]

    function = partial(_one_draw, traced.call) if traced.user_sites else _WITHOUT_CALL
    return in_batches(function, shared, inputs, count)
