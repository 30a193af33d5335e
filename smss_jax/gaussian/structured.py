"""The likelihood of `kalman_filter`, by the cheapest filter that the model's structure allows."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from smss_jax._jax import ASSOCIATIVE, fusible
from smss_jax._jax.launch import launched
from smss_jax.gaussian.blocked import filter_blocks, suits_blocks
from smss_jax.gaussian.filtering import Dynamics, filter_chains, kalman_filter
from smss_jax.gaussian.one_launch import fits_kernel


def _filter(
    dynamics: Dynamics, loadings: Array, scales: Array, weights: Array, series: Array
) -> tuple[Array, Array]:
    """Filter all the states by the general filter."""
    filtered = kalman_filter(dynamics, loadings * scales, weights, series)
    return filtered.gram, filtered.log_det


def _filter_some(
    kept: np.ndarray, dynamics: Dynamics, loadings: Array, scales: Array, *data: Array
) -> tuple[Array, Array]:
    """Filter the states at these positions, which no other state may move."""
    transition, shocks, start = dynamics
    own = Dynamics(transition.rows(kept).columns(kept), shocks.rows(kept), start.rows(kept))
    return _filter(own, loadings[:, kept], scales[kept], *data)


def _in_one_launch(dynamics: Dynamics, loadings: Array, weights: Array, series: Array) -> tuple:
    """Filter a first axis of chains by the GPU's kernel, which has no use for blocks."""
    fields = filter_chains(dynamics, loadings, weights, series, None)
    return fields["gram"], fields["log_det"]


@custom_vmap
def _in_any_chain(condition: Array) -> Array:
    """Return a condition; under `vmap`, whether it holds anywhere, so that one branch is run."""
    return condition


@_in_any_chain.def_vmap
def _over_chains(_: int, __: list[bool], conditions: Array) -> tuple[Array, bool]:
    """Reduce a batch of conditions to one, which all chains share."""
    return _in_any_chain(fusible.sum(conditions.astype(int)) > 0), False


def gram_and_log_det(
    dynamics: Dynamics,
    loadings: Array,
    scales: Array,
    weights: Array,
    series: Array,
    optional: slice | None = None,
) -> tuple[Array, Array]:
    """Return the `gram` and the `log_det` of `kalman_filter`, with a scale for each state.

    The `optional` states must move no others. They are left out whenever all their scales are
    zero, as those of a seasonal pattern are in a model where it does not vary.
    """
    model = dynamics, loadings, scales, weights, series
    if ASSOCIATIVE.value or (optional is None and not suits_blocks(dynamics)):
        return _filter(*model)
    # Blocks and the choice of two filters together would add a fifth to a sweep's compilation.
    if optional is None:
        given = dynamics, loadings * scales, weights, series
        launch = _in_one_launch if fits_kernel(*dynamics[:2]) else None
        return launched(filter_blocks(*given), filter_blocks, launch, *given)
    without = partial(_filter_some, np.delete(np.arange(len(scales)), optional))
    needed = _in_any_chain(fusible.sum(jnp.abs(scales[optional])) != 0)
    return lax.cond(needed, _filter, without, *model)
