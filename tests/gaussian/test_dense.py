"""The dense factor against the general filter."""

import dense
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from series import unsampled

import smss_jax as smss
from smss_jax.gaussian.dense import Kernels, dense_likelihoods, kernels_of
from smss_jax.gaussian.filtering import kalman_filter
from smss_jax.inference.independence.likelihoods import likelihoods, tables_of
from smss_jax.ssm.padding import padded_system

GROUPS = {"structural": np.array([0, 1, 1, 2, 2, 2]), "general": np.zeros(3, int)}
factored, general = jax.jit(dense_likelihoods), jax.jit(kalman_filter)


@pytest.mark.parametrize("kind", GROUPS)
@given(seed=st.integers(0, 1000), length=st.integers(1, 12))
def test_it_equals_the_general_filter(kind, seed, length):
    rng, groups = np.random.default_rng(seed), GROUPS[kind]
    loadings, series = rng.normal(size=(12, len(groups))), rng.normal(size=(12, 2))
    weights = rng.lognormal(size=12) * (rng.random(12) > 0.3) * (np.arange(12) < length)
    scales = rng.choice([0, 1e-12, -1e-4, 0.3, -3], 3)[groups]
    kernels = kernels_of(dense.system(kind), loadings, weights, series, groups, length)
    (gram, log_det, means, roots), accurate = factored(kernels, scales[None])
    wanted = general(dense.dynamics(kind), loadings * scales, weights, series)
    assert accurate[0]
    np.testing.assert_allclose(gram[0], wanted.gram, atol=1e-8)
    np.testing.assert_allclose(log_det[0], wanted.log_det, atol=1e-8)
    np.testing.assert_allclose(means[0], wanted.means[length - 1], atol=1e-8)
    np.testing.assert_allclose(roots[0].T @ roots[0], wanted.covariances[length - 1], atol=1e-8)


def test_a_short_series_with_many_states_takes_it_unless_the_scales_are_huge(monkeypatch):
    y = pd.Series(np.random.default_rng(0).normal(size=80).cumsum())
    options = {"period": 36, "seasonal": "trigonometric", "num_harmonics": 18}
    model = unsampled(monkeypatch, smss.search, y, **options)
    system = padded_system(model.traced.system)
    tables, ratios = tables_of(system, len(y)), np.array([[0.3, 0, 0.1], [1, 1e4, 1]])
    assert isinstance(tables, Kernels)

    @jax.jit
    def both(system, tables):
        return [likelihoods(system, x, len(y), ratios, ratios[:, :0]) for x in (tables, None)]

    chosen, wanted = both(system, tables)
    np.testing.assert_allclose(chosen.gram, wanted.gram, atol=1e-8)
    np.testing.assert_allclose(chosen.log_det, wanted.log_det, rtol=0, atol=1e-8)
