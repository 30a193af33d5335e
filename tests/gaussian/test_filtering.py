import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from smss_jax._jax.loops import ASSOCIATIVE
from smss_jax.gaussian.filtering import kalman_filter
from smss_jax.gaussian.marginal import LinearModel
from smss_jax.gaussian.smoothing import SMOOTHERS, smoothed_moments

KINDS = ["walks", "structural", "general", "changing"]
N = dense.N
filter_once = jax.jit(kalman_filter)


def draw_case(kind, seed):
    """Loadings with some scales exactly zero, and weights with gaps."""
    rng = np.random.default_rng(seed)
    states = len(dense.system(kind)[2])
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


@pytest.mark.parametrize("kind", ["structural", "changing"])
@given(seed=st.integers(0, 2**30))
def test_associative_scans_equal_the_loops(kind, seed):
    (loadings, weights, series), dynamics = draw_case(kind, seed), dense.dynamics(kind)
    normals = np.random.default_rng(seed).normal(
        size=(1, SMOOTHERS["fast"].num_normals(dynamics, N))
    )

    def both():
        path = draw_many["fast"](normals, dynamics, loadings, weights, series[:, 0])
        return *filter_once(dynamics, loadings, weights, series), path

    with ASSOCIATIVE(True):
        at_once = both()
    for one, other in zip(at_once, both(), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-8)


moments_once = jax.jit(smoothed_moments)


@pytest.mark.parametrize("kind", ["structural", "changing"])
@given(seed=st.integers(0, 2**30))
def test_smoothed_moments_match_dense(kind, seed):
    loadings, weights, series = draw_case(kind, seed)
    views = np.random.default_rng(seed).normal(size=loadings.shape)
    means, variances = moments_once(dense.dynamics(kind), loadings, weights, series, views)
    mean, covariance, _ = posterior(kind, loadings, weights, series)
    view = dense.joint(kind, views)[1]
    np.testing.assert_allclose(means, view @ mean, atol=1e-8)
    np.testing.assert_allclose(variances, np.diag(view @ covariance @ view.T), atol=1e-8)


@jax.jit
def all_of(model):
    marginal = model.marginal()
    normals = jnp.vstack([jnp.zeros(model.num_normals), jnp.eye(model.num_normals)])
    coefficients, states, _ = jax.vmap(model.draw, (0, None))(normals, marginal)
    draws = jnp.hstack([states.reshape(len(normals), -1), coefficients])
    return marginal.log_volume, draws, model.predict()


@given(seed=st.integers(0, 2**30))
def test_regressors_are_integrated_out_as_in_dense(seed):
    (loadings, weights, series), rng = draw_case("changing", seed), np.random.default_rng(seed)
    design, mean, precision = rng.normal(size=(N, 3)), rng.normal(size=3), rng.lognormal(size=3)
    active, y, seen = rng.random(3) < 0.7, series[:, 0], weights > 0
    model = LinearModel(
        dense.dynamics("changing"), loadings, weights, design, y, mean, precision, active
    )
    log_volume, draws, (errors, variances) = jax.device_get(all_of(model))

    prior, observe = dense.joint("changing", loadings)
    centre = np.append(np.zeros(len(prior)), mean * active)
    prior, observe = block_diag(prior, np.diag(active / precision)), np.hstack([observe, design])

    def given(rows):
        marginal = observe[rows] @ prior @ observe[rows].T + np.diag(1 / weights[rows])
        gain = np.linalg.solve(marginal, observe[rows] @ prior).T
        left = (y - observe @ centre)[rows]
        return centre + gain @ left, prior - gain @ observe[rows] @ prior, left, marginal

    first, second, left, marginal = given(seen)
    expected = multivariate_normal(cov=marginal).logpdf(left)
    constant = np.log(weights[seen] / (2 * np.pi)).sum() / 2
    np.testing.assert_allclose(log_volume + constant, expected, atol=1e-8)
    np.testing.assert_allclose(draws[0], first, atol=1e-8)
    np.testing.assert_allclose((draws[1:] - draws[0]).T @ (draws[1:] - draws[0]), second, atol=1e-8)
    for time, row in enumerate(observe):
        first, second, *_ = given(seen & (np.arange(N) < time))
        np.testing.assert_allclose(errors[time], y[time] - row @ first, atol=1e-8)
        np.testing.assert_allclose(variances[time], row @ second @ row, atol=1e-8)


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
    innovations = states[1:] - states[:-1] @ dense.system("structural")[0].T
    np.testing.assert_allclose(innovations[:, [2, 4, 5]], 0, atol=1e-8 * np.abs(states).max())
    assert abs(innovations[:, 1].var() - 1) < 4 * np.sqrt(2 / n)


@given(seed=st.integers(0, 2**30))
def test_sparse_products(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(4, 3)) * (rng.random((4, 3)) < 0.4)
    right, left = rng.normal(size=(3, 2)), rng.normal(size=4)
    sparse = dense.sparse(matrix)
    np.testing.assert_allclose(sparse.times(jnp.array(right)), matrix @ right, atol=1e-12)
    np.testing.assert_allclose(sparse.transposed_times(jnp.array(left)), left @ matrix, atol=1e-12)
