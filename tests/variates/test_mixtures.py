from importlib.resources import files

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

from smss_jax.variates.mixtures import nearest_mixture
from smss_jax.variates.slices import SLICE_UNIFORMS, slice_move
from smss_jax.variates.special import log_rising

TABLE = pd.read_csv(files("smss_jax") / "data/log_gamma_mixtures.csv")


def log_error(shape):
    """At equally likely points, against SciPy's density."""
    logs = stats.loggamma(shape).ppf((np.arange(4000) + 0.5) / 4000)
    z = -np.sqrt(shape) * (logs - np.log(shape))
    mixture = nearest_mixture(jnp.array([float(shape)]))
    fitted = logsumexp(mixture.log_terms(z), axis=0) - np.log(2 * np.pi) / 2
    error = stats.loggamma(shape).logpdf(logs) - np.log(shape) / 2 - fitted
    assert np.ptp(mixture.log_error(z, shape) - error) < 1e-4
    return np.sqrt(np.mean(error**2))


def test_mixtures_have_the_stated_error():
    for shape, stated in TABLE[["shape", "rms_log_error"]][:-1].to_numpy():
        assert log_error(shape) < 1.1 * stated < 0.005


@given(power=st.floats(0, 9.5))
def test_any_count_has_a_close_mixture(power):
    """Between rows, the skewness is off by up to 0.005, and the log density by 0.65 times that."""
    assert log_error(round(10**power)) < 0.004


@given(power=st.floats(-8, 18), count=st.sampled_from([0, 0.5, 1, 7, 1e6]))
def test_log_rising(power, count):
    with mpmath.workdps(50):
        base = mpmath.mpf(10**power)
        expected = float(mpmath.loggamma(base + count) - mpmath.loggamma(base))
    assert log_rising(jnp.array(10**power), count) == pytest.approx(expected, rel=1e-10, abs=1e-10)


@pytest.mark.parametrize("tries", [4, SLICE_UNIFORMS])
def test_slice_move_keeps_its_target(tries):
    rng, target = np.random.default_rng(0), stats.loggamma(0.7)
    before = target.rvs(20_000, rng)
    move = jax.jit(lambda u, x: slice_move(u, lambda x: 0.7 * x - jnp.exp(x), x, 6.0))
    after = before
    for _ in range(5):
        after = move(rng.uniform(size=(tries, len(before))), after)
    assert stats.kstest(after, target.cdf).pvalue > 0.001
    assert np.corrcoef(before, after)[0, 1] < 0.5
