"""The likelihood from sums over frequencies, against the general filter."""

import jax
import mpmath
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from smss_jax.gaussian.filtering import Dynamics, kalman_filter
from smss_jax.gaussian.sparse import Sparse, spans_of
from smss_jax.gaussian.spectral import invariant_form, is_accurate, spectra_of, spectral_likelihoods

ROOM = 96
TIMES = np.arange(1, ROOM + 1)[:, None]
WAVES = np.hstack([f(2 * np.pi * k * TIMES / 9.7) for k in (1, 2) for f in (np.cos, np.sin)])
REGRESSOR = np.random.default_rng(0).normal(size=(ROOM, 1))
DUMMY = np.vstack([-np.ones(3), np.eye(3)[:-1]])
GROUPS = np.repeat(range(5), [1, 2, 3, 4, 1])
SHOCKS = np.eye(11)[:, [0, 1, 3, 6, 7, 8, 9, 10]]
LOADINGS = np.hstack([np.tile([1.0, 0, 1, 1, 0, 0], (ROOM, 1)), WAVES, REGRESSOR])
spectral, general = jax.jit(spectral_likelihoods), jax.jit(kalman_filter)


def transition_of(damping=1.0):
    """A level, a slope, a quarterly pattern, two harmonics, and a regressor's coefficient."""
    return scipy.linalg.block_diag(1.0, [[damping, 0], [1, 1]], DUMMY, np.eye(5))


def series_of(rng):
    """Three columns that the states can carry, one that they cannot, and a response."""
    carried = [np.ones((ROOM, 1)), TIMES / ROOM, WAVES[:, :1]]
    return np.hstack([*carried, REGRESSOR, rng.normal(size=(ROOM, 1)).cumsum(0)])


@pytest.mark.parametrize(("damping", "gaps"), [(1.0, 0), (1.0, 5), (0.9, 5)])
@given(seed=st.integers(0, 1000), length=st.integers(50, ROOM))
def test_it_equals_the_general_filter(damping, gaps, seed, length):
    rng, transition = np.random.default_rng(seed), transition_of(damping)
    model, series = invariant_form(transition, SHOCKS, LOADINGS, GROUPS), series_of(rng)
    assert model.covered.tolist() == [True] * 10 + [False]
    weights = np.where(TIMES[:, 0] <= length, 2.5, 0)
    if gaps:
        weights[[0, length - 1 - seed % 3, *rng.choice(length, gaps - 2)]] = 0
    sizes = rng.choice([0, 1e-12, 1e-4, 0.3, 30], (3, 5)) * [1, 1, 1, 1, 0]
    scales = (sizes * rng.choice([-1, 1], sizes.shape))[:, GROUPS]
    spectra = spectra_of(model, weights, series, length)
    assert len(spectra.chosen) == (2 if damping == 1 else 3)
    matrices = transition, SHOCKS, np.zeros((11, 0))
    dynamics = Dynamics(*(Sparse(x, spans_of(x != 0)) for x in matrices))
    for own, gram, log_det, means, roots in zip(scales, *spectral(spectra, scales), strict=True):
        wanted, on = general(dynamics, LOADINGS * own, weights, series), own != 0
        np.testing.assert_allclose(gram, wanted.gram, rtol=1e-7, atol=1e-8)
        np.testing.assert_allclose(log_det, wanted.log_det, atol=1e-7)
        np.testing.assert_allclose(means[on], wanted.means[length - 1][on], rtol=1e-6, atol=1e-6)
        covariance = wanted.covariances[length - 1][on][:, on]
        np.testing.assert_allclose((roots.T @ roots)[on][:, on], covariance, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("sizes", [(1e6, 0, 0), (0, 1e6, 0), (0, 0, 1e6), (1e6, 1e3, 1e5)])
def test_it_stays_exact_where_the_noise_is_negligible(sizes):
    """Any filter loses digits there, so the reference is a dense one with fifty."""
    count, own = 27, slice(6)
    transition, shocks, loadings = transition_of()[own, own], SHOCKS[own, :3], LOADINGS[:, own]
    scales = np.array(sizes, float)[GROUPS[own]]
    series = series_of(np.random.default_rng(1))[:, [0, 1, 4]]
    model = invariant_form(transition, shocks, loadings, GROUPS[own])
    spectra = spectra_of(model, np.ones(ROOM), series, count)
    found = spectral(spectra, scales[None])
    assert is_accurate(spectra, scales[None]).all()
    lags = np.array([loadings[0] @ np.linalg.matrix_power(transition, k) for k in range(count)])
    paths = np.hstack([np.tril(scipy.linalg.toeplitz(h)) for h in (lags * scales @ shocks).T])
    with mpmath.workdps(50):
        paths, columns = mpmath.matrix(paths), mpmath.matrix(series[:count])
        covariance = paths * paths.T + mpmath.eye(count)
        gram = np.array((columns.T * covariance**-1 * columns).tolist(), float)
        log_det = float(mpmath.log(mpmath.det(covariance)))
    units = np.sqrt(np.outer(np.diag(gram), np.diag(gram)))
    np.testing.assert_allclose(found.gram[0] / units, gram / units, atol=1e-8)
    np.testing.assert_allclose(found.log_det[0], log_det, atol=1e-8)


def test_it_knows_where_rounding_would_matter():
    """Innovations that are summed twice reach the signal only at the third time."""
    transition, loadings = np.eye(3) + np.eye(3, k=-1), np.tile([0.0, 0, 1], (ROOM, 1))
    model = invariant_form(transition, np.eye(3, 1), loadings, np.zeros(3))
    spectra = spectra_of(model, np.ones(ROOM), REGRESSOR, ROOM)
    assert is_accurate(spectra, np.outer([1, 1e4], np.ones(3))).tolist() == [True, False]


def test_one_shape_serves_all_lengths():
    model = invariant_form(transition_of(), SHOCKS, LOADINGS, GROUPS)
    series = series_of(np.random.default_rng(0))
    each = (spectra_of(model, np.ones(ROOM), series, length) for length in range(40, ROOM))
    assert len({tuple(map(np.shape, spectra)) for spectra in each}) == 1


def test_a_clock_that_jumps_is_no_rotation():
    loadings = np.vstack([LOADINGS[:40], LOADINGS[41:]])
    covered = invariant_form(transition_of(), SHOCKS, loadings, GROUPS).covered
    assert covered.tolist() == [True] * 6 + [False] * 5


@pytest.mark.parametrize("fault", ["uneven weights", "a season never seen", "explosive"])
def test_what_it_leaves_to_the_filter(fault):
    weights = {"uneven weights": 1 + TIMES / 9, "a season never seen": 1.0 * (TIMES % 4 > 0)}
    transition = transition_of(1.5 if fault == "explosive" else 1.0)
    model = invariant_form(transition, SHOCKS, LOADINGS, GROUPS)
    weights = weights.get(fault, np.ones((ROOM, 1)))[:, 0]
    assert spectra_of(model, weights, series_of(np.random.default_rng(0)), ROOM) is None
