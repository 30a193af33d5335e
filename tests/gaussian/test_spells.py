"""The scores and the information of spells, against a dense joint Gaussian."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import N
from scipy.stats import multivariate_normal

from smss_jax.gaussian import spells as algebra
from smss_jax.gaussian.filtering import kalman_filter, prediction_errors


@pytest.mark.parametrize("kind", ["structural", "changing"])
def test_a_backward_pass_follows_the_changes_of_later_spells(kind):
    rng, dynamics = np.random.default_rng(0), dense.dynamics(kind)
    loadings = rng.normal(size=(N, len(dynamics.transition.spans)))
    weights, series = rng.uniform(0.5, 2, N) * (np.arange(N) != 3), rng.normal(size=N)
    numbers, shapes = np.repeat([0, 1, 2], [2, 4, 3]), rng.normal(size=(N, 3))
    spells, changes = algebra.Spells.of(numbers, shapes), rng.normal(size=(3, 3))

    @jax.jit
    def passed(dynamics, spells, loadings, weights, series):
        filtered = kalman_filter(dynamics, loadings, weights, series[:, None])
        gains, precisions = filtered.gains, filtered.precisions
        both = algebra.sensitivities(dynamics, loadings, gains, precisions)
        information, moved = algebra.spell_information(dynamics, spells, loadings, gains, *both)
        errors = precisions * prediction_errors(dynamics, loadings, gains, series)
        timed = jax.tree.map(spells.by_spell, (loadings, gains, errors, dynamics.by_time))

        def back(states, at):
            states, smoothed = algebra.back_through_spell(dynamics, states, at[0])
            return states - at[1] @ at[2], smoothed

        each = (spells.times, *timed), moved, changes
        smoothed = jax.lax.scan(back, jnp.zeros(loadings.shape[1]), each, reverse=True)[1]
        return information, (smoothed[..., None] * spells.shapes).sum(1)

    covariance, view = dense.joint(kind, loadings)
    precision = np.linalg.solve(
        np.eye(N) + weights[:, None] * view @ covariance @ view.T, np.diag(weights)
    )
    information, scores = passed(dynamics, spells, loadings, weights, series)
    for spell in range(3):
        columns = shapes * (numbers == spell)[:, None]
        left = series - (numbers > spell) * spells.effects(changes, N)
        np.testing.assert_allclose(information[spell], columns.T @ precision @ columns, atol=1e-8)
        np.testing.assert_allclose(scores[spell], columns.T @ precision @ left, atol=1e-8)


@pytest.mark.parametrize("count", [1, 3])
def test_posteriors_give_the_bayes_factor_and_the_covariance(count):
    rng, sizes = np.random.default_rng(1), np.array([0.5, 20.0])
    columns, series = rng.normal(size=(5, count)), rng.normal(size=5)
    roots, log_shrinkage = jax.jit(algebra.posteriors)((columns.T @ columns)[None], sizes)
    for size, root, shrinkage in zip(sizes, np.asarray(roots)[0], log_shrinkage[0], strict=True):
        with_effect = multivariate_normal(cov=np.eye(5) + size**2 * columns @ columns.T)
        expected = with_effect.logpdf(series) - multivariate_normal(cov=np.eye(5)).logpdf(series)
        assert abs(shrinkage + np.sum((root @ columns.T @ series) ** 2) / 2 - expected) < 1e-8
        covariance = np.linalg.inv(columns.T @ columns + np.eye(count) / size**2)
        np.testing.assert_allclose(root.T @ root, covariance, atol=1e-8)
