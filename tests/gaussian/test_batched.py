"""The batched filter against the general one."""

import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from smss_jax.gaussian.batched import block_spans, filter_batch, in_blocks
from smss_jax.gaussian.filtering import Dynamics, kalman_filter
from smss_jax.gaussian.sparse import Sparse, spans_of

ROOM = 24
DUMMY = np.vstack([-np.ones(5), np.eye(5)[:-1]])
TRANSITION = scipy.linalg.block_diag(1.0, [[0.9, 0], [1, 1]], DUMMY, np.eye(2), 0.0)
SHOCKS = np.eye(11)[:, [0, 1, 3, 8, 9, 10]]
START = 0.7 * np.eye(11)[:, [1, 2, 10]]
OWNER = np.repeat(range(5), [1, 2, 5, 2, 1])
DYNAMICS = Dynamics(*(Sparse(x, spans_of(x != 0)) for x in (TRANSITION, SHOCKS, START)))
general = jax.jit(kalman_filter)


@jax.jit
def batched(loadings, weights, series, scales, length):
    blocks = in_blocks([x.values[..., None] for x in jax.device_put(DYNAMICS)], loadings, length)
    return filter_batch(block_spans(TRANSITION), blocks, weights, series[..., None], scales, length)


@pytest.mark.parametrize("batch", [1, 16])
@given(seed=st.integers(0, 1000), length=st.integers(1, ROOM), gaps=st.sampled_from([0, 0.3, 0.9]))
def test_it_equals_the_general_filter(batch, seed, length, gaps):
    rng = np.random.default_rng(seed)
    loadings, series = rng.normal(size=(ROOM, 11)), rng.normal(size=(ROOM, 3))
    weights = rng.lognormal(size=ROOM) * (rng.random(ROOM) >= gaps)
    sizes = rng.choice([0, 1e-12, 1e-4, 0.3, 30], (5, batch))
    scales = (sizes * rng.choice([-1, 1], sizes.shape))[OWNER]
    found = batched(loadings, weights, series, scales.T, length)
    for member in {0, batch - 1}:
        seen, on = weights * (np.arange(ROOM) < length), scales[:, member] != 0
        wanted = general(DYNAMICS, loadings * scales[:, member], seen, series)
        gram, log_det, means, roots = (each[member] for each in found)
        np.testing.assert_allclose(gram, wanted.gram, atol=1e-8)
        np.testing.assert_allclose(log_det, wanted.log_det, atol=1e-8)
        np.testing.assert_allclose(means[on], wanted.means[length - 1][on], atol=1e-8)
        covariance = wanted.covariances[length - 1]
        np.testing.assert_allclose((roots.T @ roots)[on][:, on], covariance[on][:, on], atol=1e-6)
