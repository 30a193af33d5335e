"""The filters that use a model's structure, against the general one."""

from functools import partial

import dense
import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

from smss_jax._jax import compile_whole
from smss_jax.gaussian.blocked import suits_blocks
from smss_jax.gaussian.filtering import Dynamics, kalman_filter
from smss_jax.gaussian.structured import gram_and_log_det

N = 31
SLOPE = [[0.9, 0], [1, 1]]
DUMMIES = [[-1, -1, -1], [1, 0, 0], [0, 1, 0]]


def dynamics_of(*blocks):
    """The second state has no innovation, and the first and the last have a random start."""
    states = np.eye(len(transition := block_diag(*blocks)))
    return Dynamics(*map(dense.sparse, (transition, np.delete(states, 1, 1), states[:, [0, -1]])))


def check(found, dynamics, loadings, weights, series):
    expected = jax.jit(kalman_filter)(dynamics, loadings, weights, series)
    np.testing.assert_allclose(found[0], expected.gram, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(found[1], expected.log_det, rtol=1e-9, atol=1e-9)


def data(states):
    """The weights have a whole block of gaps, and gaps at both ends."""
    rng = np.random.default_rng(0)
    weights = rng.lognormal(size=N) * ~np.isin(np.arange(N), [0, 7, 8, 9, 10, 11, 20, N - 1])
    return rng.normal(size=(N, states)), weights, rng.normal(size=(N, 3))


def test_blocks_of_times():
    dynamics = dynamics_of(SLOPE, np.diag([1, 1, 1, 0.5, -1, 1]))
    assert suits_blocks(dynamics)
    fast = jax.jit(compile_whole(gram_and_log_det))
    loadings, *rest = data(8)
    for scales in (1, 0, 1e-100, 100, np.array([1, 1, 0, 1e-9, 10, 0, 1, 1e-100])):
        found = fast(dynamics, loadings, scales * np.ones(8), *rest)
        check(found, dynamics, scales * loadings, *rest)


@pytest.mark.parametrize("batched", [False, True])
def test_states_whose_scale_is_zero_are_left_out(batched):
    dynamics, (loadings, *rest) = dynamics_of(SLOPE, DUMMIES, 0.7), data(6)
    every = np.array([[1, 2, scale, scale, scale, 3] for scale in (0, 1e-100, 1e-3, 1)])

    @jax.jit
    def fast(scales):
        own = compile_whole(partial(gram_and_log_det, optional=slice(2, 5)))
        return own(dynamics, loadings, scales, *rest)

    found = zip(*jax.vmap(fast)(every), strict=True) if batched else map(fast, every)
    for each, scales in zip(found, every, strict=True):
        check(each, dynamics, scales * loadings, *rest)
