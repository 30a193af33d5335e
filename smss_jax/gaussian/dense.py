"""The likelihood from a Cholesky factor of the series' whole covariance matrix.

It gives what `batched.filter_batch` gives. Its cost is cubic in the length, and hardly depends on
the number of states, so it serves short series with long seasonal patterns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import Values
from smss_jax.gaussian.batched import Likelihoods
from smss_jax.gaussian.cholesky import cholesky, whiten

_LARGEST_TRACE = 1e9
"""The sum of the signal's variances, over the noise's, up to which rounding is negligible."""


class Kernels(NamedTuple):
    """All that the likelihood needs beside the scales, in units of each time's noise."""

    signals: Values
    """With the axes (group, time, time): the signal's covariance from each group of states."""
    firsts: Values
    """A state of each group."""
    crosses: Values
    """With the axes (time, state): the covariance of the signal with the last states."""
    last: Values
    """The covariance of the last states."""
    series: Values


def kernels_of(
    dynamics: Sequence[np.ndarray],
    loadings: np.ndarray,
    weights: np.ndarray,
    series: np.ndarray,
    groups: np.ndarray,
    length: int,
) -> Kernels:
    """Tabulate the first `length` times. Any later ones must be gaps.

    `dynamics` are the transition, the shocks and the start. `groups` labels the states. Those of
    one group share their scale, and are tied to no others.
    """
    transition, shocks, start = dynamics
    roots, members = np.sqrt(weights)[:, None], groups == np.unique(groups)[:, None]
    loadings, covariance = roots * loadings, start @ start.T
    crosses, signals = np.zeros(loadings.shape), np.zeros((len(members), len(roots), len(roots)))
    for time in range(length):
        covariance = transition @ covariance @ transition.T + shocks @ shocks.T
        crosses[:time] = crosses[:time] @ transition.T
        crosses[time] = loadings[time] @ covariance
        signals[:, time] = signals[:, :, time] = (members * loadings[time]) @ crosses.T
    # Rounding must leave the last states' covariance positive definite.
    last = covariance + np.diag(1e-14 * covariance.diagonal() + 1e-30)
    return Kernels(signals, members.argmax(1), crosses, last, roots * series)


def dense_likelihoods(kernels: Kernels, scales: Array) -> tuple[Likelihoods, Array]:
    """Return the likelihoods at `scales` with the axes (batch, state), and which are accurate."""
    (length, size), variances = kernels.crosses.shape, scales[:, kernels.firsts] ** 2

    def for_one(given: tuple[Array, Array]) -> Likelihoods:
        scales, variances = given
        parts = (variances[group] * signal for group, signal in enumerate(kernels.signals))
        covariance = sum(parts, jnp.eye(length))
        # The last states are whitened beside the series, which conditions them on it.
        whitened = whiten(covariance, jnp.hstack([kernels.crosses * scales, kernels.series]))
        products = whitened.products
        roots = cholesky(kernels.last - products[:size, :size]).T
        return Likelihoods(products[size:, size:], whitened.log_det, products[:size, size:], roots)

    traces = variances @ jnp.trace(kernels.signals, axis1=1, axis2=2)
    return lax.map(for_one, (scales, variances)), traces <= _LARGEST_TRACE
