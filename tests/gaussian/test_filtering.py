import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smss_jax.gaussian.filtering import kalman_filter
from smss_jax.gaussian.smoothing import SMOOTHERS

KINDS = ["walks", "structural", "general"]
N = 9
filter_once = jax.jit(kalman_filter)


def draw_case(kind, seed):
    """Loadings with some scales exactly zero, and weights with gaps."""
    rng = np.random.default_rng(seed)
    states = len(dense.system(kind)[0])
    loadings = rng.normal(size=(N, states)) * (rng.random(states) > 0.3)
    weights = rng.lognormal(size=N) * (rng.random(N) > 0.3)
    weights[rng.integers(N)] = 1
    return loadings, weights, rng.normal(size=(N, 2))


def posterior(kind, loadings, weights, y):
    prior, observe = dense.joint(kind, loadings)
    seen = weights > 0
    observe = observe[seen]
    marginal = observe @ prior @ observe.T + np.diag(1 / weights[seen])
    gain = np.linalg.solve(marginal, observe @ prior).T
    return gain @ y[seen], prior - gain @ observe @ prior, marginal


@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 2**30))
def test_filter_matches_dense(kind, seed):
    loadings, weights, series = draw_case(kind, seed)
    filtered = filter_once(dense.dynamics(kind), loadings, weights, series)
    mean, covariance, marginal = posterior(kind, loadings, weights, series)
    seen, last = weights > 0, slice(-loadings.shape[1], None)
    gram = series[seen].T @ np.linalg.solve(marginal, series[seen])
    log_det = np.linalg.slogdet(marginal)[1] + np.log(weights[seen]).sum()
    np.testing.assert_allclose(filtered.gram, gram, atol=1e-8)
    np.testing.assert_allclose(filtered.log_det, log_det, atol=1e-8)
    np.testing.assert_allclose(filtered.means[-1], mean[last], atol=1e-8)
    np.testing.assert_allclose(filtered.covariances[-1], covariance[last, last], atol=1e-8)


draw_many = {
    name: jax.jit(jax.vmap(smoother.draw, (0, None, None, None, None)))
    for name, smoother in SMOOTHERS.items()
}


def smoother_moments(method, kind, loadings, weights, y):
    """A draw is affine in its normals, so unit vectors give its exact moments."""
    dynamics = dense.dynamics(kind)
    count = SMOOTHERS[method].num_normals(dynamics, N)
    normals = np.vstack([np.zeros(count), np.eye(count)])
    draws = np.reshape(draw_many[method](normals, dynamics, loadings, weights, y), (count + 1, -1))
    root = draws[1:] - draws[0]
    return draws[0], root.T @ root


@pytest.mark.parametrize("method", SMOOTHERS)
@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 2**30))
def test_smoother_matches_dense(method, kind, seed):
    loadings, weights, series = draw_case(kind, seed)
    mean, covariance = smoother_moments(method, kind, loadings, weights, series[:, 0])
    expected = posterior(kind, loadings, weights, series[:, 0])
    np.testing.assert_allclose(mean, expected[0], atol=1e-8)
    np.testing.assert_allclose(covariance, expected[1], atol=1e-8)


def test_dense_check_sees_a_slightly_wrong_noise():
    loadings, weights, series = draw_case("walks", 1)
    covariance = smoother_moments("fast", "walks", loadings, 1.001 * weights, series[:, 0])[1]
    assert np.abs(covariance - posterior("walks", loadings, weights, series[:, 0])[1]).max() > 1e-6


@pytest.mark.parametrize("method", SMOOTHERS)
def test_long_path_with_a_fixed_slope_keeps_its_recursions(method):
    n, rng, dynamics = 2000, np.random.default_rng(0), dense.dynamics("structural")
    loadings = jnp.tile(jnp.array([0.3, 0, 0, 0.1, 0, 0]), (n, 1))
    normals = rng.normal(size=SMOOTHERS[method].num_normals(dynamics, n))
    draw = jax.jit(SMOOTHERS[method].draw)
    states = np.asarray(draw(normals, dynamics, loadings, np.ones(n), rng.normal(size=n)))
    pushes = states[1:] - states[:-1] @ dense.system("structural")[0].T
    np.testing.assert_allclose(pushes[:, [2, 4, 5]], 0, atol=1e-8 * np.abs(states).max())
    assert abs(pushes[:, 1].var() - 1) < 4 * np.sqrt(2 / n)


@given(seed=st.integers(0, 2**30))
def test_sparse_products(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(4, 3)) * (rng.random((4, 3)) < 0.4)
    right, left = rng.normal(size=(3, 2)), rng.normal(size=4)
    sparse = dense.sparse(matrix)
    np.testing.assert_allclose(sparse.times(jnp.array(right)), matrix @ right, atol=1e-12)
    np.testing.assert_allclose(sparse.transposed_times(jnp.array(left)), left @ matrix, atol=1e-12)
