"""Block elimination by Cholesky factors, against dense algebra."""

import re

import jax
import numpy as np
import pytest

from smss_jax.gaussian.cholesky import cholesky, eliminate_block, solve_transposed

COLUMNS = np.random.default_rng(0).normal(size=(3, 20, 9))
MATRICES = COLUMNS.mT @ COLUMNS


@pytest.mark.parametrize("active", [[], [True], [False], [True, False, True], [True] * 7])
def test_elimination_leaves_the_schur_complement(active):
    count, own = len(active), np.flatnonzero(active)
    rest, found = eliminate_block(jax.device_put(MATRICES), count, jax.numpy.array(active, bool))
    block, border = MATRICES[:, own[:, None], own], MATRICES[:, own, count:]
    wanted = MATRICES[:, count:, count:] - border.mT @ np.linalg.solve(block, border)
    np.testing.assert_allclose(rest, wanted, atol=1e-10)
    np.testing.assert_allclose(found.log_det, np.linalg.slogdet(block)[1], atol=1e-10)


def test_lapack_never_gets_a_batch():
    """Threads that each handed it one would wait for one another for ever."""

    def each(matrix):
        rest, found = eliminate_block(matrix, 4)
        return cholesky(rest), solve_transposed(found.root, found.columns[..., 0])

    text = jax.jit(jax.vmap(each)).lower(np.stack([MATRICES] * 2)).as_text()
    calls = re.findall(r"@lapack_.*? : \(tensor<([\dx]+)xf64>", text)
    assert len(calls) >= 3
    assert all(shape.count("x") == 1 for shape in calls)
