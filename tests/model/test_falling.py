"""Falling harmonics, types of day and passing changes: their columns, and their algebra."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal, norm

import smss_jax as smss
from smss_jax.kernels import falling_moves
from smss_jax.ssm.falling import falling_blocks
from smss_jax.ssm.likelihood import linear
from smss_jax.ssm.starting import first_guess
from smss_jax.tracing.reader import trace_model
from smss_jax.tracing.recording import Call

HOURS = pd.date_range("2024-01-01", periods=336, freq="h")


def system_of(component, n):
    def model(y):
        numpyro.sample("y", dist.Normal(component(), 0.7), obs=y)

    y = np.random.default_rng(0).normal(size=n)
    return trace_model(Call(model, (y,), {}), written=False).system


def pattern(n, period, **options):
    return lambda: smss.harmonics("x", n, period, initial=smss.Falling(0.5), scale=0.2, **options)


@pytest.mark.parametrize(
    ("period", "columns", "states"),
    [(52.18, 52, 8), (24, 23, 8), ((7, 365.25), 6 + 60, 6 + 4), ((24, 168), 23 + 78, 8 + 4)],
)
def test_a_falling_pattern_has_many_columns_and_few_states(period, columns, states):
    system = system_of(pattern(400, period), 400)
    assert (system.layout.num_initial, system.layout.num_states) == (columns, states)
    assert np.linalg.matrix_rank(system.matrices.design) == columns


@given(st.floats(0.1, 10), st.floats(0.3, 6))
def test_the_variance_of_a_harmonic_falls_as_a_power_of_its_number(size, falloff):
    values = {"x_initial_size": np.array([size]), "x_initial_falloff": np.array([falloff])}
    with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        numpyro.handlers.substitute(smss.harmonics, values)(
            "x", 30, 13, initial=smss.Falling(0.5, None), scale=None
        )
    expected = (0.5 * size) ** 2 / np.repeat(np.arange(1, 7), 2) ** falloff
    np.testing.assert_allclose(sites["x_initial"]["fn"].variance, expected)


def test_types_of_day_add_up_to_nothing_over_a_week_and_spare_no_hour():
    system = system_of(lambda: smss.day_types("x", HOURS, initial=smss.Falling()), 336)
    by_weekday = system.matrices.design[:168].reshape(7, 24, 48)
    np.testing.assert_allclose(by_weekday.sum(0), 0, atol=1e-12)
    np.testing.assert_allclose(by_weekday[1:5], by_weekday[[1]].repeat(4, 0), atol=1e-12)
    assert np.linalg.matrix_rank(by_weekday[5] - by_weekday[2]) == 24


def test_types_of_day_are_refused_for_days():
    with pytest.raises(ValueError, match="four or more steps in each day"):
        smss.day_types("x", pd.date_range("2024", periods=30), initial=smss.Falling())


def test_a_scale_cannot_fall():
    with pytest.raises(ValueError, match="Falling serves only initial values"):
        system_of(lambda: smss.level("x", 20, initial=None, scale=smss.Falling()), 20)


def test_the_posterior_of_sizes_and_falloffs_is_the_dense_one():
    n = 30
    system = system_of(pattern(n, (4, 13)), n)
    params, blocks = first_guess(system).params, falling_blocks(system.layout)
    model = linear(params, system, jnp.ones(system.layout.num_initial))
    units, orders = blocks.units_and_orders(system)
    numbers = jnp.array(units), jnp.log(orders), jnp.full(2, 0.5), jnp.zeros(len(units))
    errors = falling_moves._prediction_errors(model)
    loadings, design = np.asarray(model.loadings), system.matrices.design
    others = np.minimum.outer(*[np.arange(1, n + 1)] * 2) * (loadings @ loadings.T) + 0.49 * np.eye(
        n
    )

    def both(included, coordinates):
        sizes, falloffs = np.exp(coordinates).T @ blocks.members
        variances = (0.5 * sizes) ** 2 / orders**falloffs * (included @ blocks.members)
        law = multivariate_normal(cov=others + design * variances @ design.T)
        prior = norm([0, np.log(2)], [1, 0.6])
        priors = (prior.logpdf(coordinates) - prior.logpdf(prior.mean())).sum(1) @ included
        point = falling_moves._point(
            blocks, model, errors.T @ errors, numbers, jnp.array(included), jnp.array(coordinates)
        )
        return point.log_posterior, law.logpdf(system.data.response) + priors

    rng = np.random.default_rng(1)
    models = np.array([[True, True], [True, True], [False, True], [False, False]])
    ours, dense = np.transpose([both(included, rng.normal(size=(2, 2))) for included in models])
    np.testing.assert_allclose(ours - ours[0], dense - dense[0], atol=1e-8)
