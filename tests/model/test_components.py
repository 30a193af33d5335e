"""The components as ordinary NumPyro models."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpyro import handlers
from numpyro.infer.inspect import get_model_relations
from numpyro.infer.util import log_density
from scipy import integrate, stats
from series import COAL_ARGS, coal_model

import smss_jax as smss
from smss_jax.model.distributions import RootInverseGamma, Slab
from smss_jax.model.priors.noise import HierarchicalNoise
from smss_jax.tracing.recording import Call, record_model

N = 24
UNIT = {"initial": dist.Normal(0, 1), "scale": dist.Normal(0, 1)}
TIME = np.arange(1, N + 1)


def draw(make, *args, **kwargs):
    with handlers.trace() as trace, handlers.seed(rng_seed=0):
        make("x", N, *args, **kwargs)
    return {name: np.asarray(site["value"]) for name, site in trace.items()}


def matrices(make, *args, **kwargs):
    return record_model(Call(make, ("x", N, *args), kwargs), {}).components["x"].definition.matrices


@pytest.mark.parametrize("damping", [1.0, 0.7])
def test_slope_adds_up_its_past(damping):
    z = draw(smss.slope, damping=damping, **UNIT)
    slopes = z["x_initial"] * damping ** (TIME - 1) + z["x_scale"] * np.append(
        0, z["x_states"][:-1]
    )
    np.testing.assert_allclose(z["x"], np.cumsum(slopes))


def test_seasonal_follows_the_papers_convention_and_density():
    z = draw(smss.seasonal, 4, **UNIT)
    pattern = np.append(-z["x_initial"].sum(), z["x_initial"])
    np.testing.assert_allclose(z["x"], np.tile(pattern, 6) + z["x_scale"] * z["x_states"])
    shocks = np.convolve(z["x_states"], np.ones(4))[:N]
    expected = stats.norm.logpdf([*shocks, *z["x_initial"], z["x_scale"]]).sum()
    assert log_density(smss.seasonal, ("x", N, 4), UNIT, z)[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [("level", [0, 1, 1, 1]), ("pulse", [0, 1, 0, 0]), ("slope", [0, 1, 2, 3])],
)
def test_interventions(kind, expected):
    design = matrices(smss.intervention, 5, kind=kind, initial=smss.Flat()).design
    np.testing.assert_array_equal(design[4:8, 0], expected)


@pytest.mark.parametrize("form", ["shared", "separate", "contrasts"])
def test_harmonics_follow_the_papers_three_forms(form):
    z = draw(smss.harmonics, 12, form=form, **UNIT)
    angles = 2 * np.pi * TIME[:, None] * np.arange(1, 7) / 12
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(N, 12)[:, :11]
    cycles = np.add.reduceat(waves * z["x_states"], np.arange(0, 11, 2), axis=1)
    last = cycles[:, 5:] / np.sqrt(2)
    common = cycles[:, :5].sum(1, keepdims=True) + last
    paths = {
        "shared": common,
        "separate": cycles,
        "contrasts": np.hstack([common, cycles[:, :5] - last]),
    }
    expected = waves @ z["x_initial"] + paths[form] @ np.atleast_1d(z["x_scale"])
    np.testing.assert_allclose(z["x"], expected, atol=1e-10)


def test_contrasts_make_the_common_scale_a_sum_over_six():
    """The paper prints a divisor of 5 + sqrt(2), which its own constraint contradicts."""
    scales = np.random.default_rng(0).normal(size=6)
    each = (matrices(smss.harmonics, 12, form="contrasts", **UNIT).scale_map @ scales)[::2]
    assert (each[:5].sum() + np.sqrt(2) * each[5]) / 6 == pytest.approx(scales[0])


@given(partial=st.lists(st.floats(-0.9, 0.9), min_size=1, max_size=4))
def test_autoregression_starts_stationary(partial):
    phi = np.zeros(0)
    for each in partial:
        phi = np.append(phi - each * phi[::-1], each)
    found = matrices(smss.autoregressive, coefficients=phi, scale=dist.Normal())
    np.testing.assert_allclose(found.transition[0], phi, atol=1e-8)
    stationary = scipy.linalg.solve_discrete_lyapunov(
        found.transition, found.shocks @ found.shocks.T
    )
    np.testing.assert_allclose(found.start @ found.start.T, stationary, rtol=1e-8, atol=1e-8)


def test_cycle_has_its_period_and_damping():
    found = matrices(smss.cycle, 8, damping=0.9, scale=dist.Normal())
    np.testing.assert_allclose(
        np.linalg.matrix_power(found.transition, 4), -(0.9**4) * np.eye(2), atol=1e-12
    )
    np.testing.assert_allclose(found.start @ found.start.T, np.eye(2) / 0.19)


def test_own_component_starts_from_its_initial_states():
    transition = np.array([[0.5, 0.4], [-0.3, 0.9]])
    z = draw(smss.component, [1.0, 2.0], transition=transition, initial=dist.Normal(), scale=None)
    expected = [[1, 2] @ np.linalg.matrix_power(transition, t) @ z["x_initial"] for t in TIME]
    np.testing.assert_allclose(z["x"], expected)


def test_slab_density():
    scale, value = np.array([1.0, 2.0, 3.0]), np.array([0.5, -1.0, 0.0])
    slab = Slab(np.array([1, 0]), (2, 1), scale, 3.0)
    expected = stats.multivariate_t(shape=np.diag(scale[:2] ** 2), df=3).logpdf(value[:2])
    assert slab.log_prob(value) == pytest.approx(expected)
    assert slab.log_prob(value + 1) == -np.inf


def test_noise_densities():
    def joint(rate):
        hyper = stats.gamma(5, scale=0.3 * 1.5 / 5)
        return stats.invgamma(2.5, scale=rate).pdf(0.49) * hyper.pdf(rate) * 1.4

    assert np.exp(HierarchicalNoise(0.3).log_prob(0.7)) == pytest.approx(
        integrate.quad(joint, 0, 20)[0]
    )
    expected = stats.invgamma(3, scale=2).pdf(0.49) * 1.4
    assert np.exp(RootInverseGamma(3.0, 2.0).log_prob(0.7)) == pytest.approx(expected)
    squares = HierarchicalNoise(0.3).sample(jax.random.key(0), (100_000,)) ** 2
    assert abs(squares.mean() - 0.3) < 4 * squares.std() / np.sqrt(100_000)


def test_render_model_can_follow_the_graph():
    parents = get_model_relations(coal_model, COAL_ARGS)["sample_sample"]
    assert set(parents["level_scale"]) == {"sigma", "level_varies"}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: smss.level("x", 0, **UNIT), "empty"),
        (lambda: smss.seasonal("x", N, 52.18, **UNIT), "smss.harmonics"),
        (lambda: smss.harmonics("x", N, (12, 4), **UNIT), "twice: harmonic 3 of period 12"),
        (lambda: smss.harmonics("x", N, 12, num_harmonics=7, **UNIT), "1 to 6 harmonics"),
        (lambda: smss.intervention("x", N, N, initial=None), "outside the sample"),
        (lambda: smss.slope("x", N, damping=dist.Normal(), **UNIT), "between 0 and 1"),
        (lambda: smss.autoregressive("x", N, coefficients=[1.1], scale=None), "not stationary"),
        (lambda: smss.component("x", N, np.ones((5, 2)), **UNIT), "loadings.*24 rows"),
        (lambda: smss.component("x", N, [1, 1], shocks=np.ones((2, 2)), **UNIT), "independent"),
        (lambda: smss.component("x", N, [1], start_covariance=[[-1]], **UNIT), "positive definite"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
