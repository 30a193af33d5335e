import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from smss_jax._jax.logarithm import log
from smss_jax.kernels import proposal
from smss_jax.variates.gamma import GAMMA_UNIFORMS, log_gamma
from smss_jax.variates.uniforms import categorical, metropolised, normal, normals, uniforms

COUNT = 100_000


@pytest.mark.parametrize("shape", [1e-3, 0.5, 1.0, 2.5, 50.0, 1e9])
def test_gamma(shape):
    (uniform,) = uniforms(jax.random.key(0), (GAMMA_UNIFORMS, COUNT))
    logs = np.asarray(log_gamma(uniform, jnp.array(shape)))
    assert stats.kstest(logs, stats.loggamma(shape).cdf).pvalue > 1e-4


def test_normal_and_student():
    (uniform,) = uniforms(jax.random.key(0), (3, COUNT))
    assert stats.kstest(normal(uniform[0]), stats.norm.cdf).pvalue > 1e-4
    assert stats.kstest(proposal.student(uniform), stats.t(4).cdf).pvalue > 1e-4


@pytest.mark.parametrize("folded", [False, True])
def test_proposals_have_their_stated_density(folded):
    steps = proposal.student(*uniforms(jax.random.key(0), (3, COUNT)))
    grid = np.linspace(-60, 60, 200_001)
    density = np.exp(proposal.log_density(grid, 1.0, 0.8, folded))
    below = integrate.cumulative_trapezoid(density, grid, initial=0)
    draws = proposal.draw(steps, 1.0, 0.8, folded)
    assert stats.kstest(draws, lambda x: np.interp(x, grid, below)).pvalue > 1e-4


@pytest.mark.parametrize(("uniform", "index"), [(1e-300, 1), (0.29, 1), (0.31, 3), (1 - 1e-16, 3)])
def test_categorical_never_picks_an_impossible_index(uniform, index):
    assert categorical(uniform, jnp.array([0, 0.3, 0, 0.7 - 1e-12, 0])) == index


@pytest.mark.parametrize("count", [1, 40_001])
def test_paired_normals(count):
    uniform = np.random.default_rng(0).uniform(size=count)
    pairs = count // 2
    radius, angle = np.sqrt(-2 * np.log(uniform[:pairs])), 2 * np.pi * (uniform[pairs:-1] - 0.5)
    expected = [*radius * np.cos(angle), *radius * np.sin(angle), stats.norm.ppf(uniform[-1])]
    np.testing.assert_allclose(normals(uniform), expected, atol=1e-12)


def test_the_logarithm_is_exact_to_rounding():
    rng = np.random.default_rng(0)
    x = np.exp(np.concatenate([rng.uniform(-700, 700, 10_000), rng.uniform(-1, 1, 10_000) ** 9]))
    x = np.append(x, [1, 2**-0.5, 2**0.5, np.finfo(float).max, 0, -0.0, -1, np.inf, np.nan])
    np.testing.assert_allclose(jax.jit(log)(x), jnp.log(x), rtol=1e-15)


@pytest.mark.parametrize("scores", [[0, 1, -2, -np.inf, 0.5], [0, -800, np.nan, -40, -np.inf]])
def test_a_metropolised_index_is_reversible_and_stays_less(scores):
    grid, indices = (np.arange(COUNT) + 0.5) / COUNT, np.arange(5)
    move = jax.jit(jax.vmap(metropolised, (0, None, None)))
    kernel = np.array([np.bincount(move(grid, np.array(scores), i), minlength=5) for i in indices])
    weights = np.nan_to_num(np.exp(scores)) / np.nansum(np.exp(scores))
    flows = weights[:, None] * kernel / COUNT
    np.testing.assert_allclose(flows, flows.T, atol=2 / COUNT)
    assert (np.diag(kernel) <= weights * COUNT + 1).all()
    assert not kernel[:, weights == 0].any()
