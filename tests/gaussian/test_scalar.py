"""The filter and the smoother of a single state, against a dense joint Gaussian."""

import jax
import numpy as np
import pytest

from smss_jax._jax import ASSOCIATIVE
from smss_jax.gaussian.scalar import Process, backward_law, scalar_filter, scalar_fit

N, RNG = 9, np.random.default_rng(0)
LOADINGS, SERIES = RNG.normal(size=N), RNG.normal(size=(2, N))
WEIGHTS = RNG.lognormal(size=N) * ~np.isin(np.arange(N), [0, 4, N - 1])
CANDIDATES = [
    Process(1.0, 1.0, 0.0, 0.7),
    Process(-0.8, 0.5, 2.0, -30.0),
    Process(1.0, 1.0, 1.0, 0.0),
    Process(0.9, 1.0, 0.0, 1e-110),
    Process(0.9, 0.0, 1.0, 1.0),
    Process(0.0, 0.0, 1.0, 1.0),
]


def in_dense(process):
    """The Gram matrix, the log determinant, and the path's moments given the first series."""
    times, seen = np.arange(N + 1), WEIGHTS > 0
    root = np.tril(process.transition ** np.abs(times[:, None] - times))
    root *= np.append(process.start, np.full(N, process.shock))
    prior, observe = root @ root.T, (process.scale * LOADINGS[:, None] * np.eye(N + 1)[1:])[seen]
    marginal, series = observe @ prior @ observe.T + np.diag(1 / WEIGHTS[seen]), SERIES.T[seen]
    gain = np.linalg.solve(marginal, observe @ prior).T
    gram = series.T @ np.linalg.solve(marginal, series)
    log_det = np.linalg.slogdet(marginal)[1] + np.log(WEIGHTS[seen]).sum()
    return gram, log_det, gain @ series[:, 0], prior - gain @ observe @ prior


@jax.jit
def fits_and_paths(process):
    """A path is affine in its normals, so unit vectors give its exact moments."""
    data = jax.device_put((LOADINGS, WEIGHTS, *SERIES))
    fit, means, variances = scalar_filter(process, *data)
    normals = np.vstack([np.zeros(N + 1), np.eye(N + 1)])[..., None]
    paths = jax.vmap(backward_law(process, means[0], variances).path)(normals)
    return (fit, scalar_fit(process, *data)), paths


@pytest.mark.parametrize("associative", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_each_candidate_matches_dense(associative):
    with ASSOCIATIVE(associative):
        fits, paths = jax.device_get(fits_and_paths(Process(*np.transpose(CANDIDATES))))
    for index, process in enumerate(CANDIDATES):
        gram, log_det, mean, covariance = in_dense(process)
        for fit in fits:
            found = [fit.gram[pair][index] for pair in [(0, 0), (0, 1), (1, 1)]]
            np.testing.assert_allclose(found, gram[np.triu_indices(2)], atol=1e-8)
            np.testing.assert_allclose(fit.log_det[index], log_det, atol=1e-8)
        root = paths[1:, :, index] - paths[0, :, index]
        np.testing.assert_allclose(paths[0, :, index], mean, atol=1e-8)
        np.testing.assert_allclose(root.T @ root, covariance, atol=1e-8)
