import numpy as np
import pytest

from smss_jax.results.reduced_form import solve_recursion


@pytest.mark.parametrize("size", [1, 2, 5])
def test_no_series_responds_at_once_to_a_later_one(size):
    # Slopes above one make a general inverse swap rows.
    slopes = np.tril(3 * np.random.default_rng(0).normal(size=(40, 3, size, size)), -1)
    solved = solve_recursion(slopes)
    np.testing.assert_allclose(solved, np.linalg.inv(np.eye(size) - slopes), atol=1e-9)
    assert not np.triu(solved, 1).any()
