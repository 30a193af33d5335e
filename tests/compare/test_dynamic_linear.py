"""The models of Fruehwirth-Schnatter (1992), by data augmentation, by Gibbs and step by step."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.special import ndtr
from series import QUICK, nile

import smss_jax as smss
from smss_jax.posterior.convergence import diagnose

pytestmark = pytest.mark.filterwarnings("error::smss_jax.ConvergenceWarning")
VAGUE = dist.InverseGamma(0.01, 1e-5)
LOG_MEANS, LOG_SDS = np.array([-4.41, -5.77, -5.50]), np.array([2.8, 2.4, 2.6])


def linear_trend(y):
    step = [[1.0, 1.0], [0.0, 1.0]]
    start = dist.MultivariateNormal(jnp.array([125.0, 0.0]), jnp.diag(jnp.array([10.0, 1.0])))
    trend = smss.component(
        "trend",
        len(y),
        [1.0, 0.0],
        transition=step,
        shocks=step,
        separate_scales=True,
        initial=start,
        scale=VAGUE,
        labels=["level", "slope"],
        scale_labels=["level", "slope"],
    )
    numpyro.sample("y", dist.Normal(trend, smss.noise("sigma", VAGUE)), obs=y)


@pytest.fixture(scope="module")
def mixture():
    return smss.data_augmentation(linear_trend, smss.example("ground-water"), progress_bar=False)


def test_ground_water_by_both_estimators(mixture):
    direct = smss.evidence(linear_trend, smss.example("ground-water"), progress_bar=False)
    for found in (direct, mixture.evidence):
        assert abs(found.log_evidence + 19.86) < 0.02 + 4 * found.se < 0.1


def test_ground_water_variances(mixture):
    table = mixture.variances()
    assert list(table.index) == ["trend[level]", "trend[slope]", "sigma"]
    # Four errors of a mean of 10,000 components, and the reference's own.
    np.testing.assert_allclose(table["log_mean"], LOG_MEANS, atol=4 * 0.028 + 0.02)
    np.testing.assert_allclose(table["log_sd"], LOG_SDS, atol=4 * 0.028 + 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("collapsed", [True, False])
def test_ground_water_by_gibbs(mixture, collapsed):
    options = {"num_samples": 50_000, "collapsed": collapsed, "progress_bar": False}
    result = smss.fit(linear_trend, smss.example("ground-water"), **options)
    draws = result._draws.parameters
    logs = 2 * np.log(np.abs(np.dstack([draws["trend_scale"], draws["sigma"]])))
    errors = LOG_SDS / np.sqrt([diagnose(logs[..., i])[0] for i in range(3)])
    assert (np.abs(logs.mean((0, 1)) - LOG_MEANS) < 0.02 + 4 * errors).all()
    path, spread = (
        result.components()["trend"]["mean"],
        mixture.smoothed("trend")["mean"].std(axis=1),
    )
    assert (np.abs(mixture.hpd("trend").groupby(level=0)["mean"].first() - path) < spread / 4).all()


def test_the_mixture_is_a_density_that_its_draws_follow(mixture):
    logs = np.linspace(-16, 4, 1001)
    density = np.exp(mixture.log_density({"sigma": np.exp(logs)}) + logs)
    assert np.trapezoid(density, logs) == pytest.approx(1, abs=1e-4)
    drawn = np.log(mixture.sample(10_000)["sigma"])
    assert abs(drawn.mean() - np.trapezoid(logs * density, logs)) < 4 * drawn.sem()
    assert mixture.log_density({"sigma": -1, "trend[level]": 1}) == -np.inf


def test_hpd_regions_hold_their_probability_and_are_level_sets(mixture):
    normals, regions = (
        mixture.smoothed("trend", "slope"),
        mixture.hpd("trend", "slope", interval=0.9),
    )
    for year in (1967, 1977, 1988):
        ends = regions.loc[[year], ["lower", "upper"]].to_numpy()[..., None]
        means, sds = (normals[each].loc[year].to_numpy() for each in ("mean", "sd"))
        standard = (ends - means) / sds
        assert np.diff(ndtr(standard).mean(-1)).sum() == pytest.approx(0.9, abs=1e-3)
        heights = (np.exp(-(standard**2) / 2) / sds).mean(-1)
        assert np.ptp(heights) < 0.02 * heights.max()


def known_level(y):
    level = smss.level("level", len(y), initial=smss.Flat(), scale=1469.1**0.5)
    numpyro.sample("y", dist.Normal(level, 15099**0.5), obs=y)


NILE = -632.545625
"""From the R package KFAS 1.5.1, with a diffuse start."""


def test_nile_with_known_variances_is_exact():
    found = smss.data_augmentation(known_level, nile(), progress_bar=False)
    smoothed = found.smoothed("level")["mean"].to_numpy()[[0, -1], 0]
    np.testing.assert_allclose(smoothed, [1111.668319, 798.370293], atol=1e-6)
    assert found.evidence.log_evidence == pytest.approx(NILE, abs=1e-6)
    direct = smss.evidence(known_level, nile(), num_draws=1000, progress_bar=False)
    assert (direct.log_evidence, direct.se) == pytest.approx((NILE, 0), abs=1e-6)


def test_one_step_terms_add_up_to_the_likelihood():
    y = nile()
    table = smss.fit(known_level, y, **QUICK).one_step()
    assert table.isna().all(axis=1).to_numpy().nonzero()[0].tolist() == [0]
    assert table["log_likelihood"].sum() == pytest.approx(NILE, abs=1e-6)
    second = (y.iloc[1] - y.iloc[0]) / np.sqrt(2 * 15099 + 1469.1)
    assert table["residual"].iloc[1] == pytest.approx(second)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "student_t", "poisson", "binomial"])
def test_one_step_residuals_are_standard_in_a_right_model(family):
    rng = np.random.default_rng(0)
    eta = 0.1 * rng.normal(size=400).cumsum()
    y = {
        "poisson": rng.poisson(5 * np.exp(eta)),
        "binomial": rng.binomial(8, 1 / (1 + np.exp(-eta))),
    }.get(family, 1e6 + eta + 0.3 * rng.normal(size=400))
    options = QUICK | {"trials": 8 if family == "binomial" else None, "num_samples": 1000}
    result = smss.search(y, family=family, **options)
    table = result.one_step().dropna()
    assert len(table) == 399
    assert abs(table["residual"].mean()) < 4 / 20
    assert abs(table["residual"].var() - 1) < 4 * np.sqrt(2 / 400)
    # The sum differs from the evidence by what it costs to learn the few parameters.
    gap = (
        table["log_likelihood"][4:].sum()
        - smss.evidence(result, training=5, progress_bar=False).log_evidence
    )
    assert 0 < gap < 10


def test_other_models_are_refused_by_name():
    def searched(y):
        level = smss.level("level", len(y), initial=smss.Flat(), scale=smss.SpikeSlab(1.0))
        numpyro.sample("y", dist.Normal(level, 1), obs=y)

    with pytest.raises(ValueError, match="'level_scale' has another prior"):
        smss.data_augmentation(searched, nile())
    with pytest.raises(ValueError, match="schedule needs pairs"):
        smss.data_augmentation(known_level, nile(), schedule=[10, 100])
