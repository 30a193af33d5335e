"""The Bessel function and the generalised inverse Gaussian, over the whole range of floats."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

from smss_jax.model.priors.normal_gamma import (
    LOG_FLOOR,
    SIZE_UNIFORMS,
    draw_log_size,
    log_size_density,
)
from smss_jax.variates.gig import GIG_UNIFORMS, log_gig
from smss_jax.variates.special import log_bessel_k

BESSEL, GIG = jax.jit(log_bessel_k), jax.jit(log_gig)
LOG_TEN = np.log(10)


def test_bessel_against_scipy():
    orders = np.array([0, 1e-9, 0.2, -0.4999, 0.5, 0.51, 1, 1.5, 2.3, -7, 30.2])[:, None]
    x = np.concatenate([np.geomspace(1e-6, 1e6, 200), [1.999999, 2, 2.000001]])
    expected = np.log(special.kve(orders, x)) - x
    np.testing.assert_allclose(BESSEL(orders, np.log(x)), expected, rtol=1e-11, atol=1e-11)


@settings(max_examples=60)
@given(order=st.floats(-3, 3) | st.floats(-200, 200), power=st.floats(-300, 1) | st.floats(5, 300))
def test_bessel_against_mpmath(order, power):
    expected = float(mpmath.log(mpmath.besselk(order, mpmath.mpf(10) ** power)))
    assert BESSEL(order, power * LOG_TEN) == pytest.approx(expected, rel=1e-11, abs=1e-11)


def test_bessel_gradient():
    found = jax.grad(log_bessel_k, (0, 1))(-0.3, 0.2)

    def exact(order, log_x):
        return mpmath.log(mpmath.besselk(order, mpmath.exp(log_x)))

    expected = [float(mpmath.diff(exact, (-0.3, 0.2), n)) for n in ((1, 0), (0, 1))]
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def gig(p, log_a, log_b, count=20_000):
    uniform = np.random.default_rng(0).uniform(size=(GIG_UNIFORMS, count))
    return np.asarray(GIG(uniform, np.full(count, 1.0 * p), log_a, log_b))


def distance_from(logs, log_density):
    """The Kolmogorov-Smirnov p value, against a density that is integrated on a grid."""
    margin = np.ptp(logs) / 2
    grid = np.linspace(logs.min() - margin, logs.max() + margin, 50_001)
    with np.errstate(over="ignore"):
        density = np.exp(log_density(grid) - log_density(grid).max())
    cdf = integrate.cumulative_trapezoid(density, initial=0)
    return stats.kstest(logs, lambda x: np.interp(x, grid, cdf / cdf[-1])).pvalue


@pytest.mark.parametrize(("p", "a", "b"), [(-0.4, 2, 0.1), (0, 1, 1), (3, 0.01, 50), (-100, 1, 4)])
def test_gig_against_scipy(p, a, b):
    theirs = stats.geninvgauss(p, np.sqrt(a * b), scale=np.sqrt(b / a))
    assert (
        distance_from(gig(p, np.log(a), np.log(b)), lambda x: theirs.logpdf(np.exp(x)) + x) > 1e-4
    )


@settings(max_examples=40)
@given(
    p=st.sampled_from([-1250, -0.5, -0.001, 0, 1e-9, 0.4, 20]),
    a=st.floats(-300, 300),
    b=st.floats(-300, 300),
)
def test_gig_at_extreme_arguments(p, a, b):
    b = min(b, 16 - a)
    log_a, log_b = a * LOG_TEN, b * LOG_TEN
    logs = gig(p, log_a, log_b)
    assert distance_from(logs, lambda x: p * x - (np.exp(log_a + x) + np.exp(log_b - x)) / 2) > 1e-5


@pytest.mark.parametrize("power", [20, 300])
def test_gig_with_a_huge_product_is_normal(power):
    logs = gig(0.0, power * LOG_TEN, power * LOG_TEN)
    assert np.abs(logs).max() < 6 * 10 ** (-power / 2) + 1e-12


@pytest.mark.parametrize("shape", [0.002, 0.1, 0.5, 4.0])
def test_normal_gamma_sizes_follow_their_density(shape):
    uniform = np.random.default_rng(0).uniform(size=(SIZE_UNIFORMS, 20_000))
    logs = np.asarray(draw_log_size(uniform, shape, 1.5))
    assert distance_from(logs, lambda x: np.asarray(log_size_density(x, shape, 1.5))) > 1e-4
    grid = np.linspace(LOG_FLOOR - 30, 10, 100_000)
    mass = integrate.trapezoid(jnp.exp(log_size_density(grid, shape, 1.5)), grid)
    assert mass == pytest.approx(1, abs=1e-3)
